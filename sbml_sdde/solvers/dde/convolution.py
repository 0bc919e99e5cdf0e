"""Random delays: the rate of completion is a convolution, read from the cumulative number of firings."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dynamics.polyline import polyline
from ...network.delays import NEGLIGIBLE, DelayDistribution, Fixed, Shifted
from ...network.numeric import Floats

_RESOLUTION = 1e-7
"""The shortest lag in a table, as a share of the run. Differences over less time would be mostly rounding."""
_TOLERANCE = 2e-5
"""How far the straight pieces may stray from the delay's survival function."""
_SAMPLES = 20_000


class Convolution(NamedTuple):
    """A delay's distribution as a table, with a constant density from each lag to the next."""

    lags: Floats
    densities: Floats
    """The density between each lag and the next, and zero after the last."""
    at_once: float
    """The share of firings that complete too soon to be resolved, and so count as immediate."""
    edges: set[float]
    """The lags at which the density may set in or end abruptly, so that discontinuities propagate through them."""

    def with_shorter_tail(self) -> "Convolution":
        """A table that ends where a hundred times as much is left out, which is still next to nothing."""
        still_to_come = np.cumsum((self.densities * np.diff(self.lags, append=self.lags[-1]))[::-1])[::-1]
        return self._replace(densities=np.where(still_to_come < 100 * NEGLIGIBLE, 0, self.densities))


def is_spread(delay: DelayDistribution, span: float) -> bool:
    """Whether a delay varies enough to be tabulated in a run of length `span`. If not, it is *sharp*: its mean."""
    return not isinstance(delay, Fixed) and delay.reach - delay.quantile(NEGLIGIBLE) > 10 * _RESOLUTION * span


@lru_cache(maxsize=64)
def convolution(delay: DelayDistribution, span: float) -> Convolution:
    shortest, first = _RESOLUTION * span, delay.onset(span)
    at_once = float(1 - delay.survival(shortest)) if first < shortest else 0.0
    first, last = max(first, shortest), min(delay.reach, span)
    last = max(last, first + shortest)
    spacings: tuple[Floats, ...] = (np.linspace(first, last, _SAMPLES), np.geomspace(first, last, _SAMPLES))
    if isinstance(delay, Shifted):  # The density may be infinite at the onset.
        spacings += (first + np.geomspace(min(shortest, last - first), last - first, _SAMPLES),)
    ages = np.unique(np.round(np.concatenate(spacings) / shortest, 3)) * shortest
    survival = delay.survival(ages)
    survival[0] = 1 - at_once
    survival[-1] *= delay.reach > span
    lags, values = polyline(ages, survival, _TOLERANCE)
    return Convolution(
        lags, np.append(-np.diff(values) / np.diff(lags), 0), at_once, {first, last} - {shortest}
    )


def of_stage(delay: DelayDistribution, span: float) -> Convolution:
    """The table for a dwell time, which has a single lag if that time is sharp.

    No share completes at once, because in a chain of stages that would be an algebraic loop.
    """
    if not is_spread(delay, span):
        return Convolution(np.array([delay.mean]), np.zeros(1), 0, {delay.mean})
    lags, densities, at_once, edges = table = convolution(delay, span)
    return (
        Convolution(np.append(0, lags), np.append(at_once / lags[0], densities), 0, edges)
        if at_once
        else table
    )
