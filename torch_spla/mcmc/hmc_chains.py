"""Chains in lockstep that accept or reject whole trajectories."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..kernels.randomness import Key
from ..posterior.draws import DrawStore
from ..posterior.sums import RunningSums
from ..run import problems
from ..run.choice import NotExact
from . import integrators
from .chains import Sites, Sums
from .hmc import Leapfrog, Trajectory
from .layout import Layout
from .mass_matrix import Metric
from .potential import Point, Potential
from .target import Target
from .target_chains import TargetChains

# Each chain's step is drawn from this range of the tuned one: a short one suits a stiff place.
_STEP_JITTER = (0.6, 1.2)
_GOLDEN = (math.sqrt(5) - 1) / 2  # spreads the lengths evenly, so that none resonates
_RARE, _CHANCE = 1e-3, 2  # a share of the trajectories, and a number
_TRAJECTORY_SECONDS, _STEP_SECONDS = 1e-4, 3e-5  # Python's part
_CALL_SECONDS, _BLOCK = 0.1, 2**20  # the most time and numbers between two looks at Ctrl-C


class HMCChains(TargetChains):
    """A trajectory takes `length` steps on average, of about `step_size` in whitened units.

    A draw is `repeats` trajectories, or else `thin` steps: exactly so if `counts_steps`.
    """

    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        self.target, self.seed, self.layout = target, seed, Layout(x)
        self.potential = Potential(target, self.layout)
        flat = self.layout.join(x)
        self.num_chains = flat.shape[1]
        for name, walls in self.potential.walls.items():
            if not walls.enter_(self.layout.view(flat, name)):
                raise NotExact(f"the constraints on {name!r} leave no interior to move in")
        self._place(self.potential.at(flat))
        self.leapfrog = Leapfrog(self.potential, Metric(torch.ones_like(flat[:, 0])))
        self.step_size, self.length, self.counts_steps = torch.ones_like(flat[0]), 1.0, False
        self.observer: Callable[[Trajectory], None] | None = None
        self.repeats: int | None = None
        self._phase, self.forgives = 0.0, True
        self._start_counting()

    def _start_counting(self) -> None:
        self._trajectories = 0
        self._blow_ups = self._incurable = 0
        self._accepted = torch.zeros_like(self.point.x[0])
        self._diverged_from = torch.zeros_like(self.point.x[:, 0])

    def _place(self, point: Point) -> None:
        self.point = point
        self._positions: Sites | None = None

    def positions(self) -> Sites:
        self._positions = self._positions or self.layout.split(self.point.x)
        return self._positions

    def move_to(self, x: Sites) -> None:
        self._place(self.potential.at(self.layout.join(self.positions() | x)))

    def take(self, index: Tensor) -> None:
        """Go on with these chains, which may repeat."""
        self._place(self.point.of_chains(index))
        self.step_size, self.num_chains = self.step_size[index], len(index)
        self._start_counting()

    def keep_one(self) -> None:
        self.repeats = None
        self.take(torch.zeros(1, dtype=torch.long, device=self.step_size.device))

    def new_sums(self) -> Mapping[str, RunningSums]:
        self._start_counting()
        return super().new_sums()

    def _next_length(self) -> int:
        self._phase = (self._phase + _GOLDEN) % 1
        return max(1, round(self.length * (0.5 + self._phase)))

    def transition(self, count: int | None = None) -> None:
        count, start = count or self._next_length(), self.point
        step = torch.empty_like(self.step_size).uniform_(*_STEP_JITTER).mul_(self.step_size)
        velocity = self.leapfrog.fresh_velocity(start.x)
        found = self.leapfrog.run(start, velocity, step, count)
        if found.diverged.any():
            self._note_blow_ups(found.diverged.nonzero()[:, 0], velocity, step, count)
        accepted = found.error < torch.empty_like(step).exponential_()
        self._place(found.end.where(accepted, start))
        self.potential.turn_sweeps()
        self.steps += count
        self._trajectories += 1
        self._accepted += accepted
        if self.observer is not None:
            self.observer(found)

    def _note_blow_ups(self, index: Tensor, velocity: Tensor, step: Tensor, count: int) -> None:
        start = self.point.of_chains(index)
        self._blow_ups += len(index)
        self._diverged_from += start.x.sum(1)
        if self.is_keeping and self._are_rare():
            again = self.leapfrog.run(start, velocity[:, index], step[index] / 2, 2 * count)
            self._incurable += int(again.diverged.sum())

    def _are_rare(self) -> bool:
        allowed = max(_RARE * self._trajectories * self.num_chains, _CHANCE)
        return self.forgives and self._blow_ups <= allowed

    def draw(self, sums: Sums | None) -> None:
        if self.counts_steps:
            end = self.steps + self.thin
            while self.steps < end:
                self.transition(min(self._next_length(), end - self.steps))
        else:
            for _ in range(self.repeats or max(1, round(self.thin / self.length))):
                self.transition()
        if sums is not None:
            grads = self.layout.split(self.point.gradient)
            for stream, (name, x) in enumerate(self.positions().items()):
                key = Key(self.seed, self.steps, stream)
                slope = integrators.potential_gradient(x, grads[name], self.target.terms[name], key)
                sums[name].add_gradient(x, slope)

    def seconds_a_draw(self) -> float:
        """A rough cost, known only of a compiled gradient."""
        compiled = self.potential.compiled
        if compiled is None or self.potential.proxes or self.potential.walls:
            return math.inf
        return _TRAJECTORY_SECONDS + self.thin * (_STEP_SECONDS + compiled.seconds)

    def draws_per_call(self) -> int:
        if self.potential.compiled is None:
            return 1
        by_time = _CALL_SECONDS / (self.thin * (_STEP_SECONDS + self.potential.compiled.seconds))
        return max(1, min(int(by_time), _BLOCK // self.point.x.numel()))

    def advance(self, count: int, sums: Sums | None, store: DrawStore | None) -> None:
        """The draws are transformed, summed and stored together, as that costs more than a step."""
        seen, points = 0 if sums is None else next(iter(sums.values())).draws, []
        for index in range(seen + 1, seen + count + 1):
            self.draw(None if index % self.bias_check_every else sums)
            points.append(self.point.x)
        if sums is None:
            return

        def by_draw(sites: Sites) -> Sites:
            return {name: x.unflatten(0, (count, -1)) for name, x in sites.items()}

        block, reported = self.layout.split(torch.cat(points, 1)), None
        if store is not None:
            store.add_block(by_draw(reported := self.report(block)), count)
        for name, x in by_draw(self.summed(block, reported)).items():
            sums[name].add_draws(x)

    @property
    def divergences(self) -> int:
        """Not counted: a rare overshoot at the first, bold step size that half of it would cure."""
        return self._incurable if self._are_rare() else self._blow_ups

    @property
    def acceptance(self) -> Tensor:
        """Of each chain."""
        return self._accepted / max(self._trajectories, 1)

    def most_unusual(self, point: Tensor) -> str:
        """The site in which `point[elements]` is furthest from the chains."""
        spread = self.leapfrog.metric.marginal_variances()
        if self.num_chains > 2:
            spread = torch.maximum(spread, self.point.x.var(1))
        distance = (point - self.point.x.mean(1)).square() / spread
        return self.layout.site_of(int(distance.argmax()))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"exact": True, "acceptance": float(self.acceptance.mean())}

    def problems(self) -> list[str]:
        if not self.divergences:
            return []
        site = self.most_unusual(self._diverged_from / self._blow_ups)
        return [problems.divergences(self.divergences, self._trajectories * self.num_chains, site)]
