"""From a model, a table and bounds to the objective of a fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.history import History
from ..model.model import Model, system_of
from ..network.expression import Expr, symbol
from ..sbml.glossary import glossary
from ..support.errors import ModelError
from ..tables.headings import is_label
from .cells.distance import Cells
from .courses.intrinsic_noise import IntrinsicNoise
from .courses.likelihood import Likelihood
from .courses.periods import Period
from .courses.protocol import Protocol, Solver
from .courses.time_courses import Series, TimeCourses
from .data.constants import is_fitted
from .data.measurements import Measurements, read_measurements
from .data.unknowns import Unknowns, measurable, read_observables
from .optimise.bounds import Bounds, Values

_SD = symbol("stated SD")


class Task(NamedTuple):
    bounds: Bounds
    guess: Values
    objective: Callable[[], Any]
    """It can be sent to an executor."""
    fitted: Callable[[Values], Model]
    experiments: Sequence[str] = ("",)
    table: Measurements | None = None
    noise: IntrinsicNoise | None = None
    """PEtab problems have neither a `table` nor this."""


def table_task(
    model: Model, data: Any, bounds: Any, observables: Any, start: float, given: Mapping[str, Any]
) -> Task:
    box = Bounds(bounds)
    defined = read_observables(model, observables, box.names)
    system, unit = system_of(model), glossary(model.sbml, model.id).units.get("time", "")
    # Many models call their compartment "cell". Unless that grows, such a column labels the cells.
    fixed_sizes = [one for one in system.network.compartments if not system.varies(system.close(symbol(one)))]
    known = [one for one in measurable(model) if not (is_label(one) and one in fixed_sizes)]
    measurements = read_measurements(data, [*defined, *known], unit)
    if (first := measurements.times.min()) < start:
        raise ModelError(
            f"The data begin at time {first:g}, but the initial state is at start={start:g}. Give an earlier start."
        )
    formulas = _formulas(model, observables, box, measurements)
    for name, formula in [*formulas.items()]:
        if not is_fitted(system, name, formula, measurements, box.names, by_cell=given["method"] != "dde"):
            measurements = measurements.without(name)
            del formulas[name]
    if not formulas:
        raise ModelError("No measurement depends on the unknowns. Give data of a species that they affect.")
    unknowns = Unknowns(model, box, formulas)
    History(system, start, "empty" if given["history"] is None else given["history"])
    objective = partial(_objective, unknowns, box, observables, measurements, start, given)
    noise = IntrinsicNoise(unknowns, start, given)
    return Task(box, unknowns.guess, objective, unknowns.fitted, table=measurements, noise=noise)


def _formulas(model: Model, observables: Any, bounds: Bounds, data: Measurements) -> dict[str, Expr]:
    defined = read_observables(model, observables, bounds.names)
    return {name: defined.get(name) or symbol(name) for name in data.observables}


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
