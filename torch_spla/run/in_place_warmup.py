"""The paper's algorithm with the user's settings. It takes over from an adapted unadjusted run."""

from ..adaptation.in_place import Given, in_place_parameters
from ..adaptation.unadjusted import is_biased
from ..mcmc.chains import SiteEstimates, Spacing
from ..mcmc.langevin import LangevinChains
from .driver import Run
from .options import Options
from .stopping import Shortfall
from .unadjusted_warmup import (
    AFTER_BIAS,
    AFTER_DIVERGENCE,
    DRAWS_PER_MIXING_TIME,
    MAX_DIVERGENCES,
    UnadjustedWarmup,
)
from .warmup import Warmup


class InPlaceWarmup(Warmup):
    """`pilot` has finished its windows. Those here settle the chains under the new step."""

    chains: LangevinChains

    def __init__(self, chains: LangevinChains, options: Options, pilot: UnadjustedWarmup) -> None:
        super().__init__(chains, options)
        self._pilot, self._step_scale, self._divergences = pilot, pilot.adapter.step_scale, 0
        self._given = Given(options.lr, options.momentum, options.fixed_variances(chains.x))
        self._adapts_lr = isinstance(options.lr, str)

    def init(self, run: Run) -> None:
        self.chains.count_steps(self._pilot.chains.steps)
        self._restart()

    def _restart(self) -> None:
        pilot = self._pilot
        potential, x, curvature = pilot.chains.potential, pilot.chains.x, pilot.adapter.curvature
        adapted = in_place_parameters(
            potential, x, pilot.masses.mass_matrix, curvature, self._given, self._step_scale
        )
        self.chains.restart_from(pilot.chains.positions())
        self.chains.set_parameters(adapted.parameters)
        self.mixing_time = adapted.mixing_time
        self.info |= {
            "lr": adapted.lr,
            "momentum": adapted.parameters.momentum,
            "preconditioner": adapted.preconditioner,
        }

    def start_window(self) -> Spacing:
        # The chains begin in the posterior, so a tiny step need not cross it in warm-up.
        thin = min(self.mixing_time, 4 * self._pilot.mixing_time) / DRAWS_PER_MIXING_TIME
        return Spacing(max(2, round(thin)), 2)

    def update(self, estimates: SiteEstimates) -> bool:
        return True

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        return True

    def is_hopeless(self) -> bool:
        return self._pilot.is_hopeless()

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        return self._pilot.problems(estimates, shortfall)

    def _go_back(self, factor: float) -> bool:
        if self._adapts_lr:
            self._step_scale *= factor
            self._restart()
        return self._adapts_lr

    def recover_from_divergence(self) -> bool:
        self._divergences += 1
        return self._divergences <= MAX_DIVERGENCES and self._go_back(AFTER_DIVERGENCE)

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        sampled = {name: estimates[name] for name in self.chains.x}
        return is_biased(sampled, self._step_scale) and self._go_back(AFTER_BIAS)
