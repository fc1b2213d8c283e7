"""Slopes of rounded kinks, sixteen chains at a time. Values are summed in float64."""

import numpy as np

from ...trend_operands import OVERSHOOT
from .access import at, load_some, store_some
from .arguments import EdgeArrays, Floats
from .compiler import inline, kernel
from .simd import Vector, convert, maximum, minimum, sqrt, zeros


@inline
def _rounded_sign(scaled: Vector) -> Vector:
    clipped = minimum(1.0, maximum(-1.0, scaled))  # in this order a NaN stays one
    return clipped * ((1 + OVERSHOOT) - OVERSHOOT * (clipped * clipped))


@inline
def _slope_and_cost(z: Vector, kinks: Floats, row: int) -> tuple[Vector, Vector]:
    gap, middle, half_range = z + at(kinks, 4 * row), at(kinks, 4 * row + 2), at(kinks, 4 * row + 3)
    slope = _rounded_sign(gap * at(kinks, 4 * row + 1)) * half_range + middle
    return slope, maximum(gap * (middle - half_range), gap * (middle + half_range))


@kernel
def slopes(start: int, stop: int, out: Floats, z: Floats, kinks: Floats, value: Floats) -> None:
    """The slopes at `z[kinks, chains]`, for the chains `start` to `stop`."""
    count, chains = z.shape
    for first in range(start, stop, 16):
        lanes, total = stop - first, zeros(value, 16)
        for row in range(count):
            place = row * chains + first
            slope, cost = _slope_and_cost(load_some(z, place, 16, lanes), kinks, row)
            store_some(out, place, slope, lanes)
            if value.size:
                total += convert(cost, np.float64)
        if value.size:
            store_some(value, first, total, lanes)


@kernel
def add_row_forces(
    start: int, stop: int, out: Floats, x: Floats, X: Floats, kinks: Floats, value: Floats
) -> None:
    """Add X' slopes(X x) to `out`, for the chains `start` to `stop` of `x[features, chains]`.

    Four rows go at once, so that their sums overlap. `kinks` is padded with zeros to a multiple of
    four rows, and the last row of `X` stands in for those.
    """
    (count, features), chains = X.shape, x.shape[1]
    for first in range(start, stop, 16):
        lanes, total = stop - first, zeros(value, 16)
        for row in range(0, count, 4):
            i0, last = row * features, (count - 1) * features
            i1, i2 = min(i0 + features, last), min(i0 + 2 * features, last)
            i3 = min(i0 + 3 * features, last)
            a, b, c, d = zeros(x, 16), zeros(x, 16), zeros(x, 16), zeros(x, 16)
            for j in range(features):
                point = load_some(x, j * chains + first, 16, lanes)
                a += point * at(X, i0 + j)
                b += point * at(X, i1 + j)
                c += point * at(X, i2 + j)
                d += point * at(X, i3 + j)
            a, cost_a = _slope_and_cost(a, kinks, row)
            b, cost_b = _slope_and_cost(b, kinks, row + 1)
            c, cost_c = _slope_and_cost(c, kinks, row + 2)
            d, cost_d = _slope_and_cost(d, kinks, row + 3)
            if value.size:
                total += convert((cost_a + cost_b) + (cost_c + cost_d), np.float64)
            for j in range(features):
                place = j * chains + first
                part = a * at(X, i0 + j) + b * at(X, i1 + j)
                part += c * at(X, i2 + j) + d * at(X, i3 + j)
                store_some(out, place, load_some(out, place, 16, lanes) + part, lanes)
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


@kernel
def add_coupled_forces(
    start: int,
    stop: int,
    out: Floats,
    x: Floats,
    edges: EdgeArrays,
    scale: float,
    widths: Floats,
    overshoot: float,
    value: Floats,
) -> None:
    """`add_edge_forces` for the Euclidean norm of each edge's difference of features."""
    source, target, weight = edges
    chains, width = x.shape[2], x.shape[1] * x.shape[2]
    for first in range(start, stop, 16):
        lanes, total = stop - first, zeros(value, 16)
        for edge in range(source.size):
            u, v = at(source, edge) * width + first, at(target, edge) * width + first
            strength, squares = scale * at(weight, edge) if weight.size else scale, zeros(x, 16)
            for i in range(0, width, chains):
                gap = load_some(x, u + i, 16, lanes) - load_some(x, v + i, 16, lanes)
                squares += gap * gap
            norm = sqrt(squares)
            inverse = 1.0 / maximum(at(widths, edge), norm)
            rate = ((1 + overshoot) - overshoot * (norm * inverse) * (norm * inverse)) * inverse
            for i in range(0, width, chains):
                gap = load_some(x, u + i, 16, lanes) - load_some(x, v + i, 16, lanes)
                flow = gap * rate * strength
                store_some(out, u + i, load_some(out, u + i, 16, lanes) + flow, lanes)
                store_some(out, v + i, load_some(out, v + i, 16, lanes) - flow, lanes)
            total += convert(norm * strength, np.float64)
        if value.size:
            store_some(value, first, total, lanes)


@kernel
def add_laplacian(out: Floats, x: Floats, edges: EdgeArrays, weights: Floats) -> None:
    """Add the Laplacian with `weights[edges, features]` times `x` to `out`."""
    source, target, _ = edges
    features, count = x.shape[1], x.shape[2]
    for edge in range(source.size):
        for feature in range(features):
            weight = at(weights, edge * features + feature)
            for first in range(0, count, 16):
                u = (at(source, edge) * features + feature) * count + first
                v = (at(target, edge) * features + feature) * count + first
                lanes = count - first
                flow = (load_some(x, u, 16, lanes) - load_some(x, v, 16, lanes)) * weight
                store_some(out, u, load_some(out, u, 16, lanes) + flow, lanes)
                store_some(out, v, load_some(out, v, 16, lanes) - flow, lanes)
