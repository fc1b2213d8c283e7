"""What the loops take. An empty array stands for an absent one, so that one loop serves both."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float32 or float64
Integers = NDArray[np.integer[Any]]


class EdgeArrays(NamedTuple):
    source: Integers
    target: Integers
    weight: Floats  # empty for ones


class RowArrays(NamedTuple):
    features: Floats
    target: Floats
    low: Floats
    high: Floats
