"""What HMC and Langevin chains of a `Target` share: reporting constrained values."""

from collections.abc import Mapping

from ..posterior.sums import Estimates, Statistics
from .chains import Chains, Info, Sites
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

    def describe(self) -> Info:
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
        statistics = super().statistics(estimates)
        for name, sampled in statistics.items():
            if _CONSTRAINED + name in estimates:
                seen = Statistics.of(estimates[_CONSTRAINED + name], sampled.mean.dtype)
                # The bias check is of the sampled coordinates, of which a simplex has one fewer.
                bias, error = (
                    value if value.shape == seen.mean.shape else value.mean().expand_as(seen.mean)
                    for value in (sampled.bias, sampled.bias_error)
                )
                statistics[name] = seen._replace(bias=bias, bias_error=error)
        return statistics
