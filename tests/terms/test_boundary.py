"""The drift of the exact sampler is reversible, keeps energy, and keeps the uniform law."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reference.laws import assert_moments
from torch_spla import Ball, Box, FunctionTerm, Simplex
from torch_spla.terms.boundary import Boundary


def own(project):
    """A user's constraint whose value does not tell inside from outside."""
    return FunctionTerm(lambda x: x.new_zeros(()), lambda x, step: project(x), constraint=True)


class Positive(Box):
    def prox(self, x, step):
        return x.clamp(0, 1)


SETS = {
    "box": ([Box(-1, torch.tensor([0.0, 1.0, math.inf]))], (2, 3)),
    "ball": ([Ball(2, center=1)], (3,)),
    "scalar ball": ([Ball()], ()),
    "balls": ([Ball(dim=0)], (3, 2)),
    "simplex": ([Simplex()], (4,)),
    "simplices": ([Simplex(dim=0)], (3, 2)),
    "own ball": ([own(lambda x: Ball(2, center=1).prox(x, 1))], (3,)),
    "own shifted box": ([own(lambda x: 1 + (x - 1).clamp(-2, 2))], (2,)),
    "subclass": ([Positive(-1, 1)], (2,)),
    "quarter disc": ([Ball(), Box(lower=0)], (2,)),
    "capped simplex": ([Box(upper=0.5), Simplex()], (3,)),
}


def start(name, chains, dtype=torch.float64):
    terms, shape = SETS[name]
    boundary = Boundary(terms)
    x = torch.randn(*shape, chains, dtype=dtype).movedim(-1, 0)
    assert boundary.find_interior_(x)
    scale = torch.linspace(0.4, 1.2, math.prod(shape), dtype=dtype).reshape(shape)
    return boundary, x, scale


def fresh(boundary, x, scale, step):
    velocity = step * scale * torch.randn_like(x)
    if isinstance(term := boundary._sets[0].term, Simplex):
        dim, share = term.correction_shares(velocity, scale.square())
        velocity -= share * velocity.sum(dim, keepdim=True)
    return velocity


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**31), step=st.floats(0.01, 2))
def test_a_drift_is_reversible_and_keeps_energy(name, seed, step):
    torch.manual_seed(seed)
    boundary, x, scale = start(name, 8)
    velocity = fresh(boundary, x, scale, step)
    x0, velocity0 = x.clone(), velocity.clone()
    back = boundary.drift_(x, velocity, scale)
    assert boundary.contains(x).all() and torch.equal(x[back], x0[back])
    energies = [(v / scale).reshape(8, -1).norm(dim=1) for v in (velocity, velocity0)]
    torch.testing.assert_close(*energies)
    assert torch.equal(boundary.drift_(x, velocity.neg_(), scale), back)
    torch.testing.assert_close((x, -velocity), (x0, velocity0), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "statistic", "mean", "variance"),
    [
        ("box", lambda x: x[:, 0, 1], 0, 1 / 3),
        ("ball", lambda x: ((x - 1).norm(dim=1) / 2) ** 3, 1 / 2, 1 / 12),
        ("balls", lambda x: x[:, 0, 1], 0, 1 / 5),
        ("simplex", lambda x: x[:, 0], 1 / 4, 3 / 80),
        ("simplices", lambda x: x[:, 2, 1], 1 / 3, 1 / 18),
        ("own ball", lambda x: ((x - 1).norm(dim=1) / 2) ** 3, 1 / 2, 1 / 12),
        ("own shifted box", lambda x: x[:, 1], 1, 4 / 3),
        ("subclass", lambda x: x[:, 0], 1 / 2, 1 / 12),
        ("quarter disc", lambda x: x.square().sum(1), 1 / 2, 1 / 12),
        ("capped simplex", lambda x: x[:, 0], 1 / 3, 1 / 72),
    ],
)
def test_long_drifts_keep_the_uniform_law(name, statistic, mean, variance):
    boundary, x, scale = start(name, 2000, torch.float32)
    for _ in range(50):
        boundary.drift_(x, fresh(boundary, x, scale, 1.0 if "own" in name else 0.6), scale)
    assert_moments(statistic(x), mean, variance)
    assert all(torch.func.vmap(term)(x).isfinite().all() for term in SETS[name][0])
    assert "simpl" not in name or (x > 0).all()


@pytest.mark.parametrize("name", SETS)
def test_a_wild_velocity_harms_no_other_chain(name):
    boundary, x, scale = start(name, 5, torch.float32)
    velocity = fresh(boundary, x, scale, 1.0)
    x0, alone = x.clone(), x[3:].clone()
    boundary.drift_(alone, velocity[3:].clone(), scale)
    velocity[0], velocity[1], velocity[2] = math.nan, math.inf, velocity[2] * 1e30
    back = boundary.drift_(x, velocity, scale)
    assert back[:2].all() and torch.equal(x[:2], x0[:2]) and boundary.contains(x).all()
    torch.testing.assert_close(x[3:], alone)


@pytest.mark.parametrize("name", SETS)
def test_entering_leaves_those_inside_alone(name):
    boundary, x, _ = start(name, 6, torch.float32)
    x[0], x[1], x[2] = 1e6, math.nan, 0
    before = x.clone()
    assert not boundary.contains(x)[1]
    assert (
        boundary.find_interior_(x) and boundary.contains(x).all() and torch.equal(x[3:], before[3:])
    )


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize(
    "terms",
    [
        [own(lambda x: x - x.mean(-1, keepdim=True))],
        [own(lambda x: Simplex().prox(x, 1))],
        [Box(lower=2), Ball()],
        [Box(upper=0), Box(lower=0)],
    ],
)
def test_a_set_with_no_interior_cannot_be_entered(terms, size):
    x = torch.randn(4, 2, size)
    before = x.clone()
    assert not Boundary(terms).find_interior_(x) and torch.equal(x, before)


@pytest.mark.parametrize("term", [Simplex(), Ball(), Box(lower=0), own(torch.relu)])
def test_many_dimensions_can_be_entered(term):
    x = torch.randn(2, 10_000)
    assert Boundary([term]).find_interior_(x) and (isinstance(term, Ball) or (x > 0).all())
