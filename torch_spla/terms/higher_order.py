"""The difference operators of graph trend filtering: D, D'D and DD'D at orders 0, 1 and 2.

D is the weighted incidence matrix (Wang, Sharpnack, Smola and Tibshirani, 2016).
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..kernels.edges import Edges, clip
from ..kernels.rows import sweep_sparse_
from ..kernels.updates import Step
from ..memory import require_memory

_BYTES_PER_ENTRY = 60


def incidence(edges: Edges, size: int) -> scipy.sparse.csr_array:
    """D, `[edges, size]`: an edge's row has its weight at the source, negated at the target."""
    source, target, weight, _ = edges
    values = np.ones(len(source)) if weight is None else weight.double().numpy()
    ends = np.stack([source.numpy(), target.numpy()], 1).ravel()
    rows = (np.outer(values, [1, -1]).ravel(), ends, 2 * np.arange(len(source) + 1))
    return scipy.sparse.csr_array(rows, shape=(len(source), size))


def difference_matrix(edges: Edges, size: int, order: int) -> scipy.sparse.csr_array:
    """The operator of this order. At order 2, a node of degree d adds d^2 entries."""
    first = incidence(edges, size)
    if order == 0:
        return first
    laplacian = (first.T @ first).tocsr()
    if order == 1:
        return laplacian
    entries = np.square(np.diff(laplacian.indptr), dtype=float).sum()
    require_memory("order=2 on a graph with hubs this large", _BYTES_PER_ENTRY * entries)
    return (first @ laplacian).tocsr()


class DifferenceRows(nn.Module):
    """A sparse operator A, with the proxes of sum |A x| for `x[nodes, features, chains]`."""

    starts: Tensor  # CSR row pointers
    rows: Tensor  # each entry's row
    nodes: Tensor  # each entry's column
    values: Tensor
    crowding: Tensor  # each entry's absolute value times the absolute sum of its column

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        super().__init__()
        self.count, lengths = matrix.shape[0], np.diff(matrix.indptr)
        sizes = np.abs(matrix.data)
        arrays: dict[str, np.ndarray] = {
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

    def _adjoint(self, flows: Tensor, like: Tensor) -> Tensor:
        entries = self._weighted(flows.index_select(0, self.rows))
        return like.new_zeros(like.shape).index_add_(0, self.nodes, entries)

    def subgradient(self, x: Tensor, coupled: bool) -> Tensor:
        differences, tiny = self(x), torch.finfo(x.dtype).tiny
        return self._adjoint(
            nn.functional.normalize(differences, eps=tiny) if coupled else differences.sign(), x
        )

    def sweep_(self, x: Tensor, lam: float, step: Step, coupled: bool, reverse: bool) -> None:
        """Apply each row's exact prox in turn, in place."""
        sweep_sparse_(x, (self.starts, self.nodes, self.values), lam, step, coupled, reverse)

    def parallel_(self, x: Tensor, lam: float, step: Step, coupled: bool) -> None:
        """Update by all rows at once, in place: one projected gradient step on the prox's dual.

        Each row's step is one over a Gershgorin bound on A diag(step) A', so they cannot overshoot.
        """
        steps = step if isinstance(step, Tensor) else x.new_full((len(x),), step)
        curvature_bound = self._by_row(self.crowding.to(x.dtype) * steps[self.nodes])
        flows = self(x) / curvature_bound.clamp_min(torch.finfo(x.dtype).tiny)[:, None, None]
        x.addcmul_(self._adjoint(clip(flows, lam, coupled), x), steps[:, None, None], value=-1)
