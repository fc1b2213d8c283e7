"""Reflective HMC: the position update (drift) of a leapfrog step inside one convex set.

The position moves in a straight line. At the boundary, with normal n and the diagonal inverse mass
matrix S = scale^2, the velocity is reflected:

    v <- v - 2 (n . v) / (n . S n) * S n

This is reversible, and preserves volume and the kinetic energy |v / scale|^2 / 2, so the accept
step needs no correction (Neal, 2011, "MCMC using Hamiltonian dynamics"; Afshar and Domke, 2015,
"Reflection, refraction, and Hamiltonian Monte Carlo").

Tensors are `[chains, *shape]`, and `scale` is `[*shape]`. A drift lasts unit time, so the velocity
includes the step size.
"""

from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .base import ProxTerm, map_chains
from .constraints import Ball, Box, Simplex, is_plain, widest_float
from .dims import all_per_chain, from_end, per_chain, sum_over


class _ReflectionOptions(NamedTuple):
    # Limit for one group of elements in one drift. Only a grazing path or a far too long step
    # reaches it.
    max_reflections: int = 64
    # Added to that limit for each face of a simplex, where a reasonable step can hit every face.
    reflections_per_face: int = 2
    # A projection's residual is stretched by this factor. A real distance to the set then grows in
    # proportion, and rounding error does not.
    residual_stretch: int = 256
    # Pairs of opposite directions that test whether a point is interior. At the boundary one of a
    # pair leaves the set, unless the pair is tangent to it.
    probe_pairs: int = 3
    # A probe's relative length is eps to this power: short, but well above rounding error.
    probe_exponent: float = 0.6
    # A point is interior to a ball if it is this many rounding errors inside the sphere.
    sphere_margin: float = 4
    # The part of its distance to the boundary that a search keeps when it is pulled back inside.
    kept_distance: float = 0.01


_OPTIONS = _ReflectionOptions()
_Set = TypeVar("_Set", bound=ProxTerm)


class DriftResult(NamedTuple):
    """The state after a drift. `finished[chains]` is False where reflections hit their limit."""

    x: Tensor
    velocity: Tensor
    finished: Tensor | bool = True


def _chain_sum(x: Tensor) -> Tensor:
    return sum_over(x, from_end(None, x.shape[1:]))


def _magnitude(x: Tensor) -> Tensor:
    """Each chain's largest absolute value, or 1 if that is 0."""
    largest = per_chain(x.abs().reshape(len(x), -1).amax(1), x)
    return torch.where(largest > 0, largest, 1)


def _probes(x: Tensor) -> Iterator[Tensor]:
    """Fixed random directions in opposite pairs. They do not use torch's global generator."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(_OPTIONS.probe_pairs):
        direction = torch.randn(x.shape[1:], generator=generator, device="cpu").to(x)
        yield direction
        yield -direction


class ReflectiveDrift(Generic[_Set]):
    """Dynamics in any convex set, using only its indicator and its projection.

    Subclasses use the geometry of a built-in set to reflect exactly at its boundary.
    """

    def __init__(self, term: _Set) -> None:
        self.term = term

    def _projected(self, x: Tensor) -> Tensor:
        moved = x.clone()
        self.term.prox_chains_(moved, 1.0)
        return moved

    def _normal(self, x: Tensor) -> Tensor:
        """The outward normal x - projection(x), or 0 where that is only rounding error."""
        residual = x - self._projected(x)
        if not residual.any():
            return residual
        far = x + _OPTIONS.residual_stretch * residual
        stretched = far - self._projected(far)
        threshold = _OPTIONS.residual_stretch / 2 * _chain_sum(residual.abs())
        return residual * (_chain_sum(stretched.abs()) > threshold)

    def contains(self, x: Tensor) -> Tensor:
        """`[chains]`: which chains are in the set, up to rounding."""
        finite = all_per_chain(x.isfinite())
        x = x.nan_to_num(0, 0, 0)  # a projection may raise on non-finite input
        finite_value = all_per_chain(map_chains(self.term, x).isfinite()).to(x.device)
        return finite & finite_value & all_per_chain(self._normal(x) == 0)

    def in_interior(self, x: Tensor) -> Tensor:
        """`[chains]`: which chains are in the set and not on its boundary."""
        length = torch.finfo(x.dtype).eps ** _OPTIONS.probe_exponent * _magnitude(x)
        return torch.stack([self.contains(x + length * probe) for probe in _probes(x)]).all(0)

    def interior_point(self, x: Tensor, margin: float) -> Tensor:
        """Points near `x` that are about `margin` inside, relative to the size of the set."""
        nearest = self._projected(x)
        length = margin * _magnitude(nearest)
        # A mean of scattered points of a convex set is in its interior, if it has one.
        scattered = [self._projected(nearest + length * probe) for probe in _probes(x)]
        return torch.stack(scattered).mean(0)

    def _interior_parts(self, x: Tensor) -> Tensor:
        """`in_interior` for each independent part of the set, shaped to broadcast against `x`."""
        return per_chain(self.in_interior(x), x)

    def onto_hull(self, x: Tensor) -> Tensor:
        """The projection onto the set's affine hull."""
        return x

    def pulled_inside(self, old: Tensor, new: Tensor) -> Tensor:
        """`new`, with the parts that are not interior projected and then moved towards `old`."""
        near = self._projected(new).lerp(old, _OPTIONS.kept_distance)
        return torch.where(self._interior_parts(new), new, near)

    def drift(self, x: Tensor, velocity: Tensor, scale: Tensor) -> DriftResult:
        """Move for unit time, leaving the arguments unchanged.

        The default reflects once, at the midpoint if that is outside. The reverse move has the same
        midpoint, which makes this reversible. The caller must check that the end is in the set.
        """
        midpoint = x + velocity / 2
        normal = widest_float(self._normal(midpoint))
        direction = normal * widest_float(scale).square()
        length = _chain_sum(normal * velocity) / _chain_sum(normal * direction)
        reflected = (velocity - 2 * length.nan_to_num(0, 0, 0) * direction).to(x.dtype)
        return DriftResult(midpoint + reflected / 2, reflected)


