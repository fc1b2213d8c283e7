"""The scale of many effects, in which their small step-size biases add up."""

from dataclasses import replace

import pytest
import torch

from torch_spla import L1, SamplingWarning, sample
from torch_spla.adaptation import shared_scales
from torch_spla.run.unadjusted_warmup import UnadjustedWarmup


def laplace_effects(count):
    """A loss whose one site is a log scale and then its effects, and the log scale's moments."""
    torch.manual_seed(0)
    y = torch.distributions.Laplace(0.0, 1.0).sample((count,)) + torch.randn(count)

    def loss(sites):
        log_scale, x = sites["w"][0], sites["w"][1:]
        prior = x.abs().sum() / log_scale.exp() + count * log_scale + log_scale**2 / 2
        return prior + (x - y).square().sum() / 2

    grid, seen, tail = torch.linspace(-0.6, 0.6, 241).double(), y.double(), torch.special.log_ndtr
    b = grid.exp()[:, None]
    sides = torch.logaddexp(tail(seen - 1 / b) - seen / b, tail(-seen - 1 / b) + seen / b)
    weights = torch.softmax((sides + 0.5 / b**2 - b.log()).sum(1) - grid**2 / 2, 0)
    mean = float(weights @ grid)
    sd = float(weights @ (grid - mean) ** 2) ** 0.5
    return loss, {"w": torch.cat([torch.zeros(1), y / 2])}, mean, sd


def assert_right(posterior, mean, sd):
    """To three standard errors at an ESS of 400."""
    assert abs(posterior.mean["w"][0] - mean) < 0.15 * sd
    assert abs(posterior.std["w"][0] / sd - 1) < 0.11


def test_a_shorter_step_makes_the_scale_right():
    loss, init, mean, sd = laplace_effects(1000)
    posterior = sample(loss, init, num_chains=16, exact=False, progress=False)
    assert not posterior.info["exact"]
    assert_right(posterior, mean, sd)


def test_a_run_too_short_to_start_again_names_the_scale():
    loss, init, mean, sd = laplace_effects(1000)
    with pytest.warns(SamplingWarning) as caught:
        posterior = sample(loss, init, num_chains=16, exact=False, max_steps=300, progress=False)
    assert any("the step size biases w[0]" in str(warning.message) for warning in caught)
    assert posterior.mean["w"][0] - mean > 0.2 * sd


@pytest.mark.slow
def test_hmc_takes_over_if_shorter_steps_do_not_help(monkeypatch):
    no_cuts = replace(shared_scales.SHARED_SCALES, cuts=(1.0, 1.0))
    monkeypatch.setattr(shared_scales, "SHARED_SCALES", no_cuts)
    monkeypatch.setattr("torch_spla.run.choice._MAX_SIZE", 100)
    loss, init, mean, sd = laplace_effects(1000)
    posterior = sample(loss, init, num_chains=16, progress=False)
    assert posterior.info["exact"]
    assert_right(posterior, mean, sd)


@pytest.mark.parametrize("loss", [lambda x: x.square() / 2, torch.cosh], ids=["square", "cosh"])
def test_independent_elements_share_no_scale(loss, monkeypatch):
    found, plan_draws = [], UnadjustedWarmup.plan_draws

    def watched(warmup, *arguments):
        found.append(bool(warmup._scales))
        return plan_draws(warmup, *arguments)

    monkeypatch.setattr(UnadjustedWarmup, "plan_draws", watched)
    sample(lambda s: loss(s["x"]).sum(), {"x": torch.zeros(1100)}, {"x": L1(1.0)}, progress=False)
    assert found and not any(found)
