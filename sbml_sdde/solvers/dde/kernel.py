"""The compiled loop from start to end, which all models share. It returns now and then, and can go on from there."""

import math
from functools import cache

from ...codegen.machine import Compiled, entry_point, host
from ...codegen.values import INT, Value, at_most, where
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE, Fault
from .block import PER_VECTOR, Memory, Number, Part, routine
from .breakpoints import Breakpoints
from .callbacks import (
    AFTER_JUMP_SLOT,
    BEFORE_JUMP_SLOT,
    ENGINE,
    EVENTS_SLOT,
    JACOBIAN_SLOT,
    LEVELS_SLOT,
    READS_SLOT,
    SENSITIVITY_OUTPUTS_SLOT,
)
from .completions import Completions
from .corrector import Corrector
from .dense_output import DdeDenseOutput
from .drift import DdeDrift
from .nordsieck import AT_LAST_SWITCH, ATOL, PEAK, Nordsieck
from .relative_control import RelativeControl
from .root_finding import RootFinder
from .stepper import Stepper

SLACK_IN_TOLERANCES = 1e3
"""A variable's *slack*, the error that the stepper may accumulate in it, as a multiple of its absolute tolerance."""
_MOST_FUTILE_SWITCHES = 100
"""After so many switches of the drift in a row without progress, the solution is taken to end there."""


@cache
def kernel() -> Compiled:
    DdeKernel(f := entry_point(host(PER_VECTOR))).run()
    f.finish()
    return Compiled(f)


@cache
def drift_alone() -> Compiled:
    """Compiled code that only evaluates the drift at `DdeKernel.time`, for looking into a failure."""
    drift = DdeDrift(f := entry_point(host(PER_VECTOR)))
    drift.evaluate(DdeKernel(f).time)
    f.finish()
    return Compiled(f)


