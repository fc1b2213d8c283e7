"""Many momentum steps of graph trend filtering in one call, with their running sums.

Chains come in blocks of WIDTH, each block a flat `[nodes, WIDTH]` array, so an edge is one vector
operation for a block and a thread runs its blocks without waiting for any other.
"""

from typing import Any

import numpy as np

from .arguments import WIDTH, Floats, TrendEdges, TrendNodes, TrendPlan, TrendRecord
from .compiler import inline, kernel
from .edges import AHEAD, CACHED, for_lanes
from .philox import BLOCK, LANES, normals
from .simd import convert, load, prefetch, repeat, store, total

_NODES = LANES // WIDTH  # in one full vector
_COPIED_AT_ONCE = 256  # nodes, whose chains stay in the first-level cache
_close_gap, _add_flow = for_lanes(WIDTH)


@inline
def _per_node(values: Floats, i: int) -> Any:
    return repeat(load(values, i >> 3, _NODES), WIDTH)


@inline
def _sweep_from(proposal: Floats, edges: TrendEdges, first: int, stride: int) -> None:
    source, target, limit, share = edges.source, edges.target, edges.limit, edges.share
    far = source.size - AHEAD if proposal.size > CACHED else 0
    for i in range(far):
        edge, ahead = np.uint64(first + stride * i), np.uint64(first + stride * (i + AHEAD))
        prefetch(proposal, source[ahead] * WIDTH)
        prefetch(proposal, target[ahead] * WIDTH)
        _close_gap(proposal, source[edge] * WIDTH, target[edge] * WIDTH, limit[edge], share[edge])
    for i in range(max(far, 0), source.size):
        edge = np.uint64(first + stride * i)
        _close_gap(proposal, source[edge] * WIDTH, target[edge] * WIDTH, limit[edge], share[edge])


@inline
def _sweep(proposal: Floats, edges: TrendEdges, back: bool) -> None:
    # Two copies of the loop, each with a constant stride.
    if back:
        _sweep_from(proposal, edges, edges.source.size - 1, -1)
    else:
        _sweep_from(proposal, edges, 0, 1)


@inline
def _propose(x: Floats, proposal: Floats, nodes: TrendNodes) -> None:
    y, pull = nodes.y, nodes.pull
    for i in range(0, x.size, LANES):
        here = load(x, i, LANES)
        store(proposal, i, here - (here - _per_node(y, i)) * _per_node(pull, i))


@inline
def _move(
    x: Floats,
    velocity: Floats,
    proposal: Floats,
    nodes: TrendNodes,
    seed: int,
    step: int,
    stream: int,
) -> None:
    """The momentum rule, and the next step's gradient move while `x` is at hand."""
    y, pull, momentum, spread = nodes.y, nodes.pull, nodes.momentum, nodes.spread
    for block in range(0, x.size, BLOCK):
        i = block
        for normal in normals(seed, step, stream, block):
            old = load(x, i, LANES)
            kicked = load(velocity, i, LANES) + (load(proposal, i, LANES) - old)
            noise = convert(normal, x.dtype) * _per_node(spread, i)
            refreshed = kicked * _per_node(momentum, i) + noise
            new = old + (kicked + refreshed)
            store(velocity, i, refreshed)
            store(x, i, new)
            store(proposal, i, new - (new - _per_node(y, i)) * _per_node(pull, i))
            i += LANES


@inline
def _add_position(x: Floats, first: Floats, second: Floats, centre: Floats) -> None:
    for i in range(0, x.size, LANES):
        offset = load(x, i, LANES) - _per_node(centre, i)
        store(first, i, load(first, i, LANES) + offset)
        store(second, i, load(second, i, LANES) + offset * offset)


