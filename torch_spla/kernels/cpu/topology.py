"""Orderings, connected components and degrees of a graph, on the CPU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operands import Edges, NeighbourLists
from ..torch.edges import degrees
from ..trend_operands import TILE
from . import loops
from .edges import edge_arrays


class Neighbours(NamedTuple):
    """Adjacency lists in CSR form, where row `i` belongs to the node `visits[i]`.

    A node of odd degree also lists itself, so that loops can take two neighbours at a time.
    """

    visits: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    weight: np.ndarray  # empty if every weight is 1


def _sum_by_node(edges: Edges, size: int, values: np.ndarray | None = None) -> np.ndarray:
    source, target = (np.bincount(end.numpy(), values, size)[:size] for end in edges[:2])
    return source + target


def list_neighbours(edges: Edges, size: int) -> Neighbours:
    """The adjacency lists of the first `size` nodes, for edges on the CPU.

    Within each tile of nodes the rows are sorted by length, which helps branch prediction.
    """
    arrays, degree = edge_arrays(edges), _sum_by_node(edges, size)
    lengths = degree + (degree & 1)
    tiles = np.pad(lengths.clip(max=254).astype(np.uint8), (0, -size % TILE), constant_values=255)
    order = tiles.reshape(-1, TILE).argsort(1, kind="stable")
    visits = (order + np.arange(0, size, TILE)[:, None]).ravel()[:size].astype(np.int32)
    starts, cursors = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    np.cumsum(lengths[visits], out=starts[1:])
    cursors[visits] = starts[:-1]
    nodes = np.empty(starts[-1], np.int32)
    weight = np.zeros(len(nodes) if arrays.weight.size else 0, arrays.weight.dtype)
    loops.topology.list_neighbours(arrays, cursors, nodes, weight)
    odd = np.flatnonzero(degree & 1)
    nodes[cursors[odd]] = odd
    return Neighbours(visits, starts, nodes, weight)


def neighbour_lists(
    edges: Edges, like: Tensor, pieces: Callable[[np.ndarray], np.ndarray]
) -> NeighbourLists:
    """`list_neighbours` for the nodes of `like`, as tensors on its device."""
    on_cpu = edges.cpu()
    lists, degree = list_neighbours(on_cpu, len(like)), degrees(on_cpu, len(like)).numpy()
    arrays = (pieces(lists.starts), *lists, degree)
    return NeighbourLists(*(torch.from_numpy(array).to(like.device) for array in arrays))


def breadth_first(edges: Edges, size: int) -> np.ndarray:
    """The nodes in breadth-first order, which tends to keep neighbours close in memory."""
    lists, order = list_neighbours(edges._replace(weight=None), size), np.empty(size, np.int32)
    rows = np.empty(size, np.int32)
    rows[lists.visits] = np.arange(size, dtype=np.int32)
    loops.topology.breadth_first(
        rows, lists.starts, lists.neighbours, np.zeros(size, np.int8), order
    )
    return order


def order_by_matching(edges: Edges, num_nodes: int) -> tuple[np.ndarray, list[int], np.ndarray]:
    """Group the edges into matchings. Returns their order, the matchings' bounds, and degrees."""
    order, starts, degree = loops.topology.order_by_matching(*edge_arrays(edges)[:2], num_nodes)
    return order, starts.tolist(), degree


def component_roots(edges: Edges, num_nodes: int) -> np.ndarray:
    """For each node, the lowest node of its connected component. For edges on the CPU."""
    source, target, _ = edge_arrays(edges)
    roots = np.arange(num_nodes, dtype=np.uint32)
    loops.topology.component_roots(source, target, roots)
    return roots


def weighted_degrees(edges: Edges, num_nodes: int) -> list[np.ndarray]:
    """Each node's sum of weights, and of their squares. For edges on the CPU."""
    if edges.weight is None:
        return [degree := _sum_by_node(edges, num_nodes).astype(float), degree]
    weight = edges.weight.double().numpy()
    return [_sum_by_node(edges, num_nodes, values).astype(float) for values in (weight, weight**2)]
