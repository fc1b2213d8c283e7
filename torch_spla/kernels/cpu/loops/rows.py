"""Sweeps of the prox of a piecewise linear loss over the rows of a matrix."""

import numpy as np

from .arguments import Floats, Integers, RowArrays
from .compiler import allocating_kernel, kernel


@kernel
def sweep(start: int, stop: int, x: Floats, rows: RowArrays, steps: Floats, back: bool) -> None:
    """Each row's prox in turn, on the chains `start` to `stop` of `x[chains, features]`."""
    features, target, low, high = rows
    sets, count, width = features.shape
    for chain in range(start, stop):
        own_set, point = chain % sets, x[chain]
        for i in range(count):
            row = count - 1 - i if back else i
            a = features[own_set, row]
            fitted, norm2 = 0.0, 0.0  # the row's squared norm is weighted by the step sizes
            for j in range(width):
                fitted += a[j] * point[j]
                norm2 += a[j] * a[j] * steps[j]
            if norm2 > 0:
                derivative = (fitted - target[own_set, row]) / norm2
                derivative = min(max(derivative, low[own_set, row]), high[own_set, row])
                for j in range(width):
                    point[j] -= derivative * (steps[j] * a[j])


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
    """The prox of lam * |row . x| for each CSR row in turn, on `x[nodes, features, chains]`."""
    count, features, chains = starts.size - 1, x.shape[1], x.shape[2]
    flat, flows = x.reshape(len(x), -1), np.empty(features * chains)
    for i in range(count):
        row, norm2 = count - 1 - i if back else i, 0.0
        flows[:] = 0
        for k in range(starts[row], starts[row + 1]):
            norm2 += values[k] ** 2 * steps[nodes[k]]
            for j in range(flows.size):
                flows[j] += values[k] * flat[nodes[k], j]
        if not norm2 > 0:
            continue
        if coupled:
            for chain in range(chains):
                squares = 0.0
                for j in range(chain, flows.size, chains):
                    squares += flows[j] ** 2
                for j in range(chain, flows.size, chains):
                    flows[j] *= 1 / norm2 if squares <= (lam * norm2) ** 2 else lam / squares**0.5
        else:
            for j in range(flows.size):
                flows[j] = min(max(flows[j] / norm2, -lam), lam)
        for k in range(starts[row], starts[row + 1]):
            for j in range(flows.size):
                flat[nodes[k], j] -= steps[nodes[k]] * values[k] * flows[j]
