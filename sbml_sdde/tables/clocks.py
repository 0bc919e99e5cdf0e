"""Times that are written as a clock shows them, such as 0:09:19, or as dates."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from ..support.errors import ModelError

_CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<days>\d{1,6})(?: days?,? \+?|\.(?=\d+:\d+:)))?"
    r"(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[AP]M)?",
    re.ASCII | re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?P<date>\d{{4}}-\d\d|\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})(?:(?:T|,? +)(?P<clock>\d.*?) ?(?P<zone>Z|[-+]\d\d:?[0-5]\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_DATE_ORDERS = [
    ("%Y %m %d", "%Y %m"),
    ("%d %m %Y", "%d %m %y"),
    ("%m %d %Y", "%m %d %y"),
    ("%d %b %Y", "%d %b %y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
]
"""The ways to order year, month and day. All dates of a column must follow one of them."""
_SHORT_YEAR_FIRST = ("%y %m %d", "%y %b %d")
"""Formats such as 24-03-01, which are tried only beside `_DATE_ORDERS`."""
_SECONDS_PER_DAY = 86400


class Elapsed(NamedTuple):
    """A column of clock times or dates, as the time since an origin."""

    seconds: list[float]
    origin: str
    """The moment that counts as time 0, as text for a message."""
    usual_unit: str
    """The unit to use if neither the table nor the model states one."""


def is_clock_or_date(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text)) or is_date(text)


def is_date(text: str) -> bool:
    found = _DATE.fullmatch(text)
    return bool(found and (not found["clock"] or _CLOCK.fullmatch(found["clock"])))


def may_be_times_of_day(texts: Sequence[str]) -> bool:
    """Whether all are clock times from 0:00 to 24:00."""
    return all(_CLOCK.fullmatch(text) and 0 <= _seconds(text) <= _SECONDS_PER_DAY for text in texts)


def restart_each_day(days: Sequence[str], clocks: Sequence[str]) -> bool:
    """Whether the times of every day start at 0:00 and stop well before midnight, as those of replicates do."""
    by_day: dict[str, set[float]] = {}
    for day, clock in zip(days, clocks, strict=True):
        by_day.setdefault(day, set()).add(_seconds(clock))
    steps = [later - earlier for one in by_day.values() for earlier, later in pairwise(sorted(one))]
    night = _SECONDS_PER_DAY - max(map(max, by_day.values()))
    return not any(map(min, by_day.values())) and night > max(steps, default=_SECONDS_PER_DAY)


def first_after_midnight(seconds: Sequence[float]) -> int | None:
    """The first row whose time of day falls by 12 hours or more, to before the first row's, as if past midnight."""
    falls = (row for row in range(1, len(seconds)) if seconds[row - 1] - seconds[row] >= _SECONDS_PER_DAY / 2)
    return next((row for row in falls if seconds[row] < seconds[0]), None)


def elapsed(texts: Sequence[str], locate: Callable[[int], str], *, short_is_minutes: bool) -> Elapsed:
    """Converts clock times to the time since 0:00, or dates to the time since the earliest.

    9:19 means hours and minutes, unless `short_is_minutes`. `locate` describes a row's cell for an error
    message.
    """
    has_dates = is_date(texts[0])
    for row, text in enumerate(texts):
        if not (is_date(text) if has_dates else _CLOCK.fullmatch(text)):
            raise ModelError(
                f"The cell at {locate(row)} is {text[:40]!r}, but another time is '{texts[0]}'. Write all times "
                "alike: as numbers, as clock times or as dates."
            )
    if not has_dates:
        return Elapsed([_seconds(text, short_is_minutes) for text in texts], "0:00:00", "hours")
    parts = [found for text in texts if (found := _DATE.fullmatch(text))]
    seconds = [
        day + _seconds(one["clock"] or "0:00") - _zone_offset(one["zone"])
        for day, one in zip(_midnights([one["date"] for one in parts], locate), parts, strict=True)
    ]
    first = min(seconds)
    origin = datetime.fromtimestamp(0, UTC) + timedelta(seconds=first)
    return Elapsed(
        [round(one - first, 6) for one in seconds],
        f"{origin:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00") + " UTC" * bool(parts[0]["zone"]),
        "hours" if any((one - first) % _SECONDS_PER_DAY for one in seconds) else "days",
    )


def _seconds(text: str, short_is_minutes: bool = False) -> float:
    found = _CLOCK.fullmatch(text)
    assert found
    days, hours, minutes, seconds = (
        int(found[part] or 0) for part in ("days", "hours", "minutes", "seconds")
    )
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    elif not found["seconds"] and (short_is_minutes or found["fraction"]):
        hours, minutes, seconds = 0, hours, minutes
    clock = 3600 * hours + 60 * minutes + seconds + float((found["fraction"] or "0").replace(",", "."))
    sign = -1 if found["minus"] else 1
    # Python and pandas write minus one hour as "-1 days +23:00:00", with a sign for the days alone.
    return (
        sign * _SECONDS_PER_DAY * days + clock if "day" in text else sign * (_SECONDS_PER_DAY * days + clock)
    )


def _zone_offset(zone: str | None) -> float:
    if not zone or zone.upper() == "Z":
        return 0
    return _seconds(f"{zone[:3].lstrip('+')}:{zone[-2:]}")


def _midnights(dates: Sequence[str], locate: Callable[[int], str]) -> list[float]:
    """The start of each date, in seconds since 1970. Raises `ModelError` unless all dates allow just one reading."""
    # Wherever dates are written with points, the day comes before the month.
    orders = [one for one in _DATE_ORDERS if not ("." in dates[0] and one[0].startswith("%m"))]
    readings = [[_midnight(date, order) for date in dates] for order in orders]
    valid_readings = {tuple(day for day in one if day is not None) for one in readings if None not in one}
    fault = "may have its day or its month first"
    # Few people write 24-03-01 for 2024, so that order counts only if it brings the dates closer together.
    year_first = tuple(day for date in dates if (day := _midnight(date, _SHORT_YEAR_FIRST)) is not None)
    if len(year_first) == len(dates) and all(_span(year_first) < _span(one) for one in valid_readings):
        valid_readings, fault = {*valid_readings, year_first}, "may have its year first or last"
    if len(valid_readings) == 1:
        return list(valid_readings.pop())
    if valid_readings:
        row = next(row for row, days in enumerate(zip(*valid_readings, strict=True)) if len(set(days)) > 1)
    else:
        row, fault = max(one.index(None) for one in readings), "is no date in the order that the others have"
    raise ModelError(
        f"The cell at {locate(row)} is '{dates[row]}', which {fault}. Write dates as year-month-day, "
        "such as 2024-03-01."
    )


def _span(seconds: Sequence[float]) -> float:
    return max(seconds) - min(seconds)


@lru_cache(maxsize=1024)
def _midnight(date: str, order: tuple[str, ...]) -> float | None:
    for form in order:
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"\W+", " ", date), form).replace(tzinfo=UTC).timestamp()
    return None
