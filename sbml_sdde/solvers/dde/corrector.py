"""Solving a step's implicit formula: by plain iteration, or by Newton's method while the problem is stiff."""

from typing import Any

import numpy as np

from ...codegen import sparse
from ...codegen.function import Array
from ...codegen.values import BOOL, INT, REAL, Value, at_least, at_most, is_finite, mul_add, where
from .block import PER_VECTOR, Memory, Number, Part, routine
from .callbacks import JACOBIAN_SLOT, SENSITIVITY_DRIFT_SLOT
from .coefficients import ERROR, TO_DERIVATIVE
from .dense_output import DdeDenseOutput
from .drift import DdeDrift
from .nordsieck import CHANGE, SLOPE, SPARE, TOTAL_CORRECTION, Nordsieck
from .relative_control import RelativeControl

_ITERATIONS = 3
_STEPS_PER_JACOBIAN = 20
"""Newton's matrix is evaluated and factorised anew after so many steps."""
_STALE_AT = 0.3
"""Newton's matrix is also renewed once gamma, which is l_0 times the step, has changed by this share."""


def newton_fields(elimination: sparse.Elimination, entries: list[tuple[int, int]]) -> dict[Any, Any]:
    """The block's tables for factorising Newton's matrix, for a Jacobian with these (row, column) `entries`."""
    return {
        Corrector.elimination: np.array(elimination.table, np.int64),
        Corrector.places: np.array([(elimination.places[i, j], i == j) for i, j in entries], np.int64),
        Corrector.size: len(elimination.places),
    }


class Corrector(Part):
    """Writes the corrector iteration. Newton's matrix is I - gamma J, with J the Jacobian."""

    is_stiff = Number(INT)
    elimination = Memory(INT)
    places = Memory(INT)
    """For each entry of the Jacobian: its index in `factors`, and whether it is on the diagonal."""
    size = Number(INT)
    """The length of `factors`, which holds the sparse LU factors of Newton's matrix."""
    factors = Memory()
    factorised_for = Number()
    """The gamma for which `factors` were computed, or zero if they must be renewed."""
    age = Number(INT)
    """The steps taken since the last factorisation."""
    contraction = Number()
    """The rate of convergence: the share of its error that an iteration leaves."""
    fastest = Number()
    """The estimate of the model's fastest rate, by which the stepper judges stiffness."""
    fastest_lately = Number()
    """The largest estimate of that rate from plain iteration since the stepper last reviewed its step."""

    def converges(self, formula: Array) -> Value:
        """Iterates for the correction to the predicted polynomial. Returns whether the iteration converged.

        Any sensitivities follow once the variables have converged, since their equations are then linear.
        """
        f, z = self.f, Nordsieck(self.f)
        converged = f.variable(f.constant(1, BOOL))
        with f.range(0, 1 + (z.first_part < 0).to(INT)) as turn, f.when(converged.get()):
            converged.set(self._iterate(formula, of_variables=turn.equals(0)))
        return converged.get()

    def _iterate(self, formula: Array, of_variables: Value) -> Value:
        f, z, past = self.f, Nordsieck(self.f), DdeDenseOutput(self.f)
        is_stiff, gamma, time = self.is_stiff > 0, formula[0] * z.step, z.origin + (z.elapsed + z.step)
        slopes, corrections, changes = map(z.vector, (SLOPE, TOTAL_CORRECTION, CHANGE))
        allowed = 0.5 / ((z.order + 2).to(REAL) * formula[ERROR] * formula[TO_DERIVATIVE])
        rounding = at_most(2e-14 / z.rtol, 0.01)
        converged, last = f.variable(f.constant(0, BOOL)), f.variable(f.constant(0, REAL))
        iterations, contraction = f.variable(f.constant(0, INT)), f.variable(self.contraction)
        among = where(of_variables, 0, z.first_part), where(of_variables, z.width, 0)

        def apply(part: Value, predicted: Array) -> Value:
            change = changes[part] * damping.get()
            corrections[part] += change
            z.state[part] = mul_add(corrections[part], formula[0], predicted[0])
            return change

        with f.forever() as leave_if:
            damping, is_first = f.variable(f.constant(1, REAL)), iterations.get().equals(0)
            with f.when(of_variables | is_first):
                DdeDrift(f).evaluate(time)
                RelativeControl(f).add_trickles()
            with f.when(~of_variables, likely=False):
                SENSITIVITY_DRIFT_SLOT.call(self)
            with z.parts(z.trial, among) as (part, predicted):
                changes[part] = mul_add(slopes[part], z.step, -predicted[1]) - corrections[part]
            with f.when(is_stiff):
                is_stale = (abs(gamma - self.factorised_for) > _STALE_AT * self.factorised_for) | (
                    self.age >= _STEPS_PER_JACOBIAN
                )
                with f.when(is_first & is_stale, likely=False):
                    self._factorise(gamma)
                    contraction.set(self.contraction)
                with f.either(of_variables, likely=True) as (variables, sensitivities):
                    with variables:
                        sparse.solve(self.elimination, self.factors, changes.viewed_as(REAL))
                    with sensitivities, f.range(0, past.blocks) as block:
                        first = z.first_part + block * past.block_size
                        sparse.solve(self.elimination, self.factors, changes + first)
                damping.set(2 / (1 + gamma / self.factorised_for))
            size = z.norm(apply, z.trial, among)
            converged.set(size <= rounding)
            leave_if(converged.get() | ~is_finite(size))
            with f.when(~is_first):
                ratio = at_most(size / last.get(), 1024)
                contraction.set(at_least(ratio, 0.2 * contraction.get()))
                self.contraction = where(of_variables, contraction.get(), self.contraction)
                with f.when(~is_stiff):  # In a state at rest, only the sensitivities show how stiff it is.
                    self.fastest_lately = at_least(self.fastest_lately, ratio / gamma)
            # Plain iteration always goes round twice, because that shows the fastest rate.
            converged.set((is_stiff | ~is_first) & (size * at_most(1.5 * contraction.get(), 1) <= allowed))
            iterations.set(iterations.get() + 1)
            leave_if(
                converged.get() | (iterations.get() >= _ITERATIONS) | (~is_first & (size > 2 * last.get()))
            )
            last.set(size)
        return converged.get()

    @routine()
    def _factorise(self, gamma: Value) -> None:
        f, z, factors = self.f, Nordsieck(self.f), self.factors
        DdeDenseOutput(f).inputs[z.width * PER_VECTOR] = z.step
        JACOBIAN_SLOT.call(self)
        with f.range(0, self.size) as place:
            factors[place] = 0
        self.fastest = 0
        with f.range(0, JACOBIAN_SLOT.count.of(f)) as entry:
            slope = JACOBIAN_SLOT.out.of(f)[entry]
            slope = where(is_finite(slope), slope, 0)
            factors[self.places[2 * entry]] = gamma * slope
            self.fastest = at_least(self.fastest, abs(slope) * self.places[2 * entry + 1].to(REAL))
        sparse.factorise(self.elimination, factors, z.vector(SPARE).viewed_as(REAL))
        self.factorised_for, self.age, self.contraction = gamma, 0, 0.7
