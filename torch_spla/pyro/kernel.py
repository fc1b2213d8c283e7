"""SPLA as a kernel of Pyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from .. import arguments
from ..engine.automatic import (
    DEFAULT_MAX_STEPS,
    Plan,
    checked_sites,
    checked_terms,
    repeat,
    start_chains,
    unsettled,
)
from ..engine.chains import Sites
from ..engine.driver import Run
from ..engine.target import Target
from ..engine.tuning import AUTO, Tuner
from ..posterior import diagnostics
from ..posterior.result import warn_of
from .model_target import ModelTarget

_MAX_THIN = 200


class SPLAKernel(MCMCKernel):
    """Stands in for `NUTS` under `MCMC` and `StreamingMCMC`.

    `setup` tunes on vectorised chains for as long as that needs, whatever `warmup_steps` is; one
    of them then goes on. Randomness follows `pyro.set_rng_seed`. `torch_spla.pyro.sample` keeps all
    the chains, and so gives many times more draws a second.

    Args:
        model: a Pyro model, or None with `potential_fn`.
        potential_fn: takes a dict of unconstrained tensors. It needs `initial_params`.
        terms: site name -> terms on that site, in unconstrained space.
        thin: steps for each draw. By default, enough for draws to be nearly independent.
        lr, momentum, preconditioner, max_steps: as in `torch_spla.sample`.

    Attributes:
        info: after a run, the tuned values, and under "sites" how each site was handled.
    """

    _chains: Any
    _sums: Any
    _moving: set[str]

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Sites], Tensor] | None = None,
        *,
        terms: Mapping[str, Any] | None = None,
        thin: int | None = None,
        lr: float | str = AUTO,
        momentum: float | str | None = AUTO,
        preconditioner: Mapping[str, Any] | str | None = AUTO,
        max_steps: int = DEFAULT_MAX_STEPS,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("give exactly one of model and potential_fn")
        tuned: Any = {"lr": lr, "momentum": momentum, "preconditioner": preconditioner}
        self._plan = Plan.checked(thin=thin, max_steps=max_steps, progress=False, **tuned)
        self.model, self.potential_fn, self._terms = model, potential_fn, terms
        self.transforms: dict[str, Any] = {}
        self.info: dict[str, Any] = {}
        self.cleanup()

    @property
    def initial_params(self) -> Sites | None:
        return self._params

    @initial_params.setter
    def initial_params(self, params: Sites | None) -> None:
        self._params = params

    def _target(self, args: Any, kwargs: Any) -> tuple[Target, Callable[[int], Sites]]:
        given = None if self._params is None else checked_sites("initial_params", self._params)
        if self.model is None:
            if given is None:
                raise ValueError("potential_fn needs initial_params: pass them to MCMC")
            return Target(self.potential_fn, checked_terms(self._terms, given)), (
                lambda count: repeat(given, count)
            )
        target = ModelTarget(self.model, args, kwargs)
        sites = target.sites
        for name, terms in checked_terms(self._terms, sites.start).items():
            target.terms[name] += terms
        # MCMC applies these itself, so a support that moves is left to `sample`.
        self._moving = sites.moving_supports
        self.transforms.clear()
        self.transforms |= {n: t.inv for n, t in sites.transforms.items() if n not in self._moving}
        for name, value in (given or {}).items():
            if name not in sites.start or value.shape != sites.start[name].shape:
                shapes = {site: list(x.shape) for site, x in sites.start.items()}
                raise ValueError(
                    f"initial_params has {name!r} of shape {list(value.shape)}, but the "
                    f"unconstrained sites are {shapes}"
                )
        return target, lambda count: target.starts(count) | repeat(given or {}, count)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        plan = self._plan
        with pyro.validation_enabled(False):
            target, starts = self._target(args, kwargs)
            chains = start_chains(target, starts, plan, arguments.seed(None))
            with Run(chains, plan.progress) as run:
                tuner = Tuner(chains, run, plan.fixed)
                settled = tuner.warm_up(0, plan.max_warmup)
        self._problems = [] if settled else [unsettled(plan)]
        self._thin = plan.thin or min(math.ceil(1.5 * tuner.crossing), _MAX_THIN)
        self.info = run.info | target.describe() | {"thin": self._thin}
        chains.keep_one()
        chains.thin = chains.slope_every = 1  # warm-up is done, so MCMC's own gets a step a draw
        self._chains, self._warmup_left = chains, warmup_steps
        self._params = self._draw()

    def _draw(self) -> Sites:
        x = self._chains.x
        seen = self._chains.report(x) if self._moving else x
        self._last = {n: (seen if n in self._moving else x)[n][0].clone() for n in x}
        return dict(self._last)

    def sample(self, params: Sites) -> Sites:
        chains = self._chains
        for name, value in params.items():
            if value is not self._last[name] and name not in self._moving:
                chains.x[name][0] = value.detach()  # the caller has moved the chain
        if self._warmup_left <= 0 and self._sums is None:
            chains.thin, self._sums = self._thin, chains.new_sums()
        self._warmup_left -= 1
        with pyro.validation_enabled(False):
            chains.advance(1, self._sums, None)
            return self._draw()

    def logging(self) -> dict[str, float]:
        return {"lr": float(self.info["lr"]), "steps per draw": float(self._thin)}

    def diagnostics(self) -> dict[str, Any]:
        """MCMC calls this once, after a chain's last draw, so here is where the kernel warns."""
        if self._sums is None:
            return {"divergences": []}
        found = self._chains.statistics({n: site.estimates() for n, site in self._sums.items()})
        problems, self._problems = self._problems, []
        for name, site in found.items():
            problems += diagnostics.bias_problems(name, site.bias, site.bias_error)
        warn_of(problems)
        bias = {name: site.bias.tolist() for name, site in found.items()}
        return {"divergences": [], "bias": bias}  # a divergence raises instead

    def cleanup(self) -> None:
        """Leaves `model`, `transforms` and `info`, which are read after a run."""
        self._params = None
        self._chains = self._sums = None
        self._moving = set()
