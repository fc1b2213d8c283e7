"""Finds moves that end at a potential which is very low only through rounding error.

Far in a tail, a difference of huge numbers can come out as -1e39, as in a Kalman filter whose noise
is near 0. Any accept step would take that point, and the chain would never leave it. Such a value
gives itself away: it changes wholly with the last bits of the position.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class FalseMinimumConstants:
    least_fall: float = 100.0  # of the potential, for a move to be examined
    nudges: tuple[int, ...] = (1, -1, 2, -2, 3, -3, 5, -5)  # relative, in machine epsilons
    noise_share: float = 0.1  # of the fall, which a nudge has to change


FALSE_MINIMUM = FalseMinimumConstants()


def is_suspect(energy: Tensor, before: Tensor) -> Tensor:
    """A true descent seldom doubles a negative potential, so it is seldom examined."""
    return energy < 2 * before.clamp_max(0) - FALSE_MINIMUM.least_fall


def is_false_minimum(
    energy_at: Callable[[Tensor], Tensor], x: Tensor, energy: Tensor, before: Tensor
) -> Tensor:
    """By chain: whether the fall from `before` to `energy`, at `x`, is rounding error."""
    if not (suspects := is_suspect(energy, before)).any():
        return suspects
    eps = torch.finfo(x.dtype).eps
    nearby = torch.stack([energy_at(x * (1 + count * eps)) for count in FALSE_MINIMUM.nudges])
    noise = (nearby - energy).abs().nan_to_num(0, 0, 0).amax(0)  # a nudge may cross a boundary
    return suspects & (noise > FALSE_MINIMUM.noise_share * (before - energy))
