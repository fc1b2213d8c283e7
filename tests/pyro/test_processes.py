"""`MCMC` with each chain in a process of its own."""

import multiprocessing

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests.reference.laws import assert_close_to
from torch_spla import SamplingWarning
from torch_spla.pyro import SPLAKernel


def model():
    pyro.sample("rate", dist.Gamma(20.0, 2.0))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_give_constrained_draws_and_their_warnings(method, monkeypatch):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {method}")
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 8)
    kernel = SPLAKernel(model)
    kernel.transforms["rate"] = dist.transforms.AffineTransform(5.0, 1.0)  # as from an earlier run
    mcmc = MCMC(kernel, 40, 0, num_chains=2, mp_context=method, disable_progbar=True)
    with pytest.warns(SamplingWarning) as caught:
        mcmc.run()
    assert any("ESS" in str(warning.message) for warning in caught)
    assert_close_to(mcmc.get_samples()["rate"], 10.0, 5**0.5, (0.5, 0.35))
    assert not torch.equal(*mcmc.get_samples(group_by_chain=True)["rate"])
    assert kernel.info["sites"] == {"rate": "gradient, unconstrained"}
