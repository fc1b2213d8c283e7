"""Warmup exact chains: the metric, the step size and the length of a trajectory."""

import math
import warnings
from collections import deque

import torch
from torch import Tensor

from ..adaptation.step_size import StepSize
from ..adaptation.stragglers import Stragglers
from ..errors import PerformanceWarning
from ..mcmc.gradient_check import mismatched_sites
from ..mcmc.hmc import Trajectory
from ..mcmc.hmc_chains import HMCChains
from ..mcmc.mass_matrix import Metric, estimate, leading_directions
from ..mcmc.prox_steps import step_share
from . import problems
from .choice import MAX_NONSMOOTH_SIZE, NotExact
from .driver import Run
from .langevin_warmup import LARGEST_LR, STABLE
from .options import Options, is_auto
from .stopping import Goal, Shortfall
from .warmup import Pace, SiteEstimates, Warmup

# The prox then spreads a kink over about one step's move, so a crossing costs little energy.
_SMOOTHING = 1.0
_QUARTER_TURN = 1.7  # a little over pi / 2, where a Gaussian's draws are independent
_FIRST_LENGTH, _LONGEST = 3, 512  # steps; the limit doubles with each window
_LONGEST_DESCENT = 5
_REMEMBERED = 2**21  # numbers of a window's draws, for the metric
_CAUTION = {False: 1e-8, True: 0.05}  # see `estimate`: bold in the descent, and not after it
_STEADY = math.log(2)  # the change of any element's scale in one window
_LAST_TRAJECTORIES = 8  # that fit the step to the last metric
_TOO_SLOW = 5  # times shorter a step than a smooth target's
_COARSE = 0.5  # the potential's rounding error
_LEAST_DRAWS = 60  # of each chain, for a split R-hat that means something
# Draws that take no longer than setting up did are always worth having.
_CHEAP_SECONDS, _MOST_CHEAP_DRAWS = 0.1, 500


def _widest(white: Tensor) -> float:
    """The largest sd in any direction, of whitened draws `[elements, chains, draws]`."""
    flat = white.flatten(1).cpu().double()
    seen, rest = (flat - flat.mean(1, keepdim=True)).nan_to_num(0, 0, 0).chunk(2, 1)
    along = (leading_directions(seen, 1).T @ rest).square().mean()
    return math.sqrt(max(float(along), float(flat.var(1).nan_to_num(0, 0).max())))


