"""A RoadRunner object whose model has delays. Nothing that it returns ignores them."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import tellurium
from tellurium.roadrunner import ExtendedRoadRunner

from sbml_sdde.analysis.linear.linearize import equations_at_rest, steady_state
from sbml_sdde.dynamics.problem import even_times
from sbml_sdde.model.model import Model, network_of
from sbml_sdde.network.numeric import Floats
from sbml_sdde.running.options import require_times
from sbml_sdde.sbml import live
from sbml_sdde.support.errors import ModelError, require_count, require_number, warn
from sbml_sdde.support.files import replacing

from . import drawing
from .advice import with_working_advice
from .documents import current_model, has_delays, rewritten, with_notes
from .selections import TIME, UNDELAYED, constants, refusal, spelt, without_counts
from .state import gillespie_seed, write_values
from .trajectory import Trajectory

_UNDELAYED_METHODS = re.compile(
    r"(internalO|o)neStep|timeSeriesSensitivities|mcaSteadyState|steadyStateNamedArray"
    r"|get.*(RatesOfChange|Jacobian|EigenValues|ControlCoefficient|FrequencyResponse).*|getu?CC"
)
_POINTS = {"dde": 51, "exact": 1001}


class DelayedRoadRunner(ExtendedRoadRunner):  # type: ignore[misc]
    selections: list[str]
    _trajectory: Trajectory | None = None
    _latest: Any = None
    """What `plot` draws: a table, or what an ensemble gave. None if that is libRoadRunner's own."""
    _ensemble_span: tuple[float, float] | None = None
    """The times of the last ensemble, until a reset or a single path."""

    def simulate(
        self,
        start: float | None = None,
        end: float | None = None,
        points: Any = None,
        selections: Sequence[str] | None = None,
        output_file: str | None = None,
        steps: int | None = None,
        times: Sequence[float] | None = None,
    ) -> Any:
        """The deterministic delay equations; under the `gillespie` integrator, one exact path."""
        if not self._has_delays():
            if isinstance(start, Real) and isinstance(end, Real):
                warn_if_after_ensemble(self, "simulate", float(start), float(end))
            self._latest = self._ensemble_span = None
            return super().simulate(start, end, points, selections, output_file, steps, times)
        if isinstance(points, list | tuple | np.ndarray):
            points, selections = None, list(points)
        method = "exact" if self.integrator.getName() == "gillespie" else "dde"
        grid = _output_times(start, end, points, steps, times, _POINTS[method])
        names, trajectory = spelt(self, selections), self._trajectory_from(grid[0], method)
        fixed = constants(self, trajectory.network, names)
        symbols = [name for name in names if name != TIME and name not in fixed]
        warn_if_after_ensemble(self, "gillespie" if method == "exact" else "simulate", grid[0], grid[-1])

        solve = partial(trajectory.solve, grid, symbols, gillespie_seed(self), self)
        trajectory, columns = with_working_advice(solve, method, grid)
        columns |= {TIME: grid} | {name: np.full_like(grid, value) for name, value in fixed.items()}
        write_values(self, trajectory.ends, trajectory.reached)
        live.note_draws(self, trajectory.drawn_constants())
        self._trajectory, self._ensemble_span, self.selections = trajectory, None, without_counts(names)
        self._latest = drawing.named_array(
            names, np.reshape([columns[name] for name in names], (len(names), len(grid))).T
        )
        if output_file:
            with replacing(output_file) as scratch:
                np.savetxt(
                    scratch, self._latest, "%.17g", ",", header=",".join(names), comments="", encoding="utf-8"
                )
        return self.getSimulationData()

    def gillespie(self, *arguments: Any, **options: Any) -> Any:
        """One exact path. With delays it is always reported on a grid."""
        integrator = self.integrator.getName()
        try:
            return super().gillespie(*arguments, **options)
        finally:
            self.setIntegrator(integrator)

    def steadyState(self, *arguments: Any) -> float:
        """Moves to the one that `linearize` finds, and returns the sum of the squared rates of change there."""
        if not self._has_delays():
            return float(super().steadyState(*arguments))
        model = starting_model(self, 0)
        state = steady_state(model, equations := equations_at_rest(model, None), None, None)
        write_values(self, dict(zip(equations.names, state, strict=True)), live.time_reached(self))
        self._trajectory = None
        return float(np.sum((equations.net @ equations.rates(state)) ** 2))

    def getSteadyStateValues(self) -> Any:
        if not self._has_delays():
            return super().getSteadyStateValues()
        self.steadyState()
        return np.array([self[name] for name in self.steadyStateSelections])

    def getSteadyStateValuesNamedArray(self) -> Any:
        if not self._has_delays():
            return super().getSteadyStateValuesNamedArray()
        return drawing.named_array(self.steadyStateSelections, self.getSteadyStateValues()[None])

    def reset(self, *arguments: Any) -> None:
        before = live.current_values(self) if live.as_drawn(self) else {}
        super().reset(*arguments)
        species, values = self.model.getFloatingSpeciesIds(), live.current_values(self) if before else {}
        live.note_draws(
            self, {name: new for name, new in values.items() if name in species or new != before[name]}
        )
        if self.model.getTime() == 0:
            self._trajectory = self._ensemble_span = None

    def resetAll(self) -> None:
        super().resetAll()
        live.note_draws(self, live.current_values(self))

    def resetToOrigin(self) -> None:
        super().resetToOrigin()
        live.note_draws(self, live.current_values(self))

    def plot(self, result: Any = None, show: bool = True, *arguments: Any, **options: Any) -> Any:
        """Tellurium's own, which here also draws an ensemble as mean ± SD."""
        subject = self._latest if result is None else result
        return drawing.plot(subject, self.selections, super().plot, show, arguments, options)

    def getSimulationData(self) -> Any:
        """After an ensemble, its means."""
        if self._latest is None:
            return super().getSimulationData()
        return drawing.as_table(self._latest, self.selections)

    def getSBML(self, *arguments: int) -> str:
        sbml: str = super().getSBML(*arguments)
        return rewritten(sbml, live.restore_delays) if live.STAND_IN in sbml else sbml

    def getCurrentSBML(self, *arguments: int) -> str:
        if arguments or not (live.uses_delay(original := self.getSBML()) or live.has_draws(original)):
            sbml: str = super().getCurrentSBML(*arguments)
            return rewritten(sbml, live.restore_delays) if live.STAND_IN in sbml else sbml
        return live.current_sbml(self)

    def getAntimony(self, current: bool = False, removeFunctionDefinitions: bool | None = None) -> str:
        sbml = self.getCurrentSBML() if current else self.getSBML()
        return str(tellurium.sbmlToAntimony(with_notes(sbml), removeFunctionDefinitions))

    def saveState(self, *arguments: Any) -> None:
        self._warn_if_under_way()
        super().saveState(*arguments)

    def saveStateS(self, *arguments: Any) -> Any:
        self._warn_if_under_way()
        return super().saveStateS(*arguments)

    def getIds(self, *arguments: int) -> list[str]:
        ids: list[str] = super().getIds(*arguments)
        return [name for name in ids if not UNDELAYED.match(name)] if self._has_delays() else ids

    def getValue(self, key: Any) -> Any:
        if isinstance(key, str) and UNDELAYED.match(key) and self._has_delays():
            raise refusal(f"The value of {key}")
        return self._with_past(key, super().getValue(key))

    __getitem__ = getValue

    def getReactionRates(self) -> Floats:
        return np.array([self[name] for name in self.model.getReactionIds()])

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        is_species = name in self.model.getFloatingSpeciesIds() + self.model.getBoundarySpeciesIds()
        return self._with_past(f"[{name}]" if is_species else name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        plain = type(self).__dict__.get("_plain", ExtendedRoadRunner)
        return _unpickle, (plain, super().saveStateS(), self.model.getTime())

    def _repr_html_(self) -> str:
        return current_model(self)._repr_html_()

    def _warn_if_under_way(self) -> None:
        if self._has_delays():
            live.warn_of_lost_past(self)

    def _has_delays(self) -> bool:
        return bool(self.isModelLoaded()) and has_delays(self.getSBML())

    def _with_past(self, key: object, value: Any) -> Any:
        """libRoadRunner gives NaN for what depends on `delay()`."""
        if not (isinstance(key, str) and isinstance(value, float) and math.isnan(value)):
            return value
        trajectory = self._unbroken_trajectory()
        if trajectory and key in trajectory.ends and not trajectory.changes(live.current_values(self)):
            return trajectory.ends[key]
        model = current_model(self)
        return (
            model.value(key) if key in network_of(model).elements and not live.time_reached(self) else value
        )

    def _unbroken_trajectory(self) -> Trajectory | None:
        trajectory = self._trajectory
        holds = (
            trajectory
            and trajectory.reached == self.model.getTime()
            and trajectory.document == self.getSBML()
        )
        return trajectory if holds else None

    def _trajectory_from(self, start: float, method: str) -> Trajectory:
        last = self._unbroken_trajectory()
        follows = last and last.method == method == "dde" and math.isclose(start, last.reached, rel_tol=1e-12)
        if last and follows and (onward := last.carried_on(live.current_values(self))):
            return onward
        network = network_of(starting_model(self, start))
        return Trajectory(network, start, method, self.getSBML(), start, {})


def starting_model(runner: Any, start: float, *, history_given: bool = False) -> Model:
    """The live model, for a run that begins afresh."""
    if not history_given and has_delays(runner.getSBML()):
        live.warn_of_lost_past(runner)
    return current_model(runner, start)


def warn_if_after_ensemble(runner: Any, call: str, start: float, end: float) -> bool:
    """Tellurium's users expect a run to go on from the last one."""
    span = runner._ensemble_span if isinstance(runner, DelayedRoadRunner) else None
    if not span or not (start > span[1] or math.isclose(start, span[1])):
        return False
    resuming = " Or give this call resume= the earlier result." * (call in ("sdde", "dssa"))
    warn(
        f"This run starts afresh from the current values at time {start:g}. It does not carry on the earlier "
        f"paths. Run both as one, r.{call}({span[0]:.12g}, {end:.12g}), with an event for any "
        f"change in between.{resuming} If a fresh start is meant, call reset() first."
    )
    return True


def adopt(runner: Any) -> None:
    if not isinstance(runner, DelayedRoadRunner):
        object.__setattr__(runner, "__class__", _delayed(runner.__class__))


@cache
def _delayed(plain: type) -> type:
    if plain is ExtendedRoadRunner:
        return DelayedRoadRunner
    return type(plain.__name__, (plain, DelayedRoadRunner), {"_plain": plain})


def _unpickle(plain: type, state: object, time: float) -> Any:
    runner: Any = object.__new__(plain)
    runner.__setstate__(state)
    runner.model.setTime(time)
    adopt(runner)
    return runner


def _output_times(start: Any, end: Any, points: Any, steps: Any, times: Any, default: int) -> Floats:
    if times is not None:
        grid = require_times(times)
        if any(one is not None for one in (start, end, points, steps)):
            raise ModelError("Give either times, or start, end and points.")
    else:
        if points is not None and steps is not None:
            raise ModelError("Give either points or steps.")
        first = require_number("start", 0 if start is None else start)
        last = require_number("end", first + 5 if end is None else end)
        if steps is None:
            steps = require_count("points", default if points is None else points, 2) - 1
        grid = even_times(first, last, require_count("steps", steps, 1))
    if len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise ModelError("The output times must rise, and be two or more. The order is start, end, points.")
    return grid


def _refusing(name: str) -> Callable[..., Any]:
    def method(runner: DelayedRoadRunner, *arguments: Any, **options: Any) -> Any:
        if runner._has_delays():
            raise refusal(f"{name}()")
        return getattr(ExtendedRoadRunner, name)(runner, *arguments, **options)

    return method


for _name in filter(_UNDELAYED_METHODS.fullmatch, dir(ExtendedRoadRunner)):
    setattr(DelayedRoadRunner, _name, _refusing(_name))
