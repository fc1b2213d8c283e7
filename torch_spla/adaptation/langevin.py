"""Adaptation for unadjusted Langevin chains: diagonal mass matrix, step size and momentum.

There is no acceptance rate to aim for. The step size is bounded by the largest curvature and by
the noise of mini-batches, and is cut when the bias check or a divergence asks for it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.chains import SiteEstimates, Sites
from ..mcmc.langevin import LangevinParameters
from ..mcmc.prox_steps import step_share, usable_steps_and_terms
from ..mcmc.target import Target
from ..posterior import diagnostics
from .probes import CurvatureProbe


@dataclass(frozen=True)
class LangevinConstants:
    largest_lr: float = 0.25  # in units of each element's conditional variance
    stability: float = 0.6  # lr times the largest curvature; the integrator is unstable beyond 2
    without_momentum: float = 0.2  # the share of that step which the paper's algorithm takes
    largest_heating: float = 0.06  # the share of the variance that mini-batch noise may add
    # Of the bias check's average and spread: half of what warns, so a run has room to spare.
    largest_bias: tuple[float, float] = (0.06, 0.14)
    least_step_scale: float = 1e-3  # a bias that remains there is not due to the step size
    stable_change: float = 0.5  # of a site's mean log variance in one window


LANGEVIN = LangevinConstants()


class Given(NamedTuple):
    """What the user fixed. "auto" is adapted."""

    lr: float | str
    momentum: float | str | None
    variances: Sites


class Adapted(NamedTuple):
    parameters: LangevinParameters
    lr: float
    preconditioner: Sites
    mixing_time: float


def _largest(values: Mapping[str, Tensor]) -> float:
    return max(diagnostics.nearly_largest(diagnostics.known(value)) for value in values.values())


class LangevinAdapter:
    """An element's step size is `lr` times its preconditioner: its conditional variance."""

    def __init__(self, target: Target, x: Sites, given: Given) -> None:
        self._target, self._given, self._probe = target, given, CurvatureProbe(target, x)
        self._step_scale = 1.0
        self._largest_momentum = 1.0  # that mini-batch noise allows
        # Squared steps to cross the widest direction: by the variances, and by the ESS (times lr).
        self._slowest = self._slowest_by_ess = 0.0
        self._conditional: Sites = {}
        self._marginal: Sites = {}
        self._gradient_noise = {name: torch.zeros_like(value[0]) for name, value in x.items()}

    def init(self, x: Sites, variances: Sites) -> Adapted:
        self._conditional, self._marginal = variances, dict(variances)
        return self._adapted(x, power_iterations=4)

    def update(self, estimates: SiteEstimates) -> bool:
        """Take in a window's variances, and say whether they have stopped changing."""
        changes = {}
        for name, old in self._conditional.items():
            site = estimates[name]
            variance = site.variance.to(old).clamp_min(1e-3 * old)
            curvature = (site.fisher.to(old) - self._gradient_noise[name]).clamp_min(0)
            # The gradient does not show a constraint's boundary, but the variance does.
            new = (1 / torch.maximum(curvature, 1 / variance)).nan_to_num(0).clamp_min(1e-30)
            if any(term.constraint for term in self._target.terms[name]):
                # A loss such as -log(x) is so steep there that one visit would set the step size.
                new = torch.maximum(new, torch.minimum(old, variance) / 3)
            inflation = (site.virial.to(old) - 1).abs().nan_to_num(1).clamp_min(1)
            self._conditional[name] = new
            self._marginal[name] = torch.maximum(variance / inflation, new)
            changes[name] = (new / old).log().abs().mean()
        return _largest(changes) < LANGEVIN.stable_change

    def for_window(self, x: Sites, gradient_noise: Sites) -> Adapted:
        self._gradient_noise = gradient_noise
        return self._adapted(x)

    def final(self, x: Sites) -> Adapted:
        """Only now is a given `lr` used, since adaptation needs a safe one."""
        lr = self._given.lr
        return self._adapted(x, given_lr=None if isinstance(lr, str) else lr)

    def shrink_step(self, factor: float) -> None:
        self._step_scale *= factor

    def after_restart(self, x: Sites) -> Adapted:
        return self._adapted(x)

    def _adapted(
        self, x: Sites, power_iterations: int = 2, given_lr: float | None = None
    ) -> Adapted:
        target, given = self._target, self._given
        ideal = {
            name: value * step_share(target.terms[name], name in target.kinked)
            for name, value in self._conditional.items()
        }
        variances = ideal | given.variances
        curvature = float(self._probe.largest(x, variances, power_iterations).quantile(0.9))
        room = min(float((ideal[name] / variances[name]).min()) for name in variances)
        lr = min(LANGEVIN.largest_lr * room, LANGEVIN.stability / max(curvature, 1e-30))
        lr *= self._step_scale * (1 if given.momentum is not None else LANGEVIN.without_momentum)
        lr = lr if given_lr is None else given_lr

        usable = {
            n: usable_steps_and_terms(lr * variances[n], target.terms[n], x[n]) for n in variances
        }
        steps = {name: step for name, (step, _) in usable.items()}
        slowest = _largest({name: self._marginal[name] / (2 * steps[name]) for name in steps})
        slowest = self._slowest = max(slowest, self._slowest_by_ess / lr)
        # Momentum b multiplies the heating by mini-batch noise by gain = (1 + b) / (1 - b).
        heating = _largest({n: self._gradient_noise[n] * steps[n] / 2 for n in steps})
        largest_gain = LANGEVIN.largest_heating * self._step_scale / max(heating, 1e-30)
        self._largest_momentum = max(0.0, 1 - 2 / (largest_gain + 1))
        momentum = given.momentum
        if isinstance(momentum, str):
            momentum = min(math.exp(-1 / math.sqrt(slowest)), self._largest_momentum)
        gain = (1 + (momentum or 0)) / (1 - (momentum or 0))
        cut = min(1.0, largest_gain / gain) if given_lr is None else 1.0

        parameters = LangevinParameters(
            {name: step * cut for name, step in steps.items()},
            momentum,
            {name: terms for name, (_, terms) in usable.items()},
            clips_gradients=given_lr is None,
        )
        mixing_time = max(math.sqrt(slowest / cut), 2 * slowest / cut / gain, 1.0)
        return Adapted(parameters, lr * cut, variances, mixing_time)

    def lower_friction(self, present: Adapted, autocorrelation_steps: float) -> bool:
        """Raise the momentum, and say so, if this autocorrelation time shows it far too low.

        Many elements that move as one, such as a fused cluster, can be slow without being wide.
        """
        momentum, is_adapted = present.parameters.momentum, isinstance(self._given.momentum, str)
        if not is_adapted or not momentum or self._largest_momentum < momentum**0.5:
            return False
        slowest = autocorrelation_steps / (-2 * math.log(momentum))
        if not slowest > 5 * self._slowest:
            return False
        self._slowest_by_ess = slowest * present.lr
        return True

    def is_biased(self, estimates: SiteEstimates) -> bool:
        sites = (estimates[name] for name in self._conditional)
        excess = (
            diagnostics.bias_beyond_noise(site.virial, site.virial_squared_mcse.sqrt())
            for site in sites
        )
        largest_average, largest_spread = LANGEVIN.largest_bias
        return self._step_scale > LANGEVIN.least_step_scale and any(
            average > largest_average or spread > largest_spread for average, spread in excess
        )
