"""What both likelihoods of tracked series return."""

from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats

BAND = (0.05, 0.95)
"""The quantiles between which the bands of a plot lie."""


class Filtered(NamedTuple):
    """What the model makes of each measurement of a cohort. The last two axes are the track and the slot."""

    expected: Floats
    """The ends of the `BAND` for the measurement, given those before it."""
    level: Floats
    """The low end, the median and the high end for the observable without error, given this measurement too."""
    residuals: Floats
    """The one-step residuals, which are independent standard normal numbers if the model is right."""

    @staticmethod
    def blank(shape: tuple[int, ...]) -> "Filtered":
        return Filtered(np.full((2, *shape), np.nan), np.full((3, *shape), np.nan), np.full(shape, np.nan))


class Scores(NamedTuple):
    """One run's estimate of the log-likelihood of a cohort."""

    by_track: Floats
    variances: Floats
    """By track, what it adds to the sampling variance of the sum."""
    support: Floats
    """By track and slot, how many particles the measurement leaves in effect. It is zero if none can give the value
    at all, and the track's log-likelihood is then only a stand-in that leads a search on.
    """
    difficulty: Floats
    """By track and slot, the relative variance of the particles' weights. Where it is high, many are needed."""
    undefined: frozenset[str] = frozenset()
    """The observables whose arguments were out of range in some particles."""
    filtered: Filtered | None = None


def checked_variance(stated: float, by_run: Floats) -> float:
    """The sampling variance of a filter's log-likelihood from several runs, whose values are by run and track.

    The `stated` variance stands unless the runs scatter far more. They do where the particles keep falling behind
    a series that the model does not suit, which no single measurement shows.
    """
    scatter = by_run.var(axis=0, ddof=1)
    # Runs that scatter widely do not average out, since the highest decides.
    seen = float((scatter / (1 + (len(by_run) - 1) / (1 + scatter))).sum())
    return seen if seen > 6 * stated + 1 else stated
