"""Flat NumPy views of tensors, for the Numba loops."""

import numpy as np
from torch import Tensor

from ..layouts import laid_out_like


def memory(x: Tensor) -> np.ndarray | None:
    """A flat view of `x` in memory order, or None if `x` is not dense."""
    array = x.detach().numpy()
    if not array.flags.c_contiguous:
        array = array.transpose(np.argsort(array.strides)[::-1])
    return array.reshape(-1) if array.flags.c_contiguous else None


def flat_like(x: Tensor, other: Tensor) -> np.ndarray:
    """The elements of `other` in the memory order of the dense `x`; a copy if strides differ."""
    array = memory(laid_out_like(x, other))
    assert array is not None
    return array
