"""From PEtab's tables to experiments and series of measurements."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, cast

import numpy as np

from ...model.model import Model, network_of, system_of
from ...network.expression import ONE, TIME, ZERO, Expr, number, substituting, symbol, walk
from ...network.numeric import OPERATIONS
from ...network.parts import concentration
from ...sbml import xml
from ...sbml.experiments import Experiment
from ...support.errors import ModelError, listing, suggest, warn
from ..courses.frozen_state import first_time_dependence
from ..courses.periods import Period, depends_only_on
from ..courses.protocol import ExperimentProtocol
from ..courses.series import MeasuredSeries
from ..courses.solver import CourseSolver
from ..courses.steady_state import has_delays
from ..courses.time_courses import TimeCourses
from ..measurement_models import LAPLACE, LOG_LAPLACE, LOGNORMAL, NORMAL
from .conditions import Condition, is_constant
from .files import MeasurementRow, Observable, PetabTables, SympyFormula, look_up_id


def _operator(op: str) -> Callable[..., Expr]:
    return lambda *args: Expr(op, *args)


def _chained_operator(op: str) -> Callable[..., Expr]:
    return lambda *args: reduce(_operator(op), args)


_FUNCTIONS: dict[str, Any] = {
    "Abs": _operator("abs"),
    "Not": _operator("not"),
    "ITE": _operator("if"),
    "Equality": _operator("eq"),
    "StrictLessThan": _operator("lt"),
    "LessThan": _operator("le"),
    "Unequality": lambda a, b: Expr("not", Expr("eq", a, b)),
    "StrictGreaterThan": lambda a, b: Expr("lt", b, a),
    "GreaterThan": lambda a, b: Expr("le", b, a),
    "sign": lambda x: Expr("lt", ZERO, x) - Expr("lt", x, ZERO),
}
"""By the name of a SymPy class, the function that builds the same operation as an `Expr`."""
_FUNCTIONS |= {
    name: _chained_operator(name.lower()) for name in ("Add", "Mul", "Pow", "Min", "Max", "And", "Or")
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def as_formula(formula: SympyFormula, resolve: Callable[[str], Expr]) -> Expr:
    """Converts a SymPy formula to an `Expr`. `resolve` gives the meaning of each id."""
    name = type(formula).__name__
    if formula.is_Symbol:
        return resolve(formula.name)
    if name in ("BooleanTrue", "BooleanFalse"):
        return number(bool(formula))
    if formula.is_number:
        return number(float(formula) if formula.is_extended_real else math.nan)
    if name == "Piecewise":
        pieces = [[as_formula(one, resolve) for one in piece.args] for piece in formula.args]
        return reduce(
            lambda rest, piece: Expr("if", piece[1], piece[0], rest), pieces[::-1], number(math.nan)
        )
    args = [as_formula(one, resolve) for one in formula.args]
    if name in _FUNCTIONS:
        return cast(Expr, _FUNCTIONS[name](*args))
    if name in _RECIPROCALS:
        return ONE / Expr(_RECIPROCALS[name], *args)
    if name[1:] in _RECIPROCALS:
        return Expr(f"a{_RECIPROCALS[name[1:]]}", ONE / args[0])
    if name in OPERATIONS and len(args) == 1:
        return Expr(name, *args)
    raise ModelError(f"The formula '{formula}' uses '{name}', which is not supported. Rewrite it without.")


class PetabTranslation:
    """Translates PEtab's ids and formulas into the symbols of one model.

    As in SBML's formulas, a species' id stands for its concentration or its amount, as the model declares.
    """

    def __init__(self, tables: PetabTables, model: Model) -> None:
        self._tables, self._network = tables, network_of(model := _with_output_parameters(tables, model))
        for name in tables.parameters.keys() & {*self._network.species, *self._network.compartments}:
            raise ModelError(
                f"The parameter table has the {self._network.elements[name]}. Set that in a condition."
            )
        self.symbols = {name: self._symbol(name) for name in tables.parameters}
        own = {
            one: tables.parameters[name].nominal
            for name, one in self.symbols.items()
            if one in self._network.elements
        }
        # Setting a value may replace an initial assignment, and so reread the document. Doing that once here
        # spares every trial value the cost.
        self.model = model.with_values(
            {name: value if math.isfinite(value) else 1 for name, value in own.items()}
        )
        self.observed, self._observed_names = cache(self._observed), _observed_names(tables)
        self._placeholders = {
            name for one in tables.observables.values() for name in one.placeholders + one.noise_placeholders
        } - _changed_names(tables)
        """The ids that measurements override. An override wins over a model's parameter, but not over a condition.
        """

    def periods(self, experiment: str) -> list[Period]:
        stated_periods = look_up_id("experiment", experiment, self._tables.experiments)
        stated = [self._changes(experiment, *period) for period in stated_periods]
        first, *later = (
            self._changes_in_version_1(stated, experiment)
            if self._tables.version == 1
            else self._changes_in_version_2(stated)
        )
        for name in (name for changes in later for name in changes):
            if "species reference" in self._network.elements[name]:
                raise ModelError(
                    f"Experiment '{experiment}' changes the stoichiometry '{name}' as it runs. Use an event."
                )
        return [
            Period(time, tuple(changes.items()))
            for (time, _), changes in zip(stated_periods, [first, *later], strict=True)
        ]

    def _changes(
        self, experiment: str, time: float, changes: list[tuple[str, SympyFormula]]
    ) -> dict[str, Expr]:
        found = dict[str, Expr]()
        for name, value in changes:
            if (target := self._target(name, experiment)) in found:
                raise ModelError(
                    f"Experiment '{experiment}' changes '{name}' twice at time {time:g}. Keep one."
                )
            where = f"The value of '{name}' in experiment '{experiment}'"
            found[target] = as_formula(value, self._resolver(where))
        return found

    def _changes_in_version_1(self, stated: list[dict[str, Expr]], experiment: str) -> list[dict[str, Expr]]:
        """The changes of each period, of which version 1 has at most two."""
        system = system_of(self.model)
        first, *later = (
            Condition(system, entries, self._tables.parameters, experiment) for entries in stated
        )
        return [first.initial_values(), *(one.changes_after(first, self._observed_names) for one in later)]

    def _changes_in_version_2(self, stated: list[dict[str, Expr]]) -> list[dict[str, Expr]]:
        """The changes of each period, without those that set a constant to the value that it has.

        Such a symbol then stays a constant, which it must be if a delay depends on it.
        """
        system, values, periods = system_of(self.model), dict(self._network.initial), []
        for changes in stated:
            periods.append(
                {
                    target: value
                    for target, value in changes.items()
                    if value is not values.get(target)
                    or not (is_constant(system, target) and depends_only_on(value, self._tables.parameters))
                }
            )
            values |= changes
        return periods

    def require_unshared_placeholders(self, series: Sequence[MeasuredSeries]) -> None:
        """Refuses a placeholder of version 1 that is also a model's parameter in use, since overrides would
        reach that too.
        """
        shared = self._placeholders & self._network.elements.keys()
        if not shared or self._tables.version != 1:
            return
        system = system_of(self.model)
        measured = [system.close(formula) for one in series for formula in one.formulas]
        for node in walk(*system.formulas(), *system.fixed_formulas(), *measured):
            if node.name in shared:
                raise ModelError(
                    f"Measurements override '{node.name}', but the model or another observable uses it too. "
                    "Give the parameter another id there, and set that in a condition."
                )

    def series(self, rows: list[MeasurementRow], experiment: int) -> MeasuredSeries:
        """The series of rows that share their observable and all their overrides other than numbers."""
        first, observable = rows[0], self._observable(rows[0].observable)
        per_measurement, symbolic_overrides = {}, {}
        for position, name in enumerate(observable.placeholders + observable.noise_placeholders):
            overrides = [(one.overrides + one.noise_overrides)[position] for one in rows]
            if overrides[0].is_number:
                per_measurement[_placeholder(name)] = np.array(overrides, float)
            else:
                symbolic_overrides[_placeholder(name)] = as_formula(
                    overrides[0], self._resolver(f"A measurement of '{first.observable}'")
                )
        formula, noise = map(substituting(symbolic_overrides), self.observed(first.observable))
        times, values = np.array([(one.time, one.value) for one in rows]).T
        model, arguments = LAPLACE if observable.is_laplace else NORMAL, (formula, noise)
        if observable.scale != "lin":
            model = LOG_LAPLACE if observable.is_laplace else LOGNORMAL
            arguments = Expr("log", formula), noise * (math.log(10) if observable.scale == "log10" else 1)
        uncensored = np.zeros(len(rows), np.int8)
        return MeasuredSeries(
            first.observable,
            experiment,
            formula,
            model,
            arguments,
            times,
            values,
            uncensored,
            per_measurement,
        )

    def _observable(self, name: str) -> Observable:
        observable: Observable = look_up_id("observable", name, self._tables.observables)
        if observable.formula is None or observable.noise is None:
            raise ModelError(f"Observable '{name}' lacks its formula or its noise formula. Give both.")
        return observable

    def _observed(self, name: str) -> tuple[Expr, Expr]:
        """The formulas of an observable and of its noise. The noise formula may use the observable's own id."""
        observable = self._observable(name)
        names = self._placeholders.intersection(observable.placeholders + observable.noise_placeholders)
        own = {one: _placeholder(one) for one in names}
        formula = as_formula(observable.formula, self._resolver(f"Observable '{name}'", own))
        if name not in self._tables.parameters and self._symbol(name) not in self._network.elements:
            own[name] = formula
        return formula, as_formula(observable.noise, self._resolver(f"The noise of '{name}'", own))

    def _resolver(self, where: str, own: Mapping[str, Expr] = {}) -> Callable[[str], Expr]:
        def resolve(name: str) -> Expr:
            if name in own:
                return own[name]
            if name in self._tables.parameters:
                return symbol(name)
            if (one := self._symbol(name)) in self._network.elements:
                return symbol(one)
            if name == "time":
                return TIME
            known = [*self._tables.parameters, *self._network.elements]
            raise ModelError(
                f"{where} uses '{name}', which is neither in the model nor in the parameter table. "
                f"{suggest(name, known)}"
            )

        return resolve

    def _symbol(self, name: str) -> str:
        name = self._tables.aliases.get(name, name)
        return concentration(name) if name in self._network.volumes else name

    def _target(self, name: str, experiment: str) -> str:
        target, network = self._symbol(name), self._network
        if name in self._tables.parameters:
            raise ModelError(
                f"Experiment '{experiment}' changes '{name}', which is in the parameter table. Keep it in one place."
            )
        if target not in network.elements:
            raise ModelError(
                f"Experiment '{experiment}' changes '{name}', which neither the model nor an observable has. "
                f"{suggest(name, network.elements)}"
            )
        if target.strip("[]") in network.rules:
            raise ModelError(
                f"Experiment '{experiment}' changes '{name}', which follows a rule. Change what that depends on."
            )
        return target


