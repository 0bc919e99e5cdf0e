"""The rows of a measured input, from a pandas Series or a table's file."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ModelError, listing
from .spreadsheets import Sheet, bare, is_time_heading, read_sheet

MOST_ROWS = 200_000
_Floats = NDArray[np.float64]


def input_rows(name: str, source: Any) -> tuple[_Floats, _Floats]:
    """Rising times, and a finite value for each."""
    if isinstance(source, str | os.PathLike):
        sheet = read_sheet(source)
        _require_few(name, len(sheet.rows))
        times, values = np.array(sheet.numbers(*_columns(sheet, name)))
        return _checked(name, times, values, lambda row: f"line {sheet.rows[row].line} of '{source}'")
    if not (hasattr(source, "to_numpy") and hasattr(source, "index") and np.ndim(source) == 1):
        raise ModelError(
            f"The input for '{name}' is a {type(source).__name__}. Give a table's path, or a pandas Series whose "
            'index is the time, such as frame.set_index("time")["u"].'
        )
    _require_few(name, len(source))
    times, values = (
        _as_numbers(name, part, what) for part, what in ((source.index, "index"), (source, "values"))
    )
    return _checked(name, times, values, lambda row: f"row {row + 1}")


def _as_numbers(name: str, part: Any, what: str) -> _Floats:
    try:
        if part.dtype.kind not in "mMc":
            return np.array(part.to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"The input for '{name}' has {part.dtype} in its {what}. Give plain numbers, in the model's units."
    )


def _require_few(name: str, rows: int) -> None:
    if not 0 < rows <= MOST_ROWS:
        raise ModelError(f"The input for '{name}' has {rows:,} rows. Give from 1 to {MOST_ROWS:,}.")


def _columns(sheet: Sheet, name: str) -> tuple[int, int]:
    """Those of the times and of the values."""
    headings, columns = sheet.headings, range(len(sheet.headings))
    timed = [one for one in columns if is_time_heading(headings[one]) and bare(headings[one]) != name]
    timed = [one for one in timed if not one or bare(headings[one]) != "T"]  # That is a temperature.
    timed = [one for one in timed if len(bare(headings[one])) > 1] or timed
    named = [one for one in columns if bare(headings[one]).strip("[]") == name.strip("[]")]
    named = named or [one for one in columns if bare(headings[one]).lower() == name.lower()]
    if len(columns) == 2 and len(timed) < 2:
        time = timed[0] if timed else 1 if named == [0] else 0
        return time, 1 - time
    others = named or [one for one in columns if headings[one] and one not in timed]
    if len(timed) != 1 or len(others) != 1:
        raise ModelError(
            f"It is unclear which columns of '{sheet.path}' are the input for '{name}': it has {len(columns)}, headed "
            f"{listing(headings)}. Head one 'time' and one '{name}'."
        )
    return timed[0], others[0]


def _checked(
    name: str, times: _Floats, values: _Floats, place: Callable[[int], str]
) -> tuple[_Floats, _Floats]:
    for column, what in ((times, "time"), (values, "value")):
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise ModelError(
                f"The input for '{name}' has a gap: {place(int(row))} has no finite {what}. "
                "Fill it in, or remove that row."
            )
    for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        raise ModelError(
            f"The times of the input for '{name}' must rise, but {times[row]:g} follows {times[row - 1]:g} at "
            f'{place(int(row))}. Sort the rows, with each time once. For jumps, give interpolation="previous".'
        )
    return times, values
