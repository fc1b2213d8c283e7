"""The optimizer's step with its elementwise terms, as in `kernels/cpu/loops/updates.py`."""

import triton
import triton.language as tl

from ... import operands
from .baoab import baoab
from .basics import clip, normal, total

CLIP, ADAM_MOMENTUM = tl.constexpr(operands.CLIP), tl.constexpr(operands.ADAM_MOMENTUM)
VARYING = ["size", "offset", "key_low", "key_high", "step"]


@triton.jit
def each_or(values, number, i, inside, like):
    if values is None:
        found = tl.full(like.shape, 0, like.dtype) + number
    else:
        found = tl.load(values + i, inside, 1)
    return found.to(like.dtype)


@triton.jit
def shrunk(offset, gamma, l1, l2):
    taken = clip(offset, gamma * l1)
    return taken + (offset - taken) * (gamma * l2 / (gamma * l2 + 1))


@triton.jit(do_not_specialize=VARYING)
def update(
    x, source, velocity, steps, centers, lr, grad_scale, temperature, momentum, l1, l2,
    center: tl.float64, size, offset, key_low, key_high, step,
    IS_PROPOSAL: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = i < size
    old = tl.load(x + i, inside, 0)
    gamma, middle = each_or(steps, lr, i, inside, old), each_or(centers, center, i, inside, old)
    given, noise = each_or(source, 0.0, i, inside, old), normal(i + offset, key_low, key_high, step)
    move = given - old if IS_PROPOSAL else -gamma * grad_scale * given
    if velocity is None:
        moved = old + move + noise * tl.sqrt(2 * temperature * gamma) - middle
        moved = moved - shrunk(moved, gamma, l1, l2) + middle
    else:
        impulse = shrunk(old - middle + move, gamma, l1, l2) - move
        spread = tl.sqrt((1 - momentum * momentum) * temperature / 2 * gamma)
        u = tl.load(velocity + i, inside, 0)
        drift, refreshed, _ = baoab(u, impulse, momentum, noise * spread, 1.0)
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
    g, known = each_or(grad, 0.0, i, inside, old) * grad_scale, tl.load(curvature + i, inside, 1)
    if rate > 0:
        known += (g * g + each_or(priors, prior, i, inside, old) - known) * rate
        tl.store(curvature + i, known, inside)
    unit, offcentre = 1 / tl.sqrt(known + 1e-30), old - each_or(centers, center, i, inside, old)
    if DESCENDS:
        u = u * ADAM_MOMENTUM + g * (1 - ADAM_MOMENTUM)
        move = -pace * unit * u
        move -= shrunk(offcentre + move, pace * unit, l1, l2)
        kicked = move / pace
    else:
        half, kick = unit * (pace * temperature / 2), clip(g * unit, CLIP) * pace
        prox_kick = shrunk(offcentre - kick * half, half * unit * pace, l1, l2) / half
        noise = normal(i + offset, key_low, key_high, step) * tl.sqrt(1 - momentum * momentum)
        move, u, kicked = baoab(u - kick, prox_kick, momentum, noise, half)
    tl.store(velocity + i, u, inside)
    tl.store(x + i, old + move, inside)
    if sums is not None:
        own = sums + 3 * tl.program_id(0)
        tl.store(own, total(tl.where(inside, (old + move) * (old + move), 0), 0))
        tl.store(own + 1, total(tl.where(inside, kicked * kicked, 0), 0))
        tl.store(own + 2, total(tl.where(inside, g * unit * g * unit, 0), 0))
