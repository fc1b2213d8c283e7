"""The paper's two baselines: SSLA by `Subgradient`, and ProxLA by the exact prox."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from examples.laplace_toy import NoisyAbs
from tests.reference.laws import assert_moments, quadrature, settle
from torch_spla import L1, Box, EdgeTV, SamplingWarning, Subgradient


def weighted_graph(nodes, edges, seed):
    """With a hub, and weights over three orders of magnitude."""
    generator = torch.Generator().manual_seed(seed)
    pairs = torch.randint(nodes, (2, edges), generator=generator)
    pairs[0, : edges // 5] = 0
    return pairs, 10 ** (3 * torch.rand(edges, generator=generator, dtype=torch.float64) - 2)


@pytest.mark.parametrize("step", [0.01, 0.3, 5.0])
@pytest.mark.parametrize(("features", "coupled"), [(1, False), (3, False), (3, True)])
def test_the_exact_prox_agrees_with_cvxpy(step, features, coupled, backend):
    pairs, weights = weighted_graph(60, 150, seed=features)
    term = EdgeTV(pairs, 0.7, weights, 60, method="exact", coupled=coupled, reduce="max")
    y = torch.randn(60, features, dtype=torch.float64)
    x = cp.Variable((60, features))
    gaps = x[term.source.numpy()] - x[term.target.numpy()]
    tv = term.weight.numpy() @ cp.norm(gaps, 2 if coupled else 1, axis=1)
    problem = cp.Problem(cp.Minimize(step * 0.7 * tv + cp.sum_squares(x - y.numpy()) / 2))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert np.abs(term.prox(y, step).numpy() - x.value).max() < 1e-4
    assert (term.prox(y.float(), step) - torch.from_numpy(x.value)).abs().max() < 1e-4


def test_the_exact_prox_warns_when_it_is_cut_short():
    path = torch.stack([torch.arange(199), torch.arange(1, 200)])
    with pytest.warns(SamplingWarning, match="duality gap.*max_iterations=2"):
        EdgeTV(path, method="exact", max_iterations=2).prox(torch.randn(200), 10.0)


def test_a_subgradient_step_overshoots_the_kink():
    x = torch.tensor([2.0, 0.1, 0.0, -0.1])
    assert Subgradient(L1(2.0)).prox(x, 0.25).tolist() == pytest.approx([1.5, -0.4, 0, 0.4])
    assert Subgradient(L1(2.0))(x) == L1(2.0)(x)
    with pytest.raises(ValueError, match="Box.*no subgradient"):
        Subgradient(Box(lower=0))


@pytest.mark.parametrize("chains", [1, 3])
def test_ssla_takes_the_same_edges_as_spla(chains, backend):
    """Far from every kink, a prox is a subgradient step."""
    pairs, weights = weighted_graph(30, 80, seed=0)
    term = EdgeTV(pairs, 0.5, weights, 30, batch_size=20, method="sweep", reduce="max")
    start = torch.randperm(30).double().repeat(chains, 1)
    moved = [start.clone() for _ in range(3)]
    for x, each, seed in zip(moved, (term, Subgradient(term), term), (0, 0, 1), strict=True):
        torch.manual_seed(seed)
        each.prox_chains_(x, 1e-3)
    torch.testing.assert_close(moved[0], moved[1])
    assert not torch.allclose(moved[0], moved[2])


@pytest.mark.parametrize("method", ["SSLA", "ProxLA"])
def test_baselines_match_quadrature(method):
    edges, y = torch.arange(10_000).view(-1, 2).T, torch.tensor([1.0, -1.0]).repeat(5000)
    ssla = Subgradient(EdgeTV(edges, batch_size=4000))
    term = ssla if method == "SSLA" else EdgeTV(edges, method="exact")
    x = settle(y, lambda x: x - y, 500, lr=0.01, terms=[term])
    assert_moments(x[::2] - x[1::2], *quadrature(lambda d: (d - 2) ** 2 / 4 + np.abs(d)), bias=0.04)


def test_a_users_stochastic_subgradient_is_used():
    """The variances at lr = 10; that of y_0 is 2 * lr more."""
    ssla = settle(torch.zeros(20_000), None, 200, lr=10, terms=[Subgradient(NoisyAbs())])
    spla = settle(torch.zeros(20_000), None, 200, lr=10, terms=[NoisyAbs()])
    assert_moments(ssla, 0, 176, bias=0.02)
    assert_moments(spla, 0, 41, bias=0.02)
