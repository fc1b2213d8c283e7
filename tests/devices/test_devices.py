"""The path of every device but the CPU: traced on meta tensors, forced on the CPU, and run on a
GPU where there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks import problems
from tests.graph.test_trend_filter import assert_right
from torch_spla import L1, Box, EdgeTV, GroupLasso, SPLASampler, sample, torch_kernels, trend_filter
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import Rule, normal_like
from torch_spla.mcmc.integrators import step_

AVAILABLE = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
GPUS = [
    pytest.param(name, marks=pytest.mark.skipif(not present, reason=f"no {name} device"))
    for name, present in AVAILABLE.items()
]


def star(leaves):
    return torch.stack([torch.zeros(leaves, dtype=torch.long), torch.arange(1, leaves + 1)])


class Trace(TorchDispatchMode):
    """Counts operations. Reading a meta tensor's value raises, so a host wait cannot pass."""

    def __init__(self):
        super().__init__()
        self.operations, self.devices = 0, set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.devices |= {t.device.type for t in tensors if t.dim() or t.is_meta}
        self.operations += 1
        return result


def traced_step(degree, momentum, **options):
    x = torch.zeros(degree + 1, 2, device="meta", requires_grad=True)
    x.grad = torch.zeros_like(x)
    tv = EdgeTV(star(degree), 1.0, torch.rand(degree), **options)
    terms = [L1(weight=torch.ones(2)), tv, GroupLasso(), Box(lower=0)]
    sampler = SPLASampler([x], 0.1, terms, momentum)
    with Trace() as trace:
        sampler.step()
    return trace


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("options", [{}, {"batch_size": 9}, {"coupled": True}], ids=str)
def test_a_step_stays_on_its_device_whatever_the_largest_degree(momentum, options):
    small, large = (traced_step(degree, momentum, **options) for degree in (20, 2000))
    assert small.operations == large.operations
    assert large.devices == {"meta"}


def test_the_trace_would_notice():
    counts = [traced_step(degree, None, method="sweep").operations for degree in (4, 20)]
    assert counts[1] > 2 * counts[0]
    with pytest.raises((RuntimeError, NotImplementedError)), Trace():
        torch.ones(1, device="meta").item()


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("method", ["parallel", "sweep"])
@pytest.mark.skipif(torch.__version__ < "2.13", reason="an older Dynamo cannot follow it")
def test_the_steps_tensor_work_compiles_whole(method, momentum):
    terms, key = [L1(0.3), EdgeTV(star(4), method=method), Box(lower=0)], Key(0, 0, 0)
    start, grad = torch.rand(2, 3, 5)
    results = []
    with torch_kernels():
        for step in (step_, torch.compile(step_, fullgraph=True, backend="aot_eager")):
            x, velocity = start.clone(), None if momentum is None else torch.zeros(3, 5)
            noise = None if step is step_ else normal_like(x, key)
            step(x, grad, velocity, terms, Rule(0.1, momentum, 1.0), key, noise)
            results.append(x)
    torch.testing.assert_close(*results)


def test_parallel_moves_each_edge_by_its_share_of_the_degrees():
    x = torch.tensor([8.0, 0.0, 4.0, 7.6])
    moved = EdgeTV(star(3), 1.0, method="parallel").prox(x, 1.5)
    torch.testing.assert_close(moved, x + torch.tensor([-2.6, 1.5, 1.0, 0.1]))


def assert_reference(problem, device="cpu"):
    edges, y, sigma, lam = problem.arguments()
    posterior = trend_filter(edges.to(device), y.to(device), sigma, lam)
    assert posterior.mean["x"].device.type == posterior.get_samples()["x"].device.type == device
    posterior.mean["x"], posterior.std["x"] = posterior.mean["x"].cpu(), posterior.std["x"].cpu()
    assert_right(posterior, problem.mean, problem.sd, within=(0.10, 0.06))


@pytest.mark.slow
def test_the_forced_torch_path_on_counties():
    with torch_kernels():
        assert_reference(problems.load("counties"))


@pytest.mark.parametrize("name", ["facebook-mild", "facebook-paper"])
def test_the_forced_torch_path_on_facebook(name, data_folder):
    with torch_kernels():
        assert_reference(problems.load(name, data_folder))


@pytest.mark.parametrize("device", GPUS)
def test_on_a_gpu(device):
    assert_reference(problems.load("counties"), device)
    posterior = sample(None, {"x": torch.zeros(8, device=device)}, {"x": L1(weight=torch.ones(8))})
    assert posterior.std["x"].device.type == device
    assert posterior.std["x"].mean().item() == pytest.approx(2**0.5, rel=0.05)
