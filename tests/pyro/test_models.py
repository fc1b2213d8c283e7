import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.nn import PyroModule, PyroSample

from benchmarks import models
from examples import bayesian_lasso
from tests.reference.laws import assert_close_to, quadrature
from torch_spla import L1, AbsoluteLoss, DivergenceError, EdgeTV, SamplingWarning
from torch_spla.pyro import factor, sample
from torch_spla.pyro.model_target import ModelTarget

PAIR = [[0], [1]]
SHORT_RUN = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")


def normal_vector(name, size, scale=1.0):
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def test_constrained_sites_with_a_support_that_moves():
    def model():
        top = pyro.sample("top", dist.Gamma(4.0, 2.0))
        pyro.sample("below", dist.Uniform(0.0, top))
        pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))

    posterior = sample(model)
    draws, shares = posterior.get_samples(), torch.tensor([0.2, 0.3, 0.5])
    assert_close_to(draws["top"], 2, 1)
    assert_close_to(draws["below"] / draws["top"], 0.5, 12**-0.5)
    assert_close_to(draws["shares"], shares, (shares * (1 - shares) / 11).sqrt())
    torch.testing.assert_close(posterior.mean["shares"], draws["shares"].mean(0))


def test_laplace_priors_become_a_prox_with_their_scale_and_mask():
    mask = torch.tensor([True, False])

    def model():
        prior = dist.Laplace(1.0, 2.0).expand([2]).mask(mask).to_event(1)
        with poutine.scale(scale=4.0):
            x = pyro.sample("x", prior)
        with pyro.plate("pair", 2), poutine.mask(mask=~mask):
            z = pyro.sample("z", dist.Laplace(1.0, 0.5))
        pyro.factor("data", -(x.square().sum() + z.square().sum()) / 2)

    posterior = sample(model)
    assert all(how.startswith("prox") for how in posterior.info["sites"].values())
    mean, variance = quadrature(lambda x: x**2 / 2 + 2 * np.abs(x - 1))
    assert_close_to(posterior.get_samples()["x"], [mean, 0], [variance**0.5, 1])
    assert_close_to(posterior.get_samples()["z"], [0, mean], [1, variance**0.5])


@pytest.mark.parametrize("as_factor", [False, True])
def test_a_hierarchical_laplace_keeps_its_normaliser(as_factor):
    def model():
        rate = pyro.sample("rate", dist.Gamma(20.0, 10.0))
        if as_factor:
            x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (3,)))
            factor("how", L1(rate), x, normalized=False)
            pyro.factor("normaliser", 3 * rate.log())
        else:
            pyro.sample("x", dist.Laplace(0.0, 1 / rate).expand([3]).to_event(1))

    posterior = sample(model)
    assert posterior.info["sites"]["how" if as_factor else "x"].startswith("subgradient")
    assert_close_to(posterior.get_samples()["rate"], 2, 20**0.5 / 10)
    assert_close_to(posterior.get_samples()["x"], 0, (2 * 100 / (19 * 18)) ** 0.5)


@pytest.mark.parametrize("route", ["prox", "subgradient"])
def test_factor(route):
    def model():
        x = pyro.sample("x", dist.Normal(torch.tensor([1.0, -1.0]), 1.0).to_event(1))
        if route == "prox":
            factor("tv", EdgeTV(PAIR, 1.0), x)
        else:
            factor("tv", EdgeTV(PAIR, 0.5), 2 * x)

    posterior = sample(model)
    assert posterior.info["sites"]["tv"].startswith(route)
    mean, variance = quadrature(lambda d: (d - 2) ** 2 / 4 + np.abs(d))
    assert_close_to(-posterior.get_samples()["x"].diff(), mean, variance**0.5)


def test_a_factor_on_a_constrained_site_acts_on_the_constrained_value():
    def model():
        factor("l1", L1(2.0), pyro.sample("x", dist.Gamma(5.0, 1.0)))

    assert_close_to(sample(model).get_samples()["x"], 5 / 3, 5**0.5 / 3)


