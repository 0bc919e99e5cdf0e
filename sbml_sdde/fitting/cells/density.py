"""The density of one snapshot's cells, from simulated cells that are counted in bins.

It is the product of each observable's own density, in fine bins, and of their dependence, in coarser ones. The bins
depend on the data alone, so all models and methods are scored alike. Whole numbers get their chance, and other values
a density per unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...network.numeric import Floats
from ..measurement_models import MEASUREMENT_MODELS, NORMAL
from .smoothing import joint_chances, marginal_chances, versions
from .snapshots import Snapshot

_FINE_BINS = 600
_JOINT_BINS = 12_000
"""The most bins of the joint histogram."""
_MOST_JOINT = 8
"""More observables than this are taken in sets of so many, with no dependence between the sets."""
_APART = 1e3
"""The position of a bin that is never blurred with its neighbours."""
_NEAR = 0.03
"""A simulated cell is near a measured one within this share of the bins."""

Histograms = dict[Any, Floats]
"""The counts of each observable by its row, those of a set by a tuple of rows, and what `_Axis.sums` gives."""


class SnapshotTerm(NamedTuple):
    values: Floats
    """The log-likelihood from all folds, and then without each."""
    unmatched: dict[str, int]
    """By observable, how many cells have no simulated one near them."""


class _Axis:
    """The bins of one observable. The first and the last are unbounded, and for counts the first may be zero alone."""

    def __init__(self, snapshot: Snapshot, row: int, coarse_bins: int) -> None:
        self.scale, (self._lows, self._highs) = snapshot.scales[row], snapshot.ranges(row)
        self.values, self._censoring = snapshot.cells.values[row], snapshot.cells.censoring[row]
        self._is_exact, self._sds = self._lows == self._highs, snapshot.cells.sds[row]
        self.has_own_sds = len(np.unique(sds := snapshot.sds(row))) > 1
        seen = self.values[~np.isnan(self.values)]
        margin = 0.1 * np.ptp(seen) + self.scale.step + 3 * sds.max(initial=0)
        low, high = seen.min() - margin, seen.max() + margin
        self._has_zero = self.scale.is_whole and seen.min() >= 0 and low < 1
        limits = np.append(self._lows[~self._is_exact], self._highs[~self._is_exact])
        edges = self._edges(seen, 0.5 if self._has_zero else low, high, _FINE_BINS)
        coarse = self._edges(seen, edges[0], high, coarse_bins + 1)[1 - self._has_zero : -1]
        starts = np.unique(edges.searchsorted(coarse))
        self.edges = np.unique(np.append(edges, limits[np.isfinite(limits)]))
        self.coarse = self.edges.searchsorted(edges[starts]).searchsorted(np.arange(len(self.edges) + 1))
        """The coarse bin of each fine one."""
        self.coarse_count = int(self.coarse[-1]) + 1
        first = self.edges.searchsorted(self._lows, "right")
        self.boxes = np.array([first, np.where(self._is_exact, first, self.edges.searchsorted(self._highs))])
        """The first and the last bin in which each measured cell may be."""

    def _edges(self, seen: Floats, low: float, high: float, count: int) -> Floats:
        """Edges that are closer where the cells are. Those of whole numbers lie halfway between two."""
        if self.scale.is_whole and high - low < count:
            return np.arange(math.floor(low) + 0.5, math.ceil(high) + 1, dtype=float)
        # The quantiles of a few wide classes, since widths that follow every gap in the data would be ragged.
        marks = np.r_[low, np.quantile(seen, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]).clip(low, high), high]
        shares = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]) + (marks - low) / (high - low)
        edges = np.interp(np.linspace(0, 2, count), shares, marks)
        return np.asarray(np.unique(np.floor(edges) + 0.5 if self.scale.is_whole else edges), float)

    def bins(self, readings: Floats, random: np.random.Generator) -> Any:
        """The bin of each simulated cell."""
        is_whole = self.scale.is_whole and bool((readings == np.rint(readings)).all())
        if not is_whole and not self.scale.has_scatter:
            readings = _spread_out(readings, random)
        if is_whole and self.edges[-1] - self.edges[0] == len(self.edges) - 1:
            return (readings - self.edges[0] + 1).clip(0, len(self.edges)).astype(int)
        return self.edges.searchsorted(readings, "right")

    def sums(self, values: Floats) -> Floats:
        """The number of values in each bin, and their sum."""
        bins = self.edges.searchsorted(values, "right")
        return np.array([np.bincount(bins, one, len(self.edges) + 1) for one in (None, values)])

    def positions(self, *, is_coarse: bool) -> Floats:
        """Where the bins lie for a blur. The chances of small counts change faster than those of large ones."""
        count = self.coarse_count if is_coarse else len(self.edges) + 1
        positions = np.linspace(0, 1, count) ** (0.6 if self._has_zero else 1)
        positions[0] -= _APART * (self._has_zero or not is_coarse)
        positions[-1] += _APART * (not is_coarse)
        return positions

    def guess(self, counts: Floats) -> Floats:
        """By version, the chances by a simple distribution with the mean and variance of the counts.

        That is the negative binomial for counts, with the Poisson distribution as its limit, and else the normal.
        """
        step = np.diff(self.edges[[0, 1, -2, -1]])[::2] if len(self.edges) > 1 else np.ones(2)
        padded = np.r_[self.edges[0] - step[0], self.edges, self.edges[-1] + step[1]]
        centres, shares = (padded[1:] + padded[:-1]) / 2, counts / counts.sum(axis=1, keepdims=True)
        mean = (shares @ centres)[:, None]
        variance = (shares * (centres - mean) ** 2).sum(axis=1, keepdims=True) + 1e-6 * step[0] ** 2
        if self._has_zero:
            size = (mean**2 + 1e-12) / np.maximum(variance - mean, 1e-9 * mean**2 + 1e-21)
            model, limits, second = MEASUREMENT_MODELS["negative_binomial"], np.floor(self.edges), size
        else:
            model, limits, second = NORMAL, self.edges, np.sqrt(variance)
        with np.errstate(all="ignore"):
            below = np.exp(model.log_tail(limits, mean, second, False))
        return np.asarray(np.diff(below, prepend=0, append=1).clip(0))

    def log_densities(self, chances: Floats) -> Floats:
        """By version and measured cell."""
        widths = np.diff(self.edges, prepend=self.edges[0] - 1, append=self.edges[-1] + 1)[self.boxes[0]]
        return np.asarray(np.log(_box_sums(chances, [self.boxes]) / np.where(self._is_exact, widths, 1)))

    def log_densities_by_own_sds(self, sums: Floats) -> Floats:
        """The same if each cell has its own SD: its normal density, averaged over the cells before measurement."""
        counts, totals = sums[:, 0], sums[0, 1]
        used, terms = counts[0] > 0, np.zeros((len(sums), len(self.values)))
        shares, means = counts[:, used] / counts.sum(axis=1, keepdims=True), totals[used] / counts[0, used]
        (known,) = np.nonzero(~np.isnan(self.values))
        for cells in np.array_split(known, 1 + len(known) // 2000):
            # A density that is much narrower than the bins would fall between their means.
            sds = np.maximum(
                self._sds[cells], np.interp(self.values[cells], self.edges[1:], np.diff(self.edges)) / 2
            )
            logs = NORMAL.log_likelihoods(self.values[cells], self._censoring[cells], means[:, None], sds)
            terms[:, cells] = np.log(shares @ special.softmax(logs, axis=0) + 1e-300) + special.logsumexp(
                logs, 0
            )
        return terms

    def unmatched(self, counts: Floats) -> int:
        reach, below = math.ceil(_NEAR * len(counts)), np.append(0, counts.cumsum())
        first, last = (self.boxes + np.array([[-reach], [reach + 1]])).clip(0, len(counts))
        return int((below[first] == below[last]).sum())


class SnapshotDensity:
    def __init__(self, snapshot: Snapshot) -> None:
        rows = snapshot.rows
        sets = [tuple(rows[first : first + _MOST_JOINT]) for first in range(0, len(rows), _MOST_JOINT)]
        self._axes = {
            row: _Axis(snapshot, row, int(_JOINT_BINS ** (1 / max(len(one), 2))))
            for one in sets
            for row in one
        }
        is_blank = np.isnan(snapshot.cells.values)
        self._sets = [one for one in sets if ((~is_blank[[*one]]).sum(axis=0) > 1).any()]

    def count(self, readings: Floats, unmeasured: Floats, random: np.random.Generator) -> Histograms:
        """Counts simulated cells, which are given with and without the scatter of measurement."""
        bins = {row: axis.bins(readings[row], random) for row, axis in self._axes.items()}
        found: Histograms = {}
        for row, axis in self._axes.items():
            found[row] = np.bincount(bins[row], minlength=len(axis.edges) + 1).astype(float)
            if axis.has_own_sds:
                found["sums", row] = axis.sums(unmeasured[row])
        for rows in self._sets:
            shape = [self._axes[row].coarse_count for row in rows]
            joint = np.ravel_multi_index([self._axes[row].coarse[bins[row]] for row in rows], shape)
            found[rows] = np.bincount(joint, minlength=math.prod(shape)).reshape(shape).astype(float)
        return found

    def log_likelihood(self, histograms: list[list[Histograms]]) -> SnapshotTerm:
        """`histograms` has a list for each fold."""
        folds = {
            key: np.array([sum(one[key] for one in fold) for fold in histograms]) for key in histograms[0][0]
        }
        terms, margins, unmatched = [], {}, {}
        for row, axis in self._axes.items():
            counts = versions(folds[row])
            chances = marginal_chances(folds[row], axis.positions(is_coarse=False), axis.guess(counts))
            margins[row] = chances @ np.eye(axis.coarse_count)[axis.coarse]
            if axis.has_own_sds:
                terms.append(axis.log_densities_by_own_sds(versions(folds["sums", row])))
            else:
                terms.append(axis.log_densities(chances))
            if beyond := axis.unmatched(counts[0]):
                unmatched[axis.scale.name] = beyond
        for rows in self._sets:
            axes, own = [self._axes[row] for row in rows], [margins[row] for row in rows]
            joint = joint_chances(folds[rows], [one.positions(is_coarse=True) for one in axes], own)
            boxes = [one.coarse[one.boxes] for one in axes]
            terms.append(np.log(_box_sums(joint, boxes) + 1e-300))
            terms += [-np.log(_box_sums(margin, [box])) for margin, box in zip(own, boxes, strict=True)]
        return SnapshotTerm(np.sum(terms, axis=(0, 2)), unmatched)


def _box_sums(chances: Floats, boxes: list[Any]) -> Floats:
    """By version and cell, the sum from the first to the last bin that `boxes` has for each axis."""
    kinds, kind = np.unique(np.concatenate(boxes), axis=1, return_inverse=True)
    sums = [
        chances[(slice(None), *map(slice, ends[::2], ends[1::2] + 1))].reshape(len(chances), -1).sum(axis=1)
        for ends in kinds.T
    ]
    return np.asarray(np.transpose(sums)[:, kind.ravel()])


def _spread_out(values: Floats, random: np.random.Generator) -> Floats:
    """Spreads each value evenly up to halfway to its neighbours.

    A multiple of a count, such as a brightness, has no density otherwise, and no measured cell would match it.
    """
    sample = values[:: 1 + len(values) // 2000]
    if not 1 < len(np.unique(sample)) < 0.7 * len(sample):
        return values
    levels, level = np.unique(values, return_inverse=True)
    # Levels that differ by rounding alone are one.
    is_new = np.diff(levels, prepend=-math.inf) > 1e-9 * np.ptp(levels)
    levels, level = levels[is_new], is_new.cumsum()[level] - 1
    middles = (levels[1:] + levels[:-1]) / 2
    ends = np.r_[2 * levels[0] - middles[0], middles, 2 * levels[-1] - middles[-1]]
    return np.asarray(random.uniform(ends[level], ends[level + 1]))
