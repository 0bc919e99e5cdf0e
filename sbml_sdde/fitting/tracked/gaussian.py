"""The likelihood of tracks that are jointly Gaussian, with the mean and the covariance of one simulated ensemble.

The Cholesky factor of the covariance is a Kalman filter in one piece: it turns a track into one-step residuals.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ...network.numeric import Floats
from ...support.errors import SimulationError
from ..data.tracks import Cohort
from ..measurement_models import LEAST_COUNT_SD, STATED_SD
from .readout import Readout
from .scores import BAND, Filtered, Scores

MOST_SLOTS = 400
"""The paths that a covariance needs grow with the square of its size, and a filter's only in proportion."""
_FOLDS = 4
"""Leaving out one fold of the paths at a time gives the bias and the sampling error, by the jackknife."""
_PATHS_AT_ONCE = 2048
_OUTLYING = 6
"""A measurement whose one-step residual is larger counts as one that hardly any particle would give."""


class _Moments(NamedTuple):
    """Sums over some paths, of the deviations of each slot's centre from an origin."""

    paths: int
    sums: Floats
    products: Floats
    noise: Floats
    """The sum of the measurement's own variance."""

    @staticmethod
    def joined(parts: list["_Moments"]) -> "_Moments":
        return _Moments._make(map(sum, zip(*parts, strict=True)))


