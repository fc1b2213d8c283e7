"""Convex sets. `prox` projects onto them; the sampler reflects, so no mass gathers on a wall."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import arguments
from ..kernels.updates import Step
from .base import ChainTerm, ProxTerm
from .dims import checked_dims, from_end, min_over, sum_over
from .elementwise import ElementwiseTerm

_WALL_SHARE = 0.1  # losses are often steep at a wall
_SIMPLEX_BOUNCES = 4  # a fixed count, as asking whether more are needed would stall a GPU


def _indicator(inside: Tensor, x: Tensor) -> Tensor:
    return torch.where(inside.all(), 0.0, math.inf).to(x.dtype)


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _rounding(x: Tensor) -> float:
    """The relative error of storing `x`, and of a long sum over `_widened(x)`."""
    return torch.finfo(x.dtype).eps + 32 * torch.finfo(_widened(x).dtype).eps


def _fold(excess: Tensor, width: Tensor | float) -> tuple[Tensor, Tensor]:
    """Bounce between two walls: how far inside the wall it crossed a point ends, and if turned."""
    depth = excess.fmod(2 * width)
    return torch.minimum(depth, 2 * width - depth), (excess > 0) & (depth <= width)


class Box(ElementwiseTerm):
    """G(x) = 0 if lower <= x <= upper in every element, and infinity otherwise.

    Its prox is clip(x, lower, upper). Draws lie strictly between the bounds.

    Args:
        lower, upper: numbers, or tensors that broadcast to the parameter. None or an infinite
            element leaves that side open.
    """

    constraint = True
    step_share = _WALL_SHARE

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        if lower is None and upper is None:
            raise ValueError("Box needs lower, upper or both")
        low = arguments.real_tensor("lower", -math.inf if lower is None else lower)
        high = arguments.real_tensor("upper", math.inf if upper is None else upper)
        arguments.require("lower", low, low < math.inf, "a number or -inf")
        arguments.require("upper", high, high > -math.inf, "a number or inf")
        try:
            shape = torch.broadcast_shapes(low.shape, high.shape)
        except RuntimeError:
            raise ValueError(
                f"lower and upper have shapes {tuple(low.shape)} and {tuple(high.shape)}, "
                "which do not broadcast"
            ) from None
        arguments.require("lower", low.expand(shape), low < high, "below upper")
        self.keep("lower", low)
        self.keep("upper", high)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros((), dtype=x.dtype, device=x.device)
        return zero + self.setting("lower", x), zero + self.setting("upper", x)

    def forward(self, x: Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        return _indicator((x >= lower) & (x <= upper), x)

    def log_normaliser(self, x: Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        return (upper - lower).nan_to_num(posinf=1).log().expand(x.shape).sum()

    def precision(self, x: Tensor) -> Step:
        lower, upper = self._bounds(x)
        return 12 / (upper - lower) ** 2

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        x.clamp_(*self._bounds(x))

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        lower, upper = self._bounds(x)
        tiny = torch.finfo(x.dtype).tiny
        wall = x.clamp(lower, upper)
        excess = x - wall
        depth, turned = _fold(excess.abs(), (upper - lower).clamp_min(tiny))
        x.copy_(wall.sub_(depth.copysign_(excess)))
        # Rounding can land on a bound, where a loss such as log(x) is not finite.
        x.clamp_(lower.nextafter(upper) + tiny, upper.nextafter(lower) - tiny)
        if velocity is not None:
            velocity.copy_(torch.where(turned, -velocity, velocity))

    def subgradient_chains(self, x: Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        return torch.zeros_like(x).masked_fill_(lower.isfinite() | upper.isfinite(), math.nan)


class Ball(ChainTerm):
    """G(x) = 0 if |x - center|_2 <= radius, and infinity otherwise.

    Its prox is center + (x - center) * min(1, radius / |x - center|_2).

    Args:
        radius: one number above 0.
        center: a number, or a tensor that broadcasts to the parameter.
        dim: the norm is over these dimensions, by default all. 1 bounds each row of a matrix.
    """

    constraint = True
    step_share = 0.04  # a mirror is exact only for a flat wall
    center: Any

    def __init__(
        self, radius: Any = 1.0, *, center: Any = 0.0, dim: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.keep_number("radius", radius, positive=True)
        self.keep("center", arguments.finite("center", center))
        self.dim = checked_dims(dim)

    def check_shape(self, shape: torch.Size) -> None:
        from_end(self.dim, shape)
        if isinstance(self.center, Tensor):
            arguments.broadcasts_to("center", self.center, shape)

    def _norm(self, x: Tensor) -> Tensor:
        # Not `vector_norm`, whose rounding grows with the length.
        return sum_over(_widened(x).square(), from_end(self.dim, x.shape[1:])).sqrt()

    def _inside(self, x: Tensor) -> Tensor:
        radius = self.setting("radius", x)
        slack = _rounding(x) * (radius + self._norm(x))
        return self._norm(x - self.setting("center", x)) - slack <= radius

    def forward(self, x: Tensor) -> Tensor:
        return _indicator(self._inside(x[None]), x)

    def log_normaliser(self, x: Tensor) -> Tensor:
        return x.numel() * (self.setting("radius", x) + x.new_zeros(())).log()

    def usable_step(self, step: Tensor) -> Step:
        return min_over(step, from_end(self.dim, step.shape))

    def precision(self, x: Tensor) -> Step:
        size = math.prod(x.shape[dim] for dim in from_end(self.dim, x.shape[1:]))
        return size * (size + 2) / self.setting("radius", x) ** 2  # the mass is in a thin shell

    def _polar(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The direction from the centre, and how far beyond the radius the point is."""
        offset = x - self.setting("center", x)
        norm = self._norm(offset)
        excess = (norm - self.setting("radius", x)).clamp_min(0)
        return offset / norm.clamp_min(torch.finfo(norm.dtype).tiny), excess

    def _move_inside_(self, x: Tensor, normal: Tensor, excess: Tensor, depth: Step) -> None:
        inside = self.setting("center", x) + normal * (self.setting("radius", x) - depth)
        x.copy_(torch.where(excess > 0, inside, x))

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        self._move_inside_(x, *self._polar(x), 0.0)

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        normal, excess = self._polar(x)
        depth, turned = _fold(excess, 2 * self.setting("radius", x))
        self._move_inside_(x, normal, excess, depth)
        if velocity is not None:
            along = sum_over(velocity * normal, from_end(self.dim, x.shape[1:]))
            velocity.addcmul_(normal, along * turned, value=-2)


