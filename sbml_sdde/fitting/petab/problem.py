"""The public `PetabProblem` and `load_petab`, and the task that `fit` makes of such a problem."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas

from ...model.model import Model, network_of
from ...support.errors import ModelError, SimulationError, listing, require_number, suggest
from ...support.files import PathLike
from ..courses.likelihood import Likelihood
from ..courses.solver import CourseSolver
from ..courses.time_courses import Prediction
from ..optimise.bounds import Bounds, ParameterValues, fixed_values
from ..optimise.priors import Prior
from ..task import FitTask
from .experiments import (
    PetabTranslation,
    time_courses,
    warn_of_timed_pre_equilibration,
    warn_of_unused_parameters,
)
from .files import Parameter, PetabTables, read_petab_tables

_DEFAULTS = {"rtol": None, "atol": None, "dt": None, "history": None, "seed": 0}


class PetabProblem:
    """A model with its experiments, measurements and unknowns. `load_petab` gives one, and `fit` takes it.

    Its methods take `values` by parameter id, never on a log scale. A parameter that is left out has its
    nominal value.

    >>> problem = sd.load_petab("problem.yaml")
    >>> problem.bounds, problem.nominal_values["tau"], problem.model.species
    ({'tau': (0.1, 10.0), 'k': (0.1, 100.0)}, 2.0, ('X',))
    """

    def __init__(self, tables: PetabTables) -> None:
        self._tables, self._nominal = tables, {name: one.nominal for name, one in tables.parameters.items()}
        self._courses, self._order = time_courses(tables, CourseSolver.of(_DEFAULTS, ()))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each parameter that is to be estimated."""
        return {name: one.bounds for name, one in self._tables.parameters.items() if one.bounds}

    @property
    def nominal_values(self) -> dict[str, float]:
        """The nominal value of every parameter in the parameter table."""
        return self._nominal.copy()

    @property
    def model(self) -> Model:
        """The model with the nominal values, and without any condition. If the problem has several, the first."""
        return _with_values(self._tables, self.nominal_values)

    def log_likelihood(self, values: Mapping[str, float] | None = None) -> float:
        """Returns the log-likelihood of the measurements at `values`, without priors.

        Raises `ModelError` for a wrong value, and `SimulationError` if an experiment cannot be run.

        >>> round(sd.load_petab("problem.yaml").log_likelihood({"tau": 2.5}), 2)
        -29.06
        """
        return self._courses.log_likelihood(self._predict(values))

    def gradient(self, values: Mapping[str, float] | None = None) -> dict[str, float]:
        """Returns the derivative of `log_likelihood` at `values` by each parameter in `bounds`, never on a log scale.

        It raises as `log_likelihood` does.

        >>> round(sd.load_petab("problem.yaml").gradient({"tau": 2.5})["tau"], 1)
        -116.5
        """
        names = [*self.bounds]
        prediction, slopes = self._courses.slopes(self._with_nominal_values(values), names)
        self._courses.require_defined(prediction)
        for name in np.array(names)[~np.isfinite(slopes.gradient)][:1]:
            raise SimulationError(
                f"The log-likelihood has no finite derivative by '{name}' here. Try another value."
            )
        return dict(zip(names, slopes.gradient.tolist(), strict=True))

    def log_prior(self, values: Mapping[str, float] | None = None) -> float:
        """Returns the logarithm of the priors' density at `values`, or 0 if there are none.

        Raises `ModelError` for a wrong value.

        >>> sd.load_petab("problem.yaml").log_prior()
        0.0
        """
        full = self._with_nominal_values(values)
        return math.fsum(
            one.prior.log_density(full[name]) for name, one in self._tables.parameters.items() if one.prior
        )

    def chi2(self, values: Mapping[str, float] | None = None) -> float:
        """Returns the sum of squared residuals at `values`, in units of their SDs. It raises as `log_likelihood` does.

        >>> round(sd.load_petab("problem.yaml").chi2(), 2)
        1.69
        """
        self._courses.require_defined(prediction := self._predict(values))
        return float(prediction.residuals @ prediction.residuals)

    def simulate(self, values: Mapping[str, float] | None = None) -> pandas.DataFrame:
        """Returns PEtab's simulation table at `values`: the measurements' rows, with `simulation` for `measurement`.

        Raises `ModelError` for a wrong value, and `SimulationError` if an experiment cannot be run or an observable
        is not finite.

        >>> sd.load_petab("problem.yaml").simulate()["simulation"].round(2).tolist()
        [20.0, 35.74, 51.07, 58.79]
        """
        simulated = np.empty(len(self._order))
        simulated[self._order] = self._predict(values).simulated
        for index in np.flatnonzero(~np.isfinite(simulated))[:1]:
            row = self._tables.rows[index]
            raise SimulationError(
                f"At time {row.time:g} the observable '{row.observable}' is {simulated[index]:g}. It must be "
                "finite. Check its formula."
            )
        return self._tables.frame.assign(measurement=simulated).rename(columns={"measurement": "simulation"})

    def _predict(self, values: Any) -> Prediction:
        return self._courses.predict(self._with_nominal_values(values))

    def _with_nominal_values(self, values: Any) -> dict[str, float]:
        full = self._nominal.copy()
        if values is not None and not hasattr(values, "items"):
            raise ModelError(
                "values must map parameter ids to numbers. For an array, give dict(zip(problem.bounds, array))."
            )
        for name, value in () if values is None else values.items():
            if name not in full:
                raise ModelError(f"The parameter table has no '{name}'. {suggest(name, full)}")
            is_plain = isinstance(value, float) and math.isfinite(value)
            full[name] = float(value) if is_plain else require_number(f"The value of '{name}'", value)
        if missing := [name for name, value in full.items() if math.isnan(value)]:
            raise ModelError(f"The parameter table has no nominal value for {listing(missing)}. Give one.")
        return full

    def __reduce__(self) -> tuple[type["PetabProblem"], tuple[PetabTables]]:
        return PetabProblem, (self._tables,)

    def __repr__(self) -> str:
        experiments = f"{len(self._courses.names):,} experiment{'s' * (len(self._courses.names) > 1)}"
        return f"<PetabProblem: {len(self._order):,} measurements, {experiments}, {len(self.bounds)} to estimate>"


