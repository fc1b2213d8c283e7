"""How a program's ROWS rows share the neighbours of its piece.

A piece is up to ROWS nodes, with a row each, or one node, whose neighbours all the rows share.
"""

import triton
import triton.language as tl

from .basics import largest, total


@triton.jit
def share_out(pieces, visits, starts, ROWS: tl.constexpr):
    """Each row's node, whether it writes, its first neighbour and its end; the stride and turns."""
    low, high = tl.load(pieces + tl.program_id(0)), tl.load(pieces + tl.program_id(0) + 1)
    row, is_hub = tl.arange(0, ROWS), high - low == 1
    writes = low + row < high
    visit, stride = tl.where(writes, low + row, low), tl.where(is_hub, ROWS, 1)
    first = tl.load(starts + visit) + tl.where(is_hub, row, 0)
    end = tl.where(writes | is_hub, tl.load(starts + visit + 1), 0)
    turns = (largest((end - first).to(tl.int32) * (end > first)) + stride - 1) // stride
    return tl.load(visits + visit).to(tl.int64), writes, first, end, stride, turns


@triton.jit
def joined(found, stride):
    return tl.where(stride > 1, total(found, 0)[None, :], found)
