"""Orders, components and degrees of a graph on the CPU."""

from typing import NamedTuple

import numpy as np

from ..operands import Edges
from . import loops
from .edges import edge_arrays


class Neighbours(NamedTuple):
    """Rows of even length: a node with an odd number of neighbours also lists itself."""

    starts: np.ndarray
    neighbours: np.ndarray
    weight: np.ndarray  # empty for ones


def list_neighbours(edges: Edges, degree: np.ndarray) -> Neighbours:
    """For edges on the CPU, and each node's number of them."""
    arrays, starts = edge_arrays(edges), np.zeros(len(degree) + 1, np.int64)
    np.cumsum(degree + (degree & 1), out=starts[1:])
    nodes = np.empty(starts[-1], np.int32)
    weight = np.zeros(len(nodes) if arrays.weight.size else 0, arrays.weight.dtype)
    loops.topology.list_neighbours(arrays, starts[:-1].copy(), nodes, weight)
    odd = np.flatnonzero(degree & 1)
    nodes[starts[odd + 1] - 1] = odd
    return Neighbours(starts, nodes, weight)


def order_by_key(keys: np.ndarray) -> np.ndarray:
    """The order that sorts keys of the form `node << 32 | node`."""
    return loops.topology.order_by_key(keys)


def order_by_matching(
    source: np.ndarray, target: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, list[int], np.ndarray]:
    """An order in which neighbouring edges share no node, its matchings' bounds, and degrees."""
    order, starts, degree = loops.topology.order_by_matching(source, target, num_nodes)
    return order, starts.tolist(), degree


def component_roots(edges: Edges, num_nodes: int) -> np.ndarray:
    """For each node, the lowest node of its connected component. For edges on the CPU."""
    source, target, _ = edge_arrays(edges)
    return loops.topology.component_roots(source, target, num_nodes)


def weighted_degrees(edges: Edges, num_nodes: int) -> np.ndarray:
    """Two rows: each node's sum of weights, and of their squares. For edges on the CPU."""
    return loops.topology.weighted_degrees(*edge_arrays(edges), num_nodes).T
