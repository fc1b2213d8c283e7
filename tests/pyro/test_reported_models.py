"""Models of the kinds that users of Pyro and Stan ask about, against exact posteriors."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.special import gammaln, softmax

from torch_spla.pyro import sample


def assert_matches(draws, values, weights):
    mean = (weights * values).sum()
    sd = (weights * (values - mean) ** 2).sum() ** 0.5
    assert float(draws.mean()) == pytest.approx(mean, abs=0.12 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.12)


def local_level(y):
    drift = pyro.sample("drift", dist.LogNormal(-1.0, 0.7))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.7))
    first, step, error = (dist.Normal(torch.zeros(1), sd).to_event(1) for sd in (3.0, drift, noise))
    series = dist.GaussianHMM(first, torch.eye(1), step, torch.eye(1), error, duration=len(y))
    pyro.sample("y", series, obs=y[:, None])


def test_a_state_space_model_whose_density_is_rounding_error_in_a_tail():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.5, 32).cumsum() + rng.normal(0, 0.8, 32)
    # On a grid of the log scales. The data are independent along the random walk's eigenvectors.
    log_drift, log_noise = np.meshgrid(*[np.linspace(-4, 2, 60)] * 2)
    times = np.arange(1, 33)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    variances = np.exp(2 * log_drift)[..., None] * values + np.exp(2 * log_noise)[..., None]
    data, level = y @ vectors, 3 * vectors.sum(0)  # the first level adds a part of rank one
    gain = 1 + (level**2 / variances).sum(-1)
    misfit = (data**2 / variances).sum(-1) - (data * level / variances).sum(-1) ** 2 / gain
    prior = ((log_drift + 1) ** 2 + log_noise**2) / 0.7**2
    weights = softmax(-(misfit + np.log(variances).sum(-1) + np.log(gain) + prior) / 2)

    found = sample(local_level, torch.tensor(y).float(), seed=4, max_steps=4000).get_samples()
    assert_matches(found["drift"], np.exp(log_drift), weights)
    assert_matches(found["noise"], np.exp(log_noise), weights)


def change_point(counts):
    early = pyro.sample("early", dist.Exponential(0.25))
    late = pyro.sample("late", dist.Exponential(0.25))
    day = pyro.sample("day", dist.Uniform(0.0, len(counts)))
    with pyro.plate("days", len(counts)):
        rate = torch.where(torch.arange(len(counts)) < day, early, late)
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


# A change on the first or last day is a local mode of almost no mass, where some chains start.
@pytest.mark.filterwarnings("ignore:in warm-up, chains settled in different modes of 'day'")
@pytest.mark.filterwarnings("ignore:the gradient in 'day'", "ignore:the budget of max_steps")
def test_warm_up_adapts_to_the_jumps_of_a_change_point():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(50) < 22, 6, 3))
    # Both rates integrate out, for each number of early days.
    days, before = np.arange(1, 51), counts.cumsum()
    parts = (before, days), (counts.sum() - before, 50 - days)
    log_mass = sum(gammaln(total + 1) - (total + 1) * np.log(n + 0.25) for total, n in parts)

    found = sample(change_point, torch.tensor(counts).float(), max_steps=8000)
    assert_matches(found.get_samples()["day"].ceil(), days, softmax(log_mass))
    assert found.info["acceptance"] > 0.25
