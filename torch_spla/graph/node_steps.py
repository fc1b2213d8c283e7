"""Each node's step size and momentum, from the graph and from what warm-up shows."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.dual_solver import rough_prox
from ..posterior.sums import Estimates
from .problem import TrendProblem

# A step times the curvature of TV at its node. The mean's bias is about half of this, in sds.
KINK_STEP = 0.05
# A step times the data's precision. BAOAB is exact for a Gaussian, so this can be far larger.
SMOOTH_STEP = 0.5
PARALLEL_BLUR = 0.15  # in sds
FRICTION = 0.7
_UNOBSERVED_PULL = 0.1  # the precision that the start gives an unobserved node


class NodeSteps:
    """`boldness` scales every step: 1 by default, less where a smaller bias is wanted."""

    def __init__(self, problem: TrendProblem, lam: float, boldness: float) -> None:
        self.problem, self.boldness, self.lam = problem, boldness, lam
        self.curvature = self._curvature_guess(1 / 3)
        self.sd = 1 / np.sqrt(problem.precision + self.curvature)
        self.parallel = problem.tv.runs_in_parallel(torch.empty(0, device=problem.device))
        observed = problem.precision > 0
        self._sigma = 1 / np.sqrt(np.where(observed, problem.precision, 1))

    def _curvature_guess(self, fusion: float) -> np.ndarray:
        """The average curvature of TV. `fusion` is 1/3 in a fused clique and 0 in a star."""
        problem = self.problem
        degree = self.lam * problem.degree
        weak = 0.5 * degree * np.sqrt(problem.precision)
        return weak + self.lam**2 * problem.square_degree + fusion * degree**2

    def learn(self, found: Estimates) -> None:
        """E[(dU/dx)^2] is the average curvature of U, kinks included."""
        measured = found.fisher.cpu().numpy() - self.problem.precision
        self.curvature = measured.clip(0.2 * self._curvature_guess(0), self._curvature_guess(1))
        floor = 1 / (self.problem.precision + self.curvature)
        # Chains that drift or run hot look wider than they are, and would lose their friction.
        heat = np.maximum(np.abs(found.virial.cpu().numpy() - 1), 1)
        self.sd = np.sqrt(np.maximum(found.variance.cpu().numpy() / heat, floor))

    def steps(self) -> np.ndarray:
        kinks = self.curvature / KINK_STEP
        if self.parallel:  # an edge's kink is then blurred over lam * step * the degree of its ends
            kinks = np.maximum(kinks, self.lam * self.problem.degree / self.sd / PARALLEL_BLUR)
        return self.boldness / (self.problem.precision / SMOOTH_STEP + kinks)

    def momentum(self, steps: np.ndarray) -> np.ndarray:
        # A node's own sd sets its fast motion, and sigma that of the cluster that it is fused to.
        length = np.sqrt(self.sd * np.maximum(self._sigma, self.sd))
        return np.exp(-FRICTION * np.sqrt(2 * steps) / length)

    def crossing_steps(self, steps: np.ndarray) -> float:
        """How many steps a typical node takes to travel one sd."""
        return float(np.sqrt(np.mean(self.sd**2 / (2 * steps))))

    def start(self) -> Tensor:
        """Near the mode. From the data, hubs would take long to travel and long to cool down."""
        problem = self.problem
        edges = problem.tv.edges(torch.device("cpu"), self.lam)
        mobility = 1 / np.where(problem.precision > 0, problem.precision, _UNOBSERVED_PULL)
        near_mode = rough_prox(problem.y, edges, mobility, 0.15 * self.sd)
        return torch.from_numpy(near_mode).to(self._working_dtype()).to(problem.device)

    def _working_dtype(self) -> torch.dtype:
        """float32, unless its rounding would swallow the data's pull in one step."""
        problem = self.problem
        rounding = np.finfo(np.float32).eps * (np.abs(problem.y).max() + 3)
        pull = max(np.mean(self.curvature) / KINK_STEP, 1) / self.boldness
        coarse = rounding * max(pull, np.sqrt(problem.precision.max())) > 0.05
        return torch.float64 if coarse and problem.device.type != "mps" else torch.float32
