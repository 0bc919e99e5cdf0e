"""The memory of one path, as the kernel and its subroutines see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Buffer, Function, Index, Scalar, Variable, subroutine
from ....codegen.values import INT, REAL, Operand, Type, Value
from ....dynamics.faults import Fault, note_if
from ....network.expression import TIME, Expr
from ....network.numeric import Floats
from .program import Program


@dataclass(frozen=True, eq=False)
class Cell:
    """A part of a path's memory. The module that gives it meaning declares it."""

    type: Type = REAL


MEMORY, END, SPAN = Buffer(REAL), Scalar(REAL), Scalar(REAL)
PAUSE = Cell()
"""When the main loop next takes stock of events and of the look-ahead."""
_GENERATOR = Cell(INT)


@dataclass
class Layout:
    """Filled in while code is written. Memory starts with the program's rows."""

    size: int
    places: dict[Cell, slice] = field(default_factory=dict)
    constants: dict[Expr, int] = field(default_factory=dict)

    def part(self, memory: Floats, cell: Cell) -> NDArray[Any]:
        return memory[self.places[cell]].view(np.int64 if cell.type == INT else np.float64)


class Frame:
    def __init__(
        self, f: Function, program: Program, layout: Layout, refresh: Callable[["Frame", Value], None]
    ) -> None:
        """`refresh` writes what brings a group of propensities up to date."""
        self.f, self.program, self._layout, self.memory = f, program, layout, f[MEMORY]
        self.refresh = refresh
        self.formulas = Formulas(program.rows.__contains__, f, layout.constants)

    def __getitem__(self, leaf: Expr) -> Value:
        return self.memory[self.program.rows[leaf]]

    def __setitem__(self, leaf: Expr, value: Operand) -> None:
        self.memory[self.program.rows[leaf]] = value

    @property
    def now(self) -> Value:
        return self[TIME]

    @property
    def generator(self) -> Array:
        return self.array(_GENERATOR, 2)

    def writer(self, others: Mapping[Expr, Value] | None = None) -> Callable[[Expr], Value]:
        """`others` stand in for rows, or for symbols that have none."""
        if not others:
            return self.formulas.writer(lambda leaf, _: self[leaf])
        formulas = Formulas(
            lambda leaf: leaf in others or leaf in self.program.rows, self.f, self._layout.constants
        )
        return formulas.writer(lambda leaf, _: others[leaf] if leaf in others else self[leaf])

    def array(self, cell: Cell, size: int) -> Array:
        layout = self._layout
        if cell not in layout.places:
            layout.places[cell] = slice(layout.size, layout.size + size)
            layout.size += size
        return (self.memory + int(layout.places[cell].start)).viewed_as(cell.type)

    def cell(self, cell: Cell) -> Variable:
        return Variable(self.array(cell, 1))

    def call(
        self, name: str, write: Callable[..., Value | None], returns: Type | None = None, *values: Value
    ) -> Value:
        """Calls a subroutine. `write` takes its frame and `values`."""
        return subroutine(
            self.f,
            name,
            lambda f, *given: write(Frame(f, self.program, self._layout, self.refresh), *given),
            returns,
            *values,
        )

    def fail_if(self, condition: Value, fault: Fault, culprit: Index = 0) -> None:
        """The path goes on until the main loop sees it."""
        note_if(self.f, condition, fault, culprit, self.now)


def tree_leaves(count: int) -> int:
    """The width of a full binary tree. Node 1 is its root, and the children of n are 2n and 2n + 1."""
    return 1 << max(count - 1, 0).bit_length()
