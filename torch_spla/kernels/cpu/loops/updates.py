"""The elementwise part of a step, in one pass over flat arrays."""

import math
from typing import Any

import numpy as np

from ...operands import ADAM_MOMENTUM, CLIP
from .access import first_lanes, load, load_some, on_stack, prefetch, store, store_some
from .arguments import Floats
from .baoab import baoab
from .compiler import inline, kernel
from .philox import BLOCK, LANES, normals, random_words
from .simd import convert, maximum, minimum, rsqrt, sqrt, total, zeros

_AHEAD = 512  # elements
_RUN = 4 * BLOCK  # elements whose noise is drawn at once
_NOISE = _RUN + 4 * BLOCK
_UNIFORM = math.sqrt(12 / (256**2 - 1))  # the spacing of 256 levels of unit variance
_TINY = 1e-30


@inline
def _fetch(x: Floats, source: Floats, velocity: Floats, i: int) -> None:
    """Memory would stand idle while the noise is drawn."""
    prefetch(x, i + _AHEAD)
    prefetch(source if source.size else x, i + _AHEAD)
    prefetch(velocity if velocity.size else x, i + _AHEAD)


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
def _fill_cheap_noise(noise: Floats, key: Any, start: int, stop: int) -> int:
    """Uniform, from eight bits. A step is so short that a draw sums the noise of hundreds."""
    seed, step, stream, offset = key
    first = (start + offset) // (4 * BLOCK) * BLOCK
    for block in range(first, (stop + offset + 3) // 4, BLOCK):
        i = 4 * (block - first)
        for word in random_words(seed, step, stream, block):
            for byte in range(4):
                level = convert((word << 8 * byte) & 0xFF000000, np.float32)
                store(noise, i, level * (_UNIFORM / 2**24) + _UNIFORM / 2)
                i += LANES
    return offset - 4 * first


@inline
def _shrunk(offset: Any, gamma: Any, l1: float, share: Any) -> Any:
    """What the prox of a `Shrinkage` takes off a point at `offset` from its centre."""
    taken = minimum(maximum(offset, gamma * -l1), gamma * l1)
    return taken + (offset - taken) * share


@kernel
def update(start: int, stop: int, arrays: Any, numbers: Any, is_proposal: bool, key: Any) -> bool:
    """Update `x[start:stop]` in place, and say whether all of it is still finite.

    `source` is the gradient or the proposal. `steps` and `centers` replace a number if not empty.
    """
    x, source, velocity, steps, centers = arrays
    lr, grad_scale, temperature, momentum, l1, l2, center = numbers
    variance = (1 - momentum**2) * temperature / 2 if velocity.size else 2 * temperature
    noise, zero = on_stack(np.float32, _NOISE), zeros(x, LANES)
    not_finite, gamma, spread, middle = (
        zero,
        zero + lr,
        zero + math.sqrt(variance * lr),
        zero + center,
    )
    share = zero + lr * l2 / (lr * l2 + 1)
    for low in range(start, stop, _RUN):
        shift = _fill_noise(noise, key, low, min(low + _RUN, stop))
        for i in range(low, min(low + _RUN, stop), LANES):
            left = stop - i
            _fetch(x, source, velocity, i)
            if steps.size:
                gamma = load_some(steps, i, LANES, left)
                spread = sqrt(gamma * variance)
                if l2 > 0:
                    share = gamma * l2 / (gamma * l2 + 1)
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            fresh = convert(load(noise, i + shift, LANES), x.dtype) * spread
            old = load_some(x, i, LANES, left)
            given = load_some(source, i, LANES, left) if source.size else zero
            move = given - old if is_proposal else given * (gamma * -grad_scale)
            if velocity.size:
                impulse = _shrunk(old - middle + move, gamma, l1, share) - move
                u = load_some(velocity, i, LANES, left)
                move, u, _ = baoab(u, impulse, momentum, fresh, 1.0)
                store_some(velocity, i, u, left)
                moved = old + move
            else:
                moved = old + move + fresh - middle
                moved = moved - _shrunk(moved, gamma, l1, share) + middle
            store_some(x, i, moved, left)
            not_finite += moved * 0
    return total(not_finite) == 0


@inline
def _units(units: Floats, low: int, high: int, arrays: Any, numbers: Any) -> None:
    """Update the curvature, and take one over its root. Apart, as the rest would wait for it."""
    _, grad, _, curvature, priors, _ = arrays
    _, rate, prior, _, _, grad_scale, _, _, _ = numbers
    for i in range(low, high, LANES):
        prefetch(curvature, i + _AHEAD)
        known = load_some(curvature, i, LANES, high - i)
        if rate > 0:
            now = (
                load_some(priors, i, LANES, high - i)
                if priors.size
                else zeros(units, LANES) + prior
            )
            if grad.size:
                g = load_some(grad, i, LANES, high - i) * grad_scale
                now += g * g
            known += (now - known) * rate
            store_some(curvature, i, known, high - i)
        store(units, i - low, rsqrt(known + _TINY))


@inline
def _gently_shrunk(offset: Any, gamma: Any, l1: float, l2: float) -> Any:
    """`_shrunk` by a series: the curvature includes l2, so `gamma * l2` is at most 0.03."""
    taken = gamma * 0
    if l1 > 0:
        taken = minimum(maximum(offset, gamma * -l1), gamma * l1)
    t = minimum(gamma * l2, 1)
    return taken + (offset - taken) * (t - t * t * (1 - t))


@kernel
def auto_update(
    start: int, stop: int, arrays: Any, numbers: Any, descends: bool, measures: bool, key: Any
) -> tuple[float, float, float]:
    """A step under an `AutoRule`. Returns its three sums, the last two only if it `measures`."""
    x, grad, velocity, curvature, _, centers = arrays
    pace, _, _, momentum, temperature, grad_scale, l1, l2, center = numbers
    noise, units = on_stack(np.float32, _NOISE), on_stack(x.dtype, _RUN)
    zero, spread, reach = zeros(x, LANES), math.sqrt(1 - momentum**2), pace * temperature / 2
    sizes = speeds = slopes = 0.0
    shift, middle = 0, zero + center
    for low in range(start, stop, _RUN):
        high = min(low + _RUN, stop)
        _units(units, low, high, arrays, numbers)
        if not descends:
            shift = _fill_cheap_noise(noise, key, low, high)
        size = speed = slope = zero
        for i in range(low, high, LANES):
            left = stop - i
            _fetch(x, grad, velocity, i)
            old, u = load_some(x, i, LANES, left), load_some(velocity, i, LANES, left)
            g = load_some(grad, i, LANES, left) * grad_scale if grad.size else zero
            unit = load(units, i - low, LANES)
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            if descends:
                u = u * ADAM_MOMENTUM + g * (1 - ADAM_MOMENTUM)
                gamma = unit * pace
                move = u * (0 - gamma)
                move -= _gently_shrunk(old - middle + move, gamma, l1, l2)
                kicked = move * (1 / pace)
            else:
                half = unit * reach
                slowness = unit * load_some(curvature, i, LANES, left) * (1 / reach)
                kick = minimum(CLIP, maximum(-CLIP, g * unit)) * pace  # in this order NaN stays
                taken = _gently_shrunk(old - middle - kick * half, half * (unit * pace), l1, l2)
                fresh = convert(load(noise, i + shift, LANES), x.dtype) * spread
                move, u, kicked = baoab(u - kick, taken * slowness, momentum, fresh, half)
            store_some(velocity, i, u, left)
            moved = old + move
            store_some(x, i, moved, left)
            if left < LANES:
                kicked, moved = first_lanes(kicked, left), first_lanes(moved, left)
            size += moved * moved
            if measures:
                speed += kicked * kicked
                slope += (g * unit) * (g * unit)
        sizes += total(size)
        if measures:
            speeds, slopes = speeds + total(speed), slopes + total(slope)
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
