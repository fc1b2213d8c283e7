"""The set to which one site is constrained, described in the rows of the flat layout."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..terms.base import ProxTerm
from ..terms.constraints import Ball, Box, Simplex, is_plain
from ..terms.dims import Dims, from_end
from .layout import Layout


class Balls(NamedTuple):
    """The groups of one `Ball`."""

    members: Tensor  # [groups, size]: rows within the site
    centers: Tensor  # [groups, size]
    radius: float


def _groups(shape: torch.Size, dim: Dims | None) -> Tensor:
    """`[groups, size]`: the rows of the elements that a sum over `dim` joins."""
    dims = from_end(dim, shape)
    rows = torch.arange(shape.numel(), device="cpu").view(shape)
    last = tuple(range(-len(dims), 0))
    return rows.movedim(dims, last).reshape(-1, math.prod(shape[d] for d in dims))


class Region:
    """The intersection of a site's constraints. Its tensors are on the CPU, in the site's dtype.

    Attributes:
        bounds: `[4, size]`: the lower and the upper bound of all boxes and simplices together, and
            the nearest numbers inside them.
        simplices: for each dimension that sums to 1, the rows `[groups, size]` within the site.
        unknown: the constraints of which only the projection is known.
    """

    def __init__(self, name: str, terms: Sequence[ProxTerm], layout: Layout) -> None:
        self.name, self.terms, self.rows = name, list(terms), layout.rows[name]
        self.shape, self.dtype = layout.shapes[name], layout.dtypes[name]
        self.size = self.shape.numel()
        self.balls: list[Balls] = []
        self.simplices: dict[Dims, Tensor] = {}
        self.unknown: list[ProxTerm] = []
        lower, upper = self._flat(-math.inf), self._flat(math.inf)
        for term in terms:
            if is_plain(term, Box):
                lower = lower.maximum(self._flat(term.lower))
                upper = upper.minimum(self._flat(term.upper))
            elif is_plain(term, Simplex):
                lower = lower.clamp_min(0)
                self.simplices[from_end(term.dim, self.shape)] = _groups(self.shape, term.dim)
            elif is_plain(term, Ball):
                members = _groups(self.shape, term.dim)
                radius = float(self._flat(term.radius)[0])
                self.balls.append(Balls(members, self._flat(term.center)[members], radius))
            else:
                self.unknown.append(term)
        tiny = torch.finfo(self.dtype).tiny  # a loss such as 1 / x overflows on smaller numbers
        inner = lower.nextafter(upper) + tiny, upper.nextafter(lower) - tiny
        self.bounds = torch.stack([lower, upper, *inner])

    def _flat(self, setting: object) -> Tensor:
        value = torch.as_tensor(setting, dtype=self.dtype, device="cpu")
        return value.detach().expand(self.shape).reshape(-1)

    @property
    def is_box(self) -> bool:
        return not (self.balls or self.simplices or self.unknown)

    def sets(self) -> list[ProxTerm]:
        """The same intersection with at most one box. That needs lower < upper everywhere.

        The box is cut down to the other sets' extent, so that its width tells the region's size.
        """
        others = [term for term in self.terms if not is_plain(term, Box)]
        if len(others) == len(self.terms):
            return others
        return [Box(*(bound.view(self.shape) for bound in self.extent())), *others]

    def extent(self) -> tuple[Tensor, Tensor]:
        """A lower and an upper limit for each element, from the bounds and the balls."""
        lower, upper = self.bounds[:2].clone()
        for members, centers, radius in self.balls:  # twice the radius, so that no path meets it
            lower[members] = lower[members].maximum(centers - 2 * radius)
            upper[members] = upper[members].minimum(centers + 2 * radius)
        return lower, upper
