"""Measurements from a table, in the wide or the long form."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from ..support.errors import ModelError, listing, suggest, warn
from .headings import (
    CELL,
    REPLICATE,
    TimeHeading,
    before_brackets,
    is_bare_sd,
    is_label,
    is_remark,
    says_elapsed,
    subject_of_sd,
    time_columns,
    time_heading,
    time_unit,
    without_copy_suffix,
    without_unit,
)
from .sheets import Sheet, is_missing, sheet_of
from .spreadsheets import read_sheet

_Floats = NDArray[np.float64]

_INITIAL_VALUE = re.compile(r"init(?:ial)?\s*\(\s*(.+?)\s*\)|(.+?)\s*\(\s*(?:t ?= ?)?0\s*\)", re.IGNORECASE)
"""Headings such as "init(X)" and "X (t=0)", which set an initial value."""
_LONG_FORM = ("observable", "value", "sd")
_LEAST_ROWS_PER_TIME = 10
"""A snapshot has at least this many cells."""
_FEWEST_NAMED_CELLS = 5
"""Fewer columns with unknown headings count as tracked cells only if they are numbered. They may be misspelt."""
_NO_CELL = re.compile(
    r"(?<![a-z])(mean|average|avg|median|sd|std|sem|sum|total|background|bg|blank|temp(erature)?|frame)(?![a-z])",
    re.IGNORECASE,
)
"""A heading with one of these words is of a summary, or of something else that was recorded beside the cells."""


class Censoring(IntEnum):
    """What a table says of a measurement: that it has the stated value, or only that it lies on one side of it."""

    BELOW = -2
    AT_MOST = -1
    NONE = 0
    AT_LEAST = 1
    ABOVE = 2

    def with_value(self, value: float) -> str:
        """The measurement in the words of a message, such as "below 0.1"."""
        return f"{self.name.lower().replace('_', ' ')} " * bool(self) + f"{value:g}"


_CENSORING = {"<": Censoring.BELOW, "<=": Censoring.AT_MOST, ">=": Censoring.AT_LEAST, ">": Censoring.ABOVE}


class Column(NamedTuple):
    """Values of one observable, by row of the table. A blank is NaN."""

    observable: str
    values: _Floats
    sds: _Floats
    censoring: NDArray[np.int8]
    """The `Censoring` of each value. The value of a censored measurement is its limit."""
    place: int = 0
    """The index of the sheet's column that has the values."""
    sd_place: int = 0
    cell: str = ""
    """The heading, in a table that has a column for each tracked cell."""

    def picked(self, rows: NDArray[Any]) -> "Column":
        return self._replace(values=self.values[rows], sds=self.sds[rows], censoring=self.censoring[rows])


class Source(NamedTuple):
    """Where measurements were read, so that conditions can be read beside them and an error can name a cell."""

    sheet: Sheet
    """It has the same rows as the measurements."""
    is_long: bool
    initial_values: dict[int, str]
    """The symbol that each column such as "init(X)" sets, by the column's index."""
    other_symbols: dict[int, str]
    """The same for the columns of the long form that are headed by a bare symbol."""

    def cell(self, row: Any, place: int) -> str:
        """The start of a sentence that names a cell."""
        return f"The cell at {self.sheet.cell_location(self.sheet.rows[row], place)}"


class Measurements(NamedTuple):
    times: _Floats
    """Infinity means at rest."""
    columns: list[Column]
    """An observable has several columns if its replicates stand side by side."""
    cells: list[str] | None = None
    """The label of each row's cell."""
    replicates: list[str] | None = None
    """The label of each row's replicate."""

    @property
    def observables(self) -> list[str]:
        return sorted({one.observable for one in self.columns})

    def without(self, observable: str) -> "Measurements":
        return self._replace(columns=[one for one in self.columns if one.observable != observable])

    def picked(self, rows: NDArray[np.intp]) -> "Measurements":
        """These rows, without the columns that are blank in all of them."""
        columns = [one.picked(rows) for one in self.columns]
        cells, replicates = (one and [one[row] for row in rows] for one in (self.cells, self.replicates))
        measured = [one for one in columns if not np.isnan(one.values).all()]
        return Measurements(self.times[rows], measured, cells, replicates)

    def of(self, observable: str) -> tuple[_Floats, _Floats, _Floats]:
        """The observable's times, values and SDs, sorted so that the order of the table's rows does not matter."""
        times, values, sds, _ = self._sorted(observable)
        return times, values, sds

    def censoring_of(self, observable: str) -> NDArray[np.int8]:
        """The `Censoring` of each value, in the order of `of`."""
        return np.asarray(self._sorted(observable)[3], np.int8)

    def _sorted(self, observable: str) -> _Floats:
        own = (one for one in self.columns if one.observable == observable)
        rows = np.concatenate([np.c_[self.times, one.values, one.sds, one.censoring] for one in own])
        rows = rows[~np.isnan(rows[:, 1])]
        return np.asarray(rows[np.lexsort(rows.T[::-1])].T)


