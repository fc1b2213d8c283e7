"""Step size adaptation: Robbins-Monro on the log step size, towards a target acceptance rate.

As in dual averaging (Hoffman and Gelman 2014), the final value is a weighted average of the
iterates. During burn-in each chain has a step size of its own, since each is somewhere else.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..mcmc.hamiltonian import State
from ..mcmc.hmc import HMCInfo, HMCParameters, leapfrog


@dataclass(frozen=True)
class StepSizeConstants:
    """Step sizes are in whitened units, where leapfrog on a Gaussian is unstable from 2 on."""

    smallest: float = 1e-30
    largest: float = 1.2  # nearer to 2, a skewed law is slow to reach its wide tail
    largest_in_burn_in: float = 1e3  # the first mass matrices can be far too heavy
    target_acceptances: tuple[float, ...] = (0.82, 0.91, 0.96)  # raised after divergences
    # Replaces the first of those against a wall, where a shorter step cures errors more slowly.
    pressed_acceptance: float = 0.68
    shrink_when_raised: float = 0.7
    gain: float = 0.4  # of Robbins-Monro, whose rate is 2 / sqrt(iteration + 1)
    largest_excess: float = 2.0
    burn_in_acceptance: float = 0.55
    burn_in_gain: float = 1.8
    burn_in_large_error: float = 10.0  # an energy error beyond this multiplies the step by:
    burn_in_shrink: float = 0.3
    discontinuous_acceptance: float = 0.35  # near the optimum of random-walk Metropolis
    test_trajectories: int = 32  # that the test for a discontinuity needs, however few the chains
    reversal_cost: float = 0.5  # a velocity reversed by a constraint loses half of a move


STEP_SIZE = StepSizeConstants()


def gaussian_step_size(size: int) -> float:
    """The step size that suits a standard normal of this many elements."""
    return min(1.0, 1.4 * size**-0.25)


def _acceptance(energy_error: Tensor) -> Tensor:
    return energy_error.clamp_min(0).neg_().exp_().nan_to_num_(0)


def burn_in_factor(energy_error: Tensor, acceptance: Tensor) -> Tensor:
    """What each chain's own step size is multiplied by after one trajectory."""
    factor = (STEP_SIZE.burn_in_gain * (acceptance - STEP_SIZE.burn_in_acceptance)).exp()
    is_large = energy_error > STEP_SIZE.burn_in_large_error
    return torch.where(is_large, STEP_SIZE.burn_in_shrink, factor)


