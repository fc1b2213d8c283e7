import copy
import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spla import (
    DivergenceError,
    Gaussian,
    Posterior,
    average_predictions,
    iter_predictions,
    predictive_posterior,
    sample_module,
)

quiet = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")


def squares(net, batch):
    return (net(batch[0])[:, 0] - batch[1]).square().mean() / 2


def data(rows=50, batch=25, **options):
    X = torch.randn(rows, 3, generator=torch.Generator().manual_seed(1))
    return DataLoader(TensorDataset(X, X[:, 0] - X[:, 1] ** 2), batch, **options)


def mlp():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))


def test_dropout_is_off_and_a_short_last_batch_weighs_less():
    loader = data(24, 20)
    X, y = loader.dataset.tensors
    y[20:] += 3
    net = nn.Sequential(nn.Dropout(0.5), nn.Linear(3, 1, bias=False))
    before, state = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    posterior = sample_module(net, squares, loader, Gaussian(0.5), 1500, 16)
    covariance = torch.linalg.inv(X.T @ X + 4 * torch.eye(3))
    sd = covariance.diag().sqrt()
    assert ((posterior.mean["1.weight"] - covariance @ X.T @ y) / sd).abs().max() < 0.2
    assert (posterior.std["1.weight"] / sd - 1).abs().max() < 0.15
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert net.training and torch.equal(torch.get_rng_state(), state)


@quiet
def test_mapped_chains_are_those_run_in_turn():
    def branching(net, batch):
        return squares(net, batch) if net(batch[0]).isfinite().all() else math.nan

    mapped, looped = (sample_module(mlp, f, data(), Gaussian(), 20) for f in (squares, branching))
    assert (mapped.info["gradient"], looped.info["gradient"]) == ("mapped", "in turn")
    torch.testing.assert_close(mapped.get_samples(), looped.get_samples(), rtol=1e-3, atol=1e-3)
    assert mapped.get_samples(True)["0.weight"].shape == (4, 12, 8, 3)


@quiet
def test_batch_norm_learns_its_statistics_and_is_then_frozen():
    net = nn.Sequential(nn.BatchNorm1d(3), *mlp())
    loader = data(200, 50, shuffle=True)
    X, y = loader.dataset.tensors
    y.copy_(X[:, 0] - X[:, 1])
    X.mul_(30).add_(100)
    posterior = sample_module(net, lambda *given: 10 * squares(*given), loader, Gaussian(), 700, 2)
    means = posterior.get_samples(True)["0.running_mean"]
    assert (means == means[:, :1]).all() and (means - X.mean(0)).abs().max() < 4
    assert (average_predictions(net, posterior, X)[:, 0] - y).std() < 0.3 * y.std()
    assert not net[0].running_mean.any()


@quiet
@pytest.mark.parametrize("failure", [KeyboardInterrupt, DivergenceError])
def test_a_stopped_run_keeps_its_draws_and_goes_on_from_its_folder(tmp_path, failure):
    calls = iter(range(10**6))

    def stopping(net, batch):
        if (is_late := next(calls) >= 30) and failure is KeyboardInterrupt:
            raise KeyboardInterrupt
        return squares(net, batch) * (math.nan if is_late else 1)

    with pytest.raises(failure) as caught:
        sample_module(mlp, stopping, data(), Gaussian(), 50, 2, folder=tmp_path)
    early = caught.value.posterior.get_samples(True)
    assert caught.value.posterior.num_draws == 10
    whole = sample_module(mlp, squares, data(), Gaussian(), 50, 2, folder=tmp_path)
    assert whole.num_draws == 30
    torch.testing.assert_close({n: x[:, :10] for n, x in whole.get_samples(True).items()}, early)
    torch.testing.assert_close(Posterior.load(tmp_path).std, whole.std)
    with pytest.raises(ValueError, match="holds a run with other terms"):
        sample_module(mlp, squares, data(), Gaussian(2.0), 50, 2, folder=tmp_path)


@quiet
def test_predictions_take_keywords_and_keep_their_form():
    class Tagger(nn.Linear):
        def forward(self, tokens, *, mask=1.0):
            return {"logits": super().forward(tokens) * mask, "more": (tokens.sum(), "text")}

    net, X, mask = Tagger(3, 2), torch.randn(4, 3), torch.tensor([1.0, 0.0])
    posterior = sample_module(
        net, lambda net, b: net(b[0])["logits"].square().mean(), data(), Gaussian(), 30
    )
    draws = posterior.get_samples()
    each = (X @ draws["weight"].mT + draws["bias"][:, None]) * mask
    streamed = [output["logits"] for output in iter_predictions(net, posterior, X, mask=mask)]
    torch.testing.assert_close(torch.stack(streamed), each)
    mean = average_predictions(net, posterior, tokens=X, mask=mask)
    torch.testing.assert_close(mean, {"logits": each.mean(0), "more": (X.sum(), None)})
    predicted = predictive_posterior(net, posterior, X, mask=mask)
    torch.testing.assert_close(predicted.std["logits"], each.std(0))
    assert set(predicted.mean) == {"logits", "more.0"}
    assert (predicted.diagnostics()["logits"]["r_hat"][:, 0] > 1.1).all()  # 30 steps are too few


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"net": 3}, "net must be a module"),
        ({"loss": lambda net, batch: net(batch[0])}, "loss must return a scalar"),
        ({"loss": lambda net, batch: batch[0].sum()}, "loss must use the net"),
        ({"loader": data().dataset}, "loader must be a DataLoader"),
        ({"loader": list(data())}, "num_data must be given"),
        ({"loader": iter(data()), "num_data": 50}, "it has run out"),
        ({"terms": {"weight": Gaussian()}}, "terms has 'weight'"),
        ({"net": nn.LazyLinear(1)}, "has no shape yet"),
        ({"num_chains": 0}, "num_chains"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_module(**{"net": mlp, "loss": squares, "loader": data()} | given)
