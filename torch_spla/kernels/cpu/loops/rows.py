"""Sweeps over the rows of a matrix, each row having a kink."""

import numpy as np

from .arguments import Floats, Integers, RowArrays
from .compiler import allocating_kernel, kernel


@kernel
def sweep(start: int, stop: int, x: Floats, rows: RowArrays, steps: Floats, back: bool) -> None:
    """Each row's prox in turn, on the chains `start` to `stop` of `x[chains, features]`."""
    features, target, low, high = rows
    sets, count, width = features.shape
    for chain in range(start, stop):
        own, point = chain % sets, x[chain]
        for i in range(count):
            row = count - 1 - i if back else i
            a = features[own, row]
            fitted, reach = 0.0, 0.0
            for j in range(width):
                fitted += a[j] * point[j]
                reach += a[j] * a[j] * steps[j]
            if reach > 0:
                slope = (fitted - target[own, row]) / reach
                slope = min(max(slope, low[own, row]), high[own, row])
                for j in range(width):
                    point[j] -= slope * (steps[j] * a[j])


@allocating_kernel
def sweep_sparse(
    x: Floats,
    starts: Integers,
    nodes: Integers,
    values: Floats,
    steps: Floats,
    lam: float,
    coupled: bool,
    back: bool,
) -> None:
    count, features, chains = starts.size - 1, x.shape[1], x.shape[2]
    flat, flows = x.reshape(len(x), -1), np.empty(features * chains)
    for i in range(count):
        row, reach = count - 1 - i if back else i, 0.0
        flows[:] = 0
        for k in range(starts[row], starts[row + 1]):
            reach += values[k] ** 2 * steps[nodes[k]]
            for j in range(flows.size):
                flows[j] += values[k] * flat[nodes[k], j]
        if not reach > 0:
            continue
        if coupled:
            for chain in range(chains):
                squares = 0.0
                for j in range(chain, flows.size, chains):
                    squares += flows[j] ** 2
                for j in range(chain, flows.size, chains):
                    flows[j] *= 1 / reach if squares <= (lam * reach) ** 2 else lam / squares**0.5
        else:
            for j in range(flows.size):
                flows[j] = min(max(flows[j] / reach, -lam), lam)
        for k in range(starts[row], starts[row + 1]):
            for j in range(flows.size):
                flat[nodes[k], j] -= steps[nodes[k]] * values[k] * flows[j]
