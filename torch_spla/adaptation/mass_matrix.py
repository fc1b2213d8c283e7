"""The adaptation of the mass matrix, for HMC and the unadjusted sampler alike.

It begins as the inverse of the curvature (`curvature`), and each window's draws refine it
(`fisher`). A window with enough draws for a dense estimate replaces it.
"""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from ..mcmc.hamiltonian import Hamiltonian
from ..mcmc.mass_matrix import MassMatrix
from . import fisher
from .curvature import CurvatureEstimator, Hessian


@dataclass(frozen=True)
class RefinementConstants:
    remembered_numbers: int = 2**20  # of a window's draws
    least_remembered_draws: int = 4
    # Regularisation of the estimate: weak during burn-in, and stronger afterwards. Forces do not
    # show a boundary, so under constraints no variance may exceed that of the draws.
    burn_in_regularisation: float = 1e-8
    regularisation: float = 0.05
    constrained_regularisation: float = 1.0
    stable_change: float = math.log(2)  # of any element's log sd in one window
    # Draws this wide in a whitened direction call for a dense estimate of the curvature.
    soft_sd: float = 2.5
    soft_windows: int = 2  # that have to show it, as chains that still drift look the same
    dense_updates: int = 5
    least_sd: float = 1 / 30  # of an element that has not moved, over the length of its step


REFINEMENT = RefinementConstants()


