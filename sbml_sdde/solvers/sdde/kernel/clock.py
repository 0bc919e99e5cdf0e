"""Time in the kernel: a grid of equal steps, and the stops at which a step is split if they fall inside it.

A *stop* is an output time, or a time at which a rate or a trigger may switch or an event is due. A *position*
is a time counted in steps from the start of the run.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ....codegen.function import Buffer, Function, Scalar
from ....codegen.values import BOOL, INT, REAL, Value, at_most, where
from ....dynamics.problem import Problem
from ....network.numeric import Floats

START = Scalar(REAL)
"""The time at which the run starts."""
SPAN = Scalar(REAL)
"""The duration of the run."""
STEPS = Scalar(REAL)
"""The number of steps in the run."""
STEP = Scalar(REAL)
"""The length of one step."""
FIRST_POSITION = Scalar(REAL)
"""Where the paths are when the kernel is called, in steps."""
INSET = Scalar(REAL)
"""How far inside a step its rates are read, as a share of the step. A switch at either end is then exact."""
STOPS = Buffer(REAL)
"""Four numbers for each stop: its position, its time, whether it is an output, and whether something may
switch.
"""


class Moment(NamedTuple):
    """A time at which formulas are evaluated, and the place of the state on the grid."""

    time: Value
    step: Value
    fraction: Value
    """How much of `step` the state has behind it."""
    lead: Value
    """How many steps `time` is ahead of `step + fraction`.

    This is tiny, except for an event that fell due earlier in the step and executes at its own time.
    """


class Interval(NamedTuple):
    """A step, or the part of one between stops."""

    start: Moment
    end: Moment
    length: Value
    ends_step: Value
    ends_at_stop: Value
    is_abrupt: Value
    """Whether something may have switched at its start."""


class StepGrid(NamedTuple):
    """The equal steps of a run."""

    start: float
    span: float
    steps: int
    inset: float

    @staticmethod
    def of(problem: Problem, steps: int, least_inset: float) -> "StepGrid":
        rounding = (4 if least_inset else 32) * math.ulp(max(abs(problem.start), abs(problem.end)))
        return StepGrid(
            problem.start, problem.span, steps, max(least_inset, rounding / (problem.span / steps))
        )

    def arguments(self, outputs: Floats, other_stops: Floats, since: float | None) -> dict[Any, Any]:
        """The clock's arguments, for paths that go on from the time `since`, or else begin at the start.

        The batches of a run and the runs of a scan share the result, which must not be changed.
        """
        return _arguments(self, np.asarray(outputs, float).tobytes(), other_stops.tobytes(), since)

    def positions_of(self, times: Floats) -> Floats:
        """The times as positions on the grid. A time that misses a grid point only by rounding is put on it."""
        positions: Floats = (times - self.start) / (self.span / self.steps)
        nearest = np.rint(positions)
        np.copyto(positions, nearest, where=abs(positions - nearest) < self.inset / 2)
        return positions


@lru_cache(maxsize=2)
def _arguments(
    grid: StepGrid, output_bytes: bytes, other_bytes: bytes, since: float | None
) -> dict[Any, Any]:
    outputs, others = np.frombuffer(output_bytes), np.frombuffer(other_bytes)
    others = others[others >= (grid.start if since is None else since)]
    times = np.union1d(outputs, others) if len(others) else outputs
    # A last row at infinity means that there always is a next stop.
    stops = np.zeros((len(times) + 1, 4))
    stops[:-1, 0], stops[:-1, 1], stops[-1] = grid.positions_of(times), times, math.inf
    stops[times.searchsorted(outputs), 2] = stops[times.searchsorted(others), 3] = 1
    return {
        START: grid.start,
        SPAN: grid.span,
        STEPS: float(grid.steps),
        STEP: grid.span / grid.steps,
        INSET: grid.inset,
        FIRST_POSITION: 0.0 if since is None else grid.positions_of(np.array([since])).item(),
        STOPS: stops,
    }


class Clock:
    """Tracks the position of a block of paths, and its next stop."""

    def __init__(self, f: Function) -> None:
        self._f = f
        self._position = f.variable(f[FIRST_POSITION])
        self._stop, self._is_abrupt = f.variable(f.constant(0, INT)), f.variable(f.constant(0, BOOL))

    def is_at_stop(self) -> Value:
        return self._next_stop(0).equals(self._position.get())

    def next_stop_time(self) -> Value:
        return self._next_stop(1)

    def arrive(self) -> tuple[Moment, Value]:
        """The present, and whether it is an output time. If it is a stop, that stop is then past."""
        stopped, position = self.is_at_stop(), self._position.get()
        step = position.to(INT)
        time = where(stopped, self.next_stop_time(), self._time(position))
        is_output = stopped & (self._next_stop(2) > 0)
        self._is_abrupt.set(self._is_abrupt.get() | (stopped & (self._next_stop(3) > 0)))
        self._stop.set(self._stop.get() + 4 * stopped.to(INT))
        return Moment(time, step, position - step.to(REAL), self._f.constant(0, REAL)), is_output

    def advance(self) -> Interval:
        """Moves on to the end of the step, or to the next stop if that is sooner. Returns the interval
        covered.
        """
        position = self._position.get()
        step = position.to(INT)
        self._position.set(until := at_most(step.to(REAL) + 1, self._next_stop(0)))
        interval = self._interval(step, position - step.to(REAL), until - step.to(REAL))
        self._is_abrupt.set(0)
        return interval

    @contextmanager
    def whole_steps(self, most: int) -> Iterator[tuple[Interval, Callable[[Value], None]]]:
        """Loops over the whole steps before the next stop, of which there are none from inside a step.

        Gives each step, and a function that leaves the loop at that step's start if its argument is true. The
        ends of the step are constants, which the compiler can fold.
        """
        f, position = self._f, self._position.get()
        step, last = f.variable(position.to(INT)), at_most(position + most, self._next_stop(0)).to(INT)
        with f.when(position.equals(step.get().to(REAL)), likely=True):
            with f.forever() as leave_if:
                leave_if(step.get() >= last)
                self._position.set((step.get() + 1).to(REAL))
                yield self._interval(step.get(), f.constant(0, REAL), f.constant(1, REAL)), leave_if
                self._is_abrupt.set(0)
                step.set(step.get() + 1)
            self._position.set(step.get().to(REAL))

    def _interval(self, step: Value, start: Value, end: Value) -> Interval:
        def moment(fraction: Value, lead: Value) -> Moment:
            return Moment(self._time(step.to(REAL) + fraction) + lead * f[STEP], step, fraction, lead)

        f, inset = self._f, at_most(self._f[INSET], (end - start) / 4)
        return Interval(
            moment(start, inset),
            moment(end, -inset),
            (end - start) * f[STEP],
            end.equals(1),
            self.is_at_stop(),
            self._is_abrupt.get(),
        )

    def _time(self, position: Value) -> Value:
        return self._f[START] + self._f[SPAN] * position / self._f[STEPS]

    def _next_stop(self, column: int) -> Value:
        return self._f[STOPS][self._stop.get() + column]
