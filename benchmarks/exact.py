"""Reference posteriors for trend filtering by Metropolis within Gibbs, which has no step bias."""

import numba
import numpy as np
import scipy.sparse


@numba.njit(cache=True, nogil=True)
def _run(starts, neighbours, weights, y, precision, sweeps, seed):
    np.random.seed(seed)
    x, scale = y.copy(), np.ones(y.size)
    first, second = np.zeros(y.size), np.zeros(y.size)
    warmup = sweeps // 10
    for sweep in range(-warmup, sweeps):
        for v in range(y.size):
            new = x[v] + scale[v] * (2 * np.random.random() - 1)
            rise = precision[v] * ((new - y[v]) ** 2 - (x[v] - y[v]) ** 2) / 2
            for k in range(starts[v], starts[v + 1]):
                other = x[neighbours[k]]
                rise += weights[k] * (abs(new - other) - abs(x[v] - other))
            accepted = rise < 0 or np.random.random() < np.exp(-rise)
            if accepted:
                x[v] = new
            if sweep < 0:
                scale[v] *= 1.05 if accepted else 1 / 1.04
        if sweep >= 0:
            first += x - y
            second += (x - y) ** 2
    return y + first / sweeps, np.sqrt(second / sweeps - (first / sweeps) ** 2)


def exact_moments(edges, y, sigma, lam, weight=None, sweeps=100_000, seed=0):
    """Each node's mean and sd. `edges` is `[2, E]`, each edge once; NaN in `y` is unobserved."""
    edges, y = np.asarray(edges), np.asarray(y, dtype=float)
    weight = lam * (np.ones(edges.shape[1]) if weight is None else np.asarray(weight, dtype=float))
    half = scipy.sparse.coo_array((weight, tuple(edges)), shape=(y.size, y.size))
    graph = (half + half.T).tocsr()
    precision = np.where(np.isnan(y), 0.0, 1 / np.asarray(sigma, dtype=float) ** 2)
    filled = np.where(np.isnan(y), np.nanmean(y), y)
    return _run(graph.indptr, graph.indices, graph.data, filled, precision, sweeps, seed)


def errors(mean, sd, reference_mean, reference_sd):
    """The mean error and the sd error: root mean squares over the nodes, in reference sds."""
    mean, sd = np.asarray(mean, dtype=float), np.asarray(sd, dtype=float)
    return (
        float(np.sqrt(np.mean(((mean - reference_mean) / reference_sd) ** 2))),
        float(np.sqrt(np.mean((sd / reference_sd - 1) ** 2))),
    )
