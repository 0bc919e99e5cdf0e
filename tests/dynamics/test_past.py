"""`delay()` means the same in every method."""

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd

pytestmark = pytest.mark.parametrize("method", ["dde", "sdde", "exact", "hybrid"])


def read(method, lag, times, *, when="time >= 1", start=0, **parts):
    """`p` jumps from 1 to 5."""
    events = [{"when": when, "set": {"p": "5"}, "initially": False}]
    model = build(parameters={"p": 1, "old": 0}, rules={"old": f"delay(p, {lag})"}, events=events, **parts)
    return sd.simulate(model, start, times=times, method=method, paths=1, select="old").mean["old"].tolist()


@pytest.mark.parametrize("lag", ["2", "2 + 0*time*p"])
def test_a_jump_stays_a_jump_and_has_the_value_after_it(method, lag):
    assert read(method, lag, [2.9, 2.99999, 3, 3.00001, 4]) == [1, 1, 5, 5, 5]


def test_rounding_does_not_hide_a_jump(method):
    assert read(method, 0.2, [0.3, 1], when="time >= 0.1") == [5, 5]


def test_an_event_at_the_start_leaves_the_time_before_alone(method):
    assert read(method, 1, [0, 0.5, 1, 2], when="time >= 0") == [1, 1, 5, 5]


def test_before_the_start_the_initial_formula_holds(method):
    assert read(method, 2, [0, 1.5, 4], initial={"p": "1 + time"}) == pytest.approx([-1, 0.5, 5])


def test_a_rate_feels_an_earlier_jump_on_time(method):
    events = [{"when": "time >= 1", "set": {"p": "1"}}]
    model = build(parameters={"p": 0, "sum": 0}, rates={"sum": "delay(p, 2)"}, events=events)
    result = sd.simulate(model, 0, 5, 6, method=method, paths=1, dt=0.5, select="sum")
    np.testing.assert_allclose(result.mean["sum"], [0, 0, 0, 0, 1, 2], atol=1e-6)


@pytest.mark.parametrize("lag", ["0.3 - 0.1 - 0.2", "time*(0.3 - 0.1 - 0.2)"])
def test_a_lag_may_miss_zero_by_rounding(method, lag):
    assert read(method, lag, [0.5, 1, 2]) == [1, 5, 5]


def test_a_negative_lag_has_no_value(method):
    with pytest.raises(sd.ModelError, match="lag of -1e-06"):
        read(method, "-1e-6", [2])
    with pytest.warns(sd.AccuracyWarning, match="'old' is infinite or NaN, first at time 2"):
        assert np.isnan(read(method, "2 - 1e-6 - time", [1.5, 2])).tolist() == [False, True]
