"""A table as rows of text under headings, and the numbers, times and labels that its columns hold."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ..support.errors import ModelError, listing, warn
from .clocks import (
    elapsed,
    first_after_midnight,
    is_clock_or_date,
    is_date,
    may_be_times_of_day,
    restart_each_day,
)
from .headings import SECONDS_IN, TimeHeading, is_remark, says_elapsed, time_heading, time_unit
from .workbooks import UNCOMPUTED, Worksheet, cell_text

_MISSING_VALUES = {"", "na", "n/a", "nan", "nat", "null", "none", "#n/a", ".", "-", "--", "\u2013", "\u2014"}
_DIGITS_BY_DECIMAL_MARK = {
    ".": r"(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?)",
    ",": r"(\d+,?\d*|,\d+|[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?)",
}
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(rf"[-+]?{pattern}([eE][-+]?\d+)?", re.ASCII)
    for mark, pattern in _DIGITS_BY_DECIMAL_MARK.items()
}
LIMIT = re.compile(r"(<=|>=|<|>) *([-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?)", re.ASCII)
"""A value that is only known to lie on one side of a number, such as "<0.1", after `plain_relations`."""
_RELATIONS = str.maketrans(
    {"\uff1c": "<", "\uff1e": ">", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    | dict.fromkeys("\u2264\u2266\u2a7d", "<=")
    | dict.fromkeys("\u2265\u2267\u2a7e", ">=")
)
OUT_OF_RANGE = re.compile(
    r"(([<>]=?|below|above) ?)?[lub]?lo[dq]|[ab](lq|ql)|aloq|b\.?d\.?l\.?|bld|n\.? ?[dq]\.?|tntc"
    r"|not detected|undetect(ed|able)|undetermined",
    re.IGNORECASE,
)
"""Words such as "<LOD" and "BLQ", which say that a value is beyond a limit, but not what that limit is."""
INFINITY = re.compile(r"\+?(inf|infinity|\u221e)", re.IGNORECASE)
_STORED_FRACTION = re.compile(r"-?\d\.\d{16}e[-+]\d+")
"""A number of a workbook or a DataFrame as `cell_text` writes it, whose point says nothing of how its author types."""
_MINUTES_FIRST = re.compile(r"(?<![:\w])m(m|in)?:s(s|ec)?\b", re.IGNORECASE)
"""A format such as "mm:ss" in a heading, which says that 9:19 means minutes and seconds."""
_DATE_OR_ELAPSED = (
    "If they are times of day, write each with its date in one cell, such as 2024-03-01 14:30. If they count from "
    "the start of the experiment, head them 'Elapsed time'."
)
_RECALCULATE = (
    "Open it in a spreadsheet program, recalculate (Ctrl+Shift+F9 in LibreOffice), and save it again."
)


class SheetRow(NamedTuple):
    line: int
    """The row's line in the file, counted from 1, for messages."""
    cells: list[str]


