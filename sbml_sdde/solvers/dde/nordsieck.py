"""The present step's polynomial as Nordsieck's array, and the stepper's work vectors with a number per variable.

Compiled code takes the variables in *parts* of `PER_VECTOR`, one in each lane. If a run has sensitivities, each
of their vectors is a further part. Those have negative numbers, and so lie before the variables in every array.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from ...codegen.function import Array, Index, stored_polynomial
from ...codegen.values import INT, INTS, REAL, REALS, Value, at_least, at_most, is_finite, mul_add, where
from ...network.numeric import Floats
from .block import PER_VECTOR, Memory, Number, Part, routine
from .callbacks import DRIFT_SLOT
from .coefficients import TERMS
from .dense_output import DdeDenseOutput

SLOPE, ATOL, PEAK, ERROR_WEIGHT, TOTAL_CORRECTION, LAST_CORRECTION, CHANGE, SPARE, AT_LAST_SWITCH = range(9)
"""The stepper's work vectors, for `Nordsieck.vector`.

`SLOPE` is the drift, and comes first because the drift's callback writes there. `PEAK` is a variable's largest size so
far, and `ERROR_WEIGHT` the inverse of its allowed error. `TOTAL_CORRECTION` sums the corrector's iterations in this
step, `CHANGE` is the latest of those, and `LAST_CORRECTION` the sum in the step before a review. `SPARE` is room for
factorising, and `AT_LAST_SWITCH` the state when the drift last jumped.
"""
TROUGH, UNAVOIDABLE_ERROR, DEPTH, TRICKLE, GROWTH, AGE, LEAST_POWER = range(9, _VECTORS := 16)
"""The work vectors of `RelativeControl`, whose module defines `DEPTH` and `TRICKLE`.

`TROUGH` is a variable's least size, and `UNAVOIDABLE_ERROR` the error that no shorter step would remove. `GROWTH`
counts the factors of e by which it grew while small. `AGE` is the time since it was zero, and `LEAST_POWER` the lowest
power of that age with which it has risen.
"""

Among = tuple[Index, Index]
"""A range of parts."""


def new_vectors(width: int, sensitivities: int = 0) -> dict[Any, Any]:
    """The stepper's arrays. Each is a view that has room for so many parts of `sensitivities` before it."""
    size, before = (width + sensitivities) * PER_VECTOR, sensitivities * PER_VECTOR
    vectors, polynomials = np.zeros((_VECTORS + 1, size)), np.zeros((2, TERMS * size))
    vectors[ATOL], vectors[TROUGH] = 1, np.inf
    return {
        DRIFT_SLOT.out: vectors.ravel()[before:][: _VECTORS * size],
        Nordsieck.accepted: polynomials[0, TERMS * before :],
        Nordsieck.trial: polynomials[1, TERMS * before :],
    }


def as_rows(vectors: Floats, width: int) -> Floats:
    """The work vectors in the array of `DRIFT_SLOT`, each as a row with a number for each variable."""
    return vectors.reshape(_VECTORS, -1)[:, : width * PER_VECTOR]


