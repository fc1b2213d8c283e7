import math

import networkx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from benchmarks import problems
from tests.reference.gibbs import errors, exact_moments
from tests.reference.laws import quadrature
from torch_spla import SamplingWarning, trend_filter

PATH = torch.stack([torch.arange(29), torch.arange(1, 30)])
SIGNAL = torch.sin(torch.arange(30.0)).double() * 2


def other_graph(name):
    rng = np.random.default_rng(1)
    if name == "path":
        y = np.repeat([0.0, 3, 1], 30) + rng.normal(size=90)
        return np.stack([np.arange(89), np.arange(1, 90)]), y, 1.0, 2.0, None
    if name in ("half-missing", "hole"):
        y = (np.arange(256) % 16 > 8) + 0.2 * rng.normal(size=256)
        y[rng.permutation(256)[:128] if name == "half-missing" else slice(64, 192)] = np.nan
        return problems.grid_edges(16, 16), y, 0.2, 4.0, None
    if name == "star":
        edges = np.stack([np.zeros(200, int), np.arange(1, 201)])
        return edges, 2 * rng.normal(size=201), 1.0, 1.0, None
    edges = np.array(networkx.barabasi_albert_graph(200, 3, seed=0).edges).T
    if name == "weighted-hubs":
        return edges, rng.normal(size=200), 1.0, 0.3, rng.lognormal(size=edges.shape[1])
    return edges, rng.normal(size=200), rng.lognormal(size=200), 0.5, None


def assert_right(posterior, mean, sd, within=(0.08, 0.05)):
    found = errors(posterior.mean["x"], posterior.std["x"], mean, sd)
    assert found[0] <= within[0] and found[1] <= within[1], found


def test_the_exact_sampler_matches_quadrature():
    mean, sd = exact_moments([[0], [1]], [1.0, -1.0], 1.0, 0.5, [2.0], sweeps=400_000)
    gap, variance = quadrature(lambda d: (d - 2) ** 2 / 4 + np.abs(d))
    assert mean == pytest.approx([gap / 2, -gap / 2], abs=0.012)
    assert sd == pytest.approx(math.sqrt((variance + 2) / 4), rel=0.01)


@pytest.mark.parametrize(
    "name", ["path", "half-missing", "hole", "star", "weighted-hubs", "sigmas"]
)
def test_defaults_match_an_exact_sampler(name):
    problem = other_graph(name)
    reference = exact_moments(*problem, sweeps=120_000)
    for seed in range(3):
        assert_right(trend_filter(*problem, seed=seed), *reference)


def test_counties():
    problem = problems.load("counties")
    assert_right(trend_filter(*problem.arguments()), problem.mean, problem.sd)
    finer = trend_filter(*problem.arguments(), tolerance=0.03)
    assert_right(finer, problem.mean, problem.sd, within=(0.03, 0.02))


@pytest.mark.parametrize("name", ["facebook-mild", "facebook-paper"])
def test_facebook(name, data_folder):
    problem = problems.load(name, data_folder)
    assert_right(trend_filter(*problem.arguments()), problem.mean, problem.sd)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9), (-3, 40)])
def test_units_and_offset_do_not_matter(scale, shift):
    base = trend_filter(PATH, SIGNAL, 1.0, 0.7)
    other = trend_filter(PATH, scale * SIGNAL + shift, abs(scale), 0.7 / abs(scale))
    within = 0.08 if scale < 0 else 1e-3  # a mirrored problem meets other noise
    mean, sd = (other.mean["x"] - shift) / scale, other.std["x"] / abs(scale)
    assert max(errors(mean, sd, base.mean["x"].numpy(), base.std["x"].numpy())) < within


def test_a_range_far_beyond_sigma():
    y = torch.arange(30.0).double() * 1e7
    pull = np.r_[0.5, np.zeros(28), -0.5]  # no edge is near its kink, so TV is linear
    assert_right(trend_filter(PATH, y, 1.0, 0.5), y.numpy() + pull, np.ones(30))


@pytest.mark.parametrize(
    ("edges", "lam"), [(None, 1), ([[0, 1], [0, 1]], 1), ([[0, 1], [1, 0]], 0)], ids=str
)
def test_without_effective_edges_the_likelihood_is_the_answer(edges, lam):
    assert_right(trend_filter(edges, SIGNAL, 2.0, lam), SIGNAL.numpy(), np.full(30, 2.0))


