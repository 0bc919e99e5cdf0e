"""Events, executed lane by lane at the ends of steps."""

import math
from collections.abc import Callable

from ...codegen.formulas import is_true
from ...codegen.function import Array
from ...codegen.values import INT, REAL, REALS, Value, at_most, is_finite, where
from ...network.expression import ZERO, Expr
from ...network.parts import Event
from ..contract import MOST_EVENTS_AT_ONCE
from .faults import Fault
from .frame import Frame
from .program import EXECUTIONS

Writer = Callable[[], Callable[[Expr], Value]]


def slot_size(events: tuple[Event, ...]) -> int:
    """Vectors for one pending execution of every event: its time, and the values it will assign."""
    return sum(1 + len(event.assignments) for event in events)


class EventQueue:
    """Each event has `event_slots` slots per lane. A free slot is due at infinity."""

    def __init__(self, frame: Frame, entropy: Array) -> None:
        self._frame, self._f, self._events, self._entropy = frame, frame.f, frame.program.events, entropy
        self._slots = frame.values["event_slots"]
        self._active = frame.allocate(len(self._events))
        self._soonest = frame.allocate(1)  # No later than anything pending.
        self._soonest[0] = math.inf
        self._executions = frame.state + frame.program.rows[EXECUTIONS]
        self._executions[0] = 0
        for index, event in enumerate(self._events):
            self._active[index] = event.initially_true
        with self._f.range(0, self._slots * slot_size(self._events)) as entry:
            frame.arrays["pending"][entry] = math.inf

    def settle(self, step: Value, side: Value) -> None:
        """Triggers and executes events until none is due."""
        f, frame = self._f, self._frame
        now = frame.time(step)
        horizon = now + frame.values["nudge"] * frame.values["step"]

        def writer() -> Callable[[Expr], Value]:
            return frame.writer(frame.load_state(), step, side)

        rounds = f.variable(f.constant(0, INT))
        with f.forever() as leave_if:
            write = writer()
            for index, event in enumerate(self._events):
                self._update_trigger(index, is_true(write(event.trigger)).widened(), writer, step)
            leave_if(~(self._soonest[0] <= horizon).any())
            event_chosen, slot_chosen = self._choose(
                writer(), horizon, step * MOST_EVENTS_AT_ONCE + rounds.get()
            )
            for index in range(len(self._events)):
                lanes = event_chosen.equals(index)
                with f.when(lanes.any()):
                    frame.fail_if(rounds.get() >= MOST_EVENTS_AT_ONCE, step, Fault.ENDLESS_EVENTS, index)
                    self._execute(index, lanes, slot_chosen, writer(), step)
            self._executions[0] += (event_chosen >= 0).to(REAL)
            rounds.set(rounds.get() + 1)

    def _slot(self, index: int, slot: Value) -> Array:
        return self._frame.arrays["pending"] + (
            slot * slot_size(self._events) + slot_size(self._events[:index])
        )

    def _update_trigger(self, index: int, active: Value, writer: Writer, step: Value) -> None:
        f, event, was_active = self._f, self._events[index], is_true(self._active[index])
        with f.when((active ^ was_active).any(), likely=False):
            self._active[index] = active.to(REAL)
            write, unplaced = writer(), f.variable(active & ~was_active)
            delay = write(event.delay or ZERO)
            self._frame.fail_if(unplaced.get() & ~(delay >= 0), step, Fault.EVENT_DELAY, index)
            entry = [self._frame.time(step) + delay]
            entry += [write(one.value) for one in event.assignments] if event.values_from_trigger else []
            self._soonest[0] = where(unplaced.get(), at_most(self._soonest[0], entry[0]), self._soonest[0])
            with f.range(0, self._slots) as number:
                slot = self._slot(index, number)
                if not event.persistent:
                    slot[0] = where(active, slot[0], math.inf)
                taken = unplaced.get() & slot[0].equals(math.inf)
                for offset, value in enumerate(entry):
                    slot[offset] = where(taken, value, slot[offset])
                unplaced.set(unplaced.get() & ~taken)
            self._frame.fail_if(unplaced.get(), step, Fault.QUEUE_FULL, index)

    def _choose(self, write: Callable[[Expr], Value], horizon: Value, moment: Value) -> tuple[Value, Value]:
        """Per lane, the due event and slot with the highest priority, then the earliest; ties by lot."""
        f = self._f
        # Priority, minus the time, lot, event and slot of the best so far.
        best = [f.variable(f.constant(x, REALS)) for x in (-math.inf, -math.inf, -math.inf, -1, -1)]
        self._soonest[0] = math.inf
        for index, event in enumerate(self._events):
            priority = write(event.priority) if event.priority else f.constant(-math.inf, REAL)
            priority = where(priority.equals(priority), priority, -math.inf)
            lot = (
                _hashed(self._entropy[0] + (moment * len(self._events) + index))
                if event.priority
                else f.constant(0, REAL)
            )
            with f.range(0, self._slots) as number:
                time = self._slot(index, number)[0]
                self._soonest[0] = at_most(self._soonest[0], time)
                key = [priority, -time, lot, f.constant(index, REAL), number.to(REAL)]
                better = key[2] > best[2].get()
                for place in (1, 0):
                    better = (key[place] > best[place].get()) | (
                        key[place].equals(best[place].get()) & better
                    )
                for variable, value in zip(best, key, strict=True):
                    variable.set(where(better & (time <= horizon), value, variable.get()))
        return best[3].get(), best[4].get()

    def _execute(
        self, index: int, lanes: Value, chosen: Value, write: Callable[[Expr], Value], step: Value
    ) -> None:
        f, frame, event = self._f, self._frame, self._events[index]
        values = [f.variable(write(one.value).widened()) for one in event.assignments]
        with f.range(0, self._slots) as number:
            slot = self._slot(index, number)
            here = lanes & chosen.equals(number.to(REAL))
            slot[0] = where(here, math.inf, slot[0])
            for offset, value in enumerate(values if event.values_from_trigger else [], 1):
                value.set(where(here, slot[offset], value.get()))
        results = [
            value.get() * write(one.scale) for one, value in zip(event.assignments, values, strict=True)
        ]
        for assignment, result in zip(event.assignments, results, strict=True):
            row = frame.index[assignment.target]
            valid = is_finite(result) & (result >= (0 if row < frame.program.species else -math.inf))
            frame.fail_if(lanes & ~valid, step, Fault.EVENT_VALUE, index)
            frame.state[row] = where(lanes, result, frame.state[row])


def _hashed(x: Value) -> Value:
    """SplitMix64's mixing function. A lot drawn from the path's generator would depend on other lanes."""
    x = x * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x.unsigned_shift(shift)) * factor
    return x.unsigned_shift(12).to(REAL)
