"""Independent chains on several ranks, as one posterior."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
import torch.distributed as dist

from ..posterior.result import Posterior, contents_of, warn_of
from ..posterior.storage import portable
from ..posterior.sums import Statistics
from .replicas import all_gather

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def gather_chains(posterior: Posterior, group: "ProcessGroup | None" = None) -> Posterior:
    """Combine the independent chains of all ranks into one posterior. All ranks must call it.

    Args:
        posterior: this rank's run. The runs need the same sites, the same number of chains and the
            same length, and different seeds.
        group: the process group. None means the default one.

    Returns:
        The chains in the order of the ranks, on the CPU of every rank. R-hat is across all of them.

    Raises:
        RuntimeError: if `torch.distributed` is not initialised.
        ValueError: if the runs differ in sites, chains or length, or two hold the same chain.

    Example:
        >>> import torch
        >>> import torch.distributed as dist
        >>> from torch_spla import gather_chains, sample
        >>> def run_on_each_rank():  # under torchrun, after dist.init_process_group()
        ...     start = {"x": torch.zeros(3)}
        ...     own = sample(lambda s: s["x"].square().sum(), start, seed=dist.get_rank())
        ...     return gather_chains(own)
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("gather_chains needs torch.distributed.init_process_group first")
    parts = all_gather(portable(contents_of(posterior)), group)
    merged = merge([Posterior(*part) for part in parts])
    warn_of(merged.problems())
    return merged


def merge(parts: Sequence[Posterior]) -> Posterior:
    """Concatenate the chains of independent runs, and pool their statistics."""
    first = parts[0]
    if len(parts) == 1:
        return first
    contents = [contents_of(part) for part in parts]
    seen, nodes = contents[0].draws_seen, contents[0].nodes
    shapes = [({n: tuple(d.shape) for n, d in p.draws.items()}, p.draws_seen) for p in contents]
    for rank, part in enumerate(parts):
        if shapes[rank] != shapes[0]:
            raise ValueError(
                f"ranks 0 and {rank} differ in sites, chains or length: {shapes[0]}, {shapes[rank]}"
            )
        for other in range(rank):
            if all(torch.equal(part.mean[n], mean) for n, mean in parts[other].mean.items()):
                raise ValueError(
                    f"ranks {other} and {rank} hold the same chain. Independent chains need "
                    "different seeds, and no DDP."
                )
    draws = {name: torch.cat([part.draws[name] for part in contents]) for name in first.mean}
    statistics = {
        name: _pooled([part.statistics[name] for part in contents], first.num_chains, seen)
        for name in first.mean
    }
    info = dict(first.info)
    if counts := [p.info["divergences"] for p in parts if p.info.get("divergences") is not None]:
        info["divergences"] = sum(counts)
    if "exact" in info:
        info["exact"] = all(part.info.get("exact") for part in parts)
    run_problems = dict.fromkeys(problem for part in contents for problem in part.run_problems)
    return Posterior(draws, statistics, seen, info, list(run_problems), nodes)


def _pooled(sites: Sequence[Statistics], chains: int, length: int) -> Statistics:
    """One site's statistics over runs that each have `chains` chains of `length` draws."""
    means, stds, errors, biases, bias_errors = map(torch.stack, zip(*sites, strict=True))
    draws_per_run, all_chains = chains * length, chains * len(sites)
    # Sums of squared deviations: of the draws, of the runs' means, and of the chains' means.
    within_runs = (draws_per_run - 1) * stds.square().sum(0)
    between_runs = (means - means.mean(0)).square().sum(0)
    variance = (within_runs + draws_per_run * between_runs) / (draws_per_run * len(sites) - 1)
    squared_mcse = (errors * stds).nan_to_num().square().sum(0)
    between_chains = chains * ((chains - 1) * squared_mcse + between_runs)
    mean_error = (between_chains / (all_chains * (all_chains - 1)) / variance).sqrt()
    bias_error = bias_errors.square().sum(0).sqrt() / len(sites)
    return Statistics(means.mean(0), variance.sqrt(), mean_error, biases.mean(0), bias_error)
