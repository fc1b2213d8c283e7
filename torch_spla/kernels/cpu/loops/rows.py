"""Piecewise linear losses of a linear model."""

from .arguments import Floats, RowArrays
from .compiler import kernel


@kernel
def sweep(start: int, stop: int, x: Floats, rows: RowArrays, steps: Floats, back: bool) -> None:
    """Each row's prox in turn, on the chains `start` to `stop` of `x[chains, features]`."""
    features, target, low, high = rows
    sets, count, width = features.shape
    for chain in range(start, stop):
        own, point = chain % sets, x[chain]
        for i in range(count):
            row = count - 1 - i if back else i
            a = features[own, row]
            fitted, reach = 0.0, 0.0
            for j in range(width):
                fitted += a[j] * point[j]
                reach += a[j] * a[j] * steps[j]
            if reach > 0:
                slope = (fitted - target[own, row]) / reach
                slope = min(max(slope, low[own, row]), high[own, row])
                for j in range(width):
                    point[j] -= slope * (steps[j] * a[j])
