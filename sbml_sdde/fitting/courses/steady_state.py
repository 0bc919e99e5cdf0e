"""Finds a steady state by simulation, so that events count and an unstable state is never taken.

The model is run for ever longer spans of time, called *waits*. It is at rest when nothing changes in the
second half of a wait, and no change is still to come: from a delay, from a formula that reads the time, or
from a drift that is too slow to show within the wait.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.delays import delay_of
from ...network.expression import ONE, TIME, ZERO, Expr, number, symbol, walk
from ...network.numeric import Floats
from ...network.parts import Assignment, RandomDelay
from ...network.starting import GivenSlopes, Slope, StartingSlopes
from ...network.system import System, for_any_values
from ...solvers.dde.sensitivities.solution import NotDifferentiableError
from ...support.errors import SimulationError
from .frozen_state import HORIZON, FrozenState

Solve = Callable[[System, float, Floats, Mapping[str, Expr]], Floats]
"""A function of a system, a start, times and outputs, which returns the values by output and time."""
Differentiate = Callable[[System, float, Floats, Mapping[str, Expr]], tuple[Floats, Floats]]
"""Like `Solve`, but it also returns the derivatives by output, time and unknown."""
Starts = Callable[[float], tuple[float, float]]
"""A function from the length of a wait to the times at which the run and the wait begin."""

_EARLY_FRACTIONS = np.append(0, np.geomspace(1e-4, 0.3, 8))
"""The fractions of a wait at which the state is sampled early on, to learn how large each variable gets."""
_LATE_FRACTIONS = 0.999 * np.sqrt(np.linspace(0.25, 1, 32))
"""The fractions at which the second half of a wait is sampled. They are uneven, so no oscillation hides
between them.
"""
_FRACTIONS = np.append(_EARLY_FRACTIONS, _LATE_FRACTIONS)
_MOST_WAITS_FOR_SLOPES = 8
_REST_RTOL = 1e-6
"""A variable at rest may change by this fraction of its final value."""
_NEGLIGIBLE_FRACTION = 1e-10
"""A variable at rest may also change by this fraction of its largest value, so that a decay to zero ends."""
_SHORTEST_WAIT = 1e3
"""The shortest first wait, in the model's unit of time. A model with delays and without events may start with
a shorter wait.
"""
_RESOLUTION = 1e-13
"""A smaller relative change of a variable is rounding error."""
_MOST_BUSY_WAITS = 3
"""Events that keep changing a variable throughout this many waits in a row count as endless.