@inline
def _add_slope(
    x: Floats, slope: Floats, virial: Floats, fisher: Floats, nodes: TrendNodes, edges: TrendEdges
) -> None:
    """Add the products of the exact subgradient of the potential, using `slope` as scratch."""
    y, precision, centre = nodes.y, nodes.precision, nodes.centre
    source, target, weight = edges.source, edges.target, edges.weight
    for i in range(0, x.size, LANES):
        store(slope, i, (load(x, i, LANES) - _per_node(y, i)) * _per_node(precision, i))
    far = source.size - AHEAD if x.size > CACHED else 0
    for edge in range(source.size):
        if edge < far:
            for node in (source[np.uint64(edge + AHEAD)], target[np.uint64(edge + AHEAD)]):
                prefetch(x, node * WIDTH)
                prefetch(slope, node * WIDTH)
        _add_flow(slope, x, source[edge] * WIDTH, target[edge] * WIDTH, weight[edge])
    for i in range(0, x.size, LANES):
        here, offset = load(slope, i, LANES), load(x, i, LANES) - _per_node(centre, i)
        store(virial, i, load(virial, i, LANES) + here * offset)
        store(fisher, i, load(fisher, i, LANES) + here * here)


@inline
def _copy_draw(
    x: Floats, draws: Floats, block: int, slot: int, offset: Floats, unit: float
) -> None:
    size = draws.shape[2]
    for start in range(0, size, _COPIED_AT_ONCE):
        for lane in range(WIDTH):
            draw = draws[block * WIDTH + lane, slot]
            for node in range(np.uint64(start), np.uint64(min(size, start + _COPIED_AT_ONCE))):
                draw[node] = offset[node] + unit * x[node * np.uint64(WIDTH) + np.uint64(lane)]


@kernel
def advance(
    start: int,
    stop: int,
    state: Floats,
    nodes: TrendNodes,
    edges: TrendEdges,
    seed: int,
    first_step: int,
    plan: TrendPlan,
    record: TrendRecord,
) -> None:
    """Run the blocks `start` to `stop` for the plan's `draws` of `thin` steps.

    Draws are numbered on from `seen`. Each is added to the sums, every `slope_every`-th has its
    slope added, and every `stride`-th is stored, unless `draws` is empty.
    """
    count, thin, seen, slope_every, stride = plan
    sums, draws, offset, unit = record
    for block in range(start, stop):
        x, velocity, proposal = state[0, block], state[1, block], state[2, block]
        step = first_step
        _propose(x, proposal, nodes)
        for draw in range(seen + 1, seen + count + 1):
            for _ in range(thin):
                _sweep(proposal, edges, step & 1 == 1)
                _move(x, velocity, proposal, nodes, seed, step, block)
                step += 1
            _add_position(x, sums[0, block], sums[1, block], nodes.centre)
            if draw % slope_every == 0:
                _add_slope(x, proposal, sums[2, block], sums[3, block], nodes, edges)
                _propose(x, proposal, nodes)
            if draws.size and draw % stride == 0:
                _copy_draw(x, draws, block, draw // stride - 1, offset, unit)


@kernel
def across_chains(start: int, stop: int, values: Floats, mean: Floats, variance: Floats) -> None:
    """Each node's mean and sample variance over the chains of `values[blocks, nodes * WIDTH]`."""
    chains = values.shape[0] * WIDTH
    for node in range(start, stop):
        first = load(values, node * WIDTH, WIDTH)
        for block in range(1, values.shape[0]):
            first += load(values, block * values.shape[1] + node * WIDTH, WIDTH)
        mean[node] = total(first) / chains
        second = first * 0
        for block in range(values.shape[0]):
            deviation = load(values, block * values.shape[1] + node * WIDTH, WIDTH) - mean[node]
            second += deviation * deviation
        variance[node] = total(second) / (chains - 1)


@kernel
def edge_constants(edges: TrendEdges, steps: Floats) -> None:
    """Fill each edge's `limit` and `share` for the nodes' step sizes."""
    source, target, weight, limit, share = edges
    for edge in range(source.size):
        both = steps[source[edge]] + steps[target[edge]]
        limit[edge] = weight[edge] * both
        share[edge] = steps[source[edge]] / both
