"""The rate at which firings with a random delay or a dwell time complete, as compiled code.

With N the number of firings so far and g the delay's density, that rate is the integral of g(age) N'(now - age).
It is taken by parts, so that it needs only values of N, and holds where a dose has made N jump.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.polynomial import legendre

from ...codegen import elementary
from ...codegen.function import Array, stored_polynomial
from ...codegen.values import (
    INT,
    INT32,
    REAL,
    REALS,
    Operand,
    Value,
    at_least,
    at_most,
    by_lane,
    external,
    mul_add,
    polynomial,
    where,
)
from .block import Memory, Number, Part, routine
from .convolution import DENSITY_JUMP, DENSITY_SLOPE, END_AGE, INVERSE_WIDTH, PANEL_WIDTH, Convolution
from .dense_output import (
    DEGREE,
    FARTHEST_EXTRAPOLATION,
    PIECE_START,
    DdeDenseOutput,
    Track,
    find_piece,
    place_in,
)
from .nordsieck import Nordsieck

_NODES = 8
"""The nodes of the quadrature on each interval. They fill one vector."""
_MOST_PIECES = 2000
"""A delay that reaches over more pieces of the past is integrated on fixed intervals, and not piece by piece."""
_INTERVALS_PER_PANEL = 3
"""How many fixed intervals each panel then has."""
CURSORS_PER_PANEL = _NODES * _INTERVALS_PER_PANEL


def _lobatto() -> Any:
    """Lobatto's nodes on [0, 1], their weights, and a row that marks the last node."""
    highest = legendre.Legendre.basis(_NODES - 1)
    nodes = np.array([-1, *highest.deriv().roots(), 1])
    return np.array([(nodes + 1) / 2, 1 / (_NODES * (_NODES - 1) * highest(nodes) ** 2), nodes == 1])


_QUADRATURE = _lobatto()


_Term = tuple[Track, Operand, Operand]
"""A track, a factor and a level, which stand for the factor times what the track exceeds the level by."""
_Count = Callable[[Callable[[Track], Value]], list[_Term]]
"""A count of firings at some age, as a sum of terms. It takes the function that reads a track at that age."""


class Convolved(NamedTuple):
    """One convolution for the kernel to compute."""

    row: int
    """The row of the inputs that takes the result."""
    counter: int
    hazard: int
    """The numbers in the dense output of the count of firings, and of the summed hazard or -1."""
    table: Convolution


def completion_fields(convolved: Sequence[Convolved], first_cursor: int) -> dict[Any, Any]:
    ends = np.cumsum([0, *(len(one.table.panels) for one in convolved)]).tolist()
    entries = [(*one[:3], *ends[index : index + 2]) for index, one in enumerate(convolved)]
    return {
        Completions.entries: np.array(entries, np.int64),
        Completions.count: len(convolved),
        Completions.panels: np.vstack([one.table.panels for one in convolved]),
        Completions.first_cursor: first_cursor,
        Completions.quadrature: _QUADRATURE,
    }


