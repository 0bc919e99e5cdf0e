"""The errors and warnings of the package, the fields that they carry, and the checks that arguments share."""

import difflib
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, auto
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class ModelError(ValueError):
    """The model, a file or an option is wrong or not supported. The message names it, and the remedy.

    >>> sd.example("hes1").value("p")
    Traceback (most recent call last):
    sbml_sdde.support.errors.ModelError: The model has no symbol 'p'. Did you mean 'P'?
    """


class SimulationError(RuntimeError):
    """A run cannot go on: it blows up, yields NaN or is too stiff for the scheme that was asked for.

    >>> sd.simulate(sd.example("feedback_loop").with_values({"c": 1e9}), scheme="explicit")
    Traceback (most recent call last):
    sbml_sdde.support.errors.SimulationError: The model is too stiff for the explicit scheme: ...
    """


class AccuracyWarning(UserWarning):
    """A run finished, but there is a reason to doubt its numbers. `Result.doubts` keeps the message.

    >>> import warnings
    >>> warnings.simplefilter("error", sd.AccuracyWarning)  # Stop at any doubt.
    """


class Concern(Enum):
    """What a `Message` is about, where some caller acts on that."""

    NET_RATE = auto()
    """A reversible law cannot be split, which affects the noise of every method alike."""
    WHOLE_MOLECULES = auto()
    """The SDDE's smooth amounts may mislead. The fact `remedy` has a slot for the method that is advised."""
    FRACTIONAL_START = auto()
    """An initial amount is no whole number. The facts are `species`, `molecules` and `system_size`."""
    UNKNOWN_ID = auto()
    """A formula reads an id that nothing defines."""


class Message(str):
    """The text of a warning or an error, with fields, so that no caller has to decide by its wording.

    Give one to `warn` or to an error in place of a plain text. It survives pickling, and copies of `error.args`.
    """

    concern: Concern | None
    finding: str
    """What was found, without the remedy. Unless it is given, it is the first sentence."""
    facts: dict[str, Any]

    def __new__(cls, text: str, concern: Concern | None = None, finding: str = "", **facts: Any) -> "Message":
        message = super().__new__(cls, text)
        message.concern, message.finding, message.facts = concern, finding or text.partition(". ")[0], facts
        return message


def message_of(source: str | Exception) -> Message:
    """The message of a warning or an error, whether or not it was given fields."""
    text = source.args[0] if isinstance(source, Exception) and source.args else source
    return text if isinstance(text, Message) else Message(str(source))


_NEGLIGIBLE_BYTES = 2**24
"""A smaller need of memory is granted without asking the operating system what is free."""
_DOUBTS: ContextVar[tuple[list[Any], Callable[[str], str]] | None] = ContextVar("doubts", default=None)
"""The list that collects warnings, and the function that turns a warning into an entry of that list."""
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Notes warnings without issuing them. Unlike the filters of `warnings`, this is safe on threads."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def noting_warnings(doubts: list[Any], entry: Callable[[str], str] = str) -> Iterator[None]:
    """Adds each warning to `doubts`, whatever the warning filters say. By default the entries are plain text."""
    token = _DOUBTS.set((doubts, entry))
    try:
        yield
    finally:
        _DOUBTS.reset(token)


@contextmanager
def withheld_warnings() -> Iterator[list[Message]]:
    """Collects warnings with their fields, and neither issues them nor notes them elsewhere."""
    with quietly(), noting_warnings(doubts := list[Message](), message_of):
        yield doubts


def doubts_so_far() -> int:
    """How many warnings the innermost `noting_warnings` has collected."""
    return len(noted[0]) if (noted := _DOUBTS.get()) else 0


def warn(message: str) -> None:
    """Issues an `AccuracyWarning` that points at the caller's line, outside this package."""
    import inspect

    if noted := _DOUBTS.get():
        doubts, entry = noted
        doubts.append(entry(message))
    if _QUIET.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sbml_sdde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), AccuracyWarning, stacklevel=level)


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names in quotes, and how many more there are."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence with the nearest valid spelling, or else the choices."""
    choices = list(dict.fromkeys(known))
    lowered = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{lowered[nearest[0]]}'?"
    return f"Choose from {listing(choices)}." if choices else "There are none to choose from."


def require_choice(option: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{option} cannot be {value!r}. {suggest(value, choices)}")
    return value


def require_number(option: str, value: object, *, positive: bool = False) -> float:
    value = _scalar(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, (float, int, numbers.Real))
        or not math.isfinite(value)
    ):
        raise ModelError(f"{option} must be a finite number, not {value!r}.")
    if positive and value <= 0:
        raise ModelError(f"{option} must be above zero, not {value!r}.")
    return float(value)


def require_count(option: str, value: object, least: int) -> int:
    value = _scalar(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)) or value < least:
        raise ModelError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def require_names(option: str, names: object) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ModelError(f"{option} must be an id or a list of ids, not {names!r}.")
    return list(map(str, listed))


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Refuses a need of `size` bytes that would take most of the free memory."""
    if size < _NEGLIGIBLE_BYTES:
        return
    from .memory import free_bytes

    available = free_bytes()
    if size > 0.8 * available:
        raise ModelError(
            f"{purpose} would take {_in_gb_or_mb(size)} of memory, and {_in_gb_or_mb(available)} are free. {remedy}"
        )


def within_memory(
    remedy: str = "Lower `keep`, `paths` or `points`, or `select` less.",
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Makes a public call turn a `MemoryError`, which `require_memory` did not foresee, into a `ModelError`."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @wraps(function)
        def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
            # Raised outside the handler, so that the error does not keep the failed call's arrays alive.
            with suppress(MemoryError):
                return function(*arguments, **options)
            raise ModelError(f"This needs more memory than the process can get. {remedy}")

        return guarded

    return decorate


def _in_gb_or_mb(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _scalar(value: Any) -> object:
    """Unwraps what NumPy and xarray return for a single number."""
    return value.item() if getattr(value, "ndim", None) == 0 else value
