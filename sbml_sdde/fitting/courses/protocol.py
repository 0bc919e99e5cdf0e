"""One experiment: the changes that it makes to a model, and the model's deterministic course under them."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ...dynamics.history import History, HistoryOption
from ...dynamics.problem import Problem
from ...model.model import Model, network_of, system_of
from ...network.expression import Expr, Fold, walk
from ...network.numeric import Floats
from ...network.parts import RandomDelay, concentration
from ...network.starting import GivenSlopes, Slope, StartingSlopes
from ...network.system import System, for_any_values
from ...network.variants import counting, fired
from ...running.threads import LimitedTask, OneTask
from ...solvers.dde.sensitivities.solution import MOST_UNKNOWNS, NotDifferentiableError, differentiate
from ...solvers.dde.solution import DEFAULT_RTOL, Options, Solution
from ...solvers.shared.contract import Out
from ...support.errors import SimulationError
from ..optimise.bounds import ParameterValues
from .differences import differences
from .initial_values import InitialValues
from .periods import Period, PeriodSchedule
from .steady_state import (
    at_infinity,
    from_rest,
    has_delays,
    longest_delay,
    pre_equilibrate,
    slopes_at_infinity,
    slopes_at_rest,
    slopes_from_rest,
)

SteadyStates = dict[Any, Any]
"""A cache of pre-equilibrations for one set of values, and of their parts, which experiments often share."""
_RTOL = 1e-8
"""The default relative tolerance of a fit's runs."""
_RTOL_OF_RANDOM_DELAYS = 1e-6
"""The default with random delays. A tighter one would follow every corner of a distribution's table, at ten
times the cost.
"""
RESIDUAL_ERROR = 100
"""How many times `rtol` the relative error of a run may come to, by the time it shows in a residual."""
_MOST_CHECK_INS = 150
"""How often the solver may check in during the run of a trial value. This is a few seconds of its work.

A run with sensitivities gets a fifth of it, since differences of plain runs can take its place.
"""
_TOO_LONG = "A run takes too long to be fitted. Shorten it, or give a larger rtol."


_NO_SLOPES = np.empty((0, 0, 0))


