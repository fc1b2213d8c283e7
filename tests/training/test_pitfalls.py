"""What people bring along from other optimizers."""

import pytest
import torch
from torch import nn

from tests.adaptation.test_auto_lr import steps
from torch_spla import Gaussian, SamplingWarning, SPLASampler, average_predictions, sample


@pytest.mark.parametrize("key", ["weight_decay", "betas", "temprature"])
def test_a_key_that_would_be_ignored_is_named(key):
    x = nn.Parameter(torch.zeros(2))
    with pytest.warns(SamplingWarning, match=f"ignores the key '{key}'"):
        SPLASampler([{"params": [x], key: 0.1}], 0.1)
    sampler = SPLASampler([{"params": [x], "name": "head", "weight_decay": 0.0}], 0.1)
    sampler.param_groups[0][key] = 0.1
    with pytest.warns(SamplingWarning, match=key):
        sampler.step()


@pytest.mark.parametrize(
    ("clip", "bites"),
    [
        (lambda xs: nn.utils.clip_grad_norm_(xs, 1.0), True),
        (lambda xs: nn.utils.clip_grad_norm_(xs[0], 1.0), True),
        (lambda xs: nn.utils.clip_grad_value_(xs, 0.5), True),
        (lambda xs: nn.utils.clip_grad_norm_(xs, 1e3), False),
    ],
)
def test_clipping_is_reported_if_it_bites(clip, bites, recwarn):
    xs = [nn.Parameter(torch.randn(50)) for _ in range(2)]
    sampler = SPLASampler(xs, 0.02, momentum=0.8, seed=0)
    collector = sampler.collect()
    for _ in range(20):
        sampler.zero_grad()
        sum(x.square().sum() / 2 for x in xs).backward()
        clip(xs)
        sampler.step()
    assert sum("look clipped" in str(warning.message) for warning in recwarn) == bites
    assert any("look clipped" in problem for problem in collector.posterior().problems()) == bites


def test_a_gradient_of_constant_size_is_not_taken_for_clipping():
    x = nn.Parameter(torch.randn(50))
    sampler = SPLASampler([x], 0.1)
    for _ in range(20):
        sampler.zero_grad(set_to_none=False)
        x.abs().sum().backward()
        sampler.step()
    assert sampler.observers.problems() == []


@pytest.mark.parametrize("lr", [0.01, "auto"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_padding_row_is_held(lr, sparse):
    table = nn.Embedding(5, 3, padding_idx=-2, sparse=sparse)
    before = table.weight.detach().clone()
    sampler = SPLASampler(table.parameters(), lr, [Gaussian(1.0)], warmup_steps=4)
    steps(sampler, lambda: (table(torch.arange(4)).sum(0) - 1).square().sum(), 9)
    assert (table.weight == before).all(1).tolist() == [False, False, False, True, False]


@pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
@pytest.mark.parametrize("options", [{"lr": 0.02, "momentum": 0.8}, {"warmup_steps": 600}], ids=str)
def test_a_complex_number_is_two_real_ones(options):
    net = nn.Linear(1, 3000, bias=False, dtype=torch.complex64)
    sampler = SPLASampler(net.named_parameters(), terms=[Gaussian(1.0)], seed=0, **options)
    posterior = sampler.sample(lambda: (net.weight - 1j).abs().square().sum() / 2, 4, 600, 50)
    draws = posterior.get_samples()["weight"].view(-1, 2)
    assert draws.mean(0).tolist() == pytest.approx([0, 0.5], abs=0.04)
    assert draws.var(0).tolist() == pytest.approx([0.5, 0.5], rel=0.08)
    mean = average_predictions(net, posterior, torch.ones(1, dtype=torch.complex64))
    torch.testing.assert_close(torch.view_as_real(mean), posterior.mean["weight"][:, 0])
    sampler.load_state_dict(sampler.state_dict())


@pytest.mark.parametrize(("rows", "exact"), [(3, True), (3, False), (1100, False)])
def test_a_loss_may_need_each_chains_elements_side_by_side(rows, exact):
    def loss(sites):
        return (torch.view_as_complex(sites["x"]) - 1j).abs().square().sum() / 2

    posterior = sample(loss, {"x": torch.ones(rows, 2)}, exact=exact, max_steps=6000)
    assert posterior.mean["x"].mean(0).tolist() == pytest.approx([0, 1], abs=0.06)


def test_every_state_dict_hook_runs_in_torchs_order():
    sampler, calls = SPLASampler([nn.Parameter(torch.zeros(2))], 0.1, momentum=0.5), []
    sampler.step()
    sampler.register_state_dict_pre_hook(lambda _: calls.append("before saving"))
    sampler.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    sampler.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    sampler.register_load_state_dict_post_hook(
        lambda own: calls.append((own.steps, len(own.state)))
    )
    saved = sampler.state_dict()
    sampler.step()
    sampler.load_state_dict(saved)
    assert calls == ["before saving", (1, 1)]


def test_a_network_without_num_data_is_asked_about():
    net = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1))
    with pytest.warns(SamplingWarning, match="num_data is not given"):
        SPLASampler(net.parameters()).collect(net)
