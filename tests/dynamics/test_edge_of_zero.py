"""Rates and triggers where a population ends."""

import math
from itertools import product

import numpy as np
import pytest
from builder import build
from checks import assert_moments, assert_share, at_zero

import sbml_sdde as sd

every_method = pytest.mark.parametrize("method", ["dde", "sdde", "exact"])
few_molecules = pytest.mark.filterwarnings("ignore:Too few molecules")


def last(model, end, name, method, **options):
    return sd.simulate(model, 0, end, 4, method=method, select=name, seed=1, **options)[name].values[:, -1]


@pytest.mark.slow
@at_zero
@few_molecules
@pytest.mark.parametrize(
    ("method", "law"),
    [
        *product(["sdde", "exact"], ["3*S*I/(S + I)", "S*force", "3*(S/(S + I))*I", "3*S*I*(S + I)^-1"]),
        ("stochpy-direct", "S*force"),
    ],
)
def test_an_epidemic_that_takes_everyone_ends(method, law):
    model = build(
        f"infect: S + I => 2 I; {law}",
        "die: I => ; I",
        species={"S": 60, "I": 15},
        parameters={"force": None},
        rules={"force": "3*I/(S + I)"},
    )
    result = sd.simulate(model, 0, 40, 3, method=method, paths=8, seed=1, select=["S", "I", "infect"])
    assert (result["S"][:, -1] == 0).any()
    assert (result["I"][:, -1] == 0).all()
    assert (result["infect"][:, -1] == 0).all()


@few_molecules
@every_method
@pytest.mark.parametrize(
    "law",
    ["N*ln(1000/N)", "k*ln(N)", "N/k", "N*(1/k)", "(N/(N + M))^2", "delay(N/(N + M), 1)", "k/k", "N*M/M"],
)
@pytest.mark.parametrize("delayed", [{}, {"grow": 0.5}])
@pytest.mark.slow_but_every(5)
def test_zero_times_or_over_anything_is_zero(method, law, delayed):
    reactions = f"grow: => N; {law}", "lose: M => ; M", f"feed: => X; 500 + {law}"
    model = build(*reactions, species={"N": 0, "M": 0, "X": 0}, parameters={"k": 0}, delayed=delayed)
    result = sd.simulate(model, 0, 2, 2, method=method, paths=200, seed=1, history="constant")
    assert (result["N"] == 0).all()
    if method == "dde":
        assert result.mean["X"][2] == pytest.approx(1000)
    else:
        assert_moments(result["X"][:, -1], 1000, 1000**0.5)


@every_method
def test_something_over_zero_is_still_an_error(method):
    model = build("grow: => N; M/N", "lose: M => ; M", species={"N": 0, "M": 50})
    with pytest.raises(sd.SimulationError, match="'grow' is infinite or NaN"):
        sd.simulate(model, 0, 1, 2, method=method)


def test_the_slope_of_a_vanishing_rate_is_kept():
    model = build(
        "infect: S + I => 2 I; 3*S*I/(S + I)",
        "recover: I => S; I",
        species={"S": 100, "I": 0},
    )
    assert sd.linearize(model, guess={"I": 0}).roots[0] == pytest.approx(2)


def test_a_hill_law_outlasts_its_regulator():
    model = build("lose: R => ; 50*R", "make: => P; 100*R^0.7/(1 + R^0.7)", species={"R": 100, "P": 0})
    expected = 100 / 35 * math.log(1 + 100**0.7)
    assert last(model, 1000, "P", "dde") == pytest.approx(expected, rel=1e-7)
    delayed = model.with_delay("make", 3, consuming=False)
    assert last(delayed, 1000, "P", "dde") == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("scale", [1, 1e-12])
@pytest.mark.parametrize("exponent", [0.2, 0.5, 0.9])
def test_a_root_drains_a_species_in_finite_time(exponent, scale):
    model = build(
        f"drain: A => B; {4 * scale}*(A/{scale})^n",
        species={"A": 100 * scale, "B": 0},
        parameters={"n": exponent, "level": None},
        rules={"level": "sqrt(A)"},
    )
    result = sd.simulate(model, 0, 20, 11, method="dde", select=["A", "B", "level"]).mean
    left = np.maximum(100 ** (1 - exponent) - 4 * (1 - exponent) * result.index, 0) ** (1 / (1 - exponent))
    np.testing.assert_allclose(result["A"] / scale, left, rtol=1e-6, atol=1e-9)
    assert result.loc[20].tolist() == [0, pytest.approx(100 * scale), 0]


def test_the_root_of_a_free_pool_and_the_logarithm_of_a_dying_one():
    pool = build("fill: => A; 4*sqrt(100 - A)", species={"A": 0})
    assert last(pool, 10, "A", "dde") == pytest.approx(100, rel=1e-6)
    tumour = build("grow: => N; 0.1*N*ln(1000/N)", "kill: N => ; 50*N", species={"N": 100})
    assert 0 <= last(tumour, 1000, "N", "dde") < 1e-9


