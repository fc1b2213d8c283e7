"""The differences of total variation as a sparse matrix: D, D'D or DD'D, by order.

D is the weighted incidence matrix (Wang, Sharpnack, Smola and Tibshirani, 2016).
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..kernels.edges import Edges, clip
from ..kernels.rows import sweep_sparse_
from ..kernels.updates import Step
from ..memory import require_memory

_BYTES_AN_ENTRY = 60


def incidence(edges: Edges, size: int) -> scipy.sparse.csr_array:
    source, target, weight, _ = edges
    values = np.ones(len(source)) if weight is None else weight.double().numpy()
    ends = np.stack([source.numpy(), target.numpy()], 1).ravel()
    rows = (np.outer(values, [1, -1]).ravel(), ends, 2 * np.arange(len(source) + 1))
    return scipy.sparse.csr_array(rows, shape=(len(source), size))


def difference_matrix(edges: Edges, size: int, order: int) -> scipy.sparse.csr_array:
    """At order 2 a node of degree d fills in d^2 entries."""
    first = incidence(edges, size)
    if order == 0:
        return first
    laplacian = (first.T @ first).tocsr()
    if order == 1:
        return laplacian
    entries = np.square(np.diff(laplacian.indptr), dtype=float).sum()
    require_memory("order=2 on a graph with hubs this large", _BYTES_AN_ENTRY * entries)
    return (first @ laplacian).tocsr()


class DifferenceRows(nn.Module):
    """The sum of |row . x| over a matrix's rows, for `x` of `[nodes, features, chains]`."""

    starts: Tensor
    rows: Tensor
    nodes: Tensor
    values: Tensor
    crowding: Tensor

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        super().__init__()
        self.count, lengths = matrix.shape[0], np.diff(matrix.indptr)
        sizes = np.abs(matrix.data)
        arrays: dict[str, Any] = {
            "starts": matrix.indptr.astype(np.int64),
            "rows": np.repeat(np.arange(self.count), lengths),
            "nodes": matrix.indices.astype(np.int64),
            "values": matrix.data,
            "crowding": sizes * np.bincount(matrix.indices, sizes)[matrix.indices],
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def matrix(self, size: int) -> scipy.sparse.csr_array:
        parts = (self.values.double(), self.nodes, self.starts)
        return scipy.sparse.csr_array(tuple(p.cpu().numpy() for p in parts), (self.count, size))

    def _by_row(self, entries: Tensor) -> Tensor:
        return entries.new_zeros(self.count, *entries.shape[1:]).index_add(0, self.rows, entries)

    def _weighted(self, entries: Tensor) -> Tensor:
        return entries * self.values.to(entries.dtype).view(-1, *[1] * (entries.dim() - 1))

    def forward(self, x: Tensor) -> Tensor:
        return self._by_row(self._weighted(x.index_select(0, self.nodes)))

    def square_norms(self) -> Tensor:
        return self._by_row(self.values.square())

    def _back(self, flows: Tensor, like: Tensor) -> Tensor:
        entries = self._weighted(flows.index_select(0, self.rows))
        return like.new_zeros(like.shape).index_add_(0, self.nodes, entries)

    def subgradient(self, x: Tensor, coupled: bool) -> Tensor:
        gaps, tiny = self(x), torch.finfo(x.dtype).tiny
        return self._back(nn.functional.normalize(gaps, eps=tiny) if coupled else gaps.sign(), x)

    def sweep_(self, x: Tensor, lam: float, step: Step, coupled: bool, back: bool) -> None:
        sweep_sparse_(x, (self.starts, self.nodes, self.values), lam, step, coupled, back)

    def parallel_(self, x: Tensor, lam: float, step: Step, coupled: bool) -> None:
        """All rows at once, each slowed by enough that together they cannot overshoot."""
        steps = step if isinstance(step, Tensor) else x.new_full((len(x),), step)
        slowness = self._by_row(self.crowding.to(x.dtype) * steps[self.nodes])
        flows = self(x) / slowness.clamp_min(torch.finfo(x.dtype).tiny)[:, None, None]
        x.addcmul_(self._back(clip(flows, lam, coupled), x), steps[:, None, None], value=-1)
