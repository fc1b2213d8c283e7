"""The elementwise part of a step, in one pass over flat arrays."""

import math
from collections.abc import Callable

import numpy as np

from ...randomness import Key
from .arguments import Floats, UpdateArrays, UpdateRule
from .compiler import inline, kernel
from .philox import BLOCK, LANES, normals
from .simd import convert, load, maximum, minimum, sqrt, store, total


@inline
def _update_blocks(
    arrays: UpdateArrays, start: int, stop: int, offset: int, rule: UpdateRule, key: Key
) -> bool:
    x, source, velocity, steps = arrays
    lr, grad_scale, l1, temperature, momentum, source_is_proposal = rule
    seed, step, stream = key
    variance = (1 - momentum**2) * temperature / 2 if velocity.size else 2 * temperature
    zero = convert(normals(0, 0, 0, 0)[0], x.dtype) * 0
    not_finite, gamma, spread = zero, zero + lr, zero + math.sqrt(variance * lr)
    for block in range(start, stop, BLOCK):
        i = block
        for normal in normals(seed, step, stream, block + offset):
            if steps.size:
                gamma = load(steps, i, LANES)
                spread = sqrt(gamma * variance)
            noise = convert(normal, x.dtype) * spread
            old = load(x, i, LANES)
            given = load(source, i, LANES) if source.size else zero
            moved = given if source_is_proposal else old - given * (gamma * grad_scale)
            if velocity.size == 0:
                moved += noise
            if l1 > 0:
                moved -= minimum(maximum(moved, gamma * -l1), gamma * l1)
            if velocity.size:
                kicked = load(velocity, i, LANES) + (moved - old)
                refreshed = kicked * momentum + noise
                store(velocity, i, refreshed)
                moved = old + (kicked + refreshed)
            store(x, i, moved)
            not_finite += moved * 0
            i += LANES
    return total(not_finite) == 0


@kernel
def _padded(array: Floats, start: int, stop: int) -> Floats:
    buffer = np.zeros(BLOCK if array.size else 0, array.dtype)
    for i in range(start, min(stop, array.size)):
        buffer[i - start] = array[i]
    return buffer


@kernel
def update(
    start: int,
    stop: int,
    x: Floats,
    source: Floats,
    velocity: Floats,
    steps: Floats,
    lr: float,
    grad_scale: float,
    l1: float,
    temperature: float,
    momentum: float,
    source_is_proposal: bool,
    seed: int,
    step: int,
    stream: int,
) -> bool:
    """Update `x[start:stop]` in place, and say whether all of it is still finite."""
    # Packed here, since Numba takes a microsecond to type each named tuple that Python passes.
    arrays, key = UpdateArrays(x, source, velocity, steps), Key(seed, step, stream)
    rule = UpdateRule(lr, grad_scale, l1, temperature, momentum, source_is_proposal)
    whole = stop - (stop - start) % BLOCK
    finite = _update_blocks(arrays, start, whole, 0, rule, key)
    if whole < stop:
        tail = UpdateArrays(
            _padded(x, whole, stop),
            _padded(source, whole, stop),
            _padded(velocity, whole, stop),
            _padded(steps, whole, stop),
        )
        finite &= _update_blocks(tail, 0, BLOCK, whole, rule, key)
        for i in range(whole, stop):
            x[i] = tail.x[i - whole]
            if velocity.size:
                velocity[i] = tail.velocity[i - whole]
    return finite


def _descent_for_lanes(lanes: int) -> Callable[..., None]:
    @inline
    def descend(out: Floats, x: Floats, i: int, step: float, limit: float) -> None:
        force = minimum(limit, maximum(-limit, load(out, i, lanes)))  # in this order NaN stays
        store(out, i, load(x, i, lanes) - force * step)

    return descend


_descend_one, _descend_many = _descent_for_lanes(1), _descent_for_lanes(LANES)


@kernel
def propose(start: int, stop: int, out: Floats, x: Floats, steps: Floats, limits: Floats) -> None:
    """Replace the gradient in `out` by the move from `x` under the clipped gradient.

    The chains are innermost. `start`, `stop`, `steps` and `limits` go by element.
    """
    chains = x.size // steps.size
    for element in range(np.uint64(start), np.uint64(stop)):
        step, limit, first = steps[element], limits[element], np.int64(element) * chains
        whole = first + chains - chains % LANES
        for i in range(first, whole, LANES):
            _descend_many(out, x, i, step, limit)
        for i in range(whole, first + chains):
            _descend_one(out, x, i, step, limit)
