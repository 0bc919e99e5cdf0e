"""Firings under way, in a ring with one slot for each step in which they fall due."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...codegen.function import Array, Index
from ...codegen.values import REALS, Value, at_least, at_most, where
from .frame import Frame


@dataclass(frozen=True)
class Shares:
    """Of a step's firings, `late` complete `length` steps on, and the rest one step sooner."""

    length: int
    late: float
    instant: bool
    """Whether sooner means within the step of the start."""

    @staticmethod
    def of(delay_in_steps: float, steps: int) -> "Shares":
        delay = min(delay_in_steps, steps + 1)
        if math.isclose(delay, round(delay), rel_tol=1e-12):
            delay = round(delay)
        length = max(math.ceil(delay), 1)
        return Shares(length, delay - (length - 1), length == 1)

    def table_row(self, *, replays: bool) -> list[float]:
        """What the kernel reads: the early share, the SD of a share, and two flags."""
        return [1 - self.late, math.sqrt(self.late * (1 - self.late)), self.instant, replays]


class DelayLine:
    """One ring during one step."""

    def __init__(self, frame: Frame, number: Index) -> None:
        self._f = frame.f
        layout, shares = frame.arrays["line_layout"] + 2 * number, frame.arrays["line_shares"] + 4 * number
        self.offset, self.length = layout.deferred(0), layout.deferred(1)
        self._lines = frame.arrays["lines"]
        self.cursor = frame.arrays["cursors"] + number
        self._early_share, self._spread, self._instant, self.replays = map(shares.deferred, range(4))

    @property
    def slots(self) -> Array:
        return self._lines + self.offset

    def due(self) -> Value:
        return self.slots[self.cursor[0]]

    def expected_at_once(self, firings: Value) -> Value:
        return firings * (self._early_share * self._instant)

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
                room = self._room(firings)
                share += at_most(at_least(noise() * self._spread, -room), room)
            at_once.set(share * self._instant)
            early.set(share - at_once.get())
        return at_once.get(), early.get()

    def _room(self, firings: Value) -> Value:
        """How far a share may scatter, so that both keep their sign."""
        return abs(firings) * at_most(self._early_share, 1 - self._early_share)

    def advance(self, queued: Value, early: Value, withheld: Value | None = None) -> None:
        """Queues firings, `early` among them. What is `withheld` of those due stays for the next step."""
        self._queue(self.cursor[0], queued, early)
        following = where(self.cursor[0] + 1 < self.length, self.cursor[0] + 1, 0)
        self.cursor[0] = following
        if withheld is not None:
            self.slots[following] += withheld

    def _queue(self, position: Value, queued: Value, early: Value) -> None:
        self.slots[position] = queued
        with self._f.when(self._early_share > 0):
            self.slots[position] = queued - early
            self.slots[where(position > 0, position, self.length) - 1] += early


class PlainLine(DelayLine):
    """One whose delay is known to be a whole number of steps. It gives the same numbers with less work."""

    def expected_at_once(self, firings: Value) -> Value:
        return self._f.constant(-0.0, REALS)

    def divide(self, firings: Value, noise: Callable[[], Value] | None) -> tuple[Value, Value]:
        return self._f.constant(0, REALS), self._f.constant(0, REALS)

    def _queue(self, position: Value, queued: Value, early: Value) -> None:
        self.slots[position] = queued
