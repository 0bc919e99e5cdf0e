"""The rows of a measured input, from a pandas Series or a table's file."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.errors import ModelError, listing, warn
from .clocks import is_clock_or_date
from .headings import (
    CELL,
    SD_ALONE,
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
)
from .sheets import Sheet, is_missing, sheet_of
from .spreadsheets import read_sheet

_MOST_INPUT_ROWS = 200_000
_Floats = NDArray[np.float64]


def input_rows(name: str, source: Any, declared_unit: str = "") -> tuple[_Floats, _Floats]:
    """Returns an input's times, which rise, and a finite value for each. `declared_unit` is the model's unit
    of time.
    """
    if isinstance(source, str | os.PathLike):
        sheet = read_sheet(source)
        _require_row_count(name, len(sheet.rows))
        time, value = _time_and_value_columns(sheet, name)
        _check_other_times(sheet, name, time, value)
        return _from_sheet(name, sheet, time, value, declared_unit)
    if not (hasattr(source, "to_numpy") and hasattr(source, "index") and np.ndim(source) == 1):
        raise ModelError(
            f"The input for '{name}' is a {type(source).__name__}. Give a table's path, or a pandas Series whose "
            'index is the time, such as frame.set_index("time")["u"].'
        )
    _require_row_count(name, len(source))
    index = source.index
    if (
        source.name is not None
        and index.name is None
        and len(index) > 1
        and type(index).__name__ == "RangeIndex"
    ):
        warn(
            f"The input for '{name}' is a column whose index only numbers its rows, and those numbers are taken as "
            f'the times. If another column has the times, give frame.set_index("time")[{source.name!r}].'
        )
    if index.dtype.kind in "iuf" and source.dtype.kind in "iufb":
        times, values = (np.array(part.to_numpy(float, na_value=np.nan)) for part in (index, source))
        return _checked(name, times, values, lambda row: f"row {row + 1}")
    frame = source.to_frame(name).reset_index(drop=True)
    frame.insert(0, str(index.name or "time"), index.to_flat_index(), allow_duplicates=True)
    return _from_sheet(name, sheet_of(frame), 0, 1, declared_unit)


def _from_sheet(
    name: str, sheet: Sheet, time: int, value: int, declared_unit: str
) -> tuple[_Floats, _Floats]:
    sheet = sheet.with_merged_cells_filled(time, value)
    # A row with neither a time nor a value holds only a remark.
    rows = [row for row in sheet.rows if row.cells[time] or row.cells[value]]
    _require_row_count(name, len(rows))
    sheet = sheet._replace(rows=rows)
    times, values = np.array([sheet.times(time, declared_unit), *sheet.numbers(value)])
    return _checked(name, times, values, lambda row: sheet.row_location(rows[row]))


def _require_row_count(name: str, rows: int) -> None:
    if not 0 < rows <= _MOST_INPUT_ROWS:
        raise ModelError(f"The input for '{name}' has {rows:,} rows. Give from 1 to {_MOST_INPUT_ROWS:,}.")


def _time_and_value_columns(sheet: Sheet, name: str) -> tuple[int, int]:
    """The indices of the column of times and the column of values. Warns if they had to be guessed."""
    headings = [*map(sheet.full_heading, range(len(sheet.headings)))]
    candidates = [
        one for one, heading in enumerate(headings) if heading == name or not _is_sd_label_or_remark(heading)
    ]
    subjects = {one: before_brackets(without_copy_suffix(headings[one])) for one in candidates}
    named = [one for one in candidates if subjects[one].strip("[]") == name.strip("[]")]
    named = named or [one for one in candidates if subjects[one].lower() == name.lower()]
    if len(named) > 1:  # "u" comes before "u-mean" and "u.1".
        named = [one for one in named if before_brackets(headings[one]) == subjects[one]] or named
    # If no other column could hold the values, "cell number" is a count and "Se" is selenium, not a label or an
    # SE.
    if not named and len(candidates) < 2:
        candidates = [
            one
            for one, heading in enumerate(headings)
            if not is_remark(heading) and subject_of_sd(heading) not in (name, *headings)
        ]
    empty = [one for one in candidates if one not in named and sheet.is_empty(one)]
    candidates = [one for one in candidates if one not in empty]
    timed = [one for one in time_columns(headings, [name]) if one not in named]
    # After the first column, T is a temperature.
    timed = [one for one in timed if not one or before_brackets(headings[one]) != "T"]
    is_guessed = not timed and len(candidates) == 2
    if is_guessed:
        timed = [one for one in candidates if one not in named][:1]
    others = [one for one in candidates if one not in timed]
    values = named or (others if len(others) == 1 else [one for one in others if headings[one]])
    if len(timed) != 1 or len(values) != 1:
        raise ModelError(
            f"It is unclear which columns of '{sheet.path}' are the input for '{name}': it has {len(headings)}, headed "
            f"{listing(headings)}. Head one 'time' and one '{name}'."
        )
    (time,), (value,) = timed, values
    has_time_unit = time_unit(headings[time]) or (sheet.units and time_unit(sheet.units[time]))
    has_rival = empty or any(CELL.fullmatch(one) for one in headings if one != headings[value])
    if (is_guessed and headings[time] and not has_time_unit) or (has_rival and not named):
        warn(
            f"The input for '{name}' takes its times from the column '{headings[time]}' of '{sheet.path}', and its "
            f"values from '{headings[value]}'. Head the right ones 'time' and '{name}'."
        )
    return time, value


def _check_other_times(sheet: Sheet, name: str, time: int, value: int) -> None:
    """Refuses, or warns of, a time that is split over two columns such as "day" and "hour", since only one is read."""
    heading, is_of_day = sheet.headings[time], sheet.has_times_of_day(time)
    stamps = (row.cells[time].removesuffix("00:00:00") for row in sheet.rows)
    has_clock = any(":" in one and is_clock_or_date(one) for one in stamps)
    if says_elapsed(heading) or (has_clock and not is_of_day):  # The column has the whole time.
        return
    is_sure = time_heading(heading) >= TimeHeading.LETTER
    for column, other in enumerate(sheet.headings):
        kind = time_heading(other)
        is_symbol = before_brackets(other) == "T" or (
            is_sure and not is_of_day and kind == TimeHeading.ABBREVIATED_UNIT
        )
        if column in (time, value) or not kind or is_symbol:
            continue
        is_read = kind == TimeHeading.DATE and (is_of_day or time_unit(heading) == "days")
        if is_read or len({row.cells[column] for row in sheet.rows if not is_missing(row.cells[column])}) < 2:
            continue
        both = f"The input for '{name}' has times in the columns '{heading}' and '{other}' of '{sheet.path}'"
        remedy = "Give the whole time in one column headed 'time', and remove the other."
        if is_of_day or not is_sure:
            raise ModelError(f"{both}. {remedy}")
        warn(f"{both}, and only '{heading}' is read. {remedy}")


def _is_sd_label_or_remark(heading: str) -> bool:
    """Whether a column has something else than times or values of an input."""
    return (
        bool(subject_of_sd(heading) or SD_ALONE.fullmatch(heading)) or is_label(heading) or is_remark(heading)
    )


def _checked(
    name: str, times: _Floats, values: _Floats, locate: Callable[[int], str]
) -> tuple[_Floats, _Floats]:
    for column, what in ((times, "time"), (values, "value")):
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise ModelError(
                f"The input for '{name}' has a gap: {locate(int(row))} has no finite {what}. "
                "Fill it in, or remove that row."
            )
    for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        raise ModelError(
            f"The times of the input for '{name}' must rise, but {times[row]:g} follows {times[row - 1]:g} at "
            f'{locate(int(row))}. Sort the rows, with each time once. For jumps, give interpolation="previous".'
        )
    return times, values
