"""Whether measurements scatter independently, as the intervals of every fit assume."""

import numpy as np
import pandas
from scipy import linalg, sparse, special

from ...network.numeric import Floats
from ..data.measurements import Measurements
from .time_courses import MeasuredSeries, Prediction, TimeCourses

FALSE_ALARM_RATE = 0.005
"""The share of independent data that each test doubts."""
_FEWEST_TIMES, _MOST_SIGN_FLIPS, _FLIPS_PER_BATCH, _ENOUGH_EXCEEDANCES = 8, 2000, 100, 100
_LEAST_VARIANCE_EXPLAINED, _LEAST_RANK_CORRELATION, _RANK_LAGS = 0.1, 0.1, (1, 2, 3)


def has_scatter(courses: TimeCourses, prediction: Prediction, index: int) -> bool:
    """Whether the residuals of a series are more than the solver's error, and not far below its stated SDs."""
    residuals, sds = prediction.residuals[courses.rows[index]], prediction.sds[courses.rows[index]]
    is_exact = abs(residuals * sds).max() < 10 * courses.least_sd(courses.series[index])
    return not is_exact and bool(np.mean(residuals**2) > 0.1)


def replicate_averaging(series: MeasuredSeries) -> sparse.csr_array:
    """Turns the residuals of a series into one for each time, with the same variance if they are independent."""
    _, points, counts = np.unique(series.times, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / np.sqrt(counts[points]), (points, np.arange(len(points)))))


def autocorrelation_test(courses: TimeCourses, prediction: Prediction, jacobian: Floats) -> tuple[str, float]:
    """The observable whose residuals follow most closely from the two before them, and the chance of so much.

    An oscillator that is sampled four times a period shows nothing at the first lag, hence the second. Chance is judged
    on the same residuals with random signs, less what the unknowns would absorb. So unequal variances raise no alarm.
    """
    by_observable = dict[str, list[tuple[sparse.csr_array, slice]]]()
    for index, (series, rows) in enumerate(zip(courses.series, courses.rows, strict=True)):
        if len(np.unique(series.times)) >= _FEWEST_TIMES and has_scatter(courses, prediction, index):
            by_observable.setdefault(series.observable, []).append((replicate_averaging(series), rows))
    if not by_observable:
        return "", 1.0
    counts = np.array([sum(mean.shape[0] for mean, _ in own) for own in by_observable.values()])

    def explained(residuals: Floats) -> Floats:
        """By observable and set of residuals."""
        return np.array(
            [
                _variance_explained([mean @ residuals[rows] for mean, rows in own])
                for own in by_observable.values()
            ]
        )

    shares = explained(prediction.residuals[:, None])[:, 0]
    scores = counts * shares * (shares > _LEAST_VARIANCE_EXPLAINED)
    absorbed, random = linalg.orth(jacobian), np.random.default_rng(0)
    exceeded = flips = 0
    while flips < _MOST_SIGN_FLIPS and exceeded < _ENOUGH_EXCEEDANCES:
        flipped = prediction.residuals[:, None] * random.choice([-1, 1], (len(absorbed), _FLIPS_PER_BATCH))
        by_chance = counts[:, None] * explained(flipped - absorbed @ (absorbed.T @ flipped))
        exceeded += int((by_chance.max(axis=0) >= scores.max()).sum())
        flips += _FLIPS_PER_BATCH
    return [*by_observable][int(scores.argmax())], exceeded / flips


def _variance_explained(series: list[Floats]) -> Floats:
    """The share of the variance that an autoregression of order 2 explains. Each series is by time and set."""
    squares, *products = (
        sum((one[lag:] * one[: len(one) - lag]).sum(axis=0) for one in series) for lag in range(3)
    )
    first, second = np.array(products) / (squares + 1e-300)
    partial = (second - first**2) / (1 - first**2)
    return np.asarray(1 - (1 - first**2) * (1 - partial**2))


def observable_with_tracked_cells(data: Measurements) -> str | None:
    """An observable whose cells or replicates keep their rank from time to time, if any.

    A label that recurs proves nothing, since labels often start afresh at each time. Repeated columns count too.
    """
    labels = {"cell": data.cells or "", "replicate": data.replicates or ""}
    for name in data.observables:
        copies = [one.values for one in data.columns if one.observable == name]
        rows = pandas.concat(
            pandas.DataFrame({"time": data.times, "copy": copy, "value": values, **labels})
            for copy, values in enumerate(copies)
        ).dropna()
        series = ["copy", *labels]
        rows = rows.drop_duplicates(["time", *series], keep=False)
        rows = rows[rows.duplicated(series, keep=False)]
        if len(rows):
            ranks = rows.pivot(index="time", columns=series, values="value").rank(axis=1, pct=True)
            if _rank_correlation_p_value(ranks.to_numpy()) < FALSE_ALARM_RATE / len(data.observables):
                return name
    return None


def _rank_correlation_p_value(ranks: Floats) -> float:
    """That labels which are shuffled at each time give as much correlation. `ranks` are by time and label."""
    scores, strongest = [], 0.0
    for lag in _RANK_LAGS:
        pairs = np.ma.masked_invalid(np.array([ranks[lag:], ranks[:-lag]]))
        pairs[:, np.ma.getmaskarray(pairs).any(axis=0)] = np.ma.masked
        later, earlier = (pairs - pairs.mean(axis=2, keepdims=True)).filled(0)
        spreads = (later**2).sum(axis=1) * (earlier**2).sum(axis=1)
        if spreads.any():
            product, free = (later * earlier).sum(), np.maximum(pairs[0].count(axis=1) - 1, 1)
            scores.append(product**2 / (spreads / free).sum())
            strongest = max(strongest, abs(product) / np.sqrt(spreads).sum())
    return float(special.chdtrc(len(scores), sum(scores))) if strongest > _LEAST_RANK_CORRELATION else 1.0
