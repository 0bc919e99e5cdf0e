"""Events, by every method; and in the SDDE, each path with its own."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments, assert_share

import sbml_sdde as sd

every_method = pytest.mark.parametrize("method", ["dde", "sdde", "exact"])


def curve(method, *events, name="p"):
    """At times 0 to 6. `clock` is time as a state variable."""
    model = build(parameters={"p": 1, "q": 0, "clock": 0}, rates={"clock": "1"}, events=events)
    return sd.simulate(model, 0, 6, 7, method=method, paths=1, seed=1, select=name).mean[name].values


SETS_FIVE = {"set": {"p": "5"}}


@every_method
@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([{"when": "time >= 2", **SETS_FIVE}], [1, 1, 5, 5, 5, 5, 5]),
        ([{"when": "time > 2", **SETS_FIVE}], [1, 1, 1, 5, 5, 5, 5]),
        ([{"when": "time == 2", **SETS_FIVE}], [1, 1, 5, 5, 5, 5, 5]),
        ([{"when": "time >= 0", **SETS_FIVE}], [1] * 7),
        ([{"when": "time >= 0", "initially": False, **SETS_FIVE}], [5] * 7),
        ([{"when": "time >= 0.1", "delay": 2.9, **SETS_FIVE}], [1, 1, 1, 5, 5, 5, 5]),
        ([{"when": "2.5 < time < 2.5001", **SETS_FIVE}], [1, 1, 1, 5, 5, 5, 5]),
        ([{"when": "2.5 < clock < 2.51", **SETS_FIVE}], [1, 1, 1, 5, 5, 5, 5]),
        ([{"when": "delay(clock, 2) > 1.5", **SETS_FIVE}], [1, 1, 1, 1, 5, 5, 5]),
        ([{"when": "0.5 < time < 1.5", "delay": 2, **SETS_FIVE}], [1, 1, 1, 5, 5, 5, 5]),
        ([{"when": "0.5 < time < 1.5", "delay": 2, "persistent": False, **SETS_FIVE}], [1] * 7),
        ([{"when": "time > 0.5", "delay": 2, "set": {"p": "clock"}}], [1, 1, 1, 0.5, 0.5, 0.5, 0.5]),
        (
            [{"when": "time > 0.5", "delay": 2, "early": False, "set": {"p": "clock"}}],
            [1, 1, 1, 2.5, 2.5, 2.5, 2.5],
        ),
        ([{"when": "time > 0.5", "set": {"p": "q", "q": "p"}}], [1, 0, 0, 0, 0, 0, 0]),
        ([{"when": "time > 0.5", "set": {"q": "1"}}, {"when": "q > 0", **SETS_FIVE}], [1, 5, 5, 5, 5, 5, 5]),
        (
            [{"when": "rem(time, 0.25) > 0.125", "delay": 3, "early": False, "set": {"p": "p + 1"}}],
            [1, 1, 1, 1, 5, 9, 13],
        ),
        (
            [
                {"when": "time > 0.5", "priority": 1, "early": False, "set": {"p": "p + 1"}},
                {"when": "time > 0.5", "priority": "4*clock", "early": False, "set": {"p": "10*p"}},
            ],
            [1, 11, 11, 11, 11, 11, 11],
        ),
    ],
)
def test_semantics(method, events, expected):
    np.testing.assert_allclose(curve(method, *events), expected, rtol=1e-9)


@every_method
def test_a_change_of_volume_keeps_amounts(method):
    events = [{"when": "time >= 1", "set": {"cell": "4"}}, {"when": "time >= 2", "set": {"X": "5"}}]
    result = sd.simulate(
        build(concentrations={"X": 3}, size=2, events=events), 0, 2, 3, method=method, select=["X", "[X]"]
    )
    assert result.mean.values.tolist() == [[6, 3], [6, 1.5], [20, 5]]


@pytest.mark.parametrize("points", [2, 11])
@pytest.mark.parametrize("time", [3.7, np.pi])
def test_dosing_at_a_time(time, points):
    model = build(
        "clear: X => ; X", species={"X": 0}, events=[{"when": f"time >= {time}", "set": {"X": "X + 1e5"}}]
    )
    p = np.exp(time - 5)
    assert_moments(
        sd.simulate(model, 0, 5, points, paths=2000, seed=1)["X"][:, -1], 1e5 * p, np.sqrt(1e5 * p * (1 - p))
    )


def test_each_path_divides_at_its_own_time():
    model = build(
        "grow: => X; 1000",
        species={"X": 1000},
        parameters={"divisions": 0, "last": 0},
        events=[{"when": "X >= 2000", "set": {"X": "X/2", "divisions": "divisions + 1", "last": "time"}}],
    )
    options = {"seed": 1, "select": ["X", "divisions", "last"]}
    result = sd.simulate(model, 0, 3.5, 8, paths=2000, **options)
    assert result["X"].max() < 2000
    assert (result["divisions"][:, -1] == 3).all()
    # The third division waits for 3,000 firings.
    assert_moments(result["last"][:, -1], 3, np.sqrt(3000) / 1000)
    np.testing.assert_array_equal(
        sd.simulate(model, 0, 3.5, 8, paths=3, **options)["last"], result["last"][:3]
    )


def test_ties_in_priority_are_drawn_by_lot():
    events = [{"when": "time >= 1", "priority": 1, "set": {"p": str(value)}} for value in (1, 2, 3)]
    model = build(parameters={"p": 0}, events=events)
    by_path = sd.simulate(model, 0, 1, 2, paths=3000, seed=1)["p"][:, -1]
    by_seed = np.array(
        [sd.simulate(model, 0, 1, 2, method="dde", seed=seed).mean["p"][1] for seed in range(60)]
    )
    for value in (1, 2, 3):
        assert_share(by_path == value, 1 / 3, reference_paths=10**9)
        assert_share(by_seed == value, 1 / 3, reference_paths=10**9)
    assert sd.simulate(model, 0, 1, 2, method="dde", seed=5).seed == 5


def test_what_is_under_way_outlives_an_event():
    events = [{"when": "time >= 1", "set": {"A": "0"}}]
    model = build("R: A => B; A", species={"A": 1000, "B": 0}, consuming={"R": 2}, events=events)
    p = 1 - np.exp(-1)
    assert sd.simulate(model, 0, 5, 2, method="dde").mean["B"][5] == pytest.approx(1000 * p, 1e-7)
    assert_moments(
        sd.simulate(model, 0, 5, 2, paths=10_000, seed=1)["B"][:, -1], 1000 * p, np.sqrt(1000 * p * (1 - p))
    )


@every_method
@pytest.mark.parametrize(
    ("events", "message"),
    [
        (
            [{"when": "time >= 2", "delay": "-clock", **SETS_FIVE}],
            "At time 2 the delay of event 'E1' is negative",
        ),
        (
            [{"when": "time >= 2 && p > 0", "set": {"p": "-1"}}, {"when": "p < 0", "set": {"p": "1"}}],
            "At time 2 event 'E.' is triggered again and again",
        ),
    ],
)
def test_events_that_cannot_go_on(method, events, message):
    with pytest.raises(sd.SimulationError, match=message):
        curve(method, *events)


def test_what_has_no_stochastic_meaning_is_refused():
    def run(event):
        return sd.simulate(
            build("R: X => ; X", species={"X": 100}, parameters={"p": 0}, events=[event]),
            0,
            30,
            2,
            seed=1,
            select="p",
        )

    with pytest.raises(sd.ModelError, match="'E1' tests for equality"):
        run({"when": "X == 50", **SETS_FIVE})
    with pytest.raises(sd.SimulationError, match="At time 1 event 'E1' assigns a negative amount"):
        run({"when": "time >= 1", "set": {"X": "X - 90"}})
    with pytest.warns(sd.AccuracyWarning, match="fewer than 10 molecules"):
        assert run({"when": "X == 0", **SETS_FIVE}).mean["p"][30] == 5


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ({"when": "time == q + 0.5", "set": {"p": "p + 1", "q": "q + 0.71"}}, [1, 2, 4, 5, 6, 8, 9]),
        (
            {"when": "time == q + 0.5 && time < 2.5", "set": {"p": "p + 1", "q": "q + 1"}},
            [1, 2, 3, 3, 3, 3, 3],
        ),
        ({"when": "exp(-clock) == 0.1", **SETS_FIVE}, [1, 1, 1, 5, 5, 5, 5]),
        ({"when": "clock - 2.345 == 0", **SETS_FIVE}, [1, 1, 1, 5, 5, 5, 5]),
    ],
)
def test_equality_in_passing_fires_or_is_refused(event, expected):
    np.testing.assert_array_equal(curve("dde", event), expected)
    with pytest.raises((sd.ModelError, sd.SimulationError), match="event 'E1'"):
        curve("sdde", event)


@every_method
def test_a_jump_in_a_ruled_volume_creates_no_substance(method):
    events = [{"when": "time >= 1.5", "set": {"v": "2"}}]
    model = build(
        concentrations={"S": 1}, parameters={"v": 1}, rules={"cell": "v"}, rates={"S": "0"}, events=events
    )
    assert sd.simulate(model, 0, 2, 2, method=method, select=["S", "[S]"]).mean.loc[2].tolist() == [1, 0.5]


@every_method
def test_lateness_does_not_add_up_when_an_event_sets_its_own_clock(method):
    events = [{"when": "time - last >= 0.1", "set": {"last": "time", "count": "count + 1"}}]
    model = build(parameters={"last": 0, "count": 0}, events=events)
    count = sd.simulate(model, 0, 100.05, 1002, method=method, paths=1, select="count").mean["count"].iloc[-1]
    assert 995 <= count <= 1000


@every_method
def test_a_delayed_event_never_acts_early(method):
    assert curve(method, {"when": "time >= 1", "delay": "1 + pi*1e-7", **SETS_FIVE}).tolist() == [
        1,
        1,
        1,
        5,
        5,
        5,
        5,
    ]


@every_method
@pytest.mark.parametrize("dt", [None, 0.37])
@pytest.mark.parametrize(
    ("trigger", "times"),
    [
        ("time == 3.14159", [3.14159]),
        ("time == pi || time == pi + 1e-5", [np.pi, np.pi + 1e-5]),
        ("3*time == 1", [1 / 3]),
        ("time == 3 + 1e-9", [3]),
        ("sin(time) == 0.5", [np.pi / 6, 5 * np.pi / 6]),
        ("2.71828 <= time <= 2.718281", [2.71828]),
        ("time == pi && time < pi", []),
    ],
)
@pytest.mark.slow_but_every(5)
def test_an_instant_between_steps_is_met_once(method, dt, trigger, times):
    events = [{"when": trigger, "set": {"count": "count + 1", "sum": "sum + time"}}]
    model = build(parameters={"count": 0, "sum": 0}, events=events)
    final = sd.simulate(model, 0, 6, 3, method=method, dt=dt, paths=1).mean.loc[6]
    assert final.tolist() == [len(times), pytest.approx(sum(times), rel=1e-9)]


def test_a_rate_that_is_switched_on_at_an_instant():
    events = [{"when": "time == 3.14159", "set": {"k": "100"}}]
    model = build("R: => A; k", species={"A": 0}, parameters={"k": 0}, events=events)
    made = 100 * (33 - 3.14159)
    assert_moments(sd.simulate(model, 0, 33, 34, paths=4000, seed=1)["A"][:, -1], made, made**0.5)
