"""The log barrier of the constraints, for a search that stays inside them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .regions import Region

# Distances count as at least the smallest number to this power, so that 1 / distance^2 is finite.
_LEAST_DISTANCE_EXPONENT = 0.4


class Barrier(NamedTuple):
    """-sum(log(distance to each boundary)) of each chain, and its derivatives.

    The Hessian is `diagonal`, plus a matrix of rank one for each ball.
    """

    value: Tensor  # [chains]
    gradient: Tensor  # [elements, chains]
    diagonal: Tensor  # [elements, chains]
    times: Callable[[Tensor], Tensor]  # the Hessians times v[elements, k], as [chains, elements, k]


def log_barrier(regions: Sequence[Region], x: Tensor) -> Barrier:
    """The barrier at `x[elements, chains]`. Sets of unknown shape add nothing.

    A ball's distance is taken as (radius^2 - |x - center|^2) / (2 radius), which is the same near
    the sphere, and smooth at the centre.
    """
    least = torch.finfo(x.dtype).tiny ** _LEAST_DISTANCE_EXPONENT
    value, gradient, diagonal = x.new_zeros(x.shape[1]), torch.zeros_like(x), torch.zeros_like(x)
    rank_ones: list[tuple[Tensor, Tensor]] = []
    for region in regions:
        rows = region.rows
        for sign, bound in zip((1, -1), region.bounds[:2, :, None].to(x), strict=True):
            distance = (sign * (x[rows] - bound)).clamp_min(least)
            value -= distance.log().where(bound.isfinite(), 0).sum(0)
            gradient[rows] -= sign / distance
            diagonal[rows] += distance**-2
        for members, centers, radius in region.balls:
            index = (members + rows.start).to(x.device)
            offset = x[index] - centers.to(x)[..., None]
            slack = radius**2 - offset.square().sum(1, keepdim=True)
            slack = slack.clamp_min(torch.finfo(x.dtype).eps * radius**2)
            value -= (slack / (2 * radius)).log().sum((0, 1))
            slope = 2 * offset / slack
            gradient[index] += slope
            diagonal[index] += 2 / slack
            rank_ones.append((index, slope.permute(2, 0, 1)[..., None]))

    def times(v: Tensor) -> Tensor:
        product = diagonal.T[:, :, None] * v
        for index, slope in rank_ones:
            product[:, index] += slope * (slope * v[index]).sum(2, keepdim=True)
        return product

    return Barrier(value, gradient, diagonal, times)
