"""A heavy-tailed graph of the size of the paper's largest, and one of a tenth of that."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import torch

from torch_spla import EdgeTV, trend_filter

from .problems import balanced_lam, edges_once
from .report import duration, figure, seconds_of_each, table

NODES, EDGES = 1_134_890, 2_987_624


def heavy_tailed(nodes, edges):
    """Every node joins one end drawn by a power law; the other edges have two such ends."""
    rng = np.random.default_rng(0)
    label, drawn = rng.permutation(nodes), int(1.05 * edges)
    pairs = (nodes * rng.random((2, drawn)) ** 2.7).astype(np.int64)
    pairs[0, :nodes] = np.arange(nodes)
    pairs = np.sort(label[pairs], axis=0)
    _, first = np.unique(pairs[0] * nodes + pairs[1], return_index=True)
    first = np.sort(first[pairs[0, first] != pairs[1, first]])
    return pairs[:, first[:edges]]


def _filter(edges):
    """In a process of its own, for its peak memory."""
    trend_filter([[0], [1]], torch.zeros(2), 1.0, 1.0)
    y = torch.randn(int(edges.max()) + 1, generator=torch.Generator().manual_seed(0))
    idle, began = psutil.Process().memory_info().rss, time.perf_counter()
    posterior = trend_filter(edges, y, 1.0, balanced_lam(edges), progress=False)
    seconds, found = time.perf_counter() - began, posterior.diagnostics()["x"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    steps = posterior.info["steps"] + posterior.info["warmup_steps"]
    checks = [found["r_hat"].max(), found["ess"].median(), found["bias"].mean()]
    return seconds, steps, peak, peak - idle, [float(check) for check in checks]


def _measure(edges, pool):
    index = torch.from_numpy(edges)
    both, x = torch.cat([index, index.flip(0)], 1), torch.randn(edges.max() + 1, requires_grad=True)
    term, chain = EdgeTV(both), x.detach().clone()[None]
    gradient, build, sweep = seconds_of_each(
        [
            lambda: torch.autograd.grad((x[index[0]] - x[index[1]]).abs().sum(), x),
            lambda: EdgeTV(both),
            lambda: term.prox_chains_(chain, 1e-3),
        ],
        7,
    )
    seconds, steps, peak, added, (r_hat, ess, bias) = pool.submit(_filter, edges).result()
    cells = {
        "nodes, edges": f"{len(x):,}, {edges.shape[1]:,}",
        "largest degree": f"{np.bincount(edges.ravel()).max():,}",
        "autograd gradient of TV": duration(gradient),
        "building `EdgeTV`": f"{duration(build)} ({figure(build / gradient)} gradients)",
        "one sweep": f"{duration(sweep)} ({figure(gradient / sweep)}× faster)",
        "`trend_filter`": f"{duration(seconds)}, {steps} steps",
        "peak memory of the process": f"{peak / 1e9:.2f} GB",
        "largest R-hat, median ESS, mean bias check": f"{r_hat:.2f}, {ess:.0f}, {bias:.3f}",
    }
    return cells, np.array([seconds / steps, added])


def run(options):
    large = edges_once(options.graph) if options.graph else heavy_tailed(NODES, EDGES)
    # A fork server starts small, so a child's peak memory is its own.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(int).result()
        tenth, tenth_cost = _measure(heavy_tailed(NODES // 10, EDGES // 10), pool)
        whole, whole_cost = _measure(large, pool)
    header = [
        "",
        "a tenth (synthetic)",
        "given graph" if options.graph else "full size (synthetic)",
    ]
    time_growth, memory_growth = whole_cost / tenth_cost
    return (
        table(header, [[key, tenth[key], whole[key]] for key in whole])
        + f"\n\nFrom the tenth, time per step grows {time_growth:.1f}-fold, and the "
        f"memory that `trend_filter` adds {memory_growth:.1f}-fold."
    )
