"""Pyro models with reference posteriors, for the tests and the benchmarks. All are in float64."""

import json
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

LASSO_PENALTY = 0.237


def _double(value):
    """A distribution takes the dtype of its first tensor, and else torch's default."""
    return torch.tensor(value, dtype=torch.float64)


def _flat(name, *shape):
    return pyro.sample(name, dist.Normal(_double(0), 1).expand(shape).to_event().mask(False))


def _flat_positive(name):
    return pyro.sample(name, dist.HalfNormal(_double(1)).mask(False))


def _observe(mean, sigma, y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, sigma), obs=y)


def eight_schools(data):
    mu = pyro.sample("mu", dist.Normal(_double(0), 5))
    tau = pyro.sample("tau", dist.HalfCauchy(_double(5)))
    with pyro.plate("schools", len(data["y"])):
        z = pyro.sample("z", dist.Normal(_double(0), 1))
        pyro.sample("y", dist.Normal(mu + tau * z, data["sigma"]), obs=data["y"])


def kidiq(data):
    beta = _flat("beta", 2)
    sigma = pyro.sample("sigma", dist.HalfCauchy(_double(2.5)))
    _observe(beta[0] + beta[1] * data["mom_iq"], sigma, data["kid_score"])


def sblri(data):
    beta = pyro.sample("beta", dist.Normal(_double(0), 10).expand(data["X"].shape[1:]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(_double(10)))
    _observe(data["X"] @ beta, sigma, data["y"])


def earnings(data):
    beta, sigma = _flat("beta", 2), _flat_positive("sigma")
    _observe(beta[0] + beta[1] * data["height"], sigma, data["earn"])


def mesquite(data):
    beta, sigma = _flat("beta", data["X"].shape[1]), _flat_positive("sigma")
    _observe(data["X"] @ beta, sigma, data["log_weight"])


def kilpisjarvi(data):
    alpha = pyro.sample("alpha", dist.Normal(data["pmualpha"], data["psalpha"]))
    beta = pyro.sample("beta", dist.Normal(data["pmubeta"], data["psbeta"]))
    _observe(alpha + beta * data["x"], _flat_positive("sigma"), data["y"])


def ar_k(data):
    prior = dist.Normal(_double(0), 10)
    alpha = pyro.sample("alpha", prior)
    beta = pyro.sample("beta", prior.expand(data["lags"].shape[1:]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfCauchy(_double(2.5)))
    _observe(alpha + data["lags"] @ beta, sigma, data["later"])


def garch(data):
    mu, alpha0 = _flat("mu"), _flat_positive("alpha0")
    alpha1 = pyro.sample("alpha1", dist.Uniform(_double(0), 1))
    # Unmasked, its density 1 / (1 - alpha1) would tilt the triangle.
    beta1 = pyro.sample("beta1", dist.Uniform(_double(0), 1 - alpha1).mask(False))
    shocks = alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2
    variances = [data["sigma1"] ** 2]
    for shock in shocks:
        variances.append(shock + beta1 * variances[-1])
    _observe(mu, torch.stack(variances).sqrt(), data["y"])


def _gp_covariance(data, rho, alpha, nugget):
    return alpha**2 * torch.exp(-data["squared_gaps"] / (2 * rho**2)) + nugget * data["identity"]


def _gp_factor(data, rho, alpha):
    return torch.linalg.cholesky(_gp_covariance(data, rho, alpha, 1e-10))


def _gp_priors():
    rho = pyro.sample("rho", dist.Gamma(_double(25), 4))
    return rho, pyro.sample("alpha", dist.HalfNormal(_double(2)))


def gp_regr(data):
    rho, alpha = _gp_priors()
    sigma = pyro.sample("sigma", dist.HalfNormal(_double(1)))
    factor = torch.linalg.cholesky(_gp_covariance(data, rho, alpha, sigma))
    mean = torch.zeros_like(data["y"])
    pyro.sample("y", dist.MultivariateNormal(mean, scale_tril=factor), obs=data["y"])


def gp_pois_regr(data):
    rho, alpha = _gp_priors()
    z = pyro.sample("z", dist.Normal(torch.zeros_like(data["x"]), 1).to_event(1))
    f = _gp_factor(data, rho, alpha) @ z
    with pyro.plate("rows", len(f)):
        pyro.sample("k", dist.Poisson(f.exp()), obs=data["k"])


def gauss_mix(data):
    # The map from (low, gap) to the ordered pair keeps volume, so the prior needs no Jacobian.
    low, gap = _flat("low"), _flat_positive("gap")
    mu = torch.stack([low, low + gap])
    pyro.factor("mu_prior", dist.Normal(_double(0), 2).log_prob(mu).sum())
    sigma = pyro.sample("sigma", dist.HalfNormal(_double([2, 2])).to_event(1))
    theta = pyro.sample("theta", dist.Beta(_double(5), 5))
    log_weights = torch.stack([theta.log(), (-theta).log1p()])
    parts = log_weights[:, None] + dist.Normal(mu[:, None], sigma[:, None]).log_prob(data["y"])
    pyro.factor("y", parts.logsumexp(0).sum())


def diamonds(data):
    b = pyro.sample("b", dist.Normal(_double(0), 1).expand(data["centred"].shape[1:]).to_event(1))
    intercept = pyro.sample("Intercept", dist.StudentT(_double(3), 8, 10))
    sigma = _flat_positive("sigma")
    pyro.factor("sigma_prior", dist.StudentT(_double(3), 0, 10).log_prob(sigma))
    _observe(intercept + data["centred"] @ b, sigma, data["Y"])


def hmm(data):
    flat_row = dist.Dirichlet(_double([1, 1]))
    rows = torch.stack([pyro.sample("theta1", flat_row), pyro.sample("theta2", flat_row)])
    low, gap = _flat_positive("low"), _flat_positive("gap")
    mu = torch.stack([low, low + gap])
    pyro.factor("mu_prior", dist.Normal(_double([3, 10]), 1).log_prob(mu).sum())
    # DiscreteHMM makes a transition before the first observation, so that one is uniform.
    uniform = rows.new_zeros(1, 2, 2)
    transitions = torch.cat([uniform, rows.log().expand(len(data["y"]) - 1, 2, 2)])
    chain = dist.DiscreteHMM(uniform[0, 0], transitions, dist.Normal(mu, 1))
    pyro.sample("y", chain, obs=data["y"])


def lasso(data):
    sigma = _flat("log_sigma").exp()
    prior = dist.Laplace(_double(0), sigma / LASSO_PENALTY)
    beta = pyro.sample("beta", prior.expand(data["X"].shape[1:]).to_event(1))
    _observe(data["X"] @ beta, sigma, data["y"])


def horseshoe(data):
    sigma = _flat("log_sigma").exp()
    overall = pyro.sample("global_scale", dist.HalfCauchy(_double(1)))
    with pyro.plate("columns", data["X"].shape[1]):
        local = pyro.sample("local_scale", dist.HalfCauchy(_double(1)))
        z = pyro.sample("z", dist.Normal(_double(0), 1))
    _observe(data["X"] @ (sigma * overall * local * z), sigma, data["y"])


_RACERS = {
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
RACE = tuple(_RACERS)
POSTERIORDB = _RACERS | {"kidiq": kidiq, "sblri": sblri, "hmm": hmm}
DIABETES = {"lasso": lasso, "horseshoe": horseshoe}


def _derived_columns(name, data):
    if name == "mesquite":
        area, ratio = data["diam1"] * data["diam2"], data["diam1"] / data["diam2"]
        sizes = (area * data["canopy_height"], area, ratio, data["total_height"])
        columns = [torch.ones_like(area), *map(torch.log, sizes), data["group"]]
        return {"X": torch.stack(columns, 1), "log_weight": data["weight"].log()}
    if name == "arK":
        order = int(data["K"])
        return {"lags": data["y"][:-1].unfold(0, order, 1).flip(1), "later": data["y"][order:]}
    if name in ("gp_regr", "gp_pois_regr"):
        x = data["x"]
        return {"squared_gaps": (x[:, None] - x) ** 2, "identity": torch.eye(len(x)).to(x)}
    if name == "diamonds":
        return {"centred": data["X"][:, 1:] - data["X"][:, 1:].mean(0)}
    return {}


def posteriordb(name, folder):
    """The model, its data and the reference's summary. Call the model as `model(data)`."""
    folder = Path(folder) / "posteriordb" / name
    data = json.loads((folder / "data.json").read_text())
    data = {key: _double(value) for key, value in data.items()}
    data |= _derived_columns(name, data)
    return POSTERIORDB[name], data, pd.read_csv(folder / "summary.csv", index_col=0)


def load(name, folder=None):
    """Any model here, and its data. Those on the diabetes data need no folder."""
    if name not in DIABETES:
        return posteriordb(name, folder)[:2]
    from sklearn.datasets import load_diabetes

    x, y = map(_double, load_diabetes(return_X_y=True))
    return DIABETES[name], {"X": x, "y": y - y.mean()}


def _derived_sites(samples, data):
    """What a summary lists and the model does not sample."""
    if "tau" in samples and "z" in samples:
        return {"theta": samples["mu"][:, None] + samples["tau"][:, None] * samples["z"]}
    if "local_scale" in samples:
        overall = samples["log_sigma"].exp() * samples["global_scale"]
        return {"beta": overall[:, None] * samples["local_scale"] * samples["z"]}
    if "gap" in samples:
        return {"mu": torch.stack([samples["low"], samples["low"] + samples["gap"]], 1)}
    if "rho" in samples and "z" in samples:
        if data is None:
            raise ValueError("the f of gp_pois_regr needs the model's data")
        factors = _gp_factor(data, samples["rho"][:, None, None], samples["alpha"][:, None, None])
        return {"f": (factors @ samples["z"][:, :, None])[:, :, 0]}
    return {}


def columns(samples, labels, data=None):
    """`[draws, labels]` for labels such as `beta[1]`, which count from one."""
    samples = samples | _derived_sites(samples, data)
    columns = []
    for label in labels:
        name, _, index = label.rstrip("]").partition("[")
        columns.append(samples[name][:, int(index) - 1] if index else samples[name])
    return torch.stack(columns, 1).double()


def posteriordb_errors(samples, summary, data=None):
    """The largest error of a mean, in reference sds, and the largest relative error of an sd.

    `samples` maps each site to `[draws, ...]`. Only `gp_pois_regr` needs `data`.
    """
    draws = columns(samples, summary.index, data)
    mean, sd = _double(summary[["mean", "sd"]].to_numpy().T.copy())
    errors = (draws.mean(0) - mean) / sd, draws.std(0) / sd - 1
    return tuple(error.abs().max().item() for error in errors)


def lasso_errors(beta, folder):
    """The largest error of a median and of a 95% interval's end, in sds, from Park and Casella."""
    table = pd.read_csv(Path(folder) / "bayesian_lasso" / "park_casella_figure2.csv")
    published = torch.tensor(table[["median", "lower95", "upper95"]].to_numpy().T)
    errors = (beta.quantile(beta.new_tensor([0.5, 0.025, 0.975]), dim=0) - published).abs()
    errors = errors / beta.std(0)
    return errors[0].max().item(), errors[1:].max().item()