class StepSizeAdapter:
    """`init`, `update` and `final` each return a step size for every chain.

    A potential is discontinuous if a shorter step would not cure its rejections: it has jumps that
    the force does not show. The step size then follows the force, and `time_scale` shortens the
    trajectory instead.

    `pressure` is 0 for chains that no force presses against a wall, and 1 for an exponential law.
    """

    def __init__(self, x: Tensor) -> None:
        self.gaussian = gaussian_step_size(len(x))
        self.step_size = torch.full_like(x[0], self.gaussian / 2)
        self.is_shared = self.is_discontinuous = False
        self.time_scale, self.times_raised = 1.0, 0
        self.pressure = 0.0
        self.init()

    @property
    def median(self) -> float:
        return float(self.step_size.median())

    def init(self) -> Tensor:
        """Start a window: the learning rate and the average begin again."""
        self._iteration, self._log_total, self._weight = 0, 0.0, 0.0
        return self.step_size

    def update(self, state: State, info: HMCInfo) -> Tensor:
        """After one transition."""
        rounding = 2 * torch.finfo(state.energy.dtype).eps * state.energy.abs()
        error = info.energy_error[0] - rounding
        acceptance = _acceptance(error) * (1 - STEP_SIZE.reversal_cost * info.reversed_share[0])
        if not self.is_shared:
            scaled = (self.step_size * burn_in_factor(error, acceptance)).to(self.step_size.dtype)
            self.step_size = scaled.clamp_(STEP_SIZE.smallest, STEP_SIZE.largest_in_burn_in)
            return self.step_size
        self._iteration += 1
        rate, largest = 2 / math.sqrt(self._iteration + 1), STEP_SIZE.largest
        if self.is_discontinuous:
            surplus = float(acceptance.mean()) - STEP_SIZE.discontinuous_acceptance
            self.time_scale = min(1, self.time_scale * math.exp(rate * surplus))
            acceptance, largest = _acceptance(info.gaussian_energy_error), self.gaussian / 2
        # Rejections grow as the step size squared, so their root is the natural scale.
        target = STEP_SIZE.target_acceptances[self.times_raised]
        if not self.times_raised:
            target += self.pressure * (STEP_SIZE.pressed_acceptance - target)
        excess = math.sqrt(max(1 - float(acceptance.mean()), 0) / (1 - target)) - 1
        change = -STEP_SIZE.gain * rate * min(excess, STEP_SIZE.largest_excess)
        self.reset_to(min(self.median * math.exp(change), largest))
        self._log_total += self._iteration * math.log(self.median)
        self._weight += self._iteration
        return self.step_size

    def final(self) -> Tensor:
        """End a window with the average of its iterates, weighted towards the later ones."""
        if self._weight:
            self.reset_to(math.exp(self._log_total / self._weight))
        return self.step_size

    def reset_to(self, value: float) -> None:
        value = min(max(value, STEP_SIZE.smallest), STEP_SIZE.largest)
        self.step_size = torch.full_like(self.step_size, value)

    def recentre(self) -> None:
        """For a new mass matrix in burn-in: keep the chains' ratios, about a Gaussian's step."""
        self.step_size = (self.step_size * (self.gaussian / 2 / self.median)).clamp_(
            max=self.gaussian
        )

    def set_pressure(self, gravity: Tensor | None) -> None:
        """From the whitened acceleration that the drift integrates."""
        self.pressure = 0.0 if gravity is None else min(float(gravity.abs().max()), 1.0)

    def end_burn_in(self) -> None:
        self.is_shared = True

    def select(self, index: Tensor) -> None:
        self.step_size = self.step_size[index]

    def raise_target(self) -> bool:
        """Aim for a higher acceptance rate. False if it is at its highest."""
        if self.times_raised == len(STEP_SIZE.target_acceptances) - 1:
            return False
        self.times_raised += 1
        self.reset_to(STEP_SIZE.shrink_when_raised * self.median)
        return True

    def crosses_an_sd(self, transitions: int) -> bool:
        """Whether the random walk of so many shortened trajectories goes as far as a whole one."""
        return transitions * STEP_SIZE.discontinuous_acceptance * self.time_scale**2 >= 1

    def test_for_discontinuity(self, state: State, parameters: HMCParameters) -> int:
        """If the step is short, see whether halving it changes the errors. Returns steps taken."""
        if self.is_discontinuous or self.median > self.gaussian / 2.5:
            return 0
        hamiltonian, num_steps = parameters.hamiltonian, math.ceil(parameters.mean_steps)
        chains = state.x.shape[1]
        index = (
            torch.arange(max(chains, STEP_SIZE.test_trajectories), device=state.x.device) % chains
        )
        state, step_size = state.of_chains(index), self.step_size[index]
        velocity = hamiltonian.draw_velocity(state.x)
        coarse, fine = (
            leapfrog(hamiltonian, state, velocity, step_size / parts, num_steps * parts)
            for parts in (1, 2)
        )
        rejection = 1 - _acceptance(coarse.energy_error.abs())
        is_unchanged = torch.isclose(coarse.energy_error, fine.energy_error, rtol=0.1)
        incurable = (rejection * (is_unchanged & ~coarse.is_divergent)).sum()
        if incurable > max(0.6 * float(rejection.sum()), 0.05 * len(rejection)):
            self.is_discontinuous = True
            self.reset_to(self.gaussian / 2)
        return 3 * num_steps
