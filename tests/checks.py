"""Statistical assertions whose tolerances come from the sampling error."""

import numpy as np
import pytest
from scipy import stats

FALSE_ALARM = 1e-3
"""The chance that one assertion rejects a right solver, over all of its comparisons."""

at_zero = pytest.mark.filterwarnings("ignore:.*of the paths ran out of")
"""For tests that drive the SDDE to zero on purpose."""


def bound(comparisons, false_alarm=FALSE_ALARM):
    return stats.norm.isf(false_alarm / comparisons / 2)


def assert_moments(values, mean, sd, *, reference_paths=np.inf, rounding=0.0):
    """`values` has paths on its first axis. `rounding` is half the last digit of a printed reference."""
    values = np.asarray(values)
    share = np.sqrt(1 / len(values) + 1 / reference_paths)
    observed_sd = values.std(axis=0, ddof=1)
    sd_spread = observed_sd * np.sqrt((stats.kurtosis(values, axis=0) + 2) / 4)
    limit = bound(2 * observed_sd.size)
    for name, observed, expected, spread in (
        ("mean", values.mean(axis=0), mean, observed_sd),
        ("SD", observed_sd, sd, sd_spread),
    ):
        z = (np.abs(observed - expected) - rounding) / (spread * share)
        assert np.all(z < limit), f"{name} {observed} is not {expected}: z = {z}"


def assert_share(hits, share, *, reference_paths, rounding=0.0):
    hits = np.asarray(hits)
    pooled = (hits.sum() + share * reference_paths) / (hits.size + reference_paths)
    error = np.sqrt(pooled * (1 - pooled) * (1 / hits.size + 1 / reference_paths))
    assert abs(hits.mean() - share) <= bound(1) * error + rounding, f"share {hits.mean()} is not {share}"


def assert_hybrid_accuracy(values, other):
    """The hybrid's promise, beyond sampling error: means within 0.05 SD, SDs within 5%, and distribution functions
    within 0.03. `values` is by path and anything else. `other` is exact paths like that, or a SciPy distribution.
    """
    values = np.asarray(values, float).reshape(len(values), -1)
    is_law, limit = hasattr(other, "cdf"), bound(3 * values.shape[1])
    if is_law:
        mean, sd, others = other.mean(), other.std(), np.inf
        ordered, ranks = np.sort(values, axis=0), np.arange(1, len(values) + 1)[:, None] / len(values)
        distance = np.maximum(ranks - other.cdf(ordered), other.cdf(ordered - 1) - ranks).max(axis=0)
    else:
        other = np.asarray(other, float).reshape(len(other), -1)
        mean, sd, others = other.mean(axis=0), other.std(axis=0), len(other)
        distance = stats.ks_2samp(values, other, method="asymp").statistic
    share, spread = np.sqrt(1 / len(values) + 1 / others), values.std(axis=0)
    scale = np.maximum(sd, spread) + 1e-300
    sd_error = ((values - values.mean(axis=0)) ** 2).std(axis=0) / (2 * scale)
    for name, error, tolerance, chance in (
        ("mean", abs(values.mean(axis=0) - mean) / scale, 0.05, limit * share),
        ("SD", abs(spread - sd) / scale, 0.05, limit * share * np.maximum(sd_error / scale, 0.7)),
        ("distribution", distance, 0.03, 0.6 * limit * share),
    ):
        assert np.all(error <= tolerance + chance), f"the {name} is off by {error.round(3)}"
