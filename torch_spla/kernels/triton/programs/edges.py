"""EdgeTV's parallel prox, and its subgradient, on `x[nodes, width]`."""

import triton
import triton.language as tl

from .basics import clip, sign
from .rows import joined, share_out


@triton.jit
def step_at(steps, step, node):
    if steps is None:
        size = tl.full(node.shape, 0, tl.float32) + step
    else:
        size = tl.load(steps + node)
    return size


@triton.jit(do_not_specialize=["width", "chains"])
def gather(
    x, out, pieces, visits, starts, neighbours, weight, degree, steps, step, lam, width, chains,
    IS_PROX: tl.constexpr, COUPLED: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    node, writes, k, end, stride, iterations = share_out(pieces, visits, starts, ROWS)
    column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    inside, column = column < width, tl.minimum(column, width - 1)[None, :]
    own, own_step = tl.load(x + node[:, None] * width + column), step_at(steps, step, node)
    damped_step, outflow = own_step * tl.load(degree + node), tl.full(own.shape, 0, own.dtype)
    for _ in range(iterations):
        other = tl.where(k < end, tl.load(neighbours + k, k < end, 0), node)
        gap = own - tl.load(x + other[:, None] * width + column)
        limit = tl.full(own.shape, 0, own.dtype) + lam
        if weight is not None:
            limit *= tl.load(weight + k, k < end, 0).to(own.dtype)[:, None]
        both = damped_step + step_at(steps, step, other) * tl.load(degree + other)
        both = tl.maximum(both, 1e-37).to(own.dtype)[:, None]
        if COUPLED:
            squares = tl.full(own.shape, 0, own.dtype)
            for start in range(0, width, chains):
                at = x + start + column % chains
                part = tl.load(at + node[:, None] * width) - tl.load(at + other[:, None] * width)
                squares += part * part
            factor = limit / tl.maximum(tl.sqrt(squares), 1e-30)
            outflow += gap * (tl.minimum(factor, 1 / both) if IS_PROX else factor)
        else:
            outflow += clip(gap / both, limit) if IS_PROX else sign(gap) * limit
        k += stride
    outflow = joined(outflow, stride)
    result = own - own_step.to(own.dtype)[:, None] * outflow if IS_PROX else outflow
    tl.store(out + node[:, None] * width + column, result, writes[:, None] & inside[None, :])
