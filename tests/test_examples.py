import pytest

from examples import bayesian_lasso, digits, graph_counts


def test_bayesian_lasso():
    medians = bayesian_lasso.main(["--num-samples", "100"]).quantile(0.5)["beta"]
    assert medians[[1, 2, 8]].tolist() == pytest.approx([-215, 522, 523], abs=12)  # as published


def test_graph_counts(tmp_path):
    errors = graph_counts.main(["--side", "12", "--out", str(tmp_path)])
    assert errors["posterior mean"].square().mean() < errors["counts"].square().mean()
    assert (tmp_path / "graph_counts.png").read_bytes().startswith(b"\x89PNG")


def test_digits(tmp_path):
    results = digits.main(["--epochs", "40", "--out", str(tmp_path)])
    assert min(found["accuracy"] for found in results.values()) > 0.93
    assert (tmp_path / "digits.png").exists()