def load_petab(path: PathLike) -> PetabProblem:
    """Returns the `PetabProblem` whose YAML file is at `path`, in version 1 or 2 of PEtab. It needs the `petab` extra.

    Raises `ModelError` for what is missing, wrong or not supported.

    >>> sd.load_petab("problem.yaml")
    <PetabProblem: 4 measurements, 1 experiment, 2 to estimate>
    """
    tables = read_petab_tables(path)
    try:
        problem = PetabProblem(tables)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    warn_of_unused_parameters(tables)
    warn_of_timed_pre_equilibration(tables)
    return problem


def is_petab(source: object) -> bool:
    is_path = isinstance(source, str | os.PathLike) and str(source).lower().endswith((".yaml", ".yml"))
    return is_path or isinstance(source, PetabProblem)


def petab_task(source: Any, bounds: Any, fit_options: Mapping[str, Any]) -> FitTask:
    """`bounds`, if given, replace the problem's own choice of unknowns. Equal bounds fix a parameter, as in PEtab."""
    if fit_options["method"] != "dde":
        raise ModelError(
            'A PEtab problem has time courses, not single cells. Fit it with method="dde", and not as tracked.'
        )
    problem = source if isinstance(source, PetabProblem) else load_petab(source)
    tables = problem._tables
    if bounds is None:
        own = {name: (one.bounds, one.prior) for name, one in tables.parameters.items() if one.bounds}
        bounds = {name: prior.narrowed(*pair) if prior else pair for name, (pair, prior) in own.items()}
    elif fixed := fixed_values(bounds):
        values = problem._with_nominal_values(dict.fromkeys(bounds.keys(), 1) | fixed)
        parameters = tables.parameters | {name: Parameter(values[name], None) for name in fixed}
        problem = PetabProblem(tables := tables._replace(parameters=parameters))
        bounds = {name: pair for name, pair in bounds.items() if name not in fixed}
    search_bounds = Bounds(bounds)
    # Called only for its checks: every unknown is in the table, and every other parameter has a value.
    problem._with_nominal_values(dict.fromkeys(search_bounds.names, 1))
    priors = {name: one.prior for name, one in tables.parameters.items() if one.prior}
    objective = partial(_likelihood, tables, search_bounds, priors, fit_options)
    return FitTask(
        search_bounds, problem.nominal_values, objective, partial(_with_values, tables), priors=priors
    )


def _likelihood(
    tables: PetabTables, bounds: Bounds, priors: Mapping[str, Prior], fit_options: Mapping[str, Any]
) -> Likelihood:
    nominal = {name: one.nominal for name, one in tables.parameters.items()}
    return Likelihood(
        time_courses(tables, CourseSolver.of(fit_options, tables.models.values()))[0], bounds, nominal, priors
    )


def _with_values(tables: PetabTables, values: ParameterValues) -> Model:
    model = next(iter(tables.models.values()))
    symbols, elements = PetabTranslation(tables, model).symbols, network_of(model).elements
    return model.with_values(
        {
            one: values[name]
            for name, one in symbols.items()
            if one in elements and math.isfinite(values[name])
        }
    )
