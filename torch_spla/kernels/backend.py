"""Selects the backend for a tensor, by its device and dtype or by an enclosing context."""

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

_forced: ContextVar[Backend | None] = ContextVar("forced backend", default=None)
_LARGE = 4096  # elements; below this, a few torch calls cost no more than calling a Numba loop
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    """Force `backend` on this thread, for every tensor that a backend other than torch can take."""
    token = _forced.set(backend)
    try:
        yield
    finally:
        _forced.reset(token)


def torch_kernels() -> AbstractContextManager[None]:
    """Run plain torch operations in place of the Numba and Triton kernels.

    CPU tensors then take the path of devices that have no kernels of their own. Only the calling
    thread is affected. The draws differ from those of the default kernels, but their law does not.

    Returns:
        A context manager, which restores the previous kernels on exit.

    Example:
        >>> import torch
        >>> from torch_spla import EdgeTV, torch_kernels
        >>> with torch_kernels():
        ...     EdgeTV([[0], [1]], 1.0).prox(torch.tensor([0.0, 4.0]), 0.5)
        tensor([0.5000, 3.5000])
    """
    return using(TORCH)


def triton_kernels() -> AbstractContextManager[None]:
    """Run the GPU's Triton kernels on CPU tensors too, under Triton's interpreter.

    This is very slow, and is meant for testing the CUDA path without a GPU. Only the calling
    thread is affected.

    Returns:
        A context manager, which restores the previous kernels on exit.

    Raises:
        ImportError: If Triton is not installed.

    Example:
        >>> import importlib.util
        >>> import torch
        >>> from torch_spla import L1, SPLASampler, triton_kernels
        >>> x = torch.zeros(3, requires_grad=True)
        >>> if importlib.util.find_spec("triton"):
        ...     with triton_kernels():
        ...         SPLASampler([x], lr=0.1, terms=[L1(1.0)]).step()
        >>> bool(x.isfinite().all())
        True
    """
    try:
        from .triton import BACKEND
    except ImportError as error:
        raise ImportError("triton_kernels needs Triton: pip install --no-deps triton") from error
    return using(BACKEND)


@functools.cache
def _checked_triton(device: torch.device) -> Backend:
    """Triton's backend if it passes a self-check on `device`, and else torch's, with a warning."""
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
    """Numba on the CPU, Triton on CUDA, and torch for other devices, dtypes and transforms."""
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
    """Whether `x[chains, ...]` is large enough, with its chains innermost, for a fused loop."""
    return x.numel() >= _LARGE and uses_numba(x) and x.movedim(0, -1).is_contiguous()
