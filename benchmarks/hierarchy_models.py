"""Four hierarchical models from posteriordb, written centred and in float32, and their references.

Call a model as `model(data)`. Draws map each site to `[chains, draws, ...]`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

LIMITS = 0.2, 0.25  # of each mean's error in reference sds, and of each sd's relative error
ELECTION_GROUPS = "age", "edu", "age_edu", "state", "region_full"


def radon(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    b = pyro.sample("b", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    sigma_a = pyro.sample("sigma_a", dist.HalfNormal(1.0))
    sigma_y = pyro.sample("sigma_y", dist.HalfNormal(1.0))
    with pyro.plate("counties", data["counties"]):
        a = pyro.sample("a", dist.Normal(mu, sigma_a))
    with pyro.plate("homes", len(data["y"])):
        pyro.sample("y", dist.Normal(a[data["county"]] + data["X"] @ b, sigma_y), obs=data["y"])


def irt(data):
    items, people = data["y"].shape
    mu_b = pyro.sample("mu_b", dist.Normal(0.0, 5.0))
    sigma_theta = pyro.sample("sigma_theta", dist.HalfCauchy(2.0))
    sigma_a = pyro.sample("sigma_a", dist.HalfCauchy(2.0))
    sigma_b = pyro.sample("sigma_b", dist.HalfCauchy(2.0))
    with pyro.plate("people", people):
        theta = pyro.sample("theta", dist.Normal(0.0, sigma_theta))
    with pyro.plate("items", items):
        log_a = pyro.sample("log_a", dist.Normal(0.0, sigma_a))
        b = pyro.sample("b", dist.Normal(mu_b, sigma_b))
    logits = log_a.exp()[:, None] * (theta - b[:, None])
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def lsat(data):
    students, questions = data["y"].shape
    beta = pyro.sample("beta", dist.HalfNormal(100.0))
    with pyro.plate("questions", questions):
        alpha = pyro.sample("alpha", dist.Normal(0.0, 100.0))
    with pyro.plate("students", students):
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        logits = beta * theta[:, None] - alpha
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=data["y"])


def election88(data):
    beta = pyro.sample("beta", dist.Normal(0.0, 100.0).expand([5]).to_event(1))
    logits = data["X"] @ beta
    for group in ELECTION_GROUPS:
        scale = pyro.sample(f"sigma_{group}", dist.HalfNormal(1.0))
        with pyro.plate(f"{group}_levels", data[f"n_{group}"]):
            effect = pyro.sample(group, dist.Normal(0.0, scale))
        logits = logits + effect[data[group]]
    with pyro.plate("voters", len(data["y"])):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


MODELS = {"radon": radon, "irt": irt, "lsat": lsat, "election88": election88}
# The sites whose scale is sampled. lsat has none: its scale multiplies theta in the likelihood.
EFFECTS = {
    "radon": ("a",),
    "irt": ("theta", "log_a", "b"),
    "lsat": (),
    "election88": ELECTION_GROUPS,
}
# The sites in the order of the reference's rows. It has the logs of irt's scales.
SITES = {
    "radon": ("a", "mu", "b", "sigma_a", "sigma_y"),
    "irt": ("theta", "log_a", "b", "mu_b", "sigma_theta", "sigma_a", "sigma_b"),
    "lsat": ("alpha", "theta", "beta"),
    "election88": ("beta", *ELECTION_GROUPS, *(f"sigma_{group}" for group in ELECTION_GROUPS)),
}


def _prepared(name, raw):
    def column(key):
        return torch.tensor(raw[key], dtype=torch.float32)

    def index(key):
        return torch.tensor(raw[key]) - 1

    if name == "radon":
        x = torch.stack([column("log_uppm"), column("floor_measure")], 1)
        return {
            "counties": raw["J"],
            "county": index("county_idx"),
            "X": x,
            "y": column("log_radon"),
        }
    if name == "irt":
        return {"y": column("y")}
    if name == "lsat":
        counts = torch.tensor([0, *raw["culm"]]).diff()
        return {"y": column("response").repeat_interleave(counts, 0)}
    black, female = column("black"), column("female")
    x = [torch.ones_like(black), black, female, column("v_prev_full"), black * female]
    data = {"X": torch.stack(x, 1), "y": column("y")}
    for group in ELECTION_GROUPS:
        data |= {group: index(group), f"n_{group}": raw[f"n_{group}"]}
    return data


def load(name, folder):
    """The model and its data."""
    raw = json.loads((Path(folder) / "posteriordb" / name / "data.json").read_text())
    return MODELS[name], _prepared(name, raw)


def judge(name, draws, folder):
    """The largest errors of a mean and of an sd, in reference sds, and whether the run is right."""
    reference = pd.read_csv(Path(folder) / "posteriordb" / name / "reference.csv")
    columns = []
    for site in SITES[name]:
        values = draws[site].flatten(0, 1).double()
        values = values.log() if name == "irt" and site.startswith("sigma") else values
        columns.append(values.reshape(len(values), -1))
    values, (mean, sd) = torch.cat(columns, 1).numpy(), reference[["mean", "sd"]].to_numpy().T
    errors = np.abs([(values.mean(0) - mean) / sd, values.std(0, ddof=1) / sd - 1]).max(1)
    return errors, bool((errors <= LIMITS).all())
