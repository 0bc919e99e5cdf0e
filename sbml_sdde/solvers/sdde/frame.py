"""The kernel's arguments and memory, as the pieces of generated code see them."""

from collections.abc import Callable, Sequence

from ...codegen.formulas import Formulas
from ...codegen.function import Array, Pointer
from ...codegen.machine import entry_point
from ...codegen.values import INT, INTS, REAL, REALS, SINGLES, Operand, Value
from ...network.expression import TIME, Expr
from ..faults import Fault
from .past import Past
from .program import Program

_SMALL = 16
_PAUSES_PER_BLOCK = 6

PARAMETERS = {
    "blocks": INT,
    "steps": INT,
    "points": INT,
    "rows": INT,  # How many values a record has.
    "pairs": INT,  # Pairs of normals per step.
    "merged": INT,
    "history_steps": INT,
    "event_slots": INT,
    "start": REAL,
    "span": REAL,
    "step": REAL,
    "nudge": REAL,  # Rates are read this share of a step inside it, so a switch on the grid is exact.
    "theta": REAL,
    "system_size": REAL,
    "constants": Pointer(REAL),
    "initial": Pointer(REAL),
    "line_layout": Pointer(INT),
    "line_shares": Pointer(REAL),
    "history": Pointer(REAL),  # By slot: what falls due, and what is left before that if the total is known.
    "spread_size": INT,
    "spread_layout": Pointer(INT),
    "spread_numbers": Pointer(REAL),
    "spread": Pointer(REALS),
    "past_layout": Pointer(INT),
    "switch_steps": Pointer(INT),
    "switch_thetas": Pointer(REAL),
    "checkpoints": Pointer(INT),  # The steps at which to record.
    "recorded": Pointer(INT),
    "seeds": Pointer(INTS),
    "state": Pointer(REALS),
    "owed": Pointer(REALS),
    "lines": Pointer(REALS),
    "pending": Pointer(REALS),
    "cursors": Pointer(INT),
    "past": Pointer(REALS),
    "normals": Pointer(SINGLES),
    "scratch": Pointer(REALS),
    "out": Pointer(REALS),  # By row, point and block.
    "ran_out": Pointer(REALS),  # By block and species: the last step that overdrew it, counted from 1.
    "failure": Pointer(INT),  # The fault, its step and its culprit.
    "stop": Pointer(INT),
}


class Frame:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.f = entry_point(PARAMETERS)
        self.values, self.arrays = self.f.values, self.f.arrays
        self.state = self.arrays["state"]
        self.index = {name: row for row, name in enumerate(program.states)}
        self.past = Past(
            self.arrays["past"], self.arrays["past_layout"], program.remembered, self.values["step"]
        )
        self.formulas = Formulas(
            lambda node: node in program.rows or node.op in ("time", "past"), self.arrays["constants"]
        )
        self.scratch_size = self._pauses = 0
        self._is_large = len(program.channels) + len(program.states) > _SMALL

    def allocate(self, vectors: int) -> Array:
        self.scratch_size += vectors
        return self.arrays["scratch"] + (self.scratch_size - vectors)

    def park(self, value: Value) -> Value:
        """In a large kernel, moves a value to memory until it is used.

        It would not stay in a register anyway, and LLVM's time grows with the square of the live values.
        """
        if not self._is_large:
            return value
        slot = self.scratch_size
        self.allocate(1)[0] = value
        self.pause()
        return self.arrays["scratch"].deferred(slot)

    def pause(self) -> None:
        """Now and then ends the basic block of a large kernel: long ones also take LLVM quadratic time."""
        self._pauses += 1
        if self._is_large and self._pauses % _PAUSES_PER_BLOCK == 0:
            with self.f.when(self.arrays["stop"].polled() > 0, likely=False):
                self.f.finish()

    def load_state(self) -> list[Value]:
        load = self.state.deferred if self._is_large else self.state.__getitem__
        return [load(row) for row in range(len(self.program.states))]

    def time(self, step: Value) -> Value:
        return self.values["start"] + self.values["span"] * step.to(REAL) / self.values["steps"].to(REAL)

    def writer(self, state: Sequence[Value], step: Value, side: Operand = 0.0) -> Callable[[Expr], Value]:
        """Writes formulas at the time of `step`, or just before or after it by `side`, with `state` as the present."""
        self.past.remember({name: state[self.index[name]] for name in self.program.remembered}, step)

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return self.time(step) + side * self.values["nudge"] * self.values["step"]
            if node.op == "past":
                return self.past.read(node.name, args[0], step)
            return state[self.index[node.name]]

        return self.formulas.writer(leaf)

    def fail_if(self, lanes: Value, step: Value, fault: Fault, culprit: int = 0) -> None:
        with self.f.when(lanes.any(), likely=False):
            for index, value in enumerate((int(fault), step, culprit)):
                self.arrays["failure"][index] = value  # type: ignore[assignment]
            self.f.finish()
