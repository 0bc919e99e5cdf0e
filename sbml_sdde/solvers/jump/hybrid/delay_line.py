"""Starts that leapt, waiting as *packets*: whole counts that complete at random times within an interval.

A packet begins where the one before it ends. Its density in time is a straight line, from 1 - *slope* to 1 +
*slope* times its mean. A fixed delay makes one packet of each leap, with the slope that the propensity had. A
random delay shares the starts multinomially among *bins*: packets of equal width, which count from the start of the
run.

Starts that complete after the end of the run get no bin. They wait as a *cohort*, which knows when they started,
until a resumed run shares them among its own bins.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ....codegen.function import Array, Buffer, Index, Variable
from ....codegen.state import Field
from ....codegen.values import (
    INT,
    REAL,
    Operand,
    Value,
    at_least,
    at_most,
    is_finite,
    mul_add,
    where,
)
from ....dynamics.faults import Fault, has_failed
from ..core.path_code import END, START, PathCode
from ..core.queues import STRETCHES, Queues, scaled_total
from ..core.rings import CAPACITY, HEAD, RING_FIELDS, RINGS, TAIL, entry_at
from .delay_tables import (
    BIN,
    CELLS,
    CELLS_PER_AGE,
    FEWEST,
    LONGEST_COHORT,
    MEAN,
    ONSET,
    PACKETS,
    TABLE_STARTS,
    TABLES,
    TAKES_DOSES,
    TOTAL,
    WAITED,
)
from .draws import Draws
from .program import HybridProgram

PACKETS_BEGIN = Field("beginnings of the first packets")
"""By line, the time at which its first packet begins."""
HISTORY_LEFT = Field("history left")
"""By line, the firings from before the origin that are in no packet yet; or infinity, for a Poisson process."""
BINS = Buffer(INT)
"""How many bins all paths have shared starts among."""
_AT_ONCE = 40
"""About how many completions `move_to_queue` gives times of their own in one call."""
_MOST_AT_ONCE = 256
"""The room for those times, which is more than chance will ever need."""
_END, _COUNT, _SLOPE, _BEGAN = range(4)
"""The fields of a packet: when it ends, how many firings it holds, and the slope of their density.

