"""One experiment on cells: what it measured, and the same measurements of simulated cells."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ...network.expression import TIME, walk
from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ...tables.measurements import Group
from ..data.cell_table import CellTable, by_cell
from ..data.unknowns import Unknowns
from ..measurement_models import NORMAL, Observable, Pair
from ..optimise.bounds import ParameterValues
from ..population import Population, SimulatedCells
from .rest import simulate_at_rest
from .snapshots import Scale, Snapshot

_PATHS_PER_CELL = 20
"""By default, this many cells are simulated for each cell of the largest snapshot."""
_DEFAULT_PATH_RANGE = (4000, 100_000)
_FACTORS_AT_REST = (0.05, 5)
"""At rest one path gives many cells, whose cost varies widely. The default number may change by these factors."""


class Readings(NamedTuple):
    """Measurements of simulated cells."""

    values: list[Floats]
    """For each snapshot, by observable and cell."""
    simulation: SimulatedCells
    """The cells before they were measured, as `Assay.arguments` reads them."""


class Assay:
    """The snapshots that one simulation serves: a group's cells at rest, or its cells at all finite times."""

    def __init__(
        self,
        population: Population,
        observables: Mapping[str, Observable],
        snapshots: list[Snapshot],
        fit_options: Mapping[str, Any],
        number: int,
    ) -> None:
        """`number` tells the assays of a fit apart, so that each has its own random numbers."""
        self._population, self._observables, self.snapshots = population, observables, snapshots
        self._seeds, self._is_smooth = [fit_options["seed"], number], fit_options["method"] == "sdde"
        self._times = np.array([one.time for one in snapshots])
        self._is_at_rest = snapshots[0].time == math.inf
        self.cell_count = max(one.cell_count for one in snapshots)
        self.given_paths: int | None = fit_options["paths"]
        self._paths = self.given_paths or int(
            np.clip(_PATHS_PER_CELL * self.cell_count, *_DEFAULT_PATH_RANGE)
        )

    def simulate(
        self,
        values: ParameterValues,
        plan: Any,
        stream: int,
        paths: int | None = None,
        *,
        roughly: bool = False,
    ) -> Readings:
        """Each `stream` has its own random numbers."""
        random = self.random(stream)
        seed, count = int(random.integers(2**63)), paths or self._paths
        if self._is_at_rest:
            least, most = (1, 1) if paths or self.given_paths else _FACTORS_AT_REST
            cells = None if roughly else range(int(least * count), most * count + 1)
            simulation = simulate_at_rest(self._population, values, plan, seed, cells)
        else:
            simulation = self._population.simulate(
                values, self._times, count, plan, roughly=roughly, seed=seed
            )
        pairs = zip(self.snapshots, simulation.values, strict=True)
        return Readings([self._measure(one, cells, random) for one, cells in pairs], simulation)

    def predict(
        self,
        values: ParameterValues,
        times: Floats,
        plan: Any,
        paths: int,
        random: np.random.Generator,
        *,
        warns: bool = True,
    ) -> tuple[dict[str, Floats], Any]:
        """New measurements by path and time, at finite times or else at rest alone; and the plan of their simulation.

        They are measured as the last snapshot was.
        """
        seed, snapshot = int(random.integers(2**63)), self.snapshots[-1]
        with nullcontext() if warns else withheld_warnings():
            if times[0] < math.inf:
                simulation = self._population.simulate(values, times, paths, plan, seed=seed)
                cells = simulation.values
            else:
                simulation = simulate_at_rest(
                    self._population, values, plan, seed, None if plan else range(paths, paths + 1)
                )
                cells = random.choice(simulation.values, paths, axis=2)
        measured = np.array([self._measure(snapshot, one, random) for one in cells])
        return {
            name: measured[:, row].T for row, name in enumerate(self._observables) if row in snapshot.rows
        }, simulation.plan

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*self._seeds, *stream])

    def arguments(self, cells: Floats) -> list[Pair]:
        """For each observable, the arguments of its measurement model in simulated cells. One without a second
        argument has its first twice, and a plain one its value.
        """
        seconds = iter(cells[len(self._observables) :])
        return [
            (first, next(seconds) if one.arguments[1:] else first)
            for first, one in zip(cells, self._observables.values(), strict=False)
        ]

    def _measure(self, snapshot: Snapshot, cells: Floats, random: np.random.Generator) -> Floats:
        """Draws a measurement of each simulated cell. An SD in the table is the error of measuring one cell."""
        readings, pairs = cells[: len(self._observables)].copy(), self.arguments(cells)
        for row, (name, (_, model, arguments)) in enumerate(self._observables.items()):
            first, second = pairs[row]
            if row not in snapshot.rows:
                continue
            if model:
                for cell in np.flatnonzero(~model.accepts(first, second))[:1]:
                    got = ", ".join(f"{one[cell]:g}" for one in (first, second)[: len(arguments)])
                    raise SimulationError(
                        f"In some cells {snapshot.when}, the observable '{name}' is {model.name}({got}). "
                        f"It needs {model.needs}. Change its formula, or the bounds."
                    )
                try:
                    readings[row] = model.draw(random, first, second)
                except ValueError:
                    raise SimulationError(
                        f"The observable '{name}' is too large for a count. Narrow the bounds."
                    ) from None
            elif len(sds := snapshot.sds(row)):
                readings[row] = NORMAL.draw(random, first, random.choice(sds, len(first)))
            elif self._is_smooth and snapshot.scales[row].is_discrete:
                readings[row] = snapshot.scales[row].rounded(first)
        return readings


def assays_of(
    unknowns: Unknowns,
    observables: Mapping[str, Observable],
    groups: Sequence[Group],
    start: float,
    fit_options: Mapping[str, Any],
) -> list[Assay]:
    tables = [by_cell(one.data, [*observables]) for one in groups]
    everything = CellTable(*(np.concatenate(parts, axis=-1) for parts in zip(*tables, strict=True)))
    scales = [Scale.of(name, one, everything, row) for row, (name, one) in enumerate(observables.items())]
    formulas = {name: (*one.arguments, one.formula)[0] for name, one in observables.items()}
    for name, (_, model, arguments) in observables.items():
        if model and arguments[1:]:
            formulas[f"{name} (its {model.arguments[1]})"] = arguments[1]
    assays: list[Assay] = []
    for group, table in zip(groups, tables, strict=True):
        population = Population(unknowns.under(group.conditions), formulas, start, fit_options)
        snapshots = [Snapshot(table.at(time), scales, group.name) for time in np.unique(table.times)]
        resting = [one for one in snapshots if one.time == math.inf]
        for name, formula in formulas.items():
            if resting and TIME in walk(formula):
                raise ModelError(
                    f"The observable '{name}' reads the time, which cells at rest have not. Give theirs."
                )
        for part in filter(None, (snapshots[: len(snapshots) - len(resting)], resting)):
            assays.append(Assay(population, observables, part, fit_options, len(assays)))
    return assays
