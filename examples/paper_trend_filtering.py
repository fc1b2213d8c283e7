"""The paper's graph trend filtering: SPLA, SSLA and ProxLA against CPU time, and our default."""

import argparse
import math
import sys
import time
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from torch_spla import EdgeTV, Subgradient, read_graph, trend_filter
from torch_spla.atomic import atomic_write
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import Rule
from torch_spla.mcmc import integrators

if not __package__:  # run as a script, the project's root is not on the path
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.reference.gibbs import errors, exact_moments

VARIANCE, BATCH_SIZE, CHAINS = 0.02, 400, 5  # the authors' settings
PROX_TOLERANCE = 1e-3  # ProxLA's duality gap over G(x); the library's default would slow it
CHECKPOINTS = 11  # each at twice the CPU time of the one before
LARGER_STEPS = (10, 100)  # multiples of the paper's step size, to try stability
COLOURS = {"SPLA": "C0", "SSLA": "C1", "ProxLA": "C2", "trend_filter": "C3"}


class Problem(NamedTuple):
    edges: torch.Tensor  # [2, E], each edge once
    y: torch.Tensor
    lam: float
    seed: int

    def term(self, method):
        if method == "ProxLA":
            return EdgeTV(self.edges, self.lam, method="exact", tolerance=PROX_TOLERANCE)
        term = EdgeTV(self.edges, self.lam, batch_size=BATCH_SIZE)
        return Subgradient(term) if method == "SSLA" else term

    def energy(self, points):
        points = points.double()
        tv = (points[:, self.edges[0]] - points[:, self.edges[1]]).abs().sum(1)
        return float(((points - self.y).square().sum(1) / (2 * VARIANCE) + self.lam * tv).mean())


def entropy(points):
    """The paper's H, the mean log density, from a Gaussian kernel of bandwidth 1 at each point.

    Wherever the points lie, it is within log(len(points)) of one constant.
    """
    count, size = points.shape
    kernels = -torch.cdist(points.double(), points.double()).square() / 2
    return float(kernels.logsumexp(1).mean()) - math.log(count) - size / 2 * math.log(2 * math.pi)


def reference(problem, sweeps):
    """Each node's mean and sd from two Gibbs runs, with errors from the runs' difference."""
    given = (problem.edges.numpy(), problem.y.numpy(), VARIANCE**0.5, problem.lam)
    first, second = (exact_moments(*given, sweeps=sweeps, seed=seed) for seed in (0, 1))
    variance = (first[1] ** 2 + second[1] ** 2) / 2 + (first[0] - second[0]) ** 2 / 4
    own_errors = [error / 2 for error in errors(*first, *second)]
    return ((first[0] + second[0]) / 2, np.sqrt(variance)), own_errors


def run(problem, method, lr, seconds, exact):
    """A row at each checkpoint. The clock runs for the steps alone, not for measuring them.

    The chains share each call of the sampler's step function. Entropy and energy are of one
    uniform draw of y_0 from each chain. The errors are of all x since the last checkpoint.
    """
    terms, rule = [problem.term(method)], Rule(lr, None, 1.0)
    x = problem.y.repeat(CHAINS, 1)
    integrators.step_(x.clone(), x, None, terms, rule, Key(0, 0, 0))  # loads the kernels
    drawn, generator = x.clone(), np.random.default_rng(problem.seed)
    steps, spent = 0, 0.0
    for until in seconds / 2.0 ** np.arange(CHECKPOINTS)[::-1]:
        sums, count = torch.zeros(2, *x.shape, dtype=torch.float64), 0
        while spent < until:
            key = Key(problem.seed, steps, 0)
            replaced = generator.random(CHAINS) * (steps + 1) < 1  # reservoir sampling
            if replaced.any():
                before = integrators.before_prox(x, (x - problem.y) / VARIANCE, rule, key)
                drawn[replaced] = before[replaced]
            began = time.process_time()
            integrators.step_(x, (x - problem.y) / VARIANCE, None, terms, rule, key)
            spent += time.process_time() - began
            steps, count, wide = steps + 1, count + 1, x.double()
            sums[0] += wide
            sums[1].addcmul_(wide, wide)
        if count:
            mean, square = sums.mean(1) / count
            mean_error, sd_error = errors(mean, (square - mean**2).clamp_min(0).sqrt(), *exact)
            yield {
                "seconds": spent,
                "steps": steps,
                "entropy": entropy(drawn),
                "energy": problem.energy(drawn),
                "mean_error": mean_error,
                "sd_error": sd_error,
            }


def run_default(problem, tolerances, exact):
    """A row for each whole call of `trend_filter`, with its tuning and diagnostics."""
    given = (problem.edges, problem.y, VARIANCE**0.5, problem.lam)
    trend_filter(torch.tensor([[0], [1]]), torch.arange(2.0), 1, 1, progress=False)  # loads kernels
    for tolerance in tolerances:
        began = time.process_time()
        posterior = trend_filter(*given, seed=problem.seed, tolerance=tolerance, progress=False)
        spent = time.process_time() - began
        mean_error, sd_error = errors(posterior.mean["x"], posterior.std["x"], *exact)
        yield {"seconds": spent, "mean_error": mean_error, "sd_error": sd_error}


