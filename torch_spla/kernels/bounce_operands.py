"""The operands of a bouncing drift."""

from typing import NamedTuple

from torch import Tensor


class Walls(NamedTuple):
    """Bounds, balls and simplices on `m` of the elements, and the mass matrix as they see it.

    Members count within those `m`. Group `g` has `members[starts[g] : starts[g + 1]]`.
    """

    rows: Tensor  # [m]: where they are among all the elements
    root: Tensor  # [m, elements]: their velocity is root @ the whitened one
    covariance: Tensor  # root @ root.T
    bounds: Tensor  # [4, m]: lower, upper, and the nearest numbers inside that can be stored
    ball_starts: Tensor
    ball_members: Tensor
    centers: Tensor  # one for each member
    radii: Tensor  # [2, balls]: the radius, and a slightly smaller one that a draw must be within
    simplex_starts: Tensor
    simplex_members: Tensor
    # A constant acceleration, for a step size of 1. It is 0 if there are balls.
    gravity: Tensor  # [elements]: whitened
    acceleration: Tensor  # [m]: root @ gravity
