"""Taking steps, and choosing their length, their order and their family: Adams, or BDF while the problem is stiff.

It follows Hindmarsh's LSODE, and Petzold's way of noticing stiffness.
"""

import math

from ...codegen.function import Array
from ...codegen.values import BOOL, INT, REAL, Value, at_least, at_most, external, sqrt, where
from .block import Memory, Number, Part, routine
from .callbacks import SENSITIVITY_DRIFT_SLOT
from .coefficients import (
    ERROR,
    FACTORIAL,
    FORMULA_WIDTH,
    HIGHEST_ADAMS,
    HIGHEST_BDF,
    STABLE_UP_TO,
    TERMS,
    TO_DERIVATIVE,
)
from .corrector import Corrector
from .drift import DdeDrift
from .nordsieck import LAST_CORRECTION, SLOPE, TOTAL_CORRECTION, Nordsieck
from .relative_control import RelativeControl

MOST_FAILURES = 200
"""After more failed attempts than this at one step, the stepper is stuck."""
_SIGNS_OF_STIFFNESS = 3
"""Adams gives way to BDF once the reviews with a sign of stiffness outnumber those without by so many."""
_STEPS_BEFORE_RETURN = 40
"""BDF takes more steps than this before Adams may take over again."""


class Stepper(Part):
    """Writes the code that attempts a step, and that now and then *reviews* its length, order and family."""

    formulas, span = Memory(), Number()
    length = Number()
    """The length of the stretch from the last fresh start to the next breakpoint."""
    longest = Number()
    """The longest step that is allowed in this stretch."""
    until_pause = Number(INT)
    """How many more attempts, or as much work, before Python looks in."""
    first_step = Number()
    """The length of the first accepted step after the last fresh start, as a guide for the next such step."""
    failures = Number(INT)
    until_review = Number(INT)
    """How many more accepted steps before the next review."""
    most_growth = Number()
    """The largest factor by which the next review may lengthen the step."""
    derivative = Number()
    """The size of h^(q+1) y^(q+1) in the last step."""
    signs_of_stiffness, steps_in_family = Number(INT), Number(INT)

    def begin(self, time: Value) -> None:
        """Starts afresh at order 1, from the state that the inputs hold."""
        z = Nordsieck(self.f)
        z.origin, z.elapsed = time, 0
        z.step = at_most(at_most(0.01 * sqrt(z.rtol) * self.span, 10 * self.first_step), self.length)
        RelativeControl(self.f).begin()
        with z.parts() as (part, terms):
            terms[0] = z.state[part]
        self._restart()
        self.failures, self.most_growth, self.steps_in_family = 0, 1e4, 0

    def stand_still(self) -> None:
        """Crosses a stretch that is too short for a step, without changing the state."""
        z = Nordsieck(self.f)
        z.order, z.step, z.elapsed = 0, self.length, self.length

    @property
    def is_stuck(self) -> Value:
        z = Nordsieck(self.f)
        return (z.step < at_least(2e-15 * z.elapsed, 1e-290)) | (self.failures > MOST_FAILURES)

    def attempt(self) -> Value:
        """Tries a step, and returns whether it succeeded. If not, the next try is shorter or has a new Jacobian."""
        f, z, corrector = self.f, Nordsieck(self.f), Corrector(self.f)
        left = self.length - z.elapsed
        with f.when(z.step > (room := at_most(left, self.longest * 1.001)), likely=False):
            self._change_step(at_most(left, self.longest) / z.step)
            z.step = where(room < left, z.step, left)
        formula, succeeded = self._formula(z.order), f.variable(f.constant(0, BOOL))
        z.predict()
        RelativeControl(f).tighten_weights()
        with f.either(corrector.converges(formula), likely=True) as (converged, diverged):
            with converged:
                self.derivative = formula[TO_DERIVATIVE] * z.norm(
                    lambda part, _: z.vector(TOTAL_CORRECTION)[part]
                )
                succeeded.set(self.derivative * formula[ERROR] <= 1)
                with f.when(~succeeded.get(), likely=False):
                    self._after_error_test_failure()
            with diverged:
                self._after_convergence_failure()
        with f.when(succeeded.get(), likely=True):
            self.first_step = where(z.elapsed > 0, self.first_step, z.step)
            is_last = z.step >= left
            z.accept(formula)
            z.elapsed = where(is_last, self.length, z.elapsed)
            RelativeControl(f).note_step(formula, self.derivative * formula[ERROR])
            self.failures, self.steps_in_family = 0, self.steps_in_family + 1
            corrector.age += 1
        return succeeded.get()

    def adapt(self) -> None:
        """Counts an accepted step, and reviews the step if that is due.

        The formulas assume equal steps, so a length is kept for more steps than the order.
        """
        f, z = self.f, Nordsieck(self.f)
        self.until_review -= 1
        with f.when(self.until_review.equals(1)), z.parts() as (part, _):
            z.vector(LAST_CORRECTION)[part] = z.vector(TOTAL_CORRECTION)[part]
        with f.when(self.until_review <= 0):
            self._review()

    @routine()
    def _review(self) -> None:
        """Chooses the family, and among this order and its two neighbours the one that allows the longest step."""
        f, z, corrector = self.f, Nordsieck(self.f), Corrector(self.f)
        order, formula, is_stiff = z.order, self._formula(z.order), corrector.is_stiff > 0
        corrector.fastest = where(corrector.fastest_lately > 0, corrector.fastest_lately, corrector.fastest)
        corrector.fastest_lately = 0
        stiffness, room = z.step * corrector.fastest, at_most(self.most_growth, self.longest / z.step)
        change = z.norm(lambda part, _: z.vector(TOTAL_CORRECTION)[part] - z.vector(LAST_CORRECTION)[part])
        highest = where(is_stiff, f.constant(HIGHEST_BDF, INT), HIGHEST_ADAMS)
        best, new_order, is_held_back = (
            f.variable(f.constant(0, REAL)),
            f.variable(order),
            f.variable(f.constant(0, BOOL)),
        )
        for other, derivative, caution in (
            (order, self.derivative, 1.2),
            (order - 1, z.size_of(order) * formula[FACTORIAL], 1.3),
            (order + 1, change * formula[TO_DERIVATIVE], 1.4),
        ):
            with f.when((other >= 1) & (other <= highest)):
                candidate = self._formula(other)
                accurate = _growth(derivative * candidate[ERROR], other, caution)
                stable = candidate[STABLE_UP_TO] / stiffness
                with f.when(at_most(accurate, stable) > best.get()):
                    best.set(at_most(accurate, stable))
                    new_order.set(other)
                    is_held_back.set(stable < at_most(accurate, room))
        ratio = at_most(best.get(), room)
        self.most_growth = 10
        with f.when(self._other_family_is_better(is_held_back.get(), stiffness, ratio), likely=False):
            self._change_family()
            f.finish()
        with f.when((ratio > 0.9) & (ratio < 1.1) & ((best.get() < 1.1) | new_order.get().equals(order))):
            self.until_review = 3
            f.finish()
        with f.when(new_order.get() > order), z.parts() as (part, terms):
            terms[order + 1] = z.vector(TOTAL_CORRECTION)[part] * (formula[order] / (order + 1).to(REAL))
        z.order = new_order.get()
        self._change_step(ratio)

    def _other_family_is_better(self, is_held_back: Value, stiffness: Value, ratio: Value) -> Value:
        """Stiffness shows where stability holds Adams's steps well below those that BDF could take."""
        f, z, is_stiff = self.f, Nordsieck(self.f), Corrector(self.f).is_stiff > 0
        is_sign = f.variable(f.constant(0, BOOL))
        with f.when(is_held_back):
            order, derivative = at_most(z.order, HIGHEST_BDF), f.variable(self.derivative)
            with f.when(z.order > HIGHEST_BDF):
                derivative.set(z.size_of(order + 1) * math.factorial(HIGHEST_BDF + 1))
            is_sign.set(_growth(derivative.get() / (order + 1).to(REAL), order, 1.2) > 2 * ratio)
        is_sign.set(is_sign.get() | (stiffness > 0.4))
        self.signs_of_stiffness = at_least(self.signs_of_stiffness + 2 * is_sign.get().to(INT) - 1, 0)
        is_calm = (self.steps_in_family > _STEPS_BEFORE_RETURN) & (stiffness * at_least(ratio, 1) < 0.1)
        return where(is_stiff, is_calm, self.signs_of_stiffness >= _SIGNS_OF_STIFFNESS)

    @routine()
    def _change_family(self) -> None:
        z, corrector = Nordsieck(self.f), Corrector(self.f)
        corrector.is_stiff, corrector.factorised_for, corrector.contraction = 1 - corrector.is_stiff, 0, 0.7
        z.order = at_most(z.order, HIGHEST_BDF)
        self.until_review, self.signs_of_stiffness, self.steps_in_family = z.order + 1, 0, 0

    @routine()
    def _after_error_test_failure(self) -> None:
        f, z = self.f, Nordsieck(self.f)
        order, formula = z.order, self._formula(z.order)
        self.failures, self.most_growth = self.failures + 1, where(z.elapsed > 0, 2, self.most_growth)
        ratio = f.variable(_growth(self.derivative * formula[ERROR], order, 1.2))
        with f.when(order > 1):
            lower = _growth(
                z.size_of(order) * formula[FACTORIAL] * self._formula(order - 1)[ERROR], order - 1, 1.3
            )
            z.order = order - (lower > ratio.get()).to(INT)
            ratio.set(at_least(ratio.get(), lower))
        least = at_least(where(order > 1, 0.1, 1e-4), RelativeControl(f).least_ratio())
        self._change_step(at_least(at_most(ratio.get(), where(self.failures > 1, 0.2, 0.9)), least))
        with f.when(self.failures >= 3):  # The polynomial no longer says anything of the future.
            self._restart()

    @routine()
    def _after_convergence_failure(self) -> None:
        f, z, corrector = self.f, Nordsieck(self.f), Corrector(self.f)
        was_stale, corrector.factorised_for = (corrector.is_stiff > 0) & (corrector.age > 0), 0
        f.return_if(was_stale)
        self.failures, self.most_growth = self.failures + 1, where(z.elapsed > 0, 2, self.most_growth)
        self._change_step(where(z.elapsed > 0, 0.25, 0.05))
        with f.when(self.failures >= 4):
            self._restart()

    @routine()
    def _restart(self) -> None:
        """Rebuilds the polynomial at order 1, from the state at the end of the last accepted step."""
        z = Nordsieck(self.f)
        with z.parts() as (part, terms):
            z.state[part] = terms[0]
        DdeDrift(self.f).evaluate(z.origin + z.elapsed)
        RelativeControl(self.f).add_trickles()
        SENSITIVITY_DRIFT_SLOT.call_if_installed(self)
        with z.parts() as (part, terms):
            terms[1] = z.vector(SLOPE)[part] * z.step
        z.order, self.until_review, Corrector(self.f).factorised_for = 1, 2, 0

    def _change_step(self, ratio: Value) -> None:
        z, corrector = Nordsieck(self.f), Corrector(self.f)
        z.rescale(ratio)
        self.until_review, corrector.contraction = (
            z.order + 1,
            at_most(corrector.contraction * at_least(ratio, 1), 1),
        )

    def _formula(self, order: Value) -> Array:
        return self.formulas + (Corrector(self.f).is_stiff * (TERMS + 1) + order) * FORMULA_WIDTH


def _growth(error: Value, order: Value, caution: float) -> Value:
    """By how much a step with this error could grow."""
    return 1 / (caution * (external("pow", error, 1 / (order + 1).to(REAL)) + 1e-6))
