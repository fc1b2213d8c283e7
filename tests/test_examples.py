import math

import pytest
import torch

from examples import bayesian_lasso, digits, graph_counts, laplace_toy, paper_trend_filtering


def test_bayesian_lasso():
    medians = bayesian_lasso.main(["--num-samples", "100"]).quantile(0.5)["beta"]
    assert medians[[1, 2, 8]].tolist() == pytest.approx([-215, 522, 523], abs=12)  # as published


def test_graph_counts(tmp_path):
    errors = graph_counts.main(["--side", "12", "--out", str(tmp_path)])
    assert errors["posterior mean"].square().mean() < errors["counts"].square().mean()
    assert (tmp_path / "graph_counts.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:.*kinetic temperature")
def test_digits(tmp_path):
    results = digits.main(["--epochs", "25", "--out", str(tmp_path)])
    assert min(found["accuracy"] for found in results.values()) > 0.93
    assert (tmp_path / "digits.png").exists()


def test_laplace_toy(tmp_path):
    options = ["--lr", "10", "0.1", "--steps", "1500", "--chains", "64", "--out", str(tmp_path)]
    table = laplace_toy.main(options).set_index(["lr", "method"])
    assert table.variance_y0.tolist() == pytest.approx([60, 196, 2.3, 2.4], rel=0.15)
    assert (table.kl_y0 < table.kl_bound).sum() == 2  # SSLA has no bound
    assert {path.name for path in tmp_path.iterdir()} == {"laplace_toy.csv", "laplace_toy.png"}


def test_paper_trend_filtering_on_a_snap_file(tmp_path):
    graph = tmp_path / "ring.txt"
    pairs = (f"{node}\t{(node + hop) % 200}\n" for node in range(200) for hop in (1, 7))
    graph.write_text("# FromNodeId\tToNodeId\n" + "".join(pairs))
    options = ["--seconds", "0.2", "--sweeps", "20000", "--tolerances", "0.08"]
    table = paper_trend_filtering.main([str(graph), *options, "--out", str(tmp_path)])
    assert set(table.method) == {"reference", "SPLA", "SSLA", "ProxLA", "trend_filter"}
    assert set(table.signal) == {"Gaussian", "half-zero"}
    assert (table[table.method == "trend_filter"].mean_error < 0.12).all()
    assert (tmp_path / "paper_trend_filtering.png").exists()


def test_five_points_say_next_to_nothing_about_entropy():
    tight, wide = (paper_trend_filtering.entropy(s * torch.randn(5, 100)) for s in (1e-6, 1e6))
    assert tight - wide == pytest.approx(math.log(5))
