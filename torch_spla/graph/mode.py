"""The graph trend filtering estimate."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..errors import SamplingWarning
from ..inputs.graphs import as_graph
from ..inputs.labels import join_all
from ..kernels.dual_solver import DualSolver, sparse_prox
from ..terms.higher_order import difference_matrix
from .columns import split_columns
from .problem import Model, TrendProblem
from .scales import is_prior
from .signal_data import SignalData

_ROUND = 50  # iterations between updates of the unobserved nodes


def trend_filter_map(
    graph: Any,
    y: Any,
    sigma: Any,
    lam: Any,
    edge_weight: Any = None,
    *,
    order: int = 0,
    tolerance: float = 1e-4,
    max_iterations: int = 20_000,
) -> Tensor:
    """The mode of `trend_filter`'s posterior, shaped like `y`, in the order of the graph's nodes.

    It is computed on the CPU. It stops when the duality gap bounds the RMS error by `tolerance`
    sigmas, and warns if `max_iterations` ends first. At unobserved nodes it need not be unique.
    """
    tolerance = arguments.number("tolerance", tolerance, positive=True)
    max_iterations = arguments.count("max_iterations", max_iterations)
    graph = as_graph(graph, edge_weight)
    given = SignalData(**join_all(graph, y, sigma=sigma, lam=lam))
    columns = split_columns(graph, given)
    signals = columns or [given]
    for signal in signals:
        for name, scale in (("sigma", signal.sigma), ("lam", signal.lam)):
            if scale is None or isinstance(scale, str) or is_prior(scale):
                raise ValueError(
                    f"{name} must be a number here: take it from trend_filter's info[{name!r}]"
                )
    model = Model(order=order)
    modes = []
    for problem in [TrendProblem(graph, s.y, s.sigma, s.lam, edge_weight, model) for s in signals]:
        x, is_solved = (_curved if order else _stepped)(problem, tolerance, max_iterations)
        if not is_solved:
            warnings.warn(
                f"the mode was not found to tolerance={tolerance} in "
                f"max_iterations={max_iterations}. Raise either.",
                SamplingWarning,
                stacklevel=2,
            )
        mode = torch.from_numpy(problem.offset + problem.unit * x)
        modes.append(mode.to(problem.dtype).to(problem.device).view(problem.shape))
    return torch.stack(modes, 1) if columns else modes[0]


def _curved(
    problem: TrendProblem, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    edges, order = problem.differences.edges, problem.differences.order
    matrix = problem.lam * difference_matrix(edges, problem.size, order)
    max_gap = problem.size * tolerance**2 / 2
    return sparse_prox(problem.y, problem.precision, matrix, max_gap, max_iterations)


def _stepped(
    problem: TrendProblem, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    assert problem.lam is not None
    missing = problem.precision == 0
    # Unobserved nodes are tied to an anchor that follows them: the proximal point method.
    slack = max(1.0, 0.1 * np.ptp(problem.y) / max(problem.lam * problem.degree.mean(), 1e-9))
    steps = 1 / np.where(missing, 1 / slack, problem.precision)
    edges = problem.differences.edges._replace(scale=problem.lam)
    solver, anchor = DualSolver(problem.y[:, None], edges, steps), problem.y[missing]
    max_gap = problem.size * tolerance**2 / 2
    length = _ROUND if missing.any() else max_iterations
    for _ in range(-(-max_iterations // length)):
        solved = solver.solve(max_gap, length)
        move = solver.x[missing, 0] - anchor
        if solved and np.abs(move).max(initial=0) <= tolerance:
            return solver.x[:, 0], True
        anchor += move
        solver.shift(missing, move[:, None])
    x = solver.x[:, 0].copy()
    x[missing] = anchor
    return x, False
