import cvxpy
import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, Data

from benchmarks.problems import grid_edges
from tests.reference.gibbs import Gibbs, errors
from torch_spla import EdgeTV, sample, trend_filter_map

EDGES = np.c_[grid_edges(3, 4), [[0, 0], [5, 11]]]
RNG = np.random.default_rng(0)
WEIGHT, Y = RNG.uniform(0.5, 1.5, EDGES.shape[1]), RNG.normal(size=13) * 3  # node 12 is alone
pytestmark = pytest.mark.parametrize("order", [1, 2])


def matrix(order):
    d = (np.eye(13)[EDGES[0]] - np.eye(13)[EDGES[1]]) * WEIGHT[:, None]
    return d.T @ d if order == 1 else d @ d.T @ d


def minimiser(y, precision, penalty):
    x = cvxpy.Variable(len(y))
    cost = precision @ cvxpy.square(x - y) / 2 + cvxpy.norm1(penalty @ x)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL")
    return x.value


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("method", ["sweep", "parallel"])
def test_value_subgradient_and_a_short_prox_agree(order, method, coupled):
    term = EdgeTV(EDGES, 0.3, WEIGHT, method=method, order=order, coupled=coupled)
    x = torch.randn(13, 2, dtype=torch.float64, requires_grad=True)
    gaps = torch.from_numpy(matrix(order)) @ x
    expected = 0.3 * (gaps.norm(dim=1) if coupled else gaps.abs()).sum()
    [slope] = torch.autograd.grad(expected, x)
    torch.testing.assert_close(term(x), expected)
    torch.testing.assert_close(term.subgradient_chains(x.detach()[None])[0], slope)
    torch.testing.assert_close((x - term.prox(x, 1e-7)) / 1e-7, slope, atol=1e-5, rtol=1e-5)
    assert term(term.prox(x, 1e3)) < term(x)


def test_a_sweep_is_each_rows_prox_in_turn(order):
    term, x = EdgeTV(EDGES, 0.5, WEIGHT, order=order), Y.copy()
    for row in term.higher.matrix(13).toarray():
        x -= row * np.clip(row @ x / (row @ row), -0.5, 0.5)
    assert term.prox(torch.from_numpy(Y), 1.0).numpy() == pytest.approx(x)


@pytest.mark.parametrize("lam", [0.0, 0.05, 1.0, 1e4])
def test_the_exact_prox_and_the_mode_are_the_minimiser(order, lam):
    term = EdgeTV(EDGES, lam, WEIGHT, method="exact", order=order)
    expected = minimiser(Y, np.full(13, 0.25), lam * matrix(order))
    assert term.prox(torch.from_numpy(Y), 4.0).numpy() == pytest.approx(expected, abs=2e-3)
    mode = trend_filter_map(EDGES, Y, 2.0, lam, WEIGHT, order=order)
    assert mode.numpy() == pytest.approx(expected, abs=2e-3)


def test_the_mode_of_a_long_path_with_gaps(order):
    t = np.linspace(0, 6, 1500)
    y, seen = np.sin(t) + np.random.default_rng(0).normal(0, 0.3, 1500), t % 1 < 0.9
    edges = grid_edges(1, 1500)
    penalty = 3000 * Gibbs(edges, y, order=order).operator
    mode = trend_filter_map(edges, np.where(seen, y, np.nan), 0.3, 3000, order=order).numpy()
    assert np.abs(mode - minimiser(y, seen / 0.09, penalty))[seen].max() < 1e-3


@pytest.mark.slow
def test_sample_matches_the_exact_sampler(order):
    y, lam = torch.from_numpy(Y), 0.3**order
    terms = {"x": EdgeTV(EDGES, lam, WEIGHT, order=order)}
    posterior = sample(lambda s: (s["x"] - y).square().sum() / 2, {"x": y}, terms)
    exact = Gibbs(EDGES, Y, 1.0, lam, WEIGHT, order=order).moments(100_000)["x"]
    assert max(errors(posterior.mean["x"], posterior.std["x"], *exact)) < 0.05


def test_each_graph_of_a_batch_has_its_own_lam(order):
    graph, x = Data(edge_index=torch.from_numpy(EDGES), num_nodes=13), torch.randn(26).double()
    term = EdgeTV.from_data(Batch.from_data_list([graph, graph]), [2.0, 5.0], order=order)
    one = EdgeTV(EDGES, order=order)
    torch.testing.assert_close(term(x), 2 * one(x[:13]) + 5 * one(x[13:]))


def test_batches_of_edges_are_refused(order):
    with pytest.raises(ValueError, match=f"order={order} takes no batch_size"):
        EdgeTV(EDGES, order=order, batch_size=3)
