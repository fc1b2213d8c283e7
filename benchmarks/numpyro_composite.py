"""The models of `composite_problems.py` in NumPyro, each on all of its rows."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from . import composite_problems as problems


def _flat(X, support):
    return numpyro.sample("w", dist.ImproperUniform(support, (), X.shape[1:]))


def _laplace(X, scale):
    return numpyro.sample("w", dist.Laplace(jnp.zeros(X.shape[1]), scale).to_event(1))


def quantile(X, y):
    residual = y - X @ _flat(X, constraints.real)
    numpyro.factor("y", -(residual * (problems.QUANTILE - (residual < 0))).sum())


def svm(X, y):
    margin = y * (X @ _laplace(X, 1 / problems.SVM_PENALTY))
    numpyro.factor("y", -jnp.maximum(1 - margin, 0).sum())


def spectrum(X, y):
    fit = X @ _flat(X, constraints.positive)
    numpyro.sample("y", dist.Normal(fit, problems.SPECTRUM_NOISE), obs=y)


def wide_lasso(X, y):
    fit = X @ _laplace(X, problems.LASSO_SCALE)
    numpyro.sample("y", dist.Normal(fit, problems.LASSO_NOISE), obs=y)


def tall_logistic(X, y):
    numpyro.sample("y", dist.Bernoulli(logits=X @ _laplace(X, problems.LOGISTIC_SCALE)), obs=y)


MODELS = {model.__name__: model for model in (quantile, svm, spectrum, wide_lasso, tall_logistic)}


def load(problem):
    """The problem as a model of one argument, and that argument."""
    data = jnp.asarray(problem.X.numpy()), jnp.asarray(problem.y.numpy())
    return lambda data: MODELS[problem.name](*data), data
