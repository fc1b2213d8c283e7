"""The exact prox of total variation, by coordinate ascent on its dual. In float64, on the CPU.

The dual variables are flows on the edges, each bounded by its edge's strength.
"""

from typing import NamedTuple

import numpy as np

from ..operands import Edges
from . import loops
from .edges import edge_arrays


class _Constants(NamedTuple):
    max_rough_sweeps: int = 100
    check_every: int = 4  # iterations between evaluations of the duality gap
    rounding: float = 1e-14  # relative rounding error of the gap


_SOLVER = _Constants()


def rough_prox(y: np.ndarray, edges: Edges, steps: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Approximate the prox at `y[nodes]`, until a sweep's RMS move is less than `within`."""
    x, flows, arrays = y.copy(), np.zeros(len(edges.source)), edge_arrays(edges)
    for sweep in range(_SOLVER.max_rough_sweeps):
        before = x.copy()
        loops.edges.dual_sweep(x, flows, arrays, steps, edges.scale, sweep % 2 == 1)
        if np.mean(((x - before) / within) ** 2) < 1:
            break
    return x


class DualSolver:
    """Minimises TV(x) + sum |x - y|^2 / (2 steps) over `x[nodes, features]`, features coupled.

    An iteration is a forward and a backward sweep of coordinate ascent on the flows, with
    Nesterov's acceleration and adaptive restarts (O'Donoghue and Candes, 2015). The current
    solution `x` always equals `y` minus each node's step times its net outflow.
    """

    def __init__(self, y: np.ndarray, edges: Edges, steps: np.ndarray) -> None:
        self.x = np.array(y, np.float64, order="C")
        self.flows = np.zeros((len(edges.source), y.shape[1]))
        self._edges, self._steps, self._scale = edge_arrays(edges), steps, float(edges.scale)
        self.first_gap = self.gap()
        weight = self._edges.weight
        strength = self._scale * (weight.sum() if weight.size else len(self.flows))
        self._smallest_gap = _SOLVER.rounding * float(strength) * np.abs(self.x).max()

    def shift(self, nodes: np.ndarray, change: np.ndarray) -> None:
        """Add `change` to `y[nodes]`. The flows are kept, as a warm start for the next `solve`."""
        self.x[nodes] += change

    def gap(self) -> float:
        """The duality gap, which bounds the error: sum |x - prox|^2 / (2 steps) <= gap."""
        return loops.edges.duality_gap(self.x, self.flows, self._edges, self._scale)

    def solve(self, max_gap: float, max_iterations: int) -> bool:
        """Iterate until the duality gap is at most `max_gap`, and return whether it converged."""
        kernels, flat = loops.edges, (self.x.reshape(-1), self.flows.reshape(-1))
        single = self.x.shape[1] == 1
        sweep = kernels.dual_sweep if single else kernels.dual_sweep_coupled
        x, flows = flat if single else (self.x, self.flows)
        before = [values.copy() for values in flat]
        since_restart, gap, max_gap = 0, self.gap(), max(max_gap, self._smallest_gap)
        for iteration in range(1, max_iterations + 1):
            if not gap > max_gap:
                return True
            for now, last in zip(flat, before, strict=True):
                kernels.extrapolate(now, last, max(since_restart - 1, 0) / (since_restart + 2))
            for back in (False, True):
                sweep(x, flows, self._edges, self._steps, self._scale, back)
            since_restart += 1
            if iteration % _SOLVER.check_every == 0 or iteration == max_iterations:
                gap, earlier = self.gap(), gap
                # Restart the momentum when the gap rises, but less often in later iterations.
                if gap > earlier and since_restart > iteration // 4:
                    since_restart = 0
        return gap <= max_gap
