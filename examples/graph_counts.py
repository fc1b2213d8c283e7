"""Counts on a graph: a Poisson likelihood and a total variation prior on the log rates."""

import argparse
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from pyro.infer import Predictive

from torch_spla import EdgeTV
from torch_spla.atomic import atomic_write
from torch_spla.pyro import factor, sample

LAM = 2.0


def simulate(side=20):
    """A grid of districts with two hot spots: its TV, its true rates, and one count for each."""
    index = torch.arange(side * side).view(side, side)
    across = torch.stack([index[:, :-1].flatten(), index[:, 1:].flatten()])
    down = torch.stack([index[:-1].flatten(), index[1:].flatten()])
    row, column = index.flatten() // side / side, index.flatten() % side / side
    disc = torch.hypot(row - 0.3, column - 0.3) < 0.2
    rate = 3 + 15 * disc + 6.0 * ((row > 0.6) & (column > 0.5))
    counts = torch.poisson(rate, torch.Generator().manual_seed(0))
    return EdgeTV(torch.cat([across, down], dim=1), LAM, num_nodes=side * side), rate, counts


def model(tv, counts=None):
    districts = pyro.plate("districts", tv.num_nodes)
    with districts:
        log_rate = pyro.sample("log_rate", dist.Normal(0.0, 5.0))
    factor("tv", tv, log_rate)
    with districts:
        pyro.sample("counts", dist.Poisson(log_rate.exp()), obs=counts)


def plot(rate, counts, rates, predicted, side):
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    *maps, check = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.5])
    panels = {"True rate": rate, "Counts": counts, "Posterior mean rate": rates.mean(0)}
    for axes, (title, values) in zip(maps, panels.items(), strict=True):
        image = axes.imshow(values.view(side, side), vmin=0, vmax=counts.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=maps)
    order = rates.mean(0).argsort()
    low, high = predicted.quantile(torch.tensor([0.05, 0.95]), dim=0)[:, order]
    check.fill_between(range(len(order)), low, high, alpha=0.3, label="90% predictive interval")
    check.plot(counts[order], ".", markersize=3, color="black", label="observed")
    check.set(title="Posterior predictive", xlabel="districts, by posterior rate", ylabel="count")
    check.legend()
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args(argv)
    tv, rate, counts = simulate(options.side)
    posterior = sample(model, tv, counts)
    samples = posterior.get_samples(parallel=True)
    predicted = Predictive(model, samples, parallel=True)(tv)["counts"]
    rates = samples["log_rate"].exp()
    errors = {"counts": counts - rate, "posterior mean": rates.mean(0) - rate}
    for name, error in errors.items():
        print(f"RMS distance of the {name} from the rate: {error.square().mean().sqrt():.2f}")
    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "graph_counts.png") as file:
        plot(rate, counts, rates, predicted, options.side).savefig(file, dpi=110)
    return errors


if __name__ == "__main__":
    main()
