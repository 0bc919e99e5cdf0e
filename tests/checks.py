"""Statistical assertions whose tolerances come from the sampling error."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

FALSE_ALARM = 1e-3
"""The chance that one assertion rejects a right solver, over all of its comparisons."""

PROMISE = {"mean": 0.05, "SD": 0.05, "distribution": 0.03}
LARGEST_CHANCE = 0.06
"""In SDs. Samples whose means could differ by more than this cannot show whether the promise is kept."""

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


def as_columns(values):
    return np.asarray(values, float).reshape(len(values), -1)


def shares(values, points, side):
    """For each column, the share of its values below its points (side "left"), or up to them (side "right")."""
    counts = [np.searchsorted(np.sort(one), at, side) for one, at in zip(values.T, points.T, strict=True)]
    return np.transpose(counts) / len(values)


@dataclass(frozen=True)
class Summary:
    """What the checks need of a large sample. Each column is one output at one time."""

    paths: int
    mean: np.ndarray
    sd: np.ndarray
    fourth_moment: np.ndarray
    percentiles: np.ndarray
    share_below: np.ndarray
    share_up_to: np.ndarray

    @classmethod
    def of(cls, values):
        values = as_columns(values)
        mean, points = values.mean(axis=0), np.percentile(values, range(1, 100), axis=0, method="lower")
        return cls(
            len(values), mean, values.std(axis=0), ((values - mean) ** 4).mean(axis=0),
            points, shares(values, points, "left"), shares(values, points, "right"),
        )  # fmt: skip

    @classmethod
    def of_law(cls, law, columns):
        mean, variance, excess = (np.broadcast_to(one, columns) for one in law.stats("mvk"))
        points = np.broadcast_to(law.ppf(np.arange(1, 100)[:, None] / 100), (99, columns))
        below = law.cdf(np.nextafter(points, -np.inf))
        return cls(
            np.inf, mean, np.sqrt(variance), (excess + 3) * variance**2, points, below, law.cdf(points)
        )


def deviations(values, other):
    """For the mean and the SD (both in SDs) and the distribution function: how far each column is off, and how far
    chance alone could put it. `values` is by path and anything else. `other` is a `Summary`, exact paths like
    `values`, or a SciPy distribution.
    """
    values = as_columns(values)
    if hasattr(other, "cdf"):
        other = Summary.of_law(other, values.shape[1])
    elif not isinstance(other, Summary):
        other = Summary.of(other)
    own, limit = Summary.of(values), bound(3 * values.shape[1])
    chance = limit * np.sqrt(1 / own.paths + 1 / other.paths)
    scale = np.maximum(own.sd, other.sd) + 1e-12 * abs(other.mean) + 1e-100
    # The reference alone says how heavy the tails are, or else a few wild paths would widen their own allowance.
    spread_of_squares = np.sqrt(np.fmax(other.fourth_moment - other.sd**4, 0))
    sd_chance = chance * spread_of_squares / (2 * other.sd * scale + 1e-300)
    # A rare event may be missing from the reference. The mean then bounds how often it happens.
    sd_chance[other.sd == 0] = np.inf
    distance = np.maximum(
        abs(shares(values, other.percentiles, "left") - other.share_below),
        abs(shares(values, other.percentiles, "right") - other.share_up_to),
    )
    return {
        "mean": (abs(own.mean - other.mean) / scale, chance),
        "SD": (abs(own.sd - other.sd) / scale, np.maximum(sd_chance, 0.7 * chance)),
        "distribution": (distance.max(axis=0), 0.55 * chance),
    }


def assert_hybrid_accuracy(values, other):
    """The promise of the hybrid and of `auto`, on what `deviations` measures.

    Sampling error is not added to the promise. The samples must be so large that chance stays about within it: 6,000
    paths against a law, or 16,000 against 8,000. Only the SD of a heavy tail is allowed the larger error that it has.
    """
    found = deviations(values, other)
    if (chance := found["mean"][1]) > LARGEST_CHANCE:
        raise ValueError(f"chance alone is {chance:.3f} SD: take {(chance / 0.05) ** 2:.1f} times the paths")
    for name, (error, chance) in found.items():
        assert np.all(error <= np.maximum(PROMISE[name], chance)), f"the {name} is off by {error.round(3)}"


def assert_same_distribution(values, other):
    for name, (error, chance) in deviations(values, other).items():
        assert np.all(error <= chance), f"the {name} is off by {error.round(3)}"
