"""The warm-up of HMC chains, and the user's own settings, which replace what it adapts."""

import math
import warnings

import torch

from ..adaptation.hmc import HMCAdapter
from ..adaptation.in_place import preconditioner_and_lr
from ..errors import PerformanceWarning
from ..mcmc.chains import SiteEstimates, Spacing
from ..mcmc.gradient_check import mismatched_sites
from ..mcmc.hmc_chains import HMCChains, NotExact, diverged, most_unusual_site
from . import problems
from .choice import MAX_NONSMOOTH_SIZE
from .driver import Run
from .stopping import Goal, Shortfall
from .target_warmup import TargetWarmup
from .warmup import DrawPlan

_FINAL_TRAJECTORIES = 8  # that fit the step size to the last mass matrix
_MAX_ROUNDING = 0.5  # of the potential, for a sound accept step
_LEAST_DRAWS = 60  # of each chain, for a split R-hat that means something
# Draws that take no longer than setting up did are always worth having.
_CHEAP_SECONDS, _MOST_CHEAP_STEPS = 0.1, 4000
_NEVER = 2**30


class HMCWarmup(TargetWarmup):
    chains: HMCChains
    _divergent_site: str | None = None  # where trajectories diverged before the step was shortened

    def init(self, run: Run) -> None:
        start = self.search(run, may_give_up=True)
        self.adapter = HMCAdapter(self.chains.potential, start, self.masses)
        self.chains.set_parameters(self.adapter.parameters())

    def start_window(self) -> Spacing:
        parameters = self.adapter.init()
        self.chains.set_parameters(parameters, self.adapter.update)
        thin = math.ceil(parameters.mean_steps * self.window_scale)
        return Spacing(thin, _NEVER, transitions=round(self.window_scale))

    def update(self, estimates: SiteEstimates) -> bool:
        chains, may_switch = self.chains, self.options.exact is not True
        if self.adapter.step_sizes.is_shared:
            self._divergent_site = chains.divergent_site() or self._divergent_site
        if (index := self.adapter.select_chains(chains.state)) is not None:
            chains.select(index)
        if (moved := self.adapter.bring_back_outliers(chains.state)) is not None:
            chains.place(moved)
        if may_switch and self.adapter.step_sizes.is_shared and self._rounding() > _MAX_ROUNDING:
            raise NotExact("the potential is too large for its precision")
        result = self.adapter.final(chains.state, chains.divergences > 0)
        # Kinks that are written into a loss show only now.
        if may_switch and result.is_slow and chains.layout.size > MAX_NONSMOOTH_SIZE:
            raise NotExact("the accepted step is too short")
        chains.set_parameters(result.parameters)
        chains.count_steps(result.extra_steps)
        return result.is_stable

    def _rounding(self) -> float:
        energy = self.chains.state.energy
        return torch.finfo(energy.dtype).eps * float(energy.abs().median())

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        chains, options, adapter = self.chains, self.options, self.adapter
        layout, potential, mass_matrix = chains.layout, chains.potential, self.masses.mass_matrix
        # What the paper's algorithm would take, which `info` reports.
        given = options.fixed_variances(chains.positions())
        variances, stable_lr = preconditioner_and_lr(potential, mass_matrix, given)
        slowest = float((mass_matrix.marginal_variances() / variances).max())
        is_given = not (isinstance(options.lr, str) and isinstance(options.preconditioner, str))
        step_size = math.sqrt(stable_lr)
        parameters = adapter.freeze(
            options.max_steps // 200, variances if is_given else None, step_size
        )
        chains.set_parameters(parameters, adapter.update)
        spacing = Spacing(math.ceil(parameters.mean_steps), transitions=round(self.window_scale))
        run.discard(_FINAL_TRAJECTORIES * (1 + 2 * is_given), spacing)
        adapter.step_sizes.final()
        parameters, step_size = adapter.refit(), adapter.step_sizes.median
        lr = step_size**2 / 2 if is_given else stable_lr
        if not isinstance(options.lr, str):
            lr = options.lr
            given_step = torch.full_like(parameters.step_size, math.sqrt(2 * lr))
            step_size = float(given_step[0])
            parameters = parameters._replace(
                step_size=given_step,
                hamiltonian=adapter.hamiltonian_for(step_size),
                mean_steps=min(max(adapter.integration_time / step_size, 1), adapter.most_steps),
            )
        momentum: float | None = math.exp(-math.sqrt(2 * lr / slowest))
        if not isinstance(options.momentum, str):
            momentum = options.momentum
            parameters = parameters._replace(mean_steps=1 / (1 - (momentum or 0)))
        chains.set_parameters(parameters)
        self.mixing_time = parameters.mean_steps / 2
        self.info |= {
            "step_size": step_size,
            "trajectory_steps": parameters.mean_steps,
            "lr": lr,
            "momentum": momentum,
            "preconditioner": {name: layout.element(variances, name) for name in layout.rows},
        }
        return True

    def natural_thin(self) -> int:
        return math.ceil(self.chains.parameters.mean_steps)

    def plan_draws(self, goal: Goal, steps_left: int) -> DrawPlan:
        chains, options = self.chains, self.options
        plan = super().plan_draws(goal, steps_left)
        thin = plan.spacing.thin
        if options.num_samples is not None or options.thin is not None:
            return plan._replace(spacing=Spacing(thin, 8, counts_steps=options.thin is not None))
        cheap = int(min(_MOST_CHEAP_STEPS / thin, _CHEAP_SECONDS / chains.seconds_per_draw(thin)))
        first = min(max(_LEAST_DRAWS, cheap), int(steps_left / chains.parameters.mean_steps))
        spacing = Spacing(thin, max(8, first // 12), transitions=1)
        return plan._replace(first=max(12, first), spacing=spacing)

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        chains, is_adapted = self.chains, isinstance(self.options.lr, str)
        if not (is_adapted and chains.divergences and self.adapter.step_sizes.raise_target()):
            return False
        self._divergent_site = chains.divergent_site()
        chains.set_parameters(self.adapter.parameters())
        return True

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        chains, step_sizes = self.chains, self.adapter.step_sizes
        listed = super().problems(estimates, shortfall)
        state, parameters = chains.state, chains.parameters
        is_short = float(parameters.step_size.median()) < step_sizes.gaussian / 2
        is_hard = step_sizes.is_discontinuous or is_short
        if is_hard and not listed and (sites := mismatched_sites(chains.potential, state.x)):
            warnings.warn(
                f"the gradient in {', '.join(map(repr, sites))} is not that of the density: it "
                "misses a jump, a branch, or a part that is detached or computed outside torch. "
                "The accept step keeps the draws right, but the run is slow.",
                PerformanceWarning,
                stacklevel=7,
            )
        if (mode := self.adapter.stragglers.hidden_mode(state, parameters)) is not None:
            site = most_unusual_site(mode, state, parameters.hamiltonian)
            listed.append(problems.hidden_mode(site))
        if self._divergent_site and shortfall.growth > 2 and not chains.divergences:
            listed.append(diverged("in warm-up, trajectories", self._divergent_site))
        if self._rounding() > _MAX_ROUNDING:
            listed.append(problems.coarse_potential(float(state.energy.abs().median())))
        return listed
