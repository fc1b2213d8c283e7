"""Summing out discrete sites: in parallel within one run, or in sequence over several."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..mcmc.chains import Sites
from .discovery import Discovery, is_sequential
from .replay import Replay, Unsupported

_MAX_BRANCHES = 256  # each is a run of the model for every gradient


def in_parallel(model: Callable[[], Any], plate_nesting: int) -> Callable[[], Any]:
    def configure(site: Any) -> Any:
        if site["is_observed"] or site_is_subsample(site) or is_sequential(site):
            return {}
        if site["value"] is not None or not site["fn"].has_enumerate_support:
            return {"enumerate": None}
        return {"enumerate": "parallel", "expand": False, "num_samples": None}

    return poutine.enum(poutine.infer_config(model, configure), -1 - plate_nesting)


def every_branch(first: Discovery, rerun: Callable[[Sites], Discovery]) -> list[Discovery]:
    """A run for each joint value of the sequential sites. Later ones may depend on earlier ones."""
    runs = [first]
    for run in runs:  # it grows
        fixed = {name: value for name, value in run.branch.items() if name not in run.choices}
        for name, support in run.choices.items():
            if len(runs) + len(support) - 1 > _MAX_BRANCHES:
                raise Unsupported(
                    f"enumerating {name!r} in sequence takes over {_MAX_BRANCHES} runs of the "
                    'model for each gradient. Mark it {"enumerate": "parallel"}.'
                )
            runs += [rerun(fixed | {name: value}) for value in support[1:]]
            fixed[name] = support[0]
    return runs


def require_plates(plain: Discovery) -> None:
    """In a run without enumeration. A stray dimension would be taken for a site's values."""
    for name, site in plain.counted().items():
        declared = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
        value = site["value"].shape[: site["value"].dim() - len(site["fn"].event_shape)]
        for shape in (value, site["fn"].batch_shape):
            if any(size > 1 and dim not in declared for dim, size in enumerate(shape, -len(shape))):
                raise Unsupported(
                    f"the site {name!r} has a batch dimension outside any plate, which enumerating "
                    f"{plain.discrete[0]!r} does not allow. Use pyro.plate or to_event."
                )


def summed_out(replay: Replay, log_probs: Sites, plate_nesting: int) -> Tensor:
    """The log joint of a run under `in_parallel`."""
    trace, zero = poutine.Trace(), torch.zeros(())
    for name, site in replay.sites.items():
        if not site_is_subsample(site):
            part = log_probs.get(name, zero)  # Pyro computes only what a site lacks
            known = {"log_prob": part, "unscaled_log_prob": part, "mask": None}
            trace.add_node(name, **(site | known))
    return TraceEinsumEvaluator(trace, True, plate_nesting).log_prob(trace)
