"""Copies paths from one memory into another, as a particle filter does at each measurement."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Array, Buffer, Function, Scalar
from ....codegen.machine import Compiled, entry_point
from ....codegen.values import INT, REAL, Value, at_most, external
from ....dynamics import events
from .dense_output import SEGMENTS_USED
from .path_memory import PathMemory
from .rings import CAPACITY, FIRST, HEAD, RING_FIELDS, RINGS, TAIL

_PARENTS, _CAPACITIES = Buffer(INT), Buffer(INT)
_FIELDS_FROM, _FIELDS_TO, _ENTRIES_FROM, _ENTRIES_TO = (Buffer(REAL) for _ in range(4))
_PATHS, _FIELD_COUNT, _RING_COUNT, _RINGS_PLACE, _ENTRY_SIZE = (Scalar(INT) for _ in range(5))
_STRIDE_FROM, _STRIDE_TO = Scalar(INT), Scalar(INT)
"""How many entries one path has room for, in all its rings."""


def copy_paths(source: PathMemory, parents: NDArray[np.int64], target: PathMemory) -> None:
    """Gives each path of the `target` the state of its parent. The target's capacity may be the larger."""
    _copying()(
        {
            _PARENTS: parents,
            _CAPACITIES: target.capacity.queues,
            _FIELDS_FROM: source.fields,
            _FIELDS_TO: target.fields,
            _ENTRIES_FROM: source.entries,
            _ENTRIES_TO: target.entries,
            _PATHS: len(parents),
            _FIELD_COUNT: source.layout.size,
            _RING_COUNT: len(source.capacity.queues),
            _RINGS_PLACE: source.layout.places[RINGS].start if RINGS in source.layout.places else 0,
            _ENTRY_SIZE: source.entries.shape[2],
            _STRIDE_FROM: source.entries.shape[1],
            _STRIDE_TO: target.entries.shape[1],
        }
    )
    if source.segments.size:
        used = source.part(SEGMENTS_USED).max()
        target.segments[:, :, :used] = source.segments[parents, :, :used]
    saved, own = source.events[events.MEMORY], target.events[events.MEMORY]
    own[:, : saved.shape[1]], own[:, saved.shape[1] :] = saved[parents], np.inf


@cache
def _copying() -> Compiled:
    """The code that copies fields and rings. It serves all models, so it is compiled only once."""
    f = entry_point()
    with f.range(0, f[_PATHS]) as path:
        parent, size = f[_PARENTS][path], f[_ENTRY_SIZE]
        fields = f[_FIELDS_TO] + path * f[_FIELD_COUNT]
        _copy(f[_FIELDS_FROM] + parent * f[_FIELD_COUNT], fields, f[_FIELD_COUNT])
        first = f.variable(f.constant(0, INT))
        with f.range(0, f[_RING_COUNT]) as number:
            ring, capacity = (
                fields.viewed_as(INT) + (f[_RINGS_PLACE] + number * RING_FIELDS),
                f[_CAPACITIES][number],
            )
            source = f[_ENTRIES_FROM] + (parent * f[_STRIDE_FROM] + ring[FIRST]) * size
            target = f[_ENTRIES_TO] + (path * f[_STRIDE_TO] + first.get()) * size
            _copy_ring(f, ring, source, target, capacity)
            ring[FIRST], ring[CAPACITY] = first.get(), capacity
            first.set(first.get() + capacity)
    f.finish()
    return Compiled(f)


def _copy_ring(f: Function, ring: Array, source: Array, target: Array, capacity: Value) -> None:
    """Copies the entries from head to tail, in stretches that do not wrap.

    The target's `capacity` is a multiple of the ring's, so it wraps only where the source does.
    """
    position, size = f.variable(ring[HEAD]), f[_ENTRY_SIZE]
    with f.forever() as leave_if:
        leave_if(position.get() >= ring[TAIL])
        place = position.get() & (ring[CAPACITY] - 1)
        count = at_most(ring[TAIL] - position.get(), ring[CAPACITY] - place)
        _copy(source + place * size, target + (position.get() & (capacity - 1)) * size, count * size)
        position.set(position.get() + count)


def _copy(source: Array, target: Array, numbers: Value) -> None:
    external("memcpy", target.address, source.address, numbers * 8)
