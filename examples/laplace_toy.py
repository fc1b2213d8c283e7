"""The paper's toy: SPLA and SSLA on the Laplace density, through g(x, s) = |x| + x s."""

import argparse
import math
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from torch_spla import ProxTerm, SPLASampler, Subgradient, theory
from torch_spla.atomic import atomic_write

VARIANCE = 2.0  # of the target, and so its squared Wasserstein distance from the start at 0


class NoisyAbs(ProxTerm):
    """g(x, s) = |x| + x s for each element, s being standard normal."""

    def forward(self, x):
        return x.abs().sum()

    def prox(self, x, step):
        shifted = x - step * torch.randn_like(x)
        return shifted - shifted.clamp(-step, step)

    def subgradient(self, x):
        return x.sign() + torch.randn_like(x)

    def second_moments(self, x):
        return 2.0 * x.numel()  # E (sign x + s)^2


def make_sampler(method, lr, chains, seed=0):
    """The potential is a sum over elements, so each element is a chain of its own."""
    x = torch.zeros(chains, requires_grad=True)
    term = NoisyAbs() if method == "SPLA" else Subgradient(NoisyAbs())
    return x, SPLASampler({"x": x}, lr, [term], seed=seed)


def run(method, lr, steps, chains, seed=0):
    """Every x and every y_0, each `[steps, chains]`."""
    x, sampler = make_sampler(method, lr, chains, seed)
    after, before = np.empty((2, steps, chains))
    for step, seen in enumerate(islice(theory.iterates_before_prox(sampler, None), steps)):
        after[step], before[step] = x.detach().numpy(), seen["x"].numpy()
    return after, before


def kl_from_laplace(draws):
    """The mean energy minus the entropy, which is estimated from a histogram."""
    counts, edges = np.histogram(draws, bins="fd")
    shares = counts[counts > 0] / draws.size
    return np.abs(draws).mean() + math.log(2) + shares @ np.log(shares / (edges[1] - edges[0]))


def kl_bound(lr, steps):
    C = theory.term_constant(make_sampler("SPLA", lr, 1)[1])
    return theory.Guarantees(d=1, L=0, C=C, initial_w2=VARIANCE).kl_bound(lr, steps)


def plot(column, lr, before):
    reach = max(6, *(np.quantile(np.abs(draws), 0.999) for draws in before.values()))
    grid = np.linspace(-reach, reach, 801)
    for axes in column:
        for method, draws in before.items():
            counts, edges = np.histogram(draws, 121, (-reach, reach))
            axes.stairs(counts / draws.size / np.diff(edges), edges, label=method, linewidth=1.5)
        axes.plot(grid, np.exp(-abs(grid)) / 2, "k--", linewidth=1, label="true density")
    column[0].set(title=f"γ = {lr:g}")
    column[1].set(yscale="log", ylim=(1e-4, 1), xlabel="$y_0$, the iterate before the prox")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lr", type=float, nargs="+", default=[10, 1, 0.1], help="step sizes")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--chains", type=int, default=16, help="pooled; the paper runs one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args(argv)
    if not all(0 < value < math.inf for value in (*options.lr, options.steps - 1, options.chains)):
        parser.error("--lr and --chains must be positive, and --steps at least 2")
    options.out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(4 * len(options.lr), 5.5), layout="constrained")
    panels, rows = figure.subplots(2, len(options.lr), sharex="col", squeeze=False), []
    for column, lr in zip(panels.T, options.lr, strict=True):
        before = {}
        for method in ("SPLA", "SSLA"):
            after, before[method] = run(method, lr, options.steps, options.chains, options.seed)
            rows.append(
                {
                    "lr": lr,
                    "method": method,
                    "variance_x": after.var(),
                    "variance_y0": before[method].var(),
                    "largest_x": np.abs(after).max(),
                    "zeros_x": np.mean(after == 0),
                    "kl_y0": kl_from_laplace(before[method]),
                    "kl_bound": kl_bound(lr, options.steps) if method == "SPLA" else math.nan,
                }
            )
        plot(column, lr, before)
    panels[0, 0].legend()
    panels[0, 0].set(ylabel="density")
    panels[1, 0].set(ylabel="density, on a log scale")
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep=""))
    with atomic_write(options.out / "laplace_toy.csv") as file:
        table.to_csv(file, index=False, float_format="%.5g")
    with atomic_write(options.out / "laplace_toy.png") as file:
        figure.savefig(file, dpi=90)
    return table


if __name__ == "__main__":
    main()
