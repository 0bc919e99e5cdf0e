"""What the heading of a column says it holds: times, labels, remarks or standard deviations."""

import re
from collections.abc import Collection, Sequence
from enum import IntEnum

SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 31557600}
_UNIT_SPELLINGS = {
    "seconds": "seconds?|secs?|s",
    "minutes": "minutes?|mins?",
    "hours": "hours?|hrs?|h|hpi|hpf",
    "days": "days?|d|dpi|dpf",
    "weeks": "weeks?|wks?",
    "years": "years?|yrs?",
}
_TIME_UNIT = "|".join([*_UNIT_SPELLINGS.values(), "months?", "generations?", "ms"])
_TIME_WORD = re.compile(rf"times?|time[-_ ./]*(in.)?({_TIME_UNIT}|points?)", re.IGNORECASE)
_OTHER_TIME_WORD = re.compile(
    rf"(elapsed([-_ .]?time)?|time[-_ .]?elapsed|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間|t(?=[-_ /]))"
    rf"([-_ /]+(in.)?({_TIME_UNIT}))?|(second|minute|hour|day|week|month|year|generation)s?",
    re.IGNORECASE,
)
_DATE_HEADING = re.compile(r"dates?|datum|date[-_ /]?time|time[-_ ]?stamp", re.IGNORECASE)
_ELAPSED = re.compile(r"elapsed|since|after|post|\b[hd]p[if]\b", re.IGNORECASE)
_UNIT_OF_TIMES = re.compile(
    rf"[(\[]?(in )?({_TIME_UNIT}|units?|a\.?u\.?|-|[hms]+(:[hms]+)+)\.?[)\]]?", re.IGNORECASE
)
_ID_SUFFIX = r"([-_ ]?(id|no\.?|number|#))?"
CELL = re.compile(rf"(cell|track|trace){_ID_SUFFIX}", re.IGNORECASE)
REPLICATE = re.compile(rf"(replicate|rep){_ID_SUFFIX}|path", re.IGNORECASE)
_ROW_NUMBER = re.compile(r"Unnamed: 0|#")
_REMARK = re.compile(
    r"((remark|note|comment|annotation)s?|bemerkung(en)?|kommentar)(\.\d+)?:?", re.IGNORECASE
)
_SD_WORDS = r"s\.?d\.?|std|st\.? ?dev\.?|s\.?e\.?m?\.?|standard[ _](?:deviation|error)"
SD_ALONE = re.compile(_SD_WORDS, re.IGNORECASE)
_SD_HEADING = re.compile(
    rf"(.+?)(?:[-_ .]+(?:{_SD_WORDS})|\s*[(\[](?:{_SD_WORDS})[)\]])(?:\.\d+)?", re.IGNORECASE
)
_COPY_SUFFIX = re.compile(r"(.+?)(?:[-_ ]mean|\.\d+|\s*\((?:mean|(?:rep\w*)? ?\d+)\))", re.IGNORECASE)
_TRAILING_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\])$")
_MOLAR = re.compile(r"(?:^|[(\[]\s*)([munpf\xb5\u03bc]?)(?:M|mol/[lL])\s*[)\]]?$")


class TimeHeading(IntEnum):
    """How surely a heading means the time. Of several such columns, the surest has the times."""

    NONE = 0
    ABBREVIATED_UNIT = 1
    """A heading such as "min" or "h"."""
    DATE = 2
    """A heading such as "date" or "timestamp"."""
    OTHER_WORD = 3
    """A heading such as "elapsed", "hours" or "Zeit"."""
    LETTER = 4
    """The letter t, in either case."""
    WORD = 5
    """The word "time", perhaps with a unit."""


def time_heading(heading: str) -> TimeHeading:
    text = before_brackets(heading)
    if _TIME_WORD.fullmatch(text):
        return TimeHeading.WORD
    if text in ("t", "T"):
        return TimeHeading.LETTER
    if _OTHER_TIME_WORD.fullmatch(text):
        return TimeHeading.OTHER_WORD
    if _DATE_HEADING.fullmatch(text):
        return TimeHeading.DATE
    return TimeHeading.ABBREVIATED_UNIT if re.fullmatch(_TIME_UNIT, text) else TimeHeading.NONE


def time_columns(headings: Sequence[str], symbols: Collection[str]) -> list[int]:
    """The columns that most surely have the times. A heading that is one of the `symbols` stands for that symbol."""

    def sureness(column: int) -> float:
        text, kind = before_brackets(headings[column]), time_heading(headings[column])
        if text in symbols:
            return TimeHeading.LETTER - 0.5 if kind == TimeHeading.WORD else 0
        if column and text == "T":  # After the first column, T is more often a temperature.
            return 0.5
        return 0 if column and kind == TimeHeading.ABBREVIATED_UNIT else kind

    found = [*map(sureness, range(len(headings)))]
    return [column for column, one in enumerate(found) if one and one == max(found)]


def time_unit(text: str) -> str | None:
    """The key of `SECONDS_IN` that a heading such as "Time (min)", or a declared unit, ends in."""
    last = re.split(r"(?i)^time|[-_ /(\[]", text.rstrip(")]. "))[-1]
    return next(
        (unit for unit, one in _UNIT_SPELLINGS.items() if re.fullmatch(one, last, re.IGNORECASE)), None
    )


def molar_unit(text: str) -> str | None:
    """The unit of concentration, spelt as "nM" or "uM", that `text` is, or that ends a heading such as "P (nmol/L)"."""
    found = _MOLAR.search(text)
    return found and f"{found[1] if found[1].isascii() else 'u'}M"


def is_unit_of_times(text: str) -> bool:
    """Whether `text` is what a row of units has under the heading of the times."""
    return bool(_UNIT_OF_TIMES.fullmatch(text))


def says_elapsed(heading: str) -> bool:
    """Whether the times count from the start of the experiment, as under "Elapsed time" or "Time (h post dose)"."""
    return bool(_ELAPSED.search(heading))


def is_label(heading: str) -> bool:
    return any(one.fullmatch(heading) for one in (CELL, REPLICATE, _ROW_NUMBER))


def is_remark(heading: str) -> bool:
    return bool(_REMARK.fullmatch(heading))


def subject_of_sd(heading: str) -> str | None:
    """The heading of the column whose SD this one holds: "X" for "X-sd" or "X (SEM)". None for any other heading."""
    found = _SD_HEADING.fullmatch(heading) or _SD_HEADING.fullmatch(without_unit(heading))
    return found[1] if found else None


def is_bare_sd(heading: str) -> bool:
    """Whether the heading is one such as "SD" or "SEM (nM)", which leaves its subject to the column before it."""
    return bool(SD_ALONE.fullmatch(without_unit(without_copy_suffix(heading))))


def without_copy_suffix(heading: str) -> str:
    """The heading without a result's "-mean", the ".1" that pandas adds to a repeat, or a replicate's number."""
    return copy[1] if (copy := _COPY_SUFFIX.fullmatch(heading)) else heading


def without_unit(heading: str) -> str:
    return _TRAILING_UNIT.sub("", heading)


def before_brackets(heading: str) -> str:
    """The heading up to its first bracket, such as "Time" for "Time (min)". A leading bracket, as in "[X]", stays."""
    return re.sub(r"(?<=\S)\s*[(\[].*", "", heading)
