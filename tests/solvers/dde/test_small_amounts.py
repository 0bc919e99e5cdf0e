"""An amount that falls far below the absolute tolerance keeps its relative accuracy wherever that matters later."""

from math import cos, exp, log, pi, sin

import numpy as np
import pytest
from builder import build
from petab_tables import problem
from scipy import linalg, optimize, stats

import sbml_sdde as sd
from sbml_sdde.solvers.dde.integration import DdeRunner


def final(model, end, name, method="dde", **options):
    paths = {} if method == "dde" else {"paths": 1, "threads": 1}
    return sd.simulate(model, 0, end, 2, method=method, select=name, **paths, **options).mean[name][end]


def event(when, **values):
    return {"when": when, "set": values}


def ruled(start, events=(), rules=(), **rates):
    return build(parameters=start | dict.fromkeys(dict(rules)), rates=rates, rules=rules, events=events)


def treated(rate):
    return build(
        "kill: W => ; k*W",
        "grow: => W; g*W",
        species={"W": 1000},
        parameters={"k": rate, "g": 0},
        events=[event("time >= 14", k=0, g=rate)],
    )


def pest(rate):
    return ruled({"x": 0.5, "r": rate}, x="r*x*(1 - delay(x, 1))")


@pytest.fixture
def steps(monkeypatch):
    """Gets the number of steps of each run."""
    counts, run = [], DdeRunner.integrate
    monkeypatch.setattr(
        DdeRunner, "integrate", lambda *args: (counts.append((done := run(*args)).steps), done)[1]
    )
    return counts


@pytest.mark.parametrize("rate", [1, 1.5, 2, 5, 30])
def test_a_population_relapses_to_its_size_before_treatment(rate):
    assert final(treated(rate), 28, "W") == pytest.approx(1000, rel=1e-6)


@pytest.mark.parametrize(("rate", "expected"), [(4, 4.32254e-14), (5, 2.46841e-60), (6, 1.77249e-99)])
def test_a_pest_breaks_out_again_and_again(rate, expected):
    on_log_scale = ruled({"y": log(0.5), "r": rate}, y="r*(1 - exp(delay(y, 1)))")
    assert final(on_log_scale, 40, "y", rtol=1e-12, atol=1e-12) == pytest.approx(log(expected), abs=1e-5)
    assert final(pest(rate), 40, "x") == pytest.approx(expected, rel=2e-5, abs=0)


DECAY = {"x": 1, "z": 0}
RETURNS = {
    "seasons": (lambda: ruled({"z": 1}, z="-40*sin(time)*z"), 6 * pi, 1),
    "a negative value": (lambda: ruled({"z": -1}, z="(time - 12)*z"), 24, -1),
    "growth that slows": (lambda: ruled({"z": 1}, z="piecewise(-5, time < 10, 20 - time)*z"), 20, 1),
    "a long run": (lambda: ruled({"z": 1}, z="piecewise(-5, time < 14, 5, time < 28, 0)*z"), 1e7, 1),
    "an oscillation": (
        lambda: ruled({"z": 1, "v": 0}, z="v + (time - 12)*z", v="(time - 12)*v - z"),
        24,
        cos(24),
    ),
    "a faint rhythm": (
        lambda: ruled({"z": 1}, z="(piecewise(-10, time < 7, 0, time < 17, 10) + cos(100*time)/10)*z"),
        24,
        exp(sin(2400) / 1000),
    ),
    "frequent events": (
        lambda: ruled({"z": 1, "due": 0}, [event("time > due", due="due + 0.05")], z="(time - 12)*z"),
        24,
        1,
    ),
    "a mutant": (lambda: ruled(DECAY, x="-x", z="1e-200*x + 5*z"), 92, 1e-200 / 6 * exp(460)),
    "a late seed": (
        lambda: ruled(DECAY, x="1", z="piecewise(1e-30, x > 5.3, 0) + 5*z"),
        18.3,
        2e-31 * exp(70),
    ),
    "a seed by an event": (
        lambda: ruled(DECAY, [event("time > 1", z=1e-30)], x="1", z="5*z"),
        15,
        1e-30 * exp(70),
    ),
    "a seed from the past": (
        lambda: ruled(DECAY, x="-5*x", z="piecewise(0, time < 14, delay(x, 1) + 5*z)"),
        28,
        exp(5) / 10,
    ),
}
MAGNIFIED = {
    "a logarithm": (lambda: ruled({"x": 5}, rules={"z": "ln(x)"}, x="-100*x"), 3, log(5) - 300),
    "a logarithm in a rate": (lambda: ruled(DECAY, x="-10*x", z="ln(x)"), 10, -500),
    "a share": (
        lambda: ruled({"x": 1, "y": 1}, rules={"z": "x/(x + y)"}, x="-10*x", y="-10.1*y"),
        10,
        1 / (1 + exp(-1)),
    ),
    "a trigger": (lambda: ruled(DECAY, [event("x < 1e-200", z="time")], x="-10*x"), 100, 20 * log(10)),
    "the last cell": (lambda: ruled({"x": 1e12, "z": 0}, [event("x < 1", z="time")], x="-x"), 99, log(1e12)),
    "a threshold": (lambda: ruled(DECAY, x="-10*x", z="piecewise(1, x > 1e-30, 0)"), 10, 3 * log(10)),
    "a falling threshold": (
        lambda: ruled(DECAY, x="-10*x", z="piecewise(1, x > 0.01*exp(-9.5*time), 0)"),
        10,
        4 * log(10),
    ),
    "saturation": (lambda: ruled(DECAY, x="-10*x", z="x/(x + 1e-30)"), 10, 3 * log(10)),
    "a root": (lambda: ruled(DECAY, x="-10*x", z="x^0.01"), 10, 10 * (1 - exp(-1))),
    "an assignment": (lambda: ruled(DECAY, [event("time > 7", z="1e30*x")], x="-10*x"), 9, 1e30 * exp(-70)),
    "a later factor": (
        lambda: ruled(DECAY, x="-10*x", z="piecewise(1e30*x, time > 7, 0)"),
        10,
        1e29 * exp(-70),
    ),
}


