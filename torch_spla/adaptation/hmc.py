"""Window adaptation for HMC, after Stan's: step size, mass matrix and trajectory length.

The step size adapts after every transition, and the mass matrix at the end of each window. There
is no U-turn criterion: a trajectory lasts a quarter period of the widest whitened direction, so
that all chains take the same number of steps.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.hmc import HMCInfo, HMCParameters
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential, State
from .mass_matrix import estimate_mass_matrix, widest_sd
from .step_size import StepSizeAdapter
from .stragglers import Stragglers


@dataclass(frozen=True)
class WindowConstants:
    quarter_period: float = 1.7  # a little over pi / 2, where a Gaussian's draws are independent
    first_steps: int = 3  # the limit on a trajectory's steps, which doubles with each window
    most_steps: int = 512
    most_steps_in_burn_in: int = 5
    remembered_numbers: int = 2**21  # of a window's draws, for the mass matrix
    # Regularisation of the mass matrix: weak during burn-in, stronger afterwards.
    burn_in_regularisation: float = 1e-8
    regularisation: float = 0.05
    burn_in_share: float = 0.6  # of the chains, the lowest in potential, that it is estimated from
    stable_change: float = math.log(2)  # of any element's log sd in one window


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

    def __init__(self, potential: Potential, state: State) -> None:
        self._potential = potential
        self.step_sizes, self.stragglers = StepSizeAdapter(state), Stragglers(potential)
        self._window: deque[tuple[Tensor, Tensor, Tensor]] = deque(
            maxlen=max(8, WINDOW.remembered_numbers // state.x.numel())
        )
        self._time, self._most_steps = WINDOW.quarter_period, WINDOW.first_steps
        self._num_windows = 0
        self._is_constrained = torch.zeros_like(state.x[:, 0], dtype=torch.bool)
        for name in potential.boundaries:
            self._is_constrained[potential.layout.rows[name]] = True
        gradient = state.gradient.abs().nan_to_num(0, 0).median(1).values
        self.mass_matrix = MassMatrix(gradient.clamp_min(1).rsqrt())
        self.refit()

    @property
    def integration_time(self) -> float:
        return self._time

    @property
    def most_steps(self) -> int:
        return self._most_steps

    def parameters(self) -> HMCParameters:
        step_sizes = self.step_sizes
        return HMCParameters(
            step_sizes.step_size,
            self.mass_matrix,
            self._mean_steps,
            self._prox_steps,
            excuses_rare_divergences=not step_sizes.times_raised,
        )

    def refit(self) -> HMCParameters:
        """Fit the trajectory length and the proxes to the present step size and mass matrix."""
        self._fit_length()
        # The prox then smooths a kink over about one step's move, so crossing it costs little.
        steps = min(self.step_sizes.median, 1) * self.mass_matrix.conditional_variances()
        steps = steps.clamp_min(torch.finfo(steps.dtype).tiny)
        self._prox_steps = self._potential.usable_prox_steps(steps)
        return self.parameters()

    def _fit_length(self) -> None:
        step_sizes = self.step_sizes
        self._mean_steps: float = self._most_steps
        if step_sizes.is_shared:
            time = self._time * step_sizes.time_scale
            step_sizes.reset_to(min(step_sizes.median, time))
            self._mean_steps = min(time / step_sizes.median, self._most_steps)

    def init(self) -> HMCParameters:
        self._window.clear()
        self.step_sizes.init()
        return self.parameters()

    def update(self, state: State, info: HMCInfo) -> HMCParameters:
        self.step_sizes.update(state, info.trajectory)
        self._fit_length()
        force = self._potential.force(state.x, state.gradient, self._prox_steps)
        self._window.append((state.x, force, state.energy))
        return self.parameters()

    def select_chains(self, state: State) -> Tensor | None:
        """Before `final`: the chains to go on from, if stragglers are to be replaced."""
        step_sizes, energies = self.step_sizes, torch.stack([e for *_, e in self._window], -1).T
        self._num_windows += 1
        self._was_in_burn_in, half = not step_sizes.is_shared, len(energies) // 2
        step_sizes.final()
        fall = (energies[:half].mean(0) - energies[half:].mean(0)).nanmedian()
        has_arrived = self._num_windows > 1 and fall < 1 + math.sqrt(len(state.x)) / 2
        if self._was_in_burn_in and not has_arrived:
            level = energies[-1].nan_to_num(math.inf)
            self._is_used = level <= level.kthvalue(math.ceil(WINDOW.burn_in_share * len(level)))[0]
            return None
        index = self.stragglers.replacements(state, step_sizes.step_size, energies)
        self._is_used = index == torch.arange(len(index), device=index.device)
        step_sizes.end_burn_in()
        step_sizes.select(index)
        return None if self._is_used.all() else index

    def final(self, state: State, has_divergences: bool) -> WindowResult:
        step_sizes, old = self.step_sizes, self.mass_matrix
        x, force, _ = (torch.stack(part, -1) for part in zip(*self._window, strict=True))
        first = x.shape[2] // 2 if self._was_in_burn_in else 0
        x, force = (v[:, self._is_used, first:] for v in (x, force))
        least_sd = old.conditional_variances().sqrt() * step_sizes.median / 30
        strength = WINDOW.regularisation if step_sizes.is_shared else WINDOW.burn_in_regularisation
        new = estimate_mass_matrix(x, force, least_sd, self._is_constrained, strength)
        is_stable = not self._was_in_burn_in and _change(old, new) < WINDOW.stable_change
        extra_steps, is_slow = 0, False
        if not self._was_in_burn_in:
            extra_steps = step_sizes.test_for_discontinuity(
                self._potential, state, self.parameters()
            )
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
        self._draws, self.mass_matrix = x, new
        self._time = WINDOW.quarter_period * max(widest_sd(new.whiten(x.flatten(1))), 1.0)
        return WindowResult(
            self.refit(), is_stable and bool(self._is_used.all()), is_slow, extra_steps
        )

    def freeze(self, most_steps: int, variances: Tensor | None, step_size: float) -> HMCParameters:
        """After the last window, when only the step size still adapts.

        `variances`, if given, replace the inverse mass matrix, and `step_size` then starts anew.
        """
        step_sizes = self.step_sizes
        step_sizes.end_burn_in()
        self._most_steps = max(1, min(WINDOW.most_steps, most_steps))
        step_sizes.reset_to(step_sizes.median if variances is None else step_size)
        if variances is not None:
            self.mass_matrix = MassMatrix(variances.sqrt())
            whitened = self.mass_matrix.whiten(self._draws.flatten(1))
            self._time = WINDOW.quarter_period * widest_sd(whitened)
            self.refit()
        self._fit_length()
        step_sizes.init()
        return self.parameters()


def _change(old: MassMatrix, new: MassMatrix) -> float:
    """Nearly the largest change in an element's log sd, marginal or conditional."""
    pairs = (
        (new.marginal_variances(), old.marginal_variances()),
        (new.conditional_variances(), old.conditional_variances()),
    )
    return max(float((ours / theirs).log().abs().quantile(0.98)) / 2 for ours, theirs in pairs)
