"""Starts that leapt, waiting as packets: whole counts that complete at uniform times within an interval.

A packet is an entry of a ring, with its end and its count, and begins where the one before it ends. A fixed
delay makes one packet of each leap. A random delay shares the starts multinomially among bins of equal
width, which count from the start of the run.
"""

import math
from typing import NamedTuple

from ...codegen.function import Array, Index, Scalar, Variable
from ...codegen.generator import exponential
from ...codegen.values import (
    INT,
    REAL,
    Operand,
    Value,
    at_least,
    at_most,
    external,
    is_finite,
    mul_add,
    where,
)
from ...dynamics.faults import Fault, has_failed
from ..exact.frame import END, Cell, Frame
from ..exact.queues import CAPACITY, HEAD, RING_FIELDS, RINGS, TAIL, Queues, entry_at
from .delay_tables import (
    BIN,
    CELLS,
    CELLS_PER_AGE,
    FEWEST,
    ONSET,
    PACKETS,
    TABLE_STARTS,
    TABLES,
    TOTAL,
    WAITED,
)
from .draws import Draws
from .program import HybridProgram

START, _BEGINS = Scalar(REAL), Cell()
HANDED_OVER_AT_ONCE = 64


class Due(NamedTuple):
    """How many are expected to complete within a leap."""

    by_its_end: Value
    on_average: Value


