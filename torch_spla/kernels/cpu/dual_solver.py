"""The full prox of total variation, through the flows on its edges. In float64, on the CPU."""

import numpy as np

from ..operands import Edges
from . import loops
from .edges import edge_arrays

_MAX_ROUGH_SWEEPS = 100
_CHECK_EVERY = 4


def rough_prox(y: np.ndarray, edges: Edges, steps: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The full prox at `y[nodes]`, until a sweep moves the nodes by less than `within` (RMS)."""
    x, flows, arrays = y.copy(), np.zeros(len(edges.source)), edge_arrays(edges)
    for sweep in range(_MAX_ROUGH_SWEEPS):
        before = x.copy()
        loops.edges.dual_sweep(x, flows, arrays, steps, edges.scale, sweep % 2 == 1)
        if np.mean(((x - before) / within) ** 2) < 1:
            break
    return x


class DualSolver:
    """Minimises TV(x) + sum |x - y|^2 / (2 steps) over `x[nodes, features]`, features coupled.

    An iteration is a sweep of coordinate ascent on the flows, there and back, with Nesterov's
    extrapolation. `x` is always `y` less each node's step times its outflow, so a caller may shift
    both `y` and `x` and solve again from the same flows.
    """

    def __init__(self, y: np.ndarray, edges: Edges, steps: np.ndarray) -> None:
        self.x = np.array(y, np.float64, order="C")
        self.flows = np.zeros((len(edges.source), y.shape[1]))
        self._edges, self._steps, self._scale = edge_arrays(edges), steps, float(edges.scale)
        self.first_gap = self.gap()
        weight = self._edges.weight
        strength = self._scale * (weight.sum() if weight.size else len(self.flows))
        self._rounding = 1e-14 * float(strength) * np.abs(self.x).max()  # the gap cannot fall below

    def gap(self) -> float:
        """It bounds the error: sum |x - prox|^2 / (2 steps) <= gap."""
        return loops.edges.duality_gap(self.x, self.flows, self._edges, self._scale)

    def solve(self, max_gap: float, max_iterations: int) -> bool:
        """Iterate until the duality gap is at most `max_gap`, and say whether it got there."""
        kernels, flat = loops.edges, (self.x.reshape(-1), self.flows.reshape(-1))
        single = self.x.shape[1] == 1
        sweep = kernels.dual_sweep if single else kernels.dual_sweep_coupled
        x, flows = flat if single else (self.x, self.flows)
        before = [values.copy() for values in flat]
        streak, gap, max_gap = 0, self.gap(), max(max_gap, self._rounding)
        for iteration in range(1, max_iterations + 1):
            if not gap > max_gap:
                return True
            for now, last in zip(flat, before, strict=True):
                kernels.extrapolate(now, last, max(streak - 1, 0) / (streak + 2))
            for back in (False, True):
                sweep(x, flows, self._edges, self._steps, self._scale, back)
            streak += 1
            if iteration % _CHECK_EVERY == 0 or iteration == max_iterations:
                gap, earlier = self.gap(), gap
                if gap > earlier and streak > iteration // 4:  # restart, ever more rarely
                    streak = 0
        return gap <= max_gap
