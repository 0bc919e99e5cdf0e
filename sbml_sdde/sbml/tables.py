"""An input table as an SBML function of time: a balanced tree of `piecewise`, which any tool can evaluate.

Reading thousands of rows as MathML would take seconds. So a function that is exactly of this form is read from the
text, and hidden from the XML parser and from libSBML. Any other is an ordinary function.
"""

import re
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..network.numeric import Floats
from ..network.table import Table

SUFFIX = "_sdde_table"
_HEAD = re.compile(
    rf'<functionDefinition\s[^>]*?\bid="(\w+){SUFFIX}"[^>]*>\s*<math[^>]*>\s*<lambda>\s*<bvar>\s*<ci>\s*t\s*</ci>\s*</bvar>'
)
_NUMBER = re.compile(r'<cn(?: type="(?:integer|real|e-notation)")?>([^<]*(?:<sep/>[^<]*)?)</cn>')
_BLANK, _HIDDEN = "<notanumber/>", "<notanumber/><!--sdde table"
_LEVEL = "#"
_LINE = "<apply><plus/>#<apply><times/>#<apply><minus/><ci>t</ci>#</apply></apply></apply>"


def function_body(times: Floats, values: Floats, *, is_linear: bool) -> str:
    """The MathML that looks the table up at the time `t`."""
    slopes = np.append(np.diff(values) / np.diff(times), 0) if is_linear else np.zeros(len(times))
    form, places = _form(len(times), is_linear)
    return form.replace("#", "<cn>{!r}</cn>").format(
        *np.concatenate([times, values, slopes])[places].tolist()
    )


def read_tables(text: str) -> dict[str, Table]:
    """By function."""
    return {table.label + SUFFIX: table for table, _ in _tables(text)}


def hidden(text: str) -> str:
    """In comments, which `shown` undoes."""
    return _replaced(text, lambda body: f"{_HIDDEN}{body}-->")


def shown(text: str) -> str:
    first, *others = text.split(_HIDDEN)
    return first + "".join(other.replace("-->", "", 1) for other in others)


def left_out(text: str) -> str:
    return _replaced(text, lambda body: _BLANK + "\n" * body.count("\n"))


def _replaced(text: str, rewrite: Callable[[str], str]) -> str:
    for _, place in reversed(_tables(text)):
        text = text[: place.start] + rewrite(text[place]) + text[place.stop :]
    return text


def _tables(text: str) -> list[tuple[Table, slice]]:
    found = []
    for head in _HEAD.finditer(text) if SUFFIX in text else ():
        place = slice(head.end(), text.find("</lambda>", head.end()))
        if table := _read(head[1], text[place]):
            found.append((table, place))
    return found


@lru_cache(maxsize=8)
def _read(label: str, body: str) -> Table | None:
    parts = _NUMBER.split(body)
    skeleton = "".join("#".join(parts[::2]).split())
    is_linear = "<plus/>" in skeleton
    rows = skeleton.count("<piecewise>") + 1 - is_linear
    form, places = _form(rows, is_linear)
    if skeleton != form.replace("\n", "") or len(parts) != 2 * len(places) + 1:
        return None
    try:
        numbers = np.array(
            [re.sub(r"\s*<sep/>\s*", "e", one) for one in parts[1::2]] if "<sep/>" in body else parts[1::2],
            float,
        )
    except ValueError:
        return None
    columns = np.zeros(3 * rows)
    columns[places] = numbers
    times, values, slopes = columns.reshape(3, rows)
    if not is_linear:  # Nothing happens at the first time, so the function does not have it.
        times[0] = times[1] - max(abs(times[1]), 1) if rows > 1 else 0
    with np.errstate(all="ignore"):
        # Another tool may have rounded the numbers to 15 digits.
        gaps, rounding = np.diff(values) - slopes[:-1] * np.diff(times), 1e-13 * np.abs(slopes * times)[:-1]
        meets = not is_linear or (np.abs(gaps) <= rounding + 1e-12 * np.abs(values).max()).all()
    is_sound = (
        np.array_equal(columns[places], numbers) and np.isfinite(columns).all() and (np.diff(times) > 0).all()
    )
    return Table(label, times, values, slopes) if is_sound and meets else None


@lru_cache(maxsize=2)
def _form(rows: int, is_linear: bool) -> tuple[str, list[int]]:
    """With # for each number, and where those are among the times, values and slopes."""
    text, places = [], list[int]()

    def write(first: int, last: int) -> None:
        """Row -1 is the time before the first."""
        if first == last:
            is_level = not is_linear or first in (-1, rows - 1)
            text.append("\n" + (_LEVEL if is_level else _LINE))
            places.extend([rows + max(first, 0)] if is_level else [rows + first, 2 * rows + first, first])
            return
        middle = (first + last + 1) // 2
        text.append("<piecewise><piece>")
        write(first, middle - 1)
        text.append("<apply><lt/><ci>t</ci>#</apply></piece><otherwise>")
        places.append(middle)
        write(middle, last)
        text.append("</otherwise></piecewise>")

    write(-is_linear if rows else 0, max(rows - 1, 0))
    return "".join(text), places