class Completions(Part):
    """Writes the convolutions, of the counts themselves and of their sensitivities."""

    entries, count = Memory(INT), Number(INT)
    """For each convolution: the first three fields of `Convolved`, and where its table begins and ends in `panels`."""
    panels, quadrature = Memory(), Memory()
    first_cursor = Number(INT)

    def evaluate(self) -> None:
        """Writes each convolution's present value into the inputs."""
        with self.f.range(0, self.count) as index:
            DdeDenseOutput(self.f).inputs[self.entries[5 * index]] = self._rate(index)

    def rebase_counters(self) -> None:
        """Subtracts from each cumulative count of firings, and from its past, its value at the longest lag.

        That is done once the value is 1e4 times the firings since, whose digits would otherwise be lost. Only
        differences of a count are read. One that fades with a hazard has no constant part, and stays as it is.
        """
        f, past, z = self.f, DdeDenseOutput(self.f), Nordsieck(self.f)
        with f.range(0, self.count) as index:
            counter, hazard, first, end = self._entry(index)
            row = past.rows[counter]
            earlier = past.read(past.track(counter), self._panel(end - 1)[END_AGE], self._cursor(first) + 1)
            with f.when((hazard < 0) & (abs(earlier) > 1e4 * abs(past.inputs[row] - earlier)), likely=False):
                z.terms_of(row)[0] -= earlier
                past.lower(counter, earlier)

    @routine(REAL)
    def _rate(self, index: Value) -> Value:
        """With a sharp dwell time, the rate is the counter's slope that long ago."""
        f, past = self.f, DdeDenseOutput(self.f)
        counter, hazard, first, end = self._entry(index)
        count, lag, is_sharp = past.track(counter), self._panel(first)[END_AGE], (end - first).equals(1)
        with f.when(hazard >= 0):
            risk = past.track(hazard)
            with f.when(is_sharp):
                cursor = self._cursor(first)
                f.finish(
                    past.read(count, lag, cursor, order=1) * _exp(past.read(risk, lag, cursor) - risk.present)
                )
            f.finish(
                self._convolved(
                    first, end, [count, risk], lambda read: [(count, _exp(read(risk) - risk.present), 0)]
                )
            )
        with f.when(is_sharp):
            f.finish(past.read(count, lag, self._cursor(first), order=1))
        return self._convolved(first, end, [count], lambda _: [(count, 1, 0)])

    @routine(REALS)
    def sensitivity(self, index: Value, block: Value) -> Value:
        """How a spread convolution moves with the past that it reads, for one block of sensitivities."""
        f, past = self.f, DdeDenseOutput(self.f)
        counter, hazard, first, end = self._entry(index)
        moved_count = past.track(counter, block)
        with f.when(hazard >= 0):
            count, risk, moved_risk = past.track(counter), past.track(hazard), past.track(hazard, block)

            def terms(read: Callable[[Track], Value]) -> list[_Term]:
                surviving = _exp(read(risk) - risk.present)
                return [
                    (moved_count, surviving, 0),
                    (moved_risk, surviving * read(count), moved_risk.present),
                ]

            f.finish(self._convolved(first, end, [moved_count, count, risk, moved_risk], terms))
        return self._convolved(first, end, [moved_count], lambda _: [(moved_count, 1, 0)])

    def _convolved(self, first: Value, end: Value, tracks: list[Track], terms: _Count) -> Value:
        """The convolution of the table from `first` to `end` with a count, which reads these `tracks`."""
        f, past = self.f, DdeDenseOutput(self.f)
        now, youngest = past.now, self._panel(first)[END_AGE]

        def piece_at(age: Value, cursor: Value) -> Value:
            find_piece(f, now - age, now, past.pieces, past.count, past.width, past.cursors + cursor)
            return past.cursors[cursor]

        # Differences from the newest count spare the first edge its term.
        newest = self._count_at(terms, youngest, self._cursor(first))
        place = f.variable(piece_at(youngest, self._cursor(first)))
        with f.when(
            place.get() - piece_at(self._panel(end - 1)[END_AGE], self._cursor(first) + 1) > _MOST_PIECES
        ):
            f.finish(self._on_fixed_intervals(first, end, terms, newest))
        with f.when(now - youngest > past.known):
            for one in tracks:
                past.open_piece(one)
            place.set(past.count)

        nodes = ir.VectorType(REAL, _NODES)
        total = f.variable(f.constant(0, newest.type if newest.is_vector else nodes))
        row, low = f.variable(first + 1), f.variable(youngest)
        with f.forever() as leave_if:
            leave_if(row.get() >= end)
            panel, piece = self._panel(row.get()), past.pieces + place.get() * past.width
            oldest = where(place.get() > 0, now - piece[PIECE_START], math.inf)
            ends_panel, high = panel[END_AGE] <= oldest, at_least(at_most(panel[END_AGE], oldest), low.get())
            ages, weights = _nodes(self.quadrature.viewed_as(nodes), 1, panel, low.get(), high, ends_panel)
            x = place_in(piece, now - ages, where(place.get() < past.count, 0, FARTHEST_EXTRAPOLATION))
            degree = piece[DEGREE].to(INT)

            def read(track: Track) -> Value:
                return stored_polynomial(f, x, track.terms(piece), degree)

            if not newest.is_vector:
                total.set(mul_add(weights, _sum_of(terms, read) - newest, total.get()))
            else:  # The lanes are taken by the unknowns, so the nodes are summed first, for each power of x.
                total.set(total.get() - newest * _summed(weights))
                for track, factor, level in terms(read):
                    moments = f.variable(weights * factor)
                    total.set(total.get() - _summed(moments.get()) * level)
                    with f.range(0, degree + 1) as power:
                        total.set(mul_add(_summed(moments.get()), track.terms(piece)[power], total.get()))
                        moments.set(moments.get() * x)
            row.set(row.get() + ends_panel.to(INT))
            place.set(place.get() - (~ends_panel).to(INT))
            low.set(high)
        return total.get() if newest.is_vector else _summed(total.get())

    def _on_fixed_intervals(self, first: Value, end: Value, terms: _Count, newest: Value) -> Value:
        f, total = self.f, self.f.variable(self.f.constant(0, newest.type))
        with (
            f.range(first + 1, end) as row,
            f.range(0, _INTERVALS_PER_PANEL) as left,
            f.range(0, _NODES) as node,
        ):
            panel = self._panel(row)
            width = 1 / (panel[INVERSE_WIDTH] * _INTERVALS_PER_PANEL)
            high = panel[END_AGE] - left.to(REAL) * width
            age, weight = _nodes(self.quadrature + node, _NODES, panel, high - width, high, left.equals(0))
            count = self._count_at(terms, age, self._cursor(row) + left * _NODES + node)
            total.set(mul_add(weight, count - newest, total.get()))
        return total.get()

    def _count_at(self, terms: _Count, age: Value, cursor: Value) -> Value:
        return _sum_of(terms, lambda track: DdeDenseOutput(self.f).read(track, age, cursor))

    def _entry(self, index: Value) -> list[Value]:
        return [self.entries[5 * index + column] for column in range(1, 5)]

    def _panel(self, number: Value) -> Array:
        return self.panels + number * PANEL_WIDTH

    def _cursor(self, panel: Value) -> Value:
        return self.first_cursor + panel * CURSORS_PER_PANEL


