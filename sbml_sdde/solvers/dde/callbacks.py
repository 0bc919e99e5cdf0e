"""The code that is compiled for each model: lists of formulas, and events. The kernel, which all share, calls it."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...codegen.formulas import CONSTANTS, Formulas, constant_values
from ...codegen.function import Index
from ...codegen.loops import Loops
from ...codegen.machine import Compiled, entry_point
from ...codegen.templates import Templates
from ...codegen.values import INT, REAL, Value
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE
from ...network.expression import TIME, Expr, symbol, walk
from ...network.parts import Event
from ...network.starting import StartingValues
from .block import Memory, Number, Part
from .dense_output import SPARE_CURSORS, DdeDenseOutput

_WRITTEN_OUT_UP_TO = 1500
"""The most operations that are written out singly.

Beyond that, formulas of one shape share a loop, which compiles far sooner.
"""


class Slot:
    """The block's fields for one callback: its address, its constants, and the number and array of its results."""

    def __init__(self, name: str) -> None:
        self.address, self.count = Number(INT, f"address of {name}"), Number(INT, f"count of {name}")
        self.constants, self.out = Memory(REAL, f"constants of {name}"), Memory(REAL, f"results of {name}")

    def call(self, part: Part) -> None:
        part.call(self.address.of(part.f))

    def call_if_installed(self, part: Part) -> None:
        with part.f.when(self.address.of(part.f) > 0, likely=False):
            self.call(part)


DRIFT_SLOT, JACOBIAN_SLOT, LEVELS_SLOT, READS_SLOT, EVENTS_SLOT = map(
    Slot, ("drift", "Jacobian", "levels", "reads", "events")
)
"""The callbacks: the drift, its Jacobian, the root finder's levels, the outputs' reads of the past, and the events."""
SENSITIVITY_DRIFT_SLOT, BEFORE_JUMP_SLOT, AFTER_JUMP_SLOT, SENSITIVITY_OUTPUTS_SLOT = map(
    Slot, ("drift of sensitivities", "before a jump", "after a jump", "sensitivities of outputs")
)
"""The callbacks that only a run with sensitivities has. They are written in `sensitivities`."""
ENGINE: dict[Any, Any] = {
    engine.MEMORY: Memory(REAL, "memory of events"),
    engine.SLOTS: Number(INT, "slots of events"),
    engine.BREAKPOINTS: Memory(REAL, "breakpoints of events"),
    engine.BREAKPOINT_COUNT: Number(INT, "count of those breakpoints"),
    FAILURE: Memory(REAL, "failure of an event"),
}
"""By argument of the event engine, the field of the block that holds it."""


class InputRows(NamedTuple):
    """Where a callback finds what its formulas read."""

    inputs: tuple[Expr, ...]
    """The leaf of a formula that each row of the block's inputs holds."""
    remembered: tuple[str, ...]
    """The variables whose past is stored, in the order of the dense output."""


StateUpdates = tuple[tuple[str, Expr], ...]
"""New values of variables, all computed from the old ones."""
ASSIGNED = symbol("assigned value")
"""The value that an event is about to give to a variable."""


class Jumps(NamedTuple):
    """The jumps in the state that dwelling species add to those of the model's events."""

    after_assignments: tuple[tuple[str, StateUpdates], ...]
    """By dwelling species, what else changes when an event assigns it."""
    completions: tuple[tuple[Expr, StateUpdates], ...]
    """For each stage with a sharp dwell time: whether a dose is due to leave, and what changes then."""


class Callback(NamedTuple):
    """A compiled callback, with what the block must provide for it."""

    slot: Slot
    code: Compiled
    constants: tuple[Expr, ...]
    count: int  # type: ignore[assignment]
    """How many results the callback writes."""
    rows: int
    """How many rows of inputs the callback needs, with room for parts of its formulas."""
    operations: int
    reads_tables: bool

    def fields(self, at_start: StartingValues) -> dict[Any, Any]:
        """The block's entries that install this callback, with its constants at the values of `at_start`."""
        slot = self.slot
        constants = (
            constant_values(self.constants, at_start)
            if self.reads_tables
            else np.array(at_start.of_all(self.constants), float)
        )
        return {slot.address: self.code.address, slot.count: self.count, slot.constants: constants}


def sign_of(name: str) -> Expr:
    """The input that is 1 while a variable that is guarded at zero is known to be positive, and else 0."""
    return symbol(f"sign of {name}")


