"""SPLA as a kernel of Pyro's `MCMC`."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from numpy.typing import ArrayLike
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from .. import arguments
from ..compatibility import Discarded
from ..mcmc.chains import Info, Sites, Spacing
from ..mcmc.target import Target
from ..mcmc.target_chains import TargetChains
from ..posterior import diagnostics
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior, warn_of
from ..run.driver import Run
from ..run.options import AUTO, DEFAULT_MAX_STEPS, Options
from ..run.sampling import SiteTerms, checked_sites, checked_terms, repeat, sample_target
from .angles import with_centred_angles
from .model_target import ModelTarget, running_models
from .workers import Home, Record


class _DrawSettings(NamedTuple):
    """Constants of the kernel's thinning, and of the draws that it stores for diagnostics."""

    autocorrelation_times: float = 1.5  # between consecutive draws
    max_thin: int = 200  # unless one trajectory is longer
    max_stored_bytes: int = 2**27
    max_stored_draws: int = 2**12


_DRAWS = _DrawSettings()


class SPLAKernel(MCMCKernel):
    """A drop-in replacement for `NUTS` under Pyro's `MCMC` and `StreamingMCMC`.

    `setup` makes a pilot run of vectorised chains, as `torch_spla.pyro.sample` does, whatever
    `warmup_steps` is. One of those chains then continues with the adapted step size and mass
    matrix. `torch_spla.sample` gives the updates. Randomness follows `pyro.set_rng_seed`.

    `torch_spla.pyro.sample` keeps all the chains, and so gives many times more draws a second.

    Args:
        model: A Pyro model, or None with `potential_fn`.
        potential_fn: The negative log density of a dict of unconstrained tensors. It needs
            `initial_params`.
        terms: Site name -> terms on that site, in unconstrained space.
        thin: Steps for each draw. By default, enough for draws to be nearly independent.
        lr: The step size, as in `torch_spla.sample`.
        momentum: As in `torch_spla.sample`.
        preconditioner: Site name -> variances, as in `torch_spla.sample`.
        exact: Whether to accept or reject each trajectory, as in `torch_spla.sample`.
        max_steps: The budget of the pilot run.
        reparam: Whether warm-up may non-centre hierarchical sites, as in `torch_spla.pyro.sample`.

    Attributes:
        info: After a run, the adapted values, and under "sites" how each site was handled.
        transforms: Site name -> its map to unconstrained space, which `MCMC` inverts.

    Raises:
        ValueError: Unless exactly one of `model` and `potential_fn` is given, or if an option is
            out of range.
        TypeError: If an option has the wrong type.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> from pyro.infer import MCMC
        >>> from torch_spla.pyro import SPLAKernel
        >>> def model():
        ...     pyro.sample("x", dist.Laplace(0.0, 1.0))
        >>> pyro.set_rng_seed(0)
        >>> mcmc = MCMC(SPLAKernel(model), num_samples=200, warmup_steps=0, disable_progbar=True)
        >>> mcmc.run()
        >>> mcmc.get_samples()["x"].shape
        torch.Size([200])
    """

    _run: Run | None
    _reparam = False  # of a kernel that was pickled before it had this option
    _constrained: set[str]  # the sites that the kernel returns constrained, bypassing `transforms`
    # The model's arguments, while a run from an old pickle waits to be set up again.
    _pending_setup: tuple[tuple[object, ...], dict[str, object]] | None = None

    def __init__(
        self,
        model: Callable[..., object] | None = None,
        potential_fn: Callable[[Sites], Tensor] | None = None,
        *,
        terms: SiteTerms | None = None,
        thin: int | None = None,
        lr: float | str = AUTO,
        momentum: float | str | None = AUTO,
        preconditioner: Mapping[str, ArrayLike] | str | None = AUTO,
        exact: bool | str = AUTO,
        max_steps: int = DEFAULT_MAX_STEPS,
        reparam: bool = True,
    ) -> None:
        if not isinstance(reparam, bool):
            raise TypeError(f"reparam must be True or False, got {reparam!r}")
        if (model is None) == (potential_fn is None):
            raise ValueError("give exactly one of model and potential_fn")
        self._options = Options(
            thin=thin,
            lr=lr,
            momentum=momentum,
            preconditioner=preconditioner,
            exact=exact,
            max_steps=max_steps,
            progress=False,
        )
        self.model, self.potential_fn, self._terms = model, potential_fn, terms
        self._reparam = reparam
        self.transforms: dict[str, Transform] = {}
        self.info: Info = {}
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
        """The unconstrained starting values that `MCMC` sets; after `setup`, the first draw."""
        return self._params

    @initial_params.setter
    def initial_params(self, params: Sites | None) -> None:
        self._params = params

    def _target(
        self, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> tuple[Target, Callable[[int], Sites]]:
        """The target, and a function that gives the starting points of a number of chains."""
        start = None if self._params is None else checked_sites("initial_params", self._params)
        if self.model is None:
            if start is None:
                raise ValueError("potential_fn needs initial_params: pass them to MCMC")
            terms = checked_terms(self._terms, start)
            return Target(self.potential_fn, terms), lambda count: repeat(start, count)
        build = functools.partial(ModelTarget, self.model, args, kwargs, self._terms, start)
        target = with_centred_angles(build, seed=0)
        if self._reparam and not self._options.is_tuned_by_hand:
            target.allow_reparameterising()
        sites = target.sites
        # MCMC constrains the draws with fixed transforms. The kernel must do that itself where a
        # support depends on another latent, and in a worker, whose transforms MCMC never sees.
        in_worker = self._home.in_other_process
        self._constrained = set(sites.transforms) if in_worker else sites.dynamic_supports
        self.transforms.clear()
        self.transforms |= {
            n: t.inv for n, t in sites.transforms.items() if n not in self._constrained
        }
        return target, target.starts

    def setup(self, warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Make the pilot run, and keep one of its chains. `MCMC` calls this.

        Args:
            warmup_steps: The number of draws that `MCMC` will discard.
            *args: The model's positional arguments.
            **kwargs: The model's keyword arguments.

        Raises:
            ValueError: If the model cannot be sampled, or `initial_params` is missing or invalid.
        """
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
            self._params = self._current_draw(chains)

    def _spacing(self, thin: int) -> Spacing:
        return Spacing(thin, bias_check_every=1, counts_steps=self._options.thin is not None)

    def _current_draw(self, chains: TargetChains) -> Sites:
        x = chains.target.to_users(chains.positions())
        constrained = chains.report(chains.positions()) if self._constrained else x
        self._last = {n: (constrained if n in self._constrained else x)[n][0].clone() for n in x}
        return dict(self._last)

    def sample(self, params: Sites) -> Sites:
        """Advance the chain to its next draw. `MCMC` calls this.

        Args:
            params: The previous draw. If the caller replaced a tensor, the chain moves there first.

        Returns:
            Site name -> its value, to which `MCMC` applies the inverse of `transforms`.
        """
        if self._pending_setup is not None:
            args, kwargs = self._pending_setup
            self._params = {n: x for n, x in params.items() if n not in self._constrained}
            self.setup(self._warmup_left, *args, **kwargs)
        assert self._run is not None, "call setup first"
        run, chains = self._run, cast(TargetChains, self._run.chains)
        moved = {
            n: x for n, x in params.items() if x is not self._last[n] and n not in self._constrained
        }
        with running_models():
            if moved:
                x = chains.target.to_users(chains.positions())
                x = x | {name: value.detach()[None] for name, value in moved.items()}
                chains.move_to(chains.target.from_users(x))
            if self._warmup_left <= 0 and run.store is None:
                draw = chains.like_a_draw()
                max_bytes = max(_DRAWS.max_stored_bytes, 8 * sum(x.nbytes for x in draw.values()))
                run.start_keeping(
                    DrawStore(draw, max_bytes, limit=_DRAWS.max_stored_draws),
                    self._spacing(self._thin),
                )
            self._warmup_left -= 1
            before = chains.divergences
            if run.store is not None:
                run.keep(1)
            else:
                # `setup` has warmed the chain up, so a warm-up draw of MCMC's is one transition.
                run.discard(1, self._spacing(1))
            if run.store is not None and chains.divergences > before:
                self._divergences.append(run.store.seen - 1)
            return self._current_draw(chains)

    def logging(self) -> dict[str, float]:
        """The figures for `MCMC`'s progress bar.

        Returns:
            The step size, and the number of steps between draws.
        """
        return {"lr": float(self.info["lr"]), "steps per draw": float(self._thin)}

    def diagnostics(self) -> Record:
        """Report on the chain, and warn of its problems. `MCMC` calls this after the last draw.

        Returns:
            Under "divergences", the indices of the divergent draws. Under "bias", if there are
            draws, each site's bias check.
        """
        posterior = None if self._run is None else self._run.so_far()
        if posterior is None:
            return self._home.send({"divergences": []}, self.info)
        self.info |= {key: posterior.info[key] for key in ("acceptance", "divergences")}
        self.info["problems"] = list(dict.fromkeys(self._problems + posterior.problems()))
        with self._home.holding_warnings():
            warn_of(self.info["problems"])
        bias = {name: site["bias"].tolist() for name, site in posterior.diagnostics().items()}
        return self._home.send({"divergences": self._divergences, "bias": bias}, self.info)

    def _receive_from_worker(self, info: Record) -> None:
        # A worker's draws are already constrained, so the transforms of an earlier run must go.
        self.transforms.clear()
        self.info = info

    def cleanup(self) -> None:
        """Release the chain. `model`, `transforms` and `info` stay, to be read after a run."""
        self._params = self._run = None
        self._constrained = set()


def _steps_to_independence(pilot: Posterior) -> int:
    """The thinning that makes draws nearly independent, from the pilot's bulk and tail ESS."""
    sites = pilot.diagnostics().values()
    inverse_ess = [
        diagnostics.known(1 / site[key]) for site in sites for key in ("ess", "ess_tail")
    ]
    worst = max(
        (diagnostics.nearly_largest(values) for values in inverse_ess if values.size), default=1
    )
    steps = _DRAWS.autocorrelation_times * pilot.info["steps"] * pilot.num_chains * worst
    limit = max(_DRAWS.max_thin, math.ceil(pilot.info.get("trajectory_steps", 0)))
    return min(math.ceil(steps), limit)
