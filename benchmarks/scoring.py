"""The ESS of a run on one of `models.py`, and whether the run is right.

Draws map each site to `[chains, draws, ...]`.
"""

import warnings
from typing import NamedTuple

import arviz
import numpy as np
import torch

from . import models

TOLERANCE, STANDARD_ERRORS = 0.1, 3
PUBLISHED_TOLERANCES = 0.15, 0.25  # wider, as Park and Casella's values are read off a figure
# The horseshoe's scales are left out: their tails are too heavy for an sd.
_DIABETES_LABELS = [*(f"beta[{j}]" for j in range(1, 11)), "log_sigma"]


class Reference(NamedTuple):
    labels: list[str]
    moments: np.ndarray  # the means, then the sds
    noise: np.ndarray | float  # their Monte Carlo standard errors


def _by_arviz(statistic, values, method):
    with warnings.catch_warnings():  # ArviZ warns if there are more chains than draws
        warnings.simplefilter("ignore")
        return statistic(arviz.convert_to_dataset(values), method=method)["x"].to_numpy()


def least_ess(draws):
    values = torch.cat([x.reshape(*x.shape[:2], -1) for x in draws.values()], 2)
    return float(_by_arviz(arviz.ess, values.numpy(), "bulk").min())


def _columns(draws, labels, data):
    flat = {name: x.flatten(0, 1) for name, x in draws.items()}
    chains = len(next(iter(draws.values())))
    return models.columns(flat, labels, data).unflatten(0, (chains, -1)).numpy()


def _moments(values):
    return np.stack([values.mean((0, 1)), values.std((0, 1), ddof=1)])


def _noise(values):
    """The sd's is by the delta method, as ArviZ 0.23's own fails on recent NumPy."""
    mean, sd = _moments(values)
    of_mean, of_variance = (
        _by_arviz(arviz.mcse, x, "mean") for x in (values, (values - mean) ** 2)
    )
    return np.stack([of_mean, of_variance / (2 * sd)])


def published(name, folder):
    summary = models.posteriordb(name, folder)[2]
    return Reference(list(summary.index), summary[["mean", "sd"]].to_numpy().T, 0.0)


def pooled(runs):
    """A reference for a model of the diabetes data, from several runs' draws."""
    values = np.concatenate([_columns(draws, _DIABETES_LABELS, None) for draws in runs])
    return Reference(_DIABETES_LABELS, _moments(values), _noise(values))


def judge(draws, reference, data, allow_noise):
    """The largest errors of a mean and of an sd, in reference sds, and whether the run is right."""
    values, sd = _columns(draws, reference.labels, data), reference.moments[1]
    errors = np.abs(_moments(values) - reference.moments) / sd
    noise = np.hypot(_noise(values), reference.noise) / sd if allow_noise else 0
    return errors.max(1), bool((errors <= TOLERANCE + STANDARD_ERRORS * noise).all())
