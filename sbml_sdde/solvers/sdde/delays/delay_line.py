"""Pending completions, in a ring with one slot for each step in which they fall due."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....codegen.function import Array, Buffer, Function, Index
from ....codegen.machine import Workspace
from ....codegen.values import INT, REAL, REALS, Value, at_least, at_most, where
from ..kernel.clock import Interval

_SLOTS, _CURSORS, _LAYOUT, _SHARES = Buffer(REALS), Buffer(INT), Buffer(INT), Buffer(REAL)


class DelayInSteps(NamedTuple):
    """Of a step's firings, `late` complete `length` steps on, and the rest one step sooner."""

    length: int
    late: float
    instant: bool
    """Whether sooner means within the step of the start."""

    @staticmethod
    def of(delay_in_steps: float, steps: int) -> "DelayInSteps":
        delay = min(delay_in_steps, steps + 1)
        if math.isclose(delay, round(delay), rel_tol=1e-12):
            delay = round(delay)
        length = max(math.ceil(delay), 1)
        return DelayInSteps(length, delay - (length - 1), length == 1)


def line_arguments(delays: Sequence[DelayInSteps], replays: Sequence[bool]) -> dict[Any, Any]:
    layout, table, size = [], [], 0
    for (length, late, instant), replayed in zip(delays, replays, strict=True):
        layout += [size, length]
        table += [1 - late, math.sqrt(late * (1 - late)), instant, replayed]
        size += length + 1
    return {
        _SLOTS: Workspace(size),
        _CURSORS: Workspace(len(delays)),
        _LAYOUT: np.array(layout, np.int64),
        _SHARES: np.array(table, float),
    }


class Ring:
    """The slot at the cursor is due in the present step, and the one before it `length` steps on."""

    def __init__(self, f: Function, number: Index) -> None:
        layout, shares = f[_LAYOUT] + 2 * number, f[_SHARES] + 4 * number
        self._f, self._all_slots, self.cursor = f, f[_SLOTS], f[_CURSORS] + number
        self.offset, self.length = layout.deferred(0), layout.deferred(1)
        self._early_share, self._share_sd, self._instant, self.replays = map(shares.deferred, range(4))

    @property
    def slots(self) -> Array:
        return self._all_slots + self.offset

    def due(self) -> Value:
        return self.slots[self.cursor[0]]

    def set_due(self, completions: Value) -> None:
        self.slots[self.cursor[0]] = completions


class DelayLine(Ring):
    """A ring during one step, or part of one."""

    def __init__(self, f: Function, number: Index, interval: Interval) -> None:
        super().__init__(f, number)
        self._interval = interval

    def expected_at_once(self, firings: Value) -> Value:
        return firings * (self._early_share * self._instant)

    def scatter_at_once(self, noise: Value) -> Value:
        return noise * (self._share_sd * self._instant)

    def divide(self, firings: Value, noise: Callable[[], Value] | None) -> tuple[Value, Value]:
        """The firings that complete within this very step, and those due a step before the ring's end.

        Each firing falls into one step or the other, so the shares scatter like a binomial. Without that
        noise a delay off the grid would lose variance in proportion to the step.
        """
        zero = self._f.constant(0, REALS)
        at_once, early = self._f.variable(zero), self._f.variable(zero)
        with self._f.when(self._early_share > 0):
            share = firings * self._early_share
            if noise is not None:
                bound = self._largest_scatter(firings)
                share += at_most(at_least(noise() * self._share_sd, -bound), bound)
            at_once.set(share * self._instant)
            early.set(share - at_once.get())
        return at_once.get(), early.get()

    def advance(self, queued: Value, early: Value, withheld: Value | None = None) -> None:
        """Queues firings, `early` among them. What is `withheld` of those due stays pending."""
        position = self.cursor[0]
        self.slots[position] = 0
        self._queue(self._before(position), queued, early)
        following = where(self._interval.ends_step, where(position < self.length, position + 1, 0), position)
        self.cursor[0] = following
        if withheld is not None:
            self.slots[following] += withheld

    def _largest_scatter(self, firings: Value) -> Value:
        """Both shares keep their sign."""
        return abs(firings) * at_most(self._early_share, 1 - self._early_share)

    def _before(self, position: Value) -> Value:
        return where(position > 0, position - 1, self.length)

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        self.slots[last] += queued - early
        with self._f.when(self._early_share > 0):
            self.slots[self._before(last)] += early


class FastLine(DelayLine):
    """For a whole step, and a delay of whole steps. It gives the same numbers with less work."""

    def expected_at_once(self, firings: Value) -> Value:
        return self._f.constant(-0.0, REALS)

    def divide(self, firings: Value, noise: Callable[[], Value] | None) -> tuple[Value, Value]:
        return self._f.constant(0, REALS), self._f.constant(0, REALS)

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        self.slots[last] = queued
