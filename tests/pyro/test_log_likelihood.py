"""Pointwise log likelihoods against their formulas, and LOO against exact leave-one-out."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from torch.testing import assert_close

from torch_spla import L1, AbsoluteLoss, Posterior
from torch_spla.posterior.moments import Moments
from torch_spla.pyro import factor, log_likelihood, pointwise, sample
from torch_spla.pyro.batches import LIMITS

Y = torch.tensor([0.3, -1.2, 2.0, 0.7, -0.1, 1.1, 0.4])
SEEN = torch.tensor([True, False, True, True, False, True, True])
M = torch.randn(2, 5, generator=torch.Generator().manual_seed(0))
EXPECTED = dist.Normal(M[..., None], 1.0).log_prob(Y)


def posterior_of(**draws):
    """A posterior that holds the given `[chains, draws, ...]`."""
    statistics = {}
    for name, x in draws.items():
        moments = Moments(x[:, 0])
        for draw in x.unbind(1):
            moments.add_draw(draw)
        statistics[name] = moments.statistics()
    return Posterior(draws, statistics, x.shape[1], {})


def mean():
    return pyro.sample("m", dist.Normal(0.0, 1.0))


def level(y=None):
    m = mean()
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Normal(m, 1.0), obs=y)


def test_loo_is_exact_leave_one_out_and_ranks_models():
    X = torch.randn(30, 2)
    y = X @ torch.tensor([1.0, -1.0]) + torch.randn(30)

    def regression(X):
        w = pyro.sample("w", dist.Normal(torch.zeros(X.shape[1]), 1.0).to_event(1))
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Normal(X @ w, 1.0), obs=y)

    fits = {}
    for name, columns in {"one": X[:, :1], "both": X}.items():
        fit = sample(regression, columns, num_samples=200)
        fits[name] = fit.to_arviz(log_likelihood=log_likelihood(regression, fit, X=columns))
        precision = torch.linalg.inv(columns @ columns.T + torch.eye(30))  # of y, marginally
        variance = 1 / precision.diag()
        exact = dist.Normal(0.0, variance.sqrt()).log_prob(precision @ y * variance)
        loo = arviz.loo(fits[name], pointwise=True)
        found = loo.loo_i if arviz.__version__.startswith("0.") else loo.elpd_i
        spread = fits[name].log_likelihood["y"].values.std((0, 1))
        assert (np.abs(found.values - exact.numpy()) < 5 * spread / 2000**0.5).all()
    assert list(arviz.compare(fits).index) == ["both", "one"]


def test_draws_are_vectorised_and_torchs_generator_is_left_alone():
    calls = []

    def counted():
        calls.append(None)
        level(Y)

    m = torch.randn(4, 100)
    posterior, state = posterior_of(m=m), torch.get_rng_state()
    found = log_likelihood(counted, posterior)
    assert_close(found, {"y": dist.Normal(m[..., None], 1.0).log_prob(Y)})
    assert len(calls) < 20 and torch.equal(state, torch.get_rng_state())


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 200), st.booleans())
def test_sub_sampled_plates_give_every_row_in_blocks_of_any_size(across, down, limit, as_list):
    table = torch.arange(35.0).view(7, 5) / 10

    def model():
        m = mean()
        with pyro.plate("columns", 5, subsample_size=across, dim=-1) as columns:
            pyro.sample("top", dist.Normal(m, 1.0), obs=Y[columns.tolist() if as_list else columns])
            with pyro.plate("rows", 7, subsample_size=down, dim=-2):
                pyro.sample("cells", dist.Normal(m, 1.0), obs=pyro.subsample(table, event_dim=0))
        pyro.sample("one", dist.Normal(m, 1.0), obs=Y[0])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pointwise, "LIMITS", LIMITS._replace(rows_times_chains=limit, chains=4))
        found = log_likelihood(model, posterior_of(m=M))
    cells = dist.Normal(M[..., None, None], 1.0).log_prob(table)
    assert_close(found, {"top": EXPECTED[..., :5], "cells": cells, "one": EXPECTED[..., 0]})


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask"])
def test_masked_observations_are_zero_and_hidden_from_arviz(how):
    def model(y):
        fn = dist.Normal(mean(), 1.0)
        with pyro.plate("rows", 7), poutine.mask(mask=SEEN if how == "handler" else True):
            obs_mask = SEEN if how == "obs_mask" else None
            pyro.sample("y", fn.mask(SEEN) if how == "method" else fn, obs=y, obs_mask=obs_mask)

    missing = {"y_unobserved": torch.randn(2, 5, 7)} if how == "obs_mask" else {}
    posterior = posterior_of(m=M, **missing)
    found = log_likelihood(model, posterior, Y.where(SEEN, torch.nan))
    assert_close(found, {"y": EXPECTED * SEEN})
    kept = posterior.to_arviz(found).log_likelihood["y"]
    assert kept["y_index"].values.tolist() == [0, 2, 3, 5, 6]
    np.testing.assert_allclose(kept.values, EXPECTED[..., SEEN], rtol=1e-5)


def test_scales_factors_events_and_reparameterised_latents():
    @poutine.reparam(config={"m": LocScaleReparam(0.0)})
    def model():
        m = pyro.sample("m", dist.Normal(1.0, 2.0))
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        pyro.deterministic("twice", 2 * m)
        factor("prior", L1(1.0), m)
        pyro.sample("event", dist.Normal(m, sd).expand([7]).to_event(1), obs=Y)
        with pyro.plate("rows", 7, subsample_size=3) as rows, poutine.scale(scale=Y[rows].abs()):
            pyro.factor("by_hand", dist.Normal(m, 1.0).log_prob(Y[rows]))

    found = log_likelihood(model, posterior_of(m_decentered=(M - 1) / 2, sd=M.exp()))
    event = dist.Normal(M[..., None], M.exp()[..., None]).log_prob(Y).sum(-1)
    assert_close(found, {"event": event, "by_hand": EXPECTED * Y.abs()}, rtol=1e-4, atol=1e-4)


def test_a_model_that_branches_runs_a_draw_at_a_time():
    def model():
        m = mean()
        pyro.sample("y", dist.Normal(m if m > 0 else -m, 1.0), obs=Y)

    expected = dist.Normal(M.abs()[..., None], 1.0).log_prob(Y)
    assert_close(log_likelihood(model, posterior_of(m=M)), {"y": expected})


def test_a_rows_discrete_latents_are_summed_out_given_its_other_sites():
    def model():
        m = mean()
        pyro.sample("apart", dist.Normal(m, 1.0), obs=Y[0])
        with pyro.plate("rows", 7):
            z = pyro.sample("z", dist.Bernoulli(0.3))
            on = pyro.sample("on", dist.Bernoulli(0.2 + 0.5 * z))
            pyro.sample("x", dist.Normal(2 * z, 1.0))
            pyro.sample("y", dist.Normal(m * on, 1.0).mask(SEEN), obs=Y)

    x = torch.randn(2, 5, 7)
    z = torch.sigmoid(np.log(0.3 / 0.7) + 2 * x - 2)  # P(z = 1 | x)
    on = 0.2 + 0.5 * z
    y = (on * EXPECTED.exp() + (1 - on) * dist.Normal(0.0, 1.0).log_prob(Y).exp()).log()
    found = log_likelihood(model, posterior_of(m=M, x=x))
    assert_close(found, {"apart": EXPECTED[..., 0], "y": y * SEEN})
    assert not found["y"][..., ~SEEN].any()


def shared(infer=None):
    m = mean() * pyro.sample("z", dist.Bernoulli(0.5), infer=infer)
    with pyro.plate("rows", 7):
        pyro.sample("y", dist.Normal(m, 1.0), obs=Y)


def hidden_markov():
    m, z = mean(), 0.0
    for t in pyro.markov(range(4)):
        z = pyro.sample(f"z{t}", dist.Bernoulli(0.2 + 0.6 * z))
        pyro.sample(f"y{t}", dist.Normal(m * z, 1.0), obs=Y[t])


def own_rows():
    m = mean()
    with pyro.plate("rows", 7, subsample=torch.arange(3)) as rows:
        pyro.sample("y", dist.Normal(m, 1.0), obs=Y[rows])


def rows_outside():
    with pyro.plate("rows", 7, subsample_size=3) as rows:
        pass
    pyro.sample("y", dist.Normal(mean(), 1.0), obs=Y[rows])


@pytest.mark.parametrize(
    ("model", "why"),
    [
        (shared, "'y' has no pointwise.*'z'"),
        (lambda: shared({"enumerate": "sequential"}), "'z' is enumerated in sequence"),
        (hidden_markov, "'y0' has no pointwise.*'z0'"),
        (own_rows, "plate 'rows' only 3 of its 7"),
        (rows_outside, "'y' differs between runs"),
        (lambda: pyro.sample("y", dist.Normal(mean(), torch.rand(())), obs=Y), "'y' differs"),
        (lambda: factor("fit", AbsoluteLoss(Y[:, None], Y), mean()[None]), "'fit' sums over"),
        (level, "no draws of the model's latent site 'y'"),
        (mean, "no observed site"),
        (lambda: level(Y * torch.nan), "'y' holds NaN"),
        (lambda: pyro.sample("m", dist.Normal(Y, 1.0)), r"'m' has shape \[\] in posterior"),
    ],
)
def test_refusals_name_their_cause(model, why):
    with pytest.raises(ValueError, match=why):
        log_likelihood(model, posterior_of(m=M))


def test_bad_arguments():
    posterior = posterior_of(m=M)
    with pytest.raises(TypeError, match="posterior must be"):
        log_likelihood(level, {"m": M}, Y)
    with pytest.raises(ValueError, match="'other', which is no latent"):
        log_likelihood(level, posterior_of(m=M, other=M), Y)
    with pytest.raises(TypeError, match="log_likelihood must be a dict"):
        posterior.to_arviz(EXPECTED)
    with pytest.raises(ValueError, match=r"log_likelihood\['y'\] must have shape \[2, 5, "):
        posterior.to_arviz({"y": EXPECTED.flatten(0, 1)})
    with pytest.raises(ValueError, match="must be a number, got nan"):
        posterior.to_arviz({"y": EXPECTED.log()})
