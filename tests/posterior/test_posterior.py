from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spla import Posterior, SamplingWarning, SPLASampler
from torch_spla.posterior.draws import DrawStore


def gaussian_run(num_samples=3000, centre=3.0, dtype=torch.float32, **options):
    x = torch.full((2,), centre, dtype=dtype, requires_grad=True)
    sampler = SPLASampler({"x": x}, 0.5, momentum=0.3, seed=0)
    return sampler.sample(lambda: (x - centre).square().sum() / 2, num_samples, **options)


@pytest.fixture(scope="module")
def posterior():
    return gaussian_run()


def test_moments_cover_the_whole_run_whatever_is_stored(posterior):
    draws = posterior.get_samples()["x"]
    small = gaussian_run(max_bytes=8 * 500)
    assert torch.equal(small.get_samples()["x"], draws[5::6])
    torch.testing.assert_close(small.mean["x"], draws.mean(0))
    torch.testing.assert_close(small.std["x"], draws.std(0))


def test_a_large_offset_does_not_cancel_the_sd():
    found = gaussian_run(1000, centre=1e9, dtype=torch.float64)
    torch.testing.assert_close(found.std["x"], found.get_samples()["x"].std(0), atol=1e-5, rtol=0)


@given(capacity=st.integers(1, 9), draws=st.integers(1, 60))
def test_the_store_stays_even_and_within_its_budget(capacity, draws):
    store = DrawStore({"x": torch.zeros(1)}, 4 * capacity)
    for number in range(1, draws + 1):
        store.add({"x": torch.tensor([float(number)])})
    kept = store.stored()["x"][0].tolist()
    assert kept == list(range(store.thinning, draws + 1, store.thinning))
    assert min(draws, max(1, capacity // 2)) <= len(kept) <= capacity


def test_quantiles_and_summary(posterior):
    assert posterior.quantile(0.5)["x"].tolist() == pytest.approx([3, 3], abs=0.1)
    low, high = posterior.quantile([0.025, 0.975])["x"]
    assert (high - low).tolist() == pytest.approx([3.92, 3.92], abs=0.25)
    summary = posterior.summary()
    assert torch.equal(summary["x"]["97.5%"], high)
    assert "x[1]" in str(summary) and "r_hat" in str(summary) and "ess_tail" in str(summary)
    with pytest.raises(ValueError, match="q must be between"):
        posterior.quantile(95)


def test_samples_feed_predictive(posterior):
    def model():
        x = pyro.sample("x", dist.Normal(0, 1).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(x.sum(), 0.01))

    samples = {"x": posterior.get_samples()["x"][:50]}
    predicted = pyro.infer.Predictive(model, samples)()["y"]
    torch.testing.assert_close(predicted, samples["x"].sum(1), atol=0.05, rtol=0)
    assert posterior.get_samples(group_by_chain=True)["x"].shape == (1, 3000, 2)


def test_a_short_run_is_reported():
    x = torch.zeros(3, requires_grad=True)
    with pytest.warns(SamplingWarning) as caught:
        SPLASampler([x], 1e-3, seed=0).sample(lambda: x.square().sum(), 200)
    text = " ".join(str(warning.message) for warning in caught)
    assert "chains disagree" in text and "ESS" in text


def test_fewer_draws_are_evenly_spaced():
    posterior = Posterior.load(Path(__file__).parents[1] / "data" / "posterior_v1.pt")
    every = posterior.get_samples(True)["x"]
    assert torch.equal(posterior.get_samples(num_samples=4)["x"], every[:, 0])
    assert torch.equal(posterior.get_samples(True, num_samples=5)["x"], every[:, ::2])
    with pytest.raises(TypeError, match="num_samples=500"):
        posterior.get_samples(500)
