"""The interface between the driver and a sampler: chains that step and report their draws."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..posterior.draws import DrawStore
from ..posterior.sums import Estimates, RunningSums, Statistics, TensorSums

Sites = dict[str, Tensor]
SiteEstimates = Mapping[str, Estimates]
Sums = Mapping[str, Any]  # what the same chains' `new_sums` returned, of whichever class
Info = dict[str, Any]  # entries of `Posterior.info`
Verdict = TypeVar("Verdict")


class Spacing(NamedTuple):
    """How far apart draws are, and how often one of them enters the bias check."""

    thin: int = 1  # steps from one draw to the next
    bias_check_every: int = 4  # draws
    # HMC only. A draw is `transitions` trajectories if that is set, and else about `thin` steps.
    transitions: int | None = None
    counts_steps: bool = False  # cut the last trajectory short, to take exactly `thin` steps


class Chains:
    """Owns the state of a batch of chains. Other objects change it only through methods.

    A subclass supplies `positions` and `step`, or overrides `advance` as a whole.
    """

    steps = 0
    num_chains = 1
    is_keeping = True  # False from a warm-up window until draws are kept

    def positions(self) -> Sites:
        """The state of each site, `[chains, ...]`. Not a copy."""
        raise NotImplementedError

    def site_names(self) -> list[str]:
        return list(self.positions())

    def start_phase(self, is_keeping: bool) -> None:
        """Called before each warm-up window, and before the draws that are kept."""
        self.is_keeping = is_keeping

    def count_steps(self, count: int) -> None:
        """Charge the budget for gradients that were taken outside the chains, in adaptation."""
        self.steps += count

    def step(self, sums: Sums | None) -> None:
        """Take one step, first adding the gradient at the present position to `sums` if given."""
        raise NotImplementedError

    def draw(self, spacing: Spacing, sums: Sums | None) -> None:
        """Move on to the next draw, adding one gradient to `sums` if given."""
        for step in range(1, spacing.thin + 1):
            self.step(sums if step == spacing.thin else None)

    def report(self, positions: Sites) -> Sites:
        """The draw that users see for these positions, such as their constrained values."""
        return positions

    def summed(self, positions: Sites, reported: Sites | None = None) -> Sites:
        """What the running sums follow. `reported` is `report(positions)`, if that is at hand."""
        return positions

    def statistics(self, estimates: SiteEstimates) -> dict[str, Statistics]:
        """What a posterior keeps of the estimates."""
        positions = self.positions()
        return {name: Statistics.of(estimates[name], x.dtype) for name, x in positions.items()}

    def like_a_draw(self) -> Sites:
        """Tensors with the shapes and dtypes of one draw."""
        return self.report(self.positions())

    @property
    def divergences(self) -> int:
        """In the present phase. An unadjusted chain raises `DivergenceError` instead."""
        return 0

    def describe(self) -> Info:
        """Entries for the `info` of the present phase's draws."""
        return {"exact": False, "acceptance": None, "divergences": self.divergences}

    def problems(self) -> list[str]:
        """What the chains themselves saw go wrong in the present phase."""
        return []

    def worst(self, verdict: Verdict, choose: Callable[..., Verdict] = max) -> Verdict:
        """Reduce a verdict over the ranks that share the chains, so that all act alike."""
        return verdict

    def draws_per_call(self, spacing: Spacing) -> int:
        """How many draws `advance` may take at once and still answer Ctrl-C promptly."""
        return 1

    def new_sums(self) -> Mapping[str, RunningSums]:
        return {name: TensorSums(x) for name, x in self.summed(self.positions()).items()}

    def advance(
        self, count: int, spacing: Spacing, sums: Sums | None, store: DrawStore | None
    ) -> None:
        """Take `count` draws, adding them to whichever of `sums` and `store` is given."""
        for _ in range(count):
            checked = sums is not None and (draws_in(sums) + 1) % spacing.bias_check_every == 0
            self.draw(spacing, sums if checked else None)
            positions = self.positions()
            require_finite(positions, self.steps)
            reported = None
            if store is not None:
                store.add(reported := self.report(positions))
            if sums is not None:
                for name, x in self.summed(positions, reported).items():
                    sums[name].add_draw(x)


def draws_in(sums: Sums) -> int:
    return next(iter(sums.values())).draws


def require_finite(positions: Sites, step: int) -> None:
    for name, x in positions.items():
        if not x.is_meta and not math.isfinite(x.detach().sum()) and not x.isfinite().all():
            raise DivergenceError.at(step, name)


def require_scalar(value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise TypeError(f"loss must return a scalar tensor, got {got}")
    return value.reshape(())


def chains_innermost(x: Tensor) -> Tensor:
    """A copy of `x[chains, ...]` with the chains adjacent in memory, so kernels vectorise."""
    return x.movedim(0, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 0)
