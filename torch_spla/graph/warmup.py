"""Trend filtering's warm-up: it adapts the steps, and runs the search for lam and sigma."""

import math
from typing import NamedTuple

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
MAX_STORED = 256  # draws of a chain; more would add little to a quantile
# Factors on the error allowed in a small site. Its error cannot average out over elements, so the
# goal already asks for four times the ESS.
_LEEWAY = {"beta": 1.3, "lam": 1.6, "sigma": 1.6}


class _Constants(NamedTuple):
    sd_share: float = 0.625  # the sd's tolerance over the mean's
    margin: float = 0.85  # the share of the tolerance aimed for, as the errors are estimates too
    # The error in the mean and in the sd for each unit of spread in the bias check. Measured on a
    # dozen graphs.
    bias_costs: tuple[float, float] = (0.45, 0.25)
    max_bias: float = 2 / 3  # share of the squared error above which the step is shortened
    # Windows are lengthened for as long as that costs only a few milliseconds.
    cheap_work: int = 500_000  # (nodes + edges) * steps
    cheap_steps: int = 5000  # the most steps, where many run in one compiled call
    cheap_launches: int = 200  # the most steps, where each returns to Python
    cheap_draws: int = 64  # the most draws, where each returns to Python
    draw_work: int = 100_000  # the cost of a return to Python, in units of `TrendChains.work`
    large_graph: int = 2000  # nodes above which a sampled scale is so narrow that steps shrink
    stale_scales: float = 0.25  # change in the log scales after which beta's proposal is rebuilt


_WARMUP = _Constants()


def first_steps(problem: TrendProblem, tolerance: float) -> NodeSteps:
    """The step size adapter, with a step scale that suits the tolerance."""
    step_scale = min(1.0, tolerance / DEFAULT_TOLERANCE)
    if problem.priors:
        step_scale *= 0.5 * min(1.0, _WARMUP.large_graph / problem.size) ** (1 / 3)
    return NodeSteps(problem, step_scale)


