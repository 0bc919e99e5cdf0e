"""One path that goes on from call to call, with values that are set in between, as Tellurium and SED-ML expect.

Each call resumes the last, so its cost does not grow. What resuming cannot follow, such as a dose of a species with a
dwell time, makes the deterministic solver start again from the origin, with every change so far as an event.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.model import Model, network_of, system_of
from ..network.calculus import differentiating
from ..network.expression import TIME, Expr, number, symbol
from ..network.numeric import Floats
from ..network.sizes import molecules_per_unit
from ..network.variants import fired
from ..results.result import record_of, resumption_of
from ..sbml import xml
from ..sbml.experiments import Experiment
from ..solvers.dde.solution import Solution
from ..support.errors import ModelError, quietly, warn, withheld_warnings
from .resuming import Ending
from .run import Run, prepare
from .threads import Threads

_MOMENT, _MOMENT_AT_ZERO = 2.0**-41, 2.0**-80
"""A run so short that nothing changes in it, and long enough to take a step: as a share of the time, or as a time."""


class CannotGoOn(ModelError):
    """What is under way cannot be taken along into the next call."""


class Call(NamedTuple):
    changes: Mapping[str, float]
    """What was set since the call before."""
    start: float
    end: float
    seed: int


@dataclass(frozen=True)
class Trajectory:
    first: Model
    method: str
    history: str
    reached: float
    calls: tuple[Call, ...] = ()
    ends: Mapping[str, float] = field(default_factory=dict)
    """Every symbol that has a value, at the time reached."""
    added: Mapping[str, float] = field(default_factory=dict)
    """By variable, the sum of all changes that were made between calls."""
    ending: Ending | None = None
    """The state to resume. None before the first call, and after `from_recipe` until the calls are repeated."""

    @classmethod
    def starting(cls, model: Model, start: float, method: str) -> "Trajectory":
        return cls(model, method, network_of(model).history, start)

    @classmethod
    def resting(cls, model: Model, until: float) -> "Trajectory":
        """A deterministic path that has always been at the model's initial values, which are a steady state."""
        before = until - _moment(until)
        with quietly():
            return cls(model, "dde", "constant", before).advanced({}, np.array([until], float))[0]

    @classmethod
    def from_recipe(cls, recipe: Mapping[str, Any]) -> "Trajectory":
        with withheld_warnings():
            first = Model(recipe["sbml"])
        calls = tuple(Call(**one) for one in recipe["calls"])
        return cls(
            first, recipe["method"], recipe["history"], calls[-1].end, calls, recipe["ends"], recipe["added"]
        )

    def recipe(self) -> dict[str, Any]:
        """Plain data from which any later release can make this path again."""
        plain = {name: getattr(self, name) for name in ("method", "history", "ends", "added")}
        return {"sbml": self.first.sbml, "calls": [one._asdict() for one in self.calls], **plain}

    def changes(self, values: Mapping[str, float]) -> dict[str, float]:
        """The `values` that can be set, and that differ from where the path has ended."""
        rules = network_of(self.first).rules
        settable = (name for name in values if name in self.ends and name not in rules)
        return {
            name: values[name]
            for name in settable
            if not math.isclose(values[name], self.ends[name], rel_tol=1e-14)
        }

    def model_now(self, changes: Mapping[str, float]) -> Model:
        """The model with the values that the path has reached, and these `changes`. It knows nothing of the past."""
        network = network_of(self.first)
        settable = network.elements.keys() - network.rules.keys() - {*network.reactions}
        now = {name: value for name, value in {**self.ends, **changes}.items() if name in settable}
        return self.first.with_values({name: value for name, value in now.items() if math.isfinite(value)})

    def drawn_constants(self) -> dict[str, float]:
        """The values that this path drew for the constants that differ from cell to cell."""
        system = system_of(self.first)
        return {name: self.ends[name] for name in system.random if name not in system.states}

    def advanced(
        self,
        changes: Mapping[str, float],
        times: Floats,
        select: Sequence[str] = (),
        seed: int = 0,
        **options: Any,
    ) -> tuple["Trajectory", dict[str, Floats]]:
        """The path at the last of the `times`, and by name its values at all of them. `options` are the method's."""
        with Threads(1, None) as workers, quietly():
            result, _ = self._prepared(changes, times, select, seed, workers, options).finish(
                "Simulating", select
            )
        for doubt in result.doubts:  # Warnings of an attempt to resume that failed are left out.
            warn(doubt)
        record, calls = record_of(result), (*self.calls, Call(changes, self.reached, times.item(-1), seed))
        if self.calls and not changes and self.method == "dde":
            calls = (*calls[:-2], calls[-2]._replace(end=times.item(-1)))
        after = replace(
            self,
            reached=times.item(-1),
            calls=calls,
            ends=dict(zip(record.variables, record.mean[:, -1].tolist(), strict=True)),
            added=self.added_with(changes),
            ending=resumption_of(result).ending,
        )
        return after, dict(zip(record.variables, record.mean, strict=True))

    def added_with(self, changes: Mapping[str, float]) -> dict[str, float]:
        steps = {name: value - self.ends[name] for name, value in changes.items()}
        return {name: self.added.get(name, 0) + steps.get(name, 0) for name in (*self.added, *steps)}

    def rates_of_change(self, changes: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
        """The symbols' rates of change as a deterministic path goes on from here, with the firings that complete."""
        counts = [name for name in names if name not in network_of(self.first).elements]
        with Threads(1, None) as workers, quietly():
            run = self._prepared(changes, np.array([self._soon]), counts, 0, workers, {})
        assert isinstance(run.sampler, Solution)
        system, (state, drift) = run.problem.system, run.sampler.at_end()

        def of_leaf(leaf: Expr) -> Expr:
            if leaf.op == "past":
                raise ModelError(
                    f"The rate of change of a formula in the past of '{leaf.name}' is not available."
                )
            return number(drift[system.variables[leaf]]) if leaf in system.variables else number(leaf is TIME)

        evaluate = run.problem.evaluator(
            {TIME: self.reached, **dict(zip(system.variables, state, strict=True))}
        )
        return {name: float(evaluate(differentiating(of_leaf)(system.close(symbol(name))))) for name in names}

    def values_now(self, changes: Mapping[str, float]) -> dict[str, float]:
        """Like `ends`, but with what follows from the `changes`."""
        with quietly():
            columns = self.advanced(changes, np.array([self.reached, self._soon]))[1] if changes else {}
        return {**self.ends, **{name: column.item(0) for name, column in columns.items()}}

    @property
    def _origin(self) -> float:
        return self.calls[0].start if self.calls else self.reached

    @property
    def _soon(self) -> float:
        return self.reached + _moment(self.reached, self._origin)

    def course_of_rates(
        self, changes: Mapping[str, float], times: Floats, names: Sequence[str], **options: Any
    ) -> Floats:
        """The `rates_of_change` by name and time, from the time reached on."""
        path, found = self, [self.rates_of_change(changes, names)]
        with quietly():
            for place in range(1, len(times)):
                path, _ = path.advanced(changes if place == 1 else {}, times[place : place + 1], **options)
                found.append(path.rates_of_change({}, names))
        return np.array([[one[name] for one in found] for name in names])

    def _prepared(
        self,
        changes: Mapping[str, float],
        times: Floats,
        select: Sequence[str],
        seed: int,
        workers: Threads,
        options: Mapping[str, Any],
    ) -> Run:
        def run(model: Model, start: float, resume: Ending | None = None) -> Run:
            given: dict[str, Any] = {
                "method": self.method,
                "seed": seed,
                "history": self.history,
                "select": self._reported(select),
            }
            given |= {"system_size": 1} if self.method == "dde" else {}
            return prepare(
                model,
                start,
                times,
                workers,
                keep=0,
                executor=None,
                resume=resume,
                hands_over=True,
                **given,
                **options,
            )

        if not self.calls:
            return run(self.first, self.reached)
        ending = self.ending or self._repeated(options)
        try:
            model, amounts = self._changed(ending.lineage.latest, changes)
            return run(model, self.reached, ending._replace(amounts=amounts))
        except ModelError as error:
            if self.method != "dde":
                raise CannotGoOn(str(error)) from None
            return run(self._with_changes_as_events(changes, error), self._origin)

    def _reported(self, select: Sequence[str]) -> list[str]:
        """All symbols that have a value. Counts of firings go on once they have been selected."""
        system = system_of(self.first)
        at_start = system.starting_values(self._origin)
        known = (one for one in system.network.elements if at_start.knows(symbol(one)))
        counts = (one for one in map(fired, system.network.reactions) if one in self.ends)
        return [*dict.fromkeys([*(one for one in known if one not in system.without_rate), *counts, *select])]

    def _changed(self, model: Model, changes: Mapping[str, float]) -> tuple[Model, dict[str, float]]:
        """The model with the new constants, and the new values of the variables that have an equation."""
        system, is_counted = system_of(model), self.method != "dde"
        amounts = {name: changes[name] for name in (*system.reacting, *system.rate_rules) if name in changes}
        for name, value in amounts.items():
            is_plain = name not in system.first_exits and not (is_counted and name in system.rate_rules)
            is_count = value >= 0 and (value == round(value) or molecules_per_unit(system, None) != 1)
            if not is_plain or (is_counted and not (is_count and self.method == "exact")):
                raise ModelError(f"The path cannot go on with '{name}' set to {value:g}.")
        constants = {name: value for name, value in changes.items() if name not in amounts}
        return model.with_values(constants) if constants else model, amounts

    def _with_changes_as_events(self, changes: Mapping[str, float], reason: ModelError) -> Model:
        network, document = network_of(self.first), Experiment(self.first.sbml, network_of(self.first))
        steps = [(one.start, one.changes) for one in self.calls] + [(self.reached, changes)]
        if any(one.via in values for one in network.channels for _, values in steps):
            raise CannotGoOn(str(reason))
        try:
            for time, values in (one for one in steps if one[1]):
                document.add_event(f"time >= {time!r}", {name: repr(value) for name, value in values.items()})
            with withheld_warnings():
                return Model(xml.serialise(document.root))
        except ModelError:
            raise CannotGoOn(str(reason)) from None

    def _repeated(self, options: Mapping[str, Any]) -> Ending:
        again = Trajectory(self.first, self.method, self.history, self._origin)
        with quietly():
            for call in self.calls:
                again, _ = again.advanced(
                    call.changes, np.array([call.end]), [*self.ends], call.seed, **options
                )
        is_random = self.method != "dde"
        if is_random and not np.allclose(
            [again.ends[name] for name in self.ends], [*self.ends.values()], equal_nan=True
        ):
            raise CannotGoOn("The saved path cannot be repeated from its seeds.")
        assert again.ending
        return again.ending


def _moment(*times: float) -> float:
    return _MOMENT * max(map(abs, times)) or _MOMENT_AT_ZERO
