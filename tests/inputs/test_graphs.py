"""Graphs and labelled values as users hold them."""

import geopandas
import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData

from torch_spla import EdgeTV, Posterior, trend_filter, trend_filter_map

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
A = np.diag([1.0, 2, 3], 1) + np.diag([1.0, 2, 3], -1)
X = torch.tensor([0.0, 4, 6, 9])
NAMED = networkx.path_graph("abcd")
SQUARES = geopandas.GeoDataFrame(
    geometry=[shapely.box(i, i % 2, i + 1, i % 2 + 1) for i in range(4)], index=list("abcd")
)
WEIGHTED = {
    "csr": scipy.sparse.csr_array(A),
    "upper triangle": scipy.sparse.coo_matrix(np.triu(A) + np.eye(4)),
    "torch coo": torch.tensor(A).to_sparse(),
    "networkx": networkx.from_numpy_array(A),
    "directed": networkx.from_numpy_array(A, create_using=networkx.MultiDiGraph),
    "adj_t": Data(adj_t=torch.tensor(A).to_sparse(), num_nodes=4),
    "adj": Data(adj=torch.tensor(A)),
    "W": libpysal.weights.full2W(A),
    "Graph": libpysal.graph.Graph.from_sparse(scipy.sparse.csr_array(A)),
}


@pytest.mark.parametrize("form", WEIGHTED)
def test_every_form_is_the_same_graph(form):
    assert EdgeTV(WEIGHTED[form])(X) == 4 + 2 * 2 + 3 * 3
    mode = trend_filter_map(WEIGHTED[form], 10 * X, 1.0, 1.0)
    assert mode.tolist() == pytest.approx([1, 41, 61, 87], abs=1e-3)


def test_faces_and_polygons():
    mesh = Data(face=torch.tensor([[0, 1], [1, 2], [2, 3]]), num_nodes=4)
    assert EdgeTV.from_data(mesh)(X) == 4 + 6 + 2 + 5 + 3
    assert EdgeTV(SQUARES)(X) == 9


def row_standardised():
    weights = libpysal.weights.full2W(A)
    weights.transform = "r"
    return weights


@pytest.mark.parametrize(
    ("graph", "weight", "message"),
    [
        (HeteroData(), None, "to_homogeneous"),
        (A, None, "csr_array"),
        (A.astype(int), None, "csr_array"),
        ("edges.csv", None, "read_graph"),
        (scipy.sparse.csr_array(A[:3]), None, "square"),
        (scipy.sparse.csgraph.laplacian(WEIGHTED["csr"]), None, "Laplacian"),
        (scipy.sparse.csr_array(A + np.triu(A)), None, "Make it symmetric"),
        (row_standardised(), None, 'w.transform = "b"'),
        (WEIGHTED["csr"], torch.ones(6), "edges have no order"),
        (NAMED, "km", "no edge has that attribute"),
        (Data(face=torch.arange(4)[:, None]), None, "triangles"),
        (SQUARES.centroid, None, "Point"),
        ([[0, 1], [1, 0]], [1.0, 2.0], r"Make them equal\.$"),
    ],
)
def test_what_is_ambiguous_says_what_to_do(graph, weight, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trend_filter(graph, X, 1.0, 1.0, weight)


@given(st.permutations("abcd"), st.permutations("abcd"))
def test_the_order_of_labelled_rows_does_not_matter(first, second):
    y, sigma = pd.Series(X, list("abcd")), pd.Series([1.0, 2, 3, 0.5], list("abcd"))
    expected = trend_filter_map(NAMED, y.to_numpy(), sigma.to_numpy(), 1.0)
    assert torch.equal(trend_filter_map(NAMED, y[first], sigma[second], 1.0), expected)


def test_results_come_by_id_also_after_saving(tmp_path):
    table = pd.DataFrame(
        {"cases": [30, 5, 20, 9], "n": [90, 40, 50, 80], "z": [1, 0, 3, 1.0]}, list("abcd")
    )
    options = {"likelihood": "binomial", "lam": 1.0}
    plain = trend_filter(
        NAMED, table.cases.values, trials=table.n.values, covariates=table.z.values, **options
    )
    found = trend_filter(
        SQUARES,
        table.cases[::-1],
        trials=table.n.sort_values(),
        covariates=table[["z"]][::-1],
        **options,
    )
    found.save(tmp_path / "saved.pt")
    pd.testing.assert_frame_equal(
        Posterior.load(tmp_path / "saved.pt").to_frame(), plain.to_frame()
    )
    assert found.to_frame().index.tolist() == list("abcd")
    assert found.to_frame().rate.tolist() == pytest.approx(table.cases / table.n, abs=0.03)
    assert found.to_frame("beta").loc["z", "mean"] == found.mean["beta"].item()


def test_columns_are_joined_too():
    y = pd.DataFrame({"p": X, "q": -X}, list("abcd"))
    frame = trend_filter(NAMED, y, pd.Series({"q": 0.01, "p": 1.0}), 0.0).to_frame()
    assert frame["q", "sd"].tolist() == pytest.approx([0.01] * 4, rel=0.1)


@pytest.mark.parametrize(
    ("graph", "index", "message"),
    [
        (WEIGHTED["csr"], [3, 2, 1, 0], "graph has no ids"),
        (NAMED, range(4), "to_numpy"),
        (NAMED, list("abcx"), "not among the graph's ids: 'x'"),
        (NAMED, list("abca"), "'a' twice"),
        (networkx.path_graph("1234"), range(4), "counts from 1"),
    ],
)
def test_labels_that_do_not_fit_are_not_guessed_at(graph, index, message):
    with pytest.raises(ValueError, match=message):
        trend_filter(graph, pd.Series(X, index), 1.0, 1.0)


def test_gaps_and_bad_values_are_named_by_id():
    with pytest.warns(UserWarning, match="lacks are unobserved: 'b'"):
        assert (
            trend_filter_map(NAMED, pd.Series([1.0, 1, 1], list("acd")), 1, 1).tolist() == [1] * 4
        )
    with pytest.raises(ValueError, match="got -1 at node 'c'"):
        trend_filter(NAMED, pd.Series([-1, 1, 1, 1], list("cabd")), likelihood="poisson")
    with pytest.warns(UserWarning, match="another order"):
        mode = trend_filter_map(networkx.Graph([(2, 3), (1, 2), (0, 1)]), 10 * X, 1, 1)
    assert mode.tolist() == pytest.approx([1, 40, 60, 89], abs=1e-3)


def test_a_map_lends_its_columns():
    frame = SQUARES.assign(rain=X.numpy())
    named, given = (trend_filter(frame, y, 1.0, 1.0).to_frame() for y in ("rain", frame.rain))
    pd.testing.assert_frame_equal(named, given)
    with pytest.raises(ValueError, match="y names 'snow'"):
        trend_filter(frame, "snow")
