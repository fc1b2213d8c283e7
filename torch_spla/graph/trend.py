"""Bayesian trend filtering on a graph, with nothing to tune."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from .. import arguments
from ..engine.course import Course
from ..engine.options import AUTO, Options
from ..errors import DataError
from ..inputs.graphs import Graph, as_graph
from ..inputs.labels import is_labelled, join_all
from ..kernels.backend import uses_numba
from ..kernels.threads import pool_only
from ..kernels.trend_operands import CHAINS
from ..memory import require_memory
from ..posterior.result import Posterior, warn_of
from .columns import split_columns, stack_columns
from .nodes import describe_nodes
from .problem import Model, TrendProblem
from .tuning import DEFAULT_TOLERANCE, MAX_STORED, TrendTuning

DEFAULT_MAX_BYTES = 2**28
_STEPS, _SMALL = 200_000, 10_000  # a graph with fewer nodes and edges gets as much time


def trend_filter(
    graph: Any,
    y: Any,
    sigma: Any = AUTO,
    lam: Any = AUTO,
    edge_weight: Any = None,
    seed: int | None = 0,
    *,
    likelihood: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    covariates: Any = None,
    order: int = 0,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int | None = None,
    max_bytes: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample a signal x on a graph, under the prior exp(-lam * sum of weight * |x_u - x_v|).

    With eta = x + covariates @ beta, y is Normal(eta, sigma), Poisson(exposure * exp(eta)) or
    Binomial(trials, logits=eta). Runs 16 chains until the estimated errors are within `tolerance`,
    and warns if `max_steps` ends first. The sites are "x", "beta", and any scale with a prior.

    A pandas Series or DataFrame is joined to the graph's ids by its index.

    Args:
        graph: an `edge_index`, a PyG `Data` or `Batch`, a sparse matrix, a NetworkX graph, libpysal
            weights or a GeoDataFrame. An undirected edge counts once.
        y: one value for each node, NaN where it is unobserved; or `[nodes, k]` for k signals, each
            with a model of its own. The result has its device and dtype.
        sigma: the noise's sd: one value, or one for each node or for each graph of a `Batch`.
        lam: the strength of total variation, in the inverse units of x: one value, or one for each
            graph of a `Batch`. Either scale may instead be a `torch.distributions` prior, or "auto"
            to maximise the marginal likelihood. `info` has the values.
        edge_weight: one for each column of `edge_index`; by default the graph's own, if any.
        likelihood: "gaussian", "poisson" or "binomial".
        exposure, trials: one value, or one for each node. 1 by default.
        covariates: `[nodes, p]`, without an intercept, which x carries. beta has a flat prior.
        order: 0 for a signal that is flat in patches, 1 for one that slopes, 2 for one that curves.
        tolerance: the RMS error over nodes allowed in the mean, in posterior sds. The sd's
            relative error is held to 5/8 of it. Halving it takes about five times as long.
        max_steps: the budget of each signal, warm-up included: 200,000, and up to ten times
            that on a small graph.
        max_bytes: memory for stored draws: by default 256 MiB, or one draw if that is larger.
    """
    tolerance = arguments.number("tolerance", tolerance, positive=True)
    max_steps = None if max_steps is None else arguments.count("max_steps", max_steps, 32)
    first_seed = arguments.seed(seed)
    graph, names = as_graph(graph, edge_weight), _column_names(y=y, covariates=covariates)
    whole = join_all(
        graph, y, sigma=sigma, lam=lam, exposure=exposure, trials=trials, covariates=covariates
    )
    own = dict(whole)
    covariates = own.pop("covariates")
    columns = split_columns(graph, **own) or [own]
    fused = uses_numba(torch.empty(0, device=y.device if torch.is_tensor(y) else "cpu"))
    with pool_only() if fused else nullcontext(), _by_label(graph, whole, likelihood, names) as tag:
        problems, done = [], list[Posterior]()
        for index, given in enumerate(columns):
            model = Model(likelihood, given.pop("exposure"), given.pop("trials"), covariates, order)
            with _in_column(index, len(columns), done):
                problems.append(TrendProblem(graph, edge_weight=edge_weight, model=model, **given))
        if len({tuple(problem.priors) for problem in problems}) > 1:
            raise ValueError("lam and sigma must each have a prior in all columns of y, or in none")
        first = problems[0]
        values = first.size + len(first.priors) + (first.covariates or [first.y[:0]])[-1].size
        draw_bytes = len(columns) * CHAINS * values * first.dtype.itemsize
        if max_bytes is None:
            max_bytes = max(DEFAULT_MAX_BYTES, draw_bytes)
        share = max(1, arguments.count("max_bytes", max_bytes) // len(columns))
        options = Options(
            max_steps=max_steps or _budget(first, fused), max_bytes=share, progress=progress
        )
        _require_room(first, fused, min(max_bytes, MAX_STORED * draw_bytes))
        for index, problem in enumerate(problems):
            with _in_column(index, len(columns), done):
                own_seed = (first_seed + index * 0x9E3779B97F4A7C15) % 2**63
                tuning = TrendTuning(problem, own_seed, tolerance, options)
                done.append(Course(tuning, tuning.goal).sample())
        posterior = stack_columns(done) if len(done) > 1 else done[0]
        found = tag(posterior).problems()
    warn_of(found)
    return posterior


def _column_names(**tables: Any) -> dict[str, list[Any]]:
    labelled = {name: table for name, table in tables.items() if is_labelled(table)}
    return {name: list(t.columns) if t.ndim == 2 else [t.name] for name, t in labelled.items()}


@contextmanager
def _by_label(
    graph: Graph, given: dict[str, Any], likelihood: str, names: dict[str, list[Any]]
) -> Iterator[Callable[[Posterior], Posterior]]:
    """Results and errors speak of nodes and columns as the user does."""

    def tag(posterior: Posterior) -> Posterior:
        posterior._nodes = describe_nodes(graph, given, likelihood, names)
        return posterior

    try:
        yield tag
    except BaseException as error:
        if isinstance(error, DataError):
            if error.node is not None and graph.ids is not None:
                error.labels["node"] = repr(graph.ids[error.node])
            if error.column is not None and "covariates" in names:
                error.labels["column"] = repr(names["covariates"][error.column])
        if (partial := getattr(error, "posterior", None)) is not None:
            tag(partial)
        raise


def _budget(problem: TrendProblem, fused: bool) -> int:
    """A draw that returns to Python costs the same however small the graph is."""
    if not fused or problem.covariates is not None:
        return _STEPS
    return _STEPS * min(max(_SMALL // (problem.size + problem.tv.num_edges), 1), 10)


@contextmanager
def _in_column(index: int, count: int, done: list[Posterior]) -> Iterator[None]:
    """Among several signals an exception names its own, and carries the draws of those so far."""
    try:
        yield
    except BaseException as error:
        if count > 1:
            if isinstance(error, DataError):
                error.signal = index
            elif type(error) is ValueError:
                error.args = (f"in column {index} of y: {error}",)
            partial = getattr(error, "posterior", None)
            if parts := [*done, partial] if partial and partial.num_draws else done:
                error.posterior = stack_columns(parts)  # type: ignore[attr-defined]
        raise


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
