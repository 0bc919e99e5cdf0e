"""The memory of the jump kernels as Python sees it, and how a `State` is taken from it and put back.

A state names its parts. So a run whose model has other values, or even further queues, can take it over.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....codegen.state import FIELDS, Field, Layout, State, lengthened
from ....dynamics import events
from ....dynamics.counts import Counts
from ....dynamics.past import past_within_lags
from ....dynamics.problem import METHOD, PAST_SINCE, VARIABLES, Problem
from ....network.expression import Expr
from ....network.numeric import Floats
from ....support.errors import ModelError
from ...shared.driver import Leg, Phase
from . import dense_output, kernel
from .dense_output import SEGMENT, SEGMENTS, SEGMENTS_USED
from .path_code import GENERATOR, PAUSE, ROWS
from .program import JumpProgram
from .rate_rules import RULE_STEPS
from .rings import CAPACITY, ENTRIES, FIRST, HEAD, RING_FIELDS, RINGS, TAIL

_FORMAT = "format"
"""The key of the shared entry in which a state has its `_Names`."""
_SEED = "seed"
"""The key of the shared entry in which a state has the seed of its generators."""
_COLLAPSED = "collapsed "
"""Begins the name of a lagged copy of a fast species, which holds a total in place of the species' own count."""


def has_collapsed_past(state: State) -> bool:
    """Whether a state is from a run in which `delay()` read the species of averaged reactions."""
    names = state.shared.get(_FORMAT)
    return names is not None and any(name.startswith(_COLLAPSED) for name, _ in names.lagged_copies)


class Capacity(NamedTuple):
    """How much a path may store: entries by ring, segments of each past, and pending executions of each event.

    A path that needs more is run again, so no result depends on the capacity.
    """

    queues: NDArray[np.int64]
    past: int = 1024
    event_slots: int = events.FEWEST_SLOTS


class PathMemory:
    """The memory for one call of a kernel. The first axis of each array counts paths, or is one row for all."""

    def __init__(
        self,
        program: JumpProgram,
        layout: Layout,
        initial: Floats,
        capacity: Capacity,
        units: int,
    ) -> None:
        self.capacity, self.layout, self._initial = capacity, layout, initial.copy()
        self.lay_out_queues(self._initial)
        # A margin keeps the hot memory of two threads out of one cache line.
        self.fields = np.empty(units * layout.size + 32)[16:-16].reshape(units, -1)
        self.fields[:] = self._initial
        # Capacities are powers of two. Without a further cache line, the rings of all lanes would compete for a few.
        self.entries = np.empty((units, capacity.queues.sum() + 8, program.entry_size))
        self.segments = np.empty((units, len(program.remembered), capacity.past, SEGMENT))
        self.events = events.new_memory(program.events, capacity.event_slots, units=units)
        self._whole = self.fields, self.entries, self.segments, self.events[events.MEMORY]

    def resize(self, units: int) -> bool:
        """Uses only so many of the paths that the memory was made for. Returns whether it has that many."""
        if has_room := units <= len(self._whole[0]):
            self.fields, self.entries, self.segments, of_events = (one[:units] for one in self._whole)
            self.events |= events.MEMORY.by_unit(of_events)
        return has_room

    def part(self, field: Field) -> NDArray[Any]:
        return self.layout.part(self.fields, field)

    @property
    def rings(self) -> NDArray[np.int64]:
        """By path, ring and field of a ring."""
        return self.part(RINGS).reshape(len(self.fields), len(self.capacity.queues), RING_FIELDS)

    def lay_out_queues(self, fields: Floats) -> None:
        """Sets those of the fields that say where the rings are, which depends on the capacity."""
        rings, queues = self.layout.part(fields, RINGS), self.capacity.queues
        rings[..., FIRST::RING_FIELDS], rings[..., CAPACITY::RING_FIELDS] = np.cumsum(queues) - queues, queues

    def arguments(self) -> dict[Any, Any]:
        return {
            **FIELDS.by_unit(self.fields),
            **ENTRIES.by_unit(self.entries),
            **SEGMENTS.by_unit(self.segments),
            **self.events,
            dense_output.SEGMENT_CAPACITY: self.capacity.past,
            kernel.INITIAL: self._initial,
        }


