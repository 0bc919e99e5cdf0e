"""From a model, a table and bounds to the objective of a fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..dynamics.history import History
from ..model.model import Model, network_of, system_of
from ..network.expression import number, symbol, walk
from ..sbml.observable_marks import written_out
from ..support.errors import ModelError
from ..tables.measurements import Group, Measurements
from .cells.estimation import cells_objective
from .courses.intrinsic_noise import IntrinsicNoise
from .courses.likelihood import Likelihood
from .courses.periods import Period
from .courses.protocol import ExperimentProtocol
from .courses.series import BEST_SD, MeasuredSeries
from .courses.solver import CourseSolver
from .courses.time_courses import TimeCourses
from .data.groups import read_groups
from .data.saved_observables import with_observables
from .data.tracks import Track, tracks_of
from .data.unknowns import Unknowns, read_observables
from .measurement_models import NORMAL, STATED_SD, Observable, require_data_for_sd
from .optimise.bounds import Bounds, ParameterValues
from .task import FitTask
from .tracked.likelihood import TrackedLikelihood


def table_task(
    model: Model,
    data: Any,
    bounds: Bounds,
    observables: Any,
    start: float,
    fit_options: Mapping[str, Any],
    *,
    tracked: bool,
) -> FitTask:
    defined = read_observables(model, observables, bounds.names)
    groups = read_groups(
        model, data, defined, bounds.names, fits_cells=fit_options["method"] != "dde", tracked=tracked
    )
    if (first := min(one.data.times.min() for one in groups)) < start:
        raise ModelError(
            f"The data begin at time {first:g}, but the initial state is at start={start:g}. Give an earlier start."
        )
    formulas = _formulas(model, observables, bounds, groups)
    counts_molecules = fit_options["method"] in ("exact", "hybrid", *["auto"] * tracked)
    unknowns = Unknowns(model, bounds, formulas, groups[0].conditions, counts_molecules=counts_molecules)
    # Built only to refuse a wrong history now, and not as a failure of every trial value.
    History(
        system_of(unknowns.model),
        start,
        "empty" if fit_options["history"] is None else fit_options["history"],
    )
    tracks = tracks_of(groups) if tracked else None
    objective = partial(_objective, unknowns, bounds, observables, groups, tracks, start, fit_options)
    noise = IntrinsicNoise(unknowns, groups, start, fit_options)
    table = [one.data for one in groups]
    fitted = partial(_fitted, unknowns, observables or {}, fit_options["system_size"])
    return FitTask(bounds, unknowns.guess, objective, fitted, start, table=table, noise=noise)


def _fitted(
    unknowns: Unknowns, observables: Mapping[str, str], system_size: Any, values: ParameterValues
) -> Model:
    model = unknowns.fitted(values, system_size)
    elements, read = network_of(model).elements, read_observables(model, observables, values).values()
    names = {node.name for one in read for node in walk(*one.formulas)}
    new = {name: value for name, value in values.items() if name in names and name not in elements}
    return with_observables(model, observables, new)


def _formulas(
    model: Model, observables: Any, bounds: Bounds, groups: Sequence[Group]
) -> dict[str, Observable]:
    """The formula of each measured observable: the user's definition, or else the model's symbol of that name."""
    defined = read_observables(model, observables, bounds.names)
    names = sorted({name for one in groups for name in one.data.observables})
    return {
        name: defined.get(name) or Observable(written_out(network_of(model), symbol(name))) for name in names
    }


def _objective(
    unknowns: Unknowns,
    bounds: Bounds,
    observables: Any,
    groups: Sequence[Group],
    tracks: Sequence[list[Track]] | None,
    start: float,
    fit_options: Mapping[str, Any],
) -> Any:
    formulas = _formulas(unknowns.model, observables, bounds, groups)
    if tracks:
        return TrackedLikelihood(
            unknowns, bounds, formulas, [*zip(groups, tracks, strict=True)], start, fit_options
        )
    if fit_options["method"] != "dde":
        return cells_objective(unknowns, bounds, formulas, groups, start, fit_options)
    series = [
        _series(name, observable, experiment, group.data)
        for name, observable in formulas.items()
        for experiment, group in enumerate(groups)
        if name in group.data.observables
    ]
    for name in dict.fromkeys(one.observable for one in series if one.has_best_sd):
        require_data_for_sd(name, sum((one.censoring == 0).sum() for one in series if one.observable == name))
    symbols = {name: unknowns.symbols.get(name, name) for name in bounds.names}
    solver = CourseSolver.of(fit_options, [unknowns.model])
    read = [formula for one in formulas.values() for formula in one.formulas]
    firsts = [
        Period(start, tuple((name, number(value)) for name, value in one.conditions.items()))
        for one in groups
    ]
    protocols = [ExperimentProtocol(unknowns.model, [first], read, symbols, solver) for first in firsts]
    likelihood = Likelihood(TimeCourses(protocols, series, [one.name for one in groups]), bounds)
    likelihood.require_enough_data()
    return likelihood


def _series(name: str, observable: Observable, experiment: int, data: Measurements) -> MeasuredSeries:
    """A plain formula has normal errors, with the table's SDs or else the one that fits best."""
    (times, values, sds), (formula, model, arguments) = data.of(name), observable
    return MeasuredSeries(
        name,
        experiment,
        formula,
        model or NORMAL,
        arguments or (formula, BEST_SD if np.isnan(sds).all() else STATED_SD),
        times,
        values,
        data.censoring_of(name),
        {STATED_SD: sds},
    )
