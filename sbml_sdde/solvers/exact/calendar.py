"""Where completions with a random delay wait while they are many: unsorted, in buckets of equal lengths of time.

A bucket goes into the heap only when its time comes. So the heap stays small, and the order is the same.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ...codegen.function import Array, Buffer
from ...codegen.values import BOOL, INT, REAL, Value, at_most
from ...network.delays import DelayDistribution, Fixed
from .frame import END, SPAN, Cell, Frame

BUCKETS, CALENDARS, BUCKETS_PER_TIME = Buffer(INT), Cell(INT), Cell()
"""A calendar has the count in each bucket, then their times."""
FIRST, ROOM, _WAITING, _NEXT = range(CALENDAR_FIELDS := 4)
"""Where it begins, and how many a bucket holds; how many all hold, and the first that is still to come."""
WORTH_A_CALENDAR = 256
_COUNT, _SPARE_ROOM = 4096, 4


def buckets_per_time(delay: DelayDistribution, span: float) -> float:
    """All together cover most of the distribution. What they cannot take goes straight into the heap."""
    return (
        0
        if isinstance(delay, Fixed)
        else _COUNT / min(max(delay.quantile(0.99), 1e-9 * span), 8 * delay.mean + 1e-9 * span, span)
    )


def bucket_sizes(
    capacities: NDArray[np.int64], is_random: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """By queue, the room in a bucket and the size of the calendar. An odd room spreads buckets over the cache."""
    capacities = capacities[: len(is_random)]
    rooms = (_SPARE_ROOM * capacities // _COUNT + 9) * (is_random & (capacities > WORTH_A_CALENDAR))
    return rooms, _COUNT * (rooms + (rooms > 0))


class Calendar:
    def __init__(self, frame: Frame, queue: Value, count: int) -> None:
        self._frame, self._f = frame, frame.f
        self._fields = frame.array(CALENDARS, CALENDAR_FIELDS * count) + queue * CALENDAR_FIELDS
        self._scale = frame.array(BUCKETS_PER_TIME, count) + queue

    @property
    def waiting(self) -> Value:
        return self._fields[_WAITING]

    def takes(self, time: Value, in_heap: Value) -> Value:
        f, fields = self._f, self._fields
        taken = f.variable(f.constant(0, BOOL))
        with f.when((in_heap + self.waiting >= WORTH_A_CALENDAR) & (fields[ROOM] > 0)):
            with f.when(self.waiting.equals(0), likely=False):
                fields[_NEXT] = self._bucket_of(self._frame.now) + 1
            ahead = (bucket := self._bucket_of(time)) - fields[_NEXT]
            count, times = self._bucket(bucket)
            with f.when((ahead >= 0) & (ahead < _COUNT) & (count[0] < fields[ROOM]), likely=True):
                times.viewed_as(REAL)[count[0]] = time
                count[0] += 1
                fields[_WAITING] += 1
                taken.set(1)
        return taken.get()

    @contextmanager
    def due_before(self, soonest: Callable[[], Value]) -> Iterator[Value]:
        """Loops over the times that must go into the heap, until it holds the `soonest` of all."""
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
        return at_most((time - (self._f[END] - self._f[SPAN])) * self._scale[0], 2.0**60).to(INT)

    def _bucket(self, number: Value) -> tuple[Array, Array]:
        calendar, place = self._f[BUCKETS] + self._fields[FIRST], number & (_COUNT - 1)
        return calendar + place, calendar + (place * self._fields[ROOM] + _COUNT)
