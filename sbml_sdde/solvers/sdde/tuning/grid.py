"""Fitting the number of steps to the times at which something happens."""

import math
from fractions import Fraction

from ....dynamics.problem import Problem
from ....network.delays import Fixed
from ....network.expression import ZERO
from ..delays.delay_line import DelayInSteps
from ..delays.hand_over import STEP_KEY
from ..equation import Equation

_LARGEST_DENOMINATOR = 100_000
"""The most steps per path that are spent on bringing the times of events onto the grid."""
_MOST_CANDIDATES = 2_000
"""How many numbers of steps are tried, to bring the delays onto the grid."""


def rounded_up(steps: float, multiple: int) -> int:
    return multiple * max(1, math.ceil(steps / multiple * (1 - 1e-12)))


def earlier_step(problem: Problem) -> float:
    """The step of the run that this one resumes, or else a tiny one.

    The delays take memory in proportion to the steps that they span. So a brief resumed run must not get short steps
    only because it is brief.
    """
    return float(problem.resumed.state.shared[STEP_KEY]) if problem.resumed else 1e-30 * problem.span


def output_intervals(problem: Problem) -> int:
    """What the steps must be a multiple of, so that even output times split no step. A split step costs more."""
    intervals = len(problem.times) - 1
    return intervals if problem.is_even and 2 * problem.span / intervals >= earlier_step(problem) else 1


class Grid:
    """The numbers of steps per path with which output times, events and fixed delays fall on the ends of steps."""

    def __init__(self, equation: Equation) -> None:
        problem, system = equation.problem, equation.problem.system
        self._multiple = output_intervals(problem)
        self._delays = [
            one.value / problem.span
            for index, one in equation.delays.items()
            if isinstance(one, Fixed) and index not in equation.program.drawn_delays
        ]
        delays = [event.delay or ZERO for event in system.events]
        foreseen = not any(system.reads_state(event.trigger) for event in system.events) and not any(
            map(system.varies, delays)
        )
        self.meets_all_events = foreseen and not equation.program.reads
        """Whether every event is executed at its exact time.

        The kernel can stop within a step for an event whose time is known beforehand. If the model also has other
        events, or reads its past, those known times must lie on the grid.
        """
        if not self.meets_all_events:
            constant = [problem.at_start(delay) for delay in delays if not system.varies(delay)]
            times = [*(equation.event_stops - problem.start).tolist(), *constant]
            included = [self._include(time / problem.span) for time in times if 0 < time < problem.span]
            self.meets_all_events = foreseen and all(included)

    def steps(self, at_least: float) -> int:
        """The next allowed number of steps, or up to a quarter more if that brings the delays onto the grid."""
        fewest = rounded_up(at_least, self._multiple)
        for steps in range(fewest, fewest * 5 // 4 + 1, self._multiple)[:_MOST_CANDIDATES]:
            if all(DelayInSteps.of(delay * steps, steps).late in (0, 1) for delay in self._delays):
                return steps
        return fewest

    def _include(self, share: float) -> bool:
        """Puts the time at this share of the run on the grid if that is affordable, and says whether it was."""
        fraction = Fraction(share).limit_denominator(_LARGEST_DENOMINATOR)
        finer = math.lcm(self._multiple, fraction.denominator)
        fits = math.isclose(fraction, share, rel_tol=1e-13) and finer <= max(
            _LARGEST_DENOMINATOR, self._multiple
        )
        self._multiple = finer if fits else self._multiple
        return fits
