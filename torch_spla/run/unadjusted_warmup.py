"""The warm-up of unadjusted chains, and their recovery from divergence or bias."""

import torch

from ..adaptation.shared_scales import SHARED_SCALES, SharedScales, Shift
from ..adaptation.unadjusted import UNADJUSTED, UnadjustedAdapter, is_biased
from ..mcmc.chains import SiteEstimates, Spacing
from ..mcmc.gradient_check import mismatched_sites
from ..mcmc.unadjusted import UnadjustedChains
from . import problems
from .choice import NeedsAcceptStep, may_switch_to_hmc
from .driver import Run
from .options import Options
from .stopping import Goal, Shortfall
from .target_warmup import TargetWarmup
from .warmup import DrawPlan

MAX_DIVERGENCES = 10
AFTER_DIVERGENCE, AFTER_BIAS, _AFTER_EARLY_BIAS = 0.25, 0.4, 0.5  # factors on `lr`
DRAWS_PER_MIXING_TIME = 2.5  # in warm-up
_EARLY_SHARE = 1 / 8  # of the steps left: draws that can still be given up for a shorter step


class UnadjustedWarmup(TargetWarmup):
    chains: UnadjustedChains

    def __init__(self, chains: UnadjustedChains, options: Options) -> None:
        super().__init__(chains, options)
        self.adapter = UnadjustedAdapter(chains.potential)
        self._thin, self._divergences, self._is_first_window = 1.0, 0, True
        self._cuts_for_scales, self._was_cautious = 0, False

    def init(self, run: Run) -> None:
        start = self.search(run, may_give_up=False)
        if start.is_straggler.any() and not start.is_straggler.all():
            # One step size serves all chains, and it would be far too long for these.
            donor = start.x[:, start.is_straggler.int().argmin(), None]
            self.chains.place(torch.where(start.is_straggler, donor, start.x))

    def _adapt(self, observes: bool) -> None:
        chains, masses = self.chains, self.masses
        parameters = self.adapter.parameters(chains.x, masses.mass_matrix, masses.widest_sd)
        chains.set_parameters(parameters, masses.update if observes else None)
        masses.init()
        self.mixing_time, self._checkpoint = self.adapter.damping.mixing_time, chains.x.clone()
        self._observes = observes

    def start_window(self) -> Spacing:
        self.chains.target.recentre(self.chains.positions())
        self._adapt(observes=True)
        wanted = self.window_scale * self.mixing_time / DRAWS_PER_MIXING_TIME
        # The first estimates of the mixing time can be far too long.
        self._thin = min(max(wanted, 1.5 * self.window_scale), 2.5 * self._thin)
        return Spacing(round(self._thin), 2)

    def update(self, estimates: SiteEstimates) -> bool:
        parameters = self.chains.parameters
        self.masses.final(
            parameters.hamiltonian,
            parameters.step_size,
            is_drifting=self._is_first_window,
            has_noisy_forces=self.adapter.has_noisy_forces,
            is_conditional=True,
        )
        self.chains.count_steps(self.masses.extra_steps)
        self._is_first_window = False
        is_long_enough = self._thin >= self.mixing_time / (2 * DRAWS_PER_MIXING_TIME)
        return self.masses.is_stable and is_long_enough

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        if steps_left > 0 and self._is_biased(estimates):
            self.adapter.shrink_step(_AFTER_EARLY_BIAS)
            return False
        potential, earlier = self.chains.potential, self._checkpoint  # as the last window began
        self._scales = SharedScales(potential, self.masses.mass_matrix, earlier, estimates)
        cut = self._scales.cautious_cut(self.chains.parameters.step_size**2 / 2)
        if steps_left > 0 and cut is not None and not self._was_cautious:
            self._was_cautious = True
            self.adapter.shrink_step(cut)
            return False
        self._adapt(observes=False)
        self._describe()
        return True

    def plan_draws(self, goal: Goal, steps_left: int) -> DrawPlan:
        plan = super().plan_draws(goal, steps_left)
        if not self._scales:
            return plan
        if self.options.num_samples is None:
            early = int(_EARLY_SHARE * steps_left) // plan.spacing.thin
            longer = min(SHARED_SCALES.longer_run * plan.first, early)
            plan = plan._replace(first=max(plan.first, longer))
        return plan._replace(spacing=plan.spacing._replace(bias_check_every=2))

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        chains, listed = self.chains, super().problems(estimates, shortfall)
        is_suspect = chains.target.may_miss_gradient(chains.positions())
        if is_suspect and (sites := mismatched_sites(chains.potential, chains.x)):
            listed.append(
                f"the gradient in {', '.join(map(repr, sites))} is not that of the density: it "
                "misses a jump, or a part that is detached or computed outside torch. With no "
                "accept step the draws are wrong. Keep that part in torch, or use exact=True"
            )
        shift = self._shift(estimates, shortfall)
        if shift is not None and shift.sds > SHARED_SCALES.reported_shift:
            listed.append(problems.shifted_scale(chains.layout.name_of(shift.row), shift.sds))
        return listed

    def _shift(self, estimates: SiteEstimates, shortfall: Shortfall) -> Shift | None:
        """Judged on kept draws alone: in warm-up, a drift of the chains would pass for bias."""
        shift = self._scales.shift(estimates)
        return shift if shift is not None and (shift.is_hot or shortfall.growth <= 1) else None

    def _shorten_for(self, shift: Shift) -> bool:
        """False if the step is as short as it may be. Raises `NeedsAcceptStep` if HMC is next."""
        chains = self.chains
        if self._cuts_for_scales >= SHARED_SCALES.cuts_before_hmc:
            first = {name: x[:1] for name, x in chains.positions().items()}
            is_large = shift.sds > SHARED_SCALES.reported_shift
            if is_large and may_switch_to_hmc(chains.target, first, self.options):
                raise NeedsAcceptStep
        if self.adapter.step_scale <= UNADJUSTED.least_step_scale:
            return False
        self._cuts_for_scales += 1
        self._go_back(shift.cut)
        return True

    def _describe(self) -> None:
        step_size, momentum, hamiltonian = self.chains.parameters
        mass_matrix, layout = hamiltonian.mass_matrix, self.chains.layout
        # The largest diagonal under the inverse mass matrix, which is itself if it is diagonal.
        variances = mass_matrix.conditional_variances()
        variances = variances / mass_matrix.largest_curvature(variances)
        self.info |= {
            "step_size": step_size,
            "lr": step_size**2 / 2,
            "momentum": momentum,
            "preconditioner": {name: layout.element(variances, name) for name in layout.rows},
        }

    def _is_biased(self, estimates: SiteEstimates) -> bool:
        sampled = {name: estimates[name] for name in self.chains.layout.rows}
        return is_biased(sampled, self.adapter.step_scale)

    def _go_back(self, factor: float) -> None:
        self.chains.place(self._checkpoint)
        self.adapter.shrink_step(factor)
        self._adapt(self._observes)

    def recover_from_divergence(self) -> bool:
        self._divergences += 1
        if self._divergences > MAX_DIVERGENCES:
            return False
        self._go_back(AFTER_DIVERGENCE)
        return True

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        if self._is_biased(estimates):
            self._go_back(AFTER_BIAS)
            return True
        shift = self._shift(estimates, shortfall)
        if shift is not None and self._shorten_for(shift):
            return True
        autocorrelation_steps = kept_steps * self.chains.num_chains / shortfall.least_ess
        return shortfall.growth > 3 and self.adapter.lower_friction(autocorrelation_steps)
