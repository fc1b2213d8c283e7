"""How Numba sees a tensor's memory."""

import numpy as np
import torch
from torch import Tensor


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


def flat_like(x: Tensor, other: Tensor) -> np.ndarray:
    """The elements of `other` in the memory order of `x`, which has no gaps. Perhaps a copy."""
    array = memory(laid_out_like(x, other))
    assert array is not None
    return array


def mark_modified(x: Tensor) -> None:
    """A write through NumPy skips autograd's version counter, which guards a stale backward."""
    torch.autograd.graph.increment_version(x)
