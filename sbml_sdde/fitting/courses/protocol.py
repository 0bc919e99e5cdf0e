"""One experiment: the changes that it makes to a model, and the model's deterministic course under them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.history import History, HistoryOption
from ...dynamics.problem import Problem
from ...model.model import Model, network_of, system_of
from ...network.expression import TIME, Expr, Fold, walk
from ...network.numeric import Floats, evaluating
from ...network.parts import RandomDelay, concentration
from ...network.system import System, for_any_values
from ...network.variants import counting, fired
from ...running.threads import LimitedTask, OneTask
from ...solvers.dde.method import DDE, Options
from ...solvers.dde.solution import DEFAULT_RTOL
from ..optimise.bounds import ParameterValues
from .periods import Period, PeriodSchedule
from .steady_state import SteadyState, at_infinity, from_rest, has_delays, longest_delay, pre_equilibrate

SteadyStates = dict[Any, SteadyState]
"""A cache of pre-equilibrations for one set of values, which experiments often share."""
_RTOL = 1e-8
"""The default relative tolerance of a fit's runs."""
_RTOL_OF_RANDOM_DELAYS = 1e-6
"""The default with random delays. A tighter one would follow every corner of a distribution's table, at ten
times the cost.
"""
_MOST_CHECK_INS = 150
"""How often the solver may check in during the run of a trial value. This is a few seconds of its work."""
_TOO_LONG = "A run takes too long to be fitted. Shorten it, or give a larger rtol."


class CourseSolver(NamedTuple):
    """The deterministic solver, with the settings that all runs of a fit share."""

    options: Options
    history: HistoryOption | None = None
    seed: int = 0
    """The seed that orders simultaneous events of equal priority."""

    @staticmethod
    def of(fit_options: Mapping[str, Any], models: Iterable[Model]) -> "CourseSolver":
        """The solver for the options of a fit, with a default tolerance that suits the models' delays."""
        is_random = any(
            isinstance(one.delay, RandomDelay) for model in models for one in network_of(model).channels
        )
        rtol = fit_options["rtol"] or (_RTOL_OF_RANDOM_DELAYS if is_random else _RTOL)
        return CourseSolver(
            Options(rtol, fit_options["atol"], fit_options["dt"]), fit_options["history"], fit_options["seed"]
        )

    def run(
        self,
        system: System,
        start: float,
        times: Floats,
        outputs: Mapping[str, Expr],
        *,
        unlimited_work: bool,
    ) -> Floats:
        """Returns the values by output and time. Without `unlimited_work`, a very long run is an error."""
        history = History(system, start, system.network.history if self.history is None else self.history)
        grid = times if times[-1] > start else np.append(times, start + 1e-6 * (1 + abs(start)))
        problem = Problem(system, start, grid, outputs, history, 1, self.seed)
        workers = OneTask() if unlimited_work else LimitedTask(_MOST_CHECK_INS, _TOO_LONG)
        return DDE.prepare(problem, self.options, workers, None).sample(0, 1).values[:, : len(times), 0]


