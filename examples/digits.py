"""A network's posterior on scikit-learn's digits, beside an ensemble trained with Adam."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spla import Gaussian, average_predictions, sample_module
from torch_spla.atomic import atomic_write

BATCH, TRAINING_ROWS, MEMBERS, PRIOR_SD = 100, 1200, 4, 3.0


def build():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))


def loss(net, batch):
    return nn.functional.cross_entropy(net(batch[0]), batch[1])


def load_data():
    digits = load_digits()
    order = torch.randperm(len(digits.target), generator=torch.Generator().manual_seed(0))
    x, y = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
    train, test = order[:TRAINING_ROWS], order[TRAINING_ROWS:]
    return (x[train], y[train]), (x[test], y[test])


def posterior_average(training, x, steps):
    loader = DataLoader(TensorDataset(*training), BATCH, shuffle=True)
    posterior = sample_module(build, loss, loader, Gaussian(PRIOR_SD), steps, MEMBERS)
    return average_predictions(build(), posterior, x, transform=nn.Softmax(1))


def ensemble(training, x, steps):
    """Trains with the prior as weight decay, for as many gradients as the sampler takes."""
    torch.manual_seed(0)
    total = 0
    for _ in range(MEMBERS):
        net = build()
        decay = 1 / (PRIOR_SD**2 * TRAINING_ROWS)
        adam = torch.optim.Adam(net.parameters(), 0.01, weight_decay=decay, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
        for rows in torch.randint(TRAINING_ROWS, (steps, BATCH)):
            adam.zero_grad()
            loss(net, [part[rows] for part in training]).backward()
            adam.step()
            schedule.step()
        total += net.eval()(x).softmax(1).detach()
    return total / MEMBERS


def calibration(probabilities, y, bins=10):
    """Each confidence bin's share of the rows, its mean confidence and its accuracy."""
    confidence, guess = probabilities.max(1)
    which = (confidence * bins).long().clamp_max(bins - 1)
    counts = which.bincount(minlength=bins)
    means = [which.bincount(v, bins) / counts for v in (confidence, (guess == y).float())]
    return (counts / len(y))[counts > 0], *(mean[counts > 0] for mean in means)


def scores(probabilities, y):
    share, confidence, accuracy = calibration(probabilities, y)
    return {
        "accuracy": float(share @ accuracy),
        "log-likelihood": float(probabilities[range(len(y)), y].log().mean()),
        "calibration error": float(share @ (confidence - accuracy).abs()),
    }


def plot(predictions, y):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    curve, mistakes = figure.subplots(1, 2)
    curve.plot([0, 1], [0, 1], color="grey", linewidth=1)
    for colour, (name, probabilities) in zip(("C0", "C1"), predictions.items(), strict=True):
        share, confidence, accuracy = calibration(probabilities, y)
        curve.scatter(confidence, accuracy, 15 + 300 * share, colour, alpha=0.7, label=name)
        wrong = probabilities.max(1).values[probabilities.argmax(1) != y]
        mistakes.hist(wrong, 10, range=(0, 1), color=colour, histtype="step", lw=2, label=name)
    curve.set(title="Calibration (area: rows)", xlabel="confidence", ylabel="accuracy")
    mistakes.set(title="Confidence when wrong", xlabel="confidence", ylabel="test rows")
    mistakes.legend()
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args(argv)
    training, (x, y) = load_data()
    steps, predictions, results = options.epochs * TRAINING_ROWS // BATCH, {}, {}
    for name, method in (("posterior average", posterior_average), ("Adam ensemble", ensemble)):
        began = time.perf_counter()
        predictions[name] = method(training, x, steps)
        results[name] = scores(predictions[name], y) | {"seconds": time.perf_counter() - began}
        print(f"{name}: " + ", ".join(f"{key} {value:.3f}" for key, value in results[name].items()))
    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "digits.png") as file:
        plot(predictions, y).savefig(file, dpi=110)
    return results


if __name__ == "__main__":
    main()
