"""Hierarchies that are written centred, against closed forms."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from torch_spla.pyro import SPLAKernel, sample
from torch_spla.pyro.location_scale import Centring, prior_of

FAMILIES = {
    "Normal": dist.Normal,
    "LogNormal": dist.LogNormal,
    "Laplace": dist.Laplace,
    "Cauchy": dist.Cauchy,
    "Logistic": dist.Logistic,
    "Gumbel": dist.Gumbel,
    "StudentT": lambda loc, scale: dist.StudentT(scale + 2, loc, scale),
    "HalfNormal": lambda loc, scale: dist.HalfNormal(scale),
    "HalfCauchy": lambda loc, scale: dist.HalfCauchy(scale),
    "Exponential": lambda loc, scale: dist.Exponential(scale),
    "MultivariateNormal": lambda loc, scale: dist.MultivariateNormal(loc, scale.diag() + 0.7),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_map_inverts_and_keeps_the_density(family):
    torch.manual_seed(0)
    loc, log_scale, z, log_precision, shift = torch.randn(5, 3, dtype=torch.float64)
    fn = FAMILIES[family](loc, log_scale.exp())
    prior, is_positive = prior_of(fn), not fn.support.check(-z.abs()).all()
    assert torch.allclose(prior.place(z, Centring.as_written(z)).x, z)
    centring = Centring(torch.tensor([1.0, 0.0, 1.0]).double(), log_precision.exp(), shift)
    placed = prior.place(z, centring)
    assert torch.allclose(prior.invert(placed.x, centring), z)

    def value(z):
        x = prior.place(z, centring).x
        return x.exp() if is_positive else x

    jacobian = torch.autograd.functional.jacobian(value, z)
    assert torch.allclose(
        prior.log_density(placed), fn.log_prob(value(z)).sum() + jacobian.logdet()
    )


def assert_standard_normal(draws, tolerance=0.12):
    assert draws.mean(0).abs().max() < tolerance
    assert (draws.std(0) - 1).abs().max() < tolerance


def funnel():
    v = pyro.sample("v", dist.Normal(0.0, 3.0))
    pyro.sample("x", dist.Normal(torch.zeros(4), (v / 2).exp()).to_event(1))


def test_nested_funnels_and_a_multivariate_normal():
    factor = torch.tensor([[1.0, 0.0], [0.9, 0.3]])

    def model():
        scale = pyro.sample("v", dist.Normal(0.0, 1.5)).exp()
        a = pyro.sample("a", dist.Normal(0.0, scale))
        with pyro.plate("groups", 3):
            pyro.sample("b", dist.MultivariateNormal(a.expand(2), scale_tril=scale * factor))

    found = sample(model, progress=False)
    v, a, b = (found.get_samples()[name] for name in "vab")
    assert_standard_normal(v / 1.5)
    assert_standard_normal(a / v.exp())
    assert_standard_normal((b - a[:, None, None]) / v.exp()[:, None, None] @ factor.inverse().T)
    assert all(share.min() > 0.9 for share in found.info["noncentred"].values())
    assert torch.allclose(found.mean["b"], b.mean(0), atol=0.5)


def test_each_element_is_centred_as_far_as_its_data_go(tmp_path):
    y, noise = torch.tensor([0.3, -1.0, 2.0, 0.5]), torch.tensor([0.02, 30.0, 30.0, 30.0])

    def model():
        scale = pyro.sample("v", dist.Normal(0.0, 1.0)).exp()
        with pyro.plate("groups", 4):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, scale)), noise), obs=y)

    found = sample(model, progress=False)
    v = torch.linspace(-6, 6, 1000)
    marginal = dist.Normal(0.0, ((2 * v[:, None]).exp() + noise**2).sqrt()).log_prob(y).sum(1)
    weights = (marginal - v**2 / 2).softmax(0)
    mean = weights @ v
    assert_standard_normal((found.get_samples()["v"] - mean) / (weights @ (v - mean) ** 2).sqrt())
    assert abs(found.mean["x"][0] - 0.3) < 0.005
    share = found.info["noncentred"]["x"]
    assert share[0] < 0.05 and share[1:].min() > 0.95
    found.save(tmp_path / "found.pt")
    assert torch.equal(type(found).load(tmp_path / "found.pt").info["noncentred"]["x"], share)


def test_the_kernel_gives_and_takes_the_users_values():
    pyro.set_rng_seed(0)
    kernel = SPLAKernel(funnel)
    mcmc = MCMC(kernel, num_samples=300, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    v, x = mcmc.get_samples()["v"], mcmc.get_samples()["x"]
    assert_standard_normal(v / 3, 0.25)
    assert_standard_normal(x / (v[:, None] / 2).exp(), 0.25)
    kernel.setup(0)
    target, point = kernel._run.chains.target, {"v": v[:5], "x": x[:5]}
    assert torch.allclose(target.to_users(target.from_users(point))["x"], x[:5], atol=1e-5)


@pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
@pytest.mark.parametrize("keywords", [{"reparam": False}, {"lr": 0.01}])
def test_it_can_be_turned_off(keywords):
    assert sample(funnel, max_steps=100, progress=False, **keywords).info["noncentred"] == {}


@pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
def test_a_model_keeps_its_own_argument_named_reparam():
    seen = set()

    def named(reparam="default"):
        seen.add(reparam)
        pyro.sample("x", dist.Normal(0.0, 1.0))

    sample(named, reparam="given", max_steps=100, progress=False)
    sample(lambda **keywords: named(**keywords), reparam=False, max_steps=100, progress=False)
    assert seen == {"given", False}


def test_reparam_must_be_a_bool():
    with pytest.raises(TypeError, match="reparam must be True or False"):
        sample(funnel, reparam="no")
    with pytest.raises(TypeError, match="reparam must be True or False"):
        SPLAKernel(funnel, reparam=0)
