"""The passes of trend filtering, many in one call. `kernels/trend_operands.py` describes them.

A tile's gathers, its noise and its moves are separate loops, each of which fits the registers.
"""

from typing import Any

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
from .simd import convert, maximum, minimum, total, zeros

COUNTER = 16  # integers from one counter to the next, so that they share no cache line
_SPINS, _SHARP = 2000, 2.0**-50
_BOTH, _TILE_SIZE = 2 * CHAINS, TILE * CHAINS
_CACHED_NODES, _AHEAD = 8192, 48  # a larger graph is fetched so many neighbours ahead
_LAM, _PRECISION, _PACE = op.LAM * CHAINS, op.PRECISION * CHAINS, op.PACE * CHAINS


@inline
def _rounding(m: Any, law: int) -> Any:
    """The sign is a rounding over next to no distance."""
    pace = load(m.chains, _PACE, CHAINS)
    if law == op.SIGN:
        return pace * -_SHARP, pace * _SHARP, 1 / (pace * _SHARP), pace * 0
    return 0 - pace, pace, (1 + op.OVERSHOOT) / pace, op.OVERSHOOT / (pace * pace * pace)


@inline
def _rounded(gap: Any, rounding: Any) -> Any:
    """Two factors, so that a sum takes their product in one instruction."""
    low, high, linear, cubic = rounding
    clipped = minimum(maximum(gap, low), high)
    return clipped, linear - cubic * (clipped * clipped)


@inline
def _fetch_rows(m: Any, node: int, source: int, now: Any) -> None:
    """A tile is a page of each array, too little for the processor's own prefetching."""
    action, _, target, _, adds = now
    i, field, summed = node * CHAINS, m.fields.shape[1] * CHAINS, len(m.nodes) * CHAINS
    prefetch(m.fields, source * field + i + _TILE_SIZE)
    prefetch(m.nodes, 8 * node)
    if action == op.MOVE:
        prefetch(m.fields, op.VELOCITY * field + i)
        prefetch(m.fields, target + i)
        if adds:
            prefetch(m.sums, op.FIRST * summed + i)
            prefetch(m.sums, op.SECOND * summed + i)
    elif action == op.SLOPE:
        prefetch(m.sums, op.VIRIAL * summed + i)


@inline
def _gather(m: Any, low: int, high: int, source: int, now: Any, found: Floats) -> None:
    law = op.LINEAR if now[0] == op.BEND else now[1]
    field, neighbours, reach, weights = m.fields[source], m.neighbours, m.reach, m.weight
    rounding, k = _rounding(m, law), at(m.starts, low)
    last = neighbours.size - _AHEAD if len(m.nodes) > _CACHED_NODES else 0
    fetched, is_plain = k, law != op.LINEAR and not weights.size
    for visit in range(low, high):
        node, end = at(m.visits, visit), at(m.starts, visit + 1)
        if last:
            _fetch_rows(m, visit, source, now)
        own = load(field, node * CHAINS, CHAINS)
        even = odd = zeros(field, CHAINS)  # two sums, so that neither waits for the other
        while k < end:
            stop = min(end, k + _AHEAD)
            while fetched < min(stop, last):
                prefetch(field, at(neighbours, fetched + _AHEAD) * CHAINS)
                prefetch(field, at(neighbours, fetched + _AHEAD + 1) * CHAINS)
                fetched += 2
            while is_plain and k < stop:
                a = own - load(field, at(neighbours, k) * CHAINS, CHAINS)
                b = own - load(field, at(neighbours, k + 1) * CHAINS, CHAINS)
                a, of_a = _rounded(a * at(reach, k), rounding)
                b, of_b = _rounded(b * at(reach, k + 1), rounding)
                even, odd, k = even + a * of_a, odd + b * of_b, k + 2
            while k < stop:
                gap = own - load(field, at(neighbours, k) * CHAINS, CHAINS)
                weight = at(weights, k) if weights.size else np.float32(1)
                if law != op.LINEAR:
                    gap, factor = _rounded(gap * at(reach, k), rounding)
                    even += gap * factor * weight
                else:
                    even += gap * (weight * weight)
                k += 1
        store(found, (node - low) * CHAINS, even + odd)


