"""Reading a table of inputs. Its address is one of the kernel's constants, so its rows cost nothing to
compile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..network.expression import Expr
from ..network.numeric import Floats
from ..network.table import Table
from .function import Array, Function, last_up_to, subroutine
from .values import INT, REAL, Value, at_least, at_most, intrinsic, mul_add, per_lane, where

_PACKED: WeakKeyDictionary[Table, Floats] = WeakKeyDictionary()
"""Each table in the form that code reads. An entry lives as long as its table, which a kernel's constants
keep alive.
"""


def address_of_table(table: Table) -> Expr:
    """An expression that stands for the address of the packed table among a kernel's constants."""
    return Expr("address", name=table.name, table=table)


def address_as_constant(table: Table) -> float:
    """The number whose bits are the address of the packed table in this process."""
    data = _PACKED.get(table)
    data = _PACKED.setdefault(table, _packed(table)) if data is None else data
    return float(np.uint64(data.ctypes.data).view(np.float64))


def look_up(address: Value, what: str, *times: Value) -> Value:
    """Does what the method of `Table` named `what` does. `address` is the table's entry among the constants."""

    def write(f: Function, memory: Array, *scalars: Value) -> Any:
        return getattr(_Reader(f, memory), what)(*scalars)

    memory = Array.at(address.bits_as(INT), REAL)
    return per_lane(partial(subroutine, address, f"table_{what}", write, REAL, memory), *times)


def _packed(table: Table) -> Floats:
    """The table as one array, in the order that `_Reader` expects."""

    def tree(values: Floats) -> Floats:
        """A segment tree of minima. The children of node n are 2n and 2n + 1, and the values are the second
        half.
        """
        nodes, last = np.append(values, values), len(values)
        while last > 1:
            first = (last + 1) // 2
            nodes[first:last], last = nodes[2 * first : 2 * last].reshape(-1, 2).min(axis=1), first
        return nodes

    rows = len(table.times)
    head = [rows, len(table.corners), (rows - 1) / (np.ptp(table.times) or 1)]
    columns = table.times, [np.inf], table.values, table.slopes, tree(table.values), tree(-table.values)
    return np.concatenate([head, *columns, [-np.inf], table.corners])


class _Reader:
    """Writes the code for the methods of `Table`, reading a packed table."""

    def __init__(self, f: Function, memory: Array) -> None:
        self._f, self._rows, self._corners, self._rows_per_time = (
            f,
            memory[0].to(INT),
            memory[1].to(INT),
            memory[2],
        )
        self._times = memory + 3
        self._values, self._slopes, self._least, self._most, self._corner_times = (
            self._times + (self._rows * n + 1) for n in (1, 2, 3, 5, 7)
        )

    def value(self, time: Value) -> Value:
        return self._in_row(self._row(time), time)

    def slope(self, time: Value) -> Value:
        return where(time < self._times[0], 0, self._slopes[self._row(time)])

    def corner(self, time: Value) -> Value:
        return last_up_to(self._f, time, self._corner_times, self._corners + 1).to(REAL)

    def least(self, first: Value, last: Value) -> Value:
        return self._extreme(self._least, lambda value: value, first, last)

    def most(self, first: Value, last: Value) -> Value:
        return -self._extreme(self._most, lambda value: -value, first, last)

    def _extreme(self, tree: Array, signed: Callable[[Value], Value], first: Value, last: Value) -> Value:
        """The least of the `signed` values between two times, from both ends and a segment tree of the rows
        between.
        """
        f, rows = self._f, [self._row(first), self._row(last)]
        least = f.variable(intrinsic("minimum", *map(signed, map(self._in_row, rows, (first, last)))))
        left, right = (f.variable(row + (self._rows + 1)) for row in rows)
        with f.forever() as leave_if:
            leave_if(left.get() >= right.get())
            for end, node in ((left, left.get()), (right, right.get() - 1)):
                least.set(where((end.get() & 1) > 0, at_most(least.get(), tree[node]), least.get()))
            left.set((left.get() + 1) >> 1)
            right.set(right.get() >> 1)
        return least.get()

    def _in_row(self, row: Value, time: Value) -> Value:
        within = at_most(at_least(time, self._times[0]), self._times[self._rows - 1])
        return mul_add(self._slopes[row], within - self._times[row], self._values[row])

    def _row(self, time: Value) -> Value:
        """The row in force at a time. A guess that assumes even spacing comes first, and bisection only if
        that fails.
        """
        place = (time - self._times[0]) * self._rows_per_time
        row = self._f.variable(where(place > 0, at_most(place, (self._rows - 1).to(REAL)), 0).to(INT))
        with self._f.when((self._times[row.get()] > time) | (self._times[row.get() + 1] <= time)):
            row.set(last_up_to(self._f, time, self._times, self._rows))
        return row.get()
