"""A survival function as a few straight pieces, so that a convolution needs only sums between their corners."""

import numpy as np
import scipy
from numpy.typing import NDArray

from ..network.numeric import Floats


def polyline(ages: Floats, survival: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The corners of a polyline through a survival function: some of the ages, and the values there that fit best.

    Both ends stay as they are. `tolerance` is a share of the binomial SD, so the tails are followed more closely
    than the middle.
    """
    drop = survival[0] - survival[-1]
    allowed = tolerance * np.sqrt(np.abs(survival * (1 - survival)) * drop + (tolerance * drop) ** 2) + 1e-13
    is_corner, unsettled = np.zeros(len(ages), bool), np.arange(len(ages))
    is_corner[[0, -1]] = True
    # Each round, every piece that strays too far is cut where it strays most.
    while len(unsettled):
        misfit = np.abs(
            np.interp(ages[unsettled], ages[is_corner], survival[is_corner]) - survival[unsettled]
        )
        firsts = np.flatnonzero(is_corner[unsettled])
        lengths = np.diff(firsts, append=len(unsettled))
        strays = np.repeat(np.logical_or.reduceat(misfit > allowed[unsettled], firsts), lengths)
        peaks = np.flatnonzero(strays & (misfit == np.repeat(np.maximum.reduceat(misfit, firsts), lengths)))
        is_corner[unsettled[peaks[np.diff(firsts.searchsorted(peaks), prepend=-1) > 0]]] = True
        unsettled = unsettled[strays]
    corners = np.flatnonzero(is_corner)
    return ages[corners], _least_squares(ages, survival, corners)


def _least_squares(ages: Floats, survival: Floats, corners: NDArray[np.intp]) -> Floats:
    """The values at the corners that fit the curve best.

    The curve's own values would not do: chords lie on one side of a curve, and would shift the mean delay.
    """
    values, count = survival[corners], len(corners)
    knots, weights = ages[corners], np.gradient(ages)
    piece = (np.searchsorted(knots, ages, "right") - 1).clip(0, count - 2)
    right = (ages - knots[piece]) / np.diff(knots)[piece]
    left, misfit = 1 - right, survival - np.interp(ages, knots, values)

    def summed(of_left: Floats, of_right: Floats) -> Floats:
        both = np.bincount(piece, weights * of_left, count) + np.bincount(
            piece + 1, weights * of_right, count
        )
        return np.asarray(both, float)

    beside = summed(left * right, 0 * right)
    bands = np.array([np.roll(beside, 1), summed(left**2, right**2), beside])[:, 1:-1]
    if count > 2:
        values[1:-1] += scipy.linalg.solve_banded((1, 1), bands, summed(left * misfit, right * misfit)[1:-1])
    return np.minimum.accumulate(values.clip(values[-1], values[0]))
