"""Options, and what happens when a run cannot go on."""

import os
import subprocess
import sys

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.solvers.sdde.kernel.loop import compile_kernel

LOOP = sd.example("feedback_loop")


def test_recorded_options_keep_a_history_and_a_selection():
    first = sd.simulate(LOOP, 0, 5, 6, paths=20, history={"Y": "100 + time"}, select=["[X]", "R4"])
    assert sd.simulate(first.model, **first.options).paths.identical(first.paths)


@pytest.mark.parametrize("method", ["sdde", "exact"])
def test_streamed_statistics_are_those_of_all_paths(method):
    model = build("R: => X; 100", species={"X": 1e12, "C": 0.1})
    everything = sd.simulate(model, 0, 1, 1001, method=method, paths=1001, seed=1)
    few = sd.simulate(model, 0, 1, 1001, method=method, paths=1001, seed=1, keep=3)
    gained = everything["X"] - 1e12
    np.testing.assert_allclose(few.mean["X"] - 1e12, gained.mean("path"), atol=1e-3)
    np.testing.assert_allclose(few.sd["X"], gained.std("path", ddof=1), rtol=1e-4)
    assert (few.mean["C"] == 0.1).all()
    assert (few.sd["C"] == 0).all()
    np.testing.assert_array_equal(few["X"], everything["X"][:3])


def test_changing_values_delays_or_the_step_compiles_nothing():
    sd.simulate(LOOP, 0, 1, 2, paths=1)
    compiled = compile_kernel.cache_info().misses
    changed = LOOP.with_values({"a": 0.004, "X": 500, "tau4": 0}).with_delay("R5", 0.001, consuming=True)
    sd.simulate(changed, 1, 3, 7, paths=40, dt=0.013, theta=0.3, system_size=7, history="empty", select="[Y]")
    assert compile_kernel.cache_info().misses == compiled


def test_select_takes_any_symbol():
    model = build(
        "R: X => ; k*X",
        species={"X": 100},
        size=4,
        parameters={"k": 2, "p": None},
        rules={"p": "delay(X, 1) + time"},
    )
    result = sd.simulate(model, 0, 2, 3, paths=3, seed=1, select=["time", "[X]", "X", "k", "R", "p"])
    assert list(result.mean) == ["[X]", "X", "k", "R", "p"]
    x = result["X"].values
    for name, expected in {
        "[X]": x / 4,
        "k": x * 0 + 2,
        "R": 2 * x,
        "p": x[:, [0, 0, 1]] + [0, 1, 2],
    }.items():
        np.testing.assert_allclose(result[name], expected)


def test_the_initial_state_holds_at_the_start():
    result = sd.simulate(
        build("R: => X; time", species={"X": 100}), 10, 12, 3, paths=2, seed=1, system_size=1e20
    )
    np.testing.assert_allclose(result.mean["X"], [100, 110.5, 122])


