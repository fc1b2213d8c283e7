"""Threads for kernels that release the GIL. Their number follows `torch.get_num_threads()`.

After even a small operation torch's OpenMP threads spin for milliseconds, on the cores that we
need. So a kernel runs on those very threads where it can, and otherwise on a small pool.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

# Waking a thread costs tens of microseconds, about what this many elements do.
MIN_WORK_PER_THREAD = 150_000
_lent: ContextVar[int] = ContextVar("threads lent to the pool", default=0)
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_spla")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


@functools.cache
def _openmp() -> Any:
    """The entry to a parallel region in the OpenMP library that torch links, if there is one."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


def _on_torch_threads(calls: list[Callable[[], Any]]) -> list[Any]:
    results: list[Any] = [None] * len(calls)
    waiting, errors = enumerate(calls), []

    def work(_: Any) -> None:
        try:
            for index, call in waiting:
                results[index] = call()
        except BaseException as error:  # ctypes would swallow it, Ctrl-C included
            errors.append(error)

    _openmp()(_TASK(work), None, len(calls), 0)
    if errors:
        raise errors[0]
    return results


def _on_pool(calls: list[Callable[[], Any]]) -> list[Any]:
    others = [_pool().submit(call) for call in calls[1:]]
    try:
        return [calls[0](), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # after Ctrl-C nothing may still be writing
        raise


@contextmanager
def pool_only() -> Iterator[None]:
    """Give this thread's share of the cores to the pool alone, and run torch on one meanwhile."""
    threads = torch.get_num_threads()
    token = _lent.set(threads)
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.reset(token)
        if threads > 1:
            torch.set_num_threads(threads)


def meanwhile(call: Callable[[], Any], work: int) -> Callable[[], Any]:
    """Start `call` on a spare thread, if that pays. The result waits for it and gives its value."""
    if work < MIN_WORK_PER_THREAD or (_lent.get() or torch.get_num_threads()) < 2:
        return call
    return _pool().submit(call).result


def split_range(
    kernel: Callable[..., Any], size: int, *args: Any, work: int, multiple: int = 1
) -> list[Any]:
    """Call `kernel(start, stop, *args)` on parts of `range(size)` cut at a `multiple`."""
    units = -(-size // multiple)
    parts = min(_lent.get() or torch.get_num_threads(), units, work // MIN_WORK_PER_THREAD)
    if parts <= 1:
        return [kernel(0, size, *args)]
    cuts = [min(size, units * part // parts * multiple) for part in range(parts + 1)]
    calls: list[Any] = [functools.partial(kernel, *cuts[i : i + 2], *args) for i in range(parts)]
    # OpenMP rebuilds its team whenever the size changes, and hangs in a forked child.
    whole_team = parts == torch.get_num_threads() and os.getpid() == _FIRST_PROCESS
    return (_on_torch_threads if whole_team and _openmp() else _on_pool)(calls)
