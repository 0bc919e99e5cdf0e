"""Whether measurements scatter independently, as the intervals of every fit assume."""

import zlib
from collections.abc import Sequence
from copy import copy

import numpy as np
import pandas
from scipy import linalg, sparse, special

from ...network.numeric import Floats
from ...tables.measurements import Measurements
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses

FALSE_ALARM_RATE = 0.005
"""The significance level of each test: the fraction of independent data sets that it wrongly warns of."""
_FEWEST_TIMES = 8
"""A series with fewer times is not tested for autocorrelation."""
_MOST_SIGN_FLIPS = 2000
"""How many sets of residuals with random signs estimate a p-value."""
_FLIPS_PER_BATCH = 100
_ENOUGH_EXCEEDANCES = 100
"""Once this many random sets score as high as the data, the p-value is clearly large and the test stops."""
_LEAST_VARIANCE_EXPLAINED = 0.1
"""An autocorrelation that explains a smaller fraction of the variance is ignored, however significant."""
_LEAST_RANK_CORRELATION = 0.1
"""A weaker correlation of ranks is ignored, however significant."""
_LEAST_TAIL = 1e-15
"""Further out in a tail, which is 8 SDs from the middle, a chance has no digits and the plain residual is used."""
_RANK_LAGS = (1, 2, 3)
"""Ranks are compared between times that are this many measurements apart."""


def has_scatter(courses: TimeCourses, prediction: Prediction, index: int) -> bool:
    """Whether the residuals of a series are more than the solver's error, and not far below its stated SDs."""
    residuals, sds = prediction.residuals[courses.rows[index]], prediction.sds[courses.rows[index]]
    is_exact = abs(residuals * sds).max() < 10 * courses.least_sd(courses.rows[index])
    return not is_exact and bool(np.mean(residuals**2) > 0.1)


def normal_residuals(courses: TimeCourses, prediction: Prediction) -> Floats:
    """The residuals, made standard normal under the model for series with counts or limits.

    Those get Dunn and Smyth's randomised quantile residuals: the normal quantile of a uniform draw between the chances
    of less than the measurement, and of no more than it. Plain ones would be skewed, and biased near a limit.
    """
    # One seed for all data would give every table of the same shape the same pattern.
    random = np.random.default_rng(zlib.crc32(courses.measured.tobytes() + courses.censoring.tobytes()))
    residuals = prediction.residuals.copy()
    for one, rows in zip(courses.series, courses.rows, strict=True):
        if one.model.is_count or one.censoring.any():
            with np.errstate(all="ignore"):
                low, high = one.model.chances_around(
                    one.values, one.censoring, *prediction.arguments[:, rows]
                )
            chances = low + (high - low) * random.random(len(low))
            quantiles = special.ndtri(chances.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
            is_beyond = np.minimum(chances, 1 - chances) <= _LEAST_TAIL
            plain = abs(residuals[rows]).clip(abs(quantiles), 1 / _LEAST_TAIL)
            residuals[rows] = np.where(is_beyond, np.copysign(plain, quantiles), quantiles)
    return residuals


def as_if_uncensored(jacobian: Floats, courses: TimeCourses, prediction: Prediction) -> Floats:
    """The Jacobian of the residuals, with full weight for limits.

    A descent gives limits less weight. Such rows differ with the errors, and projecting them out would leave a bias.
    """
    if not courses.censoring.any():
        return jacobian
    uncensored = copy(courses)
    uncensored.censoring = np.zeros_like(courses.censoring)
    rows = uncensored.slopes(prediction, [*prediction.values])[1].information[: len(jacobian)]
    return np.asarray(np.nan_to_num(rows / np.linalg.norm(rows, axis=0).clip(1e-300), posinf=0, neginf=0))


def replicate_averaging(series: MeasuredSeries) -> sparse.csr_array:
    """The matrix that merges a series' residuals into one for each time. Independent ones keep their variance."""
    _, points, counts = np.unique(series.times, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / np.sqrt(counts[points]), (points, np.arange(len(points)))))


