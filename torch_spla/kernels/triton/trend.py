"""Trend filtering's passes as Triton launches."""

import numpy as np
from torch import Tensor

from .. import trend_operands as op
from ..randomness import Key
from ..torch.trend import across_chains, zeros
from ..trend_operands import Pass, TrendMemory
from .launcher import launch, words

__all__ = ["across_chains", "pieces", "run", "set_reach", "zeros"]

ROWS = 32
_HUB = 48  # neighbours, above which a node has a program of its own


def pieces(starts: np.ndarray) -> np.ndarray:
    size, hubs = len(starts) - 1, np.flatnonzero(np.diff(starts) > _HUB)
    return np.unique(np.concatenate([np.arange(0, size, ROWS), hubs, hubs + 1, [size]]))


def set_reach(memory: TrendMemory, squares: Tensor) -> None:
    m = memory
    if len(m.reach):
        given = (m.pieces, m.visits, m.starts, m.neighbours, squares, m.reach)
        launch("trend.set_reach", (len(m.totals),), m.fields, *given, ROWS=ROWS)


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    m, count = memory, len(memory.totals)
    arrays = (m.fields, m.shift, m.nodes, m.chains, m.sums, m.moments, m.totals, m.pieces)
    lists = (m.visits, m.starts, m.neighbours, m.weight, m.reach)
    fixed = (*arrays, *lists, m.draws, m.offset, m.unit, len(m.nodes), m.fields.shape[1])
    for now in map(Pass._make, program.tolist()):
        key = (*words(Key(seed, now.step, now.action)), now.slot)
        if now.action == op.SCALES:
            given = (m.chains, m.totals, m.scales, m.history, count, *key)
            launch("trend.redraw_scales", (1,), m.fields, *given, ROWS=ROWS)
        else:
            kinds = {"ACTION": now.action, "LAW": now.law, "LIKELIHOOD": m.likelihood, "ROWS": ROWS}
            own = (now.source, now.target, now.here, now.adds, *key)
            launch("trend.run_pass", (count,), m.fields, *fixed, *own, **kinds)
