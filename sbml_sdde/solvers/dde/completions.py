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
from ...codegen.function import Array
from ...codegen.values import (
    INT,
    REAL,
    REALS,
    Value,
    at_least,
    at_most,
    external,
    mul_add,
    polynomial,
    where,
)
from .block import Memory, Number, Part, routine
from .convolution import DENSITY_JUMP, DENSITY_SLOPE, END_AGE, INVERSE_WIDTH, PANEL_WIDTH, Convolution
from .dense_output import FARTHEST_EXTRAPOLATION, PIECE_START, DdeDenseOutput, Track, find_piece, value_in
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

            def surviving(entered: Value, then: Value) -> Value:
                return entered * _exp(then - risk.present)

            with f.when(is_sharp):
                cursor = self._cursor(first)
                f.finish(surviving(past.read(count, lag, cursor, order=1), past.read(risk, lag, cursor)))
            f.finish(self._convolved(first, end, [count, risk], surviving))
        with f.when(is_sharp):
            f.finish(past.read(count, lag, self._cursor(first), order=1))
        return self._convolved(first, end, [count], lambda entered: entered)

    @routine(REALS)
    def sensitivity(self, index: Value, block: Value) -> Value:
        """How a spread convolution moves with the past that it reads, for one block of sensitivities."""
        f, past = self.f, DdeDenseOutput(self.f)
        counter, hazard, first, end = self._entry(index)
        moved_count = past.track(counter, block)
        with f.when(hazard >= 0):
            risk, moved_risk = past.track(hazard), past.track(hazard, block)

            def surviving(moved: Value, entered: Value, then: Value, moved_then: Value) -> Value:
                return mul_add(entered, moved_then - moved_risk.present, moved) * _exp(then - risk.present)

            f.finish(
                self._convolved(first, end, [moved_count, past.track(counter), risk, moved_risk], surviving)
            )
        return self._convolved(first, end, [moved_count], lambda moved: moved)

    def _convolved(
        self, first: Value, end: Value, tracks: list[Track], count_of: Callable[..., Value]
    ) -> Value:
        """The convolution of the table from `first` to `end` with the count that `count_of` makes of the `tracks`."""
        f, past = self.f, DdeDenseOutput(self.f)
        now, youngest = past.now, self._panel(first)[END_AGE]

        def read(age: Value, cursor: Value) -> Value:
            return count_of(*(past.read(one, age, cursor) for one in tracks))

        def piece_at(age: Value, cursor: Value) -> Value:
            find_piece(f, now - age, now, past.pieces, past.count, past.width, past.cursors + cursor)
            return past.cursors[cursor]

        # Differences from the newest count keep their digits, and spare the first edge its term.
        newest = read(youngest, self._cursor(first))
        place = f.variable(piece_at(youngest, self._cursor(first)))
        with f.when(
            place.get() - piece_at(self._panel(end - 1)[END_AGE], self._cursor(first) + 1) > _MOST_PIECES
        ):
            total = _Quadrature(self, newest, nodes_at_once=False)
            with f.range(first + 1, end) as panel, f.range(0, _INTERVALS_PER_PANEL) as interval:
                own, cursors = self._panel(panel), self._cursor(panel) + interval * _NODES
                width = 1 / (own[INVERSE_WIDTH] * _INTERVALS_PER_PANEL)
                left = _INTERVALS_PER_PANEL - 1 - interval
                high = own[END_AGE] - left.to(REAL) * width
                total.add(
                    own, high - width, high, left.equals(0), lambda age, node: read(age, cursors + node)
                )
            f.finish(total.get())

        with f.when(now - youngest > past.known):
            for one in tracks:
                past.open_piece(one)
            place.set(past.count)
        total = _Quadrature(self, newest, nodes_at_once=not newest.is_vector)
        row, low = f.variable(first + 1), f.variable(youngest)
        with f.forever() as leave_if:
            leave_if(row.get() >= end)
            own, piece = self._panel(row.get()), past.pieces + place.get() * past.width
            oldest = where(place.get() > 0, now - piece[PIECE_START], math.inf)
            ends_panel, high = own[END_AGE] <= oldest, at_least(at_most(own[END_AGE], oldest), low.get())
            reach = where(place.get() < past.count, 0, FARTHEST_EXTRAPOLATION)
            total.add(
                own,
                low.get(),
                high,
                ends_panel,
                lambda age, _: count_of(
                    *(value_in(f, piece, one.terms(piece), now - age, reach) for one in tracks)
                ),
            )
            row.set(row.get() + ends_panel.to(INT))
            place.set(place.get() - (~ends_panel).to(INT))
            low.set(high)
        return total.get()

    def _entry(self, index: Value) -> list[Value]:
        return [self.entries[5 * index + column] for column in range(1, 5)]

    def _panel(self, number: Value) -> Array:
        return self.panels + number * PANEL_WIDTH

    def _cursor(self, panel: Value) -> Value:
        return self.first_cursor + panel * CURSORS_PER_PANEL


class _Quadrature:
    """Sums a convolution over intervals of age, each of which lies within one panel."""

    def __init__(self, part: Completions, newest: Value, *, nodes_at_once: bool) -> None:
        self._f, self._newest, self._at_once = part.f, newest, nodes_at_once
        type = ir.VectorType(REAL, _NODES) if nodes_at_once else REAL
        self._table, self._rounds = part.quadrature.viewed_as(type), 1 if nodes_at_once else _NODES
        self._total = part.f.variable(part.f.constant(0, type if nodes_at_once else newest.type))

    def add(
        self,
        panel: Array,
        low: Value,
        high: Value,
        ends_panel: Value,
        count_at: Callable[[Value, Value], Value],
    ) -> None:
        """`count_at` takes an age, or a vector of them, and the number of the node."""
        slope = [panel[column] for column in range(DENSITY_SLOPE, PANEL_WIDTH)]
        with self._f.range(0, self._rounds) as node:
            share, weight, is_last = (self._table[node + row * self._rounds] for row in range(3))
            age = mul_add(high - low, share, low)
            weight = polynomial((age - panel[END_AGE]) * panel[INVERSE_WIDTH], slope) * (
                weight * (high - low)
            )
            weight = mul_add(is_last, where(ends_panel, panel[DENSITY_JUMP], 0), weight)
            self._total.set(mul_add(weight, count_at(age, node) - self._newest, self._total.get()))

    def get(self) -> Value:
        total = self._total.get()
        return sum(map(total.lane, range(1, _NODES)), total.lane(0)) if self._at_once else total


def _exp(exponent: Value) -> Value:
    exponent = at_most(exponent, 100)
    return elementary.exp(exponent) if exponent.is_vector else external("exp", exponent)
