import csv
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_spla import __version__, cli
from torch_spla.errors import DivergenceError, SamplingWarning

FILES = ["edges.csv", "signal.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("source,target\na,b\nb,c\n", "id,value\nc,3\na,1\nb,\n")


def write(edges, signal):
    for name, text in zip(FILES, (edges, signal), strict=True):
        Path(name).write_text(text, encoding="utf-8")


def table(path="torch-spla-out/posterior.csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.fixture
def sampler(monkeypatch):
    """Stands in for trend_filter: the mean is y, the sd 0.01, and few draws are stored."""
    state = SimpleNamespace(error=None, partial=True, warning=None)

    def trend_filter(edge_index, y, sigma, lam, edge_weight, seed, **options):
        state.call = SimpleNamespace(sigma=sigma, lam=lam, edge_weight=edge_weight, seed=seed)
        vars(state.call).update(options)
        y = torch.as_tensor(y)
        ones = torch.ones_like(y)
        posterior = SimpleNamespace(
            mean={"x": y.nan_to_num()},
            std={"x": ones / 100},
            _draws={"x": y.expand(2, 10, -1)},
            _statistics={"x": SimpleNamespace(mean=y.nan_to_num(), std=ones / 100)},
            _draws_seen=10,
            _run_problems=(),
            _nodes={"y": y, "likelihood": "gaussian"},
            num_chains=2,
            num_draws=10,
            info={"lam": 0.25, "steps": 100},
            diagnostics=lambda: {"x": {"r_hat": ones, "ess": ones, "bias": ones}},
        )
        if state.warning:
            warnings.warn(state.warning, SamplingWarning, stacklevel=1)
        if state.error:
            state.error.posterior = posterior if state.partial else None
            raise state.error
        return posterior

    monkeypatch.setattr(cli.command, "trend_filter", trend_filter)
    monkeypatch.setattr(cli.command, "plot_posterior", lambda *_, **__: None)
    return state


def test_no_arguments_denoise_the_counties(capsys):
    assert cli.main([]) == 0
    rows, reference = (
        table(),
        table(Path(__file__).parents[1] / "data" / "us_counties_reference.csv"),
    )
    assert list(rows[0]) == ["id", "mean", "sd", "lower95", "upper95"]
    assert [row["id"] for row in rows] == [row["id"] for row in reference]
    mean, sd, scale = column(rows, "mean"), column(rows, "sd"), column(reference, "sd")
    assert np.sqrt(np.mean(((mean - column(reference, "mean")) / scale) ** 2)) < 0.08
    assert np.sqrt(np.mean((sd / scale - 1) ** 2)) < 0.05
    width = column(rows, "upper95") - column(rows, "lower95")
    assert np.median(width / sd) == pytest.approx(3.92, rel=0.05)
    assert Path("torch-spla-out/posterior.png").read_bytes().startswith(b"\x89PNG")
    assert "3,108 nodes (3,107 observed), 8,710 edges" in capsys.readouterr().out


def test_options_reach_the_sampler(sampler, capsys):
    write("p,q,km\na,b,2\nb,a,4\n", "id,value,se\nb,1,0.5\na,2,0.25\n")
    options = "--weight km --reduce mean --sigma-column se --seed 7 --quiet --out deep/er"
    assert cli.main([*FILES, *options.split()]) == 0
    call = sampler.call
    assert (call.lam, call.seed, call.progress) == ("auto", 7, False)
    assert (call.edge_weight.tolist(), call.sigma.tolist()) == ([3], [0.5, 0.25])
    assert [row["id"] for row in table("deep/er/posterior.csv")] == ["b", "a"]
    assert "lam 0.25 (chosen from the data)" in capsys.readouterr().out


def test_the_table_keeps_ids_and_digits(sampler, capsys):
    ids = ["01001", "-5", "Zoë, Jr", "=1+1", "@a", "-2+3"]
    write("from,to\n01001,-5\n", "id,value\n" + "".join(f'"{i}",1000000000.125\n' for i in ids))
    assert cli.main([*FILES, "--sigma", "1"]) == 0
    rows = table()
    assert [row["id"] for row in rows] == [*ids[:3], "'=1+1", "'@a", "'-2+3"]
    assert column(rows, "upper95") - 1e9 == pytest.approx(0.125 + 0.0196, abs=1e-6)
    printed = capsys.readouterr().out
    assert "1.96 sd" in printed and "isolated nodes: 4" in printed


def test_a_sampling_warning_is_one_plain_line(sampler, capsys):
    sampler.warning = "not converged"
    assert cli.main([*FILES, "--sigma", "1"]) == 0
    assert capsys.readouterr().err == "warning: not converged\n"


@pytest.mark.parametrize("partial", [True, False])
@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (DivergenceError, 1)])
def test_a_stopped_run_keeps_its_draws(sampler, capsys, error, status, partial):
    sampler.error, sampler.partial = error("stopped"), partial
    assert cli.main([*FILES, "--sigma", "1"]) == status
    assert ("partial" in capsys.readouterr().err) == partial
    assert Path("torch-spla-out/posterior.csv").exists() == partial


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("edges.csv", "SIGNAL"),
        ("--lam gamma:0,1", "gamma:SHAPE,RATE"),
        ("--sigma normal:0,1", "lognormal:MEAN,SD"),
        ("--order 3", "--order"),
        ("edges.csv absent.csv --sigma 1", "absent.csv: No such file"),
        ("edges.csv signal.csv --sigma 1 --value rate", "no column 'rate'"),
        ("edges.csv signal.csv --sigma 1 --encoding nope", "unknown encoding"),
        ("--sigma 0", "positive"),
        ("--sigma nan", "positive"),
        ("--lam -1", "auto"),
        ("--seed -1", "whole number"),
        ("--out edges.csv/out", "not a folder"),
    ],
)
def test_an_error_is_one_line_before_any_work(sampler, capsys, arguments, message):
    with pytest.raises(SystemExit) as stop:
        sys.exit(cli.main(arguments.split()))
    out, err = capsys.readouterr()
    assert stop.value.code and not out and not hasattr(sampler, "call")
    assert err.startswith("error: ") and message in err and err.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == FILES


def test_an_input_is_never_overwritten(sampler, capsys):
    before = Path("signal.csv").rename("posterior.csv").read_bytes()
    assert cli.main(["edges.csv", "posterior.csv", "--sigma", "1", "--out", "."]) == 1
    assert "is an input" in capsys.readouterr().err
    assert Path("posterior.csv").read_bytes() == before


def test_an_unobserved_component_is_named_by_its_id(capsys):
    write("from,to\na,b\nfar1,far2\n", "id,value\na,1\nb,2\n")
    assert cli.main([*FILES, "--sigma", "1", "--lam", "1"]) == 1
    assert "node 'far" in capsys.readouterr().err
    assert not Path("torch-spla-out").exists()


def test_importing_the_command_loads_no_heavy_library():
    code = "import sys, torch_spla.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"pandas", "scipy.io", "torch_geometric", "matplotlib"}.isdisjoint(loaded)


def test_python_dash_m():
    command = [sys.executable, "-m", "torch_spla", "--version"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert printed == f"torch-spla {__version__}\n"
