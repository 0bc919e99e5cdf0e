"""Evaluating the drift: first what it needs of the past, by tables, and then the model's own formulas."""

from ...codegen.values import INT, Value, at_least, at_most
from . import history
from .block import Memory, Number, Part, routine
from .callbacks import DRIFT_SLOT
from .completions import Completions
from .dense_output import COEFFICIENTS, SPARE_CURSORS, DdeDenseOutput, find_piece, value_in


class DdeDrift(Part):
    """Writes the code that evaluates the right-hand side of the equations."""

    earliest, latest = Number(), Number()
    """The times between which rates are read: just inside the stretch, so they miss the jumps at its ends."""
    reads, read_count, lags = Memory(INT), Number(INT), Memory()
    """For each read of the past at a constant lag: its row in the inputs, and its variable in the dense output."""
    histories, history_count, history_pieces = Memory(INT), Number(INT), Memory()
    """For each history: its row in the inputs, its first piece in `history_pieces`, and its number of pieces."""

    @routine()
    def evaluate(self, time: Value) -> None:
        """Evaluates the drift at `time`, in the state that the inputs hold."""
        f, past = self.f, DdeDenseOutput(self.f)
        past.now = now = at_most(at_least(time, self.earliest), self.latest)
        inputs, lags = past.inputs, self.lags
        with f.range(0, self.read_count) as index:
            row, variable = (self.reads[2 * index + n] for n in range(2))
            inputs[row] = past.read(
                past.track(variable), lags[index], index + (SPARE_CURSORS + self.history_count)
            )
        with f.range(0, self.history_count) as index:
            row, first, count = (self.histories[3 * index + n] for n in range(3))
            pieces, width = (
                self.history_pieces + first * history.PIECE_WIDTH,
                f.constant(history.PIECE_WIDTH, INT),
            )
            piece = find_piece(f, now, now, pieces, count, width, past.cursors + (index + SPARE_CURSORS))
            inputs[row] = value_in(f, piece, piece + COEFFICIENTS, now)
        Completions(f).evaluate()
        DRIFT_SLOT.call(self)
