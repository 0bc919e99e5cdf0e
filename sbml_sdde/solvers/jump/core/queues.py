"""The queues of what is due later: first those of the delayed channels, then those of the lagged copies.

A fixed delay keeps its entries in order, so its queue is a ring buffer and needs no sorting. A random delay uses
the same memory as a binary heap, with its head at zero, and has a calendar for what is far off. A queue from which
molecules are taken at random is a heap without a calendar.
"""

import math
from collections.abc import Iterator

from ....codegen.function import Array, Buffer
from ....codegen.state import Field, Record
from ....codegen.values import INT, REAL, Operand, Value, at_most, intrinsic, is_finite, where
from ....dynamics.events import after
from ....dynamics.faults import Fault
from .calendar import Calendar
from .draws import DELAY_FIELDS, draw_delay
from .path_code import PathCode, tree_leaves

ENTRIES = Record(REAL, "queues")
"""The entries of all rings, one ring after another."""
RINGS = Field("rings", INT)
"""By ring, its `FIRST`, `CAPACITY`, `HEAD` and `TAIL`."""
_DUE = Field("tree of due times")
"""A binary tree of minima over the times at which the queues are next due."""
DELAY_ROWS = Field("delays")
"""By queue, the `delay_row` from which its delay is drawn. Each path may have its own."""
STRETCHES = Field("stretches")
"""By queue of completions, a factor on its delay, for a path that has drawn its own time scale."""
HORIZONS = Buffer(REAL)
"""By queue, the time after which entries are dropped, because the path will never reach them."""
FIRST, CAPACITY, HEAD, TAIL = range(RING_FIELDS := 4)
"""The fields of a ring.

`FIRST` is where it begins in `ENTRIES`, and `CAPACITY` is a power of two. `HEAD` and `TAIL` count the entries that
were taken out and put in, without wrapping.
"""


def entry_at(path: PathCode, ring: Array, position: Value) -> Array:
    return path.f[ENTRIES] + (ring[FIRST] + (position & (ring[CAPACITY] - 1))) * path.program.entry_size


def scaled_total(total: Value, scale: Value) -> Value:
    """The total of a history times `scale`, in whole molecules. The infinite total of a Poisson process stays so."""
    return where(is_finite(total), intrinsic("floor", total * scale + 0.5), total)