def _placeholder(name: str) -> Expr:
    """The symbol of a placeholder. Its name has a space, so that no id of a model can clash with it."""
    return symbol(f"placeholder {name}")


def _with_output_parameters(tables: PetabTables, model: Model) -> Model:
    """The model with a parameter for each id that conditions set but only the observables use."""
    known = {*network_of(model).elements, *tables.parameters, *tables.aliases}
    if not (new := _changed_names(tables) & _observed_names(tables) - known):
        return model
    document = Experiment(model.sbml, network_of(model))
    for name in sorted(new):
        document.add_parameter(name, None)
    return Model(xml.serialise(document.root))


def warn_of_unused_parameters(tables: PetabTables) -> None:
    formulas = [
        value
        for stated_periods in tables.experiments.values()
        for _, changes in stated_periods
        for _, value in changes
    ]
    known = _names(formulas) | _observed_names(tables)
    known.update(*(network_of(one).elements for one in tables.models.values()))
    if unused := [name for name in tables.parameters if not known & {name, tables.aliases.get(name)}]:
        warn(
            f"The parameter table has {listing(unused)}, which no model, measured experiment or observable uses. "
            f"{suggest(unused[0], sorted(known - tables.parameters.keys()))}"
        )


def warn_of_timed_pre_equilibration(tables: PetabTables) -> None:
    """Warns if a model with delays depends on time, which then runs differently in its pre-equilibration."""
    for name, experiment in dict.fromkeys((row.model, row.experiment) for row in tables.rows):
        system, (start, _) = system_of(tables.models[name]), tables.experiments[experiment][0]
        if start == -math.inf and has_delays(system) and (owner := first_time_dependence(system)):
            warn(
                f"The model has delays, so its pre-equilibration ends as the experiment starts, and what {owner} "
                "does at later times is no part of it. Without delays it would be, since the clock then runs from "
                "0 for the pre-equilibration too. If it should be, set its result in that condition."
            )
            return


