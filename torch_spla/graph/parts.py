"""Which nodes this process holds, and in what order."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.edges import Edges, breadth_first

_CACHED_NODES = 2**15  # up to this many nodes, the chains fit in the CPU's caches in any order
# The user's order is kept if at most this share of the edges joins nodes this far apart in it.
_MAX_FAR_SHARE, _FAR = 0.2, 4096

Summable = TypeVar("Summable", Tensor, np.ndarray, float)
Value = TypeVar("Value")


class Part:
    """The nodes of a run in one process: all of them, perhaps reordered.

    Its collective operations are trivial. `ranks.SharedPart` overrides them for a split graph.

    Attributes:
        size: The number of nodes in the whole graph.
        own: The number of nodes that this process updates.
        nodes: Their indices in the user's order, or a full slice if that order is kept.
        rows: `nodes`, followed by the ghost nodes: their neighbours that other ranks update.
        rank: This process's rank.
        count: The number of ranks.
    """

    rank, count = 0, 1

    def __init__(self, size: int, nodes: np.ndarray | None = None) -> None:
        self.size, self.own = size, size if nodes is None else len(nodes)
        self.nodes: np.ndarray | slice = slice(None) if nodes is None else nodes
        self.rows = self.nodes

    @property
    def is_as_given(self) -> bool:
        """Whether this process has all the nodes, in the user's order."""
        return isinstance(self.nodes, slice)

    @property
    def num_rows(self) -> int:
        return self.size if isinstance(self.rows, slice) else len(self.rows)

    def local_edges(self, edges: Edges) -> Edges:
        """The edges with an end among `nodes`, with both ends as indices into `rows`."""
        local_index = np.full(self.size, self.size, np.int32)
        local_index[self.rows] = np.arange(self.num_rows, dtype=np.int32)
        source, target = (torch.from_numpy(local_index[end.numpy()]) for end in edges[:2])
        renumbered = edges._replace(source=source, target=target)
        if self.count == 1:
            return renumbered
        return renumbered.select(torch.minimum(source, target) < self.own)

    def total(self, values: Summable) -> Summable:
        """A tensor, an array or a number, added up over the ranks."""
        return values

    def mean(self, values: np.ndarray) -> float:
        """The mean over the whole graph, given a value for each of `nodes`."""
        return float(self.total(values.sum())) / self.size

    def worst(self, value: Value, choose: Callable[..., Value]) -> Value:
        """The `choose` (min or max) of every rank's value. Tuples compare by their first item."""
        return value

    def exchange_(self, rows: Tensor) -> None:
        """Halo exchange: fill the ghost nodes' rows, in place, from the ranks that own them."""

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """A value for each of `rows`, from one for each of our nodes."""
        return values

    def whole(self, values: Tensor) -> Tensor:
        """Gather values for `nodes` into values for the whole graph, in the user's order."""
        if isinstance(self.nodes, slice):
            return values
        positions = np.empty_like(self.nodes)
        positions[self.nodes] = np.arange(self.size, dtype=positions.dtype)
        return values.index_select(0, torch.from_numpy(positions))


def order_for_cache(edges: Edges, size: int) -> np.ndarray | None:
    """A breadth-first order that keeps neighbours close in memory, or None if none is needed."""
    if size <= _CACHED_NODES or not len(edges.source):
        return None
    source, target = (end.numpy()[:: len(end) // 4096 + 1] for end in edges[:2])
    is_near = np.mean(np.abs(source - target) > _FAR) <= _MAX_FAR_SHARE
    return None if is_near else breadth_first(edges, size)
