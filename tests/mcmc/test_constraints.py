"""Bouncing off constraints under a dense mass matrix: its mechanics, its laws and its start."""

import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.devices.pretend_device import DEVICE, pretending
from torch_spla import L1, Ball, Box, ProxTerm, Simplex, torch_kernels
from torch_spla.mcmc.constraints import Constraints
from torch_spla.mcmc.layout import Layout

F64 = torch.float64


class Root:
    """A mass matrix, from any square root of its inverse."""

    def __init__(self, root):
        self.root = root

    def colour(self, z):
        return self.root @ z

    def marginal_variances(self):
        return self.root.square().sum(1)

    def root_rows(self, index):
        return self.root[index]

    def is_diagonal_in(self, rows):
        rest = self.root - self.root.diag().diag()
        return not (rest[rows].any() or rest[:, rows].any())


class HalfSpace(ProxTerm):
    constraint = True

    def forward(self, x):
        return torch.where(x.sum() <= 1 + 1e-6, 0.0, torch.inf)

    def prox(self, x, step):
        return x - (x.sum() - 1).clamp_min(0) / x.numel()


class Plane(HalfSpace):
    def forward(self, x):
        return torch.where((x.sum() - 1).abs() <= 1e-6, 0.0, torch.inf)

    def prox(self, x, step):
        return x - (x.sum() - 1) / x.numel()


CASES = {
    "box": {"a": ((4,), [Box(0, [1, 2, torch.inf, 0.5])])},
    "boxes": {"a": ((3,), [Box(lower=0.1), Box(upper=0.7), L1(1.0)]), "free": ((2,), [])},
    "scalar": {"free": ((2,), []), "a": ((), [Ball(0.5)]), "b": ((), [Box(lower=0)])},
    "balls": {"a": ((3, 2), [Ball(0.8, center=[1.0, -2.0], dim=0)])},
    "simplices": {"free": ((1,), []), "a": ((3, 2), [Simplex(dim=0)])},
    "table": {"a": ((3, 3), [Simplex(dim=0), Simplex(dim=1)])},
    "all": {"a": ((4,), [Simplex(), Box(upper=0.5), Ball(0.6)]), "b": ((2,), [Ball(), Box(0, 2)])},
    "user": {"a": ((3,), [HalfSpace()]), "b": ((2,), [Box(0, 1)]), "free": ((1,), [])},
}


def started(sites, chains=8, dtype=F64, seed=0):
    torch.manual_seed(seed)
    values = {name: torch.randn(chains, *shape, dtype=dtype) for name, (shape, _) in sites.items()}
    layout = Layout(values)
    constraints = Constraints({name: terms for name, (_, terms) in sites.items()}, layout)
    x = layout.join(values).contiguous()
    constraints.enter_(x)
    return constraints, layout, x


def random_root(constraints, dtype=F64, dense=True):
    size, mixed = len(constraints.rows), ~constraints.needs_diagonal
    mixing = 0.3 * torch.randn(size, size, dtype=dtype) * (mixed[:, None] & mixed) * dense
    return Root(0.3 * (0.5 + torch.rand(size, 1, dtype=dtype)) * (torch.eye(size) + mixing))


def assert_inside(sites, layout, x):
    for name, (_, terms) in sites.items():
        site = layout.view(x, name)
        for term in terms:
            assert all(term(chain).isfinite() for chain in site)
            if isinstance(term, Box):
                lower, upper = term.bounds_like(site)
                assert ((site > lower) & (site < upper)).all()
            if isinstance(term, Simplex):
                assert (site > 0).all()


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), dense=st.booleans())
def test_a_drift_is_reversible_keeps_energy_and_agrees_with_torch(case, seed, dense):
    constraints, layout, start = started(CASES[case], seed=seed)
    reflector = constraints.under(random_root(constraints, dense=dense))
    reflector.tangent_(velocity := torch.randn_like(start))
    x, move = start.clone(), velocity.clone()
    rejected = reflector.drift_(x, move)
    assert rejected.sum() <= (7 if case == "user" else 0)
    assert_inside(CASES[case], layout, x)
    torch.testing.assert_close(move.norm(dim=0), velocity.norm(dim=0))
    with torch_kernels():
        reflector.drift_(twin := start.clone(), twin_move := velocity.clone())
    torch.testing.assert_close((twin, twin_move), (x, move), atol=1e-6, rtol=0)
    reflector.drift_(x, move.neg_())
    torch.testing.assert_close((x, -move), (start, velocity), atol=1e-6, rtol=0)