class BoxDrift(ReflectiveDrift[Box]):
    """Each element reflects independently between its bounds, in closed form."""

    def contains(self, x: Tensor) -> Tensor:
        lower, upper = self.term.bounds_like(x)
        return all_per_chain((x >= lower) & (x <= upper) & x.isfinite())

    def in_interior(self, x: Tensor) -> Tensor:
        return all_per_chain(self._interior_parts(x))

    def _interior_parts(self, x: Tensor) -> Tensor:
        lower, upper = self.term.bounds_like(x)
        return (x > lower) & (x < upper)

    def pulled_inside(self, old: Tensor, new: Tensor) -> Tensor:
        lower, upper = self.term.bounds_like(new)
        return super().pulled_inside(old, new).clamp(lower.nextafter(upper), upper.nextafter(lower))

    def interior_point(self, x: Tensor, margin: float) -> Tensor:
        lower, upper = self.term.bounds_like(x)
        inset = margin * (upper - lower).clamp_max(1)
        moved = x.clamp(lower + inset, upper - inset)
        return moved.clamp_(lower.nextafter(upper), upper.nextafter(lower))

    def drift(self, x: Tensor, velocity: Tensor, scale: Tensor) -> DriftResult:
        result = DriftResult(x + velocity, velocity.clone())
        self.term.reflect_chains_(result.x, result.velocity, 1.0)
        return result


class BallDrift(ReflectiveDrift[Ball]):
    """Each group moves to its next intersection with the sphere, and reflects there."""

    def contains(self, x: Tensor) -> Tensor:
        return all_per_chain(self.term.contains_chains(x) & x.isfinite())

    def in_interior(self, x: Tensor) -> Tensor:
        return all_per_chain(self._interior_parts(x))

    def _interior_parts(self, x: Tensor) -> Tensor:
        norm = self.term.group_norms(x - self.term.setting("center", x))
        margin = _OPTIONS.sphere_margin * torch.finfo(norm.dtype).eps
        return norm < (1 - margin) * self.term.setting("radius", x)

    def interior_point(self, x: Tensor, margin: float) -> Tensor:
        center = self.term.setting("center", x)
        offset = widest_float(x) - center
        shrink = (1 - margin) * self.term.setting("radius", x) / self.term.group_norms(offset)
        return torch.where(shrink < 1, center + offset * shrink, x).to(x.dtype)

    def drift(self, x: Tensor, velocity: Tensor, scale: Tensor) -> DriftResult:
        if self.in_interior(end := x + velocity).all():
            return DriftResult(end, velocity.clone())
        dims = from_end(self.term.dim, x.shape[1:])
        center, radius = (self.term.setting(name, x) for name in ("center", "radius"))
        y, v = widest_float(x) - center, widest_float(velocity)
        variance = widest_float(scale).square()
        time_left = torch.ones_like(sum_over(y, dims))
        for _ in range(_OPTIONS.max_reflections + 1):
            # The larger root of |y + t v| = radius. For a group at rest it is NaN, so not a hit.
            speed_squared, outward = sum_over(v * v, dims), sum_over(y * v, dims)
            slack = (radius**2 - sum_over(y * y, dims)).clamp_min(0)
            time = ((outward.square() + speed_squared * slack).sqrt() - outward) / speed_squared
            hit = time < time_left
            time = torch.where(hit, time, time_left)
            y, time_left = y.addcmul(v, time), time_left - time
            if not hit.any():
                break
            direction = variance * y
            length = sum_over(y * v, dims) / sum_over(y * direction, dims)
            v = torch.where(hit, v - 2 * length * direction, v)
        return DriftResult((y + center).to(x.dtype), v.to(x.dtype), all_per_chain(~hit))


