"""The operators of total variation, from `[chains, *shape]` to `[chains, rows, features]`."""

import math

import torch
from torch import Tensor

from ...kernels.backend import uses_numba
from ...kernels.operands import Edges
from ..dims import Dims
from ..higher_order import DifferenceRows


class Differences:
    """Base of the operators. A tensor of `shape` is read as `[nodes, features]`."""

    def __init__(self, shape: torch.Size, nodes: int) -> None:
        self.shape, self.nodes, self.features = shape, nodes, shape.numel() // max(nodes, 1)

    def by_node(self, x: Tensor) -> Tensor:
        return x.movedim(0, -1).reshape(self.nodes, self.features, len(x)).contiguous()

    def by_chain(self, rows: Tensor) -> Tensor:
        return rows.reshape(*self.shape, rows.shape[-1]).movedim(-1, 0)


class EdgeDifferences(Differences):
    """The difference along each edge, without its weight. Fused kernels apply it."""

    def __init__(self, edges: Edges, shape: torch.Size, nodes: int) -> None:
        super().__init__(shape, nodes)
        self.edges = edges

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        out = weights.new_zeros(self.nodes, self.features)
        return self.edges.add_flows_(out, weights, -weights).view(self.shape)


class HigherDifferences(Differences):
    """The operator of order 1 or 2. On the CPU, SciPy's sparse products apply it."""

    def __init__(self, rows: DifferenceRows, x: Tensor) -> None:
        super().__init__(x.shape[1:], x.shape[1])
        self._rows, self._values = rows, rows.values.to(x.dtype)
        self._matrix = None
        if uses_numba(x):
            self._matrix = rows.matrix(self.nodes).astype(self._values.numpy().dtype)

    def _times(self, values: Tensor, vectors: Tensor, transposed: bool) -> Tensor:
        rows = self._rows
        read, write = (rows.rows, rows.nodes) if transposed else (rows.nodes, rows.rows)
        out = vectors.new_zeros(self.nodes if transposed else rows.count, vectors.shape[1])
        return out.index_add_(0, write, vectors.index_select(0, read) * values[:, None])

    def _product(self, vectors: Tensor, transposed: bool) -> Tensor:
        flat = vectors.flatten(1)
        if self._matrix is None:
            out = self._times(self._values, flat, transposed)
        else:
            matrix = self._matrix.T if transposed else self._matrix
            out = torch.from_numpy(matrix @ flat.detach().numpy())
        return out.view(len(out), *vectors.shape[1:])

    def apply(self, x: Tensor) -> Tensor:
        return self._product(self.by_node(x), False).movedim(-1, 0)

    def transpose(self, z: Tensor) -> Tensor:
        return self.by_chain(self._product(z.movedim(0, -1), True))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._times(self._values.square(), weights, True).view(self.shape)


def grid_differences(x: Tensor, dims: Dims, lam: float) -> EdgeDifferences:
    """The edges between neighbours along `dims`, with each element as a node."""
    shape = x.shape[1:]
    nodes = torch.arange(math.prod(shape), dtype=torch.int32, device=x.device).view(shape)
    none = [nodes.new_zeros(0)]
    source, target = (
        torch.cat(none + [nodes.narrow(d, end, shape[d] - 1).flatten() for d in dims if shape[d]])
        for end in (0, 1)
    )
    return EdgeDifferences(Edges(source, target, None, lam), shape, nodes.numel())