@inline
def _data_slope(m: Any, node: int, x: Any) -> Any:
    """The slope, and the distance from the anchor."""
    size, distance = at(m.nodes, 8 * node + op.SIZE), x - at(m.nodes, 8 * node + op.ANCHOR)
    if m.shift.size:
        distance += load(m.shift, node * CHAINS, CHAINS)
    count = at(m.nodes, 8 * node + op.COUNT)
    return likelihoods.gradient(m.likelihood, distance, size, count), distance


@inline
def _add(array: Floats, index: int, values: Any) -> None:
    store(array, index, load(array, index, CHAINS) + convert(values, array.dtype))


@inline
def _fill_noise(noise: Floats, low: int, high: int, seed: int, step: int) -> None:
    """A word serves two nodes."""
    for first in range(0, (high - low) * CHAINS, 8 * CHAINS):
        i = first
        for word in random_words(seed, step, 0, (low * CHAINS + first) // 2):
            store(noise, i, convert(nearly_normal(word), noise.dtype))
            store(noise, i + CHAINS, convert(nearly_normal(word << 16), noise.dtype))
            i += 2 * CHAINS


@inline
def _move(
    m: Any, low: int, high: int, here: int, target: int, found: Floats, noise: Floats
) -> None:
    fields, nodes, velocities = m.fields, m.nodes, op.VELOCITY * m.fields.shape[1] * CHAINS
    pace, precision = load(m.chains, _PACE, CHAINS), load(m.chains, _PRECISION, CHAINS)
    lam = load(m.chains, _LAM, CHAINS)
    for node in range(low, high):
        i, j, k = node * CHAINS, (node - low) * CHAINS, 8 * node
        x, stride = load(fields, here + i, CHAINS), pace * at(nodes, k + op.STRIDE)
        slope = _data_slope(m, node, x)[0] * precision + load(found, j, CHAINS) * lam
        velocity, impulse = load(fields, velocities + i, CHAINS), stride * slope
        fresh = load(noise, j, CHAINS) * at(nodes, k + op.SPREAD)
        momentum = at(nodes, k + op.MOMENTUM)
        move, velocity, _ = baoab(velocity, impulse, momentum, fresh, stride * 0.5)
        store(fields, velocities + i, velocity)
        store(fields, target + i, x + move)


@inline
def _record(m: Any, low: int, high: int, target: int, slot: int) -> None:
    for node in range(low, high):
        x = load(m.fields, target + node * CHAINS, CHAINS)
        offset = x - at(m.nodes, 8 * node + op.CENTRE)
        _add(m.sums, (op.FIRST * len(m.nodes) + node) * CHAINS, offset)
        _add(m.sums, (op.SECOND * len(m.nodes) + node) * CHAINS, offset * offset)
        if slot >= 0:
            draw = convert(x, m.offset.dtype) * m.unit + at(m.offset, node)
            store(m.draws, (slot * len(m.nodes) + node) * CHAINS, convert(draw, m.draws.dtype))


@inline
def _keep(m: Any, low: int, high: int, now: Any, found: Floats) -> None:
    action, law, target, _, _ = now
    rounding = _rounding(m, law)
    for node in range(low, high):
        value = load(found, (node - low) * CHAINS, CHAINS)
        if action == op.BEND:
            value, factor = _rounded(value * at(m.nodes, 8 * node + op.REACH), rounding)
            value *= factor
        store(m.fields, target + node * CHAINS, value)


@inline
def _measure(m: Any, low: int, high: int, now: Any, found: Floats, totals: int) -> None:
    _, _, target, here, adds = now
    lam, precision = load(m.chains, _LAM, CHAINS), load(m.chains, _PRECISION, CHAINS)
    variation = misfit = zeros(m.totals, CHAINS)
    for node in range(low, high):
        i = node * CHAINS
        x, pull = load(m.fields, here + i, CHAINS), load(found, i - low * CHAINS, CHAINS)
        data, distance = _data_slope(m, node, x)
        variation += convert(x * pull, m.totals.dtype)  # TV is homogeneous
        misfit += convert(distance * data, m.totals.dtype)
        data, prior = data * precision, pull * lam
        if target >= 0:
            store(m.fields, target + i, prior)
            store(m.fields, op.SPARE * m.fields.shape[1] * CHAINS + i, data)
        if adds:
            offset, slope = x - at(m.nodes, 8 * node + op.CENTRE), data + prior
            _add(m.sums, op.VIRIAL * len(m.nodes) * CHAINS + i, offset * slope)
            k = 4 * node
            for value in (slope * slope, data, prior, offset * data):
                put(m.moments, k, at(m.moments, k) + total(value))
                k += 1
    _add(m.totals, totals + op.VARIATION * CHAINS, variation)
    _add(m.totals, totals + op.MISFIT * CHAINS, misfit)


@inline
def _claim(counters: Integers, piece: int, number: int) -> bool:
    is_free = team.read(counters, piece * COUNTER) == number
    return is_free and team.raise_to(counters, piece * COUNTER, number + 1) == number


@inline
def _wait(counters: Integers, count: int, ended: int, number: int) -> None:
    team.add(counters, count * COUNTER, ended)
    spins = 0
    while team.read(counters, count * COUNTER) < (number + 1) * count:
        spins += 1
        if spins > _SPINS:
            team.give_way()


@kernel
def run(
    start: int, stop: int, m: Any, program: Integers, seed: int, counters: Integers, scales: Any
) -> None:
    """Each pass on the pieces `start` to `stop`, and then on any that no other thread has begun.

    `counters` has the passes begun on each piece, and last the pieces ended in all. No thread waits
    for another to arrive, only for work that has been begun. Where `scales` is None, their
    redrawing is not compiled.
    """
    found, noise = on_stack(m.fields.dtype, _TILE_SIZE), on_stack(m.fields.dtype, _TILE_SIZE)
    count, field = len(m.pieces) - 1, m.fields.shape[1] * CHAINS
    for number in range(len(program)):
        row, ended = 8 * number, 0
        action, law, source = at(program, row), at(program, row + 1), at(program, row + 2)
        target, here = at(program, row + 3) * field, at(program, row + 4) * field
        adds, step, slot = at(program, row + 5), at(program, row + 6), at(program, row + 7)
        now = (action, law, target, here, adds)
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
            if action == op.SLOPE:
                store(m.totals, piece * _BOTH, zeros(m.totals, _BOTH))
            for low in range(at(m.pieces, piece), at(m.pieces, piece + 1), TILE):
                high = min(low + TILE, len(m.nodes))
                _gather(m, low, high, source, now, found)
                if action == op.MOVE:
                    _fill_noise(noise, low, high, seed, step)
                    _move(m, low, high, here, target, found, noise)
                    if adds:
                        _record(m, low, high, target, slot)
                elif action == op.SLOPE:
                    _measure(m, low, high, now, found, piece * _BOTH)
                else:
                    _keep(m, low, high, now, found)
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
def set_reach(
    start: int,
    stop: int,
    visits: Integers,
    starts: Integers,
    neighbours: Integers,
    squares: Floats,
    reach: Floats,
) -> None:
    """An edge's zone is the root of the sum of its ends' `squares`."""
    for visit in range(start, stop):
        own = at(squares, at(visits, visit))
        for k in range(at(starts, visit), at(starts, visit + 1)):
            put(reach, k, 1 / np.sqrt(own + at(squares, at(neighbours, k))))
