"""Window adaptation for HMC, after Stan's: step size, mass matrix and trajectory length.

The step size adapts after every transition, and the mass matrix at the end of each window. There
is no U-turn criterion: a trajectory lasts a quarter period of the widest whitened direction, so
that all chains take the same number of steps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.hamiltonian import Hamiltonian, State
from ..mcmc.hmc import HMCInfo, HMCParameters
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential
from .mass_matrix import MassMatrixAdapter
from .newton import Start
from .outliers import OUTLIERS, brought_back
from .step_size import StepSizeAdapter
from .stragglers import Stragglers


@dataclass(frozen=True)
class WindowConstants:
    quarter_period: float = 1.7  # a little over pi / 2, where a Gaussian's draws are independent
    pressed_stretch: float = 0.5  # added against a wall, where the tails are exponential
    first_steps: int = 3  # the limit on a trajectory's steps, which doubles with each window
    most_steps: int = 512
    most_steps_in_burn_in: int = 5
    burn_in_share: float = 0.6  # of the chains, the lowest in potential, for the mass matrix
    # Kinks are rounded as for this share of the step. The accept step pays for the rounding itself.
    rounding: float = 0.5


WINDOW = WindowConstants()


class WindowResult(NamedTuple):
    parameters: HMCParameters
    is_stable: bool  # nothing changed much, so warm-up may end
    is_slow: bool  # the mass matrix is stable, but the step size far below a Gaussian's
    extra_steps: int  # gradients that the adapter itself took


class HMCAdapter:
    """Call `init`, `update` after each transition, and `final` at the end of each window.

    Each returns parameters. In burn-in, while the potential is still falling, each chain has a
    step size of its own.
    """

    def __init__(self, potential: Potential, start: Start, masses: MassMatrixAdapter) -> None:
        self._potential, self._masses, self._x = potential, masses, start.x
        self.step_sizes, self.stragglers = StepSizeAdapter(start.x), Stragglers(len(start.x))
        self._energies: list[Tensor] = []
        self._mean_force: Tensor | None = None
        self._force_sums = torch.zeros_like(start.x) if potential.constraints else None
        self._most_steps, self._num_windows = WINDOW.first_steps, 0
        self._least_burn_in = 1 if start.has_arrived else 2  # windows
        self.refit()

    @property
    def integration_time(self) -> float:
        stretch = 1 + WINDOW.pressed_stretch * self.step_sizes.pressure
        return WINDOW.quarter_period * self._masses.widest_sd * stretch

    @property
    def most_steps(self) -> int:
        return self._most_steps

    def parameters(self) -> HMCParameters:
        step_sizes = self.step_sizes
        return HMCParameters(
            step_sizes.step_size,
            self._hamiltonian,
            self._mean_steps,
            excuses_rare_divergences=not step_sizes.times_raised,
        )

    def refit(self) -> HMCParameters:
        """Fit the trajectory length and the rounding to the present step size and mass matrix."""
        self._fit_length()
        self._hamiltonian = self.hamiltonian_for(self.step_sizes.median)
        if self._mean_force is not None:
            self.step_sizes.set_pressure(self._hamiltonian.reflector.gravity)
            self._fit_length()
        return self.parameters()

    def hamiltonian_for(self, step_size: float) -> Hamiltonian:
        rounding_step = WINDOW.rounding * min(step_size, 1)
        return Hamiltonian(
            self._potential,
            self._masses.mass_matrix,
            self._x,
            rounding_step,
            mean_force=self._mean_force,
        )

    def _fit_length(self) -> None:
        step_sizes = self.step_sizes
        self._mean_steps: float = self._most_steps
        if step_sizes.is_shared:
            time = self.integration_time * step_sizes.time_scale
            step_sizes.reset_to(min(step_sizes.median, time))
            self._mean_steps = min(time / step_sizes.median, self._most_steps)

    def init(self) -> HMCParameters:
        self._energies.clear()
        if self._force_sums is not None:
            self._force_sums.zero_()
        self._masses.init()
        self.step_sizes.init()
        return self.parameters()

    def update(self, state: State, info: HMCInfo) -> HMCParameters:
        self.step_sizes.update(state, info)
        self._fit_length()
        self._masses.update(state.x, state.force)
        self._energies.append(state.energy)
        if self._force_sums is not None:
            self._force_sums += state.force
        return self.parameters()

    def select_chains(self, state: State) -> Tensor | None:
        """Before `final`: the chains to go on from, if stragglers are to be replaced."""
        step_sizes, energies = self.step_sizes, torch.stack(self._energies)
        self._num_windows += 1
        self._was_in_burn_in, half = not step_sizes.is_shared, len(energies) // 2
        step_sizes.final()
        fall = (energies[:half].mean(0) - energies[half:].mean(0)).nanmedian()
        is_level = fall < 1 + math.sqrt(len(state.x)) / 2
        has_arrived = self._num_windows >= self._least_burn_in and is_level
        if self._was_in_burn_in and not has_arrived:
            level = energies[-1].nan_to_num(math.inf)
            self._is_used = level <= level.kthvalue(math.ceil(WINDOW.burn_in_share * len(level)))[0]
            return None
        index = self.stragglers.replacements(state, step_sizes.step_size, energies)
        self._is_used = index == torch.arange(len(index), device=index.device)
        step_sizes.end_burn_in()
        step_sizes.select(index)
        return None if self._is_used.all() else index

    def bring_back_outliers(self, state: State) -> Tensor | None:
        """After `select_chains`: new positions, if some chains are far out on a slope."""
        if not self.step_sizes.is_shared or self._num_windows > OUTLIERS.windows:
            return None
        if (moved := brought_back(state, self._hamiltonian)) is not None:
            others = self._is_used & (moved == state.x).all(0)
            self._is_used = others if others.any() else self._is_used
        return moved

    def final(self, state: State, has_divergences: bool) -> WindowResult:
        step_sizes, masses, self._x = self.step_sizes, self._masses, state.x
        masses.final(
            self._hamiltonian,
            step_sizes.median,
            chains=self._is_used,
            is_drifting=self._was_in_burn_in,
            is_in_burn_in=not step_sizes.is_shared,
            has_jumps=step_sizes.is_discontinuous,
        )
        if self._force_sums is not None and step_sizes.is_shared:
            self._mean_force = self._typical(self._force_sums / len(self._energies))
        is_stable = not self._was_in_burn_in and masses.is_stable
        extra_steps, is_slow = masses.extra_steps, False
        if not self._was_in_burn_in:
            knew_of_jumps = step_sizes.is_discontinuous
            extra_steps += step_sizes.test_for_discontinuity(state, self.parameters())
            if step_sizes.is_discontinuous:
                # Only a window that adapted to the jumps, and let the chains move, shows stability.
                is_stable &= knew_of_jumps and step_sizes.crosses_an_sd(len(self._energies))
            is_short = step_sizes.median < step_sizes.gaussian / 5
            is_slow = is_stable and is_short and not step_sizes.is_discontinuous
            least = 0 if is_stable else step_sizes.gaussian / 2
            step_sizes.reset_to(max(step_sizes.median, least))
        elif step_sizes.is_shared:
            step_sizes.reset_to(step_sizes.gaussian / 2)
        else:
            step_sizes.recentre()
        if has_divergences and is_stable:
            step_sizes.raise_target()
        # A long burn-in is along a curved valley, where longer trajectories pay.
        in_burn_in = max(WINDOW.most_steps_in_burn_in, 2 * (self._num_windows - 2))
        limit = WINDOW.most_steps if step_sizes.is_shared else in_burn_in
        self._most_steps = min(2 * self._most_steps, limit)
        return WindowResult(
            self.refit(), is_stable and bool(self._is_used.all()), is_slow, extra_steps
        )

    def _typical(self, forces: Tensor) -> Tensor:
        """The median over the chains, as a force that is singular at a wall may have no mean."""
        median = self._hamiltonian.whitened(forces).nan_to_num_(0, 0, 0).median(1, keepdim=True)
        return self._hamiltonian.mass_matrix.colour_force(median.values)

    def freeze(self, most_steps: int, variances: Tensor | None, step_size: float) -> HMCParameters:
        """After the last window, when only the step size still adapts.

        `variances`, if given, replace the inverse mass matrix, and `step_size` then starts anew.
        """
        step_sizes = self.step_sizes
        step_sizes.end_burn_in()
        self._most_steps = max(1, min(WINDOW.most_steps, most_steps))
        step_sizes.reset_to(step_sizes.median if variances is None else step_size)
        if variances is not None:
            self._masses.fix(MassMatrix.of(variances.sqrt()))
            self.refit()
        self._fit_length()
        step_sizes.init()
        return self.parameters()
