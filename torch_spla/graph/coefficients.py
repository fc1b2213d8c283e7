"""Sampling the covariates' coefficients, beta, by the Metropolis-adjusted Langevin algorithm.

x and beta are strongly correlated, so they are proposed jointly. A change in beta comes with the
opposite change in x, by as much of it as x would absorb under a Gaussian approximation of the
posterior. The accept step (MALA: Roberts and Tweedie, 1996) corrects for the approximation.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import trend_operands as op
from ..kernels.trend import TrendKernel
from .problem import TrendProblem


class ProposalConstants(NamedTuple):
    """The constants of the MALA step."""

    # The step size is uniform in this range for one coefficient, in conditional sds.
    step_size_range: tuple[float, float] = (0.6, 1.3)
    dimension_exponent: float = -1 / 6  # MALA's optimal scaling (Roberts and Rosenthal, 1998)
    max_correction: float = 30.0  # the largest factor between measured and approximate curvature


_PROPOSAL = ProposalConstants()


def first_guess(problem: TrendProblem) -> np.ndarray:
    """A starting beta: weighted least squares on differences along edges, where x matters least."""
    assert problem.covariates is not None
    edges, precision = problem.differences.edges, problem.precision
    u, v = edges.source.numpy(), edges.target.numpy()
    weight = np.sqrt(precision[u] * precision[v] / (precision[u] + precision[v]).clip(1e-300))
    both = np.column_stack([problem.covariates.values, problem.y])
    rows = np.vstack(
        [(both[u] - both[v]) * weight[:, None], 0.1 * both * precision[:, None] ** 0.5]
    )
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]


class Coefficients:
    """The state of beta and its update. `beta` is `[p, chains]`, for standardised covariates."""

    def __init__(self, problem: TrendProblem, kernel: TrendKernel, start: np.ndarray) -> None:
        assert problem.covariates is not None
        self.problem, self.kernel, self.covariates = problem, kernel, problem.covariates
        self.beta = kernel.tensor(start)[:, None].repeat(1, op.CHAINS)
        self._values = kernel.tensor(self.covariates.values)
        self._level = kernel.tensor(self.covariates.level / self.covariates.unit)
        self._units = kernel.tensor(problem.unit / self.covariates.unit)
        self._nodes = kernel.memory.nodes.T[:, :, None]
        self._squared_gradients, self._moves, self._correction = self.beta.new_zeros(()), 0, 1.0
        self._update_shift()

    def _update_shift(self) -> None:
        """Give the kernel `covariates @ beta`, which it adds to x in the likelihood."""
        torch.matmul(self._values, self.beta, out=self.kernel.memory.shift)

    def reported(self) -> Tensor:
        """`[chains, p]`: beta in the user's units."""
        return self.beta.T * self._units

    def intercepts(self) -> Tensor:
        """`[chains, nodes]`: what centring the covariates has added to x."""
        return (self._level @ self.beta).T

    def mean_shift(self) -> np.ndarray:
        """`[nodes]`: `covariates @ beta`, averaged over the chains."""
        return self.covariates.values @ self.beta.mean(1).cpu().numpy()

    def set_directions(self, x: np.ndarray, precision: np.ndarray, lam: float) -> None:
        """Compute whitened proposal directions, from the Gaussian approximation around `x`."""
        problem, part = self.problem.unsplit or self.problem, self.problem.part
        assert problem.covariates is not None
        x, precision = (part.whole(torch.from_numpy(own)).numpy() for own in (x, precision))
        differences, values = problem.differences, problem.covariates.values
        stiffness = differences.stiffness(x, lam, problem.size - problem.components)
        absorbed = differences.smooth(values, precision, stiffness)
        rest, absorbed_differences = values - absorbed, differences(absorbed)
        curvature = rest.T @ (precision[:, None] * rest) + absorbed_differences.T @ (
            stiffness[:, None] * absorbed_differences
        )
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        whitening = eigenvectors / np.sqrt(eigenvalues.clip(1e-14 * eigenvalues.max()))
        self._beta_directions = self.kernel.tensor(whitening)
        self._x_directions = self.kernel.tensor(-absorbed[part.nodes] @ whitening)
        self._predictor_directions = self.kernel.tensor(rest[part.nodes] @ whitening)

    def adapt(self) -> None:
        """Correct the step size by the measured curvature, which is the mean squared gradient."""
        if self._moves:
            measured = float(self._squared_gradients) / self._moves
            limit = _PROPOSAL.max_correction
            self._correction = min(max(measured, 1 / limit), limit)
            self._squared_gradients, self._moves = torch.zeros_like(self._squared_gradients), 0

    def _measure(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each chain's potential, its gradient along the directions, and the kernel's totals."""
        kernel, memory = self.kernel, self.kernel.memory
        kernel.measure()
        totals = kernel.totals()
        lam, precision = memory.chains[op.LAM], memory.chains[op.PRECISION]
        misfit = precision * totals[op.MISFIT] / 2
        likelihood = self.problem.likelihood
        if not likelihood.is_gaussian:
            distance = (kernel.field() + memory.shift - self._nodes[op.ANCHOR]).to(totals.dtype)
            size, counts = self._nodes[op.SIZE], self._nodes[op.COUNT]
            misfit = likelihood.negative_log_density(distance, size, counts).sum(0)
            misfit = self.problem.part.total(misfit)
        gradient = self._x_directions.T @ kernel.field(
            op.OTHER
        ) + self._predictor_directions.T @ kernel.field(op.SPARE)
        return lam * totals[op.VARIATION] + misfit, self.problem.part.total(gradient), totals

    def _move_by(self, distance: Tensor) -> None:
        self.kernel.field().add_(self._x_directions @ distance)
        self.beta += self._beta_directions @ distance
        self._update_shift()

    def move(self, generator: torch.Generator | None) -> Tensor:
        """One MALA step, as one leapfrog step. Returns the kernel's totals at the new state."""
        momentum = torch.empty_like(self.beta).normal_(generator=generator)
        step_size, uniform = self.beta.new_empty(2, op.CHAINS).uniform_(generator=generator)
        low, high = _PROPOSAL.step_size_range
        step_size = low + (high - low) * step_size
        step_size *= len(self.beta) ** _PROPOSAL.dimension_exponent / self._correction**0.5
        old_potential, gradient, old_totals = self._measure()
        self._squared_gradients, self._moves = (
            self._squared_gradients + gradient.square().mean(),
            self._moves + 1,
        )
        half_momentum = momentum - step_size * gradient / 2
        self._move_by(distance := step_size * half_momentum)
        potential, gradient, totals = self._measure()
        kinetic_change = (
            (half_momentum - step_size * gradient / 2).square() - momentum.square()
        ).sum(0) / 2
        accepted = uniform.log() < old_potential - potential - kinetic_change
        self._move_by(-distance * ~accepted)
        return totals.where(accepted, old_totals)