class TrendWarmup(Warmup):
    """Passes each window's estimates to the adapters, and their parameters to the chains."""

    chains: TrendChains

    def __init__(
        self, chains: TrendChains, nodes: NodeSteps, tolerance: float, options: Options
    ) -> None:
        self.nodes, self.strictness = nodes, DEFAULT_TOLERANCE / tolerance
        # The start is too smooth to sample the scales from, so the first window keeps them fixed.
        self._samples_scales = False
        self.problem = problem = chains.problem
        error = _WARMUP.margin * tolerance
        ess = 1.01 * diagnostics.MIN_ESS
        self.goal = Goal(
            error, _WARMUP.sd_share * error, ess, bias_costs=_WARMUP.bias_costs, leeway=_LEEWAY
        )
        self.search = EmpiricalBayes(self.nodes)
        super().__init__(chains, options)
        is_compiled = uses_numba(chains.kernel.field()) and problem.part.count == 1
        most = _WARMUP.cheap_steps if is_compiled else _WARMUP.cheap_launches
        self._cheap_steps = min(_WARMUP.cheap_work // (problem.size + problem.num_edges), most)
        self._proposal_scales = (math.inf, math.inf)
        if problem.graph_sizes is not None:
            self.info["graph_sizes"] = problem.graph_sizes

    def release_scales(self) -> None:
        """From the next window on, sample the scales that have a prior."""
        self._samples_scales = True

    def start_window(self) -> Spacing:
        chains, nodes, problem = self.chains, self.nodes, self.problem
        chains.set_parameters(nodes.parameters(), self._samples_scales)
        self.mixing_time = nodes.mixing_time()
        thin = self.natural_thin()
        if chains.coefficients is not None:
            thin = max(thin, min(_WARMUP.draw_work // chains.work, round(4 * self.mixing_time)))
            self._cheap_steps = min(self._cheap_steps, _WARMUP.cheap_draws * thin)
        self._thin = 2 * max(1, min(thin + 1, self.options.max_steps // 64) // 2)
        self._refresh_proposal()
        self.info["lam"] = float(nodes.lam / problem.unit)
        if problem.likelihood.is_gaussian:
            self.info["sigma"] = float(nodes.sigma * problem.unit)
        self.info |= problem.given
        return Spacing(self._thin, 2)

    def _refresh_proposal(self) -> None:
        """Rebuild the proposal of beta if the scales have moved."""
        nodes, coefficients = self.nodes, self.chains.coefficients
        log_scales = (math.log(nodes.lam or 1), math.log(nodes.sigma))
        if (
            coefficients is not None
            and math.dist(log_scales, self._proposal_scales) > _WARMUP.stale_scales
        ):
            coefficients.set_directions(nodes.mean, nodes.precision, nodes.lam)
            self._proposal_scales = log_scales

    def _finite_x(self, estimates: SiteEstimates) -> Estimates:
        """The estimates of x. Raises `DivergenceError` if they are not finite on some rank."""
        if not math.isfinite(self.problem.part.total(estimates["x"].variance.numpy().sum())):
            raise DivergenceError.at(self.chains.steps, "x")
        return estimates["x"]

    def update(self, estimates: SiteEstimates) -> bool:
        chains, nodes, unit = self.chains, self.nodes, self.problem.unit
        x, were_fixed = self._finite_x(estimates), not self._samples_scales and bool(chains.scales)
        if chains.scales and not were_fixed:
            means = {name: float(estimates[name].mean) for name in chains.scales}
            for name, scale in chains.scales.items():
                scale.adapt(float(estimates[name].variance) ** 0.5 / means[name])
            nodes.rescale(
                means["lam"] * unit if "lam" in means else nodes.lam,
                means["sigma"] / unit if "sigma" in means else nodes.sigma,
            )
        self.release_scales()
        if chains.coefficients is not None:
            chains.coefficients.adapt()
        nodes.update(x, 0.0 if chains.coefficients is None else chains.coefficients.mean_shift())
        return not were_fixed

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        """Finish, or run one round of the search for the scales and ask for more windows."""
        self.start_window()
        self._last_window = estimates
        if self.search.done:
            if self.search.intervals:
                self.info["intervals"] = self.search.intervals
            return True
        length = int(max(16 * self.mixing_time, self._cheap_steps))
        if steps_left < length:
            self.search.give_up(self.options.max_steps)
            return True
        estimates = run.window(max(2, length // self._thin), Spacing(self._thin, 1))
        self.search.update(self._finite_x(estimates), self.chains.sums)
        return False

    def plan_draws(self, goal: Goal, steps_left: int) -> DrawPlan:
        length = max(32 * self.mixing_time, self._cheap_steps) * self.strictness**2
        first = max(4, int(min(length, steps_left)) // self._thin)
        spacing = Spacing(self._thin, max(4, min(8, first // 6)))
        return DrawPlan(first, max(2, min(4, first // 8)), MAX_STORED, spacing)

    def _faults(self, estimates: SiteEstimates, shortfall: Shortfall) -> tuple[bool, bool]:
        """Whether the kept draws are biased, and whether they have drifted since warm-up."""
        self._finite_x(estimates)
        biased = bool((shortfall.bias > _WARMUP.max_bias * self.goal.allowed).any())
        return biased, self.chains.worst(not has_settled(self._last_window["x"], estimates["x"]))

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        biased, drifted = self._faults(estimates, shortfall)
        if biased and not drifted:
            self.nodes.halve_step_scale()
        if biased or drifted:
            self.update(estimates)
        return biased or drifted

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        self.info |= {name: float(estimates[name].mean) for name in self.chains.scales}
        is_unsound = any(self._faults(estimates, shortfall)) and shortfall.growth <= 1
        spent = [problems.spent_budget(self.options.max_steps, shortfall)] if is_unsound else []
        return [*self.search.problems, *spent]