@pytest.mark.parametrize("in_plate", [False, True])
def test_factor_means_the_same_to_other_inference(in_plate):
    value, term = torch.tensor([[1.0, -2.0], [0.5, 0.0], [4.0, 4.5]]), EdgeTV(PAIR, 0.7)

    def model(add):
        with pyro.plate("groups", 3):
            x = normal_vector("x", 2)
            if in_plate:
                add(x)
        if not in_plate:
            z = normal_vector("z", 2)
            add(z)

    def guide(_):
        with pyro.plate("groups", 3):
            pyro.sample("x", dist.Delta(value, event_dim=1))
        if not in_plate:
            pyro.sample("z", dist.Delta(value[0], event_dim=1))

    def ours(x):
        factor("tv", term, x)

    def by_hand(x):
        pyro.factor("tv", -0.7 * (x[..., 0] - x[..., 1]).abs())

    for elbo in (Trace_ELBO(), Trace_ELBO(2, max_plate_nesting=1, vectorize_particles=True)):
        assert elbo.loss(model, guide, ours) == pytest.approx(elbo.loss(model, guide, by_hand))


def test_enumerable_latents_are_summed_out():
    data = torch.tensor([-0.3, 0.1, 2.2, 2.9, 3.5])

    def model():
        centre = pyro.sample("centre", dist.Laplace(2.0, 1.0))
        with pyro.plate("rows", 5):
            which = pyro.sample("which", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(which * centre, 1.0), obs=data)

    def potential(c):
        rows = [np.logaddexp(-(y**2) / 2, -((y - c) ** 2) / 2) for y in data.tolist()]
        return np.abs(c - 2) - sum(rows)

    posterior = sample(model)
    mean, variance = quadrature(potential)
    assert posterior.info["sites"]["which"] == "enumerated"
    assert_close_to(posterior.get_samples()["centre"], mean, variance**0.5)


def logistic(x, y, batch):
    beta = normal_vector("beta", x.shape[1], 5.0)
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ beta), obs=y[rows])


def logistic_data(rows):
    x = torch.randn(rows, 6)
    x[:, 1] += x[:, 0]
    return x, torch.bernoulli(torch.sigmoid(x @ torch.linspace(-1, 1, 6)))


@pytest.mark.slow
def test_sub_sampled_logistic_regression_on_100_000_rows():
    x, y = logistic_data(100_000)
    # With this many rows, Newton's mode and Hessian are the full-data posterior to under 1%.
    mode, wide = torch.zeros(6).double(), x.double()
    for _ in range(10):
        p = torch.sigmoid(wide @ mode)
        hessian = wide.T @ (wide * (p * (1 - p))[:, None]) + torch.eye(6) / 25
        mode -= torch.linalg.solve(hessian, wide.T @ (p - y) + mode / 25)
    draws = sample(logistic, x, y, batch=256).get_samples()["beta"]
    assert_close_to(draws, mode, hessian.inverse().diag().sqrt())


@pyro.validation_enabled(False)  # as `sample` has it
def test_the_control_variate_is_exact_at_its_anchor_and_batches_are_fresh():
    x, y = logistic_data(103)
    at = {"beta": torch.randn(1, 6)}
    batched, full = (ModelTarget(logistic, (x, y, batch), {}) for batch in (10, None))
    assert not torch.equal(batched.gradient(at)["beta"], batched.gradient(at)["beta"])
    batched.recentre(at)
    torch.testing.assert_close(batched.gradient(at), full.gradient(at), atol=1e-3, rtol=1e-4)


