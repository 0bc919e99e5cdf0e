"""Why a run stopped, and how that is put to the user."""

from enum import IntEnum

from ..errors import SimulationError
from ..network.system import System

MOST_EVENTS_AT_ONCE = 100_000


class Fault(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    """It is not yet known which of the next two it is."""
    RATE = 2
    VARIABLE = 3
    EVENT_SLOTS = 4
    ENDLESS_EVENTS = 5
    EVENT_DELAY = 6
    EVENT_VALUE = 7
    NEGATIVE_RATE = 8
    QUEUE_FULL = 9
    TRAIL_FULL = 10
    TOO_BUSY = 11
    OVER_BUDGET = 12


def explain(system: System, fault: Fault, culprit: int, time: float, advice: str = "") -> SimulationError:
    """`culprit` counts channels, state variables or events. `advice` is for values that are not finite."""
    return SimulationError(f"At time {time:.6g} {_what_happened(system, fault, culprit, advice)}".rstrip())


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
