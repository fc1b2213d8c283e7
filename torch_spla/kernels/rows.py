"""Piecewise linear losses of a linear model, on `x` of shape `[chains, features]`."""

from torch import Tensor

from .backend import backend_for
from .cpu.rows import sweep_sparse_
from .operands import Rows, Step
from .torch.rows import subgradient, value

__all__ = ["Rows", "subgradient", "sweep_", "sweep_sparse_", "value"]


def sweep_(x: Tensor, rows: Rows, step: Step, back: bool = False) -> None:
    """Apply each row's exact prox in turn, in reverse order if `back`.

    `step` is one number, or one for each feature.
    """
    backend_for(x).rows.sweep_(x, rows, step, back)
