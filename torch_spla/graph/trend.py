"""Bayesian trend filtering on a graph, with nothing to tune."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from .. import arguments
from ..errors import DataError
from ..inputs.graphs import Graph, as_graph
from ..inputs.labels import from_columns, is_labelled, join_all
from ..kernels.backend import TORCH, backend_for, uses_numba
from ..kernels.threads import pool_only
from ..memory import require_memory
from ..posterior.result import Posterior, contents_of, warn_of
from ..run.options import AUTO, Options
from .columns import split_columns, stack_columns
from .nodes import describe_nodes
from .problem import Model, TrendProblem
from .ranks import count_ranks, failing_together, from_all
from .signal_data import SignalData
from .signal_run import draw_bytes, sample_first
from .warmup import DEFAULT_TOLERANCE, MAX_STORED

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
    group: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int | None = None,
    max_bytes: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample a signal x on a graph, under the prior exp(-lam * sum of weight * |x_u - x_v|).

    With eta = x + covariates @ beta, y is Normal(eta, sigma), Poisson(exposure * exp(eta)) or
    Binomial(trials, logits=eta). Runs 16 chains until the estimated errors are within `tolerance`,
    and warns if `max_steps` ends first. The sites are "x", "beta", and any scale with a prior.

    A pandas Series or DataFrame is joined to the graph's ids by its index. With a GeoDataFrame,
    `y`, `exposure`, `trials` and `covariates` may be names of its columns.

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
        group: a `torch.distributed` group to split the graph over. All its ranks make the same
            call, and all get the whole result.
        tolerance: the RMS error over nodes allowed in the mean, in posterior sds. The sd's
            relative error is held to 5/8 of it. Halving it takes about five times as long.
        max_steps: the budget of each signal, warm-up included: 200,000, and up to ten times
            that on a small graph.
        max_bytes: memory for stored draws: by default 256 MiB, or one draw if that is larger.
    """
    with failing_together(group) as alike:
        tolerance = arguments.number("tolerance", tolerance, positive=True)
        max_steps = None if max_steps is None else arguments.count("max_steps", max_steps, 32)
        max_bytes = None if max_bytes is None else arguments.count("max_bytes", max_bytes)
        named = {"y": y, "exposure": exposure, "trials": trials, "covariates": covariates}
        y, exposure, trials, covariates = (from_columns(graph, *item) for item in named.items())
        first_seed, graph = arguments.seed(seed), as_graph(graph, edge_weight)
        sizes = {"exposure": exposure, "trials": trials}
        given = SignalData(
            **join_all(graph, y, sigma=sigma, lam=lam, covariates=covariates, **sizes)
        )
        labelled = partial(
            _by_label, graph, given, likelihood, _column_names(y=y, covariates=covariates)
        )
        with labelled():
            problems = _problems(graph, given, likelihood, order)
        options = _options(problems, max_steps, max_bytes, progress, count_ranks(group))
        if count_ranks(group) > 1:
            alike += [seed, tolerance, options.max_steps, options.max_bytes]
            alike += [value for problem in problems for value in problem.identity()]
    if count_ranks(group) > 1:
        first_seed = from_all(first_seed, group)[0]
        options = replace(options, progress=progress and not torch.distributed.get_rank(group))
    count, done = len(problems), list[Posterior]()
    with pool_only() if _is_fused(problems[0]) else nullcontext(), labelled() as tag:
        for index in range(count):
            with _in_column(index, count, done):
                own_seed = (first_seed + index * 0x9E3779B97F4A7C15) % 2**63
                done.append(sample_first(problems, group, own_seed, tolerance, options))
        posterior = tag(stack_columns(done) if count > 1 else done[0])
        found = posterior.problems()
    warn_of(found)
    return posterior


def _problems(graph: Graph, given: SignalData, likelihood: str, order: int) -> list[TrendProblem]:
    """One for each signal."""
    columns, problems = split_columns(graph, given) or [given], []
    for index, column in enumerate(columns):
        model = Model(likelihood, column.exposure, column.trials, column.covariates, order)
        with _in_column(index, len(columns), []):
            problems.append(TrendProblem(graph, column.y, column.sigma, column.lam, None, model))
    if len({tuple(problem.priors) for problem in problems}) > 1:
        raise ValueError("lam and sigma must each have a prior in all columns of y, or in none")
    return problems


def _is_fused(problem: TrendProblem) -> bool:
    return uses_numba(torch.empty(0, dtype=problem.dtype, device=problem.device))


def _options(
    problems: list[TrendProblem],
    max_steps: int | None,
    max_bytes: int | None,
    progress: bool,
    ranks: int,
) -> Options:
    """Of each signal."""
    first, count = problems[0], len(problems)
    each = count * draw_bytes(first, first.size)
    max_bytes = max_bytes or max(DEFAULT_MAX_BYTES, each)
    if max_bytes < each:
        raise ValueError(f"max_bytes={max_bytes} cannot hold one draw, which takes {each}")
    _require_room(first, min(max_bytes, MAX_STORED * each), ranks)
    budget = _STEPS
    if _is_fused(first) and first.covariates is None and ranks == 1:  # no draw returns to Python
        budget *= min(max(_SMALL // (first.size + first.num_edges), 1), 10)
    return Options(max_steps=max_steps or budget, max_bytes=max_bytes // count, progress=progress)


def _column_names(**tables: Any) -> dict[str, list[Any]]:
    labelled = {name: table for name, table in tables.items() if is_labelled(table)}
    return {name: list(t.columns) if t.ndim == 2 else [t.name] for name, t in labelled.items()}


@contextmanager
def _by_label(
    graph: Graph, given: SignalData, likelihood: str, names: dict[str, list[Any]]
) -> Iterator[Callable[[Posterior], Posterior]]:
    """Results and errors speak of nodes and columns as the user does."""

    def tag(posterior: Posterior) -> Posterior:
        nodes = describe_nodes(graph, given, likelihood, names)
        return Posterior(*contents_of(posterior)._replace(nodes=nodes))

    try:
        yield tag
    except BaseException as error:
        if isinstance(error, DataError):
            if error.node is not None and graph.ids is not None:
                error.labels["node"] = repr(graph.ids[error.node])
            if error.column is not None and "covariates" in names:
                error.labels["column"] = repr(names["covariates"][error.column])
        if (so_far := getattr(error, "posterior", None)) is not None:
            error.posterior = tag(so_far)  # type: ignore[attr-defined]
        raise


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
            so_far = getattr(error, "posterior", None)
            if parts := [*done, so_far] if so_far and so_far.num_draws else done:
                error.posterior = stack_columns(parts)  # type: ignore[attr-defined]
        raise


def _require_room(problem: TrendProblem, stored: int, ranks: int) -> None:
    what = f"trend_filter on {problem.size:,} nodes and {problem.num_edges:,} edges"
    working = (700 * problem.size + 24 * problem.num_edges) / ranks
    if backend_for(torch.empty(0, device=problem.device)) is TORCH:
        working += 320 * (problem.size + problem.num_edges) / ranks  # temporaries, for each chain
    if problem.device.type == "cuda":
        require_memory(what, working + stored / ranks, torch.cuda.mem_get_info(problem.device)[0])
        working /= 3
    require_memory(what, working + stored)
