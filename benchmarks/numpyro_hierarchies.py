"""The models of `hierarchy_models.py` in NumPyro, with the same sites, centred or not."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import torch
from numpyro.infer.reparam import LocScaleReparam

from .hierarchy_models import EFFECTS, ELECTION_GROUPS


def radon(data):
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    b = numpyro.sample("b", dist.Normal(0, 10).expand([2]).to_event(1))
    sigma_a = numpyro.sample("sigma_a", dist.HalfNormal(1))
    sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1))
    with numpyro.plate("counties", data["counties"]):
        a = numpyro.sample("a", dist.Normal(mu, sigma_a))
    with numpyro.plate("homes", len(data["y"])):
        numpyro.sample("y", dist.Normal(a[data["county"]] + data["X"] @ b, sigma_y), obs=data["y"])


def irt(data):
    items, people = data["y"].shape
    mu_b = numpyro.sample("mu_b", dist.Normal(0, 5))
    sigma_theta = numpyro.sample("sigma_theta", dist.HalfCauchy(2))
    sigma_a = numpyro.sample("sigma_a", dist.HalfCauchy(2))
    sigma_b = numpyro.sample("sigma_b", dist.HalfCauchy(2))
    with numpyro.plate("people", people):
        theta = numpyro.sample("theta", dist.Normal(0, sigma_theta))
    with numpyro.plate("items", items):
        log_a = numpyro.sample("log_a", dist.Normal(0, sigma_a))
        b = numpyro.sample("b", dist.Normal(mu_b, sigma_b))
    logits = jnp.exp(log_a)[:, None] * (theta - b[:, None])
    numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def lsat(data):
    students, questions = data["y"].shape
    beta = numpyro.sample("beta", dist.HalfNormal(100))
    with numpyro.plate("questions", questions):
        alpha = numpyro.sample("alpha", dist.Normal(0, 100))
    with numpyro.plate("students", students):
        theta = numpyro.sample("theta", dist.Normal(0, 1))
        logits = beta * theta[:, None] - alpha
        numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=data["y"])


def election88(data):
    beta = numpyro.sample("beta", dist.Normal(0, 100).expand([5]).to_event(1))
    logits = data["X"] @ beta
    for group in ELECTION_GROUPS:
        scale = numpyro.sample(f"sigma_{group}", dist.HalfNormal(1))
        with numpyro.plate(f"{group}_levels", data[f"n_{group}"]):
            effect = numpyro.sample(group, dist.Normal(0, scale))
        logits = logits + effect[data[group]]
    with numpyro.plate("voters", len(data["y"])):
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


MODELS = {"radon": radon, "irt": irt, "lsat": lsat, "election88": election88}


def load(name, data, centred):
    """The NumPyro version of a Pyro model, and that model's data as JAX arrays."""
    arrays = {key: jnp.asarray(x.numpy()) if torch.is_tensor(x) else x for key, x in data.items()}
    config = {} if centred else {site: LocScaleReparam(centered=0) for site in EFFECTS[name]}
    return numpyro.handlers.reparam(MODELS[name], config), arrays
