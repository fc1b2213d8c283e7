"""`sample`: many chains of any loss, tuned and run for as long as they need."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..errors import DivergenceError
from ..kernels.randomness import seeded
from ..posterior import diagnostics
from ..posterior.draws import DEFAULT_MAX_BYTES, DrawStore
from ..posterior.result import Posterior, warn_of
from ..posterior.sums import MIN_GROUPS
from ..terms.base import ProxTerm, require_fit, term_list
from .chains import Sites
from .driver import Run
from .routes import recognise_constraint
from .target import Target
from .target_chains import TargetChains
from .tuning import AUTO, Fixed, Tuner

DEFAULT_MAX_STEPS = 50_000
_MAX_RESTARTS = 3


class Plan(NamedTuple):
    """The checked keywords of `sample`."""

    num_samples: int | None
    num_chains: int | None
    warmup_steps: int
    thin: int | None
    fixed: Fixed
    max_steps: int
    max_bytes: int
    progress: bool

    @classmethod
    def checked(
        cls,
        num_samples: int | None = None,
        num_chains: int | None = None,
        warmup_steps: int = 0,
        thin: int | None = None,
        lr: Any = AUTO,
        momentum: Any = AUTO,
        preconditioner: Any = AUTO,
        max_steps: int = DEFAULT_MAX_STEPS,
        max_bytes: int = DEFAULT_MAX_BYTES,
        progress: bool = True,
    ) -> "Plan":
        def optional(name: str, value: int | None) -> int | None:
            return None if value is None else arguments.count(name, value)

        return cls(
            optional("num_samples", num_samples),
            optional("num_chains", num_chains),
            arguments.count("warmup_steps", warmup_steps, 0),
            optional("thin", thin),
            Fixed.checked(lr, momentum, preconditioner),
            arguments.count("max_steps", max_steps),
            arguments.count("max_bytes", max_bytes),
            progress,
        )

    def chains_for(self, target: Target, size: int) -> int:
        return self.num_chains or (4 if not target.vectorised else 32 if size <= 2048 else 16)

    @property
    def max_warmup(self) -> int:
        return max(self.warmup_steps, self.max_steps // 2)


def sample(
    loss: Callable[[Sites], Tensor] | None,
    init: Mapping[str, Any],
    terms: Mapping[str, ProxTerm | Iterable[ProxTerm]] | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    seed: int | None = 0,
    *,
    warmup_steps: int = 0,
    thin: int | None = None,
    lr: float | str = AUTO,
    momentum: float | str | None = AUTO,
    preconditioner: Mapping[str, Any] | str | None = AUTO,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_bytes: int = DEFAULT_MAX_BYTES,
    progress: bool = True,
) -> Posterior:
    """Sample exp(-loss - terms) with many chains, and warn of whatever the diagnostics find.

    Args:
        loss: takes a dict like `init` and returns a scalar, for one chain. None means 0.
        init: site name -> starting tensor. It may be far from the posterior, and is not changed.
        terms: site name -> its terms, in order.
        num_samples: draws from each chain. By default the run ends when its ESS is enough.
        num_chains: by default 32, or 16 above 2,048 elements, or 4 if `vmap` cannot map the loss.
        seed: also fixes what the loss draws with torch. None takes one from torch's generator.
        warmup_steps: the least warm-up. It goes on until the chains have settled in any case.
        thin: steps from one draw to the next.
        lr: an element's step size is `lr` times its entry in the preconditioner.
        momentum: None selects the paper's Algorithm 1.
        preconditioner: site name -> variances, for some sites or all. None means ones.
        max_steps: the budget of whatever part of the run's length is left to the library.
        max_bytes: memory for stored draws.
    """
    tuned = (lr, momentum, preconditioner)
    plan = Plan.checked(
        num_samples, num_chains, warmup_steps, thin, *tuned, max_steps, max_bytes, progress
    )
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of a dict of tensors or None, got {loss!r}")
    start = checked_sites("init", init)
    by_site = checked_terms(terms, start)
    seed = arguments.seed(seed)
    with seeded(seed, next(iter(start.values())).device):
        target = Target(loss, by_site)
        posterior, problems = sample_target(target, lambda count: repeat(start, count), plan, seed)
    warn_of(problems)
    return posterior


def repeat(start: Sites, count: int) -> Sites:
    return {name: x.expand(count, *x.shape) for name, x in start.items()}


def checked_sites(argument: str, given: Mapping[str, Any]) -> Sites:
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"{argument} must be a dict of site name -> tensor, with at least one site")
    sites = {}
    for name, value in given.items():
        x = arguments.finite(f"{argument}[{name!r}]", value).detach()
        if not x.numel():
            raise ValueError(f"{argument}[{name!r}] is empty")
        has_dtype = isinstance(value, np.ndarray) or torch.is_tensor(value)
        keeps = has_dtype and torch.as_tensor(value).is_floating_point()
        dtype = torch.promote_types(x.dtype, torch.float32) if keeps else torch.get_default_dtype()
        sites[name] = x.to(dtype)
    return sites


def checked_terms(terms: Mapping[str, Any] | None, sites: Sites) -> dict[str, list[ProxTerm]]:
    if terms is not None and not isinstance(terms, Mapping):
        raise TypeError(f"terms must be a dict of site name -> terms, got {type(terms).__name__}")
    for name in terms or {}:
        if name not in sites:
            raise ValueError(f"terms has the site {name!r}, but the sites are {list(sites)}")
    return {
        name: [require_fit(term, name, x.shape) for term in term_list((terms or {}).get(name))]
        for name, x in sites.items()
    }


def start_chains(
    target: Target, starts: Callable[[int], Sites], plan: Plan, seed: int
) -> TargetChains:
    """`starts(n)` gives the initial values of n chains."""
    first = starts(1)
    for name, terms in target.terms.items():
        for term in terms:
            term.follow(first[name])
        terms[:] = [recognise_constraint(term, first[name][0]) for term in terms]
    target.probe(first)
    count = plan.chains_for(target, sum(x.numel() for x in first.values()))
    return TargetChains(target, starts(count), seed)


def unsettled(plan: Plan) -> str:
    return (
        f"warm-up had not settled after {plan.max_warmup} steps. Raise max_steps, or start nearer "
        "the posterior; if that does not help, the posterior may be improper."
    )


def sample_target(
    target: Target, starts: Callable[[int], Sites], plan: Plan, seed: int
) -> tuple[Posterior, list[str]]:
    chains = start_chains(target, starts, plan, seed)
    DrawStore(chains.report(chains.x), plan.max_bytes, limit=1)  # refuses a bad budget at once
    with Run(chains, plan.progress) as run:
        run.info |= target.describe()
        tuner = Tuner(chains, run, plan.fixed)
        for restarts_left in range(_MAX_RESTARTS, -1, -1):
            settled = tuner.warm_up(plan.warmup_steps, plan.max_warmup)
            may_restart = bool(restarts_left) and chains.steps < plan.max_warmup
            may_shrink = may_restart and tuner.may_shrink
            saved = {name: x.clone() for name, x in chains.x.items()}
            try:
                kept = _keep(run, chains, tuner, plan, restarts_left > 1 and may_restart)
            except DivergenceError:
                if not may_shrink:
                    raise
                tuner.restart_from(saved, 0.25)
                continue
            if kept is None:
                continue
            posterior, problems = kept
            if not (may_shrink and tuner.is_biased(run.estimates())):
                break
            tuner.restart_from(saved, 0.4)
    return posterior, ([] if settled else [unsettled(plan)]) + problems + posterior.problems()


def _growth(chains: TargetChains, ess: Iterable[Tensor]) -> float:
    """How many times longer a stretch with these effective sample sizes would have to be."""
    size = sum(x[0].numel() for x in chains.x.values())
    # Among thousands of noisy estimates, the worst is far below the truth.
    worst = min(max(1500 * (100 / size) ** 0.75, 110), 1500, 100 * max(chains.num_chains, 4))
    typical = min(max(450, 20 * chains.num_chains), 100 * max(chains.num_chains, 4))
    growth = 0.0
    for values in ess:
        if (slowness := diagnostics.known(1 / values)).size:
            growth = max(growth, worst * diagnostics.nearly_largest(slowness))
            growth = max(growth, typical * float(slowness.mean()))
    return growth


def _is_retuned(tuner: Tuner, posterior: Posterior) -> bool:
    """Whether the draws showed so much friction that a new start is the shorter way."""
    ess = [site["ess"] for site in posterior.diagnostics().values()]
    slowness = max(diagnostics.nearly_largest(diagnostics.known(1 / values)) for values in ess)
    steps = posterior.info["steps"] * tuner.chains.num_chains
    return _growth(tuner.chains, ess) > 3 and tuner.lower_friction(steps * slowness)


def _keep(
    run: Run, chains: TargetChains, tuner: Tuner, plan: Plan, may_retune: bool
) -> tuple[Posterior, list[str]] | None:
    """The posterior and its problems, or None if the draws were given up for a better momentum."""
    left = max(plan.max_steps - chains.steps, 16)
    independent = torch.tensor(chains.num_chains / (2.5 * tuner.crossing))
    needed = min(_growth(chains, [independent]), left)
    draw = chains.report(chains.x)
    is_large = sum(x[0].numel() for x in draw.values()) > 1024
    chains.slope_every = 6 if is_large else 2
    if plan.num_samples is not None:
        chains.thin = plan.thin or max(1, round(1.5 * needed / plan.num_samples))
        run.start_keeping(DrawStore(draw, plan.max_bytes, plan.num_samples))
        run.keep(plan.num_samples)
        posterior = run.posterior()
        return None if may_retune and _is_retuned(tuner, posterior) else (posterior, [])

    chains.thin = plan.thin or max(1, min(round(tuner.crossing / 2), left // 16))
    store = DrawStore(draw, plan.max_bytes, limit=2**14)
    store.stride = 2 if is_large else 1
    more = max(12, int(0.4 * needed) // chains.thin)
    run.start_keeping(store)
    while True:
        run.keep(more)
        found = run.estimates()
        posterior = run.posterior(found)
        ess = [site["ess"] for site in posterior.diagnostics().values()]
        if chains.num_chains >= MIN_GROUPS:
            ess += [3 * site.variance**2 / site.variance_noise for site in found.values()]
        growth = _growth(chains, ess)
        left = (plan.max_steps - chains.steps) // chains.thin
        if growth <= 1 or (tuner.may_shrink and left > store.seen and tuner.is_biased(found)):
            return posterior, []
        if may_retune and left > 4 * store.seen and _is_retuned(tuner, posterior):
            return None
        if left <= 0:
            return posterior, [
                f"the budget of max_steps={plan.max_steps} ended before the effective sample size "
                f"(ESS) was enough: the run needs to be about {growth:.2g} times as long."
            ]
        more = min(left, math.ceil(store.seen * (min(max(1.1 * growth, 1.2), 4) - 1)))
