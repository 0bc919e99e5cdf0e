"""The cells of an Excel workbook, as the text that a CSV file would have."""

import io
import warnings
import zipfile
from typing import Any

from .errors import ModelError, listing

_MOST_UNPACKED_BYTES, _MOST_CELLS = 2**28, 5_000_000


def sheets_of(data: bytes, path: str) -> dict[str, list[list[str]]]:
    """By name, the rows of each visible sheet."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(one.file_size for one in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
            values, formulas = (
                _cells(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only), path)
                for only in (True, False)
            )
    except ModelError:
        raise
    except Exception as error:  # openpyxl has no error of its own.
        raise ModelError(
            f"'{path}' is an archive, or a workbook that cannot be read ({error}). Save the table as .xlsx or CSV."
        ) from None
    for name, rows in values.items():
        pairs = enumerate(zip(rows, formulas[name], strict=True), 1)
        if lines := [
            str(line) for line, pair in pairs if any(a is None and b for a, b in zip(*pair, strict=True))
        ]:
            raise ModelError(
                f"Sheet '{name}' of '{path}' has formulas that were never computed, on line {listing(lines)}. "
                "Open it in a spreadsheet program and save it again."
            )
    return {name: [[*map(cell_text, row)] for row in rows] for name, rows in values.items()}


def cell_text(value: object) -> str:
    """A fraction gets an exponent, so that its point cannot be taken for a thousands separator."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value).strip()


def _cells(workbook: Any, path: str) -> dict[str, list[list[object]]]:
    sheets, count = dict[str, list[list[object]]](), 0
    for sheet in (one for one in workbook.worksheets if one.sheet_state == "visible"):
        sheet.reset_dimensions()  # Some programs state too few rows.
        rows = sheets[sheet.title] = []
        for row in sheet.iter_rows():
            # A formula that gives empty text is computed, and has the type of text.
            rows.append(
                ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
            )
            if (count := count + len(row) + 1) > _MOST_CELLS:
                raise _too_large(path)
    return sheets


def _too_large(path: str) -> ModelError:
    return ModelError(
        f"The workbook '{path}' is past the limit of {_MOST_CELLS:,} cells or {_MOST_UNPACKED_BYTES >> 20} MiB. "
        "Keep only the table."
    )
