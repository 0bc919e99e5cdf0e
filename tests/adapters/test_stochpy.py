"""The real StochPy, through the adapter and on its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from builder import build
from checks import assert_moments
from scipy import integrate, stats

import sbml_sdde as sd

METHODS = ["stochpy-direct", "stochpy-nrm"]
both_methods = pytest.mark.parametrize("method", METHODS)

EVERY_KIND = build(
    "plain: => P; k*k2",
    "consume: 2 A => B; 0.05*A*(A - 1)",
    "copy: G => G + M; 4*G",
    "silence: G => ; G",
    "convert: C + D => 2 D; 0.1*C*D",
    "refill: => C; 2",
    "busy: E + S => E + Q; E*S/(1 + S)",
    "vanish: V => ; piecewise(exp(V/9), V > 1, 0.5)",
    "late: => L; 3*max(1, B)^0.5",
    "swap: U -> W; 2*U - W",
    species={"P": 0, "A": 9, "B": 0, "G": 2, "M": 0, "C": 5, "D": 3, "E": 2, "S": 6, "Q": 0, "V": 4, "L": 0}
    | {"U": 3, "W": 0, "idle": 5},
    parameters={"k": 0.5, "k2": 6},
    consuming={"consume": 0.7, "busy": 0.4, "vanish": 1},
    delayed={"copy": 1.2, "convert": 0.9, "late": 50},
)


def stochpy_processes():
    """A process pool in an earlier test leaves its resource tracker running."""
    return [one for one in psutil.Process().children() if "resource_tracker" not in " ".join(one.cmdline())]


@pytest.mark.parametrize("history", ["empty", "constant"])
@pytest.mark.slow
def test_both_methods_agree_with_the_exact_solver_on_every_kind_of_delay(history):
    report = sd.compare(
        EVERY_KIND, 1, 4, 4, methods=["exact", *METHODS], paths=[50_000, 1500, 1500], seed=1, history=history
    )
    assert (report.agrees, report.conclusive) == (True, True), report
    exact = report.results["exact"]
    noisy = (exact.sd > 0).values
    for method in METHODS:
        values = report.results[method].paths.to_dataarray().transpose("path", "time", "variable").values
        assert_moments(
            values[:, noisy], exact.mean.values[noisy], exact.sd.values[noisy], reference_paths=50_000
        )
        assert (values[:, ~noisy] == exact.mean.values[~noisy]).all()


@pytest.mark.slow
def test_a_reaction_with_products_at_both_ends():
    model = build("R: => A; 6", species={"A": 0, "B": 0}).sbml.replace(
        "<listOfProducts>",
        "<annotation><BioscrapeAnnotation><DelayType>type=fixed reactants= products=B delay=1</DelayType>"
        "</BioscrapeAnnotation></annotation><listOfProducts>",
    )
    result = sd.simulate(model, 0, 2, 3, method="stochpy-direct", paths=600, seed=1)
    assert_moments(result["A"][:, 1:], [6, 12], np.sqrt([6, 12]))
    np.testing.assert_array_equal(result["B"][:, 1:], result["A"][:, :-1])


@pytest.mark.slow
def test_units_rules_and_a_given_past():
    model = build(
        "make: => X; cell*level",
        concentrations={"X": 0, "S": 2},
        size=0.5,
        boundary=["S"],
        parameters={"level": None},
        rules={"level": "3*S"},
        delayed={"make": 1},
    )
    options = {"paths": 1500, "seed": 1, "system_size": 4, "history": {"[S]": 6}, "select": ["[X]", "level"]}
    result = sd.simulate(model, 0, 2, 3, method="stochpy-nrm", **options)
    assert_moments(result["[X]"][:, 1:] * 2, [36, 48], np.sqrt([36, 48]))
    assert (result["level"] == 6).all()


@both_methods
@pytest.mark.slow
def test_a_run_leaves_no_output_file_or_process_behind(method, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model = build("R: A => B; A", species={"A": 300, "B": 0}, consuming={"R": 1})
    result = sd.simulate(model, 0, 40, 41, method=method, paths=8, seed=3, threads=2)
    assert (result["B"][:, -1] == 300).all()
    assert (tuple(capfd.readouterr()), os.listdir(tmp_path), stochpy_processes()) == (
        ("", ""),
        [],
        [],
    )
    assert "stochpy" not in sys.modules


@pytest.mark.parametrize(
    ("law", "parts", "options", "message"),
    [
        ("A*time", {}, {}, "reaction 'R': its rate depends on time"),
        ("delay(A, 1)", {}, {}, r"delay\(\) in reaction 'R'"),
        ("A", {"parameters": {"k": 1}, "rates": {"k": "1"}}, {}, "rate rule of the parameter 'k'"),
        ("A", {"events": [{"when": "time > 1", "set": {"A": "1"}}]}, {}, "event 'E1'"),
    ],
)
def test_what_stochpy_cannot_do_is_refused(law, parts, options, message):
    with pytest.raises(sd.ModelError, match=f'{message}.*method="exact"'):
        sd.simulate(build(f"R: A => ; {law}", species={"A": 5}, **parts), method="stochpy-nrm", **options)


@pytest.mark.parametrize(("law", "message"), [("2.5 - A", "negative"), ("1/A", "infinite")])
@pytest.mark.slow
def test_a_bad_rate_is_named(law, message):
    model = build("fine: => B; 1", f"R: => A; {law}", species={"A": 0, "B": 0})
    with pytest.raises(sd.SimulationError, match=f"reaction 'R' is {message}"):
        sd.simulate(model, method="stochpy-direct", paths=1)


@pytest.mark.slow
def test_a_long_run_is_announced_and_can_be_stopped(capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("sbml_sdde.running.run.on_threads", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sd.simulate(sd.example("feedback_loop"), 0, 120, 2, method="stochpy-nrm", threads=1)
    assert "will take about" in capsys.readouterr().err
    assert stochpy_processes() == []


@pytest.mark.parametrize(
    "run",
    [
        lambda model: sd.simulate(model, 0, 10, 2, method="stochpy-nrm", threads=1),
        lambda model: sd.compare(model, 0, 10, 2, methods=["sdde", "stochpy-direct"], threads=1),
    ],
)
@pytest.mark.slow
def test_a_hopeless_run_is_refused_as_by_the_exact_solver(run, capsys, monkeypatch):
    monkeypatch.setattr("sbml_sdde.running.run.on_threads", lambda *_: pytest.fail("It started."))
    with pytest.raises(sd.SimulationError, match=r'so much happens.*method="sdde"'):
        run(build("R: A => ; A", species={"A": 1e14}))
    assert (capsys.readouterr().err, stochpy_processes()) == ("", [])


@pytest.mark.slow
def test_a_brief_burst_is_not_taken_for_a_hopeless_run(capsys, monkeypatch):
    monkeypatch.setattr("sbml_sdde.running.run.on_threads", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        sd.simulate(build("R: A => ; A", species={"A": 6e6}), 0, 1e5, 2, method="stochpy-nrm", paths=1)
    assert re.search(r"about [\d,]+ (seconds|minutes|hours)", capsys.readouterr().err)


@both_methods
@pytest.mark.slow
def test_a_normal_delay_is_cut_at_zero(method):
    model = build("J: => X; 200", species={"X": 0}, delayed={"J": sd.Normal(0.1, 1)})
    result = sd.simulate(model, 0, 2, 5, method=method, paths=100, seed=1, threads=1)
    cut = stats.truncnorm(-0.1, np.inf, loc=0.1)
    mean = np.array([200 * integrate.quad(cut.cdf, 0, time)[0] for time in (0.5, 1, 1.5, 2)])
    assert_moments(result["X"][:, 1:], mean, np.sqrt(mean))


@pytest.mark.parametrize("folder", ["José O'Neil", "张伟"])
@pytest.mark.slow
def test_a_user_folder_that_the_locale_cannot_spell(folder, tmp_path, monkeypatch):
    (home := tmp_path / folder).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(home))
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}
    for name, value in {"HOME": str(home), **legacy}.items():
        monkeypatch.setenv(name, value)
    model = build("R: A => B; A", species={"A": 30, "B": 0}, consuming={"R": 1})
    assert sd.simulate(model, 0, 40, 2, method="stochpy-nrm", paths=1, seed=1).mean["B"][40] == 30


@pytest.fixture(scope="module")
def traps(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    script = Path(__file__).with_name("stochpy_traps.py")
    out = subprocess.check_output(
        [sys.executable, script], cwd=home, env=os.environ | {"HOME": str(home)}, text=True
    )
    return json.loads(out.splitlines()[-1]) | {"lines": len(out.splitlines()), "home": os.listdir(home)}


def test_stochpy_prints_and_writes_to_the_home_folder(traps):
    assert traps["lines"] > 10
    assert "Stochpy" in traps["home"]


def test_stochpy_corrupts_a_parameter_whose_name_extends_another(traps):
    assert traps["replaced"].replace(" ", "") == "3.0*3.02"


def test_stochpy_seeds_every_path_alike(traps):
    assert len(set(traps["seeded"])) == 1


def test_stochpy_drops_pending_firings_when_a_catalyst_runs_out(traps):
    # About 100 firings begin before the catalyst goes. StochPy notices after the first has completed.
    assert traps["catalysed"] <= 1


def test_stochpy_undoes_a_delayed_start_wrongly_at_a_time_event(traps):
    assert min(traps["timed"]) == -1


def test_stochpy_mislabels_fixed_species_and_rules(traps):
    assert traps["labelled"]["twice"] == 7
    assert traps["labelled"]["F"] == 2 * traps["labelled"]["X"]


def test_stochpy_keeps_every_event(traps):
    assert traps["rows"] > 1500
