"""The conformance run can fail. Its cases here are made on the spot, with answers in closed form."""

import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builder import text

import sbml_sdde as sd

ROOT = Path(__file__).parent.parent
WITHOUT_DATA = {name: value for name, value in os.environ.items() if name != "SBML_SDDE_DATA"}
RATE, TIMES = 100, np.arange(11.0)


def write_case(folder, *, warns=False, error=0.0):
    """Arrivals at a constant rate, which are Poisson. The expected mean is off by `error` SDs."""
    folder.mkdir(parents=True)
    stem, spread = folder / folder.name, np.sqrt(RATE * TIMES)
    # The SDDE warns if the bystander Y runs out.
    model = text(f"J: => X; {RATE}", *["K: Y => ; Y"] * warns, species={"X": 0, "Y": 3})
    Path(f"{stem}-sbml-l3v2.xml").write_text(model)
    Path(f"{stem}-settings.txt").write_text(
        "start: 0\nduration: 10\nsteps: 10\nvariables: X\nconcentration:\n"
        "absolute: 1e-6\nrelative: 1e-6\nmeanRange: (-3, 3)\nsdRange: (-5, 5)"
    )
    table = pd.DataFrame({"time": TIMES, "X-mean": RATE * TIMES + error * spread, "X-sd": spread})
    columns = 2 if folder.parent.name == "semantic" else 3
    table.iloc[:, :columns].to_csv(f"{stem}-results.csv", index=False)
    return folder


def run(script, *flags, **environment):
    done = subprocess.run([script, *flags], env=WITHOUT_DATA | environment, capture_output=True, text=True)
    return done.returncode, done.stdout


@pytest.mark.slow
def test_it_fails_without_data(tmp_path):
    status, output = run(sys.executable, ROOT / "conformance" / "run.py")
    assert (status, "SBML_SDDE_DATA is not set" in output) == (1, True)
    status, output = run(sys.executable, ROOT / "conformance" / "run.py", SBML_SDDE_DATA=str(tmp_path))
    assert status == 1
    for pins in (ROOT / "conformance" / "passing").iterdir():
        assert f"FAILED {pins.stem} lacks" in output


@pytest.mark.slow
def test_it_fails_when_a_pinned_case_is_missing(tmp_path):
    copy = shutil.copytree(ROOT / "conformance", tmp_path / "copy", ignore=shutil.ignore_patterns("*.txt"))
    (copy / "passing" / "suite.txt").write_text("00001\n00002\n")
    cases = [write_case(tmp_path / "sbml-test-suite" / "semantic" / name) for name in ("00001", "00002")]
    command = sys.executable, copy / "run.py", "--only", "suite"
    status, output = run(*command, SBML_SDDE_DATA=str(tmp_path))
    assert (status, "2 passed, 0 failed" in output) == (0, True)
    (cases[1] / "00002-sbml-l3v2.xml").unlink()
    status, output = run(*command, SBML_SDDE_DATA=str(tmp_path))
    assert (status, "FAILED suite lacks 1 pinned: 00002" in output) == (1, True)


@pytest.mark.parametrize(
    ("case", "method", "warns", "error", "kind"),
    [
        ("00001", "sdde", False, 0, "pass"),
        ("00001", "exact", False, 0, "pass"),
        ("00001", "sdde", True, 0.2, "wrong"),
        ("00033", "sdde", True, 0.2, "explained"),
        ("00033", "sdde", True, 0.5, "wrong"),
        ("00033", "sdde", False, 0.2, "wrong"),
        ("00033", "exact", True, 0.2, "wrong"),
    ],
)
def test_only_a_pinned_miss_within_its_bound_is_explained(
    case, method, warns, error, kind, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(ROOT / "conformance")
    verdict = import_module("stochastic").judge(write_case(tmp_path / case, warns=warns, error=error), method)
    assert verdict.kind == kind, verdict.detail


@pytest.mark.parametrize(
    ("mean", "spread", "kind"), [(0, 1, "pass"), (0.03, 1, "wrong"), (0, 1.025, "wrong")]
)
def test_a_slightly_wrong_draw_shows_over_all_times(mean, spread, kind, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "conformance")
    stem = write_case(tmp_path / "00041") / "00041"
    model = sd.load(f"X = 0; due = 0.5; E: at time >= due: X = normal({mean}, {spread}), due = due + 1")
    Path(f"{stem}-sbml-l3v2.xml").write_text(model.sbml)
    settings = Path(f"{stem}-settings.txt")
    settings.write_text(settings.read_text().replace(": 10", ": 50"))
    table = pd.DataFrame({"time": range(51), "X-mean": 0, "X-sd": [0] + [1] * 50})
    table.to_csv(f"{stem}-results.csv", index=False)
    verdict = import_module("stochastic").judge(stem.parent, "exact")
    assert (verdict.kind, "over all times" in verdict.detail) == (kind, kind == "wrong"), verdict.detail


@pytest.mark.parametrize("environment", [{}, {"SBML_SDDE_DATA": "data"}], ids=["no data", "data"])
def test_ci_runs_it_or_says_that_it_skips(environment, tmp_path):
    tools = tmp_path / "clone" / ".venv" / "bin"
    tools.mkdir(parents=True)
    for name in ("make", "pytest"):
        (tools / name).write_text(f'#!/bin/sh\necho {name} "$@"\n')
        (tools / name).chmod(0o755)
    script = shutil.copytree(ROOT / ".ci", tmp_path / "clone" / ".ci") / "run"
    status, output = run(script, PATH=f"{tools}{os.pathsep}{os.environ['PATH']}", **environment)
    assert (status, "pytest -m slow" in output) == (0, True)
    assert ("make conformance" in output, "Skipping conformance" in output) == (
        bool(environment),
        not environment,
    )
