"""Hamiltonian Monte Carlo (Duane et al. 1987; Neal 2011), with proximal forces and reflections.

In whitened coordinates, with force F and step size h, one leapfrog step is

    v <- v - h F(x) / 2;   x <- x + h v, reflected at constraints;   v <- v - h F(x) / 2

It is reversible and preserves volume for any F that depends on the position alone. So accepting
the end with probability min(1, exp(-energy error)), on the true potential, is exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.updates import Step
from .mass_matrix import MassMatrix
from .potential import Potential, State


@dataclass(frozen=True)
class HMCConstants:
    # Each trajectory's step size is drawn from this range, times the adapted one. A short step
    # gets a chain out of a region of high curvature.
    step_jitter: tuple[float, float] = (0.6, 1.2)
    divergent_energy: float = 1000.0  # as in Stan
    # In sds. A loss such as -log(x) has an unbounded gradient at a boundary, so kicks are clipped.
    largest_constrained_kick: float = 3.0


HMC = HMCConstants()


class HMCParameters(NamedTuple):
    step_size: Tensor  # one for each chain, in whitened units
    mass_matrix: MassMatrix
    mean_steps: float  # leapfrog steps in a trajectory, on average
    prox_steps: Mapping[str, Step]  # by site: the step size of its terms' proxes
    # Whether a rare divergence goes unreported if half the step size cures it.
    excuses_rare_divergences: bool = True


class Trajectory(NamedTuple):
    """Each field has one entry for each chain."""

    end: State
    energy_error: Tensor  # infinite where the potential has no finite value
    is_divergent: Tensor
    reversed_share: Tensor | float  # of steps at which a constraint reversed the velocity
    gaussian_energy_error: Tensor  # what `energy_error` would be on a Gaussian with these forces


class HMCInfo(NamedTuple):
    """What one transition did. `velocity` and `step_size` are those that it began with."""

    trajectory: Trajectory
    is_accepted: Tensor
    velocity: Tensor
    step_size: Tensor


def transition(
    potential: Potential, state: State, parameters: HMCParameters, num_steps: int
) -> tuple[State, HMCInfo]:
    """The HMC kernel: jitter the step size, draw a velocity, integrate, and accept or reject."""
    jitter = torch.empty_like(parameters.step_size).uniform_(*HMC.step_jitter)
    step_size = jitter.mul_(parameters.step_size)
    leapfrog = Leapfrog(potential, parameters)
    velocity = leapfrog.draw_velocity(state.x)
    trajectory = leapfrog.integrate(state, velocity, step_size, num_steps)
    is_accepted = metropolis(trajectory.energy_error)
    info = HMCInfo(trajectory, is_accepted, velocity, step_size)
    return trajectory.end.where(is_accepted, state), info


def metropolis(energy_error: Tensor) -> Tensor:
    """Which chains accept their proposal."""
    return energy_error < torch.empty_like(energy_error).exponential_()


class Leapfrog:
    """The leapfrog integrator for one potential and one mass matrix. It holds no state."""

    def __init__(self, potential: Potential, parameters: HMCParameters) -> None:
        self.potential, self.layout = potential, potential.layout
        self.mass_matrix, self.prox_steps = parameters.mass_matrix, parameters.prox_steps

    def _whitened_force(self, x: Tensor, gradient: Tensor, squared_step: Tensor) -> Tensor:
        force = self.mass_matrix.whiten_force(self.potential.force(x, gradient, self.prox_steps))
        for name in self.potential.boundaries:
            self._make_tangent_(force, name)
            limit = HMC.largest_constrained_kick / squared_step
            force[self.layout.rows[name]].clamp_(-limit, limit)
            self._make_tangent_(force, name)
        return force

    def _make_tangent_(self, whitened: Tensor, name: str) -> None:
        site = self.layout.view(whitened, name)
        scale = self.layout.element(self.mass_matrix.scale, name)
        self.potential.boundaries[name].tangent_(site.mul_(scale), scale)
        site.div_(scale)

    def _drift_(self, x: Tensor, move: Tensor) -> Tensor | float:
        """Returns how many sites of each chain had their velocity reversed."""
        layout, shift = self.layout, self.mass_matrix.colour(move)
        reversals: Tensor | float = 0.0
        for name, boundary in self.potential.boundaries.items():
            velocity, scale = layout.view(shift, name), layout.element(self.mass_matrix.scale, name)
            is_reversed = boundary.drift_(layout.view(x, name), velocity, scale)
            reversals = reversals + is_reversed.to(x.dtype)
            layout.view(move, name).copy_(velocity / scale)
            velocity.zero_()
        x.add_(shift)
        return reversals

    def draw_velocity(self, like: Tensor) -> Tensor:
        velocity = torch.randn_like(like)
        for name in self.potential.boundaries:
            self._make_tangent_(velocity, name)
        return velocity

    def integrate(
        self, start: State, velocity: Tensor, step_size: Tensor, num_steps: int
    ) -> Trajectory:
        x, move, squared = start.x.clone(), velocity * step_size, step_size * step_size
        first_force = force = self._whitened_force(x, start.gradient, squared)
        reversals: Tensor | float = 0.0
        for index in range(num_steps):
            move.addcmul_(force, squared, value=-1.0 if index else -0.5)
            reversals = reversals + self._drift_(x, move)
            loss, gradient = self.potential.loss(x)
            force = self._whitened_force(x, gradient, squared)
        last = move.addcmul_(force, squared, value=-0.5).div_(step_size)
        kinetic_gain = ((last - velocity) * (last + velocity)).sum(0).div_(2)
        end = State(x, gradient, self.potential.with_terms(x, loss))
        # x * 0 is NaN where a chain has overflowed in a direction that the loss ignores.
        error = end.energy - start.energy + kinetic_gain + (x * 0).sum(0)
        error = error.nan_to_num(*[math.inf] * 3)
        is_divergent = ~(kinetic_gain < HMC.divergent_energy) & (error > HMC.divergent_energy)
        gaussian_error = ((force - first_force) * (force + first_force)).sum(0) * squared / 8
        return Trajectory(end, error, is_divergent, reversals / num_steps, gaussian_error)
