"""A rounded term on z = Ax, whose force the transpose of A carries back."""

from typing import Protocol

from torch import Tensor

from .base import Curvature, RoundedTerm


class Operator(Protocol):
    """A linear map A, on tensors whose first dimension is the chains."""

    def apply(self, x: Tensor) -> Tensor: ...

    def transpose(self, z: Tensor) -> Tensor: ...

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of A' diag(weights) A, with no dimension for chains."""


class Composed(RoundedTerm):
    """G(Ax), where `inner` is G rounded for the moves of Ax.

    The curvature's diagonal is exact if that of `inner` is a diagonal matrix.
    """

    def __init__(self, inner: RoundedTerm, operator: Operator) -> None:
        self.inner, self._operator = inner, operator
        self.is_random, self.has_value = inner.is_random, inner.has_value
        self.step_limit = inner.step_limit

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        force, value = self.inner.evaluate(self._operator.apply(x), with_value)
        return self._operator.transpose(force), value

    def curvature(self, x: Tensor) -> Curvature:
        operator = self._operator
        inner = self.inner.curvature(operator.apply(x))
        return Curvature(
            operator.gram_diagonal(inner.diagonal),
            lambda vectors: operator.transpose(inner.times(operator.apply(vectors))),
        )
