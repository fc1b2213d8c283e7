"""Five regressions with nonsmooth parts or mini-batches, as a user writes them, in float32."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import torch_spla.pyro
from torch_spla import L1, Box, HingeLoss, QuantileLoss, sample

SMALL = ("quantile", "svm", "spectrum")
NAMES = (*SMALL, "wide_lasso", "tall_logistic")
FILES = {
    "quantile": "uci/power.npz",
    "svm": "uci/wine.npz",
    "wide_lasso": "composite/prostate.npz",
}
LARGEST_ERRORS, RMS_ERRORS = (0.12, 0.10), (0.08, 0.06)  # the limits of a mean and of an sd

QUANTILE, SVM_PENALTY, SPECTRUM_NOISE = 0.9, 0.1, 0.05
LASSO_SCALE, LASSO_NOISE = 0.002, 0.1
LOGISTIC_SCALE, TALL_ROWS, BATCH = 5.0, 500_000, 500
_BLOCK = 50_000  # rows in float64 at a time, so that the sampler sets the peak memory


def _with_intercept(x):
    return np.column_stack([np.ones(len(x)), x])


def _spectrum():
    """Forty overlapping peaks, of which three are present."""
    offsets = np.subtract.outer(np.linspace(0, 1, 200), np.linspace(0, 1, 40))
    peaks, heights = np.exp(-0.5 * (offsets / 0.04) ** 2), np.zeros(40)
    heights[[8, 9, 25]] = 2, 1, 3
    return peaks, peaks @ heights + np.random.default_rng(0).normal(0, SPECTRUM_NOISE, 200)


def tall_data(rows=TALL_ROWS):
    """An intercept, and 29 columns of mean 2 whose neighbours have a correlation of 0.9."""
    rng, columns = np.random.default_rng(0), np.arange(29)
    factor = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(columns, columns)))
    X = np.ones((rows, 30), np.float32)
    blocks = np.array_split(X[:, 1:], -(-rows // _BLOCK))
    for block in blocks:
        block[:] = rng.normal(size=block.shape) @ factor.T + 2
    w = rng.normal(0, 0.5, 29) * (rng.random(29) < 0.4)
    logits = np.concatenate([(block - 2) @ w for block in blocks])
    y = rng.random(rows) < 1 / (1 + np.exp(-logits))
    return torch.from_numpy(X), torch.from_numpy(y).float()


def laplace_approximation(X, y):
    """The means and sds of `tall_logistic`, by Newton's method in float64."""
    w = torch.zeros(X.shape[1], dtype=torch.float64)
    for _ in range(50):
        gradient, hessian = w.sign() / LOGISTIC_SCALE, 0
        for rows, labels in zip(X.split(_BLOCK), y.split(_BLOCK), strict=True):
            rows = rows.double()
            p = (rows @ w).sigmoid()
            gradient = gradient + (p - labels) @ rows
            hessian = hessian + (rows.T * (p * (1 - p))) @ rows
        covariance = torch.linalg.inv(hessian)
        step, sd = covariance @ gradient, covariance.diagonal().sqrt()
        w -= step
        if (step / sd).abs().max() < 0.02:
            return w.numpy(), sd.numpy()
    raise RuntimeError("Newton's method did not reach the mode of tall_logistic")


def _wide_lasso(X, y):
    w = pyro.sample("w", dist.Laplace(torch.zeros(X.shape[1]), LASSO_SCALE).to_event(1))
    with pyro.plate("rows", len(X)):
        pyro.sample("y", dist.Normal(X @ w, LASSO_NOISE), obs=y)


def _tall_logistic(X, y):
    w = pyro.sample("w", dist.Laplace(torch.zeros(X.shape[1]), LOGISTIC_SCALE).to_event(1))
    with pyro.plate("rows", len(X), subsample_size=BATCH) as rows:
        pyro.sample("y", dist.Bernoulli(logits=X[rows] @ w), obs=y[rows])


def posterior(name, X, y, **options):
    """One call of the library. The coefficients are the site "w"."""
    init, options = {"w": torch.zeros(X.shape[1])}, {"progress": False} | options

    def misfit(sites):
        return ((X @ sites["w"] - y) / SPECTRUM_NOISE).square().sum() / 2

    if name == "quantile":
        return sample(None, init, {"w": QuantileLoss(X, y, quantile=QUANTILE)}, **options)
    if name == "svm":
        return sample(None, init, {"w": [HingeLoss(X, y), L1(SVM_PENALTY)]}, **options)
    if name == "spectrum":
        return sample(misfit, init, {"w": Box(lower=0)}, **options)
    model = {"wide_lasso": _wide_lasso, "tall_logistic": _tall_logistic}[name]
    return torch_spla.pyro.sample(model, X, y, **options)


@dataclass
class Problem:
    name: str
    X: torch.Tensor
    y: torch.Tensor
    mean: np.ndarray
    sd: np.ndarray

    def judge(self, mean, sd):
        """The errors of the means and of the sds, in reference sds, and whether they are right."""
        errors = np.abs([np.asarray(mean) - self.mean, np.asarray(sd) - self.sd]) / self.sd
        if self.name == "wide_lasso":  # the largest of 5,966 errors would be mostly chance
            errors, limits = np.sqrt((errors**2).mean(1)), RMS_ERRORS
        else:
            errors, limits = errors.max(1), LARGEST_ERRORS
        return errors, bool((errors <= limits).all())


def missing(name, folder):
    """The files that the problem needs, and that the data folder does not have."""
    if name == "tall_logistic":
        return []
    needed = [FILES[name]] if name in FILES else []
    needed.append(f"composite/{name}.csv")
    return [file for file in needed if not folder or not (Path(folder) / file).exists()]


def _arrays(name, folder):
    if name == "spectrum":
        return _spectrum()
    with np.load(Path(folder) / FILES[name]) as data:
        x, y = data["x"].astype(float), data["y"].astype(float)
    if name == "wide_lasso":
        return x, y - y.mean()
    return _with_intercept(x), np.where(y >= 6, 1, -1) if name == "svm" else y


def load(name, folder=None, rows=TALL_ROWS):
    """The problem and its reference. `rows` is the size of `tall_logistic`."""
    if name == "tall_logistic":
        data = tall_data(rows)
        return Problem(name, *data, *laplace_approximation(*data))
    X, y = (torch.tensor(array, dtype=torch.float32) for array in _arrays(name, folder))
    reference = pd.read_csv(Path(folder) / "composite" / f"{name}.csv")
    return Problem(name, X, y, reference["mean"].to_numpy(), reference["sd"].to_numpy())
