"""A small thread pool for kernels that release the GIL. It follows `torch.get_num_threads()`."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

# Waking a thread costs tens of microseconds, about what this many elements do.
MIN_WORK_PER_THREAD = 150_000
_lent: ContextVar[int] = ContextVar("threads lent to the pool", default=0)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_spla")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


@contextmanager
def pool_only() -> Iterator[None]:
    """Give this thread's share of the cores to the pool alone, and run torch on one meanwhile.

    After even a small operation torch's threads spin for milliseconds, on the cores that we need.
    """
    threads, outer = torch.get_num_threads(), _lent.get()
    token = _lent.set(outer or threads)
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.reset(token)
        if threads > 1:
            torch.set_num_threads(threads)


def split_range(
    kernel: Callable[..., Any], size: int, *args: Any, work: int, multiple: int = 1
) -> list[Any]:
    """Call `kernel(start, stop, *args)` on parts of `range(size)` cut at a `multiple`."""
    units = -(-size // multiple)
    parts = min(_lent.get() or torch.get_num_threads(), units, work // MIN_WORK_PER_THREAD)
    if parts <= 1:
        return [kernel(0, size, *args)]
    cuts = [min(size, units * part // parts * multiple) for part in range(parts + 1)]
    others = [_pool().submit(kernel, cuts[i], cuts[i + 1], *args) for i in range(1, parts)]
    try:
        return [kernel(cuts[0], cuts[1], *args), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # after Ctrl-C nothing may still be writing
        raise
