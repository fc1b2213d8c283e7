"""Choosing `lam` by marginal likelihood.

TV is 1-homogeneous, so the maximum has lam * E[TV] = nodes - components. By Stein's identity that
is the same as

    sum precision * Var(x) - components = sum precision * mean * (y - mean),

which needs only moments, and which the step size biases far less where `lam` is large.
"""

import math

import torch

from ..posterior.sums import Estimates
from .problem import TrendProblem

_MAX_ROUNDS = 30
_MAX_PULL = 500.0  # lam * sigma * the mean degree; beyond it each component is one value
_RUNAWAY = (
    "lam='auto' runs off to infinity: y shows no structure along the graph that can be told from "
    "noise of this sigma. Check sigma, or give lam a value."
)


class StrengthSearch:
    """A damped secant search in log lam. Give `update` estimates at `lam` until it is `done`."""

    def __init__(self, problem: TrendProblem) -> None:
        self.problem = problem
        self.lam, self.done = 0.0, not problem.tv.num_edges
        self._last: tuple[float, float] | None = None
        self._rounds = self._turns = 0
        if not self.done:
            roughness = float(problem.tv(torch.from_numpy(problem.y)))
            if not roughness:
                raise ValueError(_RUNAWAY)
            self.lam = (problem.size - problem.components) / roughness
            self._require_finite()

    def _require_finite(self) -> None:
        if self.lam * self.problem.degree.mean() > _MAX_PULL:
            raise ValueError(_RUNAWAY)

    def update(self, found: Estimates) -> None:
        problem = self.problem
        mean, variance, noise = (v.cpu().numpy().astype(float) for v in found[:3])
        freedom = max(problem.precision @ variance - problem.components, 1e-9)
        fit = max(problem.precision @ (mean * (problem.y - mean)), 1e-9)
        signal = problem.precision @ (mean**2 - noise)
        excess = math.log(freedom / fit)
        slope = 1.0  # exact where lam is small
        if self._last is not None:
            moved, before = self._last
            self._turns += before * excess < 0
            slope = min(max((before - excess) / moved, 0.2), 1.0)
        move = min(max(excess / slope, -0.7), 0.7) / max(1, self._turns)
        self._rounds += 1
        self.done = abs(move) < 0.02 or self._rounds == _MAX_ROUNDS
        # Smoothing has left less than noise alone would: any maximum out here is chance.
        if signal < max(4, 0.05 * freedom) and (move > 0 or self.done):
            raise ValueError(_RUNAWAY)
        self.lam, self._last = self.lam * math.exp(move), (move, excess)
        self._require_finite()
