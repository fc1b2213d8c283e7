import math
import signal

import numpy as np
import pytest
import torch

from tests.reference.laws import assert_moments, quadrature, settle
from torch_spla import L1, DivergenceError, EdgeTV, ProxTerm, SamplingWarning, SPLASampler
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import normal_like

MANY = torch.zeros(40_000)
RULES = pytest.mark.parametrize("momentum", [None, 0.0, 0.8])
SHORT_RUN = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")


class Pull(ProxTerm):
    """(x - to)^2 / 2, as a user would write it."""

    def __init__(self, to):
        super().__init__()
        self.to_ = to

    def forward(self, x):
        return (x - self.to_).square().sum() / 2

    def prox(self, x, step):
        return (x + step * self.to_) / (1 + step)


class NoisyAbs(ProxTerm):
    """The paper's toy: g(x, s) = |x| + x s."""

    def forward(self, x):
        return x.abs().sum()

    def prox(self, x, step):
        return torch.nn.functional.softshrink(x - step * torch.randn_like(x), step)


def parameter(*shape):
    return torch.zeros(shape, requires_grad=True)


@RULES
@pytest.mark.parametrize("order", [1, -1])
def test_steps_follow_the_equations(backend, momentum, order):
    terms = [L1(2.0), Pull(3.0), EdgeTV([[0, 1], [1, 2]])][::order]
    x = torch.randn(50, dtype=torch.float64, requires_grad=True)
    sampler = SPLASampler([x], 0.1, terms, momentum, temperature=0.5, num_data=7, seed=4)
    expected, w = x.detach().clone(), 0

    def chain(z):
        for term in terms:
            z = term.prox(z, 0.1)
        return z

    for step in range(4):
        x.grad = x.detach().sin()
        sampler.step()
        noise, moved = normal_like(expected, Key(4, step, 0)), expected - 0.7 * expected.sin()
        if momentum is None:
            expected = chain(moved + math.sqrt(2 * 0.1 * 0.5) * noise)
        else:
            a = w + chain(moved) - expected
            w = momentum * a + math.sqrt((1 - momentum**2) * 0.1 * 0.5 / 2) * noise
            expected = expected + a + w
        torch.testing.assert_close(x.detach(), expected)


@RULES
def test_gaussian_has_the_exact_variance_of_its_scheme(backend, momentum):
    draws = settle(MANY, lambda x: x - 2, 120, lr=0.3, momentum=momentum, temperature=1.5)
    assert_moments(draws, 2, 1.5 / (1 - 0.3 / 2) if momentum is None else 1.5)


@pytest.mark.parametrize(("momentum", "steps"), [(None, 2500), (0.9, 400)])
@pytest.mark.parametrize("term", [L1(1.0), NoisyAbs()], ids=["l1", "stochastic"])
def test_laplace_without_a_smooth_loss(term, momentum, steps):
    draws = settle(MANY[:15_000], None, steps, lr=0.01, terms=[term], momentum=momentum)
    # Momentum amplifies a stochastic term's noise by (1 + b) / (1 - b), which heats the chain.
    heat = 1 + 0.01 / 2 * 19 if momentum and term.stochastic else 1
    assert_moments(draws, 0, 2 * heat**2, bias=0.03)


@RULES
def test_loss_and_two_terms_match_quadrature(momentum):
    mean, variance = quadrature(lambda x: (x - 2) ** 2 / 2 + 1.5 * np.abs(x) + (x + 1) ** 2 / 2)
    terms = [L1(1.5), Pull(-1.0)]
    draws = settle(MANY, lambda x: x - 2, 600, lr=0.005, terms=terms, momentum=momentum)
    assert_moments(draws, mean, variance, bias=0.02)


@RULES
def test_temperature_zero_finds_the_mode(momentum):
    y = torch.tensor([3.0, 0.5, -2.0])
    options = {"lr": 0.1, "terms": [L1()], "momentum": momentum, "temperature": 0}
    mode = settle(torch.zeros(3), lambda x: x - y, 300, **options)
    torch.testing.assert_close(mode, torch.tensor([2.0, 0.0, -1.0]), atol=1e-4, rtol=0)


def test_a_term_can_share_the_mini_batch_of_the_loss():
    x, term = parameter(1), Pull(None)

    def closure():
        term.to_ = batch = 5.0
        loss = (x - batch).square().sum() / 2
        loss.backward()
        return loss

    assert SPLASampler([x], 0.5, [term], temperature=0).step(closure).item() == 12.5
    assert x.item() == pytest.approx((2.5 + 0.5 * 5) / 1.5)


def test_seeds(backend):
    def run(seed):
        x = parameter(5)
        terms = [NoisyAbs(), EdgeTV([[0, 1, 2], [1, 2, 3]], batch_size=2)]
        draws = SPLASampler({"x": x}, 0.1, terms, seed=seed).draws(None, thin=3)
        return torch.stack([next(draws)["x"] for _ in range(3)])

    before = torch.get_rng_state()
    first = run(1)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(99)
    assert torch.equal(first, run(1))
    assert not torch.equal(first, run(2))
    unseeded = run(None)
    assert not torch.equal(unseeded, run(None))
    torch.manual_seed(99)
    assert torch.equal(unseeded, run(None))