@pytest.mark.parametrize("case", [*RETURNS, *MAGNIFIED])
def test_what_a_tiny_value_brings_about(case):
    model, end, expected = (RETURNS | MAGNIFIED)[case]
    assert final(model(), end, "z") == pytest.approx(expected, rel=5e-6)


@pytest.mark.parametrize("method", ["exact", "hybrid"])
@pytest.mark.parametrize("case", ["seasons", "a trigger"])
def test_a_rate_rule_between_jumps_keeps_a_tiny_value(case, method):
    model, end, expected = (RETURNS | MAGNIFIED)[case]
    assert final(model(), end, "z", method) == pytest.approx(expected, rel=3e-3)


def test_a_pest_between_jumps():
    assert final(pest(5), 40, "x", "exact") == pytest.approx(2.46841e-60, rel=3e-3, abs=0)


@pytest.mark.parametrize(
    "others",
    [
        {"y": "3*(0.7 - y)", "x": "(0.7 - y) - 5*x"},
        {"x": "-sqrt(x)"},
        {"x": "piecewise(-0.3, x > 0, 0)"},
    ],
    ids=["rounding", "a root", "a switch"],
)
def test_a_relapse_beside_a_variable_that_really_ends(others):
    model = ruled({"x": 1, "y": 0, "z": 1}, z="(time - 12)*z", **others)
    assert final(model, 24, "z") == pytest.approx(1, rel=1e-4)


