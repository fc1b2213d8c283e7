"""The drift under the mean force: parabolas between bounces, and the laws that HMC then samples."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_spla
from tests.devices.pretend_device import DEVICE, pretending
from tests.mcmc.test_constraints import CASES, Root, assert_inside, random_root, started
from torch_spla import Box, Simplex, torch_kernels

FLAT = ["box", "boxes", "simplices", "table", "user"]


@pytest.mark.parametrize("case", FLAT)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), dense=st.booleans())
def test_a_fall_is_reversible_keeps_energy_and_agrees_with_torch(case, seed, dense):
    constraints, layout, start = started(CASES[case], seed=seed)
    mass, squared = random_root(constraints, dense=dense), 0.2 + torch.rand_like(start[0])
    reflector = constraints.under(mass, gravity=1 + torch.rand_like(start[:, :1]) * 2)
    reflector.tangent_(velocity := torch.randn_like(start))
    x, move = start.clone(), velocity.clone()
    assert reflector.drift_(x, move, squared).sum() <= (7 if case == "user" else 0)
    assert_inside(CASES[case], layout, x)
    work = squared * (reflector.gravity * torch.linalg.solve(mass.root, x - start)).sum(0)
    torch.testing.assert_close((move.square() - velocity.square()).sum(0) / 2, work)
    with torch_kernels():
        reflector.drift_(twin := start.clone(), twin_move := velocity.clone(), squared)
    torch.testing.assert_close((twin, twin_move), (x, move), atol=1e-6, rtol=0)
    reflector.drift_(x, move.neg_(), squared)
    torch.testing.assert_close((x, -move), (start, velocity), atol=1e-6, rtol=0)


def test_balls_take_no_gravity():
    constraints, _, x = started(CASES["all"])
    gravity = torch.ones_like(x[:, :1])
    assert constraints.under(random_root(constraints), gravity=gravity).gravity is None


@pytest.mark.parametrize("dense", [False, True])
def test_a_device_without_float64_gives_the_same_fall(dense):
    constraints, _, x = started(CASES["boxes"], dtype=torch.float32)
    root, move = random_root(constraints, x.dtype, dense).root, 0.3 * torch.randn_like(x)

    def fallen(x, move, root):
        reflector = constraints.under(Root(root), gravity=-torch.ones_like(x[:, :1]))
        reflector.drift_(x, move, torch.ones_like(x[0]))
        return x.cpu()

    expected = fallen(x.clone(), move.clone(), root)
    with pretending():
        result = fallen(x.to(DEVICE), move.to(DEVICE), root.to(DEVICE))
    torch.testing.assert_close(result, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("constraint", "width"), [(Box(lower=0), 1.5), (Box(0, 0.4), 0.4), (Simplex(), 1)]
)
def test_a_law_that_presses_on_its_walls_is_sampled_with_long_steps(constraint, width):
    """The reference is importance sampling from the uniform law, on a set that holds the mass."""
    torch.manual_seed(0)
    slopes = torch.tensor([12.0, 0.0, 8.0])

    def loss(w):
        return (w * slopes).sum(-1) + 30 * (w[..., 0] + w[..., 1] - 0.3).square()

    points = torch.rand(400_000, 3) * width
    if isinstance(constraint, Simplex):
        points = torch.distributions.Dirichlet(torch.ones(3)).sample((400_000,))
    weights = torch.softmax(-loss(points).double(), 0)[:, None]
    mean = (weights * points).sum(0)
    sd = (weights * (points - mean).square()).sum(0).sqrt()

    start = {"w": torch.full((3,), 1 / 3)}
    posterior = torch_spla.sample(
        lambda s: loss(s["w"]), start, {"w": constraint}, seed=0, progress=False
    )
    assert posterior.info["exact"] and posterior.info["step_size"] > 0.8
    # Four standard errors at an ESS of 1,500. An exponential's sd has the error sqrt(2 / ESS).
    assert ((posterior.mean["w"] - mean).abs() < 0.1 * sd).all()
    assert ((posterior.std["w"] / sd - 1).abs() < 0.15).all()