class GroupName(str):
    """The conditions of a group in words, such as "dose = 10", with their numbers for the axis of a plot."""

    conditions: Mapping[str, float]
    """By heading, such as "dose" or "init(X)"."""

    def __new__(cls, conditions: Mapping[str, float]) -> "GroupName":
        name = super().__new__(cls, ", ".join(f"{key} = {value:.12g}" for key, value in conditions.items()))
        name.conditions = conditions
        return name

    def __reduce__(self) -> tuple[type["GroupName"], tuple[Mapping[str, float]]]:
        return GroupName, (self.conditions,)


class Group(NamedTuple):
    """The rows of a table that have the same conditions, and so are one experiment."""

    name: str
    """A `GroupName`, which is empty if the table has no conditions."""
    conditions: dict[str, float]
    """The values that this experiment gives to symbols of the model, as `with_values` takes them."""
    data: Measurements
    """It lacks the observables that were not measured in this experiment."""


def read_table(
    data: Any,
    known: Collection[str],
    declared_unit: str = "",
    *,
    may_lack_times: bool = False,
    tracked: Collection[str] | None = None,
    needs_all_sds: bool = True,
) -> tuple[Measurements, Source]:
    """Reads and checks a DataFrame or a table's file.

    `known` are the names that can be measured, and `declared_unit` is the model's unit of time. If the table
    `may_lack_times` and does, all its times are infinite. A table of tracked cells may have a column for each cell,
    if only one observable is `tracked`. Only a fit `needs_all_sds` of an observable that has any.
    """
    sheet = _as_sheet(data, partial(_is_known_heading, known) if may_lack_times else None)
    lowered = [before_brackets(one).lower() for one in sheet.headings]
    time = _time_column(sheet, known, may_lack_times)
    is_long = "observable" in lowered and "observable" not in known
    symbols = () if is_long else known
    others = [
        index for index in range(len(lowered)) if index != time and not _is_metadata(sheet, index, symbols)
    ]
    initial_values = _initial_value_columns(sheet, others, known)
    others = [index for index in others if index not in initial_values]
    other_symbols = _symbols_beside_long_form(sheet, others, lowered, known) if is_long else {}
    of_cells = [] if is_long or tracked is None else _read_cell_columns(sheet, others, known, tracked)
    taken = {place for one in of_cells for place in (one.place, one.sd_place or one.place)}
    others = [index for index in others if index not in taken]
    columns = _read_long_form(sheet, lowered, known) if is_long else _read_wide_form(sheet, others, known)
    columns += of_cells
    measured = [one for one in columns if not np.isnan(one.values).all()]
    if not measured:
        raise ModelError(f"{sheet.title} has no measurements. Beside `time`, give a column for each symbol.")
    if empty := sorted({one.observable for one in columns} - {one.observable for one in measured}):
        warn(f"{sheet.title} has no value for {listing(empty)}, which is left out. Fill it in, or remove it.")
    used = np.flatnonzero(~np.isnan([one.values for one in measured]).all(axis=0))
    times = np.full(len(sheet.rows), np.inf)
    if time is None:
        _warn_of_unheaded_times(data, sheet)
    else:
        times = np.array(sheet.times_or_infinity(time, declared_unit))
        for row in used[np.isnan(times[used])][:1]:
            raise ModelError(
                f"The time at {sheet.cell_location(sheet.rows[row], time)} is missing. Give every row its time."
            )
        _warn_of_unread_dates(sheet, time, times, symbols)

    if (
        tracked is not None
        and (naming := [one for one in sheet.headings if CELL.fullmatch(one) and one not in symbols])[1:]
    ):
        raise ModelError(
            f"{sheet.title} has the columns {listing(naming)}. Keep only the one that tells the series apart."
        )

    def labels(kind: re.Pattern[str]) -> list[str] | None:
        for index, heading in enumerate(sheet.headings):
            if kind.fullmatch(heading) and heading not in symbols:
                return ["" if is_missing(one) else one for one in sheet.labels(index)]
        return None

    measurements = Measurements(times, measured, labels(CELL), labels(REPLICATE)).picked(used)
    for name in measurements.observables:
        _check_values_and_sds(name, *measurements.of(name), needs_all_sds)
    of_used = sheet._replace(rows=[sheet.rows[row] for row in used])
    return measurements, Source(of_used, is_long, initial_values, other_symbols)


