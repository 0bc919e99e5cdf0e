"""Evaluating the drift: first what it needs of the past, by tables, and then the model's own formulas."""

from ...codegen.block import Memory, Number, Part, routine
from ...codegen.values import INT, REAL, Value, at_least, at_most, mul_add
from . import history
from .callbacks import DRIFT
from .dense_output import SPARE_CURSORS, DenseOutput, find_piece, value_in


class Drift(Part):
    earliest, latest = Number(), Number()
    """Rates are read just inside a stretch between breakpoints, so they do not see the jump at its end."""
    reads, read_count, lags = Memory(INT), Number(INT), Memory()
    """For each: its row and its variable."""
    histories, history_count, history_pieces = Memory(INT), Number(INT), Memory()
    """For each: its row, its first piece, and how many it has."""
    convolutions, convolution_count, densities = Memory(INT), Number(INT), Memory()
    """For each: its row, its counter, and where its lags and densities begin and end, after those of the reads."""

    @routine()
    def evaluate(self, time: Value) -> None:
        """In the state that the inputs hold."""
        f, past = self.f, DenseOutput(self.f)
        past.now = now = at_most(at_least(time, self.earliest), self.latest)
        inputs, lags = past.inputs, self.lags
        with f.range(0, self.read_count) as index:
            row, variable = (self.reads[2 * index + n] for n in range(2))
            inputs[row] = past.read(variable, lags[index], index + (SPARE_CURSORS + self.history_count))
        with f.range(0, self.history_count) as index:
            row, first, count = (self.histories[3 * index + n] for n in range(3))
            pieces, width = self.history_pieces + first * history.WIDTH, f.constant(history.WIDTH, INT)
            piece = find_piece(f, now, now, pieces, count, width, past.cursors + (index + SPARE_CURSORS))
            inputs[row] = value_in(f, piece, 0, now)
        with f.range(0, self.convolution_count) as index:
            row, counter, first, end = (self.convolutions[4 * index + n] for n in range(4))
            rate, newer, density = (f.variable(f.constant(0, REAL)) for _ in range(3))
            with f.range(first, end) as term:
                older = past.read(counter, lags[term], term + (SPARE_CURSORS + self.history_count))
                rate.set(mul_add(newer.get() - older, density.get(), rate.get()))
                newer.set(older)
                density.set(self.densities[term])
            inputs[row] = rate.get()
        DRIFT.call(self)
