"""How far two samples of paths differ at each time, and how sure that is. docs/comparison.md has the method."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...network.numeric import Floats

FALSE_ALARM = 0.01
"""The chance that methods which differ by no more than the tolerances are said to disagree."""
MEAN_TOLERANCE, SD_TOLERANCE, DISTANCE_TOLERANCE = 0.1, 0.1, 0.05
TESTS = 3


class Differences(NamedTuple):
    """By time. Differences of means and of SDs are in units of the SD. NaN is not compared."""

    mean_difference: Floats
    mean_margin: Floats
    sd_difference: Floats
    sd_margin: Floats
    distance: Floats
    distance_margin: Floats
    excess: Floats
    """The largest of the three, as a multiple of its tolerance plus its margin. Above 1, they differ."""


def differences(a: Floats, b: Floats, level: float) -> Differences:
    """The samples are by time and path; a deterministic one has one path. `level` is that of a single test."""
    with np.errstate(all="ignore"):
        noisy = [sample for sample in (a, b) if sample.shape[1] > 1]
        means = np.stack([a.mean(axis=1), b.mean(axis=1)])
        variances = [sample.var(axis=1, ddof=1) for sample in noisy]
        sd = np.sqrt(sum(variances, np.zeros(len(a))) / max(len(noisy), 1))
        # Where paths have barely spread, differences are judged beside what the variable does at other times.
        floor = 1e-3 * (_peak(means) + _peak(-means)) + 1e-8 * _peak(np.abs(means)) + 1e-300
        scale = np.maximum(sd, 0.1 * _peak(sd)) + floor
        mean = (means[0] - means[1]) / scale, _margin(a, b, level) / scale
        spread = distance = np.full(len(a), np.nan), np.full(len(a), np.nan)
        if len(noisy) == 2:
            # A difference of variances is a difference of SDs times their sum.
            both = np.sqrt(variances).sum(axis=0)
            margin = _margin(_squares(a), _squares(b), level)
            spread = (
                np.subtract(*np.sqrt(variances)) / scale,
                np.where(both == 0, 0, margin / both / scale),
            )
            slack = max(spacing(a) / 2, spacing(b) / 2, 0.01 * _peak(sd), 0.1 * floor)
            distance = (
                np.array([_distance(*pair, slack) for pair in zip(a, b, strict=True)]),
                np.full(len(a), math.sqrt(math.log(2 / level) / 2 * (1 / a.shape[1] + 1 / b.shape[1]))),
            )
        effects = zip(
            (mean, spread, distance), (MEAN_TOLERANCE, SD_TOLERANCE, DISTANCE_TOLERANCE), strict=True
        )
        excess = np.fmax.reduce([np.abs(size) / (margin + limit) for (size, margin), limit in effects])
    defined = np.isfinite(a).mean(axis=1) - np.isfinite(b).mean(axis=1)
    return Differences(
        *mean, *spread, *distance, np.where(np.abs(defined) == 1, np.inf, np.nan_to_num(excess))
    )


def spacing(values: Floats) -> float:
    """The smallest gap between values: one molecule, if they count molecules."""
    distinct = np.unique(values[np.isfinite(values)])
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-12 * np.abs(distinct[1:])]
    return float(gaps.min()) if gaps.size else 0.0


def _peak(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.max()) if finite.size else 0.0


def _squares(sample: Floats) -> Floats:
    """Their mean is the sample variance."""
    paths = sample.shape[1]
    return np.asarray((sample - sample.mean(axis=1, keepdims=True)) ** 2 * (paths / (paths - 1)))


def _margin(a: Floats, b: Floats, level: float) -> Floats:
    """How far chance may carry the difference of the means, even for skewed samples of unequal size."""
    noisy = [sample for sample in (a, b) if sample.shape[1] > 1]
    if not noisy:
        return np.zeros(len(a))
    weights = [1 / sample.shape[1] for sample in noisy]
    pooled = np.concatenate(noisy, axis=1)
    pooled = pooled - pooled.mean(axis=1, keepdims=True)
    variance = (pooled**2).mean(axis=1)
    separate = sum(sample.var(axis=1, ddof=1) * weight for sample, weight in zip(noisy, weights, strict=True))
    # A small sample that misses the rare values understates its own error, which the pooled one does not.
    within = sum(sample.var(axis=1) * sample.shape[1] for sample in noisy) / pooled.shape[1]
    error = np.sqrt(np.maximum(separate, within * sum(weights)))
    imbalance = abs(weights[0] ** 2 - sum(weights[1:]) ** 2) / sum(weights) ** 1.5
    skew = np.nan_to_num(np.abs((pooled**3).mean(axis=1)) / variance**1.5) * imbalance
    quantile = -special.stdtrit(1 / max(weights) - 1, level / 2)
    # Cornish and Fisher's first correction.
    return np.asarray(error * (quantile + skew * (special.ndtri(level / 2) ** 2 - 1) / 6))


def _distance(a: Floats, b: Floats, slack: float) -> float:
    """Kolmogorov and Smirnov's, but values within `slack` of each other count as equal."""
    a, b = (np.sort(np.where(np.isnan(sample), np.inf, sample)) for sample in (a, b))
    leads = (
        np.arange(1, len(one) + 1) / len(one) - np.searchsorted(other, one + slack, "right") / len(other)
        for one, other in ((a, b), (b, a))
    )
    return max(float(lead.max()) for lead in leads)