@every_method
def test_a_rate_rule_drains_a_variable_in_finite_time(method):
    model = build(parameters={"y": 100, "sum": 0}, rates={"y": "-4*sqrt(y)", "sum": "y^0.5"})
    assert last(model, 10, "sum", method, paths=1) == pytest.approx(25, rel=1e-4)


@every_method
def test_the_root_of_what_is_truly_negative_is_an_error(method):
    model = build(parameters={"y": 3, "sum": 0}, rates={"y": "-1", "sum": "sqrt(y)"})
    with pytest.raises(sd.SimulationError, match=r"At time (3|2\.9)"):
        last(model, 5, "sum", method)


def time_of(trigger, *reactions, **parts):
    parts["parameters"] = {"T": -1, **parts.get("parameters", {})}
    return build(*reactions, **parts, events=[{"when": trigger, "set": {"T": "time"}}])


@pytest.mark.parametrize("end", [30, 3000])
@pytest.mark.parametrize(
    "trigger", ["A == 0", "A <= 0", "A < 0", "A + B == 0", "delay(A, 1) == 0", "B <= 0", "B == 0 && time > 1"]
)
@pytest.mark.slow_but_every(3)
def test_an_exponential_decay_never_arrives(trigger, end):
    by_reactions = time_of(trigger, "R: A => B; 3*A", "S: B => ; 2*B", species={"A": 50, "B": 0})
    assert last(by_reactions, end, "T", "dde") == -1
    by_rules = time_of(trigger, parameters={"A": 50, "B": 0}, rates={"A": "-3*A", "B": "3*A - 2*B"})
    for method in ("dde", "exact"):
        assert last(by_rules, end, "T", method, paths=1) == -1


def test_a_rate_rule_that_underflows_does_not_overtake_a_slower_decay():
    model = time_of("A > B", parameters={"A": 1, "B": 2}, rates={"A": "-3*A", "B": "-B"})
    assert last(model, 400, "T", "exact", paths=1) == -1


@pytest.mark.parametrize("method", ["dde", "exact"])
@pytest.mark.parametrize(("trigger", "turns"), [("x == 0", [0.5, 1.5, 2.5, 3.5]), ("x >= 0", [1.5, 3.5])])
def test_a_swing_through_zero_is_met_each_time(method, trigger, turns):
    events = [{"when": trigger, "set": {"T": "T + time"}}]
    model = build(parameters={"x": 1, "v": 0, "T": 0}, rates={"x": "v", "v": "-x"}, events=events)
    assert last(model, 12, "T", method, paths=1) == pytest.approx(math.pi * sum(turns), rel=1e-6)


def test_a_limit_is_not_met_while_it_is_still_approached():
    assert last(time_of("B == 50", "R: A => B; A", species={"A": 50, "B": 0}), 30, "T", "dde") == -1


@pytest.mark.parametrize("method", ["dde", "exact"])
@pytest.mark.parametrize("trigger", ["A == 0", "A <= 0"])
@pytest.mark.parametrize(
    ("rule", "time", "error"),
    [("-5", 20, 1e-12), ("-4*sqrt(A)", 5, 1e-5), ("-A - 1e-3", math.log(1e5 + 1), 1e-5)],
)
def test_what_does_arrive_at_zero_triggers(method, trigger, rule, time, error):
    model = time_of(trigger, parameters={"A": 100}, rates={"A": rule})
    assert last(model, 30, "T", method, paths=1) == pytest.approx(time, rel=error)


@pytest.mark.parametrize("method", ["dde", "exact"])
def test_an_event_that_empties_a_variable_triggers_the_next(method):
    events = [{"when": "time >= 2", "set": {"A": "0"}}, {"when": "A == 0", "set": {"T": "time"}}]
    model = build(parameters={"A": 50, "T": -1}, rates={"A": "-A"}, events=events)
    assert last(model, 5, "T", method, paths=1) == 2


@pytest.mark.parametrize("trigger", ["A <= 0", "A == 0", "A < 1", "A + B < 3", "delay(A, 1) <= 0"])
@pytest.mark.parametrize("end", [30, 3000])
def test_the_sdde_doubts_a_trigger_on_the_last_molecules(trigger, end):
    model = time_of(trigger, "R: A => ; A", "S: B => ; 2*B", species={"A": 50, "B": 20})
    with pytest.warns(sd.AccuracyWarning, match="trigger of event 'E1' depends on fewer than 10.*exact"):
        last(model, end, "T", "sdde", paths=16)


def test_the_time_of_extinction_is_exact_and_a_high_threshold_raises_no_doubt():
    model = time_of("A <= 0", "R: A => ; A", species={"A": 50})
    waits = 1 / np.arange(1, 51)
    assert_moments(last(model, 30, "T", "exact", paths=4000), waits.sum(), np.linalg.norm(waits))
    half = time_of("A <= 2500", "R: A => ; A", species={"A": 5000})
    assert_share(last(half, 30, "T", "sdde") < math.log(2), 0.5, reference_paths=1e9, rounding=0.1)
