"""Times that arrive in any order, in a ring that is sorted only as far as needed: Navarro and Paredes' quickheap.

A *fence* is the position of a time that has no later one before it, and no earlier one after it. The times up to the
nearest fence are sorted. When they are used up, quicksort's splitting finds the next few. Unlike a binary heap, this
walks through memory in order and hardly ever branches on a time.
"""

import math
from collections.abc import Callable

from llvmlite import ir

from ....codegen.state import Field
from ....codegen.values import INT, REAL, Operand, Value, at_least, at_most, where
from .path_code import PathCode
from .rings import CAPACITY, ENTRIES, FIRST, HEAD, TAIL, ring_of

_FENCES = Field("fences", INT)
"""By queue, how many fences it has, and then the fences from the farthest to the nearest."""
_MOST_FENCES = 15
_SORTED_AT_ONCE = 32
"""So many times are sorted in one vector, and not split further."""


class QuickHeap:
    """Writes the code for the times in one ring. Unless the ring is empty, its head is the earliest of them."""

    def __init__(self, path: PathCode, queue: Value) -> None:
        self._path, self._f, self._queue, self._ring = path, path.f, queue, ring_of(path, queue)
        size = 1 + _MOST_FENCES
        self._count = path.array(_FENCES, size * path.program.delays) + queue * size
        self._fences = self._count + 1
        self._times = path.f[ENTRIES] + self._ring[FIRST] * path.program.entry_size
        self._mask = self._ring[CAPACITY] - 1

    def __getitem__(self, position: Value) -> Value:
        return self._times[(position & self._mask) * self._path.program.entry_size]

    def __setitem__(self, position: Value, time: Operand) -> None:
        self._times[(position & self._mask) * self._path.program.entry_size] = time

    def open(self) -> None:
        """Takes up times that were put into the ring from outside, in any order."""
        with self._f.when(self._count[0].equals(0)):
            self._call("sort_next", QuickHeap._sort_next)

    def push(self, time: Value) -> None:
        f, tail = self._f, self._ring[TAIL]
        self._ring[TAIL], self[tail] = tail + 1, time
        with f.when(self._count[0].equals(0) | (time < self[self._fences[0]])):
            self._call("settle", QuickHeap._settle, tail)

    def pop(self) -> None:
        head, count = self._ring[HEAD], self._count[0]
        self._ring[HEAD] = head + 1
        with self._f.when(head.equals(self._fences[count - 1]), likely=False):
            self._count[0] = count - 1
            self._call("sort_next", QuickHeap._sort_next)

    def bring_to_head(self, place: Value) -> None:
        """Readies the time that is `place` behind the head to be popped, in the head's stead."""
        f, position, kept = self._f, self._ring[HEAD] + place, self._f.variable(self._f.constant(0, INT))
        with f.range(0, count := self._count[0]) as level:
            self._fences[kept.get()] = fence = self._fences[level]
            kept.set(kept.get() + (~fence.equals(position) | level.equals(count - 1)).to(INT))
        self._count[0], self[position] = kept.get(), -math.inf
        self._call("settle", QuickHeap._settle, position)

    def _call(self, name: str, method: Callable[..., None], *values: Value) -> None:
        def write(path: PathCode, queue: Value, *given: Value) -> None:
            method(QuickHeap(path, queue), *given)

        self._path.call(name, write, None, self._queue, *values)

    def _settle(self, position: Value) -> None:
        """Moves the time at `position` towards the head, past every fence whose time is later."""
        f, time, hole, head = self._f, self[position], self._f.variable(position), self._ring[HEAD]
        with f.range(0, count := self._count[0]) as level, f.when((fence := self._fences[level]) < position):
            with f.when(time >= (at_fence := self[fence])):
                self[hole.get()] = time
                f.finish()
            self[hole.get()] = self[fence + 1]
            self[fence + 1], self._fences[level] = at_fence, fence + 1
            hole.set(fence)
        with f.forever() as leave_if:
            leave_if((hole.get() <= head) | (self[hole.get() - 1] <= time))
            self[hole.get()] = self[hole.get() - 1]
            hole.set(hole.get() - 1)
        self[hole.get()] = time
        # A further fence keeps the sorted part short, and with it the loop above.
        with f.when(count.equals(0) | (self._fences[count - 1] - head > 2 * _SORTED_AT_ONCE), likely=False):
            self._add_fence(where(count.equals(0), head, head + _SORTED_AT_ONCE))

    def _sort_next(self) -> None:
        """Sorts some of the earliest times, after those that were sorted have been used up."""
        f, head, tail, count = self._f, self._ring[HEAD], self._ring[TAIL], self._count[0]
        f.return_if(head.equals(tail))
        end = f.variable(where(count > 0, self._fences[count - 1], tail))
        with f.forever() as leave_if:
            leave_if(end.get() - head <= _SORTED_AT_ONCE)
            end.set(self._split(head, end.get()))
            self._add_fence(end.get())
        self._sort(head, end.get())
        with f.when(end.get().equals(tail)):
            self._add_fence(tail - 1)

    def _split(self, first: Value, end: Value) -> Value:
        """One step of quicksort on these positions, by Lomuto's method. Returns the new fence."""
        f, last, quarter = self._f, end - 1, (end - first) >> 2
        low, middle, high = self[first + quarter], self[first + 2 * quarter], self[last]
        low, middle = at_most(low, middle), at_least(low, middle)
        pivot = at_least(low, at_most(middle, high))
        self[first + quarter], self[first + 2 * quarter] = at_most(low, high), at_least(middle, high)
        # Times that equal the pivot go to either side in turn, or a dose that is due all at once would never split.
        just_above = ((pivot + 0).bits_as(INT) + where(pivot < 0, f.constant(-1, INT), 1)).bits_as(REAL)
        bound, other, fence = f.variable(pivot), f.variable(just_above), f.variable(first)
        with f.range(first, last) as position:
            time, below = self[position], bound.get()
            self[position] = self[fence.get()]
            self[fence.get()] = time
            fence.set(fence.get() + (time < below).to(INT))
            bound.set(other.get())
            other.set(below)
        self[last] = self[fence.get()]
        self[fence.get()] = pivot
        return fence.get()

    def _sort(self, first: Value, end: Value) -> None:
        """Insertion sort without a branch: a new time pushes the later ones along by one lane."""
        f, ordered = self._f, self._f.local(1, ir.VectorType(REAL, _SORTED_AT_ONCE))
        so_far = f.variable(f.constant(math.inf, ordered.element))
        with f.range(first, end) as position:
            so_far.set(at_least(so_far.get().moved_up(-math.inf), at_most(so_far.get(), self[position])))
        ordered[0] = so_far.get()
        with f.range(first, end) as position:
            self[position] = ordered.viewed_as(REAL)[position - first]

    def _add_fence(self, position: Value) -> None:
        """Adds a nearest fence. If there are too many the farthest is forgotten, which only costs a split later."""
        with self._f.when(self._count[0].equals(_MOST_FENCES), likely=False):
            self._count[0] -= 1
            with self._f.range(0, _MOST_FENCES - 1) as level:
                self._fences[level] = self._fences[level + 1]
        self._fences[self._count[0]] = position
        self._count[0] += 1
