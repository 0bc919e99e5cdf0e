"""The ranges of a repeated task."""

from collections.abc import Callable, Mapping
from typing import Any

from ..support.errors import ModelError
from .document import described, listed


def range_length(task: Any) -> int:
    """How often the task repeats: the length of its main range, or of the one that that is a function of."""
    entry, seen = _find(task, task.getRangeId()), set()
    while entry.getElementName() == "functionalRange" and entry.getId() not in seen:
        seen.add(entry.getId())
        entry = _find(task, entry.getRange())
    return _length(entry)


def range_values(
    task: Any, place: int, compute: Callable[[Any, Mapping[str, float]], float]
) -> dict[str, float]:
    """By id, the value of each range in one repeat. `compute` evaluates a function of the others."""
    values: dict[str, float] = {}

    def value_of(entry: Any, around: tuple[str, ...]) -> float:
        if (name := entry.getId()) in around:
            raise ModelError(f"The range '{name}' is a function of itself. Base it on another range.")
        if name not in values and entry.getElementName() == "functionalRange":
            if entry.getRange():
                value_of(_find(task, entry.getRange()), (*around, name))
            values[name] = compute(entry, values)
        elif name not in values:
            values[name] = _value(entry, place)
        return values[name]

    for entry in sorted(
        listed(task.getListOfRanges()), key=lambda one: one.getElementName() == "functionalRange"
    ):
        value_of(entry, ())
    return values


def _find(task: Any, name: str) -> Any:
    if (entry := task.getRange(name)) is None:
        raise ModelError(f"The {described(task)} has no range '{name}'. Add it.")
    return entry


def _length(entry: Any) -> int:
    kind = entry.getElementName()
    length = (
        entry.getNumValues()
        if kind == "vectorRange"
        else entry.getNumberOfSteps() + 1
        if kind == "uniformRange"
        else 0
    )
    if length < 1:
        raise ModelError(f"The {described(entry)} gives no values. Use a uniform range or a vector.")
    return int(length)


def _value(entry: Any, place: int) -> float:
    if place >= (length := _length(entry)):
        raise ModelError(f"The {described(entry)} is shorter than its task's main range. Lengthen it.")
    if entry.getElementName() == "vectorRange":
        return float(entry.getValues()[place])
    start, end, share = entry.getStart(), entry.getEnd(), place / max(length - 1, 1)
    if not entry.getType().lower().startswith("log"):
        return float(start + (end - start) * share)
    if not start * end > 0:
        raise ModelError(
            f"The {described(entry)} is logarithmic from {start:g} to {end:g}. Keep it off zero."
        )
    return float(start * (end / start) ** share)
