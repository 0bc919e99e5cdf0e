"""The distance between measured cells and simulated ones: the method of simulated moments."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.bounds import Bounds
from ..optimise.designs import new_streams
from ..optimise.objective import SumOfSquares
from .assay import Assay, Readings
from .snapshots import Snapshot

Plans = Sequence[Any] | None
"""For each assay, the plan of an earlier simulation at similar values."""


class Weights(NamedTuple):
    whitening_matrix: Floats
    """Turns differences of moments into independent residuals with unit variance."""
    degrees_of_freedom: float


class MomentDistance(SumOfSquares):
    """The weighted distance between the moments (means of features) of measured and of simulated cells.

    The features can imitate nearly any smooth function of a cell, and so the score of the likelihood. With the
    model's covariance for weights, the distance then has the optimum and the profiles of the deviance, but far less
    noise than a deviance from as many simulated cells.
    """

    def __init__(self, bounds: Bounds, assays: list[Assay]) -> None:
        self.bounds, self.assays = bounds, assays
        self.snapshots = [one for assay in assays for one in assay.snapshots]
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

    def simulate(
        self, vector: Floats, plans: Plans, stream: int = 0, *, roughly: bool = False
    ) -> list[Readings]:
        """The readings of each assay. Each `stream` has its own random numbers."""
        values, pairs = (
            self.bounds.values(vector),
            zip(self.assays, plans or [None] * len(self.assays), strict=True),
        )
        return [assay.simulate(values, plan, stream, roughly=roughly) for assay, plan in pairs]

    def try_simulation(
        self, vector: Floats, plans: Plans, stream: int = 0, *, roughly: bool = False
    ) -> list[Readings] | None:
        """None if the model fails. If borrowed `plans` fail, the vector gets its own."""
        for one in (plans, None) if plans else (None,):
            with suppress(ModelError, SimulationError), withheld_warnings():
                return self.simulate(vector, one, stream, roughly=roughly)
        return None

    def plans(self, vector: Floats, *, roughly: bool = False) -> Plans:
        readings = self.try_simulation(vector, None, roughly=roughly)
        return None if readings is None else plans_of(readings)

    def averages(self, readings: list[Readings]) -> Floats:
        """The simulated moments, in the order of `means`."""
        return np.concatenate([features @ shares for features, shares in self._features(readings)])

    def weights(self, readings: list[Readings]) -> Weights:
        """Weights from the simulated covariance. The data's covariance would overweight moments that vary
        little by chance.
        """
        pairs = self._features(readings)
        return self._weights([np.cov(features, aweights=shares, ddof=0) for features, shares in pairs])

    def noise(self, readings: list[Readings]) -> float:
        """About the variance that the sampling error of one simulation adds to a residual."""
        pairs = zip(self.assays, readings, strict=True)
        return max(assay.cell_count / one.simulation.independent for assay, one in pairs)

    def _features(self, readings: list[Readings]) -> list[tuple[Floats, Floats]]:
        """For each snapshot, the features of the different cells, and the share of each of those."""
        cells = [_tallied(cells) for one in readings for cells in one.values]
        return [
            (one.features(kinds), shares) for one, (kinds, shares) in zip(self.snapshots, cells, strict=True)
        ]

    def _weights(self, covariances: list[Floats]) -> Weights:
        matrices, counts = zip(*map(Snapshot.whitening, self.snapshots, covariances), strict=True)
        return Weights(linalg.block_diag(*matrices), sum(counts) - len(self.bounds))


def plans_of(readings: list[Readings]) -> list[Any]:
    return [one.simulation.plan for one in readings]


def with_streams(vectors: Floats, random: np.random.Generator) -> list[tuple[int, Floats]]:
    """Gives each simulation random numbers of its own, so that a surface through them averages out their noise."""
    return [*zip(new_streams(len(vectors), random), vectors, strict=True)]


def _tallied(cells: Floats) -> tuple[Floats, Floats]:
    """Cells with their shares. Those with the same small counts are merged, which saves most of the work."""
    count, least = cells.shape[1], cells.min(axis=1, keepdims=True)
    sizes = cells.max(axis=1) - least[:, 0] + 1
    if (
        not np.log(sizes).sum() < np.log(8 * count)
        or ((steps := (cells - least).astype(int)) != cells - least).any()
    ):
        return cells, np.full(count, 1 / count)
    shape = [*sizes.astype(int)]
    tally = np.bincount(np.ravel_multi_index(tuple(steps), shape))
    (kinds,) = tally.nonzero()
    return least + np.unravel_index(kinds, shape), tally[kinds] / count