class Readings(NamedTuple):
    """What a run reports: the values of the leaves of the observables' formulas, by leaf and time."""

    values: Floats
    blurred: Floats
    """The values as they might also be, for all that the run's absolute tolerances can tell."""
    slopes: Floats
    """Their derivatives by leaf, time and unknown, if those were asked for."""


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
        options = Options(rtol, fit_options["atol"], fit_options["dt"], leniency=RESIDUAL_ERROR)
        return CourseSolver(options, fit_options["history"], fit_options["seed"])

    def with_options(self, **options: Any) -> "CourseSolver":
        return self._replace(options=replace(self.options, **options))

    def run(
        self,
        system: System,
        start: float,
        times: Floats,
        outputs: Mapping[str, Expr],
        *,
        unlimited_work: bool,
        given: tuple[GivenSlopes, int] | None = None,
        blurs: bool = False,
    ) -> Readings:
        """Without `unlimited_work`, a very long run is an error.

        `given` asks for slopes: it has those at the start, and the number of unknowns. `blurs` asks for `blurred`.
        """
        problem, count = self._problem(system, start, times, outputs), len(times)
        workers = (
            OneTask() if unlimited_work else LimitedTask(_MOST_CHECK_INS // (5 if given else 1), _TOO_LONG)
        )
        if given:
            slope_of = StartingSlopes(problem.at_start, given[0])
            solution, slopes = differentiate(problem, self.options, workers, slope_of, given[1])
        else:
            solution, slopes = Solution(problem, workers, self.options), _NO_SLOPES
        values, blurred = (
            solution.sharp_and_blurred()[:, :, :count] if blurs else [solution.values[:, :count]] * 2
        )
        return Readings(values, blurred, slopes[:, :count])

    def _problem(self, system: System, start: float, times: Floats, outputs: Mapping[str, Expr]) -> Problem:
        history = History(system, start, system.network.history if self.history is None else self.history)
        grid = times if times[-1] > start else np.append(times, start + 1e-6 * (1 + abs(start)))
        return Problem(system, start, grid, outputs, history, 1, self.seed)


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
        symbols = {name: parameters[name] for name in self.parameters_read if parameters[name] in elements}
        self.has_delays = has_delays(system)
        self._lenient_solver = solver
        """The solver for a first try, which lets small readings lose their relative accuracy."""
        self._read = frozenset(self.parameters_read)
        self.leaves = leaves_of(formulas, {*elements, *counters} - (parameters.keys() - symbols.keys()))
        self._counted = tuple(sorted(counters[one.name] for one in walk(*formulas) if one.name in counters))
        later_formulas = [formula for one in later for _, formula in one.changes]
        used_later = {node.name for node in walk(*later_formulas, *filter(needs_solver, self.leaves))}
        self._constants = [name for name in self.parameters_read if name in used_later]
        times = [one.time for one in periods if one.time > -math.inf] or [0.0]
        self.rtol = solver.options.rtol or DEFAULT_RTOL
        self.start, self._last_change = times[0], times[-1]
        self._beginning = id(model), self._first, self.start, frozenset(symbols)
        """What experiments must have in common to share a pre-equilibration."""
        self._initial = InitialValues(model, symbols, self._first.changes, self.start)

    @cached_property
    def _built_in(self) -> set[str]:
        return {*filter(self._initial.are_built_in, self.parameters_read)}

    def run(
        self,
        values: ParameterValues,
        times: Floats,
        steady_states: SteadyStates,
        *,
        unlimited_work: bool,
        follows: bool = True,
    ) -> Readings:
        """The readings at `times`, of which the last may be infinity.

        Unless it `follows` small readings, it says by `blurred` what that may have cost.
        """
        if not self.leaves:
            return Readings(nothing := np.empty((0, len(times))), nothing, _NO_SLOPES)
        return self._run(values, times, steady_states, {}, unlimited_work, follows)

    def differentiate(
        self,
        values: ParameterValues,
        times: Floats,
        names: Sequence[str],
        steady_states: SteadyStates,
        *,
        unlimited_work: bool,
        follows: bool = True,
    ) -> Readings:
        """Like `run`, with the slopes by these `names`.

        What the solver's sensitivities do not cover gets differences of runs: precise ones with `unlimited_work`.
        """
        slopes, readings = np.zeros((len(self.leaves), len(times), len(names))), None
        left = {name: column for column, name in enumerate(names) if name in self._read and self.leaves}
        smooth = [name for name in left if name not in self._built_in]
        for first in range(0, len(smooth), MOST_UNKNOWNS):
            chunk = smooth[first : first + MOST_UNKNOWNS]
            sizes = np.array([abs(values[name]) or 1 for name in chunk])
            with suppress(NotDifferentiableError, SimulationError):
                own = dict(zip(chunk, np.diag(sizes), strict=True))
                readings = self._run(values, times, steady_states, own, unlimited_work, follows)
                slopes[:, :, [*map(left.pop, chunk)]] = readings.slopes / sizes
        readings = readings or self.run(
            values, times, steady_states, unlimited_work=unlimited_work, follows=follows
        )
        if left:

            def run_at(rtol: float, moved: ParameterValues) -> Floats:
                atol = self._solver.options.atol and self._solver.options.atol * rtol / self.rtol
                tightened = self._with_options(rtol=rtol, atol=atol)
                shared = steady_states.setdefault((rtol, *moved.values()), {})
                return tightened.run(
                    moved, times, shared, unlimited_work=unlimited_work, follows=follows
                ).values

            slopes[:, :, [*left.values()]] = differences(
                run_at, values, [*left], self.rtol, precise=unlimited_work
            )
        return readings._replace(slopes=slopes)

    def _run(
        self,
        values: ParameterValues,
        times: Floats,
        steady_states: SteadyStates,
        slopes: Mapping[str, Slope],
        unlimited_work: bool,
        follows: bool,
    ) -> Readings:
        """The readings, with their derivatives if there are `slopes` of any parameters."""

        def run(solver: CourseSolver, *task: Any, blurs: bool = False) -> Readings:
            return solver.run(
                *task,
                unlimited_work=unlimited_work,
                given=(given, len(slopes)) if slopes else None,
                blurs=blurs,
            )

        def solve(*task: Any) -> Floats:
            return self._solver.run(*task, unlimited_work=unlimited_work).values

        def solve_with_slopes(*task: Any) -> tuple[Floats, Floats]:
            return run(self._solver, *task)[::2]

        finite = times if times[-1] < math.inf else times[:-1]
        end = max(self._last_change, finite.item(-1) if len(finite) else -math.inf)
        span, given = end - self.start or 1.0, self._initial.slopes(values, slopes)
        if self._first.time > -math.inf:
            system, begin = self._initial.system(values), self.start
        else:
            system = _shared(steady_states, self._beginning, self._initial.system, values)
            least = max(span, 3 * self._longest_later_delay(system, values)) if self.has_delays else span
            key: tuple[Any, ...] = (self._beginning, least * self.has_delays)
            rest = _shared(steady_states, key, pre_equilibrate, system, solve, self.start, least)
            if slopes:
                key += tuple(slopes)
                rest = _shared(
                    steady_states, key, slopes_at_rest, system, solve_with_slopes, self.start, rest
                )
                given = slopes_from_rest(system, given, rest)
            system, begin = _shared(steady_states, (key, from_rest), from_rest, system, self.start, rest)

        given = self._schedule.with_slopes(system, values, slopes, given)
        system = self._schedule.added_to(system, {name: values[name] for name in self._constants}, begin)
        outputs = _closed_outputs(system := counting(system, self._counted), self.leaves)
        blurs = not follows and self._lenient_solver is not self._solver
        parts = (
            [
                run(
                    self._lenient_solver if blurs else self._solver,
                    system,
                    begin,
                    finite,
                    outputs,
                    blurs=blurs,
                )
            ]
            if len(finite)
            else []
        )
        if len(finite) < len(times):
            rest, last = at_infinity(system, solve, begin, end, span, outputs)
            moved = (
                slopes_at_infinity(system, solve_with_slopes, begin, end, rest, outputs)[:, None]
                if slopes
                else _NO_SLOPES
            )
            parts.append(Readings(last[:, None], last[:, None], moved))
        return Readings(*map(np.hstack, zip(*parts, strict=True))) if parts[1:] else parts[0]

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
        return self if self._solver.options.atol else self._with_options(relative_outputs=True)

    def _with_options(self, **options: Any) -> "ExperimentProtocol":
        copied = copy(self)
        copied._solver = copied._lenient_solver = self._solver.with_options(**options)
        if copied._solver.options.relative_outputs:
            copied._lenient_solver = copied._solver.with_options(relative_outputs=False)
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


def _shared(cache: SteadyStates, key: Hashable, compute: Callable[..., Out], *arguments: Any) -> Out:
    """The result of `compute`, which only the first experiment with this `key` works out, even if it fails."""
    if key not in cache:
        try:
            cache[key] = compute(*arguments)
        except (NotDifferentiableError, SimulationError) as error:
            cache[key] = error
    if isinstance(found := cache[key], Exception):
        raise found
    return cast(Out, found)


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
