"""Chains that end burn-in at a far higher potential, and the modes that dropping them may hide."""

import math
import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from ..mcmc.hamiltonian import Hamiltonian, State
from ..mcmc.hmc import HMCParameters, leapfrog, metropolis
from .step_size import burn_in_factor


@dataclass(frozen=True)
class StragglerConstants:
    barrier: float = 3.0  # the rise of the potential that separates two modes
    barrier_points: int = 8  # at which the line between them is evaluated
    negligible_log_odds: float = 20.0  # beyond which a dropped mode is not reported
    largest_hessian: int = 256  # elements, for the Laplace approximation of a mode's mass
    difference_step: float = 0.01  # sds, for that Hessian
    # A straggler is this many times further up than the range of the best quarter's potentials.
    quartile_ranges: float = 2.0
    return_trajectories: int = 40  # in which a dropped chain may rejoin the others


STRAGGLERS = StragglerConstants()


class Stragglers:
    def __init__(self, size: int) -> None:
        self._size = size
        self._far = 10 + 3 * math.sqrt(self._size)  # the potential's sd is sqrt(size / 2)
        # A mode that is higher than this has no mass, unless it is 20 times as wide.
        self._negligible = self._far + 10 + 3 * self._size
        self._dropped_at_rest: list[Tensor] = []
        self._is_first_call = True

    def replacements(self, state: State, step_size: Tensor, energies: Tensor) -> Tensor:
        """For each chain, the index of the chain to go on from. `energies` is `[draws, chains]`."""
        earlier, level = (part.mean(0) for part in (energies[: len(energies) // 2], energies[-2:]))
        level = level.nan_to_num(math.inf)
        # In a hierarchy the potential ranges widely. Dropping its upper end in every window would
        # drive the chains into the funnel's neck.
        quartile_range = level.sort()[0][len(level) // 4] - level.min()
        far = self._far + STRAGGLERS.quartile_ranges * quartile_range
        gap = level - (level.min() if self._is_first_call else level.median())
        self._is_first_call = False
        # A wider mode makes up for a higher potential, and a chain's own step shows its width.
        free_energy = gap - self._size * step_size.log()
        is_behind = (gap > far) & (free_energy - free_energy.min() > far)
        index = torch.arange(len(gap), device=gap.device)
        if is_behind.any():
            is_at_rest = is_behind & (earlier - level < self._far / 3) & (gap < self._negligible)
            self._dropped_at_rest += state.x[:, is_at_rest].unbind(1)
            good = (~is_behind).nonzero()[:, 0]
            choices = torch.randint(len(good), (int(is_behind.sum()),), device=gap.device)
            index[is_behind] = good[choices]
        return index

    def hidden_mode(self, state: State, parameters: HMCParameters) -> Tensor | None:
        """A point in a separate mode of some mass, if a dropped chain had come to rest in one."""
        hamiltonian, num_steps = parameters.hamiltonian, math.ceil(parameters.mean_steps)
        layout, target = hamiltonian.layout, hamiltonian.potential.target
        recent = [  # a whole turn of an angle leads to the same mode
            layout.join(target.wrapped(layout.split(x[:, None])))[:, 0]
            for x in self._dropped_at_rest[-state.x.shape[1] :]
        ]
        apart = [x for x in recent if self._is_behind_a_barrier(x, state, hamiltonian)]
        if not apart:
            return None
        # A curved valley looks the same, but there the adapted kernel brings the chain back.
        dropped = hamiltonian.state_at(torch.stack(apart, 1))
        step_size, level = parameters.step_size[0].repeat(len(apart)), state.energy.median()
        for _ in range(STRAGGLERS.return_trajectories):
            velocity = hamiltonian.draw_velocity(dropped.x)
            trajectory = leapfrog(hamiltonian, dropped, velocity, step_size, num_steps)
            is_accepted = metropolis(trajectory.energy_error)
            dropped = trajectory.end.where(is_accepted, dropped)
            away = (dropped.energy > level + self._far / 2).nonzero()[:, 0]
            if not len(away):
                return None
            factor = burn_in_factor(trajectory.energy_error, is_accepted * 1.0)
            dropped, step_size = dropped.of_chains(away), (step_size * factor)[away]
        stuck = (x for x in dropped.x.unbind(1) if self._is_behind_a_barrier(x, state, hamiltonian))
        return next((x for x in stuck if self._may_have_mass(x, state, hamiltonian)), None)

    def _may_have_mass(self, x: Tensor, state: State, hamiltonian: Hamiltonian) -> bool:
        if len(x) > STRAGGLERS.largest_hessian:
            return True
        main = statistics.median(self._log_mass(y, hamiltonian) for y in state.x[:, :5].unbind(1))
        return not self._log_mass(x, hamiltonian) < main - STRAGGLERS.negligible_log_odds

    def _log_mass(self, x: Tensor, hamiltonian: Hamiltonian) -> float:
        """Of the mode around `x`, by Laplace's approximation and up to a constant."""
        mass_matrix = hamiltonian.mass_matrix
        offsets = STRAGGLERS.difference_step * torch.eye(len(x), len(x) + 1).to(x)
        near = hamiltonian.state_at(x[:, None] + mass_matrix.colour(offsets))
        gradients = mass_matrix.whiten_force(near.gradient).cpu().double()
        log_volume = -torch.linalg.slogdet(gradients[:, :-1] - gradients[:, -1:])[1] / 2
        return float(log_volume) - float(near.energy[-1])

    def _is_behind_a_barrier(self, x: Tensor, state: State, hamiltonian: Hamiltonian) -> bool:
        best = state.x[:, state.energy.argmin(), None]
        shares = torch.linspace(0, 1, STRAGGLERS.barrier_points).to(best)
        path = hamiltonian.state_at(best + shares * (x[:, None] - best)).energy
        return bool(path[1:-1].max() > path[-1] + STRAGGLERS.barrier)
