"""What the search minimises, and the descent to its nearest minimum."""

import math
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from .bounds import Bounds

CHI2_THRESHOLD = float(chdtri(1, 0.05))
"""How far the deviance rises at the ends of a 95% interval, if the noise is known."""
MISFIT_P_VALUE = 1e-4
"""A misfit with a smaller chance is not put down to noise."""
_HEADROOM_PER_SD = 100
"""Twice as far as the logarithm of an SD may fall in one descent."""
_MOST_EVALUATIONS = 150


class Misfit(NamedTuple):
    residuals: Floats
    """In units of their SDs."""
    log_sds: Floats = np.empty(0)
    """Of each residual whose SD follows from the parameters."""
    profiled_sds: Floats = np.ones(1)
    """By residual, its SD if that is the best for these values, or else 1. At its best, it counts in no slope."""
    runs: Any = None
    """The simulations behind it, some of which may serve for other values."""

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.residuals @ self.residuals) + self.sd_term

    @property
    def sd_term(self) -> float:
        return 2 * float(self.log_sds.sum() + np.log(self.profiled_sds).sum())


class Objective(Protocol):
    bounds: Bounds
    precision: float = 1e-8
    """The relative error of its residuals' sources. A slope needs a step that stands well clear of that."""

    def misfit(self, vector: Floats, earlier: Misfit | None = None) -> Misfit:
        """Raises `ModelError` or `SimulationError` where the model cannot be run."""


class SearchPoint(NamedTuple):
    vector: Floats
    """In the unit cube of the bounds."""
    deviance: float
    """It is infinite where the model cannot be run."""


def best_point(points: list[SearchPoint]) -> SearchPoint:
    return min(points, key=lambda point: point.deviance)


def try_misfit(objective: Objective, vector: Floats, earlier: Misfit | None = None) -> Misfit | None:
    """A trial value at which the solver fails is merely a bad one."""
    try:
        with withheld_warnings(), np.errstate(all="ignore"):
            misfit = objective.misfit(vector, earlier)
            return misfit if misfit.deviance < 1e100 else None
    except (ModelError, SimulationError):
        return None


def evaluate(objective: Objective, vector: Floats) -> SearchPoint:
    misfit = try_misfit(objective, vector)
    return SearchPoint(vector, math.inf if misfit is None else misfit.deviance)


def descend(
    objective: Objective, vector: Floats, tolerance: float, held_axis: int | None = None
) -> SearchPoint:
    """Gauss-Newton steps within the bounds, until one gains less than the `tolerance`. One axis may be `held_axis`."""
    axes = [axis for axis in range(len(vector)) if axis != held_axis]
    if (first := try_misfit(objective, vector)) is None or not axes:
        return SearchPoint(vector, math.inf if first is None else first.deviance)
    problem = _SumOfSquares(objective, vector, first, axes, tolerance)
    # SciPy starts just inside a bound, where the solver may fail.
    with np.errstate(all="ignore"), suppress(ValueError, np.linalg.LinAlgError):
        # The cube is shifted, because SciPy takes its first step's length from the distance to the origin.
        least_squares(
            problem.residuals,
            vector[axes] + 1,
            problem.jacobian,
            (1, 2),
            ftol=tolerance / (problem.size + problem.headroom),
            xtol=1e-9,
            gtol=1e-9,
            max_nfev=_MOST_EVALUATIONS,
        )
    return problem.best


class _SumOfSquares:
    """The logarithms of SDs are no squares. So each gets a residual of 1 with its slope, which gives the right gradient
    and the expected curvature; and one more residual, without a slope, makes the sum of squares the deviance.
    """

    def __init__(
        self, objective: Objective, vector: Floats, first: Misfit, axes: list[int], tolerance: float
    ) -> None:
        self._objective, self._axes, self._tolerance = objective, axes, tolerance
        self.headroom = _HEADROOM_PER_SD * (len(first.log_sds) + np.count_nonzero(first.profiled_sds != 1))
        self._offset = self.headroom - first.sd_term
        self.size = len(first.residuals) + len(first.log_sds) + 1
        self.best, self._latest = SearchPoint(vector, first.deviance), first
        self._vector, self._jacobian, self._deviance_at_jacobian = vector, np.empty(0), math.inf

    def residuals(self, free: Floats) -> Floats:
        vector = self._vector.copy()
        vector[self._axes] = free - 1
        if abs(vector - self._vector).max() > 5e-10:
            if (misfit := try_misfit(self._objective, vector, self._latest)) is None:
                return np.full(self.size, math.inf)
            self._vector, self._latest = vector, misfit
            self.best = best_point([self.best, SearchPoint(vector, misfit.deviance)])
        latest = self._latest
        return np.concatenate(
            [latest.residuals, np.ones(len(latest.log_sds)), [np.sqrt(self._offset + latest.sd_term)]]
        )

    def jacobian(self, _: Floats) -> Floats:
        """SciPy asks for one after its last step too, and that would be most of the cost of a short descent."""
        if self._deviance_at_jacobian - self._latest.deviance > self._tolerance:
            rows = jacobian_at(self._objective, self._vector, self._latest, self._axes)
            self._jacobian, self._deviance_at_jacobian = (
                np.vstack([rows, np.zeros(len(self._axes))]),
                self._latest.deviance,
            )
        return self._jacobian.copy()


def snap_to_bounds(objective: Objective, point: SearchPoint) -> SearchPoint:
    """A descent only comes ever closer to a bound. This steps onto it."""
    for axis in np.flatnonzero(abs(point.vector - 0.5) > 0.49):
        vector = point.vector.copy()
        vector[axis] = round(vector[axis])
        if (there := evaluate(objective, vector)).deviance < point.deviance + 1e-6:
            point = there
    return point


def jacobian_at(objective: Objective, vector: Floats, here: Misfit, axes: list[int]) -> Floats:
    """Of the residuals and then the logarithms of SDs, by axis."""
    terms, steps = (
        np.concatenate(here[:2]),
        objective.bounds.difference_steps(vector, math.sqrt(objective.precision)),
    )
    columns = np.zeros((len(terms), len(axes)))
    for column, axis in enumerate(axes):
        for step in (steps[axis], -steps[axis]):
            moved = vector.copy()
            moved[axis] += step
            if 0 <= moved[axis] <= 1 and (there := try_misfit(objective, moved, here)):
                columns[:, column] = (
                    np.append(there.residuals * there.profiled_sds / here.profiled_sds, there.log_sds) - terms
                ) / step
                break
    return columns


def covariance(objective: Objective, vector: Floats, largest_sd: float) -> Floats:
    """Of the estimate, as the curvature there suggests. No SD is above `largest_sd`."""
    here = try_misfit(objective, vector)
    rows = (
        np.zeros((0, len(vector)))
        if here is None
        else jacobian_at(objective, vector, here, [*range(len(vector))])
    )
    _, sizes, directions = np.linalg.svd(
        np.vstack([rows, np.eye(len(vector)) / largest_sd]), full_matrices=False
    )
    return np.asarray(directions.T / sizes**2 @ directions)