def compare(problem, lr, options):
    exact, (mean_error, sd_error) = reference(problem, options.sweeps)
    yield {"method": "reference", "mean_error": mean_error, "sd_error": sd_error}
    runs = [(method, 1, options.seconds) for method in ("SPLA", "SSLA", "ProxLA")]
    runs = runs[:2] if options.no_proxla else runs
    for factor in LARGER_STEPS:
        runs += [(method, factor, options.seconds / 10) for method in ("SPLA", "SSLA")]
    for method, factor, seconds in runs:
        if factor * lr <= VARIANCE:  # 1/L
            for row in run(problem, method, factor * lr, seconds, exact):
                yield {"method": method, "lr_factor": factor} | row
    for row in run_default(problem, options.tolerances, exact):
        yield {"method": "trend_filter", "lr_factor": 1} | row


def plot(curves, title):
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    curves = curves.assign(functional=curves.entropy + curves.energy)
    labels = {
        "functional": "entropy + energy",
        "mean_error": "error of the mean, in sds",
        "sd_error": "relative error of the sd",
    }
    signals = curves.groupby("signal", sort=False)
    for panels, (signal, rows) in zip(figure.subplots(2, 3, sharex=True), signals, strict=True):
        for axes, (column, label) in zip(panels, labels.items(), strict=True):
            for method, colour in COLOURS.items():
                line = rows[(rows.method == method) & (rows.lr_factor == 1)].dropna(subset=column)
                if len(line):
                    style = "x--" if method == "SSLA" else ".-"  # it can lie on top of SPLA
                    axes.plot(line.seconds, line[column], style, color=colour, label=method)
            axes.set(title=f"{signal} Y: {label}", xscale="log", xlabel="CPU seconds")
            if column != "functional":
                floor = rows[rows.method == "reference"][column].item()
                axes.axhline(floor, color="grey", linestyle=":", label="the reference's own")
                axes.set(yscale="log")
    figure.legend(*figure.axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("graph", type=Path, nargs="?", help="a SNAP edge list; by default the US counties")
    add("--seconds", type=float, default=10, help="CPU time for each method and signal")
    add("--c", type=float, default=0.1, help="scales the step: Amazon, DBLP 0.01; Youtube 0.001")
    add("--sweeps", type=int, default=30_000, help="of each of the two reference runs")
    add("--tolerances", type=float, nargs="+", default=[0.16, 0.08, 0.04], help="of trend_filter")
    add("--no-proxla", action="store_true", help="as the paper does on its three large graphs")
    add("--seed", type=int, default=0)
    add("--out", type=Path, default=Path("out"))
    options = parser.parse_args(argv)
    if not all(0 < value < math.inf for value in (options.seconds, options.c, *options.tolerances)):
        parser.error("--seconds, --c and --tolerances must be positive")
    if options.sweeps < 100 or options.seed < 0:
        parser.error("--sweeps must be at least 100, and --seed at least 0")
    try:
        data = read_graph(options.graph or files("torch_spla") / "data/us_counties/edges.csv")
    except (OSError, ValueError) as error:
        parser.error(str(error))
    edges = data.edge_index[:, data.edge_index[0] < data.edge_index[1]]
    if not 0 < options.c * data.num_nodes <= edges.shape[1]:
        parser.error("the step would exceed 1/L: --c must be at most edges / nodes")
    return options, edges, data.num_nodes


def main(argv=None):
    options, edges, nodes = parse(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    share = nodes / edges.shape[1]
    lam, lr = math.sqrt(math.pi) * share / (2 * VARIANCE), options.c * share * VARIANCE
    name = options.graph.name if options.graph else "US counties"
    name = name.encode(errors="replace").decode()  # a file's name need not be UTF-8
    title = f"{name}: {nodes:,} nodes, {edges.shape[1]:,} edges, λ = {lam:.3g}, γ = {lr:.2g}"
    print(title)
    generator = np.random.default_rng(options.seed)
    gaussian = torch.from_numpy(generator.normal(size=nodes)).float()
    kept = torch.from_numpy(generator.permutation(nodes) >= nodes // 2)
    curves = pd.DataFrame(
        {"signal": signal} | row
        for signal, y in {"Gaussian": gaussian, "half-zero": gaussian * kept}.items()
        for row in compare(Problem(edges, y, lam, options.seed), lr, options)
    )
    table = curves.drop_duplicates(["signal", "method", "lr_factor"], keep="last")
    table = table.assign(steps_per_second=table.steps / table.seconds)
    print(table.round(3).to_string(index=False, na_rep=""))
    for suffix, rows in (("", table), ("_curves", curves)):
        with atomic_write(options.out / f"paper_trend_filtering{suffix}.csv") as file:
            rows.to_csv(file, index=False, float_format="%.7g")
    with atomic_write(options.out / "paper_trend_filtering.png") as file:
        plot(curves, title).savefig(file, dpi=90)
    return table


if __name__ == "__main__":
    main()
