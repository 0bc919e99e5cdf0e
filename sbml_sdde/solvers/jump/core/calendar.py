"""A calendar queue, where completions with a random delay wait while they are many.

The calendar keeps their times unsorted, in buckets of equal lengths of time. A bucket goes into the queue's heap
only when its time comes. So the heap stays small, and completions come in the same order as without a calendar.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Array, Buffer
from ....codegen.state import Field
from ....codegen.values import BOOL, INT, REAL, Value, at_most
from ....network.delays import DelayDistribution, Fixed
from ....network.numeric import Floats
from .path_code import START, PathCode

BUCKETS = Buffer(INT)
"""For each calendar: the count in each bucket, then the times in each. Nothing here outlasts a path's call."""
CALENDARS = Field("calendars", INT)
"""By queue, the `CALENDAR_FIELDS` integers that describe its calendar."""
CALENDAR_LENGTHS = Field("calendar lengths")
"""By queue, the time that all the buckets of its calendar cover."""
_FIRST, _COUNT, _ROOM, _WAITING, _NEXT = range(CALENDAR_FIELDS := 5)
"""The integers that describe a calendar.

- `_FIRST`: where the calendar begins in `BUCKETS`.
- `_COUNT`: how many buckets it has, a power of two, or zero if the queue needs no calendar.
- `_ROOM`: how many times fit into one bucket.
- `_WAITING`: how many times all buckets hold.
- `_NEXT`: the number of the first bucket that has not yet gone into the heap.
"""
_WORTH_A_CALENDAR = 256
"""A queue uses its calendar only while it holds at least this many completions."""
_MOST_BUCKETS = 2**14
"""The most buckets that one calendar has."""
_SPARE_ROOM = 6
"""A bucket has room for this many times its even share of the queue's capacity."""


def calendar_length(delay: DelayDistribution, span: float) -> float:
    """The time that a calendar should cover, or infinity if none is needed. Later times go into the heap."""
    return (
        math.inf
        if isinstance(delay, Fixed)
        else min(max(min(delay.quantile(0.9999), 10 * delay.mean), 1e-9 * span), span)
    )


def calendar_fields(capacities: NDArray[np.int64], lengths: Floats) -> tuple[NDArray[np.int64], int]:
    """The `CALENDARS` fields by queue, and the size of `BUCKETS`.

    The room in a bucket is odd, which spreads the buckets over the processor's cache.
    """
    capacities, fields = capacities[: len(lengths)], np.zeros((len(lengths), CALENDAR_FIELDS), np.int64)
    counts = capacities.clip(max=_MOST_BUCKETS)
    fields[:, _COUNT] = counts * (np.isfinite(lengths) & (capacities > _WORTH_A_CALENDAR))
    fields[:, _ROOM] = _SPARE_ROOM * capacities // counts + 3
    sizes = fields[:, _COUNT] * (fields[:, _ROOM] + 1)
    fields[:, _FIRST] = np.cumsum(sizes) - sizes
    return fields, int(sizes.sum())


class Calendar:
    """Writes the code for the calendar of one queue, out of `count` queues."""

    def __init__(self, path: PathCode, queue: Value, count: int) -> None:
        self._path, self._f = path, path.f
        self._fields = path.array(CALENDARS, CALENDAR_FIELDS * count) + queue * CALENDAR_FIELDS
        self._length = path.array(CALENDAR_LENGTHS, count) + queue

    @property
    def waiting(self) -> Value:
        return self._fields[_WAITING]

    def clear(self) -> None:
        with self._f.range(0, self._fields[_COUNT]) as number:
            self._bucket(number)[0][0] = 0

    def takes(self, time: Value, in_heap: Value) -> Value:
        """Stores a time if its bucket is still to come and has room. Returns whether it did."""
        f, fields = self._f, self._fields
        taken = f.variable(f.constant(0, BOOL))
        with f.when((in_heap + self.waiting >= _WORTH_A_CALENDAR) & (fields[_COUNT] > 0)):
            with f.when(self.waiting.equals(0), likely=False):
                fields[_NEXT] = self._bucket_of(self._path.now) + 1
            ahead = (bucket := self._bucket_of(time)) - fields[_NEXT]
            count, times = self._bucket(bucket)
            with f.when((ahead >= 0) & (ahead < fields[_COUNT]) & (count[0] < fields[_ROOM]), likely=True):
                times.viewed_as(REAL)[count[0]] = time
                count[0] += 1
                fields[_WAITING] += 1
                taken.set(1)
        return taken.get()

    @contextmanager
    def due_before(self, soonest: Callable[[], Value]) -> Iterator[Value]:
        """Loops over the times that must go into the heap, until the heap holds the earliest of all.

        `soonest` gives the earliest time in the heap.
        """
        f, fields = self._f, self._fields
        with f.forever() as leave_if:
            leave_if(self.waiting.equals(0))
            leave_if(self._bucket_of(soonest()) < fields[_NEXT])
            count, times = self._bucket(fields[_NEXT])
            with f.range(0, count[0]) as place:
                yield times.viewed_as(REAL)[place]
            fields[_WAITING] -= count[0]
            count[0], fields[_NEXT] = 0, fields[_NEXT] + 1

    def _bucket_of(self, time: Value) -> Value:
        return at_most(
            (time - self._f[START]) * (self._fields[_COUNT].to(REAL) / self._length[0]),
            2.0**60,
        ).to(INT)

    def _bucket(self, number: Value) -> tuple[Array, Array]:
        """Where a bucket has its count, and where its times. Bucket numbers wrap around."""
        calendar, place = self._f[BUCKETS] + self._fields[_FIRST], number & (self._fields[_COUNT] - 1)
        return calendar + place, calendar + (place * self._fields[_ROOM] + self._fields[_COUNT])
