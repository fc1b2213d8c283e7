"""`trend_filter`'s models, by default, against an exact sampler and their own priors."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.special import digamma, expit, polygamma
from torch.distributions import Gamma, LogNormal

from benchmarks import maps
from benchmarks.problems import LIMITS, grid_edges
from tests.reference.gibbs import Gibbs, errors
from torch_spla import SamplingWarning, torch_kernels, trend_filter

pytestmark = pytest.mark.filterwarnings("error")
SIDE = 8
NODES = SIDE**2 + 5
# A mainland, an island of three nodes, and two nodes alone.
EDGES = np.c_[grid_edges(SIDE, SIDE), [[64, 65], [65, 66]]]


def observe(rng, likelihood, eta, size):
    if likelihood == "gaussian":
        return rng.normal(eta, size), {"sigma": size}
    if likelihood == "poisson":
        y, model = rng.poisson(size * np.exp(eta)), {"exposure": size}
    else:
        y, model = rng.binomial(size, expit(eta)), {"trials": size}
    return y.astype(float), {"likelihood": likelihood, **model}


def small_map(likelihood, size, seed=0, covariates=False, weights=False, **given):
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(NODES), SIDE)
    eta = 0.8 * (column > 3) + 0.1 * row - 0.7
    z = np.random.default_rng(99).normal(size=(NODES, 2))
    if covariates:
        eta, given["covariates"] = eta + z @ [0.4, -0.3], z * [1e-4, 1e5] + [2e-4, -1e5]
    if covariates == "far":
        given["covariates"] = z * [1e3, 1e-3] + [1e6, -5]
    if weights:
        given["edge_weight"] = 10 ** rng.uniform(-3, 3, EDGES.shape[1])
    if likelihood == "poisson":
        size = size * rng.uniform(0.3, 3, NODES)
    y, model = observe(rng, likelihood, eta, size)
    y[[0, 9, 10, 18, 45, 65]] = np.nan
    if likelihood == "binomial":  # or the islands' posteriors could be improper
        model["trials"] = np.r_[np.full(64, size), np.full(5, max(size, 6))].astype(float)
        y[64:] = np.clip(y[64:], 2, model["trials"][64:] - 2)
    elif likelihood == "poisson":
        y[64:] = np.maximum(y[64:], 1)
    return y, model | {"lam": 2.0} | given


def run(edges, y, model, **options):
    return trend_filter(torch.tensor(edges), torch.tensor(y), **model, **options, progress=False)


def assert_within_limits(found):
    assert all(np.less_equal(found, LIMITS[: len(found)])), np.round(found, 3)


def assert_exact(edges, y, model, sweeps=60_000):
    reference = Gibbs(edges, y, **model).moments(sweeps)
    posterior = run(edges, y, model)
    assert set(posterior.mean) == set(reference)
    assert_within_limits(maps.Map("", edges, y, model, reference).score(posterior))


LAM, SIGMA = Gamma(4.0, 2.0), LogNormal(-1.0, 0.3)
CASES = {
    "low counts": ("poisson", 0.5, {}),
    "huge counts": ("poisson", 1e7, {}),
    "zeros and ones": ("binomial", 1, {}),
    "many trials": ("binomial", 10**6, {}),
    "gaussian covariates": ("gaussian", 0.4, {"covariates": True}),
    "far covariates": ("poisson", 10, {"covariates": "far"}),
    "covariates of huge counts": ("poisson", 1e6, {"covariates": True}),
    "covariates of zeros and ones": ("binomial", 1, {"covariates": True}),
    "poisson lam": ("poisson", 10, {"lam": LAM, "covariates": True}),
    "binomial lam": ("binomial", 30, {"lam": LAM}),
    "sigma": ("gaussian", 0.4, {"sigma": SIGMA}),
    "lam and sigma": ("gaussian", 0.4, {"lam": LAM, "sigma": SIGMA}),
    "gaussian order 1": ("gaussian", 0.4, {"order": 1, "lam": 1.0}),
    "gaussian order 2": ("gaussian", 0.4, {"order": 2, "lam": 0.2}),
    "poisson order 1": ("poisson", 10, {"order": 1, "lam": LAM, "covariates": True}),
    "binomial order 2": ("binomial", 30, {"order": 2, "lam": 0.2}),
    "gaussian weights": ("gaussian", 0.4, {"weights": True, "lam": 0.02}),
    "poisson weights": ("poisson", 10, {"weights": True, "lam": 0.02}),
}


@pytest.mark.parametrize("case", CASES)
def test_small_maps_match_the_exact_sampler(case):
    likelihood, size, given = CASES[case]
    slow = "weights" in given or "order" in given
    assert_exact(EDGES, *small_map(likelihood, size, **given), 300_000 if slow else 60_000)


@pytest.mark.parametrize(
    "model",
    [
        {"likelihood": "poisson", "lam": LAM, "covariates": np.c_[[1.0, 5, 2, 4, 0, 3]]},
        {"sigma": LogNormal(0.0, 0.2), "lam": 0.2, "order": 1},
    ],
)
@pytest.mark.slow
def test_the_torch_twin_matches_the_exact_sampler(model):
    with torch_kernels():
        assert_exact(grid_edges(2, 3), np.array([9.0, 14, 7, 12, 8, 15]), model)


@pytest.mark.slow
def test_each_of_several_signals_has_its_own_posterior():
    y, model = small_map("poisson", 10, covariates=True, lam=LAM)
    signals = np.c_[y, 4 * np.roll(y, 7) + 1]  # the gaps are elsewhere, on the mainland
    posterior = run(EDGES, signals, model)
    shapes = {site: tuple(mean.shape) for site, mean in posterior.mean.items()}
    assert shapes == {"x": (NODES, 2), "beta": (2, 2), "lam": (2,)}
    for k, signal in enumerate(signals.T):
        reference = Gibbs(EDGES, signal, **model).moments(60_000)
        mean, sd = (
            np.concatenate([np.ravel(moment[site][..., k].numpy()) for site in reference])
            for moment in (posterior.mean, posterior.std)
        )
        assert_within_limits(maps.Map("", EDGES, signal, model, reference).errors(mean, sd))


@pytest.mark.parametrize(
    ("likelihood", "size"), [("gaussian", 0.5), ("poisson", 8.0), ("binomial", 20)]
)
def test_intervals_cover_data_drawn_from_the_model(likelihood, size):
    """On a tree the prior's differences are independent Laplace draws."""
    rng, nodes, lam, covered = np.random.default_rng(1), 1000, 3.0, []
    for seed in range(3):
        parents, x = rng.integers(np.arange(1, nodes)), np.zeros(nodes)
        for child, parent in enumerate(parents, 1):
            x[child] = x[parent] + rng.laplace(0, 1 / lam)
        y, model = observe(rng, likelihood, x, size)
        y[rng.random(nodes) < 0.1] = np.nan
        posterior = run(np.stack([parents, np.arange(1, nodes)]), y, model, lam=lam, seed=seed)
        low, high = posterior.quantile([0.05, 0.95])["x"].numpy()
        covered.append((low < x) & (x < high))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("likelihood", "value"), [("poisson", 0), ("binomial", 0), ("binomial", 8)]
)
def test_an_island_with_an_improper_posterior_is_refused(likelihood, value):
    y, model = small_map(likelihood, 8)
    y[64:67] = value
    with pytest.raises(ValueError, match="node 64.*no proper posterior"):
        run(EDGES, y, model)


