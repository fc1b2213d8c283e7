"""The constraints of one site, as the drift of an exact sampler meets them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .base import ProxTerm
from .billiards import TABLES, SimplexTable, each_chain, per_chain, table_of

_MARGINS = (1e-2, 1e-3, 1e-4)  # how far inside to start; a thin intersection needs the later ones
_ROUNDS = 100  # of projections in turn, which close in slowly where sets meet at a sharp angle


class Boundary:
    """The intersection of one or more constraints.

    Tensors are `[chains, *shape]` and change in place. `scale[*shape]` is each element's sd: the
    kinetic energy is |velocity / scale|^2 / 2, up to a factor for each chain.
    """

    def __init__(self, terms: Sequence[ProxTerm]) -> None:
        if not terms:
            raise ValueError("Boundary needs at least one constraint")
        order = list(TABLES.values())
        self._tables = sorted(map(table_of, terms), key=lambda table: order.index(type(table)))

    @torch.no_grad()
    def drift_(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Tensor:
        """Move by `velocity` for unit time, bouncing: reversible, and keeping volume and energy.

        One set steers. A chain that ends outside any set, bounces too often or has no finite
        velocity is turned back: it stays, with its velocity negated. Returns which were.
        """
        if not x.numel():
            return x.new_zeros(len(x), dtype=torch.bool)
        finite = each_chain(velocity.isfinite())
        flight = self._tables[0].fly(x, torch.where(per_chain(finite, x), velocity, 0), scale)
        back = ~(finite & flight.finished & self.contains(flight.x))
        x.copy_(torch.where(per_chain(back, x), x, flight.x))
        velocity.copy_(torch.where(per_chain(back, x), -velocity, flight.velocity))
        return back

    @torch.no_grad()
    def tangent_(self, velocity: Tensor, scale: Tensor) -> None:
        """Project, in the metric, onto the directions that the sets allow. `drift_` needs that."""
        self._tables[0].tangent_(velocity, scale)

    @torch.no_grad()
    def contains(self, x: Tensor) -> Tensor:
        """Which chains are in all the sets, up to rounding."""
        inside = self._tables[0].contains(x)
        for table in self._tables[1:]:
            inside = inside & table.contains(x)
        return inside

    @torch.no_grad()
    def enter_(self, x: Tensor) -> bool:
        """Move the chains that are not strictly inside to nearby points that are.

        False, with `x` as it was, if there is no interior for `drift_` to move in.
        """
        if not x.numel():
            return True
        if len({table.axis(x) for table in self._tables if isinstance(table, SimplexTable)}) > 1:
            return False  # a flight in one plane leaves the other
        point = x.nan_to_num(0, 0, 0)
        inside = self._surround(point)
        for margin in _MARGINS:
            for _ in range(_ROUNDS if len(self._tables) > 1 else 1):
                if inside.all():
                    break
                moved = point
                for table in reversed(self._tables):  # a simplex last, as its sum must be exact
                    moved = table.pulled_in(moved, margin)
                point = torch.where(per_chain(inside, x), point, moved)
                inside = self._surround(point)
        if not inside.any():
            return False
        # A chain that is stuck in a sharp corner joins one that got in.
        x.copy_(torch.where(per_chain(inside, x), point, point[inside][0]))
        return True

    def _surround(self, x: Tensor) -> Tensor:
        return torch.stack([table.surrounds(x) for table in self._tables]).all(0)
