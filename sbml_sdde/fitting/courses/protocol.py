"""One experiment: the changes that it makes to a model, and the model's deterministic course under them."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ...model.model import Model, system_of
from ...network.expression import Expr, Fold, walk
from ...network.numeric import Floats
from ...network.parts import concentration
from ...network.system import System, for_any_values
from ...network.variants import counting, fired
from ...solvers.dde.sensitivities.solution import MOST_UNKNOWNS, NotDifferentiableError
from ...solvers.dde.solution import DEFAULT_RTOL
from ...solvers.shared.contract import Out
from ...support.errors import SimulationError
from ..optimise.bounds import ParameterValues
from .differences import differences
from .initial_values import InitialValues
from .periods import Period, PeriodSchedule
from .solver import NO_SLOPES, CourseSolver, Readings, Runs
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
            return Readings(nothing := np.empty((0, len(times))), nothing, NO_SLOPES)
        return self._run(values, times, steady_states, Runs(self._solver, unlimited_work), follows)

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
                runs = Runs(self._solver, unlimited_work, dict(zip(chunk, np.diag(sizes), strict=True)))
                readings = self._run(values, times, steady_states, runs, follows)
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
        self, values: ParameterValues, times: Floats, steady_states: SteadyStates, runs: Runs, follows: bool
    ) -> Readings:
        """The readings, with their derivatives if `runs` has the slopes of any parameters."""
        finite = times if times[-1] < math.inf else times[:-1]
        end = max(self._last_change, finite.item(-1) if len(finite) else -math.inf)
        span, runs = end - self.start or 1.0, runs._replace(given=self._initial.slopes(values, runs.slopes))
        if self._first.time > -math.inf:
            system, begin = self._initial.system(values), self.start
        else:
            system, begin, runs = self._after_rest(values, span, steady_states, runs)
        runs = runs._replace(given=self._schedule.with_slopes(system, values, runs.slopes, runs.given))
        system = self._schedule.added_to(system, {name: values[name] for name in self._constants}, begin)
        outputs, parts = _closed_outputs(system := counting(system, self._counted), self.leaves), []
        if len(finite):
            parts.append(runs.readings(system, begin, finite, outputs, follows=follows))
        if len(finite) < len(times):
            (rest, last), slopes = at_infinity(system, runs.values, begin, end, span, outputs), NO_SLOPES
            if runs.slopes:
                slopes = slopes_at_infinity(system, runs.with_slopes, begin, end, rest, outputs)[:, None]
            parts.append(Readings(last[:, None], last[:, None], slopes))
        return Readings(*map(np.hstack, zip(*parts, strict=True))) if parts[1:] else parts[0]

    def _after_rest(
        self, values: ParameterValues, span: float, steady_states: SteadyStates, runs: Runs
    ) -> tuple[System, float, Runs]:
        """The pre-equilibrated system, when its run begins, and `runs` with the slopes at that time."""
        system, start = _shared(steady_states, self._beginning, self._initial.system, values), self.start
        least = max(span, 3 * self._longest_later_delay(system, values)) if self.has_delays else span
        key: tuple[Any, ...] = (self._beginning, least * self.has_delays)
        rest = _shared(steady_states, key, pre_equilibrate, system, runs.values, start, least)
        if runs.slopes:
            key += tuple(runs.slopes)
            rest = _shared(steady_states, key, slopes_at_rest, system, runs.with_slopes, start, rest)
            runs = runs._replace(given=slopes_from_rest(system, runs.given, rest))
        return *_shared(steady_states, (key, from_rest), from_rest, system, start, rest), runs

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
        copied._solver = self._solver._replace(options=replace(self._solver.options, **options))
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
