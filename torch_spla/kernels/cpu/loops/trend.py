"""The passes of trend filtering, many in one call. `kernels/trend_operands.py` describes them.

A tile's gathers, its noise and its moves are separate loops, each of which fits the registers.
"""

import numpy as np

from ... import trend_operands as op
from ...trend_operands import CHAINS, TILE
from . import likelihoods, team
from .access import at, load, on_stack, prefetch, put, store
from .arguments import Floats, Integers
from .baoab import baoab
from .compiler import inline, kernel
from .philox import nearly_normal, random_words
from .scales import redraw_scales
from .simd import Vector, convert, maximum, minimum, total, zeros
from .trend_arrays import TrendArrays

COUNTER = 16  # integers from one counter to the next, so that they share no cache line
_SPINS = 2000  # polls of a counter before a waiting thread yields its core
_SIGN_WIDTH = 2.0**-50
_BOTH, _TILE_SIZE = 2 * CHAINS, TILE * CHAINS
_CACHED_NODES, _AHEAD = 8192, 48  # above this many nodes, prefetch this many neighbours ahead
_LAM, _PRECISION, _STEP_SCALE = op.LAM * CHAINS, op.PRECISION * CHAINS, op.STEP_SCALE * CHAINS

# A pass's action, force, target, position and accumulates. The two fields are offsets in `fields`.
_PassFields = tuple[int, int, int, int, int]
# The clipping bounds of the rounded sign, and its linear and cubic coefficients.
_Rounding = tuple[Vector, Vector, Vector, Vector]


@inline
def _rounding(m: TrendArrays, force: int) -> _Rounding:
    """The exact sign is computed as a rounded one of negligible width."""
    step_scale = load(m.chains, _STEP_SCALE, CHAINS)
    if force == op.SIGN:
        return (
            step_scale * -_SIGN_WIDTH,
            step_scale * _SIGN_WIDTH,
            1 / (step_scale * _SIGN_WIDTH),
            step_scale * 0,
        )
    return (
        0 - step_scale,
        step_scale,
        (1 + op.OVERSHOOT) / step_scale,
        op.OVERSHOOT / (step_scale * step_scale * step_scale),
    )


@inline
def _rounded(difference: Vector, rounding: _Rounding) -> tuple[Vector, Vector]:
    """The rounded sign as two factors, so that adding it to a sum is one fused multiply-add."""
    low, high, linear, cubic = rounding
    clipped = minimum(maximum(difference, low), high)
    return clipped, linear - cubic * (clipped * clipped)


@inline
def _fetch_rows(m: TrendArrays, node: int, source: int, current: _PassFields) -> None:
    """Prefetch a node's rows. A tile spans one page, too little for the hardware prefetcher."""
    action, _, target, _, accumulates = current
    i, field, summed = node * CHAINS, m.fields.shape[1] * CHAINS, len(m.nodes) * CHAINS
    prefetch(m.fields, source * field + i + _TILE_SIZE)
    prefetch(m.nodes, 8 * node)
    if action == op.MOVE:
        prefetch(m.fields, op.VELOCITY * field + i)
        prefetch(m.fields, target + i)
        if accumulates:
            prefetch(m.sums, op.FIRST * summed + i)
            prefetch(m.sums, op.SECOND * summed + i)
    elif action == op.GRADIENT:
        prefetch(m.sums, op.VIRIAL * summed + i)


@inline
def _gather(
    m: TrendArrays, low: int, high: int, source: int, current: _PassFields, gathered: Floats
) -> None:
    force = op.LINEAR if current[0] == op.STORE_FORCE else current[1]
    field, neighbours, inverse_width, weights = (
        m.fields[source],
        m.neighbours,
        m.inverse_width,
        m.weight,
    )
    rounding, k = _rounding(m, force), at(m.starts, low)
    last = neighbours.size - _AHEAD if len(m.nodes) > _CACHED_NODES else 0
    fetched, is_plain = k, force != op.LINEAR and not weights.size
    for visit in range(low, high):
        node, end = at(m.visits, visit), at(m.starts, visit + 1)
        if last:
            _fetch_rows(m, visit, source, current)
        own = load(field, node * CHAINS, CHAINS)
        even = odd = zeros(field, CHAINS)  # two independent sums hide the latency of adding
        while k < end:
            stop = min(end, k + _AHEAD)
            while fetched < min(stop, last):
                prefetch(field, at(neighbours, fetched + _AHEAD) * CHAINS)
                prefetch(field, at(neighbours, fetched + _AHEAD + 1) * CHAINS)
                fetched += 2
            while is_plain and k < stop:
                a = own - load(field, at(neighbours, k) * CHAINS, CHAINS)
                b = own - load(field, at(neighbours, k + 1) * CHAINS, CHAINS)
                a, of_a = _rounded(a * at(inverse_width, k), rounding)
                b, of_b = _rounded(b * at(inverse_width, k + 1), rounding)
                even, odd, k = even + a * of_a, odd + b * of_b, k + 2
            while k < stop:
                difference = own - load(field, at(neighbours, k) * CHAINS, CHAINS)
                weight = at(weights, k) if weights.size else np.float32(1)
                if force != op.LINEAR:
                    difference, factor = _rounded(difference * at(inverse_width, k), rounding)
                    even += difference * factor * weight
                else:
                    even += difference * (weight * weight)
                k += 1
        store(gathered, (node - low) * CHAINS, even + odd)


