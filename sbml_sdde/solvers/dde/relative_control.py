"""Error control for variables that are far below their absolute tolerance, where ordinary control cannot see them.

A run that *watches* them keeps their order of magnitude for a little way down, which costs few steps and shows whether
one grows back. A run that *follows* them keeps `rtol` down to `SMALLEST`, at some ten steps for each factor of e.

A variable's *depth* is the size down to which a run controls it in this way. One that decays below its depth has
*sunk*, and gets a *trickle*: a constant inflow far below the tolerance. That ends the decay, so the variable costs no
more steps but can still grow. A *brief* step is one so short that it keeps the ordinary tolerances.
"""

import math
from typing import Any

from ...codegen.function import Array
from ...codegen.values import INT, Value, at_least, at_most, sqrt, where
from .block import Number, Part, routine
from .coefficients import ERROR, TO_DERIVATIVE
from .dense_output import DdeDenseOutput
from .nordsieck import (
    AGE,
    ATOL,
    DEPTH,
    ERROR_WEIGHT,
    GROWTH,
    LEAST_POWER,
    PEAK,
    SLOPE,
    TOTAL_CORRECTION,
    TRICKLE,
    TROUGH,
    UNAVOIDABLE_ERROR,
    Nordsieck,
)

SMALLEST = 1e-240
"""The depth of a run that follows. Doubles end not far below it."""
_LEAST_TOLERANCE = 1e-270
_WATCHING_RTOL = 1e-2
"""The relative accuracy that a run which watches keeps in small variables."""
_BRIEF = 1e-12
"""The longest brief step, as a share of the run. Such a step can leave zero or cross a jump."""
_BRIEF_WHILE_WATCHING = 1e-4
"""The longest brief step for a variable at its peak in a run that only watches, as a share of the run."""
_EARLY = 1e-3
"""A variable that is still rising from zero, this share of the run after a fresh start, has a trough there."""
_TIMING = 1e-13
"""An error that only shifts the course by this share of the time since the last fresh start is always allowed."""
_LOW_SHARE = 1e-5
"""Below this share of a variable's peak, the errors that a delay brings back from the peak are large beside it."""


def control_fields(rtol: float, span: float, *, follows: bool) -> dict[Any, Any]:
    """The block's entries that turn `RelativeControl` on."""
    return {
        Nordsieck.rtol: rtol,
        RelativeControl.is_on: 1,
        RelativeControl.follows: follows,
        RelativeControl.rtol: rtol if follows else max(rtol, _WATCHING_RTOL),
        RelativeControl.span: span,
    }