def _as_sheet(data: Any, is_heading: Callable[[str], bool] | None) -> Sheet:
    if isinstance(data, str | os.PathLike):
        return read_sheet(data, is_heading)
    if isinstance(data, pandas.Series) and data.name is not None:
        data = data.to_frame()
    if not isinstance(data, pandas.DataFrame):
        raise ModelError(
            f"The data are a {type(data).__name__}. Give a pandas DataFrame, or the path of a CSV, TSV or xlsx file. "
            "The order is model, data, bounds."
        )
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    return sheet_of(data.reset_index(named) if named else data)


def _is_known_heading(known: Collection[str], text: str) -> bool:
    is_long_form = before_brackets(text).lower() in _LONG_FORM[:2]
    return is_long_form or is_label(text) or bool(_symbol_in_heading(text, known))


def _time_column(sheet: Sheet, known: Collection[str], may_lack_times: bool) -> int | None:
    timed = time_columns(sheet.headings, known)
    if not timed and may_lack_times and any(sheet.headings):
        return None
    if len(timed) != 1:
        found = f"the headings {listing(sheet.headings)}" if any(sheet.headings) else "no headings"
        at_rest = " For a steady state, the time is inf." * (not timed and any(sheet.headings))
        raise ModelError(f"{sheet.title} needs exactly one column headed 'time'. It has {found}.{at_rest}")
    return timed[0]


def _is_metadata(sheet: Sheet, index: int, symbols: Collection[str]) -> bool:
    """Whether the column has labels, remarks, the day of the experiment, or the index that pandas and R write."""
    heading = sheet.headings[index]
    if not index and heading in ("", "Unnamed: 0"):
        names = [row.cells[0] for row in sheet.rows if row.cells[0]]
        if not all(map(str.isdigit, names)) and len(set(names)) > 1 and len(set(names)) < len(names):
            warn(
                f"{sheet.title} has {listing(dict.fromkeys(names), 3)} in a first column without a heading, which is "
                "left out. If they are replicates, head it 'replicate'. If they are groups, give their values "
                "under the name of a constant of the model."
            )
        return True
    is_date = time_heading(heading) == TimeHeading.DATE
    return heading not in symbols and (is_label(heading) or is_remark(heading) or is_date)


def _warn_of_unheaded_times(data: Any, sheet: Sheet) -> None:
    """Warns if the rows of a table without times have only a few distinct names, as they would if those were times."""
    if not sheet.path:
        names = [*map(str, data.index)] if data.index.names == [None] else []
    else:
        names = [row.cells[0] for row in sheet.rows if not sheet.headings[0]]
    if 0 < _LEAST_ROWS_PER_TIME * len(set(names)) <= len(names):
        warn(
            f"{sheet.title} has no column 'time', so its cells are taken to be at rest. If "
            f"{listing(dict.fromkeys(names), 3)} in its index or first column are times, head them 'time'. "
            "Otherwise remove them."
        )


def _warn_of_unread_dates(sheet: Sheet, time: int, times: _Floats, symbols: Collection[str]) -> None:
    """Warns if the times may be hours of the day, whose dates stand in another column.

    Beside plain numbers, dates only label replicates. But if those replicates start at different hours, they
    may be parts of one time course.
    """
    heading = sheet.headings[time]
    if (
        time_unit(heading) != "hours"
        or says_elapsed(heading)
        or not (np.isfinite(times).any() and times[np.isfinite(times)].max() <= 24)
        or sheet.has_times_of_day(time)
    ):
        return
    for index, other in enumerate(sheet.headings):
        is_date = time_heading(other) == TimeHeading.DATE and index != time and other not in symbols
        if is_date and pandas.Series(times).groupby(np.array(sheet.labels(index))).min().nunique() > 1:
            warn(
                f"{sheet.title} has its times in '{heading}', and '{other}' is only a label. If they are hours of the "
                "day, give the whole time in one column. Otherwise head them 'Elapsed time (h)'."
            )


