"""Piecewise linear losses of a linear model, on `x` of shape `[chains, features]`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import cpu, mark_modified, uses_numba
from .threads import split_range
from .updates import Step


class Rows(NamedTuple):
    """A row costs max(low * r, high * r), where r = features . x - target and low <= high.

    `features` is `[sets, rows, features]` and the others are `[sets, rows]`. There is one set for
    all chains, or one for each.
    """

    features: Tensor
    target: Tensor
    low: Tensor
    high: Tensor

    def residuals(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.features.mT)[:, 0] - self.target


def value(x: Tensor, rows: Rows) -> Tensor:
    residuals = rows.residuals(x)
    return torch.maximum(rows.low * residuals, rows.high * residuals).sum(1)


def subgradient(x: Tensor, rows: Rows) -> Tensor:
    residuals = rows.residuals(x)
    slopes = rows.low * (residuals < 0) + rows.high * (residuals > 0)
    return (slopes[:, None] @ rows.features)[:, 0]


def sweep_(x: Tensor, rows: Rows, step: Step, back: bool = False) -> None:
    """Each row's exact prox in turn. `step` is one number, or one for each feature."""
    if uses_numba(x):
        assert x.is_contiguous()
        array = x.detach().numpy()
        steps = np.full(x.shape[1], step.numpy() if isinstance(step, Tensor) else step, array.dtype)
        arrays = tuple(part.detach().contiguous().numpy() for part in rows)
        work = x.numel() * rows.target.shape[1]
        split_range(cpu("rows").sweep, len(x), array, arrays, steps, back, work=work)
        mark_modified(x)
        return
    directions = rows.features * step
    reach = (directions * rows.features).sum(2).clamp_min(torch.finfo(x.dtype).tiny)
    order = range(reach.shape[1])
    for row in reversed(order) if back else order:
        residual = (x * rows.features[:, row]).sum(1) - rows.target[:, row]
        slope = (residual / reach[:, row]).clamp(rows.low[:, row], rows.high[:, row])
        x.addcmul_(directions[:, row], slope[:, None], value=-1)
