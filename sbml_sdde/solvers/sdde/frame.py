"""The kernel's arguments and memory, as the pieces of generated code see them."""

from collections.abc import Callable, Iterator

from ...codegen.formulas import Formulas
from ...codegen.function import Array, Index, Pointer
from ...codegen.loops import Loops, Store
from ...codegen.machine import entry_point
from ...codegen.templates import Templates
from ...codegen.values import BOOL, INT, INTS, REAL, REALS, SINGLES, Operand, Value
from ...network.expression import TIME, Expr, symbol
from ..faults import Fault
from .past import Past
from .program import Program

UNROLLED_UP_TO = 24
"""In channels and state variables. More would not stay in registers, and take long to compile."""

PARAMETERS = {
    "blocks": INT,
    "steps": INT,
    "points": INT,
    "rows": INT,  # How many values a record has.
    "pairs": INT,  # Pairs of normals per step.
    "merged": INT,
    "on_grid": INT,  # Whether every delay is a whole number of steps.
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
    "instant_steps": Pointer(INT),
    "instant_times": Pointer(REAL),  # Between steps, where a trigger's condition on time changes.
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
        self.scratch_size = 0
        rolled = len(program.channels) + len(program.states) > UNROLLED_UP_TO
        self.loops = Loops(self.f, self.allocate, rolled=rolled)
        rates = [*(channel.rate for channel in program.channels), *(rule for _, rule in program.rate_rules)]
        self._rates = [self.formulas.factors(self.formulas.quickened(rate)) for rate in rates]
        states = {symbol(name): row for name, row in self.index.items()}
        products = [constant * varying for constant, varying in self._rates]
        self._templates = Templates(products, self.formulas, states) if rolled else None
        self.owes = self.f.variable(self.f.constant(0, BOOL))
        """Whether any lane may have a debt from the last step."""

    def allocate(self, vectors: int) -> Array:
        self.scratch_size += vectors
        return self.arrays["scratch"] + (self.scratch_size - vectors)

    def rate_inputs(self) -> Store:
        """For a state, with room for what the rates compute from it."""
        return self.loops.store(len(self._templates.rows) if self._templates else 0)

    def per_step(self, state: Store, write: Callable[[Expr], Value]) -> Iterator[tuple[Index, Value]]:
        """Each rate times the step: those of the channels, then of the rate rules."""
        step = self.values["step"]
        if self._templates:
            for number, rate in self._templates.values(self.loops, state, write):
                yield number, (rate * step).widened()
        else:
            for number, (constant, varying) in enumerate(self._rates):
                yield number, (write(varying) * (write(constant) * step)).widened()

    def clear_debts(self) -> None:
        self.owes.set(0)
        with self.f.range(0, len(self.program.directions)) as direction:
            self.arrays["owed"][direction] = 0

    def integer(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.f.constant(index, INT)

    def time(self, step: Value) -> Value:
        return self.values["start"] + self.values["span"] * step.to(REAL) / self.values["steps"].to(REAL)

    def beside(self, step: Value, side: Operand) -> Value:
        """The time of `step`, or just before or after it."""
        return self.time(step) + side * self.values["nudge"] * self.values["step"]

    def writer(self, state: Store, step: Value, time: Value) -> Callable[[Expr], Value]:
        """Writes formulas with `state` as the present."""
        self.past.remember({name: state[self.index[name]] for name in self.program.remembered}, step)

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return time
            if node.op == "past":
                return self.past.read(node.name, args[0], step)
            return state[self.index[node.name]]

        return self.formulas.writer(leaf)

    def fail_if(self, lanes: Value, step: Value, fault: Fault, culprit: Index = 0) -> None:
        with self.f.when(lanes.any(), likely=False):
            for index, value in enumerate(map(self.integer, (int(fault), step, culprit))):
                self.arrays["failure"][index] = value
            self.f.finish()
