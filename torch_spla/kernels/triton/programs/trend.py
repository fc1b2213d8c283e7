"""The passes of trend filtering, one for each launch. See `kernels/trend_operands.py`."""

import triton
import triton.language as tl

from ... import trend_operands as op
from .baoab import baoab
from .basics import clip, largest, normal, sign, total, uniforms
from .likelihoods import likelihood_gradient
from .rows import joined, share_out

# A program may read only globals that are `constexpr`.
CHAINS, OVERSHOOT, SCALE_MOVES = map(tl.constexpr, (op.CHAINS, op.OVERSHOOT, op.SCALE_MOVES))
LINEAR, ROUNDED = map(tl.constexpr, (op.LINEAR, op.ROUNDED))
STORE_FORCE, MOVE = map(tl.constexpr, (op.STORE_FORCE, op.MOVE))
VELOCITY, SPARE = map(tl.constexpr, (op.VELOCITY, op.SPARE))
ANCHOR, SIZE, COUNT, CENTRE = map(tl.constexpr, (op.ANCHOR, op.SIZE, op.COUNT, op.CENTRE))
STEP_SIZE, MOMENTUM, NOISE_SD = map(tl.constexpr, (op.STEP_SIZE, op.MOMENTUM, op.NOISE_SD))
INVERSE_WIDTH = tl.constexpr(op.INVERSE_WIDTH)
LAM, PRECISION, STEP_SCALE = map(tl.constexpr, (op.LAM, op.PRECISION, op.STEP_SCALE))
FIRST, SECOND, VIRIAL = map(tl.constexpr, (op.FIRST, op.SECOND, op.VIRIAL))
POWER, JUMP, REFERENCE, MIDDLE = map(tl.constexpr, (op.POWER, op.JUMP, op.REFERENCE, op.MIDDLE))
WIDTH, TABLE, TABLE_STEPS = map(tl.constexpr, (op.WIDTH, op.TABLE, op.TABLE_STEPS))
KEY = ["key_low", "key_high", "step", "slot"]


@triton.jit
def rounded(difference):
    clipped = clip(difference, 1.0)
    return clipped * (1 + OVERSHOOT - OVERSHOOT * clipped * clipped)


@triton.jit
def add_to(place, values, mask):
    tl.store(place, tl.load(place, mask, 0) + values, mask)


