"""Work on many like items, written once: item by item for a small model, or as loops over tables for a large
one.

*Unrolled* code, item by item, keeps values in registers. *Rolled* code, in loops, stays short and so compiles
quickly.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from .function import Array, Function, Index
from .values import Value

Kind = TypeVar("Kind", bound=Hashable)


class Readable(Protocol):
    """Values that can be read by index."""

    def __getitem__(self, index: Index, /) -> Value: ...


class Store(Readable, Protocol):
    """Values that can be read and set by index: memory if loops are rolled, and otherwise a Python
    dictionary.
    """

    def __setitem__(self, index: Index, value: Value, /) -> None: ...


class Loops:
    """Loops that are rolled or unrolled, behind one interface. The body of a Python `for` over one writes its
    code.
    """

    def __init__(self, f: Function, allocate: Callable[[int], Array], *, rolled: bool) -> None:
        self._f, self._allocate, self.rolled = f, allocate, rolled

    def store(self, size: int) -> Store:
        """Room for so many values.

        Unless loops are rolled, the store only names values, so none may be set in a branch and read outside
        it.
        """
        named: Any = {}
        store: Store = self._allocate(size) if self.rolled else named
        return store

    def skipping_unless(self, is_needed: Value) -> AbstractContextManager[None]:
        """Lets a rolled loop skip work that is not needed. Unrolled code does it anyway, which is cheaper than a
        branch, so the work must be harmless.
        """
        return self._f.when(is_needed) if self.rolled else nullcontext()

    def range(self, start: int, stop: int) -> Iterator[Index]:
        if self.rolled:
            with self._f.range(start, stop) as index:
                yield index
        else:
            yield from range(start, stop)

    def over(self, items: Iterable[tuple[Kind, Sequence[int]]]) -> Iterator[tuple[Kind, Sequence[Index]]]:
        """Loops over items, each a kind and some indices.

        Items of one kind with equally many indices must need the same code, since rolled loops write it once
        for them all. The kinds then come in order of first appearance.
        """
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
