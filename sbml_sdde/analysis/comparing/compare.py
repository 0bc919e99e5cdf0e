"""The one call that asks whether methods agree on a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...dynamics.counts import fractions, warn_of_rounding
from ...dynamics.history import HistoryOption
from ...model.model import load
from ...network.numeric import Floats
from ...results.result import Result
from ...running.methods import find_method
from ...running.options import given_or_drawn, output_times, pose_problem
from ...running.run import Run, prepare
from ...running.threads import Threads
from ...solvers.shared.contract import Method
from ...support.errors import (
    ModelError,
    SimulationError,
    listing,
    quietly,
    require_count,
    require_memory,
    require_names,
    suggest,
    within_memory,
)
from .comparison import Comparison
from .rounding import with_whole_molecules


@within_memory("Lower `paths` or `points`, or `select` less.")
def compare(
    model: Any,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    times: Sequence[float] | Floats | None = None,
    methods: Sequence[str] = ("sdde", "exact"),
    paths: int | Sequence[int] | Mapping[str, int] = 1000,
    seed: int | None = None,
    noise: str = "correlated",
    form: str = "reduced",
    scheme: str | None = None,
    theta: float = 0.5,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    select: Sequence[str] | str | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Comparison:
    """Runs `model` by each method, from one state and history, and compares every pair at every output time.

    Args:
        methods: Two or more of those that `simulate` takes. One may be named twice.
        paths: One number for all, a list in the order of `methods`, or a mapping from method to number.
        seed: Each run gets a seed of its own, derived from this one.

    The other arguments are those of `simulate`. Each method takes the ones that apply to it.
    Returns a `Comparison`. Raises `ModelError` before any path is run if a method refuses the model, and
    `SimulationError` if a run cannot go on.

    >>> sd.compare(sd.example("feedback_loop"), 0, 2, 5, paths=500, seed=1).agrees
    True
    """
    model, names, seed = load(model), require_names("methods", methods), given_or_drawn(seed)
    if len(names) < 2:
        raise ModelError(f'A comparison needs two methods or more, such as ["{names[0]}", "exact"].')
    start, grid = output_times(start, end, points, times)
    chosen, counts = [*map(find_method, names)], _paths_by_method(names, paths)
    shared: dict[str, Any] = {"history": history, "system_size": system_size, "select": select}
    with quietly():
        problem = pose_problem(model, start, grid, seed=seed, **shared)
    require_memory(
        8 * len(grid) * (len(problem.outputs) + 6) * sum(counts),
        "Keeping every path for the comparison",
        "Ask for fewer `paths` or `points`, or `select` less.",
    )
    if rounded := fractions(problem) if any(method.counts_molecules for method in chosen) else {}:
        warn_of_rounding(rounded)
        model = with_whole_molecules(model, problem, rounded)
    options = {
        "noise": noise,
        "form": form,
        "scheme": scheme,
        "theta": theta,
        "dt": dt,
        "rtol": rtol,
        "atol": atol,
    }
    runs: dict[str, Run] = {}
    with Threads(threads, progress) as workers:
        # No method runs until every one has accepted the model.
        for index, (name, method, count) in enumerate(zip(names, chosen, counts, strict=True)):
            repeats = names[:index].count(name)
            runs[f"{name} ({repeats + 1})" if repeats else name] = prepare(
                model,
                start,
                grid,
                workers,
                method=name,
                paths=count,
                keep=count,
                executor=executor,
                seed=int(np.random.SeedSequence([seed, index]).generate_state(1)[0]),
                **shared,
                **_meant_for(method, chosen, options),
            )
        results, seconds = zip(*map(_finished, runs, runs.values()), strict=True)
    return Comparison(
        dict(zip(runs, results, strict=True)), dict(zip(runs, seconds, strict=True)), seed, rounded
    )


def _finished(label: str, run: Run) -> tuple[Result, float]:
    try:
        return run.finish(label)
    except SimulationError as error:
        raise type(error)(f"The run by {label} failed. {error}") from None


def _meant_for(method: Method, methods: list[Method], options: dict[str, Any]) -> dict[str, Any]:
    """A deterministic method is the yardstick for a step, so it takes none."""
    of_others = {name for other in methods if other is not method for name in other.exclusive}
    return {
        name: value
        for name, value in options.items()
        if name not in of_others and not (name == "dt" and method.deterministic)
    }


def _paths_by_method(methods: list[str], paths: Any) -> list[int]:
    if isinstance(paths, Mapping):
        if unknown := [name for name in paths if name not in methods]:
            raise ModelError(
                f"paths names '{unknown[0]}', which is not in methods. {suggest(unknown[0], methods)}"
            )
        if missing := [name for name in methods if name not in paths and not find_method(name).deterministic]:
            raise ModelError(f"paths gives no number for {listing(missing)}. Give one for each method.")
        paths = [paths.get(name) for name in methods]
    counts = list(paths) if np.ndim(paths) else [paths] * len(methods)
    if len(counts) != len(methods):
        raise ModelError(
            f"paths has {len(counts)} numbers for {len(methods)} methods. Give one, or one for each."
        )
    return [
        1 if find_method(method).deterministic else require_count(f"paths of {method}", count, 2)
        for method, count in zip(methods, counts, strict=True)
    ]