class Simplex(ChainTerm):
    """G(x) = 0 if x >= 0 and x sums to 1 along `dim`, and infinity otherwise.

    Its prox is max(x - tau, 0), with the tau that makes the sum 1. Draws are strictly positive,
    and the loss is a density on the simplex itself: none gives the uniform law.
    """

    constraint = True
    step_share = _WALL_SHARE

    def __init__(self, *, dim: int = -1) -> None:
        super().__init__()
        self.dim = checked_dims(dim)
        if self.dim is None or len(self.dim) != 1:
            raise TypeError(f"dim must be one integer, got {dim!r}")

    def check_shape(self, shape: torch.Size) -> None:
        if not shape[from_end(self.dim, shape)[0]]:
            raise ValueError(f"dim is empty in a tensor of shape {list(shape)}: it cannot sum to 1")

    def _inside(self, x: Tensor) -> Tensor:
        total = sum_over(_widened(x), from_end(self.dim, x.shape[1:]))
        return (x >= 0) & ((total - 1).abs() <= _rounding(x))

    def forward(self, x: Tensor) -> Tensor:
        return _indicator(self._inside(x[None]), x)

    def usable_step(self, step: Tensor) -> Step:
        return step

    def log_normaliser(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def precision(self, x: Tensor) -> Step:
        return float(x.shape[from_end(self.dim, x.shape[1:])[0]] + 1) ** 2

    def _shares(self, x: Tensor, step: Step) -> tuple[int, Tensor]:
        """The dimension, and each element's share of a correction to the sum along it."""
        [dim] = from_end(self.dim, x.shape[1:])
        steps = step.expand(x.shape[1:]) if isinstance(step, Tensor) else x.new_ones(x.shape[1:])
        return dim, steps / steps.sum(dim, keepdim=True)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        dim, share = self._shares(x, step)
        levels, order = (x / share).sort(dim, descending=True)
        x.sub_(share * levels.narrow(dim, 0, 1))  # or a large offset would round the 1 away
        totals, shares = (part.gather(dim, order).cumsum(dim) for part in (x, share.expand_as(x)))
        x.sub_(share * ((totals - 1) / shares).amax(dim, keepdim=True)).clamp_min_(0)
        x.div_(x.sum(dim, keepdim=True))

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        dim, share = self._shares(x, step)
        tiny = torch.finfo(x.dtype).tiny
        moving = [x] if velocity is None else [x, velocity]
        # The part of a move that leaves the plane is dropped: only the walls reflect.
        for part, total in zip(moving, (1, 0), strict=False):
            part.sub_(share * (part.sum(dim, keepdim=True) - total))
        for _ in range(_SIMPLEX_BOUNCES):
            # Mirror in the face where the negative elements are 0; the others make up the sum.
            outside = (x < 0).to(x.dtype)
            others = share * (1 - outside)
            others /= others.sum(dim, keepdim=True).clamp_min(tiny)
            for part in moving:
                crossed = part * outside
                part.add_(others * crossed.sum(dim, keepdim=True) - crossed, alpha=2)
        # This removes rounding, and brings in a chain that was too far out for those bounces.
        x.abs_().clamp_min_(tiny)
        x.div_(x.sum(dim, keepdim=True)).clamp_min_(tiny)


def is_plain(term: ProxTerm, kind: type[ProxTerm]) -> bool:
    """Whether `term` is the set that `kind` describes, which a subclass can redefine."""
    methods = ("forward", "prox", "prox_chains_")
    return isinstance(term, kind) and all(
        getattr(type(term), name) is getattr(kind, name) for name in methods
    )