class CallbackWriter(Part):
    """Writes one callback, whose formulas read the block's inputs and the dense output."""

    entropy = Number(INT)
    """The seed for the order of simultaneous events of equal priority."""
    has_begun = Number(INT)
    """Whether the event engine's memory has been initialised."""

    def __init__(self, slot: Slot, rows: InputRows) -> None:
        super().__init__(entry_point())
        self.f.supplied[CONSTANTS] = slot.constants.of(self.f)
        self.rows = {leaf: row for row, leaf in enumerate(rows.inputs)}
        self.formulas = Formulas(lambda node: node in self.rows or node.op in ("time", "past"), self.f)
        self._remembered, self._cursors, self.past = rows.remembered, 0, DdeDenseOutput(self.f)
        self.slot, self._rows_needed, self.operations = slot, len(rows.inputs), 0
        self.inputs = self.past.inputs

    def writer(self) -> Callable[[Expr], Value]:
        """A function that writes the code for a formula. Take a new one after the inputs have changed."""

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return self.past.now
            if node in self.rows:
                return self.inputs[self.rows[node]]
            return self.read(node, args[0])

        return self.formulas.writer(leaf)

    def read(self, node: Expr, lag: Value, block: Value | None = None) -> Value:
        """A read of the past, or one block of its stored sensitivities. Each prime after a name is a derivative."""
        self._cursors += 1
        name = node.name.rstrip("'")
        track = self.past.track(self.f.constant(self._remembered.index(name), INT), block)
        cursor = self.f.constant(self._cursors % SPARE_CURSORS, INT)
        return self.past.read(track, lag, cursor, len(node.name) - len(name))

    def values(self, formulas: Sequence[Expr]) -> Iterator[tuple[Index, Value]]:
        """Writes the code for many formulas, and gives each one's number and value."""
        write, operations = self.writer(), sum(bool(node.args) for node in walk(*formulas))
        self.operations += operations
        if operations <= _WRITTEN_OUT_UP_TO:
            yield from enumerate([*map(write, formulas)])
            return
        templates = Templates(formulas, self.formulas, self.rows)
        yield from templates.values(Loops(self.f, self.f.local, rolled=True), self.inputs, write)
        self._rows_needed = max(self._rows_needed, len(templates.rows))

    def compiled(self, count: int = 0) -> Callback:
        """Ends the callback, which writes `count` results."""
        self.f.finish()
        constants = tuple(self.formulas.constants)
        return Callback(
            self.slot,
            Compiled(self.f),
            constants,
            count,
            self._rows_needed,
            self.operations,
            any(one.op == "address" for one in constants),
        )


@lru_cache(maxsize=128)
def of_formulas(slot: Slot, formulas: tuple[Expr, ...], rows: InputRows) -> Callback:
    """The callback that evaluates `formulas` into the results of `slot`."""
    code = CallbackWriter(slot, rows)
    out = slot.out.of(code.f)
    for place, value in code.values(formulas):
        out[place] = value
    return code.compiled(len(formulas))


@lru_cache(maxsize=32)
def of_events(events: tuple[Event, ...], jumps: Jumps, rows: InputRows) -> Callback:
    return EventsWriter(CallbackWriter(EVENTS_SLOT, rows), events, jumps).compiled()


class EventsWriter(engine.EventEngine):
    """Writes the callback that executes all events, and all jumps of dwelling species, that are due."""

    def __init__(self, code: CallbackWriter, events: tuple[Event, ...], jumps: Jumps) -> None:
        code.f.supplied |= {key: field.of(code.f) for key, field in ENGINE.items()}
        super().__init__(code.f, events, (), REAL)
        self._code, self._jumps = code, jumps

    def compiled(self) -> Callback:
        code = self._code
        with code.f.when(code.has_begun.equals(0)):
            self.reset(code.entropy)
            code.has_begun = 1
        for is_due, changes in self._jumps.completions:
            with code.f.when(code.writer()(is_due) > 0):
                self._change(changes)
                self.memory[engine.EXECUTED] += 1
        self.settle(engine.Instant(code.past.now, code.writer, self._assign))
        code.operations = 100 * len(self._events)
        return code.compiled()

    def _assign(self, target: str, value: Value, lanes: Value) -> None:
        self._code.inputs[self._code.rows[ASSIGNED]] = value
        self._change((*dict(self._jumps.after_assignments).get(target, ()), (target, ASSIGNED)))

    def _change(self, changes: StateUpdates) -> None:
        code, write = self._code, self._code.writer()
        for name, value in [(name, write(formula)) for name, formula in changes]:
            code.inputs[code.rows[symbol(name)]] = value
            if sign_of(name) in code.rows:
                code.inputs[code.rows[sign_of(name)]] = (value > 0).to(REAL)
