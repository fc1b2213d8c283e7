"""Each device that is present: its kernels checked, and timed beside the CPU's."""

import contextlib
import time

import torch

from torch_spla import EdgeTV, Gaussian, SPLASampler, torch_kernels, trend_filter
from torch_spla.kernels.backend import backend_for
from torch_spla.kernels.self_check import check_backend

from . import maps, problems, scale
from .report import duration, figure, seconds_per_call, table


def _timed(edges, y, device, *scales, **model):
    for _ in range(1 if device == "cpu" and len(y) > 10**5 else 2):  # the first compiles
        began = time.perf_counter()
        posterior = trend_filter(edges, y.to(device), *scales, **model, progress=False)
    return time.perf_counter() - began, posterior


def _on_problem(problem, device):
    edges, y, *scales = problem.arguments()
    seconds, posterior = _timed(edges, y.float(), device, *scales, **getattr(problem, "model", {}))
    return seconds, ", ".join(f"{error:.3f}" for error in problem.score(posterior))


def _on_a_million_nodes(device):
    edges = scale.heavy_tailed(scale.NODES, scale.EDGES)
    y = torch.randn(scale.NODES, generator=torch.Generator().manual_seed(0))
    seconds, posterior = _timed(edges, y, device, 1.0, problems.balanced_lam(edges))
    return seconds, f"bias check {posterior.diagnostics()['x']['bias'].nanmean():.3f}"


def _stepping(device, size, lr, term):
    x = torch.randn(size, device=device, requires_grad=True)
    x.grad = torch.randn_like(x)
    sampler = SPLASampler([x], lr, [term], momentum=0.9, warmup_steps=1)
    return seconds_per_call(lambda: (sampler.step(), x[0].item())), ""


def run(options):
    gpus = [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]
    loaded = [problems.load("counties"), maps.load("counties-sigma")]
    loaded += [maps.load("nyc", options.data)] if options.data else []
    tasks = {p.name: lambda device, p=p: _on_problem(p, device) for p in loaded}
    if gpus:
        grid = problems.grid_edges(1000, 1000)
        tasks["a million nodes"] = _on_a_million_nodes
        tasks['a step of `lr="auto"`, 50 million'] = lambda on: _stepping(
            on, 5 * 10**7, "auto", Gaussian()
        )
        tasks["a step with `EdgeTV`, a million"] = lambda on: _stepping(
            on, 10**6, 1e-3, EdgeTV(grid)
        )
    paths = [("cpu", "Numba"), ("cpu", "torch"), *((gpu, "torch") for gpu in gpus)]
    if "cuda" in gpus:
        on_gpu = torch.empty(0, device="cuda")
        check_backend(backend_for(on_gpu), on_gpu.device)
        paths.append(("cuda", "Triton"))
    rows = []
    for name, task in tasks.items():
        times = []
        for device, kernels in paths:
            if (device, kernels) == ("cpu", "torch") and "million" in name:
                continue
            with torch_kernels() if kernels == "torch" else contextlib.nullcontext():
                seconds, errors = task(device)
            times.append(seconds)
            ratio = f"{figure(times[0] / seconds)}×"
            rows.append([name, f"{device}, {kernels}", duration(seconds), ratio, errors])
    return table(["problem", "device and kernels", "time", "speed over the CPU's", "errors"], rows)
