"""The substeps of the implicit scheme. We call each a *rung*, and all those of one step its *ladder*.

A trapezoid step keeps the variance of a fast mode, but only a step of about the mode's own time scale renews
or damps it. So a step ends in rungs that shrink fourfold, down to the fastest time scale. Each lane chooses
its own rungs, and retries a rung with a shorter one where its error is too large.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ....codegen.function import Array, Buffer
from ....codegen.generator import mixed
from ....codegen.normals import amplitude
from ....codegen.state import Field
from ....codegen.values import (
    INT,
    INTS,
    REAL,
    REALS,
    Value,
    at_least,
    at_most,
    is_finite,
    mul_add,
    sqrt,
    where,
)
from ....dynamics import events
from ....dynamics.faults import CANCELLED, Fault, abort_if
from ..kernel.block_code import SYSTEM_SIZE, BlockCode
from ..kernel.clock import SPAN, STEP, STEPS, Interval, Moment
from .linearisation import Linearisation
from .rung import Rung, RungExtent, RungTotals

RUNGS = Buffer(INT)
"""One counter for the rungs that all blocks of paths have tried."""
_RUNGS_BEFORE_LOOSENING = 4_000
"""After so many rungs in one step the tolerance has doubled, and it grows with the square of their number."""
_MOST_RUNGS = 200_000
"""A step that needs more rungs is an error."""
_GROWTH = 0.25
"""A rung is at most this share of the time since the start, an event or a switch, unless `_FIRST_RUNG` allows
more.
"""
_FIRST_RUNG = 0.15
"""The length of the first rung after the start, an event or a switch, as a share of the fastest time scale."""
_RESOLVED_STEPS = 16
"""A rung's first-order relative tolerance is this number over the run's steps.

The tolerance thus shrinks with the step, so trials that halve the step see the rungs' error too.
"""
_LOOSEST = 0.25
"""The upper bound on a rung's relative tolerance."""
_TIGHTEST = 1e-3
"""The lower bound on a rung's relative tolerance."""
_NOISE_ALLOWED = 30
"""An error of up to so many times a variable's noise is ignored.

Noise must seldom shorten a rung, or large excursions would be cut short and the variance with them.
"""
_NEWTON_SHARE = 0.15
"""The share of an amount up to which a single Newton correction is trusted."""
_NEWTON_MOLECULES = 2
"""The molecules by which a Newton correction may exceed `_NEWTON_SHARE`."""
_SHARE_OF_PEAK = 0.01
"""Below this share of its peak, a variable's error is judged as if it were that large."""
_QUIET_NOISE = 1e-4
"""A path is quiet while no variable has more relative noise than this."""
_QUIET_STEPS = 16
"""A quiet path needs the shrinking rungs only in one step of so many, and before each stop."""
_LADDER = Field("ladder", REALS)
"""What a path keeps from step to step, at the indices below."""
_ENTROPY = 0
"""The path's random bits, from which the seeds of its rungs are made."""
_AGE = 1
"""The time since the start, an event or a switch."""
_LIMIT = 2
"""The longest rung that the error control allows."""
_EXECUTED = 3
"""The count of executed events when the last step began, to notice a new one."""
_IS_NOISY = 4
"""1 unless the path is quiet."""
_PEAKS = 5
"""From here on, two numbers for each variable: its largest size so far, and the recent size of its noise."""


def _memory(code: BlockCode) -> Array:
    """The paths' `_LADDER` field."""
    return code.field(_LADDER, _PEAKS + 2 * len(code.program.states))


def begin_paths(code: BlockCode) -> None:
    memory = _memory(code)
    with code.f.range(0, _PEAKS + 2 * len(code.program.states)) as place:
        memory[place] = 0
    memory[_LIMIT] = math.inf


def seed_paths(code: BlockCode, entropy: Value) -> None:
    _memory(code).viewed_as(INTS)[_ENTROPY] = entropy


