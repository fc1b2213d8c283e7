import pickle

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc import StreamingMCMC

from tests.reference.laws import assert_close_to, quadrature
from torch_spla import L1, SamplingWarning
from torch_spla.pyro import SPLAKernel, factor

pytestmark = pytest.mark.filterwarnings("ignore:num_chains=")
SHORT_RUN = pytest.mark.filterwarnings("ignore:.*(ESS|disagree)")
ESS_400 = (0.2, 0.15)
MEAN, VARIANCE = quadrature(lambda x: (x - 1.5) ** 2 / 2 + 2 * np.abs(x))


def model(y):
    x = pyro.sample("x", dist.Laplace(0.0, 1.0))
    factor("more", L1(1.0), x)
    top = pyro.sample("top", dist.Gamma(9.0, 3.0))
    pyro.sample("y", dist.Normal(x, 1.0), obs=y)
    return top


def run(kernel, *args, driver=MCMC, **options):
    mcmc = driver(kernel, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


@pytest.mark.slow
def test_several_chains_summary_and_arviz(capsys):
    kernel = SPLAKernel(model)
    mcmc = run(kernel, torch.tensor(1.5), num_samples=300, warmup_steps=20, num_chains=2)
    assert_close_to(mcmc.get_samples()["x"], MEAN, VARIANCE**0.5, ESS_400)
    assert_close_to(mcmc.get_samples()["top"], 3, 1, ESS_400)
    assert not torch.equal(*mcmc.get_samples(group_by_chain=True)["x"])
    assert kernel.info["sites"]["more"] == "prox on 'x'"
    mcmc.summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    if hasattr(arviz, "from_pyro"):
        assert arviz.from_pyro(mcmc).posterior["top"].shape == (2, 300)
    assert pickle.loads(pickle.dumps(kernel)).model is model  # as parallel chains need


@pytest.mark.slow
def test_nuts_gives_the_same_model_the_same_posterior():
    mcmc = run(NUTS(model), torch.tensor(1.5), num_samples=400, warmup_steps=60)
    assert_close_to(mcmc.get_samples()["x"], MEAN, VARIANCE**0.5, (0.3, 0.2))


def test_streaming_with_a_support_that_moves():
    def nested():
        pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.Gamma(9.0, 3.0))))

    statistics = run(SPLAKernel(nested), driver=StreamingMCMC, num_samples=400).get_statistics(
        False
    )
    assert statistics["below"]["mean"] == pytest.approx(1.5, abs=0.25)
    assert statistics["top"]["variance"] == pytest.approx(1, abs=0.35)


@SHORT_RUN
@pytest.mark.slow
def test_potential_fn_initial_params_and_thinning():
    calls = []

    def potential(params):
        calls.append(None)
        return (params["x"] - 1.5).square().sum() / 2

    start, marks = {"x": torch.full((8,), 20.0)}, []
    kernel = SPLAKernel(potential_fn=potential, terms={"x": L1(2.0)}, thin=7)
    options = {"initial_params": start, "hook_fn": lambda *_: marks.append(len(calls))}
    mcmc = run(kernel, num_samples=200, warmup_steps=2, **options)
    assert_close_to(mcmc.get_samples()["x"].flatten(), MEAN, VARIANCE**0.5)
    assert marks[-1] - marks[-2] == 7
    assert (start["x"] == 20).all()


@SHORT_RUN
def test_initial_params_pick_the_mode():
    def two_modes():
        x = pyro.sample("x", dist.Normal(0.0, 100.0))
        pyro.sample("y", dist.Normal(x.abs(), 1.0), obs=torch.tensor(50.0))

    start = {"x": torch.tensor([-45.0, 45.0])}
    mcmc = run(SPLAKernel(two_modes), num_samples=20, num_chains=2, initial_params=start)
    means = mcmc.get_samples(group_by_chain=True)["x"].mean(1)
    assert means.tolist() == pytest.approx([-50, 50], abs=1.5)


@SHORT_RUN
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("num_samples", [1, 5, 30])
def test_a_short_run_is_called_short_and_not_biased(num_samples, exact):
    for seed in range(3):
        pyro.set_rng_seed(seed)
        kernel = SPLAKernel(potential_fn=lambda sites: sites["x"].square().sum() / 2, exact=exact)
        mcmc = MCMC(kernel, num_samples, 0, {"x": torch.zeros(2)}, disable_progbar=True)
        mcmc.run()  # any other warning would fail the test
        assert any("ESS" in problem for problem in kernel.info["problems"])
        assert len(mcmc.get_samples()["x"]) == num_samples


def test_too_large_a_step_is_reported():
    def laplace():
        pyro.sample("x", dist.Laplace(0.0, 1.0).expand([30]).to_event(1))

    with pytest.warns(SamplingWarning, match="step is too large"):
        run(SPLAKernel(laplace, lr=5.0), num_samples=400)


def test_the_kernel_warns_of_a_funnel_as_sample_does():
    def funnel():
        width = pyro.sample("width", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(torch.zeros(9), (width / 2).exp()).to_event(1))

    with pytest.warns(SamplingWarning) as caught:
        run(SPLAKernel(funnel, max_steps=2000, thin=2, reparam=False), num_samples=10)
    assert any("'width' is unusual" in str(warning.message) for warning in caught)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="exactly one of model and potential_fn"):
        SPLAKernel()
    with pytest.raises(ValueError, match="needs initial_params"):
        run(SPLAKernel(potential_fn=sum), num_samples=1)
    with pytest.raises(ValueError, match="initial_params has 'z'"):
        run(SPLAKernel(model), torch.ones(()), num_samples=1, initial_params={"z": torch.ones(())})
