"""The run of one signal: choose this rank's nodes, sample them, and gather the whole result."""

import dataclasses
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def _choose_part(problem: TrendProblem, group: "ProcessGroup | None") -> Part:
    edges = problem.differences.edges
    if group is not None and count_ranks(group) > 1:
        return SharedPart(edges, problem.size, group, problem.device)
    return Part(problem.size, order_for_cache(edges, problem.size))


def draw_bytes(problem: TrendProblem, nodes: int) -> int:
    """The size of one draw of all chains, with so many nodes."""
    coefficients = 0 if problem.covariates is None else len(problem.covariates.unit)
    return CHAINS * (nodes + len(problem.priors) + coefficients) * problem.dtype.itemsize


def warmup_of(
    problem: TrendProblem,
    group: "ProcessGroup | None",
    seed: int,
    tolerance: float,
    options: Options,
) -> TrendWarmup:
    """Build the chains and their warm-up. The start is computed while the graph is laid out."""

    def find_start() -> tuple[NodeSteps, Tensor]:
        nodes = first_steps(problem, tolerance)
        return nodes, nodes.start()

    wait_for_start = meanwhile(find_start, problem.size)
    own = problem.restricted(part := _choose_part(problem, group))
    lists = list_neighbours(own.differences.edges, part.own)
    if capacity := options.max_bytes // draw_bytes(problem, problem.size):  # the same on all ranks
        options = dataclasses.replace(options, max_bytes=capacity * draw_bytes(problem, part.own))
    nodes, start = wait_for_start()
    nodes.restrict(own)
    chains = TrendChains(own, lists, start[part.rows].to(problem.device), nodes.beta, seed)
    return TrendWarmup(chains, nodes, tolerance, options)


def sample_first(
    waiting: list[TrendProblem],
    group: "ProcessGroup | None",
    seed: int,
    tolerance: float,
    options: Options,
) -> Posterior:
    """Sample the first problem. It is removed from the list, which frees its arrays."""
    shape, device = waiting[0].shape, waiting[0].device
    warmup = warmup_of(waiting.pop(0), group, seed, tolerance, options)
    part = warmup.problem.part
    try:
        own = SamplingLoop(warmup, warmup.goal).sample()
    except BaseException as error:
        if (partial := getattr(error, "posterior", None)) is not None:
            # All ranks raise these two together. After another error, gathering could hang.
            is_together = part.count == 1 or isinstance(error, KeyboardInterrupt | DivergenceError)
            error.posterior = _whole(partial, part, shape, device) if is_together else None  # type: ignore[attr-defined]
        raise
    warmup.chains.kernel.release()  # before the draws are gathered
    return _whole(own, part, shape, device)


def _whole(own: Posterior, part: Part, shape: torch.Size, device: torch.device) -> Posterior:
    """The posterior of all nodes in the user's order, from that of this rank's nodes."""
    contents = contents_of(own)
    draws, sites = dict(contents.draws), dict(contents.statistics)
    x = part.whole(draws["x"].permute(2, 1, 0)).permute(2, 1, 0)
    draws["x"] = x.unflatten(2, shape)
    sites["x"] = Statistics(*(part.whole(field).view(shape) for field in sites["x"]))
    sites = {
        name: Statistics(*(field.to(device) for field in site)) for name, site in sites.items()
    }
    return Posterior(*contents._replace(draws=draws, statistics=sites))
