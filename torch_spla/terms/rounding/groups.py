"""Forces of sums of Euclidean norms."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...kernels.kinks import norm_slope, sum_dtype
from ...kernels.operands import Step
from .base import ROUNDING, Curvature, RoundedTerm, columns, diagonal_curvature


class Norms(RoundedTerm):
    """The sum over groups of strength * |x_group|.

    A group's half-width comes from the moves of one of its elements. The whole group's move grows
    with its size, and would round a large group everywhere.

    Args:
        strength: broadcasts to the groups.
        squared_norms: from `[chains, *shape]` to `[chains, *groups]`.
        to_elements: from `[chains, *groups]` to what broadcasts to its second argument, the chains.
        moves: samples of a step's displacement.
    """

    def __init__(
        self,
        strength: Step,
        squared_norms: Callable[[Tensor], Tensor],
        to_elements: Callable[[Tensor, Tensor], Tensor],
        moves: Tensor,
    ) -> None:
        self._strength, self._squared_norms = strength, squared_norms
        self._to_elements = to_elements
        self._sizes = squared_norms(torch.ones_like(moves[:1])).clamp_min(1)
        squares = squared_norms(moves).mean(0, keepdim=True) / self._sizes
        info = torch.finfo(moves.dtype)
        self._widths = ROUNDING.half_width * squares.clamp(info.tiny, info.max).sqrt()

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        norms = self._squared_norms(x).sqrt()
        rates = self._strength * norm_slope(norms, self._widths, self._sizes)
        value = columns(self._strength * norms).sum(0, dtype=sum_dtype(x)) if with_value else None
        return x * self._to_elements(rates, x), value

    def curvature(self, x: Tensor) -> Curvature:
        """The weights of iteratively reweighted least squares."""
        norms = self._squared_norms(x).mean(0, keepdim=True).sqrt()
        weights = self._to_elements(self._strength / norms.hypot(self._widths), x[:1])
        return diagonal_curvature(weights.expand(x[:1].shape)[0].clone())
