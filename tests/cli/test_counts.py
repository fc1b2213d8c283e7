import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torch_spla.cli import main

SIGNAL = "id,cases,people,age\na,3,100,1\nb,40,400,5\nc,9,300,2\nd,30,200,4\ne,12,150,0\n"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\nc,d\nd,e\n")

    def run(flags, signal=SIGNAL):
        (tmp_path / "signal.csv").write_text(signal)
        return main(["edges.csv", "signal.csv", "--value", "cases", "--out", "out", *flags.split()])

    return run


@pytest.mark.parametrize("is_few", [False, True])
@pytest.mark.parametrize("flags", ["poisson --exposure", "binomial --trials"])
def test_unsmoothed_rates_have_their_closed_form(command, flags, is_few, monkeypatch):
    monkeypatch.setattr("torch_spla.posterior.fitted.MIN_DRAWS", 10**9 if is_few else 200)
    assert command(f"--likelihood {flags} people --lam 0") == 0
    table, data = pd.read_csv("out/posterior.csv")[1:], pd.read_csv("signal.csv")
    overall, (cases, people) = (
        data.cases.sum() / data.people.sum(),
        (data.cases[1:], data.people[1:]),
    )
    is_poisson = "poisson" in flags
    law = stats.gamma(cases, scale=1 / people) if is_poisson else stats.beta(cases, people - cases)
    assert np.abs((table.rate - law.mean()) / law.std()).max() < 0.12
    assert table.sd.to_numpy() == pytest.approx(law.std(), rel=0.1)
    assert np.abs((table.lower95 - law.ppf(0.025)) / law.std()).max() < 0.25
    assert table.p_above_overall.to_numpy() == pytest.approx(law.sf(overall), abs=0.05)


def test_coefficients_and_lam_are_printed_with_intervals(command, capsys):
    assert command("--likelihood poisson --exposure people --covariates age --lam gamma:9,3") == 0
    said = capsys.readouterr().out
    assert "coefficient of age" in said and "lam: 95% interval" in said and "sigma" not in said
    rates = pd.read_csv("out/posterior.csv").rate
    assert (rates * [100, 400, 300, 200, 150]).sum() == pytest.approx(94, abs=1.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "b,40",
            "b,-4",
            "column 'cases' must be a count: a whole number from 0, got -4 at node 'b'",
        ),
        (
            "9,300",
            "9,0",
            "column 'people' must be above 0 where there are cases, got 0 at node 'c'",
        ),
        ("200,4", "200,", "covariate 'age' is nan at node 'd'"),
    ],
)
def test_bad_data_are_named_by_id_and_column(command, capsys, tmp_path, old, new, message):
    flags = "--likelihood poisson --exposure people --covariates age --lam 1"
    assert command(flags, SIGNAL.replace(old, new)) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_flag_of_another_likelihood_is_refused(command, capsys):
    with pytest.raises(SystemExit):
        command("--trials people")
    assert "--trials belongs to --likelihood binomial" in capsys.readouterr().err


def test_counts_without_an_exposure_get_a_note(command, capsys):
    assert command("--likelihood poisson --lam 1") == 0
    assert "note: without --exposure" in capsys.readouterr().out
