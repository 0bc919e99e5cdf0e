"""Fitting the steps to the times at which something happens."""

import math
from fractions import Fraction

import numpy as np

from ...network.expression import ZERO
from ...network.laws import Fixed
from .delay_line import Shares
from .integrator import Problem

_LARGEST_DENOMINATOR = 100_000
_MOST_CANDIDATES = 2_000


def rounded_up(steps: float, multiple: int) -> int:
    return multiple * max(1, math.ceil(steps / multiple * (1 - 1e-12)))


class Grid:
    """Output times must be on the grid, as interpolation would lose variance. Events act only there."""

    def __init__(self, problem: Problem) -> None:
        self._problem, request, system = problem, problem.request, problem.request.system
        self._multiple = request.points - 1
        self._missed: list[float] = []
        predictable = True
        for event, forcing in problem.triggers:
            delay = event.delay or ZERO
            predictable &= not system.reads_state(event.trigger) and not system.varies(delay)
            switches = forcing.switches - request.start
            for time in [*switches.tolist(), 0 if system.varies(delay) else request.at_start(delay)]:
                if 0 < time < problem.span:
                    self._include(time / problem.span)
        self.meets_all_events = predictable and not self._missed

    def steps(self, at_least: float) -> int:
        """Takes some more steps if that brings events closer to the grid, or delays onto it."""
        fewest, problem = rounded_up(at_least, self._multiple), self._problem
        if self._missed:
            candidates = np.array(range(fewest, 2 * fewest, self._multiple)[:_MOST_CANDIDATES])
            lateness = (-np.outer(candidates, self._missed[:100]) % 1).max(axis=1) / candidates
            return int(candidates[lateness.argmin()])
        delays = [law.value / problem.span for law in problem.laws.values() if isinstance(law, Fixed)]
        for steps in range(fewest, fewest * 5 // 4 + 1, self._multiple)[:_MOST_CANDIDATES]:
            if all(Shares.of(delay * steps, steps).late in (0, 1) for delay in delays):
                return steps
        return fewest

    def _include(self, share: float) -> None:
        fraction = Fraction(share).limit_denominator(_LARGEST_DENOMINATOR)
        finer = math.lcm(self._multiple, fraction.denominator)
        if math.isclose(fraction, share, rel_tol=1e-13) and finer <= max(
            _LARGEST_DENOMINATOR, self._multiple
        ):
            self._multiple = finer
        else:
            self._missed.append(share)
