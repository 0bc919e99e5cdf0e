"""A smooth surface through the noisy averages of many simulations. Estimates and profiles are read from it."""

from typing import Any

import numpy as np
import scipy

from ...network.numeric import Floats
from ..optimise.bounds import Bounds
from ..optimise.designs import quadratic_terms
from ..optimise.objective import SumOfSquares

_SMOOTHINGS = 10.0 ** np.arange(-2, 6)
"""The smoothing parameters of a spline, among which cross-validation chooses."""
_CROSS_VALIDATION_FOLDS = 4
_NEAR_DEVIANCE = 25
"""Simulations whose deviance exceeds the best by about this much or more get little weight."""
_TRUSTED_DISTANCE = 1.5
"""How far from the nearest simulation the surface is trusted, in SDs of the simulated vectors."""


class ResponseSurface(SumOfSquares):
    """A smooth stand-in for the noisy residuals, as a function of the parameter vector.

    The parameters move the residuals along only a few principal directions. Each of those gets a quadratic
    plus a spline, as stiff as cross-validation allows. The other directions hold only noise, and get their
    mean. Simulations that fit poorly have less weight.
    """

    def __init__(self, bounds: Bounds, vectors: Floats, residuals: Floats, noise: float) -> None:
        """`noise` is the SD of a residual from one simulation to the next."""
        self.bounds, deviances = bounds, (residuals**2).sum(axis=1)
        excess = deviances - deviances.min()
        near = max(_NEAR_DEVIANCE, np.sort(excess)[min(2 * quadratic_terms(len(bounds)), len(excess) - 1)])
        self._weights = weights = (1 + excess / near) ** -3
        spread = np.atleast_2d(np.cov(vectors.T, aweights=weights)) + 1e-14 * np.eye(len(bounds))
        self._centre = np.average(vectors, axis=0, weights=weights)
        self._whiten = np.linalg.inv(np.linalg.cholesky(spread))
        self._nodes = (vectors - self._centre) @ self._whiten.T

        mean = np.average(residuals, axis=0, weights=weights)
        _, sizes, directions = np.linalg.svd(
            (residuals - mean) * np.sqrt(weights)[:, None], full_matrices=False
        )
        of_noise = noise * (np.sqrt(weights.sum()) + np.sqrt(len(mean)))
        directions = directions[: max(np.count_nonzero(sizes > of_noise), len(bounds))]
        self._constant_residual = np.linalg.norm(mean - mean @ directions.T @ directions)
        heights = residuals @ directions.T
        best = _SMOOTHINGS[
            np.argmin([self._cross_validation_errors(heights, one) for one in _SMOOTHINGS], axis=0)
        ]
        self._splines = [
            self._fit_spline(slice(None), heights[:, best == one], one) for one in np.unique(best)
        ]

    def residuals(self, vector: Floats) -> Floats:
        """The residuals on the surface. A penalty grows far from all simulations, so that no descent trusts an
        extrapolation.
        """
        node = self._whiten @ (vector - self._centre)
        beyond = np.sqrt(((self._nodes - node) ** 2).sum(axis=1).min()) - _TRUSTED_DISTANCE
        return np.append(self.heights(vector), 10 * max(beyond, 0) ** 2)

    def heights(self, vector: Floats) -> Floats:
        """The residuals without that penalty."""
        node = self._whiten @ (vector - self._centre)
        return np.concatenate(
            [*(spline(node[None])[0] for spline in self._splines), [self._constant_residual]]
        )

    def _fit_spline(self, used: Any, heights: Floats, smoothing: float) -> Any:
        return scipy.interpolate.RBFInterpolator(
            self._nodes[used], heights[used], smoothing=smoothing / self._weights[used], kernel="quintic"
        )

    def _cross_validation_errors(self, heights: Floats, smoothing: float) -> Floats:
        """For each direction, the weighted squared error in predicting simulations that were left out."""
        misses = np.empty_like(heights)
        for fold in range(_CROSS_VALIDATION_FOLDS):
            out = np.arange(len(heights)) % _CROSS_VALIDATION_FOLDS == fold
            misses[out] = self._fit_spline(~out, heights, smoothing)(self._nodes[out]) - heights[out]
        return np.asarray(self._weights @ misses**2)