In a cohort these fields describe the times of the starts, and `_BEGAN` says when the starts began.
"""


class Due(NamedTuple):
    """How many completions are expected within a leap: by its end, and so far on average over its instants."""

    by_its_end: Value
    on_average: Value


class Starts(NamedTuple):
    """A `number` of starts from `began` until now, whose density has that `slope`. A dose also began now."""

    began: Value
    number: Value
    slope: Value


def _completed(slope: Value, elapsed: Value) -> Value:
    """The share of a packet that has completed after the share `elapsed` of its interval."""
    return elapsed * mul_add(slope, elapsed - 1, 1)


class HybridDelayLine:
    """Writes the code for the packets and cohorts of one delayed channel."""

    def __init__(self, path: PathCode, program: HybridProgram, line: Index) -> None:
        self._path, self._f, self._draws, lines = path, path.f, Draws(path), len(program.delayed)
        rings = path.array(RINGS, RING_FIELDS * program.rings)
        self._number = line + (program.rings - 2 * lines)
        self._ring = rings + self._number * RING_FIELDS
        self._cohorts, self._cohorts_number = self._ring + lines * RING_FIELDS, self._number + lines
        self._queue = path.f.constant(lines, INT) + line
        self._begin = Variable(path.array(PACKETS_BEGIN, lines) + line)
        self._history_left = Variable(path.array(HISTORY_LEFT, lines) + line)
        self._stretch = Variable(path.array(STRETCHES, 2 * lines) + line)
        """This path's delay as a multiple of the one in the table."""
        self._table = path.f[TABLES] + path.f[TABLE_STARTS][line]

    @property
    def fewest_starts(self) -> Value:
        return self._table[FEWEST]

    @property
    def mean_delay(self) -> Value:
        return self._table[MEAN] * self._stretch.get()

    @property
    def _onset(self) -> Value:
        return self._table[ONSET] * self._stretch.get()

    @property
    def _cells_per_age(self) -> Value:
        return self._table[CELLS_PER_AGE] / self._stretch.get()

    @property
    def bin_width(self) -> Value:
        return self._table[BIN]

    @property
    def takes_doses(self) -> Value:
        return self._table[TAKES_DOSES] > 0

    def earliest(self) -> Value:
        """The time before which nothing in the line completes. It is infinite for an empty line."""
        return where(self._is_empty(), math.inf, self._begin.get())

    def has_dose_due(self) -> Value:
        """Whether the first packet is wholly due. A dose that waits for a fixed time is such a packet, without
        width.
        """
        return ~self._is_empty() & (self._head()[_END] <= self._path.now)

    def first_dose(self, until: Value) -> Value:
        """The time at which the next dose is due, or `until` if that is sooner."""
        f = self._f
        position, begin = f.variable(self._ring[HEAD]), f.variable(self._begin.get())
        with f.forever() as leave_if:
            leave_if((position.get() >= self._ring[TAIL]) | (begin.get() >= until))
            leave_if(((end := self._packet(position.get())[_END]) <= begin.get()) & (end > self._path.now))
            begin.set(end)
            position.set(position.get() + 1)
        return where(position.get() < self._ring[TAIL], at_most(begin.get(), until), until)

    def begin(self, scale: Value) -> None:
        """Fills the line with the history of a new path, which is `scale` times the one in the table."""
        self._history_left.set(scaled_total(self._table[TOTAL], scale))
        self._fill_with_history(scale)

    def resume(self, scale: Value) -> None:
        """For a random delay: shares the history and the cohorts among the bins of this run."""
        f, cohorts = self._f, self._cohorts
        self._fill_with_history(scale)
        with f.range(cohorts[HEAD], cohorts[TAIL]) as position:
            cohort = entry_at(self._path, cohorts, position)
            with f.when(cohort[_COUNT] > 0):
                starts = Starts(cohort[_BEGAN], cohort[_COUNT], cohort[_SLOPE])
                cohort[_COUNT] = self._share_among_bins(starts, cohort[_END], lambda _: starts.number)
            cohorts[HEAD] += (position.equals(cohorts[HEAD]) & (cohort[_COUNT] <= 0)).to(INT)

    def _fill_with_history(self, scale: Value) -> None:
        f, table, left = self._f, self._table, self._history_left
        packets = table + (2 * table[CELLS].to(INT) + (WAITED + 2))
        self._begin.set(f[START])
        with f.range(0, table[PACKETS].to(INT)) as number:
            packet, count = packets + 4 * number, f.variable(left.get())
            with f.either(is_finite(left.get())) as (certain, poisson):
                with certain:
                    count.set(self._draws.binomial(left.get(), packet[2]))
                with poisson:
                    count.set(self._draws.poisson(packet[1] * scale))
            left.set(left.get() - count.get())
            self._append(mul_add(packet[0], self._stretch.get(), f[START]), count.get(), packet[3])

    def early_share(self, length: Value) -> Value:
        """The share of a leap's starts that complete within it."""
        share = self._f.variable(self._f.constant(0, REAL))
        with self._f.when(length > self._onset):
            share.set(at_least(1 - self._waited(length)[0] / length, 0))
        return share.get()

    def mean_early_share(self, length: Value, is_distributed: bool) -> Value:
        """The mean over a leap of what it has both started and completed, per start in its first half."""
        if not is_distributed:
            return (share := self.early_share(length)) * share
        simpson = ((0.25, 4), (0.5, 2), (0.75, 4), (1, 1))
        terms = [self.early_share(length * at) * (at * weight / 6) for at, weight in simpson]
        return sum(terms[1:], terms[0])

    def due(self, length: Value) -> Due:
        """What is expected to complete from the present packets in a leap of this length. Nothing is taken out."""
        f, until = self._f, self._path.now + length
        position, begin = f.variable(self._ring[HEAD]), f.variable(self._begin.get())
        total, weighted = f.variable(f.constant(0, REAL)), f.variable(f.constant(0, REAL))
        with f.forever() as leave_if:
            leave_if((position.get() >= self._ring[TAIL]) | (begin.get() >= until))
            end, count, slope = (self._packet(position.get())[field] for field in (_END, _COUNT, _SLOPE))
            within = at_most(end, until) - begin.get()
            elapsed = where(end > until, within / (end - begin.get()), 1)
            part = count * _completed(slope, elapsed)
            # The integral of what has completed: while this packet does, and for the rest of the leap.
            during = count * within * elapsed * mul_add(slope, mul_add(elapsed, 1 / 3, -0.5), 0.5)
            total.set(total.get() + part)
            weighted.set(weighted.get() + mul_add(part, at_least(until - end, 0), during))
            begin.set(end)
            position.set(position.get() + 1)
        return Due(total.get(), weighted.get() / length)

    def release(self, *, with_doses: bool = True) -> Value:
        """Takes out all that has completed by now, and returns the count.

        Unless `with_doses`, a dose that is due just now stays in the line.
        """
        f, now = self._f, self._path.now
        total = f.variable(f.constant(0, REAL))
        with f.forever() as leave_if:
            leave_if(self._is_empty() | (self._head()[_END] > now))
            if not with_doses:
                leave_if(self._begin.get() >= now)
            total.set(total.get() + self._head()[_COUNT])
            self._drop_head()
        with f.when(self.earliest() < now):
            begin = self._begin.get()
            total.set(total.get() + self._split_head(now, (now - begin) / (self._head()[_END] - begin)))
        return total.get()

    def move_to_queue(self, until: Value) -> None:
        """Moves the next completions before `until` from packets into a queue, each with a time of its own."""
        f, room = self._f, self._f.variable(self._f.constant(_AT_ONCE, REAL))
        with f.forever() as leave_if:
            is_ahead = (room.get() < _AT_ONCE / 2) & (self._begin.get() > self._path.now)
            leave_if((self.earliest() >= until) | is_ahead | has_failed(f))
            begin, (end, count, slope) = (
                self._begin.get(),
                (self._head()[field] for field in (_END, _COUNT, _SLOPE)),
            )
            by_count, by_time = _AT_ONCE / count, (until - begin) / (end - begin)
            elapsed, part = at_most(at_most(by_count, by_time), 1), f.variable(count)
            with f.either(elapsed < 1) as (some, whole):
                with some:
                    time = where(by_time <= by_count, until, mul_add(elapsed, end - begin, begin))
                    part.set(self._split_head(time, elapsed))
                with whole:
                    self._drop_head()
            with f.when(part.get() > 0):
                self._queue_sorted(
                    part.get().to(INT),
                    begin,
                    slope * elapsed / at_least(mul_add(slope, elapsed - 1, 1), 1e-9),
                )
            room.set(room.get() - part.get())

    def _queue_sorted(self, count: Value, begin: Value, slope: Value) -> None:
        """Queues `count` completions at random times between `begin` and the beginning of the first packet.

        The queue needs them in order, and sums of exponentials give uniform numbers in rising order.
        """
        f, sums, total = self._f, self._f.local(_MOST_AT_ONCE), self._f.variable(self._f.constant(0, REAL))
        with f.range(0, count + 1) as index:
            total.set(total.get() + self._draws.exponential_and_uniform()[0])
            sums[at_most(index, _MOST_AT_ONCE - 1)] = total.get()
        scale, end = 1 / total.get(), self._begin.get()
        with f.range(0, count) as index:
            uniform = sums[at_most(index, _MOST_AT_ONCE - 1)] * scale
            time = mul_add(uniform * mul_add(slope, 1 - uniform, 1), end - begin, begin)
            Queues(self._path).push(self._queue, at_least(at_most(time, end), self._path.now), 0)

    def counts(self) -> Iterator[Variable]:
        """Writes code for each count of waiting molecules: the packets, the cohorts, and the rest of the history."""
        for ring in (self._ring, self._cohorts):
            with self._f.range(ring[HEAD], ring[TAIL]) as position:
                yield Variable(entry_at(self._path, ring, position) + _COUNT)
        yield self._history_left

    def start(self, starts: Starts, is_distributed: bool) -> Value:
        """Puts starts into the line. Returns how many of them have completed already."""
        return self._start_distributed(starts) if is_distributed else self._start_fixed(starts)

    def _start_fixed(self, starts: Starts) -> Value:
        """Makes one packet of the starts."""
        f, delay, early = self._f, self._onset, self._f.variable(self._f.constant(0, REAL))
        first = starts.began + delay
        self._begin.set(where(self._is_empty(), first, self._begin.get()))
        with f.when(~self._is_empty() & (self._packet(self._ring[TAIL] - 1)[_END] < first)):
            self._append(first, 0)
        self._append(self._path.now + delay, starts.number, starts.slope)
        with f.when(first < self._path.now):
            early.set(self.release())
        return early.get()

    def _start_distributed(self, starts: Starts) -> Value:
        """Shares the starts among the bins."""
        waiting = self._f.variable(starts.number)

        def still_waiting(share: Value) -> Value:
            waiting.set(self._draws.binomial(starts.number, at_least(share, 0)))
            return waiting.get()

        with self._f.when((left := self._share_among_bins(starts, self._path.now, still_waiting)) > 0):
            self._add_cohort(starts._replace(number=left))
        return starts.number - waiting.get()

    def _share_among_bins(
        self, starts: Starts, ended: Value, still_waiting: Callable[[Value], Value]
    ) -> Value:
        """Shares starts among the bins, and returns how many are left to complete after the end of the run.

        The starts lasted until `ended`. `still_waiting` says how many have not completed by now, given their share.
        """
        f, ring, now, width = self._f, self._ring, self._path.now, self.bin_width
        per_length, oldest = 1 / (ended - starts.began), self._table[CELLS] / self._cells_per_age
        is_dose, half_cell = starts.began >= ended, 0.5 / self._cells_per_age
        # In a very short leap the slope means nothing, and rounding would swamp it.
        slope = where(oldest * per_length < 1e4, starts.slope, 0)

        def pending(time: Value) -> Value:
            """The share still under way: the survival function, averaged over the times of the starts."""
            # The table has only means over cells, so a dose is read as if it lasted for one.
            blur = where(is_dose, at_most(half_cell, time - ended), 0)
            first, to_first = self._waited(time - starts.began + blur)
            last, to_last = self._waited(time - ended - blur)
            leaning = 2 * (to_first - to_last) * per_length - first - last
            of_dose = where(blur > 0, (first - last) / (2 * blur), 1)
            share = where(is_dose, of_dose, mul_add(slope, leaning, first - last) * per_length)
            return where(time - ended < oldest, share, 0)

        first = at_least(now, starts.began + self._onset)
        before = f.variable(where(first > now, 1, at_most(pending(now), 1)))
        left, place = (
            f.variable(still_waiting(before.get())),
            f.variable(((first - f[START]) / width).to(INT)),
        )
        with f.when(self._is_empty()):
            ring[HEAD] = ring[TAIL] = place.get()
            self._begin.set(first)
        place.set(at_least(place.get(), ring[HEAD]))
        with f.forever() as leave_if:
            end = mul_add((place.get() + 1).to(REAL), width, f[START])
            leave_if((left.get() <= 0) | (end - width * 0.5 >= f[END]) | has_failed(f))
            after = pending(at_least(end, now))
            part = self._draws.binomial(
                left.get(), at_least(where(after > 0, 1 - after / before.get(), 1), 0)
            )
            with f.when(part > 0):
                with f.range(ring[TAIL], place.get() + 1) as new:
                    self._append(mul_add((new + 1).to(REAL), width, f[START]), 0)
                begin = where(place.get() > ring[HEAD], end - width, self._begin.get())
                first_half = (before.get() - pending(at_least((begin + end) * 0.5, now))) / (
                    before.get() - after
                )
                self._add(
                    self._packet(place.get()),
                    part,
                    where(first_half > 0.25, 2 - 4 * at_most(first_half, 0.75), 1),
                )
            left.set(left.get() - part)
            before.set(after)
            place.set(place.get() + 1)
            f[BINS][0] += 1
        return left.get()

    def _add_cohort(self, starts: Starts) -> None:
        """Keeps starts that complete after the run. They join the last cohort if it stays brief beside the delay's
        spread.
        """
        f, cohorts, now = self._f, self._cohorts, self._path.now
        last = entry_at(self._path, cohorts, cohorts[TAIL] - 1)
        length, own = now - last[_BEGAN], last[_END] - last[_BEGAN]
        is_close = (
            (length < self._table[LONGEST_COHORT] * self._stretch.get()) & (own > 0) & (starts.began < now)
        )
        with f.either((cohorts[HEAD] < cohorts[TAIL]) & is_close) as (joins, is_new):
            with joins:
                count, lasted = last[_COUNT] + starts.number, now - starts.began
                of_last = last[_COUNT] * own * (0.5 + last[_SLOPE] / 6)
                of_new = starts.number * (length - lasted * (0.5 - starts.slope / 6))
                # This slope keeps the mean time of the starts.
                last[_SLOPE] = at_least(at_most(6 * (of_last + of_new) / (count * length) - 3, 1), -1)
                last[_END], last[_COUNT] = now, count
            with is_new:
                is_full = cohorts[TAIL] - cohorts[HEAD] >= cohorts[CAPACITY]
                self._path.fail_if(is_full, Fault.QUEUE_FULL, self._cohorts_number)
                cohort = entry_at(self._path, cohorts, cohorts[TAIL])
                cohort[_BEGAN], cohort[_COUNT], cohort[_SLOPE] = starts
                cohort[_END] = now
                cohorts[TAIL] += 1

    @staticmethod
    def _add(packet: Array, count: Value, slope: Value) -> None:
        """Adds firings to a packet, whose slope becomes the weighted mean of the two."""
        packet[_COUNT] += count
        packet[_SLOPE] += (slope - packet[_SLOPE]) * (count / packet[_COUNT])

    def _waited(self, age: Value) -> tuple[Value, Value]:
        """The mean of min(delay, age), and its integral over ages."""
        per_age, stretch = self._cells_per_age, self._stretch.get()
        position = at_most(age * per_age, self._table[CELLS])
        cell = at_most(position, self._table[CELLS] - 1).to(INT)
        edges, within = self._table + (2 * cell + WAITED), position - cell.to(REAL)
        mean = mul_add(within, edges[2] - edges[0], edges[0])
        cells = mul_add(within * 0.5, edges[0] + mean, (age * per_age - position) * mean)
        return mean * stretch, (edges[1] * stretch + cells / per_age) * stretch

    def _append(self, end: Value, count: Operand, slope: Operand = 0) -> None:
        ring = self._ring
        self._path.fail_if(ring[TAIL] - ring[HEAD] >= ring[CAPACITY], Fault.QUEUE_FULL, self._number)
        packet = self._packet(ring[TAIL])
        packet[_END], packet[_COUNT], packet[_SLOPE] = end, count, slope
        ring[TAIL] += 1

    def _head(self) -> Array:
        return self._packet(self._ring[HEAD])

    def _split_head(self, time: Value, elapsed: Value) -> Value:
        """Takes out of the first packet what completes by `time`, which is the share `elapsed` through its interval."""
        head = self._head()
        part = self._draws.binomial(head[_COUNT], _completed(head[_SLOPE], elapsed))
        head[_COUNT] -= part
        head[_SLOPE] = head[_SLOPE] * (1 - elapsed) / at_least(mul_add(head[_SLOPE], elapsed, 1), 1e-9)
        self._begin.set(time)
        return part

    def _drop_head(self) -> None:
        self._begin.set(self._head()[_END])
        self._ring[HEAD] += 1

    def _is_empty(self) -> Value:
        return self._ring[HEAD] >= self._ring[TAIL]

    def _packet(self, position: Value) -> Array:
        return entry_at(self._path, self._ring, position)
