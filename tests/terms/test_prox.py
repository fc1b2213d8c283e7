"""Each prox against its own value, against CVXPY, and in every layout that the samplers use."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spla import (
    L1,
    AbsoluteLoss,
    Ball,
    Box,
    EdgeTV,
    ElasticNet,
    FunctionTerm,
    Gaussian,
    GridTV,
    GroupLasso,
    HingeLoss,
    NuclearNorm,
    QuantileLoss,
    Simplex,
    Subgradient,
    check_prox,
)
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import Rule
from torch_spla.mcmc.chains import chains_innermost
from torch_spla.mcmc.integrators import step_

RNG = np.random.default_rng(0)
CENTER, WEIGHT = RNG.normal(size=4), RNG.uniform(0.5, 2, size=(3, 4))
X, Y = RNG.normal(size=(5, 4)), np.array([1.0, -1, -1, 1, 1])
LOWER = np.array([-np.inf, -1, 0, 0.5])
RING = [[0, 1, 2], [1, 2, 0]]


def grid_matchings(z):
    return [
        0.7 * cp.sum(cp.abs(u - v))
        for u, v in [(z[0], z[1]), (z[1], z[2]), (z[:, ::2], z[:, 1::2]), (z[:, 1], z[:, 2])]
    ]


# name -> the term, its shape, and its parts in order (a constraint: its conditions) for CVXPY
CASES = {
    "l1": (
        L1(0.7, center=CENTER, weight=WEIGHT),
        (3, 4),
        lambda z: [0.7 * cp.sum(cp.multiply(WEIGHT, cp.abs(z - np.tile(CENTER, (3, 1)))))],
    ),
    "gaussian": (
        Gaussian(WEIGHT, center=0.3),
        (3, 4),
        lambda z: [cp.sum_squares((z - 0.3) / WEIGHT) / 2],
    ),
    "elastic": (ElasticNet(0.7, 2), (4,), lambda z: [0.7 * cp.norm1(z) + cp.sum_squares(z)]),
    "rows": (GroupLasso(2.0), (3, 4), lambda z: [2 * cp.sum(cp.norm(z, axis=1))]),
    "columns": (GroupLasso(WEIGHT[0], dim=1), (3, 4), lambda z: [WEIGHT[0] @ cp.norm(z, axis=0)]),
    "labels": (
        GroupLasso([1, 5, 2], dim=-1, groups=[2, 0, 2, 0]),
        (3, 4),
        lambda z: [2 * cp.norm(z[:, ::2], "fro") + cp.norm(z[:, 1::2], "fro")],
    ),
    "nuclear": (NuclearNorm(1.5), (3, 4), lambda z: [1.5 * cp.normNuc(z)]),
    "grid": (GridTV(0.7), (3, 4), grid_matchings),
    "chains": (GridTV(0.7, dim=1), (3, 4), lambda z: grid_matchings(z)[2:]),
    "edges": (EdgeTV([[0], [1]], 0.7), (3, 4), lambda z: grid_matchings(z)[:1]),
    "absolute": (
        AbsoluteLoss(X, 0.5 * Y, lam=0.7),
        (4,),
        lambda z: [0.7 * cp.abs(0.5 * y - a @ z) for a, y in zip(X, Y, strict=True)],
    ),
    "quantile": (
        QuantileLoss(X, Y, quantile=0.8),
        (4,),
        lambda z: [0.8 * cp.pos(r) + 0.2 * cp.neg(r) for r in Y - X @ z],
    ),
    "hinge": (
        HingeLoss(X, Y),
        (4,),
        lambda z: [cp.pos(1 - y * (a @ z)) for a, y in zip(X, Y, strict=True)],
    ),
    "box": (Box(LOWER, 1), (4,), lambda z: [z[1:] >= LOWER[1:], z <= 1]),
    "ball": (Ball(0.8, center=CENTER), (4,), lambda z: [cp.norm(z - CENTER) <= 0.8]),
    "balls": (Ball(1.5, dim=1), (3, 4), lambda z: [cp.norm(z, axis=1) <= 1.5]),
    "simplex": (Simplex(), (4,), lambda z: [z >= 0, cp.sum(z) == 1]),
    "simplices": (Simplex(dim=0), (3, 4), lambda z: [z >= 0, cp.sum(z, axis=0) == 1]),
}
each_case = pytest.mark.parametrize("name", CASES)


@each_case
def test_built_in_terms_pass_the_check(name):
    term, shape, _ = CASES[name]
    assert check_prox(term, shape, trials=6) is None
    assert check_prox(term, shape, trials=3, dtype=torch.float32) is None


@pytest.mark.parametrize(
    ("term", "shape"),
    [
        (EdgeTV(RING), 3),
        (EdgeTV(RING, batch_size=1), 3),
        (HingeLoss(X, Y, batch_size=2), (1, 4)),
        (AbsoluteLoss(stream=[(X[:3], Y[:3]), (X[3:], Y[3:])], num_data=5), 4),
        (AbsoluteLoss(stream=iter([(X, Y)]), num_data=50), 4),
        (GroupLasso(dim=(0, 1)), (2, 3, 2, 2)),
        (NuclearNorm(), (3, 2, 2, 2)),
        (GridTV(dim=(-2, -1)), (2, 1, 5)),
        (Box(0), ()),
        (Ball(), ()),
        (Simplex(), 1),
        (FunctionTerm(lambda x: x.square().sum(), lambda x, t: x / (1 + 2 * t)), 3),
    ],
)
def test_random_terms_and_odd_shapes_pass_the_check(term, shape):
    assert check_prox(term, shape, trials=2) is None


def altered(term, prox):
    wrong = FunctionTerm(term, prox)
    wrong.split, wrong.stochastic = term.split, term.stochastic
    return wrong


@pytest.mark.parametrize(
    "step_of", [lambda t: 2 * t, lambda t: t / 2, lambda t: 1.0, lambda t: 0.0]
)
@pytest.mark.parametrize("name", ["l1", "gaussian", "rows", "nuclear", "grid", "hinge", "random"])
def test_the_check_catches_a_wrong_step(name, step_of):
    term, shape = (AbsoluteLoss(X, Y, batch_size=2), 4) if name == "random" else CASES[name][:2]
    with pytest.raises(AssertionError, match="not optimal"):
        check_prox(altered(term, lambda x, t: term.prox(x, step_of(t))), shape)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Subgradient(L1()), "not optimal"),
        (altered(GridTV(), Subgradient(GridTV()).prox), "non-expansive"),
        (altered(L1(), lambda x, t: x * (x.abs() > t)), "non-expansive|not optimal"),
        (FunctionTerm(GridTV(), GridTV().prox), "split = True"),
        (altered(Ball(2), Ball(1.9).prox), "not optimal"),
        (altered(Ball(2), Ball(2.1).prox), "value is inf"),
        (altered(Simplex(), lambda x, t: x.softmax(0)), "not optimal"),
        (altered(Box(0), lambda x, t: x.clamp_(min=0)), "in place"),
        (altered(L1(), lambda x, t: x[1:]), "shape"),
        (altered(L1(), lambda x, t: x / 0), "not finite"),
    ],
)
def test_the_check_names_other_faults(term, message):
    with pytest.raises(AssertionError, match=message):
        check_prox(term, 6)


def test_the_check_leaves_the_generator_and_the_stream_alone():
    term = AbsoluteLoss(stream=[(X, Y)] * 2, num_data=5)
    generator, state = torch.get_rng_state(), term.state_dict()
    check_prox(term, 4, trials=1)
    assert torch.equal(torch.get_rng_state(), generator) and term.state_dict() == state


@each_case
def test_value_and_prox_in_a_metric_agree_with_cvxpy(name, backend):
    term, shape, parts_of = CASES[name]
    x, z = torch.randn(shape, dtype=torch.float64), cp.Variable(shape)
    parts = parts_of(z)
    z.value = x.numpy()
    expected = math.inf if term.constraint else sum(part.value for part in parts)
    assert float(term(x)) == pytest.approx(expected)

    # The kernels have a path for each kind of step, and the reverse order is a third.
    steps = term.usable_step(0.2 + torch.rand_like(x))
    step, back = (0.4, False) if backend == "torch" and not term.split else (steps, term.split)
    root = np.broadcast_to(np.sqrt(np.asarray(step)), shape)
    exact = x.numpy()
    for part in [0] if term.constraint else parts[:: -1 if back else 1]:
        objective = cp.Minimize(part + cp.sum_squares((z - exact) / root) / 2)
        cp.Problem(objective, parts if term.constraint else []).solve(cp.CLARABEL)
        exact = z.value.copy()
    (term.reversed() if back else term).prox_chains_(x[None], step)
    np.testing.assert_allclose(x, exact, atol=3e-4)


@each_case
def test_chains_in_any_layout_match_one_chain(name, backend):
    term, shape, _ = CASES[name]
    x = torch.randn(3, *shape)
    expected = torch.stack([term.prox(chain, 0.3) for chain in x])
    for step in (0.3, term.usable_step(torch.full(shape, 0.3))):
        for moved in (chains_innermost(x), torch.stack([x, x], -1)[..., 0]):
            term.prox_chains_(moved, step)
            torch.testing.assert_close(moved, expected)
    values = torch.stack([term(chain) for chain in expected])
    torch.testing.assert_close(torch.func.vmap(term)(expected), values)
    twin = pickle.loads(pickle.dumps(term))
    assert torch.equal(twin.prox(x[0], 0.3), expected[0])


@pytest.mark.parametrize("term", [GroupLasso(dim=1), NuclearNorm(), GridTV(), Ball(), Simplex()])
def test_channels_last(term):
    x = torch.randn(4, 3, 2, 2)
    moved = term.prox(x.contiguous(memory_format=torch.channels_last), 0.3)
    torch.testing.assert_close(moved, term.prox(x, 0.3))


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name][0].constraint])
def test_subgradients_match_autograd_and_are_finite_at_kinks(name):
    term, shape, _ = CASES[name]
    x = torch.randn(2, *shape)
    by_autograd = torch.func.vmap(torch.func.grad(term))
    torch.testing.assert_close(term.subgradient_chains(x), by_autograd(x))
    assert term.subgradient_chains(0 * x).isfinite().all() and by_autograd(0 * x).isfinite().all()
    assert torch.equal(term.prox(0 * x[0], 0.0).isfinite(), torch.ones(shape, dtype=torch.bool))


@each_case
def test_a_step_reads_no_value(name):
    term, shape, _ = CASES[name]
    term, x = copy.deepcopy(term), torch.empty(2, *shape, device="meta")
    step_(x, None, torch.empty_like(x), [term], Rule(0.1, 0.5, 1.0), Key(0, 0, 0))
    assert term(x[0]).is_meta and term.subgradient_chains(x).is_meta


@given(
    st.sampled_from([name for name in CASES if CASES[name][0].constraint]),
    st.integers(-3, 6),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 1000),
)
def test_reflection_is_feasible_and_projection_idempotent(name, power, dtype, seed):
    term, shape, _ = CASES[name]
    torch.manual_seed(seed)
    x, velocity = torch.randn(2, 50, *shape, dtype=dtype) * 10.0**power
    projected, speed = term.prox(x[0], 1.0), velocity.flatten(1).norm(dim=1)
    assert term(projected) == 0
    torch.testing.assert_close(term.prox(projected, 1.0), projected)
    term.reflect_chains_(x, velocity, 0.1)
    assert not torch.func.vmap(term)(x).any() and not torch.func.vmap(term)(x.bfloat16()).any()
    if isinstance(term, Simplex):
        assert (x > 0).all() and velocity.sum(
            term.dim[0] % len(shape) + 1
        ).abs().max() < 10.0**power / 1e4
    else:
        torch.testing.assert_close(velocity.flatten(1).norm(dim=1), speed)


def test_a_box_folds_and_turns_the_velocity_once_a_bounce():
    x, velocity = torch.tensor([[0.5, 1.25, 2.25, -0.25, -3.5, 0.0, 1.0]]), torch.ones(1, 7)
    Box(0, 1).reflect_chains_(x, velocity, 0.1)
    assert x[0].tolist() == pytest.approx([0.5, 0.75, 0.25, 0.25, 0.5, 0, 1], abs=1e-6)
    assert velocity[0].tolist() == [1, -1, 1, -1, 1, 1, 1] and ((x > 0) & (x < 1)).all()
    gradient = Box([0, -math.inf]).subgradient_chains(torch.ones(1, 2))[0]
    assert gradient[0].isnan() and gradient[1] == 0


@pytest.mark.parametrize("term", [Ball(), Simplex(), Box(0, 1), NuclearNorm(), GroupLasso()])
def test_divergence_is_not_hidden(term):
    assert not term.prox(torch.full((2, 2), math.nan), 0.1).isfinite().any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian(0), "scale"),
        (lambda: ElasticNet(1, -1), "l2"),
        (lambda: GroupLasso(dim=2), "dim"),
        (lambda: GroupLasso(groups=[0, 1]), "groups must have shape"),
        (lambda: GroupLasso(groups=[0.5, 1, 1]), "groups"),
        (lambda: GroupLasso(groups=[0, -1, 1]), "groups"),
        (lambda: GroupLasso([1, 2]), "each of the 3 groups"),
        (lambda: NuclearNorm([1, 2]), "lam must be one number"),
        (lambda: NuclearNorm().check_shape(torch.Size([3])), "2 dimensions"),
        (lambda: GridTV(dim=(1, -1)), "distinct"),
        (lambda: GridTV(dim="rows"), "dim"),
        (lambda: Box(), "lower, upper or both"),
        (lambda: Box(1, [2, 1]), "below upper, got 1.0 at index 1"),
        (lambda: Box(math.nan), "lower"),
        (lambda: Box([0, 0], [1, 1, 1]), "do not broadcast"),
        (lambda: Box([0, 0]), "lower has shape"),
        (lambda: Ball(0), "radius"),
        (lambda: Ball(center=[0, 0]), "center"),
        (lambda: Simplex(dim=(0, 1)), "one integer"),
        (lambda: FunctionTerm(abs, None), "prox must be a function"),
        (lambda: AbsoluteLoss(X, Y), "one coefficient a feature"),
        (lambda: AbsoluteLoss(X, Y).check_shape(torch.Size([3])), "4 features"),
        (lambda: AbsoluteLoss(X, Y[1:]), "y must have"),
        (lambda: AbsoluteLoss(X * math.inf, Y), "X must be finite"),
        (lambda: AbsoluteLoss(X), "together"),
        (lambda: AbsoluteLoss(stream=[]), "num_data"),
        (lambda: AbsoluteLoss(X, Y, num_data=9), "one or the other"),
        (lambda: AbsoluteLoss(X, Y).set_batch(X, Y), "set_batch"),
        (lambda: QuantileLoss(X, Y, quantile=1), "quantile"),
        (lambda: HingeLoss(X, Y > 0), "-1 or 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build().prox(torch.zeros(3, 4), 0.1)