@pytest.mark.parametrize("kernels", [contextlib.nullcontext, torch_kernels])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("case", ["boxes", "all", "user"])
def test_float32_stays_inside_and_a_chain_that_is_not_finite_stays(case, dense, kernels):
    constraints, layout, x = started(CASES[case], dtype=torch.float32)
    reflector, start = constraints.under(random_root(constraints, x.dtype, dense)), x.clone()
    for _ in range(10):
        reflector.tangent_(move := torch.randn_like(x))
        move[-1, 0], move[0, 1] = torch.nan, torch.inf
        before = move.clone()
        with kernels():
            assert reflector.drift_(x, move)[:2].tolist() == [1, 1]
        torch.testing.assert_close(move[:, :2], -before[:, :2], equal_nan=True)
    assert torch.equal(x[:, :2], start[:, :2]) and (x != start)[:, 2:].all()
    assert_inside(CASES[case], layout, x)


def test_a_chain_that_bounces_too_often_stays():
    constraints, _, x = started(CASES["balls"])
    start, velocity = x.clone(), 1e6 * torch.randn_like(x)
    assert constraints.under(random_root(constraints)).drift_(x, move := velocity.clone()).all()
    assert torch.equal(x, start) and torch.equal(move, -velocity)


def hmc(constraints, x, mass, potential, step, draws=60):
    """The last draw of many chains, which are therefore independent."""
    reflector = constraints.under(mass)

    def at(x):
        value = potential(leaf := x.clone().requires_grad_())
        force = mass.root.T @ torch.autograd.grad(value.sum(), leaf)[0]
        reflector.tangent_(force)
        return value.detach(), force

    for _ in range(draws):
        reflector.tangent_(z := torch.randn_like(x))
        y, (value, force) = x.clone(), at(x)
        energy = value + z.square().sum(0) / 2
        for _ in range(3):
            reflector.drift_(y, move := step * (z - step / 2 * force))
            value, force = at(y)
            z = move / step - step / 2 * force
        x = torch.where(torch.rand_like(value).log() < energy - value - z.square().sum(0) / 2, y, x)
    return x


def assert_same_moments(x, exact):
    def features(x):
        x = x.double() - exact.mean(1, keepdim=True)
        return torch.cat([x, (x[:, None] * x).flatten(0, 1)])

    a, b = features(x), features(exact)
    error = (a.var(1) / a.shape[1] + b.var(1) / b.shape[1]).sqrt()
    assert ((a.mean(1) - b.mean(1)).abs() < 4 * error).all()


@pytest.mark.parametrize(
    ("terms", "keeps"),
    [
        ([Box(lower=0)], lambda x: (x > 0).all(0)),
        ([Ball(1.0, center=1.0)], lambda x: (x - 1).norm(dim=0) < 1),
        ([Ball(1.5), Box(lower=0)], lambda x: (x.norm(dim=0) < 1.5) & (x > 0).all(0)),
    ],
    ids=["orthant", "pressed against a ball", "both"],
)
def test_a_truncated_gaussian_and_a_free_element_that_is_correlated_with_it(terms, keeps):
    constraints, _, x = started({"a": ((2,), terms), "free": ((), [])}, 2000, torch.float32)
    root = torch.tensor([[1.0, 0.3, 0.0], [-0.5, 0.4, 0.1], [0.8, 0.5, 0.3]])
    exact, inverse = root @ torch.randn(3, 400_000), root.inverse()
    x = hmc(constraints, x, Root(root), lambda x: (inverse @ x).square().sum(0) / 2, 0.35)
    assert_same_moments(x, exact[:, keeps(exact[:2])])


def test_a_dirichlet_law():
    constraints, _, x = started({"a": ((4,), [Simplex()])}, 2000, torch.float32)
    alpha = torch.tensor([1.0, 1.0, 3.0, 5.0])
    mass = random_root(constraints, x.dtype)
    x.fill_(0.25)  # at a face, the force would be too steep for a fixed step
    x = hmc(constraints, x, mass, lambda x: (1 - alpha) @ x.log(), 0.15, draws=120)
    assert_same_moments(x, torch.distributions.Dirichlet(alpha).sample((50_000,)).T)


@pytest.mark.parametrize(
    "terms",
    [
        [Box(0, 1), Box(2, 3)],
        [Simplex(), Box(upper=0.3)],
        [Simplex(), Ball(0.55)],
        [Ball(), Ball(center=1.2)],
        [Box(lower=0.5), HalfSpace()],
    ],
)
def test_contradictory_constraints_are_named(terms):
    names = " and ".join(type(term).__name__ for term in terms)
    with pytest.raises(ValueError, match=f"'a' contradict one another: {names}"):
        started({"a": ((3,), terms)})


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    "terms",
    [
        [Box(0, 1), Box(0.99999, 3)],
        [Simplex(), Box(upper=0.334)],
        [Ball(1e-7), Box(lower=0)],
        [Ball(), Ball(center=1.15)],
    ],
)
def test_a_thin_intersection_is_entered(terms, dtype):
    constraints, layout, x = started(sites := {"a": ((3,), terms)}, dtype=dtype)
    assert not constraints.without_interior
    assert_inside(sites, layout, x)