@pytest.mark.parametrize("name", maps.NAMES)
def test_real_maps_match_their_references(name, request):
    data = request.getfixturevalue("data_folder") if name in maps.NEED_DATA else None
    problem = maps.load(name, data)
    assert_within_limits(problem.score(run(problem.edges, problem.y, problem.model)))


def test_the_exact_sampler_matches_a_closed_form():
    """With no edges, exp(x) is Gamma(y, exposure)."""
    y, exposure = np.array([1.0, 4, 1000]), np.array([0.1, 3, 50])
    sampler = Gibbs(np.empty((2, 0), int), y, likelihood="poisson", exposure=exposure)
    expected = digamma(y) - np.log(exposure), np.sqrt(polygamma(1, y))
    assert max(errors(*sampler.moments(200_000)["x"], *expected)) < 0.015


Y, Z = np.array([3.0, 0, 5, 2, 4, 1]), np.array([1.0, 5, 2, 4, 0, 3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": Y - 1}, "y must be a count.*-1 at node 1"),
        ({"y": Y / 2}, "y must be a count.*1.5 at node 0"),
        ({"likelihood": "binomial", "trials": 4}, "at most its trials, got 5 at node 2"),
        ({"likelihood": "binomial", "trials": 5.5}, "trials must be a whole number"),
        ({"exposure": Z}, "exposure must be above 0.*node 4"),
        ({"exposure": Z[:4]}, "exposure must be one value or"),
        ({"covariates": np.c_[Z, np.where(Y, Y, np.nan)]}, "covariate 1 is nan at node 1"),
        ({"covariates": np.c_[Z, 0 * Z + 7]}, "covariate 1 is constant"),
        ({"covariates": np.c_[Z, 1 - 1e6 * Z]}, "covariate 1 is collinear"),
        ({"covariates": Y == 0}, "covariate 0 separates"),
        ({"trials": 9}, "trials belongs to likelihood='binomial'"),
        ({"sigma": 1.0}, "sigma belongs to likelihood='gaussian'"),
        ({"likelihood": "normal"}, "likelihood must be one of"),
        ({"order": 3}, "order must be 0, 1 or 2"),
        ({"lam": torch.distributions.Poisson(2.0)}, "prior of lam must be continuous"),
        ({"y": np.c_[Y, -Y]}, "in column 1 of y: y must be a count"),
    ],
)
def test_bad_input_names_the_node_or_the_column(given, message):
    with pytest.raises(ValueError, match=message):
        trend_filter(grid_edges(2, 3), **{"y": Y, "likelihood": "poisson", "lam": 1.0} | given)


