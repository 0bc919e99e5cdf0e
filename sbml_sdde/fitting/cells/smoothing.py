"""From histograms of simulated cells to the chance of each bin, with little noise and no bin at zero.

A first guess is multiplied, again and again, by the ratio of the counts to what it expects, both blurred over ever
fewer bins. Cross-validation says when to stop. Every estimate sums to one, so smoothing cannot inflate a likelihood.

Arrays of chances have a leading axis of *versions*: first that from all folds, then one without each fold.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from ...network.numeric import Floats

_LEAST_CHANCE = 1e-12
"""No bin of a smoothed histogram has a smaller chance, so that a cell which the model cannot give has a finite cost."""
_LEAST_GUESS = 1e-100
_CLEAR_GAIN = 3
"""A smaller gain in the log-likelihood of held-out cells is never clear."""
_PRIOR_COUNT = 0.5
"""Added to both sides of a ratio, so that a region where no cell is found or expected keeps its chance."""
_WIDEST_BLUR = 0.25
"""The SD of the first blur, as a share of each axis."""
_NARROWING = 0.7
_UNBLURRED_PRIORS = (300, 30, 3, _PRIOR_COUNT)
"""The prior counts of the last steps, which move each bin towards its own count."""


def versions(folds: Floats) -> Floats:
    """The sum of all folds, followed by the sum without each."""
    total = folds.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - folds])


def marginal_chances(folds: Floats, positions: Floats, guesses: Sequence[Floats]) -> Floats:
    """The chances by version and bin, from counts by fold and bin.

    `positions` run from 0 to 1, and are far outside for a bin that stands alone. `guesses` are ever less simple
    distributions. The first against which the counts do not clearly tell is kept as it is, since it then knows the
    tails better than any count does.
    """
    blurs, starts = [*_blurs([positions])], (guesses[-1], np.ones_like(guesses[-1]))
    best = _best(
        folds,
        (one for start in starts for one in _refinements(folds, _normalised(start), blurs, _normalised)),
    )
    for guess in guesses:
        gains = _held_out_scores(folds, best) - _held_out_scores(folds, guess)
        if gains.sum() < _CLEAR_GAIN or gains.mean() < 2.5 * gains.std() / math.sqrt(len(gains) - 1):
            return np.maximum(guess, _LEAST_GUESS)
    return best


def joint_chances(folds: Floats, positions: Sequence[Floats], margins: Sequence[Floats]) -> Floats:
    """The chances by version and by the bins of several observables, with about the given `margins`."""
    axes = range(1, folds.ndim)
    shaped = [
        np.expand_dims(one, [other for other in axes if other != axis]) for axis, one in enumerate(margins, 1)
    ]

    def with_margins(chances: Floats) -> Floats:
        """Iterative proportional fitting."""
        for axis in 3 * [*axes]:
            others = tuple(other for other in axes if other != axis)
            chances = chances * (shaped[axis - 1] / chances.sum(axis=others, keepdims=True))
        return chances

    return _best(folds, _refinements(folds, reduce(np.multiply, shaped), [*_blurs(positions)], with_margins))


def _refinements(
    folds: Floats, chances: Floats, blurs: list[list[Floats]], constrained: Callable[[Floats], Floats]
) -> Iterator[Floats]:
    counts = versions(folds)
    totals = _totals(counts)
    yield chances
    for matrices in blurs:
        found = _blurred(counts, matrices) + _PRIOR_COUNT
        for _ in range(2):
            chances = chances * found / (totals * _blurred(chances, matrices) + _PRIOR_COUNT)
        yield (chances := constrained(chances))
    for prior in _UNBLURRED_PRIORS:
        yield (chances := constrained(chances * (counts + prior) / (totals * chances + prior)))


def _best(folds: Floats, estimates: Iterator[Floats]) -> Floats:
    return max(estimates, key=lambda one: _held_out_scores(folds, one).sum())


def _held_out_scores(folds: Floats, chances: Floats) -> Floats:
    """For each fold, the log-likelihood of its cells by the version that has not seen them."""
    return np.asarray(_totals(folds * np.log(chances[1:] + 1e-300)).ravel())


def _blurs(positions: Sequence[Floats]) -> Iterator[list[Floats]]:
    """For ever smaller widths, the matrix of a Gaussian blur along each axis."""
    squares, width = [(one[:, None] - one) ** 2 for one in positions], _WIDEST_BLUR
    while width > 0.4 / max(map(len, positions)):
        yield [np.exp(-0.5 * (near := one / width**2).clip(max=100)) * (near < 100) for one in squares]
        width *= _NARROWING


def _blurred(values: Floats, matrices: list[Floats]) -> Floats:
    for matrix in matrices:  # Each product moves its axis to the end, so all return to their places.
        values = np.tensordot(values, matrix, (1, 0))
    return values


def _normalised(chances: Floats) -> Floats:
    chances = chances / _totals(chances) + _LEAST_CHANCE
    return chances / _totals(chances)


def _totals(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim)), keepdims=True))
