"""The calls that set a model against data: `fit`, which estimates parameters, and `log_likelihood`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..dynamics.history import HistoryOption
from ..model.model import load
from ..network.sizes import require_system_size
from ..running.executors import with_checked_functions
from ..running.methods import find_method, options_for
from ..running.options import given_or_drawn
from ..running.threads import Threads
from ..support.errors import (
    ModelError,
    noting_warnings,
    require_choice,
    require_count,
    require_names,
    require_number,
    within_memory,
)
from .cells.estimation import estimate_from_cells, log_likelihood_of_cells
from .courses.estimation import estimate_from_courses
from .fitted import Fit
from .optimise.bounds import Bounds
from .optimise.runner import ObjectiveRunner
from .petab.problem import PetabProblem, is_petab, load_petab, petab_task
from .table_task import table_task
from .tracked.estimation import estimate_from_tracks, log_likelihood_of_tracks

_METHODS = ("dde", "auto", "exact", "hybrid", "sdde")


class _Unstated(str):
    """A default that can be told from the same text given by the user."""


_USUAL_METHOD = _Unstated("dde")


@within_memory("Lower `paths` or `threads`.")
def fit(
    model: Any,
    data: Any = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    observables: Mapping[str, str] | None = None,
    method: str = _USUAL_METHOD,
    tracked: bool = False,
    seed: int | None = None,
    start: float = 0.0,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    starts: int | None = None,
    profiles: Sequence[str] | None = None,
    paths: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Estimates parameters of `model` from `data`, by a global search within `bounds`.

    Args:
        model: A `Model`, or anything that `load` takes. Or a `PetabProblem`, which brings its own data and bounds.
        data: A DataFrame, or the path of a CSV, TSV or xlsx file. It has the column `time` and one for each symbol
            or observable `X`, with an optional `X-sd`; or the columns `time`, `observable`, `value` and `sd`.
            An observable of a time course that has no SD gets one estimated. A value may be a limit such as "<0.1",
            and a time may be inf, for at rest. A column that names a constant, or `init(X)`, is its row's condition.
        bounds: The lowest and highest value of each unknown, named as in `Model.value`. The id of a delayed
            reaction stands for its delay, and "R.shape" for a parameter of its distribution.
        observables: Formulas of what was measured, by name, such as {"y": "s * (A + 2 * B)"}. New names need bounds.
            An outermost `normal`, `laplace`, `lognormal`, `poisson`, `binomial` or `negative_binomial` says how the
            measurements scatter, as in {"cases": "negative_binomial(rho * I, size)"}.
        method: "dde" fits time courses by maximum likelihood. With "auto", "exact", "hybrid" or "sdde" each row is
            one cell, and the distribution at each time is fitted. Cells without times are at rest.
        tracked: Whether each series is one path of the stochastic model, such as a cell followed through time or an
            outbreak. A `cell` label tells the series apart; or with one observable, each may have its own column. The
            method is then "auto" unless another stochastic one is given.
        seed: The same seed gives the same fit. If none is given, one is drawn and recorded.
        starts: How many points the search starts from. By default, it adds more until several agree on a good fit.
        profiles: The unknowns that get a profile and an interval. By default all do; [] saves that time.
        paths: How many cells are simulated at each trial value, in a fit to cells. By default 20 for each that was
            measured at a time; at rest, 1 to 100 by their cost. If `tracked`, the particles for each series. By
            default as many as the data need.
        start, history, system_size, dt, rtol, atol, threads, executor, progress: As in `simulate`.

    Returns a `Fit`. Raises `ModelError` for wrong data, bounds or options, and that or `SimulationError` if the
    model fails at every value. An unknown that is not identifiable or ends at a bound is an `AccuracyWarning`.

    >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
    >>> round(sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1).values["tau"], 1)
    19.7
    """
    method = _checked_method(method, tracked)
    options = _checked_options(method, seed, start, history, system_size, paths, dt, rtol, atol, executor)
    starts = None if starts is None else require_count("starts", starts, 1)
    doubts: list[str] = []
    with Threads(threads, progress) as workers, noting_warnings(doubts):
        if is_petab(model):
            _refuse_beside_petab(data, observables, start)
            task = petab_task(model, bounds, options)
        else:
            task = table_task(
                load(model), data, Bounds(bounds), observables, float(start), options, tracked=tracked
            )
        names = task.bounds.names
        wanted = (
            names if profiles is None else require_names("profiles", profiles) if np.size(profiles) else []
        )
        axes = sorted({names.index(require_choice("A name in profiles", one, names)) for one in wanted})
        estimate: Any = (
            estimate_from_tracks
            if tracked
            else estimate_from_courses
            if method == "dde"
            else estimate_from_cells
        )
        findings = estimate(
            task, ObjectiveRunner(task.objective, workers, executor), options["seed"], starts, axes
        )
    stated: dict[str, Any] = {
        "history": history if isinstance(history, str) else None,
        "system_size": system_size,
    }
    return Fit(
        findings._replace(
            model=findings.model.with_options(**stated), method=method, doubts=tuple(dict.fromkeys(doubts))
        )
    )


