"""The elementwise part of a Langevin step, in one pass over flat arrays."""

import math

import numpy as np

from ...operands import AUTO
from .access import first_lanes, load, load_some, on_stack, prefetch, store, store_some
from .arguments import Floats, KeyTuple
from .baoab import baoab
from .compiler import inline, kernel
from .philox import BLOCK, LANES, normals, random_words
from .simd import Vector, convert, maximum, minimum, rsqrt, sqrt, total, zeros

_AHEAD = 512  # the prefetch distance, in elements
_RUN = 4 * BLOCK  # elements whose noise is drawn at once
_NOISE = _RUN + 4 * BLOCK  # the buffer's size, with room for a run that is not aligned
_UNIFORM = math.sqrt(12 / (256**2 - 1))  # the spacing of 256 levels with unit variance
_ADAM_MOMENTUM, _CLIP, _EPSILON = AUTO.adam_momentum, AUTO.clip, AUTO.epsilon


@inline
def _prefetch(x: Floats, source: Floats, velocity: Floats, i: int) -> None:
    """Prefetch the arrays, so that memory traffic overlaps with drawing the noise."""
    prefetch(x, i + _AHEAD)
    prefetch(source if source.size else x, i + _AHEAD)
    prefetch(velocity if velocity.size else x, i + _AHEAD)


@inline
def _fill_noise(noise: Floats, key: KeyTuple, start: int, stop: int) -> int:
    """Draw normal noise for `start:stop`. Returns the shift: element i has `noise[i + shift]`."""
    seed, step, stream, offset = key
    first = (start + offset) // BLOCK * BLOCK
    for block in range(first, stop + offset, BLOCK):
        i = block - first
        for normal in normals(seed, step, stream, block):
            store(noise, i, normal)
            i += LANES
    return offset - first


@inline
def _fill_uniform_noise(noise: Floats, key: KeyTuple, start: int, stop: int) -> int:
    """`_fill_noise` with uniform noise of unit variance, from 8 bits an element.

    The steps of `lr="auto"` are so short that a draw sums hundreds of these, which is near normal.
    """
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
def _shrinkage(offset: Vector, gamma: Vector, l1: float, l2_fraction: Vector) -> Vector:
    """z - prox(z) for a `Shrinkage`, where z lies at `offset` from its centre."""
    shrinkage = minimum(maximum(offset, gamma * -l1), gamma * l1)
    return shrinkage + (offset - shrinkage) * l2_fraction


@kernel
def update(
    start: int,
    stop: int,
    arrays: tuple[Floats, ...],
    numbers: tuple[float, ...],
    is_proposal: bool,
    key: KeyTuple,
) -> bool:
    """`kernels.updates.update_` on `x[start:stop]`. Returns whether all of that is still finite.

    `source` is the gradient or the proposal. If not empty, `steps` and `centers` replace the
    scalars `lr` and `center`.
    """
    x, source, velocity, steps, centers = arrays
    lr, grad_scale, temperature, momentum, l1, l2, center = numbers
    variance = (1 - momentum**2) * temperature / 2 if velocity.size else 2 * temperature
    noise, zero = on_stack(np.float32, _NOISE), zeros(x, LANES)
    not_finite, gamma = zero, zero + lr
    noise_sd, middle = zero + math.sqrt(variance * lr), zero + center
    l2_fraction = zero + lr * l2 / (lr * l2 + 1)
    for low in range(start, stop, _RUN):
        shift = _fill_noise(noise, key, low, min(low + _RUN, stop))
        for i in range(low, min(low + _RUN, stop), LANES):
            left = stop - i
            _prefetch(x, source, velocity, i)
            if steps.size:
                gamma = load_some(steps, i, LANES, left)
                noise_sd = sqrt(gamma * variance)
                if l2 > 0:
                    l2_fraction = gamma * l2 / (gamma * l2 + 1)
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            xi = convert(load(noise, i + shift, LANES), x.dtype) * noise_sd
            old = load_some(x, i, LANES, left)
            source_values = load_some(source, i, LANES, left) if source.size else zero
            move = source_values - old if is_proposal else source_values * (gamma * -grad_scale)
            if velocity.size:
                impulse = _shrinkage(old - middle + move, gamma, l1, l2_fraction) - move
                u = load_some(velocity, i, LANES, left)
                move, u, _ = baoab(u, impulse, momentum, xi, 1.0)
                store_some(velocity, i, u, left)
                moved = old + move
            else:
                moved = old + move + xi - middle
                moved = moved - _shrinkage(moved, gamma, l1, l2_fraction) + middle
            store_some(x, i, moved, left)
            not_finite += moved * 0  # NaN for an infinity or a NaN
    return total(not_finite) == 0


