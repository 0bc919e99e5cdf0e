"""The bins of histograms. Each holds the same number of possible counts, or there would be false gaps and spikes."""

import math
from collections.abc import Sequence

import numpy as np

from ..network.numeric import Floats

_MOST_PARTS = 64
"""Into which the smallest gap between values is cut, in search of their common step."""


def bin_edges(samples: Sequence[Floats], count: int, *, exactly: bool = False) -> Floats:
    """Shared by samples of finite values. Counts may get fewer bins than `count`, unless it is wanted `exactly`."""
    filled = [one for one in samples if one.size] or [np.zeros(1)]
    low, high = min(map(np.min, filled)), max(map(np.max, filled))
    if high - low <= 1e-12 * abs(high):
        count = count if exactly else 11
        width = 1 if _are_whole(filled[0]) else abs(low) / 50 / count
        return np.asarray(low + width * (np.arange(count + 1) - count // 2 - 0.5))
    step, counted = max((_step(one), one.min()) for one in filled)
    if not step:
        return np.linspace(low, high, count + 1)
    first, last = (math.floor((end - counted) / step + 0.5) for end in (low, high))
    steps_per_bin = math.ceil((last - first + 1) / count)
    count = count if exactly else math.ceil((last - first + 1) / steps_per_bin)
    return np.asarray(counted + step * (first - 0.5 + steps_per_bin * np.arange(count + 1)))


def are_of_counts(edges: Floats) -> bool:
    """Whether all lie halfway between whole numbers, so that an axis needs no other ticks."""
    return _are_whole(edges + 0.5)


def _step(values: Floats) -> float:
    """The difference of which all differences are multiples, such as one molecule in the unit shown. Or else 0."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-12 * np.abs(distinct[1:])]
    if not gaps.size:
        return 0.0
    if _are_whole(distinct):  # Two or three values do not show that no others are possible.
        return float(np.gcd.reduce(gaps.round().astype(np.int64))) if len(gaps) > 2 else 1.0
    if len(gaps) > 2 or len(gaps) + 1 < len(values):
        for parts in range(1, _MOST_PARTS + 1):
            multiples = gaps / gaps.min() * parts
            if np.abs(multiples - multiples.round()).max() < 1e-5:
                return float(gaps.sum() / multiples.round().sum())
    return 0.0


def _are_whole(values: Floats) -> bool:
    return bool(
        (np.abs(values - values.round()) <= 1e-13 * np.abs(values)).all() and np.abs(values).max() < 1e11
    )
