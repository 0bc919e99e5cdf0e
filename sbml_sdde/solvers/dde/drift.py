"""Evaluating the drift: first what it needs of the past, by tables, and then the model's own formulas."""

from collections.abc import Callable

from ...codegen.values import INT, REAL, Value, at_least, at_most, external, mul_add
from . import history
from .block import Memory, Number, Part, routine
from .callbacks import DRIFT_SLOT
from .dense_output import SPARE_CURSORS, DdeDenseOutput, find_piece, value_in
from .nordsieck import Nordsieck


class DdeDrift(Part):
    """Writes the code that evaluates the right-hand side of the equations."""

    earliest, latest = Number(), Number()
    """The times between which rates are read: just inside the stretch, so they miss the jumps at its ends."""
    reads = Memory(INT)
    """For each read of the past at a constant lag: its row in the inputs, and its variable in the dense output."""
    read_count = Number(INT)
    lags = Memory()
    """The lags of `reads`, followed by those of the convolutions' tables."""
    histories, history_count, history_pieces = Memory(INT), Number(INT), Memory()
    """For each history: its row in the inputs, its first piece in `history_pieces`, and its number of pieces."""
    convolutions, convolution_count, densities = Memory(INT), Number(INT), Memory()
    """For each convolution: its row in the inputs, its counter of firings, its summed hazard or -1, and where its table
    begins and ends in `lags` and `densities`.
    """

    @routine()
    def evaluate(self, time: Value) -> None:
        """Evaluates the drift at `time`, in the state that the inputs hold."""
        f, past = self.f, DdeDenseOutput(self.f)
        past.now = now = at_most(at_least(time, self.earliest), self.latest)
        inputs, lags = past.inputs, self.lags
        with f.range(0, self.read_count) as index:
            row, variable = (self.reads[2 * index + n] for n in range(2))
            inputs[row] = past.read(variable, lags[index], index + (SPARE_CURSORS + self.history_count))
        with f.range(0, self.history_count) as index:
            row, first, count = (self.histories[3 * index + n] for n in range(3))
            pieces, width = (
                self.history_pieces + first * history.PIECE_WIDTH,
                f.constant(history.PIECE_WIDTH, INT),
            )
            piece = find_piece(f, now, now, pieces, count, width, past.cursors + (index + SPARE_CURSORS))
            inputs[row] = value_in(f, piece, 0, now)
        with f.range(0, self.convolution_count) as index:
            inputs[self.convolutions[5 * index]] = self._completing(
                *(self.convolutions[5 * index + n] for n in range(1, 5))
            )
        DRIFT_SLOT.call(self)

    def rebase_counters(self) -> None:
        """Subtracts from each cumulative count of firings, and from its past, its value at the longest lag.

        That is done once the value is 1e4 times the firings since, whose digits would otherwise be lost. Only
        differences of a count are read. One that fades with a hazard has no constant part, and stays as it is.
        """
        f, past, z = self.f, DdeDenseOutput(self.f), Nordsieck(self.f)
        with f.range(0, self.convolution_count) as index:
            counter, hazard, _, end = (self.convolutions[5 * index + n] for n in range(1, 5))
            row, cursor = past.rows[counter], end - 1 + (SPARE_CURSORS + self.history_count)
            earlier = past.read(counter, self.lags[end - 1], cursor)
            with f.when((hazard < 0) & (abs(earlier) > 1e4 * abs(past.inputs[row] - earlier)), likely=False):
                z.terms_of(row)[0] -= earlier
                past.lower(counter, earlier)

    def _completing(self, counter: Value, hazard: Value, first: Value, end: Value) -> Value:
        """One convolution's rate of completion. With a single lag, that is the counter's slope that long ago."""
        f, past = self.f, DdeDenseOutput(self.f)
        rate, newer, density = (f.variable(f.constant(0, REAL)) for _ in range(3))

        def surviving(read: Callable[[Value, Value, Value], Value], term: Value) -> Value:
            lag, cursor = self.lags[term], term + (SPARE_CURSORS + self.history_count)
            count = f.variable(read(counter, lag, cursor))
            with f.when(hazard >= 0):
                risk = past.inputs[past.rows[hazard]] - past.read(hazard, lag, cursor)
                count.set(count.get() * external("exp", at_most(-risk, 100)))
            return count.get()

        with f.either((end - first).equals(1)) as (sharp, spread):
            with sharp:
                rate.set(surviving(past.slope, first))
            with spread, f.range(first, end) as term:
                older = surviving(past.read, term)
                rate.set(mul_add(newer.get() - older, density.get(), rate.get()))
                newer.set(older)
                density.set(self.densities[term])
        return rate.get()
