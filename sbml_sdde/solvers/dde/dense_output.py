"""The solution so far, as one polynomial per step."""

import numpy as np

from ...codegen.function import Array, Function, stored_polynomial
from ...codegen.values import INT, REAL, Value, at_least, at_most, mul_add, where
from ...dynamics.past import piece_at
from ...support.errors import require_memory
from .block import Block, Memory, Number, Part, routine
from .coefficients import TERMS

PIECE_START, PIECE_END, INVERSE_LENGTH, DEGREE, COEFFICIENTS = range(5)
"""The columns of a *piece*, which is the stored polynomial of one step.

From `COEFFICIENTS` on it has `TERMS` coefficients for each variable, in rising powers of (time - end) / length.
"""
SPARE_CURSORS = 64
"""How many cursors the reads within formulas share. These come first, and each other read has its own.

A *cursor* is the index of the piece that a read used last.
"""
_FARTHEST_EXTRAPOLATION = 25
"""How many of its lengths the last step may be extrapolated. Beyond that, rounding errors would dominate."""
_FIRST_SIZE = 2**16
"""How many numbers the array of pieces has room for at first."""


def find_piece(
    f: Function, then: Value, now: Value, pieces: Array, count: Value, width: Value, cursor: Array
) -> Array:
    """The piece that holds the time `then`. A read moves on steadily, so its `cursor` usually saves the search."""
    guess, time = at_most(cursor[0], count - 1), then + 4e-16 * abs(now)

    def has_begun(index: Value) -> Value:
        return (index < count) & (pieces[at_most(index, count - 1) * width] <= time)

    cursor[0] = found = guess + has_begun(guess + 1).to(INT)
    with f.when(has_begun(found + 1) | ((found > 0) & ~has_begun(found)), likely=False):
        cursor[0] = piece_at(f, then, now, pieces, count, width)
    return pieces + cursor[0] * width


def value_in(f: Function, piece: Array, variable: Value | int, time: Value, reach: float = 0) -> Value:
    """A variable's value at `time` by one piece, which may be extrapolated by `reach` of its lengths."""
    x = at_most(at_least((time - piece[PIECE_END]) * piece[INVERSE_LENGTH], -1), reach)
    return stored_polynomial(f, x, piece + (variable * TERMS + COEFFICIENTS), piece[DEGREE].to(INT))


class DdeDenseOutput(Part):
    """Writes the code that stores the solution's past and reads it at a lag."""

    inputs, now = Memory(), Number()
    """The present as formulas read it: the state with the other rows of `MeanField.rows`, and the time."""
    rows, variables = Memory(INT), Number(INT)
    """For each variable whose past is stored, its row in `inputs`; and the number of those variables."""
    pieces, count, capacity, width = Memory(), Number(INT), Number(INT), Number(INT)
    known = Number()
    """The time up to which the pieces hold."""
    cursors = Memory(INT)

    def new_piece(
        self, start: Value, end: Value, inverse_length: Value | float, degree: Value | float
    ) -> Array:
        """Appends a piece, which overrides earlier ones from `start` on. Returns its coefficients, to be filled in."""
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
        """Appends a constant piece with the present state, which may have jumped."""
        with self.f.when(self.variables > 0):
            coefficients = self.new_piece(self.now, self.now, 0, 0)
            with self.f.range(0, self.variables) as variable:
                coefficients[variable * TERMS] = self.inputs[self.rows[variable]]

    def lower(self, variable: Value, amount: Value) -> None:
        """Subtracts `amount` from a variable's present value and from its whole stored past."""
        self.inputs[self.rows[variable]] -= amount
        with self.f.range(0, self.count) as piece:
            self.pieces[piece * self.width + (variable * TERMS + COEFFICIENTS)] -= amount

    @routine(REAL)
    def read(self, variable: Value, lag: Value, cursor: Value) -> Value:
        """A stored variable as it was `lag` ago."""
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
        """A stored variable's derivative `lag` ago. The lag must reach behind the step being taken."""
        f, then = self.f, self.now - lag
        piece = find_piece(f, then, self.now, self.pieces, self.count, self.width, self.cursors + cursor)
        x = at_most(at_least((then - piece[PIECE_END]) * piece[INVERSE_LENGTH], -1), 0)
        coefficients, slope = piece + (variable * TERMS + COEFFICIENTS), f.variable(f.constant(0, REAL))
        with f.descending(1, piece[DEGREE].to(INT) + 1) as term:
            slope.set(mul_add(slope.get(), x, coefficients[term] * term.to(REAL)))
        return slope.get() * piece[INVERSE_LENGTH]


def dense_output_shape(variables: int) -> tuple[int, int]:
    """The first shape of the array of pieces: how many it has room for, and the numbers in each."""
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
