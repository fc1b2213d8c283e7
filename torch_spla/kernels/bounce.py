"""Drifts that bounce off constraints. Positions and velocities are `[elements, chains]`."""

import numpy as np
import torch
from torch import Tensor

from .backend import uses_numba
from .bounce_operands import Walls
from .cpu import loops
from .torch import bounce as twin

_SMALL_ROOT = 64 * 64  # entries, up to which torch's dispatch costs more than the product


class Bouncer:
    """Straight or parabolic paths between elastic bounces, under any mass matrix."""

    def __init__(self, walls: Walls, max_bounces: int) -> None:
        self.walls, self.max_bounces = walls, max_bounces
        self._arrays = [part.numpy() for part in walls] if walls.root.is_cpu else []
        is_small = walls.root.is_cpu and walls.root.numel() <= _SMALL_ROOT
        self._small_root = walls.root.numpy() if is_small else None

    def __call__(self, x: Tensor, move: Tensor, squared_step: Tensor, travel: Tensor) -> Tensor:
        """Move the walled rows of `x` for unit time, and leave in `move` the velocity at the end.

        Each chain accelerates at the walls' gravity times its entry of `squared_step`.
        `travel` receives the whitened displacement, unless it has no rows.

        Returns:
            1 for each chain that bounced too often, ended outside or is not finite, and else 0.
            Such a chain stays, with `move` negated.
        """
        root = self.walls.root
        if not uses_numba(x):
            velocity = root @ move.to(root.dtype)
            return twin.bounce_(
                x, move, velocity, squared_step, travel, self.max_bounces, self.walls
            )
        points, moves = x.numpy(), move.numpy()
        if self._small_root is None:
            velocities = (root @ move.to(root.dtype)).numpy()
        else:
            with np.errstate(all="ignore"):  # the loop rejects a chain that is not finite
                velocities = self._small_root @ moves
        rejected = np.empty(points.shape[1], points.dtype)
        state = points, moves, velocities, squared_step.numpy(), travel.numpy(), rejected
        loops.bounce.bounce(*state, self.max_bounces, *self._arrays)
        return torch.from_numpy(rejected)


def fall_(
    x: Tensor, move: Tensor, gain: Tensor, scale: Tensor, bounds: Tensor, max_bounces: int
) -> None:
    """As `fold_`, along parabolas on which `move` would grow by `gain` if it met no bound.

    An element that bounces too often stays, with its `move` negated.
    """
    if uses_numba(x):
        arrays = (part.numpy() for part in (x, move, gain, scale, bounds))
        loops.bounce.fall(max_bounces, *arrays)
    else:
        twin.fall_(x, move, gain, scale, bounds, max_bounces)


def fold_(x: Tensor, move: Tensor, scale: Tensor, bounds: Tensor) -> None:
    """Move by `scale * move`, each element bouncing between its own bounds, in closed form.

    `bounds` is as in `Walls`. `move` changes sign where it bounced an odd number of times.
    """
    if uses_numba(x):
        loops.bounce.fold(x.numpy(), move.numpy(), scale.numpy(), bounds.numpy())
    else:
        twin.fold_(x, move, scale, bounds)
