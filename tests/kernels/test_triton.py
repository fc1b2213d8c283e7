"""The GPU's kernels: interpreted against their twins, and compiled for two cards."""

import re
import subprocess

import numpy as np
import pytest
import torch

from benchmarks.problems import grid_edges
from tests.adaptation.test_auto_lr import assert_the_kernel_is_the_general_step
from tests.devices.pretend_device import DEVICE, pretending
from tests.kernels.test_trend_kernels import (
    MODELS,
    assert_an_unknown_likelihood_is_refused,
    assert_like_the_twin,
    assert_scales_follow_their_laws,
    chains_of,
)
from tests.reference.gibbs import errors, exact_moments
from torch_spla import (
    L1,
    EdgeTV,
    PerformanceWarning,
    SPLASampler,
    torch_kernels,
    trend_filter,
    triton_kernels,
)
from torch_spla.graph.sums import TrendSums
from torch_spla.kernels import backend, self_check
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.trend import Plan
from torch_spla.kernels.updates import Rule, Shrinkage, normal_like, update_, update_with_noise_

triton = pytest.importorskip("triton", reason="no Triton: pip install --no-deps triton")
STAR = torch.tensor([[0] * 70 + [*range(1, 40)], [*range(1, 71), *range(2, 41)]])


@pytest.fixture(autouse=True)
def under_triton():
    with triton_kernels():
        yield


def on_each_launch(monkeypatch, wrapper):
    from torch_spla.kernels.triton import edges, launcher, trend, updates

    for module in (edges, trend, updates):
        monkeypatch.setattr(module, "launch", lambda *a, **k: wrapper(launcher.launch, *a, **k))


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_trend_passes(model):
    assert_like_the_twin(*model, size=100)


def test_an_unknown_likelihood_is_an_error():
    assert_an_unknown_likelihood_is_refused()


@pytest.mark.slow
def test_scales():
    assert_scales_follow_their_laws(15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("momentum", "source"), [(None, "grad"), (0.9, "grad"), (0.9, "proposal")])
def test_update(dtype, momentum, source):
    x, given, velocity = torch.randn(3, 350, 2, dtype=dtype).mT
    for lr, center in ((0.1, 0.3), (torch.rand(350, dtype=dtype), torch.randn(350, dtype=dtype))):
        rule, key, found = Rule(lr, momentum, 0.7, 3.0), Key(5, 6, 7), []
        for update, noise in ((update_, key), (update_with_noise_, normal_like(x, key))):
            moved, w = x.clone(), velocity.clone()
            options = {source: given.clone(), "velocity": w if momentum else None}
            update(moved, noise, rule, prior=Shrinkage(0.5, 2.0, center), **options)
            found.append((moved, w))
        torch.testing.assert_close(*found, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "case", [(301, True, 0.1, "l1"), (300, False, 0.1, "l2"), (9, False, 0, "none")]
)
def test_auto_update(case):
    assert_the_kernel_is_the_general_step(*case, pytest.MonkeyPatch)


def test_noise_is_normal_and_a_function_of_its_key():
    from scipy.stats import kstest

    x, key = torch.empty(8000), Key(2**62, 2**40, 3)
    noise = normal_like(x, key)
    assert kstest(noise.numpy(), "norm").pvalue > 0.01
    assert torch.equal(normal_like(x[:99], key._replace(offset=5)), noise[5:104])
    for other in (key._replace(seed=1), key._replace(step=2**40 + 1), key._replace(stream=4)):
        assert abs((normal_like(x, other) * noise).mean()) < 0.04


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(("shape", "step"), [((1, 73), 0.3), ((3, 73, 7), torch.rand(73, 1))])
def test_edge_tv(coupled, shape, step):
    weight, x = None if len(shape) == 2 else torch.rand(STAR.shape[1]), torch.randn(shape)
    term, moved, twin = (
        EdgeTV(STAR, 0.2, weight, method="parallel", coupled=coupled),
        x.clone(),
        x.clone(),
    )
    term.prox_chains_(moved, step)
    slope = term.subgradient_chains(x)
    with torch_kernels():
        term.prox_chains_(twin, step)
        torch.testing.assert_close((moved, slope), (twin, term.subgradient_chains(x)))


