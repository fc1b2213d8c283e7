"""Threads for kernels that release the GIL. Their number follows `torch.get_num_threads()`.

After even a small operation, torch's OpenMP threads busy-wait for milliseconds and occupy the
cores. So a kernel runs on those same threads where it can, and otherwise on a thread pool.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

# Waking a thread costs tens of microseconds, about as much as processing this many elements.
MIN_WORK_PER_THREAD = 150_000
_reserved: ContextVar[int] = ContextVar("threads reserved for the pool", default=0)
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()
_Result = TypeVar("_Result")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_spla")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """`GOMP_parallel` of the OpenMP library that torch links, if there is one."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


def _on_torch_threads(
    parallel: Callable[..., None], calls: Sequence[Callable[[], _Result]]
) -> list[_Result]:
    results: dict[int, _Result] = {}
    waiting, errors = enumerate(calls), []

    def work(_: int | None) -> None:
        try:
            for index, call in waiting:
                results[index] = call()
        except BaseException as error:  # ctypes would swallow it, Ctrl-C included
            errors.append(error)

    parallel(_TASK(work), None, len(calls), 0)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(calls))]


def _on_pool(calls: Sequence[Callable[[], _Result]]) -> list[_Result]:
    others = [_pool().submit(call) for call in calls[1:]]
    try:
        return [calls[0](), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # no thread may still be writing when Ctrl-C reaches the caller
        raise


@contextmanager
def pool_only() -> Iterator[None]:
    """Within this block, run torch on one thread, and give its thread count to the pool."""
    threads = torch.get_num_threads()
    token = _reserved.set(threads)
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        _reserved.reset(token)
        if threads > 1:
            torch.set_num_threads(threads)


def meanwhile(call: Callable[[], _Result], work: int) -> Callable[[], _Result]:
    """Start `call` in the background, and return a function that waits for its result.

    If `work` is small or there is only one thread, `call` runs only when that function is called.
    """
    if work < MIN_WORK_PER_THREAD or (_reserved.get() or torch.get_num_threads()) < 2:
        return call
    return _pool().submit(call).result


def split_range(
    kernel: Callable[..., _Result], size: int, *args: object, work: int, multiple: int = 1
) -> list[_Result]:
    """Call `kernel(start, stop, *args)` in parallel on parts of `range(size)`.

    `work`, the total cost in elements, limits the number of threads. Each part starts at a
    multiple of `multiple`. Returns the parts' results in order.
    """
    units = -(-size // multiple)
    parts = min(_reserved.get() or torch.get_num_threads(), units, work // MIN_WORK_PER_THREAD)
    if parts <= 1:
        return [kernel(0, size, *args)]
    cuts = [min(size, units * part // parts * multiple) for part in range(parts + 1)]
    calls = [functools.partial(kernel, *cuts[i : i + 2], *args) for i in range(parts)]
    # OpenMP rebuilds its team whenever the size changes, and hangs in a forked child.
    whole_team = parts == torch.get_num_threads() and os.getpid() == _FIRST_PROCESS
    parallel = _openmp() if whole_team else None
    return _on_pool(calls) if parallel is None else _on_torch_threads(parallel, calls)