def _initial_value_columns(sheet: Sheet, indices: list[int], known: Collection[str]) -> dict[int, str]:
    """The symbols of columns such as "init(X)"; and of "X (0)", unless an "X (1)" makes both replicates."""
    symbols = {}
    for index in indices:
        heading = sheet.headings[index]
        found = _INITIAL_VALUE.fullmatch(without_unit(heading)) or _INITIAL_VALUE.fullmatch(heading)
        is_replicate = heading.replace("(0)", "(1)") in set(sheet.headings) - {heading}
        if not found or heading in known or is_replicate:
            continue
        if (name := found[1] or found[2]) in known:
            symbols[index] = name
        elif found[1] and not sheet.is_empty(index) and not _symbol_in_heading(heading, known):
            raise ModelError(
                f"{sheet.title} has the column '{heading}', but no column can set '{name}'. {suggest(name, known)}"
            )
    return symbols


def _symbols_beside_long_form(
    sheet: Sheet, indices: list[int], lowered: list[str], known: Collection[str]
) -> dict[int, str]:
    """The symbols that head further columns of the long form. `lowered` are its bare headings in lower case."""
    symbols = {}
    for index in (index for index in indices if lowered[index] in _LONG_FORM or not sheet.is_empty(index)):
        heading = sheet.headings[index]
        if lowered[index] not in _LONG_FORM and (name := _symbol_in_heading(heading, known)):
            symbols[index] = name
        elif lowered[index] not in _LONG_FORM or lowered.count(lowered[index]) > 1:
            raise ModelError(
                f"{sheet.title} has an unknown or repeated column '{heading}'. With a column 'observable', it takes "
                "'time', 'value' and 'sd', once each, and conditions that are headed by a constant or by init(X)."
            )
    return symbols


def _read_long_form(sheet: Sheet, lowered: list[str], known: Collection[str]) -> list[Column]:
    """Reads a table with the columns `observable`, `value` and `sd`."""
    if "value" not in lowered:
        raise ModelError(f"{sheet.title} has a column 'observable', but none headed 'value'. Add it.")
    naming, value, *sd = (lowered.index(one) for one in _LONG_FORM if one in lowered)
    (whole,) = _read_columns(sheet, {value: ""}, {value: sd[0]} if sd else {})
    names, is_given = np.array(sheet.labels(naming)), ~np.isnan(whole.values)
    columns = []
    for name in map(str, dict.fromkeys(names[is_given | np.isin(names, [*known])])):
        if name not in known:
            where = sheet.cell_location(sheet.rows[np.argmax((names == name) & is_given)], naming)
            if not name:
                raise ModelError(f"The cell at {where} is blank. Name the observable in every row.")
            raise _unknown_name_error(f"The cell at {where} names", name, known)
        values, sds = np.where(names == name, [whole.values, whole.sds], np.nan)
        censoring = whole.censoring * (names == name)
        columns.append(whole._replace(observable=name, values=values, sds=sds, censoring=censoring))
    return columns


def _read_wide_form(sheet: Sheet, indices: list[int], known: Collection[str]) -> list[Column]:
    """Reads a table with a column for each observable, and pairs those with their columns of SDs."""
    measured, sd_columns = dict[int, str](), dict[str, list[int]]()
    spellings, empty = dict[str, str](), list[str]()
    for index in indices:
        heading = sheet.full_heading(index)
        subject = None if heading in known else subject_of_sd(heading)
        if index - 1 in measured and not _symbol_in_heading(heading, known) and is_bare_sd(heading):
            subject = measured[index - 1]
        if not any(row.cells[index] for row in sheet.rows):
            empty += filter(None, [None if subject else _symbol_in_heading(heading, known)])
        elif subject and (name := _symbol_in_heading(subject, known)):
            sd_columns.setdefault(name, []).append(index)
        elif name := _symbol_in_heading(heading, known):
            measured[index] = name
            if without_copy_suffix(first := spellings.setdefault(name, heading)) != without_copy_suffix(
                heading
            ):
                raise ModelError(
                    f"{sheet.title} has the columns '{first}' and '{heading}'. If they are replicates, head both "
                    f"alike. Head standard deviations '{name}-sd', and remove anything else."
                )
        elif is_bare_sd(heading):
            raise ModelError(
                f"{sheet.title} has the column '{heading}', which follows no measurements. Put their symbol in its "
                "heading, as in 'X SD'."
            )
        elif not heading:
            raise ModelError(
                f"{sheet.title} has no heading for column {index + 1}. Head it with its symbol, or remove it."
            )
        else:
            raise _unknown_name_error(f"{sheet.title} has the column", heading, known)
    sd_of: dict[int, int] = {}
    for name, own in sd_columns.items():
        owners = [index for index in measured if measured[index] == name]
        if not owners or len(own) not in (1, len(owners)):
            raise ModelError(
                f"{sheet.title} has {len(owners)} columns of '{name}', and {len(own)} of its SD. Give one "
                "column of SDs for all of them, or one for each."
            )
        sd_of |= dict(zip(owners, own * len(owners), strict=False))
    blank = np.full(len(sheet.rows), np.nan)
    unmeasured = [Column(name, blank, blank, np.zeros(len(blank), np.int8)) for name in empty]
    return _read_columns(sheet, measured, sd_of) + unmeasured


