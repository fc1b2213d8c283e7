"""Trend filtering's passes as Triton launches."""

import numpy as np
from torch import Tensor

from .. import trend_operands as op
from ..randomness import Key
from ..torch.trend import across_chains, zeros
from ..trend_operands import Pass, TrendMemory
from .launcher import launch, words

__all__ = ["across_chains", "pieces", "run", "set_inverse_widths", "zeros"]

ROWS = 32  # nodes for each program
_HUB = 48  # a node with more neighbours than this gets a program of its own


def pieces(starts: np.ndarray) -> np.ndarray:
    size, hubs = len(starts) - 1, np.flatnonzero(np.diff(starts) > _HUB)
    return np.unique(np.concatenate([np.arange(0, size, ROWS), hubs, hubs + 1, [size]]))


def set_inverse_widths(memory: TrendMemory, squares: Tensor) -> None:
    m = memory
    if len(m.inverse_width):
        given = (m.pieces, m.visits, m.starts, m.neighbours, squares, m.inverse_width)
        launch("trend.set_inverse_widths", (len(m.totals),), m.fields, *given, ROWS=ROWS)


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    m, count = memory, len(memory.totals)
    arrays = (m.fields, m.shift, m.nodes, m.chains, m.sums, m.moments, m.totals, m.pieces)
    lists = (m.visits, m.starts, m.neighbours, m.weight, m.inverse_width)
    fixed = (*arrays, *lists, m.draws, m.offset, m.unit, len(m.nodes), m.fields.shape[1])
    for current in map(Pass._make, program.tolist()):
        key = (*words(Key(seed, current.step, current.action)), current.slot)
        if current.action == op.SCALES:
            given = (m.chains, m.totals, m.scales, m.history, count, *key)
            launch("trend.redraw_scales", (1,), m.fields, *given, ROWS=ROWS)
        else:
            kinds = {
                "ACTION": current.action,
                "FORCE": current.force,
                "LIKELIHOOD": m.likelihood,
                "ROWS": ROWS,
            }
            own = (current.source, current.target, current.position, current.accumulates, *key)
            launch("trend.run_pass", (count,), m.fields, *fixed, *own, **kinds)
