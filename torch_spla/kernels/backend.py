"""Which implementation a tensor gets, and how Numba sees its memory."""

import functools
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

_torch_only = False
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


@functools.cache
def cpu(module: str) -> Any:
    """A module of Numba kernels, imported on first use."""
    return importlib.import_module(f"{__package__}.cpu.{module}")


def memory(x: Tensor) -> np.ndarray | None:
    """The elements of `x` in memory order, sharing its storage; None if they have gaps."""
    array = x.detach().numpy()
    if not array.flags.c_contiguous:
        array = array.transpose(np.argsort(array.strides)[::-1])
    return array.reshape(-1) if array.flags.c_contiguous else None


def laid_out_like(x: Tensor, other: Tensor) -> Tensor:
    """`other` with the shape, dtype and strides of `x`, copied only if they differ."""
    if other.shape == x.shape and other.dtype == x.dtype:
        if other.stride() == x.stride() or (other.is_contiguous() and x.is_contiguous()):
            return other
        strides = zip(x.shape, x.stride(), other.stride(), strict=True)
        if all(size == 1 or ours == theirs for size, ours, theirs in strides):
            return other
    return torch.empty_like(x).copy_(other)


def mark_modified(x: Tensor) -> None:
    """A write through NumPy skips autograd's version counter, which guards a stale backward."""
    torch.autograd.graph.increment_version(x)
