"""A smooth surface through the noisy averages of many simulations. Estimates and profiles are read from it."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..network.numeric import Floats
from .bounds import Bounds
from .objective import Misfit, Objective

_SMOOTHINGS = 10.0 ** np.arange(-1, 6)
_FOLDS, _NEAR, _TRUSTED = 4, 25, 1.5


def terms(axes: int) -> int:
    """Those of a quadratic."""
    return (axes + 1) * (axes + 2) // 2


class Surface(Objective):
    """A quadratic, plus a spline that is as stiff as cross-validation allows. Poor fits are followed only loosely."""

    def __init__(self, bounds: Bounds, places: Floats, residuals: Floats) -> None:
        self.bounds, deviances = bounds, (residuals**2).sum(axis=1)
        excess = deviances - deviances.min()
        near = max(_NEAR, np.sort(excess)[min(2 * terms(len(bounds)), len(excess) - 1)])
        looseness = (1 + excess / near) ** 3
        spread = np.atleast_2d(np.cov(places.T, aweights=1 / looseness)) + 1e-14 * np.eye(len(bounds))
        self._centre = np.average(places, axis=0, weights=1 / looseness)
        self._whiten = np.linalg.inv(np.linalg.cholesky(spread))
        self._nodes = nodes = (places - self._centre) @ self._whiten.T

        def through(used: NDArray[np.bool_], smoothing: float) -> Any:
            return scipy.interpolate.RBFInterpolator(
                nodes[used], residuals[used], smoothing=smoothing * looseness[used], kernel="quintic"
            )

        def error(smoothing: float) -> float:
            folds = (np.arange(len(nodes)) % _FOLDS == fold for fold in range(_FOLDS))
            misses = (
                ((through(~out, smoothing)(nodes[out]) - residuals[out]) ** 2).sum(axis=1) / looseness[out]
                for out in folds
            )
            return float(sum(map(np.sum, misses)))

        self._spline = through(np.ones(len(nodes), bool), min(_SMOOTHINGS, key=error))

    def misfit(self, place: Floats, earlier: Misfit | None = None) -> Misfit:
        """Far from every simulation it rises, so that no descent follows a guess."""
        node = self._whiten @ (place - self._centre)
        beyond = np.sqrt(((self._nodes - node) ** 2).sum(axis=1).min()) - _TRUSTED
        return Misfit(np.append(self._spline(node[None])[0], 10 * max(beyond, 0) ** 2))
