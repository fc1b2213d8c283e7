"""Free flight inside one convex set, with bounces that are reversible and keep volume.

Tensors are `[chains, *shape]`. A bounce keeps |velocity / scale|, `scale` being `[*shape]`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base import ProxTerm, map_chains
from .constraints import Ball, Box, Simplex, is_plain
from .dims import from_end, sum_over

_MAX_BOUNCES = 64  # of a group in one flight: only a grazing path or a wild step needs more
_BOUNCES_PER_FACE = 2  # more on a simplex, where a fair step can meet every face
_LEVER = 256  # tells a gap to a wall, which grows when stretched, from rounding, which does not
_PROBE_PAIRS = 3  # any pair straddles a wall, unless it happens to lie along it
_PROBE_POWER = 0.6  # a probe's length is eps to this power: short, but well above rounding


class Flight(NamedTuple):
    """Where a flight ends, in new tensors. `finished[chains]` is False if it was given up."""

    x: Tensor
    velocity: Tensor
    finished: Tensor | bool = True


def each_chain(holds: Tensor) -> Tensor:
    """`[chains]`: whether it holds in every element."""
    return holds.flatten(1).all(1) if holds.dim() > 1 else holds


def per_chain(values: Tensor, x: Tensor) -> Tensor:
    """`values[chains]`, shaped to broadcast against `x`."""
    return values.view(-1, *[1] * (x.dim() - 1))


def widest(x: Tensor) -> Tensor:
    return x.to(torch.float32 if x.device.type == "mps" else torch.float64)


def _total(x: Tensor) -> Tensor:
    return sum_over(x, from_end(None, x.shape[1:]))


def _size(x: Tensor) -> Tensor:
    """Each chain's largest magnitude, or 1 where that gives no scale."""
    largest = per_chain(x.abs().reshape(len(x), -1).amax(1), x)
    return torch.where(largest > 0, largest, 1)


