"""The covariates' coefficients, and their move.

With x held, the data pin beta, and with their sum held, the prior does. So x moves against beta
by as much as it would absorb in a Gaussian approximation, and the move is accepted or rejected.
"""

import numpy as np
import torch
from torch import Tensor

from ..kernels import trend_operands as op
from ..kernels.trend import TrendKernel
from .problem import TrendProblem

_TIMES = (0.6, 1.3)  # of the leapfrog step, in conditional sds, for one coefficient
_MOST_CORRECTION = 30.0  # of the approximation's curvature by the measured one


def first_guess(problem: TrendProblem) -> np.ndarray:
    """Weighted least squares on the differences along the edges, which x explains least."""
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
    """`beta` is `[p, chains]`, in the units of the standardised covariates."""

    def __init__(self, problem: TrendProblem, kernel: TrendKernel, start: np.ndarray) -> None:
        assert problem.covariates is not None
        self.problem, self.kernel, self.covariates = problem, kernel, problem.covariates
        self.beta = kernel.tensor(start)[:, None].repeat(1, op.CHAINS)
        self._values = kernel.tensor(self.covariates.values)
        self._level = kernel.tensor(self.covariates.level / self.covariates.unit)
        self._units = kernel.tensor(problem.unit / self.covariates.unit)
        self._nodes = kernel.memory.nodes.T[:, :, None]
        self._squares, self._moves, self._correction = self.beta.new_zeros(()), 0, 1.0
        self._shift()

    def _shift(self) -> None:
        torch.matmul(self._values, self.beta, out=self.kernel.memory.shift)

    def reported(self) -> Tensor:
        return self.beta.T * self._units

    def intercepts(self) -> Tensor:
        """`[chains, nodes]`: what centring the covariates has added to x."""
        return (self._level @ self.beta).T

    def mean_shift(self) -> np.ndarray:
        return self.covariates.values @ self.beta.mean(1).cpu().numpy()

    def aim(self, x: np.ndarray, precision: np.ndarray, lam: float) -> None:
        """Choose the directions, for data of this precision and a signal near `x`."""
        problem, part = self.problem.unsplit or self.problem, self.problem.part
        assert problem.covariates is not None
        x, precision = (part.whole(torch.from_numpy(own)).numpy() for own in (x, precision))
        differences, values = problem.differences, problem.covariates.values
        stiffness = differences.stiffness(x, lam, problem.size - problem.components)
        absorbed = differences.smooth(values, precision, stiffness)
        rest, rough = values - absorbed, differences(absorbed)
        curvature = rest.T @ (precision[:, None] * rest) + rough.T @ (stiffness[:, None] * rough)
        sizes, axes = np.linalg.eigh(curvature)
        whitening = axes / np.sqrt(sizes.clip(1e-14 * sizes.max()))
        self._of_beta = self.kernel.tensor(whitening)
        self._of_x = self.kernel.tensor(-absorbed[part.nodes] @ whitening)
        self._of_sum = self.kernel.tensor(rest[part.nodes] @ whitening)

    def learn(self) -> None:
        """The slope's mean square is the mean curvature."""
        if self._moves:
            measured = float(self._squares) / self._moves
            self._correction = min(max(measured, 1 / _MOST_CORRECTION), _MOST_CORRECTION)
            self._squares, self._moves = torch.zeros_like(self._squares), 0

    def _measure(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each chain's potential, its slope along the directions, and the kernel's totals."""
        kernel, m = self.kernel, self.kernel.memory
        kernel.measure()
        totals = kernel.totals()
        lam, precision = m.chains[op.LAM], m.chains[op.PRECISION]
        misfit = precision * totals[op.MISFIT] / 2
        likelihood = self.problem.likelihood
        if not likelihood.is_gaussian:
            distance = (kernel.field() + m.shift - self._nodes[op.ANCHOR]).to(totals.dtype)
            size, counts = self._nodes[op.SIZE], self._nodes[op.COUNT]
            misfit = likelihood.negative_log_density(distance, size, counts).sum(0)
            misfit = self.problem.part.total(misfit)
        slope = self._of_x.T @ kernel.field(op.OTHER) + self._of_sum.T @ kernel.field(op.SPARE)
        return lam * totals[op.VARIATION] + misfit, self.problem.part.total(slope), totals

    def _go(self, distance: Tensor) -> None:
        self.kernel.field().add_(self._of_x @ distance)
        self.beta += self._of_beta @ distance
        self._shift()

    def move(self, generator: torch.Generator | None) -> Tensor:
        """One Metropolis-adjusted Langevin step. Returns the kernel's totals after it."""
        velocity = torch.empty_like(self.beta).normal_(generator=generator)
        time, chance = self.beta.new_empty(2, op.CHAINS).uniform_(generator=generator)
        time = _TIMES[0] + (_TIMES[1] - _TIMES[0]) * time
        time *= len(self.beta) ** (-1 / 6) / self._correction**0.5
        before, slope, old_totals = self._measure()
        self._squares, self._moves = self._squares + slope.square().mean(), self._moves + 1
        halfway = velocity - time * slope / 2
        self._go(distance := time * halfway)
        after, slope, totals = self._measure()
        heat = ((halfway - time * slope / 2).square() - velocity.square()).sum(0) / 2
        accepted = chance.log() < before - after - heat
        self._go(-distance * ~accepted)
        return totals.where(accepted, old_totals)
