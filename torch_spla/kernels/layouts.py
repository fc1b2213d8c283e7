"""Prepares tensors for kernels that work on raw memory."""

import torch
from torch import Tensor

from .operands import Step


def is_dense(x: Tensor) -> bool:
    """Whether `x` is contiguous under some permutation of its dimensions."""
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
    """A kernel's scalar arguments. A tensor is passed separately, so it and None become 0."""
    return tuple([0.0 if isinstance(v, Tensor) or v is None else float(v) for v in values])


def mark_modified(x: Tensor) -> None:
    """Tell autograd that a kernel wrote to `x`, so that a stale backward pass raises an error."""
    torch.autograd.graph.increment_version(x)
