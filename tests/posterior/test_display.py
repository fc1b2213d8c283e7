import io
import sys

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from torch_geometric.data import Data

from tests.inputs.test_graphs import NAMED, SQUARES, X
from torch_spla import SamplingWarning, SPLASampler, progress, trend_filter

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def test_a_graph_is_drawn_as_suits_it():
    star = torch.tensor([[0, 0, 0], [1, 2, 3]])
    path, polygons, points, ranked = (
        trend_filter(graph, X, 1.0, 1.0)
        for graph in (NAMED, SQUARES, Data(None, star, pos=torch.rand(4, 2)), star)
    )
    assert path.plot().axes[0].lines[0].get_ydata() == pytest.approx(path.mean["x"].numpy())
    assert len(polygons.plot().axes[1].collections[0].get_paths()) == 4
    assert points.plot().axes[1].images and "in order" in ranked.plot().axes[0].get_xlabel()
    assert "Traces" in ranked.plot("x").axes[1].get_title()
    with pytest.raises(ValueError, match="sites must be among"):
        path.plot("beta")


def test_names_stay_text_and_problems_are_shown():
    name = "<b>$\\a$"
    sampler = SPLASampler({name: torch.zeros(50, requires_grad=True)}, 1e-3)
    with pytest.warns(SamplingWarning):
        posterior = sampler.sample(None, 30)
    page = posterior._repr_html_()
    assert "&lt;b&gt;$" in page and name not in page and "20 more" in page
    assert page.count("<li>") == len(posterior.problems()) > 0
    figure = posterior.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_yticklabels()[0].get_text() == f"{name}[0]"


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_suits_its_stream(is_terminal, monkeypatch):
    stream, x = io.StringIO(), torch.zeros(2, requires_grad=True)
    stream.isatty = lambda: is_terminal
    sampler = SPLASampler([x], 0.5, seed=0, momentum=0.3)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(
        progress, "time", type("Clock", (), {"monotonic": lambda: sampler.steps / 10})
    )
    sampler.sample(lambda: x.square().sum() / 2, 600, 400)
    said = (
        stream.getvalue().replace("torch_spla: compiling", "").split("\r" if is_terminal else "\n")
    )
    if is_terminal:
        assert any(
            line.startswith("sampling: [##########  ") and "about 00:4" in line for line in said
        )
        assert not said[-2].strip()
    else:
        lines = [line for line in said if line.startswith("torch_spla")]
        assert len(lines) == 3 and "\r" not in stream.getvalue()
        assert lines[0] == "torch_spla: warm-up: 30%, about 01:10 left; 300 steps in 00:30"
