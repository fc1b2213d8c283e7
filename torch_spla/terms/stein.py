"""Stein's identity inside a set, which the bias check uses under constraints.

For a vector field g that is tangent to the boundary, and any number m, the law exp(-U / T) has

    E[(x_i - m) (g . grad U - T div g)] = T E[g_i]

Each element i has its factor field. Without constraints it is the unit vector e_i.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .base import ProxTerm
from .constraints import Ball, Box, Simplex, is_plain, widest_float
from .dims import from_end, sum_over


class Field(NamedTuple):
    """The parts of the identity, at each element of each chain."""

    weight: Tensor  # g_i
    gradient: Tensor  # g . grad U
    divergence: Tensor  # div g


class PotentialGradient(NamedTuple):
    """A subgradient of the potential; `unknown` is NaN where a term could not give its part."""

    total: Tensor
    unknown: Tensor | float
    field: Field | None = None  # under constraints, the bias check uses this in place of `total`


def field_inside(terms: Sequence[ProxTerm], x: Tensor, gradient: Tensor) -> Field | None:
    """The field for these constraints at the chains `x`, or None if none is known."""
    gradient = widest_float(gradient)
    if len(terms) == 1 and is_plain(only := terms[0], Simplex):
        return _on_simplex(only, widest_float(x), gradient)
    sets: list[Box | Ball] = [term for term in terms if is_plain(term, Box) or is_plain(term, Ball)]
    if not sets or len(sets) < len(terms):
        return None
    # g = w e_i, where w is a product of one weight for each set, which is 0 on its boundary.
    weight, derivative = torch.ones_like(gradient), torch.zeros_like(gradient)
    for term in sets:
        factor, factor_derivative = _in_box(term, x) if isinstance(term, Box) else _in_ball(term, x)
        weight, derivative = weight * factor, derivative * factor + weight * factor_derivative
    return Field(weight, weight * gradient, derivative)


def _in_box(box: Box, x: Tensor) -> tuple[Tensor, Tensor]:
    """w = (x - lower)(upper - x) / width, or the distance to the only bound, or 1."""
    lower, upper = map(widest_float, box.bounds_like(x))
    above, below, width = x - lower, upper - x, upper - lower
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    both = has_lower & has_upper
    one_sided = torch.where(has_lower, above, torch.where(has_upper, below, 1))
    return (
        torch.where(both, above * (below / width), one_sided),
        torch.where(both, (below - above) / width, has_lower.int() - has_upper.int()),
    )


def _in_ball(ball: Ball, x: Tensor) -> tuple[Tensor, Tensor]:
    """w = 1 - |x - center|^2 / radius^2."""
    radius = ball.setting("radius", x)
    offset = (widest_float(x) - ball.setting("center", x)) / radius
    return 1 - sum_over(offset.square(), from_end(ball.dim, x.shape[1:])), -2 * offset / radius


def _on_simplex(simplex: Simplex, x: Tensor, gradient: Tensor) -> Field:
    """g = x_i (e_i - x), which points at a vertex and so stays in the hyperplane."""
    [dim] = from_end(simplex.dim, x.shape[1:])
    inward = gradient - (x * gradient).sum(dim, keepdim=True)
    return Field(x * (1 - x), x * inward, 1 - x.shape[dim] * x)
