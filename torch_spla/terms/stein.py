"""Stein's identity inside a set, which the bias check uses under constraints.

For a vector field g that crosses no wall, and any number m, the law exp(-U / T) has

    E[(x_i - m) (g . grad U - T div g)] = T E[g_i]

Each element i has its own field. With no walls it is the unit vector e_i.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base import ProxTerm
from .billiards import widest
from .constraints import Ball, Box, Simplex, is_plain
from .dims import from_end, sum_over


class Field(NamedTuple):
    """The parts of the identity, at each element of each chain."""

    weight: Tensor  # g_i
    slope: Tensor  # g . grad U
    divergence: Tensor


class PotentialGradient(NamedTuple):
    """A subgradient of the potential; `unknown` is NaN where a term could not give its part."""

    total: Tensor
    unknown: Tensor | float
    field: Field | None = None  # what the bias check uses in place of `total` between walls


def field_inside(terms: Sequence[ProxTerm], x: Tensor, slope: Tensor) -> Field | None:
    """The field for these constraints at the chains `x`, or None if none is known."""
    slope = widest(slope)
    if len(terms) == 1 and is_plain(terms[0], Simplex):
        return _on_simplex(terms[0], widest(x), slope)
    if not terms or not all(is_plain(term, Box) or is_plain(term, Ball) for term in terms):
        return None
    # g = w e_i, where w is a product of one weight for each set, which is 0 on its wall.
    weight, derivative = torch.ones_like(slope), torch.zeros_like(slope)
    for term in terms:
        own, own_derivative = _in_box(term, x) if isinstance(term, Box) else _in_ball(term, x)
        weight, derivative = weight * own, derivative * own + weight * own_derivative
    return Field(weight, weight * slope, derivative)


def _in_box(box: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """w = (x - lower)(upper - x) / width, which an open side turns into a distance, or 1."""
    lower, upper = map(widest, box._bounds(x))
    above, below, width = x - lower, upper - x, upper - lower
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    both = has_lower & has_upper
    one_sided = torch.where(has_lower, above, torch.where(has_upper, below, 1))
    return (
        torch.where(both, above * (below / width), one_sided),
        torch.where(both, (below - above) / width, has_lower.int() - has_upper.int()),
    )


def _in_ball(ball: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """w = 1 - |x - center|^2 / radius^2."""
    radius = ball.setting("radius", x)
    offset = (widest(x) - ball.setting("center", x)) / radius
    return 1 - sum_over(offset.square(), from_end(ball.dim, x.shape[1:])), -2 * offset / radius


def _on_simplex(simplex: Any, x: Tensor, slope: Tensor) -> Field:
    """g = x_i (e_i - x), which points at a corner and so stays in the plane."""
    [dim] = from_end(simplex.dim, x.shape[1:])
    inward = slope - (x * slope).sum(dim, keepdim=True)
    return Field(x * (1 - x), x * inward, 1 - x.shape[dim] * x)
