"""A network on scikit-learn's digits under a group-lasso prior, beside the same one under SGD."""

import argparse
import copy
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn

from torch_spla import Gaussian, GroupLasso, SPLASampler, average_predictions
from torch_spla.atomic import atomic_write

BATCH, TRAINING_ROWS = 100, 1200


def load_data():
    digits = load_digits()
    order = torch.randperm(len(digits.target), generator=torch.Generator().manual_seed(0))
    x, y = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
    train, test = order[:TRAINING_ROWS], order[TRAINING_ROWS:]
    return (x[train], y[train]), (x[test], y[test])


def train(net, optimizer, x, y, epochs):
    for _ in range(epochs):
        for rows in torch.randperm(len(y)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(x[rows]), y[rows]).backward()
            optimizer.step()


def sample(net, x, y, epochs):
    sampler = SPLASampler(net.named_parameters(), 1e-4, momentum=0.9, num_data=len(y), seed=0)
    # One group for each unit's incoming weights, so that the prior can switch whole units off.
    sampler.register(GroupLasso(12.0), ["0.weight", "2.weight"])
    sampler.register(Gaussian(1.0), ["0.bias", "2.bias"])
    steps = epochs * len(y) // BATCH
    collector = sampler.collect(net, warmup_steps=steps // 3, thin=max(1, steps // 300))
    train(net, sampler, x, y, epochs)
    # A network's weights are not identified, so their diagnostics always object.
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        return collector.posterior()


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
        mistakes.hist(wrong, bins=10, range=(0, 1), color=colour, alpha=0.5, label=name)
    curve.set(title="Calibration (area: rows)", xlabel="confidence", ylabel="accuracy")
    mistakes.set(title="Confidence when wrong", xlabel="confidence", ylabel="test rows")
    mistakes.legend()
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=600)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args(argv)
    training, (x, y) = load_data()
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    baseline = copy.deepcopy(net)
    sgd = torch.optim.SGD(baseline.parameters(), 0.05, momentum=0.9, weight_decay=1e-4)
    train(baseline, sgd, *training, options.epochs)
    posterior = sample(net, *training, options.epochs)
    predictions = {
        "posterior average": average_predictions(net, posterior, x, transform=nn.Softmax(1)),
        "SGD": baseline(x).softmax(1).detach(),
    }
    results = {name: scores(probabilities, y) for name, probabilities in predictions.items()}
    for name, found in results.items():
        print(f"{name}: " + ", ".join(f"{key} {value:.3f}" for key, value in found.items()))
    print("The diagnostics of the weights say:", *posterior.problems()[:2], sep="\n- ")
    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "digits.png") as file:
        plot(predictions, y).savefig(file, dpi=110)
    return results


if __name__ == "__main__":
    main()
