"""Every distribution of torch and Pyro as a prior: its law, its tails, or a refusal by name."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints, transforms
from pyro.infer import MCMC
from torch import tensor
from torch.distributions import biject_to

from torch_spla.pyro import SPLAKernel, sample
from torch_spla.pyro.model_target import ModelTarget, running_models
from torch_spla.pyro.transforms import bijection

pytestmark = pytest.mark.filterwarnings(
    "ignore:Singular sample", "ignore:.*arg_constraints", "ignore:class LKJCorrCholesky"
)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    torch.set_default_dtype(request.param)
    yield request.param
    torch.set_default_dtype(torch.float32)


def vector():
    return tensor([0.7, 1.5, 3.0])


def factor():
    return tensor([[1.0, 0.0], [0.5, 2.0]])


def normal(size=1):
    return dist.MultivariateNormal(torch.zeros(size), torch.eye(size))


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(tensor([0.3, 0.7])), components)


def chain():
    return normal(), torch.eye(1) / 2, normal(), torch.eye(1), normal()


def generalized_pareto(shape):
    if not hasattr(dist, "GeneralizedPareto"):
        pytest.skip("this torch has no GeneralizedPareto")
    return dist.GeneralizedPareto(1.0, 2.0, shape)


SCALARS = {
    "AffineBeta": (2.0, 0.7, -1.0, 3.0),
    "AsymmetricLaplace": (1.0, 2.0, 0.5),
    "Beta": (0.7, 2.0),
    "Cauchy": (1.0, 2.0),
    "Chi2": (3.0,),
    "ContinuousBernoulli": (0.2,),
    "Exponential": (2.0,),
    "FisherSnedecor": (3.0, 5.0),
    "Gamma": (0.7, 2.0),
    "Gumbel": (1.0, 2.0),
    "HalfCauchy": (2.0,),
    "HalfNormal": (2.0,),
    "InverseGamma": (3.0, 2.0),
    "Kumaraswamy": (2.0, 0.7),
    "LKJ": (3, 1.5),
    "LKJCholesky": (4, 0.8),
    "Laplace": (1.0, 2.0),
    "LogNormal": (1.0, 2.0),
    "Logistic": (1.0, 2.0),
    "NanMaskedNormal": (1.0, 2.0),
    "Normal": (1.0, 2.0),
    "Pareto": (2.0, 3.0),
    "SkewLogistic": (1.0, 2.0, 0.5),
    "SoftAsymmetricLaplace": (1.0, 2.0, 0.5),
    "SoftLaplace": (1.0, 2.0),
    "StudentT": (3.0, 1.0, 2.0),
    "Uniform": (-1.0, 3.0),
    "VonMises": (3.0, 1.0),
    "Weibull": (2.0, 0.7),
}
PRIORS = {name: lambda n=name: getattr(dist, n)(*SCALARS[n]) for name in SCALARS} | {
    "AVFMultivariateNormal": lambda: dist.AVFMultivariateNormal(
        torch.ones(2), factor(), torch.ones(2, 1, 2)
    ),
    "Dirichlet": lambda: dist.Dirichlet(vector()),
    "FoldedDistribution": lambda: dist.FoldedDistribution(dist.Normal(1.0, 2.0)),
    "GammaGaussianHMM": lambda: dist.GammaGaussianHMM(dist.Gamma(3.0, 3.0), *chain(), duration=2),
    "GaussianMRF": lambda: dist.GaussianMRF(normal(), normal(2).expand([1]), normal(2)),
    "GaussianHMM": lambda: dist.GaussianHMM(*chain(), duration=2),
    "GeneralizedPareto": lambda: generalized_pareto(tensor([-0.5, 0.0, 0.3])).to_event(1),
    "IndependentHMM": lambda: dist.IndependentHMM(
        dist.GaussianHMM(*chain(), duration=2).expand([1])
    ),
    "LKJCorrCholesky": lambda: dist.LKJCorrCholesky(3, tensor(2.0)),
    "LogisticNormal": lambda: dist.LogisticNormal(torch.ones(2), 1.5),
    "LowRankMultivariateNormal": lambda: dist.LowRankMultivariateNormal(
        vector(), vector()[:, None], vector()
    ),
    "MaskedMixture": lambda: dist.MaskedMixture(
        tensor([True, False]), dist.Gamma(2.0, 1.0), dist.Gamma(3.0, 2.0)
    ).to_event(1),
    "MixtureOfDiagNormals": lambda: dist.MixtureOfDiagNormals(
        factor(), factor() + 1, torch.zeros(2)
    ),
    "MixtureOfDiagNormalsSharedCovariance": lambda: dist.MixtureOfDiagNormalsSharedCovariance(
        factor(), torch.ones(2), torch.zeros(2)
    ),
    "MixtureSameFamily": lambda: mixture(dist.Normal(tensor([-1.0, 2.0]), 1.0)),
    "mixture of angles": lambda: mixture(dist.VonMises(tensor([-1.0, 3.0]), 2.0)),
    "mixture of simplexes": lambda: mixture(dist.Dirichlet(torch.stack([vector(), vector() + 1]))),
    "MultivariateNormal": lambda: dist.MultivariateNormal(torch.ones(2), scale_tril=factor()),
    "MultivariateStudentT": lambda: dist.MultivariateStudentT(4.0, torch.ones(2), factor()),
    "NanMaskedMultivariateNormal": lambda: dist.NanMaskedMultivariateNormal(
        torch.ones(2), scale_tril=factor()
    ),
    "OMTMultivariateNormal": lambda: dist.OMTMultivariateNormal(torch.ones(2), factor()),
    "RelaxedBernoulli": lambda: dist.RelaxedBernoulli(tensor(0.7), tensor(0.3)),
    "RelaxedOneHotCategorical": lambda: dist.RelaxedOneHotCategorical(tensor(0.9), vector()),
    "SineBivariateVonMises": lambda: dist.SineBivariateVonMises(
        *tensor([3.0, -1.0, 2.0, 1.0, 0.5])
    ),
    "SineSkewed": lambda: dist.SineSkewed(
        dist.VonMises(tensor([2.0]), 1.0).to_event(1), tensor([0.6])
    ),
    "Stable": lambda: dist.Stable(1.6, 0.3),
    "StableWithLogProb": lambda: dist.StableWithLogProb(1.6, 0.3),
    "TransformedDistribution": lambda: dist.TransformedDistribution(
        normal(2), [transforms.AffineTransform(1.0, 2.0), transforms.SigmoidTransform()]
    ),
    "ordered": lambda: dist.TransformedDistribution(normal(2), transforms.OrderedTransform()),
    "Wishart": lambda: dist.Wishart(tensor(3.5), scale_tril=factor()),
}


def target_of(fn):
    with running_models():
        return ModelTarget(lambda: pyro.sample("x", fn), (), {})


def log_density(target, z, vectorised=True):
    """In unconstrained space, with a prior that a prox replaced."""
    with running_models(), torch.no_grad():
        potential = target.map(target._potential, {"x": z}, vectorised)
    return -potential - sum(torch.func.vmap(term)(z) for term in target.terms["x"])


def exact_draws(fn, count):
    """From `fn.sample`, unless that is missing or disagrees with `fn.log_prob`."""
    if isinstance(fn, dist.LKJ | dist.LKJCholesky):  # the correlations of a Wishart draw
        df = 2 * fn.concentration + fn.dim - 1
        diagonal = dist.Chi2(df - torch.arange(fn.dim)).sample((count,)).sqrt()
        rows = torch.randn(count, fn.dim, fn.dim).tril(-1) + diagonal.diag_embed()
        rows = rows / rows.norm(dim=-1, keepdim=True)
        return rows @ rows.mT if isinstance(fn, dist.LKJ) else rows
    if isinstance(fn, dist.SineBivariateVonMises):  # by rejection
        angles = math.tau * (torch.rand(10 * count, 2) - 0.5)
        density = fn.log_prob(angles).exp()
        return angles[torch.rand(len(angles)) * density.max() < density]
    if isinstance(fn, dist.GammaGaussianHMM):
        precision = dist.Gamma(3.0, 3.0).sample((count, 1, 1))
        return dist.GaussianHMM(*chain(), duration=2).sample((count,)) / precision.sqrt()
    if isinstance(fn, dist.GaussianMRF):  # its factors are independent standard normals
        return torch.randn(count, *fn.event_shape)
    return fn.sample((count,))


@pytest.mark.parametrize("name", PRIORS)
def test_the_potential_has_the_law_of_an_exact_sampler(name):
    """By importance sampling, from a Student t that is fitted to the unconstrained draws."""
    torch.manual_seed(0)
    vectorised = not name.startswith(("Stable", "NanMasked"))
    fn, count = PRIORS[name](), 20_000 if vectorised else 200
    target, draws = target_of(fn), exact_draws(fn, 20_000)
    transform = target.sites.transforms.get("x", transforms.identity_transform)
    low, middle, high = transform.inv(draws).nanquantile(tensor([0.2, 0.5, 0.8]), 0)
    proposal = dist.StudentT(2.0, middle, 0.6 * (high - low))
    z = proposal.sample((count,))
    log_weight = log_density(target, z, vectorised) - proposal.log_prob(z).reshape(count, -1).sum(1)
    weight = log_weight.double().exp().nan_to_num(0.0, torch.inf)  # NaN is a rejected proposal
    if name != "Laplace":  # its prox has no normaliser
        assert abs(weight.mean() - 1) < 4 * weight.std() / count**0.5
    weight, values = weight / weight.sum(), transform(z).reshape(count, -1)
    draws = draws.reshape(len(draws), -1)
    varies = draws.std(0) > 1e-5
    for level in (0.1, 0.5, 0.9):
        found = weight @ (values < draws.quantile(level, 0))[:, varies].double()
        error = (level * (1 - level) * (weight.square().sum() + 1 / len(draws))) ** 0.5
        assert (found - level).abs().max() < 4.5 * error


TAILS = {
    "Beta": lambda: dist.Beta(0.02, 0.03),
    "AffineBeta": lambda: dist.AffineBeta(0.02, 0.03, 100.0, 2.0),
    "Kumaraswamy": lambda: dist.Kumaraswamy(0.05, 0.02),
    "Uniform": lambda: dist.Uniform(1e5, 1e5 + 1),
    "Dirichlet": lambda: dist.Dirichlet(tensor([0.02, 0.03])),
    "Gamma": lambda: dist.Gamma(0.01, 0.01),
    "Weibull": lambda: dist.Weibull(1.0, 0.05),
    "Pareto": lambda: dist.Pareto(1e4, 50.0),
    "GeneralizedPareto": lambda: generalized_pareto(-20.0),
    "LKJCholesky": lambda: dist.LKJCholesky(2, 0.02),
    "LKJ": lambda: dist.LKJ(2, 0.02),
    "Wishart": lambda: dist.Wishart(tensor(0.03), torch.eye(1)),
    "RelaxedBernoulli": lambda: dist.RelaxedBernoulli(tensor(0.02), tensor(0.3)),
    "RelaxedOneHotCategorical": lambda: dist.RelaxedOneHotCategorical(tensor(0.02), vector()[:2]),
    "LogisticNormal": lambda: dist.LogisticNormal(torch.zeros(1), 100.0),
    "TruncatedPolyaGamma": lambda: dist.TruncatedPolyaGamma(torch.ones(())),
    "mixture": lambda: mixture(dist.Beta(tensor([0.02, 2.0]), tensor([1.0, 0.03]))),
}


@pytest.mark.filterwarnings("ignore:Low df")
@pytest.mark.parametrize("name", TAILS)
def test_no_mass_is_lost_where_values_round_to_their_bound(name, dtype):
    fn, u = TAILS[name](), torch.linspace(-8, 8, 4001)
    target = target_of(fn)
    z = u.sinh().reshape(-1, *target.sites.shapes["x"])
    density = log_density(target, z).double().exp()
    assert torch.trapezoid(density * u.cosh(), u).item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        (lambda: dist.Beta(0.1, 0.1), lambda p: dist.Binomial(10, p).log_prob(tensor(10.0))),
        (lambda: dist.Beta(0.1, 0.1), lambda p: p.log() + (-p).log1p()),
        (lambda: dist.Uniform(100.0, 101.0), lambda x: (x - 100).log() + (101 - x).log()),
        (lambda: dist.Dirichlet(vector()), lambda p: p.log() + (-p).log1p()),
    ],
)
def test_a_likelihood_stays_finite_at_the_bounds(prior, likelihood, dtype):
    def model():
        pyro.factor("y", likelihood(pyro.sample("x", prior())).sum())

    with running_models():
        target = ModelTarget(model, (), {})
        ones = torch.ones(target.sites.shapes["x"])
        values, grads = target.evaluate(
            {"x": torch.stack([z * ones for z in (-900, -30, 30, 900)])}
        )
    assert values.isfinite().all() and grads["x"].isfinite().all()


@pytest.mark.parametrize(
    ("support", "shape"),
    [
        (constraints.interval(-2.0, 3.0), (3,)),
        (constraints.unit_interval, (3,)),
        (constraints.greater_than(2.0), (3,)),
        (constraints.less_than(2.0), (3,)),
        (constraints.simplex, (4,)),
        (constraints.simplex, (1,)),
        (constraints.corr_cholesky, (4, 4)),
        (constraints.corr_matrix, (3, 3)),
    ],
)
def test_the_coordinates_are_those_of_biject_to(support, shape):
    ours, theirs = bijection(dist.ImproperUniform(support, (), shape)), biject_to(support)
    z = torch.randn(5, *theirs.inverse_shape(shape), dtype=torch.float64)
    torch.testing.assert_close(ours(z), theirs(z))
    torch.testing.assert_close(ours.inv(ours(z)), z)
    jacobians = [t.log_abs_det_jacobian(z, t(z)) for t in (ours, theirs)]
    torch.testing.assert_close(*jacobians)


def test_masks_scales_and_plates_apply_to_a_density_from_unconstrained_values():
    fn = dist.Beta(vector(), 2.0).mask(tensor([True, False, True])).to_event(1)
    rows, z = tensor([True, False]), torch.randn(1, 2, 3)

    def model():
        with pyro.plate("rows", 2), pyro.poutine.scale(scale=3.0), pyro.poutine.mask(mask=rows):
            pyro.sample("x", fn)

    p = z.sigmoid()
    expected = 3 * fn.log_prob(p)[0, 0] + (p * (1 - p)).log().sum()
    torch.testing.assert_close(log_density(ModelTarget(model, (), {}), z)[0], expected)


REFUSED = {
    "CoalescentTimes": lambda: dist.CoalescentTimes(torch.zeros(3)),
    "CoalescentTimesWithRate": lambda: dist.CoalescentTimesWithRate(torch.zeros(3), vector()),
    "GaussianScaleMixture": lambda: dist.GaussianScaleMixture(vector(), vector(), vector()),
    "LinearHMM": lambda: dist.LinearHMM(*chain(), duration=2),
    "MixtureSameFamily": lambda: mixture(dist.Uniform(tensor([0.0, 1.0]), 2.0)),
    "ProjectedNormal": lambda: dist.ProjectedNormal(vector()),
    "Rejector": lambda: dist.Rejector(dist.Normal(0.0, 1.0), torch.zeros_like, 0.0),
    "TransformedDistribution": lambda: dist.TransformedDistribution(
        dist.VonMises(0.0, 1.0), transforms.AffineTransform(0.0, 2.0)
    ),
    "VonMises3D": lambda: dist.VonMises3D(vector()),
    "Poisson": lambda: dist.Poisson(1.0),
    "Multinomial": lambda: dist.Multinomial(3, vector()),
    "DirichletMultinomial": lambda: dist.DirichletMultinomial(vector(), 3),
    "ZeroInflatedDistribution": lambda: dist.ZeroInflatedDistribution(
        dist.Gamma(2.0, 1.0), gate=tensor(0.3)
    ),
    "RelaxedBernoulliStraightThrough": lambda: dist.RelaxedBernoulliStraightThrough(
        tensor(1.0), tensor(0.3)
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_other_priors_are_refused_by_name(name):
    fn = REFUSED[name]()
    with pytest.raises(ValueError, match=f"'x'.*({name}|discrete)"):
        sample(lambda: pyro.sample("x", fn))


def assert_moments(draws, mean, sd, tolerance=0.12):
    assert ((draws.mean(0) - mean).abs() < tolerance * sd).all()
    assert ((draws.std(0) / sd - 1).abs() < tolerance).all()


def assert_moments_on_grid(draws, grid, log_density, tolerance=0.12):
    weight = log_density.softmax(0)
    assert_moments(draws, weight @ grid, (weight @ (grid - weight @ grid) ** 2).sqrt(), tolerance)


@pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
def test_rates_that_pile_up_at_one():
    """The logits form a funnel with b, so the ESS is about 70."""
    hits = tensor([10.0] * 18 + [9.0, 6.0])

    def model():
        b = pyro.sample("b", dist.Exponential(1.0))
        with pyro.plate("groups", len(hits)):
            pyro.sample("hits", dist.Binomial(10, pyro.sample("p", dist.Beta(1.0, b))), obs=hits)

    b = torch.linspace(1e-4, 1.5, 4000)
    each = dist.BetaBinomial(1.0, b[:, None], 10).log_prob(hits)
    draws = sample(model, max_steps=6000, progress=False).get_samples()["b"]
    assert_moments_on_grid(draws, b, each.sum(1) - b, tolerance=0.45)


@pytest.mark.parametrize("by_kernel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_angle_near_pi_is_reported_in_one_piece(by_kernel):
    def model():
        angle = pyro.sample("angle", dist.VonMises(0.0, 0.5))
        pyro.sample("y", dist.VonMises(angle, 30.0), obs=tensor(3.1))

    if by_kernel:
        pyro.set_rng_seed(0)
        start = {"angle": tensor(-3.0)}
        mcmc = MCMC(SPLAKernel(model), 800, 0, initial_params=start, disable_progbar=True)
        mcmc.run()
        draws = mcmc.get_samples()["angle"]
    else:
        draws = sample(model, progress=False).get_samples()["angle"]
    a = torch.linspace(0, math.tau, 4000)
    draws = draws + math.tau * (draws.mean() < 0)
    assert_moments_on_grid(draws, a, 0.5 * a.cos() + 30 * (3.1 - a).cos())


@pytest.mark.slow
def test_diffuse_angles_keep_the_usual_turn():
    fn = dist.VonMises(torch.zeros(2), tensor([0.01, 1.0])).to_event(1)
    draws = sample(lambda: pyro.sample("x", fn), progress=False).get_samples()["x"]
    a = torch.linspace(-math.pi, math.pi, 4000)
    assert draws.abs().max() <= math.pi
    for column, concentration in zip(draws.T, (0.01, 1.0), strict=True):
        assert_moments_on_grid(column, a, concentration * a.cos())


def test_a_wishart_prior():
    y = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))

    def model():
        precision = pyro.sample("precision", dist.Wishart(tensor(5.0), torch.eye(3)))
        with pyro.plate("rows", 30):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), None, precision), obs=y)

    v = (torch.eye(3) + y.T @ y).inverse()
    sd = (35 * (v**2 + v.diag().outer(v.diag()))).sqrt()
    assert_moments(sample(model, progress=False).get_samples()["precision"], 35 * v, sd)


def test_a_chain_dropped_a_whole_turn_away_is_no_hidden_mode():
    y = dist.VonMises(torch.tensor(3.1), torch.tensor(4.0)).sample((20,))

    def model():
        angle = pyro.sample("angle", dist.VonMises(0.0, 0.5))
        pyro.sample("y", dist.VonMises(angle, 4.0).expand([20]).to_event(1), obs=y)

    assert [sample(model, seed=seed, max_steps=6000).problems() for seed in range(3)] == [[]] * 3