def autocorrelation_test(courses: TimeCourses, prediction: Prediction, jacobian: Floats) -> tuple[str, float]:
    """Returns the observable whose residuals are best predicted by the two before them, and the p-value of that.

    The second lag is needed because an oscillator that is sampled four times a period shows nothing at the
    first. The null distribution comes from the same residuals with random signs, less the part that fitting
    the unknowns would absorb. So unequal variances raise no false alarm.
    """
    by_observable = dict[str, list[tuple[sparse.csr_array, slice]]]()
    for index, (series, rows) in enumerate(zip(courses.series, courses.rows, strict=True)):
        if len(np.unique(series.times)) >= _FEWEST_TIMES and has_scatter(courses, prediction, index):
            by_observable.setdefault(series.observable, []).append((replicate_averaging(series), rows))
    if not by_observable:
        return "", 1.0
    counts = np.array([sum(mean.shape[0] for mean, _ in own) for own in by_observable.values()])

    def explained(residuals: Floats) -> Floats:
        """The fraction of variance that is explained, by observable and column of `residuals`."""
        return np.array(
            [
                _variance_explained([mean @ residuals[rows] for mean, rows in own])
                for own in by_observable.values()
            ]
        )

    observed = normal_residuals(courses, prediction)[:, None]
    shares = explained(observed)[:, 0]
    scores = counts * shares * (shares > _LEAST_VARIANCE_EXPLAINED)
    absorbed, random = linalg.orth(as_if_uncensored(jacobian, courses, prediction)), np.random.default_rng(0)
    exceeded = flips = 0
    while flips < _MOST_SIGN_FLIPS and exceeded < _ENOUGH_EXCEEDANCES:
        flipped = observed * random.choice([-1, 1], (len(absorbed), _FLIPS_PER_BATCH))
        by_chance = counts[:, None] * explained(flipped - absorbed @ (absorbed.T @ flipped))
        exceeded += int((by_chance.max(axis=0) >= scores.max()).sum())
        flips += _FLIPS_PER_BATCH
    return [*by_observable][int(scores.argmax())], exceeded / flips


def _variance_explained(series: list[Floats]) -> Floats:
    """The fraction of the variance that an autoregression of order 2 explains.

    Each series has a row for each time, and a column for each set of residuals.
    """
    squares, *products = (
        sum((one[lag:] * one[: len(one) - lag]).sum(axis=0) for one in series) for lag in range(3)
    )
    first, second = np.array(products) / (squares + 1e-300)
    partial = (second - first**2) / (1 - first**2)
    return np.asarray(1 - (1 - first**2) * (1 - partial**2))


def observable_with_tracked_cells(groups: Measurements | Sequence[Measurements]) -> str | None:
    """An observable whose cells or replicates keep their rank from one time to the next, if there is one.

    That shows that the same cells were followed over time. A label that recurs does not, since labels often
    start afresh at each time. Repeated columns count as replicates too. Ranks are within each group.
    """
    groups = [groups] if isinstance(groups, Measurements) else groups
    names = sorted({name for one in groups for name in one.observables})
    for name in names:
        ranks = [_ranks(one, name) for one in groups if name in one.observables]
        if _rank_correlation_p_value(ranks) < FALSE_ALARM_RATE / len(names):
            return name
    return None


def _ranks(data: Measurements, name: str) -> Floats:
    """The ranks of an observable's values at each time, by time and label. A limit has none."""
    labels = {"cell": data.cells or "", "replicate": data.replicates or ""}
    copies = [np.where(one.censoring, np.nan, one.values) for one in data.columns if one.observable == name]
    rows = pandas.concat(
        pandas.DataFrame({"time": data.times, "copy": copy, "value": values, **labels})
        for copy, values in enumerate(copies)
    ).dropna()
    series = ["copy", *labels]
    rows = rows.drop_duplicates(["time", *series], keep=False)
    rows = rows[rows.duplicated(series, keep=False)]
    if not len(rows):
        return np.empty((0, 0))
    return np.asarray(rows.pivot(index="time", columns=series, values="value").rank(axis=1, pct=True))


def _rank_correlation_p_value(groups: Sequence[Floats]) -> float:
    """The probability that labels shuffled at each time give as much correlation. Ranks are by time and label."""
    scores, strongest = [], 0.0
    for lag in _RANK_LAGS:
        product = variance = largest = 0.0
        for ranks in (one for one in groups if len(one) > lag):
            pairs = np.ma.masked_invalid(np.array([ranks[lag:], ranks[:-lag]]))
            pairs[:, np.ma.getmaskarray(pairs).any(axis=0)] = np.ma.masked
            later, earlier = (pairs - pairs.mean(axis=2, keepdims=True)).filled(0)
            spreads = (later**2).sum(axis=1) * (earlier**2).sum(axis=1)
            product += (later * earlier).sum()
            variance += (spreads / np.maximum(pairs[0].count(axis=1) - 1, 1)).sum()
            largest += np.sqrt(spreads).sum()
        if variance:
            scores.append(product**2 / variance)
            strongest = max(strongest, abs(product) / largest)
    return float(special.chdtrc(len(scores), sum(scores))) if strongest > _LEAST_RANK_CORRELATION else 1.0
