"""Between walls too, the bias check is 1 at the target and warns of a step that is too long."""

import math
import warnings

import pytest
import torch
from torch.distributions import Beta, Dirichlet, Exponential

from torch_spla import Ball, Box, FunctionTerm, Simplex, SPLASampler
from torch_spla.kernels.randomness import Key
from torch_spla.mcmc.integrators import potential_gradient
from torch_spla.posterior.sums import Statistics, TensorSums

COUNTS = torch.tensor([1.0, 3.0, 6.0])


def in_ball(*shape):
    direction = torch.nn.functional.normalize(torch.randn(shape), dim=-1)
    return direction * torch.rand(*shape[:-1], 1) ** (1 / shape[-1])


# The terms, exact draws of a given leading shape, and the gradient of minus the log density.
LAWS = {
    "above": ([Box(lower=1)], lambda n: 1 + Exponential(1.0).sample(n), torch.ones_like),
    "below": ([Box(upper=0)], lambda n: -torch.randn(n).abs(), torch.clone),
    "far wall": ([Box(lower=-100)], torch.randn, torch.clone),
    "wide": ([Box(-1e30, 1e30)], torch.randn, torch.clone),
    "open": ([Box(lower=-math.inf)], torch.randn, torch.clone),
    "between": ([Box(0, 1)], Beta(3.0, 1.0).sample, lambda x: -2 / x),
    "ball": ([Ball(2, center=1, dim=-1)], lambda n: 1 + 2 * in_ball(*n, 3), torch.zeros_like),
    "orthant": ([Ball(), Box(lower=0)], lambda n: in_ball(*n, 2).abs(), torch.zeros_like),
    "simplex": ([Simplex()], Dirichlet(COUNTS).sample, lambda x: (1 - COUNTS) / x),
}


def check_of(terms, draws, gradient, temperature=1.0):
    sums = TensorSums(draws[0] + 10)  # a poor centre must cost nothing
    for x in draws:
        sums.add_draw(x)
        sums.add_gradient(x, potential_gradient(x, temperature * gradient(x), terms, Key(0, 0, 0)))
    return Statistics.of(sums.estimates(), torch.float32, temperature)


@pytest.mark.parametrize("law", LAWS)
def test_exact_draws_give_one_at_any_temperature(law):
    terms, draw, gradient = LAWS[law]
    draws = draw((20, 2000))
    found, hot = (check_of(terms, draws, gradient, heat) for heat in (1.0, 3.0))
    assert ((found.bias - 1).abs() < 4 * found.bias_error).all() and found.bias_error.max() < 0.05
    torch.testing.assert_close(hot, found)


def test_the_error_of_one_chain_is_calibrated():
    found = check_of([Box(0, 1)], torch.rand(500, 1, 400), torch.zeros_like)
    assert found.bias_error.square().mean().sqrt() == pytest.approx(
        float(found.bias.std()), rel=0.2
    )


def test_walls_of_unknown_shape_give_nan():
    own = FunctionTerm(lambda x: 0.0, lambda x, step: x.relu(), constraint=True)
    draws = Dirichlet(COUNTS).sample((4, 8))
    for terms in ([own], [own, Ball()], [Simplex(), Box(upper=1)]):
        assert check_of(terms, draws, torch.zeros_like).bias.isnan().all()


def run(term, start, gradient, lr, steps, **options):
    x = start.clone().requires_grad_()
    sampler = SPLASampler({"x": x}, lr=lr, terms=[term], momentum=0.8, seed=0, **options)
    collector = sampler.collect(warmup_steps=200)
    for _ in range(steps):
        x.grad = gradient(x.detach())
        sampler.step()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = collector.posterior()
    return posterior, any("bias check" in problem for problem in posterior.problems())


def tilt(x):
    return torch.tensor([0.0, 4.0, 8.0]).expand_as(x).clone()


@pytest.mark.parametrize(
    ("term", "start", "gradient", "lr", "temperature"),
    [
        (Box(lower=0), torch.ones(50), torch.clone, 0.1, 4.0),
        (Ball(dim=1), torch.zeros(20, 3), torch.zeros_like, 0.001, 1.0),
        (Simplex(), torch.ones(20, 3) / 3, tilt, 0.002, 1.0),
    ],
)
def test_a_short_step_passes(term, start, gradient, lr, temperature):
    steps = 3000 if isinstance(term, Ball) else 1500  # a curved wall needs the shortest step
    posterior, warned = run(term, start, gradient, lr, steps, temperature=temperature)
    assert posterior.diagnostics()["x"]["bias"].mean() == pytest.approx(1, abs=0.12)
    assert not warned


def test_a_long_step_in_a_box_is_warned_of():
    posterior, warned = run(Box(lower=0), torch.ones(50), torch.ones_like, 0.5, steps=1000)
    assert posterior.mean["x"].mean() > 1.2 and warned  # the exact mean is 1


def test_a_long_step_on_a_simplex_is_warned_of():
    posterior, warned = run(Simplex(), torch.ones(20, 3) / 3, tilt, 0.05, steps=1000)
    assert posterior.mean["x"][:, 2].mean() > 0.16 and warned  # the exact mean is 0.12


@pytest.mark.slow
def test_a_flat_ball_in_many_dimensions_is_warned_of():
    posterior, warned = run(Ball(), torch.zeros(50), torch.zeros_like, 4e-4, steps=4000)
    assert 52 * posterior.std["x"].square().mean() < 0.95 and warned  # exactly, 1
