"""The step size of exact chains, from the energy errors of their trajectories."""

import math

import torch
from torch import Tensor

from ..mcmc.hmc import Trajectory
from ..mcmc.hmc_chains import HMCChains

_LARGEST, _SMALLEST = 1.4, 1e-30  # in whitened units; a Gaussian is unstable from 2 on
_LARGEST_OWN = 1e3  # the first metrics can be far too small
_TARGETS = (0.82, 0.91, 0.96)  # the acceptance to aim for, raised while trajectories diverge
_ROUGH_TARGET = 0.35  # near the best for a random walk, which is what a jump leaves
_FAR_OFF = 10.0  # an energy error that calls for a far shorter step
_TURN_COST = 0.5  # being sent back by a wall loses half of a move


def usual_step(size: int) -> float:
    """What a standard normal of this size takes."""
    return min(1.0, 1.4 * size**-0.25)


def _acceptance(error: Tensor) -> Tensor:
    return error.clamp_min(0).neg_().exp_().nan_to_num_(0)


def own_factor(error: Tensor, quality: Tensor) -> Tensor:
    """How one chain's step changes after one trajectory."""
    return torch.where(error > _FAR_OFF, 0.3, (1.8 * (quality - 0.55)).exp())


class StepSize:
    """At first each chain has its own, and later all share one.

    A target is rough if a shorter step would not cure its rejections: it has jumps or walls that
    the force does not show. Its step then follows the force, and `reach` shortens the trajectory.
    """

    def __init__(self, chains: HMCChains) -> None:
        self.chains, self.usual = chains, usual_step(chains.layout.size)
        self.is_shared = self.is_rough = False
        self.reach, self._caution, self._updates = 1.0, 0, 0
        self._log_total = self._weight = 0.0
        chains.step_size.fill_(self.usual / 2)

    @property
    def value(self) -> float:
        return float(self.chains.step_size.median())

    def set(self, value: float) -> None:
        self.chains.step_size.fill_(min(max(value, _SMALLEST), _LARGEST))

    def restart(self) -> None:
        """After a change of metric: move boldly again."""
        self._updates, self._log_total, self._weight = 0, 0.0, 0.0

    def be_more_careful(self) -> bool:
        if self._caution == len(_TARGETS) - 1:
            return False
        self._caution, self.chains.forgives = self._caution + 1, False
        self.set(0.7 * self.value)
        return True

    def update(self, found: Trajectory) -> None:
        value = self.chains.point.value
        error = found.error - 2 * torch.finfo(value.dtype).eps * value.abs()  # not the step's part
        quality = _acceptance(error) * (1 - _TURN_COST * found.turned_back)
        if not self.is_shared:
            self.chains.step_size.mul_(own_factor(error, quality)).clamp_(_SMALLEST, _LARGEST_OWN)
            return
        self._updates += 1
        rate, target = 2 / math.sqrt(self._updates + 1), _TARGETS[self._caution]
        largest = _LARGEST
        if self.is_rough:
            self.reach = min(
                1, self.reach * math.exp(rate * (float(quality.mean()) - _ROUGH_TARGET))
            )
            quality, largest = _acceptance(found.force_error), self.usual / 2
        # Rejections grow as the step squared, so their root is the natural scale.
        excess = math.sqrt(max(1 - float(quality.mean()), 0) / (1 - target)) - 1
        self.set(min(self.value * math.exp(-0.4 * rate * min(excess, 2)), largest))
        self._log_total += self._updates * math.log(self.value)
        self._weight += self._updates

    def settle(self) -> None:
        """Take the average of the recent values."""
        if self._weight:
            self.set(math.exp(self._log_total / self._weight))

    def test_roughness(self) -> None:
        """If the step has become short, see whether halving it changes the errors at all."""
        chains = self.chains
        if self.is_rough or self.value > self.usual / 4:
            return
        count, velocity = math.ceil(chains.length), chains.leapfrog.fresh_velocity(chains.point.x)
        coarse, fine = (
            chains.leapfrog.run(chains.point, velocity, chains.step_size / parts, count * parts)
            for parts in (1, 2)
        )
        chains.steps += 3 * count
        lost = 1 - _acceptance(coarse.error.abs())
        alike = torch.isclose(coarse.error, fine.error, rtol=0.1) & ~coarse.diverged
        if (lost * alike).sum() > max(0.6 * float(lost.sum()), 0.05 * chains.num_chains):
            self.is_rough = True
            self.set(self.usual / 2)
