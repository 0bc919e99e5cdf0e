"""Reads an Excel workbook as the text that a CSV file would hold, with its merged, hidden and uncomputed cells."""

import io
import warnings
import zipfile
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import IO, Any
from xml.etree import ElementTree

from ..support.errors import ModelError

UNCOMPUTED = "(a formula that was never computed)"
"""The text that stands for a formula without a stored result. Such a cell is an error only if it is needed."""
_MOST_UNPACKED_BYTES = 2**28
"""A limit on the unpacked archive, since a small file can unpack to more than fits in memory."""
_MOST_CELLS = 5_000_000
"""A limit on the cells of all visible worksheets together."""
_DAY_ZERO = datetime(1899, 12, 31)
"""The date that Excel's day number 0 stands for."""


@dataclass
class Worksheet:
    """The text and layout of one worksheet. Lines count from 1, as in Excel, and columns from 0."""

    rows: list[list[str]] = field(default_factory=list)
    merged: dict[int, dict[int, str]] = field(default_factory=dict)
    """By line and column, the text of a merged cell that reaches down there from a line above."""
    hidden_lines: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    doubtful_zeros: set[tuple[int, int]] = field(default_factory=set)
    """The line and column of each formula whose 0 may be a placeholder, though other formulas have values."""


def read_worksheets(data: bytes, path: str) -> dict[str, Worksheet]:
    """The visible worksheets of a workbook, by name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(one.file_size for one in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise _too_large(path)
            with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles and charts.
                return _visible_sheets(data, archive, path)
    except ModelError:
        raise
    except Exception as error:  # openpyxl has no error of its own.
        raise ModelError(
            f"'{path}' is an archive, or a workbook that cannot be read ({error}). Save the table as .xlsx or CSV."
        ) from None


def cell_text(value: object) -> str:
    """A cell's value as text. A fraction gets an exponent, so that its point cannot pass for a thousands separator."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value).strip()


def _visible_sheets(data: bytes, archive: zipfile.ZipFile, path: str) -> dict[str, Worksheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    # openpyxl reports fullCalcOnLoad as set where the file leaves it out.
    calculation = ElementTree.fromstring(archive.read(reader.parser.workbook_part_name)).find("{*}calcPr")
    awaits_calculation = calculation is not None and _is_set(calculation, "fullCalcOnLoad")
    sheets, cells = {}, 0
    for sheet in (one for one in reader.wb.worksheets if one.sheet_state == "visible"):
        with archive.open(parts[sheet.title]) as source:
            layout = _WorksheetLayout(source, path)
        if (cells := cells + layout.cells) > _MOST_CELLS:
            raise _too_large(path)
        sheets[sheet.title] = _worksheet(sheet, layout, awaits_calculation)
    return sheets


class _WorksheetLayout:
    """A worksheet's extent, formulas, and merged and hidden cells, read from its XML.

    openpyxl does not report these in read-only mode, and its other mode takes memory without a limit.
    """

    def __init__(self, source: IO[bytes], path: str) -> None:
        from openpyxl.utils import range_boundaries

        self.height = self.width = 0
        """The extent up to the last cell with content. Formatting may reach much further."""
        self.results = dict[tuple[int, int], str | None]()
        """By line and column, what is stored as the result of each formula."""
        self.hidden_lines, self.hidden_columns = set[int](), list[range]()
        self.merges = list[tuple[range, range]]()
        """The lines and the columns of each merged cell."""
        line = 0
        for _, element in ElementTree.iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "row":
                self._read_row(element, line := int(float(element.get("r", line + 1))))
                element.clear()
                if self.height * (self.width + 1) > _MOST_CELLS:
                    raise _too_large(path)
            elif tag == "col" and _is_set(element, "hidden"):
                self.hidden_columns.append(range(int(element.attrib["min"]) - 1, int(element.attrib["max"])))
            elif tag == "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                lines = range(top or 1, min(bottom or self.height, self.height) + 1)
                self.merges.append((lines, range((left or 1) - 1, min(right or self.width, self.width))))

    @property
    def cells(self) -> int:
        merged = sum(len(lines) * len(columns) for lines, columns in self.merges)
        return max(self.height * (self.width + 1), merged)

    def _read_row(self, row: ElementTree.Element, line: int) -> None:
        from openpyxl.utils import coordinate_to_tuple

        if _is_set(row, "hidden"):
            self.hidden_lines.add(line)
        column = 0
        for cell in row:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if len(cell):
                self.height, self.width = max(self.height, line), max(self.width, column)
                if cell.find("{*}f") is not None:
                    # A formula that gives empty text is computed, and has the type of text.
                    empty = "" if cell.get("t") == "str" else None
                    self.results[line, column - 1] = cell.findtext("{*}v") or empty


def _worksheet(sheet: Any, layout: _WorksheetLayout, awaits_calculation: bool) -> Worksheet:
    if not layout.height:
        return Worksheet()
    values = sheet.iter_rows(max_row=layout.height, max_col=layout.width, values_only=True)
    rows = [[cell_text(_as_duration(value)) for value in row] for row in values]
    # XlsxWriter stores 0 for a formula unless it is told the result, and asks for a calculation on opening.
    zeros = {cell for cell, result in layout.results.items() if result == "0" and awaits_calculation}
    has_results = any(result not in (None, "", "0") for result in layout.results.values())
    for (line, column), result in layout.results.items():
        if result is None or ((line, column) in zeros and not has_results):
            rows[line - 1][column] = UNCOMPUTED
    merged = dict[int, dict[int, str]]()
    for lines, columns in (one for one in layout.merges if all(one)):
        top = rows[lines[0] - 1]
        text = top[columns[0]]
        # Text that is merged across columns, beside other cells, heads replicates. Alone in its row it is a
        # title.
        if text[:1] not in "+-0123456789" and sum(map(bool, top)) > 1:
            top[columns.start : columns.stop] = [text] * len(columns)
        for line in lines[1:]:
            merged.setdefault(line, {})[columns[0]] = text
    return Worksheet(
        rows, merged, layout.hidden_lines, layout.hidden_columns, zeros if has_results else set()
    )


def _as_duration(value: object) -> object:
    """Turns a date in early 1900 back into a duration: Excel stores 25:00:00 as a time on the first day of 1900."""
    if isinstance(value, datetime) and value - _DAY_ZERO < timedelta(days=60):
        return value - _DAY_ZERO
    return value


def _is_set(element: ElementTree.Element, attribute: str) -> bool:
    return element.get(attribute) in ("1", "true")


def _too_large(path: str) -> ModelError:
    return ModelError(
        f"The workbook '{path}' is past the limit of {_MOST_CELLS:,} cells or {_MOST_UNPACKED_BYTES >> 20} MiB. "
        "Keep only the table."
    )