class Ladder:
    """Chooses the rungs of one step, and controls their error."""

    def __init__(self, code: BlockCode, interval: Interval) -> None:
        self._code, self._f, self._interval, self._memory = code, code.f, interval, _memory(code)
        self._matrices = Linearisation(code, interval)
        self.totals = RungTotals(code, interval, self._matrices)
        self._left, self._elapsed = (
            self._f.variable(interval.length.widened()),
            self._f.variable(self._f.constant(0, REALS)),
        )
        self._count = self._f.variable(self._f.constant(0, INT))
        is_abrupt = interval.is_abrupt
        if code.program.events:
            executed = self._f[events.MEMORY].viewed_as(REALS)[events.EXECUTED]
            is_abrupt, self._memory[_EXECUTED] = is_abrupt | (executed > self._memory[_EXECUTED]), executed
        self._memory[_AGE] = where(is_abrupt, 0, self._memory[_AGE])

    @contextmanager
    def rungs(self) -> Iterator[Rung]:
        """Loops until every lane has reached the end of the step. The body must call `accept_or_shorten`."""
        f = self._f
        with f.forever() as leave_if:
            leave_if(~(self._left.get() > 0).any() | (f[CANCELLED].polled() > 0))
            propensities, self._fastest = self._matrices.expand_about(
                self.totals.state, self._moment(self._elapsed.get())
            )
            self._extent = self._next_extent()
            yield Rung(self._code, self._interval, self._matrices, self.totals, self._extent, propensities)
            self._count.set(self._count.get() + 1)
        f[RUNGS][0] += self._count.get()

    def accept_or_shorten(self, rung: Rung, by_drift: Array, by_noise: Array, by_curvature: Array) -> None:
        """Accepts the rung in the lanes where it is accurate, and elsewhere shortens the next attempt.

        The three arrays are the parts of the rung's change: from the drift, the noise and Newton's
        correction.
        """
        memory, length, left = self._memory, self._extent.length, self._left.get()
        error, is_wild, worst = self._error(rung, by_drift, by_curvature)
        # A rung that is brief beside every time scale is accepted whatever its relative error, which stays
        # large where a variable grows from nothing.
        brief = where(is_wild, 0, self._accuracy / at_least(self._fastest, 1 / self._interval.length))
        is_taken = (left > 0) & ((error <= 1) | (length <= brief))
        wanted = at_least(length * where(error < 64, at_most(0.8 / sqrt(error), 4), 0.1), 0.9 * brief)
        shorter = where(left > 0, at_most(wanted, 0.5 * length), memory[_LIMIT])
        memory[_LIMIT] = where(is_taken, at_least(memory[_LIMIT], wanted), shorter)
        self._require_progress(rung, left > 0, is_taken, worst)
        rung.take(is_taken)
        self._note_sizes(by_noise, is_taken)
        self._left.set(where(is_taken, self._then_left, left))
        self._elapsed.set(self._elapsed.get() + where(is_taken, length, 0))
        memory[_AGE] += where(is_taken, length, 0)

    @property
    def _accuracy(self) -> Value:
        """The relative tolerance of a rung.

        It loosens in a step that has taken thousands of rungs, since these may only be following rounding
        errors.
        """
        effort = self._count.get().to(REAL) / _RUNGS_BEFORE_LOOSENING
        return at_most(
            at_least(_RESOLVED_STEPS / self._f[STEPS], _TIGHTEST) * mul_add(effort, effort, 1), _LOOSEST
        )

    def _note_sizes(self, by_noise: Array, lanes: Value) -> None:
        """Updates each variable's peak and recent noise, and whether the path is quiet."""
        is_noisy = self._f.variable(self._f.constant(0, REALS))
        with self._f.range(0, self._matrices.states) as row:
            peak, noise, size = (
                self._memory + (2 * row + _PEAKS),
                self._memory + (2 * row + _PEAKS + 1),
                abs(self.totals.state[row]),
            )
            peak[0], noise[0] = at_least(peak[0], size), where(lanes, self._noise(row, by_noise), noise[0])
            is_noisy.set(
                where(noise[0] > _QUIET_NOISE * mul_add(peak[0], _SHARE_OF_PEAK, size), 1, is_noisy.get())
            )
        self._memory[_IS_NOISY] = is_noisy.get()

    def _next_extent(self) -> RungExtent:
        f, memory, left, interval = self._f, self._memory, self._left.get(), self._interval
        # Rungs end where the time left in the step is the run's span over a power of four. Runs with other
        # steps then have the same last rungs, with the same noise.
        power = ((0.6 * left / f[SPAN]).bits_as(INT) & -(2**53)).bits_as(REAL) * f[SPAN]
        descends = (
            interval.ends_at_stop | (interval.start.step % _QUIET_STEPS).equals(0) | (memory[_IS_NOISY] > 0)
        )
        power = where(descends & (left * self._fastest > 1), power, 0)
        limit = at_most(memory[_LIMIT], at_least(_GROWTH * memory[_AGE], _FIRST_RUNG / self._fastest))
        is_limited = limit < left - power
        length = where(is_limited, limit, left - power)
        self._then_left = where(is_limited, left - limit, power)
        place = ((interval.end.step.to(REAL) + interval.end.fraction) / f[STEPS]).bits_as(INT)
        key = (
            memory.viewed_as(INTS)[_ENTROPY]
            + mixed(place)
            + mixed(self._then_left.bits_as(INT) + where(is_limited, self._count.get() + 1, 0))
        )
        return RungExtent(
            length,
            where(left > 0, length / left, 0),
            length / interval.length,
            where(is_limited, math.inf, length / self._elapsed.get()),
            self._moment(self._elapsed.get() + length),
            key,
        )

    def _moment(self, elapsed: Value) -> Moment:
        """The moment at `elapsed` into the step. Like the step's own start and end, it is kept just inside
        the step.
        """
        start, end, steps = self._interval.start, self._interval.end, elapsed / self._f[STEP]
        inside = at_most(at_least(steps, start.lead), end.fraction - start.fraction + end.lead)
        time = at_most(mul_add(inside - start.lead, self._f[STEP], start.time), end.time)
        return Moment(time, start.step, start.fraction + steps, inside - steps)

    def _error(self, rung: Rung, by_drift: Array, by_curvature: Array) -> tuple[Value, Value, Value]:
        """The largest error over its tolerance; whether Newton's correction overturns a variable; and the
        worst row.

        The estimate solves with the rung's matrix once more. That changes a smooth drift by its second-order
        term, and takes away what is too fast for the rung. Newton's correction is judged apart, because it
        may be of first order, as where a fast variable follows a formula in time.
        """
        f, again = self._f, self._code.allocate(self._matrices.states)
        with f.range(0, self._matrices.states) as row:
            again[row] = by_drift[row] + by_curvature[row]
        self._matrices.solve(again)
        largest, worst, wild = (f.variable(f.constant(0, REALS)) for _ in range(3))
        molecule, accuracy = 1 / f[SYSTEM_SIZE], self._accuracy
        with f.range(0, self._matrices.states) as row:
            before, is_amount = self.totals.state[row], row < self._code.program.species
            after, correction = before + rung.change[row], abs(by_curvature[row])
            small, size = self._memory[2 * row + _PEAKS] * _SHARE_OF_PEAK, at_least(abs(before), abs(after))
            poisson = (amplitude(before, f[SYSTEM_SIZE]).to(REAL) + 1) * molecule
            noise = _NOISE_ALLOWED * at_least(
                self._memory[2 * row + _PEAKS + 1], where(is_amount, poisson, 1e-300)
            )
            # One step of Newton's method is only good for a modest share of an amount, whatever the noise.
            safe = at_most(
                noise, where(is_amount, _NEWTON_SHARE * abs(before) + _NEWTON_MOLECULES * molecule, math.inf)
            )
            allowed = (size + small) * (accuracy * accuracy)
            # Noise is as large in a short rung as in a long one, so it must not hold back their growth.
            error = at_least(abs(again[row] - by_drift[row]) - noise, 0) / (allowed + noise)
            first_order = mul_add(size + small, at_most(accuracy, _NEWTON_SHARE / 4), 0.25 * safe)
            excess = at_least(correction - safe, 0) / first_order
            error = mul_add(excess, excess, error)
            # An error does not count in a species that is being drained below zero, since the rule at zero
            # undoes that.
            is_drained = is_amount & (before <= 0) & (before + by_drift[row] <= 0) & (after <= 0)
            error = where(is_drained, 0, where(is_finite(error), error, math.inf))
            worst.set(where(error > largest.get(), row.to(REAL), worst.get()))
            largest.set(at_least(largest.get(), error))
            adds = by_drift[row] * by_curvature[row] >= 0
            is_tame = correction <= where(adds, 1.01 * abs(after), 0.5 * abs(by_drift[row])) + (small + safe)
            wild.set(where(is_tame & is_finite(after), wild.get(), 1))
        return largest.get(), wild.get() > 0, worst.get()

    def _noise(self, row: Value, by_noise: Array) -> Value:
        """How far chance or rounding has lately moved a variable in one rung."""
        rounding = 1e-15 * self._extent.length * self._matrices.own_rates[row] * self.totals.state[row]
        return at_least(self._memory[2 * row + _PEAKS + 1] * 0.99, abs(by_noise[row]) + abs(rounding))

    def _require_progress(self, rung: Rung, is_active: Value, is_taken: Value, worst: Value) -> None:
        """Stops the run if a lane cannot finish the step. Blames a rate that is not finite, or else the
        `worst` variable.
        """
        f, count, time = self._f, self._count.get(), self._interval.start.time
        is_hopeless = ~is_taken & (
            (count > _MOST_RUNGS // 2) | (self._extent.length < 1e-40 * self._interval.length)
        )
        is_hopeless = is_active & (is_hopeless | (count > _MOST_RUNGS))
        with f.when(is_hopeless.any(), likely=False):
            for channel, lanes in rung.unusable_rates():
                abort_if(f, is_hopeless & lanes, Fault.RATE, channel, time)
            with f.range(0, self._matrices.states) as row:
                abort_if(f, is_hopeless & worst.equals(row.to(REAL)), Fault.TOO_FAST, row, time)
