"""A trace, replayed or compiled, against autograd; and what happens where there can be none."""

import shutil

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_spla
from tests.reference.laws import assert_close_to, quadrature
from torch_spla import PerformanceWarning
from torch_spla.mcmc.layout import Layout
from torch_spla.mcmc.traced_gradient import BatchedTracedGradient
from torch_spla.pyro import sample
from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.formulas import BINARY_FUNCTIONS, UNARY_FUNCTIONS
from torch_spla.tracing.replay import Replay
from torch_spla.tracing.tape import Untraceable, record

COMPILER = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
DATA = torch.randn(40, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ROWS = torch.tensor([2, 0, 0, 1, 2])


def weighed(*values):
    """A scalar in which each element counts differently."""
    flat = torch.cat([value.reshape(-1).double() for value in values])
    return (flat * torch.arange(1, len(flat) + 1).sin()).sum()


def functions(m, v):
    names = [name for name in UNARY_FUNCTIONS if name not in ("nearbyint", "acosh")]
    inside = v.sigmoid()
    unary = [getattr(torch, name)(inside) for name in (*names, "round", "rsqrt", "reciprocal")]
    binary = [getattr(torch, name)(inside, m) for name in BINARY_FUNCTIONS]
    powers = [inside**power for power in (0, 1, 2, 3, -1, -2, 0.5, -0.5, 1.7)]
    return weighed(*unary, *binary, *powers, (2 + inside).acosh(), 2**v, (5 * v).lgamma())


def kinks(m, v):
    chosen = torch.where((m > v) & ~(m > 1) | (v <= -1), m, 2.0)
    clamped = m.clamp(-0.5, 0.3), m.clamp(min=v), v.clamp_max(0.1), m.masked_fill(m < 0, 3)
    return weighed(m.abs(), m.relu(), chosen, *clamped, m.maximum(v), m.minimum(v), (3 * m).long())


def links(m, v):
    cross = F.binary_cross_entropy_with_logits(m, (DATA[:3] > 0).double(), reduction="none")
    soft = F.softplus(30 * m), F.logsigmoid(m), m.softmax(0), m.log_softmax(1), m.logsumexp(1)
    return weighed(cross, *soft, m.logaddexp(v), torch.xlogy(DATA[0].relu(), v.exp()), 1 - v)


def reductions(m, v):
    extremes = m.amax(0), m.min(), m.detach().max(1)[0]
    return weighed(*extremes, m.mean(1), m.sum(0, True), v.expand(5, 3).sum(), m.cumsum(0))


def products(m, v):
    layer = F.linear(DATA, m, v).tanh()
    return weighed(layer, DATA @ v, v @ v, m @ m.T, m.expand(2, 3, 3) @ DATA[:6].view(2, 3, 3))


def moves(m, v):
    gathered = v[ROWS], m[ROWS, 1:], m.index_select(1, ROWS), m.gather(0, ROWS[:3, None])
    shaped = m.T.reshape(-1), m.flip(0), m.tril(), v.diag_embed(), m.diagonal(), m[DATA[0] > 0]
    summed = DATA[0].index_add(0, ROWS[:3], v)
    return weighed(*gathered, *shaped, summed, F.pad(v, (1, 2), value=4.0), torch.cat([v, DATA[0]]))


def in_place(m, v):
    result = m * 2
    result[1] = v
    result[:, 0] += v.exp()
    scratch = torch.ones(3, dtype=v.dtype)
    before = v + scratch
    scratch.mul_(5)  # a constant that changes after its use
    return weighed(result.clamp_(min=-1), before, v * scratch)


def gaussian_process(m, v):
    low = torch.linalg.cholesky(m @ m.T + torch.eye(3))
    return dist.MultivariateNormal(v, scale_tril=low, validate_args=False).log_prob(DATA).sum()


def simplex(m, v):
    shares = torch.distributions.StickBreakingTransform()(m)
    return dist.Dirichlet(v.exp().sum().expand(4), validate_args=False).log_prob(shares).sum()


def recurrence(m, v):
    state = m[0, 0]
    for row in DATA:
        state = (state * v[0] + row[0]).tanh()
    return state


LOSSES = [functions, kinks, links, reductions, products, moves, in_place, gaussian_process]
LOSSES += [simplex, recurrence]


def points(count):
    return {"m": torch.randn(count, 3, 3).double(), "v": torch.randn(count, 3).double()}


def by_autograd(loss, x):
    leaves = {name: value.clone().requires_grad_() for name, value in x.items()}
    values = torch.stack([loss(*chain) for chain in zip(*leaves.values(), strict=True)])
    grads = torch.autograd.grad(values.sum(), [*leaves.values()], materialize_grads=True)
    return values.detach(), dict(zip(x, grads, strict=True))


def tape_of(loss):
    return record(lambda sites: loss(**sites), {name: x[0] for name, x in points(1).items()})


def compiled(loss, x):
    layout = Layout(x)
    values, gradient = Compiled(tape_of(loss), 32, 10**9, False)(layout.join(x))
    return values, layout.split(gradient)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("path", ["replayed", pytest.param("compiled", marks=COMPILER)])
def test_a_trace_is_the_loss_at_other_points(loss, path):
    x = points(7)
    if (loss, path) == (in_place, "replayed"):  # it then runs eagerly
        with pytest.raises(Untraceable, match="another view"):
            Replay(tape_of(loss))
        return
    result = compiled(loss, x) if path == "compiled" else Replay(tape_of(loss))(x)
    torch.testing.assert_close(result, by_autograd(loss, x), rtol=1e-8, atol=1e-8)


STEPS = [
    lambda a, v: a.T * v,
    lambda a, v: a - a.sum(0),
    lambda a, v: a / (1 + v.square()[:, None]),
    lambda a, v: a @ a.flip(1) / 3,
    lambda a, v: a[ROWS[:3]].tanh() + a,
    lambda a, v: a.mean(1, True).expand(3, 3) + v[1],
    lambda a, v: (DATA @ a).sin().T @ DATA / 40,
    lambda a, v: torch.stack([a[0], v, DATA[0]]),
]


@COMPILER
@settings(max_examples=15)
@given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=7))
def test_fusing_loops_keeps_any_composition(steps):
    def loss(m, v):
        seen = [m]
        for step in steps:
            seen.append(step(seen[-1], v))
        return weighed(*seen[::2], seen[-1])

    x = points(5)
    torch.testing.assert_close(compiled(loss, x), by_autograd(loss, x))


