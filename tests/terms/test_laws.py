"""Each term samples a known law. A bias is in sds for a mean, and relative for a variance."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_spla.pyro
from tests.reference.laws import assert_close_to, assert_moments, quadrature, settle
from torch_spla import (
    L1,
    AbsoluteLoss,
    Ball,
    Box,
    ElasticNet,
    FunctionTerm,
    Gaussian,
    GridTV,
    GroupLasso,
    HingeLoss,
    NuclearNorm,
    QuantileLoss,
    Simplex,
    sample,
)
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import Rule
from torch_spla.mcmc.integrators import step_

both_rules = pytest.mark.parametrize("momentum", [None, 0.8])
HALF_NORMAL = math.sqrt(2 / math.pi), 1 - 2 / math.pi
QUARTER_DISC = 4 / (3 * math.pi), 1 / 4 - (4 / (3 * math.pi)) ** 2


def chains(terms, start, lr, time, momentum, gradient=None, count=3000):
    """Independent draws: many chains after `time`, which momentum covers in fewer steps."""
    x = torch.as_tensor(start).float()
    x = x.expand(count, *x.shape).clone()
    velocity = None if momentum is None else torch.zeros_like(x)
    for step in range(int(time / lr / (1 if momentum is None else 4))):
        grad = None if gradient is None else gradient(x)
        step_(x, grad, velocity, terms, Rule(lr, momentum, 1.0), Key(0, step, 0))
    return x


def positive(**options):
    return FunctionTerm(
        lambda x: torch.where((x >= 0).all(), 0.0, math.inf), lambda x, _: x.relu(), **options
    )


@both_rules
@pytest.mark.parametrize(
    ("term", "potential"),
    [
        (L1(2, center=1), lambda x: 2 * abs(x - 1)),
        (Gaussian(0.7, center=-1), lambda x: (x + 1) ** 2 / 0.98),
        (ElasticNet(1, 2), lambda x: abs(x) + x**2),
    ],
)
def test_elementwise_priors(term, potential, momentum):
    x = chains([term], [0.0] * 4, 0.005, 4, momentum)
    assert_moments(x, *quadrature(potential), bias=0.03)


@both_rules
def test_the_norm_of_a_group_is_gamma(momentum):
    x = chains([GroupLasso(3, groups=[0, 1, 0, 0])], [0.0] * 4, 0.004, 4, momentum)
    assert_moments(x[:, [0, 2, 3]].norm(dim=1), 3 / 3, 3 / 9, bias=0.04)
    assert_moments(x[:, 1], 0, 2 / 9, bias=0.04)


@both_rules
def test_the_nuclear_norm_is_gamma(momentum):
    # Any norm of n elements is Gamma(n, lam) under exp(-lam * norm).
    x = chains([NuclearNorm(3)], torch.zeros(2, 2), 0.008, 4, momentum, count=600)
    assert_moments(torch.linalg.svdvals(x).sum(1), 4 / 3, 4 / 9, bias=0.1)


@both_rules
def test_total_variation(momentum):
    x = chains([GridTV(3)], [0.0] * 4, 0.002, 1.5, momentum)
    assert_moments(x.diff(), 0, 2 / 9, bias=0.04)
    x = chains([GridTV(2)], torch.zeros(2, 3), 0.002, 1.5, momentum, count=1000)
    assert_moments(torch.func.vmap(GridTV())(x), 5 / 2, 5 / 4, bias=0.1)


A, Y = np.array([1.0, 2.0, -1.5, 0.5, 0.0]), np.array([1.0, -1, -1, 1, 1])


@both_rules
@pytest.mark.parametrize(
    ("term", "loss"),
    [
        (AbsoluteLoss(A[:, None], Y), lambda fit: abs(Y - fit)),
        (AbsoluteLoss(A[:, None], Y, batch_size=8), lambda fit: abs(Y - fit)),
        (
            QuantileLoss(A[:, None], Y, quantile=0.7, lam=2),
            lambda fit: np.maximum(1.4 * (Y - fit), 0.6 * (fit - Y)),
        ),
        (HingeLoss(A[:, None], Y, lam=2), lambda fit: 2 * np.maximum(0, 1 - Y * fit)),
    ],
)
def test_row_losses(term, loss, momentum):
    x = chains([term], [0.0], 0.004, 2.5, momentum, count=2000)
    assert_moments(x, *quadrature(lambda w: loss(w[:, None] * A).sum(1)), bias=0.06)


@pytest.mark.parametrize("momentum", [None, 0.0, 0.9])
@pytest.mark.parametrize("term", [Box(lower=0), positive(constraint=True)])
def test_half_normal_at_a_large_step(term, momentum):
    x = settle(torch.ones(30_000), lambda x: x, 120, lr=0.05, momentum=momentum, terms=[term])
    assert x.mean() == pytest.approx(0.798, rel=0.03) and x.min() > 0
    assert_moments(x, *HALF_NORMAL, bias=0.03)


def test_temperature_zero_projects():
    x = settle(torch.ones(2), lambda x: x + 1, 50, lr=0.1, temperature=0, terms=[Box(0)])
    assert x.tolist() == [0, 0]


@both_rules
def test_a_box_is_uniform_even_if_a_step_is_wider(momentum):
    assert_moments(chains([Box(1, 2)], [1.5], 2.0, 80, momentum), 1.5, 1 / 12)


@both_rules
def test_a_ball_is_uniform(momentum):
    x = chains([Ball(2, center=1)], [1.0] * 3, 0.005, 2, momentum)
    assert_moments(((x - 1).norm(dim=1) / 2) ** 3, 1 / 2, 1 / 12, bias=0.06)


@both_rules
@pytest.mark.parametrize("alpha", [[1.0] * 2, [1.0] * 5, [3.0, 4.0, 6.0]])
def test_the_simplex_gives_dirichlet_laws(alpha, momentum):
    alpha = torch.tensor(alpha)
    law, lr = torch.distributions.Dirichlet(alpha), 2e-3 if len(alpha) == 2 else 2e-4
    x = chains([Simplex()], law.mean, lr, 400 * lr, momentum, lambda x: (1 - alpha) / x, 2000)
    assert (x > 0).all() and not torch.func.vmap(Simplex())(x).any()
    for draws, mean, variance in zip(x.T, law.mean, law.variance, strict=True):
        assert_moments(draws, mean, variance, bias=0.04)


@both_rules
def test_two_constraints(momentum):
    x = chains([Ball(), Box(0)], [0.3, 0.3], 0.002, 0.6, momentum)
    assert (x > 0).all() and (x.norm(dim=1) <= 1 + 1e-6).all()
    assert_moments(x, *QUARTER_DISC, bias=0.03)


def squares(sites):
    return sites["x"].square().sum() / 2


WIDTHS = torch.tensor([1e-3, 1.0, 1e3])
ALPHA = torch.tensor([60.0, 20.0, 6.0])
DIRICHLET = torch.distributions.Dirichlet(ALPHA)


@pytest.mark.parametrize(
    ("loss", "init", "terms", "mean", "variance"),
    [
        (squares, [-5.0, 0.0], Box(0), *HALF_NORMAL),
        (squares, [-5.0, 0.0], positive(), *HALF_NORMAL),
        (None, [0.0] * 3, Box(0, WIDTHS), WIDTHS / 2, WIDTHS**2 / 12),
        (None, [9.0] * 3, Ball(2), 0, 4 / 5),
        (None, [0.0] * 3, Simplex(), 1 / 3, 1 / 18),
        (
            lambda sites: (1 - ALPHA) @ sites["x"].log(),
            [1 / 3] * 3,
            Simplex(),
            DIRICHLET.mean,
            DIRICHLET.variance,
        ),
    ],
)
def test_constraints_under_sample(loss, init, terms, mean, variance):
    draws = sample(loss, {"x": init}, {"x": terms}, progress=False).get_samples()["x"]
    assert not torch.func.vmap(terms)(draws).any() and (draws != 0).all()
    assert_close_to(draws, mean, variance**0.5)


def test_a_constraint_as_a_pyro_factor():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
        torch_spla.pyro.factor("positive", Box(lower=0), x)

    draws = torch_spla.pyro.sample(model, progress=False).get_samples()["x"]
    assert draws.min() > 0
    assert_close_to(draws, HALF_NORMAL[0], HALF_NORMAL[1] ** 0.5)


def test_a_capped_simplex_under_momentum():
    """Uniform on the triangle between the midpoints: each share is (1 - Beta(1, 2)) / 2."""
    x = torch.full((4000, 3), 1 / 3)
    velocity, terms = torch.zeros_like(x), [Simplex(), Box(upper=0.5)]
    for step in range(400):
        step_(x, None, velocity, terms, Rule(1e-4, 0.9, 1.0), Key(0, step, 0))
    assert x.max() <= 0.5
    assert_moments(x[:, 0], 1 / 3, 1 / 72, bias=0.03)
