"""Trend filtering problems with reference posteriors."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from tests.reference.gibbs import errors, exact_moments
from torch_spla.files import read_graph

ROOT = Path(__file__).parent.parent
CACHE = ROOT / "out" / "references"
MEAN_ERROR, SD_ERROR = 0.08, 0.05
LIMITS = (MEAN_ERROR, SD_ERROR, 0.25, 0.15)  # the last two for each of beta, lam and sigma
NEED_DATA = ("facebook-mild", "facebook-paper", "enron")
NAMES = ("counties", *NEED_DATA, "image")


@dataclass
class Problem:
    name: str
    edges: np.ndarray  # [2, E], each edge once
    y: np.ndarray
    sigma: float
    lam: float
    mean: np.ndarray
    sd: np.ndarray

    def errors(self, mean, sd):
        return errors(mean, sd, self.mean, self.sd)

    def score(self, posterior):
        return self.errors(posterior.mean["x"].cpu(), posterior.std["x"].cpu())

    def is_right(self, mean, sd):
        mean_error, sd_error = self.errors(mean, sd)
        return mean_error <= MEAN_ERROR and sd_error <= SD_ERROR

    def arguments(self):
        """For `trend_filter`, with both directions listed as PyG does."""
        edges = torch.from_numpy(self.edges)
        both = torch.cat([edges, edges.flip(0)], dim=1)
        return both, torch.tensor(self.y, dtype=torch.float32), self.sigma, self.lam


def grid_edges(rows, columns):
    index = np.arange(rows * columns).reshape(rows, columns)
    across = np.stack([index[:, :-1].ravel(), index[:, 1:].ravel()])
    return np.concatenate([across, np.stack([index[:-1].ravel(), index[1:].ravel()])], axis=1)


def edges_once(path):
    edge_index = read_graph(path).edge_index.numpy()
    return edge_index[:, edge_index[0] < edge_index[1]]


def balanced_lam(edges):
    """The paper's rule: TV and the likelihood weigh the same on a standard normal signal."""
    return np.sqrt(np.pi) * (edges.max() + 1) / (2 * edges.shape[1])


def _published(path):
    table = pd.read_csv(path)
    return table["mean"].to_numpy(), table["sd"].to_numpy()


def _computed(name, edges, y, sigma, lam):
    path = CACHE / f"{name}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npy")
        np.save(partial, exact_moments(edges, y, sigma, lam, sweeps=50_000))
        partial.replace(path)
    return Problem(name, edges, y, sigma, lam, *np.load(path))


def load(name, data=None):
    """`data` is the folder that holds `facebook/` and `graphs/`: see docs/benchmarks.md."""
    if name == "counties":
        folder = files("torch_spla") / "data" / "us_counties"
        signal = pd.read_csv(folder / "signal.csv", dtype={"id": str})
        pairs = pd.read_csv(folder / "edges.csv", dtype=str)
        edges = np.stack([pd.Index(signal["id"]).get_indexer(pairs[end]) for end in pairs])
        reference = _published(ROOT / "tests" / "data" / "us_counties_reference.csv")
        return Problem(name, edges, signal["value"].to_numpy(), 1.5, 0.5, *reference)
    rng = np.random.default_rng(0)
    if name == "image":
        row, column = np.mgrid[:256, :256] / 256
        disc, bar = np.hypot(row - 0.4, column - 0.4) < 0.25, abs(row - 0.75) < 0.1
        clean = 0.3 * column + 0.6 * disc + 0.4 * (bar & (column > 0.3))
        y = clean.ravel() + 0.1 * rng.normal(size=clean.size)
        return _computed(name, grid_edges(256, 256), y, 0.1, 10.0)
    if name == "enron":
        edges = edges_once(Path(data) / "graphs" / "email-Enron.txt.gz")
        return _computed(name, edges, rng.normal(size=edges.max() + 1), 1.0, balanced_lam(edges))
    folder, kind = Path(data) / "facebook", name.removeprefix("facebook-")
    edges = edges_once(folder / "facebook_combined.txt")
    y = pd.read_csv(folder / "signal.csv")["value"].to_numpy()
    variance = {"mild": 1.0, "paper": 0.02}[kind]
    reference = _published(folder / f"reference_{kind}.csv")
    return Problem(name, edges, y, variance**0.5, balanced_lam(edges) / variance, *reference)
