"""Fitting the number of steps to the times at which something happens."""

import math
from fractions import Fraction

from ....dynamics.problem import Problem
from ....network.delays import Fixed
from ....network.expression import ZERO
from ..delays.delay_line import DelayInSteps
from ..equation import Equation

_LARGEST_DENOMINATOR = 100_000
_MOST_CANDIDATES = 2_000


def rounded_up(steps: float, multiple: int) -> int:
    return multiple * max(1, math.ceil(steps / multiple * (1 - 1e-12)))


def output_intervals(problem: Problem) -> int:
    """Even output times go on the grid, because a split step costs more than a whole one."""
    return len(problem.times) - 1 if problem.is_even else 1


class Grid:
    def __init__(self, equation: Equation) -> None:
        problem, system = equation.problem, equation.problem.system
        self._multiple = output_intervals(problem)
        self._delays = [
            one.value / problem.span for one in equation.delays.values() if isinstance(one, Fixed)
        ]
        delays = [event.delay or ZERO for event in system.events]
        foreseen = not any(system.reads_state(event.trigger) for event in system.events) and not any(
            map(system.varies, delays)
        )
        self.meets_all_events = foreseen and not equation.program.reads
        """Stops meet foreseen events anywhere. What those set off, and the stored past, need them on the grid."""
        if not self.meets_all_events:
            constant = [problem.at_start(delay) for delay in delays if not system.varies(delay)]
            times = [*(equation.event_stops - problem.start).tolist(), *constant]
            included = [self._include(time / problem.span) for time in times if 0 < time < problem.span]
            self.meets_all_events = foreseen and all(included)

    def steps(self, at_least: float) -> int:
        """Takes some more steps if that brings the delays onto the grid."""
        fewest = rounded_up(at_least, self._multiple)
        for steps in range(fewest, fewest * 5 // 4 + 1, self._multiple)[:_MOST_CANDIDATES]:
            if all(DelayInSteps.of(delay * steps, steps).late in (0, 1) for delay in self._delays):
                return steps
        return fewest

    def _include(self, share: float) -> bool:
        fraction = Fraction(share).limit_denominator(_LARGEST_DENOMINATOR)
        finer = math.lcm(self._multiple, fraction.denominator)
        fits = math.isclose(fraction, share, rel_tol=1e-13) and finer <= max(
            _LARGEST_DENOMINATOR, self._multiple
        )
        self._multiple = finer if fits else self._multiple
        return fits
