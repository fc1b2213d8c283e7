"""The course of every tuned run: warm up, keep draws until the goal, and start again if need be."""

import math

from ..adaptation.windows import WINDOWS, has_settled
from ..errors import DivergenceError
from ..mcmc.chains import Sites
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior
from . import problems
from .driver import Run
from .stopping import Goal
from .warmup import SiteEstimates, Warmup

# Draws are given up only in this first part of the budget. Warm-up takes at most half of the
# rest, so a new start always has room to keep more than it lost.
_RESTART_SHARE = 1 / 3
_LEAST_WINDOW, _LEAST_STEPS = 4, 16
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.15, 4.0  # from one check to the next


class SamplingLoop:
    def __init__(self, tuning: Warmup, goal: Goal) -> None:
        self.tuning, self.goal = tuning, goal
        self.chains, self.options = tuning.chains, tuning.options
        self.run = Run(self.chains, self.options.progress)
        self.run.info = tuning.info

    def sample(self) -> Posterior:
        draw = self.chains.like_a_draw()
        DrawStore(draw, self.options.max_bytes, limit=1)  # refuses a bad budget before any work
        with self.run:
            self.tuning.begin(self.run)
            while True:
                seen = self._warm_up()
                if (posterior := self._keep(draw, seen)) is not None:
                    return posterior
                self.run.give_up(problems.GIVEN_UP)

    def _warm_up(self) -> list[str]:
        chains, options = self.chains, self.options
        limit = max(options.warmup_steps, (chains.steps + options.max_steps) // 2)
        while True:
            found, settled = self._windows(limit)
            if self.tuning.conclude(self.run, found, limit - chains.steps):
                return [] if settled else [problems.unsettled(options.max_steps)]

    def _windows(self, limit: int) -> tuple[SiteEstimates, bool]:
        """Windows of growing length until two agree: the last one, and whether they did."""
        chains, tuning = self.chains, self.tuning
        before: SiteEstimates = {}
        for length in WINDOWS:
            found = self._window(length, limit)
            steady = tuning.learn(found) and bool(before)
            settled = steady and all(has_settled(before[n], found[n]) for n in chains.site_names())
            settled = chains.worst(settled, min)
            if (settled and chains.steps >= self.options.warmup_steps) or chains.steps >= limit:
                break
            before = found
        return found, settled

    def _window(self, length: int, limit: int) -> SiteEstimates:
        chains = self.chains
        self.tuning.prepare()
        while True:
            left = limit - chains.steps
            chains.thin = max(1, min(chains.thin, left // _LEAST_WINDOW))
            try:
                return self.run.window(max(_LEAST_WINDOW, min(length, left // chains.thin)))
            except DivergenceError:
                if not self.tuning.recover():
                    raise

    def _may_restart(self) -> bool:
        return self.chains.steps <= _RESTART_SHARE * self.options.max_steps

    def _keep(self, draw: Sites, seen: list[str]) -> Posterior | None:
        """The posterior, or None if the draws called for a new start."""
        chains, options, run, tuning = self.chains, self.options, self.run, self.tuning
        first_step, is_fixed = chains.steps, options.num_samples is not None
        more, stride, limit = tuning.pace(
            self.goal, max(options.max_steps - first_step, _LEAST_STEPS)
        )
        store = DrawStore(draw, options.max_bytes, options.num_samples, limit)
        store.thin_at_least(stride)
        run.start_keeping(store)
        run.progress.expect(more * chains.thin * (1 if is_fixed else 2))  # until the first check
        while True:
            try:
                run.keep(more)
            except DivergenceError as error:
                may_restart = self._may_restart() or store.seen < _LEAST_STEPS
                if not tuning.recover():
                    raise
                if may_restart:
                    return None
                return run.posterior(problems=[*seen, problems.diverged_late(error)])
            found, kept_steps = run.estimates(), chains.steps - first_step
            shortfall = chains.worst(self.goal.shortfall(found, run.sums, store.views()))
            if self._may_restart() and tuning.correct(found, shortfall, kept_steps):
                return None
            left = (options.max_steps - chains.steps) * store.seen // kept_steps
            if is_fixed or shortfall.growth <= 1 or left <= 0:
                break
            factor = min(max(_OVERSHOOT * shortfall.growth, _LEAST_GROWTH), _MOST_GROWTH)
            more = min(left, math.ceil(store.seen * (factor - 1)))
            wanted = min(left, store.seen * (max(_OVERSHOOT * shortfall.growth, factor) - 1))
            run.progress.expect(math.ceil(wanted * kept_steps / store.seen))
        if shortfall.growth > 1 and not (is_fixed or shortfall.is_optional):
            seen = [*seen, problems.spent_budget(options.max_steps, shortfall)]
        return run.posterior(found, [*seen, *tuning.problems(found, shortfall)])
