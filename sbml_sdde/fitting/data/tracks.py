"""Rearranges measurements into *tracks*: series that are each one path of the model, such as a cell or an outbreak."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, groupby, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.numeric import Floats
from ...support.errors import ModelError, listing, warn
from ...tables.measurements import Group, Measurements


class Slot(NamedTuple):
    """A place for one measurement in a track."""

    time: float
    observable: str
    repeat: int = 0
    """How many earlier slots have the same time and observable."""


class Track(NamedTuple):
    name: str
    """Such as "cell 3". It is empty for the only track of a table without labels or conditions."""
    slots: tuple[Slot, ...]
    """In order."""
    values: Floats
    """By slot, like `sds` and `censoring`."""
    sds: Floats
    censoring: Floats


class Cohort(NamedTuple):
    """Tracks under the same conditions, laid out together so that one simulation serves them all."""

    tracks: Sequence[Track]
    slots: Sequence[Slot]
    values: Floats
    """By track and slot, like `sds` and `censoring`. NaN is a slot that the track does not have."""
    sds: Floats
    censoring: NDArray[np.int8]

    @staticmethod
    def of(tracks: Sequence[Track]) -> "Cohort":
        slots = sorted({slot for one in tracks for slot in one.slots})
        places, numbers = (
            {slot: n for n, slot in enumerate(slots)},
            np.full((3, len(tracks), len(slots)), np.nan),
        )
        for row, one in enumerate(tracks):
            numbers[:, row, [places[slot] for slot in one.slots]] = one.values, one.sds, one.censoring
        return Cohort(tracks, slots, numbers[0], numbers[1], np.nan_to_num(numbers[2]).astype(np.int8))


def cohorts_of(tracks: Sequence[Track], fit_together: Callable[[list[Track], int], bool]) -> Iterator[Cohort]:
    """Joins neighbouring tracks for as long as they `fit_together`, given how many slots they have between them."""
    members, slots = list[Track](), set[Slot]()
    for one in tracks:
        if members and not fit_together([*members, one], len(slots.union(one.slots))):
            yield Cohort.of(members)
            members, slots = [], set()
        members.append(one)
        slots.update(one.slots)
    yield Cohort.of(members)


def tracks_of(groups: Sequence[Group]) -> list[list[Track]]:
    """The tracks of each group. They are sorted by their contents, so a table's layout cannot change a fit."""
    by_group = [_tracks(one.data) for one in groups]
    _warn_of_changing_conditions(groups, by_group)
    return [
        [one._replace(name=f"{one.name or 'the series'} with {group.name}") for one in own]
        if group.name
        else own
        for group, own in zip(groups, by_group, strict=True)
    ]


def of_track(name: str) -> str:
    """What follows a measurement in a message, to say which track it is of."""
    return f" of {name}" * bool(name)


def in_natural_order(name: str) -> list[Any]:
    """A key by which "cell 2" comes before "cell 10"."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name))]


def _warn_of_changing_conditions(groups: Sequence[Group], by_group: list[list[Track]]) -> None:
    """Labels may start afresh in each group. But one whose times in two groups follow on is probably one series."""
    for (first, ones), (second, others) in combinations(zip(groups, by_group, strict=True), 2):
        ends = {one.name: (one.slots[0].time, one.slots[-1].time) for one in ones}
        for other in others:
            begin, end = ends.get(other.name, (-math.inf, math.inf))
            if other.slots[0].time > end or other.slots[-1].time < begin:
                warn(
                    f"The series{of_track(other.name)} has {first.name} at some times, and {second.name} at others. It "
                    "is taken for separate series, each with its conditions from the start. If they changed on the "
                    "way, remove their column, and use with_input or with_event."
                )
                return


def _tracks(data: Measurements) -> list[Track]:
    if math.inf in data.times:
        raise ModelError(
            "A tracked series cannot have the time inf. Give its real times; and for cells at rest, a `start` that is "
            "early enough for them to settle."
        )
    labels, times, copies = (
        _labels(data),
        data.times.tolist(),
        Counter(one.observable for one in data.columns),
    )
    _require_one_layout(data, copies)
    rows, seen = dict[tuple[str, int], list[tuple[Any, ...]]](), Counter[str]()
    for column in data.columns:
        seen[name := column.observable] += 1
        heading = column.cell or str(seen[name]) * (copies[name] > 1)
        heading = f"cell {heading}" if heading.isdigit() else heading
        for label, time, *numbers in zip(
            labels, times, column.values, column.sds, column.censoring, strict=True
        ):
            if not math.isnan(numbers[0]):
                track = ", ".join(filter(None, (label, heading))), seen[name]
                rows.setdefault(track, []).append((time, name, *numbers))
    tracks = [_track(name, sorted(own)) for (name, _), own in rows.items()]
    for name, slot in islice(((one.name, slot) for one in tracks for slot in one.slots if slot.repeat), 1):
        warn(
            f"'{slot.observable}'{of_track(name)} has several values at time {slot.time:g}, which are taken for "
            "repeated measurements of one path. If they are of different cells, give each its own label in a column "
            "headed 'cell'."
        )
    return sorted(tracks, key=lambda one: (one.slots[-1].time, one.slots, one.values.tolist()))


def _require_one_layout(data: Measurements, copies: Mapping[str, int]) -> None:
    """Refuses a table in which it is unclear which columns are of one cell. `copies` counts them by observable."""
    remedy = "Give each observable one column, and name the cells in a column headed 'cell'."
    headings = [one.cell for one in data.columns if one.cell]
    if headings and data.cells:
        raise ModelError(
            f"The table names its cells in a column, so {listing(headings, 3)} cannot be cells too. Head each column "
            "of measurements with its observable."
        )
    if len(set(copies.values())) > 1 or (headings and len(copies) > 1):
        counts = ", and ".join(f"{count} for '{name}'" for name, count in copies.items())
        raise ModelError(f"The table's columns cannot be paired into cells: it has {counts}. {remedy}")
    stems = {re.sub(r"[\W\d_]", "", one).lower(): one for one in reversed(headings) if re.search(r"\d", one)}
    if len(stems) > 1 and max(map(len, stems)) > 1:
        warn(
            f"The columns {listing(sorted(stems.values()), 4)} are all taken for cells of one kind. If some are a "
            "background or another kind of cell, remove them. Otherwise head them alike."
        )


def _track(name: str, rows: list[tuple[Any, ...]]) -> Track:
    """`rows` are in order, and have the time, the observable, the value, the SD and the censoring."""
    slots = (
        Slot(time, observable, repeat)
        for (time, observable), same in groupby(rows, lambda row: row[:2])
        for repeat, _ in enumerate(same)
    )
    return Track(name, tuple(slots), *np.array([row[2:] for row in rows], float).T)


def _labels(data: Measurements) -> list[str]:
    """For each row, the name of its track by the table's labels."""
    named = []
    for kind, labels in (("replicate", data.replicates), ("cell", data.cells)):
        if labels and any(labels):
            if "" in labels:
                raise ModelError(
                    f"A row at time {data.times[labels.index('')]:g} has no `{kind}` label, so its series is unknown. "
                    "Give every row its label, also where it is the same as above."
                )
            named.append([one if one.lower().startswith(kind) else f"{kind} {one}" for one in labels])
    return [*map(", ".join, zip(*named, strict=True))] if named else [""] * len(data.times)
