"""The accept step, the metric, and what a run says when it cannot be right."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch

from tests.reference.laws import assert_close_to, assert_moments, quadrature
from torch_spla import (
    L1,
    AbsoluteLoss,
    Ball,
    Box,
    DivergenceError,
    EdgeTV,
    ElasticNet,
    FunctionTerm,
    Gaussian,
    GridTV,
    GroupLasso,
    NuclearNorm,
    Posterior,
    SamplingWarning,
    Simplex,
    Subgradient,
    sample,
)
from torch_spla.run.unadjusted_warmup import UnadjustedWarmup

MAY_WARN = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
PAIR = [[0], [1]]


def standard(sites):
    return sites["x"].square().sum() / 2


def gap(draws):
    return draws[:, 0] - draws[:, 1]


def first(draws):
    return draws.flatten(1)[:, 0]


def pair_level(sites):
    return sites["x"].sum().square() / 20


# Loss, start, term, a statistic with its mean and variance, and a step that is far too long.
TOO_LONG = {
    "L1": (None, [0.0], L1(1.0), first, 0.0, 2.0, 3.0),
    "Box": (lambda s: s["x"].sum(), [1.0], Box(lower=0.0), first, 1.0, 1.0, 1.5),
    "Simplex": (
        lambda s: -5 * s["x"].log().sum(),
        [0.5, 0.5],
        Simplex(),
        first,
        0.5,
        1 / 52,
        0.045,
    ),
    "EdgeTV": (pair_level, [0.0, 0.0], EdgeTV(PAIR), gap, 0.0, 2.0, 1.5),
    "GroupLasso": (None, [[0.0] * 3], GroupLasso(1.0), first, 0.0, 4.0, 9.0),
}


@MAY_WARN
@pytest.mark.parametrize("name", TOO_LONG)
def test_exact_at_a_step_where_the_unadjusted_chain_is_a_fifth_too_wide(name):
    loss, start, term, statistic, mean, variance, lr = TOO_LONG[name]

    def last_draws(exact):
        options = {"lr": lr, "momentum": 0.5, "preconditioner": None, "exact": exact, "thin": 30}
        found = sample(loss, {"x": start}, {"x": term}, 4, 2000, max_steps=300, **options)
        assert found.info["exact"] is exact and found.info["lr"] == lr
        return statistic(found.get_samples()["x"])

    assert last_draws(False).std() >= 1.2 * variance**0.5
    assert_moments(last_draws(True), mean, variance)


def by_quadrature(potential):
    mean, variance = quadrature(lambda x: x**2 / 2 + potential(x))
    return mean, variance**0.5


ONES, HALF = torch.ones(2, 1), (math.sqrt(2 / math.pi), math.sqrt(1 - 2 / math.pi))
ONE_ELEMENT = {
    "Gaussian": (Gaussian(0.5, center=1.0), by_quadrature(lambda x: 2 * (x - 1) ** 2)),
    "ElasticNet": (ElasticNet(2.0, 3.0), by_quadrature(lambda x: 2 * abs(x) + 1.5 * x**2)),
    "NuclearNorm": (NuclearNorm(2.0), by_quadrature(lambda x: 2 * abs(x))),
    "Subgradient": (Subgradient(L1(2.0)), by_quadrature(lambda x: 2 * abs(x))),
    "AbsoluteLoss": (AbsoluteLoss(ONES, [0, 2]), by_quadrature(lambda x: abs(x) + abs(x - 2))),
    "a wrong prox": (
        FunctionTerm(lambda x: 2 * x.abs().sum(), lambda x, step: x - x.clamp(-step, step)),
        by_quadrature(lambda x: 2 * abs(x)),
    ),
    "an own constraint": (
        FunctionTerm(lambda x: torch.where(x.min() < 0, math.inf, 0.0), lambda x, _: x.relu()),
        HALF,
    ),
    "two constraints": ([Box(lower=0.0), Ball(9.0)], HALF),
}


@pytest.mark.parametrize("name", ONE_ELEMENT)
def test_every_kind_of_term_is_exact_by_default(name):
    terms, moments = ONE_ELEMENT[name]
    found = sample(standard, {"x": torch.zeros(1, 1)}, {"x": terms})
    assert found.info["exact"] and 0.4 < found.info["acceptance"] <= 1
    assert_close_to(found.get_samples()["x"], *moments)


def test_a_sweep_of_overlapping_edges():
    """The gaps of a path are independent Laplace variables."""
    found = sample(pair_level, {"x": torch.zeros(6)}, {"x": GridTV(1.0)})
    assert_close_to(found.get_samples()["x"].diff(), 0, 2**0.5)


def test_a_flat_ball_in_fifty_dimensions():
    found = sample(None, {"x": torch.zeros(50)}, {"x": Ball(1.0)})
    assert found.get_samples()["x"].square().sum(1).mean() == pytest.approx(50 / 52, abs=0.004)


@pytest.mark.slow
def test_poisson_rates_beside_a_wall():
    counts = torch.tensor([0.0, 1.0, 2.0, 6.0])

    def loss(sites):
        return (sites["x"] - counts * (sites["x"] + 0.01).log()).sum()

    found = sample(loss, {"x": counts + 1}, {"x": Box(lower=0.0)})
    means, variances = np.transpose(
        [quadrature(lambda x, k=k: x - k * np.log(x + 0.01), 0, 40) for k in counts.tolist()]
    )
    assert_close_to(found.get_samples()["x"], means, variances**0.5)


@pytest.mark.filterwarnings("ignore:.*gradient")
@pytest.mark.parametrize("outside", ["jump", "inf", "nan", "raise"])
@pytest.mark.slow
def test_what_the_gradient_does_not_show(outside):
    height = {"jump": 2.0, "nan": math.nan}.get(outside, math.inf)

    def loss(sites):
        x = sites["x"]
        if outside == "raise":
            return x**2 / 2 + 0 * torch.linalg.cholesky(x.view(1, 1)).sum()
        return x**2 / 2 + torch.where(x < 0, height, 0.0)

    found = sample(loss, {"x": 1.0}, num_chains=4 if outside == "raise" else None)
    moments = by_quadrature(lambda x: 2.0 * (x < 0)) if outside == "jump" else HALF
    assert_close_to(found.get_samples()["x"], *moments, within=(0.2, 0.15))
    assert found.info["steps"] < 5000


def test_a_dense_metric_takes_a_thin_ridge_in_few_steps():
    years = torch.arange(3950.0, 4010.0, dtype=torch.float64)
    X = torch.stack([torch.ones_like(years), years], 1)
    y = 9 + torch.randn_like(years)
    found = sample(lambda s: (X @ s["b"] - y).square().sum() / 2, {"b": X[0] * 0})
    covariance = torch.linalg.inv(X.T @ X)
    assert_close_to(found.get_samples()["b"], covariance @ X.T @ y, covariance.diag().sqrt())
    assert found.info["warmup_steps"] < 500 and found.info["trajectory_steps"] < 4


@pytest.mark.slow
def test_a_low_rank_metric_finds_a_wide_and_a_stiff_direction_among_many():
    wide, stiff = torch.linalg.qr(torch.randn(600, 2))[0].T

    def loss(sites):
        x = sites["x"]
        return (x @ x + (1 / 900 - 1) * (x @ wide) ** 2 + 899 * (x @ stiff) ** 2) / 2

    found = sample(loss, {"x": torch.zeros(600)})
    draws = found.get_samples()["x"]
    assert_close_to(draws @ torch.stack([wide, stiff], 1), 0, [30, 1 / 30], within=(0.15, 0.12))
    assert found.info["trajectory_steps"] < 60  # a diagonal metric would need about a thousand


def funnel(sites):
    width, x = sites["width"], sites["x"]
    return width**2 / 18 + (x.square() * (-width).exp() + width).sum() / 2


@pytest.mark.slow
def test_a_funnel_is_named_with_its_remedy_also_after_loading(tmp_path):
    with pytest.warns(SamplingWarning) as caught:
        found = sample(funnel, {"x": torch.ones(9), "width": 0.0}, max_steps=4000)
    found.save(tmp_path / "funnel.pt")
    listed = Posterior.load(tmp_path / "funnel.pt").problems()
    assert {str(warning.message) for warning in caught} <= set(listed)
    assert any("'width'" in problem and "non-centred" in problem for problem in listed)


def test_a_mode_that_warm_up_drops_is_reported():
    def loss(sites):
        x = sites["x"]
        return -torch.logaddexp(-8 * (x - 3) ** 2, -8 * (x + 3) ** 2 - 18)

    with pytest.warns(SamplingWarning, match="different modes of 'x'"):
        found = sample(loss, {"x": -0.19})
    assert_close_to(found.get_samples()["x"], 3, 0.25)


def noisy(sites):
    return standard(sites) + 0.1 * (sites["x"] * torch.randn(2)).sum()


@MAY_WARN
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": noisy}, "loss is random"),
        ({"terms": {"x": EdgeTV(PAIR, batch_size=1)}}, "EdgeTV on 'x' is stochastic"),
        ({"terms": {"x": EdgeTV(PAIR, stream=[torch.tensor(PAIR)])}}, "stream"),
        (
            {"terms": {"x": FunctionTerm(torch.sum, lambda x, step: x - step * 2 * torch.rand(2))}},
            "FunctionTerm on 'x' is stochastic",
        ),
        (
            {
                "terms": {
                    "x": FunctionTerm(lambda x: 0.0, lambda x, _: x - x.mean(), constraint=True)
                }
            },
            "no interior",
        ),
    ],
)
def test_what_cannot_be_exact_runs_unadjusted_or_is_refused(options, cause):
    given = {"loss": standard, "init": {"x": torch.zeros(2)}, "max_steps": 100, **options}
    assert sample(**given).info["exact"] is False
    with pytest.raises(ValueError, match=f"exact=True is not possible: .*{cause}"):
        sample(**given, exact=True)


@MAY_WARN
@pytest.mark.parametrize(("size", "options"), [(2, {"lr": 0.1}), (2, {"exact": False}), (9000, {})])
def test_auto_leaves_hand_tuned_and_large_runs_unadjusted(size, options):
    info = sample(standard, {"x": torch.zeros(size)}, max_steps=60, **options).info
    assert (info["exact"], info["acceptance"], info["divergences"]) == (False, None, 0)


def test_a_potential_too_large_for_float32_goes_unadjusted():
    offsets = itertools.repeat(1e9)  # keeps the loss eager: compiled code works in float64
    found = sample(lambda s: standard(s) + next(offsets), {"x": torch.zeros(3)})
    assert not found.info["exact"]
    assert_close_to(found.get_samples()["x"], 0, 1)


@pytest.mark.parametrize("at", [300, 1500])
def test_a_divergence_early_starts_again_and_late_keeps_the_draws(at, monkeypatch):
    monkeypatch.setattr(UnadjustedWarmup, "should_restart", lambda *_: False)
    calls = iter(range(10**6))

    def loss(sites):
        return standard(sites) * (math.nan if next(calls) == at else 1)

    options = {"num_samples": 1600, "thin": 1, "max_steps": 2000, "exact": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = sample(loss, {"x": torch.zeros(2)}, **options)
    assert found.info["steps"] == 1600 if at == 300 else 1000 < found.info["steps"] < 1500
    assert ["draws end early" in str(warning.message) for warning in caught] == [True] * (at > 300)
    assert_close_to(found.get_samples()["x"], 0, 1)


def test_draws_that_were_given_up_survive_an_error_in_the_next_warm_up(monkeypatch):
    def correct(tuning, *_):
        tuning.start_window = lambda: (_ for _ in ()).throw(DivergenceError("stop"))
        return True

    monkeypatch.setattr(UnadjustedWarmup, "should_restart", correct)
    with pytest.raises(DivergenceError) as caught:
        sample(standard, {"x": torch.zeros(2)}, exact=False)
    assert caught.value.posterior.num_draws >= 12
    assert "given up" in caught.value.posterior.problems()[0]