Each wait is several times longer than the last, so going on would cost ever more events.
"""


class SteadyState(NamedTuple):
    wait: float
    """The length of the run that reached the steady state."""
    values: Floats
    """The values of the state variables at rest."""
    slopes: Floats | None = None
    """Their derivatives by variable and unknown, if those were asked for."""


def pre_equilibrate(system: System, solve: Solve, start: float, span: float) -> SteadyState:
    """Brings the system to rest before an experiment that lasts `span`.

    With delays, the wait ends at the experiment's `start`, since it becomes the history. Otherwise time runs
    from 0.
    """
    if not system.states:
        return SteadyState(span, np.empty(0))
    until = start if has_delays(system) else np.inf
    return _run_to_rest(system, solve, span, _starts_before(system, start), {}, until)[0]


def _starts_before(system: System, start: float) -> Starts:
    return (lambda wait: (start - wait, start - wait)) if has_delays(system) else lambda _: (0, 0)


def at_infinity(
    system: System, solve: Solve, begin: float, end: float, span: float, outputs: Mapping[str, Expr]
) -> tuple[SteadyState, Floats]:
    """The steady state of a run that starts at `begin` and waits from `end` on, and the outputs there.

    An output without a limit is NaN.
    """
    rest, values = _run_to_rest(system, solve, span, lambda _: (begin, end), outputs)
    frozen = FrozenState(system, rest.values, begin)
    for row, formula in enumerate(outputs.values()):
        if TIME in walk(formula):
            values[row] = frozen.limit(formula, _REST_RTOL)
    return rest, values


def slopes_at_rest(
    system: System, differentiate: Differentiate, start: float, rest: SteadyState
) -> SteadyState:
    """The steady state of a pre-equilibration with its `slopes`, and with a wait in which those settle too."""
    if not system.states:
        return rest
    wait, slopes = _settled_slopes(system, differentiate, _starts_before(system, start), rest.wait, {})
    return SteadyState(wait, rest.values, slopes)


def slopes_at_infinity(
    system: System,
    differentiate: Differentiate,
    begin: float,
    end: float,
    rest: SteadyState,
    outputs: Mapping[str, Expr],
) -> Floats:
    """The derivatives of the outputs of `at_infinity`, by output and unknown."""
    if TIME in walk(*outputs.values()):
        raise NotDifferentiableError
    return _settled_slopes(system, differentiate, lambda _: (begin, end), rest.wait, outputs)[1][
        len(system.states) :
    ]


def _settled_slopes(
    system: System, differentiate: Differentiate, starts: Starts, wait: float, outputs: Mapping[str, Expr]
) -> tuple[float, Floats]:
    """A wait after which the derivatives of the variables and outputs are at rest, and those derivatives.

    A model that starts at its steady state is at rest at once, but its derivatives are not.
    """
    wanted = _variables(system) | dict(outputs)
    for _ in range(_MOST_WAITS_FOR_SLOPES):
        begin, origin = starts(wait)
        values, slopes = differentiate(system, begin, origin + wait * _FRACTIONS, wanted)
        late, sizes = slopes[:, len(_EARLY_FRACTIONS) :], abs(values).max(axis=1)[:, None]
        allowed = _REST_RTOL * abs(late[:, -1]) + 100 * _NEGLIGIBLE_FRACTION * (
            sizes + abs(slopes).max(axis=1)
        )
        if (np.ptp(late, axis=1) <= allowed).all():
            return wait, late[:, -1]
        wait *= 5
    raise NotDifferentiableError


def _variables(system: System) -> dict[str, Expr]:
    return {f"variable {name}": symbol(name) for name in system.states}


def _run_to_rest(
    system: System,
    solve: Solve,
    span: float,
    starts: Starts,
    outputs: Mapping[str, Expr],
    until: float = np.inf,
) -> tuple[SteadyState, Floats]:
    """Returns the steady state and the outputs there, or raises `SimulationError` with the reason why there
    is none.

    Changes that are due after `until` are ignored.
    """
    count, (timed, waiting_times) = len(system.states), _with_waiting_times(system)
    wanted = _variables(system) | waiting_times | dict(outputs)
    wait, growth, longest_wait = max(10 * span, _SHORTEST_WAIT), 10, 10 * HORIZON
    # With delays, waits start shorter and grow more slowly: runs cost more, and the experiment repeats the
    # wait.
    if has_delays(system):
        wait, growth = max(span, 20 * longest_delay(system), _SHORTEST_WAIT * bool(system.events)), 4
    # A dwell time can limit the solver's step, and a longer run would blur a random delay in the experiment.
    if any(one.dwell or (isinstance(one.delay, RandomDelay) and until < np.inf) for one in system.channels):
        longest_wait = 3e5 * wait
    elif until < np.inf:  # The experiment is part of the same run, and needs some of the digits of its times.
        longest_wait = max(3e5 * wait, 1e9 * max(span, longest_delay(system)))
    last_amplitude, undamped_waits, was_calm, busy_waits = np.inf, 0, False, np.zeros(count, int)
    while True:
        begin, origin = starts(wait)
        times = origin + wait * _FRACTIONS
        values = solve(timed, begin, times, wanted)
        states, times = values[:count], times[len(_EARLY_FRACTIONS) :]
        late, needed = states[:, len(_EARLY_FRACTIONS) :], 0.0
        changes = np.ptp(late, axis=1)
        allowed = _REST_RTOL * abs(late[:, -1]) + _NEGLIGIBLE_FRACTION * abs(states).max(axis=1)
        busy_waits = (busy_waits + 1) * (_is_stepped_throughout(system, late) & (changes > allowed))
        if busy_waits.max(initial=0) == _MOST_BUSY_WAITS:
            reason = f"events keep changing the {system.describe(system.states[busy_waits.argmax()])}"
            break
        frozen = FrozenState(system, late[:, -1], begin)
        if not (is_calm := bool((changes <= allowed).all())):
            row = int(np.argmax(changes / (allowed + 1e-300)))
            oscillates = abs(np.diff(late[row])).sum() > 3 * changes[row]
            undamped_waits, last_amplitude = (
                (undamped_waits + 1) * bool(oscillates and changes[row] > 0.8 * last_amplitude),
                changes[row],
            )
            reason = f"the {system.describe(system.states[row])} keeps {'oscillating' if oscillates else 'changing'}"
        elif change := frozen.next_change(times[0], times[-1], until, allowed):
            undamped_waits, needed = (
                (undamped_waits + 1) * (change.time <= times[-1]),
                3 * (change.time - origin),
            )
            reason = f"{change.cause} keeps changing it over time"
        elif (needed := 4 * _time_through_delays(system, values[count : count + len(waiting_times)])) > wait:
            reason = "something is always under way"
        elif drifting := _drifting(frozen, times, late, despite_slowing=not was_calm):
            reason = f"the {system.describe(system.states[drifting[0]])} keeps changing"
        else:
            return SteadyState(wait, late[:, -1]), values[count + len(waiting_times) :, -1]
        wait, was_calm = max(growth * wait, needed), is_calm
        if undamped_waits >= 2 + is_calm or wait > longest_wait:
            break
    raise SimulationError(
        f"The model does not come to rest: {reason}. A pre-equilibration, or a measurement at time inf, needs "
        "values that give a stable steady state."
    )


def _is_stepped_throughout(system: System, late: Floats) -> NDArray[np.bool_]:
    """For each variable, whether only events change it, and do so between every two samples.

    A variable that holds the time of the next dose is an example.
    """
    flows = np.isin(system.states, [*system.reacting, *system.rate_rules])
    return np.asarray(~flows & np.diff(late).all(axis=1))


def _drifting(frozen: FrozenState, times: Floats, late: Floats, *, despite_slowing: bool) -> list[int]:
    """The variables that move steadily one way by more than rounding error.

    One that is slowing down counts only `despite_slowing`, since its decay may hide a slower drift.
    """
    steps, sizes = np.diff(late), abs(late[:, -1])
    is_moving = ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)) & (
        np.ptp(late, axis=1) > _RESOLUTION * sizes
    )
    if not despite_slowing:
        middle = len(times) // 2
        first, second = abs(np.diff(late[:, [0, middle, -1]]) / np.diff(times[[0, middle, -1]])).T
        is_moving &= second > 0.9 * first
    return [
        row
        for row in np.flatnonzero(is_moving).tolist()
        if np.ptp(late[row]) > frozen.rounding_drift(row) * np.ptp(times)
    ]


def _time_through_delays(system: System, waiting_times: Floats) -> float:
    """How long a change could take to pass through all delays, one after another."""
    return sum(_delays(system)) + float(np.nan_to_num(waiting_times, posinf=0).max(axis=1).sum())


def _with_waiting_times(system: System) -> tuple[System, dict[str, Expr]]:
    """Returns a system that records each event's longest delay, and outputs for those and for state-dependent lags."""
    variant, outputs = _noting_event_delays(system)
    if variant is None:
        return system, outputs
    notes = {name: ZERO for name in variant.states if name not in system.states}
    return variant.with_initial({**system.network.initial, **notes}).suited_to_values(), outputs