def test_auto_finds_both_scales_of_data_from_the_model():
    rng, nodes = np.random.default_rng(0), 3000
    y = rng.normal(rng.laplace(0, 1 / 2.0, nodes).cumsum(), 1.5)
    info = run(np.stack([np.arange(nodes - 1), np.arange(1, nodes)]), y, {}).info
    assert info["sigma"] == pytest.approx(1.5, rel=0.07)
    assert info["lam"] == pytest.approx(2.0, rel=0.15)
    assert info["intervals"]["sigma"][0] < info["sigma"] < info["intervals"]["sigma"][1]


def test_a_signal_without_noise_is_reported():
    walk = np.random.default_rng(0).laplace(0, 1, 500).cumsum()
    with pytest.warns(SamplingWarning, match="cannot separate signal from noise"):
        run(np.stack([np.arange(499), np.arange(1, 500)]), walk, {})


def exact_path(y, lam):
    """The marginals on a path with sigma 1, by messages on a fine grid."""
    grid, decay = np.arange(y.min() - 1, y.max() + 1, 0.05 / lam), np.exp(-0.05)
    local = np.exp(-((grid - y[:, None]) ** 2) / 2)
    messages = np.ones((2, *local.shape))
    for message, own in [(messages[0], local), (messages[1, ::-1], local[::-1])]:
        for node in range(1, len(y)):
            sent = message[node - 1] * own[node - 1]
            up, down = lfilter([1], [1, -decay], [sent, sent[::-1]])
            message[node] = (up + down[::-1] - sent) / sent.sum()
    weight = local * messages[0] * messages[1]
    weight /= weight.sum(1, keepdims=True)
    return weight @ grid, np.sqrt(weight @ grid**2 - (weight @ grid) ** 2)


@pytest.mark.parametrize("lam", [35.0, 60.0])
@pytest.mark.slow
def test_a_strongly_fused_path_keeps_the_tolerance(lam):
    y = 3.0 * (np.arange(400) // 100 % 2) + np.random.default_rng(0).normal(size=400)
    found = run(np.stack([np.arange(399), np.arange(1, 400)]), y, {"sigma": 1.0, "lam": lam})
    assert_within_limits(errors(found.mean["x"], found.std["x"], *exact_path(y, lam)))


@pytest.mark.parametrize("seed", range(4))
def test_a_step_in_plain_noise_is_not_reported(seed):
    y = 3.0 * (np.arange(100) > 50) + np.random.default_rng(seed).normal(size=100)
    low, high = run(grid_edges(1, 100), y, {}).info["intervals"]["sigma"]
    assert 0.6 < low < 1.05 and 0.9 < high < 1.4