def test_a_plane_has_no_interior_but_unadjusted_chains_move_in_it():
    constraints, _, x = started({"a": ((3,), [Plane()])})
    assert constraints.without_interior == ["a"] and constraints.needs_diagonal.all()
    scale, start = constraints.usable_scale(torch.tensor([1.0, 2, 3], dtype=F64)), x.clone()
    assert scale.tolist() == [1, 1, 1]
    constraints.under(Root(scale.diag())).drift_(x, torch.randn_like(x))
    assert (x != start).all() and (x.sum(0) - 1).abs().max() < 1e-12
    with pytest.raises(ValueError, match="'a' need a diagonal mass matrix"):
        constraints.under(Root(torch.rand(3, 3, dtype=F64)))


@pytest.mark.parametrize("term", [Box(0, 1), Simplex(dim=0), Ball(dim=0)])
def test_a_large_site_bounces_under_a_diagonal_mass_matrix(term):
    constraints, layout, x = started(sites := {"a": ((3, 400), [term]), "b": ((2,), [Ball()])})
    assert constraints.needs_diagonal.tolist() == [True] * 1200 + [False] * 2
    reflector = constraints.under(random_root(constraints))
    reflector.tangent_(move := torch.randn_like(x))
    speed = move.norm(dim=0)
    assert reflector.drift_(x, move).sum() < 2
    torch.testing.assert_close(move.norm(dim=0), speed)
    assert_inside(sites, layout, x)


def test_without_constraints_a_drift_is_a_straight_line():
    constraints, _, x = started({"a": ((3,), [L1(1.0)])})
    mass, start, move = random_root(constraints), x.clone(), torch.randn_like(x)
    assert not constraints and constraints.under(mass).drift_(x, move) == 0
    torch.testing.assert_close(x, start + mass.colour(move))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("case", CASES)
def test_a_search_is_pulled_inside(case, dtype):
    constraints, layout, old = started(CASES[case], dtype=dtype)
    new = old + 3 * torch.randn_like(old)
    pulled = constraints.pull_inside(old, new)
    assert_inside(CASES[case], layout, pulled)
    assert torch.equal(pulled[~constraints.rows], new[~constraints.rows])
    assert ((pulled - new).norm(dim=0) < (old - new).norm(dim=0)).sum() >= 7
    assert constraints.barrier(pulled).value.isfinite().all()
    torch.testing.assert_close(constraints.pull_inside(old, pulled), pulled)


@pytest.mark.parametrize("case", ["box", "balls", "all"])
def test_the_barriers_derivatives_are_those_of_its_value(case):
    constraints, _, x = started(CASES[case], chains=2)
    barrier, v, h = constraints.barrier(x), torch.randn(len(x), 1, dtype=F64), 1e-8
    above, below = constraints.barrier(x + h * v), constraints.barrier(x - h * v)
    slope, bend = (above.value - below.value) / (2 * h), (above.gradient - below.gradient) / (2 * h)
    torch.testing.assert_close((barrier.gradient * v).sum(0), slope, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(barrier.times(v)[..., 0].T, bend, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("case", ["boxes", "all"])
def test_a_device_without_float64_gives_the_same_drift(case, dense):
    constraints, _, x = started(CASES[case], dtype=torch.float32)
    mass, move = random_root(constraints, x.dtype, dense), 0.3 * torch.randn_like(x)

    def drifted(x, move, mass):
        constraints.enter_(x)
        reflector = constraints.under(mass)
        reflector.tangent_(move)
        reflector.drift_(x, move)
        x = constraints.pull_inside(x, x + move)
        assert constraints.rows.device == constraints.barrier(x).times(move).device == x.device
        return x.cpu()

    expected = drifted(x.clone(), move.clone(), mass)
    with pretending():
        result = drifted(x.to(DEVICE), move.to(DEVICE), Root(mass.root.to(DEVICE)))
    torch.testing.assert_close(result, expected, atol=1e-3, rtol=0)


def test_unadjusted_chains_are_mirrored_at_a_users_boundary():
    constraints, _, x = started({"a": ((1,), [HalfSpace()])}, chains=1)
    reflector = constraints.under(Root(torch.eye(1, dtype=F64)), reversible=False)
    assert not reflector.drift_(x.fill_(0.25), move := torch.ones_like(x))
    assert (x.item(), move.item()) == pytest.approx((0.75, -1))
