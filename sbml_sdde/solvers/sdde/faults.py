"""Why a kernel stopped, and how that is put to the user."""

from enum import IntEnum

from ...errors import SimulationError
from ..contract import Request, endless_events, invalid_event_delay


class Fault(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    """Only a traced kernel can say which of the next two it is."""
    RATE = 2
    VARIABLE = 3
    QUEUE_FULL = 4
    ENDLESS_EVENTS = 5
    EVENT_DELAY = 6
    EVENT_VALUE = 7


def explain_fault(request: Request, fault: Fault, culprit: int, time: float, step: float) -> SimulationError:
    system = request.system
    if fault is Fault.EVENT_DELAY:
        return invalid_event_delay(system.events[culprit], time)
    if fault in (Fault.ENDLESS_EVENTS, Fault.QUEUE_FULL):
        return endless_events(system.events[culprit], time)
    if fault is Fault.EVENT_VALUE:
        return SimulationError(
            f"At time {time:.6g} event '{system.events[culprit].id}' assigns a negative amount, or a value that "
            "is infinite or NaN. Bound the assignment, for example with max(0, ...)."
        )
    if fault is Fault.RATE:
        what = f"the rate of reaction '{system.channels[culprit].reaction}'"
    else:
        what = f"{system.describe_with_reactions(system.states[culprit])},"
    return SimulationError(
        f"At time {time:.6g} {what} is infinite or NaN. Look for growth without bound, a division by an amount "
        "that reaches zero, a root or logarithm of a negative number, or a negative lag in delay(). "
        f"If the model is sound, try a `dt` below {step:.3g}."
    )
