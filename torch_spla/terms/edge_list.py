"""Validates an `edge_index`, and reduces it to a list with each undirected edge once."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..inputs.graphs import Graph
from ..kernels.edges import Edges, order_by_matching

_REDUCERS = {"sum": np.add, "mean": np.add, "min": np.minimum, "max": np.maximum}
_MAX_NODES = 2**31 - 1
_OTHER_FORMS = (
    "It lists each edge's two nodes. Pass an adjacency matrix as scipy.sparse.csr_array(A), and a "
    "table of labelled edges as networkx.from_pandas_edgelist(table)."
)


class UnequalCopies(ValueError):
    """Copies of an edge differ in weight. A caller with a `reduce` argument suggests using it."""


class EdgeList(NamedTuple):
    """Distinct edges on the CPU, ordered into matchings: runs of edges that share no node.

    Matching k is the edges from `matchings[k]` up to `matchings[k + 1]`.
    """

    source: Tensor
    target: Tensor
    weight: Tensor | None
    degree: Tensor
    matchings: list[int]
    num_nodes: int


def checked_pairs(edge_index: object, num_nodes: int | None) -> tuple[np.ndarray, int]:
    """`edge_index` as an integer array `[2, E]`, and the least number of nodes that it needs."""
    if edge_index is None:  # a PyG Data without edges
        return np.empty((2, 0), np.int64), 0
    if hasattr(edge_index, "as_tensor"):  # PyG's EdgeIndex has no storage of its own
        edge_index = edge_index.as_tensor()
    if isinstance(edge_index, Tensor):
        if edge_index.layout != torch.strided or edge_index.is_floating_point():
            raise TypeError(
                f"edge_index must be a dense tensor of integers, got {edge_index.dtype} "
                f"with layout {edge_index.layout}. {_OTHER_FORMS}"
            )
        edge_index = edge_index.cpu().numpy()
    pairs = np.asarray(edge_index)
    if pairs.dtype.kind not in "iu" and pairs.size:
        raise TypeError(f"edge_index must hold integers, got dtype {pairs.dtype}. {_OTHER_FORMS}")
    if pairs.ndim != 2 or len(pairs) != 2:
        hint = "; transpose it" if pairs.ndim == 2 and pairs.shape[1] == 2 else f". {_OTHER_FORMS}"
        raise ValueError(
            f"edge_index must have shape [2, num_edges], got {list(pairs.shape)}{hint}"
        )
    if not pairs.size:
        return pairs.astype(np.int64), 0
    low, high = int(pairs.min()), int(pairs.max())
    limit = _MAX_NODES if num_nodes is None else min(num_nodes, _MAX_NODES)
    if low < 0 or high >= limit:
        raise ValueError(
            f"edge_index holds node {low if low < 0 else high}, which is out of range "
            f"for {limit} nodes"
        )
    return pairs, high + 1


def checked_weight(edge_weight: ArrayLike | None, num_listed: int) -> np.ndarray | None:
    """One non-negative weight for each listed edge, in float32 unless given in float64."""
    if edge_weight is None:
        return None
    weight = arguments.weights("edge_weight", edge_weight)
    if weight.shape not in ((num_listed,), (num_listed, 1)):
        raise ValueError(
            f"edge_weight must have one value for each of the {num_listed} columns of edge_index, "
            f"got shape {list(weight.shape)}"
        )
    weight = weight.detach().cpu().reshape(-1)
    return (weight if weight.dtype == torch.float64 else weight.float()).numpy()


def _merge_copies(
    keys: np.ndarray, weight: np.ndarray, starts: np.ndarray, reduce: str | None
) -> np.ndarray:
    """One weight for each run of equal `keys`. The runs begin at `starts`."""
    if not len(keys):
        return weight
    if reduce is not None:
        merged = _REDUCERS[reduce].reduceat(weight, starts)
        return merged / np.diff(starts, append=len(keys)) if reduce == "mean" else merged
    low, high = np.minimum.reduceat(weight, starts), np.maximum.reduceat(weight, starts)
    unequal = np.flatnonzero(high - low > 1e-6 * high)
    if len(unequal):
        edge = unequal[0]
        u, v = divmod(int(keys[starts[edge]]), 2**32)
        raise UnequalCopies(
            f"edge_weight differs between copies of the edge ({u}, {v}): {low[edge]:g} and "
            f"{high[edge]:g}. Make them equal.",
        )
    return high


def pair_keys(pairs: np.ndarray) -> np.ndarray:
    """One integer for each edge, whichever its direction."""
    keys = np.minimum(pairs[0], pairs[1], dtype=np.int64, casting="unsafe")
    keys <<= 32
    keys |= np.maximum(pairs[0], pairs[1], dtype=np.int64, casting="unsafe")
    return keys


def checked_order(order: int) -> int:
    if arguments.count("order", order, 0) > 2:
        raise ValueError(f"order must be 0, 1 or 2, got {order}")
    return int(order)


def weigh_by_graph(graph: Graph, lam: ArrayLike, order: int) -> tuple[ArrayLike, ArrayLike | None]:
    """Return `lam` and the edge weights. A `lam` for each graph of a `Batch` joins the weights."""
    strengths = arguments.weights("lam", lam)
    if strengths.numel() == 1:
        return lam, graph.edge_weight
    sizes = graph.sizes or [0]
    if strengths.shape != (len(sizes),):
        raise ValueError(
            f"lam must be one number, or one for each graph of a Batch; got shape "
            f"{list(strengths.shape)} for {len(sizes)} graph(s)"
        )
    pairs, _ = checked_pairs(graph.edge_index, graph.num_nodes)
    by_edge = strengths.detach().cpu().double().numpy().repeat(sizes)[pairs[0]]
    by_edge **= 1 / (order + 1)  # the weights enter TV to that power
    weight = checked_weight(graph.edge_weight, pairs.shape[1])
    return 1.0, by_edge if weight is None else by_edge * weight


def distinct_pairs(
    pairs: np.ndarray, weight: np.ndarray | None, reduce: str | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Sorted distinct edges with source < target, without self-loops and edges of weight 0."""
    if reduce is not None and reduce not in _REDUCERS:
        raise ValueError(f"reduce must be None or one of {sorted(_REDUCERS)}, got {reduce!r}")
    keys = pair_keys(pairs)
    not_loop = pairs[0] != pairs[1]
    if not not_loop.all():
        keys, weight = keys[not_loop], None if weight is None else weight[not_loop]
    if weight is None:
        keys.sort()
    else:
        order = keys.argsort()
        keys, weight = keys[order], weight[order]
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    starts = np.flatnonzero(is_first)
    if weight is not None:
        merged = _merge_copies(keys, weight, starts, reduce)
        starts, weight = starts[merged > 0], merged[merged > 0]
    keys = keys[starts]
    return (keys >> 32).astype(np.uint32), keys.astype(np.uint32), weight


def distinct_edges(
    edge_index: object,
    edge_weight: ArrayLike | None,
    num_nodes: int | None,
    reduce: str | None = None,
) -> tuple[Edges, int]:
    """The validated, sorted edges on the CPU, and the least number of nodes that they need."""
    pairs, needed = checked_pairs(edge_index, num_nodes)
    weight = checked_weight(edge_weight, pairs.shape[1])
    *ends, weight = distinct_pairs(pairs, weight, reduce)
    source, target = (torch.from_numpy(end.view(np.int32)) for end in ends)
    return Edges(source, target, None if weight is None else torch.from_numpy(weight), 1.0), needed


def edge_list(
    edge_index: object,
    edge_weight: ArrayLike | None = None,
    num_nodes: int | None = None,
    reduce: str | None = None,
) -> EdgeList:
    """The distinct edges, in the order in which a sweep visits them."""
    edges, needed = distinct_edges(edge_index, edge_weight, num_nodes, reduce)
    order, matchings, degree = order_by_matching(edges, needed)
    return EdgeList(
        *edges.select(torch.from_numpy(order))[:3],
        torch.from_numpy(degree),
        matchings,
        needed if num_nodes is None else num_nodes,
    )