def _changed_names(tables: PetabTables) -> set[str]:
    return {
        name
        for stated_periods in tables.experiments.values()
        for _, changes in stated_periods
        for name, _ in changes
    }


def _observed_names(tables: PetabTables) -> set[str]:
    """The ids in observables, their noise and the overrides of measurements."""
    formulas = [formula for one in tables.observables.values() for formula in (one.formula, one.noise)]
    return _names(formulas + [one for row in tables.rows for one in row.overrides + row.noise_overrides])


def _names(formulas: Iterable[SympyFormula]) -> set[str]:
    return {one.name for formula in formulas for one in getattr(formula, "free_symbols", ())}


def time_courses(tables: PetabTables, solver: CourseSolver) -> tuple[TimeCourses, list[int]]:
    """Returns the time courses, and the table's row for each of their measurements."""
    groups: dict[tuple[str, str], dict[Any, list[int]]] = {}
    for index, row in sorted(enumerate(tables.rows), key=lambda pair: pair[1].time):
        _check_measurement(row, index, tables)
        overrides = tuple(None if one.is_number else one for one in row.overrides + row.noise_overrides)
        groups.setdefault((row.model, row.experiment), {}).setdefault((row.observable, overrides), []).append(
            index
        )
    if not groups:
        raise ModelError("The problem has no measurements. Add a measurement table.")
    groups = dict(sorted(groups.items(), key=lambda pair: min(map(min, pair[1].values()))))
    translations = {name: PetabTranslation(tables, model) for name, model in tables.models.items()}
    protocols, series, order = list[ExperimentProtocol](), list[MeasuredSeries](), list[int]()
    for (model, experiment), by_observable in groups.items():
        translation = look_up_id("model", model, translations)
        own = [
            translation.series([tables.rows[index] for index in rows], len(protocols))
            for rows in by_observable.values()
        ]
        translation.require_unshared_placeholders(own)
        formulas = [formula for one in own for formula in one.formulas]
        protocols.append(
            ExperimentProtocol(
                translation.model, translation.periods(experiment), formulas, translation.symbols, solver
            )
        )
        if (first := min(one.times[0] for one in own)) < protocols[-1].start:
            raise ModelError(
                f"Experiment '{experiment}' starts at {protocols[-1].start:g}, but is measured at {first:g}. "
                "Start it earlier."
            )
        series += own
        order += [index for rows in by_observable.values() for index in rows]
    return TimeCourses(protocols, series, [experiment for _, experiment in groups]), order


def _check_measurement(row: MeasurementRow, index: int, tables: PetabTables) -> None:
    observable, where = (
        look_up_id("observable", row.observable, tables.observables),
        f"Measurement {index + 1}, of '{row.observable}',",
    )
    for kind, given, needed in (
        ("observable", row.overrides, observable.placeholders),
        ("noise", row.noise_overrides, observable.noise_placeholders),
    ):
        if len(given) != len(needed):
            raise ModelError(
                f"{where} has {len(given)} {kind}Parameters, but the formula takes {len(needed)}. "
                "Give one for each placeholder."
            )
    if not math.isfinite(row.value) or math.isnan(row.time) or (observable.scale != "lin" and row.value <= 0):
        need = (
            "above zero, since its noise is on a log scale" if observable.scale != "lin" else "that is finite"
        )
        raise ModelError(f"{where} is {row.value:g} at time {row.time:g}. Give a time, and a value {need}.")