class MassMatrixAdapter:
    """Call `init`, `update` for each draw, and `final` at the end of each window.

    Attributes:
        curvature: the estimator in use.
        widest_sd: of the last window's draws in any whitened direction, and at least 1.
        is_stable: whether the last window changed the mass matrix little.
        extra_steps: gradients that the last `final` took.
    """

    def __init__(self, curvature: CurvatureEstimator, x: Tensor) -> None:
        self.curvature, self.mass_matrix = curvature, curvature.mass_matrix
        length = max(REFINEMENT.least_remembered_draws, REFINEMENT.remembered_numbers // x.numel())
        self._window: deque[tuple[Tensor, Tensor]] = deque(maxlen=length)
        self.widest_sd, self.is_stable, self.extra_steps = 1.0, False, 0
        self._has_tried_dense, self._soft_windows = False, 0

    def init(self) -> None:
        self._window.clear()

    def update(self, x: Tensor, force: Tensor) -> None:
        self._window.append((x, force))

    def latest_draws(self, count: int) -> list[Tensor]:
        """Up to `count` of the window's last positions, each of all the chains."""
        return [x for x, _ in self._window][-count:]

    def final(
        self,
        hamiltonian: Hamiltonian,
        step_size: float,
        *,
        chains: Tensor | slice = slice(None),
        is_drifting: bool = False,
        is_in_burn_in: bool = False,
        has_noisy_forces: bool = False,
        is_conditional: bool = False,
        has_jumps: bool = False,
    ) -> MassMatrix:
        """
        Args:
            hamiltonian: under which the window ran, at this `step_size`.
            chains: those whose draws count.
            is_drifting: only the second half of the window counts.
            is_in_burn_in: the draws have not spread out, so the estimate leans on the forces.
            has_noisy_forces: it leaves the forces out.
            is_conditional: no whitened force may have an sd above 1, as unadjusted steps need.
            has_jumps: the forces miss part of the potential, as they do under constraints.
        """
        window = list(self._window)[len(self._window) // 2 if is_drifting else 0 :]
        x, force = (torch.stack(part, -1)[:, chains] for part in zip(*window, strict=True))
        latest, latest_force = x[:, :, -1].contiguous(), force[:, :, -1].contiguous()
        x, force = _filled_across_planes(hamiltonian, x.flatten(1), force.flatten(1))
        x, force = (part - part.mean(1, keepdim=True) for part in (x, force))
        constraints, old, self.extra_steps = hamiltonian.potential.constraints, self.mass_matrix, 0
        strength = REFINEMENT.burn_in_regularisation if is_in_burn_in else REFINEMENT.regularisation
        if has_jumps or (constraints.rows & ~constraints.needs_diagonal).any():
            strength = REFINEMENT.constrained_regularisation
        least = REFINEMENT.least_sd * step_size
        candidates, is_diagonal = [], constraints.needs_diagonal
        if not has_noisy_forces:
            least_sd = least * old.conditional_variances().sqrt()
            candidates += [fisher.estimate(x, force, least_sd, is_diagonal, strength)]
        if has_noisy_forces or not fisher.allows_dense(*x.shape):
            base = self._fresh_curvature(hamiltonian, latest, latest_force)
            whitened = base.whiten(x)
            if has_noisy_forces:
                inner = fisher.widened(whitened, is_diagonal)
                candidates += [base.refined(inner)]
            elif base.rank:
                least_sd, forces = torch.full_like(x[:, 0], least), base.whiten_force(force)
                inner = fisher.estimate(whitened, forces, least_sd, is_diagonal, strength)
                candidates += [base.refined(inner)]
        new = candidates[0]
        if len(candidates) > 1:
            new = min(candidates, key=lambda candidate: fisher.divergence(candidate, x, force))
        if not (has_noisy_forces or is_in_burn_in or self._has_tried_dense):
            new = self._dense_if_better(new, hamiltonian, x, force, latest, latest_force)
        if is_conditional and not has_noisy_forces:
            stiffness = new.whiten_force(force).square().mean(1).nan_to_num(1, 1).clamp_min(1)
            new = new.refined(MassMatrix.of(stiffness.rsqrt()))
        self.is_stable = _change(old, new) < REFINEMENT.stable_change
        self._draws = x
        return self.fix(new)

    def fix(self, mass_matrix: MassMatrix) -> MassMatrix:
        """Take this one, and measure the last window's draws under it."""
        self.mass_matrix = mass_matrix
        self.widest_sd = max(fisher.widest_sd(mass_matrix.whiten(self._draws)), 1.0)
        return mass_matrix

    def _dense_if_better(
        self,
        fitted: MassMatrix,
        hamiltonian: Hamiltonian,
        x: Tensor,
        force: Tensor,
        latest: Tensor,
        latest_force: Tensor,
    ) -> MassMatrix:
        """Nearly collinear columns leave soft directions, which draws explore too slowly."""
        dense = self.curvature.densified()
        if dense is None or fisher.widest_sd(self.mass_matrix.whiten(x)) < REFINEMENT.soft_sd:
            return fitted
        self._soft_windows += 1
        if self._soft_windows < REFINEMENT.soft_windows:
            return fitted
        self._has_tried_dense = True
        for _ in range(REFINEMENT.dense_updates):
            self._update(dense, hamiltonian, latest, latest_force)
            if fisher.divergence(dense.mass_matrix, x, force) > fisher.divergence(fitted, x, force):
                return fitted
            if dense.change < 2:
                break
        self.curvature = dense
        return dense.mass_matrix

    def _update(
        self, curvature: CurvatureEstimator, hamiltonian: Hamiltonian, x: Tensor, force: Tensor
    ) -> None:
        seed = int(torch.randint(2**62, (), device="cpu"))
        hessian = Hessian(hamiltonian, x, x[:, :1], seed)
        curvature.update(hessian, x, force[:, :1])
        self.extra_steps += hessian.evaluations // x.shape[1]

    def _fresh_curvature(self, hamiltonian: Hamiltonian, x: Tensor, force: Tensor) -> MassMatrix:
        """That of the search, if it would take a pass over a large data set."""
        if not hamiltonian.potential.subsampled_rows:
            self._update(self.curvature, hamiltonian, x, force)
        return self.curvature.mass_matrix


def _filled_across_planes(
    hamiltonian: Hamiltonian, x: Tensor, force: Tensor
) -> tuple[Tensor, Tensor]:
    """A simplex has no width across its plane. A unit Gaussian there keeps the estimate regular."""
    if not hamiltonian.potential.constraints:
        return x, force
    mass_matrix, across = hamiltonian.mass_matrix, torch.randn_like(x)
    hamiltonian.reflector.tangent_(along := across.clone())
    if not across.sub_(along).any():
        return x, force
    forces = mass_matrix.colour_force(hamiltonian.whitened(force) + across)
    return x + mass_matrix.colour(across), forces


def _change(old: MassMatrix, new: MassMatrix) -> float:
    """Nearly the largest change in an element's log sd, marginal or conditional."""
    pairs = (
        (new.marginal_variances(), old.marginal_variances()),
        (new.conditional_variances(), old.conditional_variances()),
    )
    changes = ((ours / theirs).log().abs() / 2 for ours, theirs in pairs)
    return max(float(c.kthvalue(math.ceil(0.98 * len(c))).values) for c in changes)
