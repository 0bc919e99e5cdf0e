"""Finding the table in a file as spreadsheets and people save it: CSV or TSV in any of their dialects, or xlsx."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from itertools import takewhile

from ..support.errors import ModelError, listing, warn
from ..support.files import PathLike, as_path, decode
from .clocks import is_clock_or_date
from .headings import TimeHeading, is_label, is_unit_of_times, time_columns, time_heading
from .sheets import INFINITY, LIMIT, OUT_OF_RANGE, Sheet, SheetRow, is_missing, plain_relations
from .workbooks import UNCOMPUTED, Worksheet, read_worksheets

_MOST_BYTES = 64 * 2**20
_DELIMITERS = "\t;,| "
_SAMPLED_LINES = 200
"""How many lines at the top of a file are searched for its delimiter, and for certain kinds of headings."""
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_QUANTITY = re.compile(r"[<>~\u2264\u2265]?=? ?[-+]?[.,]?\d[\d.,]*+(?![/^])")
"""Matches the start of a value such as "3 nM" or "<0.1", but not of a unit such as "1/min" or "10^3 cells"."""
_COMMENT = re.compile(r"```|#(?!N/A$|[A-Z/0]+[!?]$)")
"""The start of a comment or a Markdown fence. A spreadsheet's error value, such as #N/A or #DIV/0!, is neither."""
_COMMENTED_HEADINGS = re.compile(r"(?im)^# *(?=time\b)")
"""The # before headings that are written as a comment, as in "# time,X"."""
_SUMMARY = re.compile(r"(total|sum|mean|average|median|sd|sem):?", re.IGNORECASE)
_NUMBERED_LABEL = re.compile(r"# ?\d+\w*")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'", "\u200b": None, "\ufeff": None}
) | {ord(one) + 0xFEE0: one for one in "0123456789.-"}
"""Replaces typographic minus signs, spaces and apostrophes, and full-width digits, with ASCII."""


def read_sheet(path: PathLike, is_heading: Callable[[str], bool] | None = None) -> Sheet:
    """Reads the table in a file. Raises `ModelError` if there is none, and warns of any row that it has to
    guess at.

    A table is found by its times. With `is_heading`, which knows the other headings, it need have none.
    """
    data = _read_bytes(path)
    # An xlsx file is a zip archive, and these are the first bytes of one.
    if not data.startswith(b"PK\3\4"):
        return _sheet_from_rows(str(path), *_from_text(data, path, is_heading), is_heading)
    rows, worksheet = _from_workbook(data, path, is_heading)
    sheet = _sheet_from_rows(str(path), rows, "\t", is_heading)._replace(worksheet=worksheet)
    if hidden := [str(row.line) for row in sheet.rows if row.line in worksheet.hidden_lines]:
        warn(
            f"'{path}' has hidden or filtered rows, on line {listing(hidden)}. They are read like the others. Delete "
            "them to leave them out, or show them."
        )
    return sheet


def _read_bytes(path: PathLike) -> bytes:
    try:
        with as_path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read the table '{path}': {error.strerror}. Check the path.") from None
    if len(data) > _MOST_BYTES:
        raise ModelError(
            f"The table '{path}' is larger than the limit of {_MOST_BYTES >> 20} MiB. Keep fewer rows."
        )
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(
            f"'{path}' is a workbook in Excel's old .xls format, or one with a password. Open it in Excel or "
            "LibreOffice, choose File > Save As, and save it as .xlsx or CSV, without a password."
        )
    if data.startswith(b"\x1f\x8b"):
        raise ModelError(f"'{path}' is a compressed archive. Unpack it, and give the table as .xlsx or CSV.")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", decode(data[:200]), re.IGNORECASE):
        raise ModelError(
            f"'{path}' is HTML or XML, which some instruments also write under the name .xls. If it is a table, open "
            "it in Excel or LibreOffice, choose File > Save As, and save it as .xlsx or CSV."
        )
    return data


