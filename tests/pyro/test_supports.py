"""Supports, invalid data, and the search for a start."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.reference.laws import assert_close_to, quadrature
from torch_spla.pyro import sample
from torch_spla.pyro.model_target import ModelTarget, running_models

Y = torch.tensor([1.0, 3.0, 2.0])


def observing(likelihood, scale=1.0):
    def model():
        fn, y = likelihood(pyro.sample("x", dist.Normal(0.0, scale)))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", fn, obs=y)

    return model


def shifted_exponential(x):
    shift = dist.transforms.AffineTransform(x, 1.0)
    return dist.TransformedDistribution(dist.Exponential(1.0), shift), Y


WALLS_AT_ONE = [
    lambda x: (dist.Exponential(1.0), Y - x),
    lambda x: (dist.HalfNormal(1.0), Y - x),
    lambda x: (dist.Gamma(1.0, 1.0), Y - x),
    lambda x: (dist.Pareto((x - 1).exp(), 2.0), Y),
    shifted_exponential,
]


@pytest.mark.parametrize("likelihood", WALLS_AT_ONE)
def test_the_potential_is_infinite_outside_a_support_that_moves(likelihood):
    with running_models():
        target = ModelTarget(observing(likelihood), (), {})
        values, _ = target.evaluate({"x": torch.tensor([0.9, 1.1])})
    assert values[0].isfinite() and values[1] == torch.inf


def test_a_fixed_support_costs_nothing():
    target = ModelTarget(observing(lambda x: (dist.Exponential(x.exp()), Y)), (), {})
    assert not target.sites.supports.guards


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_the_posterior_of_a_threshold():
    mean, variance = quadrature(
        lambda x: x**2 / 2 + np.square(Y.numpy()[:, None] - x).sum(0) / 18, high=1
    )
    draws = sample(observing(lambda x: (dist.HalfNormal(3.0), Y - x))).get_samples()["x"]
    assert_close_to(draws, mean, variance**0.5, (0.15, 0.12))


def raising(x):
    torch.linalg.cholesky((x - 20).view(1, 1))
    return dist.Normal(x, 1.0), Y


@pytest.mark.parametrize(
    ("likelihood", "low", "high"),
    [
        (lambda x: (dist.Uniform(0.0, x), 20 * Y), 60, torch.inf),
        (lambda x: (dist.Normal(0.0, (1e-3 - x**2).sqrt()), Y), -0.032, 0.032),
        (lambda x: (dist.Normal(torch.where(x > 1, (x - 1).sqrt(), 0), 1.0), Y), 1, torch.inf),
        (raising, 20, torch.inf),
    ],
)
def test_starts_are_valid_and_differ(likelihood, low, high):
    with running_models():
        x = ModelTarget(observing(likelihood, 50.0), (), {}).starts(8)["x"]
    assert ((low < x) & (x < high)).all() and len(x.unique()) == 8


@pytest.mark.parametrize("validation", [False, True])
@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda x: (dist.Bernoulli(logits=x), Y), "'y' observes 3.0"),
        (lambda x: (dist.Poisson(x.exp()), Y / 2), "'y' observes 0.5"),
        (lambda x: (dist.Exponential(x.exp()), -Y), "'y' observes -1.0"),
        (lambda x: (dist.Bernoulli(1.5), Y * 0), "'y' has an invalid probs"),
        (lambda x: (dist.Uniform(x, x + 1), Y), "no valid starting point.*'y' is -inf"),
        (lambda x: raising(-x.abs()), "no valid starting point.*after the site 'x'"),
    ],
)
def test_what_is_never_valid_is_named(likelihood, message, validation):
    with pyro.validation_enabled(validation), pytest.raises(ValueError, match=message):
        sample(observing(likelihood))


def test_bad_data_is_found_in_any_batch():
    y = torch.ones(100).index_fill(0, torch.tensor(71), 2.0)

    def model():
        odds = pyro.sample("odds", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 100, subsample_size=3) as rows:
            pyro.sample("label", dist.Bernoulli(logits=odds), obs=y[rows])

    with pytest.raises(ValueError, match="'label' observes 2.0"):
        sample(model)


def test_a_placeholder_under_a_mask_is_no_error():
    labels = torch.tensor([1, -1, 0])

    def likelihood(x):
        return dist.Categorical(logits=torch.stack([x, -x])).mask(labels >= 0), labels

    with running_models():
        _, grads = ModelTarget(observing(likelihood), (), {}).evaluate({"x": torch.ones(1)})
    assert grads["x"].item() == pytest.approx(1 + 2 * np.tanh(1))
