"""The graph trend filtering estimate, which is the mode of `trend_filter`'s posterior."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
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

_INNER_ITERATIONS = 50  # of the dual solver, between updates of the unobserved nodes


def trend_filter_map(
    graph: Any,
    y: ArrayLike,
    sigma: ArrayLike,
    lam: ArrayLike,
    edge_weight: ArrayLike | str | None = None,
    *,
    order: int = 0,
    tolerance: float = 1e-4,
    max_iterations: int = 20_000,
) -> Tensor:
    """The mode of `trend_filter`'s posterior, for Gaussian data and given scales.

    This is the graph trend filtering estimate of Wang, Sharpnack, Smola and Tibshirani (2016). At
    order 0 it minimises

        sum_i (x_i - y_i)^2 / (2 sigma_i^2) + lam * sum_(u,v) weight_uv * |x_u - x_v|.

    It is computed on the CPU. At unobserved nodes it need not be unique.

    Args:
        graph: An `edge_index`, or any other graph that `trend_filter` takes.
        y: The observations, `[nodes]` or `[nodes, signals]`, with NaN where there is none. A pandas
            Series or DataFrame is joined to the graph's ids by its index.
        sigma: The sd of the noise, as for `trend_filter`, but neither "auto" nor a prior.
        lam: The strength of the smoothing, likewise.
        edge_weight: A weight for each edge, in place of the graph's own.
        order: 0, 1 or 2, for a piecewise constant, linear or quadratic signal.
        tolerance: The solver stops when the duality gap bounds the RMS error by this many sigmas.
        max_iterations: The solver's limit. Reaching it gives a `SamplingWarning`.

    Returns:
        The mode, shaped like `y` and on its device, in the order of the graph's nodes.

    Raises:
        ValueError: `sigma` or `lam` is "auto" or a prior, or an argument has a bad value or shape.
        TypeError: An argument has the wrong type.

    Example:
        >>> import torch
        >>> from torch_spla import trend_filter_map
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> mode = trend_filter_map(path, torch.tensor([0.0, 0.0, 4.0, 4.0]), sigma=1.0, lam=1.0)
        >>> [round(value, 2) for value in mode.tolist()]
        [0.5, 0.5, 3.5, 3.5]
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
        solve = _solve_higher_order if order else _solve_order_zero
        x, is_solved = solve(problem, tolerance, max_iterations)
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


def _solve_higher_order(
    problem: TrendProblem, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    """The mode in standard units at order 1 or 2, and whether the solver converged."""
    edges, order = problem.differences.edges, problem.differences.order
    matrix = problem.lam * difference_matrix(edges, problem.size, order)
    max_gap = problem.size * tolerance**2 / 2
    return sparse_prox(problem.y, problem.precision, matrix, max_gap, max_iterations)


def _solve_order_zero(
    problem: TrendProblem, tolerance: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    """The mode in standard units at order 0, and whether the solver converged."""
    assert problem.lam is not None
    missing = problem.precision == 0
    # The proximal point method: an unobserved node takes its previous value as its observation.
    proximal_step = max(
        1.0, 0.1 * np.ptp(problem.y) / max(problem.lam * problem.degree.mean(), 1e-9)
    )
    steps = 1 / np.where(missing, 1 / proximal_step, problem.precision)
    edges = problem.differences.edges._replace(scale=problem.lam)
    solver, anchor = DualSolver(problem.y[:, None], edges, steps), problem.y[missing]
    max_gap = problem.size * tolerance**2 / 2
    length = _INNER_ITERATIONS if missing.any() else max_iterations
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
