"""The run of one signal: take a part of its graph, sample, and put the whole together again."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..kernels.edges import list_neighbours
from ..kernels.threads import meanwhile
from ..kernels.trend_operands import CHAINS
from ..posterior.result import Posterior, contents_of
from ..posterior.sums import Statistics
from ..run.loop import SamplingLoop
from ..run.options import Options
from .chains import TrendChains
from .node_steps import NodeSteps
from .parts import Part, order_for_cache
from .problem import TrendProblem
from .ranks import SharedPart, count_ranks
from .warmup import TrendWarmup, first_steps


def _choose_part(problem: TrendProblem, group: Any) -> Part:
    edges = problem.differences.edges
    if count_ranks(group) > 1:
        return SharedPart(edges, problem.size, group, problem.device)
    return Part(problem.size, order_for_cache(edges, problem.size))


def draw_bytes(problem: TrendProblem, nodes: int) -> int:
    coefficients = 0 if problem.covariates is None else len(problem.covariates.unit)
    return CHAINS * (nodes + len(problem.priors) + coefficients) * problem.dtype.itemsize


def warmup_of(
    problem: TrendProblem, group: Any, seed: int, tolerance: float, options: Options
) -> TrendWarmup:
    def begun() -> tuple[NodeSteps, Tensor]:
        nodes = first_steps(problem, tolerance)
        return nodes, nodes.start()

    beginning = meanwhile(begun, problem.size)
    own = problem.restricted(part := _choose_part(problem, group))
    lists = list_neighbours(own.differences.edges, part.own)
    if capacity := options.max_bytes // draw_bytes(problem, problem.size):  # the same on all ranks
        options = dataclasses.replace(options, max_bytes=capacity * draw_bytes(problem, part.own))
    nodes, start = beginning()
    nodes.restrict(own)
    chains = TrendChains(nodes, lists, start[part.rows].to(problem.device), seed)
    return TrendWarmup(chains, tolerance, options)


def sample_first(
    waiting: list[TrendProblem], group: Any, seed: int, tolerance: float, options: Options
) -> Posterior:
    """It leaves the list, so that the arrays of the whole graph can go."""
    shape, device = waiting[0].shape, waiting[0].device
    tuning = warmup_of(waiting.pop(0), group, seed, tolerance, options)
    part = tuning.problem.part
    try:
        own = SamplingLoop(tuning, tuning.goal).sample()
    except BaseException as error:
        if (partial := getattr(error, "posterior", None)) is not None:
            # The ranks agree on these two. After any other error they may not all be here.
            is_together = part.count == 1 or isinstance(error, KeyboardInterrupt | DivergenceError)
            error.posterior = _whole(partial, part, shape, device) if is_together else None  # type: ignore[attr-defined]
        raise
    tuning.chains.kernel.release()  # before the draws are gathered
    return _whole(own, part, shape, device)


def _whole(own: Posterior, part: Part, shape: torch.Size, device: torch.device) -> Posterior:
    contents = contents_of(own)
    draws, sites = dict(contents.draws), dict(contents.statistics)
    x = part.whole(draws["x"].permute(2, 1, 0)).permute(2, 1, 0)
    draws["x"] = x.unflatten(2, shape)
    sites["x"] = Statistics(*(part.whole(field).view(shape) for field in sites["x"]))
    sites = {
        name: Statistics(*(field.to(device) for field in site)) for name, site in sites.items()
    }
    return Posterior(*contents._replace(draws=draws, statistics=sites))
