"""The chains of a `Target`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..posterior.sums import Estimates, Statistics
from .chains import GradientChains, Sites, chains_innermost
from .target import Target

# Over the square root of the step. At the tuned step this is 8 sds of the force or more.
_LARGEST_FORCE = 4.0
_CONSTRAINED = "constrained:"  # prefixes the sums of what users see of a transformed site


class TargetChains(GradientChains):
    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        super().__init__(x, target.gradient, target.terms, seed)
        self.target = target
        self.num_chains = len(next(iter(x.values())))
        self._limits: dict[str, Any] = {}

    def keep_one(self) -> None:
        for state in (self.x, self.velocity):
            state.update({name: chains_innermost(value[:1]) for name, value in state.items()})
        self.num_chains = 1

    def clip_forces(self, clip: bool) -> None:
        """Keep a rare visit to a steep place from throwing a chain away.

        The bias check sees the forces unclipped, so it tells if this has changed the result.
        """
        limits = {name: _LARGEST_FORCE * rule.lr**-0.5 for name, rule in self.rules.items()}
        self._limits = {name: (-limit, limit) for name, limit in limits.items() if clip}

    def move(self, grads: Mapping[str, Tensor | None]) -> None:
        clipped = dict(grads)
        for name, bounds in self._limits.items():
            if (grad := grads[name]) is not None:
                clipped[name] = grad.clamp(*bounds)
        super().move(clipped)

    def report(self, positions: Sites) -> Sites:
        return positions | self.target.constrain(positions)

    def summed(self, positions: Sites, reported: Sites | None = None) -> Sites:
        reported = reported or self.report(positions)
        changed = {_CONSTRAINED + n: x for n, x in reported.items() if x is not positions[n]}
        return positions | changed

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        found = super().statistics(estimates)
        for name, sampled in found.items():
            if _CONSTRAINED + name in estimates:
                seen = Statistics.of(estimates[_CONSTRAINED + name], sampled.mean.dtype)
                # The bias check is of the sampled coordinates, of which a simplex has one fewer.
                bias, error = (
                    value if value.shape == seen.mean.shape else value.mean().expand_as(seen.mean)
                    for value in (sampled.bias, sampled.bias_error)
                )
                found[name] = seen._replace(bias=bias, bias_error=error)
        return found
