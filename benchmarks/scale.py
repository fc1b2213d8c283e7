"""A heavy-tailed graph of the size of the paper's largest, and one of a tenth of that."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from torch_spla.graph.problem import TrendProblem
from torch_spla.graph.signal_run import warmup_of
from torch_spla.kernels.threads import pool_only
from torch_spla.kernels.trend import Plan
from torch_spla.run.options import Options

from .problems import ROOT, balanced_lam, edges_once
from .report import duration, seconds_of_each, table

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


def in_a_process(edges, code=ROOT, ranks=1):
    """The reports of `one_run.py`, one for each rank, with the library of the folder `code`."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "edges.npy", edges)
        script = [
            sys.executable,
            ROOT / "benchmarks" / "one_run.py",
            folder,
            str(balanced_lam(edges)),
        ]
        settings = {"PYTHONPATH": str(code), "GLOO_SOCKET_IFNAME": "lo"}
        runs = [
            subprocess.Popen([*script, str(rank), str(ranks)], env=os.environ | settings, stdout=-1)
            for rank in range(ranks)
        ]
        return [json.loads(run.communicate()[0]) for run in runs]


def _steps(edges):
    """A step's time on one thread and on two, and how evenly 16 would share it."""
    y = torch.randn(int(edges.max()) + 1, generator=torch.Generator().manual_seed(0))
    problem = TrendProblem(edges, y, 1.0, balanced_lam(edges), None)
    tuning = warmup_of(problem, None, 0, 0.08, Options())
    tuning.start_window()
    kernel = tuning.chains.kernel

    def four_steps(threads):
        torch.set_num_threads(threads)
        with pool_only():
            kernel.advance(0, Plan(1, 4, 0, 2))

    times = seconds_of_each([lambda: four_steps(1), lambda: four_steps(2)], 3)
    bounds = kernel.memory.pieces.numpy()
    work, loads = np.diff(kernel.memory.starts.numpy()[bounds] + 10 * bounds), np.zeros(16)
    for piece in work:
        loads[loads.argmin()] += piece
    return times[0] / 4, times[1] / 4, len(work), loads.mean() / loads.max()


def _cells(report):
    errors = "{:.3f}, {:.3f}".format(report["mean_error"], report["bias"])
    return [
        f"{duration(report['seconds'])}, {report['steps']} steps",
        f"{report['peak'] / 1e9:.2f} GB",
        errors,
    ]


def run(options):
    large = edges_once(options.graph) if options.graph else heavy_tailed(NODES, EDGES)
    graphs, columns, costs = (heavy_tailed(NODES // 10, EDGES // 10), large), [], []
    for edges in graphs:
        one, two, pieces, balance = _steps(edges)
        costs.append(two)
        size = f"{edges.max() + 1:,}, {edges.shape[1]:,}"
        threads = f"{duration(one)}, {duration(two)} ({one / two:.2f}×)"
        columns.append([size, threads, f"{pieces}, {balance:.0%}", *_cells(*in_a_process(edges))])
    header = [
        "",
        "a tenth (synthetic)",
        "given graph" if options.graph else "full size (synthetic)",
    ]
    if options.release:
        header.append("full size, release 0.1")
        columns.append(["", "", "", *_cells(*in_a_process(large, options.release))])
    labels = [
        "nodes, edges",
        "a step on one thread, and on two",
        "pieces, and their balance over 16 threads (an estimate)",
        "the whole call",
        "peak memory of the process",
        "Monte Carlo error of the mean in sds, and the bias check",
    ]
    growth = f"From the tenth, the time of a step grows {costs[1] / costs[0]:.1f}-fold."
    return f"{table(header, zip(labels, *columns, strict=True))}\n\n{growth}"
