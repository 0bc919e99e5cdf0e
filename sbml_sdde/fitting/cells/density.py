"""The density of one snapshot's cells, from simulated cells that are counted in bins.

It is the product of each observable's own density, in fine bins, and of their dependence, in coarser ones. The bins
depend on the data alone, so all models and methods are scored alike. Whole numbers get their chance, and other values
a density per unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...network.numeric import Floats
from ..measurement_models import MEASUREMENT_MODELS, NORMAL, MeasurementModel, Pair
from .smoothing import joint_chances, marginal_chances, versions
from .snapshots import Snapshot

_FINE_BINS = 600
_SHARES = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])
"""Bins change their width only at these quantiles of the data. Widths that followed every gap would be ragged."""
_JOINT_BINS = 70_000
"""The most bins of the joint histogram."""
_MOST_COARSE_BINS = 160
_MOST_JOINT = 8
"""More observables than this are taken in sets of so many, with no dependence between the sets."""
_FOR_COUNTS = ("poisson", "negative_binomial")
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
        self._values, self._censoring = snapshot.cells.values[row], snapshot.cells.censoring[row]
        self._is_exact, self._sds = self._lows == self._highs, snapshot.cells.sds[row]
        seen, step = self._values[~np.isnan(self._values)], self.scale.step
        margin = 0.1 * np.ptp(seen) + step + 3 * snapshot.sds(row).max(initial=0)
        low, high = seen.min() - margin, seen.max() + margin
        self._has_zero = self.scale.is_discrete and seen.min() >= 0 and low < step
        limits = np.append(self._lows[~self._is_exact], self._highs[~self._is_exact])
        edges = self._edges(seen, step / 2 if self._has_zero else low, high, _FINE_BINS)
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
        """Edges that are closer where the cells are. Those of a discrete scale lie between its steps."""
        step = self.scale.step
        if self.scale.is_discrete and high - low < count * step:
            return step * np.arange(math.floor(low / step) + 0.5, math.ceil(high / step) + 1, dtype=float)
        marks = np.r_[low, np.quantile(seen, _SHARES[1:-1]).clip(low, high), high]
        edges = np.interp(np.linspace(0, 2, count), _SHARES + (marks - low) / (high - low), marks)
        return np.asarray(
            np.unique(step * (np.floor(edges / step) + 0.5) if self.scale.is_discrete else edges)
        )

    def bins(self, readings: Floats, random: np.random.Generator) -> Any:
        """The bin of each simulated cell."""
        if not (self.scale.model or self.scale.takes(readings)):
            readings = _spread_out(readings, random)
        steps = (self.edges[-1] - self.edges[0]) / self.scale.step
        if self.scale.is_discrete and round(steps) == len(self.edges) - 1:  # Even bins need no search.
            return ((readings - self.edges[0]) / self.scale.step + 1).clip(0, len(self.edges)).astype(int)
        return self.edges.searchsorted(readings, "right")

    def sums(self, model: MeasurementModel, first: Floats, second: Floats) -> Floats:
        """By the bin of a cell before it is measured: the number of cells, the sums of both arguments of the
        measurement model, and the sums of their squares.
        """
        bins = self.edges.searchsorted(np.exp(first) if model.is_logarithmic else first, "right")
        weights = None, first, second, first**2, second**2
        return np.array([np.bincount(bins, one, len(self.edges) + 1) for one in weights])

    def positions(self, *, is_coarse: bool) -> Floats:
        """Where the bins lie for a blur. The chances of small counts change faster than those of large ones."""
        count = self.coarse_count if is_coarse else len(self.edges) + 1
        positions = np.linspace(0, 1, count) ** (0.6 if self._has_zero else 1)
        positions[0] -= _APART * (self._has_zero or not is_coarse)
        positions[-1] += _APART * (not is_coarse)
        return positions

    def guesses(self, counts: Floats) -> list[Floats]:
        """By version, the chances by simple distributions with the mean of the counts, and then their variance."""
        edges = self.edges / self.scale.step
        padded = np.r_[2 * edges[0] - edges[1], edges, 2 * edges[-1] - edges[-2]]
        centres, shares = (padded[1:] + padded[:-1]) / 2, counts / counts.sum(axis=1, keepdims=True)
        mean = (shares @ centres)[:, None]
        variance = (shares * (centres - mean) ** 2).sum(axis=1, keepdims=True) + 1e-12
        if not self._has_zero:
            return [_chances(NORMAL, edges, mean, np.sqrt(variance))]
        size = (mean**2 + 1e-12) / np.maximum(variance - mean, 1e-9 * mean**2 + 1e-21)
        return [_chances(MEASUREMENT_MODELS[name], np.floor(edges), mean, size) for name in _FOR_COUNTS]

    def log_densities(self, chances: Floats) -> Floats:
        """By version and measured cell."""
        widths = np.diff(self.edges, prepend=self.edges[0] - 1, append=self.edges[-1] + 1)[self.boxes[0]]
        return np.asarray(np.log(_box_sums(chances, [self.boxes]) / np.where(self._is_exact, widths, 1)))

    def mixture_log_densities(self, model: MeasurementModel, sums: Floats) -> Floats | None:
        """The same as the mean of the measurement model's density over the cells, which needs no smoothing.

        None if cells in one bin differ in their scatter.
        """
        used, has_sds = sums[0, 0] > 0, not np.isnan(self._sds).all()
        counts, (first, second, *squares) = sums[:, 0, used], sums[0, 1:][:, used] / sums[0, 0, used]
        if not has_sds and np.average(squares[1] / second**2, weights=counts[0]) > 1.001:
            return None
        # Where the scatter is narrower than the bins, cells between two means would get no density without this.
        blur = 2 * np.sqrt((squares[0] - first**2).clip(0))[:, None]
        shares, terms = counts / counts.sum(axis=1, keepdims=True), np.zeros((len(sums), len(self._values)))
        (known,) = np.nonzero(~np.isnan(self._values))
        for cells in np.array_split(known, 1 + len(known) // 2000):
            spreads = np.hypot(self._sds[cells] if has_sds else second[:, None], blur)
            with np.errstate(all="ignore"):
                logs = model.log_likelihoods(
                    self._values[cells], self._censoring[cells], first[:, None], spreads
                )
            terms[:, cells] = np.log(shares @ np.exp(logs - logs.max(axis=0)) + 1e-300) + logs.max(axis=0)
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
            row: _Axis(snapshot, row, min(int(_JOINT_BINS ** (1 / len(one))), _MOST_COARSE_BINS))
            for one in sets
            for row in one
        }
        is_blank = np.isnan(snapshot.cells.values)
        self._sets = [one for one in sets if ((~is_blank[[*one]]).sum(axis=0) > 1).any()]

    def count(self, readings: Floats, arguments: list[Pair], random: np.random.Generator) -> Histograms:
        """Counts simulated cells, given their measurements and the arguments of each measurement model."""
        bins = {row: axis.bins(readings[row], random) for row, axis in self._axes.items()}
        found: Histograms = {}
        for row, axis in self._axes.items():
            found[row] = np.bincount(bins[row], minlength=len(axis.edges) + 1).astype(float)
            if (model := axis.scale.model) and not model.is_count:
                found["sums", row] = axis.sums(model, *arguments[row])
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
            chances = marginal_chances(folds[row], axis.positions(is_coarse=False), axis.guesses(counts))
            margins[row] = chances @ np.eye(axis.coarse_count)[axis.coarse]
            mixture, model = None, axis.scale.model
            if model and not model.is_count:
                mixture = axis.mixture_log_densities(model, versions(folds["sums", row]))
            terms.append(axis.log_densities(chances) if mixture is None else mixture)
            if beyond := axis.unmatched(counts[0]):
                unmatched[axis.scale.name] = beyond
        for rows in self._sets:
            axes, own = [self._axes[row] for row in rows], [margins[row] for row in rows]
            joint = joint_chances(folds[rows], [one.positions(is_coarse=True) for one in axes], own)
            boxes = [one.coarse[one.boxes] for one in axes]
            terms.append(np.log(_box_sums(joint, boxes) + 1e-300))
            terms += [-np.log(_box_sums(margin, [box])) for margin, box in zip(own, boxes, strict=True)]
        return SnapshotTerm(np.sum(terms, axis=(0, 2)), unmatched)


def _chances(model: MeasurementModel, limits: Floats, first: Floats, second: Floats) -> Floats:
    """The chances of the bins between the `limits`. Each comes from its own tail, which has the digits for it."""
    with np.errstate(all="ignore"):
        below, above = (np.exp(model.log_tail(limits, first, second, upper)) for upper in (False, True))
    rising, falling = np.diff(below, prepend=0, append=1), -np.diff(above, prepend=1, append=0)
    return np.asarray(np.where(rising.cumsum(axis=1) < 0.5, rising, falling).clip(0))


def _box_sums(chances: Floats, boxes: list[Any]) -> Floats:
    """By version and cell, the sum from the first to the last bin that `boxes` has for each axis."""
    kinds, kind = np.unique(np.concatenate(boxes), axis=1, return_inverse=True)
    sums = [
        chances[(slice(None), *map(slice, ends[::2], ends[1::2] + 1))].reshape(len(chances), -1).sum(axis=1)
        for ends in kinds.T
    ]
    return np.asarray(np.transpose(sums)[:, kind.ravel()])


def _spread_out(values: Floats, random: np.random.Generator) -> Floats:
    """Spreads each value out as far as its neighbours.

    A multiple of a count, such as a brightness, has no density otherwise, and no measured cell would match it.
    """
    sample = values[:: 1 + len(values) // 2000]
    if not 1 < len(np.unique(sample.astype(np.float32))) < 0.7 * len(sample):
        return values
    levels, level = np.unique(values, return_inverse=True)
    # Levels that differ by rounding alone are one.
    is_new = np.diff(levels, prepend=-math.inf) > 1e-9 * np.ptp(levels)
    levels, level = levels[is_new], is_new.cumsum()[level] - 1
    ends = np.r_[2 * levels[0] - levels[1], levels, 2 * levels[-1] - levels[-2]]
    return np.asarray(random.triangular(ends[level], levels[level], ends[level + 2]))