def test_dt_is_shortened_to_divide_the_output_interval():
    assert sd.simulate(LOOP, 0, 1, 2, paths=1, dt=0.03).options["dt"] == 1 / 34
    assert sd.simulate(LOOP, 0, 0.3, 4, paths=1, dt=0.01).options["dt"] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": 0}, "must be after start"),
        ({"end": np.inf}, "end must be a finite"),
        ({"points": 1}, "points must be"),
        ({"paths": 2.5}, "paths must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "SDE"}, "Did you mean 'sdde'"),
        ({"noise": "indep"}, "Did you mean 'independent'"),
        ({"form": None}, "form cannot be"),
        ({"theta": 2}, "theta must be"),
        ({"dt": 0}, "dt must be above zero"),
        ({"history": "const"}, "Did you mean 'constant'"),
        ({"history": {"x": 1}}, "Did you mean 'X'"),
        ({"history": {"X": "time"}}, "history of 'X' is -"),
        ({"system_size": -1}, "system_size must be"),
        ({"select": ["X", "tau"]}, "Did you mean 'tau"),
        ({"select": "X,Y"}, "as a list"),
        ({"select": 3}, "select must be"),
        ({"start": np.linspace(0, 1, 3)}, "start, end, points"),
        ({"history": {"X": "Y", "Y": 500}}, "'Y' would mean its initial value"),
        ({"history": {"X": "exp(t)"}}, "Did you mean 'time'"),
        ({"history": {"X": lambda: 1}}, "history of 'X' fails at time"),
        ({"threads": 0}, "threads must be"),
        ({"paths": 10**12, "keep": 10**12}, "GB.*`keep`"),
        ({"points": 10**12}, "GB.*`points`"),
        ({"dt": 1e-13}, "`dt`"),
        ({"end": 4, "dt": 5e-10}, "GB.*`dt`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(LOOP, **options)


@pytest.mark.parametrize("dt", [None, 0.001])
@pytest.mark.parametrize("delayed", [{}, {"bad": 100}])
def test_nan_names_its_time_and_reaction(dt, delayed):
    model = build("fine: => X; 50", "bad: => X; sqrt(2 - time)", species={"X": 100}, delayed=delayed)
    with pytest.raises(sd.SimulationError, match=r"At time (2|1\.99\d*) the rate of reaction 'bad'"):
        sd.simulate(model, 0, 5, 6, dt=dt)


def test_a_blow_up_names_its_time_and_reaction():
    with pytest.raises(sd.SimulationError, match=r"At time (1|0\.9).*'grow'"):
        sd.simulate(build("grow: X => 2 X; X^2/1e6", species={"X": 1e6}), 0, 5, 6)


def test_the_explicit_scheme_refuses_a_stiff_model_with_its_time_scale():
    with pytest.raises(sd.SimulationError, match=r"too stiff.*1e-09"):
        sd.simulate(build("R: A -> B; 1e9*(A - B)/2", species={"A": 100, "B": 100}), scheme="explicit")


def test_doubtful_runs_warn():
    with pytest.warns(sd.AccuracyWarning, match="dt=0.5 is too long for 'X'"):
        sd.simulate(LOOP, 0, 10, 11, paths=1, dt=0.5)
    with pytest.warns(sd.AccuracyWarning, match="steps over"):
        sd.simulate(
            build("R: => X; piecewise(9, 1.2 < time < 1.3, 0)", species={"X": 99}), 0, 5, 2, paths=1, dt=1
        )
    with pytest.warns(sd.AccuracyWarning, match="history has no effect"):
        sd.simulate(build("R: => X; delay(X, 1)", species={"X": 99}), 0, 1, 2, paths=1, history={"X": 5})


@pytest.mark.parametrize(
    ("law", "amount"), [("X => ; X", 0.02), ("X => ; X", 1e-15), ("=> X; 1000*(1 + X)", 0.02)]
)
def test_too_few_molecules_warn_until_the_size_is_given(law, amount):
    model = build(f"R: {law}", species={"X": amount})
    with pytest.warns(sd.AccuracyWarning, match="Too few molecules of 'X'.*system_size"):
        sd.simulate(model, 0, 0.001, 2, paths=2)
    assert sd.simulate(model, 0, 0.001, 2, paths=2, system_size=1e20).mean["X"][0] == amount


def test_progress_appears_only_when_wanted(capsys):
    sd.simulate(LOOP, 0, 1, 2, paths=20)
    assert capsys.readouterr() == ("", "")
    sd.simulate(LOOP, 0, 1, 2, paths=20, progress=True)
    assert "0/20" in capsys.readouterr().err


@pytest.mark.slow
def test_without_avx512_the_paths_are_the_same():
    script = """import sbml_sdde as sd
from sbml_sdde.codegen.machine import host
assert "+avx512" not in host().features
print(*sd.simulate(sd.example("hes1"), paths=40, seed=1, system_size=10, dt=0.5)["P"].values[:, -1])"""
    narrow = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"SBML_SDDE_AVX512": "0"}
    )
    here = sd.simulate(sd.example("hes1"), paths=40, seed=1, system_size=10, dt=0.5)["P"][:, -1]
    np.testing.assert_allclose(np.array(narrow.split(), float), here, rtol=1e-6)
