"""The memory of one path, as the kernel and its subroutines see it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...codegen.formulas import Formulas
from ...codegen.function import Array, Function, Variable, subroutine
from ...codegen.values import INT, REAL, Operand, Type, Value, where
from ...network.expression import TIME, Expr
from ..faults import Fault
from .program import Program

SHARED_ARRAYS = ("memory", "constants", "entries", "trails")


@dataclass
class Layout:
    """Filled in while code is written. Memory starts with the program's rows."""

    size: int
    places: dict[str, slice] = field(default_factory=dict)
    constants: dict[Expr, int] = field(default_factory=dict)


class Frame:
    def __init__(self, f: Function, program: Program, layout: Layout) -> None:
        self.f, self.program, self._layout = f, program, layout
        self.memory = f.arrays["memory"]
        self._formulas = Formulas(program.rows.__contains__, f.arrays["constants"], layout.constants)

    def __getitem__(self, leaf: Expr) -> Value:
        return self.memory[self.program.rows[leaf]]

    def __setitem__(self, leaf: Expr, value: Operand) -> None:
        self.memory[self.program.rows[leaf]] = value

    @property
    def now(self) -> Value:
        return self[TIME]

    @property
    def span(self) -> Value:
        return self.cell("end").get() - self.cell("start").get()

    def writer(self) -> Callable[[Expr], Value]:
        return self._formulas.writer(lambda leaf, _: self[leaf])

    def array(self, name: str, size: int, type: Type = REAL) -> Array:
        layout = self._layout
        if name not in layout.places:
            layout.places[name] = slice(layout.size, layout.size + size)
            layout.size += size
        reals: Array = self.memory + layout.places[name].start
        return reals.viewed_as(type)

    def cell(self, name: str, type: Type = REAL) -> Variable:
        return Variable(self.array(name, 1, type))

    @property
    def generator(self) -> Array:
        return self.array("generator", 2, INT)

    def call(
        self, name: str, write: Callable[..., Value | None], returns: Type | None = None, /, **values: Value
    ) -> Value:
        """Calls a subroutine. `write` takes its frame and `values`."""

        def body(f: Function) -> Value | None:
            return write(Frame(f, self.program, self._layout), **f.values)

        return subroutine(name, body, returns, **{key: self.f.arrays[key] for key in SHARED_ARRAYS}, **values)

    def fail_if(self, condition: Value, fault: Fault, culprit: Value | int = 0) -> None:
        """Notes the first fault. The path goes on until the main loop sees it."""
        with self.f.when(condition, likely=False), self.f.when(~self.has_failed()):
            self.cell("fault", INT).set(fault)
            self.cell("culprit", INT).set(culprit)
            self.cell("failed at").set(self.now)

    def has_failed(self) -> Value:
        return self.cell("fault", INT).get() > 0

    def last_up_to(self, value: Value, table: Array, count: Value, stride: int = 1) -> Value:
        """The last of the rising entries that is not above `value`, or else the first."""
        low, high = self.f.variable(self.f.constant(0, INT)), self.f.variable(count)
        with self.f.forever() as leave_if:
            leave_if(high.get() - low.get() <= 1)
            middle = (low.get() + high.get()) >> 1
            reached = table[middle * stride] <= value
            low.set(where(reached, middle, low.get()))
            high.set(where(reached, high.get(), middle))
        return low.get()


def tree_leaves(count: int) -> int:
    """The width of a full binary tree. Node 1 is its root, and the children of n are 2n and 2n + 1."""
    return 1 << max(count - 1, 0).bit_length()
