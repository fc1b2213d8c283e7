"""Which implementation a tensor gets."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .cpu import BACKEND as CPU
from .interface import Backend
from .torch import BACKEND as TORCH

_torch_only = False
_LARGE = 4096  # numbers; below, a few torch calls cost no more than handing tensors to a kernel
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


@contextmanager
def torch_kernels() -> Iterator[None]:
    """Within this block the CPU runs the plain torch operations that other devices run."""
    global _torch_only
    before, _torch_only = _torch_only, True
    try:
        yield
    finally:
        _torch_only = before


def uses_numba(x: Tensor) -> bool:
    return (
        not _torch_only
        and not torch.compiler.is_compiling()
        and x.is_cpu
        and type(x) in _PLAIN_TYPES
        and x.dtype in (torch.float32, torch.float64)
        and not torch._C._functorch.is_functorch_wrapped_tensor(x)
    )


def is_large_on_cpu(x: Tensor) -> bool:
    """Whether a kernel pays that only merges a few passes over the chains `x`, innermost in it."""
    return x.numel() >= _LARGE and uses_numba(x) and x.movedim(0, -1).is_contiguous()


def backend_for(x: Tensor) -> Backend:
    return CPU if uses_numba(x) else TORCH
