"""The types of the loops' arguments.

An empty array stands for an absent one, so that one compiled loop serves both cases.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]  # float32 or float64
Integers = NDArray[np.integer]
KeyTuple = tuple[int, ...]  # a `Key` as a plain tuple, on which Numba dispatches faster


class EdgeArrays(NamedTuple):
    """`operands.Edges` as arrays, without the scale."""

    source: Integers
    target: Integers
    weight: Floats  # empty if every weight is 1


class RowArrays(NamedTuple):
    """`operands.Rows` as arrays."""

    features: Floats
    target: Floats
    low: Floats
    high: Floats