def _probes(x: Tensor) -> Iterator[Tensor]:
    """Fixed directions in opposite pairs, which leave torch's generator alone."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(_PROBE_PAIRS):
        direction = torch.randn(x.shape[1:], generator=generator, device="cpu").to(x)
        yield direction
        yield -direction


class Table:
    """Any convex set, known by its value and its projection alone."""

    def __init__(self, term: ProxTerm) -> None:
        self.term: Any = term

    def _projected(self, x: Tensor) -> Tensor:
        moved = x.clone()
        self.term.prox_chains_(moved, 1.0)
        return moved

    def _normal(self, x: Tensor) -> Tensor:
        """From the set to each chain, and 0 for one that the projection only rounds."""
        gap = x - self._projected(x)
        if not gap.any():
            return gap
        far = x + _LEVER * gap
        stretched = far - self._projected(far)
        return gap * (_total(stretched.abs()) > _LEVER / 2 * _total(gap.abs()))

    def contains(self, x: Tensor) -> Tensor:
        finite = each_chain(x.isfinite())
        x = x.nan_to_num(0, 0, 0)  # a projection may raise on what is not finite
        valued = each_chain(map_chains(self.term, x).isfinite()).to(x.device)
        return finite & valued & each_chain(self._normal(x) == 0)

    def surrounds(self, x: Tensor) -> Tensor:
        """Which chains are inside and off the walls."""
        reach = torch.finfo(x.dtype).eps ** _PROBE_POWER * _size(x)
        return torch.stack([self.contains(x + reach * way) for way in _probes(x)]).all(0)

    def pulled_in(self, x: Tensor, margin: float) -> Tensor:
        """Nearby points that are about `margin` inside, relative to the size of the set."""
        wall = self._projected(x)
        reach = margin * _size(wall)
        # A mean of scattered points of a convex set is in its interior, if it has one.
        return torch.stack([self._projected(wall + reach * way) for way in _probes(x)]).mean(0)

    def tangent_(self, velocity: Tensor, scale: Tensor) -> None:
        """Drop the part of the velocity that leaves the plane of a flat set."""

    def fly(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Flight:
        """Turn at the midpoint, which the way back shares, if that is outside."""
        middle = x + velocity / 2
        normal = widest(self._normal(middle))
        push = normal * widest(scale).square()
        share = _total(normal * velocity) / _total(normal * push)
        turned = (velocity - 2 * share.nan_to_num(0, 0, 0) * push).to(x.dtype)
        return Flight(middle + turned / 2, turned)


class BoxTable(Table):
    def contains(self, x: Tensor) -> Tensor:
        lower, upper = self.term._bounds(x)
        return each_chain((x >= lower) & (x <= upper) & x.isfinite())

    def surrounds(self, x: Tensor) -> Tensor:
        lower, upper = self.term._bounds(x)
        return each_chain((x > lower) & (x < upper))

    def pulled_in(self, x: Tensor, margin: float) -> Tensor:
        lower, upper = self.term._bounds(x)
        inset = margin * (upper - lower).clamp_max(1)
        moved = x.clamp(lower + inset, upper - inset)
        return moved.clamp_(lower.nextafter(upper), upper.nextafter(lower))

    def fly(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Flight:
        flight = Flight(x + velocity, velocity.clone())
        self.term.reflect_chains_(flight.x, flight.velocity, 1.0)
        return flight


class BallTable(Table):
    def contains(self, x: Tensor) -> Tensor:
        return each_chain(self.term._inside(x) & x.isfinite())

    def surrounds(self, x: Tensor) -> Tensor:
        norm = self.term._norm(x - self.term.setting("center", x))
        return each_chain(norm < self.term.setting("radius", x))

    def pulled_in(self, x: Tensor, margin: float) -> Tensor:
        center = self.term.setting("center", x)
        offset = widest(x) - center
        shrink = (1 - margin) * self.term.setting("radius", x) / self.term._norm(offset)
        return torch.where(shrink < 1, center + offset * shrink, x).to(x.dtype)

    def fly(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Flight:
        if self.surrounds(end := x + velocity).all():
            return Flight(end, velocity.clone())
        dims = from_end(self.term.dim, x.shape[1:])
        center, radius = (self.term.setting(name, x) for name in ("center", "radius"))
        y, v, variance = widest(x) - center, widest(velocity), widest(scale).square()
        left = torch.ones_like(sum_over(y, dims))
        for _ in range(_MAX_BOUNCES + 1):
            # The later root of |y + t v| = radius. It is NaN for a group at rest: no hit.
            speed, outward = sum_over(v * v, dims), sum_over(y * v, dims)
            room = (radius**2 - sum_over(y * y, dims)).clamp_min(0)
            time = ((outward.square() + speed * room).sqrt() - outward) / speed
            hit = time < left
            time = torch.where(hit, time, left)
            y, left = y.addcmul(v, time), left - time
            if not hit.any():
                break
            push = variance * y
            share = sum_over(y * v, dims) / sum_over(y * push, dims)
            v = torch.where(hit, v - 2 * share * push, v)
        return Flight((y + center).to(x.dtype), v.to(x.dtype), each_chain(~hit))


class SimplexTable(Table):
    def axis(self, x: Tensor) -> int:
        return from_end(self.term.dim, x.shape[1:])[0]

    def contains(self, x: Tensor) -> Tensor:
        return each_chain(self.term._inside(x))

    def surrounds(self, x: Tensor) -> Tensor:
        return each_chain(self.term._inside(x) & (x > 0))

    def pulled_in(self, x: Tensor, margin: float) -> Tensor:
        floor = margin / x.shape[self.axis(x)]
        return floor + (1 - margin) * self._projected((x - floor) / (1 - margin))

    def tangent_(self, velocity: Tensor, scale: Tensor) -> None:
        dim, share = self.term._shares(velocity, scale.square())
        velocity.sub_(share * velocity.sum(dim, keepdim=True))

    def fly(self, x: Tensor, velocity: Tensor, scale: Tensor) -> Flight:
        dim, tiny = self.axis(x), torch.finfo(x.dtype).tiny
        y, v, variance = widest(x), widest(velocity), widest(scale).square()
        left = torch.ones_like(y.narrow(dim, 0, 1))
        for _ in range(_MAX_BOUNCES + _BOUNCES_PER_FACE * x.shape[dim] + 1):
            time, face = torch.where(v < 0, -y / v, torch.inf).min(dim, keepdim=True)
            hit = time < left
            time = torch.where(hit, time, left)
            y, left = y.addcmul(v, time).clamp_min_(0), left - time
            if not hit.any():
                break
            # The element that reached 0 turns, and the others make up the sum.
            own = torch.zeros_like(y).scatter_(dim, face, 1)
            others = variance * (1 - own)
            push = own - others / others.sum(dim, keepdim=True)
            v = torch.where(hit, v - 2 * v.gather(dim, face) * push, v)
        y = (y / y.sum(dim, keepdim=True)).to(x.dtype).clamp_min_(tiny)
        return Flight(y, v.to(x.dtype), each_chain(~hit))


# Best to steer by first: only a simplex's own flight stays in its plane, and a box has many walls.
TABLES = {Simplex: SimplexTable, Box: BoxTable, Ball: BallTable, ProxTerm: Table}


def table_of(term: ProxTerm) -> Table:
    return next((table for kind, table in TABLES.items() if is_plain(term, kind)), Table)(term)
