"""The distribution of cells at one time, as a few averages whose sampling error is known."""

from itertools import combinations

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError

FEWEST_CELLS = 10
"""The fewest cells that an observable needs at a time at which it is measured."""
_CELLS_PER_BIN = 30
_MOST_BINS = 12


class Snapshot:
    """The cells that were measured at one time, and the *features* of a cell whose means are fitted.

    Each observable has a ramp for each bin of the data, which rises from 0 to 1 across the bin, so that the
    ramps' means are a smoothed distribution function. It also has the arcsinh of its distance from the middle
    bin edge. Each pair of observables has products of their ranks, which carry their correlation.

    All features are continuous, and all but the arcsinh are bounded, so outliers count little.
    """

    def __init__(self, time: float, cells: Floats, resolutions: Floats, names: list[str]) -> None:
        """`cells` is by observable and cell, with NaN for a blank. `resolutions` has a small step of each
        observable.
        """
        self.time, counts = time, (~np.isnan(cells)).sum(axis=1)
        self.rows = [row for row, count in enumerate(counts) if count]
        for row in (row for row in self.rows if counts[row] < FEWEST_CELLS):
            raise ModelError(
                f"With a stochastic method each row is one cell, but '{names[row]}' has only {counts[row]} at time "
                f'{time:g}. Give {FEWEST_CELLS} or more at each time, or fit a time course with method="dde".'
            )
        self.measured = {row: np.sort(cells[row])[: counts[row]] for row in self.rows}
        self._edges = {row: _bin_edges(self.measured[row], resolutions[row]) for row in self.rows}
        self._pairs = [
            pair
            for pair in combinations(self.rows, 2)
            if (~np.isnan(cells[[*pair]])).all(axis=0).sum() >= 2 * _CELLS_PER_BIN
        ]
        features = self.features(cells)
        has = ~np.isnan(features)
        self._pair_counts, self.cell_count = has @ has.T.astype(float), int(counts.max())
        self.means = np.nanmean(features, axis=1)
        centred = np.nan_to_num(features - self.means[:, None])
        variances = np.diag((centred**2).sum(axis=1) / np.diag(self._pair_counts))
        self.covariance = centred @ centred.T / self.cell_count if has.all() else variances
        """The covariance of one cell's features in the data. Only its diagonal is kept if some values are blank."""

    def features(self, cells: Floats) -> Floats:
        """The features of measured or simulated cells, by feature and cell."""
        found, ranks = [], {}
        for row, edges in self._edges.items():
            ramps = ((cells[row] - edges[:-1, None]) / np.diff(edges)[:, None]).clip(0, 1)
            ranks[row] = 2 * ramps.mean(axis=0) - 1
            found += [*ramps, np.arcsinh(4 * (cells[row] - edges[len(edges) // 2]) / np.ptp(edges))]
        for first, second in self._pairs:
            product = ranks[first] * ranks[second]
            found += [product, product * ranks[first], product * ranks[second]][
                : 3 if len(self.rows) < 4 else 1
            ]
        return np.array(found)

    def whitening(self, covariance: Floats) -> tuple[Floats, float]:
        """Returns the matrix that makes the errors of the means independent with variance 1, and their
        degrees of freedom.

        A feature that is equal in all cells has no sampling variance, so each mean is also allowed the error
        of about one cell.
        """
        counts = np.diag(self._pair_counts)
        sampling = covariance * self._pair_counts / np.outer(counts, counts)
        matrix = np.linalg.inv(np.linalg.cholesky(sampling + np.diag(0.5 / counts**2)))
        return matrix, float(np.trace(matrix @ sampling @ matrix.T))


def _bin_edges(values: Floats, resolution: float) -> Floats:
    """Edges at quantiles of the data. Bins hold fewer cells in the tails, which say much about bursts."""
    bins = int(np.clip(len(values) // _CELLS_PER_BIN, 2, _MOST_BINS))
    shares = (1 - np.cos(np.pi * np.arange(bins + 2) / (bins + 1))) / 2
    shares = np.append(0, shares.clip(5 / len(values), 1 - 5 / len(values))[1:-1])
    edges = np.unique(np.quantile(values, shares, method="inverted_cdf"))
    return edges if len(edges) > 1 else edges[0] + np.array([-resolution, 0, resolution])
