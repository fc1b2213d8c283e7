"""The loop of every adaptive run: warm up, keep draws until the goal, and restart if need be."""

import math

from ..adaptation.windows import WINDOWS, has_settled
from ..errors import DivergenceError
from ..mcmc.chains import SiteEstimates, Sites
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior
from . import problems
from .driver import Run
from .stopping import Goal
from .warmup import Warmup

# Draws are discarded only in this first part of the budget. Warm-up takes at most half of the
# rest, so a restart always has room to keep more than it lost.
_RESTART_SHARE = 1 / 3
_LEAST_WINDOW, _LEAST_STEPS = 4, 16
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.15, 4.0  # of the run, between two checks


class SamplingLoop:
    def __init__(self, warmup: Warmup, goal: Goal) -> None:
        self.warmup, self.goal = warmup, goal
        self.chains, self.options = warmup.chains, warmup.options
        self.run = Run(self.chains, self.options.progress, info=warmup.info)

    def sample(self) -> Posterior:
        draw = self.chains.like_a_draw()
        DrawStore(draw, self.options.max_bytes, limit=1)  # refuses a bad budget before any work
        with self.run:
            self.warmup.init(self.run)
            while True:
                warmup_problems = self._warm_up()
                if (posterior := self._keep(draw, warmup_problems)) is not None:
                    return posterior
                self.run.give_up(problems.GIVEN_UP)

    def adapt(self) -> None:
        """Warm up, and keep no draws."""
        with self.run:
            self.warmup.init(self.run)
            self._warm_up()

    def _warm_up(self) -> list[str]:
        chains, options = self.chains, self.options
        limit = max(options.warmup_steps, (chains.steps + options.max_steps) // 2)
        while True:
            estimates, settled = self._windows(limit)
            is_hopeless = self.warmup.is_hopeless()
            if self.warmup.final(self.run, estimates, 0 if is_hopeless else limit - chains.steps):
                return [] if settled or is_hopeless else [problems.unsettled(options.max_steps)]

    def _windows(self, limit: int) -> tuple[SiteEstimates, bool]:
        """Run windows of growing length until two agree. Returns the last, and whether they did."""
        chains = self.chains
        before: SiteEstimates = {}
        for length in WINDOWS:
            latest = self._window(length, limit)
            settled = self.warmup.update(latest) and bool(before)
            settled = settled and all(
                has_settled(before[name], latest[name]) for name in chains.site_names()
            )
            settled = chains.worst(settled, min)
            if chains.steps < limit and self.warmup.reparameterise(self.run):
                return self._windows(limit)
            if (settled and chains.steps >= self.options.warmup_steps) or chains.steps >= limit:
                break
            if self.warmup.is_hopeless():
                break
            before = latest
        return latest, settled

    def _window(self, length: int, limit: int) -> SiteEstimates:
        spacing = self.warmup.start_window()
        while True:
            left = limit - self.chains.steps
            spacing = spacing._replace(thin=max(1, min(spacing.thin, left // _LEAST_WINDOW)))
            count = max(_LEAST_WINDOW, min(length, left // spacing.thin))
            try:
                return self.run.window(count, spacing)
            except DivergenceError:
                if not self.warmup.recover_from_divergence():
                    raise

    def _may_restart(self) -> bool:
        return self.chains.steps <= _RESTART_SHARE * self.options.max_steps

    def _keep(self, draw: Sites, listed: list[str]) -> Posterior | None:
        """The posterior, or None if the draws call for a new warm-up."""
        chains, options, run, warmup = self.chains, self.options, self.run, self.warmup
        first_step, is_fixed = chains.steps, options.num_samples is not None
        plan = warmup.plan_draws(self.goal, max(options.max_steps - first_step, _LEAST_STEPS))
        store = DrawStore(draw, options.max_bytes, options.num_samples, plan.max_stored)
        store.thin_at_least(plan.store_every)
        run.start_keeping(store, plan.spacing)
        is_short = warmup.is_hopeless() and not is_fixed
        more = min(plan.first, _LEAST_STEPS) if is_short else plan.first
        run.progress.expect(more * plan.spacing.thin * (1 if is_fixed else 2))  # a first guess
        while True:
            try:
                run.keep(more)
            except DivergenceError as error:
                may_restart = self._may_restart() or store.seen < _LEAST_STEPS
                if not warmup.recover_from_divergence():
                    raise
                if may_restart:
                    return None
                return run.posterior(problems=[*listed, problems.diverged_late(error)])
            estimates, kept_steps = run.estimates(), chains.steps - first_step
            shortfall = chains.worst(self.goal.shortfall(estimates, run.sums, store.views()))
            if warmup.is_hopeless():
                return run.posterior(estimates, [*listed, *warmup.problems(estimates, shortfall)])
            if self._may_restart() and warmup.should_restart(estimates, shortfall, kept_steps):
                return None
            left = (options.max_steps - chains.steps) * store.seen // kept_steps
            if is_fixed or shortfall.growth <= 1 or left <= 0:
                break
            factor = min(max(_OVERSHOOT * shortfall.growth, _LEAST_GROWTH), _MOST_GROWTH)
            more = min(left, math.ceil(store.seen * (factor - 1)))
            wanted = min(left, store.seen * (max(_OVERSHOOT * shortfall.growth, factor) - 1))
            run.progress.expect(math.ceil(wanted * kept_steps / store.seen))
        if shortfall.growth > 1 and not (is_fixed or shortfall.is_optional):
            listed = [*listed, problems.spent_budget(options.max_steps, shortfall)]
        return run.posterior(estimates, [*listed, *warmup.problems(estimates, shortfall)])
