"""The one engine that triggers and executes events, as generated code: for one path, or for one in each lane.

A method only finds the times at which a trigger changes or something is due, and calls `settle` there. Events that
are due at one time execute by priority, with ties drawn by lot. Events without a priority follow, in the order in
which they were triggered.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..codegen.formulas import is_true, operation
from ..codegen.function import Array, Buffer, Function, Scalar, last_up_to
from ..codegen.generator import hashed, in_blocks, mixed
from ..codegen.machine import vectors
from ..codegen.state import Record, lengthened
from ..codegen.values import INT, REAL, Type, Value, at_least, at_most, is_finite, where
from ..network.draws import at_random, is_random
from ..network.expression import ZERO, Expr, Fold, containing
from ..network.forcing import Forcing
from ..network.numeric import Floats
from ..network.parts import Event
from .faults import MOST_EVENTS_AT_ONCE, Fault, abort_if
from .problem import Problem

MEMORY = Record(REAL, "events")
"""The engine's memory for each path: a few counters, tables by event, and then the slots."""
SLOTS = Scalar(INT)
"""How many slots each event has for its pending executions.

A slot holds a time, a serial number and the values to assign. The time of a free slot is infinite.
"""
BREAKPOINTS = Buffer(REAL)
"""The origin, the output times, and the times at which a trigger's condition on time changes; then infinity."""
BREAKPOINT_COUNT = Scalar(INT)
"""How many of the `BREAKPOINTS` are finite."""

FEWEST_SLOTS = 2
"""The slots that each event starts with. A runner adds more when they are full."""
MOST_SLOTS = 30_000
"""An event that fills this many slots is taken to be triggered without end."""
SOONEST, EXECUTED, _TRIGGERED, _ENTROPY, _TABLES = range(5)
"""The first places in `MEMORY`.

- `SOONEST`: a time no later than any pending execution.
- `EXECUTED` and `_TRIGGERED`: how many events have been executed, and triggered.
- `_ENTROPY`: the path's key for the draws in events.
- `_TABLES`: where the tables by event begin.
"""
TIME_ROUNDING = 1e-13
"""The relative difference within which two times count as simultaneous."""


class Instant(NamedTuple):
    """A method's state at one time, as events see it."""

    time: Value
    writer: Callable[[], Callable[[Expr], Value]]
    """Gives a function that writes the code of a formula, in the state as it is after all assignments so far."""
    assign: Callable[[str, Value, Value], None]
    """Writes an assignment, given the target's name, its new value, and the lanes in which it applies."""


def trigger_times(problem: Problem) -> list[Floats]:
    """By event, the times at which a condition on time alone changes."""
    system = problem.system
    return [
        Forcing.of(system, [event.trigger], problem.at_start, problem.start, problem.end).switches
        for event in system.events
    ]


def breakpoints(problem: Problem, switches: Sequence[Floats]) -> dict[Any, Any]:
    """The arguments `BREAKPOINTS` and `BREAKPOINT_COUNT`. `switches` come from `trigger_times`."""
    times = np.unique(np.concatenate([problem.times, *switches])) if switches else np.empty(0)
    return {
        BREAKPOINTS: np.concatenate([[problem.origin], times, [math.inf]]),
        BREAKPOINT_COUNT: len(times) + 1,
    }


