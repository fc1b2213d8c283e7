"""How the engine tunes trend filtering, and chooses its lam."""

import math

from ..engine import problems
from ..engine.driver import Run
from ..engine.options import Options
from ..engine.schedule import has_settled
from ..engine.stopping import Goal, Shortfall
from ..engine.tuning import Found, Pace, Tuning
from ..errors import DivergenceError
from ..posterior import diagnostics
from ..posterior.sums import Estimates
from .chains import TrendChains, trend_chains
from .node_steps import NodeSteps
from .problem import TrendProblem
from .strength import StrengthSearch

DEFAULT_TOLERANCE = 0.08
_SD_SHARE = 0.625  # the sd's tolerance over the mean's
_AIM = 0.85  # of the tolerance, since the errors are themselves estimates
# What a unit of spread in the bias check costs the mean and the sd, seen on a dozen graphs.
_BIAS_COSTS = (0.45, 0.25)
_MOST_BIAS = 2 / 3  # of a squared error; beyond, a shorter step is cheaper than a longer run
MAX_STORED = 256  # draws of a chain; more would add little to a quantile
_CHEAP_WORK = 500_000  # nodes and edges times steps: a few milliseconds, always worth spending


class TrendTuning(Tuning):
    chains: TrendChains

    def __init__(
        self, problem: TrendProblem, seed: int, tolerance: float, options: Options
    ) -> None:
        self.problem, self.strictness = problem, DEFAULT_TOLERANCE / tolerance
        error = _AIM * tolerance
        ess = 1.01 * diagnostics.MIN_ESS
        self.goal = Goal(error, _SD_SHARE * error, ess, bias_costs=_BIAS_COSTS)
        self.search = StrengthSearch(problem) if problem.lam is None else None
        lam = self.search.lam if self.search else problem.lam or 0.0
        self.nodes = NodeSteps(problem, lam, min(1.0, 1 / self.strictness))
        super().__init__(trend_chains(problem, self.nodes.start(), seed), options)
        self._cheap_steps = min(_CHEAP_WORK // (problem.size + problem.tv.num_edges), 5000)
        if problem.graph_sizes is not None:
            self.info["graph_sizes"] = problem.graph_sizes

    def prepare(self) -> None:
        chains, steps = self.chains, self.nodes.steps()
        chains.tune(self.nodes.lam, steps, self.nodes.momentum(steps))
        self.crossing = self.nodes.crossing_steps(steps)
        chains.thin = max(2, min(self.natural_thin(), self.options.max_steps // 64))
        chains.slope_every = 2
        self.info["lam"] = self.problem.given_lam or self.nodes.lam / self.problem.unit

    def _checked(self, found: Found) -> Estimates:
        if not math.isfinite(found["x"].variance.cpu().numpy().sum()):
            raise DivergenceError.at(self.chains.steps, "x")
        return found["x"]

    def learn(self, found: Found) -> bool:
        self.nodes.learn(self._checked(found))
        return True

    def conclude(self, run: Run, found: Found, steps_left: int) -> bool:
        self.prepare()
        self._last_window = found["x"]
        if self.search is None or self.search.done:
            return True
        length = int(max(16 * self.crossing, self._cheap_steps))
        if steps_left < length:
            raise ValueError(
                f"lam='auto' was still moving, at {self.info['lam']:.3g}, after half of "
                f"max_steps={self.options.max_steps}. It may be running off to infinity, as it "
                "does on pure noise. Raise max_steps, or give lam a value."
            )
        self.search.update(self._checked(run.window(length // self.chains.thin)))
        self.nodes.lam = self.search.lam
        return False

    def pace(self, goal: Goal, steps_left: int) -> Pace:
        length = max(32 * self.crossing, self._cheap_steps) * self.strictness**2
        first = max(4, int(min(length, steps_left)) // self.chains.thin)
        self.chains.slope_every = max(4, min(8, first // 6))
        return Pace(first, max(2, min(4, first // 8)), MAX_STORED)

    def _faults(self, found: Found, shortfall: Shortfall) -> tuple[bool, bool]:
        """Whether the kept draws are biased, and whether they have drifted since warm-up."""
        biased = bool((shortfall.bias > _MOST_BIAS * self.goal.allowed).any())
        return biased, not has_settled(self._last_window, self._checked(found))

    def correct(self, found: Found, shortfall: Shortfall, kept_steps: int) -> bool:
        biased, drifted = self._faults(found, shortfall)
        if biased and not drifted:
            self.nodes.boldness /= 2
        if biased or drifted:
            self.nodes.learn(found["x"])
        return biased or drifted

    def problems(self, found: Found, shortfall: Shortfall) -> list[str]:
        is_unsound = any(self._faults(found, shortfall)) and shortfall.growth <= 1
        return [problems.spent_budget(self.options.max_steps, shortfall)] if is_unsound else []
