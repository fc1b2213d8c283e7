"""The step size and the momentum of unadjusted chains, for a given mass matrix.

There is no acceptance rate to aim for. The step size is bounded by the kinds of term, by the
largest curvature and by the noise of mini-batches. It is cut when the bias check or a divergence
asks for it. The momentum is that of a friction of one over the widest direction's sd.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.randomness import Key
from ..kernels.updates import normal_like
from ..mcmc.chains import SiteEstimates
from ..mcmc.hamiltonian import Hamiltonian
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential
from ..mcmc.unadjusted import UnadjustedParameters
from ..posterior import diagnostics
from .curvature import held_randomness


@dataclass(frozen=True)
class UnadjustedConstants:
    """`lr` is half the squared step size, in whitened units."""

    largest_lr: float = 0.25
    kinked_step: float = 0.35  # the largest step size if the loss itself has kinks
    stability: float = 0.6  # lr times the largest curvature; the integrator is unstable beyond 2
    power_iterations: tuple[int, int] = (4, 2)  # at first, and in each later window
    largest_heating: float = 0.06  # the share of the variance that mini-batch noise may add
    noise_repeats: int = 4
    usable_noise: float = 0.25  # forces with more of it, on average, say little of the mass matrix
    # Of the bias check's average and spread: half of what warns, so a run has room to spare.
    largest_bias: tuple[float, float] = (0.06, 0.14)
    least_step_scale: float = 1e-3  # a bias that remains there is not due to the step size


UNADJUSTED = UnadjustedConstants()


class Damping(NamedTuple):
    momentum: float | None
    largest_momentum: float  # that mini-batch noise allows
    cut: float  # the factor on `lr` that this momentum needs
    mixing_time: float  # steps


def damping(
    slowest: float, heating: float, step_scale: float, momentum: float | str | None = "auto"
) -> Damping:
    """
    Args:
        slowest: squared steps to cross the widest direction.
        heating: the share of the variance that mini-batch noise adds without momentum. A momentum
            b multiplies it by the gain (1 + b) / (1 - b).
    """
    largest_gain = UNADJUSTED.largest_heating * step_scale / max(heating, 1e-30)
    largest_momentum = max(0.0, 1 - 2 / (largest_gain + 1))
    if isinstance(momentum, str):
        momentum = min(math.exp(-1 / math.sqrt(slowest)), largest_momentum, 1 - 1e-6)
    gain = (1 + (momentum or 0)) / (1 - (momentum or 0))
    cut = min(1.0, largest_gain / gain)
    mixing_time = max(math.sqrt(slowest / cut), 2 * slowest / cut / gain, 1.0)
    return Damping(momentum, largest_momentum, cut, mixing_time)


def noise_of(force: Callable[[], Tensor]) -> Tensor:
    """The variance of each element of a random force `[elements, chains]`."""
    forces = [force(), force()]
    if torch.equal(*forces):
        return torch.zeros_like(forces[0][:, 0])
    forces += [force() for _ in range(UNADJUSTED.noise_repeats - 2)]
    return torch.stack(forces).var(0).nanmean(1).nan_to_num()


def nearly_largest(values: Tensor) -> float:
    return diagnostics.nearly_largest(diagnostics.known(values))


def is_biased(estimates: SiteEstimates, step_scale: float) -> bool:
    """Whether the bias check calls for a shorter step."""
    excess = (
        diagnostics.bias_beyond_noise(site.virial, site.virial_squared_mcse.sqrt())
        for site in estimates.values()
    )
    largest_average, largest_spread = UNADJUSTED.largest_bias
    return step_scale > UNADJUSTED.least_step_scale and any(
        average > largest_average or spread > largest_spread for average, spread in excess
    )


def _random_direction(x: Tensor) -> Tensor:
    return normal_like(x.T, Key(int(torch.randint(2**62, (), device="cpu")), 0, 0)).T


class UnadjustedAdapter:
    """
    Attributes:
        step_scale: the factor on `lr` that bias and divergences have asked for.
        curvature: the loss's largest, in whitened units.
        has_noisy_forces: whether mini-batch noise makes up much of the force.
    """

    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self._vector: Tensor | None = None  # of the power iteration, for each chain
        self._step_size = UNADJUSTED.kinked_step
        self._slowest_by_ess = 0.0  # a squared whitened distance
        self.step_scale, self.curvature, self.has_noisy_forces = 1.0, 1.0, False

    def shrink_step(self, factor: float) -> None:
        self.step_scale *= factor

    def parameters(
        self, x: Tensor, mass_matrix: MassMatrix, widest_sd: float
    ) -> UnadjustedParameters:
        potential = self._potential
        last = Hamiltonian(potential, mass_matrix, x, self._step_size, is_reversible=False)
        limits = [potential.constraints.step_limit, *(term.step_limit for _, term in last.terms)]
        limit = min([*limits, UNADJUSTED.kinked_step] if potential.target.kinked else limits)
        self.curvature = self._largest_curvature(last, x)
        lr = min(UNADJUSTED.largest_lr, limit**2 / 2, UNADJUSTED.stability / self.curvature)
        lr *= self.step_scale
        noise = noise_of(lambda: last.whitened(last.add_terms_(potential.sampled_gradient(x), x)))
        self.has_noisy_forces = float(noise.mean()) > UNADJUSTED.usable_noise
        self._slowest = max(widest_sd**2, self._slowest_by_ess) / (2 * lr)
        self.damping = damping(self._slowest, nearly_largest(noise) * lr / 2, self.step_scale)
        step_size = self._step_size = math.sqrt(2 * lr * self.damping.cut)
        hamiltonian = Hamiltonian(potential, mass_matrix, x, step_size, is_reversible=False)
        return UnadjustedParameters(step_size, self.damping.momentum or 0.0, hamiltonian)

    def _largest_curvature(self, hamiltonian: Hamiltonian, x: Tensor) -> float:
        """By power iteration at each chain, whose vector carries over from the last call."""
        potential, seed = self._potential, int(torch.randint(2**62, (), device="cpu"))
        if potential.target.loss is None:
            return 1e-30

        def gradient(at: Tensor) -> Tensor:
            with held_randomness(potential, seed, x.device):
                return potential.sampled_gradient(at)

        base, vector = gradient(x), _random_direction(x)
        if self._vector is not None:  # the noise lets a direction that was lost come back
            vector = self._vector.add_(vector, alpha=0.01 / len(x) ** 0.5)
        for _ in range(UNADJUSTED.power_iterations[self._vector is not None]):
            # Half an sd: far enough to see a kink as the chain does, and to beat rounding.
            hamiltonian.reflector.tangent_(vector)
            half = vector.div_(2 * vector.square().sum(0).sqrt()).nan_to_num_(0, 0, 0)
            moved = x + hamiltonian.mass_matrix.colour(half)
            moved = potential.constraints.pull_inside(x, moved) if potential.constraints else moved
            try:
                vector = hamiltonian.whitened(2 * (gradient(moved) - base)).nan_to_num_(0, 0, 0)
            except (ValueError, torch.linalg.LinAlgError):
                vector = torch.zeros_like(x)
        self._vector = vector
        return max(float(vector.square().sum(0).sqrt().quantile(0.9)), 1e-30)

    def lower_friction(self, autocorrelation_steps: float) -> bool:
        """Raise the momentum, and say so, if this autocorrelation time shows it far too low.

        Many elements that move as one, such as a fused cluster, can be slow without being wide.
        """
        momentum = self.damping.momentum
        if not momentum or self.damping.largest_momentum < momentum**0.5:
            return False
        slowest = autocorrelation_steps / (-2 * math.log(momentum))
        if not slowest > 5 * self._slowest:
            return False
        self._slowest_by_ess = slowest * self._step_size**2
        return True
