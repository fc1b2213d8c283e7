"""Mini-batches of edges from a loader, weighted so that on average they are the whole graph."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import SamplingWarning
from .edge_list import EdgeList, checked_pairs, pair_keys
from .stream import Stream

_PATIENCE = 50  # an edge is missed once the average edge has come this many times


def _listed_edges(batch: Any) -> int:
    return checked_pairs(getattr(batch, "edge_index", batch), None)[0].shape[1]


class EdgeStream(nn.Module):
    """An edge in a batch is weighted by one over the share of batches that have held it so far.

    So the loader may favour some edges, drop those between its parts, or list an edge twice.
    """

    def __init__(self, batches: Iterable[Any], graph: EdgeList) -> None:
        super().__init__()
        self.stream = Stream(batches, len(graph.source), _listed_edges)
        keys = pair_keys(np.stack([graph.source.numpy(), graph.target.numpy()]))
        self._order = np.argsort(keys)
        self._keys, self._num_nodes = keys[self._order], graph.num_nodes
        self._weighted, self._warned = graph.weight is not None, False
        # The last entry counts the batches. NumPy, so that it stays on the CPU with the loader.
        self._counts = np.zeros(len(keys) + 1, np.int64)

    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(self._counts.copy())

    def set_extra_state(self, state: Tensor) -> None:
        if state.shape != self._counts.shape:
            raise ValueError(f"the state has {len(state) - 1} edges, not {len(self._keys)}")
        self._counts = state.cpu().numpy().copy()

    def _global_pairs(self, batch: Any) -> np.ndarray:
        n_id = getattr(batch, "n_id", None)
        edge_index = getattr(batch, "edge_index", batch)
        if n_id is not None:
            return n_id.cpu().numpy()[checked_pairs(edge_index, len(n_id))[0]]
        if edge_index is not batch and edge_index is not None and batch.num_nodes < self._num_nodes:
            raise ValueError(
                "stream gave a subgraph without n_id, so its local indices cannot be mapped. Set "
                "data.n_id = torch.arange(data.num_nodes) before building the loader."
            )
        return checked_pairs(edge_index, self._num_nodes)[0]

    def take(self) -> tuple[np.ndarray, np.ndarray]:
        """The next batch: its edges' sorted positions in the graph's list, and their weights."""
        pairs = self._global_pairs(self.stream.peek().data)
        keys = np.unique(pair_keys(pairs[:, pairs[0] != pairs[1]]))
        slots = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        known = self._keys[slots] == keys
        if not known.all() and not self._weighted:  # a weighted graph leaves out its zeros
            pair = divmod(int(keys[~known][0]), 2**32)
            raise ValueError(f"stream gave the edge {pair}, which edge_index does not have")
        self.stream.take()
        positions = np.sort(self._order[slots[known]])
        self._counts[positions] += 1
        self._counts[-1] += 1
        self._warn_of_missed_edges()
        return positions, self._counts[-1] / self._counts[positions]

    def _warn_of_missed_edges(self) -> None:
        if self._warned or self._counts[-1] % _PATIENCE:
            return
        counts = self._counts[:-1]
        if counts.mean() >= _PATIENCE and (missed := int((counts == 0).sum())):
            self._warned = True
            warnings.warn(
                f"stream has never given {missed} of the {len(counts)} edges, so the target lacks "
                "their total variation. Use a loader that can reach every edge.",
                SamplingWarning,
                stacklevel=2,
            )
