"""Choosing `lam` and `sigma` by marginal likelihood.

TV is 1-homogeneous, so the maximum has lam * E[TV] = nodes - components. By Stein's identity that
is the same as `freedom = fit`, where with g the data's slope

    freedom = sum Cov(x, g) - components,    fit = -sum E[x] * E[g].

That needs only moments, which the step size biases far less where `lam` is large. Likewise sigma
makes the mean's squared residuals equal the observations that the fit has not used up.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..posterior.sums import Estimates
from .node_steps import NodeSteps
from .sums import TrendSums

_MAX_ROUNDS = 30
_MAX_PULL = 500.0  # lam * sigma * the mean degree; beyond it each component is one value
_LEAST_PULL = 0.3  # the same for counts, below which neighbours' rates differ a thousandfold
_LEAST_LEFT = 0.03  # the share of the observations that smoothing must put down to noise
_MOST_MOVE, _LEAST_MOVE, _LEAST_GAIN = 0.7, 0.02, 0.005  # on the log scales
_SLOPES = (0.1, 1.5)  # of the fixed-point map; 1 is exact where the data are decisive
_LAM_PROBE, _SIGMA_PROBES = 0.3, (0.2, 0.75)  # drops in log lam, and in sigma^2 as a share
_LAM_FOLLOWS, _NEAR = 4, 0.2  # moves of lam after a drop in sigma, and the share of one to guess
_Z = 1.96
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


class Balance(NamedTuple):
    """For log lam and log sigma, the marginal likelihood's slope is `up - down`."""

    up: np.ndarray
    down: np.ndarray
    signal: float  # how much of the mean is not noise

    @property
    def slope(self) -> np.ndarray:
        return self.up - self.down

    @property
    def excess(self) -> np.ndarray:
        return np.log(self.up / self.down) / [1, 2]


Rounds = Generator[None, Balance, Balance]