class Nordsieck(Part):
    """Writes the operations on the step's polynomial: predict, correct, rescale, interpolate and store."""

    width = Number(INT)
    """How many parts of `PER_VECTOR` variables the state fills."""
    first_part = Number(INT)
    """Minus the number of parts that sensitivities fill."""
    rtol = Number()
    accepted, trial = Memory(REALS), Memory(REALS)
    """The polynomials of the last accepted step and of the step being tried, by part and term."""
    order, step = Number(INT), Number()
    origin, elapsed = Number(), Number()
    """The time of the last fresh start, and the time since. The polynomial ends at their sum.

    Kept apart, they resolve a transient that is briefer than the rounding of that sum.
    """

    @property
    def state(self) -> Array:
        """The state among the inputs, where formulas read it, by part."""
        return DdeDenseOutput(self.f).inputs.viewed_as(REALS)

    def vector(self, which: int) -> Array:
        return DRIFT_SLOT.out.of(self.f).viewed_as(REALS) + (self.width - self.first_part) * which

    @contextmanager
    def parts(
        self, polynomial: Array | None = None, among: Among | None = None
    ) -> Iterator[tuple[Value, Array]]:
        """Loops over the parts, each with its terms in `polynomial`, by default the accepted one."""
        terms = polynomial or self.accepted
        with self.f.range(*among or (self.first_part, self.width)) as part:
            yield part, terms + part * TERMS

    def variables(self) -> AbstractContextManager[tuple[Value, Array]]:
        """Like `parts`, but without the sensitivities."""
        return self.parts(among=(0, self.width))

    def norm(
        self, of: Callable[[Value, Array], Value], polynomial: Array | None = None, among: Among | None = None
    ) -> Value:
        """The weighted maximum norm of the vector whose parts `of` gives, so 1 is the tolerance.

        Sizes are compared as integers, which puts NaN above any number, so that a NaN is not lost.
        """
        largest, weights = self.f.variable(self.f.constant(0, INTS)), self.vector(ERROR_WEIGHT)
        with self.parts(polynomial, among) as (part, z):
            largest.set(at_least(abs(of(part, z) * weights[part]).bits_as(INT), largest.get()))
        return largest.get().largest().bits_as(REAL)

    @routine(REAL)
    def size_of(self, term: Value) -> Value:
        """The norm of one term of the accepted polynomial."""
        return self.norm(lambda _, z: z[term])

    def predict(self) -> None:
        """Moves the polynomial on by a step into `trial`, by Pascal's triangle, and renews the error weights."""
        f, order, trial, state = self.f, self.order, self.trial, self.state
        tolerances, weights, corrections = map(self.vector, (ATOL, ERROR_WEIGHT, TOTAL_CORRECTION))
        with self.parts() as (part, z):
            moved = trial + part * TERMS
            weights[part] = where(is_finite(z[0]), 1 / mul_add(abs(z[0]), self.rtol, tolerances[part]), 0)
            moved[order] = top = z[order]
            self._sweep(z, moved, top, 0, order)
            with f.range(1, order) as lowest:
                self._sweep(moved, moved, top, lowest, order)
            state[part], corrections[part] = moved[0], 0

    def accept(self, formula: Array) -> None:
        """Makes the corrected trial polynomial the accepted one."""
        corrections, peaks, terms = self.vector(TOTAL_CORRECTION), self.vector(PEAK), self.order + 1
        self.accepted, self.trial = self.trial, self.accepted
        with self.parts() as (part, z):
            correction = corrections[part]
            with self.f.range(0, terms) as term:
                z[term] = mul_add(correction, formula[term], z[term])
            peaks[part] = at_least(peaks[part], abs(z[0]))
        self.elapsed += self.step

    @routine()
    def rescale(self, ratio: Value) -> None:
        """Multiplies the step by `ratio`, and the polynomial's terms to match."""
        with self.parts() as (_, z):
            factor = self.f.variable(ratio)
            with self.f.range(1, self.order + 1) as term:
                z[term] *= factor.get()
                factor.set(factor.get() * ratio)
        self.step *= ratio

    def move_to(self, time: Value, *, with_sensitivities: bool = True) -> None:
        """Interpolates the state at a `time` within the last step, and makes that the present which formulas read."""
        self._interpolate(time, self.first_part if with_sensitivities else self.f.constant(0, INT))

    @routine()
    def _interpolate(self, time: Value, first: Value) -> None:
        x = at_most(at_least(((time - self.origin) - self.elapsed) / self.step, -1), 0)
        x = where(time >= self.origin + self.elapsed, 0, x).widened()
        with self.parts(among=(first, self.width)) as (part, z):
            self.state[part] = stored_polynomial(self.f, x, z, self.order)
        DdeDenseOutput(self.f).now = time

    def remember(self, start: Value, end: Value) -> None:
        """Appends the accepted polynomial to the dense output."""
        f, past, corrections = self.f, DdeDenseOutput(self.f), self.vector(TOTAL_CORRECTION)

        def store(target: Array, terms: Array, stride: int, correction: Value) -> None:
            # A straight piece gets a bend that only its derivatives read. Its slope then goes on from the one before.
            target[2] = correction / 2
            with f.range(0, self.order + 1) as term:
                target[term] = terms[term * stride]

        with f.when(past.variables > 0):
            piece = past.new_piece(start, end, 1 / self.step, self.order.to(REAL))
            with f.range(0, past.variables) as variable:
                row = past.rows[variable]
                store(
                    past.track(variable).terms(piece),
                    self.terms_of(row),
                    PER_VECTOR,
                    corrections.viewed_as(REAL)[row],
                )
                with f.range(0, past.blocks) as block:
                    part = self.first_part + block * past.block_size + row
                    store(
                        past.track(variable, block).terms(piece),
                        self.accepted + part * TERMS,
                        1,
                        corrections[part],
                    )

    def terms_of(self, row: Value) -> Array:
        """The terms of one variable in the accepted polynomial, which lie `PER_VECTOR` apart."""
        return (self.accepted + row / PER_VECTOR * TERMS).viewed_as(REAL) + (row & (PER_VECTOR - 1))

    def _sweep(self, source: Array, target: Array, top: Value, lowest: Index, order: Value) -> None:
        total = self.f.variable(top)
        with self.f.descending(lowest, order) as term:
            total.set(total.get() + source[term])
            target[term] = total.get()