def _from_workbook(
    data: bytes, path: PathLike, is_heading: Callable[[str], bool] | None
) -> tuple[list[SheetRow], Worksheet]:
    """The rows of the one worksheet that holds a table, and that worksheet."""
    worksheets = read_worksheets(data, str(path))
    sheets = {
        name: _with_content(
            SheetRow(line, [one.translate(_TYPOGRAPHY) for one in cells])
            for line, cells in enumerate(sheet.rows, 1)
        )
        for name, sheet in worksheets.items()
    }
    sureness = {
        name: max(map(_heading_sureness, rows[:_SAMPLED_LINES]))
        for name, rows in sheets.items()
        if any(map(_is_data, rows))
    }
    # A sheet headed "t" is as much a table as one headed "time".
    least = min(max(sureness.values(), default=0), TimeHeading.LETTER)
    tables = [name for name in sureness if sureness[name] >= least]
    # A log of the experiment has dates, and at most one number in a row.
    tables = [name for name in tables if any(_count_numbers(row) >= 2 for row in sheets[name])] or tables
    if is_heading and all(map(_lacks_times, sheets.values())):
        headed = [name for name, rows in sheets.items() if _known_headings(rows, is_heading)[0]]
        tables = headed or tables or [name for name, rows in sheets.items() if rows]
    if len(tables) > 1:
        raise ModelError(
            f"The workbook '{path}' has tables on the sheets {listing(tables)}. Keep one, or choose with "
            "pandas.read_excel(path, sheet_name=...)."
        )
    for name in (
        name for name in sureness if name not in tables and sureness[name] >= TimeHeading.OTHER_WORD
    ):
        warn(f"Only the sheet '{tables[0]}' of '{path}' is read, though '{name}' has times too. Keep one.")
    return (sheets[tables[0]], worksheets[tables[0]]) if tables else ([], Worksheet())


def _from_text(
    data: bytes, path: PathLike, is_heading: Callable[[str], bool] | None
) -> tuple[list[SheetRow], str]:
    """The rows of a text file, and the delimiter that it declares or that suits it best."""
    text = re.sub(r"\r+\n|\r", "\n", decode(data)).rstrip("\x1a").translate(_TYPOGRAPHY)
    declared = re.match(r'"?sep=(.)"?\n', text)
    lines = text.split("\n")
    sample = "\n".join(lines[:_SAMPLED_LINES])
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda one: _delimiter_score(sample, one))
    try:
        if is_heading and not declared and _lacks_times(_split_rows(sample, delimiter)):
            known = {one: _known_headings(_split_rows(sample, one), is_heading)[0] for one in _DELIMITERS}
            delimiter = max(known, key=known.__getitem__) if any(known.values()) else delimiter
        return _split_rows(text, delimiter), delimiter
    except csv.Error as error:
        raise ModelError(f"'{path}' is not a table: {error}. Save it as CSV.") from None


