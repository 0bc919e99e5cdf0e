"""The objective that a search minimises."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from .bounds import Bounds

CHI2_THRESHOLD = float(chdtri(1, 0.05))
"""How far the deviance rises at the ends of a 95% interval, if the SDs are known."""
SAME_DEVIANCE = 0.1
"""Two descents found the same minimum if their deviances differ by less."""
SAME_VECTOR = 1e-3
"""Two descents found the same minimum, whatever their deviances, if no coordinate differs by this much."""
MISFIT_P_VALUE = 1e-4
"""A lack of fit with a smaller p-value is not put down to noise."""


class Misfit(NamedTuple):
    """How far the model is from the data at one parameter vector."""

    deviance: float
    """Minus twice the log-likelihood, with that of any priors."""
    details: Any = None
    """What the objective has worked out on the way, and needs again for its `expansion`."""


class Expansion(NamedTuple):
    """Half the deviance around one parameter vector, to second order."""

    gradient: Floats
    rows: Floats
    """Rows whose outer products add up to the curvature, as those of a Jacobian do in least squares."""


class Objective(Protocol):
    """Both methods raise `ModelError` or `SimulationError` where the model cannot be run."""

    bounds: Bounds

    def misfit(self, vector: Floats) -> Misfit: ...

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        """The expansion at a parameter vector, whose misfit is `here`."""


class SumOfSquares(Objective):
    """An objective whose deviance is a sum of squared residuals. Its slopes are one-sided differences."""

    @abstractmethod
    def residuals(self, vector: Floats) -> Floats: ...

    def misfit(self, vector: Floats) -> Misfit:
        residuals = self.residuals(vector)
        return Misfit(float(residuals @ residuals), residuals)

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        """A column stays zero if a step is possible in neither direction."""
        jacobian = np.zeros((len(here.details), len(vector)))
        for axis, length in enumerate(self.bounds.difference_steps(vector, 1e-4)):
            for step in (length, -length):
                moved = vector.copy()
                moved[axis] += step
                if 0 <= moved[axis] <= 1 and (there := try_misfit(self, moved)):
                    jacobian[:, axis] = (there.details - here.details) / step
                    break
        return Expansion(here.details @ jacobian, jacobian)


class SearchPoint(NamedTuple):
    vector: Floats
    """The parameter vector, in the unit cube of the bounds."""
    deviance: float
    """The deviance at that vector, which is infinite where the model cannot be run."""


def best_point(points: list[SearchPoint]) -> SearchPoint:
    return min(points, key=lambda point: point.deviance)


def distinct_minima(points: list[SearchPoint]) -> list[Floats]:
    """The vectors of the points at which the model runs, best first, without those that only repeat a better one."""
    found = list[Floats]()
    for vector, deviance in sorted(points, key=lambda one: one.deviance):
        if deviance < math.inf and all(abs(vector - one).max() > SAME_VECTOR for one in found):
            found.append(vector)
    return found


def try_misfit(objective: Objective, vector: Floats) -> Misfit | None:
    """The misfit, or None where the model cannot be run: a failure at one trial value must not end the search."""
    try:
        with withheld_warnings(), np.errstate(all="ignore"):
            misfit = objective.misfit(vector)
            return misfit if misfit.deviance < 1e100 else None
    except (ModelError, SimulationError):
        return None


def try_expansion(objective: Objective, vector: Floats, here: Misfit | None) -> Expansion | None:
    """The expansion, or None where the model cannot be run or has no finite slopes."""
    try:
        with withheld_warnings(), np.errstate(all="ignore"):
            found = here and objective.expansion(vector, here)
            return found if found and all(abs(part).max() < 1e100 for part in found) else None
    except (ModelError, SimulationError):
        return None


def evaluate(objective: Objective, vector: Floats) -> SearchPoint:
    misfit = try_misfit(objective, vector)
    return SearchPoint(vector, math.inf if misfit is None else misfit.deviance)


def covariance(objective: Objective, vector: Floats, largest_sd: float) -> Floats:
    """The covariance of the parameter vector, from the curvature. No SD exceeds `largest_sd`."""
    found = try_expansion(objective, vector, try_misfit(objective, vector))
    rows = [np.eye(len(vector)) / largest_sd, *([found.rows] if found else [])]
    _, sizes, directions = np.linalg.svd(np.vstack(rows), full_matrices=False)
    return np.asarray(directions.T / sizes**2 @ directions)
