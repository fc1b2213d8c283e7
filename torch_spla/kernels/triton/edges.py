"""EdgeTV in one Triton launch."""

import torch
from torch import Tensor

from ..operands import NeighbourLists, Step
from .launcher import launch
from .trend import ROWS

_MAX_COLUMNS = 16


def gather(
    x: Tensor, lists: NeighbourLists, lam: float, step: Step | None, coupled: bool
) -> Tensor:
    rows, width = x.contiguous(), x.shape[1] * x.shape[2]
    out, columns = torch.empty_like(rows), min(1 << (width - 1).bit_length(), _MAX_COLUMNS)
    steps = (step.contiguous(), 0.0) if isinstance(step, Tensor) else (None, float(step or 0))
    grid = (len(lists.pieces) - 1, -(-width // columns))
    constants = {"IS_PROX": step is not None, "COUPLED": coupled, "ROWS": ROWS, "COLUMNS": columns}
    launch("edges.gather", grid, x, rows, out, *lists, *steps, lam, width, x.shape[2], **constants)
    return out
