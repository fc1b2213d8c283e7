import math

import numpy as np
import pytest
import torch

from benchmarks import problems
from tests.reference.laws import assert_close_to, quadrature
from torch_spla import L1, DivergenceError, EdgeTV, ProxTerm, SamplingWarning, sample

SCALES = torch.tensor([1e-3, 1.0, 1e3])
SHORT_RUN = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")


class OwnL1(ProxTerm):
    def __init__(self, lam):
        super().__init__()
        self.lam = lam

    def forward(self, x):
        return (self.lam * x.abs()).sum()

    def prox(self, x, step):
        assert isinstance(step, float)
        return x - x.clamp(-step * self.lam, step * self.lam)


class NumpyL1(OwnL1):
    """Neither `vmap` nor autograd can see through it."""

    def forward(self, x):
        return torch.tensor(np.abs(self.lam.numpy() * x.detach().numpy()).sum())

    def prox(self, x, step):
        limit = step * self.lam.numpy()
        return torch.from_numpy(x.numpy() - x.numpy().clip(-limit, limit))


def standard(sites):
    return sites["x"].square().sum() / 2


def correlated(rho, scales, mean):
    size = len(scales)
    precision = torch.linalg.inv(rho + (1 - rho) * torch.eye(size))

    def loss(sites):
        z = (sites["x"] - mean) / scales
        return z @ precision @ z / 2

    return loss


@pytest.mark.parametrize("rho", [0.0, 0.99, -0.49])
@pytest.mark.parametrize("start", [0.0, 30.0])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_wild_scales_and_correlations_from_a_poor_start(rho, start, exact):
    mean = 200 * SCALES * torch.tensor([1, -1, 1])
    init = {"x": torch.full((3,), start)}
    posterior = sample(correlated(rho, SCALES, mean), init, exact=exact)
    assert_close_to(posterior.get_samples()["x"], mean, SCALES, within=(0.12, 0.1))
    assert (init["x"] == start).all()


def test_one_stiff_direction_among_many():
    def loss(sites):
        return standard(sites) + 50 * sites["x"].sum() ** 2 / 2

    draws = sample(loss, {"x": torch.ones(60)}).get_samples()["x"]
    assert_close_to(draws.sum(1), 0, (1 / 60 + 50) ** -0.5)
    assert draws.std() == pytest.approx((59 / 60) ** 0.5, rel=0.02)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_a_slow_direction_that_no_single_element_shows(exact):
    """The elements' average has sd 1, as each has about it, but 400 of them have to move it."""

    def loss(sites):
        average = sites["x"].mean()
        return ((sites["x"] - average).square().sum() + average**2) / 2

    posterior = sample(loss, {"x": torch.zeros(400)}, exact=exact)
    assert_close_to(posterior.get_samples()["x"].mean(1), 0, 1, within=(0.2, 0.15))
    assert posterior.info["steps"] < 2000  # the elements' own widths would need ten times that


@pytest.mark.parametrize(
    ("term", "scales"),
    [(L1, SCALES), (OwnL1, SCALES), (OwnL1, torch.tensor([1.0, 3.0])), (NumpyL1, torch.ones(1))],
)
@pytest.mark.slow
def test_the_prox_shares_the_preconditioners_metric(term, scales):
    mean, variance = quadrature(lambda x: (x - 1.5) ** 2 / 2 + 2 * np.abs(x))
    posterior = sample(
        lambda sites: (sites["x"] / scales - 1.5).square().sum() / 2,
        {"x": torch.zeros(len(scales))},
        {"x": [term(2 / scales)]},
    )
    assert_close_to(posterior.get_samples()["x"] / scales, mean, variance**0.5)


def test_terms_alone():
    draws = sample(None, {"x": torch.ones(3)}, {"x": L1(1 / SCALES)}).get_samples()["x"]
    assert_close_to(draws, 0, math.sqrt(2) * SCALES)


def test_edge_tv_with_an_autograd_loss():
    problem = problems.load("counties")
    edges, y, sigma, lam = problem.arguments()
    weight, filled = ~y.isnan() / sigma**2, y.nan_to_num(9.0)
    posterior = sample(
        lambda sites: (weight * (sites["x"] - filled) ** 2).sum() / 2,
        {"x": filled},
        {"x": [EdgeTV(edges, lam)]},
    )
    assert problem.is_right(posterior.mean["x"], posterior.std["x"])