class HMCWarmup(Warmup):
    """First the chains descend to the posterior, each with its own step. Then they share one."""

    chains: HMCChains

    def __init__(self, chains: HMCChains, options: Options) -> None:
        super().__init__(chains, options)
        self.step, self.stragglers = StepSize(chains), Stragglers(chains)
        self._seen: deque[tuple[Tensor, ...]] = deque(
            maxlen=max(8, _REMEMBERED // chains.point.x.numel())
        )
        self._time, self._longest, self._windows = _QUARTER_TURN, _FIRST_LENGTH, 0
        self._walled = torch.zeros_like(chains.point.x[:, 0], dtype=torch.bool)
        self._shares = torch.ones_like(chains.point.x[:, 0])
        target = chains.target
        for name, rows in chains.layout.rows.items():
            self._walled[rows] = name in chains.potential.walls
            self._shares[rows] = step_share(target.terms[name], name in target.kinked)
        slope = chains.point.gradient.abs().nan_to_num(0, 0).median(1).values
        self._use(Metric(slope.clamp_min(1).rsqrt()))

    @property
    def metric(self) -> Metric:
        return self.chains.leapfrog.metric

    def _use(self, metric: Metric) -> None:
        self.chains.leapfrog.metric = metric
        self._fit_to_step()

    def _fit_to_step(self) -> None:
        self._fit_length()
        steps = _SMOOTHING * min(self.step.value, 1) * self.metric.conditional_variances()
        self.chains.potential.set_prox_steps(steps.clamp_min(torch.finfo(steps.dtype).tiny))

    def _fit_length(self) -> None:
        if self.step.is_shared:
            time = self._time * self.step.reach
            self.step.set(min(self.step.value, time))
            self.chains.length = min(time / self.step.value, self._longest)
        else:
            self.chains.length = self._longest

    def _observe(self, found: Trajectory) -> None:
        chains = self.chains
        self.step.update(found)
        self._fit_length()
        x, gradient, value = chains.point
        self._seen.append((x, chains.potential.force(x, gradient), value))

    def prepare(self) -> None:
        chains = self.chains
        self._seen.clear()
        self.step.restart()
        chains.observer, chains.counts_steps = self._observe, False
        chains.thin, chains.bias_check_every = math.ceil(chains.length * self.patience), 2**30
        chains.repeats = round(self.patience)

    def learn(self, found: SiteEstimates) -> bool:
        chains, step, old = self.chains, self.step, self.metric
        x, force, values = (torch.stack(part, -1) for part in zip(*self._seen, strict=True))
        values, was_shared, half = values.T, step.is_shared, x.shape[2] // 2
        self._windows += 1
        step.settle()
        fall = (values[:half].mean(0) - values[half:].mean(0)).nanmedian()
        if was_shared or (self._windows > 1 and fall < 1 + math.sqrt(chains.layout.size) / 2):
            kept, step.is_shared = self.stragglers.replace(values), True
            self._require_precision()
        else:
            level = values[-1].nan_to_num(math.inf)
            kept = level <= level.kthvalue(math.ceil(0.6 * len(level))).values
        x, force = (v[:, kept, 0 if was_shared else half :] for v in (x, force))
        least = old.conditional_variances().sqrt() * step.value / 30
        new = estimate(x, force, least, self._walled, _CAUTION[step.is_shared])
        change = max(
            float((ours / theirs).log().abs().quantile(0.98)) / 2
            for ours, theirs in (
                (new.marginal_variances(), old.marginal_variances()),
                (new.conditional_variances(), old.conditional_variances()),
            )
        )
        if was_shared:
            step.test_roughness()
            self._require_pace(change < _STEADY)
            step.set(step.value if change < _STEADY else max(step.value, step.usual / 2))
        elif step.is_shared:
            step.set(step.usual / 2)
        else:
            chains.step_size.mul_(step.usual / 2 / step.value).clamp_(max=step.usual)
        if chains.divergences and was_shared and change < _STEADY:
            step.be_more_careful()
        # A long descent is along a curved valley, where longer trajectories pay.
        in_descent = max(_LONGEST_DESCENT, 2 * (self._windows - 2))
        self._longest = min(2 * self._longest, _LONGEST if step.is_shared else in_descent)
        self._draws = x
        self._time = _QUARTER_TURN * max(_widest(new.whiten(x.flatten(1))), 1.0)
        self._use(new)
        return was_shared and bool(kept.all()) and change < _STEADY

    def _require_pace(self, is_steady: bool) -> None:
        """Kinks that are written into a loss show only now."""
        step, is_large = self.step, self.chains.layout.size > MAX_NONSMOOTH_SIZE
        crawls = is_steady and step.value < step.usual / _TOO_SLOW and not step.is_rough
        if is_large and crawls and self.options.exact is not True:
            raise NotExact("the accepted step is too short")

    def _require_precision(self) -> None:
        if self._rounding() > _COARSE and self.options.exact is not True:
            raise NotExact("the potential is too large for its precision")

    def _rounding(self) -> float:
        value = self.chains.point.value
        return torch.finfo(value.dtype).eps * float(value.abs().median())

    def conclude(self, run: Run, found: SiteEstimates, steps_left: int) -> bool:
        chains, options, step = self.chains, self.options, self.step
        step.is_shared, self._longest = True, max(1, min(_LONGEST, options.max_steps // 200))
        step.set(step.value)
        variances = self._shares * self.metric.conditional_variances()
        for name, given in options.fixed_variances(chains.positions()).items():
            chains.layout.element(variances, name).copy_(given)
        stable = STABLE / self.metric.stiffest()
        slowest = float((self.metric.marginal_variances() / variances).max())
        by_hand = not (is_auto(options.lr) and is_auto(options.preconditioner))
        if by_hand:
            metric = Metric(variances.sqrt())
            ratio = self.metric.conditional_variances() / variances
            step.set(math.sqrt(stable * float(ratio.min())))
            self._time = _QUARTER_TURN * _widest(metric.whiten(self._draws.flatten(1)))
            self._use(metric)
        self._fit_length()
        step.restart()
        chains.thin = math.ceil(chains.length)
        run.discard(_LAST_TRAJECTORIES * (1 + 2 * by_hand))
        step.settle()
        chains.observer = chains.repeats = None
        self._fit_to_step()
        lr = step.value**2 / 2 if by_hand else min(LARGEST_LR, stable)
        if not is_auto(options.lr):
            lr = options.lr
            chains.step_size.fill_(math.sqrt(2 * lr))
            chains.potential.set_prox_steps(lr * variances)
            chains.length = min(max(self._time / step.value, 1), self._longest)
        momentum = math.exp(-math.sqrt(2 * lr / slowest))
        if not is_auto(options.momentum):
            momentum = options.momentum
            chains.length = 1 / (1 - (momentum or 0))
        self.mixing_time = chains.length / 2
        self.info |= {
            "step_size": step.value,
            "trajectory_steps": chains.length,
            "lr": lr,
            "momentum": momentum,
            "preconditioner": {n: chains.layout.element(variances, n) for n in chains.site_names()},
        }
        return True

    def natural_thin(self) -> int:
        return math.ceil(self.chains.length)

    def pace(self, goal: Goal, steps_left: int) -> Pace:
        chains, options = self.chains, self.options
        pace = super().pace(goal, steps_left)
        chains.counts_steps, chains.bias_check_every = options.thin is not None, 8
        if options.num_samples is not None or options.thin is not None:
            return pace
        chains.repeats = 1
        cheap = min(_MOST_CHEAP_DRAWS, int(_CHEAP_SECONDS / chains.seconds_a_draw()))
        first = min(max(_LEAST_DRAWS, cheap), int(steps_left / chains.length))
        chains.bias_check_every = max(8, first // 12)
        return pace._replace(first=max(12, first))

    def correct(self, found: SiteEstimates, shortfall: Shortfall, kept_steps: int) -> bool:
        is_tuned = is_auto(self.options.lr)
        return is_tuned and self.chains.divergences > 0 and self.step.be_more_careful()

    def problems(self, found: SiteEstimates, shortfall: Shortfall) -> list[str]:
        chains, listed = self.chains, []
        is_hard = self.step.is_rough or self.step.value < self.step.usual / 2
        if is_hard and (sites := mismatched_sites(chains)):
            warnings.warn(
                f"the gradient in {', '.join(map(repr, sites))} is not that of the density: it "
                "misses a jump, a branch, or a part that is detached or computed outside torch. "
                "The accept step keeps the draws right, but the run is slow.",
                PerformanceWarning,
                stacklevel=7,
            )
        if (site := self.stragglers.hidden_mode()) is not None:
            listed.append(problems.hidden_mode(site))
        if self._rounding() > _COARSE:
            listed.append(problems.coarse_potential(float(chains.point.value.abs().median())))
        return listed