def test_a_stiff_relapse():
    model = build(
        "kill: A => ; k*A",
        "grow: => A; g*A",
        "hide: A -> B; 1000*(A - B)",
        species={"A": 1000, "B": 0},
        parameters={"k": 10, "g": 0},
        events=[event("time >= 14", k=0, g=10)],
    )
    fall, rise = (linalg.expm(14 * np.array([[net - 1e3, 1e3], [1e3, -1e3]])) for net in (-10, 10))
    assert final(model, 28, "A") == pytest.approx(1000 * (rise @ fall)[0, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("delay", "transform"),
    [
        (0.1, lambda s: exp(-0.1 * s)),
        (sd.Uniform(0.05, 0.15), lambda s: (exp(-0.05 * s) - exp(-0.15 * s)) / (0.1 * s)),
        (sd.Gamma(4, 0.025), lambda s: (1 + 0.025 * s) ** -4),
    ],
    ids=["fixed", "uniform", "gamma"],
)
def test_a_relapse_by_delayed_births(delay, transform):
    """Once it has settled, the population changes at the root of its characteristic equation."""
    model = build(
        "kill: W => ; k*W",
        "birth: => W; 20*W",
        species={"W": 1000},
        parameters={"k": 30, "stop": 24},
        events=[event("time >= stop", k=10)],
        delayed={"birth": delay},
    )
    fall = optimize.brentq(lambda s: s + 30 - 20 * transform(s), -20, -0.1)
    rise = optimize.brentq(lambda s: s + 10 - 20 * transform(s), 0.1, 20)
    after_a_brief_treatment = final(model.with_values({"stop": 3}), 6, "W")
    assert final(model, 44, "W") == pytest.approx(
        after_a_brief_treatment * exp(21 * fall + 17 * rise), rel=1e-4
    )


def test_a_relapse_of_cells_that_divide_after_a_dwell_time():
    def cells(*reactions, **parts):
        model = build("divide: W => 2 W; W", *reactions, species={"W": 1000}, **parts)
        return final(model.with_dwell("divide", sd.Uniform(0.05, 0.15)), 28, "W")

    relapsed = cells("kill: W => ; k*W", parameters={"k": 12}, events=[event("time >= 14", k=2)])
    assert relapsed == pytest.approx(cells() * exp(-14 * 12 - 14 * 2), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "end", "name"),
    [
        (lambda: pest(7), 40, "x"),
        (lambda: ruled({"x": 1, "y": 1, "z": 0}, x="-10*x", y="-10.1*y", z="y/(x + y)"), 100, "z"),
        (
            lambda: build(
                "infect: => I; b*I",
                "recover: I => ; I",
                species={"I": 1000},
                parameters={"b": 2},
                events=[event("time >= 4", b=25)],
            ).with_dwell("recover", sd.Uniform(0.05, 0.15)),
            8,
            "I",
        ),
        (
            lambda: build(
                "kill: W => ; k*W",
                "birth: => W; g*W",
                species={"W": 1000},
                parameters={"k": 50, "g": 20},
                events=[event("time >= 1", g=0), event("time >= 3", k=-20)],
                delayed={"birth": sd.Gamma(4, 0.025)},
            ),
            8,
            "W",
        ),
    ],
    ids=["underflow", "a share of what has underflowed", "a pool that has emptied", "the tail of a delay"],
)
def test_what_no_tolerance_can_keep_is_warned_of(model, end, name):
    with pytest.warns(sd.AccuracyWarning) as caught:
        final(model(), end, name)
    assert any(f"'{name}' cannot be trusted from time {end} on" in str(one.message) for one in caught)


def test_an_overflow_after_an_underflow_names_its_cause():
    with pytest.raises(sd.SimulationError, match="'W' has grown from below 1e-240"):
        final(treated(100), 28, "W")


def test_what_an_event_has_wiped_out_stays_away():
    model = ruled({"z": 1}, [event("time > 10", z=0)], z="piecewise(-100, time < 11, 100)*z")
    assert final(model, 20, "z") == 0


def test_a_given_atol_is_all_that_small_values_get(steps):
    assert final(treated(5), 28, "W", atol=1e-40) == pytest.approx(1000, rel=1e-6)
    assert final(treated(5), 28, "W", atol=1e-6) != pytest.approx(1000, rel=0.01)
    assert len(steps) == 2


def test_a_mere_decay_takes_one_run_of_few_more_steps(steps):
    model = build("bind: A -> B; 5*A - B", "clear: A => ; 100*A/(1 + A)", species={"A": 1, "B": 0})
    assert final(model, 1000, "B") == 0
    final(model, 1000, "B", atol=1e-14)
    assert len(steps) == 2
    assert steps[0] < 1.3 * steps[1]


@pytest.mark.parametrize(
    ("formula", "noise", "scale", "measured", "expected"),
    [
        ("X", "0.5", "log", 4e-26, lambda x: stats.lognorm.logpdf(4e-26, 0.5, scale=x)),
        ("log(X)", "0.5", "lin", -58, lambda x: stats.norm.logpdf(-58, log(x), 0.5)),
        ("X", "0.1*X", "lin", 4e-26, lambda x: stats.norm.logpdf(4e-26, x, 0.1 * x)),
    ],
    ids=["a log scale", "a logarithm", "proportional noise"],
)
def test_a_likelihood_reads_a_tiny_observable(formula, noise, scale, measured, expected, tmp_path):
    found = problem(
        tmp_path,
        build("decay: X => ; k*X", species={"X": 5}, parameters={"k": 100}),
        version=1,
        parameter="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate / k|lin|1|200|100|1",
        condition="conditionId / c",
        observable="observableId|observableFormula|noiseFormula|observableTransformation / "
        f"y|{formula}|{noise}|{scale}",
        measurement=f"observableId|simulationConditionId|time|measurement / y|c|0.6|{measured}",
    )
    assert found.log_likelihood() == pytest.approx(expected(5 * exp(-60)), abs=1e-4)