@for_any_values
def _noting_event_delays(system: System) -> tuple[System | None, dict[str, Expr]]:
    network = system.network
    lags = (node.args[0] for node in walk(*system.formulas()) if node.op == "past")
    moving = [lag for lag in dict.fromkeys(lags) if system.varies(lag) and TIME not in walk(lag)]
    outputs, notes = {f"lag {index}": lag for index, lag in enumerate(moving)}, {}
    for index, event in enumerate(network.events):
        if event.delay:
            name = f"longest delay of event {index}"
            outputs[name] = symbol(name)
            longest = (Assignment(name, Expr("max", symbol(name), event.delay), ONE),)
            notes[name] = replace(
                event,
                assignments=longest,
                delay=None,
                priority=None,
                persistent=True,
                values_from_trigger=True,
            )
    if not notes:
        return None, outputs
    noting = replace(
        network,
        events=(*network.events, *notes.values()),
        elements={**network.elements, **{name: name for name in notes}},
        initial={**network.initial, **dict.fromkeys(notes, ZERO)},
    )
    return System(noting), outputs


def from_rest(system: System, start: float, rest: SteadyState) -> tuple[System, float]:
    """Returns a system that is at rest at `start`, and the time at which its run must begin.

    A system with delays repeats its approach to rest, which fills its history and its pending completions.
    """
    if has_delays(system):
        return system, start - rest.wait
    initial = _initial_values_as_numbers(system) | dict(
        zip(system.states, map(number, rest.values), strict=True)
    )
    return _with_triggers_initially_true(system).with_initial(initial).suited_to_values(), start


