"""Slopes of rounded kinks, sixteen chains at a time. Values are summed in float64."""

import numpy as np

from ...trend_operands import OVERSHOOT
from .access import at, load_some, store_some
from .arguments import EdgeArrays, Floats
from .compiler import inline, kernel
from .simd import Vector, convert, maximum, minimum, zeros


@inline
def _rounded_sign(scaled: Vector) -> Vector:
    clipped = minimum(1.0, maximum(-1.0, scaled))  # in this order a NaN stays one
    return clipped * ((1 + OVERSHOOT) - OVERSHOOT * (clipped * clipped))


@kernel
def slopes(start: int, stop: int, out: Floats, z: Floats, kinks: Floats, value: Floats) -> None:
    """The slopes at `z[kinks, chains]`, for the chains `start` to `stop`. `out` may be `z`."""
    count, chains = z.shape
    for first in range(start, stop, 16):
        lanes, total = stop - first, zeros(value, 16)
        for row in range(count):
            offset, inverse_width = at(kinks, 4 * row), at(kinks, 4 * row + 1)
            middle, half_range = at(kinks, 4 * row + 2), at(kinks, 4 * row + 3)
            gap = load_some(z, row * chains + first, 16, lanes) + offset
            slope = _rounded_sign(gap * inverse_width) * half_range + middle
            store_some(out, row * chains + first, slope, lanes)
            if value.size:
                cost = maximum(gap * (middle - half_range), gap * (middle + half_range))
                total += convert(cost, np.float64)
        if value.size:
            store_some(value, first, total, lanes)


@kernel
def add_edge_forces(
    start: int,
    stop: int,
    out: Floats,
    x: Floats,
    edges: EdgeArrays,
    scale: float,
    inverse_widths: Floats,
    value: Floats,
) -> None:
    """Add each edge's rounded force to `out`, for the chains `start` to `stop`."""
    source, target, weight = edges
    features, chains = x.shape[1], x.shape[2]
    for feature in range(features):
        for first in range(start, stop, 16):
            lanes, total = stop - first, zeros(value, 16)
            column, width = feature * chains + first, features * chains
            for edge in range(source.size):
                u, v = at(source, edge) * width + column, at(target, edge) * width + column
                strength = scale * at(weight, edge) if weight.size else scale
                gap = load_some(x, u, 16, lanes) - load_some(x, v, 16, lanes)
                flow = _rounded_sign(gap * at(inverse_widths, edge * features + feature)) * strength
                store_some(out, u, load_some(out, u, 16, lanes) + flow, lanes)
                store_some(out, v, load_some(out, v, 16, lanes) - flow, lanes)
                if value.size:
                    total += convert(maximum(0.0 - gap, gap) * strength, np.float64)
            if value.size:
                store_some(value, first, load_some(value, first, 16, lanes) + total, lanes)
