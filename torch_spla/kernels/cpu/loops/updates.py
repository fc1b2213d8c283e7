"""The elementwise part of a step, in one pass over flat arrays."""

import math
from typing import Any

import numpy as np

from ...operands import ADAM_MOMENTUM, CLIP
from .arguments import Floats
from .compiler import inline, kernel
from .philox import BLOCK, LANES, normals
from .simd import (
    convert,
    first_lanes,
    load,
    load_some,
    maximum,
    minimum,
    sqrt,
    store,
    store_some,
    total,
    zeros,
)

_RUN = 4 * BLOCK  # elements whose noise is drawn at once
_TINY = 1e-30


@inline
def _fill_noise(noise: Floats, key: Any, start: int, stop: int) -> int:
    """Element `i` has its noise at `i` plus the result."""
    seed, step, stream, offset = key
    first = (start + offset) // BLOCK * BLOCK
    for block in range(first, stop + offset, BLOCK):
        i = block - first
        for normal in normals(seed, step, stream, block):
            store(noise, i, normal)
            i += LANES
    return offset - first


@inline
def _shrunk(offset: Any, gamma: Any, l1: float, l2: float) -> Any:
    """What the prox of a `Shrinkage` takes off a point at `offset` from its centre."""
    taken = minimum(maximum(offset, gamma * -l1), gamma * l1)
    if l2 > 0:
        taken += (offset - taken) * (gamma * l2 / (gamma * l2 + 1))
    return taken


@kernel
def update(start: int, stop: int, arrays: Any, numbers: Any, is_proposal: bool, key: Any) -> bool:
    """Update `x[start:stop]` in place, and say whether all of it is still finite.

    `source` is the gradient or the proposal. `steps` and `centers` replace a number if not empty.
    """
    x, source, velocity, steps, centers = arrays
    lr, grad_scale, temperature, momentum, l1, l2, center = numbers
    variance = (1 - momentum**2) * temperature / 2 if velocity.size else 2 * temperature
    noise, zero = np.zeros(_RUN + 2 * BLOCK, np.float32), zeros(x, LANES)
    not_finite, gamma, spread, middle = (
        zero,
        zero + lr,
        zero + math.sqrt(variance * lr),
        zero + center,
    )
    for low in range(start, stop, _RUN):
        shift = _fill_noise(noise, key, low, min(low + _RUN, stop))
        for i in range(low, min(low + _RUN, stop), LANES):
            left = stop - i
            if steps.size:
                gamma = load_some(steps, i, LANES, left)
                spread = sqrt(gamma * variance)
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            fresh = convert(load(noise, i + shift, LANES), x.dtype) * spread
            old = load_some(x, i, LANES, left)
            given = load_some(source, i, LANES, left) if source.size else zero
            move = given - old if is_proposal else given * (gamma * -grad_scale)
            if velocity.size:
                move -= _shrunk(old - middle + move, gamma, l1, l2)
                kicked = load_some(velocity, i, LANES, left) + move
                refreshed = kicked * momentum + fresh
                store_some(velocity, i, refreshed, left)
                moved = old + (kicked + refreshed)
            else:
                moved = old + move + fresh - middle
                moved = moved - _shrunk(moved, gamma, l1, l2) + middle
            store_some(x, i, moved, left)
            not_finite += moved * 0
    return total(not_finite) == 0


@kernel
def auto_update(
    start: int, stop: int, arrays: Any, numbers: Any, descends: bool, key: Any
) -> tuple[float, float, float]:
    """A step under an `AutoRule`. Returns the sums of `integrators.Tallies`."""
    x, grad, velocity, curvature, priors, centers = arrays
    pace, rate, prior, momentum, temperature, grad_scale, l1, l2, center = numbers
    noise, zero = np.zeros(_RUN + 2 * BLOCK, np.float32), zeros(x, LANES)
    floor, middle, spread = zero + prior, zero + center, math.sqrt(1 - momentum**2)
    sizes = speeds = slopes = 0.0
    shift = 0
    for low in range(start, stop, _RUN):
        if not descends:
            shift = _fill_noise(noise, key, low, min(low + _RUN, stop))
        size = speed = slope = zero
        for i in range(low, min(low + _RUN, stop), LANES):
            left = stop - i
            old, known = load_some(x, i, LANES, left), load_some(curvature, i, LANES, left)
            g = load_some(grad, i, LANES, left) * grad_scale if grad.size else zero
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            if rate > 0:
                if priors.size:
                    floor = load_some(priors, i, LANES, left)
                known += (g * g + floor - known) * rate
                store_some(curvature, i, known, left)
            unit, u = 1 / sqrt(known + _TINY), load_some(velocity, i, LANES, left)
            if descends:
                u = u * ADAM_MOMENTUM + g * (1 - ADAM_MOMENTUM)
                move = u * unit * -pace
                move -= _shrunk(old - middle + move, unit * pace, l1, l2)
                kicked = move / pace
            else:
                half = unit * (pace * temperature / 2)
                gamma = half * unit * pace
                move = minimum(CLIP, maximum(-CLIP, g * unit)) * (half * -pace)  # NaN stays
                move -= _shrunk(old - middle + move, gamma, l1, l2)
                kicked = u + move / half
                u = kicked * momentum + convert(load(noise, i + shift, LANES), x.dtype) * spread
                move = (kicked + u) * half
            store_some(velocity, i, u, left)
            store_some(x, i, old + move, left)
            if left < LANES:
                kicked, move = first_lanes(kicked, left), first_lanes(move, left)
            size += (old + move) * (old + move)
            speed += kicked * kicked
            slope += (g * unit) * (g * unit)
        sizes, speeds, slopes = sizes + total(size), speeds + total(speed), slopes + total(slope)
    return sizes, speeds, slopes


@kernel
def propose(start: int, stop: int, out: Floats, x: Floats, steps: Floats, limits: Floats) -> None:
    """Replace the gradient in `out` by the move from `x` under the clipped gradient.

    The chains are innermost. `start`, `stop`, `steps` and `limits` go by element.
    """
    chains = x.size // steps.size
    for element in range(np.uint64(start), np.uint64(stop)):
        step, limit, first = steps[element], limits[element], np.int64(element) * chains
        for i in range(first, first + chains, LANES):
            left = first + chains - i
            force = minimum(limit, maximum(-limit, load_some(out, i, LANES, left)))  # NaN stays
            store_some(out, i, load_some(x, i, LANES, left) - force * step, left)
