from types import SimpleNamespace

import cvxpy
import numpy as np
import psutil
import pytest
import torch

from benchmarks import problems
from tests.graph.test_trend_filter import PATH, SIGNAL, other_graph
from torch_spla import EdgeTV, SamplingWarning, trend_filter, trend_filter_map


@pytest.mark.parametrize("name", ["path", "half-missing", "hole", "weighted-hubs", "sigmas"])
def test_the_mode_agrees_with_cvxpy(name):
    edges, y, sigma, lam, weight = other_graph(name)
    x, seen = cvxpy.Variable(len(y)), ~np.isnan(y)
    misfit = cvxpy.multiply(seen / sigma, x - np.nan_to_num(y))
    gaps = cvxpy.multiply(1 if weight is None else weight, x[edges[0]] - x[edges[1]])
    objective = cvxpy.sum_squares(misfit) / 2 + lam * cvxpy.norm1(gaps)
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver=cvxpy.CLARABEL)
    expected, x.value = x.value, trend_filter_map(edges, y, sigma, lam, weight).numpy()
    assert objective.value == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(x.value[seen], expected[seen], atol=2e-3)


def test_a_mode_that_is_not_reached_is_reported():
    with pytest.warns(SamplingWarning, match="max_iterations=2"):
        trend_filter_map(PATH, SIGNAL, 1.0, 5.0, max_iterations=2)


def test_auto_lam_on_counties():
    edges, y, sigma, _ = problems.load("counties").arguments()
    assert trend_filter(edges, y, sigma, "auto").info["lam"] == pytest.approx(0.28, abs=0.015)
    assert trend_filter(edges, 10 * y, 15, "auto").info["lam"] == pytest.approx(0.028, abs=0.0015)


@pytest.mark.parametrize("name", ["path", "half-missing", "star"])
def test_auto_lam_is_the_fixed_point(name):
    edges, y, sigma, _, _ = other_graph(name)
    posterior = trend_filter(edges, y, sigma, "auto")
    mean_tv = torch.func.vmap(EdgeTV(edges))(posterior.get_samples()["x"]).mean().item()
    assert posterior.info["lam"] == pytest.approx((len(y) - 1) / mean_tv, rel=0.06)


def test_auto_lam_recovers_the_priors_own():
    rng = np.random.default_rng(0)
    y = rng.laplace(scale=1 / 3, size=4000).cumsum() + rng.normal(size=4000)
    edges = np.stack([np.arange(3999), np.arange(1, 4000)])
    assert trend_filter(edges, y, 1.0, "auto").info["lam"] == pytest.approx(3, rel=0.12)


@pytest.mark.parametrize("size", [0, 0.5, 1])
def test_auto_lam_stops_on_pure_noise(size):
    with pytest.raises(ValueError, match="runs off to infinity"):
        trend_filter(problems.grid_edges(20, 20), size * torch.randn(400), 1.0, "auto")


def test_a_run_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**8))
    with pytest.raises(MemoryError, match=r"200,000 nodes.*about 0\.4\d GB.*0\.10 GB"):
        trend_filter(PATH, torch.zeros(200_000), 1.0, 1.0)
