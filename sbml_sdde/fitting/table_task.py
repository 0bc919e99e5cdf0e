"""From a model, a table and bounds to the objective of a fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..dynamics.history import History
from ..model.model import Model, system_of
from ..network.expression import symbol
from ..sbml.glossary import glossary
from ..support.errors import ModelError
from ..tables.headings import is_label
from .cells.estimation import cells_objective
from .courses.intrinsic_noise import IntrinsicNoise
from .courses.likelihood import Likelihood
from .courses.periods import Period
from .courses.protocol import CourseSolver, ExperimentProtocol
from .courses.series import BEST_SD, MeasuredSeries
from .courses.time_courses import TimeCourses
from .data.constants import is_fitted
from .data.measurements import Group, Measurements, read_measurements
from .data.unknowns import Unknowns, measurable, read_observables
from .measurement_models import NORMAL, Observable
from .optimise.bounds import Bounds
from .task import FitTask

_STATED_SD = symbol("stated SD")
"""The symbol that stands for the table's SD of each measurement."""


def table_task(
    model: Model, data: Any, bounds: Any, observables: Any, start: float, fit_options: Mapping[str, Any]
) -> FitTask:
    search_bounds = Bounds(bounds)
    defined = read_observables(model, observables, search_bounds.names)
    system, unit = system_of(model), glossary(model.sbml, model.id).units.get("time", "")
    # Many models call their compartment "cell". Unless that grows, such a column labels the cells.
    fixed_sizes = [one for one in system.network.compartments if not system.varies(system.close(symbol(one)))]
    known = [one for one in measurable(model) if not (is_label(one) and one in fixed_sizes)]
    measurements = read_measurements(data, [*defined, *known], unit)
    if (first := measurements.times.min()) < start:
        raise ModelError(
            f"The data begin at time {first:g}, but the initial state is at start={start:g}. Give an earlier start."
        )
    formulas = _formulas(model, observables, search_bounds, measurements)
    for name, formula in [*formulas.items()]:
        if not is_fitted(
            system,
            name,
            formula.formula,
            measurements,
            search_bounds.names,
            fits_cells=fit_options["method"] != "dde",
        ):
            measurements = measurements.without(name)
            del formulas[name]
    if not formulas:
        raise ModelError("No measurement depends on the unknowns. Give data of a species that they affect.")
    unknowns = Unknowns(model, search_bounds, formulas)
    # Built only to refuse a wrong history now, and not as a failure of every trial value.
    History(system, start, "empty" if fit_options["history"] is None else fit_options["history"])
    objective = partial(_objective, unknowns, search_bounds, observables, measurements, start, fit_options)
    noise = IntrinsicNoise(unknowns, start, fit_options)
    return FitTask(search_bounds, unknowns.guess, objective, unknowns.fitted, table=measurements, noise=noise)


def _formulas(model: Model, observables: Any, bounds: Bounds, data: Measurements) -> dict[str, Observable]:
    """The formula of each measured observable: the user's definition, or else the model's symbol of that name."""
    defined = read_observables(model, observables, bounds.names)
    return {name: defined.get(name) or Observable(symbol(name)) for name in data.observables}


def _objective(
    unknowns: Unknowns,
    bounds: Bounds,
    observables: Any,
    data: Measurements,
    start: float,
    fit_options: Mapping[str, Any],
) -> Any:
    formulas = _formulas(unknowns.model, observables, bounds, data)
    if fit_options["method"] != "dde":
        return cells_objective(unknowns, bounds, formulas, [Group("", {}, data)], start, fit_options)
    series = []
    for name, (formula, model, arguments) in formulas.items():
        times, values, sds = data.of(name)
        if (is_unknown := not model and np.isnan(sds).all()) and len(times) < 3:
            raise ModelError(
                f"'{name}' has too few measurements ({len(times)}) for an SD to be estimated. Give its SD in a "
                f"column '{name}-sd', or add data."
            )
        series.append(
            MeasuredSeries(
                name,
                0,
                formula,
                model or NORMAL,
                arguments or (formula, BEST_SD if is_unknown else _STATED_SD),
                times,
                values,
                np.zeros(len(times), np.int8),
                {_STATED_SD: sds},
            )
        )
    symbols = {name: unknowns.symbols.get(name, name) for name in bounds.names}
    protocol = ExperimentProtocol(
        unknowns.model,
        [Period(start)],
        [formula for one in formulas.values() for formula in one.formulas],
        symbols,
        CourseSolver.of(fit_options, [unknowns.model]),
    )
    likelihood = Likelihood(TimeCourses([protocol], series), bounds)
    likelihood.require_enough_data()
    return likelihood
