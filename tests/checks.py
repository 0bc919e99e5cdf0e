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
