import copy
import math
import tracemalloc

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from torch_spla import L1, SamplingWarning, SPLASampler, average_predictions

SHORT_RUN = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
X, Y = torch.linspace(-1, 1, 24).view(8, 3), torch.linspace(0, 1, 8)[:, None]


def ones(size=1, **options):
    return torch.ones(size, requires_grad=True, **options)


def test_groups_have_their_own_settings_and_terms():
    a, b, c, later, frozen = ones(), ones(), ones(20_000), ones(), torch.ones(1)
    groups = [
        {"params": [a, frozen]},
        {"params": b, "lr": 0.2, "terms": [L1(2.0)]},
        {"params": [c], "temperature": 5, "terms": []},
    ]
    sampler = SPLASampler(groups, 0.1, [L1(1.0)], temperature=0)
    sampler.register(L1(0.5))
    sampler.register(L1(0.25), "param_0")
    sampler.add_param_group({"params": [later], "lr": 0.4})
    sampler.step()
    assert [p.item() for p in (a, b, later, frozen)] == pytest.approx([0.825, 0.5, 0.4, 1])
    assert c.std().item() == pytest.approx(1, abs=0.06)
    assert "terms" in groups[1]


def test_a_bad_group_is_not_added():
    sampler = SPLASampler([ones()], 0.1)
    for bad in ({"lr": -1}, {"terms": [L1(weight=[1, 2])]}, {"terms": [3]}):
        with pytest.raises((TypeError, ValueError)):
            sampler.add_param_group({"params": [ones()], **bad})
    assert len(sampler.param_groups) == 1


def test_freezing_one_parameter_leaves_the_others_noise():
    def second_after_a_step(first_is_trainable):
        first, second = ones().requires_grad_(first_is_trainable), ones()
        SPLASampler([first, second], 0.1, seed=0).step()
        return second

    assert second_after_a_step(True) == second_after_a_step(False)
    with pytest.warns(SamplingWarning, match="all are frozen"):
        SPLASampler([torch.ones(1)], 0.1).step()


@pytest.mark.parametrize(
    "schedule",
    [
        lambda s: lr_scheduler.CosineAnnealingWarmRestarts(s, 4),
        lambda s: lr_scheduler.CosineAnnealingLR(s, 4),
        lambda s: lr_scheduler.OneCycleLR(s, 0.1, total_steps=12),
        lambda s: lr_scheduler.CyclicLR(s, 0.01, 0.1, 3),
    ],
)
def test_schedulers_set_the_step_and_the_momentum(schedule):
    x, expected, w = ones(), 1.0, 0.0
    sampler = SPLASampler([x], 0.1, momentum=0.5, temperature=0)
    scheduler = schedule(sampler)
    for _ in range(10):
        lr, momentum = (sampler.param_groups[0][key] for key in ("lr", "momentum"))
        x.grad = x.detach().clone()
        sampler.step(), scheduler.step()
        if lr:
            a = w - lr * expected
            w = momentum * a
            expected += a + w
        assert x.item() == pytest.approx(expected, abs=1e-6)


def test_a_step_of_size_zero_changes_nothing_and_hooks_run():
    x, calls = ones(), []
    sampler = SPLASampler([x], 0.0, [L1()], momentum=0.9)
    sampler.register_step_pre_hook(lambda *_: calls.append("pre"))
    sampler.register_step_post_hook(lambda *_: calls.append("post"))
    sampler.step(lambda: calls.append("closure"))
    assert (x.item(), sampler.steps, calls) == (1, 0, ["pre", "closure", "post"])


def trained(backward, **options):
    torch.manual_seed(0)
    net = nn.Linear(3, 1)
    sampler = SPLASampler(net.parameters(), 0.01, [L1()], num_data=8, seed=0, **options)
    for _ in range(3):
        sampler.zero_grad()
        backward(net, sampler)
    return net.weight.detach()


def plain(net, sampler):
    nn.functional.mse_loss(net(X), Y).backward()
    sampler.step()


def test_accumulation_and_clipping():
    def accumulated(net, sampler):
        for x, y in zip(X.chunk(2), Y.chunk(2), strict=True):
            (nn.functional.mse_loss(net(x), y) / 2).backward()
        sampler.step()

    def clipped_away(net, sampler):
        net(X).sum().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1e-12)
        sampler.step()

    torch.testing.assert_close(trained(accumulated), trained(plain))
    torch.testing.assert_close(trained(clipped_away), trained(lambda _, sampler: sampler.step()))