def new_memory(
    events: Sequence[Event], slots: int, saved: Floats | None = None, *, units: int = 1, lanes: int = 1
) -> dict[Any, Any]:
    """The arguments `MEMORY` and `SLOTS`, with at least `slots` slots: empty, or with the `saved` memory by path."""
    first, per_slot = _first_slot(events), _width(events) * len(events)
    if saved is None:
        memory = vectors(units * (first + slots * per_slot), lanes).reshape(units, -1)
        memory[:] = math.inf
    else:
        slots = max(slots, (saved.shape[1] - first) // max(per_slot, 1))
        memory = lengthened(saved, first + slots * per_slot)
        memory = in_blocks(memory, lanes) if lanes > 1 else memory.copy()
    return {**MEMORY.by_unit(memory), SLOTS: slots}


def pending_times(events: Sequence[Event], saved: Floats) -> Floats:
    """A view of the times at which the executions in the engine's `saved` memory are due, by path and slot."""
    return saved[:, _first_slot(events) :: _width(events)]


def taken_over(events: Sequence[Event], saved: Floats, breakpoints: Floats) -> Floats:
    """A copy of the engine's memory from an earlier run, with its times rounded onto this run's breakpoints."""
    memory = saved.copy()
    for times in (pending_times(events, memory), memory[:, SOONEST]):
        times[:] = onto_breakpoints(times, breakpoints)
    return memory


def onto_breakpoints(times: Floats, breakpoints: Floats) -> Floats:
    """What `after` does in compiled code, for times that were scheduled before these breakpoints were known."""
    finite = np.where(np.isfinite(times), times, 0)
    margin = TIME_ROUNDING * (abs(finite) + abs(breakpoints[0]))
    nearest = breakpoints[breakpoints.searchsorted(finite - margin, "right")]
    return np.where(np.isfinite(times) & (abs(nearest - finite) <= margin), nearest, times)


def rounding(f: Function, time: Value) -> Value:
    """How far another time may be from `time`, and still count as simultaneous with it."""
    return TIME_ROUNDING * (abs(time) + abs(f[BREAKPOINTS][0]))


def _horizon(f: Function, time: Value) -> Value:
    """The latest time of an event that counts as due at `time`.

    An event that is due at a later breakpoint waits for it, so as to execute with the events that are triggered
    there.
    """
    horizon = time + rounding(f, time)
    if time.is_vector:
        return horizon
    return where((_breakpoint_up_to(f, time) < time) & (_breakpoint_up_to(f, horizon) > time), time, horizon)


def after(f: Function, time: Value, delay: Value) -> Value:
    """The time at which a delay ends, moved onto a breakpoint within rounding, so that 0.1 + 0.2 is 0.3."""
    due = time + delay
    if due.is_vector:
        return due  # The SDDE stops at every breakpoint, and takes along what is due within rounding.
    earliest = due - rounding(f, due)
    first = f[BREAKPOINTS][last_up_to(f, earliest, f[BREAKPOINTS], f[BREAKPOINT_COUNT]) + 1]
    return where((delay > 0) & (first - due <= rounding(f, due)), at_least(first, time), due)


def _breakpoint_up_to(f: Function, time: Value) -> Value:
    return f[BREAKPOINTS][last_up_to(f, time, f[BREAKPOINTS], f[BREAKPOINT_COUNT])]


def _width(events: Sequence[Event]) -> int:
    """The length of a slot: a time, a serial number, and a value for each assignment."""
    return 2 + max((len(event.assignments) for event in events), default=0)


def _first_slot(events: Sequence[Event]) -> int:
    return _TABLES + 3 * len(events) + _width(events)


class EventEngine:
    """Writes the code that triggers events, and executes them when they are due.

    By event, `_held` has the trigger's last value and `_holds` its present one. `_entry` is a spare slot, for the
    execution that is being scheduled or carried out.
    """

    def __init__(self, f: Function, events: Sequence[Event], amounts: Collection[str], type: Type) -> None:
        """`amounts` names the variables that must not become negative. `type` is a number, or a vector of them."""
        self._f, self._events, self._amounts, self._type = f, events, amounts, type
        self.memory, self._width = f[MEMORY].viewed_as(type), _width(events)
        self._held, self._holds, self._priorities, self._entry = (
            self.memory + (_TABLES + n * len(events)) for n in range(4)
        )
        self._slots = self._entry + self._width

    def reset(self, entropy: Value) -> None:
        self.memory[SOONEST] = math.inf
        self.memory[EXECUTED] = 0
        self.memory[_TRIGGERED] = 0
        self.reseed(entropy)
        for index, event in enumerate(self._events):
            self._held[index] = event.initially_true
        with self._f.range(0, self._f[SLOTS] * len(self._events)) as slot:
            self._slots[slot * self._width] = math.inf

    def reseed(self, entropy: Value) -> None:
        self.memory[_ENTROPY] = entropy.bits_as(REAL)

    def settle(self, now: Instant) -> None:
        """Triggers and executes events until none is due."""
        f, count, horizon = self._f, len(self._events), _horizon(self._f, now.time)
        rounds = f.variable(f.constant(0, INT))
        with f.forever() as leave_if:
            write = now.writer()
            for index, event in enumerate(self._events):
                self._holds[index] = is_true(write(event.trigger)).to(REAL)
            with (
                f.range(0, count) as number,
                f.when((~self._holds[number].equals(self._held[number])).any(), likely=False),
            ):
                self._note_change(number, now)
            leave_if(~(self.memory[SOONEST] <= horizon).any())
            chosen, slot = self._choose(now, horizon)
            with f.range(0, count) as number, f.when((lanes := chosen.equals(number.to(REAL))).any()):
                abort_if(f, rounds.get() >= MOST_EVENTS_AT_ONCE, Fault.ENDLESS_EVENTS, number, now.time)
                self._execute(number, lanes, slot, now)
            self.memory[EXECUTED] += (chosen >= 0).to(REAL)
            rounds.set(rounds.get() + 1)

    def is_unsettled(self, now: Instant) -> Value:
        """Whether `settle` would find anything to do."""
        write, found = now.writer(), self.memory[SOONEST] <= _horizon(self._f, now.time)
        for index, event in enumerate(self._events):
            found |= is_true(write(event.trigger)) ^ (self._held[index] > 0)
        return found

    def random_bits(self, salt: int, counter: int = EXECUTED) -> Value:
        """Random bits that follow from the path, `salt` and its count of events, whatever the other lanes do."""
        key = mixed(self.memory[_ENTROPY].bits_as(INT) + (2 * salt + (counter == EXECUTED)))
        return mixed(key + self.memory[counter].to(INT))

    def _writer(self, now: Instant, counter: int) -> Callable[[Expr], Value]:
        """Like `now.writer()`, but for formulas with random draws, which differ for each value of the counter."""
        write, draws = now.writer(), containing(lambda node: node.op == "uniform")

        def visit(node: Expr, args: list[Value]) -> Value:
            if node.op == "uniform":
                bits = self.random_bits(-1 - int(node.value), counter)
                return (bits.unsigned_shift(12).to(REAL) + 0.5) * 2.0**-52
            return operation(node, args, write) if draws(node) else write(node)

        drawing = Fold[Expr, Value](visit, lambda node: node.args if draws(node) else ())
        return lambda formula: drawing(at_random(formula)) if is_random(formula) else write(formula)

    def _slot(self, event: Value, slot: Value) -> Array:
        return self._slots + (slot * len(self._events) + event) * self._width

    def _note_change(self, number: Value, now: Instant) -> None:
        """Follows a change in an event's trigger: schedules an execution, or cancels those that are not persistent."""
        f, entry, holds = self._f, self._entry, self._holds[number] > 0
        unplaced = f.variable(holds & ~(self._held[number] > 0))
        self._held[number] = self._holds[number]
        for index in f.cases(number, len(self._events)):
            event, write = self._events[index], self._writer(now, _TRIGGERED)
            entry[0] = write(event.delay or ZERO)
            for offset, one in enumerate(event.assignments if event.values_from_trigger else (), 2):
                entry[offset] = write(one.value)
        abort_if(f, unplaced.get() & ~(entry[0] >= 0), Fault.EVENT_DELAY, number, now.time)
        self.memory[_TRIGGERED] += unplaced.get().to(REAL)
        entry[0], entry[1] = after(f, now.time, entry[0]), self.memory[_TRIGGERED]
        self.memory[SOONEST] = where(
            unplaced.get(), at_most(self.memory[SOONEST], entry[0]), self.memory[SOONEST]
        )
        cancels = f.table([not event.persistent for event in self._events])[number] > 0
        with f.range(0, f[SLOTS]) as place:
            slot = self._slot(number, place)
            slot[0] = where(~holds & cancels, math.inf, slot[0])
            taken = unplaced.get() & slot[0].equals(math.inf)
            self._copy(entry, slot, taken)
            unplaced.set(unplaced.get() & ~taken)
        abort_if(f, unplaced.get(), Fault.EVENT_SLOTS, number, now.time)

    def _choose(self, now: Instant, horizon: Value) -> tuple[Value, Value]:
        """Per lane, the event and the slot to execute, or -1."""
        f, write, count = self._f, self._writer(now, EXECUTED), len(self._events)
        for index, event in enumerate(self._events):
            self._priorities[index] = write(event.priority) if event.priority else math.nan
        # Priority, lot, event and slot of the best so far.
        best = [f.variable(f.constant(x, self._type)) for x in (-math.inf, -math.inf, -1, -1)]
        # A hash, because a lot drawn from the path's generator would depend on other lanes.
        draw = self.memory[_ENTROPY].bits_as(INT) + self.memory[EXECUTED].to(INT) * count
        self.memory[SOONEST] = math.inf
        with f.range(0, count) as number:
            ranked = self._priorities[number].equals(self._priorities[number])
            priority = where(ranked, self._priorities[number], -math.inf)
            drawn = hashed(draw + number)
            with f.range(0, f[SLOTS]) as place:
                time, serial = (self._slot(number, place)[column] for column in (0, 1))
                lot = where(ranked, drawn, -serial)
                self.memory[SOONEST] = at_most(self.memory[SOONEST], time)
                better = (priority > best[0].get()) | (priority.equals(best[0].get()) & (lot > best[1].get()))
                candidate = priority, lot, number.to(REAL), place.to(REAL)
                for variable, value in zip(best, candidate, strict=True):
                    variable.set(where(better & (time <= horizon), value, variable.get()))
        return best[2].get(), best[3].get()

    def _execute(self, number: Value, lanes: Value, chosen: Value, now: Instant) -> None:
        f = self._f
        with f.range(0, f[SLOTS]) as place:
            slot, here = self._slot(number, place), lanes & chosen.equals(place.to(REAL))
            self._copy(slot, self._entry, here)
            slot[0] = where(here, math.inf, slot[0])
        valid = f.variable(lanes)
        for index in f.cases(number, len(self._events)):
            event, write = self._events[index], self._writer(now, EXECUTED)
            results = [
                (self._entry[offset] if event.values_from_trigger else write(one.value)) * write(one.scale)
                for offset, one in enumerate(event.assignments, 2)
            ]
            for one, result in zip(event.assignments, results, strict=True):
                valid.set(
                    valid.get()
                    & is_finite(result)
                    & (result >= (0 if one.target in self._amounts else -math.inf))
                )
                now.assign(one.target, result, lanes)
        abort_if(f, lanes & ~valid.get(), Fault.EVENT_VALUE, number, now.time)

    def _copy(self, source: Array, target: Array, lanes: Value) -> None:
        with self._f.when(lanes.any()), self._f.range(0, self._width) as offset:
            target[offset] = where(lanes, source[offset], target[offset])
