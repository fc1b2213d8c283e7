"""How Numba sees a tensor's memory."""

import numpy as np
from torch import Tensor

from ..layouts import laid_out_like


def memory(x: Tensor) -> np.ndarray | None:
    """The elements of `x` in memory order, sharing its storage; None if they have gaps."""
    array = x.detach().numpy()
    if not array.flags.c_contiguous:
        array = array.transpose(np.argsort(array.strides)[::-1])
    return array.reshape(-1) if array.flags.c_contiguous else None


def flat_like(x: Tensor, other: Tensor) -> np.ndarray:
    """The elements of `other` in the memory order of `x`, which has no gaps. Perhaps a copy."""
    array = memory(laid_out_like(x, other))
    assert array is not None
    return array