class ExperimentProtocol:
    """Runs one experiment for any values of the parameters.

    The first period sets initial values. If its time is minus infinity, it is a pre-equilibration: the model
    comes to rest before the next period.
    """

    def __init__(
        self,
        model: Model,
        periods: Sequence[Period],
        formulas: Sequence[Expr],
        parameters: Mapping[str, str],
        solver: CourseSolver,
    ) -> None:
        """`parameters` maps each name that gets a value to its symbol, which the model itself need not have."""
        self._model, self._solver, (self._first, *later) = model, solver, periods
        system, self._schedule = system_of(model), PeriodSchedule(later, parameters)
        elements, counters = system.network.elements, {fired(one): one for one in model.reactions}
        self.parameters_read = _parameters_affecting_run(system, periods, formulas, parameters, solver)
        """The parameters on which a run depends."""
        self._symbols = {
            name: parameters[name] for name in self.parameters_read if parameters[name] in elements
        }
        self.leaves = leaves_of(formulas, {*elements, *counters} - (parameters.keys() - self._symbols.keys()))
        self._counted = tuple(sorted(counters[one.name] for one in walk(*formulas) if one.name in counters))
        later_formulas = [formula for one in later for _, formula in one.changes]
        used_later = {node.name for node in walk(*later_formulas, *filter(needs_solver, self.leaves))}
        self._constants = [name for name in self.parameters_read if name in used_later]
        times = [one.time for one in periods if one.time > -math.inf] or [0.0]
        self.rtol = solver.options.rtol or DEFAULT_RTOL
        self.start, self._last_change = times[0], times[-1]

    def run(
        self,
        values: ParameterValues,
        times: Floats,
        steady_states: SteadyStates,
        *,
        unlimited_work: bool,
    ) -> Floats:
        """The *readings*: the values of the `leaves` at `times`, of which the last may be infinity."""
        if not self.leaves:
            return np.empty((0, len(times)))
        solve, finite = partial(self._solver.run, unlimited_work=unlimited_work), times[times < math.inf]
        end = max([self._last_change, *finite[-1:].tolist()])
        system, begin, span = self._initial_system(values), self.start, end - self.start or 1.0

        if self._first.time == -math.inf:
            least = max(span, 3 * self._longest_later_delay(system, values)) if has_delays(system) else span
            if (
                key := (self._model, self._first, self.start, least * has_delays(system))
            ) not in steady_states:
                steady_states[key] = pre_equilibrate(system, solve, self.start, least)
            system, begin = from_rest(system, begin, steady_states[key])
        system = self._schedule.added_to(system, {name: values[name] for name in self._constants}, begin)
        system = counting(system, self._counted)
        outputs = _closed_outputs(system, self.leaves)
        parts = [solve(system, begin, finite, outputs)] if len(finite) else []
        if len(finite) < len(times):
            parts.append(at_infinity(system, solve, begin, end, span, outputs)[:, None])
        return np.hstack(parts)

    def differentiate(
        self,
        values: ParameterValues,
        times: Floats,
        names: Sequence[str],
        steady_states: SteadyStates,
        *,
        unlimited_work: bool,
    ) -> tuple[Floats, Floats]:
        """The readings, and their derivatives by leaf, time and name."""
        readings = self.run(values, times, steady_states, unlimited_work=unlimited_work)
        slopes = np.zeros((*readings.shape, len(names)))
        for column, name in enumerate(names):
            if name in self.parameters_read:
                step = 1e-4 * (abs(values[name]) or 1e-3)
                moved = self.run(
                    {**values, name: values[name] + step}, times, {}, unlimited_work=unlimited_work
                )
                slopes[:, :, column] = (moved - readings) / step
        return readings, slopes

    def with_relative_accuracy(self, formulas: Iterable[Expr]) -> "ExperimentProtocol":
        """A copy whose readings keep their relative accuracy however small, or `self` if `formulas` read no
        variable.
        """
        system = system_of(self._model)
        read = {*walk(*formulas)}.intersection(self.leaves)
        if not any(
            one.name not in system.network.elements or system.varies(system.close(one)) for one in read
        ):
            return self
        copied = copy(self)
        copied._solver = self._solver._replace(options=replace(self._solver.options, relative_outputs=True))
        return copied

    def _longest_later_delay(self, system: System, values: ParameterValues) -> float:
        """The longest delay under the values of any later period. The pre-equilibration must supply that much
        history.
        """
        later = (
            system.with_initial({**system.network.initial, **one})
            for one in self._schedule.known_changes(values)
        )
        return max(map(longest_delay, later), default=0)

    def _initial_system(self, values: ParameterValues) -> System:
        own = {one: values[name] for name, one in self._symbols.items()}

        def value(leaf: Expr) -> float:
            if leaf is TIME or leaf.name in values:
                return self.start if leaf is TIME else values[leaf.name]
            return system_of(self._model.with_values(own)).starting_values(self.start)(leaf)

        changed = {
            name: one.value if one.op == "number" else float(evaluating({}, value)(one))
            for name, one in self._first.changes
        }
        return system_of(self._model.with_values(own | changed))


def leaves_of(formulas: Iterable[Expr], reported: Collection[str]) -> tuple[Expr, ...]:
    """The parts of these formulas that the solver must report: `reported` symbols, and calls of delay or rateOf."""
    visit = Fold[Expr, None](lambda *_: None, lambda node: () if needs_solver(node) else node.args)
    for formula in formulas:
        visit(formula)
    return tuple(
        one for one in visit.values if needs_solver(one) or (one.op == "symbol" and one.name in reported)
    )


def needs_solver(node: Expr) -> bool:
    return node.op in ("delay", "rate_of")


def _parameters_affecting_run(
    system: System,
    periods: Sequence[Period],
    formulas: Sequence[Expr],
    parameters: Mapping[str, str],
    solver: CourseSolver,
) -> tuple[str, ...]:
    """The parameters whose change needs a new run. A scale factor or an SD that only observables use does not."""
    network = system.network
    used = [*network.formulas(), *system.fixed_formulas(), *filter(needs_solver, walk(*formulas))]
    used += [formula for period in periods for _, formula in period.changes]
    names = {node.name for node in walk(*used)} | {
        *system.states,
        *network.species,
        *map(concentration, network.species),
    }
    names |= {target for period in periods for target, _ in period.changes}
    is_plain = isinstance(solver.history, str | None)
    return tuple(
        name
        for name, one in parameters.items()
        if name in names
        or one in names
        or (one in network.elements and not (is_plain and name == one and one in network.settable))
    )


@for_any_values
def _closed_outputs(system: System, leaves: tuple[Expr, ...]) -> dict[str, Expr]:
    return {f"output {index}": system.close(leaf) for index, leaf in enumerate(leaves)}
