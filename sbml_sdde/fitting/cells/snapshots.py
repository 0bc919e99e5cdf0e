"""The distribution of cells at one time, as a few averages whose sampling error is known."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError, warn
from ...tables.measurements import Censoring
from ..data.cell_table import CellTable
from ..measurement_models import NORMAL, MeasurementModel, Observable

FEWEST_CELLS = 10
"""The fewest cells that an observable needs at a time at which it is measured."""
_CELLS_PER_BIN = 30
_MOST_BINS = 12
_MOST_BINS_OF_MANY = 20
"""Beyond `_MOST_BINS`, there is one bin for 100 cells, up to this many."""
_CELLS_FOR_TAILS = 250
"""With fewer cells the tails get no bins, since their chances change too steeply within an interval."""
_UNSEEN_CELLS = 3
"""A feature that is equal in all measured cells may differ in so many of another sample."""
_MOST_LOST = 0.05
"""The share of cells whose values may be lost to the limits of other cells without a warning."""


class Scale(NamedTuple):
    """How an observable is measured, in all groups and at all times."""

    name: str
    model: MeasurementModel | None
    """The scatter of a measurement, which is normal if the table has SDs. None if the values are exact."""
    is_discrete: bool
    """Whether all values are multiples of `step`, as counts are, and counts in a volume, and rounded values."""
    step: float
    """One for whole numbers, and else about the smallest gap between values."""

    @staticmethod
    def of(name: str, observable: Observable, table: CellTable, row: int) -> "Scale":
        model = observable.model or (None if np.isnan(table.sds[row]).all() else NORMAL)
        values = np.unique(table.values[row, ~np.isnan(table.values[row]) & (table.censoring[row] == 0)])
        if model.is_count if model else not (values % 1).any():
            return Scale(name, model, True, 1)
        if len(values) < 2:
            return Scale(name, model, False, 1e-3 * abs(values).max(initial=0) or 1)
        gap, largest = max(np.diff(values).min(), np.ptp(values) / 1000), abs(values).max()
        scale = Scale(name, model, True, largest / max(round(largest / gap), 1))
        return scale if not model and scale.takes(values) else Scale(name, model, False, gap)

    def takes(self, values: Floats) -> bool:
        """Whether the scale is discrete and has all these values, allowing for the digits of a table."""
        return self.is_discrete and bool(abs(values - self.rounded(values)).max() < 0.02 * self.step)

    def rounded(self, values: Floats) -> Floats:
        return np.asarray(self.step * np.rint(values / self.step))


class Snapshot:
    """The cells that were measured at one time, and the *features* of a cell whose means are fitted.

    Each observable has a ramp for each bin of the data, which rises from 0 to 1 across the bin, so that the
    ramps' means are a smoothed distribution function. It also has the arcsinh of its distance from the middle
    bin edge. Each pair of observables has products of their ranks, which carry their correlation.

    All features but the arcsinh are bounded, so outliers count little. Cells beyond the limit of a censored one count
    as lying just outside it.
    """

    def __init__(self, cells: CellTable, scales: list[Scale], group: str) -> None:
        """`group` has the conditions in words."""
        self.cells, self.scales, self.group, self.time = cells, scales, group, cells.times.item(0)
        self.when = (
            "at rest" if self.time == math.inf else f"at time {self.time:g}"
        ) + f" with {group}" * bool(group)
        counts = (~np.isnan(cells.values)).sum(axis=1)
        self.rows = [row for row, count in enumerate(counts) if count]
        for row in (row for row in self.rows if counts[row] < FEWEST_CELLS):
            raise ModelError(
                f"With a stochastic method each row is one cell, but '{scales[row].name}' has only {counts[row]} "
                f'{self.when}. Give {FEWEST_CELLS} or more at each time, or fit a time course with method="dde".'
            )
        self.limits = {row: self._strictest_limits(row) for row in self.rows}
        """By observable, the range outside which cells are only counted, since some there are censored."""
        values = np.where(cells.censoring, np.copysign(math.inf, cells.censoring), cells.values)
        self.measured = {row: np.sort(self.censored(row, values[row]))[: counts[row]] for row in self.rows}
        self._edges = {
            row: _bin_edges(self.measured[row], scales[row], self.limits[row]) for row in self.rows
        }
        self._pairs = [
            pair
            for pair in combinations(self.rows, 2)
            if (~np.isnan(values[[*pair]])).all(axis=0).sum() >= 2 * _CELLS_PER_BIN
        ]
        features = self.features(values)
        has = ~np.isnan(features)
        self._pair_counts, self.cell_count = has @ has.T.astype(float), int(counts.max())
        self.means = np.nanmean(features, axis=1)
        centred = np.nan_to_num(features - self.means[:, None])
        variances = np.diag((centred**2).sum(axis=1) / np.diag(self._pair_counts))
        self.covariance = centred @ centred.T / self.cell_count if has.all() else variances
        self.covariance += np.diag(_UNSEEN_CELLS / np.diag(self._pair_counts))
        """The covariance of one cell's features in the data. Only its diagonal is kept if some values are blank."""

    def sds(self, row: int) -> Floats:
        """The SDs that the table states for an observable."""
        return np.asarray(self.cells.sds[row, ~np.isnan(self.cells.sds[row])])

    def ranges(self, row: int) -> tuple[Floats, Floats]:
        """For each cell, the value that it has at least, and the one that it is below. They are equal for a value
        that is known, and infinite for a blank. The limits on a discrete scale lie between its steps.
        """
        values, sides = self.cells.values[row], self.cells.censoring[row]
        is_below_limit = np.isin(sides, [Censoring.AT_MOST, Censoring.ABOVE])
        if (scale := self.scales[row]).is_discrete:
            steps = (values / scale.step).round(6)
            limits = scale.step * np.where(is_below_limit, np.floor(steps) + 0.5, np.ceil(steps) - 0.5)
        else:
            limits = np.where(is_below_limit, np.nextafter(values, math.inf), values)
        ends, is_blank = np.where(sides, limits, values), np.isnan(values)
        return np.where(is_blank | (sides < 0), -math.inf, ends), np.where(
            is_blank | (sides > 0), math.inf, ends
        )

    def censored(self, row: int, values: Floats) -> Floats:
        """The values, with those beyond the `limits` gathered just outside them."""
        (low, high), half = self.limits[row], self.scales[row].step / 2
        if math.isinf(low) and math.isinf(high):
            return values
        return np.where(values < low, low - half, np.where(values >= high, high + half, values))

    def _strictest_limits(self, row: int) -> tuple[float, float]:
        (lows, highs), sides, name = self.ranges(row), self.cells.censoring[row], self.scales[row].name
        low, high = highs[sides < 0].max(initial=-math.inf), lows[sides > 0].min(initial=math.inf)
        remedy = (
            "Give the cells of one time and group the same limits, or leave out those with the widest ranges."
        )
        if low > high:
            raise ModelError(f"The ranges of the censored '{name}' {self.when} overlap. {remedy}")
        if (lost := ((lows == highs) & ((lows < low) | (lows > high))).sum()) > _MOST_LOST * len(lows):
            warn(
                f"{lost:,} values of '{name}' {self.when} lie beyond the limit of a censored cell. The search counts "
                f"them as censored too, which widens the intervals. {remedy}"
            )
        return low, high

    def features(self, cells: Floats) -> Floats:
        """The features of measured or simulated cells, by feature and cell."""
        found, ranks = [], {}
        for row, edges in self._edges.items():
            values = self.censored(row, cells[row])
            ramps = ((values - edges[:-1, None]) / np.diff(edges)[:, None]).clip(0, 1)
            ranks[row] = 2 * ramps.mean(axis=0) - 1
            found += [*ramps, np.arcsinh(4 * (values - edges[len(edges) // 2]) / np.ptp(edges))]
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


def _bin_edges(values: Floats, scale: Scale, limits: tuple[float, float]) -> Floats:
    """Edges at quantiles of the data. Bins hold fewer cells in the tails, which say much about bursts."""
    count, step = len(values), scale.step
    bins = max(2, min(count // _CELLS_PER_BIN, _MOST_BINS), min(count // 100, _MOST_BINS_OF_MANY))
    shares = (1 - np.cos(np.pi * np.arange(bins + 2) / (bins + 1))) / 2
    edges = [*np.quantile(values, shares[1:-1].clip(5 / count, 1 - 5 / count), method="inverted_cdf")]
    # The last few cells weigh much in a likelihood, and so does the lack of any beyond them.
    lowest, highest = (
        values[0] - max(edges[0] - values[0], step),
        values[-1] + max(values[-1] - edges[-1], step),
    )
    tails = [*values[[2, -3, -1]], max(lowest, 0) if values[0] >= 0 else lowest, highest]
    edges += [values[0], *tails * (count >= _CELLS_FOR_TAILS)]
    # One or two molecules say much about a gene that is often off.
    edges += [
        one for one in (step, 2 * step) if scale.is_discrete and (scale.rounded(values) == one).sum() >= 5
    ]
    # A narrow bin counts the cells beyond each limit.
    edges += [limit + side * step / 2 for limit in limits if math.isfinite(limit) for side in (-1, 1)]
    kept = np.clip(edges, limits[0] - step / 2, limits[1] + step / 2)
    distinct = np.unique(scale.rounded(kept) if scale.is_discrete else kept)
    return distinct if len(distinct) > 1 else distinct[0] + np.array([-step, 0, step])
