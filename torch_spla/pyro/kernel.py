"""SPLA as a kernel of Pyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from .. import arguments
from ..compatibility import Discarded
from ..mcmc.chains import Sites, Spacing
from ..mcmc.target import Target
from ..posterior import diagnostics
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior, warn_of
from ..run.driver import Run
from ..run.options import AUTO, DEFAULT_MAX_STEPS, Options
from ..run.sampling import checked_sites, checked_terms, repeat, sample_target
from .model_target import ModelTarget, running_models
from .workers import Home

_MAX_THIN = 200
_MAX_BYTES, _MAX_STORED = 2**27, 2**12  # of the draws that the diagnostics see
_INDEPENDENCE = 1.5  # autocorrelation times from one draw to the next


class SPLAKernel(MCMCKernel):
    """Stands in for `NUTS` under `MCMC` and `StreamingMCMC`.

    `setup` runs vectorised chains as `sample` does, whatever `warmup_steps` is; one of them then
    goes on. Randomness follows `pyro.set_rng_seed`. `torch_spla.pyro.sample` keeps all
    the chains, and so gives many times more draws a second.

    Args:
        model: a Pyro model, or None with `potential_fn`.
        potential_fn: takes a dict of unconstrained tensors. It needs `initial_params`.
        terms: site name -> terms on that site, in unconstrained space.
        thin: steps for each draw. By default, enough for draws to be nearly independent.
        lr, momentum, preconditioner, exact, max_steps: as in `torch_spla.sample`.

    Attributes:
        info: after a run, the tuned values, and under "sites" how each site was handled.
    """

    _run: Any
    _constrained: set[str]
    # The model's arguments, while a run from an old pickle waits to be set up again.
    _pending_setup: tuple[tuple[object, ...], dict[str, object]] | None = None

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
        exact: bool | str = AUTO,
        max_steps: int = DEFAULT_MAX_STEPS,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("give exactly one of model and potential_fn")
        tuned: Any = {"lr": lr, "momentum": momentum, "preconditioner": preconditioner}
        self._options = Options(
            thin=thin, exact=exact, max_steps=max_steps, progress=False, **tuned
        )
        self.model, self.potential_fn, self._terms = model, potential_fn, terms
        self.transforms: dict[str, Any] = {}
        self.info: dict[str, Any] = {}
        self._home = Home(self._receive_from_worker)
        self.cleanup()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A run that release 0.2 pickled cannot be continued, so `sample` will set up a new one."""
        vars(self).update(state)
        if isinstance(run := state["_run"], Discarded):
            model = None if self.model is None else vars(run)["chains"].target.sites.model
            self._run = None
            self._pending_setup = ((), {}) if model is None else (model.args, model.keywords)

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
        # MCMC applies these itself, so a support that moves is left to `sample`. So are all of
        # them in a worker process, whose transforms MCMC never sees.
        self._constrained = (
            set(sites.transforms) if self._home.in_other_process else sites.dynamic_supports
        )
        self.transforms.clear()
        self.transforms |= {
            n: t.inv for n, t in sites.transforms.items() if n not in self._constrained
        }
        for name, value in (given or {}).items():
            if name not in sites.start or value.shape != sites.start[name].shape:
                shapes = {site: list(x.shape) for site, x in sites.start.items()}
                raise ValueError(
                    f"initial_params has {name!r} of shape {list(value.shape)}, but the "
                    f"unconstrained sites are {shapes}"
                )
        target.given = given or {}
        return target, target.starts

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._pending_setup = None
        if self._home.in_worker:  # the chains share the cores, and OpenMP does not survive a fork
            torch.set_num_threads(1)
        with self._home.holding_warnings(), running_models():
            target, starts = self._target(args, kwargs)
            pilot, chains = sample_target(target, starts, self._options, arguments.seed(None))
        self._problems = pilot.problems()
        self._thin = self._options.thin or _steps_to_independence(pilot)
        self.info = pilot.info | {"thin": self._thin}
        chains.keep_one()
        self._run, self._warmup_left = Run(chains, progress=False), warmup_steps
        self._divergences: list[int] = []
        with running_models():
            self._params = self._draw()

    def _spacing(self, thin: int) -> Spacing:
        return Spacing(thin, bias_check_every=1, counts_steps=self._options.thin is not None)

    def _draw(self) -> Sites:
        chains = self._run.chains
        x = chains.positions()
        seen = chains.report(x) if self._constrained else x
        self._last = {n: (seen if n in self._constrained else x)[n][0].clone() for n in x}
        return dict(self._last)

    def sample(self, params: Sites) -> Sites:
        if self._pending_setup is not None:
            args, kwargs = self._pending_setup
            self._params = {n: x for n, x in params.items() if n not in self._constrained}
            self.setup(self._warmup_left, *args, **kwargs)
        run, chains = self._run, self._run.chains
        moved = {
            n: x for n, x in params.items() if x is not self._last[n] and n not in self._constrained
        }
        with running_models():
            if moved:  # by the caller
                chains.move_to({name: value.detach()[None] for name, value in moved.items()})
            if self._warmup_left <= 0 and run.store is None:
                draw = chains.like_a_draw()
                room = max(_MAX_BYTES, 8 * sum(x.nbytes for x in draw.values()))
                run.start_keeping(
                    DrawStore(draw, room, limit=_MAX_STORED), self._spacing(self._thin)
                )
            self._warmup_left -= 1
            before = chains.divergences
            # `setup` has warmed the chain up, so a draw of MCMC's own warm-up is one transition.
            run.keep(1) if run.store is not None else run.discard(1, self._spacing(1))
            if run.store is not None and chains.divergences > before:
                self._divergences.append(run.store.seen - 1)
            return self._draw()

    def logging(self) -> dict[str, float]:
        return {"lr": float(self.info["lr"]), "steps per draw": float(self._thin)}

    def diagnostics(self) -> dict[str, Any]:
        """MCMC calls this once, after a chain's last draw, so here is where the kernel warns."""
        posterior = None if self._run is None else self._run.so_far()
        if posterior is None:
            return self._home.send({"divergences": []}, self.info)
        self.info |= {key: posterior.info[key] for key in ("acceptance", "divergences")}
        self.info["problems"] = list(dict.fromkeys(self._problems + posterior.problems()))
        with self._home.holding_warnings():
            warn_of(self.info["problems"])
        bias = {name: site["bias"].tolist() for name, site in posterior.diagnostics().items()}
        return self._home.send({"divergences": self._divergences, "bias": bias}, self.info)

    def _receive_from_worker(self, info: dict[str, Any]) -> None:
        # A worker's draws are already constrained, so the transforms of an earlier run must go.
        self.transforms.clear()
        self.info = info

    def cleanup(self) -> None:
        """Leaves `model`, `transforms` and `info`, which are read after a run."""
        self._params = self._run = None
        self._constrained = set()


def _steps_to_independence(pilot: Posterior) -> int:
    sites = pilot.diagnostics().values()
    slowness = [diagnostics.known(1 / site[key]) for site in sites for key in ("ess", "ess_tail")]
    slowest = max(
        (diagnostics.nearly_largest(values) for values in slowness if values.size), default=1
    )
    steps = _INDEPENDENCE * pilot.info["steps"] * pilot.num_chains * slowest
    return min(math.ceil(steps), max(_MAX_THIN, math.ceil(pilot.info.get("trajectory_steps", 0))))
