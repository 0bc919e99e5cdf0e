"""The ring buffers in which a path keeps what is due later."""

from ....codegen.function import Array
from ....codegen.state import Field, Record
from ....codegen.values import INT, REAL, Value
from .path_code import PathCode

ENTRIES = Record(REAL, "queues")
"""The entries of all rings, one ring after another."""
RINGS = Field("rings", INT)
"""By ring, its `FIRST`, `CAPACITY`, `HEAD` and `TAIL`."""
FIRST, CAPACITY, HEAD, TAIL = range(RING_FIELDS := 4)
"""The fields of a ring.

`FIRST` is where it begins in `ENTRIES`, and `CAPACITY` is a power of two. `HEAD` and `TAIL` count the entries that
were taken out and put in, without wrapping.
"""


def ring_of(path: PathCode, number: Value) -> Array:
    return path.array(RINGS, RING_FIELDS * path.program.rings) + number * RING_FIELDS


def entry_at(path: PathCode, ring: Array, position: Value) -> Array:
    return path.f[ENTRIES] + (ring[FIRST] + (position & (ring[CAPACITY] - 1))) * path.program.entry_size
