"""From a model, a table and bounds to the objective of a fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.history import History
from ..errors import ModelError, warn
from ..model import Model, system_of
from ..network.expression import Expr, symbol, walk
from .bounds import Bounds, Values
from .cells import Cells
from .likelihood import Likelihood
from .measurements import Measurements, read_measurements
from .periods import Period
from .protocol import Protocol, Solver
from .time_courses import Series, TimeCourses
from .unknowns import Unknowns, measurable, read_observables

_SD = symbol("stated SD")


class Task(NamedTuple):
    bounds: Bounds
    guess: Values
    objective: Callable[[], Any]
    """It can be sent to an executor."""
    fitted: Callable[[Values], Model]
    experiments: Sequence[str] = ("",)


def table_task(
    model: Model, data: Any, bounds: Any, observables: Any, start: float, given: Mapping[str, Any]
) -> Task:
    box = Bounds(bounds)
    defined = read_observables(model, observables, box.names)
    measurements = read_measurements(data, [*defined, *measurable(model)])
    if (first := measurements.times.min()) < start:
        raise ModelError(
            f"The data begin at time {first:g}, but the initial state is at start={start:g}. Give an earlier start."
        )
    formulas = _formulas(model, observables, box, measurements)
    for name in [one for one in formulas if _is_an_input(model, formulas[one], box)]:
        warn(
            f"'{name}' depends on no reaction and no unknown, as an input does. So its measurements are left out."
        )
        measurements = measurements.without(name)
        del formulas[name]
    if not formulas:
        raise ModelError("No measurement depends on the unknowns. Give data of a species that they affect.")
    unknowns = Unknowns(model, box, formulas)
    History(system_of(model), start, "empty" if given["history"] is None else given["history"])
    objective = partial(_objective, unknowns, box, observables, measurements, start, given)
    return Task(box, unknowns.guess, objective, unknowns.fitted)


def _formulas(model: Model, observables: Any, bounds: Bounds, data: Measurements) -> dict[str, Expr]:
    defined = read_observables(model, observables, bounds.names)
    return {name: defined.get(name) or symbol(name) for name in data.observables}


def _is_an_input(model: Model, formula: Expr, bounds: Bounds) -> bool:
    system = system_of(model)
    closed = system.close(formula)
    constants = [node for node in walk(closed) if node.op == "symbol"]
    is_plain = all(
        node.name not in bounds.names and getattr(system.network.initial.get(node.name), "op", "") == "number"
        for node in constants
    )
    return (
        is_plain and not system.reads_state(closed) and not any(name.startswith("[") for name in bounds.names)
    )


def _objective(
    unknowns: Unknowns,
    bounds: Bounds,
    observables: Any,
    data: Measurements,
    start: float,
    given: Mapping[str, Any],
) -> Cells | Likelihood:
    formulas = _formulas(unknowns.model, observables, bounds, data)
    if given["method"] != "dde":
        return Cells(unknowns, bounds, formulas, data, start, given)
    series = []
    for name, formula in formulas.items():
        times, values, sds = data.of(name)
        if (is_unknown := np.isnan(sds).all()) and len(times) < 3:
            raise ModelError(
                f"'{name}' has too few measurements ({len(times)}) for an SD to be estimated. Give its SD in a "
                f"column '{name}-sd', or add data."
            )
        series.append(Series(name, 0, formula, None if is_unknown else _SD, times, values, {_SD: sds}))
    symbols = {name: unknowns.symbols.get(name, name) for name in bounds.names}
    protocol = Protocol(
        unknowns.model, [Period(start)], [*formulas.values()], symbols, Solver.of(given, [unknowns.model])
    )
    likelihood = Likelihood(TimeCourses([protocol], series), bounds)
    likelihood.require_enough_data()
    return likelihood
