"""Each backend's passes against the torch twin's, without their noise."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, LogNormal, Uniform

from torch_spla import torch_kernels
from torch_spla.graph.problem import Model, TrendProblem
from torch_spla.graph.signal_run import warmup_of
from torch_spla.kernels import trend_operands as op
from torch_spla.kernels.trend import Plan
from torch_spla.likelihoods import LIKELIHOODS
from torch_spla.run.options import Options

MODELS = [
    ("gaussian", 0, False, False),
    ("gaussian", 2, True, False),
    ("poisson", 0, True, True),
    ("binomial", 1, False, True),
]


def test_every_likelihood_is_compared_across_backends():
    assert {model[0] for model in MODELS} == set(LIKELIHOODS)


def warmup_for(likelihood="gaussian", order=0, weighted=False, shifted=False, size=150, **scales):
    rng = np.random.default_rng(0)
    edges = np.c_[rng.integers(size - 3, size=(2, 2 * size)), [np.zeros(90, int), np.arange(90)]]
    edges = np.unique(np.sort(edges, 0), axis=1)
    trials = 9 if likelihood == "binomial" else None
    model = Model(likelihood, None, trials, rng.normal(size=size) if shifted else None, order)
    weight = rng.uniform(0.5, 2, edges.shape[1]) if weighted else None
    scales = {"sigma": 1.0 if likelihood == "gaussian" else "auto", "lam": 0.3} | scales
    y = rng.integers(1, 8, size).astype(np.float32)
    problem = TrendProblem(edges, y, edge_weight=weight, model=model, **scales)
    warmup = warmup_of(problem, None, 0, 0.08, Options())
    warmup.release_scales()
    warmup.start_window()
    return warmup


def chains_of(*model, **options):
    return warmup_for(*model, **options).chains


def memory_after_steps(*model, size=150):
    kernel = chains_of(*model, size=size).kernel
    m = kernel.memory
    kernel.field().add_(torch.randn(size, op.CHAINS, generator=torch.Generator().manual_seed(0)))
    m.nodes[:, op.NOISE_SD] = 0
    m.chains.mul_(torch.linspace(0.5, 1, op.CHAINS))
    kernel.store_in(torch.zeros(1, size, op.CHAINS), np.arange(size, dtype=float), 2.0)
    kernel.restart_sums()
    kernel.advance(0, Plan(2, 2, 0, 2, 2))
    found = [kernel.field().clone(), m.sums, m.moments, kernel.totals(), kernel.memory.draws]
    if model[3]:
        kernel.measure()
        found += [kernel.field(op.OTHER), kernel.field(op.SPARE)]
    return found


def assert_like_the_twin(*model, size=150):
    ours = memory_after_steps(*model, size=size)
    with torch_kernels():
        twins = memory_after_steps(*model, size=size)
    for found, expected in zip(ours, twins, strict=True):
        # Rounding may turn the sign of a gap that is nearly closed.
        is_close = torch.isclose(found, expected, 1e-3, 1e-4 * float(expected.abs().max()))
        assert is_close.float().mean() > 0.995


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_passes_are_the_twins(model):
    assert_like_the_twin(*model)


def test_the_passes_are_the_twins_on_a_graph_that_is_prefetched():
    assert_like_the_twin(*MODELS[0], size=20_000)


def assert_an_unknown_likelihood_is_refused():
    kernel = chains_of().kernel
    memory = kernel.memory._replace(likelihood="unheard_of")
    with pytest.raises(Exception, match=r"likelihood must be one of|no gradient for"):
        kernel.backend.run(memory, np.array([op.Pass(op.GRADIENT, op.SIGN, op.X, -1)]), 0)


def test_an_unknown_likelihood_is_an_error(backend):
    assert_an_unknown_likelihood_is_refused()


def test_the_noise_has_the_moments_of_a_normal_and_no_correlation():
    kernel = chains_of(size=20_000).kernel
    kernel.memory.nodes[:, op.MOMENTUM], kernel.memory.nodes[:, op.NOISE_SD] = 0, 1
    steps = []
    for first in (0, 2):
        kernel.advance(first, Plan(1, 2, 0, 9))
        steps.append(kernel.field(op.VELOCITY).double().clone())
    noise = torch.stack(steps)
    for power, moment, sd in ((1, 0, 1), (2, 1, 1.5), (3, 0, 4), (4, 3, 10), (6, 15, 100)):
        assert abs((noise**power).mean() - moment) < 4 * sd / noise.numel() ** 0.5
    for dim, lag in ((0, 1), (1, 1), (1, 2), (1, 8), (1, 64), (2, 1)):
        for values in (noise, (noise**2 - 1) / 2**0.5):
            assert abs((values * values.roll(lag, dim)).mean()) < 0.007


def assert_scales_follow_their_laws(redraws):
    lam, sigma = Uniform(0.05, 0.3), LogNormal(0.0, 1e-2)
    for priors in ({"lam": Gamma(3.0, 2.0)}, {"lam": lam, "sigma": sigma}):
        warmup = warmup_for(**priors)
        chains = warmup.chains
        problem, kernel, draws = chains.problem, chains.kernel, []
        if "sigma" in priors:
            chains.scales["sigma"].adapt(1e-2)
            warmup.start_window()
        rank = problem.size - problem.components
        totals = torch.tensor([[rank / 0.29 / problem.unit], [problem.size / problem.unit**2]])
        for step in range(redraws + 5):
            kernel.redraw_scales(totals, step)
            draws.append(torch.stack([chains.positions()[name] for name in priors]))
        draws = torch.cat(draws[5:], 1).numpy()
        law = stats.gamma(3 + rank, scale=1 / (2 + rank / 0.29)).cdf
        if "sigma" in priors:
            law = stats.gamma(1 + rank, scale=0.29 / rank).cdf
            precision = 1e4 + 2 * problem.size
            assert draws[0].max() <= 0.3 + 1e-7
            assert np.log(draws[1]).std() == pytest.approx(
                precision**-0.5, rel=3 / redraws**0.5 / 4
            )
        top = law(0.3) if "sigma" in priors else 1
        assert stats.kstest(law(draws[0]) / top, "uniform").statistic < 2.2 / draws[0].size ** 0.5


def test_scales_follow_their_laws_given_x(backend):
    assert_scales_follow_their_laws(200)