@triton.jit(do_not_specialize=["size", "rows", "source", "target", "position", "accumulates", *KEY])
def run_pass(
    fields, shift, nodes, chains, sums, moments, totals, pieces, visits, starts, neighbours,
    weight, inverse_width, draws, offset, unit: tl.float64, size, rows, source, target, position,
    accumulates, key_low, key_high, step, slot,
    ACTION: tl.constexpr, FORCE: tl.constexpr, LIKELIHOOD: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    node, writes, k, end, stride, turns = share_out(pieces, visits, starts, ROWS)
    chain = tl.arange(0, CHAINS)[None, :]
    i, mask = node[:, None] * CHAINS + chain, writes[:, None] & (chain >= 0)
    field, summed = rows.to(tl.int64) * CHAINS, size.to(tl.int64) * CHAINS
    step_scale, of_node = tl.load(chains + STEP_SCALE * CHAINS + chain), nodes + 8 * node[:, None]
    own, inverse_scale = tl.load(fields + source * field + i), 1 / step_scale
    gathered = tl.full(own.shape, 0, own.dtype)
    if neighbours is not None:
        for _ in range(turns):
            other = tl.where(k < end, tl.load(neighbours + k, k < end, 0), node)
            difference = own - tl.load(fields + source * field + other[:, None] * CHAINS + chain)
            if ACTION == STORE_FORCE or FORCE == LINEAR:
                if weight is not None:
                    difference *= tl.load(weight + k, k < end, 0)[:, None]
            elif FORCE == ROUNDED:
                difference = rounded(
                    difference * tl.load(inverse_width + k, k < end, 0)[:, None] * inverse_scale
                )
            else:
                difference = sign(difference)
            if weight is not None:
                difference *= tl.load(weight + k, k < end, 0)[:, None]
            gathered += difference
            k += stride
        gathered = joined(gathered, stride)
    if ACTION <= STORE_FORCE:
        if ACTION == STORE_FORCE:
            gathered = (
                rounded(gathered * tl.load(of_node + INVERSE_WIDTH) * inverse_scale)
                if FORCE == ROUNDED
                else sign(gathered)
            )
        tl.store(fields + target * field + i, gathered, mask)
    else:
        x = tl.load(fields + position * field + i)
        distance = x - tl.load(of_node + ANCHOR)
        if shift is not None:
            distance += tl.load(shift + i)
        node_size, count = tl.load(of_node + SIZE), tl.load(of_node + COUNT)
        unscaled = likelihood_gradient(distance, node_size, count, LIKELIHOOD)
        data = unscaled * tl.load(chains + PRECISION * CHAINS + chain)
        prior = gathered * tl.load(chains + LAM * CHAINS + chain)
        gradient, centre = data + prior, tl.load(of_node + CENTRE)
        if ACTION == MOVE:
            step_size = step_scale * tl.load(of_node + STEP_SIZE)
            velocity = tl.load(fields + VELOCITY * field + i, mask, 0)
            noise_term = normal(i, key_low, key_high, step) * tl.load(of_node + NOISE_SD)
            momentum = tl.load(of_node + MOMENTUM)
            move, velocity, _kicked = baoab(
                velocity, step_size * gradient, momentum, noise_term, step_size * 0.5
            )
            x += move
            tl.store(fields + VELOCITY * field + i, velocity, mask)
            tl.store(fields + target * field + i, x, mask)
            if accumulates != 0:
                add_to(sums + FIRST * summed + i, x - centre, mask)
                add_to(sums + SECOND * summed + i, (x - centre) * (x - centre), mask)
            if draws is not None:
                if slot >= 0:
                    draw = x.to(tl.float64) * unit + tl.load(offset + node[:, None])
                    tl.store(draws + slot * summed + i, draw, mask)
        else:
            own_totals = totals + tl.program_id(0) * 2 * CHAINS + tl.arange(0, CHAINS)
            tl.store(own_totals, total(tl.where(mask, x * gathered, 0).to(tl.float64), 0))
            misfit = tl.where(mask, distance * unscaled, 0)
            tl.store(own_totals + CHAINS, total(misfit.to(tl.float64), 0))
            if target >= 0:
                tl.store(fields + target * field + i, prior, mask)
                tl.store(fields + SPARE * field + i, data, mask)
            if accumulates != 0:
                add_to(sums + VIRIAL * summed + i, (x - centre) * gradient, mask)
                add_to(moments + 4 * node, total(gradient * gradient, 1), writes)
                add_to(moments + 4 * node + 1, total(data, 1), writes)
                add_to(moments + 4 * node + 2, total(prior, 1), writes)
                add_to(moments + 4 * node + 3, total((x - centre) * data, 1), writes)


@triton.jit
def set_inverse_widths(
    pieces, visits, starts, neighbours, squares, inverse_width, ROWS: tl.constexpr
):
    node, _, k, end, stride, turns = share_out(pieces, visits, starts, ROWS)
    own = tl.load(squares + node)
    for _turn in range(turns):
        other = tl.load(squares + tl.load(neighbours + k, k < end, 0))
        tl.store(inverse_width + k, 1 / tl.sqrt(own + other), k < end)
        k += stride


@triton.jit
def log_prior(row, log):
    distance = log - tl.load(row + MIDDLE)
    place = (distance / (tl.abs(distance) + tl.load(row + WIDTH)) + 1) * (TABLE_STEPS / 2)
    cell = tl.maximum(tl.minimum(place.to(tl.int32), TABLE_STEPS - 1), 0)
    below, above = tl.load(row + TABLE + cell), tl.load(row + TABLE + cell + 1)
    return below * (cell + 1 - place) + above * (place - cell)


@triton.jit(do_not_specialize=["count", *KEY])
def redraw_scales(
    chains, totals, scales, history, count, key_low, key_high, step, slot, ROWS: tl.constexpr
):
    """Random-walk Metropolis on the log scales. One program handles both, in all chains."""
    i, piece = tl.arange(0, 2 * CHAINS), tl.arange(0, ROWS)[:, None]
    kind, parts = i // CHAINS, tl.full((ROWS, 2 * CHAINS), 0, tl.float64)
    for first in range(0, count, ROWS):
        parts += tl.load(
            totals + (first + piece) * 2 * CHAINS + i[None, :], first + piece < count, 0
        )
    row, rate = scales + kind * (TABLE + TABLE_STEPS + 1), total(parts, 0) / (1 + kind)
    jump, before = tl.load(row + JUMP), tl.load(chains + i).to(tl.float64)
    log = tl.log(before)
    for move in range(SCALE_MOVES):
        direction, uniform = uniforms(i.to(tl.int64) + move * (2 * CHAINS), key_low, key_high, step)
        change = jump * (2 * direction - 1)
        log_ratio = (
            log_prior(row, log + change) - log_prior(row, log) + tl.load(row + POWER) * change
        )
        log_ratio -= rate * (tl.exp(log + change) - tl.exp(log))
        log += tl.where(uniform < tl.exp(log_ratio), change, 0)
    value = tl.where(jump > 0, tl.exp(log), before)
    tl.debug_barrier()  # several warps hold each value, and all must have read it
    tl.store(chains + i, value)
    tl.store(history + slot * 2 * CHAINS + i, value)
    ratio = tl.where(jump > 0, value / tl.load(row + REFERENCE), 1)
    ratio = tl.reshape(tl.where(kind == PRECISION, tl.sqrt(ratio), ratio), (2, CHAINS))
    tl.store(chains + STEP_SCALE * CHAINS + tl.arange(0, CHAINS), 1 / tl.maximum(largest(ratio), 1))
