"""Generated code that triggers and executes events: for one path, or lane by lane for a vector of them."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ..codegen.formulas import is_true
from ..codegen.function import Array, Function
from ..codegen.generator import hashed
from ..codegen.values import INT, REAL, REALS, Value, at_most, is_finite, where
from ..network.expression import ZERO, Expr
from ..network.parts import Event
from .faults import MOST_EVENTS_AT_ONCE, Fault

FEWEST_SLOTS, MOST_SLOTS = 2, 30_000


@dataclass(frozen=True)
class Instant:
    """A solver's state at one time, as events see it."""

    number: Value
    """No two instants of a path share it."""
    horizon: Value
    """What is due by then executes now."""
    after: Callable[[Value], Value]
    """The time at which a delay from now ends."""
    writer: Callable[[], Callable[[Expr], Value]]
    assign: Callable[[str, Value, Value], None]
    """Takes the target, its value, and the lanes."""
    fail_if: Callable[[Value, Fault, int], None]


def slot_size(events: Sequence[Event]) -> int:
    """Room for one pending execution of every event: its time, and the values it will assign."""
    return sum(1 + len(event.assignments) for event in events)


class EventQueue:
    """Each event has `event_slots` slots in the function's argument `pending`. A free slot is due at infinity."""

    def __init__(
        self, f: Function, events: Sequence[Event], amounts: Collection[str], memory: Array, entropy: Array
    ) -> None:
        """`amounts` must not become negative. `memory` has one element more than there are events."""
        self._f, self._events, self._amounts, self._entropy = f, events, amounts, entropy
        self._slots, self._pending = f.values["event_slots"], f.arrays["pending"]
        self._type = self._pending.element
        self._soonest, self._active = memory, memory + 1
        self._soonest[0] = math.inf
        for index, event in enumerate(events):
            self._active[index] = event.initially_true
        with f.range(0, self._slots * slot_size(events)) as entry:
            self._pending[entry] = math.inf

    def soonest(self) -> Value:
        """No later than anything pending."""
        return self._soonest[0]

    def settle(self, now: Instant) -> Value:
        """Triggers and executes events until none is due. Returns how many were executed."""
        f = self._f
        rounds, executed = f.variable(f.constant(0, INT)), f.variable(f.constant(0, self._type))
        with f.forever() as leave_if:
            write = now.writer()
            for index, event in enumerate(self._events):
                self._update_trigger(index, is_true(self._per_path(write(event.trigger))), now)
            leave_if(~(self._soonest[0] <= now.horizon).any())
            event_chosen, slot_chosen = self._choose(now, now.number * MOST_EVENTS_AT_ONCE + rounds.get())
            for index in range(len(self._events)):
                lanes = event_chosen.equals(index)
                with f.when(lanes.any()):
                    now.fail_if(rounds.get() >= MOST_EVENTS_AT_ONCE, Fault.ENDLESS_EVENTS, index)
                    self._execute(index, lanes, slot_chosen, now)
            executed.set(executed.get() + (event_chosen >= 0).to(REAL))
            rounds.set(rounds.get() + 1)
        return executed.get()

    def _per_path(self, value: Value) -> Value:
        return value.widened() if self._type == REALS else value

    def _slot(self, index: int, slot: Value) -> Array:
        return self._pending + (slot * slot_size(self._events) + slot_size(self._events[:index]))

    def _update_trigger(self, index: int, active: Value, now: Instant) -> None:
        f, event, was_active = self._f, self._events[index], is_true(self._active[index])
        with f.when((active ^ was_active).any(), likely=False):
            self._active[index] = active.to(REAL)
            write, unplaced = now.writer(), f.variable(active & ~was_active)
            delay = write(event.delay or ZERO)
            now.fail_if(unplaced.get() & ~(delay >= 0), Fault.EVENT_DELAY, index)
            entry = [now.after(delay)]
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
            now.fail_if(unplaced.get(), Fault.EVENT_SLOTS, index)

    def _choose(self, now: Instant, moment: Value) -> tuple[Value, Value]:
        """Per lane, the due event and slot with the highest priority, then the earliest; ties by lot."""
        f, write = self._f, now.writer()
        # Priority, minus the time, lot, event and slot of the best so far.
        best = [f.variable(f.constant(x, self._type)) for x in (-math.inf, -math.inf, -math.inf, -1, -1)]
        self._soonest[0] = math.inf
        for index, event in enumerate(self._events):
            priority = write(event.priority) if event.priority else f.constant(-math.inf, REAL)
            priority = where(priority.equals(priority), priority, -math.inf)
            # A hash, because a lot drawn from the path's generator would depend on other lanes.
            lot = (
                hashed(self._entropy[0] + (moment * len(self._events) + index))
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
                    variable.set(where(better & (time <= now.horizon), value, variable.get()))
        return best[3].get(), best[4].get()

    def _execute(self, index: int, lanes: Value, chosen: Value, now: Instant) -> None:
        f, event, write = self._f, self._events[index], now.writer()
        values = [f.variable(self._per_path(write(one.value))) for one in event.assignments]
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
            valid = is_finite(result) & (result >= (0 if assignment.target in self._amounts else -math.inf))
            now.fail_if(lanes & ~valid, Fault.EVENT_VALUE, index)
            now.assign(assignment.target, result, lanes)
