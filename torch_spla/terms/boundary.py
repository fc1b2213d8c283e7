"""Reflective HMC under all the constraints of one site."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .base import ProxTerm
from .dims import all_per_chain, per_chain
from .reflective_hmc import drifts_for


class _InteriorSearch(NamedTuple):
    """Constants of the search for a starting point, by alternating projections."""

    # Relative distances from the boundary, tried in turn. A thin intersection needs a small one.
    margins: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-6)
    # Rounds for each margin. Convergence is slow where sets meet at a sharp angle.
    max_rounds: int = 100
    # The search for a common point runs in stages of this many rounds. The sets have none if a
    # stage leaves more than `stalled` of the gap between them.
    stage_rounds: int = 100
    max_stages: int = 30
    stalled: float = 0.99
    # A gap of this many rounding errors counts as none.
    gap_roundings: float = 16
    # A step that leaves an intersection is shortened by this factor, at most so many times.
    backtrack: float = 0.7
    max_backtracks: int = 40
    # The part of that step which is then taken, so as to stay off the boundary.
    step_fraction: float = 0.99


_SEARCH = _InteriorSearch()


@torch.no_grad()
def common_point(terms: Sequence[ProxTerm], x: Tensor) -> Tensor | None:
    """A point near each chain that is in all the sets, or None if they have no point in common.

    This minimises the sum of the squared distances to the sets, by Nesterov's accelerated gradient
    with the restarts of O'Donoghue and Candès (2015). The gradient step averages the projections.
    """
    point = ahead = x.nan_to_num(0, 0, 0)
    age, last_gap = per_chain(x.new_zeros(len(x)), x), torch.inf
    for round_ in range(_SEARCH.max_stages * _SEARCH.stage_rounds):
        projections = torch.stack([ahead] * len(terms))
        for term, projection in zip(terms, projections, strict=True):
            term.prox_chains_(projection, 1.0)
        mean = projections.mean(0)
        gaps = (projections - mean).abs().amax(0).reshape(len(x), -1).amax(1)
        rounding = _SEARCH.gap_roundings * torch.finfo(x.dtype).eps * float(mean.abs().max())
        if float(gaps.max()) <= rounding:
            break
        if round_ % _SEARCH.stage_rounds == 0:
            if float(gaps.min()) > max(rounding, _SEARCH.stalled * last_gap):
                return None
            last_gap = float(gaps.min())
        uphill = ((ahead - mean) * (mean - point)).reshape(len(x), -1).sum(1) > 0
        age = torch.where(per_chain(uphill, x), 0, age + 1)
        point, ahead = mean, mean + age / (age + 3) * (mean - point)
    return projections[-1]


class Boundary:
    """The boundary of the intersection of one or more constraints.

    Tensors are `[chains, *shape]` and change in place. `scale[*shape]` is the square root of the
    diagonal inverse mass matrix: the kinetic energy is |velocity / scale|^2 / 2, up to a factor for
    each chain.
    """

    def __init__(self, terms: Sequence[ProxTerm]) -> None:
        if not terms:
            raise ValueError("Boundary needs at least one constraint")
        self._sets = drifts_for(terms)

    @torch.no_grad()
    def drift_(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Tensor:
        """Move by `velocity` for unit time. This is reversible, and preserves volume and energy.

        Only one of the sets reflects. A chain's move is rejected if it ends outside any set,
        reflects too often or has a non-finite velocity. It then stays, with its velocity negated.
        In a simplex, `velocity` must sum to 0.

        Returns:
            `[chains]`: which moves were rejected.
        """
        if not x.numel():
            return x.new_zeros(len(x), dtype=torch.bool)
        finite = all_per_chain(velocity.isfinite())
        end = self._sets[0].drift(x, torch.where(per_chain(finite, x), velocity, 0), scale)
        rejected = ~(finite & end.finished & self.contains(end.x))
        x.copy_(torch.where(per_chain(rejected, x), x, end.x))
        velocity.copy_(torch.where(per_chain(rejected, x), -velocity, end.velocity))
        return rejected

    @torch.no_grad()
    def contains(self, x: Tensor) -> Tensor:
        """Which chains are in all the sets, up to rounding."""
        inside = self._sets[0].contains(x)
        for region in self._sets[1:]:
            inside = inside & region.contains(x)
        return inside

    @torch.no_grad()
    def find_interior_(self, x: Tensor) -> bool:
        """Move the chains that are not strictly inside to nearby points that are.

        Returns:
            False, with `x` unchanged, if there is no interior.
        """
        if not x.numel():
            return True
        point = x.nan_to_num(0, 0, 0)
        inside = self._in_interior(point)
        for margin in _SEARCH.margins:
            for _ in range(_SEARCH.max_rounds if len(self._sets) > 1 else 1):
                if inside.all():
                    break
                moved = point
                for region in reversed(self._sets):  # a simplex last, as its sum must be exact
                    moved = region.interior_point(moved, margin)
                point = torch.where(per_chain(inside, x), point, moved)
                inside = self._in_interior(point)
        if not inside.any():
            return False
        # A chain that is stuck in a sharp corner takes the position of one that is inside.
        x.copy_(torch.where(per_chain(inside, x), point, point[inside][0]))
        return True

    @torch.no_grad()
    def pull_inside(self, old: Tensor, new: Tensor) -> Tensor:
        """`new` where it is strictly inside, and else a point near it. `old` is inside."""
        point = torch.where(new.isfinite(), new, old)
        for region in self._sets:
            point = region.onto_hull(point)
        for region in reversed(self._sets):
            point = region.pulled_inside(old, point)
        inside = self._in_interior(point)
        if inside.all():
            return point
        # One set's projection has left another set, so go back along the line to `old`.
        for region in self._sets:
            point = region.onto_hull(point)
        result, step = torch.where(per_chain(inside, old), point, old), point - old
        for _ in range(_SEARCH.max_backtracks):
            shorter = old + _SEARCH.step_fraction * step
            found = ~inside & self._in_interior(old + step) & self._in_interior(shorter)
            result, inside = torch.where(per_chain(found, old), shorter, result), inside | found
            if inside.all():
                break
            step = step * _SEARCH.backtrack
        return result

    def _in_interior(self, x: Tensor) -> Tensor:
        return torch.stack([region.in_interior(x) for region in self._sets]).all(0)
