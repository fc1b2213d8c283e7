"""Trend filtering's memory in the form that Numba takes."""

from typing import NamedTuple

from torch import Tensor

from ...trend_operands import TrendMemory
from .arguments import Floats, Integers
from .likelihoods import index_of


class TrendArrays(NamedTuple):
    """NumPy views of a `TrendMemory`, which documents the fields."""

    fields: Floats
    shift: Floats
    nodes: Floats
    chains: Floats
    sums: Floats
    moments: Floats
    totals: Floats
    scales: Floats
    history: Floats
    pieces: Integers
    visits: Integers
    starts: Integers
    neighbours: Integers
    weight: Floats
    inverse_width: Floats
    draws: Floats
    offset: Floats
    unit: float
    likelihood: int  # from `likelihoods.index_of`


def as_arrays(memory: TrendMemory) -> TrendArrays:
    views = {name: v.numpy() for name, v in memory._asdict().items() if isinstance(v, Tensor)}
    return TrendArrays(**views, unit=memory.unit, likelihood=index_of(memory.likelihood))
