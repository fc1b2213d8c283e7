"""Adaptation of each node's step size and momentum, from the graph and from warm-up windows.

Step sizes for each node amount to a diagonal mass matrix. They are set from the mean curvature of
the potential U at the node, kinks included, which is E[(dU/dx)^2]. A node's *fusion* is its
marginal sd over its conditional sd, which is large where TV ties it to its neighbours.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.dual_solver import rough_prox
from ..posterior.sums import Estimates
from .coefficients import first_guess
from .problem import TrendProblem


class _Constants(NamedTuple):
    kink_step: float = 0.2  # step_size^2 / 2 times the curvature of TV
    smooth_step: float = 0.5  # the same for the likelihood; larger, as BAOAB is exact on Gaussians
    count_curvature: float = 2.0  # added for counts, whose curvature changes within a unit of x
    width: float = 2.0  # of the rounded sign, in RMS changes of the difference in one step
    # A step across a kink adds energy, and a strongly fused node has little friction to remove it.
    fusion_widening: float = 0.18  # so its width grows by this share of log(fusion),
    fusion_exponent: float = 1 / 3  # and the curvature of TV is multiplied by this power of fusion
    friction: float = 0.7  # the decay rate of the velocity, for each sd travelled
    unobserved_precision: float = 0.1  # of an unobserved node, in the search for a start
    constant_lam: float = 1e30  # the first lam if the signal is constant
    start_iterations: int = 3  # of reweighted least squares, for the start at orders 1 and 2


_STEPS = _Constants()


class StepParameters(NamedTuple):
    """What adaptation hands to the chains, in standard units. Arrays have a value for each node."""

    step_size: np.ndarray
    momentum: np.ndarray  # the share of the velocity that a step keeps
    width: np.ndarray  # over which the sign of a difference is rounded
    lam: float
    sigma: float


class NodeSteps:
    """The adapter: `update` takes a window's estimates, and `parameters` returns the result.

    `step_scale` multiplies every squared step size: 1 by default, less for a smaller bias. `lam`
    and `sigma` are those for which the steps are adapted, in standard units.
    """

    def __init__(self, problem: TrendProblem, step_scale: float) -> None:
        self.problem, self.step_scale, self.sigma = problem, step_scale, 1.0
        has_covariates = problem.covariates is not None
        self.beta = first_guess(problem) if has_covariates else np.zeros(0)
        self._y = problem.y - (problem.covariates.values @ self.beta if problem.covariates else 0)
        self.lam = self._first_lam() if problem.lam is None else problem.lam
        self._precision = problem.precision
        self._degree, self._square_degree = problem.degree, problem.square_degree
        self.mean: np.ndarray = self._y
        self._dtype: type = np.float64
        self.curvature = self._curvature_guess(1 / 3)
        self.sd = 1 / np.sqrt(self.precision + self.curvature)

    def restrict(self, problem: TrendProblem) -> None:
        """Continue with this rank's nodes only, in their new order. Call it after `start`."""
        self.problem, nodes = problem, problem.part.nodes
        self._y, curvature = np.zeros(0), self.curvature[nodes]
        # A step size needs few digits, and float32 halves this work on a large graph.
        sizes = (self.sd.min(), self.sd.max(), 1 + self.lam, 1 + problem.degree.max())
        self._dtype = np.float32 if min(sizes) > 1e-6 and max(sizes) < 1e6 else np.float64
        own = (curvature, self.sd[nodes], problem.precision, problem.degree, problem.square_degree)
        arrays = (array.astype(self._dtype) for array in own)
        self.curvature, self.sd, self._precision, self._degree, self._square_degree = arrays
        self.mean = self.mean[nodes] if problem.covariates else self._y

    def _first_lam(self) -> float:
        """The maximum-likelihood lam if the data were the signal. It is rough for small counts."""
        problem = self.problem
        freedom = problem.size - problem.components
        roughness = float(np.abs(problem.differences(self._y * (problem.precision > 0))).sum())
        guess = freedom / roughness if roughness else None
        if "lam" in problem.priors:
            return problem.priors["lam"].start_near(guess and guess / problem.unit) * problem.unit
        return guess or (_STEPS.constant_lam if freedom else 0.0)

    @property
    def precision(self) -> np.ndarray:
        """The curvature of the likelihood at each node."""
        return self._precision / self.sigma**2

    def _curvature_guess(self, fusion: float) -> np.ndarray:
        """The average curvature of TV. `fusion` is 1/3 in a fused clique and 0 in a star."""
        degree = self.lam * self._degree
        weak = 0.5 * degree * np.sqrt(self.precision)
        return weak + self.lam**2 * self._square_degree + fusion * degree**2

    def rescale(self, lam: float, sigma: float) -> None:
        """Move to other scales, and extrapolate the curvature to them."""
        before = self._curvature_guess(1 / 3)
        self.lam, self.sigma = float(lam), float(sigma)
        self.curvature *= self._curvature_guess(1 / 3) / np.where(before > 0, before, 1)

    def halve_step_scale(self) -> None:
        self.step_scale /= 2

    def update(self, estimates: Estimates, shift: np.ndarray | float) -> None:
        """Adapt to a window. `shift` is the covariates' mean part of the linear predictor."""
        mean, variance = estimates.mean.numpy(), estimates.variance.numpy()
        fisher, virial = estimates.fisher.numpy(), estimates.virial.numpy()
        virial_mcse = np.sqrt(estimates.virial_squared_mcse.numpy())
        if self.problem.covariates:
            self.mean = mean.astype(float)
        if not self.problem.likelihood.is_gaussian:
            likelihood, anchor, size, counts = self.problem.data
            curvature = likelihood.curvature(mean + shift - anchor, size, counts)
            self._precision = curvature.astype(self._dtype)
        precision = self.precision
        least = self._curvature_guess(0)
        low, high = 0.2 * least, least + (self.lam * self._degree) ** 2
        self.curvature = (fisher - precision).clip(low, high)
        # Drift or bias inflates the variance, which would lower the friction. The virial shows it.
        inflation = np.fmax(np.abs(virial - 1) - 2 * virial_mcse, 1)
        self.sd = np.sqrt(np.maximum(variance / inflation, 1 / (precision + self.curvature)))

    def _fusion(self) -> np.ndarray:
        """Each node's marginal sd over its sd given its neighbours."""
        return np.maximum(self.sd * np.sqrt(self.curvature), 1)

    def _step_sizes(self) -> np.ndarray:
        """How far each node moves in one step at unit speed."""
        smooth = self.precision
        if not self.problem.likelihood.is_gaussian:
            smooth = smooth + _STEPS.count_curvature * (self.problem.precision > 0)
        kinks = self.curvature * self._fusion() ** _STEPS.fusion_exponent / _STEPS.kink_step
        return np.sqrt(2 * self.step_scale / (smooth / _STEPS.smooth_step + kinks))

    def parameters(self) -> StepParameters:
        step_size, precision = self._step_sizes(), self.precision
        # Friction suits a length between the node's own sd and that of its fused cluster, sigma.
        typical = self.problem.part.mean(precision)
        sigma = 1 / np.sqrt(np.where(precision > 0, precision, typical))
        if not self.problem.likelihood.is_gaussian:
            sigma = np.minimum(sigma, typical**-0.5)
        length = np.sqrt(self.sd * np.maximum(sigma, self.sd))
        widths = _STEPS.width * (1 + _STEPS.fusion_widening * np.log(self._fusion())) * step_size
        widths = self.problem.differences.travel(widths, self.problem.part)
        momentum = np.exp(-_STEPS.friction * step_size / length)
        return StepParameters(step_size, momentum, widths, self.lam, self.sigma)

    def mixing_time(self) -> float:
        """How many steps a typical node takes to travel one sd."""
        return self.problem.part.mean((self.sd / self._step_sizes()) ** 2) ** 0.5

    def start(self) -> Tensor:
        """A start near the mode. Started at the data, nodes of high degree converge slowly."""
        problem, differences, x = self.problem, self.problem.differences, self._y
        precision = np.where(problem.precision > 0, problem.precision, _STEPS.unobserved_precision)
        if differences.order:
            x = np.zeros(problem.size)
            for _ in range(_STEPS.start_iterations):
                stiffness = differences.stiffness(x, self.lam, problem.size - problem.components)
                x = differences.smooth(self._y[:, None], problem.precision, stiffness)[:, 0]
        else:
            edges = differences.edges._replace(scale=self.lam)
            x = rough_prox(x, edges, 1 / precision, 0.15 * self.sd)
        self.mean = x
        return torch.from_numpy(x).to(self._working_dtype())

    def _working_dtype(self) -> torch.dtype:
        """float32, unless the likelihood's effect in one step would be lost to rounding."""
        problem = self.problem
        rounding = np.finfo(np.float32).eps * (np.abs(problem.y).max() + 3)
        stiffness = max(np.mean(self.curvature) / _STEPS.kink_step, 1) / self.step_scale
        sharpness = np.sqrt(max(problem.precision.max(), problem.data.counts.max()))
        if problem.covariates is not None:  # an accept step adds up the rounding of all nodes
            sharpness *= np.sqrt(problem.size)
        coarse = rounding * max(stiffness, sharpness) > 0.05
        return torch.float64 if coarse and problem.device.type != "mps" else torch.float32
