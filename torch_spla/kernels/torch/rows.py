"""Piecewise linear losses of a linear model, all chains at once."""

import torch
from torch import Tensor

from ..operands import Rows, Step

_BLOCK = 2**17  # residuals at a time, which bounds the memory
_MAX_ROWS = 2**14  # under `vmap` the number of chains is hidden


def _blocks(x: Tensor, rows: Rows) -> list[Rows]:
    size, count = min(max(_BLOCK // max(len(x), 1), 1), _MAX_ROWS), rows.target.shape[1]
    if count <= size:
        return [rows]
    return [Rows(*(part[:, i : i + size] for part in rows)) for i in range(0, count, size)]


def value(x: Tensor, rows: Rows) -> Tensor:
    sums = []
    for block in _blocks(x, rows):
        residuals = block.residuals(x)
        sums.append(torch.maximum(block.low * residuals, block.high * residuals).sum(1))
    return torch.stack(sums).sum(0)


def subgradient(x: Tensor, rows: Rows) -> Tensor:
    total = torch.zeros_like(x)
    for block in _blocks(x, rows):
        signs = block.residuals(x).sign()
        derivatives = block.high * signs.clamp_min(0) - block.low * signs.clamp_max(0)
        if len(block.features) == 1:
            total = total + derivatives @ block.features[0]
        else:
            total = total + (derivatives[:, None] @ block.features)[:, 0]
    return total


def sweep_(x: Tensor, rows: Rows, step: Step, back: bool) -> None:
    directions = rows.features * step
    squared_norms = (directions * rows.features).sum(2).clamp_min(torch.finfo(x.dtype).tiny)
    order = range(squared_norms.shape[1])
    for row in reversed(order) if back else order:
        residual = (x * rows.features[:, row]).sum(1) - rows.target[:, row]
        derivative = (residual / squared_norms[:, row]).clamp(rows.low[:, row], rows.high[:, row])
        x.addcmul_(directions[:, row], derivative[:, None], value=-1)
