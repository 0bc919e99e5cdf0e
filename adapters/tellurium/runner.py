"""A RoadRunner object whose model has delays. Nothing that it returns ignores them."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import tellurium
from roadrunner import SelectionRecord
from tellurium.roadrunner import ExtendedRoadRunner

from sbml_sdde.dynamics.problem import even_times
from sbml_sdde.model.model import network_of, system_of
from sbml_sdde.network.numeric import Floats
from sbml_sdde.network.variants import fired
from sbml_sdde.running.options import require_times
from sbml_sdde.running.trajectory import CannotGoOn, Trajectory
from sbml_sdde.sbml import live
from sbml_sdde.support.errors import ModelError, require_count, require_number, warn
from sbml_sdde.support.files import replacing

from . import drawing, past
from .advice import with_working_advice
from .analysis import DelayedAnalysis, rates_of_change, with_delays
from .documents import current_model, dwelling_reactions, has_delays, rewritten, states_a_size, with_notes
from .selections import COEFFICIENT, RATE, TIME, UNDELAYED, constants, plain_selections, refusal, spelt
from .state import gillespie_seed, restart_seeds, write_values
from .tolerances import dde_options

_UNDELAYED_METHODS = re.compile(r"internalOneStep|get.*(Jacobian|EigenValues|FrequencyResponse).*")
_POINTS = {"dde": 51, "exact": 1001}


class DelayedRoadRunner(DelayedAnalysis):
    selections: list[str]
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
        if not self._needs_our_solver():
            if isinstance(start, Real) and isinstance(end, Real):
                warn_if_after_ensemble(self, "simulate", float(start), float(end))
            self._latest = self._ensemble_span = None
            return super().simulate(start, end, points, selections, output_file, steps, times)
        if isinstance(points, list | tuple | np.ndarray):
            points, selections = None, list(points)
        grid = _output_times(start, end, points, steps, times, _POINTS[self._method()])
        names = spelt(self, selections)
        columns = self._run(grid, names)
        self.selections = plain_selections(names)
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

    def oneStep(self, currentTime: float, stepSize: float, reset: bool = True) -> float:
        """Moves on as `simulate` does, and returns the time reached."""
        if not self._needs_our_solver():
            return float(super().oneStep(currentTime, stepSize, reset))
        start = require_number("currentTime", currentTime)
        self._run(np.array([start, end := start + require_number("stepSize", stepSize, positive=True)]), ())
        return end

    def reset(self, *arguments: Any) -> None:
        """A reset that leaves the amounts, such as `resetParameter`, also leaves their past."""
        before, known = live.current_values(self) if live.as_drawn(self) else {}, past.past_of(self)
        super().reset(*arguments)
        species, values = self.model.getFloatingSpeciesIds(), live.current_values(self) if before else {}
        live.note_draws(
            self, {name: new for name, new in values.items() if name in species or new != before[name]}
        )
        parts = arguments[0] if arguments else SelectionRecord.ALL
        if parts & SelectionRecord.FLOATING:
            self._ensemble_span = None
            past.remember(self, None)
        elif known and not parts & SelectionRecord.TIME:  # libRoadRunner turns the clock back at every reset.
            self.model.setTime(known.trajectory.reached)

    def setSeed(self, *arguments: Any, **options: Any) -> None:
        """libRoadRunner draws the model's random values anew, which is not the user setting them."""
        before = live.current_values(self)
        super().setSeed(*arguments, **options)
        restart_seeds(self)
        live.note_draws(
            self, {name: new for name, new in live.current_values(self).items() if new != before[name]}
        )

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

    def saveState(self, filename: str, opt: str = "b") -> None:
        super().saveState(filename, opt)
        if opt == "b":
            with open(filename, "ab") as file:
                file.write(past.as_bytes(self))

    def saveStateS(self, *arguments: Any, **options: Any) -> bytes:
        return bytes(super().saveStateS(*arguments, **options)) + past.as_bytes(self)

    def getIds(self, *arguments: int) -> list[str]:
        ids: list[str] = super().getIds(*arguments)
        # `items` reads every id, and these may need a steady state or be refused.
        hidden = (UNDELAYED.match, RATE.fullmatch, COEFFICIENT.fullmatch) if self._has_delays() else ()
        return [name for name in ids if not any(matches(name) for matches in hidden)]

    def getValue(self, key: Any) -> Any:
        if isinstance(key, str) and ("(" in key or "'" in key) and self._has_delays():
            if UNDELAYED.match(key):
                raise refusal(f"The value of {key}")
            if RATE.fullmatch(key):
                (name,) = (one.removesuffix("'") for one in spelt(self, [key]))
                return rates_of_change(self, [name])[name]
            if found := COEFFICIENT.fullmatch(key):
                return getattr(self, f"get{found[1]}{'CC' if found[2] == 'cc' else 'EE'}")(found[3], found[4])
        return self._with_past(key, super().getValue(key))

    __getitem__ = getValue

    @with_delays
    def getSelectedValues(self) -> Floats:
        return np.array([self[name] for name in self.selections])

    def getReactionRates(self) -> Floats:
        return np.array([self[name] for name in self.model.getReactionIds()])

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        is_species = name in self.model.getFloatingSpeciesIds() + self.model.getBoundarySpeciesIds()
        return self._with_past(f"[{name}]" if is_species else name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (*self._without_past(), past.as_bytes(self))

    def __deepcopy__(self, memo: object = None) -> Any:
        past.restore(copied := _unpickle(*self._without_past()), past.Snapshot.of(self))
        return copied

    __copy__ = __deepcopy__

    def _repr_html_(self) -> str:
        return current_model(self)._repr_html_()

    def _without_past(self) -> tuple[type, bytes, float]:
        return (
            type(self).__dict__.get("_plain", ExtendedRoadRunner),
            super().saveStateS(),
            self.model.getTime(),
        )

    def _method(self) -> str:
        return "exact" if self.integrator.getName() == "gillespie" else "dde"

    def _needs_our_solver(self) -> bool:
        return self._has_delays() or (
            self.isModelLoaded() and self._method() == "exact" and states_a_size(self.getSBML())
        )

    def _has_delays(self) -> bool:
        return bool(self.isModelLoaded()) and has_delays(self.getSBML())

    def _with_past(self, key: object, value: Any) -> Any:
        """libRoadRunner gives NaN for what depends on `delay()`, and an unused law for a reaction with a dwell time."""
        if not (isinstance(key, str) and isinstance(value, float)):
            return value
        known = past.past_of(self)
        if key in dwelling_reactions(self.getSBML()):
            is_random = known and known.trajectory.method != "dde"
            return math.nan if is_random else rates_of_change(self, [fired(key)])[fired(key)]
        if not math.isnan(value):
            return value
        with suppress(CannotGoOn):
            if known and key in known.trajectory.ends:
                return known.trajectory.values_now(known.changes(self))[key]
        model = current_model(self)
        return (
            model.value(key) if key in network_of(model).elements and not live.time_reached(self) else value
        )

    def _run(self, grid: Floats, names: Sequence[str]) -> dict[str, Floats]:
        """Carries on the last run if that ended where this starts. Returns a column for each of the `names`."""
        method, start = self._method(), grid.item(0)
        last = past.trajectory_to(self, start, method)
        trajectory = last or Trajectory.starting(past.starting_model(self, start), start, method)
        fixed = constants(self, network_of(trajectory.first), names)
        rates = [name for name in names if RATE.fullmatch(name)]
        if rates and method != "dde":
            raise ModelError(
                f"The selection {rates[0]!r} is a rate of change, which a random path does not have."
            )
        symbols = [name for name in names if name not in (TIME, *fixed, *rates)]
        warn_if_after_ensemble(self, "gillespie" if method == "exact" else "simulate", start, grid[-1])
        try:
            columns = self._go_on(trajectory, grid, symbols, rates)
        except CannotGoOn:
            afresh = Trajectory.starting(past.starting_model(self, start), start, method)
            columns = self._go_on(afresh, grid, symbols, rates)
        return columns | {TIME: grid} | {name: np.full_like(grid, value) for name, value in fixed.items()}

    def _go_on(
        self, trajectory: Trajectory, grid: Floats, symbols: Sequence[str], rates: Sequence[str] = ()
    ) -> dict[str, Floats]:
        changes, system = trajectory.changes(live.current_values(self)), system_of(trajectory.first)
        options = dde_options(self, system, system.starting_values(0)) if trajectory.method == "dde" else {}
        seed = 0 if trajectory.method == "dde" else gillespie_seed(self)
        solve = partial(trajectory.advanced, changes, grid, symbols, seed, **options)
        reached, columns = with_working_advice(solve, trajectory.method, grid)
        if rates:
            found = trajectory.course_of_rates(
                changes, grid, [name.removesuffix("'") for name in rates], **options
            )
            columns |= zip(rates, found, strict=True)
        write_values(self, reached.ends, reached.reached)
        live.note_draws(self, reached.drawn_constants())
        past.remember(self, past.Past(reached))
        self._ensemble_span = None
        return columns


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


def _unpickle(plain: type, state: object, time: float, recipe: bytes = b"") -> Any:
    runner: Any = object.__new__(plain)
    runner.__setstate__(state)
    runner.model.setTime(time)
    adopt(runner)
    past.restore(runner, past.Snapshot.read(recipe))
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
