"""Total variation over a list of edges, on `x` of shape `[nodes, features, chains]`.

If `steps` is empty there is one step size, which the caller has multiplied into `scale`.
"""

import math
from collections.abc import Callable

import numpy as np

from .access import load, prefetch, store
from .arguments import EdgeArrays, Floats
from .compiler import allocating_kernel, inline, kernel
from .simd import maximum, minimum, times_sign

_CACHED = 2**19  # elements; a sweep over a larger array prefetches
_AHEAD = 48  # the prefetch distance, in edges


def _for_lanes(lanes: int) -> tuple[Callable[..., None], Callable[..., None]]:
    """The two operations on one edge, for `lanes` columns that start at offsets `u` and `v`."""

    @inline
    def close_gap(x: Floats, u: int, v: int, limit: float, share: float) -> None:
        """The edge's prox: shrink the difference by up to `limit`, with `share` of it at `u`."""
        at_u, at_v = load(x, u, lanes), load(x, v, lanes)
        closed = minimum(maximum(at_u - at_v, -limit), limit)
        moved = closed * share
        store(x, u, at_u - moved)
        store(x, v, at_v + (closed - moved))

    @inline
    def add_flow(out: Floats, x: Floats, u: int, v: int, weight: float) -> None:
        """Add the subgradient of `weight * |x_u - x_v|` to `out`."""
        flow = times_sign(weight, load(x, u, lanes) - load(x, v, lanes))
        store(out, u, load(out, u, lanes) + flow)
        store(out, v, load(out, v, lanes) - flow)

    return close_gap, add_flow


_close_1, _flow_1 = _for_lanes(1)
_close_16, _flow_16 = _for_lanes(16)


@inline
def _edge(
    edges: EdgeArrays, edge: int | np.uint64, steps: Floats, scale: float
) -> tuple[int, int, float, float | np.float32]:
    """An edge's ends, and the `limit` and `share` of its prox."""
    source, target, weight = edges
    u, v = source[edge], target[edge]
    limit = scale * weight[edge] if weight.size else scale
    if steps.size:
        both = steps[u] + steps[v]
        return u, v, limit * both, steps[u] / both
    return u, v, limit + limit, np.float32(0.5)


@kernel
def sweep(
    start: int, stop: int, x: Floats, edges: EdgeArrays, steps: Floats, scale: float, back: bool
) -> None:
    """Each edge's prox in turn, on the columns `start` to `stop` of `x` as `[nodes, width]`."""
    count, width = edges.source.size, x.shape[1] * x.shape[2]
    first, direction = (count - 1, -1) if back else (0, 1)
    if width == 1 and not (back or steps.size or edges.weight.size):  # the commonest case
        source, target, _ = edges
        far = count - _AHEAD if x.size > _CACHED else 0
        for edge in range(count):
            if edge < far:
                prefetch(x, source[np.uint64(edge + _AHEAD)])
                prefetch(x, target[np.uint64(edge + _AHEAD)])
            _close_1(x, source[edge], target[edge], scale + scale, np.float32(0.5))
    elif width == 1:
        for i in range(count):
            u, v, limit, share = _edge(edges, np.uint64(first + direction * i), steps, scale)
            _close_1(x, u, v, limit, share)
    elif stop - start == 16:
        for i in range(count):
            u, v, limit, share = _edge(edges, np.uint64(first + direction * i), steps, scale)
            _close_16(x, u * width + start, v * width + start, limit, share)
    else:
        whole = stop - (stop - start) % 16
        for i in range(count):
            u, v, limit, share = _edge(edges, np.uint64(first + direction * i), steps, scale)
            for column in range(start, whole, 16):
                _close_16(x, u * width + column, v * width + column, limit, share)
            for column in range(whole, stop):
                _close_1(x, u * width + column, v * width + column, limit, share)