class DelayLine:
    def __init__(self, frame: Frame, program: HybridProgram, line: Index) -> None:
        self._frame, self._f, self._draws, lines = frame, frame.f, Draws(frame), len(program.delayed)
        rings = frame.array(RINGS, RING_FIELDS * program.rings)
        self._ring = rings + (line + (program.rings - lines)) * RING_FIELDS
        self._queue = frame.f.constant(lines, INT) + line
        self._begin = Variable(frame.array(_BEGINS, lines) + line)
        self._table = frame.f[TABLES] + frame.f[TABLE_STARTS][line]

    @property
    def fewest_starts(self) -> Value:
        return self._table[FEWEST]

    @property
    def bin_width(self) -> Value:
        return self._table[BIN]

    def earliest(self) -> Value:
        """Nothing in it completes before."""
        return where(self._is_empty(), math.inf, self._begin.get())

    def fill_with_history(self) -> None:
        f, table = self._f, self._table
        packets, left = table + (table[CELLS].to(INT) + (WAITED + 1)), f.variable(table[TOTAL])
        self._begin.set(f[START])
        with f.range(0, table[PACKETS].to(INT)) as number:
            packet, count = packets + 3 * number, f.variable(left.get())
            with f.either(is_finite(left.get())) as (certain, poisson):
                with certain:
                    count.set(self._draws.binomial(left.get(), packet[2]))
                with poisson:
                    count.set(self._draws.poisson(packet[1]))
            left.set(left.get() - count.get())
            self._append(f[START] + packet[0], count.get())

    def early_share(self, length: Value) -> Value:
        """The share of a leap's starts that complete within it."""
        share = self._f.variable(self._f.constant(0, REAL))
        with self._f.when(length > self._table[ONSET]):
            share.set(at_least(1 - self._waited(length) / length, 0))
        return share.get()

    def due(self, length: Value) -> Due:
        f, until = self._f, self._frame.now + length
        position, begin = f.variable(self._ring[HEAD]), f.variable(self._begin.get())
        total, weighted = f.variable(f.constant(0, REAL)), f.variable(f.constant(0, REAL))
        with f.forever() as leave_if:
            leave_if((position.get() >= self._ring[TAIL]) | (begin.get() >= until))
            end, count = (self._packet(position.get())[field] for field in (0, 1))
            part = where(end > until, count * (until - begin.get()) / (end - begin.get()), count)
            total.set(total.get() + part)
            weighted.set(mul_add(part, until - 0.5 * (begin.get() + at_most(end, until)), weighted.get()))
            begin.set(end)
            position.set(position.get() + 1)
        return Due(total.get(), weighted.get() / length)

    def release(self) -> Value:
        """Takes out all that has completed by now."""
        f, ring, now = self._f, self._ring, self._frame.now
        total = f.variable(f.constant(0, REAL))
        with f.forever() as leave_if:
            leave_if(self._is_empty() | (self._packet(ring[HEAD])[0] > now))
            total.set(total.get() + self._packet(ring[HEAD])[1])
            self._drop_head()
        with f.when(self.earliest() < now):
            head, begin = self._packet(ring[HEAD]), self._begin.get()
            part = self._draws.binomial(head[1], (now - begin) / (head[0] - begin))
            head[1] -= part
            total.set(total.get() + part)
            self._begin.set(now)
        return total.get()

    def hand_over(self, until: Value) -> None:
        """Gives the next completions times of their own, in the line's queue."""
        f, ring, room = self._f, self._ring, self._f.variable(self._f.constant(HANDED_OVER_AT_ONCE, INT))
        with f.forever() as leave_if:
            is_ahead = room.get() <= 0
            leave_if((self.earliest() >= until) | (is_ahead & (self._begin.get() > self._frame.now)))
            leave_if(has_failed(f))
            head, begin = self._packet(ring[HEAD]), self._begin.get()
            with f.either(head[1] > 0) as (some, none):
                with some:
                    first = -external("expm1", -exponential(self._draws.generator) / head[1])
                    time = at_most(mul_add(first, head[0] - begin, begin), head[0])
                    self._begin.set(at_most(time, until))
                    with f.when(time <= until):
                        head[1] -= 1
                        room.set(room.get() - 1)
                        Queues(self._frame).push(self._queue, at_least(time, self._frame.now), 0)
                with none:
                    self._drop_head()

    def start_fixed(self, began: Value, count: Value) -> Value:
        """Takes in what started from then until now. Returns how many of those have completed."""
        f, delay, early = self._f, self._table[ONSET], self._f.variable(self._f.constant(0, REAL))
        with f.when(began + delay < f[END]):
            self._begin.set(where(self._is_empty(), began + delay, self._begin.get()))
            with f.when(~self._is_empty() & (self._packet(self._ring[TAIL] - 1)[0] < began + delay)):
                self._append(began + delay, 0)
            self._append(self._frame.now + delay, count)
            with f.when(began + delay < self._frame.now):
                early.set(self.release())
        return early.get()

    def start_distributed(self, began: Value, count: Value) -> Value:
        """The same for a random delay."""
        f, ring, now, width = self._f, self._ring, self._frame.now, self.bin_width
        early = self._draws.binomial(count, self.early_share(now - began))
        first = at_least(now, began + self._table[ONSET])
        place = f.variable(((first - f[START]) / width).to(INT))
        with f.when(self._is_empty()):
            ring[HEAD] = ring[TAIL] = place.get()
            self._begin.set(first)
        place.set(at_least(place.get(), ring[HEAD]))

        def pending(time: Value) -> Value:
            return self._waited(time - began) - self._waited(time - now)

        left, before = f.variable(count - early), f.variable(pending(now))
        with f.forever() as leave_if:
            end = mul_add((place.get() + 1).to(REAL), width, f[START])
            leave_if((left.get() <= 0) | (end - width >= f[END]) | has_failed(f))
            after = pending(at_least(end, now))
            part = self._draws.binomial(
                left.get(), at_least(where(after > 0, 1 - after / before.get(), 1), 0)
            )
            with f.when(part > 0):
                with f.range(ring[TAIL], place.get() + 1) as new:
                    self._append(mul_add((new + 1).to(REAL), width, f[START]), 0)
                self._packet(place.get())[1] += part
            left.set(left.get() - part)
            before.set(after)
            place.set(place.get() + 1)
        return early

    def _waited(self, age: Value) -> Value:
        """The mean of min(delay, age)."""
        position = at_most(age * self._table[CELLS_PER_AGE], self._table[CELLS])
        cell = at_most(position, self._table[CELLS] - 1).to(INT)
        edges = self._table + (cell + WAITED)
        return mul_add(position - cell.to(REAL), edges[1] - edges[0], edges[0])

    def _append(self, end: Value, count: Operand) -> None:
        ring = self._ring
        self._frame.fail_if(ring[TAIL] - ring[HEAD] >= ring[CAPACITY], Fault.QUEUE_FULL)
        packet = self._packet(ring[TAIL])
        packet[0], packet[1] = end, count
        ring[TAIL] += 1

    def _drop_head(self) -> None:
        self._begin.set(self._packet(self._ring[HEAD])[0])
        self._ring[HEAD] += 1

    def _is_empty(self) -> Value:
        return self._ring[HEAD] >= self._ring[TAIL]

    def _packet(self, position: Value) -> Array:
        return entry_at(self._frame, self._ring, position)
