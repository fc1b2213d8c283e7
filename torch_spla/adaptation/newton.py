"""The search that brings the chains near a mode, by damped Newton steps with a shared Hessian.

Each chain has a line search of its own, so chains in different basins stay apart. A chain moves
only along whitened directions in which it is more than two sds out. An optimiser would go on, and
sink into the funnel of a hierarchical model. For terms this is iteratively reweighted least
squares, and under constraints an interior-point method. With mini-batches it runs on growing
subsets of the rows.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.false_minima import is_false_minimum
from ..mcmc.hamiltonian import Hamiltonian, State
from ..mcmc.potential import Potential
from .curvature import CurvatureEstimator, Hessian, absolute, held_randomness


@dataclass(frozen=True)
class NewtonConstants:
    dead_zone: float = 2.0  # sds
    max_iterations: int = 60
    arrived_share: float = 0.75  # of the chains
    stable_change: float = 3.0  # of any sd in one iteration
    patience: int = 3  # iterations after arrival, for the mass matrix to settle
    still_growing: float = 9.0  # a change of an sd that does not count against that patience
    trials: int = 5  # of a line search
    flat_slope: float = 0.1  # a line search ends at this share of its first slope
    rounding_step: float = 0.35  # the step size for which kinks are rounded
    jitter: float = 0.5  # of the first sds, so that chains with one start can part
    least_rows: int = 4096  # of the first subset, or:
    rows_per_element: int = 100
    subset_growth: int = 8
    last_subset_share: float = 1 / 16  # its mode is about four sds from that of all rows
    # A shared Hessian does not fit if most steps are shorter than this, at negative curvature.
    short_step: float = 0.2
    slow_gain: float = 20.0  # and gain less than this times the root of the size
    misfits: int = 2  # such iterations, after which chains that have a burn-in go back to the start
    small_gain: float = 0.1  # for each element, a fifth of what a draw has above the mode
    straggler_gain: float = 100.0  # times the typical chain's
    stuck_margin: float = 5.0  # of the potential, for each element
    plateau_height: float = 100.0  # such margins


NEWTON = NewtonConstants()


class Start(NamedTuple):
    x: Tensor
    curvature: CurvatureEstimator
    has_arrived: bool
    is_straggler: Tensor  # by chain: it is still on a steep slope


def subset_sizes(rows: int, size: int) -> list[int]:
    least = max(NEWTON.least_rows, NEWTON.rows_per_element * size)
    if rows <= 2 * least:
        return [max(rows, least)]
    sizes = [max(least, int(rows * NEWTON.last_subset_share))]
    while sizes[0] >= 2 * least:
        sizes.insert(0, max(least, sizes[0] // NEWTON.subset_growth))
    return sizes


class NewtonSearch:
    """
    Args:
        count_steps: is told of the gradients taken, in units of all the chains.
        may_give_up: the chains have a burn-in of their own, which is safer where the potential is
            not convex and the chains see different curvatures, as in a mixture model.
    """

    def __init__(
        self,
        potential: Potential,
        x: Tensor,
        max_steps: int,
        count_steps: Callable[[int], None],
        may_give_up: bool,
    ) -> None:
        self._potential, self._constraints, self._x = potential, potential.constraints, x
        self._misfits_left = NEWTON.misfits if may_give_up else math.inf
        self._steps_left, self._count_steps = max_steps, count_steps
        self._seed = int(torch.randint(2**62, (), device="cpu"))
        self._lengths = torch.ones_like(x[0])  # of each chain's last step, over Newton's
        self._gains = torch.zeros_like(x[0])
        self._is_stuck = torch.zeros_like(x[0], dtype=torch.bool)

    def run(self) -> Start:
        potential, x = self._potential, self._x
        sizes = subset_sizes(potential.subsampled_rows, len(x))
        for rows in sizes:
            with potential.target.holding_batches(rows):
                if rows == sizes[0]:
                    with self._held():
                        gradient = potential.loss(x)[1]
                    self._curvature = CurvatureEstimator(potential, x, gradient)
                    self._jitter(self._hamiltonian(rows))
                has_arrived = self._descend(rows)
            if not self._misfits_left:
                self._x, self._curvature = x, CurvatureEstimator(potential, x, gradient)
                break
        typical = self._gains.median().clamp_min(len(x))
        is_straggler = ~(self._gains < NEWTON.straggler_gain * typical) | self._is_stuck
        return Start(self._x, self._curvature, has_arrived, is_straggler)

    def _held(self) -> AbstractContextManager[None]:
        return held_randomness(self._potential, self._seed, self._x.device)

    def _hamiltonian(self, rows: int) -> Hamiltonian:
        mass_matrix = self._curvature.mass_matrix
        with self._held():
            return Hamiltonian(self._potential, mass_matrix, self._x, NEWTON.rounding_step, rows)

    def _spend(self, steps: int) -> None:
        self._steps_left -= steps
        self._count_steps(steps)

    def _evaluate(self, hamiltonian: Hamiltonian, x: Tensor) -> State:
        """With the log barrier, whose minimum lies about an sd inside, as the mass does."""
        self._spend(1)
        with self._held():
            state = hamiltonian.state_at(x)
        energy = state.energy + (0 * state.gradient).sum(0)
        force = state.force
        if self._constraints:
            barrier = self._constraints.barrier(x)
            energy, force = energy + barrier.value, force + barrier.gradient
        return State(x, state.gradient, force, energy.nan_to_num(*[math.inf] * 3))

    def _move(self, hamiltonian: Hamiltonian, start: State, x: Tensor) -> State:
        """The state at `x`, whose energy is infinite if it fell only by rounding error."""
        end = self._evaluate(hamiltonian, x)
        is_false = is_false_minimum(
            lambda near: self._evaluate(hamiltonian, near).energy, x, end.energy, start.energy
        )
        return end._replace(energy=end.energy.masked_fill(is_false, math.inf))

    def _jitter(self, hamiltonian: Hamiltonian) -> None:
        start, moved = self._evaluate(hamiltonian, self._x), self._x.clone()
        hamiltonian.reflector.drift_(moved, NEWTON.jitter * hamiltonian.draw_velocity(moved))
        energy = self._move(hamiltonian, start, moved).energy
        is_sound = energy - start.energy < 10 * len(moved) + start.energy.abs()
        self._x = torch.where(is_sound, moved, self._x)

    def _descend(self, rows: int) -> bool:
        curvature, waited, has_arrived = self._curvature, 0, False
        for _ in range(NEWTON.max_iterations):
            hamiltonian = self._hamiltonian(rows)
            state = self._evaluate(hamiltonian, self._x)
            centre = state.of_chains(state.energy.median(0, keepdim=True).indices)
            hessian = Hessian(hamiltonian, state.x, centre.x, self._seed)
            curvature.update(hessian, state.x, centre.force)
            self._spend(-(-hessian.evaluations // state.x.shape[1]))
            self._line_search(hamiltonian, state, self._direction(state))
            is_short = self._lengths.median() < NEWTON.short_step
            is_slow = self._gains.median() < NEWTON.slow_gain * math.sqrt(len(state.x))
            self._misfits_left -= bool(is_short and is_slow) and not curvature.is_convex
            if not self._misfits_left:
                return False
            is_near = self._gains < 1 + math.sqrt(len(state.x)) + NEWTON.small_gain * len(state.x)
            has_arrived = float(is_near.float().mean()) >= NEWTON.arrived_share
            is_growing = curvature.change > NEWTON.still_growing and curvature.flatness().max() < 1
            waited += has_arrived and not is_growing
            is_stable = curvature.change < NEWTON.stable_change or waited >= NEWTON.patience
            if (has_arrived and is_stable) or self._steps_left <= 0:
                break
        return has_arrived

    def _direction(self, state: State) -> Tensor:
        mass_matrix, hessian = self._curvature.mass_matrix, self._curvature.whitened_hessian
        if not self._constraints:
            return -mass_matrix.colour(_beyond_dead_zone(mass_matrix.whiten_force(state.force)))
        # Each chain is near boundaries of its own. The second part is the scaling of Coleman and
        # Li (1996), with which a step does not run into a bound that the force pushes against.
        barrier = self._constraints.barrier(state.x)
        reflector = self._constraints.under(mass_matrix)
        pressure = (-(state.force - barrier.gradient) * barrier.gradient).clamp_min(0)
        if hessian is None:
            stiffness = mass_matrix.conditional_variances()[:, None] * (barrier.diagonal + pressure)
            damping = stiffness.clamp_min(1).rsqrt()
            whitened = mass_matrix.whiten_force(damping * state.force)
            reflector.tangent_(whitened)
            return -damping * mass_matrix.colour(_beyond_dead_zone(whitened))
        identity = torch.eye(len(hessian), dtype=state.x.dtype, device=state.x.device)
        root = mass_matrix.colour(identity)
        products = barrier.times(root) + pressure.T[:, :, None] * root
        reflector.tangent_(projector := identity.clone())
        root, products, projector, force, identity = (
            part.cpu().double() for part in (root, products, projector, state.force, identity)
        )
        matrices = projector @ (absolute(hessian) + root.T @ products) @ projector
        ridge = 1e-6 + 1e-7 * matrices.diagonal(dim1=1, dim2=2)
        factors, failures = torch.linalg.cholesky_ex(
            matrices + (identity - projector) + ridge.diag_embed()
        )
        factors = torch.where(failures[:, None, None] > 0, identity, factors)
        gradients = (projector @ root.T @ force).T[:, :, None]
        whitened = _beyond_dead_zone(torch.linalg.solve_triangular(factors, gradients, upper=False))
        steps = torch.linalg.solve_triangular(factors.mT, whitened, upper=True)[:, :, 0].T
        return (-root @ projector @ steps).to(state.x.dtype).to(state.x.device)

    def _line_search(self, hamiltonian: Hamiltonian, start: State, direction: Tensor) -> None:
        """Secant steps on each chain's slope, and backtracking where the potential rose."""
        direction = direction.nan_to_num(0, 0, 0)
        has_values = all(term.has_value for _, term in hamiltonian.terms)
        first_slope = (start.force * direction).sum(0)
        # The shared Hessian does not fit a chain whose scale parameter is far off, so it gains
        # little. It is far above the rest and on a slope, or higher still on what seems a plateau.
        margin = NEWTON.stuck_margin * (len(start.x) + NEWTON.dead_zone**2)
        height = (start.energy - start.energy.median()) / margin
        self._is_stuck = ((height > 1) & (-first_slope > margin)) | (height > NEWTON.plateau_height)
        # The slope at which a chain has crossed the dead zone's edge is not 0, but about this.
        whitened = self._curvature.mass_matrix.whiten(direction)
        last_slope = torch.maximum(-NEWTON.dead_zone * whitened.abs().sum(0), 0.9 * first_slope)
        length = self._lengths.sqrt().clamp_max(1)
        best, gains, is_done = start.x, torch.zeros_like(first_slope), first_slope > -1e-3
        for _ in range(NEWTON.trials):
            if float(is_done.float().mean()) > 0.9:
                break
            x = start.x + length * direction
            x = self._constraints.pull_inside(start.x, x) if self._constraints else x
            end = self._move(hamiltonian, start, x)
            slope = (end.force * direction).sum(0)
            # The trapezoid rule stands in for a value that is missing, or lost to rounding.
            gain = (start.energy - end.energy).to(gains.dtype).nan_to_num(-math.inf)
            by_slopes = ((start.force + end.force) * (start.x - x)).sum(0) / 2
            rounding = 4 * torch.finfo(end.energy.dtype).eps * start.energy.abs()
            is_known = gain.abs() > rounding if has_values else ~end.energy.isfinite()
            gain = torch.where(is_known, gain, by_slopes)
            is_better = (gain > gains) & ~is_done
            best, gains = torch.where(is_better, x, best), torch.where(is_better, gain, gains)
            left = (slope - last_slope) / (first_slope - last_slope)
            is_done = is_done | torch.where(is_better, left < NEWTON.flat_slope, gains > 0)
            longer = (1 / (1 - left).clamp_min(0)).clamp(2, 8)
            shorter = (-first_slope * length / (-2 * (gain + first_slope * length))).nan_to_num(0)
            factor = torch.where(is_better, longer, shorter.clamp(0.03, 0.5))
            self._lengths = torch.where(is_better | (gains == 0), length, self._lengths)
            length = torch.where(is_done, length, length * factor)
        # A chain whose every trial was too long has not arrived.
        self._x = best
        self._gains = torch.where(is_done | (gains > 0), gains, -first_slope * length)


def _beyond_dead_zone(whitened: Tensor) -> Tensor:
    return torch.nn.functional.softshrink(whitened, NEWTON.dead_zone)
