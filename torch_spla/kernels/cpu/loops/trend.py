"""The passes of trend filtering, many in one call. `kernels/trend_operands.py` describes them.

`lanes` is a tuple as long as a block is wide, so that the width is known to the compiler.
"""

from typing import Any

import numpy as np

from ... import trend_operands as op
from .arguments import Floats, Integers
from .compiler import inline, kernel
from .philox import BLOCK, LANES, normals
from .simd import (
    at,
    convert,
    exp,
    load,
    maximum,
    minimum,
    prefetch,
    put,
    store,
    times_sign,
    total,
    zeros,
)

_AHEAD = 32  # neighbours; graphs that are large enough for one wide block are fetched ahead


@inline
def _gap(m: Any, base: int, own: Any, k: int, lanes: Any) -> Any:
    if len(lanes) == op.CHAINS:
        prefetch(m.fields, base + at(m.neighbours, min(k + _AHEAD, m.neighbours.size - 1)) * 16)
    return own - load(m.fields, base + at(m.neighbours, k) * len(lanes), lanes)


@inline
def _rounded(gap: Any, rounding: Any) -> Any:
    low, high, linear, cubic = rounding
    clipped = minimum(maximum(gap, low), high)
    return clipped * (linear - cubic * (clipped * clipped))


@inline
def _gather(m: Any, base: int, node: int, law: int, rounding: Any, lanes: Any) -> Any:
    own = load(m.fields, base + node * len(lanes), lanes)
    even = odd = zeros(m.fields, lanes)  # two sums, so that neither waits for the other
    first, end = at(m.starts, node), at(m.starts, node + 1)
    if law == op.ROUNDED and not m.weight.size:
        while first < end:
            even += _rounded(_gap(m, base, own, first, lanes) * at(m.reach, first), rounding)
            odd += _rounded(_gap(m, base, own, first + 1, lanes) * at(m.reach, first + 1), rounding)
            first += 2
    elif law == op.SIGN and not m.weight.size:
        while first < end:
            even += times_sign(1, _gap(m, base, own, first, lanes))
            odd += times_sign(1, _gap(m, base, own, first + 1, lanes))
            first += 2
    while first < end:
        gap = _gap(m, base, own, first, lanes)
        weight = at(m.weight, first) if m.weight.size else np.float32(1)
        if law == op.ROUNDED:
            even += _rounded(gap * at(m.reach, first), rounding) * weight
        elif law == op.SIGN:
            even += times_sign(weight, gap)
        else:
            even += gap * (weight * weight)
        first += 1
    return even + odd


@inline
def _data_slope(m: Any, node: int, distance: Any) -> Any:
    size = at(m.nodes, 8 * node + op.SIZE)
    if m.likelihood == op.GAUSSIAN:
        return distance * size
    mean = exp(minimum(maximum(distance, -op.MAX_EXPONENT), op.MAX_EXPONENT))
    if m.likelihood == op.BINOMIAL:
        mean = mean / (mean + 1)
    return mean * size - at(m.nodes, 8 * node + op.COUNT)


@inline
def _add(array: Floats, index: int, values: Any, lanes: Any) -> None:
    store(array, index, load(array, index, lanes) + convert(values, array.dtype))


@inline
def _add_total(array: Floats, index: int, values: Any) -> None:
    put(array, index, at(array, index) + total(values))


