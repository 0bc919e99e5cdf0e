"""What events ask of the step. They only execute at its ends."""

import math
from fractions import Fraction

from ...network.expression import ZERO
from ...network.forcing import Forcing
from .integrator import Problem

_LARGEST_DENOMINATOR = 100_000


def event_grid(problem: Problem) -> tuple[int, bool]:
    """A number of steps whose multiples meet the output and event times, and whether that is all events."""
    request, system = problem.request, problem.request.system
    multiple, complete = request.points - 1, True
    for event in system.events:
        delay = event.delay or ZERO
        complete &= not system.reads_state(event.trigger) and not system.varies(delay)
        switches = Forcing(system, [event.trigger], request.start, request.end).switches - request.start
        for time in [*switches.tolist(), 0 if system.varies(delay) else request.at_start(delay)]:
            if not 0 < time < problem.span:
                continue
            fraction = Fraction(time / problem.span).limit_denominator(_LARGEST_DENOMINATOR)
            finer = math.lcm(multiple, fraction.denominator)
            if math.isclose(fraction, time / problem.span, rel_tol=1e-13) and finer <= _LARGEST_DENOMINATOR:
                multiple = finer
            elif finer != multiple or not math.isclose(fraction, time / problem.span, rel_tol=1e-13):
                complete = False
    return multiple, complete
