"""What the loops take. An empty array stands for an absent one, so that one loop serves both."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float32 or float64
Integers = NDArray[np.integer[Any]]
WIDTH = 8  # chains in a block of trend filtering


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


class TrendNodes(NamedTuple):
    y: Floats
    precision: Floats
    pull: Floats  # the step size times the precision
    momentum: Floats
    spread: Floats  # the noise's sd
    centre: Floats  # of the running sums


class TrendEdges(NamedTuple):
    source: Integers
    target: Integers
    weight: Floats
    limit: Floats  # the most by which a step closes the gap
    share: Floats  # the source's part of that


class TrendPlan(NamedTuple):
    draws: int
    thin: int
    seen: int
    slope_every: int
    stride: int


class TrendRecord(NamedTuple):
    """A stored draw is `offset + unit * x`."""

    sums: Floats
    draws: Floats  # empty to store none
    offset: Floats
    unit: float
