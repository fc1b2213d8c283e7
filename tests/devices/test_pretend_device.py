"""Every public entry point, with its inputs on a device that is not the CPU."""

import threading

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import torch_spla as spla
from tests.devices.pretend_device import DEVICE, pretending
from torch_spla.kernels.backend import uses_numba
from torch_spla.pyro import SPLAKernel, factor, sample

pytestmark = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
PATH = [[0, 1, 2, 3], [1, 2, 3, 4]]


@pytest.fixture(autouse=True)
def device():
    with pretending() as pretence:
        yield pretence


def on_device(values):
    return torch.tensor(values).to(DEVICE)


def use(posterior, tmp_path):
    assert all(x.device == DEVICE and x.isfinite().all() for x in posterior.get_samples().values())
    assert all(x.device == DEVICE for x in (posterior.std | posterior.quantile(0.5)).values())
    assert "mean" in repr(posterior.summary()) and len(posterior.to_frame())
    posterior.save(tmp_path / "saved.pt")


def test_the_pretence_is_strict():
    x = on_device([1.0, 2.0])
    for mistake in (x.double, x.numpy, lambda: x + torch.ones(2)):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()
    assert (x.cpu() + torch.ones(2)).is_cpu


@pytest.mark.parametrize("kind", ["auto", "counts", "columns"])
def test_trend_filter(kind, tmp_path):
    y, edges = on_device([1, 9, 30, 2, 70]), on_device(PATH)
    options = {
        "auto": {"sigma": on_device(1.0), "edge_weight": on_device([1.0, 2, 1, 3])},
        "counts": {
            "likelihood": "poisson",
            "exposure": y + 3,
            "covariates": on_device([1.0, 0, 3, 2, 2]),
            "lam": dist.Gamma(on_device(3.0), on_device(2.0)),
        },
        "columns": {"sigma": dist.LogNormal(0.0, 0.1), "lam": 1.0, "order": 1},
    }[kind]
    y = torch.stack([y, y], 1) if kind == "columns" else y
    use(spla.trend_filter(edges, y, **options, max_steps=150), tmp_path)
    assert (
        spla.trend_filter_map(edges, y, 1.0, 1.0, order=kind == "columns" and 1 or 0).device
        == DEVICE
    )


def terms():
    rows = torch.randn(6, 5).to(DEVICE)
    return [
        spla.L1(weight=torch.ones(5)),
        spla.Gaussian(on_device([1.0] * 5)),
        spla.EdgeTV(on_device(PATH), 1.0, torch.ones(4, dtype=torch.float64)),
        spla.EdgeTV(PATH, order=2),
        spla.GroupLasso(groups=[0, 0, 1, 1, 1]),
        spla.GridTV(),
        spla.AbsoluteLoss(rows, rows[:, 0]),
        spla.Box(lower=-torch.ones(5)),
    ]


@pytest.mark.parametrize("exact", [True, False])
def test_sample(exact, tmp_path):
    start = {"x": torch.zeros(5, device=DEVICE)}
    given = {"exact": exact, "max_steps": 40, "num_chains": 8}
    use(spla.sample(lambda s: s["x"].square().sum(), start, {"x": terms()}, **given), tmp_path)


def test_pyro_with_a_laplace_prior(tmp_path):
    def model(y):
        w = pyro.sample("w", dist.Laplace(torch.zeros_like(y), 1.0).to_event(1))
        lam = pyro.sample("lam", dist.Gamma(y.new_tensor(3.0), 2.0))
        factor("tv", spla.EdgeTV(PATH, lam), w, normalized=True)
        pyro.sample("y", dist.Normal(w, 1.0).to_event(1), obs=y)

    y = on_device([1.0, 0, 3, 2, 2])
    use(sample(model, y, max_steps=40, num_chains=8), tmp_path)
    mcmc = pyro.infer.MCMC(SPLAKernel(model, max_steps=40), 3, 3, disable_progbar=True)
    mcmc.run(y)
    assert mcmc.get_samples()["w"].device == DEVICE


@pytest.mark.parametrize("lr", [0.01, "auto"])
def test_the_optimizer(lr, tmp_path):
    x = torch.zeros(5, device=DEVICE, requires_grad=True)
    sampler = spla.SPLASampler({"x": x}, lr, terms(), 0.5, warmup_steps=10)
    collector = sampler.collect(folder=tmp_path / "draws")
    use(sampler.sample(lambda: x.square().sum(), 10), tmp_path)
    sampler.load_state_dict(sampler.state_dict())
    assert collector.posterior().num_draws == 10


def test_sample_module():
    net, X = (
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)).to(DEVICE),
        torch.randn(8, 3),
    )
    posterior = spla.sample_module(
        net, lambda net, X: net(X).square().mean(), [X], spla.L1(), 20, num_data=8
    )
    assert spla.average_predictions(net, posterior, X.to(DEVICE)).device == DEVICE
    assert spla.predictive_posterior(net, posterior, X.to(DEVICE)).num_draws == 12


def test_a_choice_of_kernels_stays_in_its_thread():
    seen = []
    other = threading.Thread(target=lambda: seen.append(uses_numba(torch.ones(1))))
    with spla.torch_kernels():
        other.start()
        other.join()
        seen.append(uses_numba(torch.ones(1)))
    assert seen == [True, False]
