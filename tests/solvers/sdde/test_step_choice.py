"""Models that fool a careless choice of step."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments, at_zero, bound

import sbml_sdde as sd

pytestmark = pytest.mark.filterwarnings("ignore:Too few molecules")


@pytest.mark.parametrize("points", [1001, 6001])
def test_an_early_transient_in_a_long_run(points):
    model = build("make: => X; 1e6", "lose: X => ; X", species={"X": 0})
    result = sd.simulate(model, 0, 1000, points, paths=1000, seed=1)
    mean = 1e6 * (1 - np.exp(-result.mean.index[1:6].values))
    assert_moments(result["X"][:, 1:6], mean, np.sqrt(mean))


@at_zero
def test_stiffness_that_few_paths_meet():
    model = build(
        *["A: X => 2 X; 1.05*X", "B: X => ; X", "C: X => ; 5e-6*X^2", "D: Y -> W; 0.002*X*Y - 0.002*X*W"],
        species={"X": 2, "Y": 1000, "W": 1000},
    )
    result = sd.simulate(model, 0, 400, 3, paths=2000, seed=1)
    survivors = result["X"][:, -1] > 0
    assert 0 < survivors.mean() < 0.2
    assert_moments(result["Y"][survivors, -1], 1000, np.sqrt(500))


@at_zero
def test_births_that_balance_deaths():
    model = build("birth: X => 2 X; X", "death: X => ; X", species={"X": 20})
    assert_moments(sd.simulate(model, 0, 100, 11, paths=100_000, seed=1)["X"][:, -1], 20, np.sqrt(4000))


@pytest.mark.parametrize("method", ["sdde", "dde"])
@pytest.mark.parametrize(
    ("past", "total"),
    [
        (lambda t: 1e4 * (-1.1 < t < -1), 1000),
        ("piecewise(1e4, time > -0.01, 0)", 100),
        ("1e5*exp(50*time)", 2000),
    ],
)
def test_a_history_with_brief_features(method, past, total):
    model = build("R: A => B; A", species={"A": 0, "B": 0}, consuming={"R": 2})
    result = sd.simulate(
        model, 0, 1000, 2, paths=2, seed=1, method=method, history={"A": past}, system_size=1e12
    )
    assert result.mean["B"][1000] == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize("method", ["sdde", "dde"])
@pytest.mark.parametrize(
    ("law", "total"),
    [
        ("1000*exp(-((X - 3500)/100)^2)", 100 * np.sqrt(np.pi)),
        ("piecewise(100, X > 3300 && X < 3800, 0)", 50),
        ("piecewise(1e5, abs(time - 50.0003) < 1e-4, 0)", 20),
        ("delay(P, 2)", 1000),
    ],
)
def test_narrow_windows_in_a_rate(method, law, total):
    model = build(
        *["clock: => X; 1000", f"R: => Y; {law}", "lose: P => ; P"],
        species={"X": 0, "Y": 0, "P": None},
        initial={"P": "piecewise(1e4, -1.1 < time < -1, 0)"},
    )
    result = sd.simulate(model, 0, 100, 2, paths=2, seed=1, method=method, system_size=1e12)
    assert result.mean["Y"][100] == pytest.approx(total, rel=5e-3)


def test_a_constant_history_of_any_length():
    model = build("R: => B; 100", species={"B": 0}, delayed={"R": 1e300})
    assert_moments(sd.simulate(model, 0, 100, 2, seed=1, history="constant")["B"][:, -1], 10_000, 100)


def test_a_switch_long_after_time_zero():
    model = build("R: => X; piecewise(1e6, time >= 1700000005, 0)", species={"X": 0})
    result = sd.simulate(model, 1.7e9, 1.7e9 + 10, 3, seed=1)
    assert result["X"][:, 1].max() == 0
    assert_moments(result["X"][:, 2], 5e6, np.sqrt(5e6))


@pytest.mark.parametrize("dt", [0.05, 0.002])
@at_zero
@pytest.mark.slow
def test_shorter_steps_add_no_bias_at_zero(dt):
    model = build(
        *["infect: I => E + I; 0.8*I", "incubate: E => I; 5*E", "recover: I => R; I"],
        species={"E": 0, "I": 10, "R": 0},
        consuming={"incubate": 1.3},
    )
    cases = sd.simulate(model, 0, 150, 2, paths=2000, seed=1, dt=dt)["R"][:, -1]
    # An outbreak can end up to a molecule in debt, and every case causes five in all.
    assert abs(cases.mean() - 50) < 5 + bound(1) * cases.std() / np.sqrt(cases.size)


def test_a_species_below_one_molecule_warns_and_is_not_refined_for_ever():
    model = build("A: => I; 10", "B: I => ; 100*I", "D: => Z; 1000*I", species={"I": 100, "Z": 0})
    with pytest.warns(sd.AccuracyWarning) as warnings:
        result = sd.simulate(model, 0, 100, 11, paths=16, seed=1)
    assert any("Too few molecules of 'I'" in str(warning.message) for warning in warnings)
    assert result.options["dt"] > 1e-4
