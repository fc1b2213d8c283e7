"""Empirical Bayes: choosing `lam` and `sigma` by maximising the marginal likelihood.

TV is 1-homogeneous, so at the maximum lam * E[TV] = nodes - components. With g the gradient of
the negative log likelihood, Stein's identity reversals that into

    sum Cov(x, g) - components = -sum E[x] * E[g].

This form needs only first and second moments, which the step size biases far less than E[TV] when
`lam` is large. The sum of covariances is the fit's effective degrees of freedom, df. For sigma,

    sum (y - E[x])^2 / sigma^2 = observations - coefficients - df.

Each window of draws estimates both sides of both equations, and Broyden's method solves them in
log lam and log sigma. Further windows measure the curvature optimum, for approximate intervals.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..posterior.sums import Estimates
from .node_steps import NodeSteps
from .sums import TrendSums


@dataclass(frozen=True)
class SearchConstants:
    """The constants of `EmpiricalBayes`. Moves are in log lam and log sigma."""

    max_iterations: int = 30
    max_move: float = 0.7
    # The search has converged once a move, or its gain in log marginal likelihood, is this small.
    min_move: float = 0.02
    min_gain: float = 0.005
    # Bounds on the Jacobian's singular values, which are 1 where the data determine the scales.
    jacobian_bounds: tuple[float, float] = (0.1, 1.5)
    jacobian_reset: float = 0.3  # times the identity, after an update that reverses a direction

    # Smoothing is lam * sigma * the mean degree. Above the maximum, each component is constant.
    max_smoothing: float = 500.0
    min_smoothing: float = 0.3  # for counts; below it, neighbours' rates differ a thousandfold
    min_residual_share: float = 0.03  # residual degrees of freedom, as a share of the observations

    # Finite differences for the curvature at the maximum
    lam_probe: float = 0.3  # the decrease in log lam
    sigma_probe_bounds: tuple[float, float] = (0.2, 0.75)  # on the relative decrease in sigma^2
    max_profile_moves: int = 4  # of lam, to maximise over it at the lower sigma
    max_extrapolation: float = 0.2  # beyond the last of those moves, as a share of it


_SEARCH = SearchConstants()
_Z = 1.96  # for 95% intervals
_LAM, _SIGMA = 0, 1
_RUNAWAY = (
    "lam='auto' runs off to infinity: y shows no structure along the graph that can be told from "
    "noise{}. {}ive lam a value or a prior."
)
_INSEPARABLE = (
    "the data cannot separate signal from noise: {}. The draws are for sigma={:.3g}, and the sds "
    "depend on that. Give sigma a value, such as the known error of measurement, or a prior."
)
_TOO_ROUGH = (
    "lam='auto' runs towards zero, as the counts fit ever better the less they are smoothed. The "
    "draws are for lam={:.3g}, where it was stopped. Give lam a value or a prior."
)


class Score(NamedTuple):
    """The log marginal likelihood's gradient in log lam and log sigma, as a difference."""

    positive: np.ndarray
    negative: np.ndarray
    signal: float  # the precision-weighted squared norm of E[x], less its Monte Carlo error

    @property
    def gradient(self) -> np.ndarray:
        return self.positive - self.negative

    @property
    def log_ratio(self) -> np.ndarray:
        """The move of a plain fixed-point iteration. It is zero at the maximum."""
        return np.log(self.positive / self.negative) / [1, 2]


