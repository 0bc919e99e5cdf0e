"""Measurements from a table, in the wide or the long form."""

import os
import re
from collections.abc import Collection
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from ...network.numeric import Floats
from ...support.errors import ModelError, listing, suggest, warn
from ...tables.headings import (
    CELL,
    REPLICATE,
    TimeHeading,
    before_brackets,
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
from ...tables.sheets import Sheet, is_missing, sheet_of
from ...tables.spreadsheets import read_sheet

ONE_EXPERIMENT = (
    "A table is one experiment. Fit each group on its own, with its value set in the model by with_values or --set. "
    "To fit the groups together, write them as the conditions of a PEtab problem."
)
"""The advice for a table that tries to hold several conditions."""
_INITIAL_VALUE = re.compile(r"init(?:ial)?\s*\(\s*(.+?)\s*\)|(.+?)\s*\(\s*(?:t ?= ?)?0\s*\)", re.IGNORECASE)
"""Headings such as "init(X)" and "X (t=0)", which try to set an initial value."""


class Column(NamedTuple):
    """Values of one observable, by row of the table. A blank is NaN."""

    observable: str
    values: Floats
    sds: Floats
    censoring: NDArray[np.int8]
    """The `Censoring` of each value. The value of a censored measurement is its limit."""


class Measurements(NamedTuple):
    times: Floats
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

    def of(self, observable: str) -> tuple[Floats, Floats, Floats]:
        """The observable's times, values and SDs, sorted so that the order of the table's rows does not matter."""
        own = [np.c_[self.times, one.values, one.sds] for one in self.columns if one.observable == observable]
        rows = np.concatenate(own)
        rows = rows[~np.isnan(rows[:, 1])]
        times, values, sds = rows[np.lexsort(rows.T[::-1])].T
        return times, values, sds


class Group(NamedTuple):
    """The rows of a table that have the same conditions, and so are one experiment."""

    name: str
    """The conditions in words, such as "dose = 10". Empty if the table has none."""
    conditions: dict[str, float]
    """The values that this experiment gives to symbols of the model, as `with_values` takes them."""
    data: Measurements


def read_measurements(data: Any, known: Collection[str], declared_unit: str = "") -> Measurements:
    """Reads and checks a DataFrame or a table's file.

    `known` are the names that can be measured, and `declared_unit` is the model's unit of time.
    """
    sheet = _as_sheet(data)
    lowered = [before_brackets(one).lower() for one in sheet.headings]
    time = _time_column(sheet, known)
    is_long = "observable" in lowered and "observable" not in known
    symbols = () if is_long else known
    others = [
        index for index in range(len(lowered)) if index != time and not _is_metadata(sheet, index, symbols)
    ]
    _refuse_initial_values(sheet, others, known)
    columns = (
        _read_long_form(sheet, others, lowered, known) if is_long else _read_wide_form(sheet, others, known)
    )
    measured = [one for one in columns if not np.isnan(one.values).all()]
    if not measured:
        raise ModelError(f"{sheet.title} has no measurements. Beside `time`, give a column for each symbol.")
    if empty := sorted({one.observable for one in columns} - {one.observable for one in measured}):
        warn(f"{sheet.title} has no value for {listing(empty)}, which is left out. Fill it in, or remove it.")
    times = np.array(sheet.times(time, declared_unit))
    is_used = np.ravel(~np.isnan([one.values for one in measured]).all(axis=0))
    for row in np.flatnonzero(is_used & ~np.isfinite(times))[:1]:
        raise ModelError(
            f"The time at {sheet.cell_location(sheet.rows[row], time)} is missing. Give every row its time."
        )

    _warn_of_unread_dates(sheet, time, times, symbols)

    def labels(kind: re.Pattern[str]) -> list[str] | None:
        for index, heading in enumerate(sheet.headings):
            if kind.fullmatch(heading) and heading not in symbols:
                return ["" if is_missing(one) else one for one in compress(sheet.labels(index), is_used)]
        return None

    measurements = Measurements(
        times[is_used],
        [
            Column(name, values[is_used], sds[is_used], sides[is_used])
            for name, values, sds, sides in measured
        ],
        labels(CELL),
        labels(REPLICATE),
    )
    for name in measurements.observables:
        _check_values_and_sds(name, *measurements.of(name))
    return measurements


def _as_sheet(data: Any) -> Sheet:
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


def _time_column(sheet: Sheet, known: Collection[str]) -> int:
    timed = time_columns(sheet.headings, known)
    if len(timed) != 1:
        found = f"the headings {listing(sheet.headings)}" if any(sheet.headings) else "no headings"
        raise ModelError(f"{sheet.title} needs exactly one column headed 'time'. It has {found}.")
    return timed[0]


def _is_metadata(sheet: Sheet, index: int, symbols: Collection[str]) -> bool:
    """Whether the column has labels, remarks, the day of the experiment, or the index that pandas and R write."""
    heading = sheet.headings[index]
    if not index and heading in ("", "Unnamed: 0"):
        names = [row.cells[0] for row in sheet.rows if row.cells[0]]
        if not all(map(str.isdigit, names)) and len(set(names)) > 1 and len(set(names)) < len(names):
            warn(
                f"{sheet.title} has {listing(dict.fromkeys(names), 3)} in a first column without a heading, which is "
                "left out. If they are replicates, head it 'replicate'. If they are conditions, fit each on its own."
            )
        return True
    is_date = time_heading(heading) == TimeHeading.DATE
    return heading not in symbols and (is_label(heading) or is_remark(heading) or is_date)


def _warn_of_unread_dates(sheet: Sheet, time: int, times: Floats, symbols: Collection[str]) -> None:
    """Warns if the times may be hours of the day, whose dates stand in another column.

    Beside plain numbers, dates only label replicates. But if those replicates start at different hours, they
    may be parts of one time course.
    """
    heading = sheet.headings[time]
    if (
        time_unit(heading) != "hours"
        or says_elapsed(heading)
        or np.nanmax(times) > 24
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


def _refuse_initial_values(sheet: Sheet, indices: list[int], known: Collection[str]) -> None:
    """Refuses a column such as "X (0)", unless there is an "X (1)" too, which makes both replicates."""
    for heading in (sheet.headings[index] for index in indices):
        found = _INITIAL_VALUE.fullmatch(heading) or _INITIAL_VALUE.fullmatch(without_unit(heading))
        is_replicate = heading.replace("(0)", "(1)") in set(sheet.headings) - {heading}
        if found and heading not in known and (name := found[1] or found[2]) in known and not is_replicate:
            raise ModelError(
                f"{sheet.title} has the column '{heading}', but a column cannot set the initial value of '{name}'. "
                f"{ONE_EXPERIMENT}"
            )


def _read_long_form(
    sheet: Sheet, indices: list[int], lowered: list[str], known: Collection[str]
) -> list[Column]:
    """Reads a table with the columns `observable`, `value` and `sd`. `lowered` are its bare headings in lower case."""
    parts = ["observable", "value", "sd"]
    for index in (index for index in indices if lowered[index] in parts or not sheet.is_empty(index)):
        if lowered[index] not in parts or lowered.count(lowered[index]) > 1:
            heading = sheet.headings[index]
            raise ModelError(
                f"{sheet.title} has an unknown or repeated column '{heading}'. With a column 'observable', it "
                f"takes 'time', 'value' and 'sd', once each."
                f"{f' {ONE_EXPERIMENT}' * bool(_symbol_in_heading(heading, known))}"
            )
    if "value" not in lowered:
        raise ModelError(f"{sheet.title} has a column 'observable', but none headed 'value'. Add it.")
    naming, value, *sd = (lowered.index(one) for one in parts if one in lowered)
    values, *given = np.array(sheet.with_merged_cells_filled(*sd).numbers(value, *sd))
    sds, names = given[0] if given else values * np.nan, np.array(sheet.labels(naming))
    columns = []
    for name in map(str, dict.fromkeys(names[~np.isnan(values) | np.isin(names, [*known])])):
        if name not in known:
            where = sheet.cell_location(sheet.rows[np.argmax((names == name) & ~np.isnan(values))], naming)
            if not name:
                raise ModelError(f"The cell at {where} is blank. Name the observable in every row.")
            raise _unknown_name_error(f"The cell at {where} names", name, known)
        own_values, own_sds = np.where(names == name, [values, sds], np.nan)
        columns.append(Column(name, own_values, own_sds, np.zeros(len(values), np.int8)))
    return columns


def _read_wide_form(sheet: Sheet, indices: list[int], known: Collection[str]) -> list[Column]:
    """Reads a table with a column for each observable, and pairs those with their columns of SDs."""
    measured, sd_columns = dict[int, str](), dict[str, list[int]]()
    spellings, empty = dict[str, str](), list[str]()
    for index in indices:
        heading = sheet.full_heading(index)
        subject = None if heading in known else subject_of_sd(heading)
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
    used = [*measured, *sd_of.values()]
    numbers = dict(
        zip(used, np.array(sheet.with_merged_cells_filled(*sd_of.values()).numbers(*used)), strict=True)
    )
    blank = np.full(len(sheet.rows), np.nan)
    return [
        Column(
            name,
            numbers[index],
            numbers[sd_of[index]] if index in sd_of else blank,
            np.zeros(len(blank), np.int8),
        )
        for index, name in measured.items()
    ] + [Column(name, blank, blank, np.zeros(len(blank), np.int8)) for name in empty]


def _symbol_in_heading(heading: str, known: Collection[str]) -> str | None:
    spellings = (heading, without_copy_suffix(heading), without_unit(without_copy_suffix(heading)))
    return next((one for one in spellings if one in known), None)


def _unknown_name_error(where: str, name: str, known: Collection[str]) -> ModelError:
    return ModelError(
        f"{where} '{name}', which is neither a symbol of the model nor an observable. {suggest(name, known)} "
        f"Otherwise remove it, or define it as an observable. A column of remarks may be headed 'notes'."
    )


def _check_values_and_sds(name: str, times: Floats, values: Floats, sds: Floats) -> None:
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
