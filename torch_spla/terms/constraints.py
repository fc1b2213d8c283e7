"""Indicators of convex sets.

`prox` projects onto the set. Samplers reflect instead, as projection piles mass on the boundary.
"""

import math
from collections.abc import Sequence
from typing import TypeGuard, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..kernels.updates import Step
from .base import ChainTerm, ProxTerm
from .dims import checked_dims, from_end, min_over, sum_over
from .elementwise import ElementwiseTerm

_FLAT_BOUNDARY_STEP_SHARE = 0.1  # small, because losses are often steep at a boundary
_CURVED_BOUNDARY_STEP_SHARE = 0.04  # smaller, because reflection is exact only at a flat boundary
_SIMPLEX_REFLECTIONS = 4  # fixed, because testing whether more are needed would synchronise a GPU

_Set = TypeVar("_Set", bound=ProxTerm)


def _indicator(inside: Tensor, x: Tensor) -> Tensor:
    return torch.where(inside.all(), 0.0, math.inf).to(x.dtype)


def _at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def widest_float(x: Tensor) -> Tensor:
    """`x` in float64, or in float32 on a device that has no float64."""
    return x.to(torch.float32 if x.device.type == "mps" else torch.float64)


def _rounding(x: Tensor) -> float:
    """The relative error of storing `x`, and of a long sum over `_at_least_float32(x)`."""
    return torch.finfo(x.dtype).eps + 32 * torch.finfo(_at_least_float32(x).dtype).eps


def _reflect_in_interval(excess: Tensor, width: Tensor | float) -> tuple[Tensor, Tensor]:
    """Reflect a point that is `excess` past one end of an interval until it is inside.

    Returns:
        Its distance from that end, and whether it was reflected an odd number of times.
    """
    depth = excess.fmod(2 * width)
    return torch.minimum(depth, 2 * width - depth), (excess > 0) & (depth <= width)


