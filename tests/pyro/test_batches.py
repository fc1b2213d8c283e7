"""A sub-sampled model's gradient: on fresh batches, on held subsets and on all the rows."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_spla.pyro import batches
from torch_spla.pyro.model_target import ModelTarget, running_models


def indexed(x, y, batch):
    w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])


def subsampled(x, y, batch):
    w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=batch):
        logits = pyro.subsample(x, event_dim=1) @ w
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=pyro.subsample(y, event_dim=0))


def listed(x, y, batch):
    w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows.tolist()] @ w), obs=y[rows.tolist()])


MODELS = pytest.mark.parametrize("model", [indexed, subsampled, listed])


@pytest.fixture(autouse=True)
def as_under_sample():
    with running_models():
        yield


def data(rows):
    return torch.randn(rows, 3), torch.randint(2, (rows,)).float()


def prepared(model, *args):
    target = ModelTarget(model, args, {})
    target.choose_path(target.starts(1), 4, 1000, False)
    return target


@MODELS
@pytest.mark.parametrize("rows", [103, 100_000])
def test_each_gradient_is_that_of_a_fresh_batch(model, rows):
    (x, y), w = data(rows), torch.randn(4, 3)
    target = prepared(model, x, y, 10)
    assert target.path.startswith("eager" if model is listed else "traced")
    assert target.compiled is None and target.subsampled_rows == rows
    for seed in (1, 2, 1):
        torch.manual_seed(seed)
        at = torch.randint(rows, (10,))
        torch.manual_seed(seed)
        expected = w + rows / 10 * ((w @ x[at].T).sigmoid() - y[at]) @ x[at]
        torch.testing.assert_close(target.gradient({"w": w})["w"], expected, rtol=1e-3, atol=0.01)


@MODELS
def test_holding_all_the_rows_is_the_full_model(model, monkeypatch):
    monkeypatch.setattr(batches, "LIMITS", batches.LIMITS._replace(rows=50))
    (x, y), at = data(103), {"w": torch.randn(batches.LIMITS.chains + 2, 3)}
    target = prepared(model, x, y, 10)
    with target.holding_batches(4096):
        held = target.evaluate(at)
    full = ModelTarget(indexed, (x, y, None), {}).evaluate(at)
    torch.testing.assert_close(held, full, check_dtype=False, rtol=1e-4, atol=1e-3)


def test_a_held_subset_is_fixed_random_and_scaled():
    y = (torch.arange(20_000) < 5000).float()  # sorted, so the first rows would not do
    target, at = prepared(indexed, torch.ones(20_000, 3), y, 100), {"w": torch.zeros(2, 3)}
    with target.holding_batches(4000):
        first = target.evaluate(at)
        target.gradient(at)
        torch.testing.assert_close(target.evaluate(at), first, rtol=0, atol=0)
    error = 20_000 * (0.25 * 0.75 / 4000) ** 0.5
    assert 0 < abs(first[1]["w"][0, 0] - 5000) < 4 * error


@pytest.mark.parametrize(("model", "rows"), [(indexed, 70_001), (subsampled, 70_001), (listed, 95)])
def test_an_invalid_last_row_is_refused(model, rows):
    x, y = data(rows)
    y[-1] = 2
    with pytest.raises(ValueError, match=r"'y' observes 2\.0"):
        ModelTarget(model, (x, y, 10), {})