@kernel
def sweep_coupled(x: Floats, edges: EdgeArrays, steps: Floats, scale: float, back: bool) -> None:
    """The sweep for the Euclidean norm of each edge's difference of features."""
    count = edges.source.size
    for i in range(count):
        u, v, limit, share = _edge(edges, count - 1 - i if back else i, steps, scale)
        for chain in range(x.shape[2]):
            squares = 0.0
            for feature in range(x.shape[1]):
                squares += (x[u, feature, chain] - x[v, feature, chain]) ** 2
            fraction = 1.0 if squares <= limit * limit else limit / math.sqrt(squares)
            for feature in range(x.shape[1]):
                closed = (x[u, feature, chain] - x[v, feature, chain]) * fraction
                x[u, feature, chain] -= closed * share
                x[v, feature, chain] += closed * (1 - share)


@kernel
def add_subgradient(out: Floats, x: Floats, edges: EdgeArrays, scale: float) -> None:
    source, target, weight = edges
    width = x.shape[1] * x.shape[2]
    whole = width - width % 16
    for edge in range(source.size):
        u, v = source[edge] * width, target[edge] * width
        size = scale * weight[edge] if weight.size else scale
        for column in range(0, whole, 16):
            _flow_16(out, x, u + column, v + column, size)
        for column in range(whole, width):
            _flow_1(out, x, u + column, v + column, size)


@kernel
def dual_sweep(
    x: Floats, flows: Floats, edges: EdgeArrays, steps: Floats, scale: float, back: bool
) -> None:
    """Coordinate ascent on the dual of the full prox: each edge's flow in turn, for `x[nodes]`."""
    source, target, weight = edges
    first, direction = (source.size - 1, -1) if back else (0, 1)
    for i in range(source.size):
        edge = np.uint64(first + direction * i)
        if i + _AHEAD < source.size:
            far = target[np.uint64(first + direction * (i + _AHEAD))]
            prefetch(x, far)
            prefetch(steps, far)
        u, v = source[edge], target[edge]
        limit = scale * weight[edge] if weight.size else scale
        flow = min(max(flows[edge] + (x[u] - x[v]) / (steps[u] + steps[v]), -limit), limit)
        change, flows[edge] = flow - flows[edge], flow
        x[u] -= steps[u] * change
        x[v] += steps[v] * change


@allocating_kernel
def dual_sweep_coupled(
    x: Floats, flows: Floats, edges: EdgeArrays, steps: Floats, scale: float, back: bool
) -> None:
    """`dual_sweep` for `x[nodes, features]`, each edge's flow projected onto a Euclidean ball."""
    source, target, weight = edges
    unclipped = np.empty(x.shape[1])
    for i in range(source.size):
        edge = source.size - 1 - i if back else i
        u, v = source[edge], target[edge]
        limit, squares = scale * weight[edge] if weight.size else scale, 0.0
        for k in range(unclipped.size):
            unclipped[k] = flows[edge, k] + (x[u, k] - x[v, k]) / (steps[u] + steps[v])
            squares += unclipped[k] ** 2
        fraction = 1.0 if squares <= limit * limit else limit / math.sqrt(squares)
        for k in range(unclipped.size):
            change = unclipped[k] * fraction - flows[edge, k]
            flows[edge, k] += change
            x[u, k] -= steps[u] * change
            x[v, k] += steps[v] * change


@kernel
def duality_gap(x: Floats, flows: Floats, edges: EdgeArrays, scale: float) -> float:
    """The gap at `x[nodes, features]` and the feasible `flows[edges, features]` that give it."""
    source, target, weight = edges
    gap = 0.0
    for edge in range(source.size):
        squares = 0.0
        for k in range(x.shape[1]):
            difference = x[source[edge], k] - x[target[edge], k]
            squares += difference * difference
            gap -= flows[edge, k] * difference
        gap += (scale * weight[edge] if weight.size else scale) * math.sqrt(squares)
    return gap


@kernel
def extrapolate(now: Floats, before: Floats, momentum: float) -> None:
    """Nesterov's extrapolation of `now`, on flat arrays. `before` receives its old value."""
    for i in range(now.size):
        now[i], before[i] = now[i] + momentum * (now[i] - before[i]), now[i]
