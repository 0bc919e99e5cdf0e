"""Work on many like items, written once: item by item for a small model, or as loops over tables for a large one.

The first keeps values in registers. The second keeps the code short, and with it the time to compile.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from .function import Array, Function, Index
from .values import Value

Kind = TypeVar("Kind", bound=Hashable)


class Readable(Protocol):
    def __getitem__(self, index: Index, /) -> Value: ...


class Store(Readable, Protocol):
    def __setitem__(self, index: Index, value: Value, /) -> None: ...


class Loops:
    def __init__(self, f: Function, allocate: Callable[[int], Array], *, rolled: bool) -> None:
        self._f, self._allocate, self.rolled = f, allocate, rolled

    def store(self, size: int) -> Store:
        """Unless loops are rolled, it only names values, so none may be set in one branch and read outside it."""
        named: Any = {}
        store: Store = self._allocate(size) if self.rolled else named
        return store

    def range(self, start: int, stop: int) -> Iterator[Index]:
        if self.rolled:
            with self._f.range(start, stop) as index:
                yield index
        else:
            yield from range(start, stop)

    def over(self, items: Iterable[tuple[Kind, Sequence[int]]]) -> Iterator[tuple[Kind, Sequence[Index]]]:
        """Items of one kind, with equally many indices, need the same code. Kinds come in order of appearance."""
        if not self.rolled:
            yield from items
            return
        groups: dict[tuple[Kind, int], list[Sequence[int]]] = {}
        for kind, indices in items:
            groups.setdefault((kind, len(indices)), []).append(indices)
        for (kind, width), rows in groups.items():
            if len(rows) == 1:
                yield kind, rows[0]
                continue
            table = self._f.table([index for row in rows for index in row])
            with self._f.range(0, len(rows)) as number:
                row = table + number * width
                yield kind, [row[column] for column in range(width)]
