"""The benchmark's verdicts can fail, and it says what it skips."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest

import sbml_sdde as sd

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "missed"),
    [
        ({}, None),
        (
            {"FEEDBACK_LOOP": [(0.5, "constant", 2, "390.0 ± 43.2", "425.4 ± 32.7")]},
            "the mean of X at time 2",
        ),
        ({"FEEDBACK_LOOP": [(0.5, "constant", 2, "383.2 ± 43.2", "425.4 ± 37.0")]}, "the SD of Y at time 2"),
        ({"EXTINCTION": [(1, "constant", 3, "40%")]}, "`bistable` dies out"),
        ({"NOISES": ("independent", "correlated")}, "the SD of `closed_loop`"),
    ],
)
def test_accuracy_fails_on_a_value_outside_the_sampling_error(change, missed, monkeypatch, capsys):
    accuracy = import_module("accuracy")
    short = {
        "PATHS": 2000,
        "FEEDBACK_LOOP": accuracy.FEEDBACK_LOOP[:1],
        "EXTINCTION": accuracy.EXTINCTION[:2],
    }
    for name, value in (short | change).items():
        monkeypatch.setattr(accuracy, name, value)
    monkeypatch.setattr(sys, "argv", ["run.py", "accuracy"])
    monkeypatch.setattr(sys.stdout, "reconfigure", lambda **_: None)
    status = runpy.run_path(BENCHMARKS / "run.py")["main"]()
    misses = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Missed")]
    assert (status, [missed in line for line in misses]) == ((1, [True]) if missed else (0, []))


@pytest.mark.parametrize(
    ("c_time", "row", "missed"), [(None, "skipped", False), (1, "1 times", False), (0.5, "(missed)", True)]
)
def test_the_target_against_c_is_judged_or_said_to_be_skipped(
    c_time, row, missed, tmp_path, monkeypatch, capsys
):
    speed = import_module("speed")
    # Made-up times that meet the other targets.
    times = {"two": 0.5, "numpy": 10, "c": c_time}
    monkeypatch.setattr(speed, "best_times", lambda works: {name: times.get(name, 1) for name in works})
    monkeypatch.setattr("measures.DATA", tmp_path)
    if c_time:
        monkeypatch.setattr(speed, "c_kernel", lambda folder: {"c": None})
    table = speed.Table()
    speed.steps(table)
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "C kernel" in line)
    assert (row in line, table.missed) == (True, missed)


def test_a_rate_with_a_guard_at_zero_is_translated_for_the_other_solvers():
    model = sd.example("hes1")
    translation = import_module("translation").Translation(model)
    rates = [eval(rate, {}, translation.initial) for rate, *_ in translation.channels]
    assert rates == pytest.approx([model.value(reaction) for reaction in model.reactions])


@pytest.mark.slow
def test_the_benchmarks_own_call_of_stochpy_runs():
    assert import_module("rivals").stochpy_loop(0.2) > 0