@within_memory("Lower `paths` or `threads`.")
def log_likelihood(
    model: Any,
    data: Any = None,
    *,
    observables: Mapping[str, str] | None = None,
    method: str = _USUAL_METHOD,
    tracked: bool = False,
    seed: int | None = None,
    start: float = 0.0,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    paths: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> float:
    """Returns the log-likelihood of `data` at the model's own values. It is a whole density, with its constants.

    The arguments are those of `fit`. Every name in `observables` must be in the model, as it is in a fit's `model`.
    An observable of a time course that has neither SDs nor a distribution gets the SD that fits best. A
    `PetabProblem` is taken at its nominal values, without priors. With a stochastic method the result has a sampling
    error, and the same `seed` gives the same number. That number has the error as `.sampling_error`, and says what was
    simulated in `.estimated_by`. Cells or particles are added until the error is about 0.3 or less, unless `paths` says
    how many. If that would take too long, a large error is an `AccuracyWarning`.

    Raises `ModelError` for wrong data or options, and `SimulationError` if the model cannot be run, or cannot give a
    measurement of a time course or a tracked series at all.

    >>> import pandas
    >>> model = sd.load("species I = 20; I => ; 0.1 * I")
    >>> data = pandas.DataFrame({"time": [0, 5, 30], "cases": [18, 14, "<2"]})
    >>> round(sd.log_likelihood(model, data, observables={"cases": "poisson(I)"}), 3)
    -5.159
    """
    method = _checked_method(method, tracked)
    options = _checked_options(method, seed, start, history, system_size, paths, dt, rtol, atol, executor)
    with Threads(threads, progress) as workers:
        if is_petab(model):
            _refuse_beside_petab(data, observables, start)
            problem = model if isinstance(model, PetabProblem) else load_petab(model)
            if method == "dde" and all(one is None for one in (history, dt, rtol, atol)):
                return problem.log_likelihood()
            problem.log_prior()  # Called only for its check that every parameter has a nominal value.
            task = petab_task(problem, None, options)
        else:
            task = table_task(
                load(model),
                data,
                Bounds(None, may_be_empty=True),
                observables,
                float(start),
                options,
                tracked=tracked,
            )
        runner = ObjectiveRunner(task.objective, workers, executor)
        if method != "dde":
            return (log_likelihood_of_tracks if tracked else log_likelihood_of_cells)(runner, options["seed"])
        courses = runner.objective.courses
        return float(runner.run_locally(lambda: courses.log_likelihood(courses.predict(task.guess))))


def _checked_method(method: str, tracked: bool) -> str:
    if not isinstance(tracked, bool | np.bool_):
        raise ModelError(
            f"tracked must be True or False, not {tracked!r}. A `cell` label tells the series apart."
        )
    if tracked and method is _USUAL_METHOD:
        return "auto"
    if require_choice("The method of a fit", method, _METHODS) == "dde" and tracked:
        raise ModelError(
            'A tracked series is one random path, and method="dde" has no noise. Leave `method` out, or give "exact", '
            '"hybrid" or "sdde".'
        )
    return str(method)


def _checked_options(
    method: str,
    seed: int | None,
    start: float,
    history: HistoryOption | None,
    system_size: float | str | None,
    paths: int | None,
    dt: float | None,
    rtol: float | None,
    atol: float | None,
    executor: Any,
) -> dict[str, Any]:
    """The options that an objective is built with."""
    chosen = find_method(method)
    options = {"seed": given_or_drawn(seed), "dt": dt, "rtol": rtol, "atol": atol, "system_size": system_size}
    options_for(chosen, options)
    if system_size is not None:
        require_system_size(system_size)
    start = require_number("start", start)
    return options | {
        "method": method,
        "paths": None if paths is None else require_count("paths", paths, 100),
        "history": history if executor is None else with_checked_functions(history, start),
    }


def _refuse_beside_petab(data: Any, observables: Any, start: float) -> None:
    for name, is_given in {"data": data is not None, "observables": observables, "start": start}.items():
        if is_given:
            raise ModelError(f"A PEtab problem states its own {name}. Leave that out.")
