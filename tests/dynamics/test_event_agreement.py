"""On generated models with events, every method gives what a plain reading of the SBML specification gives."""

import random
from fractions import Fraction
from itertools import count

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd

METHODS = ["dde", "sdde", "exact", "hybrid"]
END, EVENTS = 6, 5
TICK = Fraction(1, 10**9)
TRIGGERS = {
    "time >= t#": lambda now, t, _: now >= t,
    "time > t#": lambda now, t, _: now > t,
    "time == t#": lambda now, t, _: now == t,
    "time >= t# && time < t# + 0.7": lambda now, t, _: t <= now < t + Fraction("0.7"),
    "time > t# && flag == 0": lambda now, t, state: now > t and state["flag"] == 0,
    "flag > 0": lambda now, t, state: state["flag"] > 0,
    "rem(trace, 3) == 1": lambda now, t, state: state["trace"] % 3 == 1,
}
# Sums of these often tie, though not in floating point. The last two are on no grid.
TIMES = ["0", "0.1", "0.2", "0.3", "0.5", "1", "1", "2", "0.7182818", "0.7182819"]


def generated_events(draw):
    """`trace` records what executed, in which order, and from which values."""
    return [
        {
            "when": draw.choice([*TRIGGERS]),
            "delay": draw.choice([None, "d#", "d#", "d# + 0.1*flag"]),
            "priority": draw.choice([None, "p#", "p#", "p# - 3*flag"]),
            "set": {"trace": "rem(7*trace + #, 1000003)", **draw.choice([{}, {"flag": "1 - flag"}])},
            **{name: draw.random() < 0.5 for name in ("persistent", "early", "initially")},
        }
        for _ in range(EVENTS)
    ]


def numbered(part, number):
    if isinstance(part, dict):
        return {key: numbered(value, number) for key, value in part.items()}
    return part.replace("#", str(number)) if isinstance(part, str) else part


class Undecided(Exception):
    """A tie is drawn by lot, or the events never end."""


def by_the_specification(events, values, outputs):
    """In exact fractions. The instant just after a time is one `TICK` later."""
    state, held, pending, trace = {"trace": 0, "flag": 0}, [one["initially"] for one in events], [], []

    def value(formula, n):
        return values[f"{formula[0]}{n}"] + state["flag"] * Fraction(formula[2:-5].replace(" ", "") or 0)

    def assigned(n):
        results = {"trace": (7 * state["trace"] + n) % 1000003, "flag": 1 - state["flag"]}
        return {name: results[name] for name in events[n]["set"]}

    def settle(time, clock):
        for executed in count():
            for n, event in enumerate(events):
                holds = TRIGGERS[event["when"]](clock, values[f"t{n}"], state)
                if holds and not held[n]:
                    pending.append(
                        (time + (value(event["delay"], n) if event["delay"] else 0), n, assigned(n))
                    )
                if not holds and not event["persistent"]:
                    pending[:] = [one for one in pending if one[1] != n]
                held[n] = holds
            due = [one for one in pending if one[0] <= time]
            if not due:
                return
            ranks = [value(events[n]["priority"], n) if events[n]["priority"] else -np.inf for _, n, _ in due]
            best = [one for one, rank in zip(due, ranks, strict=True) if rank == max(ranks)]
            if executed > 50 or (best[1:] and max(ranks) > -np.inf):
                raise Undecided
            pending.remove(best[0])
            state.update(best[0][2] if events[best[0][1]]["early"] else assigned(best[0][1]))

    switches = [values[f"t{n}"] + later for n in range(EVENTS) for later in (0, Fraction("0.7"))]
    time = Fraction(0)
    while time <= END:
        settle(time, time)
        trace += [state["trace"]] * (time in outputs)
        settle(time, time + TICK)
        time = min(one for one in [*switches, *outputs, *(one[0] for one in pending), END + 1] if one > time)
    return trace


def trace_by(method, model, outputs, **options):
    try:
        result = sd.simulate(
            model, times=[*map(float, outputs)], method=method, paths=1, seed=1, select="trace", **options
        )
    except sd.SimulationError as error:
        assert "again and again" in str(error)  # noqa: PT017
        return None
    return result.mean["trace"].tolist()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow_but_every(8)
def test_every_method_agrees(seed):
    draw, checked = random.Random(seed), 0
    events, names = generated_events(draw), [f"{kind}{n}" for kind in "tdp" for n in range(EVENTS)]
    model = build(
        parameters=dict.fromkeys(["trace", "flag", *names], 0), events=[*map(numbered, events, count())]
    )
    while checked < 8:
        values = {name: Fraction(draw.choice("1234" if name[0] == "p" else TIMES)) for name in names}
        outputs = sorted({Fraction(END), *(Fraction(draw.randrange(40), 10) for _ in range(12))})
        changed = model.with_values({name: float(value) for name, value in values.items()})
        traces = [trace_by(method, changed, outputs) for method in METHODS]
        traces.append(trace_by("sdde", changed, outputs, dt=draw.choice([0.37, 10])))
        try:
            traces.append(by_the_specification(events, values, outputs))
            checked += 1
        except Undecided:
            checked += 0.25
        assert traces == [traces[0]] * len(traces), (events, values, outputs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_tie_without_priorities_goes_by_the_time_of_triggering(method, order):
    events = [
        {"when": "time >= 2", "delay": 1, "set": {"x": "1"}},
        {"when": "time >= 1", "delay": 2, "set": {"x": "2"}},
    ]
    assert (
        sd.simulate(build(parameters={"x": 0}, events=events[::order]), 0, 4, 2, method=method).mean["x"][4]
        == 1
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", ["1/x", "x/x"])
def test_an_assignment_without_a_finite_value_is_an_error(method, formula):
    model = build(parameters={"x": 0}, events=[{"when": "time >= 1", "set": {"x": formula}}])
    with pytest.raises(sd.SimulationError, match="At time 1 event 'E1' assigns"):
        sd.simulate(model, 0, 2, 3, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("other", ["time - floor(time/0.4)*0.4 >= 0.2", "time >= 1.40000000000001"])
def test_another_trigger_does_not_move_an_event_past_its_output(method, other):
    events = [{"when": "time >= 1", "delay": 0.4, "set": {"u": "1"}}, {"when": other, "set": {"n": "n + 1"}}]
    model = build(parameters={"u": 0, "n": 0}, events=events)
    assert sd.simulate(model, times=[1.4, 2.7], method=method, paths=1).mean["u"].tolist() == [1, 1]


@pytest.mark.parametrize("method", ["dde", "sdde", "exact", "hybrid"])
@pytest.mark.parametrize("start", [-2, -40, -0.7])
def test_an_event_at_time_zero_shows_there_in_a_run_that_began_earlier(method, start):
    model = build("R: => X; 100", species={"X": 500}, parameters={"k": 1}).with_event("time >= 0", {"k": 9})
    result = sd.simulate(model, start, times=[0, 1, 3], method=method, select="k", paths=1, seed=1)
    assert result.mean["k"].tolist() == [9, 9, 9]