@inline
def _run_pass(m: Any, piece: int, row: Any, seed: int, noise: Floats, lanes: Any) -> None:
    action, law, source, target, here, adds, step, slot = row
    block, low, high = m.pieces[piece, 0], m.pieces[piece, 1], m.pieces[piece, 2]
    width, size = len(lanes), len(m.nodes)
    field, summed = m.fields.size // len(m.fields), size * op.CHAINS
    own = block * m.fields.shape[2] * width
    lam = load(m.chains, op.LAM * op.CHAINS + block * width, lanes)
    precision = load(m.chains, op.PRECISION * op.CHAINS + block * width, lanes)
    pace = load(m.chains, op.PACE * op.CHAINS + block * width, lanes)
    rounding = (0 - pace, pace, (1 + op.OVERSHOOT) / pace, op.OVERSHOOT / (pace * pace * pace))
    gathered = op.LINEAR if action == op.BEND else law
    for node in range(low, high):
        if action == op.MOVE and node & (op.TILE - 1) == 0:
            for first in range(0, min(op.TILE, high - node) * width, BLOCK):
                a, b, c, d = normals(seed, step, block, node * width + first)
                store(noise, first, a)
                store(noise, first + LANES, b)
                store(noise, first + 2 * LANES, c)
                store(noise, first + 3 * LANES, d)
        found = _gather(m, source * field + own, node, gathered, rounding, lanes)
        i, j, k = own + node * width, (block * size + node) * width, 8 * node
        if action <= op.BEND:
            if action == op.BEND and law == op.SIGN:
                found = times_sign(1, found)
            elif action == op.BEND:
                found = _rounded(found * at(m.nodes, k + op.REACH), rounding)
            store(m.fields, target * field + i, found)
            continue
        x = load(m.fields, here * field + i, lanes)
        distance = x - at(m.nodes, k + op.ANCHOR)
        if m.shift.size:
            distance += load(m.shift, j, lanes)
        data = _data_slope(m, node, distance)
        slope = data * precision + found * lam
        if action == op.MOVE:
            stride = pace * at(m.nodes, k + op.STRIDE)
            kicked = load(m.fields, op.VELOCITY * field + i, lanes) - stride * slope
            fresh = convert(load(noise, (node & (op.TILE - 1)) * width, lanes), m.fields.dtype)
            fresh *= at(m.nodes, k + op.SPREAD)
            velocity = kicked * at(m.nodes, k + op.MOMENTUM) + fresh
            x += (kicked + velocity) * (stride * 0.5)
            store(m.fields, op.VELOCITY * field + i, velocity)
            store(m.fields, target * field + i, x)
            if adds:
                offset = x - at(m.nodes, k + op.CENTRE)
                _add(m.sums, op.FIRST * summed + j, offset, lanes)
                _add(m.sums, op.SECOND * summed + j, offset * offset, lanes)
            if slot >= 0:
                draw = convert(x, m.offset.dtype) * m.unit + at(m.offset, node)
                place = (slot * size + node) * op.CHAINS + block * width
                store(m.draws, place, convert(draw, m.draws.dtype))
            continue
        _add(m.totals, (2 * piece + op.VARIATION) * width, x * found, lanes)  # TV is homogeneous
        _add(m.totals, (2 * piece + op.MISFIT) * width, distance * data, lanes)
        data *= precision
        if target >= 0:
            store(m.fields, target * field + i, found * lam)
            store(m.fields, op.SPARE * field + i, data)
        if adds:
            offset, k = x - at(m.nodes, k + op.CENTRE), 4 * (block * size + node)
            _add(m.sums, op.VIRIAL * summed + j, offset * slope, lanes)
            _add_total(m.moments, k + op.FISHER, slope * slope)
            _add_total(m.moments, k + op.DATA_SLOPE, data)
            _add_total(m.moments, k + op.PRIOR_SLOPE, found * lam)
            _add_total(m.moments, k + op.DATA_VIRIAL, offset * data)


@kernel
def run(
    start: int, stop: int, m: Any, program: Integers, seed: int, noise: Floats, lanes: Any
) -> None:
    """All the passes of `program` on each of the pieces `start` to `stop`, in turn."""
    for piece in range(start, stop):
        for i in range(0, program.size, 8):
            p = program
            row = (at(p, i), at(p, i + 1), at(p, i + 2), at(p, i + 3))
            rest = (at(p, i + 4), at(p, i + 5), at(p, i + 6), at(p, i + 7))
            _run_pass(m, piece, row + rest, seed, noise, lanes)


@kernel
def across_chains(
    start: int, stop: int, values: Floats, mean: Floats, variance: Floats, lanes: Any
) -> None:
    """Each node's mean and sample variance over the chains of `values[blocks, nodes, width]`."""
    width, last = len(lanes), values.size - values.shape[1] * len(lanes)
    for node in range(start, stop):  # one block counts twice
        a, b = load(values, node * width, lanes), load(values, last + node * width, lanes)
        centre = total(a + b) / (2 * width)
        a, b = a - centre, b - centre
        put(mean, node, centre)
        put(variance, node, total(a * a + b * b) * (op.CHAINS / (op.CHAINS - 1) / (2 * width)))


@kernel
def set_reach(
    start: int, stop: int, starts: Integers, neighbours: Integers, squares: Floats, reach: Floats
) -> None:
    """An edge's zone is the root of the sum of its ends' `squares`."""
    for node in range(start, stop):
        for k in range(at(starts, node), at(starts, node + 1)):
            put(reach, k, 1 / np.sqrt(at(squares, node) + at(squares, at(neighbours, k))))
