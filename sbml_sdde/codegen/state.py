"""The state of a kernel: all that a path must remember in order to stop, be copied, and go on.

The module that gives a part of the state its meaning declares that part, as a `Field` or a `Record`. While a kernel
runs, they lie in the memory of a *unit*: one path, or a block with a path in each lane. Between runs they are a
`State`, which is plain arrays by path.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .function import Array, Buffer, Function, Scalar
from .values import INT, REAL, Lanes, Type


@dataclass(frozen=True, eq=False)
class Field:
    """A part of the state whose size is known when the code is written. A `Layout` gives it a place."""

    name: str
    type: Type = REAL


@dataclass(frozen=True, eq=False)
class Record(Buffer):
    """A part of the state whose size is chosen for each run, and can grow.

    In a kernel, `f[record]` points to the memory of the path or block that is being run.
    """

    name: str
    stride: Scalar = dataclasses.field(default_factory=lambda: Scalar(INT))
    """How many elements lie between the memories of two units, or zero if the units take turns with one
    memory.
    """

    def by_unit(self, memory: NDArray[Any]) -> dict[Any, Any]:
        """The arguments for a memory whose first axis counts units. A single row serves them all in turn.

        For a record of vectors, the last axis counts lanes.
        """
        lanes = memory.shape[-1] if isinstance(self.element, Lanes) else 1
        return {self: memory, self.stride: memory.size // len(memory) // lanes if len(memory) > 1 else 0}


FIELDS = Record(REAL, "fields")
"""Holds all fields of a unit."""


class Layout:
    """Where the fields of one kernel are in `FIELDS`. Each is placed when it is first asked for."""

    def __init__(self) -> None:
        self.size = 0
        """The size of all fields together, in numbers for each path."""
        self.places: dict[Field, slice] = {}

    def place(self, field: Field, size: int) -> int:
        if field not in self.places:
            assert field.name not in {other.name for other in self.places}
            self.places[field] = slice(self.size, self.size + size)
            self.size += size
        return int(self.places[field].start)

    def array(self, f: Function, field: Field, size: int) -> Array:
        """The field, as generated code reads and writes it."""
        return f[FIELDS].viewed_as(field.type) + self.place(field, size)

    def part(self, fields: NDArray[np.float64], field: Field) -> NDArray[Any]:
        """A view of one field, in an array whose last axis has all fields. The view is empty if the kernel
        lacks the field.
        """
        is_whole = isinstance(getattr(field.type, "element", field.type), ir.IntType)
        return fields.view(np.int64 if is_whole else np.float64)[..., self.places.get(field, slice(0))]


@dataclass(frozen=True)
class State:
    """Some paths at one time. A state holds no address and no code, so it can be pickled, and it is never
    changed.
    """

    time: float
    by_path: Mapping[Any, NDArray[Any]]
    """Arrays whose first axis counts paths. Where paths have lists of unequal lengths, infinity pads the
    shorter.
    """
    shared: Mapping[Any, Any]
    """What is the same for all paths, such as the names of the variables."""

    @property
    def paths(self) -> int:
        return len(next(iter(self.by_path.values())))

    @property
    def nbytes(self) -> int:
        return sum(one.nbytes for one in self.by_path.values())

    def copy(self, paths: Sequence[int] | NDArray[np.int64]) -> State:
        """The paths with these numbers, in this order. A number may be repeated."""
        chosen = np.asarray(paths, np.int64)
        return State(self.time, {key: one[chosen] for key, one in self.by_path.items()}, self.shared)

    @staticmethod
    def joined(states: Sequence[State]) -> State:
        """One state with the paths of several batches of one run."""
        if len(states) == 1:
            return states[0]
        by_path = {key: _stacked([one.by_path[key] for one in states]) for key in states[0].by_path}
        # A shared array labels the columns of an array by path, as the SDDE's due times do. Batches can differ in
        # how many columns they need, so the longest labels are kept.
        shared = {
            key: max((one.shared[key] for one in states), key=len) if isinstance(first, np.ndarray) else first
            for key, first in states[0].shared.items()
        }
        return State(states[0].time, by_path, shared)


def lengthened(lists: NDArray[Any], length: int) -> NDArray[Any]:
    """Lists by path, padded with infinity to at least this length."""
    if lists.shape[1] >= length:
        return lists
    longer = np.full((len(lists), length, *lists.shape[2:]), math.inf)
    longer[:, : lists.shape[1]] = lists
    return longer


def _stacked(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if parts[0].ndim > 1:
        length = max(part.shape[1] for part in parts)
        parts = [lengthened(part, length) for part in parts]
    return np.concatenate(parts)
