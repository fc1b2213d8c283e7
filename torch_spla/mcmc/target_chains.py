"""What users see of the chains of a `Target`, however those move."""

from collections.abc import Mapping
from typing import Any

from ..posterior.sums import Estimates, Statistics
from .chains import Chains, Sites
from .target import Target

_CONSTRAINED = "constrained:"  # prefixes the sums of what users see of a transformed site


class TargetChains(Chains):
    target: Target

    def keep_one(self) -> None:
        """Drop all chains but the first."""
        raise NotImplementedError

    def move_to(self, x: Sites) -> None:
        """Set the chains of some sites or all."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        return super().describe() | self.target.describe() | {"gradient": self.target.path}

    def report(self, positions: Sites) -> Sites:
        return positions | self.target.constrain(positions)

    def summed(self, positions: Sites, reported: Sites | None = None) -> Sites:
        if not self.is_keeping:
            return positions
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
