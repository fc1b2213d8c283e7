"""Bayesian trend filtering on a graph, with nothing to tune."""

from contextlib import nullcontext
from typing import Any

import torch

from .. import arguments
from ..engine.course import Course
from ..engine.options import Options
from ..kernels.backend import uses_numba
from ..kernels.threads import pool_only
from ..kernels.trend import CHAINS
from ..memory import require_memory
from ..posterior.result import Posterior, warn_of
from .problem import TrendProblem
from .tuning import DEFAULT_TOLERANCE, MAX_STORED, TrendTuning

DEFAULT_MAX_BYTES = 2**28


def trend_filter(
    graph: Any,
    y: Any,
    sigma: Any,
    lam: Any,
    edge_weight: Any = None,
    seed: int | None = 0,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int = 200_000,
    max_bytes: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample exp(-sum (x - y)^2 / (2 sigma^2) - lam * sum over edges of weight * |x_u - x_v|).

    Runs 16 chains, each node with its own step size and momentum, until the estimated errors are
    within `tolerance`, and warns if `max_steps` ends first. The result has one site, "x".

    Args:
        graph: an `edge_index`, or a PyG `Data` or `Batch`. An undirected edge counts once.
        y: one value for each node; NaN where it is unobserved. The result has its device and dtype.
        sigma: the noise's sd: one value, one for each node, or one for each graph of a `Batch`.
        lam: the strength of total variation, in the inverse units of `y`: one value, one for each
            graph of a `Batch`, or "auto" to maximise the marginal likelihood. See `info["lam"]`.
        edge_weight: one for each column of `edge_index`; by default the graph's own, if any.
        tolerance: the RMS error over nodes allowed in the mean, in posterior sds. The sd's
            relative error is held to 5/8 of it. Halving it takes about five times as long.
        max_steps: the budget, warm-up included.
        max_bytes: memory for stored draws: by default 256 MiB, or one draw if that is larger.
    """
    tolerance = arguments.number("tolerance", tolerance, positive=True)
    max_steps = arguments.count("max_steps", max_steps, 32)
    fused = uses_numba(torch.empty(0, device=y.device if torch.is_tensor(y) else "cpu"))
    with pool_only() if fused else nullcontext():
        problem = TrendProblem(graph, y, sigma, lam, edge_weight)
        draw_bytes = CHAINS * problem.size * problem.dtype.itemsize
        if max_bytes is None:
            max_bytes = max(DEFAULT_MAX_BYTES, draw_bytes)
        options = Options(max_steps=max_steps, max_bytes=max_bytes, progress=progress)
        _require_room(problem, fused, min(options.max_bytes, MAX_STORED * draw_bytes))
        tuning = TrendTuning(problem, arguments.seed(seed), tolerance, options)
        posterior = Course(tuning, tuning.goal).sample()
        problems = posterior.problems()
    warn_of(problems)
    return posterior


def _require_room(problem: TrendProblem, fused: bool, draw_bytes: int) -> None:
    what = f"trend_filter on {problem.size:,} nodes and {problem.tv.num_edges:,} edges"
    if fused:
        working = 700 * problem.size + 24 * problem.tv.num_edges
    else:  # float64 sums, and temporaries for every chain on every edge
        working = 1400 * problem.size + 320 * problem.tv.num_edges
    if problem.device.type == "cuda":
        require_memory(what, working, torch.cuda.mem_get_info(problem.device)[0])
        working = 0
    require_memory(what, working + draw_bytes)
