"""Which nodes this process holds, and in what order."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.edges import Edges, breadth_first

_CACHED_NODES = 2**15  # whose chains fit in the processor's caches, in any order
_FAR, _MOSTLY_NEAR = 4096, 0.2  # nodes apart, and the share of edges that may be


class Part:
    """All the nodes. `nodes` lists ours, and is a slice if they are in the user's order."""

    rank, count = 0, 1

    def __init__(self, size: int, nodes: np.ndarray | None = None) -> None:
        self.size, self.own = size, size if nodes is None else len(nodes)
        self.nodes: Any = slice(None) if nodes is None else nodes
        self.rows: Any = self.nodes  # ours, and then their neighbours on other ranks

    @property
    def is_as_given(self) -> bool:
        return isinstance(self.nodes, slice)

    def local_edges(self, edges: Edges) -> Edges:
        """Those with an end among our nodes, numbered by `rows`."""
        place = np.full(self.size, self.size, np.int32)
        place[self.rows] = np.arange(len(self.rows), dtype=np.int32)
        source, target = (torch.from_numpy(place[end.numpy()]) for end in edges[:2])
        renumbered = edges._replace(source=source, target=target)
        if self.count == 1:
            return renumbered
        return renumbered.select(torch.minimum(source, target) < self.own)

    def total(self, values: Any) -> Any:
        """A tensor, an array or a number, added up over the ranks."""
        return values

    def mean(self, values: np.ndarray) -> float:
        return float(self.total(values.sum())) / self.size

    def worst(self, verdict: Any, choose: Callable[..., Any]) -> Any:
        return verdict

    def exchange_(self, rows: Tensor) -> None:
        """Fill the rows beyond our own nodes from their owners."""

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """A value for each of `rows`, from one for each of our nodes."""
        return values

    def whole(self, values: Tensor) -> Tensor:
        """From our nodes to all the nodes in the user's order, along the first dimension."""
        if self.is_as_given:
            return values
        places = np.empty_like(self.nodes)
        places[self.nodes] = np.arange(self.size, dtype=places.dtype)
        return values.index_select(0, torch.from_numpy(places))


def order_for_cache(edges: Edges, size: int) -> np.ndarray | None:
    """None if the given order will do."""
    if size <= _CACHED_NODES or not len(edges.source):
        return None
    source, target = (end.numpy()[:: len(end) // 4096 + 1] for end in edges[:2])
    is_near = np.mean(np.abs(source - target) > _FAR) <= _MOSTLY_NEAR
    return None if is_near else breadth_first(edges, size)
