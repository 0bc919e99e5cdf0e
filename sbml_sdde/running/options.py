"""From the arguments that all methods share to a problem."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..dynamics.history import History, HistoryOption
from ..dynamics.problem import Problem, even_times
from ..dynamics.under_way import warn_of_fresh_start
from ..model.model import Model, system_of
from ..network.expression import symbol
from ..network.numeric import Floats
from ..network.sizes import molecules_per_unit
from ..network.system import System
from ..support.errors import ModelError, require_count, require_memory, require_names, require_number
from .selection import with_selected

DEFAULT_END, DEFAULT_POINTS = 100.0, 101


def pose_problem(
    model: Model,
    start: float,
    times: Floats,
    *,
    history: HistoryOption | None = None,
    **options: Any,
) -> Problem:
    """The problem for a run that resumes no other. `options` are those of `pose_for_system`."""
    system = system_of(model)
    if history is None:
        warn_of_fresh_start(system, start)
    past = History(system, start, system.network.history if history is None else history)
    return pose_for_system(system, start, times, past, **options)


def pose_for_system(
    system: System,
    start: float,
    times: Floats,
    history: History,
    *,
    seed: int,
    paths: int = 1,
    system_size: float | str | None = None,
    select: Sequence[str] | str | None = None,
    hands_over: bool = False,
) -> Problem:
    names = None if select is None else tuple(require_names("select", select))
    system, outputs = with_selected(system, names)
    size = molecules_per_unit(system, system_size)
    problem = Problem(
        system, start, times, outputs, history, size, seed, require_count("paths", paths, 1), None, hands_over
    )
    system.for_these_values(
        "outputs with a value", (start, names), lambda: [*map(problem.at_start, map(symbol, outputs))]
    )
    return problem


def output_times(start: Any, end: Any, points: Any, times: Any) -> tuple[float, Floats]:
    """The start, and the times to report. Beside `times`, `end` and `points` may only say the same."""
    if not isinstance(start, int | float) and np.ndim(start):
        raise ModelError("Give the output times as start, end, points; or as a list, with times=[...].")
    start = require_number("start", start)
    end = require_number("end", end)
    points = require_count("points", points, 2 if times is None else 1)
    if times is None:
        if not start < end:
            raise ModelError(
                f"end ({end:g}) must be after start ({start:g}). The order is start, end, points."
            )
        require_memory(512 * points, f"Reporting at {points:,} times", "Ask for fewer `points`.")
        return start, even_times(start, end, points - 1)
    grid = require_times(times)
    if end not in (DEFAULT_END, grid[-1]) or points not in (DEFAULT_POINTS, len(grid)):
        raise ModelError("Give either times, or end and points. With times, the run ends at the last one.")
    if grid[0] < start or grid[-1] == start:
        raise ModelError(
            f"times run from {grid[0]:g} to {grid[-1]:g}, but the initial state is at start={start:g}. Give "
            "times that lead on from it, or an earlier start."
        )
    return start, grid


def require_times(times: Any) -> Floats:
    listed = np.asarray(times, object) if not isinstance(times, np.ndarray) else times
    if listed.ndim != 1 or not len(listed):
        raise ModelError(f"times must be a list of one or more numbers, such as [0, 5, 15], not {times!r}.")
    grid = np.array([require_number("Each of times", time) for time in listed.tolist()])
    for place in np.flatnonzero(np.diff(grid) <= 0)[:1]:
        raise ModelError(
            f"times must rise, but {grid[place + 1]:g} follows {grid[place]:g}. Use numpy.unique(times)."
        )
    return grid


def given_or_drawn(seed: int | None) -> int:
    """The user's seed, checked, or else a random one."""
    return int.from_bytes(os.urandom(4)) if seed is None else require_count("seed", seed, 0)
