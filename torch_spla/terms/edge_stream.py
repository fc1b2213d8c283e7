"""Mini-batches of edges from a loader, weighted to average to the whole graph."""

import warnings
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import SamplingWarning
from .edge_list import EdgeList, checked_pairs, pair_keys
from .stream import Stream

# Edges that never appeared are reported once the average edge has appeared this many times.
_VISITS_BEFORE_WARNING = 50


# A pickled `Stream` refers to this function by name.
def _listed_edges(batch: object) -> int:
    return checked_pairs(getattr(batch, "edge_index", batch), None)[0].shape[1]


class EdgeStream(nn.Module):
    """Weights each edge by the inverse of its inclusion frequency in the batches so far.

    The loader may therefore favour some edges, drop those between its parts, or list an edge twice.
    """

    def __init__(self, batches: Iterable[object], graph: EdgeList) -> None:
        super().__init__()
        self.stream = Stream(batches, len(graph.source), _listed_edges)
        keys = pair_keys(np.stack([graph.source.numpy(), graph.target.numpy()]))
        self._order = np.argsort(keys)
        self._keys, self._num_nodes = keys[self._order], graph.num_nodes
        self._weighted, self._warned = graph.weight is not None, False
        # Appearances of each edge, then the number of batches. A NumPy array stays on the CPU.
        self._counts = np.zeros(len(keys) + 1, np.int64)

    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(self._counts.copy())

    def set_extra_state(self, state: Tensor) -> None:
        if state.shape != self._counts.shape:
            raise ValueError(f"the state has {len(state) - 1} edges, not {len(self._keys)}")
        self._counts = state.cpu().numpy().copy()

    def _next_pairs(self) -> np.ndarray:
        """The next batch's edges, with a PyG subgraph's local indices mapped to the graph's."""
        batch = self.stream.peek().data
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
        pairs = self._next_pairs()
        keys = np.unique(pair_keys(pairs[:, pairs[0] != pairs[1]]))
        slots = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        known = self._keys[slots] == keys
        if not known.all() and not self._weighted:  # edges of weight 0 are not in the list
            pair = divmod(int(keys[~known][0]), 2**32)
            raise ValueError(f"stream gave the edge {pair}, which edge_index does not have")
        self.stream.take()
        positions = np.sort(self._order[slots[known]])
        self._counts[positions] += 1
        self._counts[-1] += 1
        self._warn_of_missed_edges()
        return positions, self._counts[-1] / self._counts[positions]

    def _warn_of_missed_edges(self) -> None:
        if self._warned or self._counts[-1] % _VISITS_BEFORE_WARNING:
            return
        counts = self._counts[:-1]
        if counts.mean() >= _VISITS_BEFORE_WARNING and (missed := int((counts == 0).sum())):
            self._warned = True
            warnings.warn(
                f"stream has never given {missed} of the {len(counts)} edges, so the target lacks "
                "their total variation. Use a loader that can reach every edge.",
                SamplingWarning,
                stacklevel=2,
            )
