"""A trace is the loss, or it is not used: leaks, small factors, layouts and in-place writes."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import ProjectedNormalReparam
from pyro.nn import PyroModule, PyroSample
from torch.utils.dlpack import to_dlpack

import torch_spla
from tests.reference.laws import assert_close_to
from tests.tracing.test_tracing import COMPILER
from torch_spla import PerformanceWarning, SamplingWarning
from torch_spla.mcmc.chains import chains_innermost
from torch_spla.mcmc.target import Target
from torch_spla.mcmc.traced_gradient import TracedGradient
from torch_spla.pyro import sample
from torch_spla.pyro.model_target import ModelTarget, running_models
from torch_spla.tracing import tape
from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.replay import Replay
from torch_spla.tracing.rewrites import Rewrites


def prepared(loss, shape=(2,), max_steps=1):
    """A target whose trace, if any, is replayed unless `max_steps` repays compiling."""
    target = Target(lambda sites: loss(sites["x"]), {"x": []})
    target.choose_path({"x": torch.randn(1, *shape)}, 32, max_steps, False)
    return target


def assert_evaluates(target, loss, shape=(2,), gradient=True):
    x = chains_innermost(torch.randn(5, *shape))
    values, grads = target.evaluate({"x": x})
    leaves = x.contiguous().requires_grad_()
    expected = torch.stack([loss(row) for row in leaves])
    torch.testing.assert_close(values.float(), expected.detach().float())
    if gradient:
        torch.testing.assert_close(grads["x"], torch.autograd.grad(expected.sum(), leaves)[0])


def beside_a_huge_factor(copy):
    return lambda x: 1e4 * (x[0] - 9) ** 2 + (copy(x) - 2).square().sum()


LEAKS = {
    "item": lambda x: x[1].item() * torch.ones(1),
    "math": lambda x: math.sin(x[1].detach()) * torch.ones(1),
    "numpy": lambda x: torch.from_numpy(np.sin(x.detach().numpy())),
    "tolist": lambda x: torch.tensor(x.tolist()),
    "dlpack": lambda x: torch.from_dlpack(x.detach()),
    "capsule": lambda x: torch.from_dlpack(to_dlpack(x.detach()[1:])),
    "legacy": lambda x: torch.Tensor([x[0].detach(), x[1].detach()]),
    "new": lambda x: x.new([x[0].detach(), x[1].detach()]),
}


@pytest.mark.parametrize("road", LEAKS)
def test_a_leak_is_named_and_evaluated_afresh(road):
    loss = beside_a_huge_factor(LEAKS[road])
    with pytest.warns(PerformanceWarning, match=rf'test_soundness.py, line \d+: "{road}"'):
        target = prepared(loss)
    assert_evaluates(target, loss, gradient=False)


def test_a_leak_by_an_unknown_road_shows_in_a_second_recording(monkeypatch):
    monkeypatch.setattr(tape, "_ESCAPES", set())
    loss = beside_a_huge_factor(lambda x: 1e-4 * LEAKS["numpy"](x))
    with pytest.raises(tape.Untraceable, match="differs"):
        TracedGradient(lambda sites: loss(sites["x"]), {"x": torch.ones(1, 2)}, 32, 1, False)


@pytest.mark.parametrize(
    "copy",
    [
        lambda x: torch.tensor([x[0], x[1]]),
        lambda x: torch.tensor(data=[[x[0], 2], (2.0, x[1:])]),
        lambda x: torch.as_tensor((x[0], x[1]), dtype=torch.float32),
        lambda x: torch.asarray([x[0], x[1]]),
        lambda x: x.new_tensor([x[0], x[1]]),
        lambda x: torch.tensor(x),
    ],
)
@pytest.mark.filterwarnings("ignore:To copy construct", "ignore:There is a performance drop")
def test_latents_in_a_new_tensor_keep_their_gradient(copy):
    target = prepared(beside_a_huge_factor(copy))
    assert target.path.startswith("traced")
    assert_evaluates(target, beside_a_huge_factor(lambda x: x))
    target.run_eagerly({"x": torch.ones(1, 2)}, "")
    assert target.vectorised
    assert_evaluates(target, beside_a_huge_factor(lambda x: x))


def test_stacking_gives_what_torch_gives():
    one, wide, count = torch.tensor(1.5), torch.tensor([2.5]).double(), torch.tensor(3)
    for data in ([one, 2], [count, 0.5], [count, True], [[one], [wide]], [count > 1, False]):
        with Rewrites():
            stacked = torch.tensor(data)
        torch.testing.assert_close(stacked, torch.tensor(data))


@pytest.mark.parametrize("settings", [{}, {"lr": 0.05}])
def test_an_unadjusted_run_says_that_its_gradient_misses_a_part(settings):
    def loss(sites):
        return (sites["x"].square() + (sites["x"].detach() - 2).square()).sum() / 2

    with pytest.warns(SamplingWarning, match="gradient in 'x' is not"):
        torch_spla.sample(loss, {"x": torch.zeros(2)}, exact=False, **settings)


def test_a_harmless_detach_is_no_problem():
    def loss(sites):
        shift = sites["x"].detach().max()
        return ((sites["x"] - shift) + shift).square().sum() / 2

    assert torch_spla.sample(loss, {"x": torch.zeros(2)}, exact=False).problems() == []


@pytest.mark.parametrize("evaluator", [Replay, pytest.param(Compiled, marks=COMPILER)])
@pytest.mark.parametrize("element", [0, 1])
def test_an_error_in_a_small_factor_is_caught(evaluator, element, monkeypatch):
    call = evaluator.__call__

    def spoiled(*args):
        values, gradient = call(*args)
        (gradient["x"].T if evaluator is Replay else gradient)[element] += 0.01
        return values, gradient

    monkeypatch.setattr(evaluator, "__call__", spoiled)
    target = prepared(beside_a_huge_factor(torch.sin), max_steps=1 if evaluator is Replay else 800)
    assert "differs" in target.path


def no_diagonal(x):
    links = x.clone()
    links.fill_diagonal_(0.0)
    return (links.sum(1) - torch.arange(3)).square().sum()


def writes_across_a_transpose(x):
    links = x.T * 2
    links[0] = x[1].exp()
    return (links.sin() * torch.arange(3)).sum()


def operators_that_end_in_underscores(x):
    flags = x[0] > 0
    flags |= x[1] > 0
    row = x[2] * 2
    return (row.unsqueeze_(0) * (torch.ones(3, dtype=torch.long) << flags.long())).sum()


def fills_an_empty_tensor(x):
    return torch.empty(3).copy_(x[0]).square().sum() + (torch.ones(0, 3) @ x[1]).sum()


@pytest.mark.parametrize(
    "loss",
    [
        no_diagonal,
        writes_across_a_transpose,
        operators_that_end_in_underscores,
        fills_an_empty_tensor,
    ],
)
@pytest.mark.filterwarnings("ignore::torch_spla.PerformanceWarning", "ignore:There is a perf")
def test_writes_in_place_are_right_in_the_layout_of_a_run(loss):
    target = prepared(loss, (3, 3))
    assert target.path.startswith("traced")
    assert_evaluates(target, loss, (3, 3))
    target.run_eagerly({"x": torch.randn(1, 3, 3)}, "")
    assert_evaluates(target, loss, (3, 3))


def test_a_write_that_returns_nothing_is_not_lost():
    def loss(sites):
        total = torch.zeros(2)
        torch._foreach_add_([total], [sites["x"].detach()])
        return (total * sites["x"]).sum()

    with pytest.raises(tape.Untraceable, match="cannot follow"):
        tape.record(loss, {"x": torch.ones(2)})


def test_a_group_without_rows_keeps_its_prior():
    X, y, group = torch.randn(20, 3), torch.randn(20), torch.zeros(20)

    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))
        for k in range(2):
            rows = group == k
            pyro.sample(f"y{k}", dist.Normal(X[rows] @ w[k], 1.0).to_event(1), obs=y[rows])

    assert_close_to(sample(model).get_samples()["w"][:, 1], 0.0, 1.0)


@COMPILER
def test_compiled_code_is_kept_where_float32_is_the_less_accurate():
    y = dist.GammaPoisson(torch.tensor(500.0), torch.tensor(500 / 3e6)).sample((50,))

    def model():
        log_shape = pyro.sample("log_shape", dist.Normal(5.0, 2.0))
        counts = dist.GammaPoisson(log_shape.exp(), log_shape.exp() / 3e6)
        pyro.sample("y", counts.expand([50]).to_event(1), obs=y)

    c = torch.linspace(4.5, 8, 300).double()
    density = dist.GammaPoisson(c.exp(), c.exp() / 3e6).log_prob(y.double()[:, None]).sum(0)
    weight = (density - (c - 5) ** 2 / 8).softmax(0)
    result, mean = sample(model), weight @ c
    assert result.info["gradient"].startswith("compiled")
    assert_close_to(result.get_samples()["log_shape"], mean, (weight @ (c - mean) ** 2).sqrt())


def path_of(model):
    with running_models():
        target = ModelTarget(model, (), {})
        target.choose_path(target.starts(1), 32, 1, False)
    return target.path


def test_a_prior_made_outside_the_model_does_not_validate():
    X, layer = torch.randn(5, 3), PyroModule[torch.nn.Linear](3, 1, bias=False)
    prior = dist.Normal(0.0, 1.0, validate_args=True).expand([1, 3]).to_event(2)
    layer.weight = PyroSample(prior)
    before = torch.distributions.Distribution._validate_args
    assert path_of(lambda: pyro.factor("y", -layer(X).square().sum())).startswith("traced")
    assert torch.distributions.Distribution._validate_args is before
    with pytest.raises(ValueError, match="support"):
        prior.log_prob(torch.full((1, 3), math.nan))
    with running_models(), pytest.raises(ValueError, match="scale"):
        dist.Normal(0.0, -1.0, validate_args=True)


def test_a_projected_normal_is_traced():
    @pyro.poutine.reparam(config={"direction": ProjectedNormalReparam()})
    def model():
        pyro.factor("y", pyro.sample("direction", dist.ProjectedNormal(torch.zeros(2)))[0])

    assert path_of(model).startswith("traced")


@pytest.mark.parametrize("shape", [(1,), (1, 3), (3, 1), (2, 1, 2), (3000, 1), (1, 3000)])
def test_a_trace_holds_whatever_the_strides_of_the_chains(shape):
    target, x = prepared(lambda x: x.cosh().sum(), shape), torch.randn(32, *shape)
    assert target.traced.holds_at({"x": x}) and target.traced.holds_at({"x": chains_innermost(x)})
