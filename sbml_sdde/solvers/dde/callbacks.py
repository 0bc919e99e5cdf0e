"""The code that is compiled for each model: lists of formulas, and events. The kernel, which all share, calls it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from ...codegen.formulas import CONSTANTS, Formulas, constant_values
from ...codegen.loops import Loops
from ...codegen.machine import Compiled, entry_point
from ...codegen.templates import Templates
from ...codegen.values import INT, REAL, Value
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE
from ...network.expression import TIME, Expr, symbol, walk
from ...network.parts import Event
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


DRIFT_SLOT, JACOBIAN_SLOT, LEVELS_SLOT, READS_SLOT, EVENTS_SLOT = map(
    Slot, ("drift", "Jacobian", "levels", "reads", "events")
)
"""The callbacks: the drift, its Jacobian, the root finder's levels, the outputs' reads of the past, and the events."""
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

    def fields(self, at_start: Callable[[Expr], float]) -> dict[Any, Any]:
        """The block's entries that install this callback, with its constants at the values of `at_start`."""
        slot, constants = self.slot, constant_values(self.constants, at_start)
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
        self._remembered, self._cursors, self._past = rows.remembered, 0, DdeDenseOutput(self.f)
        self.inputs, self.time = self._past.inputs, self._past.now

    def writer(self) -> Callable[[Expr], Value]:
        """A function that writes the code for a formula. Take a new one after the inputs have changed."""

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return self.time
            if node in self.rows:
                return self.inputs[self.rows[node]]
            self._cursors += 1
            variable, cursor = self._remembered.index(node.name), self._cursors % SPARE_CURSORS
            return self._past.read(self.f.constant(variable, INT), args[0], self.f.constant(cursor, INT))

        return self.formulas.writer(leaf)

    def compiled(self, slot: Slot, count: int, rows: int, operations: int) -> Callback:
        self.f.finish()
        return Callback(slot, Compiled(self.f), tuple(self.formulas.constants), count, rows, operations)


@lru_cache(maxsize=128)
def of_formulas(slot: Slot, formulas: tuple[Expr, ...], rows: InputRows) -> Callback:
    """The callback that evaluates `formulas` into the results of `slot`."""
    code = CallbackWriter(slot, rows)
    out, write, size = slot.out.of(code.f), code.writer(), len(rows.inputs)
    operations = sum(bool(node.args) for node in walk(*formulas))
    if operations <= _WRITTEN_OUT_UP_TO:
        for index, value in enumerate([*map(write, formulas)]):
            out[index] = value
    else:
        templates = Templates(formulas, code.formulas, code.rows)
        for place, value in templates.values(Loops(code.f, code.f.local, rolled=True), code.inputs, write):
            out[place] = value
        size = len(templates.rows)
    return code.compiled(slot, len(formulas), size, operations)


@lru_cache(maxsize=32)
def of_events(events: tuple[Event, ...], jumps: Jumps, rows: InputRows) -> Callback:
    """The callback that executes all events, and all jumps of dwelling species, that are due."""

    def change(changes: StateUpdates) -> None:
        write = code.writer()
        for name, value in [(name, write(formula)) for name, formula in changes]:
            code.inputs[code.rows[symbol(name)]] = value
            if sign_of(name) in code.rows:
                code.inputs[code.rows[sign_of(name)]] = (value > 0).to(REAL)

    def assign(target: str, value: Value, _: Value) -> None:
        code.inputs[code.rows[ASSIGNED]] = value
        change((*dict(jumps.after_assignments).get(target, ()), (target, ASSIGNED)))

    code = CallbackWriter(EVENTS_SLOT, rows)
    code.f.supplied |= {key: field.of(code.f) for key, field in ENGINE.items()}
    machine = engine.EventEngine(code.f, events, (), REAL)
    with code.f.when(code.has_begun.equals(0)):
        machine.reset(code.entropy)
        code.has_begun = 1
    for is_due, changes in jumps.completions:
        with code.f.when(code.writer()(is_due) > 0):
            change(changes)
            machine.memory[engine.EXECUTED] += 1
    machine.settle(engine.Instant(code.time, code.writer, assign))
    return code.compiled(EVENTS_SLOT, 0, len(rows.inputs), 100 * len(events))