@inline
def _precondition(
    inverse_rms: Floats, low: int, high: int, arrays: tuple[Floats, ...], numbers: tuple[float, ...]
) -> None:
    """Update the curvature, and store one over its square root.

    This is a separate loop because the latency of the root would stall the main one.
    """
    _, grad, _, curvature, priors, _ = arrays
    _, rate, prior, _, _, grad_scale, _, _, _ = numbers
    for i in range(low, high, LANES):
        prefetch(curvature, i + _AHEAD)
        mean_square = load_some(curvature, i, LANES, high - i)
        if rate > 0:
            newest = (
                load_some(priors, i, LANES, high - i)
                if priors.size
                else zeros(inverse_rms, LANES) + prior
            )
            if grad.size:
                g = load_some(grad, i, LANES, high - i) * grad_scale
                newest += g * g
            mean_square += (newest - mean_square) * rate
            store_some(curvature, i, mean_square, high - i)
        store(inverse_rms, i - low, rsqrt(mean_square + _EPSILON))


@inline
def _series_shrinkage(offset: Vector, gamma: Vector, l1: float, l2: float) -> Vector:
    """`_shrinkage` with a series in place of the division.

    The curvature includes l2, so `gamma * l2` is at most 0.03.
    """
    shrinkage = gamma * 0
    if l1 > 0:
        shrinkage = minimum(maximum(offset, gamma * -l1), gamma * l1)
    t = minimum(gamma * l2, 1)
    return shrinkage + (offset - shrinkage) * (t - t * t * (1 - t))


@kernel
def auto_update(
    start: int,
    stop: int,
    arrays: tuple[Floats, ...],
    numbers: tuple[float, ...],
    descends: bool,
    measures: bool,
    key: KeyTuple,
) -> tuple[float, float, float]:
    """A step under an `AutoRule`. Returns its three sums; the last two are 0 unless `measures`."""
    x, grad, velocity, curvature, _, centers = arrays
    pace, _, _, momentum, temperature, grad_scale, l1, l2, center = numbers
    noise, inverse_rms = on_stack(np.float32, _NOISE), on_stack(x.dtype, _RUN)
    zero, noise_sd, half_pace = zeros(x, LANES), math.sqrt(1 - momentum**2), pace * temperature / 2
    x_sum = v_sum = g_sum = 0.0
    shift, middle = 0, zero + center
    for low in range(start, stop, _RUN):
        high = min(low + _RUN, stop)
        _precondition(inverse_rms, low, high, arrays, numbers)
        if not descends:
            shift = _fill_uniform_noise(noise, key, low, high)
        x_squares = v_squares = g_squares = zero
        for i in range(low, high, LANES):
            left = stop - i
            _prefetch(x, grad, velocity, i)
            old, u = load_some(x, i, LANES, left), load_some(velocity, i, LANES, left)
            g = load_some(grad, i, LANES, left) * grad_scale if grad.size else zero
            scale = load(inverse_rms, i - low, LANES)
            if centers.size:
                middle = load_some(centers, i, LANES, left)
            if descends:
                u = u * _ADAM_MOMENTUM + g * (1 - _ADAM_MOMENTUM)
                gamma = scale * pace
                move = u * (0 - gamma)
                move -= _series_shrinkage(old - middle + move, gamma, l1, l2)
                kicked = move * (1 / pace)
            else:
                half = scale * half_pace
                inverse_half = scale * load_some(curvature, i, LANES, left) * (1 / half_pace)
                kick = minimum(_CLIP, maximum(-_CLIP, g * scale)) * pace  # this order keeps NaN
                offset = old - middle - kick * half
                shrinkage = _series_shrinkage(offset, half * (scale * pace), l1, l2)
                xi = convert(load(noise, i + shift, LANES), x.dtype) * noise_sd
                move, u, kicked = baoab(u - kick, shrinkage * inverse_half, momentum, xi, half)
            store_some(velocity, i, u, left)
            moved = old + move
            store_some(x, i, moved, left)
            if left < LANES:
                kicked, moved = first_lanes(kicked, left), first_lanes(moved, left)
            x_squares += moved * moved
            if measures:
                v_squares += kicked * kicked
                g_squares += (g * scale) * (g * scale)
        x_sum += total(x_squares)
        if measures:
            v_sum, g_sum = v_sum + total(v_squares), g_sum + total(g_squares)
    return x_sum, v_sum, g_sum


@kernel
def propose(start: int, stop: int, out: Floats, x: Floats, steps: Floats, limits: Floats) -> None:
    """Replace the gradient in `out` by `x` minus the step size times the clipped gradient.

    The chains are innermost. `start`, `stop`, `steps` and `limits` are indexed by element.
    """
    chains = x.size // steps.size
    for element in range(np.uint64(start), np.uint64(stop)):
        step, limit, first = steps[element], limits[element], np.int64(element) * chains
        for i in range(first, first + chains, LANES):
            left = first + chains - i
            force = minimum(limit, maximum(-limit, load_some(out, i, LANES, left)))  # keeps NaN
            store_some(out, i, load_some(x, i, LANES, left) - force * step, left)
