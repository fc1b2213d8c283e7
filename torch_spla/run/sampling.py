"""`sample`: many chains of any loss, tuned and run for as long as they need."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..kernels.randomness import seeded
from ..mcmc import compiled_hmc
from ..mcmc.chains import Sites
from ..mcmc.hmc_chains import HMCChains, NotExact
from ..mcmc.langevin import LangevinChains
from ..mcmc.target import Target
from ..mcmc.target_chains import TargetChains
from ..mcmc.unadjusted import UnadjustedChains
from ..posterior.draws import DEFAULT_MAX_BYTES
from ..posterior.result import Posterior, warn_of
from ..terms.base import ProxTerm, require_fit, term_list
from .choice import NeedsAcceptStep, may_be_compiled_hmc, wants_hmc
from .hmc_warmup import HMCWarmup
from .in_place_warmup import InPlaceWarmup
from .loop import SamplingLoop
from .options import AUTO, DEFAULT_MAX_STEPS, Options
from .stopping import Goal
from .unadjusted_warmup import UnadjustedWarmup

SiteTerms = Mapping[str, ProxTerm | Iterable[ProxTerm]]
_CHAINS, _CHAINS_OF_LARGE, _CHAINS_IN_TURN = 32, 16, 4
_LARGE = 2048  # elements, above which a chain costs more than the call that maps it


def sample(
    loss: Callable[[Sites], Tensor] | None,
    init: Mapping[str, ArrayLike],
    terms: SiteTerms | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    seed: int | None = 0,
    *,
    warmup_steps: int = 0,
    thin: int | None = None,
    lr: float | str = AUTO,
    momentum: float | str | None = AUTO,
    preconditioner: Mapping[str, ArrayLike] | str | None = AUTO,
    exact: bool | str = AUTO,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_bytes: int = DEFAULT_MAX_BYTES,
    progress: bool = True,
) -> Posterior:
    """Sample exp(-loss - terms) with many chains, and warn of whatever the diagnostics find.

    With the accept step this is Hamiltonian Monte Carlo with an adapted mass matrix M. A trajectory
    draws v ~ N(0, inverse(M)), takes leapfrog steps of size h under the force F of the loss and
    the terms, and is accepted with probability min(1, exp(-change of energy)):

        v <- v - (h / 2) inverse(M) F(x);   x <- x + h v;   v <- v - (h / 2) inverse(M) F(x)

    Without it, the velocity is refreshed a little at every step instead (BAOAB). Both begin with
    Newton steps to a mode, take M from the curvature there, and refine it with draws.

    A given `lr`, `momentum` or `preconditioner` selects the Stochastic Proximal Langevin Algorithm
    (Salim, Kovalev and Richtárik 2019). With P the terms' proxes in turn, and no momentum:

        x <- P(x - lr * gradient + sqrt(2 * lr) * noise)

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
        exact: accept or reject each trajectory, which leaves no step-size bias. "auto" does,
            unless the loss or a term is random, `lr`, `momentum` or `preconditioner` is given, or
            the problem is large. `info["exact"]` says which it was.
        max_steps: the budget of whatever part of the run's length is left to the library.
        max_bytes: memory for stored draws.
        progress: show a progress line.

    Returns:
        The posterior, with a site for each entry of `init`.

    Raises:
        TypeError: an argument has the wrong type, or the loss returns no scalar.
        ValueError: an argument is out of range, the loss is not finite at `init`, or `exact=True`
            is not possible.
        DivergenceError: an unadjusted chain overflowed, and a smaller step was not allowed or did
            not help.

    Example:
        >>> import torch
        >>> from torch_spla import L1, sample
        >>> loss = lambda sites: (sites["x"] - 3).square().sum() / 2
        >>> posterior = sample(loss, {"x": torch.zeros(2)}, {"x": L1(1.0)}, progress=False)
        >>> posterior.mean["x"].round()
        tensor([2., 2.])
    """
    tuned = (lr, momentum, preconditioner, exact)
    options = Options(
        num_samples, num_chains, warmup_steps, thin, *tuned, max_steps, max_bytes, progress
    )
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of a dict of tensors or None, got {loss!r}")
    start = checked_sites("init", init)
    by_site = checked_terms(terms, start)
    seed = arguments.seed(seed)
    with seeded(seed, next(iter(start.values())).device):
        target = Target(loss, by_site)
        posterior, _ = sample_target(target, lambda count: repeat(start, count), options, seed)
    warn_of(posterior.problems())
    return posterior


def repeat(start: Sites, count: int) -> Sites:
    return {name: x.expand(count, *x.shape) for name, x in start.items()}


def checked_sites(argument: str, given: Mapping[str, ArrayLike]) -> Sites:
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


def checked_terms(terms: SiteTerms | None, sites: Sites) -> dict[str, list[ProxTerm]]:
    if terms is not None and not isinstance(terms, Mapping):
        raise TypeError(f"terms must be a dict of site name -> terms, got {type(terms).__name__}")
    for name in terms or {}:
        if name not in sites:
            raise ValueError(f"terms has the site {name!r}, but the sites are {list(sites)}")
    return {
        name: [require_fit(term, name, x.shape) for term in term_list((terms or {}).get(name))]
        for name, x in sites.items()
    }


def sample_target(
    target: Target, starts: Callable[[int], Sites], options: Options, seed: int
) -> tuple[Posterior, TargetChains]:
    """The posterior, and the adapted chains where they ended. `starts(n)` begins n chains."""
    first = starts(1)
    if may_be_compiled_hmc(first, options):
        compiled_hmc.build_ahead()
    target.prepare_terms(first)
    options.fixed_variances(first)
    target.check_start(first)
    size = sum(x.numel() for x in first.values())
    mapped = _CHAINS if size <= _LARGE else _CHAINS_OF_LARGE
    target.choose_path(first, options.num_chains or mapped, options.max_steps, options.progress)
    while True:
        count = options.num_chains or (mapped if target.vectorised else _CHAINS_IN_TURN)
        goal = replace(Goal.for_target(size, count), has_long_log_tails=bool(target.settings))
        posterior, chains = _run(target, starts(count), goal, options, seed)
        if target.traced is None or target.traced.holds_at(chains.positions()):
            if target.settings:
                posterior.info["preconditioner"] = target.users_variances(
                    posterior.info["preconditioner"]
                )
            return posterior, chains
        target.reset_coordinates()
        target.run_eagerly(first, "its trace differs from it where the posterior is")


def _run(
    target: Target, x: Sites, goal: Goal, options: Options, seed: int
) -> tuple[Posterior, TargetChains]:
    first = {name: value[:1] for name, value in x.items()}
    try:
        if wants_hmc(target, first, options):
            exact = HMCChains(target, x, seed)
            return SamplingLoop(HMCWarmup(exact, options), goal).sample(), exact
    except NotExact as obstacle:
        if options.exact is True:
            raise ValueError(f"exact=True is not possible: {obstacle}. Use exact=False.") from None
        target.reset_coordinates()
    unadjusted = UnadjustedChains(target, x, seed)
    if not options.is_tuned_by_hand:
        try:
            return SamplingLoop(UnadjustedWarmup(unadjusted, options), goal).sample(), unadjusted
        except NeedsAcceptStep:
            rest = replace(options, max_steps=options.max_steps - unadjusted.steps)
        try:
            exact = HMCChains(target, unadjusted.positions(), seed)
            return SamplingLoop(HMCWarmup(exact, replace(rest, exact=True)), goal).sample(), exact
        except NotExact:
            return _run(target, unadjusted.positions(), goal, replace(rest, exact=False), seed)
    pilot = UnadjustedWarmup(unadjusted, replace(options, warmup_steps=0))
    SamplingLoop(pilot, goal).adapt()
    in_place = LangevinChains(target, unadjusted.positions(), seed)
    return SamplingLoop(InPlaceWarmup(in_place, options, pilot), goal).sample(), in_place