def _split_rows(text: str, delimiter: str) -> list[SheetRow]:
    reader = csv.reader(
        io.StringIO(_COMMENTED_HEADINGS.sub("", text)),
        delimiter=delimiter,
        skipinitialspace=delimiter != "\t",
    )
    rows = _with_content(SheetRow(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    if delimiter == " ":  # In "# t u" the mark of the comment is no column.
        return [
            SheetRow(line, [" ".join(cells[:2]), *cells[2:]] if cells[0] == "#" else cells)
            for line, cells in rows
        ]
    return rows


def _with_content(rows: Iterable[SheetRow]) -> list[SheetRow]:
    return [row for row in rows if any(row.cells)]


def _delimiter_score(sample: str, delimiter: str) -> int:
    """How many rows the delimiter splits into data.

    A tie goes to the earlier of `_DELIMITERS`, so beside tabs or semicolons a comma is a decimal mark.
    """
    try:
        rows = _split_rows(sample, delimiter)
    except csv.Error:
        return 0
    rows = [row for row in rows if not _is_comment(row) or (delimiter != " " and _is_hash_label(row))]
    return sum(_is_data(row) or _is_long_form_heading(row) for row in rows)


def _lacks_times(rows: list[SheetRow]) -> bool:
    """Whether no row has two values, or none could be the headings of a table with times."""
    return not any(map(_is_data, rows)) or not any(
        _heading_sureness(row) for row in rows[:_SAMPLED_LINES] if len(row.cells) > 1 and not _is_data(row)
    )


def _known_headings(rows: list[SheetRow], is_heading: Callable[[str], bool]) -> tuple[int, int]:
    """The most known headings that a row has, and the index of the first such row."""
    counts = [sum(map(is_heading, _uncommented(row))) for row in rows[:_SAMPLED_LINES]] or [0]
    return max(counts), counts.index(max(counts))


def _sheet_from_rows(
    path: str, rows: list[SheetRow], delimiter: str, is_heading: Callable[[str], bool] | None
) -> Sheet:
    """Finds the table among a file's rows: titles, then headings, perhaps units, and data, with comments anywhere."""
    known, above = _known_headings(rows, is_heading) if is_heading else (0, 0)
    if is_heading and rows and _lacks_times(rows) and (known or not any(map(_is_data, rows))):
        headings, first = _uncommented(rows[above]), above + 1
    else:
        headings, first = _find_headings(rows, path)
    body = [row for row in rows[first:] if row.cells != headings]
    units, body = _split_off_units(path, headings, _without_comments(path, headings, body))
    if not body:
        raise ModelError(f"'{path}' has headings, but no rows under them. Check that it was saved whole.")
    lines = (headings, *(row.cells for row in body))
    used = sorted({column for cells in lines for column, cell in enumerate(cells) if cell})

    def of_used(cells: list[str]) -> list[str]:
        return [_cell(cells, column) for column in used]

    body = [SheetRow(line, of_used(cells)) for line, cells in body]
    sheet = Sheet(path, of_used(headings), body, delimiter, of_used(units), worksheet_columns=used)
    _require_matching_headings(sheet)
    _warn_of_summaries(sheet)
    return sheet


def _find_headings(rows: list[SheetRow], path: str) -> tuple[list[str], int]:
    """The headings, if there are any, and the index of the first row under them."""
    for index, row in enumerate(rows[:_SAMPLED_LINES]):
        # The long form is looked for first, because its data rows hold names, and one such as T would pass for
        # a heading.
        if _is_long_form_heading(row) and not _is_comment(row):
            return row.cells, index + 1
    text, found = list[int](), list[tuple[int | None, int]]()
    for index, row in enumerate(rows):
        if not _is_data(row) or _is_dated_title(rows, index):
            text.append(index)
        elif not _is_comment(row) or (
            _is_hash_label(row) and any(_heading_sureness(rows[one]) for one in text)
        ):
            found.append((above := _headings_among(rows, text, row), index))
            if above is not None and _has_a_time(row, _uncommented(rows[above])):
                return _uncommented(rows[above]), above + 1
            if _is_value(row.cells[0]):  # A title may have numbers too, but starts with a word.
                break
            text = []
    if not found:
        raise ModelError(
            f"'{path}' has no row with two numbers. Give a column of times and one of values, as plain numbers."
        )
    timed = (
        one for one in found if one[0] is not None and _heading_sureness(rows[one[0]]) >= TimeHeading.LETTER
    )
    above, first = next(timed, found[0])
    if above is not None:
        return _uncommented(rows[above]), above + 1
    while first and (_is_comment(rows[first - 1]) or _has_values(rows[first - 1])):
        first -= 1
    return [], first


def _is_dated_title(rows: list[SheetRow], index: int) -> bool:
    """Whether a row such as "2024-03-01 10:15,37" stands just above headings that no earlier row has."""
    if _count_numbers(rows[index]) >= 2 or index + 1 == len(rows):
        return False
    below = rows[index + 1]
    return (
        not (_is_comment(below) or any(map(_is_value, below.cells)))
        and sum(map(bool, below.cells)) >= 2
        and _heading_sureness(below) > TimeHeading.NONE
        and all(row.cells != below.cells for row in rows[:index])
    )


def _headings_among(rows: list[SheetRow], text: list[int], data: SheetRow) -> int | None:
    """The index of the row of headings, among the rows of `text` just above a row of `data`. None if there is none."""
    wide = [index for index in text if len([*filter(None, _uncommented(rows[index]))]) >= 2]
    plain = [index for index in wide if not _is_comment(rows[index])]
    words = [index for index in plain if not any(map(_is_value, rows[index].cells))]
    for candidates, least in (
        (words, TimeHeading.LETTER),
        (words, TimeHeading.OTHER_WORD),
        (plain, TimeHeading.LETTER),
    ):
        if timed := [index for index in candidates if _heading_sureness(rows[index]) >= least]:
            return max(timed, key=lambda index: (not _may_be_units(rows[index]), index))
    plain = [index for index in plain if not _has_values(rows[index])]
    commented = [
        index
        for index in wide
        if _is_comment(rows[index])
        and _heading_sureness(rows[index]) >= TimeHeading.OTHER_WORD
        and len(rows[index].cells) == len(data.cells)
    ]
    return max([*plain, *commented], default=None)


def _without_comments(path: str, headings: list[str], rows: list[SheetRow]) -> list[SheetRow]:
    """A row that starts with # is a comment, unless the first column has labels and "#2" is one of them."""
    plain = [row for row in rows if not _is_comment(row)]
    timed = time_columns(headings, ())
    if not timed or 0 in timed:
        return plain
    marked = [row for row in rows if _is_hash_label(row) and _has_a_time(row, headings)]
    labels = {row.cells[0] for row in plain if _is_data(row)}
    is_numeric = any(map(_NUMBER.fullmatch, labels))
    has_labels = is_label(headings[0]) or not is_numeric
    numbered = [row for row in marked if _NUMBERED_LABEL.fullmatch(row.cells[0]) and has_labels]
    kept = [row for row in numbered if _uncommented(row)[0] not in labels] if labels else marked
    kept_lines = {row.line for row in kept}
    if kept and is_numeric:
        warn(
            f"Line {listing(str(row.line) for row in kept)} of '{path}' is read as data with a label such as "
            f"'{kept[0].cells[0]}'. If it is a comment, delete it. Otherwise write all labels alike."
        )
    if dropped := [str(row.line) for row in marked if row.line not in kept_lines]:
        warn(
            f"Line {listing(dropped)} of '{path}' starts with #, and is left out as a comment. If it has data, remove "
            "the #. Otherwise delete the line."
        )
    return sorted([*plain, *kept])


def _split_off_units(
    path: str, headings: list[str], rows: list[SheetRow]
) -> tuple[list[str], list[SheetRow]]:
    """The row of units under the headings, if there is one, and the rows of data."""
    timed = time_columns(headings, ())
    units, time = list[str](), [*timed, 0][0]
    for index, row in enumerate(rows if any(headings) else ()):
        is_units = is_unit_of_times(_cell(row.cells, time))
        has_quantity = any(
            _QUANTITY.match(plain_relations(cell)) or OUT_OF_RANGE.fullmatch(cell) for cell in row.cells
        )
        has_value = any(_is_value(cell) or (not timed and _is_open_ended(cell)) for cell in row.cells)
        if has_value or (has_quantity and _cell(row.cells, time) and not is_units):
            return units, rows[index:]
        units = row.cells if sum(map(bool, row.cells)) > 1 or not units else units
        if not is_units and (_cell(row.cells, time) or has_quantity):
            warn(
                f"Line {row.line} of '{path}' ({listing(filter(None, row.cells), 3)}) has no plain number, and is left "
                "out. If it has data, write them as plain numbers. Otherwise delete it."
            )
    return units, [] if any(headings) else rows


def _require_matching_headings(sheet: Sheet) -> None:
    """Refuses rows with more cells than headings, if decimal commas or R's row names seem to be the cause."""
    headings, rows = sheet.headings, sheet.rows
    if not any(headings) or headings[-1]:
        return
    if sheet.delimiter == "," and any(row.cells[-1].isdigit() for row in rows):
        raise ModelError(
            f"Some rows of '{sheet.path}' have more cells than it has headings. If commas are its decimal marks, save "
            "it with semicolons or tabs between the cells."
        )
    is_numbered = all(row.cells[0] == str(n) and row.cells[-1] for n, row in enumerate(rows, 1))
    if is_numbered and headings[0] and len(headings) > 2:
        raise ModelError(
            f"The rows of '{sheet.path}' are numbered, and have one cell more than it has headings. If R wrote it, "
            "give row.names=FALSE. Otherwise head the last column."
        )


def _warn_of_summaries(sheet: Sheet) -> None:
    """Warns of a row such as "Total" or "Mean", which would pass for one more replicate."""
    is_summary = [bool(_SUMMARY.fullmatch(row.cells[0])) for row in sheet.rows]
    if any(is_summary) and not all(is_summary) and sheet.headings[0].lower() != "observable":
        row = sheet.rows[is_summary.index(True)]
        if _has_a_time(row, sheet.headings) or not time_columns(sheet.headings, ()):
            warn(
                f"The row '{row.cells[0]}' on {sheet.row_location(row)} is read as data. "
                "If it sums up others, delete it."
            )


def _heading_sureness(row: SheetRow) -> TimeHeading:
    """How surely the row holds headings, judged by the cell that is most like a heading of times."""
    return max(map(time_heading, _uncommented(row)), default=TimeHeading.NONE)


def _may_be_units(row: SheetRow) -> bool:
    """Whether the row's only word for a time is a unit, as in "minutes,nM" under the headings."""
    return all(is_unit_of_times(row.cells[column]) for column in time_columns(row.cells, ()))


def _is_long_form_heading(row: SheetRow) -> bool:
    return "observable" in map(str.lower, row.cells) and _heading_sureness(row) > TimeHeading.NONE


def _is_data(row: SheetRow) -> bool:
    """Whether the row holds data. Headings may be numbers too, as in "time,1,2,3", but a word for time
    precedes those.
    """
    words = takewhile(lambda cell: not _is_value(cell), row.cells)
    return (
        sum(_is_value(cell) or _is_open_ended(cell) for cell in row.cells) >= 2
        and _count_numbers(row) > 0  # A date beside a clock time is only a timestamp.
        and all(time_heading(one) < TimeHeading.DATE for one in words)
    )


def _count_numbers(row: SheetRow) -> int:
    return sum(
        bool(_NUMBER.fullmatch(cell)) or cell == UNCOMPUTED or _is_open_ended(cell) for cell in row.cells
    )


def _is_open_ended(text: str) -> bool:
    """Whether the text is a limit such as "<0.1", or the time "inf"."""
    return bool(INFINITY.fullmatch(text) or LIMIT.fullmatch(plain_relations(text)))


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) or text == UNCOMPUTED or is_clock_or_date(text)


def _has_values(row: SheetRow) -> bool:
    """Whether a row is meant as data, and not as a title or headings, though it has a gap or a cell such as "3 nM"."""
    cells = [cell for cell in row.cells if not is_missing(cell)]
    if any(_NUMBER.fullmatch(cell) or OUT_OF_RANGE.fullmatch(cell) for cell in cells):
        return time_heading(cells[0]) < TimeHeading.DATE
    return (len(row.cells) > 1 and _is_value(row.cells[0])) or (
        len(cells) > 1 and all(map(_QUANTITY.match, cells))
    )


def _has_a_time(row: SheetRow, headings: list[str]) -> bool:
    times = [_cell(row.cells, column) for column in time_columns(headings, ())]
    return any(_is_value(one) or INFINITY.fullmatch(one) for one in times)


def _is_comment(row: SheetRow) -> bool:
    return bool(_COMMENT.match(row.cells[0]))


def _is_hash_label(row: SheetRow) -> bool:
    """Whether a row that starts like a comment could start with a label, such as "#2"."""
    return _is_comment(row) and bool(re.fullmatch(r"# ?[\w.,+-]+( \w+)?", row.cells[0]))


def _uncommented(row: SheetRow) -> list[str]:
    """The cells of a row of headings, which may be written as a comment. A lone # heads the numbers of the rows."""
    return [re.sub(r"^# *(?=\S)", "", row.cells[0]), *row.cells[1:]]


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""
