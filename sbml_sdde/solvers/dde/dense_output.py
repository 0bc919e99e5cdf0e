"""The solution so far, as one polynomial per step."""

import math
from typing import NamedTuple

import numpy as np

from ...codegen.function import Array, Function, stored_polynomial, subroutine
from ...codegen.values import INT, REAL, REALS, Operand, Value, at_least, at_most, mul_add, where
from ...dynamics.past import piece_at
from ...support.errors import require_memory
from .block import PER_VECTOR, Block, Memory, Number, Part, routine
from .coefficients import TERMS

PIECE_START, PIECE_END, INVERSE_LENGTH, DEGREE, COEFFICIENTS = range(5)
"""The columns of a *piece*, which is the stored polynomial of one step.

From `COEFFICIENTS` on it has `TERMS` coefficients for each variable, in rising powers of (time - end) / length.
A piece of degree 1 has a third coefficient, which only its derivatives use.
Any sensitivities follow, by block and variable, each with `TERMS` vectors.
"""
SPARE_CURSORS = 64
"""How many cursors the reads within formulas share. These come first, and each other read has its own.

A *cursor* is the index of the piece that a read used last.
"""
FARTHEST_EXTRAPOLATION = 25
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


def value_in(f: Function, piece: Array, terms: Array, time: Value, reach: Operand = 0) -> Value:
    """The polynomial with these `terms` at `time`. Its piece may be extrapolated by `reach` of its lengths."""
    return stored_polynomial(f, place_in(piece, time, reach), terms, piece[DEGREE].to(INT))


def _derivative_in(f: Function, piece: Array, terms: Array, time: Value, reach: Operand, order: int) -> Value:
    """Like `value_in`, but for the polynomial's first or second derivative in time."""
    x, total = place_in(piece, time, reach), f.variable(f.constant(0, terms.element))
    with f.descending(order, where(piece[DEGREE].equals(1), 2, piece[DEGREE]).to(INT) + 1) as term:
        factor = term * (term - 1) if order > 1 else term
        total.set(mul_add(total.get(), x, terms[term] * factor.to(REAL)))
    return total.get() * math.prod([piece[INVERSE_LENGTH]] * (order - 1), start=piece[INVERSE_LENGTH])


def place_in(piece: Array, time: Value, reach: Operand) -> Value:
    """The argument of a piece's polynomials at `time`."""
    return at_most(at_least((time - piece[PIECE_END]) * piece[INVERSE_LENGTH], -1), reach)