@pytest.mark.parametrize("path", ["replayed", pytest.param("compiled", marks=COMPILER)])
def test_a_failed_cholesky_is_nan_for_that_chain_alone(path):
    def loss(m, v):
        return torch.linalg.cholesky((v + 9).diag_embed())[0, 0] + 0 * m.sum()

    x = points(3)
    x["v"][1, 2] = -10
    values = (compiled(loss, x) if path == "compiled" else Replay(tape_of(loss))(x))[0]
    assert values.isnan().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda m, v: m.sum() if v[0] > 0 else v.sum(), "Python reads.*test_tracing.py, line"),
        (lambda m, v: m.sum() + v.detach().numpy().sum(), "leaves torch"),
        (lambda m, v: m.sum() + sum(v.tolist()), "leaves torch"),
        (lambda m, v: (m + torch.randn(3)).sum(), "random"),
        (lambda m, v: m[v > 0].sum(), "shape depends"),
    ],
)
def test_what_one_path_cannot_stand_for_is_not_traced(loss, cause):
    with pytest.raises(Untraceable, match=cause):
        tape_of(loss)


def level(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@COMPILER
def test_a_second_call_reuses_the_code_and_sees_new_data(monkeypatch):
    y = torch.tensor([1.0, 2.0, 3.0])
    first = sample(level, y)
    monkeypatch.setattr("torch_spla.tracing.compiler._run_compiler", None)
    assert torch.equal(sample(level, y).mean["mean"], first.mean["mean"])
    second = sample(level, y.add_(4))
    assert second.info["gradient"].startswith("compiled")
    assert_close_to(first.get_samples()["mean"], 1.5, 0.5)
    assert_close_to(second.get_samples()["mean"], 4.5, 0.5)


@pytest.mark.parametrize(("command", "why"), [("no-such-c++", "no C++"), ("false", "failed")])
def test_without_a_working_compiler_the_trace_is_replayed(command, why, monkeypatch):
    monkeypatch.setenv("CXX", command)
    result = sample(level, torch.arange(8.0))
    assert result.info["gradient"].startswith("traced") and why in result.info["gradient"]
    assert_close_to(result.get_samples()["mean"], 28 / 9, 1 / 3)


def test_randomness_outside_torch_is_caught_at_fresh_points():
    generator = np.random.default_rng(0)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("noise", x * generator.normal())

    with pytest.raises(ValueError, match="loss is random"):
        sample(model, exact=True)


def test_a_trace_that_stops_holding_is_dropped_and_the_run_repeated(monkeypatch):
    centre = torch.zeros(())
    trace = BatchedTracedGradient.__init__

    def trace_then_move(*args):
        trace(*args)
        centre.add_(1)

    def loss(sites):
        return (sites["x"] - centre).square().sum() / 2

    monkeypatch.setattr(BatchedTracedGradient, "__init__", trace_then_move)
    result = torch_spla.sample(loss, {"x": torch.zeros(9000)})
    assert result.info["gradient"].startswith("eager: its trace differs")
    assert result.mean["x"].mean() == pytest.approx(1, abs=0.01)


def test_a_model_that_cannot_be_mapped_names_its_line():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("bend", -(x**2) if x > 0 else 0 * x)

    with pytest.warns(PerformanceWarning, match=r"test_tracing.py, line \d+: pyro.factor..bend"):
        result = sample(model)
    mean, variance = quadrature(lambda x: x**2 * np.where(x > 0, 1.5, 0.5))
    assert result.info["gradient"].startswith("eager, one chain at a time")
    assert_close_to(result.get_samples()["x"], mean, variance**0.5, within=(0.2, 0.15))


@pytest.mark.parametrize("compiler", ["", "no-such-c++"])
def test_enumeration_and_a_discrete_hmm_map(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    y, stay = torch.tensor([0.1, 1.9, 2.4, -0.3, 2.2]), torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def chain(high):
        emit = dist.Normal(high * torch.arange(2.0), 1.0)
        return dist.DiscreteHMM(torch.zeros(2), stay.log(), emit, duration=5)

    def model():
        high = pyro.sample("high", dist.Normal(2.0, 1.0))
        pyro.sample("y", chain(high), obs=y)
        pyro.sample("z", dist.Normal(high * pyro.sample("on", dist.Bernoulli(0.5)), 1), obs=y[1])

    grid = torch.linspace(-3, 7, 201)
    density = torch.stack([chain(high).log_prob(y) for high in grid]) - (grid - 2) ** 2 / 2
    weight = (density + torch.logaddexp(-(y[1] ** 2) / 2, -((y[1] - grid) ** 2) / 2)).softmax(0)
    result, mean = sample(model), weight @ grid
    assert result.num_chains == 32 and not result.info["gradient"].startswith("eager")
    assert_close_to(result.get_samples()["high"], mean, (weight @ (grid - mean) ** 2).sqrt())


def test_a_detached_likelihood_is_right_and_named():
    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        rate = pyro.sample("rate", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(rate.detach(), 0.5), obs=torch.tensor(2.0))

    with pytest.warns(PerformanceWarning, match="gradient in 'rate' is not"):
        assert_close_to(sample(model).get_samples()["rate"], 1.6, 0.2**0.5)


def test_a_switch_point_is_right_and_named():
    days = torch.arange(40.0)
    counts = torch.poisson(torch.where(days < 25, 3.0, 5.0))

    def likelihood(day):
        return dist.Poisson(torch.where(days < day, 3.0, 5.0)).to_event(1)

    def model():
        pyro.sample("counts", likelihood(pyro.sample("day", dist.Uniform(0.0, 40.0))), obs=counts)

    grid = torch.linspace(0.005, 39.995, 4000)
    weight = likelihood(grid[:, None]).log_prob(counts).softmax(0)
    with pytest.warns(PerformanceWarning, match="'day'"):
        draws = sample(model).get_samples()["day"]
    assert_close_to(draws, weight @ grid, (weight @ (grid - weight @ grid) ** 2).sqrt())


@pytest.mark.slow
def test_abs_written_into_a_model():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(50), 1.0).mask(False).to_event(1))
        pyro.factor("kink", -x.abs().sum())

    assert sample(model).std["x"].mean() == pytest.approx(2**0.5, rel=0.015)