def slopes_from_rest(system: System, given: GivenSlopes, rest: SteadyState) -> GivenSlopes:
    """The slopes of the initial values in the system that `from_rest` returns, from those `given` for `system`."""
    if has_delays(system) or rest.slopes is None:
        return given
    at_rest, earlier = (
        dict(zip(system.states, rest.slopes, strict=True)),
        StartingSlopes(system.starting_values(0), given),
    )

    def slope(name: str) -> Slope | None:
        if name in at_rest or name in system.network.rules:
            return at_rest.get(name)
        return earlier(symbol(name))

    return slope


def has_delays(system: System) -> bool:
    return bool(_lags(system))


@for_any_values
def _lags(system: System) -> list[Expr]:
    """The lag of each call of delay() and of each delayed channel. A random delay is listed as zero."""
    lags = [node.args[1] for node in walk(*system.network.formulas()) if node.op == "delay"]
    return lags + [
        ZERO if isinstance(one.delay, RandomDelay) else one.delay for one in system.channels if one.delay
    ]


def longest_delay(system: System) -> float:
    return max([0, *_delays(system)])


def _delays(system: System) -> list[float]:
    """The length of every delay at time 0. A random delay counts with its mean."""
    at_start = system.starting_values(0)
    random = [one for one in system.channels if isinstance(one.delay, RandomDelay)]
    return [*map(at_start.or_one, _lags(system)), *(delay_of(one, at_start).mean for one in random)]


def _initial_values_as_numbers(system: System) -> dict[str, Expr]:
    """The initial values as numbers, so that initial assignments are not evaluated again from the steady state."""
    network, at_start = system.network, system.starting_values(0)
    return {
        name: formula if formula.op == "number" else number(at_start(symbol(name)))
        for name, formula in network.initial.items()
        if name not in network.rules and (formula.op == "number" or at_start.knows(symbol(name)))
    }


@for_any_values
def _with_triggers_initially_true(system: System) -> System:
    """The system for a start from rest. A trigger that is true then has fired already, and must not fire again."""
    events = tuple(replace(one, initially_true=True) for one in system.network.events)
    return System(replace(system.network, initial=_initial_values_as_numbers(system), events=events))
