import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from builder import text

import sbml_sdde as sd
from sbml_sdde.cli import main
from sbml_sdde.model.catalogue import EXAMPLES


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        return main(command.split()), *capsys.readouterr()

    return run


def test_flags_mirror_the_keywords(run):
    status, out, err = run(
        "run feedback_loop --start 1 --end 3 --points 5 --paths 40 --seed 9 --noise independent --form full "
        "--theta 0.2 --dt 0.02 --history X=500 --history Y=100+time --system-size 3 --select [Y] X --threads 1 "
        "--set a=0.004 --non-consuming R2=0.1"
    )
    model = sd.example("feedback_loop").with_values({"a": 0.004}).with_delay("R2", 0.1, consuming=False)
    options = {"noise": "independent", "form": "full", "theta": 0.2, "dt": 0.02, "system_size": 3}
    result = sd.simulate(model, 1, 3, 5, paths=40, seed=9, history={"X": 500, "Y": "100+time"}, **options)
    table = pd.read_csv(io.StringIO(out))
    assert (status, list(table)) == (0, ["time", "[Y]-mean", "[Y]-sd", "X-mean", "X-sd"])
    np.testing.assert_allclose(table["X-sd"], result.sd["X"], rtol=1e-14)
    assert "seed 9" in err


def test_output_times(run):
    status, out, _ = run(
        "run feedback_loop --start -2 --times -1 0.5,7 --paths 20 --seed 1 --plot a.png --overlay-dde"
    )
    result = sd.simulate(sd.example("feedback_loop"), -2, times=[-1, 0.5, 7], paths=20, seed=1)
    table = pd.read_csv(io.StringIO(out), index_col="time")
    assert (status, table.index.tolist()) == (0, [-1, 0.5, 7])
    np.testing.assert_allclose(table["X-mean"], result.mean["X"], rtol=1e-14)
    for flags, message in (
        ("--times 1,2 --end 2", "either --times"),
        ("--times 2,1", "must rise"),
        ("--times soon", "--times"),
    ):
        status, _, err = run(f"run feedback_loop {flags}")
        assert (status, message in err) == (2, True)


def test_run_writes_files(run, tmp_path):
    assert run("run hes1 --paths 30 --out a.csv --out a.nc --plot a.png --plot a.pdf --end 300")[:2] == (
        0,
        "",
    )
    assert sd.load_result("a.nc").mean.equals(sd.load_result("a.csv").mean)
    assert len(sd.load_result("a.nc")["P"]) == 30
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_annotate_in_place_then_derive(run, tmp_path):
    (tmp_path / "m.xml").write_text(text("R: A => B; A", species={"A": 9, "B": 0}, parameters={"tau": 2}))
    assert run("annotate m.xml --consuming R=tau --history constant --system-size 200 --out m.xml") == (
        0,
        "",
        "",
    )
    assert 'history="constant" systemSize="200.0"' in (tmp_path / "m.xml").read_text()
    assert "dB = (A(t - tau)) dt" in run("derive m.xml")[1]
    assert r"a_{1}(t - \tau)" in run("derive m.xml --latex --form sqrt")[1]


def test_examples(run):
    assert [line.split()[0] for line in run("examples")[1].splitlines()] == list(EXAMPLES)
    assert sd.load(run("examples hes1")[1]) == sd.example("hes1")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run feedback", "Did you mean 'feedback_loop'"),
        ("run missing.xml", "no file 'missing.xml'"),
        ("run .", "cannot be read"),
        ("run hes1 --out a.csv --plot nowhere/a.png", "folder does not exist"),
        ("run hes1 --out a.xlsx", ".csv"),
        ("run hes1 --out a.csv --plot a.doc", ".png"),
        ("run hes1 --out a.csv --paths 0", "paths must be"),
        ("run hes1 --set tau", "NAME=VALUE"),
        ("run hes1 --set tau=3,5", "'3,5'"),
        ("run hes1 --system-size unit", "Did you mean 'units'"),
        ("annotate hes1 --out a.xml", "nothing to write"),
        ("annotate hes1 --consuming translation=tua --out a.xml", "Did you mean 'tau'"),
        ("annotate hes1 --consuming translation=1 --non-consuming translation=1", "twice"),
        ("derive hes1 --form root", "form cannot be"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, command, message):
    status, out, err = run(command)
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert err.startswith("sbml-sdde: error: ")
    assert message in err


