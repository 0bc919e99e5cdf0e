"""What the measurement models of tracked series are given, in simulated paths."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model.model import system_of
from ...network.expression import TIME, Expr, walk
from ...network.numeric import Floats, StraightLine, evaluating
from ...solvers.shared.contract import Workers
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..data.tracks import Slot, Track
from ..data.unknowns import Unknowns, measurable
from ..measurement_models import STATED_SD, MeasurementModel, Observable, Pair
from ..optimise.bounds import ParameterValues
from ..population import Population

_SAME_TIME = 1e-10
"""A look back ends at a measured time if it misses that by less than this share of the run."""

Recorded = Mapping[int, Floats]
"""By the index of a stop, the problem's outputs by output and path."""


class Study:
    """The tracks under one set of conditions, and how their paths are simulated and measured."""

    def __init__(
        self,
        unknowns: Unknowns,
        observables: Mapping[str, Observable],
        tracks: Sequence[Track],
        start: float,
        fit_options: Mapping[str, Any],
    ) -> None:
        """Each of the `observables` has a measurement model."""
        self.observables, self.tracks = observables, tracks
        self.slots = sorted({slot for one in tracks for slot in one.slots})
        self.measured = sorted({slot.observable for slot in self.slots})
        system, known = system_of(unknowns.model), set(measurable(unknowns.model))

        def varies(leaf: Expr) -> bool:
            if (
                leaf.name not in system.network.elements
            ):  # A count of firings, or an unknown of the observables.
                return leaf is TIME or leaf.name in known
            return system.varies(closed := system.close(leaf)) or system.is_random(closed)

        nodes = {node: name for name, one in observables.items() for node in walk(*one.formulas)}
        for node, name in nodes.items():
            if node.op == "rate_of" or (node.op == "delay" and any(map(varies, walk(node.args[1])))):
                raise ModelError(
                    f"The observable '{name}' uses rateOf, or delay() with a lag that varies. Make it a rule of the "
                    "model."
                )
        changing = {node.name: node for node in nodes if node.name in known and varies(node)}
        self.population = Population(unknowns, changing, start, fit_options)

    def slots_at(self, times: Floats) -> list[Slot]:
        """A slot for each measured observable at each of these times."""
        return [Slot(time, name) for time in times.tolist() for name in self.measured]


class Gauge(NamedTuple):
    """One observable's measurement model, with its arguments in some paths. Either may be one number for all."""

    model: MeasurementModel
    first: Floats
    second: Floats

    @property
    def arguments(self) -> Pair:
        return self.first, self.second


class Readout:
    """A study at one set of values, ready to run.

    Its paths halt at *stops*: the times of some slots, and the earlier times that their observables look back to with
    `delay()`.
    """

    def __init__(
        self,
        study: Study,
        values: ParameterValues,
        slots: Sequence[Slot],
        *,
        paths: int,
        seed: int,
        plan: Any,
        workers: Workers,
    ) -> None:
        population = study.population
        self.study, self._values, self._start = study, values, population.start
        self._model, self._constants = population.model(values), dict[Expr, Floats]()
        self._formulas = {
            name: (one.arguments[0], one.arguments[-1]) for name, one in study.observables.items()
        }
        self._lags = {name: [*self._look_backs(pair)] for name, pair in self._formulas.items()}
        # All runs of a study end together, so that a plan's number of steps means the same in each.
        end = max(slots[-1].time, study.slots[-1].time)
        times = np.unique([*(one.time for one in slots), end if end > self._start else end + 1])
        self._tolerance = _SAME_TIME * (times[-1] - self._start)
        earlier = np.unique([time for slot in slots for time in self._times_read(slot)])
        nearest = times[times.searchsorted(earlier - self._tolerance)]
        self.stops: Floats = np.union1d(times, earlier[nearest - earlier > self._tolerance])
        problem = population.pose(self._model, self.stops, paths, seed)
        self.ensemble = population.prepare(problem, workers, plan)
        self._rows = {name: row for row, name in enumerate(problem.outputs)}

    def stop_of(self, time: float) -> int:
        return int(self.stops.searchsorted(max(time, self._start) - self._tolerance))

    def stops_read(self, slot: Slot) -> set[int]:
        return {self.stop_of(time) for time in (slot.time, *self._times_read(slot))}

    def sample(self, paths: range) -> Recorded:
        """Runs paths through all stops, whatever was measured. What they meet at trial values is no cause to warn."""
        with withheld_warnings():
            return dict(enumerate(np.stack([*self.ensemble.sample(paths).values()], axis=1)))

    def gauge(self, slot: Slot, recorded: Recorded, stated_sd: Any = math.nan) -> Gauge:
        """The arguments are by path, except that one which is the table's SD is `stated_sd` as it is given."""
        model = self.study.observables[slot.observable].model
        assert model
        first, second = self._values_of(self._formulas[slot.observable], slot.time, recorded, stated_sd)
        # The SDDE's amounts are not whole numbers, as trials must be.
        return Gauge(model, np.rint(first) if model.name == "binomial" else first, second)

    def checked_gauge(self, slot: Slot, recorded: Recorded, stated_sd: float = 1) -> Gauge:
        """Like `gauge`, but raises if the arguments are out of range in any path. An SD of zero passes."""
        model, first, second = gauge = self.gauge(slot, recorded, stated_sd)
        if not np.all(model.accepts(first, second + 1e-300) & (first + second < math.inf)):
            raise SimulationError(
                f"In some paths at time {slot.time:g}, the observable '{slot.observable}' is out of range. It must be "
                f"finite, with {model.needs}. Change its formula, or the bounds."
            )
        return gauge

    def _values_of(
        self, formulas: tuple[Expr, ...], time: float, recorded: Recorded, stated_sd: Any
    ) -> list[Floats]:
        def given(node: Expr) -> Any:
            if node.op == "delay":
                return self._values_of(
                    node.args[:1], time - float(self._constant(node.args[1])), recorded, stated_sd
                )[0]
            if node.name in self._rows:
                return recorded[self.stop_of(time)][self._rows[node.name]]
            return time if node is TIME else stated_sd if node is STATED_SD else self._constant(node)

        line = _straight_line(formulas)
        return [*map(np.asarray, line(map(given, line.given)))]

    def _constant(self, formula: Expr) -> Floats:
        if formula not in self._constants:
            system = system_of(self._model)
            at_start, elements = system.starting_values(self._start), system.network.elements
            self._constants[formula] = evaluating(
                {},
                lambda leaf: (
                    at_start(system.close(leaf)) if leaf.name in elements else self._values[leaf.name]
                ),
            )(formula)
        return self._constants[formula]

    def _look_backs(self, formulas: Iterable[Expr]) -> Iterator[float]:
        for node in (node for node in walk(*formulas) if node.op == "delay"):
            if not (lag := float(self._constant(node.args[1]))) >= 0:
                raise SimulationError(
                    f"The lag of delay() in an observable is {lag:g}. It must be zero or more."
                )
            yield from (lag + inner for inner in (0, *self._look_backs(node.args[:1])))

    def _times_read(self, slot: Slot) -> list[float]:
        """The earlier times that a slot's observable reads. Before the start, all is as it was at the start."""
        return [max(slot.time - lag, self._start) for lag in self._lags[slot.observable]]


@lru_cache(maxsize=64)
def _straight_line(formulas: tuple[Expr, ...]) -> StraightLine:
    return StraightLine(formulas, lambda node: not node.args or node.op == "delay")
