"""Each node's step size and momentum, from the graph and from what warm-up shows."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.dual_solver import rough_prox
from ..posterior.sums import Estimates
from .coefficients import first_guess
from .problem import TrendProblem

KINK_STEP = 0.2  # a step times the curvature of TV at its node
# A step times the data's precision. BAOAB is exact for a Gaussian, so this can be far larger.
SMOOTH_STEP = 0.5
# However few, counts bend within a unit of x, so a step allows for this added precision.
COUNT_CURVATURE = 2.0
ZONE = 2.0  # over which a kink is rounded, in the gap's RMS travel of one step
# A step across a kink heats the chain a little, and a strongly fused node has little friction to
# lose that heat. Its zone widens by this share of the log of its fusion, and its step shrinks.
_WIDENING, _CAUTION = 0.18, 1 / 3
FRICTION = 0.7
_UNOBSERVED_PULL = 0.1  # the precision that the start gives an unobserved node
_ENDLESS = 1e30  # the lam of a constant signal
_REWEIGHINGS = 3  # of the start at the higher orders


class NodeSteps:
    """`step_scale` scales every step: 1 by default, less where a smaller bias is wanted.

    `lam` and `sigma` are those that the steps suit, in standard units.
    """

    def __init__(self, problem: TrendProblem, step_scale: float) -> None:
        self.problem, self.step_scale, self.sigma = problem, step_scale, 1.0
        has_covariates = problem.covariates is not None
        self.beta = first_guess(problem) if has_covariates else np.zeros(0)
        self._y = problem.y - (problem.covariates.values @ self.beta if problem.covariates else 0)
        self.lam = self._first_lam() if problem.lam is None else problem.lam
        self._precision = problem.precision
        self.mean: np.ndarray = self._y
        self._dtype: type = np.float64
        self.curvature = self._curvature_guess(1 / 3)
        self.sd = 1 / np.sqrt(self.precision + self.curvature)

    def restrict(self, problem: TrendProblem) -> None:
        """After `start`, go on with a part of the nodes."""
        self.problem, nodes = problem, problem.part.nodes
        self._y, curvature = np.zeros(0), self.curvature[nodes]
        # A step size needs few digits, and float32 halves this work on a large graph.
        sizes = (self.sd.min(), self.sd.max(), 1 + self.lam, 1 + problem.degree.max())
        self._dtype = np.float32 if min(sizes) > 1e-6 and max(sizes) < 1e6 else np.float64
        own = (curvature, self.sd[nodes], problem.precision, problem.degree, problem.square_degree)
        arrays = (array.astype(self._dtype) for array in own)
        self.curvature, self.sd, self._precision, problem.degree, problem.square_degree = arrays
        self.mean = self.mean[nodes] if problem.covariates else self._y

    def _first_lam(self) -> float:
        """As if the data were the signal. Few counts say too little for that to hold."""
        problem = self.problem
        freedom = problem.size - problem.components
        roughness = float(np.abs(problem.differences(self._y * (problem.precision > 0))).sum())
        guess = freedom / roughness if roughness else None
        if "lam" in problem.priors:
            return problem.priors["lam"].start_near(guess and guess / problem.unit) * problem.unit
        return guess or (_ENDLESS if freedom else 0.0)

    @property
    def precision(self) -> np.ndarray:
        return self._precision / self.sigma**2

    def _curvature_guess(self, fusion: float) -> np.ndarray:
        """The average curvature of TV. `fusion` is 1/3 in a fused clique and 0 in a star."""
        degree = self.lam * self.problem.degree
        weak = 0.5 * degree * np.sqrt(self.precision)
        return weak + self.lam**2 * self.problem.square_degree + fusion * degree**2

    def rescale(self, lam: float, sigma: float) -> None:
        before = self._curvature_guess(1 / 3)
        self.lam, self.sigma = float(lam), float(sigma)
        self.curvature *= self._curvature_guess(1 / 3) / np.where(before > 0, before, 1)

    def learn(self, found: Estimates, shift: np.ndarray | float) -> None:
        """E[(dU/dx)^2] is the average curvature of U, kinks included."""
        fields = (found.mean, found.variance, found.fisher, found.virial, found.virial_squared_mcse)
        mean, variance, fisher, virial, noise = (field.numpy() for field in fields)
        if self.problem.covariates:
            self.mean = mean.astype(float)
        if not self.problem.likelihood.is_gaussian:
            likelihood, anchor, size, counts = self.problem.data
            curvature = likelihood.curvature(mean + shift - anchor, size, counts)
            self._precision = curvature.astype(self._dtype)
        precision = self.precision
        least = self._curvature_guess(0)
        low, high = 0.2 * least, least + (self.lam * self.problem.degree) ** 2
        self.curvature = (fisher - precision).clip(low, high)
        # Chains that drift or run hot look wider than they are, and would lose their friction.
        heat = np.fmax(np.abs(virial - 1) - 2 * np.sqrt(noise), 1)
        self.sd = np.sqrt(np.maximum(variance / heat, 1 / (precision + self.curvature)))

    def _fusion(self) -> np.ndarray:
        """A node's sd over that which it has when its neighbours are held."""
        return np.maximum(self.sd * np.sqrt(self.curvature), 1)

    def strides(self) -> np.ndarray:
        """How far each node goes in a step at unit speed: the root of twice its step size."""
        smooth = self.precision
        if not self.problem.likelihood.is_gaussian:
            smooth = smooth + COUNT_CURVATURE * (self.problem.precision > 0)
        kinks = self.curvature * self._fusion() ** _CAUTION / KINK_STEP
        return np.sqrt(2 * self.step_scale / (smooth / SMOOTH_STEP + kinks))

    def rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Strides, momenta and zones."""
        strides, precision = self.strides(), self.precision
        # A node's own sd sets its fast motion, and sigma that of the cluster that it is fused to.
        usual = self.problem.part.mean(precision)
        sigma = 1 / np.sqrt(np.where(precision > 0, precision, usual))
        if not self.problem.likelihood.is_gaussian:
            sigma = np.minimum(sigma, usual**-0.5)
        length = np.sqrt(self.sd * np.maximum(sigma, self.sd))
        widths = ZONE * (1 + _WIDENING * np.log(self._fusion())) * strides
        zones = self.problem.differences.travel(widths, self.problem.part)
        return strides, np.exp(-FRICTION * strides / length), zones

    def mixing_time(self) -> float:
        """How many steps a typical node takes to travel one sd."""
        return self.problem.part.mean((self.sd / self.strides()) ** 2) ** 0.5

    def start(self) -> Tensor:
        """Near the mode. From the data, hubs would take long to travel and long to cool down."""
        problem, differences, x = self.problem, self.problem.differences, self._y
        precision = np.where(problem.precision > 0, problem.precision, _UNOBSERVED_PULL)
        if differences.order:
            x = np.zeros(problem.size)
            for _ in range(_REWEIGHINGS):
                stiffness = differences.stiffness(x, self.lam, problem.size - problem.components)
                x = differences.smooth(self._y[:, None], problem.precision, stiffness)[:, 0]
        else:
            edges = differences.edges._replace(scale=self.lam)
            x = rough_prox(x, edges, 1 / precision, 0.15 * self.sd)
        self.mean = x
        return torch.from_numpy(x).to(self._working_dtype())

    def _working_dtype(self) -> torch.dtype:
        """float32, unless its rounding would swallow the data's pull in one step."""
        problem = self.problem
        rounding = np.finfo(np.float32).eps * (np.abs(problem.y).max() + 3)
        pull = max(np.mean(self.curvature) / KINK_STEP, 1) / self.step_scale
        sharpness = np.sqrt(max(problem.precision.max(), problem.data.counts.max()))
        if problem.covariates is not None:  # an accept step adds up the rounding of all nodes
            sharpness *= np.sqrt(problem.size)
        coarse = rounding * max(pull, sharpness) > 0.05
        return torch.float64 if coarse and problem.device.type != "mps" else torch.float32