class _Names(NamedTuple):
    """What the numbers in a state stand for."""

    fields: dict[str, slice]
    rows: tuple[str, ...]
    lines: tuple[str, ...]
    """The labels of the delayed channels."""
    rings: tuple[Hashable, ...]
    lagged_copies: dict[tuple[str, float], int]
    """The row of each lagged copy, by its variable and its lag."""


class StateFormat:
    """Converts between the exact solver's `PathMemory` and a `State`."""

    method: ClassVar[str] = "exact"
    by_line: ClassVar[tuple[Field, ...]] = (kernel.HISTORY_SCALES,)
    """The fields whose first entries are one for each delayed channel. Resuming copies those by its label."""

    def __init__(
        self,
        problem: Problem,
        program: JumpProgram,
        layout: Layout,
        counts: Counts,
        value_of: Callable[[Expr], float],
    ) -> None:
        self._problem, self._program = problem, program
        self._lines = [one for one in counts.firings if one.delay]
        fast = {leaf for one in program.equilibria for leaf in one.species}
        self._lagged_copies = {
            read: (_COLLAPSED * (read.source in fast) + read.source.name, value_of(read.lag))
            for read in program.lagged_copies
        }
        self._names = _Names(
            {field.name: place for field, place in layout.places.items()},
            tuple(leaf.name for leaf in program.rows),
            tuple(one.channel.label for one in self._lines),
            self._ring_names([*self._lagged_copies.values()]),
            {name: program.rows[read.row] for read, name in self._lagged_copies.items()},
        )

    def save(self, memory: PathMemory, time: float) -> State:
        by_path: dict[Hashable, Any] = {
            FIELDS.name: memory.fields,
            events.MEMORY.name: memory.events[events.MEMORY],
        }
        for ring, name in enumerate(self._names.rings):
            by_path[name] = _ring_entries(memory.entries, memory.rings[:, ring])
        for index, source in enumerate(self._program.remembered):
            lengths = memory.part(SEGMENTS_USED)[:, index]
            by_path["past", source.name] = _first_of(
                memory.segments[:, index, : lengths.max()].copy(), lengths
            )
        return State(time, by_path, {_FORMAT: self._names, _SEED: self._problem.seed})

    def handed_over(self, state: State) -> State:
        """A saved state as a later run needs it: with the variables in the model's units, and only the past that
        lags reach.
        """
        problem, by_path = self._problem, dict(state.by_path)
        by_path[VARIABLES] = _saved(state, ROWS)[:, : len(self._program.states)].copy()
        by_path[VARIABLES][:, : self._program.species] /= problem.system_size
        since = past_within_lags(problem)
        for source in self._program.remembered:
            by_path["past", source.name] = _segments_since(by_path["past", source.name], since[source.name])
        shared = {VARIABLES: problem.system.states, PAST_SINCE: since, METHOD: self.method}
        return State(state.time, by_path, {**state.shared, **shared})

    def capacity_for(self, state: State, capacity: Capacity) -> Capacity:
        """At least `capacity`, and with room to spare for what the state holds."""

        def room(lists: Floats | None) -> int:
            return 0 if lists is None else 1 << (lists.shape[1] * 5 // 4).bit_length()

        queues = np.array([room(self._held(state, name)) for name in self._names.rings], np.int64)
        pasts = (room(state.by_path.get(("past", source.name))) for source in self._program.remembered)
        return capacity._replace(
            queues=np.maximum(capacity.queues, queues), past=max([capacity.past, *pasts])
        )

    def needs_new_generators(self, state: State | None) -> bool:
        return state is None or state.shared[_SEED] != self._problem.seed

    def restore(self, leg: Leg, memory: PathMemory, breakpoints: Floats) -> Phase:
        """Puts the leg's state into the memory. Returns the phase in which the kernel is to take it up."""
        state, program = leg.state, self._program
        assert state
        is_unbroken = leg.phase is Phase.GO_ON or self._can_go_on(state)
        if is_unbroken:
            memory.fields[:] = state.by_path[FIELDS.name]
            memory.lay_out_queues(memory.fields)
        else:
            self._take_over_fields(state, memory)
        for ring, name in enumerate(self._names.rings):
            if (held := self._held(state, name)) is not None:
                if program.events and name in self._names.lagged_copies:
                    held = np.dstack([events.onto_breakpoints(held[:, :, 0], breakpoints), held[:, :, 1:]])
                _fill_ring(memory.entries, memory.rings[:, ring], held)
        for index, source in enumerate(program.remembered):
            segments = state.by_path.get(("past", source.name), self._constant_past(memory, source))
            memory.segments[:, index, : segments.shape[1]] = segments
            memory.part(SEGMENTS_USED)[:, index] = _lengths(segments)
        if program.events:
            saved = events.taken_over(program.events, state.by_path[events.MEMORY.name], breakpoints)
            memory.events = events.new_memory(program.events, memory.capacity.event_slots, saved)
            memory.capacity = memory.capacity._replace(event_slots=memory.events[events.SLOTS])
            memory.part(PAUSE)[:, 0] = np.minimum(memory.part(PAUSE)[:, 0], saved[:, events.SOONEST])
        for counter in kernel.COUNTERS if leg.phase is Phase.RESUME else ():
            memory.part(counter)[:] = 0
        return Phase.GO_ON if is_unbroken else Phase.RESUME

    def _ring_names(self, lagged_copies: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return (*(("queue", one.channel.label) for one in self._lines), *lagged_copies)

    def _can_go_on(self, state: State) -> bool:
        """Whether paths that resume can go on as if they had never stopped."""
        resumed = self._problem.resumed
        is_same = resumed is not None and not resumed.is_changed and state.shared[_FORMAT] == self._names
        return is_same and not self.needs_new_generators(state)

    def _take_over_fields(self, state: State, memory: PathMemory) -> None:
        """Copies by name what a path keeps when it resumes in a run with other values or another layout."""
        earlier, rows = state.shared[_FORMAT], memory.part(ROWS)
        _copy_by_name(rows, self._names.rows, _saved(state, ROWS), earlier.rows)
        if (resumed := self._problem.resumed) and resumed.new_formulas:
            variables = resumed.variables(state)
            for constant in resumed.new_formulas.keys() & variables:
                rows[:, self._names.rows.index(constant)] = variables[constant]
        own, earlier_copies = (
            {one for one in names.lagged_copies if one[0].startswith(_COLLAPSED)}
            for names in (self._names, earlier)
        )
        for source, _ in sorted(own ^ earlier_copies):
            raise ModelError(
                f"delay() reads '{source.removeprefix(_COLLAPSED)}', whose fast reactions are not averaged in the same "
                "way before and after this time. Keep them fast and the lag as it is, or delay the reaction itself."
            )
        for read, name in self._lagged_copies.items():
            found = _copy_that_serves(state, name)
            if name[0] in state.shared[VARIABLES] and (not found or found[1] < name[1] * (1 - 1e-9)):
                raise ModelError(
                    f"delay() reads '{name[0]}' with a lag of {name[1]:g}, which the earlier run did not follow. "
                    "Select the same formulas in both runs."
                )
            value = (
                _saved(state, ROWS)[:, earlier.lagged_copies[found]]
                if found
                else rows[:, self._program.rows[read.source]]
            )
            rows[:, self._program.rows[read.row]] = value
        for field in (GENERATOR, RULE_STEPS):
            memory.part(field).view(float)[:] = _saved(state, field)
        for field in self.by_line:
            _copy_by_name(memory.part(field), self._names.lines, _saved(state, field), earlier.lines)

    def _held(self, state: State, ring: Hashable) -> Floats | None:
        """The state's entries for a ring, if it has any.

        A lagged copy whose lag has been shortened takes the entries of a longer lag, and they fall due sooner.
        """
        if ring in state.by_path or ring not in self._names.lagged_copies:
            return state.by_path.get(ring)
        assert isinstance(ring, tuple)
        if not (longer := _copy_that_serves(state, ring)):
            return None
        held = state.by_path[longer].copy()
        held[:, :, 0] = np.maximum(held[:, :, 0] - (longer[1] - ring[1]), state.time)
        return held

    def _constant_past(self, memory: PathMemory, source: Expr) -> Floats:
        """One flat segment for each path: the past of a constant that has only now become a variable."""
        segments = np.zeros((len(memory.fields), 1, SEGMENT))
        segments[:, 0, 0], segments[:, 0, 1] = (
            self._problem.origin,
            memory.part(ROWS)[:, self._program.rows[source]],
        )
        return segments


def _saved(state: State, field: Field) -> Floats:
    """A field's values in a state, by path. The array is empty if the kernel that left the state has no such field."""
    return state.by_path[FIELDS.name][:, state.shared[_FORMAT].fields.get(field.name, slice(0))]


def _copy_that_serves(state: State, copy: tuple[str, float]) -> tuple[str, float] | None:
    """Among the state's lagged copies of a variable: the one with the wanted lag, or else with the longest."""
    known = [one for one in state.shared[_FORMAT].lagged_copies if one[0] == copy[0]]
    return copy if copy in known else max(known, default=None)


def _copy_by_name(target: Floats, names: Sequence[str], source: Floats, known: Sequence[str]) -> None:
    """Copies the columns of `source`, named `known`, to those of `target` with the same `names`. Others stay."""
    columns = {name: column for column, name in enumerate(known[: source.shape[1]])}
    found = [(own, columns[name]) for own, name in enumerate(names) if name in columns]
    target[:, [own for own, _ in found]] = source[:, [column for _, column in found]]


def _ring_entries(entries: Floats, ring: NDArray[np.int64]) -> Floats:
    """By path, what one ring holds from its head on. `entries` is by path, place and field of an entry."""
    lengths = ring[:, TAIL] - ring[:, HEAD]
    return _first_of(entries[_places(ring, lengths.max())], lengths)


def _fill_ring(entries: Floats, ring: NDArray[np.int64], held: Floats) -> None:
    """Undoes `_ring_entries`, for a ring whose place, capacity and head are set."""
    ring[:, TAIL] = ring[:, HEAD] + _lengths(held)
    width = min(held.shape[2], entries.shape[2])
    entries[:, :, :width][_places(ring, held.shape[1])] = held[:, :, :width]


def _places(ring: NDArray[np.int64], count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The index into the entries for the first `count` of a ring, in each path."""
    places = ring[:, [FIRST]] + ((ring[:, [HEAD]] + np.arange(count)) & (ring[:, [CAPACITY]] - 1))
    return np.arange(len(ring))[:, None], places


def _first_of(lists: Floats, lengths: NDArray[np.int64]) -> Floats:
    """Fills up each path's list with infinity, from its length on."""
    lists[np.arange(lists.shape[1]) >= lengths[:, None]] = math.inf
    return lists


def _lengths(lists: Floats) -> NDArray[np.int64]:
    """By path, the length of a list that is filled up with infinity."""
    return np.asarray(np.isfinite(lists[:, :, 0]).sum(axis=1))


def _segments_since(segments: Floats, time: float) -> Floats:
    """A variable's past, without the segments that end well before that time."""
    first = ((segments[:, :, 0] < time).sum(axis=1) - 2).clip(0)
    steps = np.arange((_lengths(segments) - first).max())
    padded = lengthened(segments, first.max() + len(steps))
    return np.asarray(padded[np.arange(len(segments))[:, None], first[:, None] + steps])
