"""What single pieces cost: per edge, per parameter, per thread, and on first use."""

import os
import statistics
import subprocess
import sys
import tempfile

import torch

from torch_spla import L1, EdgeTV, SPLASampler, sample
from torch_spla.mcmc.chains import chains_innermost

from . import problems, race
from .report import duration, figure, seconds_of_each, seconds_per_call, table


def _kernel_rows(problem):
    source, target = torch.randn(2, 2**26)
    bandwidth = 2 * source.nbytes / seconds_per_call(lambda: target.copy_(source), 5)
    yield "memory bandwidth (copy, read plus write)", f"{figure(bandwidth / 1e9)} GB/s"
    source.requires_grad_().grad = target
    each = seconds_per_call(SPLASampler([source], 1e-4, [L1()]).step, 5) / source.numel()
    yield (
        "`step()` with `L1`, per parameter",
        f"{each * 1e9:.2f} ns ({figure(12 / each / 1e9)} GB/s)",
    )
    term = EdgeTV(problem.edges)
    for chains in (1, 16):
        x = chains_innermost(torch.randn(chains, len(problem.y)))
        each = seconds_per_call(lambda x=x: term.prox_chains_(x, 1e-4), 50) / term.num_edges
        traffic = f"{figure((8 + 16 * chains) / each / 1e9)} GB/s, from cache"
        yield (
            f"sweep on {problem.name}, per edge, {chains} chain" + "s" * (chains > 1),
            f"{each * 1e9:.2f} ns ({traffic})",
        )


def _median_seconds(problem, **options):
    race.ours(problem, 0, **options)
    return race.median(lambda seed: race.ours(problem, seed, **options))


def _general_route(edges, y, sigma, lam, **options):
    """`race.general_route`, which also takes a signal with gaps."""
    missing = y.isnan()
    if not missing.any():
        return race.general_route(edges, y, sigma, lam, **options)
    precision, filled = ~missing / sigma**2, y.nan_to_num(float(y.nanmean()))

    def loss(sites):
        return (precision * (sites["x"] - filled) ** 2).sum() / 2

    return sample(loss, {"x": filled}, {"x": EdgeTV(edges, lam)}, **options)


def _route_rows(data):
    for name in ("counties", "facebook-mild", "facebook-paper") if data else ("counties",):
        problem = problems.load(name, data)
        fused, general = (
            _median_seconds(problem),
            _median_seconds(problem, route=_general_route),
        )
        verdict = "errors {:.3f}, {:.3f}".format(*general.errors)
        ratio = f"{figure(general.seconds / fused.seconds)}× `trend_filter`"
        yield (
            f"`sample` with an autograd loss on {name}",
            f"{duration(general.seconds)} ({ratio}; {verdict})",
        )


def _thread_rows(data):
    problem, threads = problems.load("enron", data), torch.get_num_threads()

    def run_on(count):
        torch.set_num_threads(count)
        race.ours(problem, 0)

    seconds = seconds_of_each([lambda: run_on(1), lambda: run_on(2)])
    torch.set_num_threads(threads)
    yield (
        "enron, one thread and two",
        f"{duration(seconds[0])}, {duration(seconds[1])} ({seconds[0] / seconds[1]:.2f}×)",
    )


def _start_up_rows(release):
    def timed(setup, statement, folder=None, **environment):
        clock = "time.perf_counter()"
        program = f"import time; {setup}; t = {clock}; {statement}; print({clock} - t)"
        command = [sys.executable, "-c", program]
        done = subprocess.run(
            command, env=os.environ | environment, cwd=folder, capture_output=True, check=True
        )
        return float(done.stdout)

    imports = statistics.median(timed("import torch", "import torch_spla") for _ in range(3))
    yield "`import torch_spla` after `import torch`", duration(imports)
    # As the demo calls it, in float64.
    call = "import torch, torch_spla", "torch_spla.trend_filter([[0], [1]], [0.0, 1.0], 1, 1)"
    for name, folder in [("", None), *([(" of release 0.1", release)] if release else [])]:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (timed(*call, folder, NUMBA_CACHE_DIR=cache) for _ in range(2))
        label = f"first `trend_filter`{name}: compiling the kernels, and loading them"
        yield label, f"{duration(cold)}, {duration(warm)}"


def run(options):
    rows = list(
        _kernel_rows(problems.load("facebook-mild" if options.data else "counties", options.data))
    )
    rows += _route_rows(options.data)
    rows += _thread_rows(options.data) if options.data else []
    return table(["what", "cost"], [*rows, *_start_up_rows(options.release)])