class EmpiricalBayes:
    """The search for the scales that were given as "auto".

    Until `done`, the caller samples a window at the current scales of `nodes` and passes it to
    `update`, which sets the next scales through `nodes.rescale`. Internally the search is a
    coroutine, in which each `yield` waits for the `Score` of one window.

    Attributes:
        done: Whether the search has ended.
        problems: Warnings for the user.
        intervals: An approximate 95% interval for each chosen scale, in the user's units.
    """

    def __init__(self, nodes: NodeSteps) -> None:
        self.nodes, self.problem = nodes, nodes.problem
        chosen = self.problem.chosen
        self._free = np.array(["lam" in chosen and nodes.lam > 0, "sigma" in chosen])
        self._observed = self.problem.observed
        self._jacobian = np.eye(2)
        self.problems: list[str] = []
        self.intervals: dict[str, list[float]] = {}
        self.done = not self._free.any()
        if not self.done:
            self._require_finite()
            self._coroutine = self._search()
            next(self._coroutine)

    def update(self, estimates: Estimates, sums: TrendSums) -> None:
        """Take one window's moments. Raises ValueError if `lam` diverges to infinity."""
        try:
            self._coroutine.send(self._score(estimates, sums))
        except StopIteration:
            self.done = True

    def give_up(self, max_steps: int) -> None:
        """End the search at the current scales, because the budget of steps is spent."""
        self.done = True
        self.problems.append(
            f"the search for {' and '.join(self.problem.chosen)} was still moving after half of "
            f"max_steps={max_steps}, and the draws are for where it stood. Raise max_steps, or "
            "give a value. If y is pure noise, lam may be running off to infinity."
        )

    def _score(self, estimates: Estimates, sums: TrendSums) -> Score:
        problem, precision = self.problem, self.nodes.precision
        mean, squared_mcse = (
            v.numpy().astype(float) for v in (estimates.mean, estimates.mean_squared_mcse)
        )
        data, prior, data_covariance, prior_covariance = sums.gradient_moments()
        # The mean gradients of the likelihood and the prior sum to 0, and their covariances with x
        # sum to 1. So each gives an estimate, and the one with less curvature gets more weight.
        weight = precision / (precision + self.nodes.curvature)
        gradient = data - weight * (data + prior)
        df = (data_covariance + weight * (1 - data_covariance - prior_covariance)).sum()
        residuals = (gradient**2 / np.where(precision > 0, precision, np.inf)).sum()
        local = np.array([df, residuals, mean @ prior, precision @ (mean**2 - squared_mcse)])
        df, residuals, penalty, signal = problem.part.total(local)
        residual_df = self._observed - len(self.nodes.beta) - df
        positive, negative = np.array(
            [[df - problem.components, residuals], [penalty, residual_df]]
        )
        return Score(positive.clip(1e-9), negative.clip(1e-9), signal)

    def _runaway_error(self) -> ValueError:
        is_given = self.problem.likelihood.is_gaussian and not self._free[_SIGMA]
        words = (" of this sigma", "Check sigma, or g") if is_given else ("", "G")
        return ValueError(_RUNAWAY.format(*words))

    def _smoothing(self) -> float:
        return self.nodes.lam * self.nodes.sigma * self.problem.mean_degree

    def _require_finite(self) -> None:
        limit = _SEARCH.max_smoothing * 10**self.problem.differences.order
        if self._free[_LAM] and self._smoothing() > limit:
            raise self._runaway_error()

    def _move_by(self, move: np.ndarray) -> None:
        self.nodes.rescale(*np.exp(move) * [self.nodes.lam, self.nodes.sigma])

    def _report_bound(self, now: Score, move: np.ndarray) -> bool:
        """If `move` heads for a degenerate scale, record a problem and return True."""
        sigma, lam = self.nodes.sigma * self.problem.unit, self.nodes.lam / self.problem.unit
        is_gaussian = self.problem.likelihood.is_gaussian
        if move[_SIGMA] < 0 and now.negative[_SIGMA] < _SEARCH.min_residual_share * self._observed:
            self.problems.append(_INSEPARABLE.format("sigma='auto' runs towards zero", sigma))
            self.intervals["sigma"] = [0.0, math.inf]
        elif not is_gaussian and move[_LAM] < 0 and self._smoothing() < _SEARCH.min_smoothing:
            self.problems.append(_TOO_ROUGH.format(lam))
        return bool(self.problems)

    def _newton_move(self, now: Score, free: np.ndarray) -> np.ndarray:
        """The quasi-Newton move in the `free` scales, limited in length."""
        left, singular, right = np.linalg.svd(self._jacobian[np.ix_(free, free)])
        move = np.zeros(2)
        move[free] = right.T @ (
            left.T @ now.log_ratio[free] / singular.clip(*_SEARCH.jacobian_bounds)
        )
        return move * min(1, _SEARCH.max_move / max(np.abs(move).max(), 1e-12))

    def _maximise(self) -> Generator[None, Score, Score]:
        """Broyden's method, damped more after each reversal of direction.

        Returns the last window's score, and leaves the scales at those of that window.
        """
        now, last, reversals = (yield), np.zeros(2), 0
        for _ in range(_SEARCH.max_iterations):
            move = self._newton_move(now, self._free)
            reversals += move @ last < 0
            move /= max(1, reversals)
            has_converged = (
                np.abs(move).max() < _SEARCH.min_move
                or abs(now.gradient @ move) < 2 * _SEARCH.min_gain
            )
            # The smoothed signal is no larger than noise would give, so a maximum is spurious.
            is_flat = now.signal < max(4, 0.05 * now.positive[_LAM])
            if self._free[_LAM] and is_flat and (move[_LAM] > 0 or has_converged):
                raise self._runaway_error()
            if has_converged or self._report_bound(now, move):
                return now
            self._move_by(move)
            self._require_finite()
            before, last, now = now, move, (yield)
            secant_error = before.log_ratio - now.log_ratio - self._jacobian @ move
            self._jacobian += np.outer(secant_error * self._free, move) / (move @ move)
            left, singular, right = np.linalg.svd(self._jacobian)
            is_reversed = np.linalg.det(self._jacobian) <= 0 or np.trace(self._jacobian) <= 0
            if is_reversed:
                self._jacobian = _SEARCH.jacobian_reset * np.eye(2)
            else:
                self._jacobian = (left * singular.clip(*_SEARCH.jacobian_bounds)) @ right
        self.problems.append(
            f"the search for {' and '.join(self.problem.chosen)} did not settle, so the data may "
            "not determine them. Give a value or a prior."
        )
        return now

    def _search(self) -> Generator[None, Score, None]:
        """Find the maximum, then the intervals from the curvature there."""
        best = yield from self._maximise()
        if self.problems:
            return
        current = np.array([self.nodes.lam, self.nodes.sigma])
        optimum = current * np.exp(
            self._newton_move(best, self._free).clip(-_SEARCH.min_move, _SEARCH.min_move)
        )
        lam_curvature, lam_variance = 0.0, 0.0
        if self._free[_LAM]:
            self._move_by(np.array([-_SEARCH.lam_probe, 0]))
            derivative = ((yield).log_ratio - best.log_ratio)[_LAM] / _SEARCH.lam_probe
            lam_curvature = max(derivative, 1e-3) * best.positive[_LAM]
            lam_variance = 1 / lam_curvature
        if self._free[_SIGMA]:
            self.nodes.rescale(*current)
            relative_sd, lam_sensitivity = yield from self._probe_sigma(best, lam_curvature)
            lam_variance += (lam_sensitivity * min(relative_sd, 1)) ** 2
            sigma = optimum[_SIGMA] * self.problem.unit
            ends = np.sqrt(np.maximum(1 + _Z * relative_sd * np.array([-1, 1]), 0))
            self.intervals["sigma"] = (sigma * ends).tolist()
            if not ends[0]:
                self.problems.append(_INSEPARABLE.format("they fit as well with no noise", sigma))
        if self._free[_LAM]:
            ends = np.exp(_Z * min(math.sqrt(lam_variance), 20) * np.array([-1, 1]))
            self.intervals["lam"] = (optimum[_LAM] / self.problem.unit * ends).tolist()
        self.nodes.rescale(*optimum)

    def _probe_sigma(
        self, best: Score, lam_curvature: float
    ) -> Generator[None, Score, tuple[float, float]]:
        """Measure the curvature of the profile likelihood of sigma^2, at a lower sigma.

        Returns the relative sd of sigma^2, and the change in the best log lam for each unit of
        relative decrease in sigma^2.
        """
        drop = np.clip(
            4 * math.sqrt(2 * self._observed) / best.negative[_SIGMA], *_SEARCH.sigma_probe_bounds
        )
        self._move_by(np.array([0, math.log(1 - drop) / 2]))
        now, lam_shift = (yield), 0.0
        gradient = now.gradient[_SIGMA]
        # lam compensates for part of the change, so maximise over it by the secant method.
        move = now.log_ratio[_LAM] * best.positive[_LAM] / lam_curvature if lam_curvature else 0.0
        for _ in range(_SEARCH.max_profile_moves if lam_curvature else 0):
            move = math.copysign(np.clip(abs(move), 0.05, _SEARCH.max_move), move)
            self._move_by(np.array([move, 0]))
            before, now, lam_shift = now, (yield), lam_shift + move
            decrease = (before.log_ratio[_LAM] - now.log_ratio[_LAM]) * np.sign(move)
            beyond = now.log_ratio[_LAM] * np.sign(move) / decrease if decrease > 0 else math.inf
            gradient = now.gradient[_SIGMA]
            if beyond < _SEARCH.max_extrapolation:
                beyond = max(beyond, -2)
                gradient += beyond * (gradient - before.gradient[_SIGMA])
                lam_shift += beyond * move
                break
            move *= beyond
        curvature = (gradient / (1 - drop) - best.gradient[_SIGMA]) / (2 * drop)
        return (curvature**-0.5 if curvature > 0 else math.inf), lam_shift / drop
