"""The CPU shortcuts of the unadjusted route against the general code."""

import copy
import math

import pytest
import torch

from torch_spla import L1, EdgeTV, Gaussian
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import Rule
from torch_spla.mcmc.chains import chains_innermost
from torch_spla.mcmc.integrators import BoundStep, step_
from torch_spla.mcmc.langevin import LangevinChains, LangevinParameters
from torch_spla.mcmc.target import Target
from torch_spla.posterior.sums import KernelSums, TensorSums
from torch_spla.terms.stein import PotentialGradient

NODES = 9
PATH = torch.stack([torch.arange(NODES - 1), torch.arange(1, NODES)])
TERMS = {
    "none": lambda: [],
    "l1": lambda: [L1(2.0)],
    "tv": lambda: [EdgeTV(PATH, 3.0)],
    "reversed tv": lambda: [EdgeTV(PATH, 3.0, coupled=True).reversed()],
    "several": lambda: [Gaussian(), EdgeTV(PATH, batch_size=3), EdgeTV(PATH), L1()],
}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("chains", [1, 19])
@pytest.mark.parametrize("by_node", [False, True])
def test_bound_step_is_the_step(kind, chains, by_node):
    terms, lr = TERMS[kind](), 0.1 + torch.rand(NODES, 1) / 10 if by_node else 0.1
    rule, limit = Rule(lr, 0.8, 1.0), 0.3 * lr**-0.5
    x, velocity = (chains_innermost(torch.randn(chains, NODES, 2)) for _ in range(2))
    twin, twin_velocity = x.clone(), velocity.clone()
    bound = BoundStep(x, velocity, terms, rule, limit)
    for step in range(4):
        grad, key = torch.randn(x.shape) if step < 3 else None, Key(1, step, 0)
        grad = chains_innermost(grad) if step == 2 else grad
        assert bound(grad, key, bool(step % 2))
        clipped = None if grad is None else grad.clamp(-limit, limit)
        ordered = [term.reversed() if step % 2 else term for term in terms]
        step_(twin, clipped, twin_velocity, ordered, rule, key)
        torch.testing.assert_close((x, velocity), (twin, twin_velocity))


def test_clipping_does_not_hide_nan():
    x = chains_innermost(torch.zeros(16, 3))
    bound = BoundStep(x, torch.zeros_like(x), [], Rule(0.1, 0.5, 1.0), 1.0)
    assert bound(torch.full_like(x, math.inf), Key(0, 0, 0), False)
    assert not bound(torch.full_like(x, math.nan), Key(0, 1, 0), False)


def test_chains_move_on_after_their_memory_has():
    chains = LangevinChains(Target(None, {"x": [L1()]}), {"x": torch.zeros(4, 3)}, 0)
    chains.set_parameters(LangevinParameters({"x": 0.1}, 0.5, chains.target.terms))
    chains.step(None)
    before, twin = chains.x["x"].clone(), copy.deepcopy(chains)
    chains.x["x"].share_memory_()
    chains.step(None)
    twin.step(None)
    assert torch.equal(chains.x["x"], twin.x["x"])
    assert not torch.equal(chains.x["x"], before)


@pytest.mark.parametrize("shape", [(1, 5), (11,), (19, 3, 2)])
def test_kernel_sums_equal_tensor_sums(shape):
    start = chains_innermost(torch.randn(shape))
    ours, theirs = KernelSums(start), TensorSums(start)
    for _ in range(20):
        x, slope = chains_innermost(torch.randn(shape)), PotentialGradient(torch.randn(shape), 0.0)
        for sums in (ours, theirs):
            sums.add_draw(x)
            sums.add_gradient(x, slope)
    torch.testing.assert_close(ours.estimates()[:-1], theirs.estimates()[:-1], equal_nan=True)
