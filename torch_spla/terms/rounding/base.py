"""`RoundedTerm`, the interface of a term as a force, and the width of its rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class _Rounding(NamedTuple):
    """Constants that all rounded terms share."""

    half_width: float = 2.0  # in units of the RMS distance that a coordinate travels in a step
    # The largest unadjusted BAOAB steps, in whitened units.
    smooth_step: float = 0.7
    elementwise_step: float = 0.6  # an element meets one kink at most
    rounded_step: float = 0.45
    unrounded_step: float = 0.35
    block: int = 2**17  # elements of a temporary that stays in the CPU's cache
    device_block: int = 2**24  # elsewhere a block only bounds the memory


ROUNDING = _Rounding()


class Curvature(NamedTuple):
    """A positive semidefinite matrix that stands for a term's Hessian."""

    diagonal: Tensor  # [*shape]
    times: Callable[[Tensor], Tensor]  # the whole matrix times each of `[k, *shape]`


class RoundedTerm:
    """A term G as a force: the gradient of G with its kinks rounded. `x` is `[chains, *shape]`.

    A subclass defines `evaluate` and `curvature`.

    Attributes:
        is_random: whether the force draws from torch's generator or takes a stream's batch.
        has_value: whether G can be evaluated.
        step_limit: the largest unadjusted BAOAB step, in whitened units.
    """

    is_random: bool = False
    has_value: bool = True
    step_limit: float = ROUNDING.rounded_step

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        """The force, and the value if it is asked for and exists."""
        raise NotImplementedError

    def elementwise(self, shape: torch.Size) -> Tensor | None:
        """For compiled trajectories, if the term is a sum of strength * |z| + precision * z^2 / 2.

        Returns:
            `[elements, 4]` in float64: center, one over the half-width, strength and precision.
        """
        return None

    def curvature(self, x: Tensor) -> Curvature:
        """One matrix for all the chains."""
        raise NotImplementedError

    def force(self, x: Tensor) -> Tensor:
        """A new tensor shaped like `x`."""
        return self.evaluate(x, False)[0]

    def value_and_force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The unrounded G of each chain, which may be float64 on the CPU, and the force."""
        force, value = self.evaluate(x, True)
        return x.new_zeros(len(x)) if value is None else value, force


def diagonal_curvature(diagonal: Tensor) -> Curvature:
    return Curvature(diagonal, diagonal.mul)


def columns(x: Tensor) -> Tensor:
    """`[chains, *shape]` as `[elements, chains]`, which is contiguous in the sampler's layout."""
    return x.reshape(len(x), math.prod(x.shape[1:])).T


def from_columns(values: Tensor, x: Tensor) -> Tensor:
    return values.T.reshape(x.shape)


def blocks(count: int, width: int, like: Tensor) -> list[slice]:
    """At least one slice of `range(count)`, each of bounded size if an item has `width` numbers."""
    size = max((ROUNDING.block if like.is_cpu else ROUNDING.device_block) // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def rms(values: Tensor, dim: int) -> Tensor:
    """The root mean square, scaled so that no square overflows or vanishes."""
    info = torch.finfo(values.dtype)
    scale = values.abs().sum(dim, keepdim=True).clamp(info.tiny, info.max)
    return (values / scale).square_().mean(dim).sqrt_() * scale.squeeze(dim)


def half_widths(moves: Tensor, dim: int) -> Tensor:
    """From a coordinate's moves along `dim`. The floor leaves room to divide a strength by it."""
    floor = torch.finfo(moves.dtype).tiny ** 0.6
    return (ROUNDING.half_width * rms(moves, dim)).clamp_min(floor)
