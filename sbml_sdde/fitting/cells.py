"""The distance between measured cells and simulated ones: the method of simulated moments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..errors import ModelError, SimulationError
from ..network.expression import TIME, Expr, walk
from ..network.numeric import Floats, evaluating
from ..running.methods import find_method, options_for
from ..running.options import pose_problem
from ..running.threads import OneTask
from ..running.variation import prepare_sampler
from .bounds import Bounds
from .cell_table import by_cell
from .measurements import Measurements
from .objective import Misfit, Objective
from .protocol import needs_solver
from .snapshots import Snapshot
from .unknowns import Unknowns, measurable

_PATHS_PER_CELL, _FEWEST_PATHS, _MOST_PATHS = 20, 4000, 100_000
_ROUGH_PATHS, _ROUGH_BATCHES = (32, 1024), 2


class Simulation(NamedTuple):
    cells: Floats
    """By time, observable and path."""
    plan: Any
    """The method's choice of steps, which serves for similar values."""


class Weights(NamedTuple):
    whiten: Floats
    degrees_of_freedom: float


class Cells(Objective):
    """All trial values are run with one seed, so their differences are less noisy than they are themselves."""

    def __init__(
        self,
        unknowns: Unknowns,
        bounds: Bounds,
        formulas: Mapping[str, Expr],
        data: Measurements,
        start: float,
        given: Mapping[str, Any],
    ) -> None:
        """`given` are options of `simulate`."""
        self.bounds, self._unknowns, self._formulas, self._start = bounds, unknowns, formulas, start
        self._method = find_method(given["method"])
        self._options = options_for(
            self._method, {name: one for name, one in given.items() if name != "method"}
        )
        self._shared = {name: given[name] for name in ("seed", "history", "system_size")}
        for name, formula in formulas.items():
            if any(map(needs_solver, walk(formula))):
                raise ModelError(
                    f"The observable '{name}' uses delay() or rateOf. For cells, make it a rule of the model."
                )
        known = set(measurable(unknowns.model))
        self._select = [node.name for node in walk(*formulas.values()) if node.name in known]
        self.names = [*formulas]
        times, cells = by_cell(data, self.names)
        self._times, units = np.unique(times), np.array([*map(_unit, cells)])
        self.snapshots = [
            Snapshot(time, cells[:, times == time], units, self.names) for time in self._times.tolist()
        ]
        self._errors = {
            row: data.of(name) for row, name in enumerate(self.names) if not np.isnan(data.of(name)[2]).all()
        }
        most = max(one.cells for one in self.snapshots)
        self.paths = given["paths"] or int(np.clip(_PATHS_PER_CELL * most, _FEWEST_PATHS, _MOST_PATHS))
        self.inflation = 1 + most / self.paths
        """By how much the simulation's own noise adds to the variance."""
        self.means = np.concatenate([one.means for one in self.snapshots])
        self._rough = self._weights([one.covariance for one in self.snapshots])
        if len(self.means) < len(bounds):
            raise ModelError(
                f"The cells give fewer measures ({len(self.means)}) than parameters to estimate ({len(bounds)}). "
                "Add cells or times, or estimate fewer."
            )

    def misfit(self, place: Floats, earlier: Misfit | None = None) -> Misfit:
        return self.rough_misfit(self.averages(self.simulate(place, None, roughly=True)))

    def rough_misfit(self, averages: Floats) -> Misfit:
        """Weighted by the data's own covariance, which needs no good guess."""
        return Misfit(self._rough.whiten @ (averages - self.means))

    def simulate(self, place: Floats, plan: Any, *, roughly: bool = False) -> Simulation:
        values = self.bounds.values(place)
        model = self._unknowns.model.with_values(self._unknowns.in_model(values))
        times = self._times if self._times[-1] > self._start else np.append(self._times, self._start + 1)
        problem = pose_problem(
            model, self._start, times, paths=self.paths, select=self._select, **self._shared
        )
        with OneTask() as workers:
            sampler = prepare_sampler(self._method, problem, self._options, workers, plan)
            # Costly values get fewer paths. A batch takes about the same time whatever the values.
            paths = int(np.clip(_ROUGH_BATCHES * sampler.batch, *_ROUGH_PATHS)) if roughly else self.paths
            batches = []
            for first in range(0, paths, sampler.batch):
                workers.check_in("", 0)
                batches.append(sampler.sample(first, min(sampler.batch, paths - first)))
            sampler.review(np.sum([one.tally for one in batches], axis=0), paths)
        outputs = dict(
            zip(self._select, np.concatenate([one.values for one in batches], axis=2), strict=True)
        )
        evaluate = evaluating(
            {TIME: times[:, None]}, lambda leaf: outputs.get(leaf.name, values.get(leaf.name, 0))
        )
        cells = np.stack(
            [np.broadcast_to(evaluate(one), (len(times), paths)) for one in self._formulas.values()], 1
        )
        self._add_errors(cells)
        for point, row, _ in np.argwhere(~np.isfinite(cells))[:1]:
            raise SimulationError(
                f"At time {times[point]:g} the observable '{self.names[row]}' is infinite or NaN in some cells. "
                "Check its formula for a division by zero, or a logarithm of zero."
            )
        return Simulation(cells[: len(self._times)], sampler.plan)

    def averages(self, simulation: Simulation) -> Floats:
        pairs = zip(self.snapshots, simulation.cells, strict=True)
        return np.concatenate([one.features(cells).mean(axis=1) for one, cells in pairs])

    def weights(self, simulation: Simulation) -> Weights:
        """The model's own covariance. That of the data would favour the values at which they happen to vary least."""
        pairs = zip(self.snapshots, simulation.cells, strict=True)
        return self._weights([np.cov(one.features(cells)) for one, cells in pairs])

    def _weights(self, covariances: list[Floats]) -> Weights:
        matrices, counts = zip(*map(Snapshot.whitening, self.snapshots, covariances), strict=True)
        return Weights(linalg.block_diag(*matrices), sum(counts) - len(self.bounds))

    def _add_errors(self, cells: Floats) -> None:
        """An SD in the table is that of measuring one cell."""
        random = np.random.default_rng([self._shared["seed"], 1])
        for row, (times, _, sds) in self._errors.items():
            for point, time in enumerate(self._times):
                if len(own := sds[times == time]):
                    cells[point, row] += random.choice(own, cells.shape[2]) * random.standard_normal(
                        cells.shape[2]
                    )


def _unit(values: Floats) -> float:
    distinct = np.unique(values[~np.isnan(values)])
    return max(np.diff(distinct).min(), np.ptp(distinct) / 1000) if len(distinct) > 1 else 1.0