def _read_cell_columns(
    sheet: Sheet, indices: list[int], known: Collection[str], observables: Collection[str]
) -> list[Column]:
    """Reads the columns that are each one tracked cell. There are none if a column is headed by an observable."""
    headings = {index: sheet.full_heading(index) for index in indices}
    symbols = {index: _symbol_in_heading(subject_of_sd(one) or one, known) for index, one in headings.items()}
    unknown = {index: heading for index, heading in headings.items() if heading and not symbols[index]}
    cells = {
        index: heading
        for index, heading in unknown.items()
        if not (subject_of_sd(heading) or _NO_CELL.search(heading))
    }
    numbered = {index: heading for index, heading in cells.items() if re.search(r"\d", heading)}
    # A heading without a number among numbered ones, such as "mean", is no cell.
    cells = numbered if 2 * len(numbered) > len(cells) or len(cells) < _FEWEST_NAMED_CELLS else cells
    measured = {symbols[index] for index in indices if not subject_of_sd(headings[index])}
    if not cells or measured & {*observables}:
        return []
    if len(observables) != 1:
        if len(cells) == 1 or any(symbols.values()):
            return []
        raise ModelError(
            f"{sheet.title} has the columns {listing(cells.values(), 3)}. If each is a cell, say what they measured by "
            'one observable, as in observables={"signal": "normal(P, 60)"}. With several observables, give each a '
            "column, and name the cells in a column headed 'cell'."
        )
    sds = {subject_of_sd(heading): index for index, heading in unknown.items() if index not in cells}
    sd_of = {index: sds[heading] for index, heading in cells.items() if heading in sds}
    columns = _read_columns(sheet, dict.fromkeys(cells, *observables), sd_of)
    return [one._replace(cell=cells[one.place]) for one in columns]


def _read_columns(sheet: Sheet, observables: dict[int, str], sd_of: dict[int, int]) -> list[Column]:
    """Reads the columns with these indices, each with the column of its SDs if it has one."""
    plain, limits = sheet.without_limits(*observables)
    used = [*observables, *sd_of.values()]
    numbers = dict(
        zip(used, np.array(plain.with_merged_cells_filled(*sd_of.values()).numbers(*used)), strict=True)
    )
    censoring = {index: np.zeros(len(sheet.rows), np.int8) for index in observables}
    for (row, index), (relation, limit) in limits.items():
        numbers[index][row], censoring[index][row] = limit, _CENSORING[relation]
    blank = np.full(len(sheet.rows), np.nan)
    return [
        Column(
            name,
            numbers[index],
            numbers[sd_of[index]] if index in sd_of else blank,
            censoring[index],
            index,
            sd_of.get(index, 0),
        )
        for index, name in observables.items()
    ]


def _symbol_in_heading(heading: str, known: Collection[str]) -> str | None:
    spellings = (heading, without_copy_suffix(heading), without_unit(without_copy_suffix(heading)))
    if found := next((one for one in spellings if one in known), None):
        return found
    # A heading may space a selected formula in any way.
    formulas = {one.replace(" ", ""): one for one in known if " " in one}
    return next(filter(None, (formulas.get(one.replace(" ", "")) for one in spellings)), None)


def _unknown_name_error(where: str, name: str, known: Collection[str]) -> ModelError:
    return ModelError(
        f"{where} '{name}', which is neither a symbol of the model nor an observable. {suggest(name, known)} "
        f"Otherwise remove it, or define it as an observable. A column of remarks may be headed 'notes'."
    )


def _check_values_and_sds(
    name: str, times: _Floats, values: _Floats, sds: _Floats, needs_all_sds: bool
) -> None:
    for time in times[np.isinf(values) | np.isinf(sds)][:1]:
        raise ModelError(f"A measurement of '{name}' at time {time:g} is infinite. Remove it.")
    for time, sd in np.c_[times, sds][(sds < 0) | ((sds == 0) & needs_all_sds)][:1]:
        raise ModelError(
            f"The SD of '{name}' at time {time:g} is {sd:g}. Give SDs above zero, or none to have one estimated."
        )
    for time in times[np.isnan(sds) & ~np.isnan(sds).all() & needs_all_sds][:1]:
        raise ModelError(
            f"'{name}' has SDs, but none at time {time:g}. Fill it in, or remove them all to have one estimated."
        )
