"""Reflective HMC under all the constraints of one site."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .base import ProxTerm
from .dims import all_per_chain, per_chain
from .reflective_hmc import SimplexDrift, drifts_for


class _InteriorSearch(NamedTuple):
    """Constants of the search for a starting point, by alternating projections."""

    # Relative distances from the boundary, tried in turn. A thin intersection needs a small one.
    margins: tuple[float, ...] = (1e-2, 1e-3, 1e-4)
    # Rounds for each margin. Convergence is slow where sets meet at a sharp angle.
    max_rounds: int = 100


_SEARCH = _InteriorSearch()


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
    def tangent_(self, velocity: Tensor, scale: Tensor) -> None:
        """Project a fresh velocity onto the feasible directions, as `drift_` requires.

        The projection is orthogonal in the inner product of the mass matrix.
        """
        self._sets[0].tangent_(velocity, scale)

    @torch.no_grad()
    def contains(self, x: Tensor) -> Tensor:
        """Which chains are in all the sets, up to rounding."""
        inside = self._sets[0].contains(x)
        for region in self._sets[1:]:
            inside = inside & region.contains(x)
        return inside

    @torch.no_grad()
    def enter_(self, x: Tensor) -> bool:
        """Move the chains that are not strictly inside to nearby points that are.

        Returns:
            False, with `x` unchanged, if there is no interior for `drift_` to move in.
        """
        if not x.numel():
            return True
        if len({region.axis(x) for region in self._sets if isinstance(region, SimplexDrift)}) > 1:
            return False  # a drift in one simplex's hyperplane would leave the other's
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

    def _in_interior(self, x: Tensor) -> Tensor:
        return torch.stack([region.in_interior(x) for region in self._sets]).all(0)