class DdeKernel(Part):
    """Writes the main loop: execute events, step to the next breakpoint or change of a trigger, and record."""

    fault, attempts = Number(INT), Number(INT)
    time = Number()
    is_under_way = Number(INT)
    """Whether the stepper's polynomial is valid. If not, the loop starts afresh from the inputs."""
    has_jumped = Number(INT)
    """Whether the state has jumped at `time`, which is then a discontinuity to propagate."""
    end = Number()
    """The time at which the run ends."""
    bound = Number()
    """The time at which the present stretch ends: at a breakpoint, a scheduled event, or the end of the run."""
    longest_step = Number()
    history_steps = Memory()
    """For each history: when it ends, and the longest step until then."""
    times = Memory()
    points = Number(INT)
    recorded = Number(INT)
    """How many of the `points` output `times` have been recorded."""
    states = Number(INT)
    out = Memory()
    """The recorded values by row and time. The first rows are the `states`, and the rest the reads of the past."""
    guarded, guarded_count = Memory(INT), Number(INT)
    """The rows of the variables whose errors must not carry them below zero, and their number."""
    futile_switches, last_switch = Number(INT), Number()

    def run(self) -> None:
        f, past, stepper, breakpoints = self.f, DdeDenseOutput(self.f), Stepper(self.f), Breakpoints(self.f)
        with f.forever():
            self._return_if(stepper.until_pause <= 0, Fault.PAUSED)
            self._return_if(past.count + 5 > past.capacity, Fault.PAST_FULL)
            self._return_if(breakpoints.count + 2 > breakpoints.capacity, Fault.LOG_FULL)
            self._return_if(
                (Corrector(f).is_stiff > 0) & JACOBIAN_SLOT.address.of(f).equals(0), Fault.NEEDS_JACOBIAN
            )
            self.attempts, stepper.until_pause = self.attempts + 1, stepper.until_pause - 1
            with f.when(self.is_under_way.equals(0), likely=False):
                self._arrive()
            has_moved = f.variable(stepper.length <= breakpoints.resolution)
            with f.either(has_moved.get(), likely=False) as (too_short, long_enough):
                with too_short:
                    stepper.stand_still()
                with long_enough:
                    self._give_up_if(stepper.is_stuck, Fault.STUCK)
                    has_moved.set(stepper.attempt())
            with f.when(has_moved.get(), likely=True):
                self._follow_step()

    def _arrive(self) -> None:
        """Executes the events that are due, records the present, and starts the stepper afresh on the next stretch."""
        f, past, time, due = self.f, DdeDenseOutput(self.f), self.time, self.f.variable(self.end)
        past.now = time
        with f.when(past.count.equals(0)):
            past.restart()
        with f.when(EVENTS_SLOT.address.of(f) > 0):
            memory = ENGINE[engine.MEMORY].of(f)
            executed = memory[engine.EXECUTED]
            EVENTS_SLOT.call(self)
            self._return_if(ENGINE[FAILURE].of(f)[0] > 0, Fault.IN_EVENT)
            self.has_jumped |= (memory[engine.EXECUTED] > executed).to(INT)
            due.set(at_most(memory[engine.SOONEST], self.end))
        AFTER_JUMP_SLOT.call_if_installed(self)
        Breakpoints(f).arrive(time, self.has_jumped > 0)
        past.restart()
        with f.forever() as leave_if:
            leave_if(self.recorded >= self.points)
            leave_if(self.times[self.recorded] > time)
            self._record()
        self._return_if(time >= self.end, Fault.NONE)
        with f.when(LEVELS_SLOT.address.of(f) > 0):
            RootFinder(f).note_levels()
        stepper, margin = Stepper(f), Breakpoints(f).resolution / 4
        DdeDrift(f).earliest = time + margin
        self._set_bound(at_most(Breakpoints(f).upcoming(), due.get()), time)
        stepper.longest = self.longest_step
        with (
            f.range(0, DdeDrift(f).history_count) as index,
            f.when(time + 4 * margin < self.history_steps[2 * index]),
        ):
            stepper.longest = at_most(stepper.longest, self.history_steps[2 * index + 1])
        stepper.begin(time)
        self.is_under_way, self.has_jumped = 1, 0

    def _set_bound(self, bound: Value, origin: Value) -> None:
        self.bound, Stepper(self.f).length = bound, bound - origin
        DdeDrift(self.f).latest = bound - Breakpoints(self.f).resolution / 4

    def _follow_step(self) -> None:
        """After an accepted step: stores it, looks for roots in it, records outputs, and stops or adapts the step."""
        f, z, stepper, breakpoints = self.f, Nordsieck(self.f), Stepper(self.f), Breakpoints(self.f)
        start, is_last = self.time, z.elapsed >= stepper.length
        end = where(is_last, self.bound, at_most(z.origin + z.elapsed, self.bound))
        z.remember(start, end)
        stop = f.variable(where(end >= self.bound, end, math.inf))
        with f.when(LEVELS_SLOT.address.of(f) > 0):
            stop.set(at_most(RootFinder(f).first_stop(start, end), stop.get()))
        self.time = time = at_most(stop.get(), end)
        with f.forever() as leave_if:
            leave_if(self.times[self.recorded] >= time)
            z.move_to(self.times[self.recorded])
            self._record()
        with f.when(RootFinder(f).has_switched > 0, likely=False):
            z.move_to(time)
            self._return_if(self._has_no_way_on(), Fault.NO_WAY_ON)
        with f.either(stop.get() <= end, likely=False) as (stops, goes_on):
            with stops:
                z.move_to(where(time < end, time, math.inf))
                self.is_under_way = 0
                BEFORE_JUMP_SLOT.call_if_installed(self)
            with goes_on:
                self._note_signs()
                with f.when((RelativeControl(f).is_on > 0) & (Completions(f).count > 0)):
                    z.move_to(time)
                    Completions(f).rebase_counters()
                with f.when(breakpoints.note_step(start, z.step), likely=False):
                    self._set_bound(at_most(breakpoints.upcoming(), self.bound), z.origin)
                stepper.adapt()

    @routine()
    def _record(self) -> None:
        f, inputs, out, points = self.f, DdeDenseOutput(self.f).inputs, self.out + self.recorded, self.points
        with f.range(0, self.states) as row:
            out[row * points] = inputs[row]
        with f.when(READS_SLOT.address.of(f) > 0):
            READS_SLOT.call(self)
            with f.range(0, READS_SLOT.count.of(f)) as read:
                out[(self.states + read) * points] = READS_SLOT.out.of(f)[read]
        SENSITIVITY_OUTPUTS_SLOT.call_if_installed(self)
        self.recorded += 1

    def _note_signs(self) -> None:
        """Updates each `sign_of`. A positive variable keeps its sign until it is below zero by more than its slack."""
        z, inputs, count = Nordsieck(self.f), DdeDenseOutput(self.f).inputs, self.guarded_count
        slacks = inputs + (z.width * PER_VECTOR + 1)
        with self.f.range(0, count) as index:
            value, sign = inputs[self.guarded[index]], slacks + (count + index)
            sign[0] = where(value > 0, 1, where(value < -slacks[index], 0, sign[0]))

    def _has_no_way_on(self) -> Value:
        """Where both sides of a switch lead back to it the solution ends, and steps only cross and recross it."""
        z, time = Nordsieck(self.f), self.time
        near = at_most(SLACK_IN_TOLERANCES * z.rtol, 1e-5)
        has_moved = self.f.variable(abs(time - self.last_switch) > near * Stepper(self.f).span)
        with z.variables() as (part, _):
            before, allowed = (
                z.vector(AT_LAST_SWITCH) + part,
                z.vector(PEAK)[part] * near + z.vector(ATOL)[part] * SLACK_IN_TOLERANCES,
            )
            has_moved.set(has_moved.get() | (abs(z.state[part] - before[0]) > allowed).any())
            before[0] = z.state[part]
        self.futile_switches, self.last_switch = where(has_moved.get(), 0, self.futile_switches + 1), time
        return self.futile_switches > _MOST_FUTILE_SWITCHES

    def _give_up_if(self, condition: Value, fault: Fault) -> None:
        """Returns to Python with `fault`, and with the last accepted state in the inputs for `Rescue` to examine."""
        z = Nordsieck(self.f)
        with self.f.when(condition, likely=False), z.parts() as (part, terms):
            z.state[part] = terms[0]
        self._return_if(condition, fault)

    def _return_if(self, condition: Value, fault: Fault) -> None:
        with self.f.when(condition, likely=False):
            self.fault = fault
            self.f.finish()