def test_a_pyro_module_with_a_parameter():
    pyro.clear_param_store()
    layer = PyroModule[torch.nn.Linear](2, 1)
    layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))

    class Network(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = layer

        def forward(self, x, y):
            pyro.sample("y", dist.Normal(self.layer(x).squeeze(-1), 1.0).to_event(1), obs=y)

    x, y = torch.randn(20, 2), torch.randn(20)
    covariance = torch.linalg.inv(x.T @ x + torch.eye(2))
    mean = covariance @ x.T @ (y - layer.bias.detach())
    draws = sample(Network(), x, y).get_samples()["layer.weight"]
    assert_close_to(draws[:, 0], mean, covariance.diag().sqrt())
    assert layer.bias.grad is None


def test_what_cannot_work_is_refused_by_site_name():
    def discrete():
        pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Exponential(1.0))))

    def local():
        with pyro.plate("rows", 10, subsample_size=3):
            pyro.sample("effect", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="'count' is discrete"):
        sample(discrete)
    with pytest.raises(ValueError, match="'effect' is inside the sub-sampled plate 'rows'"):
        sample(local)


@SHORT_RUN
@pytest.mark.parametrize("rows", [6, 9])  # 6 draws, so that a mix-up of dimensions would not raise
def test_predictive_in_sequence_and_in_parallel(rows):
    x = torch.randn(rows, 2)

    def model(y=None):
        beta = normal_vector("beta", 2)
        factor("tv", EdgeTV(PAIR), beta)
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", rows):
            mean = (beta * x).sum(-1) + shift
            pyro.sample("y", dist.Normal(mean, 1e-3 if y is None else 1.0), obs=y)

    posterior = sample(model, torch.zeros(rows), num_samples=3, num_chains=2, thin=1)
    draws = posterior.get_samples()
    expected = draws["beta"] @ x.T + draws["shift"][:, None]
    for parallel in (False, True):
        predictive = Predictive(model, posterior.get_samples(parallel=parallel), parallel=parallel)
        torch.testing.assert_close(predictive()["y"], expected, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", models.POSTERIORDB)
def test_posteriordb(name, data_folder):
    model, data, summary = models.posteriordb(name, data_folder)
    with warnings.catch_warnings():
        if name in ("eight_schools", "gp_pois_regr"):
            warnings.filterwarnings("ignore", ".*trajectories diverged")
        posterior = sample(model, data)
    assert max(models.posteriordb_errors(posterior.get_samples(), summary, data)) <= 0.1


@pytest.mark.parametrize("name", ["eight_schools", "kidiq", "sblri"])
def test_a_step_ten_times_too_large_is_caught(name, data_folder):
    model, data, _ = models.posteriordb(name, data_folder)
    posterior = sample(model, data, exact=False)
    with pytest.raises((DivergenceError, SamplingWarning), match="smaller lr"):
        sample(model, data, lr=10 * posterior.info["lr"], num_samples=1000)


def test_the_lasso_matches_park_and_casella(data_folder):
    beta = bayesian_lasso.main([]).get_samples()["beta"]
    medians, ends = models.lasso_errors(beta, data_folder)
    assert medians <= 0.15 and ends <= 0.25


@SHORT_RUN
def test_a_factor_with_a_stream_moves_through_its_batches():
    rows = [(torch.ones(1, 1), torch.tensor([y])) for y in (-1.0, 3.0)]
    term = AbsoluteLoss(stream=rows, num_data=2)

    def model(scale):
        x = normal_vector("x", 1)
        factor("data", term, x if scale == 1 else scale * x)

    posterior = sample(model, 1, num_samples=200, thin=5, lr=0.02, momentum=0.7, max_steps=400)
    assert posterior.info["sites"]["data"] == "prox on 'x'"
    mean, variance = quadrature(lambda x: x**2 / 2 + np.abs(x + 1) + np.abs(x - 3))
    assert_close_to(posterior.get_samples()["x"], mean, variance**0.5)
    with pytest.raises(ValueError, match="'data' has a stream"):
        sample(model, 2)


def test_a_missing_observation_is_named():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(torch.nan))

    with pytest.raises(ValueError, match="'y' holds NaN"):
        sample(model)
