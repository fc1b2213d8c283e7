"""The mini-batch of edges that one step of a stochastic `EdgeTV` uses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.operands import Edges
from .edge_stream import EdgeStream


class EdgeBatch(NamedTuple):
    """Edges weighted to stand for the whole graph, and the offsets of their matchings."""

    edges: Edges
    matchings: Sequence[int]


def uniform_batch(edges: Edges, size: int, x: Tensor) -> EdgeBatch:
    """Draw `size` edges with replacement for each chain of `x[chains, nodes, ...]`.

    The chains are treated as disjoint copies of the graph: node u of chain c is c * nodes + u.
    """
    (chains, nodes), num_edges = x.shape[:2], len(edges.source)
    picks = torch.randint(num_edges, (size * chains,), device=x.device)
    source, target, weight, scale = edges.select(picks)
    if chains > 1:
        shift = torch.arange(0, chains * nodes, nodes, dtype=torch.int32, device=x.device)
        source, target = source + shift.repeat(size), target + shift.repeat(size)
    batch = Edges(source, target, weight, scale * num_edges / size)
    return EdgeBatch(batch, range(0, size * chains + 1, chains))


def streamed_batch(edges: Edges, matchings: Sequence[int], stream: EdgeStream) -> EdgeBatch:
    """Take the stream's next batch of `edges`, which all chains share."""
    device = edges.source.device
    positions, weights = stream.take()
    batch = edges.select(torch.from_numpy(positions).to(device))
    weight = torch.from_numpy(weights).float().to(device)
    weight = weight if batch.weight is None else weight * batch.weight
    offsets = np.unique(np.searchsorted(positions, matchings))
    return EdgeBatch(batch._replace(weight=weight), offsets.tolist())
