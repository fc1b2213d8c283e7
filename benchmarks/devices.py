"""The path of plain torch operations: forced on the CPU, and on a GPU where there is one."""

import time

import torch

from torch_spla import torch_kernels, trend_filter

from . import problems
from .report import duration, table


def _row(problem, device):
    edges, y, sigma, lam = problem.arguments()
    with torch_kernels():
        trend_filter([[0], [1]], torch.zeros(2, device=device), 1, 1, tolerance=1)
        began = time.perf_counter()
        posterior = trend_filter(edges, y.to(device), sigma, lam, progress=False)
        errors = problem.errors(posterior.mean["x"].cpu(), posterior.std["x"].cpu())
    seconds = time.perf_counter() - began
    return [problem.name, device, duration(seconds), "{:.3f}, {:.3f}".format(*errors)]


def run(options):
    present = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.mps.is_available()}
    names = ["counties", *(["facebook-mild", "facebook-paper"] if options.data else [])]
    loaded = [problems.load(name, options.data) for name in names]
    rows = [_row(problem, device) for device in present if present[device] for problem in loaded]
    return table(["problem", "device", "time", "errors"], rows)
