import arviz
import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spla import Posterior, SamplingWarning
from torch_spla.posterior import diagnostics, mixing
from torch_spla.posterior.result import contents_of, warn_of
from torch_spla.posterior.storage import portable
from torch_spla.posterior.sums import Statistics
from torch_spla.training.gathering import merge


def autoregressive(rho, chains, length, columns, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, length + 200, columns))
    draws = scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)
    return torch.from_numpy(draws[:, 200:].copy())


def with_rejections(draws):
    accepted = torch.rand(draws.shape[:2]) < 0.6
    latest = (accepted * torch.arange(draws.shape[1])).cummax(1).values
    return draws.gather(1, latest[..., None].expand_as(draws))


def posterior_of(draws, thinning=1, bias=1.0, run_problems=(), **info):
    std, means = draws.std((0, 1)), draws.mean(1)
    error = (means - means.mean(0)).square().mean(0).div(len(draws) - 1).sqrt() / std
    site = Statistics(means.mean(0), std, error, torch.full_like(std, bias), 0.01 + 0 * std)
    return Posterior({"x": draws[:, ::thinning]}, {"x": site}, draws.shape[1], info, run_problems)


def assert_equals_arviz(draws):
    found = mixing.from_draws(draws)
    for column in range(draws.shape[2]):
        x = draws[..., column].numpy()
        with np.errstate(all="ignore"):
            expected = {"ess_bulk": arviz.ess(x, method="bulk")}
            expected["ess_tail"] = arviz.ess(x, method="tail", prob=(0.05, 0.95))
            if len(x) > 1:
                expected["r_hat"] = arviz.rhat(x)
        for key, value in expected.items():
            ours = float(getattr(found, key)[column])
            assert ours == pytest.approx(float(value), rel=1e-5, nan_ok=True), key


CHANGES = {
    "none": lambda x: x,
    "single": lambda x: x.float(),
    "rejections": lambda x: with_rejections(x).float(),
    "heavy tails": lambda x: x / torch.randn_like(x),
    "unequal spread": lambda x: x * torch.arange(1, len(x) + 1)[:, None, None],
    "constant": lambda x: x * torch.tensor([0, 1, 0]) + 0.1,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.95])
@pytest.mark.parametrize("shape", [(1, 200), (3, 51), (4, 1001), (32, 100), (2, 4)])
def test_r_hat_and_ess_equal_arviz(shape, rho, change):
    assert_equals_arviz(CHANGES[change](autoregressive(rho, *shape, 3)))


@given(st.integers(1, 6), st.integers(4, 300), st.floats(-0.95, 0.99), st.integers(0, 999))
def test_any_shape_equals_arviz(chains, length, rho, seed):
    draws = autoregressive(rho, chains, length, 2, seed)
    assert_equals_arviz(draws)
    expected = arviz.ess(draws[..., 1].numpy(), method="mean")
    assert float(diagnostics.plain_ess(draws)[1]) == pytest.approx(expected, rel=1e-5)


def test_elements_are_judged_apart_across_chunks():
    draws = autoregressive(0.5, 4, 100, 400).reshape(4, 100, 20, 20)
    draws[0, 0, 0, 0] = torch.nan
    for whole, alone in zip(*map(mixing.from_draws, (draws, draws[:, :, 19, 7])), strict=True):
        assert whole.isnan().nonzero().tolist() == [[0, 0]]
        torch.testing.assert_close(whole[19, 7], alone)


def test_ess_from_chain_means_is_that_of_the_process():
    draws = autoregressive(0.8, 16, 500, 400)
    error = draws.mean(1).std(0) / 4 / draws.std((0, 1))
    r_hat, ess = diagnostics.from_chain_means(error, 16, 8000)
    assert 1 / (1 / ess).mean() == pytest.approx(8000 * 0.2 / 1.8, rel=0.06)
    assert r_hat.mean() == pytest.approx(1 + 9 / 500 / 2, abs=0.002)


