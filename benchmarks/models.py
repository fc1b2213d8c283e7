"""Pyro models with reference posteriors, for the tests and the benchmarks."""

import json
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch


def eight_schools(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(data["y"])):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + tau * z, data["sigma"]), obs=data["y"])


def kidiq(data):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1).mask(False))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    with pyro.plate("children", len(data["mom_iq"])):
        mean = beta[0] + beta[1] * data["mom_iq"]
        pyro.sample("kid_score", dist.Normal(mean, sigma), obs=data["kid_score"])


def sblri(data):
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([data["X"].shape[1]]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    with pyro.plate("rows", len(data["y"])):
        pyro.sample("y", dist.Normal(data["X"] @ beta, sigma), obs=data["y"])


POSTERIORDB = {model.__name__: model for model in (eight_schools, kidiq, sblri)}


def posteriordb(name, folder):
    """The model, its data and the reference's summary."""
    folder = Path(folder) / "posteriordb" / name
    data = json.loads((folder / "data.json").read_text())
    data = {key: torch.tensor(value, dtype=torch.float32) for key, value in data.items()}
    return POSTERIORDB[name], data, pd.read_csv(folder / "summary.csv", index_col=0)


def posteriordb_errors(samples, summary):
    """The largest error of a mean, in reference sds, and the largest relative error of an sd."""
    if "z" in samples:
        samples = samples | {
            "theta": samples["mu"][:, None] + samples["tau"][:, None] * samples["z"]
        }
    mean_errors, sd_errors = [], []
    for label, row in summary.iterrows():
        name, _, index = label.rstrip("]").partition("[")
        draws = (samples[name][:, int(index) - 1] if index else samples[name]).double()
        mean_errors.append(abs(draws.mean().item() - row["mean"]) / row["sd"])
        sd_errors.append(abs(draws.std().item() / row["sd"] - 1))
    return max(mean_errors), max(sd_errors)


def lasso_errors(beta, folder):
    """The largest error of a median and of a 95% interval's end, in sds, from Park and Casella."""
    table = pd.read_csv(Path(folder) / "bayesian_lasso" / "park_casella_figure2.csv")
    published = torch.tensor(table[["median", "lower95", "upper95"]].to_numpy().T)
    errors = (beta.quantile(torch.tensor([0.5, 0.025, 0.975]), dim=0) - published).abs()
    errors = errors / beta.std(0)
    return errors[0].max().item(), errors[1:].max().item()
