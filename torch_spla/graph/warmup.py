"""How the engine tunes trend filtering, and chooses its lam and sigma."""

import math

from ..adaptation.windows import has_settled
from ..errors import DivergenceError
from ..kernels.backend import uses_numba
from ..mcmc.chains import SiteEstimates, Spacing
from ..posterior import diagnostics
from ..posterior.sums import Estimates
from ..run import problems
from ..run.driver import Run
from ..run.options import Options
from ..run.stopping import Goal, Shortfall
from ..run.warmup import DrawPlan, Warmup
from .chains import TrendChains
from .empirical_bayes import EmpiricalBayes
from .node_steps import NodeSteps
from .problem import TrendProblem

DEFAULT_TOLERANCE = 0.08
_SD_SHARE = 0.625  # the sd's tolerance over the mean's
_AIM = 0.85  # of the tolerance, since the errors are themselves estimates
# What a unit of spread in the bias check costs the mean and the sd, seen on a dozen graphs.
_BIAS_COSTS = (0.45, 0.25)
_MOST_BIAS = 2 / 3  # of a squared error; beyond, a shorter step is cheaper than a longer run
# One number's error cannot average out, so the goal already asks four times the ESS of it.
_LEEWAY = {"beta": 1.3, "lam": 1.6, "sigma": 1.6}
MAX_STORED = 256  # draws of a chain; more would add little to a quantile
_CHEAP_WORK = 500_000  # nodes and edges times steps: a few milliseconds, always worth spending
_CHEAP_STEPS, _CHEAP_LAUNCHES = 5000, 200  # at most; fewer where each step returns to Python
_CHEAP_DRAWS = 64  # the same where each draw returns to Python
_DRAW_WORK = 100_000  # what such a return costs, in the kernel's work
_SURE_NODES = 2000  # beyond, a sampled scale is so narrow that it needs a shorter step
_STALE = 0.25  # the move in log lam or log sigma after which beta's directions are set anew


def first_steps(problem: TrendProblem, tolerance: float) -> NodeSteps:
    step_scale = min(1.0, tolerance / DEFAULT_TOLERANCE)
    if problem.priors:
        step_scale *= 0.5 * min(1.0, _SURE_NODES / problem.size) ** (1 / 3)
    return NodeSteps(problem, step_scale)


class TrendWarmup(Warmup):
    chains: TrendChains

    def __init__(self, chains: TrendChains, tolerance: float, options: Options) -> None:
        self.nodes, self.strictness = chains.nodes, DEFAULT_TOLERANCE / tolerance
        self.problem = problem = chains.problem
        error = _AIM * tolerance
        ess = 1.01 * diagnostics.MIN_ESS
        self.goal = Goal(error, _SD_SHARE * error, ess, bias_costs=_BIAS_COSTS, leeway=_LEEWAY)
        self.search = EmpiricalBayes(self.nodes)
        super().__init__(chains, options)
        most = (
            _CHEAP_STEPS
            if uses_numba(chains.kernel.field()) and problem.part.count == 1
            else _CHEAP_LAUNCHES
        )
        self._cheap_steps = min(_CHEAP_WORK // (problem.size + problem.num_edges), most)
        self._aimed_at = (math.inf, math.inf)
        if problem.graph_sizes is not None:
            self.info["graph_sizes"] = problem.graph_sizes

    def start_window(self) -> Spacing:
        chains, nodes, problem = self.chains, self.nodes, self.problem
        chains.tune()
        self.mixing_time = nodes.mixing_time()
        thin = self.natural_thin()
        if chains.coefficients is not None:
            thin = max(thin, min(_DRAW_WORK // chains.work, round(4 * self.mixing_time)))
            self._cheap_steps = min(self._cheap_steps, _CHEAP_DRAWS * thin)
        self._thin = 2 * max(1, min(thin + 1, self.options.max_steps // 64) // 2)
        self._aim()
        self.info["lam"] = float(nodes.lam / problem.unit)
        if problem.likelihood.is_gaussian:
            self.info["sigma"] = float(nodes.sigma * problem.unit)
        self.info |= problem.given
        return Spacing(self._thin, 2)

    def _aim(self) -> None:
        nodes, coefficients = self.nodes, self.chains.coefficients
        now = (math.log(nodes.lam or 1), math.log(nodes.sigma))
        if coefficients is not None and math.dist(now, self._aimed_at) > _STALE:
            coefficients.set_directions(nodes.mean, nodes.precision, nodes.lam)
            self._aimed_at = now

    def _checked(self, found: SiteEstimates) -> Estimates:
        if not math.isfinite(self.problem.part.total(found["x"].variance.numpy().sum())):
            raise DivergenceError.at(self.chains.steps, "x")
        return found["x"]

    def update(self, found: SiteEstimates) -> bool:
        chains, nodes, unit = self.chains, self.nodes, self.problem.unit
        x, were_held = self._checked(found), chains.holds_scales and bool(chains.scales)
        if chains.scales and not were_held:
            means = {name: float(found[name].mean) for name in chains.scales}
            for name, scale in chains.scales.items():
                scale.adapt(float(found[name].variance) ** 0.5 / means[name])
            nodes.rescale(
                means["lam"] * unit if "lam" in means else nodes.lam,
                means["sigma"] / unit if "sigma" in means else nodes.sigma,
            )
        chains.holds_scales = False
        if chains.coefficients is not None:
            chains.coefficients.adapt()
        nodes.learn(x, 0.0 if chains.coefficients is None else chains.coefficients.mean_shift())
        return not were_held

    def final(self, run: Run, found: SiteEstimates, steps_left: int) -> bool:
        self.start_window()
        self._last_window = found
        if self.search.done:
            if self.search.intervals:
                self.info["intervals"] = self.search.intervals
            return True
        length = int(max(16 * self.mixing_time, self._cheap_steps))
        if steps_left < length:
            self.search.give_up(self.options.max_steps)
            return True
        found = run.window(max(2, length // self._thin), Spacing(self._thin, 1))
        self.search.update(self._checked(found), self.chains.sums)
        return False

    def plan_draws(self, goal: Goal, steps_left: int) -> DrawPlan:
        length = max(32 * self.mixing_time, self._cheap_steps) * self.strictness**2
        first = max(4, int(min(length, steps_left)) // self._thin)
        spacing = Spacing(self._thin, max(4, min(8, first // 6)))
        return DrawPlan(first, max(2, min(4, first // 8)), MAX_STORED, spacing)

    def _faults(self, found: SiteEstimates, shortfall: Shortfall) -> tuple[bool, bool]:
        """Whether the kept draws are biased, and whether they have drifted since warm-up."""
        self._checked(found)
        biased = bool((shortfall.bias > _MOST_BIAS * self.goal.allowed).any())
        return biased, self.chains.worst(not has_settled(self._last_window["x"], found["x"]))

    def should_restart(self, found: SiteEstimates, shortfall: Shortfall, kept_steps: int) -> bool:
        biased, drifted = self._faults(found, shortfall)
        if biased and not drifted:
            self.nodes.step_scale /= 2
        if biased or drifted:
            self.update(found)
        return biased or drifted

    def problems(self, found: SiteEstimates, shortfall: Shortfall) -> list[str]:
        self.info |= {name: float(found[name].mean) for name in self.chains.scales}
        is_unsound = any(self._faults(found, shortfall)) and shortfall.growth <= 1
        spent = [problems.spent_budget(self.options.max_steps, shortfall)] if is_unsound else []
        return [*self.search.problems, *spent]