def test_a_loss_that_vmap_cannot_map_is_looped():
    def loss(sites):
        x = sites["x"]
        return x**2 / 2 if x > 0 else 2 * x**2

    posterior = sample(loss, {"x": 3.0})
    mean, variance = quadrature(lambda x: np.where(x > 0, 0.5, 2) * x**2)
    assert posterior.num_chains == 4
    assert_close_to(posterior.get_samples()["x"], mean, variance**0.5, within=(0.2, 0.15))


def test_a_loss_that_is_not_finite_everywhere():
    posterior = sample(lambda s: 1e3 * s["x"] - 40 * s["x"].log(), {"x": torch.tensor(5.0)})
    assert_close_to(posterior.get_samples()["x"], 41e-3, 41**0.5 * 1e-3)


@pytest.mark.slow
def test_mini_batch_noise_is_kept_from_heating_the_chains():
    def loss(sites):
        return standard(sites) + 3 * (sites["x"] * torch.randn(4)).sum()

    draws = sample(loss, {"x": torch.zeros(4)}).get_samples()["x"]
    assert draws.std() == pytest.approx(1, abs=0.06)


@SHORT_RUN
def test_seeds_and_shapes():
    def run(seed):
        init = {"x": torch.zeros(2, 3, dtype=torch.float64), "y": 1}
        found = sample(lambda s: standard(s) + s["y"] ** 2, init, None, 7, 3, seed, thin=2)
        assert found.info["steps"] == 14
        return found.get_samples(group_by_chain=True)

    before = torch.get_rng_state()
    first = run(1)
    assert torch.equal(torch.get_rng_state(), before)
    assert first["x"].shape == (3, 7, 2, 3) and first["x"].dtype == torch.float64
    assert first["y"].shape == (3, 7) and first["y"].dtype == torch.float32
    assert torch.equal(first["x"], run(1)["x"])
    assert not torch.equal(first["x"], run(2)["x"])


def test_values_fixed_by_hand_are_used():
    """Algorithm 1 on N(0, 1) has variance 1 / (1 - step / 2), which shows the step."""
    options = {"lr": 0.05, "momentum": None, "preconditioner": {"x": 3.0}, "thin": 4}
    posterior = sample(standard, {"x": torch.zeros(50)}, num_samples=400, **options)
    assert posterior.std["x"].square().mean() == pytest.approx(1 / (1 - 0.075), abs=0.02)
    assert (posterior.info["lr"], posterior.info["momentum"]) == (0.05, None)


@pytest.mark.filterwarnings("ignore:.*(ESS|disagree)")
@pytest.mark.parametrize("terms", [None, {"x": L1(3.0)}])
def test_a_step_ten_times_too_large_is_caught(terms):
    init = {"x": torch.zeros(5)}
    lr = 10 * sample(standard, init, terms).info["lr"]
    with pytest.raises((DivergenceError, SamplingWarning), match="smaller lr"):
        sample(standard, init, terms, num_samples=200, lr=lr)


def test_chains_in_different_modes_are_reported():
    with pytest.warns(SamplingWarning) as caught:
        sample(lambda s: 30 * (s["x"] ** 2 - 1) ** 2, {"x": 1e-3}, max_steps=2000)
    assert any("chains disagree" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {}}, "init"),
        ({"init": {"x": torch.tensor([math.nan])}}, r"init\['x'\]"),
        ({"init": {"x": 0.0, "unused": 0.0}}, "'unused'"),
        ({"terms": {"y": [L1()]}}, "terms has the site 'y'"),
        ({"terms": [L1()]}, "terms must be a dict"),
        ({"terms": {"x": L1(weight=[1, 2, 3])}}, "weight has shape"),
        ({"loss": lambda s: s["x"]}, "scalar"),
        ({"loss": lambda s: s["x"].log().sum()}, "not finite at the initial"),
        ({"lr": -1}, "lr"),
        ({"momentum": 1}, "momentum"),
        ({"preconditioner": {"y": 1}}, "preconditioner has 'y'"),
        ({"preconditioner": {"x": 0}}, "preconditioner"),
        ({"exact": "yes"}, "exact must be"),
        ({"num_chains": 0}, "num_chains"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**{"loss": standard, "init": {"x": torch.zeros(2)}, **options})