class Sheet(NamedTuple):
    path: str
    """The file's path, or empty for a DataFrame."""
    headings: list[str]
    """One heading for each column. All are empty if the file has none."""
    rows: list[SheetRow]
    delimiter: str
    units: Sequence[str] = ()
    """For each column, the text in a row between the headings and the numbers, such as "min" or "SD"."""
    worksheet: Worksheet = Worksheet()
    worksheet_columns: Sequence[int] = ()
    """For each column, its index in the worksheet, from which empty columns were dropped."""

    @property
    def title(self) -> str:
        return f"The table '{self.path}'" if self.path else "The table"

    def full_heading(self, column: int) -> str:
        """The column's heading. If others share it, the text from the row of units is added to tell them apart."""
        heading = self.headings[column]
        is_shared = self.units and self.units[column] and self.headings.count(heading) > 1
        return f"{heading} ({self.units[column]})" if is_shared else heading

    def is_empty(self, column: int) -> bool:
        return all(is_missing(row.cells[column]) for row in self.rows)

    def with_merged_cells_filled(self, *columns: int) -> "Sheet":
        """A copy in which, in these columns, a merged cell's text is repeated in all its rows.

        This suits times, labels and SDs. It must not be used for measurements, each of which counts once.
        """

        def fill(row: SheetRow, merged: Mapping[int, str]) -> SheetRow:
            above = {column: merged.get(self.worksheet_columns[column], "") for column in columns}
            return SheetRow(
                row.line, [cell or above.get(column, "") for column, cell in enumerate(row.cells)]
            )

        merged = self.worksheet.merged
        return self._replace(
            rows=[fill(row, merged[row.line]) if row.line in merged else row for row in self.rows]
        )

    def labels(self, column: int) -> list[str]:
        sheet = self.with_merged_cells_filled(column)
        sheet._check_worksheet([column])
        return [row.cells[column] for row in sheet.rows]

    def numbers(self, *columns: int) -> list[list[float]]:
        """The numbers in these columns, by column and row. A missing value is NaN."""
        self._check_worksheet(columns)
        mark = self._decimal_mark(columns)
        return [[self._number(row, column, mark) for row in self.rows] for column in columns]

    def without_limits(self, *columns: int) -> tuple["Sheet", dict[tuple[int, int], tuple[str, float]]]:
        """Takes cells such as "<0.1" out of these columns, and returns each one's relation and number by its place.

        A place is the index of a row and of a column. Raises `ModelError` for a limit without a number, as in "<LOD".
        """
        found = {}
        for index, row in enumerate(self.rows):
            for column in (one for one in columns if not row.cells[one][:1].isdigit()):
                if limit := LIMIT.fullmatch(text := plain_relations(row.cells[column])):
                    found[index, column] = limit[1], limit[2]
                elif text[:1] in ("<", ">") or OUT_OF_RANGE.fullmatch(text):
                    raise ModelError(
                        f"The cell at {self.cell_location(row, column)} is {row.cells[column][:40]!r}. Write a plain "
                        "number, or the limit as one, such as <0.1 or >100. If nothing was measured, leave the "
                        "cell blank."
                    )
        if not found:
            return self, {}
        typed = self._with_cells(
            lambda place, text: found[place][1] if place in found else _STORED_FRACTION.sub("", text)
        )
        limits, usual = {}, ""
        for (index, column), (relation, text) in found.items():
            marks = [mark for mark in ".," if _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text)]
            if len(marks) != 1:
                usual = usual or typed._decimal_mark(columns)
            mark = marks[0] if len(marks) == 1 else usual
            limits[index, column] = relation, typed._number(typed.rows[index], column, mark)
        return self._with_cells(lambda place, text: "" if place in found else text), limits

    def times_or_infinity(self, column: int, declared_unit: str) -> list[float]:
        """As `times`, but a cell may also say "inf"."""
        sheet = self.with_merged_cells_filled(column)
        endless = {row.line for row in sheet.rows if INFINITY.fullmatch(row.cells[column])}
        finite = sheet._replace(rows=[row for row in sheet.rows if row.line not in endless])
        times = iter(finite.times(column, declared_unit))
        return [math.inf if row.line in endless else next(times) for row in self.rows]

    def times(self, column: int, declared_unit: str) -> list[float]:
        """The column's times. Clock times and dates are converted to the model's `declared_unit`, if it has one.

        Plain numbers are never converted.
        """
        sheet, heading, stated = (
            self.with_merged_cells_filled(column),
            self.headings[column],
            self._heading_with_unit(column),
        )
        of_table = time_unit(stated) or time_unit(heading)
        of_model = None if " " in declared_unit else time_unit(declared_unit)
        given = [row for row in sheet.rows if not is_missing(row.cells[column])]
        if not given or not is_clock_or_date(given[0].cells[column]):
            if of_table and of_model and of_table != of_model:
                warn(
                    f"{self.title} has its times in {of_table}, but the model declares {of_model}. They are taken "
                    f"as they stand, as {of_model}. Convert them if the model's unit is right."
                )
            if given and time_heading(heading) == TimeHeading.DATE:
                warn(
                    f"The column '{heading}' has plain numbers, such as {given[0].cells[column]}, which are taken as "
                    "they stand. Write dates as 2024-03-01, or head the model's own times 'time'."
                )
            return sheet.numbers(column)[0]
        sheet._check_worksheet([column])
        is_of_day = sheet.has_times_of_day(column)
        texts = sheet._with_dates(column, given) if is_of_day else [row.cells[column] for row in given]
        short_is_minutes = bool(_MINUTES_FIRST.search(stated)) or of_table in ("minutes", "seconds")
        found = elapsed(
            texts, lambda row: self.cell_location(given[row], column), short_is_minutes=short_is_minutes
        )
        if is_of_day and not is_date(texts[0]):
            sheet._check_midnight(column, given, found.seconds)
        unit = of_model or of_table or found.usual_unit
        times = [seconds / SECONDS_IN[unit] for seconds in found.seconds]
        remedy = "give them as numbers" + ", or state a unit as in 'time (min)'" * (not of_model)
        warn(
            f"{self.title} has {'dates' if is_date(texts[0]) else 'clock times'}. They are taken as {unit} since "
            f"{found.origin}, so that '{texts[-1]}' is {times[-1]:.6g}. If the model's time differs, {remedy}."
        )
        by_line = {row.line: time for row, time in zip(given, times, strict=True)}
        return [by_line.get(row.line, math.nan) for row in self.rows]

    def has_times_of_day(self, column: int) -> bool:
        """Whether the column has clock times that could start afresh at midnight."""
        stated = self._heading_with_unit(column)
        texts = [text for row in self.rows if not is_missing(text := row.cells[column])]
        return not (says_elapsed(stated) or _MINUTES_FIRST.search(stated)) and may_be_times_of_day(texts)

    def row_location(self, row: SheetRow) -> str:
        return f"line {row.line} of '{self.path}'" if self.path else f"row {row.line} of the table"

    def cell_location(self, row: SheetRow, column: int) -> str:
        return f"{self.row_location(row)}, in column {self._column_name(column)},"

    def _with_cells(self, rewrite: Callable[[tuple[int, int], str], str]) -> "Sheet":
        """A copy in which each cell is rewritten, given its place and its text."""
        return self._replace(
            rows=[
                SheetRow(line, [rewrite((index, column), text) for column, text in enumerate(cells)])
                for index, (line, cells) in enumerate(self.rows)
            ]
        )

    def _column_name(self, column: int) -> str:
        return f"'{self.headings[column]}'" if self.headings[column] else str(column + 1)

    def _heading_with_unit(self, column: int) -> str:
        return f"{self.headings[column]} {self.units[column] if self.units else ''}"

    def _with_dates(self, column: int, rows: list[SheetRow]) -> list[str]:
        """The times of day, each joined to its date if another column has dates, as data loggers write them."""
        texts = [row.cells[column] for row in rows]
        for other, heading in enumerate(self.headings):
            if time_heading(heading) == TimeHeading.DATE and other != column:
                dates = dict(zip((row.line for row in self.rows), self.labels(other), strict=True))
                days = [re.sub(r"[ T]00:00:00$", "", dates[row.line]) for row in rows]
                if len(set(filter(None, days))) < 2:
                    continue
                for row, day in zip(rows, days, strict=True):
                    if not is_date(day):
                        raise ModelError(
                            f"The cell at {self.cell_location(row, other)} is {day[:40]!r}. Give every row a date, "
                            "such as 2024-03-01."
                        )
                if restart_each_day(days, texts):
                    raise ModelError(
                        f"{self.title} has times that start at 0:00 on every date, in column "
                        f"{self._column_name(column)}. {_DATE_OR_ELAPSED}"
                    )
                return [f"{day} {text}".strip() for day, text in zip(days, texts, strict=True)]
        return texts

    def _check_midnight(self, column: int, rows: list[SheetRow], seconds: list[float]) -> None:
        """Refuses, or warns of, times of day that go back: they may mean the next day, another replicate or
        unsorted rows.
        """

        def going_back(row: int) -> str:
            earlier, later = (one.cells[column] for one in rows[row - 1 : row + 1])
            return f"The clock times go back from {earlier} to {later} at {self.row_location(rows[row])}"

        if row := first_after_midnight(seconds):
            raise ModelError(f"{going_back(row)}, as they do at midnight. {_DATE_OR_ELAPSED}")
        if falls := [row for row, (earlier, later) in enumerate(pairwise(seconds), 1) if later < earlier]:
            warn(f"{going_back(falls[0])}, but are all taken to be of one day. {_DATE_OR_ELAPSED}")

    def _check_worksheet(self, columns: Sequence[int]) -> None:
        """Refuses uncomputed formulas in these columns of a workbook, and warns of doubtful zeros and hidden
        columns.
        """
        if not self.worksheet.rows:
            return
        if lines := [
            str(row.line) for row in self.rows if any(row.cells[one] == UNCOMPUTED for one in columns)
        ]:
            raise ModelError(
                f"'{self.path}' has formulas that were never computed, on line {listing(lines)}. {_RECALCULATE}"
            )
        for column in dict.fromkeys(columns):
            source, zeros = self.worksheet_columns[column], self.worksheet.doubtful_zeros
            if lines := [str(row.line) for row in self.rows if (row.line, source) in zeros]:
                warn(
                    f"In column {self._column_name(column)} of '{self.path}', the formulas on line "
                    f"{listing(lines)} are read as 0, but perhaps were never computed. {_RECALCULATE}"
                )
            if any(source in hidden for hidden in self.worksheet.hidden_columns):
                warn(
                    f"Column {self._column_name(column)} of '{self.path}' is hidden, but is read like the others. "
                    "Delete it to leave it out, or show it."
                )

    def _number(self, row: SheetRow, column: int, mark: str) -> float:
        text = row.cells[column]
        if is_missing(text):
            return math.nan
        if not _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text):
            raise ModelError(
                f"The cell at {self.cell_location(row, column)} is {text[:40]!r}. "
                f"Write a plain number, such as 3{mark}5."
            )
        return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """The decimal mark, by a vote of the cells that allow only one. A cell such as 1,234 allows either."""
        votes, unclear = Counter[str](), None
        voting = [
            one for one, heading in enumerate(self.headings) if one in columns or not is_remark(heading)
        ]
        for row in self.rows:
            for column in voting:
                text = row.cells[column]
                marks = (
                    [mark for mark in ".," if _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text)]
                    if "." in text or "," in text
                    else []
                )
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and ("," in text or self.delimiter == ";") and column in columns:
                    unclear = unclear or (row, column)
        if votes or not unclear:
            return max(".,", key=votes.__getitem__)
        text = unclear[0].cells[unclear[1]]
        # Spreadsheets take semicolons because the comma is their decimal mark.
        if self.delimiter == ";" and "," in text:
            return ","
        raise ModelError(
            f"The cell at {self.cell_location(*unclear)} is '{text}', which may have a decimal mark or a "
            "thousands separator. Save the table with commas between the cells, decimal points and no "
            "thousands separators."
        )


def sheet_of(frame: Any) -> Sheet:
    """Converts a pandas DataFrame to a sheet, so that it gets the same checks as a file."""
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = [SheetRow(line, [*map(cell_text, row)]) for line, row in enumerate(cells, 1)]
    return Sheet(
        "", [str(name).strip() for name in frame.columns], [row for row in rows if any(row.cells)], ","
    )


def plain_relations(text: str) -> str:
    """The text with its signs for "less than" and "at least" in ASCII."""
    return re.sub(r"^= ?([<>])|^([<>]) =", r"\1\2=", text.translate(_RELATIONS))


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING_VALUES
