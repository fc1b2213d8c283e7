"""One trajectory. In whitened units, with F the force of the prox chain and h the step size:

    v <- v - h F(x) / 2;   x <- x + h v, bouncing off walls;   v <- v - h F(x) / 2

That is reversible and keeps volume whatever F is. So accepting its end with probability
min(1, exp(-change of energy)), on the true potential, leaves the posterior exactly as it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .mass_matrix import Metric
from .potential import Point, Potential

_DIVERGENT = 1000.0  # a gain of kinetic energy, as in Stan
# A loss such as -log(x) is steep at a wall without harm. There, one kick moves at most so many sds.
_LARGEST_KICK_AT_WALLS = 3.0


class Trajectory(NamedTuple):
    """Each field has one entry for each chain."""

    end: Point
    error: Tensor  # the change of energy; infinite where the potential has no finite value
    diverged: Tensor
    turned_back: Tensor | float  # the share of steps at which a wall sent the chain back
    force_error: Tensor  # what `error` would be on a Gaussian with these forces


class Leapfrog:
    def __init__(self, potential: Potential, metric: Metric) -> None:
        self.potential, self.metric = potential, metric

    def _pulled(self, x: Tensor, gradient: Tensor, squared_step: Tensor) -> Tensor:
        pulled = self.metric.pull(self.potential.force(x, gradient))
        for name in self.potential.walls:
            rows = pulled[self.potential.layout.rows[name]]
            self._along_walls_(pulled, name)
            limit = _LARGEST_KICK_AT_WALLS / squared_step
            rows.clamp_(-limit, limit)
            self._along_walls_(pulled, name)
        return pulled

    def _along_walls_(self, z: Tensor, name: str) -> None:
        layout = self.potential.layout
        site, scale = layout.view(z, name), layout.element(self.metric.scale, name)
        self.potential.walls[name].tangent_(site.mul_(scale), scale)
        site.div_(scale)

    def _drift_(self, x: Tensor, move: Tensor) -> Tensor | float:
        layout, shift = self.potential.layout, self.metric.push(move)
        turned: Tensor | float = 0.0
        for name, walls in self.potential.walls.items():
            velocity, scale = layout.view(shift, name), layout.element(self.metric.scale, name)
            turned = turned + walls.drift_(layout.view(x, name), velocity, scale).to(x.dtype)
            layout.view(move, name).copy_(velocity / scale)
            velocity.zero_()
        x.add_(shift)
        return turned

    def fresh_velocity(self, like: Tensor) -> Tensor:
        velocity = torch.randn_like(like)
        for name in self.potential.walls:
            self._along_walls_(velocity, name)
        return velocity

    def run(self, start: Point, velocity: Tensor, step: Tensor, count: int) -> Trajectory:
        """`count` steps, of a size for each chain."""
        x, move, squared = start.x.clone(), velocity * step, step * step
        first = pulled = self._pulled(x, start.gradient, squared)
        turned: Tensor | float = 0.0
        for index in range(count):
            move.addcmul_(pulled, squared, value=-1.0 if index else -0.5)
            turned = turned + self._drift_(x, move)
            loss, gradient = self.potential.loss(x)
            pulled = self._pulled(x, gradient, squared)
        last = move.addcmul_(pulled, squared, value=-0.5).div_(step)
        gain = ((last - velocity) * (last + velocity)).sum(0).div_(2)
        end = Point(x, gradient, self.potential.with_terms(x, loss))
        # x * 0 is NaN where a chain has overflowed in a direction that the loss ignores.
        error = (end.value - start.value + gain + (x * 0).sum(0)).nan_to_num(*[math.inf] * 3)
        diverged = ~(gain < _DIVERGENT) & (error > _DIVERGENT)
        force_error = ((pulled - first) * (pulled + first)).sum(0) * squared / 8
        return Trajectory(end, error, diverged, turned / count, force_error)
