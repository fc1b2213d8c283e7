"""Bayesian trend filtering on a graph, with nothing to tune."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import ArrayLike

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
from .signal_data import ScaleArgument, SignalData
from .signal_run import draw_bytes, sample_first
from .warmup import DEFAULT_TOLERANCE, MAX_STORED

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

DEFAULT_MAX_BYTES = 2**28
_STEPS = 200_000  # the default budget
_SMALL = 10_000  # nodes plus edges, below which the budget grows to take the same time


def trend_filter(
    graph: object,
    y: ArrayLike,
    sigma: ScaleArgument = AUTO,
    lam: ScaleArgument = AUTO,
    edge_weight: ArrayLike | None = None,
    seed: int | None = 0,
    *,
    likelihood: str = "gaussian",
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    order: int = 0,
    group: "ProcessGroup | None" = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int | None = None,
    max_bytes: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample a signal x on a graph, under the prior exp(-lam * sum of weight * |x_u - x_v|).

    With eta = x + covariates @ beta, y is Normal(eta, sigma), Poisson(exposure * exp(eta)) or
    Binomial(trials, logits=eta). Runs 16 chains until the estimated errors are within `tolerance`,
    and warns if `max_steps` ends first. The sites are "x", "beta", and any scale with a prior.

    The prior is that of graph trend filtering (Wang, Sharpnack, Smola and Tibshirani, 2016). The
    sampler is unadjusted underdamped Langevin dynamics with the BAOAB integrator (Leimkuhler and
    Matthews, 2013). With U the negative log posterior, and a step size h and a momentum a that
    warm-up adapts for each node, a step is

        u = v - h dU/dx,    v = a u + sqrt(1 - a^2) noise,    x = x + h (u + v) / 2.

    In dU/dx, each kink is rounded over about the distance of one step. beta and the scales that
    have a prior are updated by Metropolis steps.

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
        seed: seeds the chains. None draws a seed.
        likelihood: "gaussian", "poisson" or "binomial".
        exposure: for "poisson": one value, or one for each node. 1 by default.
        trials: for "binomial": one value, or one for each node. 1 by default.
        covariates: `[nodes, p]`, without an intercept, which x carries. beta has a flat prior.
        order: 0 for a signal that is flat in patches, 1 for one that slopes, 2 for one that curves.
        group: a `torch.distributed` group to split the graph over. All its ranks make the same
            call, and all get the whole result.
        tolerance: the RMS error over nodes allowed in the mean, in posterior sds. The sd's
            relative error is held to 5/8 of it. Halving it takes about five times as long.
        max_steps: the budget of each signal, warm-up included: 200,000, and up to ten times
            that on a small graph.
        max_bytes: memory for stored draws: by default 256 MiB, or one draw if that is larger.
        progress: whether to show progress.

    Returns:
        The posterior. Its site "x" has the shape of `y`.

    Raises:
        DataError: if a value is impossible under the likelihood, or covariates are collinear.
        ImproperPosteriorError: if the data leave a component or a coefficient unbounded.
        ValueError: if another argument is invalid, or "auto" finds no finite scale.
        TypeError: if an argument has the wrong type.
        MemoryError: if the run would not fit in memory.
        DivergenceError: if the chains reach a value that is not finite.

    Example:
        >>> import torch
        >>> from torch_spla import trend_filter
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> y = torch.tensor([0.1, -0.1, 5.1, 4.9])
        >>> posterior = trend_filter(path, y, sigma=0.3, lam=1.0, progress=False)
        >>> [round(mean) for mean in posterior.mean["x"].tolist()]
        [0, 0, 5, 5]
    """
    with failing_together(group) as must_match:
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
            must_match += [seed, tolerance, options.max_steps, options.max_bytes]
            must_match += [value for problem in problems for value in problem.identity()]
    if count_ranks(group) > 1:
        first_seed = from_all(first_seed, group)[0]
        options = replace(options, progress=progress and not torch.distributed.get_rank(group))
    count, done = len(problems), list[Posterior]()
    with pool_only() if _uses_numba(problems[0]) else nullcontext(), labelled() as with_labels:
        for index in range(count):
            with _in_column(index, count, done):
                own_seed = (first_seed + index * 0x9E3779B97F4A7C15) % 2**63
                done.append(sample_first(problems, group, own_seed, tolerance, options))
        posterior = with_labels(stack_columns(done) if count > 1 else done[0])
        messages = posterior.problems()
    warn_of(messages)
    return posterior