class RelativeControl(Part):
    """Writes the code that tightens the error weights of small variables, and notes how they sink and grow."""

    is_on, follows = Number(INT), Number(INT)
    rtol = Number()
    span = Number()
    brief_step = Number()
    """Steps up to this length have the ordinary tolerances: no step that leaves zero has a small relative error."""

    def begin(self) -> None:
        """Counts growth by a jump. Called at a fresh start, while the polynomial has the state from before events."""
        z = Nordsieck(self.f)
        with self.f.when(self.is_on > 0), z.variables() as (part, terms):
            self.brief_step = at_least(_BRIEF * self.span, 1e-13 * abs(z.origin))
            before, size = abs(terms[0]), abs(z.state[part])
            self._note_growth(part, size, size - before, (size > before) & (before > 0))
            z.vector(UNAVOIDABLE_ERROR)[part] = 0
            z.vector(TRICKLE)[part] = where(size > 0, z.vector(TRICKLE)[part], 0)

    def add_trickles(self) -> None:
        """Adds each variable's trickle to the drift that has just been evaluated."""
        z = Nordsieck(self.f)
        with self.f.when(self.is_on > 0), z.variables() as (part, _):
            z.vector(SLOPE)[part] += z.vector(TRICKLE)[part]

    def tighten_weights(self) -> None:
        """Raises the error weights of small variables, so that the error test holds them to a relative tolerance."""
        z = Nordsieck(self.f)
        with self.f.when((self.is_on > 0) & (z.step > self.brief_step)), z.variables() as (part, terms):
            size, ordinary = abs(terms[0]), z.vector(ERROR_WEIGHT)[part]
            unavoidable = z.vector(UNAVOIDABLE_ERROR)[part] + abs(terms[1]) * (_TIMING * z.elapsed / z.step)
            tight = 1 / (size * (2 * self.rtol) + unavoidable + _LEAST_TOLERANCE)
            is_held = (ordinary > 0) & ~self._is_brief(part, terms)
            z.vector(ERROR_WEIGHT)[part] = where(is_held, at_least(tight, ordinary), ordinary)

    def least_ratio(self) -> Value:
        """The least ratio by which to scale a failed step, so that a brief step is tried before any far shorter one."""
        step = Nordsieck(self.f).step
        return where(step > self.brief_step, self.brief_step / step / 2, 0)

    def note_step(self, formula: Array, worst: Value) -> None:
        """Updates troughs, growth and trickles after an accepted step, whose largest error is `worst` tolerances."""
        with self.f.when(self.is_on > 0):
            self._note_step(formula[ERROR] * formula[TO_DERIVATIVE], worst)

    @routine()
    def _note_step(self, error_constant: Value, worst: Value) -> None:
        z = Nordsieck(self.f)
        with z.variables() as (part, terms):
            size, trough = abs(terms[0]), z.vector(TROUGH)[part]
            counts = (size < z.vector(PEAK)[part]) | ((size > 0) & (z.elapsed > _EARLY * self.span).widened())
            z.vector(TROUGH)[part] = where(counts, at_most(size, trough), trough)
            age = z.vector(AGE)[part]
            least_power = where(size < z.vector(PEAK)[part], 0, z.vector(LEAST_POWER)[part])
            z.vector(LEAST_POWER)[part] = where(
                age > 0, least_power, where(size > self._floor(part), 0, math.inf)
            )
            z.vector(AGE)[part] = where(size > 0, age + z.step, 0)
            with self.f.when(((size > 0) & (size < self._floor(part))).any()):
                self._note_small(part, terms, error_constant, worst)

    def _floor(self, part: Value) -> Value:
        """The size below which the ordinary tolerances cost a variable digits."""
        z = Nordsieck(self.f)
        of_peak = z.vector(PEAK)[part] * where(DdeDenseOutput(self.f).variables > 0, _LOW_SHARE, 0)
        return at_least(z.vector(ATOL)[part] * (0.1 / z.rtol), of_peak)

    def _note_small(self, part: Value, terms: Array, error_constant: Value, worst: Value) -> None:
        z, size, rise = Nordsieck(self.f), abs(terms[0]), _rise(terms)
        self._adjust_unavoidable_error(
            part, terms, abs(z.vector(TOTAL_CORRECTION)[part]) * error_constant, worst
        )
        # x x'' / x'^2 is 1 for an exponential, and 1 - 1/n for the power n of time with which an inflow sets in.
        is_exponential = (terms[0] / terms[1] * terms[2] / terms[1] > 0.45) & (z.order > 1).widened()
        self._note_growth(part, size, rise, is_exponential & self._outgrows_powers(part, terms))
        depth = z.vector(DEPTH)[part]
        sinks = is_exponential & (rise < 0) & (size < depth)
        trickle = where(terms[0] < 0, -depth, depth) * (1e-5 / self.span)
        z.vector(TRICKLE)[part] = where(sinks, trickle, z.vector(TRICKLE)[part])

    def _outgrows_powers(self, part: Value, terms: Array) -> Value:
        """Whether a variable rises faster than any power of its age, the time since it was zero, can explain.

        The end of a long chain of inflows sets in like a high power of the age. Only true growth makes that power rise.
        """
        z = Nordsieck(self.f)
        size, age, least = abs(terms[0]), z.vector(AGE)[part], z.vector(LEAST_POWER)[part]
        power = at_least(_rise(terms) / size * (age / z.step), 0)
        is_resolved = (size > 0) & (~self._is_brief(part, terms) | (size > 1e3 * z.vector(ATOL)[part]))
        z.vector(LEAST_POWER)[part] = where(is_resolved, at_most(power, least), least)
        return is_resolved & (power > 1.2 * least + 1)

    def _note_growth(self, part: Value, size: Value, rise: Value, grows: Value) -> None:
        """Sums the factors of e by which a variable grows while this run cannot keep its relative accuracy."""
        z = Nordsieck(self.f)
        after_sinking = where(z.vector(TRICKLE)[part].equals(0), 0, 1e3 * z.vector(DEPTH)[part])
        is_low = size < where(self.follows > 0, after_sinking, self._floor(part))
        z.vector(GROWTH)[part] += where(grows & is_low, at_most(rise / size, 1), 0)

    def _adjust_unavoidable_error(self, part: Value, terms: Array, error: Value, worst: Value) -> None:
        """Estimates the error that no step can avoid: that of a brief step, or the rounding of terms that cancel.

        Rounding shows as a variable that holds the steps back although it hardly moves and no higher order helps, or
        that moves erratically.
        """
        z = Nordsieck(self.f)
        size, move, unavoidable = abs(terms[0]), abs(terms[1]), z.vector(UNAVOIDABLE_ERROR)[part]
        crawls = (move < 1e-2 * size) & (z.order <= 3).widened()
        is_erratic = error > move * at_most(10 * sqrt(self.rtol), 0.3)
        holds_back = error * z.vector(ERROR_WEIGHT)[part] > at_least(worst / 2, 0.01)
        is_smooth = holds_back & (z.order > 4).widened() & (size < z.vector(PEAK)[part])
        fading = where(is_smooth, 0.8, where(_rise(terms) < 0, at_least(1 - 2 * move / size, 0.5), 1))
        unavoidable = where(
            holds_back & (crawls | is_erratic),
            1.1 * at_least(unavoidable, size * self.rtol),
            where(is_erratic, unavoidable, at_least(unavoidable * fading, _LEAST_TOLERANCE)),
        )
        unavoidable = where(self._is_brief(part, terms), at_least(unavoidable, 2 * error), unavoidable)
        z.vector(UNAVOIDABLE_ERROR)[part] = at_most(unavoidable, z.vector(ATOL)[part])

    def _is_brief(self, part: Value, terms: Array) -> Value:
        """Whether the step is brief, by variable. Watching allows longer ones for the many first rises from zero."""
        z = Nordsieck(self.f)
        at_peak = where(self.follows > 0, self.brief_step, _BRIEF_WHILE_WATCHING * self.span)
        return z.step <= where(abs(terms[0]) < z.vector(PEAK)[part], self.brief_step, at_peak)


def _rise(terms: Array) -> Value:
    """How far each variable moves away from zero in a step, to first order."""
    return where(terms[0] < 0, -terms[1], terms[1])
