"""Finding and executing events along a continuous solution."""

import math
from dataclasses import dataclass

import numpy as np

from ...network.expression import ZERO, Expr, walk
from ...network.forcing import staircases
from ...network.numeric import Floats
from ..faults import MOST_EVENTS_AT_ONCE, Fault, explain
from .equations import MeanField
from .memory import Memory
from .watch import States, Watch


@dataclass(eq=False)
class _Pending:
    event: int
    time: float
    values: Floats | None


class Events:
    def __init__(self, equations: MeanField, inputs: Floats, past: Memory) -> None:
        request = self._request = equations.request
        self._events, self._inputs, self._equations = request.system.events, inputs, equations
        self._pending: list[_Pending] = []
        self._random = np.random.default_rng(request.seed)
        self._seen: Floats = np.empty(0)
        self.broke_ties = False
        if not self._events:
            return

        complete = request.system.with_prehistory
        triggers = [*map(equations.off_zero, equations.triggers)]
        formulas = triggers + [complete(event.delay or ZERO) for event in self._events]
        formulas += [complete(event.priority or ZERO) for event in self._events]
        self._values: list[slice] = []
        self._scales: list[slice] = []
        self._targets: list[list[int]] = []
        for event in self._events:
            for slices, part in ((self._values, "value"), (self._scales, "scale")):
                slices.append(slice(len(formulas), len(formulas) + len(event.assignments)))
                formulas += [complete(getattr(assignment, part)) for assignment in event.assignments]
            self._targets.append([equations.inputs.index(one.target) for one in event.assignments])
        self._evaluate = equations.evaluator(formulas).bound(inputs, past)
        self._active = np.array([event.initially_true for event in self._events])

        # A window such as 1 < x && x < 2 can open and close within a step, but each half stays changed.
        watched = [Expr("not", Expr("not", trigger)) for trigger in triggers]
        watched += [
            equations.off_zero(stair)
            for node in walk(*equations.triggers)
            for stair in staircases(node)
            if request.system.varies(stair)
        ]
        self._watch = Watch(equations, watched, past)

    def next_due(self) -> float:
        return min((pending.time for pending in self._pending), default=math.inf)

    def first_change(self, start: float, end: float, states: States) -> float | None:
        """The first time after `start`, up to `end`, at which a trigger changes."""
        if not self._events:
            return None
        for time, levels in self._watch.changes(start, end, states, self._seen):
            self._seen = levels
            if (self._seen[: len(self._events)] != self._active).any():
                return time
        return None

    def settle(self, time: float) -> bool:
        """Triggers and executes events until none is due. Returns whether any was executed."""
        if not self._events:
            return False
        for executed in range(MOST_EVENTS_AT_ONCE):
            values = self._evaluate(time)
            self._update_triggers(time, values)
            due = [pending for pending in self._pending if pending.time <= time]
            if not due:
                self._seen = self._watch.levels(np.array([time]), self._inputs[None])[0]
                return executed > 0
            chosen = self._choose(due, values[2 * len(self._events) :])
            self._pending.remove(chosen)
            assigned = values[self._values[chosen.event]] if chosen.values is None else chosen.values
            with np.errstate(all="ignore"):
                self._inputs[self._targets[chosen.event]] = assigned * values[self._scales[chosen.event]]
            self._equations.note_signs(self._inputs, self._inputs, self._targets[chosen.event])
        raise explain(self._request.system, Fault.ENDLESS_EVENTS, chosen.event, time)

    def _update_triggers(self, time: float, values: Floats) -> None:
        active = values[: len(self._events)] != 0
        for index in np.flatnonzero(active != self._active).tolist():
            event = self._events[index]
            if active[index]:
                delay = values[len(self._events) + index]
                if not delay >= 0:
                    raise explain(self._request.system, Fault.EVENT_DELAY, index, time)
                kept = values[self._values[index]] if event.values_from_trigger else None
                self._pending.append(_Pending(index, self._rounded(time + delay) if delay else time, kept))
            elif not event.persistent:
                self._pending = [pending for pending in self._pending if pending.event != index]
        self._active = active

    def _rounded(self, time: float) -> float:
        """0.1 + 0.2 is meant to be the same time as 0.3, for other events and for the output."""
        others = [
            *self._request.times[np.searchsorted(self._request.times, time) - 1 :][:2],
            *(p.time for p in self._pending),
        ]
        return float(next((other for other in others if abs(other - time) <= 2 * math.ulp(other)), time))

    def _choose(self, due: list[_Pending], priorities: Floats) -> _Pending:
        ranked = [pending for pending in due if self._events[pending.event].priority]
        if not ranked:
            return due[0]
        best = max(priorities[pending.event] for pending in ranked)
        tied = [pending for pending in ranked if not priorities[pending.event] < best]
        self.broke_ties |= len(tied) > 1
        return tied[int(self._random.integers(len(tied)))]
