"""The exact prox of total variation (`method="exact"`), by iterative solvers on the CPU."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..errors import SamplingWarning
from ..kernels.dual_solver import DualSolver, sparse_prox
from ..kernels.operands import Edges, Step
from .higher_order import DifferenceRows


def solve_(
    rows: Tensor,
    edges: Edges,
    higher: DifferenceRows | None,
    step: Step,
    coupled: bool,
    tolerance: float,
    max_iterations: int,
) -> None:
    """Apply the prox to `rows[nodes, features, chains]` in place, and warn if unconverged.

    `higher` is the difference operator of order 1 or 2, or None at order 0.
    """
    steps = np.full(len(rows), step.cpu().numpy() if isinstance(step, Tensor) else step, float)
    edges = edges.cpu()
    matrix = None if higher is None else edges.scale * higher.matrix(len(rows))
    columns = rows if coupled else rows.view(len(rows), 1, -1)
    for column in columns.unbind(2) if steps.any() else ():
        y = column.cpu().double().numpy()
        if matrix is None:
            solver = DualSolver(y, edges, steps)
            x, is_solved = solver.x, solver.solve(tolerance * solver.first_gap, max_iterations)
        else:
            max_gap = tolerance * np.abs(matrix @ y).sum()
            x, is_solved = sparse_prox(y[:, 0], 1 / steps, matrix, max_gap, max_iterations)
        if not is_solved:
            warnings.warn(
                f"the exact prox did not bring the duality gap to tolerance={tolerance} in "
                f"max_iterations={max_iterations}. Raise either.",
                SamplingWarning,
                stacklevel=3,
            )
        column.copy_(torch.from_numpy(x).to(column.dtype).view_as(column))
