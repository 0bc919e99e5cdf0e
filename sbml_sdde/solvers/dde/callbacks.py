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
"""In operations. Beyond it, formulas of one shape share a loop, which compiles far sooner."""


class Slot:
    """Where the kernel finds one callback, and that its constants and the place for its results."""

    def __init__(self, name: str) -> None:
        self.address, self.count = Number(INT, f"address of {name}"), Number(INT, f"count of {name}")
        self.constants, self.out = Memory(REAL, f"constants of {name}"), Memory(REAL, f"results of {name}")

    def call(self, part: Part) -> None:
        part.call(self.address.of(part.f))


DRIFT_SLOT, JACOBIAN_SLOT, LEVELS_SLOT, READS_SLOT, EVENTS_SLOT = map(
    Slot, ("drift", "Jacobian", "levels", "reads", "events")
)
ENGINE: dict[Any, Any] = {
    engine.MEMORY: Memory(REAL, "memory of events"),
    engine.SLOTS: Number(INT, "slots of events"),
    engine.BREAKPOINTS: Memory(REAL, "breakpoints of events"),
    engine.BREAKPOINT_COUNT: Number(INT, "count of those breakpoints"),
    FAILURE: Memory(REAL, "failure of an event"),
}
"""Where the event engine's arguments are."""


class InputRows(NamedTuple):
    inputs: tuple[Expr, ...]
    remembered: tuple[str, ...]


StateUpdates = tuple[tuple[str, Expr], ...]
"""New values of variables, all computed from the old ones."""
ASSIGNED = symbol("assigned value")


class Jumps(NamedTuple):
    """Of dwelling species, beside those of events."""

    after_assignments: tuple[tuple[str, StateUpdates], ...]
    completions: tuple[tuple[Expr, StateUpdates], ...]


class Callback(NamedTuple):
    slot: Slot
    code: Compiled
    constants: tuple[Expr, ...]
    count: int  # type: ignore[assignment]
    """Of its results."""
    rows: int
    """How many it needs: the inputs, and room for parts of its formulas."""
    operations: int

    def fields(self, at_start: Callable[[Expr], float]) -> dict[Any, Any]:
        slot, constants = self.slot, constant_values(self.constants, at_start)
        return {slot.address: self.code.address, slot.count: self.count, slot.constants: constants}


def sign_of(name: str) -> Expr:
    """Whether a variable that is guarded at zero is known to be positive."""
    return symbol(f"sign of {name}")


class CallbackWriter(Part):
    """Writes formulas over the inputs."""

    entropy, has_begun = Number(INT), Number(INT)

    def __init__(self, slot: Slot, rows: InputRows) -> None:
        super().__init__(entry_point())
        self.f.supplied[CONSTANTS] = slot.constants.of(self.f)
        self.rows = {leaf: row for row, leaf in enumerate(rows.inputs)}
        self.formulas = Formulas(lambda node: node in self.rows or node.op in ("time", "past"), self.f)
        self._remembered, self._cursors, self._past = rows.remembered, 0, DdeDenseOutput(self.f)
        self.inputs, self.time = self._past.inputs, self._past.now

    def writer(self) -> Callable[[Expr], Value]:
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
    """It settles them."""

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
