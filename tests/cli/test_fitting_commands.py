"""Fits of counts, limits and groups on the command line, with forecasts, likelihoods and sensitivities."""

import io
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from builder import build
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.cli import main

OBSERVABLE = ["--observable", "cases = poisson(rho * fired(onset))"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build("onset: => I; k", "recovery: I => ; I", species={"I": 0}, parameters={"k": 1}).save("model.xml")

    def run(command, *more):
        return main([*command.split(), *more]), *capsys.readouterr()

    return run


def test_a_fit_is_saved_scored_and_forecast(run):
    Path("data.csv").write_text("time;k;cases\n1;10;6\n2;10;9\n1;30;17\n2;30;28\n1;0;< 2\n")
    assert (
        run("fit model.xml data.csv --bounds rho=0.01:1 --seed 1 --starts 2 --out fitted.xml", *OBSERVABLE)[0]
        == 0
    )
    assert sd.load("fitted.xml").value("rho") == pytest.approx(
        60 / 120, rel=1e-3
    )  # The counts over the firings.
    status, out, _ = run("log-likelihood fitted.xml data.csv --set rho=0.4", *OBSERVABLE)
    assert (status, float(out)) == (
        0,
        pytest.approx(stats.poisson.logpmf([6, 9, 17, 28], [4, 8, 12, 24]).sum()),
    )
    _, out, _ = run("run fitted.xml --set k=8 --times 5 10 --method dde --select cases")
    np.testing.assert_allclose(pandas.read_csv(io.StringIO(out))["cases-mean"], [20, 40], rtol=1e-3)


def test_the_log_likelihood_of_cells_at_rest(run):
    counts = np.random.default_rng(1).poisson(2, 200)
    Path("cells.csv").write_text("\n".join(["spots", *map(str, counts)]))
    flags = "log-likelihood model.xml cells.csv --set k=4 --method exact --seed 1 --observable spots=binomial(I,0.5)"
    status, out, _ = run(flags)
    assert (status, float(out)) == (0, pytest.approx(stats.poisson.logpmf(counts, 2).sum(), abs=1))


def test_sensitivities_are_printed_saved_and_drawn(run):
    flags = "sensitivity model.xml --parameters k I --times 1 2 --method dde"
    table = pandas.read_csv(io.StringIO(run(flags)[1]))
    assert table.iloc[:, :4].to_numpy().tolist() == [
        [name, "I", time, value] for name, value in (("k", 1), ("I", 0)) for time in (1, 2)
    ]
    np.testing.assert_allclose(table["mean"], [*(1 - np.exp([-1, -2])), *np.exp([-1, -2])], rtol=1e-6)
    assert run(f"{flags} --out a.csv --out a.nc --plot a.png")[:2] == (0, "")
    assert Path("a.png").stat().st_size > 10_000
    for stem in (Path("a"), Path(__file__).parent.parent / "samples" / "sensitivity_v1"):
        pandas.testing.assert_frame_equal(pandas.read_csv(stem.with_suffix(".csv"), comment="#"), table)
        np.testing.assert_allclose(
            xarray.load_dataset(stem.with_suffix(".nc"))["mean"].values.ravel(), table["mean"], rtol=1e-6
        )


def test_stochastic_sensitivities_have_standard_errors(run):
    _, out, _ = run(
        "sensitivity model.xml --parameters k --set k=20 --times 1 --method exact --paths 2000 --seed 1"
    )
    (row,) = pandas.read_csv(io.StringIO(out)).itertuples()
    assert abs(row.mean - (1 - np.exp(-1))) < 4 * row.mean_error < 0.3


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sensitivity model.xml --parameters K", "Did you mean 'k'"),
        ("sensitivity model.xml --parameters k --out a.html", "end the name in .csv"),
        ("log-likelihood model.xml", "Give a table"),
        ("log-likelihood problem.yaml --set k=1", "names its own model"),
        (
            "log-likelihood model.xml data.csv --observable cases=poisson(I)",
            "line 3 of 'data.csv', in column 'cases'",
        ),
    ],
)
def test_a_wrong_command_names_the_cause(run, command, message):
    Path("data.csv").write_text("time,cases\n1,6\n2,-9\n")
    status, _, err = run(command)
    assert (status, message in err) == (2, True)


def test_tracked_cells_are_scored(run):
    Path("cells.csv").write_text("Time [h],Track 1,Track 2\n1,2,0\n2,3,2\n")
    status, out, err = run(
        "log-likelihood model.xml cells.csv --tracked --seed 1 --observable y=binomial(fired(onset),1)"
    )
    error = float(err.partition("particles, with a sampling error of ")[2])
    assert (status, float(out)) == (
        0,
        pytest.approx(stats.poisson.logpmf([2, 1, 0, 2], 1).sum(), abs=4 * error),
    )


@pytest.mark.slow
def test_a_tracked_series_is_fitted(run):
    Path("cases.csv").write_text("day,y\n1,2\n2,3\n3,7\n4,9\n")
    command = "fit model.xml cases.csv --tracked --bounds k=0.1:30 --seed 1 --out fit.csv"
    assert run(command, "--observable", "y = binomial(fired(onset), 1)")[0] == 0
    assert pandas.read_csv("fit.csv", comment="#")["value"][0] == pytest.approx(9 / 4, abs=0.75 / 2)


@pytest.mark.slow
def test_a_posterior_is_printed_and_saved(run):
    Path("data.csv").write_text("time,cases\n2,9\n")
    command = "fit model.xml data.csv --bounds k=0.01:100 --seed 1 --starts 2 --observable cases=poisson(fired(onset))"
    status, out, _ = run(
        command, "--prior", "k = gamma(2, 1)", "--posterior", "draws.nc", "report.html", "plot.png"
    )
    assert (status, "Posterior of" in out, Path("report.html").exists(), Path("plot.png").exists()) == (
        0,
        True,
        True,
        True,
    )
    with xarray.open_dataset("draws.nc") as draws:
        assert float(draws["k"].mean()) == pytest.approx(11 / 3, abs=4 * np.sqrt(11 / 9 / 1000))
    assert "Posterior of" in run(command, "--posterior")[1]
    for flags, message in {
        "--prior k=gamma(2,1)": "Add --posterior",
        "--posterior --prior K=gamma(2,1)": "Did you mean 'k'",
        "--posterior draws.csv": "end the name in .html",
    }.items():
        status, out, err = run(f"{command} {flags}")
        assert (status, out, message in err) == (2, "", True)