def test_draws_are_those_of_the_moments_and_of_the_seed():
    before = torch.get_rng_state()
    posterior = trend_filter(Data(edge_index=PATH, num_nodes=30), SIGNAL.float()[:, None] + 5, 2, 1)
    assert torch.equal(torch.get_rng_state(), before)
    draws = posterior.get_samples()["x"]
    assert draws.shape[1:] == (30, 1) and draws.dtype == torch.float32
    assert_right(posterior, draws.mean(0).numpy(), draws.std(0).numpy())
    assert posterior.diagnostics()["x"]["bias"].mean() == pytest.approx(1, abs=0.06)


def test_threads_do_not_change_the_draws():
    arguments = problems.load("counties").arguments()
    one = trend_filter(*arguments, seed=1).get_samples()["x"]
    torch.set_num_threads(2)
    assert torch.equal(one, trend_filter(*arguments, seed=1).get_samples()["x"])
    assert not torch.equal(one[0], trend_filter(*arguments, seed=2).get_samples()["x"][0])


def test_budgets():
    with pytest.warns(SamplingWarning) as caught:
        posterior = trend_filter(PATH, SIGNAL, 1.0, 30.0, max_steps=100)
    assert "max_steps=100" in str(caught[0].message)
    assert posterior.info["steps"] + posterior.info["warmup_steps"] <= 100
    draws = trend_filter(PATH, SIGNAL, 1.0, 1.0, max_bytes=40_000).get_samples()["x"]
    assert 15_000 < draws.nbytes <= 40_000


@pytest.mark.parametrize(("edges", "lam", "node"), [([[0, 2], [1, 3]], 1, 2), ([[0], [1]], 0, 1)])
def test_a_component_without_data_is_named(edges, lam, node):
    with pytest.raises(ValueError, match=f"node {node} .*no proper posterior"):
        trend_filter(edges, [1.0, math.nan, math.nan, math.nan], 1.0, lam)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": SIGNAL[:5]}, "length of y is 5"),
        ({"graph": Data(edge_index=PATH, num_nodes=31)}, "y has length 30.*31 nodes"),
        ({"y": SIGNAL / 0}, "y must be finite"),
        ({"y": torch.zeros(30, 2, 2)}, "y must have one value"),
        *[({"sigma": bad}, "sigma") for bad in (0, -1, math.nan, math.inf, [1, 2], "wide")],
        *[({"lam": bad}, "lam") for bad in (-1, math.nan, math.inf, "strong")],
        ({"edge_weight": -torch.ones(29)}, "edge_weight"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_bytes": 10}, "max_bytes"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trend_filter(**{"graph": PATH, "y": SIGNAL, "sigma": 1.0, "lam": 1.0, **options})


def test_a_masked_value_is_unobserved_and_needs_no_sigma():
    edges, masked = [[0, 1], [1, 2]], np.ma.masked_equal([-999, 1, 2], -999)
    expected = trend_filter(edges, [np.nan, 1, 2], 1, 2).mean["x"]
    assert torch.equal(trend_filter(edges, masked, [np.nan, 1, 1], 2).mean["x"], expected)
    with pytest.raises(ValueError, match="sigma.*nan at index 1"):
        trend_filter(edges, masked, [1, np.nan, 1], 2)


@pytest.mark.parametrize("threads", [2, 7])
def test_a_large_shuffled_graph_is_reordered_and_its_threads_change_nothing(threads):
    rng, size = np.random.default_rng(0), 36_000
    edges, y = rng.permutation(size).reshape(2, -1), 3 * rng.normal(size=size).astype(np.float32)
    one = trend_filter(edges, y, 1.0, 0.01)
    torch.set_num_threads(threads)
    many = trend_filter(edges, y, 1.0, 0.01)
    assert torch.equal(one.get_samples()["x"], many.get_samples()["x"])
    assert torch.equal(one.std["x"], many.std["x"]) and torch.get_num_threads() == threads
    assert_right(many, y, np.ones(size))
    assert (many.get_samples()["x"].mean(0) - many.mean["x"]).abs().max() < 0.6


def test_the_thread_count_is_restored_after_an_error():
    torch.set_num_threads(3)
    with pytest.raises(ValueError, match="infinity"):
        trend_filter(problems.grid_edges(20, 20), torch.randn(400) / 2, 1.0)
    assert torch.get_num_threads() == 3
