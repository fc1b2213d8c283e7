import io

import networkx
import numpy as np
import pytest
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.loader import RandomNodeLoader
from torch_geometric.utils import from_networkx

from benchmarks.problems import grid_edges
from tests.graph.test_trend_filter import assert_right
from tests.reference.gibbs import errors, exact_moments
from tests.reference.laws import settle
from torch_spla import (
    EdgeTV,
    SamplingWarning,
    SPLASampler,
    check_prox,
    trend_filter,
    trend_filter_map,
)

GRID = torch.from_numpy(grid_edges(4, 4))
BOTH = torch.cat([GRID, GRID.flip(0)], dim=1)
NO_EDGES = torch.empty(2, 0, dtype=torch.long)


def test_a_batch_with_its_own_sigma_and_lam_splits_back():
    shapes = [(GRID, 16), (NO_EDGES, 0), (NO_EDGES, 20), (GRID, 17), (NO_EDGES, 0)]
    graphs = [Data(edge_index=edges, y=torch.randn(n), num_nodes=n) for edges, n in shapes]
    batch, sigma, lam = Batch.from_data_list(graphs), [1, 1, 3, 0.2, 1], [0.5, 1, 1, 4, 1]
    parts = trend_filter(batch, batch.y, sigma, lam).split_by_graph()
    assert [part.get_samples()["x"].shape[1] for part in parts] == [16, 0, 20, 17, 0]
    assert parts[3].info["lam"] == 4 and parts[1].problems() == []
    for i in (0, 2, 3):
        assert_right(parts[i], *exact_moments(graphs[i].edge_index, graphs[i].y, sigma[i], lam[i]))
    expected = 0.5 * EdgeTV(GRID)(graphs[0].y) + 4 * EdgeTV(GRID)(graphs[3].y)
    torch.testing.assert_close(EdgeTV.from_data(batch, lam)(batch.y), expected)
    with pytest.raises(ValueError, match="lam must be one number, or one for each graph"):
        trend_filter(batch, batch.y, 1, [1, 2])


def test_edge_index_and_int32_beyond_46341_nodes():
    edges, x = torch.tensor([[70_000, 99_999, 5], [99_999, 70_000, 80_000]]), torch.randn(100_000)
    expected = (x[70_000] - x[99_999]).abs() + (x[5] - x[80_000]).abs()
    for form in (edges.int(), EdgeIndex(edges), EdgeIndex(edges.int()), edges.numpy()):
        torch.testing.assert_close(EdgeTV(form)(x), expected)


@pytest.mark.parametrize("method", ["sweep", "parallel", "exact"])
def test_coupled_features(backend, method):
    x, pair = (
        torch.tensor([[3.0, 4.0], [0.0, 0.0]]),
        EdgeTV([[0], [1]], 2, method=method, coupled=True),
    )
    assert pair(x) == 10
    torch.testing.assert_close(pair.prox(x, 0.5), torch.tensor([[2.4, 3.2], [0.6, 0.8]]))
    torch.testing.assert_close(pair.subgradient_chains(x[None])[0, 0], torch.tensor([1.2, 1.6]))
    check_prox(EdgeTV(GRID, 0.5, method=method, coupled=True), (16, 3))


def random_node_loader():
    return RandomNodeLoader(
        Data(edge_index=BOTH, num_nodes=16, n_id=torch.arange(16)), 2, shuffle=True
    )


def lopsided():
    """Some edges come three times as often as others, in either direction or in both."""
    return [GRID[:, :8], BOTH, GRID[:, :8].flip(0), NO_EDGES]


@pytest.mark.parametrize("stream", [random_node_loader, lopsided])
def test_a_stream_has_the_target_of_the_full_sweep(stream):
    y, weight = 2 * torch.randn(16, 1), torch.rand(24) + 0.5
    terms = [EdgeTV(GRID, 0.6, weight, stream=batches) for batches in (stream(), None)]
    # The 3,000 columns are independent copies of the problem.
    draws = [settle(y.repeat(1, 3000), lambda x: x - y, 1000, lr=0.004, terms=t) for t in terms]
    streamed, swept = ((x.mean(1).numpy(), x.std(1).numpy()) for x in draws)
    assert max(errors(*streamed, *swept)) < 0.08  # half the strength would be off by 0.5


def test_a_streamed_run_resumes_bit_for_bit(backend):
    def build():
        x = torch.zeros(16, requires_grad=True)
        return x, SPLASampler([x], 0.1, EdgeTV(GRID, stream=random_node_loader()), seed=0)

    (x, sampler), (twin, resumed), file = build(), build(), io.BytesIO()
    for _ in range(5):
        sampler.step()
    torch.save(sampler.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twin.data.copy_(x)
    for _ in range(5):
        sampler.step(), resumed.step()
    assert torch.equal(x, twin)


def test_streams_that_would_change_the_target_are_reported():
    x = torch.zeros(16)
    with pytest.raises(ValueError, match="without n_id"):
        EdgeTV(GRID, stream=RandomNodeLoader(Data(edge_index=BOTH, num_nodes=16), 2)).prox(x, 1)
    with pytest.raises(ValueError, match=r"edge \(0, 15\)"):
        EdgeTV(GRID, stream=[np.array([[15], [0]])]).prox(x, 1)
    with pytest.warns(SamplingWarning, match="never given 4 of the 24 edges"):
        settle(x, None, 100, lr=0.1, terms=EdgeTV(GRID, stream=[GRID[:, 4:]]))


def test_weights_from_networkx_count_and_edge_attr_is_not_dropped_in_silence():
    data = from_networkx(networkx.Graph([(0, 1, {"weight": 3.0}), (1, 2, {"weight": 1.0})]))
    y = torch.tensor([0.0, 9.0, 20.0])
    assert EdgeTV.from_data(data)(y) == 27 + 11
    assert trend_filter_map(data, y, 1, 1).tolist() == pytest.approx([3, 7, 19], abs=1e-3)
    for name, nodes in (("edge_attr", 3), ("weight", 4)):
        with pytest.warns(UserWarning, match=f"{name} is not used"):
            EdgeTV.from_data(Data(None, data.edge_index, **{name: data.weight}, num_nodes=nodes))
