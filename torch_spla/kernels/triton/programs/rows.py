"""How the ROWS rows of a program's block divide the neighbours in its piece of the graph.

A piece is either up to ROWS nodes, with a row each, or one hub, whose neighbours all rows share.
"""

import triton
import triton.language as tl

from .basics import largest, total


@triton.jit
def share_out(pieces, visits, starts, ROWS: tl.constexpr):
    """Assign work to the rows.

    Returns each row's node, whether the row stores a result, and the start and end of its
    neighbours; then the stride between a row's neighbours, and the number of iterations.
    """
    low, high = tl.load(pieces + tl.program_id(0)), tl.load(pieces + tl.program_id(0) + 1)
    row, is_hub = tl.arange(0, ROWS), high - low == 1
    writes = low + row < high
    visit, stride = tl.where(writes, low + row, low), tl.where(is_hub, ROWS, 1)
    first = tl.load(starts + visit) + tl.where(is_hub, row, 0)
    end = tl.where(writes | is_hub, tl.load(starts + visit + 1), 0)
    iterations = (largest((end - first).to(tl.int32) * (end > first)) + stride - 1) // stride
    return tl.load(visits + visit).to(tl.int64), writes, first, end, stride, iterations


@triton.jit
def joined(partial_sums, stride):
    """Sum over the rows if they share a hub, and otherwise leave them as they are."""
    return tl.where(stride > 1, total(partial_sums, 0)[None, :], partial_sums)
