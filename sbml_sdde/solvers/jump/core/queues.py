"""The queues of what is due later: first those of the delayed channels, then those of the lagged copies.

Each queue is a ring buffer. A fixed delay keeps its entries in order, and needs no sorting. If the delay is random,
or molecules are taken from the queue at random, the ring is a *heap*, which `QuickHeap` keeps in order.
"""

import math
from collections.abc import Iterator

from ....codegen.function import Array, Buffer
from ....codegen.state import Field
from ....codegen.values import BOOL, INT, REAL, Operand, Value, at_most, intrinsic, is_finite, where
from ....dynamics.events import after
from ....dynamics.faults import Fault
from .draws import DELAY_FIELDS, STOCK_FIELDS, draw_delay
from .path_code import PathCode, tree_leaves
from .quickheap import QuickHeap
from .rings import CAPACITY, HEAD, TAIL, entry_at, ring_of

_DUE = Field("tree of due times")
"""A binary tree of minima over the times at which the queues are next due."""
DELAY_ROWS = Field("delays")
"""By queue, the `delay_row` from which its delay is drawn. Each path may have its own."""
_STOCKS = Field("stocks of delays")
"""By queue of completions, random delays that have been drawn ahead."""
STRETCHES = Field("stretches")
"""By queue of completions, a factor on its delay, for a path that has drawn its own time scale."""
HORIZONS = Buffer(REAL)
"""By queue, the time after which entries are dropped, because the path will never reach them."""
_CACHE_LINE = 8
"""How many numbers ahead a ring is fetched. Lanes read and write more rings than the processor can follow itself."""


def scaled_total(total: Value, scale: Value) -> Value:
    """The total of a history times `scale`, in whole molecules. The infinite total of a Poisson process stays so."""
    return where(is_finite(total), intrinsic("floor", total * scale + 0.5), total)


class Queues:
    """Writes the code that puts entries into a path's queues and takes them out."""

    def __init__(self, path: PathCode) -> None:
        self._path, self.count = path, path.program.delays + len(path.program.lagged_copies)
        self._leaves = tree_leaves(self.count)
        self._delays = path.array(DELAY_ROWS, DELAY_FIELDS * self.count)
        self.stretches = path.array(STRETCHES, path.program.delays)
        self._due = path.array(_DUE, 2 * self._leaves)

    def open(self) -> None:
        """Notes when each queue is first due."""
        with self._path.f.range(0, 2 * self._leaves) as node:
            self._due[node] = math.inf
        with self._path.f.range(0, self.count) as queue:
            for is_heap in self._kinds(queue):
                if is_heap:
                    QuickHeap(self._path, queue).open()
            self._note_head(queue)

    def empty_stocks(self) -> None:
        """Forgets the random delays that were drawn ahead."""
        if self._path.program.has_heaps:
            with self._path.f.range(0, self._path.program.delays) as queue:
                self._stock(queue).viewed_as(INT)[0] = 0

    def soonest(self) -> Value:
        return self._due[1]

    def schedule(self, queue: Value) -> None:
        """Queues the completion of a firing that starts now."""
        path, row = self._path, self._delays + queue * DELAY_FIELDS
        delay = path.f.variable(row[1])
        for is_heap in self._kinds(queue):
            if is_heap:
                delay.set(draw_delay(path.f, path.generator, row, self._stock(queue)))
        self.push(queue, path.now + delay.get() * self.stretches[queue], 0)

    def schedule_copy(self, queue: Value, value: Value) -> None:
        """Has a lagged copy jump to `value` one lag from now.

        The time is rounded onto a breakpoint only in a model with events, since no other jump could be meant to
        meet one.
        """
        path, lag = self._path, self._delays[queue * DELAY_FIELDS + 1]
        self.push(queue, after(path.f, path.now, lag) if path.program.events else path.now + lag, value)

    def push(self, queue: Value, time: Value, value: Operand) -> None:
        """Queues an entry. Its `value` is kept only in a model that has lagged copies."""
        path, f, ring = self._path, self._path.f, ring_of(self._path, queue)
        with f.when(time <= f[HORIZONS][queue], likely=True):
            waiting = self.length(queue)
            with f.either(waiting < ring[CAPACITY], likely=True) as (has_room, is_full):
                with has_room:
                    entry_at(path, ring, ring[TAIL]).prefetch(_CACHE_LINE)
                    for is_heap in self._kinds(queue):
                        if is_heap:
                            QuickHeap(path, queue).push(time)
                            self.set_due(queue, at_most(self.due(queue), time))
                        else:
                            entry = entry_at(path, ring, ring[TAIL])
                            ring[TAIL] += 1
                            entry[0] = time
                            if path.program.entry_size > 1:
                                entry[1] = value
                            with f.when(waiting.equals(0)):
                                self.set_due(queue, time)
                with is_full:
                    path.fail_if(f.constant(True, BOOL), Fault.QUEUE_FULL, queue)

    def pop(self) -> tuple[Value, Value]:
        """Removes the entry that is due first. Returns its queue and its value."""
        node = self._path.f.constant(1, INT)
        for _ in range(self._leaves.bit_length() - 1):
            node = node * 2 + (self._due[node * 2 + 1] < self._due[node * 2]).to(INT)
        queue = node - self._leaves
        return queue, self.take(queue)

    def take(self, queue: Value) -> Value:
        """Removes the entry that is due first in this queue. Returns its value."""
        ring = ring_of(self._path, queue)
        entry_at(self._path, ring, ring[HEAD]).prefetch(_CACHE_LINE)
        value = entry_at(self._path, ring, ring[HEAD])[min(self._path.program.entry_size - 1, 1)]
        for is_heap in self._kinds(queue):
            if is_heap:
                QuickHeap(self._path, queue).pop()
            else:
                ring[HEAD] += 1
        self._note_head(queue)
        return value

    def length(self, queue: Value) -> Value:
        ring = ring_of(self._path, queue)
        return ring[TAIL] - ring[HEAD]

    def remove(self, queue: Value, place: Value) -> None:
        """Removes the entry at `place` from a queue, which must be a heap."""
        heap = QuickHeap(self._path, queue)
        heap.bring_to_head(place)
        heap.pop()
        self._note_head(queue)

    def _note_head(self, queue: Value) -> None:
        ring = ring_of(self._path, queue)
        self.set_due(
            queue, where(ring[HEAD] < ring[TAIL], entry_at(self._path, ring, ring[HEAD])[0], math.inf)
        )

    def _kinds(self, queue: Value) -> Iterator[bool]:
        """Writes a branch for a heap, if the model has any, and one for a ring. Yields True in the heap's branch."""
        if not self._path.program.has_heaps:
            yield False
            return
        with self._path.f.either(self._delays[queue * DELAY_FIELDS] > 0) as branches:
            for branch, is_heap in zip(branches, (True, False), strict=True):
                with branch:
                    yield is_heap

    def _stock(self, queue: Value) -> Array:
        return self._path.array(_STOCKS, STOCK_FIELDS * self._path.program.delays) + queue * STOCK_FIELDS

    def due(self, queue: Value) -> Value:
        return self._due[queue + self._leaves]

    def set_due(self, queue: Value, time: Value) -> None:
        node = queue + self._leaves
        self._due[node] = time
        for _ in range(self._leaves.bit_length() - 1):
            time, node = at_most(time, self._due[node ^ 1]), node >> 1
            self._due[node] = time
