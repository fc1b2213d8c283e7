"""One-off passes over an edge list."""

from typing import Any

import numpy as np

from .compiler import inline, kernel
from .simd import trailing_zeros


@kernel
def order_by_matching(source: Any, target: Any, num_nodes: int) -> Any:
    """A permutation that groups the edges into matchings, where each starts, and the degrees.

    An edge takes the first of 64 colours that both its ends have free, and failing that the next
    colour above all that its ends use. Either way the cost per edge is constant.
    """
    used = np.zeros(num_nodes, np.uint64)
    next_free = np.full(num_nodes, 64, np.uint32)
    colours = np.empty(source.size, np.uint32)
    degree = np.zeros(num_nodes, np.int32)
    count: Any = 0
    for edge in range(source.size):
        u, v = source[edge], target[edge]
        degree[u] += 1
        degree[v] += 1
        free = ~(used[u] | used[v])
        if free:
            colour = np.int64(trailing_zeros(free))
            used[u] |= np.uint64(1) << np.uint64(colour)
            used[v] |= np.uint64(1) << np.uint64(colour)
        else:
            colour = np.int64(max(next_free[u], next_free[v]))
            next_free[u] = next_free[v] = colour + 1
        colours[edge] = colour
        count = max(count, colour + 1)
    starts = np.zeros(count + 2, np.int64)
    for colour in colours:
        starts[colour + 2] += 1
    for slot in range(2, count + 2):
        starts[slot] += starts[slot - 1]
    order = np.empty(source.size, np.int64)
    for edge in range(source.size):
        slot = colours[edge] + 1
        order[starts[slot]] = edge
        starts[slot] += 1
    return order, starts[:-1], degree


@inline
def _root(parent: Any, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def component_roots(source: Any, target: Any, num_nodes: int) -> Any:
    """For each node, the lowest node of its connected component."""
    parent = np.empty(num_nodes, np.uint32)
    for node in range(num_nodes):
        parent[node] = node
    for edge in range(source.size):
        u, v = source[edge], target[edge]
        if parent[u] != parent[v]:
            u, v = _root(parent, u), _root(parent, v)
            parent[max(u, v)] = min(u, v)
    for node in range(num_nodes):
        parent[node] = parent[parent[node]]
    return parent


@kernel
def weighted_degrees(source: Any, target: Any, weight: Any, num_nodes: int) -> Any:
    """For each node, the sum of its edges' weights and of their squares. No weights means ones."""
    sums = np.zeros((num_nodes, 2))
    for edge in range(source.size):
        size = weight[edge] if weight.size else 1.0
        for node in (source[edge], target[edge]):
            sums[node, 0] += size
            sums[node, 1] += size * size
    return sums
