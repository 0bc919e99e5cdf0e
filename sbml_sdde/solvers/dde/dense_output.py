"""The solution so far, as one polynomial per step."""

import numpy as np

from ...codegen.function import Array, Function, stored_polynomial
from ...codegen.values import INT, REAL, Value, at_least, at_most, mul_add, where
from ...dynamics.past import piece_at
from ...support.errors import require_memory
from .block import Block, Memory, Number, Part, routine
from .coefficients import TERMS

PIECE_START, PIECE_END, INVERSE_LENGTH, DEGREE, COEFFICIENTS = range(5)
"""A piece has `TERMS` coefficients for each variable, in rising powers of (time - end) / length."""
SPARE_CURSORS = 64
"""The first cursors are shared by the reads within formulas."""
_FARTHEST_EXTRAPOLATION = 25
"""In lengths of the last step; beyond that, rounding errors would dominate."""
_FIRST_SIZE = 2**16


def find_piece(
    f: Function, then: Value, now: Value, pieces: Array, count: Value, width: Value, cursor: Array
) -> Array:
    """A read moves on steadily, so its `cursor` usually knows the piece."""
    guess, time = at_most(cursor[0], count - 1), then + 4e-16 * abs(now)

    def has_begun(index: Value) -> Value:
        return (index < count) & (pieces[at_most(index, count - 1) * width] <= time)

    cursor[0] = found = guess + has_begun(guess + 1).to(INT)
    with f.when(has_begun(found + 1) | ((found > 0) & ~has_begun(found)), likely=False):
        cursor[0] = piece_at(f, then, now, pieces, count, width)
    return pieces + cursor[0] * width


def value_in(f: Function, piece: Array, variable: Value | int, time: Value, reach: float = 0) -> Value:
    """`reach` is how many of its lengths the piece may be extrapolated."""
    x = at_most(at_least((time - piece[PIECE_END]) * piece[INVERSE_LENGTH], -1), reach)
    return stored_polynomial(f, x, piece + (variable * TERMS + COEFFICIENTS), piece[DEGREE].to(INT))


class DdeDenseOutput(Part):
    inputs, now = Memory(), Number()
    """The present, as formulas read it."""
    rows, variables = Memory(INT), Number(INT)
    """Of the inputs that are remembered."""
    pieces, count, capacity, width = Memory(), Number(INT), Number(INT), Number(INT)
    known, cursors = Number(), Memory(INT)
    """The time up to which the pieces hold."""

    def new_piece(
        self, start: Value, end: Value, inverse_length: Value | float, degree: Value | float
    ) -> Array:
        """Returns its coefficients. It hides what earlier pieces say of the time from `start` on."""
        piece = self.pieces + self.count * self.width
        piece[PIECE_START], piece[PIECE_END], piece[INVERSE_LENGTH], piece[DEGREE] = (
            start,
            end,
            inverse_length,
            degree,
        )
        self.count, self.known = self.count + 1, end
        return piece + COEFFICIENTS

    @routine()
    def restart(self) -> None:
        """From the present, to which the state may have jumped."""
        with self.f.when(self.variables > 0):
            coefficients = self.new_piece(self.now, self.now, 0, 0)
            with self.f.range(0, self.variables) as variable:
                coefficients[variable * TERMS] = self.inputs[self.rows[variable]]

    def lower(self, variable: Value, amount: Value) -> None:
        """The present value and the whole past."""
        self.inputs[self.rows[variable]] -= amount
        with self.f.range(0, self.count) as piece:
            self.pieces[piece * self.width + (variable * TERMS + COEFFICIENTS)] -= amount

    @routine(REAL)
    def read(self, variable: Value, lag: Value, cursor: Value) -> Value:
        f, now, known = self.f, self.now, self.known
        then, present = now - lag, self.inputs[self.rows[variable]]
        f.return_if(~(lag > 0), present, likely=False)
        with f.when(then > known, likely=False):
            # A lag shorter than the step reads the step being taken: extrapolate, and bend that to meet the present.
            last = self.pieces + (self.count - 1) * self.width
            is_near = (now - known) * last[INVERSE_LENGTH] < _FARTHEST_EXTRAPOLATION
            value, end = (
                value_in(f, last, variable, where(is_near, time, known), _FARTHEST_EXTRAPOLATION)
                for time in (then, now)
            )
            f.finish(mul_add(present - end, (then - known) / (now - known), value))
        piece = find_piece(f, then, now, self.pieces, self.count, self.width, self.cursors + cursor)
        return value_in(f, piece, variable, then)

    @routine(REAL)
    def slope(self, variable: Value, lag: Value, cursor: Value) -> Value:
        """The lag must reach behind the step being taken."""
        f, then = self.f, self.now - lag
        piece = find_piece(f, then, self.now, self.pieces, self.count, self.width, self.cursors + cursor)
        x = at_most(at_least((then - piece[PIECE_END]) * piece[INVERSE_LENGTH], -1), 0)
        coefficients, slope = piece + (variable * TERMS + COEFFICIENTS), f.variable(f.constant(0, REAL))
        with f.descending(1, piece[DEGREE].to(INT) + 1) as term:
            slope.set(mul_add(slope.get(), x, coefficients[term] * term.to(REAL)))
        return slope.get() * piece[INVERSE_LENGTH]


def dense_output_shape(variables: int) -> tuple[int, int]:
    """Its first capacity, and the width of a piece."""
    width = COEFFICIENTS + TERMS * variables
    return max(_FIRST_SIZE // width, 64) if variables else 4, width


def make_room(block: Block, needed_from: float) -> None:
    """Forgets what no lag reaches any more, and grows if that frees too little."""
    pieces = block[DdeDenseOutput.pieces]
    kept = pieces[: block[DdeDenseOutput.count]]
    kept = kept[max(kept[:, PIECE_START].searchsorted(needed_from) - 2, 0) :]
    if 2 * len(kept) > len(pieces):
        remedy = "Shorten the run or the delays, or give a larger `rtol`."
        require_memory(2 * pieces.nbytes, f"Remembering the past at time {kept[-1, PIECE_END]:.6g}", remedy)
        pieces = np.empty((2 * len(pieces), pieces.shape[1]))
    pieces[: len(kept)] = kept
    block.update(
        {DdeDenseOutput.pieces: pieces, DdeDenseOutput.capacity: len(pieces), DdeDenseOutput.count: len(kept)}
    )