class SimplexDrift(ReflectiveDrift[Simplex]):
    """The position stays in the hyperplane sum(x) = 1, and reflects at each face x_i = 0."""

    def axis(self, x: Tensor) -> int:
        """The dimension that sums to 1, counted from the end."""
        return from_end(self.term.dim, x.shape[1:])[0]

    def contains(self, x: Tensor) -> Tensor:
        return all_per_chain(self.term.contains_chains(x))

    def in_interior(self, x: Tensor) -> Tensor:
        return all_per_chain(self.term.contains_chains(x) & (x > 0))

    def _interior_parts(self, x: Tensor) -> Tensor:
        return (self.term.contains_chains(x) & (x > 0)).all(self.axis(x), keepdim=True)

    def onto_hull(self, x: Tensor) -> Tensor:
        return x - (x.sum(self.axis(x), keepdim=True) - 1) / x.shape[self.axis(x)]

    def interior_point(self, x: Tensor, margin: float) -> Tensor:
        floor = margin / x.shape[self.axis(x)]
        return floor + (1 - margin) * self._projected((x - floor) / (1 - margin))

    def drift(self, x: Tensor, velocity: Tensor, scale: Tensor) -> DriftResult:
        dim, tiny = self.axis(x), torch.finfo(x.dtype).tiny
        y, v, variance = widest_float(x), widest_float(velocity), widest_float(scale).square()
        time_left = torch.ones_like(y.narrow(dim, 0, 1))
        for _ in range(_OPTIONS.max_reflections + _OPTIONS.reflections_per_face * x.shape[dim] + 1):
            time, face = torch.where(v < 0, -y / v, torch.inf).min(dim, keepdim=True)
            hit = time < time_left
            time = torch.where(hit, time, time_left)
            y, time_left = y.addcmul(v, time).clamp_min_(0), time_left - time
            if not hit.any():
                break
            # The element that reached 0 reverses, and the others compensate to keep the sum.
            at_face = torch.zeros_like(y).scatter_(dim, face, 1)
            others = variance * (1 - at_face)
            direction = at_face - others / others.sum(dim, keepdim=True)
            v = torch.where(hit, v - 2 * v.gather(dim, face) * direction, v)
        y = (y / y.sum(dim, keepdim=True)).to(x.dtype).clamp_min_(tiny)
        return DriftResult(y, v.to(x.dtype), all_per_chain(~hit))


# Of several constraints, the first in this order does the reflecting. Only a simplex's own drift
# stays in its hyperplane, and a box has more faces to hit than a ball.
_DRIFTS: dict[type[ProxTerm], type[ReflectiveDrift]] = {
    Simplex: SimplexDrift,
    Box: BoxDrift,
    Ball: BallDrift,
}


def _drift_for(term: ProxTerm) -> ReflectiveDrift:
    for kind, drift in _DRIFTS.items():
        if is_plain(term, kind):
            return drift(term)
    return ReflectiveDrift(term)


def drifts_for(terms: Sequence[ProxTerm]) -> list[ReflectiveDrift]:
    """The dynamics in each constraint's set, beginning with the one that should reflect."""
    priority = [*_DRIFTS.values(), ReflectiveDrift]
    return sorted(map(_drift_for, terms), key=lambda drift: priority.index(type(drift)))
