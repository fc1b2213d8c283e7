"""What the chains of a `Target` share: their layout, their sums and their constrained values."""

from collections.abc import Mapping

from torch import Tensor

from ..kernels.backend import is_large_on_cpu
from ..kernels.randomness import Key
from ..posterior.sums import Estimates, KernelSums, RunningSums, Statistics, TensorSums
from .chains import Chains, Info, Sites, Sums
from .integrators import potential_gradient
from .layout import Layout
from .potential import Potential
from .target import Target

CONSTRAINED = "constrained:"  # prefixes the sums of what users see of a transformed site


class TargetChains(Chains):
    target: Target

    def keep_one(self) -> None:
        """Drop all chains but the first."""
        raise NotImplementedError

    def move_to(self, x: Sites) -> None:
        """Set the chains of some sites or all."""
        raise NotImplementedError

    def new_sums(self) -> Mapping[str, RunningSums]:
        return {
            name: KernelSums(x) if is_large_on_cpu(x) else TensorSums(x)
            for name, x in self.summed(self.positions()).items()
        }

    def describe(self) -> Info:
        return super().describe() | self.target.describe() | {"gradient": self.target.path}

    def report(self, positions: Sites) -> Sites:
        return positions | self.target.constrain(positions)

    def summed(self, positions: Sites, reported: Sites | None = None) -> Sites:
        if not self.is_keeping:
            return positions
        reported = reported or self.report(positions)
        changed = {CONSTRAINED + n: x for n, x in reported.items() if x is not positions[n]}
        return positions | changed

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        statistics = super().statistics(estimates)
        for name, sampled in statistics.items():
            if CONSTRAINED + name in estimates:
                seen = Statistics.of(estimates[CONSTRAINED + name], sampled.mean.dtype)
                # The bias check is of the sampled coordinates, of which a simplex has one fewer.
                bias, error = (
                    value if value.shape == seen.mean.shape else value.mean().expand_as(seen.mean)
                    for value in (sampled.bias, sampled.bias_error)
                )
                statistics[name] = seen._replace(bias=bias, bias_error=error)
        return statistics


class FlatChains(TargetChains):
    """Chains whose sites are one matrix `x[elements, chains]`, as a mass matrix needs them."""

    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        """Raises ValueError if the constraints contradict one another."""
        self.target, self.seed, self.layout = target, seed, Layout(x)
        self.potential = Potential(target, self.layout)
        self.x = self.layout.join(x).contiguous()
        self.num_chains = self.x.shape[1]
        self.potential.constraints.enter_(self.x)

    def positions(self) -> Sites:
        return self.layout.split(self.x)

    def place(self, x: Tensor) -> None:
        """Go on from these positions, which may be of fewer chains."""
        self.x, self.num_chains = x, x.shape[1]

    def move_to(self, x: Sites) -> None:
        self.place(self.layout.join(self.positions() | x))

    def keep_one(self) -> None:
        self.place(self.x[:, :1].contiguous())

    def add_gradient(self, sums: Sums, at: Tensor, loss_gradient: Tensor) -> None:
        """For the bias check, which needs the terms' true subgradients and not their forces."""
        grads = self.layout.split(loss_gradient)
        for stream, (name, x) in enumerate(self.layout.split(at).items()):
            key, terms = Key(self.seed, self.steps, stream), self.target.terms[name]
            sums[name].add_gradient(x, potential_gradient(x, grads[name], terms, key))
