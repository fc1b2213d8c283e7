"""Piecewise linear losses of a linear model, with the chains split over threads."""

import numpy as np
from torch import Tensor

from ..layouts import mark_modified
from ..operands import Rows, Step
from ..threads import split_range
from . import loops
from .loops.arguments import RowArrays


def sweep_(x: Tensor, rows: Rows, step: Step, back: bool) -> None:
    assert x.is_contiguous()
    array = x.detach().numpy()
    steps = np.full(x.shape[1], step.numpy() if isinstance(step, Tensor) else step, array.dtype)
    arrays = RowArrays(*[part.detach().contiguous().numpy() for part in rows])
    work = x.numel() * rows.target.shape[1]
    split_range(loops.rows.sweep, len(x), array, arrays, steps, back, work=work)
    mark_modified(x)


def sweep_sparse_(
    x: Tensor, matrix: tuple[Tensor, ...], lam: float, step: Step, coupled: bool, back: bool
) -> None:
    """The prox of lam * |row . x| for each row of a CSR matrix, on `[nodes, features, chains]`."""
    array = x.detach().numpy()
    steps = np.full(len(x), step.numpy() if isinstance(step, Tensor) else step, array.dtype)
    starts, nodes, values = (part.numpy() for part in matrix)
    loops.rows.sweep_sparse(array, starts, nodes, values, steps, lam, coupled, back)
    mark_modified(x)
