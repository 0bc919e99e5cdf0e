"""The one call that runs a model over a grid of values."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import xarray

from ..model.model import Model, load, system_of
from ..network.numeric import Floats
from ..results.result import even_stretch, late_rhythm, record_of
from ..running.earlier_run import inherited_options
from ..running.executors import ExecutorFailure, as_executor, remote_map, with_checked_functions
from ..running.methods import find_method
from ..running.options import given_or_drawn, output_times
from ..running.simulate import simulate
from ..running.threads import WORTH_A_THREAD, Threads
from ..sbml.glossary import shown_id
from ..solvers.shared.contract import Workers
from ..support.errors import (
    ModelError,
    SimulationError,
    quietly,
    require_choice,
    require_count,
    require_memory,
    require_number,
    warn,
    within_memory,
)
from ..version import VERSION
from .grids import Point, at_point, coordinates, describe, grid_axes, grid_points

FORMAT = 1
_RESERVED = ("variable", "time", "mean", "sd", "dt", "doubts")
_FEWEST_POINTS = 8


class _Course(NamedTuple):
    """What is kept of the run at one grid point. Statistics are by variable, and then by time if they depend on it."""

    statistics: Mapping[str, Floats]
    variables: tuple[str, ...]
    times: Floats
    options: Mapping[str, Any]
    doubts: tuple[str, ...]


Outcome = _Course | ModelError | SimulationError


@within_memory("Ask for a smaller grid or fewer `points`, or `select` less.")
def scan(
    model: Any,
    grid: Mapping[str, Sequence[Any]],
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    rhythm: bool = False,
    **options: Any,
) -> xarray.Dataset:
    """Simulates `model` at every combination of values, with one seed for all.

    Args:
        grid: Lists of values by id, as in `with_values`. The id of a delayed reaction stands for its delay.
        start, end, points, options: Those of `simulate`. No paths are kept.
        rhythm: Adds `period` and `amplitude` by each id and `variable`, over the second half of the run.

    Returns a Dataset of `mean` and `sd` by each id, `variable` and `time`; and by grid point, its step `dt` and
    its `doubts`, and with method="auto" its `method`. A point that fails is NaN.
    Raises `ModelError` for a wrong grid or option, and that or
    `SimulationError` if every point fails.

    >>> sd.scan(sd.example("feedback_loop"), {"tau5": [1, 2, 4]}, paths=100, seed=1)["mean"].shape
    (3, 2, 101)
    """
    model = load(model)
    for name in options:
        require_choice("An option of scan", name, [*signature(simulate).parameters, "rhythm"][4:])
    axes = grid_axes(model, grid, f"{options.get('select', '')} {options.get('history', '')}")
    if options.get("resume") is not None:
        inherited = inherited_options(options["resume"])
        options, start = (
            {name: inherited[name] for name in ("seed", "method", "paths", "history")} | options,
            start or inherited["start"],
        )
    options |= {"seed": given_or_drawn(options.get("seed")), "keep": None if rhythm else 0}
    if rhythm:  # Refuses times that cannot show one, before anything runs.
        even_stretch(output_times(start, end, points, options.get("times"))[1], None)
    network = system_of(model).network
    if options.get("history") is None and any(name.strip("[]") in network.species for name in axes):
        options["history"] = (
            network.history
        )  # Amounts on a grid are not the end of an earlier run, so none warns.
    shape = tuple(map(len, axes.values()))
    places = grid_points(axes)

    outcomes: list[Outcome] = []
    with (
        Threads(options.get("threads"), options.pop("progress", None)) as workers,
        workers.progress("Scanning", "points", len(places)) as advance,
    ):
        for outcome in _outcomes(
            partial(_run, model, (start, end, points), rhythm), start, places, options, workers
        ):
            if not outcomes and isinstance(outcome, _Course):
                size = 4 * outcome.statistics["mean"].nbytes * len(places)
                require_memory(
                    size, f"A grid of {len(places):,} points", "Ask for fewer `points`, or `select` less."
                )
            outcomes.append(outcome)
            advance(1)
    doubts = [" ".join(one.doubts) if isinstance(one, _Course) else str(one) for one in outcomes]
    first = next((one for one in outcomes if isinstance(one, _Course)), None)
    if first is None:
        kind = ModelError if isinstance(outcomes[0], ModelError) else SimulationError
        raise kind(f"The run fails at every grid point. At {describe(places[0])}: {outcomes[0]}")
    _warn_once(places, outcomes, doubts)

    def stacked(statistic: str) -> tuple[list[str], Any]:
        blank = np.full_like(first.statistics[statistic], np.nan)
        values = [one.statistics[statistic] if isinstance(one, _Course) else blank for one in outcomes]
        return [*dims, *("variable", "time")[: blank.ndim]], np.reshape(values, shape + blank.shape)

    def used(option: str, otherwise: object) -> tuple[list[str], Any]:
        values = [getattr(one, "options", {}).get(option, otherwise) for one in outcomes]
        return dims, np.reshape(np.array(values, object if isinstance(otherwise, str) else float), shape)

    chosen = {"method": ""} if options.get("method") == "auto" else {}
    if len({one.options.get("scheme") for one in outcomes if isinstance(one, _Course)} - {None}) > 1:
        chosen["scheme"] = ""
    dims = [f"({name})" if name in (*_RESERVED, *chosen, *first.statistics) else name for name in axes]
    shared = {**first.options, "method": options.get("method", "sdde"), "dt": options.get("dt")}
    shared |= {"scheme": options.get("scheme")} if "scheme" in chosen else {}
    return xarray.Dataset(
        {statistic: stacked(statistic) for statistic in first.statistics},
        coords={
            **{dim: coordinates(values) for dim, values in zip(dims, axes.values(), strict=True)},
            "variable": list(first.variables),
            "time": first.times,
            **{option: used(option, none) for option, none in {"dt": math.nan, **chosen}.items()},
            "doubts": (dims, np.reshape(np.array(doubts, object), shape)),
        },
        attrs={
            "sbml_sdde_scan_format": FORMAT,
            "sbml_sdde_version": VERSION,
            "options": json.dumps(shared),
            "model": shown_id(model.id),
            "sbml": model.sbml,
        },
    )


def _outcomes(
    run_with: Callable[[dict[str, Any], Point], Outcome],
    start: float,
    places: list[Point],
    options: dict[str, Any],
    workers: Workers,
) -> Iterator[Outcome]:
    """An executor gets whole points if they are many and short, and otherwise the paths of one after another.

    Threads get whole points if a point has only one path.
    """
    method, paths = options.get("method", "sdde"), require_count("paths", options.get("paths", 1), 1)
    short = paths <= find_method(method).quick_up_to
    if options.get("executor") is None or len(places) < _FEWEST_POINTS or not short:
        run = partial(run_with, options)
        return _on_threads(run, places, workers) if find_method(method).deterministic else map(run, places)
    history = with_checked_functions(options.get("history"), require_number("start", start))
    alone = options | {"executor": None, "threads": options.get("threads") or 1, "history": history}
    return remote_map(as_executor(options["executor"]), partial(run_with, alone), places, size=1)


def _on_threads(run: Callable[[Point], Outcome], places: list[Point], workers: Workers) -> Iterator[Outcome]:
    """The first few show whether a point takes long enough for that."""
    durations, few = [], 2 * workers.threads

    def timed(place: Point) -> Outcome:
        began, outcome = time.thread_time(), run(place)
        durations.append(time.thread_time() - began)
        return outcome

    yield from workers.map(timed, places[:few], brief=workers.threads == 1)
    yield from workers.map(run, places[few:], brief=workers.threads == 1 or durations[-1] < WORTH_A_THREAD)


def _run(
    model: Model, times: tuple[float, float, int], rhythm: bool, options: dict[str, Any], point: Point
) -> Outcome:
    """A grid point's statistics, or why there are none: one point that fails must not cost the others."""
    try:
        with quietly():
            record = record_of(simulate(at_point(model, point), *times, progress=False, **options))
    except ExecutorFailure:
        raise
    except (ModelError, SimulationError) as error:
        return type(error)(*error.args)
    statistics = {"mean": record.mean, "sd": record.sd}
    if rhythm:
        rhythms = [late_rhythm(record, row) for row in range(len(record.variables))]
        statistics |= {name: np.array([one[name] for one in rhythms]) for name in rhythms[0]}
    return _Course(statistics, record.variables, record.times, record.options, record.doubts)


def _warn_once(places: list[Point], outcomes: list[Outcome], doubts: list[str]) -> None:
    failed = [index for index, one in enumerate(outcomes) if not isinstance(one, _Course)]
    doubted = [index for index, one in enumerate(outcomes) if isinstance(one, _Course) and one.doubts]
    for what, indices in (("failed, and are NaN", failed), ("are in doubt", doubted)):
        if indices:
            warn(
                f"{len(indices)} of {len(places)} grid points {what}; `doubts` has each reason. "
                f"At {describe(places[indices[0]])}: {doubts[indices[0]]}"
            )
