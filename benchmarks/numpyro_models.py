"""The models of `models.py` in NumPyro, with the same sites. Run them with JAX's 64-bit mode on."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .models import LASSO_PENALTY


def _flat(name, *shape):
    return numpyro.sample(name, dist.ImproperUniform(constraints.real, (), shape))


def _flat_positive(name):
    return numpyro.sample(name, dist.ImproperUniform(constraints.positive, (), ()))


def _observe(mean, sigma, y):
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def eight_schools(data):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(data["y"])):
        z = numpyro.sample("z", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(mu + tau * z, data["sigma"]), obs=data["y"])


def earnings(data):
    beta, sigma = _flat("beta", 2), _flat_positive("sigma")
    _observe(beta[0] + beta[1] * data["height"], sigma, data["earn"])


def mesquite(data):
    beta, sigma = _flat("beta", data["X"].shape[1]), _flat_positive("sigma")
    _observe(data["X"] @ beta, sigma, data["log_weight"])


def kilpisjarvi(data):
    alpha = numpyro.sample("alpha", dist.Normal(data["pmualpha"], data["psalpha"]))
    beta = numpyro.sample("beta", dist.Normal(data["pmubeta"], data["psbeta"]))
    _observe(alpha + beta * data["x"], _flat_positive("sigma"), data["y"])


def ar_k(data):
    alpha = numpyro.sample("alpha", dist.Normal(0, 10))
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand(data["lags"].shape[1:]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    _observe(alpha + data["lags"] @ beta, sigma, data["later"])


def garch(data):
    mu, alpha0 = _flat("mu"), _flat_positive("alpha0")
    alpha1 = numpyro.sample("alpha1", dist.Uniform(0, 1))
    beta1 = numpyro.sample("beta1", dist.Uniform(0, 1 - alpha1).mask(False))

    def step(variance, shock):
        variance = shock + beta1 * variance
        return variance, variance

    first = data["sigma1"] ** 2
    _, later = jax.lax.scan(step, first, alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2)
    _observe(mu, jnp.sqrt(jnp.concatenate([first[None], later])), data["y"])


def _gp_factor(data, rho, alpha, nugget):
    kernel = alpha**2 * jnp.exp(-data["squared_gaps"] / (2 * rho**2))
    return jnp.linalg.cholesky(kernel + nugget * data["identity"])


def _gp_priors():
    return numpyro.sample("rho", dist.Gamma(25, 4)), numpyro.sample("alpha", dist.HalfNormal(2))


def gp_regr(data):
    rho, alpha = _gp_priors()
    factor = _gp_factor(data, rho, alpha, numpyro.sample("sigma", dist.HalfNormal(1)))
    numpyro.sample("y", dist.MultivariateNormal(0, scale_tril=factor), obs=data["y"])


def gp_pois_regr(data):
    rho, alpha = _gp_priors()
    z = numpyro.sample("z", dist.Normal(0, 1).expand(data["x"].shape).to_event(1))
    f = _gp_factor(data, rho, alpha, 1e-10) @ z
    with numpyro.plate("rows", len(f)):
        numpyro.sample("k", dist.Poisson(jnp.exp(f)), obs=data["k"])


def gauss_mix(data):
    low, gap = _flat("low"), _flat_positive("gap")
    mu = jnp.stack([low, low + gap])
    numpyro.factor("mu_prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma = numpyro.sample("sigma", dist.HalfNormal(2).expand([2]).to_event(1))
    theta = numpyro.sample("theta", dist.Beta(5, 5))
    first = jnp.log(theta) + dist.Normal(mu[0], sigma[0]).log_prob(data["y"])
    second = jnp.log1p(-theta) + dist.Normal(mu[1], sigma[1]).log_prob(data["y"])
    numpyro.factor("y", jnp.logaddexp(first, second).sum())


def diamonds(data):
    b = numpyro.sample("b", dist.Normal(0, 1).expand(data["centred"].shape[1:]).to_event(1))
    intercept = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = _flat_positive("sigma")
    numpyro.factor("sigma_prior", dist.StudentT(3, 0, 10).log_prob(sigma))
    _observe(intercept + data["centred"] @ b, sigma, data["Y"])


def hmm(data):
    flat_row = dist.Dirichlet(jnp.ones(2))
    rows = jnp.stack([numpyro.sample("theta1", flat_row), numpyro.sample("theta2", flat_row)])
    low, gap = _flat_positive("low"), _flat_positive("gap")
    mu = jnp.stack([low, low + gap])
    numpyro.factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0]), 1).log_prob(mu).sum())
    log_rows, emissions = jnp.log(rows), dist.Normal(mu, 1).log_prob(data["y"][:, None])

    def step(forward, emission):
        return jax.nn.logsumexp(forward[:, None] + log_rows, 0) + emission, None

    forward, _ = jax.lax.scan(step, emissions[0], emissions[1:])
    numpyro.factor("y", jax.nn.logsumexp(forward))


def lasso(data):
    sigma = jnp.exp(_flat("log_sigma"))
    prior = dist.Laplace(0, sigma / LASSO_PENALTY)
    beta = numpyro.sample("beta", prior.expand(data["X"].shape[1:]).to_event(1))
    _observe(data["X"] @ beta, sigma, data["y"])


def horseshoe(data):
    sigma = jnp.exp(_flat("log_sigma"))
    overall = numpyro.sample("global_scale", dist.HalfCauchy(1))
    with numpyro.plate("columns", data["X"].shape[1]):
        local = numpyro.sample("local_scale", dist.HalfCauchy(1))
        z = numpyro.sample("z", dist.Normal(0, 1))
    _observe(data["X"] @ (sigma * overall * local * z), sigma, data["y"])


MODELS = {
    "eight_schools": eight_schools,
    "earnings": earnings,
    "mesquite": mesquite,
    "kilpisjarvi": kilpisjarvi,
    "arK": ar_k,
    "garch": garch,
    "gp_regr": gp_regr,
    "gp_pois_regr": gp_pois_regr,
    "gauss_mix": gauss_mix,
    "diamonds": diamonds,
    "hmm": hmm,
    "lasso": lasso,
    "horseshoe": horseshoe,
}


def load(name, data):
    """The NumPyro version of a Pyro model, and that model's data as JAX arrays."""
    arrays = {key: jnp.asarray(value.numpy()) for key, value in data.items()}
    if "k" in arrays:
        arrays["k"] = arrays["k"].astype(int)
    return MODELS[name], arrays