class Box(ElementwiseTerm):
    """Bounds on each element: G(x) = 0 if lower <= x <= upper, and infinity otherwise.

    Its prox is clip(x, lower, upper). Draws lie strictly between the bounds.

    Args:
        lower: a number, or a tensor that broadcasts to the parameter. None or an infinite element
            leaves that side open.
        upper: the upper bound, in the same forms.

    Raises:
        TypeError: if a bound is not real.
        ValueError: if both are None, if they do not broadcast, or unless lower < upper.

    Example:
        >>> import torch
        >>> from torch_spla import Box
        >>> Box(0, 1).prox(torch.tensor([-2.0, 0.5, 3.0]), 1.0).tolist()
        [0.0, 0.5, 1.0]
        >>> Box(lower=0)(torch.tensor([-1.0])).item()
        inf
    """

    constraint = True
    step_share = _FLAT_BOUNDARY_STEP_SHARE

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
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

    def bounds_like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Get both bounds as tensors.

        Args:
            x: a tensor whose dtype and device they take.

        Returns:
            The lower and the upper bound. An open side is infinite.
        """
        zero = torch.zeros((), dtype=x.dtype, device=x.device)
        return zero + self.setting("lower", x), zero + self.setting("upper", x)

    def forward(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds_like(x)
        return _indicator((x >= lower) & (x <= upper), x)

    def log_normaliser(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds_like(x)
        return (upper - lower).nan_to_num(posinf=1).log().expand(x.shape).sum()

    def precision(self, x: Tensor) -> Step:
        lower, upper = self.bounds_like(x)
        return 12 / (upper - lower) ** 2

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        x.clamp_(*self.bounds_like(x))

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        lower, upper = self.bounds_like(x)
        tiny = torch.finfo(x.dtype).tiny
        nearest = x.clamp(lower, upper)
        excess = x - nearest
        depth, flipped = _reflect_in_interval(excess.abs(), (upper - lower).clamp_min(tiny))
        x.copy_(nearest.sub_(depth.copysign_(excess)))
        # Rounding can land on a bound, where a loss such as log(x) is not finite.
        x.clamp_(lower.nextafter(upper) + tiny, upper.nextafter(lower) - tiny)
        if velocity is not None:
            velocity.copy_(torch.where(flipped, -velocity, velocity))

    def subgradient_chains(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds_like(x)
        return torch.zeros_like(x).masked_fill_(lower.isfinite() | upper.isfinite(), math.nan)


class Ball(ChainTerm):
    """A Euclidean ball: G(x) = 0 if |x - center|_2 <= radius, and infinity otherwise.

    Its prox is center + (x - center) * min(1, radius / |x - center|_2).

    Args:
        radius: one number above 0.
        center: a number, or a tensor that broadcasts to the parameter.
        dim: the norm is over these dimensions, by default all. 1 bounds each row of a matrix.

    Raises:
        TypeError: if `dim` is not an integer or a tuple of integers.
        ValueError: if `radius` is not one finite positive number, or `center` is not finite.

    Example:
        >>> import torch
        >>> from torch_spla import Ball
        >>> Ball(5.0).prox(torch.tensor([6.0, 8.0]), 1.0)
        tensor([3., 4.])
    """

    constraint = True
    step_share = _CURVED_BOUNDARY_STEP_SHARE
    center: float | Tensor

    def __init__(
        self,
        radius: ArrayLike = 1.0,
        *,
        center: ArrayLike = 0.0,
        dim: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.keep_number("radius", radius, positive=True)
        self.keep("center", arguments.finite("center", center))
        self.dim = checked_dims(dim)

    def check_shape(self, shape: torch.Size) -> None:
        from_end(self.dim, shape)
        if isinstance(self.center, Tensor):
            arguments.broadcasts_to("center", self.center, shape)

    def group_norms(self, x: Tensor) -> Tensor:
        """Compute the Euclidean norms over `dim`.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            The norms, in at least float32, shaped to broadcast against `x`.
        """
        # Not `vector_norm`, whose rounding grows with the length.
        return sum_over(_at_least_float32(x).square(), from_end(self.dim, x.shape[1:])).sqrt()

    def contains_chains(self, x: Tensor) -> Tensor:
        """Test the constraint, up to rounding error.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            Booleans that broadcast against `x`. A chain is in the set if all of its are True.
        """
        radius = self.setting("radius", x)
        slack = _rounding(x) * (radius + self.group_norms(x))
        return self.group_norms(x - self.setting("center", x)) - slack <= radius

    def forward(self, x: Tensor) -> Tensor:
        return _indicator(self.contains_chains(x[None]), x)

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
        norm = self.group_norms(offset)
        excess = (norm - self.setting("radius", x)).clamp_min(0)
        return offset / norm.clamp_min(torch.finfo(norm.dtype).tiny), excess

    def _move_inside_(self, x: Tensor, normal: Tensor, excess: Tensor, depth: Step) -> None:
        inside = self.setting("center", x) + normal * (self.setting("radius", x) - depth)
        x.copy_(torch.where(excess > 0, inside, x))

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        self._move_inside_(x, *self._polar(x), 0.0)

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        normal, excess = self._polar(x)
        depth, flipped = _reflect_in_interval(excess, 2 * self.setting("radius", x))
        self._move_inside_(x, normal, excess, depth)
        if velocity is not None:
            along = sum_over(velocity * normal, from_end(self.dim, x.shape[1:]))
            velocity.addcmul_(normal, along * flipped, value=-2)


class Simplex(ChainTerm):
    """The probability simplex: G(x) = 0 if x >= 0 and sum(x) = 1, and infinity otherwise.

    Its prox is max(x - tau, 0), with the tau that makes the sum 1, computed by sorting (Held, Wolfe
    and Crowder, 1974). Draws are strictly positive. The loss is a negative log density on the
    simplex itself, so without a loss the draws are uniform.

    Args:
        dim: the dimension that sums to 1.

    Raises:
        TypeError: if `dim` is not one integer.

    Example:
        >>> import torch
        >>> from torch_spla import Simplex
        >>> Simplex().prox(torch.tensor([1.0, 0.5, -1.0]), 1.0)
        tensor([0.7500, 0.2500, 0.0000])
    """

    constraint = True
    step_share = _FLAT_BOUNDARY_STEP_SHARE

    def __init__(self, *, dim: int = -1) -> None:
        super().__init__()
        self.dim = checked_dims(dim)
        if self.dim is None or len(self.dim) != 1:
            raise TypeError(f"dim must be one integer, got {dim!r}")

    def check_shape(self, shape: torch.Size) -> None:
        if not shape[from_end(self.dim, shape)[0]]:
            raise ValueError(f"dim is empty in a tensor of shape {list(shape)}: it cannot sum to 1")

    def contains_chains(self, x: Tensor) -> Tensor:
        """Test the constraint, up to rounding error.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            Booleans that broadcast against `x`. A chain is in the set if all of its are True.
        """
        total = sum_over(_at_least_float32(x), from_end(self.dim, x.shape[1:]))
        return (x >= 0) & ((total - 1).abs() <= _rounding(x))

    def forward(self, x: Tensor) -> Tensor:
        return _indicator(self.contains_chains(x[None]), x)

    def usable_step(self, step: Tensor) -> Step:
        return step

    def log_normaliser(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def precision(self, x: Tensor) -> Step:
        return float(x.shape[from_end(self.dim, x.shape[1:])[0]] + 1) ** 2

    def correction_shares(self, x: Tensor, step: Step) -> tuple[int, Tensor]:
        """Divide a correction to the sum among the elements, in proportion to their step sizes.

        Args:
            x: the chains, `[chains, *shape]`.
            step: one step size, or one for each element.

        Returns:
            The dimension, counted from the end, and the shares, which sum to 1 along it.
        """
        [dim] = from_end(self.dim, x.shape[1:])
        steps = step.expand(x.shape[1:]) if isinstance(step, Tensor) else x.new_ones(x.shape[1:])
        return dim, steps / steps.sum(dim, keepdim=True)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        dim, share = self.correction_shares(x, step)
        levels, order = (x / share).sort(dim, descending=True)
        x.sub_(share * levels.narrow(dim, 0, 1))  # otherwise a large offset would absorb the 1
        totals, shares = (part.gather(dim, order).cumsum(dim) for part in (x, share.expand_as(x)))
        x.sub_(share * ((totals - 1) / shares).amax(dim, keepdim=True)).clamp_min_(0)
        x.div_(x.sum(dim, keepdim=True))

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        dim, share = self.correction_shares(x, step)
        tiny = torch.finfo(x.dtype).tiny
        moving = [x] if velocity is None else [x, velocity]
        # Project onto the hyperplane sum(x) = 1. Only the faces reflect.
        for part, total in zip(moving, (1, 0), strict=False):
            part.sub_(share * (part.sum(dim, keepdim=True) - total))
        for _ in range(_SIMPLEX_REFLECTIONS):
            # Reflect the negative elements about 0. The others compensate to keep the sum.
            outside = (x < 0).to(x.dtype)
            others = share * (1 - outside)
            others /= others.sum(dim, keepdim=True).clamp_min(tiny)
            for part in moving:
                crossed = part * outside
                part.add_(others * crossed.sum(dim, keepdim=True) - crossed, alpha=2)
        # Remove rounding error, and bring in a chain that needed more reflections.
        x.abs_().clamp_min_(tiny)
        x.div_(x.sum(dim, keepdim=True)).clamp_min_(tiny)


def is_plain(term: ProxTerm, kind: type[_Set]) -> TypeGuard[_Set]:
    """Whether `term` is a `kind` whose value and prox no subclass has overridden."""
    methods = ("forward", "prox", "prox_chains_")
    return isinstance(term, kind) and all(
        getattr(type(term), name) is getattr(kind, name) for name in methods
    )
