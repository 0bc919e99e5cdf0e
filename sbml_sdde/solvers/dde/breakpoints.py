"""The times at which the solution is not smooth. The stepper stops there and starts afresh."""

import math
from typing import Any

import numpy as np

from ...codegen.function import last_up_to
from ...codegen.values import INT, REAL, Value, at_least, at_most
from .block import Block, Memory, Number, Part, routine

FIRST_CAPACITY = 64
_SUDDEN = 30


def propagations_to_track(lags: int) -> int:
    """Each pass through a delay smooths a jump by one derivative, and multiplies their number."""
    return 4 if lags < 4 else 2 if lags < 30 else 1


class Breakpoints(Part):
    switches, next_switch, resolution = Memory(), Number(INT), Number()
    """Those that are known beforehand, then infinity. Times within the resolution count as one."""
    lags, lag_count, propagations = Memory(), Number(INT), Number()
    """The constant ones, and how often a jump echoes through them. Without any lag, that is zero."""
    log, count, capacity = Memory(), Number(INT), Number(INT)
    """The times at which something abrupt has happened, in order, each with how often it is still to echo."""
    cursors = Memory(INT)
    """By lag, the first entry of the log whose echo is still to come."""
    longest_step = Number()

    def arrive(self, time: Value, has_jumped: Value) -> None:
        """At each fresh start."""
        self._note(time, at_least(self._pass(time), has_jumped.to(REAL) * self.propagations))
        self.longest_step = 0

    def note_step(self, time: Value, length: Value) -> Value:
        """Where steps shrink suddenly something sharp happens, and a long step must not miss its echo."""
        self.longest_step = at_least(self.longest_step, length)
        is_sudden = (length * _SUDDEN < self.longest_step) & (self.propagations > 0)
        with self.f.when(is_sudden, likely=False):
            self.longest_step = length
            self._note(time, self.f.constant(1, REAL))
            self._pass(time + length)
        return is_sudden

    @routine(REAL)
    def upcoming(self) -> Value:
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
        """Leaves behind all that is due. Returns how often it is still to echo."""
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
    """Its first entry is a blank at minus infinity."""
    log = np.zeros((FIRST_CAPACITY, 2))
    log[0, 0] = -math.inf
    return {Breakpoints.log: log, Breakpoints.cursors: np.ones(lags, np.int64)}


def enlarge_log(block: Block) -> None:
    log = block[Breakpoints.log]
    block.update({Breakpoints.log: np.concatenate([log, log]), Breakpoints.capacity: log.size})
