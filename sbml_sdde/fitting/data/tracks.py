"""Rearranges measurements into *tracks*: series that are each one path of the model, such as a cell or an outbreak."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from ...network.numeric import Floats
from ...support.errors import ModelError, warn
from .measurements import Group, Measurements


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
    numbers: Floats
    """The values, the stated SDs and the censoring, each by slot."""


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
            numbers[:, row, [places[slot] for slot in one.slots]] = one.numbers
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
    labels, frames = _labels(data), []
    for place, column in enumerate(data.columns):
        siblings = [n for n, one in enumerate(data.columns) if one.observable == column.observable]
        heading = column.cell or str(siblings.index(place) + 1) * bool(siblings[1:])
        heading = f"cell {heading}" if heading.isdigit() else heading
        frame = {
            "name": [", ".join(filter(None, (one, heading))) for one in labels],
            "column": siblings.index(place),
            "time": data.times,
            "observable": column.observable,
            "value": column.values,
            "sd": column.sds,
            "censoring": column.censoring,
        }
        frames.append(pandas.DataFrame(frame).dropna(subset="value"))
    rows = pandas.concat(frames, ignore_index=True).sort_values(
        ["time", "observable", "value", "sd", "censoring"]
    )
    rows["repeat"] = rows.groupby(["name", "column", "time", "observable"]).cumcount()
    for row in rows[rows["repeat"] > 0][:1].itertuples():
        warn(
            f"'{row.observable}'{of_track(row.name)} has several values at time {row.time:g}, which are taken for "
            "repeated measurements of one path. If they are of different cells, give each its own label in a column "
            "headed 'cell'."
        )
    slots = [*map(Slot, *(rows[part].tolist() for part in Slot._fields))]
    numbers = rows[["value", "sd", "censoring"]].to_numpy(float).T
    tracks = [
        Track(name, tuple(slots[n] for n in own), numbers[:, own])
        for (name, _), own in rows.groupby(["name", "column"]).indices.items()
    ]
    return sorted(tracks, key=lambda one: (one.slots[-1].time, one.slots, one.numbers[0].tolist()))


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
