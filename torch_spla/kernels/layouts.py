"""Handing a tensor's memory to a kernel."""

import torch
from torch import Tensor

from .operands import Step


def is_dense(x: Tensor) -> bool:
    """Whether its elements fill a stretch of memory, in any order."""
    order = sorted(range(x.dim()), key=x.stride, reverse=True)
    return x.is_contiguous() or x.permute(order).is_contiguous()


def laid_out_like(x: Tensor, other: Tensor) -> Tensor:
    """`other` with the shape, dtype and strides of `x`, copied only if they differ."""
    if other.shape == x.shape and other.dtype == x.dtype:
        if other.stride() == x.stride() or (other.is_contiguous() and x.is_contiguous()):
            return other
        strides = zip(x.shape, x.stride(), other.stride(), strict=True)
        if all(size == 1 or ours == theirs for size, ours, theirs in strides):
            return other
    return torch.empty_like(x).copy_(other)


def numbers(*values: Step | None) -> tuple[float, ...]:
    """0 in the place of a tensor, which a kernel takes as an array."""
    return tuple([0.0 if isinstance(v, Tensor) or v is None else float(v) for v in values])


def mark_modified(x: Tensor) -> None:
    """A kernel's write skips autograd's version counter, which guards a stale backward."""
    torch.autograd.graph.increment_version(x)