@SHORT_RUN
def test_sample_keeps_what_draws_yields():
    def sampler():
        x = parameter(2)
        return SPLASampler({"x": x}, 0.1, [NoisyAbs()], seed=0), lambda: x.square().sum()

    first, loss = sampler()
    posterior = first.sample(loss, 10, warmup_steps=6, thin=3)
    second, loss = sampler()
    lazily = second.draws(loss, thin=3)
    expected = torch.stack([next(lazily)["x"] for _ in range(12)])[2:]
    assert torch.equal(posterior.get_samples()["x"], expected)
    unadjusted = {"exact": False, "acceptance": None, "divergences": 0}
    assert posterior.info == {"warmup_steps": 6, "steps": 30} | unadjusted


def test_a_subclass_prox_is_not_bypassed_by_the_fused_pass():
    class Doubled(L1):
        def prox(self, x, step):
            return super().prox(x, 2 * step)

    assert settle(torch.ones(1), None, 1, lr=0.1, terms=[Doubled()], temperature=0) == 0.8


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("lr", bad) for bad in (-1, math.nan, math.inf, "0.1")],
        *[("momentum", bad) for bad in (-0.1, 1, math.nan)],
        ("temperature", -1),
        ("num_data", 0),
        ("seed", 1.5),
        ("seed", -1),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        SPLASampler([parameter(1)], **{"lr": 0.1, name: value})


def test_bad_registration_changes_nothing():
    x, small = torch.ones(3, requires_grad=True), torch.ones(1, requires_grad=True)
    sampler = SPLASampler([x, small], 0.1, temperature=0)
    with pytest.raises(ValueError, match="not a parameter that the sampler holds"):
        sampler.register(L1(), [x, parameter(3)])
    with pytest.raises(ValueError, match="one row for each"):
        sampler.register(EdgeTV([[0], [2]]))
    with pytest.raises(TypeError, match="ProxTerm"):
        sampler.register(abs)
    with pytest.raises(ValueError, match="num_samples"):
        sampler.sample(None, 0, warmup_steps=5)
    assert sampler.steps == 0
    sampler.step()
    assert x.tolist() == [1, 1, 1]


def test_divergence_names_step_parameter_and_remedy_and_keeps_draws(backend):
    x = torch.ones(2, requires_grad=True)
    sampler = SPLASampler({"weights": x}, 10.0, seed=0)
    with pytest.raises(DivergenceError, match=r"step \d+.*'weights'.*smaller lr") as caught:
        sampler.sample(lambda: x.square().sum(), 1000)
    kept = caught.value.posterior.get_samples()["weights"]
    assert len(kept) == sampler.steps - 1 > 10
    assert kept.isfinite().all()


def test_ctrl_c_keeps_the_draws():
    x = parameter(2)
    sampler = SPLASampler([x], 0.1, seed=0)

    def loss():
        if sampler.steps == 20:
            signal.raise_signal(signal.SIGINT)
        return x.square().sum()

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as caught:
        sampler.sample(loss, 1000)
    draws = caught.value.posterior.get_samples()["param_0"]
    assert len(draws) in (20, 21)
    torch.testing.assert_close(caught.value.posterior.mean["param_0"], draws.mean(0))
    assert signal.getsignal(signal.SIGINT) is handler


def test_too_large_a_step_is_reported_and_a_small_one_is_not():
    x = parameter(20)
    with pytest.warns(SamplingWarning, match="step is too large"):
        found = SPLASampler([x], 1.0, seed=0).sample(lambda: x.square().sum() / 2, 2000)
    assert found.diagnostics()["param_0"]["bias"].mean() == pytest.approx(2, abs=0.1)
    sampler = SPLASampler([x], 0.05, [L1(0.5)], momentum=0.6, temperature=2, seed=0)
    found = sampler.sample(lambda: x.square().sum() / 2, 2000, 50, thin=2)
    assert found.diagnostics()["param_0"]["bias"].mean() == pytest.approx(1, abs=0.07)


@SHORT_RUN
@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(progress, capsys, monkeypatch):
    monkeypatch.setattr("torch_spla.progress._LOG_SECONDS", 0)
    SPLASampler([parameter(1)], 0.1).sample(None, 10, progress=progress)
    assert ("step" in capsys.readouterr().err) == progress


def test_too_small_a_step_is_not_called_too_large():
    x = torch.zeros(50, requires_grad=True)
    with pytest.warns(SamplingWarning) as caught:
        SPLASampler([x], 1e-3, seed=0).sample(lambda: x.square().sum() / 2, 2000, 200)
    said = " ".join(str(warning.message) for warning in caught)
    assert "too small" in said and "too large" not in said


def test_a_term_that_does_not_fit_names_the_parameter():
    with pytest.raises(ValueError, match="L1 cannot act on 'bias'"):
        SPLASampler(torch.nn.Linear(3, 2).named_parameters(), 0.1, [L1(torch.ones(2, 3))])
