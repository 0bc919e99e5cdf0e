"""The distribution of cells at one time, as a few averages whose sampling error is known."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError, warn
from ..data.cell_table import CellTable
from ..measurement_models import Censoring, Observable

FEWEST_CELLS = 10
"""The fewest cells that an observable needs at a time at which it is measured."""
_CELLS_PER_BIN = 30
_MOST_BINS = 12
_MOST_BINS_OF_MANY = 20
"""Beyond `_MOST_BINS`, there is one bin for 100 cells, up to this many."""
_MOST_LOST = 0.05
"""The share of cells whose values may be lost to the limits of other cells without a warning."""


class Scale(NamedTuple):
    """How an observable is measured, in all groups and at all times."""

    name: str
    has_scatter: bool
    """Whether a measurement model or an SD stands between a cell and its measurement."""
    is_whole: bool
    step: float
    """One for whole numbers. Else the smallest gap between values, but at least a thousandth of their range."""

    @staticmethod
    def of(name: str, observable: Observable, table: CellTable, row: int) -> "Scale":
        is_seen, has_sds = ~np.isnan(values := table.values[row]), not np.isnan(table.sds[row]).all()
        exact, distinct = values[is_seen & (table.censoring[row] == 0)], np.unique(values[is_seen])
        is_whole = observable.model.is_count if observable.model else not has_sds and not (exact % 1).any()
        step = (
            max(np.diff(distinct).min(), np.ptp(distinct) / 1000) if len(distinct) > 1 and not is_whole else 1
        )
        return Scale(name, has_sds or observable.model is not None, is_whole, step)


class Snapshot:
    """The cells that were measured at one time, and the *features* of a cell whose means are fitted.

    Each observable has a ramp for each bin of the data, which rises from 0 to 1 across the bin, so that the
    ramps' means are a smoothed distribution function. It also has the arcsinh of its distance from the middle
    bin edge. Each pair of observables has products of their ranks, which carry their correlation.

    All features are continuous, and all but the arcsinh are bounded, so outliers count little.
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
        """The covariance of one cell's features in the data. Only its diagonal is kept if some values are blank."""

    def sds(self, row: int) -> Floats:
        """The SDs that the table states for an observable."""
        return np.asarray(self.cells.sds[row, ~np.isnan(self.cells.sds[row])])

    def ranges(self, row: int) -> tuple[Floats, Floats]:
        """For each cell, the value that it has at least, and the one that it is below. They are equal for a value
        that is known, and infinite for a blank. The limits of whole numbers lie halfway between two.
        """
        values, sides = self.cells.values[row], self.cells.censoring[row]
        is_below_limit = np.isin(sides, [Censoring.AT_MOST, Censoring.ABOVE])
        if self.scales[row].is_whole:
            limits = np.where(is_below_limit, np.floor(values) + 0.5, np.ceil(values) - 0.5)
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
    shares = np.append(0, shares.clip(5 / count, 1 - 5 / count)[1:-1])
    edges = np.quantile(values, shares, method="inverted_cdf")
    # A narrow bin counts the cells beyond each limit. One or two molecules say much about a gene that is often off.
    ends = [limit + side * step / 2 for limit in limits if math.isfinite(limit) for side in (-1, 1)]
    few = [one for one in (1, 2) if scale.is_whole and (values == one).sum() >= 5]
    edges = np.unique([*edges, *ends, *few])
    return edges if len(edges) > 1 else edges[0] + np.array([-step, 0, step])
