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
from ...running.threads import OneTask
from ...solvers.dde.method import DDE, Options
from ...solvers.dde.solution import DEFAULT_RTOL
from ...support.errors import SimulationError
from ..optimise.bounds import Values
from .periods import Period, Schedule
from .steady_state import Rest, at_infinity, from_rest, has_memory, longest_delay, pre_equilibrate

Readings = Mapping[Expr, Floats]
_RTOL, _RTOL_OF_RANDOM_DELAYS = 1e-8, 1e-6
"""A tighter one would follow every corner of a distribution's table, at ten times the cost."""
_MOST_PAUSES = 150
"""A few seconds of the solver's work."""


class Solver(NamedTuple):
    options: Options
    history: HistoryOption | None = None
    seed: int = 0
    """It orders events of equal priority."""

    @staticmethod
    def of(given: Mapping[str, Any], models: Iterable[Model]) -> "Solver":
        """From the options of a fit."""
        is_random = any(
            isinstance(one.delay, RandomDelay) for model in models for one in network_of(model).channels
        )
        rtol = given["rtol"] or (_RTOL_OF_RANDOM_DELAYS if is_random else _RTOL)
        return Solver(Options(rtol, given["atol"], given["dt"]), given["history"], given["seed"])

    def run(
        self, system: System, start: float, times: Floats, outputs: Mapping[str, Expr], *, patient: bool
    ) -> Floats:
        """By output and time."""
        history = History(system, start, system.network.history if self.history is None else self.history)
        grid = times if times[-1] > start else np.append(times, start + 1e-6 * (1 + abs(start)))
        problem = Problem(system, start, grid, outputs, history, 1, self.seed)
        workers = OneTask() if patient else _Impatient()
        return DDE.prepare(problem, self.options, workers, None).sample(0, 1).values[:, : len(times), 0]


class _Impatient(OneTask):
    """It counts work and not seconds, so that a fit can be repeated."""

    _pauses = 0

    def check_in(self, label: str, done: float) -> None:
        super().check_in(label, done)
        self._pauses += 1
        if self._pauses > _MOST_PAUSES:
            raise SimulationError("A run takes too long to be fitted. Shorten it, or give a larger rtol.")


class Protocol:
    """The first period sets initial values. If its time is minus infinity, the model then comes to rest."""

    def __init__(
        self,
        model: Model,
        periods: Sequence[Period],
        formulas: Sequence[Expr],
        parameters: Mapping[str, str],
        solver: Solver,
    ) -> None:
        """`parameters` has the symbol of each name that gets a value. The model need not have that symbol."""
        self._model, self._solver, (self._first, *later) = model, solver, periods
        system, self._schedule = system_of(model), Schedule(later, parameters)
        elements, counters = system.network.elements, {fired(one): one for one in model.reactions}
        self.reads = _reaching_solver(system, periods, formulas, parameters, solver)
        """The parameters on which a run depends."""
        self._symbols = {name: parameters[name] for name in self.reads if parameters[name] in elements}
        self._leaves = leaves_of(
            formulas, {*elements, *counters} - (parameters.keys() - self._symbols.keys())
        )
        self._counted = tuple(sorted(counters[one.name] for one in walk(*formulas) if one.name in counters))
        later_formulas = [formula for one in later for _, formula in one.changes]
        used_later = {node.name for node in walk(*later_formulas, *filter(needs_solver, self._leaves))}
        self._constants = [name for name in self.reads if name in used_later]
        times = [one.time for one in periods if one.time > -math.inf] or [0.0]
        self.rtol = solver.options.rtol or DEFAULT_RTOL
        self.start, self._last_change = times[0], times[-1]

    def run(self, values: Values, times: Floats, rests: dict[Any, Rest], *, patient: bool) -> Readings:
        """The last time may be infinity. `rests` remembers steady states, which experiments often share."""
        if not self._leaves:
            return {}
        solve, finite = partial(self._solver.run, patient=patient), times[times < math.inf]
        end = max([self._last_change, *finite[-1:].tolist()])
        system, begin, span = self._initial_system(values), self.start, end - self.start or 1.0

        if self._first.time == -math.inf:
            least = max(span, 3 * self._reach(system, values)) if has_memory(system) else span
            if (key := (self._model, self._first, self.start, least * has_memory(system))) not in rests:
                rests[key] = pre_equilibrate(system, solve, self.start, least)
            system, begin = from_rest(system, begin, rests[key])
        system = self._schedule.added_to(system, {name: values[name] for name in self._constants}, begin)
        system = counting(system, self._counted)
        outputs = _closed(system, self._leaves)
        parts = [solve(system, begin, finite, outputs)] if len(finite) else []
        if len(finite) < len(times):
            parts.append(at_infinity(system, solve, begin, end, span, outputs)[:, None])
        return dict(zip(self._leaves, np.hstack(parts), strict=True))

    def keeping_small_values(self, formulas: Iterable[Expr]) -> "Protocol":
        """If these formulas read a variable, a copy whose readings keep their relative accuracy however small."""
        system = system_of(self._model)
        read = {*walk(*formulas)}.intersection(self._leaves)
        if not any(
            one.name not in system.network.elements or system.varies(system.close(one)) for one in read
        ):
            return self
        copied = copy(self)
        copied._solver = self._solver._replace(options=replace(self._solver.options, relative_outputs=True))
        return copied

    def _reach(self, system: System, values: Values) -> float:
        """How far back the later periods look."""
        later = (
            system.with_initial({**system.network.initial, **one})
            for one in self._schedule.plain_values(values)
        )
        return max(map(longest_delay, later), default=0)

    def _initial_system(self, values: Values) -> System:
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
    """What a solver has to report, for these formulas to be evaluated."""
    visit = Fold[Expr, None](lambda *_: None, lambda node: () if needs_solver(node) else node.args)
    for formula in formulas:
        visit(formula)
    return tuple(
        one for one in visit.values if needs_solver(one) or (one.op == "symbol" and one.name in reported)
    )


def needs_solver(node: Expr) -> bool:
    return node.op in ("delay", "rate_of")


def _reaching_solver(
    system: System,
    periods: Sequence[Period],
    formulas: Sequence[Expr],
    parameters: Mapping[str, str],
    solver: Solver,
) -> tuple[str, ...]:
    """A factor or an SD that only the observables use needs no new run."""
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
def _closed(system: System, leaves: tuple[Expr, ...]) -> dict[str, Expr]:
    return {f"output {index}": system.close(leaf) for index, leaf in enumerate(leaves)}
