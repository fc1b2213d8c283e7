"""Warmup unadjusted chains: the preconditioner, the step size and the momentum."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..adaptation.probes import CurvatureProbe, force_noise
from ..adaptation.rprop import search
from ..mcmc.chains import Sites
from ..mcmc.langevin import LangevinChains
from ..mcmc.prox_steps import route, step_share
from ..posterior import diagnostics
from .driver import Run
from .options import Options, is_auto
from .stopping import Shortfall
from .warmup import SiteEstimates, Warmup

LARGEST_LR = 0.25  # in units of each element's conditional variance
STABLE = 0.6  # lr times the largest curvature; the integrator is unstable beyond 2
MAX_HEAT = 0.06  # the share of the variance that mini-batch noise may add
_MAX_DIVERGENCES = 10
_MAX_BIAS = (0.06, 0.14)  # average and spread: half of what warns, so a run has room to spare
_LEAST_BOLDNESS = 1e-3  # a bias that remains there is not the step's
_AFTER_DIVERGENCE, _AFTER_BIAS, _AFTER_EARLY_BIAS = 0.25, 0.4, 0.5  # factors on the step
_DRAWS_A_CROSSING = 2.5  # in warm-up


def _largest(values: Mapping[str, Tensor]) -> float:
    return max(diagnostics.nearly_largest(diagnostics.known(value)) for value in values.values())


class LangevinWarmup(Warmup):
    """An element's step is `lr` times its preconditioner, which is its conditional variance."""

    chains: LangevinChains

    def __init__(self, chains: LangevinChains, options: Options) -> None:
        super().__init__(chains, options)
        self.fixed_metric = options.fixed_variances(chains.x)
        self._thin, self._divergences, self._is_by_hand = 1.0, 0, False
        self.step_scale = 1.0  # falls whenever the bias check or a divergence asks for it
        self._most_momentum = 1.0  # that mini-batch noise allows
        self._slowest = self._hidden_slowest = 0.0  # squared steps to cross the widest direction
        self.conditional: Sites = {}
        self.marginal: Sites = {}
        self.noise = {name: torch.zeros_like(x[0]) for name, x in chains.x.items()}
        self.probe = CurvatureProbe(chains)

    def _learn(self, found: SiteEstimates) -> float:
        """Update the variances, and return the log of how far the preconditioner moved."""
        changes = {}
        for name, old in self.conditional.items():
            site = found[name]
            variance = site.variance.to(old).clamp_min(1e-3 * old)
            curvature = (site.fisher.to(old) - self.noise[name]).clamp_min(0)
            # Under a constraint the slope misses the walls, which the variance does not.
            new = (1 / torch.maximum(curvature, 1 / variance)).nan_to_num(0).clamp_min(1e-30)
            if any(term.constraint for term in self.chains.target.terms[name]):
                # A loss such as -log(x) is so steep at a wall that one visit would set the step.
                new = torch.maximum(new, torch.minimum(old, variance) / 3)
            heat = (site.virial.to(old) - 1).abs().nan_to_num(1).clamp_min(1)
            self.conditional[name], self.marginal[name] = new, torch.maximum(variance / heat, new)
            changes[name] = (new / old).log().abs().mean()
        return _largest(changes)

    def _apply(self, by_hand: bool = False) -> None:
        """Set the chains' rules. A hand-set `lr` waits for the end: tuning needs a safe one."""
        chains, fixed = self.chains, self.options
        ideal = {
            name: value * step_share(chains.target.terms[name], name in chains.target.kinked)
            for name, value in self.conditional.items()
        }
        metric = ideal | self.fixed_metric
        curvatures = self.probe.largest(metric, 2 if chains.rules else 4)
        room = min(float((ideal[name] / metric[name]).min()) for name in metric)
        lr = min(LARGEST_LR * room, STABLE / max(float(curvatures.quantile(0.9)), 1e-30))
        lr *= self.step_scale * (1 if fixed.momentum is not None else 0.2)
        given = by_hand and not is_auto(fixed.lr)
        lr = fixed.lr if given else lr

        routes = {n: route(lr * metric[n], chains.target.terms[n], chains.x[n]) for n in metric}
        steps = {name: step for name, (step, _) in routes.items()}
        slowest = _largest({name: self.marginal[name] / (2 * steps[name]) for name in steps})
        slowest = self._slowest = max(slowest, self._hidden_slowest / lr)
        momentum = math.exp(-1 / math.sqrt(slowest)) if is_auto(fixed.momentum) else fixed.momentum
        # Momentum b multiplies the heat of mini-batch noise by gain = (1 + b) / (1 - b).
        heat = _largest({name: self.noise[name] * steps[name] / 2 for name in steps})
        affordable = MAX_HEAT * self.step_scale / max(heat, 1e-30)
        self._most_momentum = max(0.0, 1 - 2 / (affordable + 1))
        if is_auto(fixed.momentum):
            momentum = min(momentum, self._most_momentum)
        gain = (1 + (momentum or 0)) / (1 - (momentum or 0))
        cut = 1.0 if given else min(1.0, affordable / gain)

        for name, (step, terms) in routes.items():
            chains.terms[name] = terms
            chains.set_rule(name, step * cut, momentum)
        chains.clip_forces(not given)
        self.mixing_time = max(math.sqrt(slowest / cut), 2 * slowest / cut / gain, 1.0)
        self.info |= {"lr": lr * cut, "momentum": momentum, "preconditioner": metric}

    def begin(self, run: Run) -> None:
        self.conditional = search(self.chains, run.tick)
        self.marginal = dict(self.conditional)
        self._apply()

    def prepare(self) -> None:
        chains = self.chains
        chains.target.recentre(chains.x)
        self.noise = force_noise(chains)
        self._apply()
        self._mark()
        wanted = self.patience * self.mixing_time / _DRAWS_A_CROSSING
        # The first estimates of the crossing can be wild.
        self._thin = min(max(wanted, 1.5 * self.patience), 2.5 * self._thin)
        chains.thin, chains.bias_check_every = round(self._thin), 2

    def learn(self, found: SiteEstimates) -> bool:
        return self._learn(found) < 0.5 and self._thin >= self.mixing_time / (2 * _DRAWS_A_CROSSING)

    def conclude(self, run: Run, found: SiteEstimates, steps_left: int) -> bool:
        if steps_left > 0 and self._is_biased(found):
            self.step_scale *= _AFTER_EARLY_BIAS
            return False
        self._apply(by_hand=True)
        self._mark()
        self._is_by_hand = not is_auto(self.options.lr)
        if self._is_by_hand:
            run.discard(12)
        return True

    def _mark(self) -> None:
        self._saved = {name: x.clone() for name, x in self.chains.x.items()}

    def _go_back(self, shrink: float) -> None:
        self.chains.move_to(self._saved)
        for velocity in self.chains.velocity.values():
            velocity.zero_()
        self.step_scale *= shrink
        self._apply()

    def recover(self) -> bool:
        self._divergences += 1
        if self._is_by_hand or self._divergences > _MAX_DIVERGENCES:
            return False
        self._go_back(_AFTER_DIVERGENCE)
        return True

    def correct(self, found: SiteEstimates, shortfall: Shortfall, kept_steps: int) -> bool:
        if not self._is_by_hand and self._is_biased(found):
            self._go_back(_AFTER_BIAS)
            return True
        correlation_steps = kept_steps * self.chains.num_chains / shortfall.least_ess
        return shortfall.growth > 3 and self._lower_friction(correlation_steps)

    def _lower_friction(self, correlation_steps: float) -> bool:
        """Raise the momentum, and say so, if this autocorrelation time shows it far too low.

        Many elements that move as one, such as a fused cluster, can be slow without being wide.
        """
        momentum = self.info["momentum"]
        if (
            not is_auto(self.options.momentum)
            or self._most_momentum < momentum**0.5
            or not momentum
        ):
            return False
        slowest = correlation_steps / (-2 * math.log(momentum))
        if not slowest > 5 * self._slowest:
            return False
        self._hidden_slowest = slowest * self.info["lr"]
        return True

    def _is_biased(self, found: SiteEstimates) -> bool:
        sites = (found[name] for name in self.chains.x)
        excess = (
            diagnostics.bias_beyond_noise(s.virial, s.virial_squared_mcse.sqrt()) for s in sites
        )
        return self.step_scale > _LEAST_BOLDNESS and any(
            average > _MAX_BIAS[0] or spread > _MAX_BIAS[1] for average, spread in excess
        )
