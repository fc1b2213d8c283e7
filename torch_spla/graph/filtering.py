"""The course of a trend filtering run: warm-up, the choice of lam, and when to stop."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..engine.driver import Run
from ..engine.settling import has_settled
from ..errors import DivergenceError
from ..posterior import diagnostics
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior
from ..posterior.sums import Estimates, RunningSums
from .chains import trend_chains
from .problem import TrendProblem
from .strength import StrengthSearch
from .tuning import NodeTuning

DEFAULT_TOLERANCE = 0.08
_SD_SHARE = 0.625  # the sd's tolerance over the mean's
_AIM = 0.85  # of the tolerance, since the errors are themselves estimates
# What a unit of spread in the bias check costs the mean and the sd, seen on a dozen graphs.
_BIAS_COSTS = (0.45, 0.25)
MAX_STORED = 256  # draws of a chain; more would add little to a quantile
_CHEAP_WORK = 500_000  # nodes and edges times steps: a few milliseconds, always worth spending


class _Errors(NamedTuple):
    """Estimated squared RMS errors of the mean and of the sd."""

    noise: np.ndarray
    bias: np.ndarray


class Filtering:
    def __init__(
        self, problem: TrendProblem, seed: int, tolerance: float, max_steps: int, progress: bool
    ) -> None:
        self.problem, self.max_steps = problem, max_steps
        self.allowed = (_AIM * tolerance * np.array([1, _SD_SHARE])) ** 2
        self.search = StrengthSearch(problem) if problem.lam is None else None
        lam = self.search.lam if self.search else problem.lam or 0.0
        self.tuning = NodeTuning(problem, lam, min(1.0, tolerance / DEFAULT_TOLERANCE))
        self.chains = trend_chains(problem, self.tuning.start(), seed)
        self.run = Run(self.chains, progress)
        self.crossing = 1.0
        self.cheap_steps = min(_CHEAP_WORK // (problem.size + problem.tv.num_edges), 5000)
        if problem.graph_sizes is not None:
            self.run.info["graph_sizes"] = problem.graph_sizes

    def draws_left(self, share: float = 1.0) -> int:
        return int(self.max_steps * share - self.chains.steps) // self.chains.thin

    def retune(self) -> None:
        steps = self.tuning.steps()
        self.chains.tune(self.tuning.lam, steps, self.tuning.momentum(steps))
        self.crossing = self.tuning.crossing_steps(steps)
        self.chains.thin = max(2, min(round(self.crossing / 2), self.max_steps // 64))
        self.run.info["lam"] = self.problem.given_lam or self.tuning.lam / self.problem.unit

    def checked(self, found: Estimates) -> Estimates:
        if not math.isfinite(found.variance.cpu().numpy().sum()):
            raise DivergenceError.at(self.chains.steps, "x")
        return found

    def warm_up(self) -> Estimates | None:
        """Windows of growing length until two agree, or half the budget is gone."""
        self.chains.slope_every = 2
        before, length = None, 12.0
        self.retune()
        while (left := self.draws_left(0.5)) >= 2:
            length = max(1.25 * length, 4 * self.crossing)
            found = self.run.window(min(left, max(4, int(length) // self.chains.thin)))["x"]
            self.tuning.learn(self.checked(found))
            self.retune()
            if before is not None and has_settled(before, found):
                return found
            before = found
        return before

    def choose_lam(self, search: StrengthSearch) -> None:
        while not search.done:
            self.warm_up()
            length = int(max(16 * self.crossing, self.cheap_steps)) // self.chains.thin
            if self.draws_left(0.5) < length:
                raise ValueError(
                    f"lam='auto' was still moving, at {self.run.info['lam']:.3g}, after half of "
                    f"max_steps={self.max_steps}. It may be running off to infinity, as it does on "
                    "pure noise. Raise max_steps, or give lam a value."
                )
            search.update(self.checked(self.run.window(length)["x"]))
            self.tuning.lam = search.lam

    def errors(self, found: Estimates, sums: RunningSums) -> _Errors:
        variance = found.variance.cpu().numpy().clip(1e-30)
        noise = np.array(
            [
                np.mean(found.mean_noise.cpu().numpy() / variance),
                np.mean(found.variance_noise.cpu().numpy() / variance / variance) / 4,
            ]
        )
        # Where few directions carry the error, the error of one run strays far from its average.
        every = -(-len(variance) // 1024)
        totals = sums.chain_totals(every).cpu().numpy()
        by_chain = ((totals - totals.mean(0)) ** 2 / variance[::every]).mean(1)
        margin = 1 + 2 * by_chain.std() / max(by_chain.mean(), 1e-30)
        bias = max(diagnostics.bias_beyond_noise(found.virial, found.virial_noise.sqrt()))
        return _Errors(noise * margin, (bias * np.array(_BIAS_COSTS)) ** 2)

    def growth(self, found: Estimates, errors: _Errors) -> float:
        """How many times longer the run has to be. At most 1 when it is done."""
        room = np.maximum(self.allowed - errors.bias, self.allowed / 3)
        slowness = diagnostics.known(found.mean_noise / found.variance)
        worst = max(diagnostics.nearly_largest(slowness), slowness.max(initial=0) / 2)
        return max(*errors.noise / room, worst * diagnostics.MIN_ESS * 1.01)

    def sample(self, draw: dict[str, torch.Tensor], max_bytes: int) -> tuple[Posterior, list[str]]:
        chains, run = self.chains, self.run
        if self.search is not None:
            self.choose_lam(self.search)
        while True:
            settled = self.warm_up()
            length = max(32 * self.crossing, self.cheap_steps) * self.allowed_ratio()
            more = max(4, min(int(length) // chains.thin, self.draws_left()))
            chains.slope_every = max(4, min(8, more // 6))
            store = DrawStore(draw, max_bytes, limit=MAX_STORED)
            store.stride = max(2, min(4, more // 8))
            run.start_keeping(store)
            while True:
                run.keep(more)
                found = self.checked(run.estimates()["x"])
                errors = self.errors(found, run.sums["x"])
                growth = self.growth(found, errors)
                biased = (errors.bias > self.allowed * 2 / 3).any()
                drifted = settled is not None and not has_settled(settled, found)
                again = (biased or drifted) and self.draws_left(0.4) > 0
                if again or growth <= 1 or self.draws_left() <= 0:
                    break
                factor = min(max(1.05 * growth, 1.15), 4)
                more = min(math.ceil(store.seen * (factor - 1)), self.draws_left())
            if not again:
                return run.posterior({"x": found}), self.shortfall(
                    errors, growth, biased or drifted
                )
            if biased and not drifted:
                self.tuning.boldness /= 2
            self.tuning.learn(found)

    def allowed_ratio(self) -> float:
        return (_AIM * DEFAULT_TOLERANCE) ** 2 / self.allowed[0]

    def shortfall(self, errors: _Errors, growth: float, unsound: bool) -> list[str]:
        if growth <= 1 and not unsound:
            return []
        mean, sd = np.sqrt(errors.noise + errors.bias)
        return [
            f"the budget of max_steps={self.max_steps} ended before the diagnostics were "
            f"satisfied. The estimated errors are at least {mean:.2g} sd in the mean and "
            f"{sd:.0%} in the sd. Raise max_steps."
        ]