class GaussianEnsemble:
    def __init__(self, readout: Readout, cohort: Cohort) -> None:
        self._readout, self._cohort = readout, cohort
        observables = [readout.study.observables[slot.observable] for slot in cohort.slots]
        self._is_logarithmic = np.array([bool(one.model and one.model.is_logarithmic) for one in observables])
        self._values = np.log(cohort.values, out=cohort.values.copy(), where=self._is_logarithmic)
        self._noise_factors = np.where(
            [one.arguments[-1] is STATED_SD for one in observables], cohort.sds**2, 1
        )
        """By track and slot. Paths are measured with an SD of 1 in place of one that the table states."""
        self._least_variances = LEAST_COUNT_SD**2 * np.array(
            [bool(one.model and one.model.is_count) for one in observables]
        )
        self._is_outlier = np.zeros(cohort.values.shape, bool)
        self._origin = np.empty(0)
        """By slot, the mean of the first paths. Sums that are measured from it keep their digits."""
        kinds: dict[bytes, list[int]] = {}
        for track, pattern in enumerate(np.where(np.isnan(self._values), -1, self._noise_factors)):
            kinds.setdefault(pattern.tobytes(), []).append(track)
        self._alike: list[tuple[Any, Any]] = [
            (tracks, np.flatnonzero(~np.isnan(self._values[tracks[0]]))) for tracks in kinds.values()
        ]
        """The tracks that have the same slots and stated SDs, and so one covariance; with those slots."""

    def run(self, paths: int, *, is_rough: bool, describes: bool = False) -> Scores:
        """A rough estimate has no jackknife. If it `describes` the measurements, the scores have what a plot needs."""
        ends = np.linspace(0, paths, 2 if is_rough else _FOLDS + 1).astype(int).tolist()
        folds, shape = [self._moments(range(*pair)) for pair in pairwise(ends)], self._values.shape
        filtered = Filtered.blank(shape) if describes else None
        by_track, variance = self._log_densities(folds, filtered), 0.0
        if not is_rough:
            without_one = np.array([self._log_densities(folds[:n] + folds[n + 1 :]) for n in range(_FOLDS)])
            by_track = by_track + (_FOLDS - 1) * (by_track - without_one.mean(axis=0))
            variance = (_FOLDS - 1) * without_one.sum(axis=1).var()
        variances, support = np.full(shape[0], variance / shape[0]), np.where(self._is_outlier, 1, np.inf)
        return Scores(by_track, variances, support, np.zeros(shape), filtered=filtered)

    def divergence(self, paths: int, random: np.random.Generator) -> float:
        """About how much log-likelihood is lost at each measurement by taking the model's tracks for Gaussian.

        So many tracks are simulated, with the slots of the longest real one. Gaussian ones have one-step residuals
        without skew or excess kurtosis, whose mean and variance owe nothing to the earlier measurements.
        """
        (track, *_), places = max(self._alike, key=lambda pair: len(pair[1]))
        recorded, drawn = self._readout.sample(range(paths)), np.empty((len(places), paths))
        for own, place in zip(drawn, places, strict=True):
            stated = self._cohort.sds[track, place]
            model, first, second = self._readout.checked_gauge(self._cohort.slots[place], recorded, stated)
            own[:] = model.on_scale(model.draw(random, np.broadcast_to(first, paths), second))
        # A slot that is the same in all paths, such as an exact count at the start, is as Gaussian as can be.
        if not len(drawn := drawn[np.ptp(drawn, axis=1) > 0]):
            return 0
        drawn -= drawn.mean(axis=1, keepdims=True)
        factor = _cholesky(drawn @ drawn.T / paths)
        residuals = solve_triangular(factor, drawn, lower=True)
        expected, losses = drawn - np.diag(factor)[:, None] * residuals, []
        # Each squared term is subtracted as large as chance alone makes it.
        for place, own in enumerate(residuals):
            losses.append(loss_by_shape(own))
            if place:
                a, b = (one / (one.std() + 1e-300) for one in (expected[place], drawn[max(place - 3, 0)]))
                unrest = np.mean(residuals[:place] ** 2, axis=0)
                terms = np.array([a**0, a, b, a * a, a * b, b * b, a**3, a * b * b, unrest]).T
                explained = np.linalg.qr(terms)[0].T @ np.c_[own, (own**2 - 1) / math.sqrt(2)]
                losses[-1] += ((explained[1:] ** 2).sum() - explained[1:].size) / (2 * paths)
        return float(np.mean(losses))

    def _moments(self, paths: range) -> _Moments:
        parts, slots = [], self._cohort.slots
        for first in paths[::_PATHS_AT_ONCE]:
            own = range(first, min(first + _PATHS_AT_ONCE, paths.stop))
            recorded, centres, noise = (
                self._readout.sample(own),
                np.empty((len(slots), len(own))),
                np.empty(len(slots)),
            )
            for place, slot in enumerate(slots):
                model, *arguments = self._readout.checked_gauge(slot, recorded)
                centres[place], noise[place] = model.centre(*arguments), np.mean(model.variance(*arguments))
            self._origin = self._origin if len(self._origin) else centres.mean(axis=1)
            centres -= self._origin[:, None]
            parts.append(_Moments(len(own), centres.sum(axis=1), centres @ centres.T, noise * len(own)))
        return _Moments.joined(parts)

    def _log_densities(self, folds: list[_Moments], filtered: Filtered | None = None) -> Floats:
        paths, sums, products, summed_noise = _Moments.joined(folds)
        covariance, found = (
            (products - np.outer(sums / paths, sums)) / (paths - 1),
            np.empty(len(self._values)),
        )
        for tracks, places in self._alike:
            noise, within = (
                (summed_noise / paths * self._noise_factors[tracks[0]])[places],
                np.ix_(tracks, places),
            )
            noise = np.maximum(noise, (self._least_variances - np.diag(covariance))[places])
            factor = _cholesky(covariance[np.ix_(places, places)] + np.diag(noise))
            values, sds = self._values[within], np.diag(factor)
            deviations = values - (self._origin + sums / paths)[places]
            residuals = solve_triangular(factor, deviations.T, lower=True, check_finite=False).T
            self._is_outlier[within] = abs(residuals) > _OUTLYING
            constant = np.log(sds).sum() + len(places) * math.log(math.tau) / 2
            found[tracks] = -(residuals**2).sum(axis=1) / 2 - constant - values @ self._is_logarithmic[places]
            if filtered:
                scores = ndtri([BAND[0], 0.5, BAND[1]])[:, None, None]
                level = (
                    values - noise * residuals / sds + scores * np.sqrt((noise - (noise / sds) ** 2).clip(0))
                )
                for target, one in (
                    (filtered.expected, values + (scores[::2] - residuals) * sds),
                    (filtered.level, level),
                ):
                    target[:, within[0], within[1]] = np.exp(one, out=one, where=self._is_logarithmic[places])
                filtered.residuals[within] = residuals
        return found


def loss_by_shape(residuals: Floats) -> float:
    """What a Gaussian loses at each of these residuals by their skew and kurtosis, less what chance explains."""
    scores = (residuals - residuals.mean()) / (residuals.std() + 1e-300)
    return float(np.mean(scores**3) ** 2 / 12 + (np.mean(scores**4) - 3) ** 2 / 48 - 1 / len(scores))


def _cholesky(covariance: Floats) -> Floats:
    """A tiny variance is added, since one slot may follow exactly from others."""
    if not np.isfinite(covariance).all():
        raise SimulationError("The simulated measurements have no finite covariance. Narrow the bounds.")
    variances = np.diag(covariance)
    return np.linalg.cholesky(covariance + np.diag(1e-9 * variances + 1e-13 * variances.max() + 1e-300))
