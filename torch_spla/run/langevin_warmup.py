"""The warm-up of unadjusted Langevin chains, and their recovery from divergence or bias."""

from ..adaptation import rprop
from ..adaptation.langevin import Adapted, Given, LangevinAdapter
from ..adaptation.probes import gradient_noise
from ..mcmc.chains import SiteEstimates, Spacing
from ..mcmc.langevin import LangevinChains
from .driver import Run
from .options import Options
from .stopping import Shortfall
from .warmup import Warmup

_MAX_DIVERGENCES = 10
_AFTER_DIVERGENCE, _AFTER_BIAS, _AFTER_EARLY_BIAS = 0.25, 0.4, 0.5  # factors on the step size
_DRAWS_PER_MIXING_TIME = 2.5  # in warm-up


class LangevinWarmup(Warmup):
    chains: LangevinChains

    def __init__(self, chains: LangevinChains, options: Options) -> None:
        super().__init__(chains, options)
        given = Given(options.lr, options.momentum, options.fixed_variances(chains.x))
        self.adapter = LangevinAdapter(chains.target, chains.x, given)
        self._thin, self._divergences, self._uses_given_lr = 1.0, 0, False

    def _use(self, adapted: Adapted) -> None:
        self.chains.set_parameters(adapted.parameters)
        self._adapted, self.mixing_time = adapted, adapted.mixing_time
        self.info |= {
            "lr": adapted.lr,
            "momentum": adapted.parameters.momentum,
            "preconditioner": adapted.preconditioner,
        }

    def init(self, run: Run) -> None:
        chains = self.chains

        def on_iteration() -> None:
            chains.count_steps(1)
            run.tick(1)

        x, variances = rprop.search(chains.target, chains.x, chains.key, on_iteration)
        chains.move_to(x)
        self._use(self.adapter.init(chains.x, variances))

    def start_window(self) -> Spacing:
        chains = self.chains
        chains.target.recentre(chains.x)
        noise = gradient_noise(chains.target, chains.x, chains.parameters, chains.key)
        self._use(self.adapter.for_window(chains.x, noise))
        self._save_checkpoint()
        wanted = self.window_scale * self.mixing_time / _DRAWS_PER_MIXING_TIME
        # The first estimates of the mixing time can be far too long.
        self._thin = min(max(wanted, 1.5 * self.window_scale), 2.5 * self._thin)
        return Spacing(round(self._thin), 2)

    def update(self, estimates: SiteEstimates) -> bool:
        is_stable = self.adapter.update(estimates)
        return is_stable and self._thin >= self.mixing_time / (2 * _DRAWS_PER_MIXING_TIME)

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        if steps_left > 0 and self.adapter.is_biased(estimates):
            self.adapter.shrink_step(_AFTER_EARLY_BIAS)
            return False
        self._use(self.adapter.final(self.chains.x))
        self._save_checkpoint()
        self._uses_given_lr = not isinstance(self.options.lr, str)
        if self._uses_given_lr:
            run.discard(12, run.spacing)
        return True

    def _save_checkpoint(self) -> None:
        self._checkpoint = {name: x.clone() for name, x in self.chains.x.items()}

    def _go_back(self, factor: float) -> None:
        self.chains.restart_from(self._checkpoint)
        self.adapter.shrink_step(factor)
        self._use(self.adapter.after_restart(self.chains.x))

    def recover_from_divergence(self) -> bool:
        self._divergences += 1
        if self._uses_given_lr or self._divergences > _MAX_DIVERGENCES:
            return False
        self._go_back(_AFTER_DIVERGENCE)
        return True

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        if not self._uses_given_lr and self.adapter.is_biased(estimates):
            self._go_back(_AFTER_BIAS)
            return True
        autocorrelation_steps = kept_steps * self.chains.num_chains / shortfall.least_ess
        is_slow = shortfall.growth > 3
        return is_slow and self.adapter.lower_friction(self._adapted, autocorrelation_steps)