class Track(NamedTuple):
    """Something whose past is stored: one variable, or a vector of its sensitivities."""

    offset: Value
    """Where its coefficients begin in each piece."""
    present: Value

    def terms(self, piece: Array) -> Array:
        return (piece + self.offset).viewed_as(self.present.type)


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
    blocks, block_size = Number(INT), Number(INT)
    """The number of *blocks* of sensitivities, and of the vectors in each: one for each variable of the state.

    A vector has a lane for each unknown. The blocks lie just before the `inputs`.
    """

    def sensitivities(self, block: Value) -> Array:
        """The present sensitivities in one block, by variable."""
        return self.inputs.viewed_as(REALS) + (block - self.blocks) * self.block_size

    def track(self, variable: Value, block: Value | None = None) -> Track:
        """A stored variable, or one block of its sensitivities."""
        if block is None:
            return Track(variable * TERMS + COEFFICIENTS, self.inputs[self.rows[variable]])
        before = self.variables + (block * self.variables + variable) * PER_VECTOR
        return Track(before * TERMS + COEFFICIENTS, self.sensitivities(block)[self.rows[variable]])

    def new_piece(
        self, start: Value, end: Value, inverse_length: Value | float, degree: Value | float
    ) -> Array:
        """Appends a piece, which overrides earlier ones from `start` on. Its coefficients are left to be filled in."""
        piece = self.pieces + self.count * self.width
        piece[PIECE_START], piece[PIECE_END], piece[INVERSE_LENGTH], piece[DEGREE] = (
            start,
            end,
            inverse_length,
            degree,
        )
        self.count, self.known = self.count + 1, end
        return piece

    @routine()
    def restart(self) -> None:
        """Appends a constant piece with the present state, which may have jumped."""
        with self.f.when(self.variables > 0):
            piece = self.new_piece(self.now, self.now, 0, 0)
            with self.f.range(0, self.variables) as variable:
                self._set_level(piece, self.track(variable))
                with self.f.range(0, self.blocks) as block:
                    self._set_level(piece, self.track(variable, block))

    @staticmethod
    def _set_level(piece: Array, track: Track) -> None:
        track.terms(piece)[0] = track.present

    def lower(self, variable: Value, amount: Value) -> None:
        """Subtracts `amount` from a variable's present value and from its whole stored past."""
        self.inputs[self.rows[variable]] -= amount
        with self.f.range(0, self.count) as piece:
            self.pieces[piece * self.width + (variable * TERMS + COEFFICIENTS)] -= amount

    def read(self, track: Track, lag: Value, cursor: Value, order: int = 0) -> Value:
        """A track as it was `lag` ago, or its derivative of that `order`."""

        def write(f: Function, offset: Value, present: Value, lag: Value, cursor: Value) -> Value:
            past, track = DdeDenseOutput(f), Track(offset, present)
            then = past.now - lag

            def found_in(piece: Array, reach: float) -> Value:
                terms = track.terms(piece)
                return (
                    _derivative_in(f, piece, terms, then, reach, order)
                    if order
                    else value_in(f, piece, terms, then, reach)
                )

            if not order:
                f.return_if(~(lag > 0), present, likely=False)
            with f.when(then > past.known, likely=False):
                f.finish(found_in(past.open_piece(track), FARTHEST_EXTRAPOLATION))
            return found_in(
                find_piece(f, then, past.now, past.pieces, past.count, past.width, past.cursors + cursor), 0
            )

        type = track.present.type
        return subroutine(self.f, f"read {type} {order}", write, type, *track, lag, cursor)

    def open_piece(self, track: Track) -> Array:
        """A provisional piece for the step being taken, which a lag shorter than that step reads.

        It extrapolates the last step, and is bent to meet the present.
        """

        def write(f: Function, offset: Value, present: Value) -> None:
            past, track = DdeDenseOutput(f), Track(offset, present)
            last, elapsed = past.pieces + (past.count - 1) * past.width, past.now - past.known
            piece = last + past.width
            is_near = (elapsed * last[INVERSE_LENGTH] < FARTHEST_EXTRAPOLATION) & (last[DEGREE] > 0)
            piece[PIECE_START], piece[PIECE_END] = past.known, past.known
            piece[INVERSE_LENGTH] = where(is_near, last[INVERSE_LENGTH], 1 / elapsed)
            piece[DEGREE] = where(is_near, last[DEGREE], 1)
            terms = track.terms(piece)
            terms[1], terms[2] = 0, 0
            with f.range(0, where(is_near, last[DEGREE].to(INT), 0) + 1) as term:
                terms[term] = track.terms(last)[term]
            miss = present - value_in(f, piece, terms, past.now, FARTHEST_EXTRAPOLATION)
            terms[1] += miss / (elapsed * piece[INVERSE_LENGTH])

        subroutine(self.f, f"open piece {track.present.type}", write, None, *track)
        return self.pieces + self.count * self.width


def dense_output_shape(variables: int, blocks: int = 0) -> tuple[int, int]:
    """The first shape of the array of pieces: how many it has room for, and the numbers in each."""
    width = COEFFICIENTS + TERMS * variables * (1 + blocks * PER_VECTOR)
    return max(_FIRST_SIZE // width, 256 if blocks else 64) if variables else 8, width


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