class EvidenceSearch:
    """Give `update` a window at the scales of `nodes`, which it moves, until it is `done`."""

    def __init__(self, nodes: NodeSteps) -> None:
        self.nodes, self.problem = nodes, nodes.problem
        chosen = self.problem.chosen
        self._free = np.array(["lam" in chosen and nodes.lam > 0, "sigma" in chosen])
        self._observed = self.problem.observed
        self._slopes = np.eye(2)
        self.problems: list[str] = []
        self.intervals: dict[str, list[float]] = {}
        self.done = not self._free.any()
        if not self.done:
            self._require_finite()
            self._rounds = self._search()
            next(self._rounds)

    def update(self, found: Estimates, sums: TrendSums) -> None:
        try:
            self._rounds.send(self._balance(found, sums))
        except StopIteration:
            self.done = True

    def give_up(self, max_steps: int) -> None:
        self.done = True
        self.problems.append(
            f"the search for {' and '.join(self.problem.chosen)} was still moving after half of "
            f"max_steps={max_steps}, and the draws are for where it stood. Raise max_steps, or "
            "give a value. If y is pure noise, lam may be running off to infinity."
        )

    def _balance(self, found: Estimates, sums: TrendSums) -> Balance:
        problem, precision = self.problem, self.nodes.precision
        mean, noise = (v.numpy().astype(float) for v in (found.mean, found.mean_squared_mcse))
        data, prior, of_data, of_prior = sums.gradient_moments()
        # The two slopes' means cancel, and their covariances add up to 1. The smaller is surer.
        share = precision / (precision + self.nodes.curvature)
        slope = data - share * (data + prior)
        used = (of_data + share * (1 - of_data - of_prior)).sum()
        residuals = (slope**2 / np.where(precision > 0, precision, np.inf)).sum()
        own = np.array([used, residuals, mean @ prior, precision @ (mean**2 - noise)])
        used, residuals, fit, signal = problem.part.total(own)
        left = self._observed - len(self.nodes.beta) - used
        up, down = np.array([[used - problem.components, residuals], [fit, left]])
        return Balance(up.clip(1e-9), down.clip(1e-9), signal)

    def _runaway(self) -> ValueError:
        is_given = self.problem.likelihood.is_gaussian and not self._free[_SIGMA]
        words = (" of this sigma", "Check sigma, or g") if is_given else ("", "G")
        return ValueError(_RUNAWAY.format(*words))

    def _pull(self) -> float:
        return self.nodes.lam * self.nodes.sigma * self.problem.mean_degree

    def _require_finite(self) -> None:
        if self._free[_LAM] and self._pull() > _MAX_PULL * 10**self.problem.differences.order:
            raise self._runaway()

    def _go(self, move: np.ndarray) -> None:
        self.nodes.rescale(*np.exp(move) * [self.nodes.lam, self.nodes.sigma])

    def _is_at_a_bound(self, now: Balance, move: np.ndarray) -> bool:
        sigma, lam = self.nodes.sigma * self.problem.unit, self.nodes.lam / self.problem.unit
        if move[_SIGMA] < 0 and now.down[_SIGMA] < _LEAST_LEFT * self._observed:
            self.problems.append(_INSEPARABLE.format("sigma='auto' runs towards zero", sigma))
            self.intervals["sigma"] = [0.0, math.inf]
        elif (
            not self.problem.likelihood.is_gaussian and move[_LAM] < 0 < _LEAST_PULL - self._pull()
        ):
            self.problems.append(_TOO_ROUGH.format(lam))
        return bool(self.problems)

    def _newton(self, now: Balance, free: np.ndarray) -> np.ndarray:
        left, sizes, right = np.linalg.svd(self._slopes[np.ix_(free, free)])
        move = np.zeros(2)
        move[free] = right.T @ (left.T @ now.excess[free] / sizes.clip(*_SLOPES))
        return move * min(1, _MOST_MOVE / max(np.abs(move).max(), 1e-12))

    def _climb(self) -> Rounds:
        """Broyden's method, damped at each turn. It stays where the last window was."""
        now, last, turns = (yield), np.zeros(2), 0
        for _ in range(_MAX_ROUNDS):
            move = self._newton(now, self._free)
            turns += move @ last < 0
            move /= max(1, turns)
            is_there = np.abs(move).max() < _LEAST_MOVE or abs(now.slope @ move) < 2 * _LEAST_GAIN
            # Smoothing has left less than noise alone would: any maximum out here is chance.
            is_flat = now.signal < max(4, 0.05 * now.up[_LAM])
            if self._free[_LAM] and is_flat and (move[_LAM] > 0 or is_there):
                raise self._runaway()
            if is_there or self._is_at_a_bound(now, move):
                return now
            self._go(move)
            self._require_finite()
            before, last, now = now, move, (yield)
            surprise = before.excess - now.excess - self._slopes @ move
            self._slopes += np.outer(surprise * self._free, move) / (move @ move)
            left, sizes, right = np.linalg.svd(self._slopes)
            is_turned = np.linalg.det(self._slopes) <= 0 or np.trace(self._slopes) <= 0
            self._slopes = 0.3 * np.eye(2) if is_turned else (left * sizes.clip(*_SLOPES)) @ right
        self.problems.append(
            f"the search for {' and '.join(self.problem.chosen)} did not settle, so the data may "
            "not determine them. Give a value or a prior."
        )
        return now

    def _search(self) -> Generator[None, Balance, None]:
        best = yield from self._climb()
        if self.problems:
            return
        here = np.array([self.nodes.lam, self.nodes.sigma])
        there = here * np.exp(self._newton(best, self._free).clip(-_LEAST_MOVE, _LEAST_MOVE))
        lam_curvature, lam_variance = 0.0, 0.0
        if self._free[_LAM]:
            self._go(np.array([-_LAM_PROBE, 0]))
            slope = ((yield).excess - best.excess)[_LAM] / _LAM_PROBE
            lam_curvature = max(slope, 1e-3) * best.up[_LAM]
            lam_variance = 1 / lam_curvature
        if self._free[_SIGMA]:
            self.nodes.rescale(*here)
            spread, drag = yield from self._probe_sigma(best, lam_curvature)
            lam_variance += (drag * min(spread, 1)) ** 2
            sigma = there[_SIGMA] * self.problem.unit
            ends = np.sqrt(np.maximum(1 + _Z * spread * np.array([-1, 1]), 0))
            self.intervals["sigma"] = (sigma * ends).tolist()
            if not ends[0]:
                self.problems.append(_INSEPARABLE.format("they fit as well with no noise", sigma))
        if self._free[_LAM]:
            ends = np.exp(_Z * min(math.sqrt(lam_variance), 20) * np.array([-1, 1]))
            self.intervals["lam"] = (there[_LAM] / self.problem.unit * ends).tolist()
        self.nodes.rescale(*there)

    def _probe_sigma(
        self, best: Balance, lam_curvature: float
    ) -> Generator[None, Balance, tuple[float, float]]:
        """The relative sd of sigma^2, and how far log lam follows it, from a lower sigma."""
        drop = np.clip(4 * math.sqrt(2 * self._observed) / best.down[_SIGMA], *_SIGMA_PROBES)
        self._go(np.array([0, math.log(1 - drop) / 2]))
        now, followed = (yield), 0.0
        slope = now.slope[_SIGMA]
        # lam makes up for part of the change, so take the slope where that is at its best.
        move = now.excess[_LAM] * best.up[_LAM] / lam_curvature if lam_curvature else 0.0
        for _ in range(_LAM_FOLLOWS if lam_curvature else 0):
            move = math.copysign(np.clip(abs(move), 0.05, _MOST_MOVE), move)
            self._go(np.array([move, 0]))
            before, now, followed = now, (yield), followed + move
            fall = (before.excess[_LAM] - now.excess[_LAM]) * np.sign(move)
            beyond = now.excess[_LAM] * np.sign(move) / fall if fall > 0 else math.inf
            slope = now.slope[_SIGMA]
            if beyond < _NEAR:
                beyond = max(beyond, -2)
                slope += beyond * (slope - before.slope[_SIGMA])
                followed += beyond * move
                break
            move *= beyond
        curvature = (slope / (1 - drop) - best.slope[_SIGMA]) / (2 * drop)
        return (curvature**-0.5 if curvature > 0 else math.inf), followed / drop