class Queues:
    """Writes the code that puts entries into a path's queues and takes them out."""

    def __init__(self, path: PathCode) -> None:
        self._path, self.count = path, path.program.delays + len(path.program.lagged_copies)
        self._leaves = tree_leaves(self.count)
        self._rings = path.array(RINGS, RING_FIELDS * path.program.rings)
        self._delays = path.array(DELAY_ROWS, DELAY_FIELDS * self.count)
        self.stretches = path.array(STRETCHES, path.program.delays)
        self._due = path.array(_DUE, 2 * self._leaves)

    def open(self) -> None:
        """Empties the calendars, and notes when each queue is first due."""
        with self._path.f.range(0, 2 * self._leaves) as node:
            self._due[node] = math.inf
        if self._path.program.has_heaps:
            with self._path.f.range(0, self.count) as queue:
                Calendar(self._path, queue, self.count).clear()
        with self._path.f.range(0, self.count) as queue:
            self._set_due(queue, self._first(self._rings + queue * RING_FIELDS))

    def close(self) -> None:
        """Moves what waits in calendars into the heaps, which are part of the state."""
        f = self._path.f
        if self._path.program.has_heaps:
            with f.range(0, self.count) as queue:
                calendar = Calendar(self._path, queue, self.count)
                with calendar.due_before(lambda: f.constant(math.inf, REAL)) as time:
                    self._insert(self._rings + queue * RING_FIELDS, time)

    def soonest(self) -> Value:
        return self._due[1]

    def schedule(self, queue: Value) -> None:
        """Queues the completion of a firing that starts now."""
        path, row = self._path, self._delays + queue * DELAY_FIELDS
        delay = path.f.variable(row[1])
        for is_random in self._kinds(queue):
            if is_random:
                delay.set(draw_delay(path.f, path.generator, row))
        self.push(queue, path.now + delay.get() * self.stretches[queue], 0)

    def schedule_copy(self, queue: Value, value: Value) -> None:
        """Has a lagged copy jump to `value` one lag from now.

        The time is rounded onto a breakpoint only in a model with events, since no other jump could be meant to
        meet one.
        """
        path, lag = self._path, self._delays[queue * DELAY_FIELDS + 1]
        self.push(queue, after(path.f, path.now, lag) if path.program.events else path.now + lag, value)

    def push(self, queue: Value, time: Value, value: Operand) -> None:
        path, ring = self._path, self._rings + queue * RING_FIELDS
        with path.f.when(time <= path.f[HORIZONS][queue], likely=True):
            waiting = ring[TAIL] - ring[HEAD]
            for is_random in self._kinds(queue):
                calendar = Calendar(path, queue, self.count) if is_random else None
                is_full = (waiting + calendar.waiting if calendar else waiting) >= ring[CAPACITY]
                path.fail_if(is_full, Fault.QUEUE_FULL, queue)
                if calendar:
                    with path.f.when(~is_full), path.f.when(~calendar.takes(time, waiting)):
                        self._insert(ring, time)
                    self._renew(queue, ring)
                else:
                    entry = self._entry(ring, ring[TAIL])
                    entry[0], entry[1] = time, value
                    ring[TAIL] += 1
                    with path.f.when(waiting.equals(0)):
                        self._set_due(queue, time)

    def pop(self) -> tuple[Value, Value]:
        """Removes the entry that is due first. Returns its queue and its value."""
        node = self._path.f.constant(1, INT)
        for _ in range(self._leaves.bit_length() - 1):
            node = node * 2 + (self._due[node * 2 + 1] < self._due[node * 2]).to(INT)
        queue = node - self._leaves
        ring = self._rings + queue * RING_FIELDS
        value = self._entry(ring, ring[HEAD])[1]
        for is_random in self._kinds(queue):
            if is_random:
                ring[TAIL] -= 1
                self._sift_down(ring, self._path.f.constant(0, INT), self._entry(ring, ring[TAIL])[0])
                self._renew(queue, ring)
            else:
                ring[HEAD] += 1
                self._set_due(queue, self._first(ring))
        return queue, value

    def length(self, queue: Value) -> Value:
        """How many entries a queue holds. The queue must be a heap."""
        return (self._rings + queue * RING_FIELDS)[TAIL]

    def remove(self, queue: Value, place: Value) -> None:
        """Removes the entry at `place` from a queue, which must be a heap."""
        heap = self._rings + queue * RING_FIELDS
        heap[TAIL] -= 1
        with self._path.f.when(place < heap[TAIL]):
            self._sift_down(heap, place, self._entry(heap, heap[TAIL])[0])
        self._set_due(queue, self._first(heap))

    def _first(self, ring: Array) -> Value:
        return where(ring[HEAD] < ring[TAIL], self._entry(ring, ring[HEAD])[0], math.inf)

    def _renew(self, queue: Value, heap: Array) -> None:
        """Refills a heap from its calendar as far as needed, and notes when the queue is next due."""
        with Calendar(self._path, queue, self.count).due_before(lambda: self._first(heap)) as time:
            self._insert(heap, time)
        self._set_due(queue, self._first(heap))

    def _insert(self, heap: Array, time: Value) -> None:
        self._sift_up(heap, heap[TAIL], time)
        heap[TAIL] += 1

    def _kinds(self, queue: Value) -> Iterator[bool]:
        """Writes a branch for a heap, if the model has any, and one for a ring. Yields True in the heap's branch."""
        if not self._path.program.has_heaps:
            yield False
            return
        with self._path.f.either(self._delays[queue * DELAY_FIELDS] > 0) as branches:
            for branch, is_random in zip(branches, (True, False), strict=True):
                with branch:
                    yield is_random

    def _sift_up(self, heap: Array, start: Value, time: Value) -> None:
        hole = self._path.f.variable(start)
        with self._path.f.forever() as leave_if:
            parent = (hole.get() - 1) >> 1
            leave_if((hole.get() <= 0) | (self._entry(heap, parent)[0] <= time))
            self._entry(heap, hole.get())[0] = self._entry(heap, parent)[0]
            hole.set(parent)
        self._entry(heap, hole.get())[0] = time

    def _sift_down(self, heap: Array, start: Value, time: Value) -> None:
        """Fills the hole at `start` with `time`, which was the heap's last entry.

        Such an entry belongs near the bottom, so the hole sinks all the way and the entry then rises.
        """
        hole = self._path.f.variable(start)
        with self._path.f.forever() as leave_if:
            left = 2 * hole.get() + 1
            leave_if(left >= heap[TAIL])
            child = left + (self._entry(heap, left + 1)[0] < self._entry(heap, left)[0]).to(INT)
            leave_if(child >= heap[TAIL])
            self._entry(heap, hole.get())[0] = self._entry(heap, child)[0]
            hole.set(child)
        self._sift_up(heap, hole.get(), time)

    def _entry(self, ring: Array, position: Value) -> Array:
        return entry_at(self._path, ring, position)

    def _set_due(self, queue: Value, time: Value) -> None:
        node = queue + self._leaves
        self._due[node] = time
        for _ in range(self._leaves.bit_length() - 1):
            time, node = at_most(time, self._due[node ^ 1]), node >> 1
            self._due[node] = time
