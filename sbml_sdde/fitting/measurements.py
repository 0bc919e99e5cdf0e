"""Measurements from a table, in the wide or the long form."""

import os
import re
from collections.abc import Collection
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas

from ..errors import ModelError, listing, suggest
from ..network.numeric import Floats
from ..spreadsheets import Sheet, bare, is_time_heading, read_sheet, sheet_of

_SD_WORDS = r"s\.?d\.?|std|st\.? ?dev\.?|s\.?e\.?m?\.?|standard[ _](?:deviation|error)"
_SD = re.compile(rf"(.+?)(?:[-_ .]+(?:{_SD_WORDS})|\s*[(\[](?:{_SD_WORDS})[)\]])(?:\.\d+)?", re.IGNORECASE)
_COPY = re.compile(r"(.+?)(?:-mean|\.\d+|\s*\((?:mean|(?:rep\w*)? ?\d+)\))", re.IGNORECASE)
"""A result's own heading, what pandas makes of a repeated one, and numbered replicates."""
_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_CELL = re.compile(r"cell([-_ ]?(id|no\.?|number))?", re.IGNORECASE)
_LABELS = re.compile(
    rf"(replicate|rep)([-_ ]?(id|no\.?|number))?|path|Unnamed: 0|{_CELL.pattern}", re.IGNORECASE
)


class Column(NamedTuple):
    """Values of one observable, by row of the table. A blank is NaN."""

    observable: str
    values: Floats
    sds: Floats


class Measurements(NamedTuple):
    times: Floats
    columns: list[Column]
    """Replicates may stand in several."""
    cells: list[str] | None = None
    """The label of each row's cell."""

    @property
    def observables(self) -> list[str]:
        return sorted({one.observable for one in self.columns})

    def without(self, observable: str) -> "Measurements":
        return self._replace(columns=[one for one in self.columns if one.observable != observable])

    def of(self, observable: str) -> tuple[Floats, Floats, Floats]:
        """Its times, values and SDs, in an order that does not depend on the table's."""
        own = [np.c_[self.times, one.values, one.sds] for one in self.columns if one.observable == observable]
        rows = np.concatenate(own)
        rows = rows[~np.isnan(rows[:, 1])]
        times, values, sds = rows[np.lexsort(rows.T[::-1])].T
        return times, values, sds


def read_measurements(data: Any, known: Collection[str]) -> Measurements:
    """`known` are the names that can be measured."""
    sheet = _sheet(data)
    lowered = [bare(one).lower() for one in sheet.headings]
    time = _time_column(sheet, known)
    is_long = "observable" in lowered and "observable" not in known
    times, columns = _long(sheet, time, lowered, known) if is_long else _wide(sheet, time, known)
    columns = [one for one in columns if not np.isnan(one.values).all()]
    if not columns:
        raise ModelError(
            f"{_title(sheet)} has no measurements. Beside `time`, give a column for each symbol."
        )
    is_used = ~np.isnan([one.values for one in columns]).all(axis=0)
    for row in np.flatnonzero(is_used & ~np.isfinite(times))[:1]:
        raise ModelError(
            f"The time at {sheet.place(sheet.rows[row], time)} is missing. Give every row its time."
        )
    labels = [
        place
        for place, one in enumerate(sheet.headings)
        if _CELL.fullmatch(one) and (is_long or one not in known)
    ]
    measurements = Measurements(
        times[is_used],
        [Column(name, values[is_used], sds[is_used]) for name, values, sds in columns],
        [row.cells[labels[0]] for row in compress(sheet.rows, np.ravel(is_used))] if labels else None,
    )
    for name in measurements.observables:
        _check(name, *measurements.of(name))
    return measurements


def _sheet(data: Any) -> Sheet:
    if isinstance(data, str | os.PathLike):
        return read_sheet(data)
    if isinstance(data, pandas.Series) and data.name is not None:
        data = data.to_frame()
    if not isinstance(data, pandas.DataFrame):
        raise ModelError(
            f"The data are a {type(data).__name__}. Give a pandas DataFrame, or the path of a CSV, TSV or xlsx file. "
            "The order is model, data, bounds."
        )
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    return sheet_of(data.reset_index(named) if named else data)


def _title(sheet: Sheet) -> str:
    return f"The table '{sheet.path}'" if sheet.path else "The table"


def _time_column(sheet: Sheet, known: Collection[str]) -> int:
    timed = [place for place, heading in enumerate(sheet.headings) if is_time_heading(heading)]
    named = [place for place in timed if len(bare(sheet.headings[place])) > 1]
    timed = [place for place in timed if bare(sheet.headings[place]) not in known] or named
    timed = [place for place in timed if len(bare(sheet.headings[place])) > 1] or timed
    if len(timed) != 1:
        found = f"the headings {listing(sheet.headings)}" if any(sheet.headings) else "no headings"
        raise ModelError(f"{_title(sheet)} needs exactly one column headed 'time'. It has {found}.")
    return timed[0]


