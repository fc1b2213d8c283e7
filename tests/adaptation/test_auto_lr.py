import copy
import io
import pickle
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_spla as spla
from torch_spla import L1, Gaussian, SamplingWarning, SPLASampler, torch_kernels
from torch_spla.kernels.operands import AutoRule
from torch_spla.kernels.randomness import Key
from torch_spla.mcmc.auto_step import auto_step_


def steps(sampler, loss, count):
    for _ in range(count):
        sampler.zero_grad()
        loss().backward()
        sampler.step()


def assert_the_kernel_is_the_general_step(size, descends, rate, term, monkeypatch):
    x, grad, velocity = torch.randn(3, 2, size)
    term = {"none": [], "l1": [L1(3.0, center=torch.randn(size))], "l2": [Gaussian(3.0)]}[term]
    rule = AutoRule(0.1, descends, rate, torch.rand(size) if size % 2 else 0.4, 0.9, 0.7, 2.0)
    curvature, key, found = 0.1 + torch.rand(2, size), Key(1, 2, 3), []
    noise, still = torch.zeros(2, size), rule._replace(descends=False, momentum=0.0)
    auto_step_(x.clone(), None, (noise, curvature.clone()), [], still, key, False)
    noise = noise.view(-1)
    with monkeypatch.context() as patch:
        for is_twin in (False, True):
            state = (x.clone(), velocity.clone(), curvature.clone())
            if is_twin:
                own = lambda x, key: noise[key.offset :][:size].view_as(x).clone()  # noqa: E731
                patch.setattr("torch_spla.kernels.torch.updates.normal_like", own)
                with torch_kernels():
                    sums = auto_step_(state[0], grad, state[1:], term, rule, key, True)
            else:
                sums = auto_step_(state[0], grad, state[1:], term, rule, key, True)
            found.append((state, sums.float()[slice(None) if descends else slice(0, 3, 2)]))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


@given(
    st.integers(1, 400),
    st.booleans(),
    st.sampled_from([0.0, 0.1]),
    st.sampled_from(["none", "l1", "l2"]),
)
def test_the_kernel_is_the_general_step(size, descends, rate, term):
    assert_the_kernel_is_the_general_step(size, descends, rate, term, pytest.MonkeyPatch)


