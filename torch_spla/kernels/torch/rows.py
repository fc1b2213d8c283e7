"""Piecewise linear losses of a linear model, all chains at once."""

import torch
from torch import Tensor

from ..operands import Rows, Step


def value(x: Tensor, rows: Rows) -> Tensor:
    residuals = rows.residuals(x)
    return torch.maximum(rows.low * residuals, rows.high * residuals).sum(1)


def subgradient(x: Tensor, rows: Rows) -> Tensor:
    residuals = rows.residuals(x)
    derivatives = rows.low * (residuals < 0) + rows.high * (residuals > 0)
    return (derivatives[:, None] @ rows.features)[:, 0]


def sweep_(x: Tensor, rows: Rows, step: Step, back: bool) -> None:
    directions = rows.features * step
    squared_norms = (directions * rows.features).sum(2).clamp_min(torch.finfo(x.dtype).tiny)
    order = range(squared_norms.shape[1])
    for row in reversed(order) if back else order:
        residual = (x * rows.features[:, row]).sum(1) - rows.target[:, row]
        derivative = (residual / squared_norms[:, row]).clamp(rows.low[:, row], rows.high[:, row])
        x.addcmul_(directions[:, row], derivative[:, None], value=-1)