@inline
def _data_gradient(m: TrendArrays, node: int, x: Vector) -> tuple[Vector, Vector]:
    """The likelihood's gradient, and the linear predictor's distance from the anchor."""
    size, distance = at(m.nodes, 8 * node + op.SIZE), x - at(m.nodes, 8 * node + op.ANCHOR)
    if m.shift.size:
        distance += load(m.shift, node * CHAINS, CHAINS)
    count = at(m.nodes, 8 * node + op.COUNT)
    return likelihoods.gradient(m.likelihood, distance, size, count), distance


@inline
def _add(array: Floats, index: int, values: Vector) -> None:
    store(array, index, load(array, index, CHAINS) + convert(values, array.dtype))


@inline
def _fill_noise(noise: Floats, low: int, high: int, seed: int, step: int) -> None:
    """Fill a tile's noise. Each 32-bit random word gives the noise of two nodes."""
    for first in range(0, (high - low) * CHAINS, 8 * CHAINS):
        i = first
        for word in random_words(seed, step, 0, (low * CHAINS + first) // 2):
            store(noise, i, convert(nearly_normal(word), noise.dtype))
            store(noise, i + CHAINS, convert(nearly_normal(word << 16), noise.dtype))
            i += 2 * CHAINS


@inline
def _move(
    m: TrendArrays, low: int, high: int, position: int, target: int, gathered: Floats, noise: Floats
) -> None:
    fields, nodes, velocities = m.fields, m.nodes, op.VELOCITY * m.fields.shape[1] * CHAINS
    step_scale, precision = load(m.chains, _STEP_SCALE, CHAINS), load(m.chains, _PRECISION, CHAINS)
    lam = load(m.chains, _LAM, CHAINS)
    for node in range(low, high):
        i, j, k = node * CHAINS, (node - low) * CHAINS, 8 * node
        x, step_size = load(fields, position + i, CHAINS), step_scale * at(nodes, k + op.STEP_SIZE)
        gradient = _data_gradient(m, node, x)[0] * precision + load(gathered, j, CHAINS) * lam
        velocity, impulse = load(fields, velocities + i, CHAINS), step_size * gradient
        noise_term = load(noise, j, CHAINS) * at(nodes, k + op.NOISE_SD)
        momentum = at(nodes, k + op.MOMENTUM)
        move, velocity, _ = baoab(velocity, impulse, momentum, noise_term, step_size * 0.5)
        store(fields, velocities + i, velocity)
        store(fields, target + i, x + move)


@inline
def _record(m: TrendArrays, low: int, high: int, target: int, slot: int) -> None:
    for node in range(low, high):
        x = load(m.fields, target + node * CHAINS, CHAINS)
        offset = x - at(m.nodes, 8 * node + op.CENTRE)
        _add(m.sums, (op.FIRST * len(m.nodes) + node) * CHAINS, offset)
        _add(m.sums, (op.SECOND * len(m.nodes) + node) * CHAINS, offset * offset)
        if slot >= 0:
            draw = convert(x, m.offset.dtype) * m.unit + at(m.offset, node)
            store(m.draws, (slot * len(m.nodes) + node) * CHAINS, convert(draw, m.draws.dtype))


@inline
def _store_gathered(
    m: TrendArrays, low: int, high: int, current: _PassFields, gathered: Floats
) -> None:
    action, force, target, _, _ = current
    rounding = _rounding(m, force)
    for node in range(low, high):
        value = load(gathered, (node - low) * CHAINS, CHAINS)
        if action == op.STORE_FORCE:
            value, factor = _rounded(value * at(m.nodes, 8 * node + op.INVERSE_WIDTH), rounding)
            value *= factor
        store(m.fields, target + node * CHAINS, value)


@inline
def _measure(
    m: TrendArrays, low: int, high: int, current: _PassFields, gathered: Floats, totals: int
) -> None:
    _, _, target, position, accumulates = current
    lam, precision = load(m.chains, _LAM, CHAINS), load(m.chains, _PRECISION, CHAINS)
    variation = misfit = zeros(m.totals, CHAINS)
    for node in range(low, high):
        i = node * CHAINS
        x, of_tv = load(m.fields, position + i, CHAINS), load(gathered, i - low * CHAINS, CHAINS)
        data, distance = _data_gradient(m, node, x)
        variation += convert(x * of_tv, m.totals.dtype)  # TV(x) = x . gradient, by homogeneity
        misfit += convert(distance * data, m.totals.dtype)
        data, prior = data * precision, of_tv * lam
        if target >= 0:
            store(m.fields, target + i, prior)
            store(m.fields, op.SPARE * m.fields.shape[1] * CHAINS + i, data)
        if accumulates:
            offset, gradient = x - at(m.nodes, 8 * node + op.CENTRE), data + prior
            _add(m.sums, op.VIRIAL * len(m.nodes) * CHAINS + i, offset * gradient)
            k = 4 * node
            for value in (gradient * gradient, data, prior, offset * data):
                put(m.moments, k, at(m.moments, k) + total(value))
                k += 1
    _add(m.totals, totals + op.VARIATION * CHAINS, variation)
    _add(m.totals, totals + op.MISFIT * CHAINS, misfit)


@inline
def _claim(counters: Integers, piece: int, number: int) -> bool:
    """Atomically take the pass `number` on `piece`. False if another thread has it."""
    is_free = team.read(counters, piece * COUNTER) == number
    return is_free and team.raise_to(counters, piece * COUNTER, number + 1) == number


@inline
def _wait(counters: Integers, count: int, ended: int, number: int) -> None:
    """Report `ended` finished pieces, and wait until the pass `number` is finished on all."""
    team.add(counters, count * COUNTER, ended)
    spins = 0
    while team.read(counters, count * COUNTER) < (number + 1) * count:
        spins += 1
        if spins > _SPINS:
            team.give_way()


@kernel
def run(
    start: int,
    stop: int,
    m: TrendArrays,
    program: Integers,
    seed: int,
    counters: Integers,
    scales: bool | None,
) -> None:
    """Run each pass on the pieces `start` to `stop`, and then steal any that are unclaimed.

    `counters` holds the number of passes begun on each piece, and then the total of finished
    pieces. A thread waits only for work in progress, never for another thread to start. If `scales`
    is None, Numba does not compile the SCALES pass.
    """
    gathered, noise = on_stack(m.fields.dtype, _TILE_SIZE), on_stack(m.fields.dtype, _TILE_SIZE)
    count, field = len(m.pieces) - 1, m.fields.shape[1] * CHAINS
    for number in range(len(program)):
        row, ended = 8 * number, 0
        action, force, source = at(program, row), at(program, row + 1), at(program, row + 2)
        target, position = at(program, row + 3) * field, at(program, row + 4) * field
        accumulates, step, slot = at(program, row + 5), at(program, row + 6), at(program, row + 7)
        current = (action, force, target, position, accumulates)
        for turn in range(count):
            piece = start + turn if start + turn < stop else (stop - 1 - turn) % count
            if not _claim(counters, piece, number):
                continue
            ended += 1
            if action == op.SCALES:
                if scales is not None:  # noqa: SIM102  # Numba prunes only a test that stands alone
                    if piece == 0:
                        redraw_scales(m, seed, step, slot, noise)
                continue
            if action == op.GRADIENT:
                store(m.totals, piece * _BOTH, zeros(m.totals, _BOTH))
            for low in range(at(m.pieces, piece), at(m.pieces, piece + 1), TILE):
                high = min(low + TILE, len(m.nodes))
                _gather(m, low, high, source, current, gathered)
                if action == op.MOVE:
                    _fill_noise(noise, low, high, seed, step)
                    _move(m, low, high, position, target, gathered, noise)
                    if accumulates:
                        _record(m, low, high, target, slot)
                elif action == op.GRADIENT:
                    _measure(m, low, high, current, gathered, piece * _BOTH)
                else:
                    _store_gathered(m, low, high, current, gathered)
        _wait(counters, count, ended, number)


@kernel
def across_chains(start: int, stop: int, values: Floats, mean: Floats, variance: Floats) -> None:
    """Each node's mean and sample variance over the chains of `values[nodes, CHAINS]`."""
    for node in range(start, stop):
        row = load(values, node * CHAINS, CHAINS)
        centre = total(row) / CHAINS
        row -= centre
        put(mean, node, centre)
        put(variance, node, total(row * row) / (CHAINS - 1))


@kernel
def set_inverse_widths(
    start: int,
    stop: int,
    visits: Integers,
    starts: Integers,
    neighbours: Integers,
    squares: Floats,
    inverse_width: Floats,
) -> None:
    """An edge's width is the square root of the sum of its ends' `squares`."""
    for visit in range(start, stop):
        own = at(squares, at(visits, visit))
        for k in range(at(starts, visit), at(starts, visit + 1)):
            put(inverse_width, k, 1 / np.sqrt(own + at(squares, at(neighbours, k))))
