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


class UpdateArrays(NamedTuple):
    x: Floats
    source: Floats  # the gradient or the proposal; empty for neither
    velocity: Floats  # empty without momentum
    steps: Floats  # empty for one step size


class UpdateRule(NamedTuple):
    lr: float
    grad_scale: float
    l1: float
    temperature: float
    momentum: float
    source_is_proposal: bool
