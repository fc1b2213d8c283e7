"""Marginalises discrete sites: in parallel within one run, or sequentially over several."""

from collections.abc import Callable
from typing import cast

import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.runtime import InferDict, Message
from torch import Tensor

from ..mcmc.chains import Sites
from .discovery import Discovery, is_sequential
from .messages import BoundModel, SampleSite, is_plate
from .replay import Replay, UnsupportedModel

_MAX_BRANCHES = 256  # each branch costs one run of the model per gradient


def enumerate_in_parallel(model: BoundModel, plate_nesting: int) -> BoundModel:
    """The model with each discrete latent enumerated along a dimension left of the plates."""

    def configure(message: Message) -> InferDict:
        site = cast(SampleSite, message)
        if site["is_observed"] or is_plate(site) or is_sequential(site):
            return {}
        if site["value"] is not None or not site["fn"].has_enumerate_support:
            return cast(InferDict, {"enumerate": None})  # overrides the model's own setting
        return {"enumerate": "parallel", "expand": False, "num_samples": None}

    return poutine.enum(poutine.infer_config(model, configure), -1 - plate_nesting)


def sequential_branches(first: Discovery, rerun: Callable[[Sites], Discovery]) -> list[Discovery]:
    """A run for each joint value of the sequential sites. Later ones may depend on earlier ones."""
    runs = [first]
    for run in runs:  # the loop appends to the list, and so also visits the new runs
        fixed = {name: value for name, value in run.branch.items() if name not in run.choices}
        for name, support in run.choices.items():
            if len(runs) + len(support) - 1 > _MAX_BRANCHES:
                raise UnsupportedModel(
                    f"enumerating {name!r} in sequence takes over {_MAX_BRANCHES} runs of the "
                    'model for each gradient. Mark it {"enumerate": "parallel"}.'
                )
            runs += [rerun(fixed | {name: value}) for value in support[1:]]
            fixed[name] = support[0]
    return runs


def require_plates(plain: Discovery) -> None:
    """Require a plate for each batch dimension of `plain`, a run without enumeration.

    An undeclared dimension would be mistaken for the values of an enumerated site.
    """
    for name, site in plain.density_sites().items():
        declared = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
        value = site["value"].shape[: site["value"].dim() - len(site["fn"].event_shape)]
        for shape in (value, site["fn"].batch_shape):
            if any(size > 1 and dim not in declared for dim, size in enumerate(shape, -len(shape))):
                raise UnsupportedModel(
                    f"the site {name!r} has a batch dimension outside any plate, which enumerating "
                    f"{plain.discrete[0]!r} does not allow. Use pyro.plate or to_event."
                )


def marginal_log_joint(replay: Replay, log_probs: Sites, plate_nesting: int) -> Tensor:
    """Sum out the enumerated sites of a run, by Pyro's tensor variable elimination."""
    trace, zero = poutine.Trace(), torch.zeros(())
    for name, site in replay.sites.items():
        if not is_plate(site):
            # Pyro does not recompute a `log_prob` that the site already has.
            part = log_probs.get(name, zero)
            known = {"log_prob": part, "unscaled_log_prob": part, "mask": None}
            trace.add_node(name, **(site | known))
    return TraceEinsumEvaluator(trace, True, plate_nesting).log_prob(trace)
