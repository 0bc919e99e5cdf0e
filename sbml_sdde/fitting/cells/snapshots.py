"""The distribution of cells at one time, as a few averages whose sampling error is known."""

from itertools import combinations

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError

FEWEST_CELLS, _CELLS_PER_BIN, _MOST_BINS = 10, 30, 12


class Snapshot:
    """A cell's features are, for each observable, how far it has come through each of the data's bins, and its distance
    from the median; and for each two observables, products of their ranks. They are continuous, and but for the
    distance bounded, so outliers count little.
    """

    def __init__(self, time: float, cells: Floats, resolutions: Floats, names: list[str]) -> None:
        """`cells` is by observable and cell, with NaN for a blank. `resolutions` is a small step of each observable."""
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
        """Of one cell's features, as the data have it."""

    def features(self, cells: Floats) -> Floats:
        """By feature and cell."""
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
        """What turns errors of the means into independent ones of size 1; and how many of those are really random.

        A feature that all cells share is allowed the error of one cell.
        """
        counts = np.diag(self._pair_counts)
        sampling = covariance * self._pair_counts / np.outer(counts, counts)
        matrix = np.linalg.inv(np.linalg.cholesky(sampling + np.diag(0.5 / counts**2)))
        return matrix, float(np.trace(matrix @ sampling @ matrix.T))


def _bin_edges(values: Floats, resolution: float) -> Floats:
    """Bins are narrower in the tails, which say much about bursts."""
    bins = int(np.clip(len(values) // _CELLS_PER_BIN, 2, _MOST_BINS))
    shares = (1 - np.cos(np.pi * np.arange(bins + 2) / (bins + 1))) / 2
    shares = np.append(0, shares.clip(5 / len(values), 1 - 5 / len(values))[1:-1])
    edges = np.unique(np.quantile(values, shares, method="inverted_cdf"))
    return edges if len(edges) > 1 else edges[0] + np.array([-resolution, 0, resolution])
