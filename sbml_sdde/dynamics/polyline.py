"""A survival function as a few straight pieces, so that a convolution needs only sums between their corners."""

import numpy as np

from ..network.numeric import Floats


def polyline(ages: Floats, survival: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Some of the ages, and the values there that fit best. Both ends stay as they are.

    `tolerance` is a share of the binomial SD, so the tails are followed more closely than the middle.
    """
    drop = survival[0] - survival[-1]
    allowed = tolerance * np.sqrt(np.abs(survival * (1 - survival)) * drop + (tolerance * drop) ** 2) + 1e-13
    corners, pieces = [0], [(0, len(ages) - 1)]
    while pieces:
        first, last = pieces.pop()
        part, ends = slice(first, last + 1), [first, last]
        misfit = np.abs(np.interp(ages[part], ages[ends], survival[ends]) - survival[part])
        if (misfit <= allowed[part]).all():
            corners.append(last)
        else:
            middle = first + int(misfit.argmax())
            pieces += [(middle, last), (first, middle)]
    return ages[corners], _least_squares(ages, survival, np.array(corners))


def _least_squares(ages: Floats, survival: Floats, corners: Floats) -> Floats:
    """Chords lie on one side of a curve, and would shift the mean delay."""
    values, count = survival[corners.astype(int)], len(corners)
    knots, weights = ages[corners.astype(int)], np.gradient(ages)
    piece = (np.searchsorted(knots, ages, "right") - 1).clip(0, count - 2)
    right = (ages - knots[piece]) / np.diff(knots)[piece]
    left, misfit = 1 - right, survival - np.interp(ages, knots, values)

    def summed(of_left: Floats, of_right: Floats) -> Floats:
        both = np.bincount(piece, weights * of_left, count) + np.bincount(
            piece + 1, weights * of_right, count
        )
        return np.asarray(both, float)

    beside = np.diag(summed(left * right, 0 * right)[:-1], 1)
    gram = np.diag(summed(left**2, right**2)) + beside + beside.T
    values[1:-1] += np.linalg.solve(gram[1:-1, 1:-1], summed(left * misfit, right * misfit)[1:-1])
    return np.minimum.accumulate(values.clip(values[-1], values[0]))
