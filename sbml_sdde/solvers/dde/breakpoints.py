"""Breakpoints: the times at which the solution is not smooth, where the stepper stops and starts afresh.

A jump at time t comes back through each lag as a *propagated discontinuity* at t + lag (Bellen and Zennaro), which
propagates in turn. A *stretch* is the time from one breakpoint to the next.
"""

import math
from typing import Any

import numpy as np

from ...codegen.function import last_up_to
from ...codegen.values import INT, REAL, Value, at_least, at_most
from .block import Block, Memory, Number, Part, routine

FIRST_CAPACITY = 64
"""How many entries the log of discontinuities has room for at first."""
_SUDDEN = 30
"""A step this many times shorter than the longest before it marks a sharp feature in the solution."""


def propagations_to_track(lags: int) -> int:
    """How many times in a row a discontinuity is propagated, in a model with so many lags.

    Each propagation moves it to the next higher derivative, where it matters less, and multiplies the breakpoints by
    the number of lags.
    """
    return 4 if lags < 4 else 2 if lags < 30 else 1


class Breakpoints(Part):
    """Writes the code that logs discontinuities and finds the next breakpoint."""

    switches = Memory()
    """The breakpoints that are known before the run, in order, and then infinity."""
    next_switch = Number(INT)
    resolution = Number()
    """Times that differ by less than this count as one."""
    lags = Memory()
    """The constant lags through which discontinuities propagate."""
    lag_count = Number(INT)
    propagations = Number()
    """How many times a new discontinuity is propagated. Zero in a model without lags."""
    log, count, capacity = Memory(), Number(INT), Number(INT)
    """The log of discontinuities, in order. An entry is a time, and how many more times it is to propagate."""
    cursors = Memory(INT)
    """By lag, the first entry of the log that has not yet propagated through that lag."""
    longest_step = Number()
    """The longest step since the last fresh start or sudden shrinking."""

    def arrive(self, time: Value, has_jumped: Value) -> None:
        """At a fresh start: passes the breakpoints that are due, and logs `time` if it is to propagate."""
        self._note(time, at_least(self._pass(time), has_jumped.to(REAL) * self.propagations))
        self.longest_step = 0

    def note_step(self, time: Value, length: Value) -> Value:
        """Logs a step that is suddenly short as a discontinuity, and returns whether this step is.

        Something sharp happens there, and a long step must not miss it when it comes back through a lag.
        """
        self.longest_step = at_least(self.longest_step, length)
        is_sudden = (length * _SUDDEN < self.longest_step) & (self.propagations > 0)
        with self.f.when(is_sudden, likely=False):
            self.longest_step = length
            self._note(time, self.f.constant(1, REAL))
            self._pass(time + length)
        return is_sudden

    @routine(REAL)
    def upcoming(self) -> Value:
        """The time of the next known switch or propagated discontinuity."""
        soonest = self.f.variable(self.switches[self.next_switch])
        with self.f.range(0, self.lag_count) as lag, self.f.when(self.cursors[lag] < self.count):
            soonest.set(at_most(soonest.get(), self.log[2 * self.cursors[lag]] + self.lags[lag]))
        return soonest.get()

    def passed_by(self, time: Value) -> Value:
        """A number that changes whenever `time` crosses an entry of the log."""
        return last_up_to(self.f, time, self.log, self.count, 2).to(REAL)

    def _note(self, time: Value, propagations: Value) -> None:
        with self.f.when(propagations > 0):
            self.log[2 * self.count], self.log[2 * self.count + 1] = time, propagations
            self.count += 1

    @routine(REAL)
    def _pass(self, time: Value) -> Value:
        """Moves past all breakpoints up to `time`. Returns how many more times those are to propagate, at most."""
        f, horizon = self.f, time + self.resolution
        propagations = f.variable(f.constant(0, REAL))
        with f.forever() as leave_if:
            leave_if(self.switches[self.next_switch] > horizon)
            self.next_switch += 1
            propagations.set(self.propagations)
        with f.range(0, self.lag_count) as lag, f.forever() as leave_if:
            entry = self.log + 2 * self.cursors[lag]
            leave_if(self.cursors[lag] >= self.count)
            leave_if(entry[0] + self.lags[lag] > horizon)
            self.cursors[lag] += 1
            propagations.set(at_least(propagations.get(), entry[1] - 1))
        return propagations.get()


def new_log(lags: int) -> dict[Any, Any]:
    """An empty log of discontinuities, with a cursor for each lag. Its first entry is a blank at minus infinity."""
    log = np.zeros((FIRST_CAPACITY, 2))
    log[0, 0] = -math.inf
    return {Breakpoints.log: log, Breakpoints.cursors: np.ones(lags, np.int64)}


def enlarge_log(block: Block) -> None:
    log = block[Breakpoints.log]
    block.update({Breakpoints.log: np.concatenate([log, log]), Breakpoints.capacity: log.size})
