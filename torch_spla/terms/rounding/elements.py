"""Forces of the terms that act on each element alone."""

import torch
from torch import Tensor

from ...kernels import kinks as kernels
from ...kernels.operands import Step
from .base import (
    ROUNDING,
    Curvature,
    RoundedTerm,
    columns,
    diagonal_curvature,
    from_columns,
    half_widths,
    rms,
)


def _table(shape: torch.Size, *columns: Step) -> Tensor:
    values = (torch.as_tensor(column, dtype=torch.float64).expand(shape) for column in columns)
    return torch.stack(list(values), -1).reshape(-1, len(columns))


class Absolute(RoundedTerm):
    """The sum of strength * |x - center|."""

    step_limit = ROUNDING.elementwise_step

    def __init__(self, strength: Step, center: Step, moves: Tensor) -> None:
        self._widths = half_widths(moves, 0)
        self._strength, self._center = strength, center
        zeros = torch.zeros_like(self._widths)
        table = [zeros - center, 1 / self._widths, zeros, zeros + strength]
        self._kinks = torch.stack(table, -1).reshape(-1, 4)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        force, value = kernels.slopes(columns(x), self._kinks, with_value)
        return from_columns(force, x), value

    def elementwise(self, shape: torch.Size) -> Tensor:
        return _table(shape, self._center, 1 / self._widths, self._strength, 0.0)

    def curvature(self, x: Tensor) -> Curvature:
        """The weights of iteratively reweighted least squares."""
        return diagonal_curvature(self._strength / rms(x - self._center, 0).hypot(self._widths))


class Quadratic(RoundedTerm):
    """The sum of (root_precision * (x - center))^2 / 2, which needs no rounding."""

    step_limit = ROUNDING.smooth_step

    def __init__(self, root_precision: Step, center: Step) -> None:
        self._root, self._center = root_precision, center

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        scaled = (x - self._center).mul_(self._root)
        value = columns(scaled).to(kernels.sum_dtype(x)).square().sum(0) / 2 if with_value else None
        return scaled.mul_(self._root), value

    def elementwise(self, shape: torch.Size) -> Tensor:
        return _table(shape, self._center, 0.0, 0.0, self._root**2)

    def curvature(self, x: Tensor) -> Curvature:
        return diagonal_curvature((x.new_ones(x.shape[1:]) * self._root).square())


class Elastic(RoundedTerm):
    """The sum of l1 * |x| + l2 * x^2 / 2."""

    def __init__(self, l1: Step, l2: Step, moves: Tensor) -> None:
        self._absolute, self._quadratic = Absolute(l1, 0.0, moves), Quadratic(l2**0.5, 0.0)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        force, value = self._absolute.evaluate(x, with_value)
        other_force, other = self._quadratic.evaluate(x, with_value)
        return force.add_(other_force), None if value is None or other is None else value + other

    def elementwise(self, shape: torch.Size) -> Tensor:
        return self._absolute.elementwise(shape) + self._quadratic.elementwise(shape)

    def curvature(self, x: Tensor) -> Curvature:
        parts = self._absolute.curvature(x), self._quadratic.curvature(x)
        return diagonal_curvature(parts[0].diagonal + parts[1].diagonal)