def test_warnings_are_one_plain_line(run):
    status, _, err = run("run closed_loop --system-size 0.001 --end 1 --paths 2")
    assert status == 0
    assert err.startswith("sbml-sdde: warning: Too few molecules")


def test_help_imports_no_scientific_library():
    command = [sys.executable, "-X", "importtime", "-m", "sbml_sdde", "run", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--system-size" in process.stdout
    assert "sbml_sdde.cli" in process.stderr
    assert "numpy" not in process.stderr


def test_the_deterministic_method(run):
    status, out, _ = run("run closed_loop --method dde --rtol 1e-6 --end 1 --points 2")
    assert status == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).iloc[1], [1, 1000 / np.e, 0, 0, 0], rtol=1e-4)
    assert run("run closed_loop --end 1 --plot a.svg --overlay-dde")[0] == 0
    assert run("run closed_loop --overlay-dde")[0] == 2


@pytest.mark.slow
def test_compare_exits_1_on_disagreement(run, tmp_path):
    command = (
        "compare closed_loop --end 50 --points 6 --seed 1 --methods sdde,exact --paths sdde=900 exact=300"
    )
    status, out, _ = run(command)
    assert (status, out.splitlines()[0]) == (0, "closed_loop: Agreement between sdde and exact")
    status, out, _ = run(f"{command} --noise independent --out r.html --out r.csv --plot r.png")
    assert (status, "differs" in out) == (1, True)
    assert pd.read_csv("r.csv")["differs"].any()
    assert (tmp_path / "r.html").stat().st_size > (tmp_path / "r.png").stat().st_size / 2 > 0
    assert run("compare closed_loop --out r.nc")[0] == 2


def test_a_burst_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ant").write_text("species M = 0; make: => M; 2")
    assert main(["annotate", "m.ant", "--burst", "make:M=1 + poisson(4)", "--out", "m.xml"]) == 0
    assert sd.load("m.xml") == sd.load("m.ant").with_burst("make", "M", "1 + poisson(4)")
    assert main(["run", "m.ant", "--burst", "make=poisson(4)"]) == 2
    assert "REACTION:SPECIES=SIZE" in capsys.readouterr().err


def test_an_experiment_and_its_readouts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ant").write_text("species I = 0, R = 0; u = 0; k = 1; a: => I; k * u; b: I => R; I")
    (tmp_path / "u.csv").write_text("time;u\n0;100,5\n4;0\n")
    changes = ["--dwell", "b=weibull(2, 1e-3, shift=2)", "--input", "u=u.csv", "--interpolation", "previous"]
    changes += ["--event", "time >= 9: R = binomial(R, 0.5), k = max(k, 2)", "--variation", "k=uniform(1, 3)"]
    assert main(["annotate", "m.ant", *changes, "--out", "m.xml"]) == 0
    run = ["run", "m.xml", "--end", "10", "--points", "101", "--method", "dde", "--select", "R", "fired(b)"]
    assert main([*run, "--quantile", "0.5"]) == 0
    out, err = capsys.readouterr()
    assert "mean of each random draw, in 'k', 'event_1'" in err
    assert out.startswith("time,R-50%,fired(b)-50%\n")
    assert [*map(float, out.splitlines()[-1].split(","))] == pytest.approx([10, 402, 804], rel=1e-5)
    assert main([*run, "--first-passage", "R>=201", "R>1e9", "--plot", "m.png", "--band", "quantiles"]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert header == "path,R>=201,R>1e9"
    assert (float(row.split(",")[1]), row.split(",")[2]) == (pytest.approx(3, abs=2e-3), "")
    assert main(["run", "hes1", "--end", "600", "--method", "dde", "--period", "P"]) == 0
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(124, rel=0.02)
    for wrong, message in ((["--period", "I"], "--select must include"), (["--event", "k=0"], "TRIGGER: ID")):
        assert main([*run, *wrong]) == 2
        assert message in capsys.readouterr().err


def test_a_run_goes_on_from_a_saved_one_and_leaves_that_file(run):
    run("run feedback_loop --end 2 --points 3 --paths 5 --seed 1 --method exact --out first.csv")
    status, out, _ = run("run feedback_loop --resume first.csv --end 4 --points 3")
    whole = sd.simulate(sd.example("feedback_loop"), 0, 4, 5, paths=5, seed=1, method="exact")
    assert status == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["X-mean"], whole.mean["X"][2:], rtol=1e-14)
    assert run("run feedback_loop --resume first.csv --end 4 --out first.csv")[0] != 0
    assert sd.load_result("first.csv").options["end"] == 2
