"""Graph algorithms on an edge list, which run once during set-up."""

import numpy as np

from .access import at, prefetch, put
from .arguments import EdgeArrays, Floats, Integers
from .compiler import allocating_kernel, inline, kernel
from .simd import trailing_zeros

_AHEAD = 16  # the prefetch distance, in edges
_TILE_BITS = 12  # 4,096 nodes, whose chains stay in the second-level cache
_FEW_NODES, _GRID_DEGREE = 2**14, 4  # a graph is tiled only if it exceeds both


@inline
def _colour(
    source: Integers, target: Integers, edges: Integers, used: Integers, colours: Integers
) -> int:
    """Greedy edge colouring of the listed edges. Returns the number of colours.

    An edge takes the first of 64 colours that both its ends have free, and failing that the next
    colour above all that its ends use. Either way the cost per edge is constant.
    """
    count = 0
    for i in range(edges.size):
        u, v = source[edges[i]], target[edges[i]]
        free = ~(used[u, 0] | used[v, 0])
        if free:
            bit = trailing_zeros(free)
            used[u, 0] |= np.uint64(1) << bit
            used[v, 0] |= np.uint64(1) << bit
            colours[i] = bit
        else:
            used[u, 1] = used[v, 1] = max(used[u, 1], used[v, 1]) + np.uint64(1)
            colours[i] = used[u, 1] + np.uint64(63)
        count = max(count, int(colours[i]) + 1)
    return count


@allocating_kernel
def _counting_sort(items: Integers, keys: Integers, count: int, out: Integers) -> Integers:
    """Put `items` into `out` in the order of their `keys`, and return where each key starts."""
    starts = np.zeros(count + 2, np.int64)
    for i in range(items.size):
        starts[keys[i] + 2] += 1
    for slot in range(2, count + 2):
        starts[slot] += starts[slot - 1]
    for i in range(items.size):
        out[starts[keys[i] + 1]] = items[i]
        starts[keys[i] + 1] += 1
    return starts[:-1]


@allocating_kernel
def order_by_matching(
    source: Integers, target: Integers, num_nodes: int
) -> tuple[Integers, Integers, Integers]:
    """A permutation that groups the edges into matchings, where each starts, and the degrees.

    A large graph is coloured one tile of nodes at a time, and an edge belongs to the tile of its
    end of lower degree. A sweep then passes through memory once, and its other accesses are mostly
    to hubs, which stay in cache. A grid is not tiled: its few matchings are in memory order anyway,
    and large matchings suit a GPU.
    """
    degree, largest = np.zeros(num_nodes, np.int32), 0
    for edge in range(source.size):
        for node in (source[edge], target[edge]):
            degree[node] += 1
            largest = max(largest, degree[node])
    keys, by_tile = np.zeros(source.size, np.uint32), np.empty(source.size, np.int64)
    order = np.empty(source.size, np.int64)
    tiled = num_nodes > _FEW_NODES and largest > _GRID_DEGREE
    for edge in range(source.size):
        u, v = source[edge], target[edge]
        order[edge] = edge
        if tiled:
            keys[edge] = (u if degree[u] <= degree[v] else v) >> _TILE_BITS
    tiles = _counting_sort(order, keys, (num_nodes >> _TILE_BITS) + 1, by_tile)

    used, bounds, count = (
        np.zeros((num_nodes, 2), np.uint64),
        np.zeros(source.size + 1, np.int64),
        1,
    )
    for tile in range(tiles.size - 1):
        edges = by_tile[tiles[tile] : tiles[tile + 1]]
        colours = _colour(source, target, edges, used, keys)
        for end in _counting_sort(edges, keys, colours, order[tiles[tile] :])[1:]:
            bounds[count] = tiles[tile] + end
            count += 1
        for edge in edges:
            for node in (source[edge], target[edge]):
                used[node, 0] = used[node, 1] = 0
    return order, bounds[:count], degree


@inline
def _root(parent: Integers, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def component_roots(source: Integers, target: Integers, parent: Integers) -> None:
    """Union-find: turn `parent` from 0, 1, 2, ... into the lowest node of each component."""
    for edge in range(source.size):
        u, v = source[edge], target[edge]
        if parent[u] != parent[v]:
            u, v = _root(parent, u), _root(parent, v)
            parent[max(u, v)] = min(u, v)
    for node in range(parent.size):
        parent[node] = parent[parent[node]]


@kernel
def list_neighbours(edges: EdgeArrays, cursors: Integers, nodes: Integers, weight: Floats) -> None:
    """Fill CSR adjacency lists. `cursors` holds each node's next free index in `nodes`."""
    for edge in range(edges.source.size):
        if edge + 2 * _AHEAD < edges.source.size:
            for ends in (edges.source, edges.target):
                prefetch(cursors, at(ends, edge + 2 * _AHEAD))
                prefetch(nodes, at(cursors, min(at(ends, edge + _AHEAD), cursors.size - 1)))
        u, v = at(edges.source, edge), at(edges.target, edge)
        for _ in range(2):
            if u < cursors.size:
                cursor = at(cursors, u)
                put(cursors, u, cursor + 1)
                put(nodes, cursor, v)
                if weight.size:
                    put(weight, cursor, at(edges.weight, edge))
            u, v = v, u


@kernel
def breadth_first(
    rows: Integers, starts: Integers, neighbours: Integers, is_seen: Integers, order: Integers
) -> None:
    """Fill `order` by breadth-first search. `rows` maps a node to its row of the CSR lists."""
    done = end = 0
    for root in range(order.size):
        if not at(is_seen, root):
            is_seen[root], order[end], end = 1, root, end + 1
        while done < end:
            row, done = at(rows, at(order, done)), done + 1
            for k in range(at(starts, row), at(starts, row + 1)):
                node = at(neighbours, k)
                if not at(is_seen, node):
                    is_seen[node], order[end], end = 1, node, end + 1
