"""What the driver runs: chains that can step, and add what they visit to running sums."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..kernels.randomness import Key
from ..kernels.updates import Rule, Step
from ..posterior.draws import DrawStore
from ..posterior.sums import Estimates, RunningSums, Statistics, TensorSums
from ..terms.base import ProxTerm
from ..terms.stein import PotentialGradient
from . import integrators

Sites = dict[str, Tensor]
Sums = Mapping[str, Any]
Verdict = TypeVar("Verdict")


class Chains:
    """A subclass supplies `positions` and `step`, or overrides `advance` as a whole."""

    thin = 1  # steps from one draw to the next
    bias_check_every = 4  # draws from one bias check to the next
    steps = 0
    num_chains = 1
    is_keeping = True  # False in a window of warm-up

    def positions(self) -> Sites:
        """The state of each site, `[chains, ...]`. Not a copy."""
        raise NotImplementedError

    def site_names(self) -> list[str]:
        return list(self.positions())

    def step(self, sums: Sums | None) -> None:
        """Take one step, first adding the slope at the present position to `sums` if given."""
        raise NotImplementedError

    def draw(self, sums: Sums | None) -> None:
        """Move on to the next draw, adding one slope to `sums` if given."""
        for step in range(1, self.thin + 1):
            self.step(sums if step == self.thin else None)

    def report(self, positions: Sites) -> Sites:
        """The draw that users see of a position."""
        return positions

    def summed(self, positions: Sites, reported: Sites | None = None) -> Sites:
        """What the running sums follow. `reported` is `report(positions)`, if that is at hand."""
        return positions

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        """What users see of the estimates."""
        positions = self.positions()
        return {name: Statistics.of(estimates[name], x.dtype) for name, x in positions.items()}

    def like_a_draw(self) -> Sites:
        """Tensors with the shapes and dtypes of one draw."""
        return self.report(self.positions())

    @property
    def divergences(self) -> int:
        """Since `new_sums`. An unadjusted chain raises `DivergenceError` instead."""
        return 0

    def describe(self) -> dict[str, Any]:
        """Entries for the `info` of the draws since `new_sums`."""
        return {"exact": False, "acceptance": None, "divergences": self.divergences}

    def problems(self) -> list[str]:
        """What the chains themselves saw go wrong since `new_sums`."""
        return []

    def worst(self, verdict: Verdict, choose: Callable[..., Verdict] = max) -> Verdict:
        """Where ranks share the chains, each judges its own part, and all go by one verdict."""
        return verdict

    def draws_per_call(self) -> int:
        """How many draws `advance` may take at once and still answer Ctrl-C promptly."""
        return 1

    def new_sums(self) -> Mapping[str, RunningSums]:
        return {name: TensorSums(x) for name, x in self.summed(self.positions()).items()}

    def advance(self, count: int, sums: Sums | None, store: DrawStore | None) -> None:
        """Take `count` draws, adding them to whichever of `sums` and `store` is given."""
        for _ in range(count):
            checked = sums is not None and (_draws_in(sums) + 1) % self.bias_check_every == 0
            self.draw(sums if checked else None)
            positions = self.positions()
            require_finite(positions, self.steps)
            reported = None
            if store is not None:
                store.add(reported := self.report(positions))
            if sums is not None:
                for name, x in self.summed(positions, reported).items():
                    sums[name].add_draw(x)


def _draws_in(sums: Sums) -> int:
    return next(iter(sums.values())).draws


def require_finite(positions: Sites, step: int) -> None:
    for name, x in positions.items():
        if not x.is_meta and not math.isfinite(x.detach().sum()) and not x.isfinite().all():
            raise DivergenceError.at(step, name)


def require_scalar(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise TypeError(f"loss must return a scalar tensor, got {got}")
    return value.reshape(())


def chains_innermost(x: Tensor) -> Tensor:
    """A copy of `x[chains, ...]` in which an edge is one vector operation for all chains."""
    return x.movedim(0, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 0)


class GradientChains(Chains):
    """Chains under a `gradient` of all of them at once, with a step size for each element."""

    def __init__(
        self,
        x: Sites,
        gradient: Callable[[Sites], Mapping[str, Tensor | None]],
        terms: Mapping[str, Sequence[ProxTerm]],
        seed: int,
    ) -> None:
        self.x = {name: chains_innermost(value) for name, value in x.items()}
        self.velocity = {name: torch.zeros_like(value) for name, value in self.x.items()}
        self.gradient, self.terms, self.seed = gradient, dict(terms), seed
        self.rules: dict[str, Rule] = {}
        self.num_chains = len(next(iter(x.values())))

    def set_rule(self, name: str, lr: Step, momentum: Step | None) -> None:
        if name in self.rules:  # the velocity's thermal size follows the step
            self.velocity[name].mul_((lr / self.rules[name].lr) ** 0.5)
        self.rules[name] = Rule(lr, momentum, 1.0)

    def positions(self) -> Sites:
        return self.x

    def key(self, name: str) -> Key:
        return Key(self.seed, self.steps, list(self.x).index(name))

    def potential_gradients(
        self, grads: Mapping[str, Tensor | None]
    ) -> dict[str, PotentialGradient]:
        return {
            name: integrators.potential_gradient(x, grads[name], self.terms[name], self.key(name))
            for name, x in self.x.items()
        }

    def step(self, sums: Sums | None) -> None:
        grads = self.gradient(self.x)
        if sums is not None:
            for name, slope in self.potential_gradients(grads).items():
                sums[name].add_gradient(self.x[name], slope)
        self.move(grads)

    def move(self, grads: Mapping[str, Tensor | None]) -> None:
        for name, x in self.x.items():
            rule, terms = self.rules[name], self.terms[name]
            if self.steps % 2:  # sweeping to and fro cancels the bias of any one order
                terms = [term.reversed() for term in terms]
            velocity = None if rule.momentum is None else self.velocity[name]
            if not integrators.step_(x, grads[name], velocity, terms, rule, self.key(name)):
                raise DivergenceError.at(self.steps + 1, name)
        self.steps += 1
