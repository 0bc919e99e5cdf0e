"""Pending completions, in a ring buffer with one slot for each step in which they fall due.

A delay is *off the grid* if it is not a whole number of steps. One step's starts then complete in two
neighbouring steps, an *early* and a *late* one. *Scatter* is the noise in such a sharing.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....codegen.function import Array, Buffer, Function, Index
from ....codegen.machine import Workspace
from ....codegen.state import Field, Record
from ....codegen.values import INT, INT32, REAL, REALS, Lanes, Value, at_least, at_most, by_lane, where
from ....network.numeric import Floats
from ..kernel.clock import Interval

SLOTS = Record(REALS, "delay lines")
"""The rings of all delay lines, one after another."""
_CURSORS = Buffer(INT)
"""By line, the slot that is due in the present step."""
_LAYOUT = Buffer(INT)
"""For each line: the offset of its ring in `SLOTS`, and its length."""
_SHARES = Buffer(REAL)
"""For each line: its early share, the SD of that share for one firing, `instant`, and whether it replays
noise.
"""
DRAWN_DELAYS = Field("drawn delays", REALS)
"""For each line whose delay differs by path, the `DRAWN_FIELDS` numbers below."""
IN_STEPS = 0
"""The path's delay in steps."""
_LENGTH = 1
"""The path's delay in steps, rounded up to at least 1."""
_EARLY_SHARE = 2
"""The share of the starts that complete one step before `_LENGTH`."""
_SHARE_SD = 3
"""The binomial SD of the early share, for one firing."""
_INSTANT = 4
"""1 if the early share completes within the step of its start."""
DRAWN_FIELDS = 5


class DelayInSteps(NamedTuple):
    """A delay on the grid: the share `late` of a step's starts completes `length` steps on, the rest one step
    sooner.
    """

    length: int
    late: float
    instant: bool
    """Whether the sooner share completes within the step of its start."""

    @staticmethod
    def of(delay_in_steps: float, steps: int) -> "DelayInSteps":
        delay = min(delay_in_steps, steps + 1)
        if math.isclose(delay, round(delay), rel_tol=1e-12):
            delay = round(delay)
        length = max(math.ceil(delay), 1)
        return DelayInSteps(length, delay - (length - 1), length == 1)


def line_arguments(lines: Sequence[tuple[DelayInSteps, bool]], lengths: Iterable[int]) -> dict[Any, Any]:
    """The kernel's tables, from each line's delay and whether it replays noise, and the length of its ring."""
    layout, table, size = [], [], 0
    for ((_, late, instant), replayed), length in zip(lines, lengths, strict=True):
        layout += [size, length]
        table += [1 - late, math.sqrt(late * (1 - late)), instant, replayed]
        size += length + 1
    return {
        _CURSORS: Workspace(len(lines)),
        _LAYOUT: np.array(layout, np.int64),
        _SHARES: np.array(table, float),
    }


def drawn_fields(delays_in_steps: Floats, longest: float) -> list[Floats]:
    """One line's part of `DRAWN_DELAYS`, by path. A delay beyond the `longest` counts as that."""
    delays = np.minimum(delays_in_steps, longest)
    lengths = np.ceil(delays).clip(1)
    early = lengths - delays
    return [delays_in_steps, lengths, early, np.sqrt(early * (1 - early)), 1.0 * (lengths == 1)]


class Ring:
    """The memory of one delay line.

    The slot at the cursor is due in the present step, and the slot before it is due `length` steps on.
    """

    def __init__(self, f: Function, number: Index) -> None:
        layout, shares = f[_LAYOUT] + 2 * number, f[_SHARES] + 4 * number
        self._f, self._all_slots, self.cursor = f, f[SLOTS], f[_CURSORS] + number
        self.offset, self.length = layout.deferred(0), layout.deferred(1)
        self._early_share, self._share_sd, self._instant, self.replays = map(shares.deferred, range(4))

    @property
    def slots(self) -> Array:
        return self._all_slots + self.offset

    def due(self) -> Value:
        return self.slots[self.cursor[0]]

    def set_due(self, completions: Value) -> None:
        self.slots[self.cursor[0]] = completions


class SddeDelayLine(Ring):
    """Queues starts in a ring and moves its cursor, for one step or part of one."""

    def __init__(self, f: Function, number: Index, interval: Interval) -> None:
        super().__init__(f, number)
        self._interval = interval

    def expected_at_once(self, firings: Value) -> Value:
        """How many of these starts complete within the same step, on average."""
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
        with self._f.when((self._early_share > 0).any()):
            share = firings * self._early_share
            if noise is not None:
                bound = self._largest_scatter(firings)
                share += at_most(at_least(noise() * self._share_sd, -bound), bound)
            at_once.set(share * self._instant)
            early.set(share - at_once.get())
        return at_once.get(), early.get()

    def advance(self, queued: Value, early: Value, withheld: Value | None = None) -> None:
        """Empties the due slot and queues the starts, of which `early` complete a step sooner.

        Completions that the rule at zero has `withheld` stay pending. The cursor moves only at the end of a
        step.
        """
        position = self.cursor[0]
        self.slots[position] = 0
        self._queue(self._before(position), queued, early)
        following = where(self._interval.ends_step, where(position < self.length, position + 1, 0), position)
        self.cursor[0] = following
        if withheld is not None:
            self.slots[following] += withheld

    def _largest_scatter(self, firings: Value) -> Value:
        """The bound on the scatter within which both the early and the late share keep their sign."""
        return abs(firings) * at_most(self._early_share, 1 - self._early_share)

    def _before(self, position: Value) -> Value:
        return where(position > 0, position - 1, self.length)

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        self.slots[last] += queued - early
        with self._f.when(self._early_share > 0):
            self.slots[self._before(last)] += early


class DrawnLine(SddeDelayLine):
    """A line whose delay differs by path. The ring fits the longest, and each lane queues at its own
    distance.
    """

    def __init__(self, f: Function, number: Index, interval: Interval, drawn_delays: Array) -> None:
        super().__init__(f, number, interval)
        own = drawn_delays + DRAWN_FIELDS * number
        self._lengths, self._early_share, self._share_sd, self._instant = map(
            own.deferred, (_LENGTH, _EARLY_SHARE, _SHARE_SD, _INSTANT)
        )

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        f, slots, lane = (
            self._f,
            self.slots.viewed_as(REAL),
            by_lane(self._f.builder, range(self._f.lanes), INT32),
        )
        size = self.length.to(INT32) + 1
        ahead = self._lengths.to(INT32) + (self.cursor[0].to(INT32) - size)
        # The lanes are read from memory, which is quicker than taking each out of its vector.
        places, parts = f.local(2, Lanes(INT32)), f.local(2, REALS)
        for row, (slot, part) in enumerate(((ahead, queued - early), (ahead - 1, early))):
            places[row], parts[row] = where(slot < 0, slot + size, slot) * f.lanes + lane, part
        for index in range(2 * f.lanes):
            slots[places.viewed_as(INT32)[index].to(INT)] += parts.viewed_as(REAL)[index]


class FastLine(SddeDelayLine):
    """A line for a whole step and a delay of whole steps, where it gives the same numbers with less work."""

    def expected_at_once(self, firings: Value) -> Value:
        return self._f.constant(-0.0, REALS)

    def divide(self, firings: Value, noise: Callable[[], Value] | None) -> tuple[Value, Value]:
        return self._f.constant(0, REALS), self._f.constant(0, REALS)

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        self.slots[last] = queued