def _problems(graph: Graph, given: SignalData, likelihood: str, order: int) -> list[TrendProblem]:
    """One problem for each column of y."""
    columns, problems = split_columns(graph, given) or [given], []
    for index, column in enumerate(columns):
        model = Model(likelihood, column.exposure, column.trials, column.covariates, order)
        with _in_column(index, len(columns), []):
            problems.append(TrendProblem(graph, column.y, column.sigma, column.lam, None, model))
    if len({tuple(problem.priors) for problem in problems}) > 1:
        raise ValueError("lam and sigma must each have a prior in all columns of y, or in none")
    return problems


def _uses_numba(problem: TrendProblem) -> bool:
    return uses_numba(torch.empty(0, dtype=problem.dtype, device=problem.device))


def _options(
    problems: list[TrendProblem],
    max_steps: int | None,
    max_bytes: int | None,
    progress: bool,
    ranks: int,
) -> Options:
    """The options of each signal's run."""
    first, count = problems[0], len(problems)
    each = count * draw_bytes(first, first.size)
    max_bytes = max_bytes or max(DEFAULT_MAX_BYTES, each)
    if max_bytes < each:
        raise ValueError(f"max_bytes={max_bytes} cannot hold one draw, which takes {each}")
    _require_room(first, min(max_bytes, MAX_STORED * each), ranks)
    budget = _STEPS
    if _uses_numba(first) and first.covariates is None and ranks == 1:  # whole runs are compiled
        budget *= min(max(_SMALL // (first.size + first.num_edges), 1), 10)
    return Options(max_steps=max_steps or budget, max_bytes=max_bytes // count, progress=progress)


def _column_names(**tables: Any) -> dict[str, list[object]]:
    """The column labels of those arguments that are a pandas DataFrame or Series."""
    labelled = {name: table for name, table in tables.items() if is_labelled(table)}
    return {name: list(t.columns) if t.ndim == 2 else [t.name] for name, t in labelled.items()}


@contextmanager
def _by_label(
    graph: Graph, given: SignalData, likelihood: str, names: dict[str, list[object]]
) -> Iterator[Callable[[Posterior], Posterior]]:
    """Put the user's labels on errors, and yield a function that builds a labelled posterior."""

    def with_labels(posterior: Posterior) -> Posterior:
        nodes = describe_nodes(graph, given, likelihood, names)
        return Posterior(*contents_of(posterior)._replace(nodes=nodes))

    try:
        yield with_labels
    except BaseException as error:
        if isinstance(error, DataError):
            if error.node is not None and graph.ids is not None:
                error.labels["node"] = repr(graph.ids[error.node])
            if error.column is not None and "covariates" in names:
                error.labels["column"] = repr(names["covariates"][error.column])
        if (so_far := getattr(error, "posterior", None)) is not None:
            error.posterior = with_labels(so_far)  # type: ignore[attr-defined]
        raise


@contextmanager
def _in_column(index: int, count: int, done: list[Posterior]) -> Iterator[None]:
    """With several signals, make an exception name its column and carry all draws so far."""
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
    """Fail early if the working memory and `stored` bytes of draws would not fit."""
    what = f"trend_filter on {problem.size:,} nodes and {problem.num_edges:,} edges"
    working = (700 * problem.size + 24 * problem.num_edges) / ranks
    if backend_for(torch.empty(0, device=problem.device)) is TORCH:
        working += 320 * (problem.size + problem.num_edges) / ranks  # temporaries, for each chain
    if problem.device.type == "cuda":
        require_memory(what, working + stored / ranks, torch.cuda.mem_get_info(problem.device)[0])
        working /= 3
    require_memory(what, working + stored)