def test_autocast_and_grad_scaler():
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)

    def scaled(net, sampler):
        for poison in (math.inf, 1.0):  # the scaler must skip the first, noise and all
            sampler.zero_grad()
            with torch.autocast("cpu", torch.bfloat16):
                loss = nn.functional.mse_loss(net(X), Y) * poison
                scaler.scale(loss).backward()
                scaler.step(sampler)
            scaler.update()

    torch.testing.assert_close(trained(scaled), trained(plain), atol=3e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_small_noise(dtype):
    x = ones(5000, dtype=dtype)
    sampler = SPLASampler([x], 5e-9, seed=0)  # each step's noise is 1e-4
    for _ in range(400):
        sampler.step()
    assert sampler.state[x]["master"].std().item() == pytest.approx(2e-3, rel=0.05)
    assert torch.equal(x, sampler.state[x]["master"].to(dtype)) and x.float().std() > 1e-3
    with torch.no_grad():
        x.fill_(3)
    sampler.step()
    assert x.float().mean().item() == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("momentum", [None, 0.5])
def test_sparse_gradients_equal_dense_ones(backend, momentum):
    def table(sparse):
        torch.manual_seed(0)
        embedding = nn.Embedding(6, 2, sparse=sparse)
        start = embedding.weight.detach().clone()
        sampler = SPLASampler(embedding.parameters(), 0.1, [L1(0.1)], momentum, num_data=2, seed=0)
        embedding(torch.tensor([1, 1, 4])).square().sum().backward()
        sampler.step()
        assert (embedding.weight != start).all()
        return embedding.weight

    torch.testing.assert_close(table(True), table(False))


@pytest.mark.parametrize("momentum", [None, 0.5])
@pytest.mark.parametrize(
    "layout",
    [
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.repeat_interleave(2, dim=1)[:, ::2],
    ],
    ids=["channels-last", "strided"],
)
def test_other_memory_layouts(momentum, layout):
    start, grad = torch.randn(2, 4, 3, 2, 2)
    results = []
    for x in (start.clone(), layout(start)):
        strides = x.stride()
        x.requires_grad_().grad = grad
        sampler = SPLASampler([x], 0.1, [L1()], momentum, temperature=0)
        sampler.step(), sampler.step()
        assert x.stride() == strides
        results.append(x)
    torch.testing.assert_close(*results)


def test_algorithm_1_allocates_nothing_of_the_parameters_size():
    x = ones(1_000_000)
    x.grad = torch.ones_like(x)
    sampler = SPLASampler([x], 0.1, [L1()])
    sampler.step()
    with torch.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()  # sees NumPy's memory, which torch's profiler does not
        sampler.step()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert max([peak, *(event.self_cpu_memory_usage for event in profile.events())]) < x.nbytes / 20


def batch_norm_run(**options):
    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    sampler = SPLASampler(net.parameters(), 0.01, [L1()], seed=0)
    collector, copies = sampler.collect(net, warmup_steps=3, thin=2, **options), []
    for _ in range(19):
        sampler.zero_grad()
        nn.functional.mse_loss(net(X), Y).backward()
        sampler.step()
        copies.append(copy.deepcopy(net).eval())
    return net, sampler, collector, copies[4::2]


@SHORT_RUN
def test_predictions_average_over_draws_with_their_buffers():
    net, _, collector, copies = batch_norm_run()
    before = copy.deepcopy(net.state_dict())
    average = average_predictions(net, collector.posterior(), X, transform=torch.sigmoid)
    torch.testing.assert_close(average, torch.stack([c(X).sigmoid() for c in copies]).mean(0))
    torch.testing.assert_close(net.state_dict(), before)
    assert net.training
    with pytest.raises(ValueError, match="'0.weight'.*module lacks"):
        average_predictions(nn.Linear(3, 1), collector.posterior(), X)


@SHORT_RUN
def test_collecting_within_a_budget():
    _, sampler, collector, copies = batch_norm_run(max_bytes=4 * 37 * 4)
    posterior, weights = collector.posterior(), torch.stack([c[0].weight for c in copies])
    for _ in range(9):
        sampler.step()
    assert torch.equal(posterior.get_samples()["0.weight"], weights[1::2])
    torch.testing.assert_close(posterior.mean["0.weight"], weights.mean(0))
    collector.stop()
    sampler.step(), sampler.step()
    assert collector.posterior().info["steps"] == 24
    with pytest.raises(RuntimeError, match="no draw yet"):
        sampler.collect(warmup_steps=5).posterior()


def test_the_collector_sees_step_size_bias():
    x = ones(50)
    sampler = SPLASampler({"x": x}, 0.1, num_data=10, seed=0)
    collector = sampler.collect(warmup_steps=10)
    for _ in range(1000):
        x.grad = x.detach().clone()
        sampler.step()
    with pytest.warns(SamplingWarning, match="step is too large"):
        assert collector.posterior().diagnostics()["x"]["bias"].mean() == pytest.approx(2, abs=0.1)
