import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data

from tests.reference.laws import assert_moments, quadrature, settle
from torch_spla import EdgeTV, torch_kernels

PAIRS = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=30)


def index(pairs):
    return torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T


def one_by_one(x, pairs, limits):
    x = x.clone()
    for (u, v), limit in zip(pairs, limits, strict=True):
        move = ((x[u] - x[v]) / 2).clamp(-limit, limit)
        x[u] -= move
        x[v] += move
    return x


@given(PAIRS)
def test_an_edge_counts_once_however_it_is_listed(pairs):
    x = torch.randn(9, 2, dtype=torch.float64)
    distinct = {tuple(sorted(pair)) for pair in pairs}
    expected = 0.3 * sum(float((x[u] - x[v]).abs().sum()) for u, v in distinct)
    term, other = (EdgeTV(index(p), 0.3) for p in (pairs, [p[::-1] for p in pairs[::-1]] + pairs))
    assert float(term(x)) == pytest.approx(expected)
    assert torch.equal(term.prox(x, 0.5), other.prox(x, 0.5))
    torch.testing.assert_close(term.prox(x, 0.5).sum(0), x.sum(0))


@given(PAIRS)
def test_each_weight_stays_with_its_edge(pairs):
    term = EdgeTV(index(pairs), edge_weight=[10 * min(p) + max(p) for p in pairs])
    assert term.weight.tolist() == (10 * term.source + term.target).tolist()


def test_the_sweep_is_each_edge_in_turn(backend):
    hub = torch.stack([torch.zeros(90, dtype=torch.long), torch.arange(1, 91)])
    edges = torch.cat([hub, torch.randint(100, (2, 300))], dim=1)
    term = EdgeTV(edges, 0.4, torch.rand(390), method="sweep", reduce="max")
    x = torch.randn(100, 3)
    pairs = zip(term.source.tolist(), term.target.tolist(), strict=True)
    before = x.clone()
    torch.testing.assert_close(term.prox(x, 0.5), one_by_one(x, pairs, 0.2 * term.weight))
    assert torch.equal(x, before)


def test_a_large_graph_keeps_its_edges_and_its_matchings_when_tiled():
    pairs = (20_000 * torch.rand(2, 30_000) ** torch.tensor([[1.0], [1.3]])).long()
    term, x = EdgeTV(pairs, method="sweep"), torch.randn(20_000, dtype=torch.float64)
    kept = torch.stack([term.source, term.target]).sort(0).values
    assert kept.shape[1] == kept.unique(dim=1).shape[1]
    assert torch.equal(kept.unique(dim=1), pairs[:, pairs[0] != pairs[1]].sort(0)[0].unique(dim=1))
    with torch_kernels():  # a matching at a time, which is right only if it shares no node
        by_matching = term.prox(x, 0.3)
    torch.testing.assert_close(term.prox(x, 0.3), by_matching)


@pytest.mark.parametrize("edges", [20, 300], ids=["fewer than it fetches ahead", "more"])
def test_the_sweep_of_a_tensor_beyond_the_cache(edges):
    term, x = EdgeTV(torch.randint(100, (2, edges))), torch.randn(600_000)
    assert torch.equal(term.prox(x, 0.3), torch.cat([term.prox(x[:100], 0.3), x[100:]]))


def test_random_edges_are_algorithm_2(backend):
    """Twelve draws from three edges of a triangle: they repeat, and they all touch."""
    term = EdgeTV(index([(0, 1), (1, 2), (2, 0)]), 0.4, [1, 2, 3], batch_size=12, method="sweep")
    x = torch.tensor([3.0, -1.0, 0.5], dtype=torch.float64)
    torch.manual_seed(1)
    picks = torch.randint(3, (12,))
    pairs = zip(term.source[picks].tolist(), term.target[picks].tolist(), strict=True)
    expected = one_by_one(x, pairs, 0.7 * 0.4 * term.weight[picks] * 3 / 12)
    torch.manual_seed(1)
    torch.testing.assert_close(term.prox(x, 0.7), expected)


@pytest.mark.parametrize(
    ("momentum", "batch_size", "steps"), [(None, None, 900), (0.8, None, 300), (None, 9000, 900)]
)
def test_pairs_match_quadrature(momentum, batch_size, steps):
    edges = torch.arange(20_000).view(-1, 2).T
    y = torch.tensor([1.0, -1.0]).repeat(10_000)
    term = EdgeTV(
        torch.cat([edges, edges.flip(0)], 1), 0.5, torch.full((20_000,), 2.0), None, batch_size
    )
    x = settle(y, lambda x: x - y, steps, lr=0.005, terms=[term], momentum=momentum)
    gap = quadrature(lambda d: (d - 2) ** 2 / 4 + np.abs(d))
    assert_moments(x[::2] - x[1::2], *gap, bias=0.02)
    assert_moments(x[::2] + x[1::2], 0, 2, bias=0.01)


@pytest.mark.parametrize("edges", [None, torch.empty(2, 0, dtype=torch.long), [[1, 2], [1, 2]]])
@pytest.mark.parametrize("batch_size", [None, 4])
def test_graphs_without_edges(edges, batch_size):
    term, x = EdgeTV(edges, batch_size=batch_size), torch.randn(3)
    assert term(x) == 0
    assert torch.equal(term.prox(x, 1.0), x)


def test_from_data_keeps_weights_and_trailing_isolated_nodes():
    data = Data(edge_index=index([(0, 1), (1, 0)]), edge_weight=torch.full((2,), 3.0), num_nodes=4)
    term = EdgeTV.from_data(data, 2.0)
    assert term(torch.arange(4.0)) == 6
    with pytest.raises(ValueError, match="4 nodes"):
        term(torch.zeros(2))


@pytest.mark.parametrize(("how", "weight"), [("sum", 4), ("mean", 2), ("min", 1), ("max", 3)])
def test_unequal_copies_need_a_reduction(how, weight):
    edges = index([(2, 1), (1, 2)])
    with pytest.raises(ValueError, match=r"edge \(1, 2\).*reduce"):
        EdgeTV(edges, edge_weight=[1, 3])
    assert EdgeTV(edges, edge_weight=[1, 3], reduce=how)(torch.arange(3.0)) == weight


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edge_index": torch.zeros(2, 3)}, "edge_index.*integers"),
        ({"edge_index": torch.zeros(2, 3, dtype=torch.bool)}, "edge_index.*integers"),
        ({"edge_index": torch.zeros(3, 2, dtype=torch.long)}, "edge_index.*transpose"),
        ({"edge_index": [[0], [-1]]}, "node -1.*out of range"),
        ({"num_nodes": 1}, "node 1.*out of range"),
        ({"lam": -1}, "lam"),
        ({"lam": math.nan}, "lam"),
        ({"edge_weight": [-1.0]}, "edge_weight.*index 0"),
        ({"edge_weight": [math.inf]}, "edge_weight"),
        ({"edge_weight": [1, 2]}, "edge_weight.*each of the 1"),
        ({"batch_size": 0}, "batch_size"),
        ({"method": "fast"}, "method"),
        ({"reduce": "prod"}, "reduce"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        EdgeTV(**{"edge_index": [[0], [1]], **options})
