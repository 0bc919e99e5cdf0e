"""A pre-equilibration, or a measurement at time inf, waits for every change that is still to come."""

import numpy as np
import pandas
import pytest
from petab_tables import experiment

import sbml_sdde as sd

TURNOVER = "species X = 2; make: => X; k * u; decay: X => ; X; u = 2; "


def at_infinity(folder, model, formula="X"):
    return experiment(folder, sd.load(model), {0: {}}, [np.inf], formula).simulate()["simulation"].item()


def pre_equilibrated(folder, model):
    return experiment(folder, sd.load(model), {-np.inf: {}}, [0]).simulate()["simulation"].item()


LATE_CHANGES = {
    "event": "k = 1; at time >= 1440: k = 3",
    "instant": "k = 1; at time == 7e6: k = 3",
    "two events": "k = 1; at time >= 2e3: k = 5; at time >= 4e8: k = 3",
    "timer": "k = 1; set = 0; at X > 1, t0 = false: set = 5e4; at set > 0 && time > set: k = 3",
    "delayed event": "k = 1; at 5e4 after time >= 1: k = 3",
    "fading delay": "k = 1; d = 0; d' = -d; at time >= 3: d = 1e6; at d after d > 1: k = 3",
    "piecewise": "k := piecewise(1, time < 1e5, 3)",
    "smooth step": "k := 2 + tanh((time - 3e4) / 10)",
    "brief pulse": "k = 1; k' = 2 * exp(-((time - 9e3) / 2)^2) / (2 * sqrt(pi))",
    "slow drift": "k = 1; k' = 1e-11 * (3 - k)",
    "drift under a transient": "k = 1; k' = 1e-12 * (3 - k) + 0.03 * (v - w); v = 1; w = 1.001; w' = 0.03 * (v - w)",
    "drift to a threshold": "k = 1; w = 1; w' = 1e-10 * (2 - k) * (k < 2); at w > 1.001: k = 3",
}


@pytest.mark.parametrize("rest", [at_infinity, pre_equilibrated])
@pytest.mark.parametrize("change", LATE_CHANGES)
def test_a_late_change_is_waited_for(change, rest, tmp_path):
    assert rest(tmp_path, TURNOVER + LATE_CHANGES[change]) == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("rest", [at_infinity, pre_equilibrated])
def test_a_measured_input_is_followed_to_its_end(rest, tmp_path):
    table = pandas.Series([1, 1, 3], [0, 5e4, 6e4])
    assert rest(tmp_path, sd.load(TURNOVER + "k = 1").with_input("k", table)) == pytest.approx(6)


def test_a_late_event_is_waited_for_in_a_model_with_delays(tmp_path):
    model = sd.load(TURNOVER + LATE_CHANGES["event"].replace("1440", "9e3"))
    model = model.with_delay("make", 2, consuming=False)
    assert at_infinity(tmp_path, model) == pytest.approx(6)
    with pytest.warns(sd.AccuracyWarning, match="pre-equilibration ends as the experiment starts.*event"):
        assert pre_equilibrated(tmp_path, model) == pytest.approx(2)


def test_a_lag_that_grows_is_waited_for(tmp_path):
    model = "k := delay(w, lag); w = 1; lag = 1; at time >= 1: lag = 1e5; at time >= 2: w = 3"
    assert at_infinity(tmp_path, TURNOVER + model) == pytest.approx(6)


def test_a_brief_pulse_is_followed_through_many_delays_in_a_row(tmp_path):
    chain = "; ".join(f"w{n + 1} := delay(w{n}, 100)" for n in range(21))
    model = f"w0 = 0; at time >= 1: w0 = 1; at time >= 9: w0 = 0; {chain}; done = 0; at w21 > 0.5: done = 1"
    assert at_infinity(tmp_path, model, "done") == 1


def test_a_reported_rule_has_its_last_value(tmp_path):
    model = TURNOVER + "k = 1; z := X * piecewise(1, time < 1e5, 3); wave := sin(time)"
    assert at_infinity(tmp_path, model, "z") == pytest.approx(6)
    with pytest.raises(sd.SimulationError, match="At time inf the observable 'y' is nan"):
        at_infinity(tmp_path, model, "wave")


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (TURNOVER + "k = 1; at time >= 1e30: k = 3", 2),
        (TURNOVER + "k = 1; at sin(time) > 0.5 && X > 100: k = 3", 2),
        (TURNOVER + "k = 1; at sin(time / 9) > 0.5: k = 3", 6),
        (TURNOVER + "k := 3 * time / (1 + time)", 6),
        (TURNOVER + "k := 1 + time * exp(-time / 50)", 2),
        ("species X = 5; X => ; (2 + sin(time)) * X", 0),
        ("species X = 5; X => ; time * X", 0),
        ("species X = 5; => X; 2 * (2 + sin(time)); X => ; (2 + sin(time)) * X", 2),
        ("species X = 1, Y = 0, Z = 0; X => Y; 7e3 * X; Y => Z; 3e3 * Y; Z => X; 1.1e3 * Z", 33 / 320),
    ],
)
def test_what_changes_nothing_does_not_keep_a_model_from_rest(model, expected, tmp_path):
    assert at_infinity(tmp_path, model) == pytest.approx(expected, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("k = 1; dose: at sin(time / 2e3) < -0.5: X = X + 1", "event 'dose' keeps"),
        ("k := 1 + (sin(time / 500) > 0.99999)", "species 'X' keeps"),
        ("k = 1; k' = 1e-12", "keeps changing"),
    ],
)
def test_a_model_that_is_disturbed_for_ever_is_an_error(change, message, tmp_path):
    with pytest.raises(sd.SimulationError, match=message):
        at_infinity(tmp_path, TURNOVER + change)


@pytest.mark.parametrize("rest", [at_infinity, pre_equilibrated])
@pytest.mark.slow
def test_a_schedule_that_runs_on_without_doses_is_an_error(rest, tmp_path):
    with pytest.raises(sd.SimulationError, match="events keep changing the parameter 'due'"):
        rest(tmp_path, TURNOVER + "k = 1; d = 0; due = 24; at time >= due: X = X + d, due = due + 24")


@pytest.mark.slow
def test_a_long_schedule_that_ends_is_waited_for(tmp_path):
    doses = "k = 1; due = 24; at time >= due && due < 24000: X = X + 1, due = due + 24"
    assert at_infinity(tmp_path, TURNOVER + doses, "due") == 24000


def test_a_schedule_that_is_switched_off_in_its_trigger_comes_to_rest(tmp_path):
    doses = "k = 1; d = 0; due = 24; at d > 0 && time >= due: X = X + d, due = due + 24"
    assert pre_equilibrated(tmp_path, TURNOVER + doses) == pytest.approx(2)
