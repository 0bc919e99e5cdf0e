"""Why a run stopped, and how that is put to the user."""

from enum import IntEnum

import numpy as np

from ..codegen.function import Buffer, Function, Index
from ..codegen.values import INT, REAL, Value
from ..network.draws import is_random
from ..network.numeric import Floats
from ..network.system import System
from ..support.errors import SimulationError

FAILURE = Buffer(REAL)
"""The first `Fault` of a call, the index of the channel, variable or event that caused it, and its time."""
CANCELLED = Buffer(INT)
"""Not zero once the run is to end early."""
MOST_EVENTS_AT_ONCE = 100_000
"""More executions than this at one instant are taken for events that trigger each other without end."""


_OF_DRAWS = " A draw is NaN if a parameter is out of range, or if its bounds leave nothing to draw."


class Fault(IntEnum):
    """Why a kernel returned early. The runner mends some faults, such as a full queue, and reports the others."""

    NONE = 0
    NOT_FINITE = 1
    """A value is not finite, and it is not yet known whether the fault is `RATE` or `VARIABLE`."""
    RATE = 2
    VARIABLE = 3
    EVENT_SLOTS = 4
    ENDLESS_EVENTS = 5
    EVENT_DELAY = 6
    EVENT_VALUE = 7
    NEGATIVE_RATE = 8
    QUEUE_FULL = 9
    PAST_FULL = 10
    TOO_BUSY = 11
    OVER_BUDGET = 12
    TOO_MANY = 13
    TOO_FAST = 14
    PAUSED = 15
    """The deterministic solver has paused, so that Python can notice Ctrl-C. The faults below are also its own."""
    LOG_FULL = 16
    NEEDS_JACOBIAN = 17
    IN_EVENT = 18
    """The event engine has noted a fault of its own."""
    STUCK = 19
    NO_WAY_ON = 20


def new_failure() -> Floats:
    return np.zeros(3)


def note_if(f: Function, lanes: Value, fault: Fault, culprit: Index, time: Value) -> None:
    """Notes a fault if any of the lanes is true, unless there is an earlier fault. The kernel goes on."""
    with f.when(lanes.any(), likely=False), f.when(~has_failed(f)):
        f[FAILURE][0], f[FAILURE][2] = fault, time.lane(0)
        f[FAILURE][1] = culprit.to(REAL) if isinstance(culprit, Value) else culprit


def abort_if(f: Function, lanes: Value, fault: Fault, culprit: Index, time: Value) -> None:
    """Like `note_if`, but it also returns from the function that is being written."""
    with f.when(lanes.any(), likely=False):
        note_if(f, lanes, fault, culprit, time)
        f.finish()


def has_failed(f: Function) -> Value:
    return f[FAILURE][0] > 0


def explain(
    system: System, fault: float, culprit: float, time: float, *, advice: str = ""
) -> SimulationError:
    """The error for a fault.

    `culprit` is the index of a channel, a state variable or an event. `advice` is for values that are not finite.
    """
    return SimulationError(
        f"At time {time:.6g} {_what_happened(system, Fault(int(fault)), int(culprit), advice)}".rstrip()
    )


def _what_happened(system: System, fault: Fault, culprit: int, advice: str) -> str:
    if fault is Fault.EVENT_DELAY:
        return f"the delay of event '{system.events[culprit].id}' is negative or NaN. Bound it at zero."
    if fault in (Fault.ENDLESS_EVENTS, Fault.EVENT_SLOTS):
        return (
            f"event '{system.events[culprit].id}' is triggered again and again without end. "
            "Give it a delay, or change the events that keep switching its trigger."
        )
    if fault is Fault.EVENT_VALUE:
        return (
            f"event '{system.events[culprit].id}' assigns a negative amount, or a value that "
            "is infinite or NaN. Bound the assignment, for example with max(0, ...)."
        ) + _OF_DRAWS * any(is_random(one.value) for one in system.events[culprit].assignments)
    if fault is Fault.TOO_MANY:
        return (
            f"{system.describe_with_reactions(system.states[culprit])}, has too many molecules to count. "
            'Look for growth without bound, lower system_size, or use method="sdde".'
        )
    if fault is Fault.TOO_FAST:
        return (
            f"{system.describe_with_reactions(system.states[culprit])}, changes too fast to be followed. Look for "
            f"growth without bound, or an oscillation or a switching rate that is far quicker than the run. {advice}"
        )
    if fault is Fault.VARIABLE:
        what = f"{system.describe_with_reactions(system.states[culprit])},"
    else:
        what = f"the rate of reaction '{system.channels[culprit].reaction}'"
    if fault is Fault.NEGATIVE_RATE:
        return f"{what} is negative, and this method cannot run it backwards. Bound it with max(0, ...)."
    return (
        f"{what} is infinite or NaN. Look for growth without bound, a division by an amount that reaches "
        f"zero, a root or logarithm of a negative number, or a negative lag in delay(). {advice}"
    )
