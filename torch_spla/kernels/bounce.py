"""Drifts that bounce off constraints. Positions and velocities are `[elements, chains]`."""

import torch
from torch import Tensor

from .backend import uses_numba
from .bounce_operands import Walls
from .cpu import loops
from .torch import bounce as twin


class Bouncer:
    """Straight or parabolic paths between elastic bounces, under any mass matrix."""

    def __init__(self, walls: Walls, max_bounces: int) -> None:
        self._walls, self._max_bounces = walls, max_bounces
        self._arrays = [part.numpy() for part in walls] if walls.root.is_cpu else []

    def __call__(self, x: Tensor, move: Tensor, squared_step: Tensor, travel: Tensor) -> Tensor:
        """Move the walled rows of `x` for unit time, and leave in `move` the velocity at the end.

        Each chain accelerates at the walls' gravity times its entry of `squared_step`.
        `travel` receives the whitened displacement, unless it has no rows.

        Returns:
            1 for each chain that bounced too often, ended outside or is not finite, and else 0.
            Such a chain stays, with `move` negated.
        """
        root = self._walls.root
        velocity = torch.mm(root, move.to(root.dtype))
        if not uses_numba(x):
            return twin.bounce_(
                x, move, velocity, squared_step, travel, self._max_bounces, self._walls
            )
        rejected = x.new_empty(x.shape[1])
        state = (part.numpy() for part in (x, move, velocity, squared_step, travel, rejected))
        loops.bounce.bounce(*state, self._max_bounces, *self._arrays)  # type: ignore[call-arg, arg-type]
        return rejected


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
