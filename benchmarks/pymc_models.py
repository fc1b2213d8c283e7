"""The race's models of `models.py` in PyMC, with the same sites. Each runs inside a `pm.Model`."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def _observe(mean, sigma, y):
    pm.Normal("y", mean, sigma, observed=y)


def eight_schools(data):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    z = pm.Normal("z", 0, 1, shape=len(data["y"]))
    _observe(mu + tau * z, data["sigma"], data["y"])


def earnings(data):
    beta = pm.Flat("beta", shape=2)
    _observe(beta[0] + beta[1] * data["height"], pm.HalfFlat("sigma"), data["earn"])


def mesquite(data):
    beta = pm.Flat("beta", shape=data["X"].shape[1])
    _observe(pt.dot(data["X"], beta), pm.HalfFlat("sigma"), data["log_weight"])


def kilpisjarvi(data):
    alpha = pm.Normal("alpha", data["pmualpha"], data["psalpha"])
    beta = pm.Normal("beta", data["pmubeta"], data["psbeta"])
    _observe(alpha + beta * data["x"], pm.HalfFlat("sigma"), data["y"])


def ar_k(data):
    alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=data["lags"].shape[1])
    _observe(alpha + pt.dot(data["lags"], beta), pm.HalfCauchy("sigma", 2.5), data["later"])


def garch(data):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1", 0, 1)
    beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
    pm.Potential("flat_triangle", pt.log1p(-alpha1))  # cancels beta1's density
    first = pt.as_tensor(data["sigma1"] ** 2, dtype="float64")
    later = pytensor.scan(
        lambda shock, variance, beta1: shock + beta1 * variance,
        sequences=alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2,
        outputs_info=first,
        non_sequences=beta1,
        return_updates=False,
    )
    _observe(mu, pt.sqrt(pt.concatenate([first[None], later])), data["y"])


def _gp_factor(data, nugget):
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    kernel = alpha**2 * pt.exp(-data["squared_gaps"] / (2 * rho**2))
    return pt.linalg.cholesky(kernel + nugget * data["identity"])


def gp_regr(data):
    factor = _gp_factor(data, pm.HalfNormal("sigma", 1))
    pm.MvNormal("y", np.zeros_like(data["y"]), chol=factor, observed=data["y"])


def gp_pois_regr(data):
    f = _gp_factor(data, 1e-10) @ pm.Normal("z", 0, 1, shape=len(data["x"]))
    pm.Poisson("k", pt.exp(f), observed=data["k"].astype(int))


def gauss_mix(data):
    low, gap = pm.Flat("low"), pm.HalfFlat("gap")
    pm.Potential("mu_prior", pm.logp(pm.Normal.dist(0, 2), pt.stack([low, low + gap])).sum())
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    first = pt.log(theta) + pm.logp(pm.Normal.dist(low, sigma[0]), data["y"])
    second = pt.log1p(-theta) + pm.logp(pm.Normal.dist(low + gap, sigma[1]), data["y"])
    pm.Potential("y", pt.logaddexp(first, second).sum())


def diamonds(data):
    b = pm.Normal("b", 0, 1, shape=data["centred"].shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    _observe(intercept + pt.dot(data["centred"], b), sigma, data["Y"])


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
}


def load(name, data):
    """The PyMC model on `data`, a dict of NumPy arrays."""
    with pm.Model() as model:
        MODELS[name](data)
    return model
