"""Maps with counts, covariates, higher orders or unknown scales, and their reference posteriors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.distributions import Gamma, LogNormal

from tests.reference.gibbs import errors

from . import problems

NEED_DATA = ("scotland", "nyc", "nc_sids")
NAMES = (*NEED_DATA, "counties-sigma", "counties-order1")


@dataclass
class Map:
    name: str
    edges: np.ndarray  # [2, E], each edge once
    y: np.ndarray
    model: dict  # the keywords of `trend_filter`, and of `Gibbs`
    reference: dict  # each site's mean and sd

    def arguments(self):
        return torch.from_numpy(self.edges), torch.tensor(self.y)

    def errors(self, mean, sd):
        """The errors of x's mean and sd, then the worst of the other sites', given in order."""
        exact_mean, exact_sd = np.concatenate([*self.reference.values()], axis=1)
        n = len(self.y)
        x_errors = errors(mean[:n], sd[:n], exact_mean[:n], exact_sd[:n])
        if len(mean) == n:
            return x_errors
        off, wide = abs(mean - exact_mean) / exact_sd, abs(sd / exact_sd - 1)
        return *x_errors, float(off[n:].max()), float(wide[n:].max())

    def score(self, posterior):
        mean, sd = (
            np.concatenate([np.ravel(moment[site].cpu().numpy()) for site in self.reference])
            for moment in (posterior.mean, posterior.std)
        )
        return self.errors(mean, sd)


def _reference(path):
    sites = pd.read_csv(path).groupby("site", sort=False)
    return {site: rows[["mean", "sd"]].to_numpy().T for site, rows in sites}


def _dbase(path):
    """A shapefile's table, as text."""
    raw = path.read_bytes()
    count, header = (int.from_bytes(part, "little") for part in (raw[4:8], raw[8:10]))
    fields = [
        (raw[at : at + 11].split(b"\0")[0].decode(), f"S{raw[at + 16]}")
        for at in range(32, header - 1, 32)
    ]
    return np.frombuffer(raw, [("deleted", "S1"), *fields], count, header)


def _north_carolina(folder):
    table = _dbase(folder / "sids2.dbf")
    ids = pd.Index(table["FIPSNO"].astype(int))
    lines = (folder / "sids2.gal").read_text().splitlines()[1:]
    pairs = [
        (int(head.split()[0]), int(other))
        for head, others in zip(lines[::2], lines[1::2], strict=True)
        for other in others.split()
    ]
    edges = np.stack([ids.get_indexer(end) for end in np.array(pairs).T])
    model = {"likelihood": "binomial", "trials": table["BIR74"].astype(float), "lam": 1.0}
    return edges[:, edges[0] < edges[1]], table["SID74"].astype(float), model


def load(name, data=None):
    """`data` is the folder that holds `maps/`: see docs/benchmarks.md."""
    if name.startswith("counties-"):
        counties, kind = problems.load("counties"), name.removeprefix("counties-")
        model = {
            "sigma": {"sigma": LogNormal(0.0, 1.0), "lam": 0.5},
            "order1": {"sigma": 1.5, "lam": 0.2, "order": 1},
        }[kind]
        path = problems.ROOT / "tests" / "data" / f"us_counties_reference_{kind}.csv"
        return Map(name, counties.edges, counties.y, model, _reference(path))
    folder = Path(data) / "maps" / name
    reference = _reference(folder / "reference.csv")
    if name == "nc_sids":
        return Map(name, *_north_carolina(folder), reference)
    nodes, pairs = pd.read_csv(folder / "nodes.csv"), pd.read_csv(folder / "edges.csv")
    edges = np.stack([pd.Index(nodes["id"]).get_indexer(pairs[end]) for end in pairs])
    columns = {"scotland": ["cases", "expected"], "nyc": ["injuries", "population"]}[name]
    y, exposure = np.array(nodes[columns].to_numpy(float).T, order="C")
    model = {"likelihood": "poisson", "exposure": exposure, "lam": Gamma(1.0, 0.1)}
    if name == "scotland":
        model["covariates"] = nodes[["outdoor_share"]].to_numpy(copy=True)
    return Map(name, edges, y, model, reference)