@pytest.mark.parametrize(
    ("rho", "shape", "thinning"),
    [
        (0.1, (1, 200, 3), 1),
        (0.5, (32, 100, 10), 1),
        (0.3, (4, 250, 500), 1),
        (0.5, (1, 3000, 3), 50),
        (0.5, (16, 200, 300), 50),
    ],
)
def test_sound_runs_have_no_problems(rho, shape, thinning):
    for seed in range(10):
        assert posterior_of(autoregressive(rho, *shape, seed), thinning).problems() == []


@pytest.mark.parametrize(("chains", "thinning"), [(1, 1), (1, 4), (8, 4)])
def test_a_slow_run_has_a_low_ess(chains, thinning):
    problems = posterior_of(autoregressive(0.99, chains, 400, 3), thinning).problems()
    assert any("(ESS) of 'x' is low" in problem for problem in problems)


def test_a_small_thinned_site_is_ranked_and_a_large_one_is_not():
    draws = autoregressive(0.5, 16, 100, 300)
    small = posterior_of(draws[..., :2], 2).diagnostics()["x"]
    assert torch.equal(small["ess_tail"], mixing.from_draws(draws[:, ::2, :2]).ess_tail)
    assert torch.equal(small["ess"], small["ess_bulk"])
    assert posterior_of(draws, 2).diagnostics()["x"]["ess_tail"].isnan().all()


def test_lingering_in_a_tail_is_a_problem():
    draws = autoregressive(0.0, 2, 1500, 1)
    draws[:, 1::2] = -draws[:, ::2].clamp_min(-1)
    draws[0, 675:825] = -3 - torch.rand(150, 1)
    assert ["tail ESS of 'x'" in problem for problem in posterior_of(draws).problems()] == [True]


@pytest.mark.parametrize(("chains", "strays", "thinning"), [(2, 1, 1), (32, 1, 1), (16, 8, 4)])
def test_chains_in_different_modes_are_named(chains, strays, thinning):
    draws = autoregressive(0.5, chains, 100, 50)
    draws[:strays, :, 7] += 10
    problem = posterior_of(draws, thinning).problems()[0]
    assert "chains disagree on 'x'" in problem and "different modes" in problem


def test_wandering_or_stuck_chains_are_not_modes():
    starts = 100 * torch.arange(8.0)[:, None, None]
    for draws in (torch.randn(8, 100, 3).cumsum(1) + starts, starts.expand(8, 100, 3)):
        text = " ".join(posterior_of(draws).problems())
        assert "chains disagree" in text and "different modes" not in text


def test_an_exact_run_has_no_step_size_to_blame():
    sound, slow = autoregressive(0.0, 4, 200, 2), autoregressive(0.99, 4, 200, 2)
    assert "step size biases" in posterior_of(sound, bias=2.0).problems()[0]
    assert posterior_of(sound, bias=2.0, exact=True).problems() == []
    text = " ".join(posterior_of(slow, bias=2.0, exact=True).problems())
    assert "ESS" in text and "lr" not in text


def test_run_problems_survive_merging_and_splitting():
    parts = [
        posterior_of(torch.randn(4, 200, 3), run_problems=["all", f"only {rank}"], divergences=2)
        for rank in range(2)
    ]
    merged = merge([Posterior(*portable(contents_of(part))) for part in parts])
    assert merged.problems() == ["all", "only 0", "only 1"] and merged.info["divergences"] == 4
    merged.info |= {"graph_sizes": [1, 2], "lam": 1.0}
    assert [part.problems() for part in merged.split_by_graph()] == [merged.problems()] * 2


def test_every_warning_is_a_listed_problem():
    problems = [f"problem {number}" for number in range(30)]
    with pytest.warns(SamplingWarning) as caught:
        warn_of(problems)
    assert [str(warning.message) for warning in caught] == problems[:8]