def _nodes(
    table: Array, stride: int, panel: Array, low: Value, high: Value, ends_panel: Value
) -> tuple[Value, Value]:
    """The age and the weight of a node on an interval within a panel; or of all, if `table` is read as vectors."""
    share, weight, is_last = (table[row * stride] for row in range(3))
    age = mul_add(high - low, share, low)
    slope = [panel[column] for column in range(DENSITY_SLOPE, PANEL_WIDTH)]
    weight = polynomial((age - panel[END_AGE]) * panel[INVERSE_WIDTH], slope) * (weight * (high - low))
    return age, mul_add(is_last, where(ends_panel, panel[DENSITY_JUMP], 0), weight)


def _sum_of(terms: _Count, read: Callable[[Track], Value]) -> Value:
    first, *others = ((read(track) - level) * factor for track, factor, level in terms(read))
    return sum(others, first)


def _summed(nodes: Value) -> Value:
    """The sum of a vector's lanes, by halves."""
    while nodes.lanes > 1:
        half = nodes.lanes // 2
        low, high = (by_lane(nodes.builder, range(first, first + half), INT32) for first in (0, half))
        nodes = nodes.wrap(
            nodes.builder.fadd(
                *(nodes.builder.shuffle_vector(nodes.raw, nodes.raw, one.raw) for one in (low, high))
            )
        )
    return nodes.lane(0)


def _exp(exponent: Value) -> Value:
    exponent = at_most(exponent, 100)
    return elementary.exp(exponent) if exponent.is_vector else external("exp", exponent)
