"""Terms as forces: gradients, values, curvatures, mini-batches and the laws that they give."""

import copy

import pytest
import torch
from torch.testing import assert_close

from tests.devices.pretend_device import DEVICE, pretending
from torch_spla import (
    L1,
    AbsoluteLoss,
    Box,
    EdgeTV,
    ElasticNet,
    FunctionTerm,
    Gaussian,
    GridTV,
    GroupLasso,
    HingeLoss,
    NuclearNorm,
    ProxTerm,
    QuantileLoss,
    Subgradient,
    torch_kernels,
)
from torch_spla.terms.rounding import rounded, subsampled_rows


def normal(count, *shape, seed=0, dtype=torch.float64):
    """`[count, *shape]`, with the first dimension innermost in memory."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, count, generator=generator, dtype=dtype).movedim(-1, 0)


X, Y = normal(40, 6, seed=1), normal(40, seed=2)
EDGES = torch.tensor([[0, 1, 2, 3, 4, 0], [1, 2, 3, 4, 5, 3]])
WEIGHTS = torch.linspace(0.5, 3.0, 6)


def laplace(lam=1.0):
    return FunctionTerm(lambda x: lam * x.abs().sum(), lambda x, t: x - x.clamp(-lam * t, lam * t))


class Doubled(L1):
    def forward(self, x):
        return 2 * super().forward(x)

    def prox(self, x, step):
        return super().prox(x, 2 * step)


CASES = {
    "l1": (L1(2.0, center=0.3, weight=WEIGHTS), (2, 6)),
    "scalar": (L1(2.0), ()),
    "gaussian": (Gaussian(WEIGHTS, center=1.0), (6,)),
    "elastic": (ElasticNet(WEIGHTS, 0.5), (6,)),
    "groups": (GroupLasso(WEIGHTS), (6, 3)),
    "labels": (GroupLasso(2.0, groups=[0, 0, 3, 1, 1, 1]), (6,)),
    "absolute": (AbsoluteLoss(X, Y, lam=2.0), (1, 6)),
    "quantile": (QuantileLoss(X, Y, quantile=0.8), (6,)),
    "odd rows": (AbsoluteLoss(X[:37], Y[:37]), (6,)),
    "wide": (AbsoluteLoss(X.T, Y[:6]), (40,)),
    "hinge": (HingeLoss(X, Y.sign()), (6,)),
    "grid": (GridTV(1.5), (3, 4)),
    "channels": (GridTV(1.5, dim=-1), (2, 4)),
    "no edges": (EdgeTV(EDGES[:, :0]), (6,)),
    "edges": (EdgeTV(EDGES, 1.5), (7,)),
    **{
        f"order {order}, coupled {coupled}": (
            EdgeTV(EDGES, 1.5, WEIGHTS, order=order, coupled=coupled),
            (7, 2),
        )
        for order in (0, 1, 2)
        for coupled in (False, True)
    },
    "subgradient": (Subgradient(L1(2.0)), (6,)),
    "nuclear": (NuclearNorm(1.5), (3, 4)),
    "function": (laplace(3.0), (6,)),
    "subclass": (Doubled(), (6,)),
}
each_case = pytest.mark.parametrize(("term", "shape"), CASES.values(), ids=CASES)


@each_case
def test_away_from_kinks_the_force_is_the_gradient(term, shape):
    x = normal(19, *shape)
    before = x.clone()
    force = rounded(term, x[:3], 1e-6 * normal(16, *shape, seed=3))
    value, gradient = force.value_and_force(x)
    leaf = x.clone().requires_grad_()
    expected = torch.stack([term(chain) for chain in leaf])
    assert_close(value, expected.detach())
    assert_close(gradient, torch.autograd.grad(expected.sum(), leaf)[0], atol=1e-5, rtol=1e-5)
    assert torch.equal(gradient, force.force(x))
    assert torch.equal(x, before)
    assert force.has_value
    assert not force.is_random


@each_case
def test_the_kernels_agree_with_torch_and_the_value_is_not_rounded(term, shape):
    x, moves = normal(19, *shape).float(), 0.3 * normal(16, *shape, seed=3).float()
    value, force = rounded(term, x, moves).value_and_force(x)
    with torch_kernels():
        twin = rounded(term, x, moves).value_and_force(x)
        product = rounded(term, x, moves).curvature(x).times(moves)
    assert_close(rounded(term, x, moves).curvature(x).times(moves), product, atol=1e-3, rtol=1e-4)
    assert_close((value, force), twin, atol=1e-3, rtol=1e-4)
    assert_close(value.float(), torch.stack([term(chain) for chain in x]), atol=1e-4, rtol=1e-5)


@each_case
def test_the_curvature_is_positive_semidefinite_with_the_stated_diagonal(term, shape):
    x, size = normal(5, *shape), torch.Size(shape).numel()
    curvature = rounded(term, x, 0.1 * normal(16, *shape, seed=3)).curvature(x)
    matrix = curvature.times(torch.eye(size).double().view(size, *shape)).reshape(size, size)
    assert_close(matrix, matrix.T)
    assert_close(matrix.diagonal().view(shape), curvature.diagonal)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-9


@each_case
def test_extreme_moves_stay_finite_and_a_lost_chain_harms_no_other(term, shape):
    for scale in (0.0, 1e-20, 1e10):
        for x in (normal(4, *shape).float(), torch.zeros(4, *shape)):
            force = rounded(term, x, scale * normal(16, *shape).float())
            parts = (*force.value_and_force(x), force.curvature(x).diagonal)
            assert all(part.isfinite().all() for part in parts)
    x = normal(4, *shape).float()
    x[0], x[1] = torch.nan, torch.inf
    force = rounded(term, x, 0.1 * normal(16, *shape).float())
    force.curvature(x)
    assert all(part[2:].isfinite().all() for part in force.value_and_force(x))


def variance_under(term, half_width, start):
    """The variance of exp(-integral of the force) in one dimension, by quadrature."""
    grid = torch.linspace(-15, 15, 6001, dtype=torch.float64)
    moves = torch.tensor([[0.5], [-0.5]]).repeat(8, 1) * half_width
    force = rounded(term, start, moves).force(grid[:, None])[:, 0]
    density = (-torch.cumulative_trapezoid(force, grid)).softmax(0)
    return float(density @ grid[1:] ** 2)


@pytest.mark.parametrize("term", [L1(2.0), GroupLasso(2.0), laplace(2.0)])
def test_rounding_over_its_scale_keeps_the_variance_of_a_laplace_law(term):
    # The Moreau envelope alone is 12% too wide here.
    assert variance_under(term, 0.5, 0.7 * normal(32, 1)) == pytest.approx(0.5, rel=0.02)


def test_a_smooth_term_is_not_weakened_by_its_prox():
    term = FunctionTerm(lambda x: x.square().sum() / 2, lambda x, t: x / (1 + t))
    assert variance_under(term, 0.9, normal(32, 1)) == pytest.approx(1, rel=0.005)


def test_uneven_moves_fall_back_on_the_subgradient():
    x, moves = normal(8, 2), normal(16, 2, seed=1) * torch.tensor([1e-3, 1.0])
    force = rounded(laplace(), x, moves)
    assert_close(force.force(x), x.sign())
    assert force.step_limit < rounded(L1(), x, moves).step_limit


def test_a_random_term_without_a_value():
    class Noisy(ProxTerm):
        def prox(self, x, step):
            return x - step * (1 + torch.randn_like(x))

    torch.manual_seed(0)
    x, moves = normal(4000, 1), 0.1 * normal(16, 1)
    force, fixed = rounded(Noisy(), x, moves), rounded(Noisy(), x, moves, rows=1)
    value, draws = force.value_and_force(x)
    assert (force.is_random, force.has_value, fixed.is_random) == (True, False, False)
    assert not value.any()
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((1, 1), abs=0.06)
    assert not torch.equal(draws, force.force(x))
    assert torch.equal(fixed.force(x), fixed.force(x))


@pytest.mark.parametrize(
    ("term", "shape"),
    [
        (QuantileLoss(X, Y, quantile=0.8, batch_size=5), (6,)),
        (EdgeTV(EDGES, 1.5, WEIGHTS, batch_size=2), (6, 2)),
        (EdgeTV(EDGES, 1.5, WEIGHTS, batch_size=2, coupled=True), (6, 2)),
    ],
)
def test_a_mini_batch_is_unbiased(term, shape):
    torch.manual_seed(0)
    x, moves = normal(4, *shape), 0.01 * normal(16, *shape, seed=3)
    force, whole = rounded(term, x[1:2], moves), rounded(term, x, moves, rows=1000)
    draws = force.force(x[:1].expand(10_000, *shape))
    assert force.is_random and draws.std(0).min() > 0.01
    assert not whole.is_random
    assert ((draws.mean(0) - whole.force(x)[0]).abs() < 4 * draws.std(0) / 100).all()
    assert_close(force.value_and_force(x)[0], whole.value_and_force(x)[0])


def test_the_control_variate_is_exact_at_the_mean_and_subsets_are_scaled():
    term, x, moves = AbsoluteLoss(X, Y, batch_size=5), normal(4, 6), 0.1 * normal(16, 6)
    mean = x.mean(0, keepdim=True)
    assert_close(rounded(term, x, moves).force(mean), rounded(term, x, moves, 40).force(mean))
    assert [subsampled_rows(t) for t in (term, Subgradient(term), L1())] == [40, 40, 0]
    copies = AbsoluteLoss(X[:1].expand(40, 6), Y[:1].expand(40), batch_size=5)
    assert_close(rounded(copies, x, moves, 7).value_and_force(mean)[0][0], copies(mean[0]))


def test_streams_advance_only_when_sampled():
    x, moves = normal(4, 6), 0.1 * normal(16, 6)
    term = AbsoluteLoss(stream=[(X[:20], Y[:20]), (X[20:], Y[20:])], num_data=40)
    peeked, force = rounded(term, x, moves, 5).force(x), rounded(term, x, moves)
    force.curvature(x)
    first, second = force.force(x), force.force(x)
    assert_close(first, peeked)
    assert_close((first + second) / 2, rounded(AbsoluteLoss(X, Y), x, moves).force(x))
    streamed = rounded(EdgeTV(EDGES, stream=[EDGES]), x, moves)
    assert streamed.is_random
    assert_close(streamed.force(x), rounded(EdgeTV(EDGES), x, moves).force(x))


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_newton_steps_fit_raw_columns_and_end_at_the_density_of_the_residuals(quantile):
    count = 20_000
    features = torch.cat([torch.ones(count, 1), 1000 + 6 * normal(count, 2)], 1)
    y = features @ torch.tensor([450.0, -2.0, 2.0]).double() + 4 * normal(count, seed=5)
    term = QuantileLoss(features, y, quantile=quantile)
    x, moves = torch.zeros(1, 3).double(), 1e-6 * normal(16, 3)
    for _ in range(15):
        force = rounded(term, x, moves)
        hessian = force.curvature(x).times(torch.eye(3).double())
        step = torch.linalg.solve(hessian, force.force(x)[0])
        x = min((x - step / 2**k for k in range(4)), key=term)
    assert step @ hessian @ step < 1
    law = torch.distributions.Normal(0.0, 4.0)
    density = law.log_prob(law.icdf(torch.tensor(quantile))).exp()
    ratios = torch.linalg.eigvals(torch.linalg.solve(density * features.T @ features, hessian)).real
    assert ((ratios - 1).abs() < 0.25).all()
    near = (x + 1e-4 * normal(8, 3)).float()
    single = QuantileLoss(features.float(), y.float(), quantile=quantile)
    exact = QuantileLoss(features.float().double(), y.float().double(), quantile=quantile)
    values = rounded(single, near, moves).value_and_force(near)[0]
    error = values - torch.stack([exact(chain) for chain in near.double()])
    assert error.std() < 1e-3
    assert_close(
        term.subgradient_chains(near.double()), ProxTerm.subgradient_chains(term, near.double())
    )


def test_a_constraint_has_no_force():
    with pytest.raises(ValueError, match="constraint"):
        rounded(Box(0.0, 1.0), normal(2, 3), normal(16, 3))


SAMPLED = {
    "sampled rows": (AbsoluteLoss(X, Y, batch_size=5), (6,)),
    "streamed rows": (AbsoluteLoss(stream=[(X, Y)], num_data=40), (6,)),
    "sampled edges": (EdgeTV(EDGES, 1.5, WEIGHTS, batch_size=2), (6,)),
    "streamed edges": (EdgeTV(EDGES, stream=[EDGES]), (6,)),
}


@pytest.mark.parametrize(("term", "shape"), (CASES | SAMPLED).values(), ids=CASES | SAMPLED)
def test_on_a_device_without_float64(term, shape):
    term, x, moves = copy.deepcopy(term), normal(3, *shape).float(), normal(16, *shape).float() / 9
    for rows in (None, 9):
        expected = rounded(term, x, moves, rows).value_and_force(x)[0].float()
        with pretending():
            there = x.to(DEVICE)
            force = rounded(copy.deepcopy(term), there, moves.to(DEVICE), rows)
            value, gradient = force.value_and_force(there)
            assert gradient.device == force.curvature(there).times(there).device == DEVICE
            value = value.cpu()
        assert_close(value, expected, atol=1e-4, rtol=1e-5)
