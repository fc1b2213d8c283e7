"""Which implementation a tensor gets."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from ..errors import PerformanceWarning
from .cpu import BACKEND as CPU
from .interface import Backend
from .self_check import check_backend
from .torch import BACKEND as TORCH

_forced: ContextVar[Backend | None] = ContextVar("the backend in force", default=None)
_LARGE = 4096  # numbers; below, a few torch calls cost no more than handing tensors to a kernel
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    token = _forced.set(backend)
    try:
        yield
    finally:
        _forced.reset(token)


def torch_kernels() -> AbstractContextManager[None]:
    """Within this block, this thread runs plain torch operations on every device."""
    return using(TORCH)


def triton_kernels() -> AbstractContextManager[None]:
    """Within this block, this thread runs the GPU's kernels on CPU tensors too. That is slow."""
    try:
        from .triton import BACKEND
    except ImportError as error:
        raise ImportError("triton_kernels needs Triton: pip install --no-deps triton") from error
    return using(BACKEND)


@functools.cache
def _checked_triton(device: torch.device) -> Backend:
    try:
        from .triton import BACKEND

        check_backend(BACKEND, device)
    except Exception as error:  # no Triton, no compiler, an old card, or a wrong result
        warnings.warn(
            f"the Triton kernels do not work on {device}, so plain torch operations run, which is "
            f"several times slower. {type(error).__name__}: {str(error)[:200]}",
            PerformanceWarning,
            stacklevel=2,
        )
        return TORCH
    return BACKEND


def backend_for(x: Tensor) -> Backend:
    if (
        torch.compiler.is_compiling()
        or type(x) not in _PLAIN_TYPES
        or x.dtype not in (torch.float32, torch.float64)
        or torch._C._functorch.is_functorch_wrapped_tensor(x)
    ):
        return TORCH
    if x.is_cpu:
        return _forced.get() or CPU
    return _forced.get() or (_checked_triton(x.device) if x.is_cuda else TORCH)


def uses_numba(x: Tensor) -> bool:
    return backend_for(x) is CPU


def is_large_on_cpu(x: Tensor) -> bool:
    """Whether a kernel pays that only merges a few passes over the chains `x`, innermost in it."""
    return x.numel() >= _LARGE and uses_numba(x) and x.movedim(0, -1).is_contiguous()
