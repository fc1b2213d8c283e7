"""Hamiltonian Monte Carlo (Duane et al. 1987; Neal 2011), with rounded kinks and reflections.

In whitened coordinates, with force F and step size h, one leapfrog step is

    v <- v - h F(x) / 2;   x <- x + h v, reflected at constraints;   v <- v - h F(x) / 2

It is reversible and preserves volume for any F that depends on the position alone. So accepting
the end with probability min(1, exp(-energy error)), on the true potential, is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .false_minima import FALSE_MINIMUM, is_false_minimum
from .hamiltonian import Hamiltonian, State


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
    hamiltonian: Hamiltonian  # with the mass matrix
    mean_steps: float  # leapfrog steps in a trajectory, on average
    # Whether a rare divergence goes unreported if half the step size cures it.
    excuses_rare_divergences: bool = True


class Trajectory(NamedTuple):
    """Each field has one entry for each chain."""

    end: State
    energy_error: Tensor  # infinite where the potential has no finite value
    is_divergent: Tensor
    reversed_share: Tensor | float  # of steps at which a constraint reversed the velocity
    gaussian_energy_error: Tensor  # what `energy_error` would be on a Gaussian with these forces


class Noise(NamedTuple):
    """The random numbers of some transitions. The first dimension counts those."""

    step_size: Tensor  # `[count, chains]`, jittered
    velocity: Tensor  # `[count, elements, chains]`, standard normal in float32
    threshold: Tensor  # `[count, chains]`: a smaller energy error is accepted


class HMCInfo(NamedTuple):
    """What some transitions did. The last two dimensions are `[count, chains]`."""

    x: Tensor  # after each
    gradient: Tensor  # of the loss there
    energy_error: Tensor
    gaussian_energy_error: Tensor
    reversed_share: Tensor
    is_divergent: Tensor
    is_accepted: Tensor


def draw_noise(x: Tensor, step_size: Tensor, count: int) -> Noise:
    jitter = step_size.new_empty(count, len(step_size)).uniform_(*HMC.step_jitter)
    velocity = torch.randn(count, *x.shape, dtype=torch.float32, device=x.device)
    return Noise(jitter.mul_(step_size), velocity, torch.empty_like(jitter).exponential_())


def transitions(
    hamiltonian: Hamiltonian, state: State, noise: Noise, lengths: Sequence[int]
) -> tuple[State, HMCInfo]:
    """The HMC kernel: for each of `lengths`, integrate a trajectory, and accept or reject it."""
    records = []
    for step_size, velocity, threshold, num_steps in zip(*noise, lengths, strict=True):
        hamiltonian.reflector.tangent_(velocity := velocity.to(state.x.dtype))
        end, error, is_divergent, share, gaussian_error = leapfrog(
            hamiltonian, state, velocity, step_size, num_steps
        )
        is_accepted, share = error < threshold, share + torch.zeros_like(error)
        state = end.where(is_accepted, state)
        records.append(
            (state.x, state.gradient, error, gaussian_error, share, is_divergent, is_accepted)
        )
    fields = zip(*records, strict=True)
    return state, HMCInfo(
        *(torch.stack(f, -2) if len(f) > 1 else f[0].unsqueeze(-2) for f in fields)
    )


def has_diverged(energy_error: Tensor, kinetic_gain: Tensor) -> Tensor:
    """A jump in the potential alone is a rejection, and no divergence."""
    return ~(kinetic_gain < HMC.divergent_energy) & (energy_error > HMC.divergent_energy)


def metropolis(energy_error: Tensor) -> Tensor:
    """Which chains accept their proposal."""
    return energy_error < torch.empty_like(energy_error).exponential_()


def leapfrog(
    hamiltonian: Hamiltonian, start: State, velocity: Tensor, step_size: Tensor, num_steps: int
) -> Trajectory:
    x, move, squared = start.x.clone(), velocity * step_size, step_size * step_size
    limits, drift_ = None, hamiltonian.reflector.drift_
    if hamiltonian.potential.constraints:
        largest = HMC.largest_constrained_kick / squared
        limits = -largest, largest
    first_force = hamiltonian.kick(start.force, limits)
    reversals = drift_(x, move.addcmul_(first_force, squared, value=-0.5), squared)
    for _ in range(num_steps - 1):
        move.addcmul_(hamiltonian.kick(hamiltonian.force(x), limits), squared, value=-1)
        reversals += drift_(x, move, squared)
    end = hamiltonian.state_at(x)
    force = hamiltonian.kick(end.force, limits)
    last = move.addcmul_(force, squared, value=-0.5).div_(step_size)
    kinetic_gain = ((last - velocity) * (last + velocity)).sum(0).div_(2)
    # x * 0 is NaN where a chain has overflowed in a direction that the loss ignores.
    error = end.energy - start.energy + kinetic_gain + (x * 0).sum(0)
    error = error.nan_to_num(*[math.inf] * 3)
    if error.min() < -FALSE_MINIMUM.least_fall:
        is_false = is_false_minimum(
            lambda near: hamiltonian.state_at(near).energy, x, end.energy, start.energy
        )
        error = error.masked_fill(is_false, math.inf)
    is_divergent = has_diverged(error, kinetic_gain)
    gaussian_error = ((force - first_force) * (force + first_force)).sum(0) * squared / 8
    return Trajectory(end, error, is_divergent, reversals / num_steps, gaussian_error)
