"""The distance between measured cells and simulated ones: the method of simulated moments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...network.expression import Expr
from ...network.numeric import Floats
from ...support.errors import ModelError
from ..data.cell_table import by_cell
from ..data.measurements import Measurements
from ..data.unknowns import Unknowns
from ..optimise.bounds import Bounds
from ..optimise.objective import SumOfSquares
from .population import Population, SimulatedCells
from .snapshots import Snapshot

_PATHS_PER_CELL = 20
"""By default, this many paths are simulated for each cell of the largest snapshot."""
_FEWEST_DEFAULT_PATHS = 4000
_MOST_DEFAULT_PATHS = 100_000


class Weights(NamedTuple):
    whitening_matrix: Floats
    """Turns differences of moments into independent residuals with unit variance."""
    degrees_of_freedom: float


class MomentDistance(SumOfSquares):
    """The weighted distance between the moments (means of features) of measured and of simulated cells.

    All trial values are run with one seed. These common random numbers make differences of the distance less
    noisy than the distance itself.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        bounds: Bounds,
        formulas: Mapping[str, Expr],
        data: Measurements,
        start: float,
        fit_options: Mapping[str, Any],
    ) -> None:
        """`fit_options` are passed on to the simulations."""
        self.bounds, self._seed = bounds, fit_options["seed"]
        self._population = Population(unknowns, formulas, start, fit_options)
        self.names = [*formulas]
        times, cells = by_cell(data, self.names)
        self._times, resolutions = np.unique(times), np.array([*map(_resolution, cells)])
        self.snapshots = [
            Snapshot(time, cells[:, times == time], resolutions, self.names) for time in self._times.tolist()
        ]
        self._with_stated_sds = {
            row: data.of(name) for row, name in enumerate(self.names) if not np.isnan(data.of(name)[2]).all()
        }
        most = max(one.cell_count for one in self.snapshots)
        self.paths = fit_options["paths"] or int(
            np.clip(_PATHS_PER_CELL * most, _FEWEST_DEFAULT_PATHS, _MOST_DEFAULT_PATHS)
        )
        self.inflation = 1 + most / self.paths
        """The factor by which the simulation's own sampling error raises the variance of a residual."""
        self.means = np.concatenate([one.means for one in self.snapshots])
        """The measured moments, snapshot after snapshot."""
        self._data_weights = self._weights([one.covariance for one in self.snapshots])
        if len(self.means) < len(bounds):
            raise ModelError(
                f"The cells give fewer measures ({len(self.means)}) than parameters to estimate ({len(bounds)}). "
                "Add cells or times, or estimate fewer."
            )

    def residuals(self, vector: Floats) -> Floats:
        return self.rough_residuals(self.averages(self.simulate(vector, None, roughly=True)))

    def rough_residuals(self, averages: Floats) -> Floats:
        """The residuals weighted by the data's own covariance, which is available before any good parameters are."""
        return np.asarray(self._data_weights.whitening_matrix @ (averages - self.means))

    def simulate(self, vector: Floats, plan: Any, *, roughly: bool = False) -> SimulatedCells:
        values = self.bounds.values(vector)
        simulation = self._population.simulate(values, self._times, self.paths, plan, roughly=roughly)
        self._add_measurement_errors(simulation.values)
        return simulation

    def averages(self, simulation: SimulatedCells) -> Floats:
        """The simulated moments, in the order of `means`."""
        pairs = zip(self.snapshots, simulation.values, strict=True)
        return np.concatenate([one.features(cells).mean(axis=1) for one, cells in pairs])

    def weights(self, simulation: SimulatedCells) -> Weights:
        """Weights from the simulated covariance. The data's covariance would overweight moments that vary
        little by chance.
        """
        pairs = zip(self.snapshots, simulation.values, strict=True)
        return self._weights([np.cov(one.features(cells)) for one, cells in pairs])

    def _weights(self, covariances: list[Floats]) -> Weights:
        matrices, counts = zip(*map(Snapshot.whitening, self.snapshots, covariances), strict=True)
        return Weights(linalg.block_diag(*matrices), sum(counts) - len(self.bounds))

    def _add_measurement_errors(self, cells: Floats) -> None:
        """Adds noise to the simulated cells, in place. An SD in the table is the error of measuring one cell."""
        random = np.random.default_rng([self._seed, 1])
        for row, (times, _, sds) in self._with_stated_sds.items():
            for point, time in enumerate(self._times):
                if len(own := sds[times == time]):
                    cells[point, row] += random.choice(own, cells.shape[2]) * random.standard_normal(
                        cells.shape[2]
                    )


def _resolution(values: Floats) -> float:
    """The smallest gap between distinct values, but at least a thousandth of their range."""
    distinct = np.unique(values[~np.isnan(values)])
    return max(np.diff(distinct).min(), np.ptp(distinct) / 1000) if len(distinct) > 1 else 1.0
