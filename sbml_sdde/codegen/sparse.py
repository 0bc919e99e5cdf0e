"""Sparse matrices whose pattern is known beforehand, so that all lanes share it. Entries are numbers or vectors."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .function import Array, Function, subroutine
from .values import Value, mul_add


def product_table(rows: Iterable[Sequence[tuple[int, int]]]) -> list[int]:
    """The table that `add_products` follows.

    Row i lists the pairs of indices, into `left` and `right`, whose products are added to element i.
    """
    filled = [(target, pairs) for target, pairs in enumerate(rows) if pairs]
    table = [len(filled)]
    for target, pairs in filled:
        table += [target, len(pairs), *(place for pair in pairs for place in pair)]
    return table


def add_products(table: Array, out: Array, left: Array, right: Array, *, exactly: bool = False) -> None:
    """A matrix times a vector or a matrix, added to `out`. `exactly` loses no digit where large terms cancel."""

    def write(f: Function, table: Array, out: Array, left: Array, right: Array) -> None:
        position = f.variable(f.constant(1, table.element))
        with f.range(0, table[0]):
            row = table + position.get()
            target, count = out + row[0], row[1]
            total, lost = f.variable(target[0]), f.variable(f.constant(0, out.element))
            with f.range(1, count + 1) as pair:
                a, b, before = left[row[2 * pair]], right[row[2 * pair + 1]], total.get()
                total.set(after := before + a * b if exactly else mul_add(a, b, before))
                if exactly:  # Knuth's two-sum.
                    taken = after - before
                    lost.set(lost.get() + ((before - (after - taken)) + (a * b - taken)))
            target[0] = total.get() + lost.get() if exactly else total.get()
            position.set(position.get() + 2 * count + 2)

    subroutine(table, f"add products {left.element} {exactly}", write, None, table, out, left, right)


@dataclass(frozen=True)
class Elimination:
    """The plan of a sparse LU factorisation of I - B, which overwrites B.

    Pivots are on the diagonal, as is usual for reaction networks.
    """

    table: list[int]
    """The plan as the generated code reads it.

    First comes the matrix's size. Then each pivot has four numbers: its variable, and the indices of its
    row's first entry, diagonal and end. Then comes each entry's column, and last each variable's turn as the
    pivot.
    """
    places: dict[tuple[int, int], int]
    """By row and column, the index at which an entry is stored. This includes the entries that fill in."""
    operations: int
    """About how many multiplications one factorisation takes."""

    @staticmethod
    def of(size: int, entries: Iterable[tuple[int, int]]) -> "Elimination":
        """Plans for a matrix with these nonzero entries, in Markowitz's order: next is the pivot that can
        fill in least.
        """
        rows, columns, lower = ([set[int]() for _ in range(size)] for _ in range(3))
        for row, column in entries:
            if row != column:
                rows[row].add(column)
                columns[column].add(row)

        def fill(pivot: int) -> int:
            return len(rows[pivot]) * len(columns[pivot])

        rank, operations, heap = dict[int, int](), 0, sorted((fill(pivot), pivot) for pivot in range(size))
        while heap:
            cost, pivot = heapq.heappop(heap)
            if pivot in rank or cost != fill(pivot):
                continue
            rank[pivot], operations = len(rank), operations + cost
            for row in columns[pivot]:
                lower[row].add(pivot)
                rows[row] |= rows[pivot]
                rows[row] -= {row, pivot}
            for column in rows[pivot]:
                columns[column] |= columns[pivot]
                columns[column] -= {column, pivot}
            for changed in rows[pivot] | columns[pivot]:
                heapq.heappush(heap, (fill(changed), changed))

        heads, places = [size], dict[tuple[int, int], int]()
        for pivot in rank:
            first = len(places)
            for column in sorted([*lower[pivot], pivot, *rows[pivot]], key=rank.__getitem__):
                places[pivot, column] = len(places)
            heads += [pivot, first, places[pivot, pivot], len(places)]
        return Elimination(
            [*heads, *(column for _, column in places), *map(rank.__getitem__, range(size))],
            places,
            operations,
        )


def factorise(table: Array, entries: Array, work: Array) -> None:
    """Replaces the `entries` of B by the LU factors of I - B. `table` is an `Elimination`'s, and `work` has
    room for a row.
    """

    def write(f: Function, table: Array, entries: Array, work: Array) -> None:
        size, heads, columns, turns = _parts(table)
        with f.range(0, size) as turn:
            variable, first, diagonal, end = (heads[4 * turn + n] for n in range(4))
            with f.range(first, end) as place:
                work[columns[place]] = entries[place]
            with f.range(first, diagonal) as place:
                above = heads + 4 * turns[columns[place]]
                entries[place] = factor = work[columns[place]] * entries[above[2]]
                with f.range(above[2] + 1, above[3]) as other:
                    cell = work + columns[other]
                    cell[0] = mul_add(factor, entries[other], cell[0])
            entries[diagonal] = 1 / (1 - work[variable])
            with f.range(diagonal + 1, end) as place:
                entries[place] = work[columns[place]]

    subroutine(table, "factorise", write, None, table, entries, work)


def solve(table: Array, entries: Array, x: Array) -> None:
    """Replaces x by the solution of (I - B) y = x."""

    def write(f: Function, table: Array, entries: Array, x: Array) -> None:
        size, heads, columns, _ = _parts(table)

        def summed(variable: Value, first: Value, end: Value) -> Value:
            total = f.variable(x[variable])
            with f.range(first, end) as place:
                total.set(mul_add(entries[place], x[columns[place]], total.get()))
            return total.get()

        with f.range(0, size) as turn:
            variable, first, diagonal = (heads[4 * turn + n] for n in range(3))
            x[variable] = summed(variable, first, diagonal)
        with f.descending(0, size) as turn:
            variable, diagonal, end = (heads[4 * turn + n] for n in (0, 2, 3))
            x[variable] = summed(variable, diagonal + 1, end) * entries[diagonal]

    subroutine(table, f"solve {x.element}", write, None, table, entries, x)


def diagonal_place(table: Array, variable: Value) -> Value:
    _, heads, _, turns = _parts(table)
    return heads[4 * turns[variable] + 2]


def _parts(table: Array) -> tuple[Value, Array, Array, Array]:
    """The four parts of `Elimination.table`."""
    size = table[0]
    return size, table + 1, table + (4 * size + 1), table + (4 * size + 1 + table[4 * size])
