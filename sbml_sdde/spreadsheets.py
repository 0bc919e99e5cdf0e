"""Tables of numbers, as spreadsheets and people save them: CSV or TSV in any of their dialects, or xlsx."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from .errors import ModelError, listing
from .files import PathLike, as_path, decode
from .workbooks import cell_text, sheets_of

_MOST_BYTES = 64 * 2**20
_DELIMITERS = "\t;,| "
_SAMPLED_LINES = 200
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "#n/a"}
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_PLAIN = {
    ".": r"(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?)",
    ",": r"(\d+,?\d*|,\d+|[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?)",
}
_WRITTEN = {mark: re.compile(rf"[-+]?{pattern}([eE][-+]?\d+)?", re.ASCII) for mark, pattern in _PLAIN.items()}
_COMMENT, _COMMENTED_HEADINGS = re.compile(r"```|#(?![A-Z/0]+[!?]?$)"), re.compile(r"(?im)^# *(?=time\b)")
_TIME = re.compile(
    r"t|times?|time[-_ ./]*(in.)?(s|sec|min|h|hr|d|(second|minute|hour|day|point)s?)", re.IGNORECASE
)
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'", "\u200b": None, "\ufeff": None}
) | {0xFF10 + digit: str(digit) for digit in range(10)}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    path: str
    """It is empty for a DataFrame."""
    headings: list[str]
    """They are empty if the file has none."""
    rows: list[Row]
    delimiter: str
    subheadings: tuple[str, ...] = ()
    """What stands between the headings and the numbers, such as units."""

    def numbers(self, *columns: int) -> list[list[float]]:
        """By column and row. An empty cell is NaN."""
        mark = self._decimal_mark(columns)
        return [[self._number(row, column, mark) for row in self.rows] for column in columns]

    def place(self, row: Row, column: int) -> str:
        heading = f"'{self.headings[column]}'" if self.headings[column] else column + 1
        line = f"line {row.line} of '{self.path}'" if self.path else f"row {row.line} of the table"
        return f"{line}, in column {heading},"

    def _number(self, row: Row, column: int, mark: str) -> float:
        text = row.cells[column]
        if text.lower() in _MISSING:
            return math.nan
        if not _WRITTEN[mark].fullmatch(text):
            raise ModelError(
                f"The cell at {self.place(row, column)} is {text[:40]!r}. Write a plain number, such as 3{mark}5."
            )
        return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """That which more cells can only mean. 1,234 alone could mean either."""
        votes, unclear = Counter[str](), None
        for row in self.rows:
            for column, text in enumerate(row.cells):
                marks = (
                    [mark for mark in ".," if _WRITTEN[mark].fullmatch(text)]
                    if "." in text or "," in text
                    else []
                )
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and column in columns and ("," in text or self.delimiter == ";"):
                    unclear = unclear or (row, column)
        if votes or not unclear:
            return max(".,", key=votes.__getitem__)
        text = unclear[0].cells[unclear[1]]
        if (
            self.delimiter == ";" and "," in text
        ):  # Spreadsheets take semicolons because the comma is their decimal mark.
            return ","
        raise ModelError(
            f"The cell at {self.place(*unclear)} is '{text}', which may have a decimal mark or a thousands separator. "
            "Save the table with commas between the cells, decimal points and no thousands separators."
        )


def read_sheet(path: PathLike) -> Sheet:
    """The rows from the first that starts with a number, under the nearest headings. Raises `ModelError`."""
    data = _bytes(path)
    return _under_headings(
        str(path), *(_from_workbook if data.startswith(b"PK\3\4") else _from_text)(data, path)
    )


def sheet_of(frame: Any) -> Sheet:
    """A pandas DataFrame, for the same checks as a file."""
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = [Row(line, [*map(cell_text, row)]) for line, row in enumerate(cells, 1)]
    return Sheet(
        "", [str(name).strip() for name in frame.columns], [row for row in rows if any(row.cells)], ","
    )


def _from_workbook(data: bytes, path: PathLike) -> tuple[list[Row], str]:
    sheets = {
        name: _with_content(
            Row(line, [one.translate(_TYPOGRAPHY) for one in cells]) for line, cells in enumerate(rows, 1)
        )
        for name, rows in sheets_of(data, str(path)).items()
    }
    tables = [name for name, rows in sheets.items() if any(map(_is_data, rows))]
    timed = [name for name in tables if any(any(map(is_time_heading, row.cells)) for row in sheets[name])]
    if len(tables := timed or tables) > 1:
        raise ModelError(
            f"The workbook '{path}' has tables on the sheets {listing(tables)}. Keep one, or choose with "
            "pandas.read_excel(path, sheet_name=...)."
        )
    return sheets[tables[0]] if tables else [], "\t"


def _from_text(data: bytes, path: PathLike) -> tuple[list[Row], str]:
    text = re.sub(r"\r+\n|\r", "\n", decode(data)).rstrip("\x1a").translate(_TYPOGRAPHY)
    declared = re.match(r'"?sep=(.)"?\n', text)
    lines = text.split("\n")
    sample = "\n".join(lines[:_SAMPLED_LINES])
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda one: _fitness(sample, one))
    try:
        return _rows(text, delimiter), delimiter
    except csv.Error as error:
        raise ModelError(f"'{path}' is not a table: {error}. Save it as CSV.") from None


def _first_of_data(rows: list[Row], path: str) -> int:
    for place, row in enumerate(rows[:_SAMPLED_LINES]):
        if _is_long_form(row.cells):  # Its rows have names, and one of those may be T.
            return (
                place + 1 + (place + 1 < len(rows) and not any(map(_NUMBER.fullmatch, rows[place + 1].cells)))
            )
    first = next((place for place, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ModelError(
            f"'{path}' has no row with two numbers. Give a column of times and one of values, as plain numbers."
        )
    titles = takewhile(lambda row: not _NUMBER.fullmatch(row.cells[0]), rows)
    for place, row in enumerate(titles):
        if first < place < len(rows) - 1 and any(map(is_time_heading, row.cells)):  # A title has numbers.
            first = next((later for later in range(place, len(rows)) if _is_data(rows[later])), first)
            break
    # A row with a gap or a wrong cell may come before the first whole one.
    while first and _is_data(rows[first - 1], numbers=1):
        first -= 1
    return first


def _under_headings(path: str, rows: list[Row], delimiter: str) -> Sheet:
    first = _first_of_data(rows, path)
    if first >= len(rows):
        raise ModelError(f"'{path}' has headings, but no rows under them. Check that it was saved whole.")
    used = sorted({column for row in rows[first:] for column, cell in enumerate(row.cells) if cell})
    rows = [Row(line, [cells[one] if one < len(cells) else "" for one in used]) for line, cells in rows]
    headings = _headings(rows[:first]) or [""] * len(used)
    if (
        delimiter == ","
        and any(headings)
        and not headings[-1]
        and any(row.cells[-1].isdigit() for row in rows[first:])
    ):
        raise ModelError(
            f"Some rows of '{path}' have more cells than it has headings. If commas are its decimal marks, save it "
            "with semicolons or tabs between the cells."
        )
    is_numbered = all(row.cells[0] == str(n) and row.cells[-1] for n, row in enumerate(rows[first:], 1))
    if is_numbered and headings[0] and not headings[-1] and len(headings) > 2:
        raise ModelError(
            f"The rows of '{path}' are numbered, and have one cell more than it has headings. If R wrote it, give "
            "row.names=FALSE. Otherwise head the last column."
        )
    below = rows[first - 1].cells if first and rows[first - 1].cells != headings and any(headings) else []
    return Sheet(
        path, headings, [row for row in rows[first:] if row.cells != headings], delimiter, tuple(below)
    )


def _headings(above: list[Row]) -> list[str] | None:
    """Titles may come before them, and a row of units after."""
    wide = [row.cells for row in above if sum(map(bool, row.cells)) >= 2]
    timed = [cells for cells in wide if any(map(is_time_heading, cells))]
    return (timed or wide)[-1] if wide else None


def _is_long_form(headings: list[str]) -> bool:
    return "observable" in map(str.lower, headings) and any(map(is_time_heading, headings))


def is_time_heading(heading: str) -> bool:
    return bool(_TIME.fullmatch(bare(heading)))


def bare(heading: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r"(?<=\S)\s*[(\[].*", "", heading)


def _bytes(path: PathLike) -> bytes:
    try:
        with as_path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read the table '{path}': {error.strerror}. Check the path.") from None
    if len(data) > _MOST_BYTES:
        raise ModelError(
            f"The table '{path}' is larger than the limit of {_MOST_BYTES >> 20} MiB. Keep fewer rows."
        )
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(
            f"'{path}' is an old or locked workbook, or an archive. Save the table as .xlsx or CSV."
        )
    return data


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(
        io.StringIO(_COMMENTED_HEADINGS.sub("", text)),
        delimiter=delimiter,
        skipinitialspace=delimiter != "\t",
    )
    return _with_content(Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _with_content(rows: Iterable[Row]) -> list[Row]:
    """Without empty ones, and without comments among the numbers."""
    return [row for row in rows if any(row.cells) and not _COMMENT.match(row.cells[0])]


def _is_data(row: Row, numbers: int = 2) -> bool:
    found = sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells)
    return found >= numbers and not any(map(is_time_heading, row.cells))


def _fitness(sample: str, delimiter: str) -> int:
    """How many rows it cuts into numbers. Of two that tie, a comma is the decimal mark."""
    try:
        rows = [row for row in _rows(sample, delimiter) if _is_data(row) or _is_long_form(row.cells)]
    except csv.Error:
        return 0
    return len(rows)