def _long(sheet: Sheet, time: int, lowered: list[str], known: Collection[str]) -> tuple[Floats, list[Column]]:
    parts = ["observable", "value", "sd"]
    for place, heading in enumerate(sheet.headings):
        is_label = _LABELS.fullmatch(heading) or not (place or heading)
        if (
            place != time
            and not is_label
            and (lowered[place] not in parts or lowered.count(lowered[place]) > 1)
        ):
            raise ModelError(
                f"{_title(sheet)} has an unknown or repeated column '{heading}'. With a column 'observable', it "
                "takes 'time', 'value' and 'sd', once each."
            )
    if "value" not in lowered:
        raise ModelError(f"{_title(sheet)} has a column 'observable', but none headed 'value'. Add it.")
    naming = lowered.index("observable")
    times, values, *sd = np.array(
        sheet.numbers(time, *(lowered.index(one) for one in parts[1:] if one in lowered))
    )
    sds, names = sd[0] if sd else values * np.nan, np.array([row.cells[naming] for row in sheet.rows])
    columns = []
    for name in map(str, dict.fromkeys(names[~np.isnan(values)])):
        if name not in known:
            where = sheet.place(sheet.rows[np.argmax(names == name)], naming)
            if not name:
                raise ModelError(f"The cell at {where} is blank. Name the observable in every row.")
            raise _unknown(f"The cell at {where} names", name, known)
        columns.append(Column(name, *np.where(names == name, [values, sds], np.nan)))
    return times, columns


def _wide(sheet: Sheet, time: int, known: Collection[str]) -> tuple[Floats, list[Column]]:
    measured, of_sds = dict[int, str](), dict[str, list[int]]()
    spellings = dict[str, str]()
    for place, heading in enumerate(sheet.headings):
        if place == time or not any(row.cells[place] for row in sheet.rows):
            continue
        if sheet.subheadings and sheet.subheadings[place] and sheet.headings.count(heading) > 1:
            heading += f" ({sheet.subheadings[place]})"
        sd = None if heading in known else _SD.fullmatch(heading) or _SD.fullmatch(_UNIT.sub("", heading))
        if sd and (name := _symbol(sd[1], known)):
            of_sds.setdefault(name, []).append(place)
        elif name := _symbol(heading, known):
            measured[place] = name
            if _original(first := spellings.setdefault(name, heading)) != _original(heading):
                raise ModelError(
                    f"{_title(sheet)} has the columns '{first}' and '{heading}'. If they are replicates, head both "
                    f"alike. Head standard deviations '{name}-sd', and remove anything else."
                )
        elif place and not heading:
            raise ModelError(
                f"{_title(sheet)} has no heading for column {place + 1}. Head it with its symbol, or remove it."
            )
        elif heading and not _LABELS.fullmatch(heading):
            raise _unknown(f"{_title(sheet)} has the column", heading, known)
    sd_of: dict[int, int] = {}
    for name, places in of_sds.items():
        owners = [place for place in measured if measured[place] == name]
        if not owners or len(places) not in (1, len(owners)):
            raise ModelError(
                f"{_title(sheet)} has {len(owners)} columns of '{name}', and {len(places)} of its SD. Give one "
                "column of SDs for all of them, or one for each."
            )
        sd_of |= dict(zip(owners, places * len(owners), strict=False))
    used = [time, *measured, *sd_of.values()]
    numbers = dict(zip(used, np.array(sheet.numbers(*used)), strict=True))
    blank = numbers[time] * np.nan
    return numbers[time], [
        Column(name, numbers[place], numbers[sd_of[place]] if place in sd_of else blank)
        for place, name in measured.items()
    ]


def _symbol(heading: str, known: Collection[str]) -> str | None:
    spellings = (heading, _original(heading), _UNIT.sub("", _original(heading)))
    return next((one for one in spellings if one in known), None)


def _original(heading: str) -> str:
    return copy[1] if (copy := _COPY.fullmatch(heading)) else heading


def _unknown(where: str, name: str, known: Collection[str]) -> ModelError:
    return ModelError(
        f"{where} '{name}', which is neither a symbol of the model nor an observable. {suggest(name, known)} "
        f"Otherwise remove it, or define it as an observable."
    )


def _check(name: str, times: Floats, values: Floats, sds: Floats) -> None:
    for time in times[np.isinf(values) | np.isinf(sds)][:1]:
        raise ModelError(f"A measurement of '{name}' at time {time:g} is infinite. Remove it.")
    for time, sd in np.c_[times, sds][sds <= 0][:1]:
        raise ModelError(
            f"The SD of '{name}' at time {time:g} is {sd:g}. Give SDs above zero, or none to have one estimated."
        )
    for time in times[np.isnan(sds) & ~np.isnan(sds).all()][:1]:
        raise ModelError(
            f"'{name}' has SDs, but none at time {time:g}. Fill it in, or remove them all to have one estimated."
        )