@pytest.mark.parametrize(("batch", "noise", "prior"), [(50, 1.0, 1.0), (400, 0.01, 10.0)])
def test_linear_regression_matches_its_closed_form(batch, noise, prior):
    X = torch.randn(400, 8) @ (torch.eye(8) + 0.1) * torch.logspace(-1, 1, 8)
    y = X @ torch.randn(8) + noise * torch.randn(400)
    covariance = torch.linalg.inv(X.double().T @ X.double() / noise**2 + torch.eye(8) / prior**2)
    mean, sd = covariance @ (X.T @ y).double() / noise**2, covariance.diag().sqrt()
    w = torch.zeros(8, requires_grad=True)
    sampler = SPLASampler({"w": w}, terms=[Gaussian(prior)], num_data=400, seed=0)
    collector = sampler.collect(thin=10)
    for rows in torch.rand(14_000 * batch // 400, 400).argsort(1).view(-1, batch):
        w.grad = X[rows].T @ (X[rows] @ w.detach() - y[rows]) / (batch * noise**2)
        sampler.step()
    posterior = collector.posterior()
    assert ((posterior.mean["w"] - mean) / sd).abs().max() < 0.3
    assert (posterior.std["w"] / sd - 1).abs().max() < 0.15
    assert posterior.info["kinetic_temperature"] == pytest.approx(1, abs=0.2)


PATHS = torch.arange(600).view(-1, 2).T
LAWS = {  # a statistic of each, and its exact mean
    "L1": (L1(50.0), lambda x: x.abs(), 1 / 50),
    "a tensor of scales": (Gaussian(torch.tensor([1e-3, 10.0])), lambda x: x[:, 1] ** 2, 100),
    "GroupLasso": (spla.GroupLasso(4.0), lambda x: x.norm(dim=1), 2 / 4),
    "EdgeTV": (spla.EdgeTV(PATHS, 30.0), lambda x: (x[::2] - x[1::2]).abs(), 1 / 30),
    "Box": (spla.Box(0.0, 0.01), lambda x: x**2, 1e-4 / 3),
    "Ball": (spla.Ball(2.0, dim=1), lambda x: x.square().sum(1), 2),
    "Simplex": (spla.Simplex(), lambda x: x**2, 1 / 3),
    "your own": (
        spla.FunctionTerm(lambda x: 5 * x.abs().sum(), lambda x, t: x - x.clamp(-5 * t, 5 * t)),
        lambda x: x.abs(),
        1 / 5,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_every_kind_of_term_gets_its_law(name):
    term, statistic, expected = LAWS[name]
    x = torch.full((600, 2), 0.005, requires_grad=True)
    draws = SPLASampler({"x": x}, terms=[term], warmup_steps=400, seed=0).draws(None, thin=40)
    found = torch.stack([statistic(next(draws)["x"]).mean() for _ in range(20)][4:])
    assert found.mean().item() == pytest.approx(expected, rel=0.07)


def test_temperature_widens_the_law():
    x = torch.zeros(4000, requires_grad=True)
    sampler = SPLASampler([x], temperature=1e-4, warmup_steps=800, seed=0)
    steps(sampler, lambda: (x - 0.1).square().sum() / 2, 1000)
    assert (x.mean().item(), x.std().item()) == pytest.approx((0.1, 0.01), rel=0.05)


def network(dtype=torch.float32):
    torch.manual_seed(0)
    net, X = (
        nn.Sequential(nn.Linear(3, 9), nn.Tanh(), nn.Linear(9, 1)).to(dtype),
        torch.randn(20, 3),
    )
    groups = [
        {"params": net[0].named_parameters(), "terms": [spla.GroupLasso(2.0)]},
        {"params": [("w", net[2].weight)]},
        {"params": [("b", net[2].bias)], "lr": 1e-3},
    ]
    sampler = SPLASampler(groups, terms=[Gaussian(1.0)], num_data=20, warmup_steps=40, seed=3)
    return net, sampler, lambda: (net(X.to(dtype)) - X[:, :1]).square().mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 7, 20, 29, 50])
def test_a_run_resumes_bit_for_bit(stop, dtype):
    net, sampler, loss = network(dtype)
    steps(sampler, loss, stop)
    torch.save([net.state_dict(), sampler.state_dict()], file := io.BytesIO())
    steps(sampler, loss, 60 - stop)
    twin, resumed, loss = network(dtype)
    for target, state in zip((twin, resumed), torch.load(io.BytesIO(file.getvalue())), strict=True):
        target.load_state_dict(state)
    steps(resumed, loss, 60 - stop)
    torch.testing.assert_close(twin.state_dict(), net.state_dict(), rtol=0, atol=0)
    assert resumed.adapter.state_dict() == pickle.loads(pickle.dumps(sampler)).adapter.state_dict()
    assert "curvature" not in sampler.state[net[2].bias]


def test_a_stored_state_of_version_2_goes_on():
    saved = torch.load(Path(__file__).parents[1] / "data" / "sampler_state_v2.pt")
    net, sampler, loss = network()
    net.load_state_dict(saved["net"])
    sampler.load_state_dict(saved["sampler"])
    steps(sampler, loss, 20)
    torch.testing.assert_close(net.state_dict(), saved["later"], rtol=1e-3, atol=1e-4)


def test_a_scheduler_scales_the_step_and_a_scaler_is_undone():
    net, sampler, loss = network()
    steps(sampler, loss, 10)
    twin, scaled, loss = network()
    scaler, schedule = (
        torch.amp.GradScaler("cpu"),
        torch.optim.lr_scheduler.LambdaLR(scaled, lambda t: t < 10),
    )
    for _ in range(14):
        scaled.zero_grad()
        scaler.scale(loss()).backward()
        scaler.step(scaled)
        scaler.update()
        schedule.step()
    torch.testing.assert_close(twin.state_dict(), net.state_dict())


def test_only_the_kinetic_temperature_judges_a_network():
    net, sampler, loss = network()
    collector = sampler.collect(net, thin=5)
    steps(sampler, loss, 40)
    with pytest.raises(RuntimeError, match="first comes after 45 steps"):
        collector.posterior()
    net, X = network()[0], torch.randn(20, 3)
    for growth in (1, 30):
        sampler = SPLASampler(
            net.parameters(), terms=[Gaussian(1.0)], num_data=20, warmup_steps=400
        )
        collector = sampler.collect(net, thin=5)
        for scale in (1, growth):
            steps(sampler, lambda s=scale: (net(X) - s * torch.randn(20, 1)).square().mean(), 400)
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always")
            problems = collector.posterior().problems()
        assert ["kinetic temperature" in problem for problem in problems] == [True] * (growth > 1)


def test_warm_up_spares_trained_weights():
    X, net = torch.randn(400, 20), nn.Sequential(nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 20))
    known = copy.deepcopy(net)(X).detach()
    sampler = SPLASampler(net.parameters(), num_data=10**6, warmup_steps=60, seed=0)
    worst = 0.0
    for rows in torch.randint(400, (60, 32)):
        noisy = known[rows] + 0.1 * torch.randn(32, 20)
        steps(sampler, lambda r=rows, y=noisy: (net(X[r]) - y).square().sum(1).mean() * 50, 1)
        worst = max(worst, ((net(X) - known).square().mean() / known.var()).item())
    assert worst < 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": "fast"}, "lr must be one number or 'auto'"),
        ({"warmup_steps": 0}, "needs warmup_steps"),
        ({"warmup_steps": -1}, "warmup_steps"),
        ({"temperature": 0}, "temperature above 0"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SPLASampler([torch.zeros(1, requires_grad=True)], **options)


def test_dropout_that_is_on_is_reported():
    net = nn.Sequential(nn.Dropout(), nn.Linear(2, 1))
    sampler = SPLASampler(net.parameters(), terms=[Gaussian(1.0)], warmup_steps=2)
    sampler.collect(net)
    with pytest.warns(SamplingWarning, match="dropout layer '0' is on"):
        steps(sampler, lambda: net(torch.ones(2)).square().sum(), 3)
