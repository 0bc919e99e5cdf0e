"""A history as a result records it. No file can hold a Python function, so only its name is kept."""

from collections.abc import Callable, Mapping

_FUNCTION = "<function "


def recorded_past(past: float | str | Callable[[float], float]) -> float | str:
    if callable(past):
        return f"{_FUNCTION}{getattr(past, '__name__', type(past).__name__)}>"
    return past if isinstance(past, str) else float(past)


def had_python_function(recorded: object) -> bool:
    """Whether a run's recorded `history` option stands for one that cannot be made again from it."""
    pasts = recorded.values() if isinstance(recorded, Mapping) else ()
    return any(isinstance(past, str) and past.startswith(_FUNCTION) for past in pasts)
