"""The optimizer's step with its elementwise terms, as in `kernels/cpu/loops/updates.py`."""

import triton
import triton.language as tl

from ...operands import AUTO
from .baoab import baoab
from .basics import clip, normal, total

CLIP, ADAM_MOMENTUM, EPSILON = map(tl.constexpr, (AUTO.clip, AUTO.adam_momentum, AUTO.epsilon))
VARYING = ["size", "offset", "key_low", "key_high", "step"]


@triton.jit
def load_or(values, number, i, inside, like):
    """`values[i]`, or the scalar `number` if there is no such array."""
    if values is None:
        loaded = tl.full(like.shape, 0, like.dtype) + number
    else:
        loaded = tl.load(values + i, inside, 1)
    return loaded.to(like.dtype)


@triton.jit
def shrinkage(offset, gamma, l1, l2):
    """z - prox(z) for a `Shrinkage`, where z lies at `offset` from its centre."""
    clipped = clip(offset, gamma * l1)
    return clipped + (offset - clipped) * (gamma * l2 / (gamma * l2 + 1))


@triton.jit(do_not_specialize=VARYING)
def update(
    x, source, velocity, steps, centers, lr, grad_scale, temperature, momentum, l1, l2,
    center: tl.float64, size, offset, key_low, key_high, step,
    IS_PROPOSAL: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = i < size
    old = tl.load(x + i, inside, 0)
    gamma = load_or(steps, lr, i, inside, old)
    middle = load_or(centers, center, i, inside, old)
    source_values = load_or(source, 0.0, i, inside, old)
    noise = normal(i + offset, key_low, key_high, step)
    move = source_values - old if IS_PROPOSAL else -gamma * grad_scale * source_values
    if velocity is None:
        moved = old + move + noise * tl.sqrt(2 * temperature * gamma) - middle
        moved = moved - shrinkage(moved, gamma, l1, l2) + middle
    else:
        impulse = shrinkage(old - middle + move, gamma, l1, l2) - move
        noise_sd = tl.sqrt((1 - momentum * momentum) * temperature / 2 * gamma)
        u = tl.load(velocity + i, inside, 0)
        drift, refreshed, _ = baoab(u, impulse, momentum, noise * noise_sd, 1.0)
        tl.store(velocity + i, refreshed, inside)
        moved = old + drift
    tl.store(x + i, moved, inside)


@triton.jit(do_not_specialize=VARYING)
def auto_update(
    x, grad, velocity, curvature, priors, centers, sums,
    pace, rate, prior, momentum, temperature, grad_scale, l1, l2, center: tl.float64,
    size, offset, key_low, key_high, step, DESCENDS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = i < size
    old, u = tl.load(x + i, inside, 0), tl.load(velocity + i, inside, 0)
    g = load_or(grad, 0.0, i, inside, old) * grad_scale
    mean_square = tl.load(curvature + i, inside, 1)
    if rate > 0:
        mean_square += (g * g + load_or(priors, prior, i, inside, old) - mean_square) * rate
        tl.store(curvature + i, mean_square, inside)
    scale = 1 / tl.sqrt(mean_square + EPSILON)
    offcentre = old - load_or(centers, center, i, inside, old)
    if DESCENDS:
        u = u * ADAM_MOMENTUM + g * (1 - ADAM_MOMENTUM)
        move = -pace * scale * u
        move -= shrinkage(offcentre + move, pace * scale, l1, l2)
        kicked = move / pace
    else:
        half, kick = scale * (pace * temperature / 2), clip(g * scale, CLIP) * pace
        prox_kick = shrinkage(offcentre - kick * half, half * scale * pace, l1, l2) / half
        noise = normal(i + offset, key_low, key_high, step) * tl.sqrt(1 - momentum * momentum)
        move, u, kicked = baoab(u - kick, prox_kick, momentum, noise, half)
    tl.store(velocity + i, u, inside)
    tl.store(x + i, old + move, inside)
    if sums is not None:
        own = sums + 3 * tl.program_id(0)
        tl.store(own, total(tl.where(inside, (old + move) * (old + move), 0), 0))
        tl.store(own + 1, total(tl.where(inside, kicked * kicked, 0), 0))
        tl.store(own + 2, total(tl.where(inside, g * scale * g * scale, 0), 0))