@pytest.mark.slow
def test_a_whole_posterior_in_few_launches_and_reads(monkeypatch):
    edges, y, checks = grid_edges(5, 6), np.random.default_rng(0).normal(size=30), []
    estimates = TrendSums.estimates
    monkeypatch.setattr(
        TrendSums, "estimates", lambda s: checks.append(device.reads) or estimates(s)
    )
    with pretending() as device:
        on_each_launch(monkeypatch, device.launch)
        given = torch.tensor(y, dtype=torch.float32).to(DEVICE)
        posterior = trend_filter(edges, given, 1.0, 0.7, progress=False)
        mean, sd = posterior.mean["x"].cpu(), posterior.std["x"].cpu()
    assert np.less(errors(mean, sd, *exact_moments(edges, y, 1.0, 0.7)), (0.08, 0.05)).all()
    assert set(np.diff(checks)) == {1}
    assert device.operations <= 3 * (posterior.info["steps"] + posterior.info["warmup_steps"])


@pytest.mark.parametrize("momentum", [None, 0.9])
def test_a_step_with_edges_takes_three_launches(momentum, monkeypatch):
    with pretending() as device:
        on_each_launch(monkeypatch, device.launch)
        x = torch.zeros(71, device=DEVICE, requires_grad=True)
        x.grad = torch.ones_like(x)
        sampler = SPLASampler([x], 0.1, [EdgeTV(STAR)], momentum)
        for _ in range(2):
            before = (device.operations, device.reads)
            sampler.step()
    assert (device.operations, device.reads) == (before[0] + 3, before[1])


def test_a_device_whose_kernels_are_wrong_falls_back(monkeypatch):
    cpu = torch.device("cpu")
    self_check.check_backend(backend.backend_for(torch.empty(0)), cpu)
    on_each_launch(
        monkeypatch, lambda launch, name, *a, **k: "update" in name or launch(name, *a, **k)
    )
    with pytest.warns(PerformanceWarning, match="do not work on cpu"):
        assert backend._checked_triton.__wrapped__(cpu) is backend.TORCH


def every_kind_of_launch():
    for model in MODELS:
        chains = chains_of(*model, size=100)
        chains.kernel.store_in(torch.zeros(1, 100, 16), np.zeros(100), 1.0)
        chains.kernel.advance(0, Plan(1, 2, 0, 1, 1, True))
    x = torch.zeros(71, 20, requires_grad=True)
    x.grad = torch.ones_like(x)
    for coupled in (False, True):
        SPLASampler(
            [x], 0.1, [term := EdgeTV(STAR, coupled=coupled)], 0.9 if coupled else None
        ).step()
        term.subgradient_chains(x.detach().double()[None])
    sampler = SPLASampler([x], terms=[L1(center=torch.ones(71, 20))], warmup_steps=8)
    sampler.adapter.end_step = lambda: None
    for _ in range(5):
        sampler.step()


@pytest.mark.slow
@pytest.mark.parametrize("card", [80, 90])
def test_every_kernel_compiles_and_spills_nothing(card, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget
    from triton.backends.nvidia.compiler import get_ptxas
    from triton.runtime.jit import mangle_type

    from torch_spla.kernels.triton.launcher import WARPS, program

    kinds = {}

    def note(_, name, grid, like, *given, **constants):
        kernel, signature = program(name, False), {}
        for parameter, value in zip(kernel.params, given, strict=False):
            if value is None or (isinstance(value, torch.Tensor) and not value.numel()):
                constants[parameter.name] = None
            else:
                is_int = isinstance(value, int)
                signature[parameter.name] = parameter.annotation or (
                    "i32" if is_int else mangle_type(value)
                )
        signature = {p.name: signature.get(p.name, "constexpr") for p in kernel.params}
        kinds[str((name, signature, constants))] = triton.compiler.ASTSource(
            kernel, signature, constants
        )

    on_each_launch(monkeypatch, note)
    every_kind_of_launch()
    assert len({source.name for source in kinds.values()}) == 6
    for kind, source in kinds.items():
        compiled = triton.compile(source, GPUTarget("cuda", card, 32), {"num_warps": WARPS})
        (ptx := tmp_path / "kernel.ptx").write_text(compiled.asm["ptx"])
        name = re.search(r"\.target (\w+)", compiled.asm["ptx"])[1]
        command = [
            get_ptxas(card).path,
            "-v",
            f"--gpu-name={name}",
            ptx,
            "-o",
            tmp_path / "o",
        ]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, kind
        assert "atom." not in compiled.asm["ptx"]
