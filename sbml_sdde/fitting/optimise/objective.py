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

LEVEL = float(chdtri(1, 0.05))
"""How far the deviance rises at the ends of a 95% interval, if the noise is known."""
UNLIKELY = 1e-4
"""A misfit with a smaller chance is not put down to noise."""
_ROOM = 100
"""Twice as far as the logarithm of an SD may fall in one descent."""
_MOST_STEPS = 150


class Misfit(NamedTuple):
    residuals: Floats
    """In units of their SDs."""
    log_sds: Floats = np.empty(0)
    """Of each residual whose SD follows from the parameters."""
    best_sds: Floats = np.ones(1)
    """By residual, its SD if that is the best for these values, or else 1. At its best, it counts in no slope."""
    runs: Any = None
    """The simulations behind it, some of which may serve for other values."""

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.residuals @ self.residuals) + self.of_sds

    @property
    def of_sds(self) -> float:
        return 2 * float(self.log_sds.sum() + np.log(self.best_sds).sum())


class Objective(Protocol):
    bounds: Bounds
    precision: float = 1e-8
    """The relative error of its residuals' sources. A slope needs a step that stands well clear of that."""

    def misfit(self, place: Floats, earlier: Misfit | None = None) -> Misfit:
        """Raises `ModelError` or `SimulationError` where the model cannot be run."""


class Point(NamedTuple):
    place: Floats
    """In the unit cube of the bounds."""
    deviance: float
    """It is infinite where the model cannot be run."""


def lowest(points: list[Point]) -> Point:
    return min(points, key=lambda point: point.deviance)


def attempt(objective: Objective, place: Floats, earlier: Misfit | None = None) -> Misfit | None:
    """A trial value at which the solver fails is merely a bad one."""
    try:
        with withheld_warnings(), np.errstate(all="ignore"):
            misfit = objective.misfit(place, earlier)
            return misfit if misfit.deviance < 1e100 else None
    except (ModelError, SimulationError):
        return None


def evaluate(objective: Objective, place: Floats) -> Point:
    misfit = attempt(objective, place)
    return Point(place, math.inf if misfit is None else misfit.deviance)


def descend(objective: Objective, place: Floats, tolerance: float, held: int | None = None) -> Point:
    """Gauss-Newton steps within the bounds, until one gains less than the `tolerance`. One axis may be `held`."""
    axes = [axis for axis in range(len(place)) if axis != held]
    if (first := attempt(objective, place)) is None or not axes:
        return Point(place, math.inf if first is None else first.deviance)
    problem = _SumOfSquares(objective, place, first, axes, tolerance)
    # SciPy starts just inside a bound, where the solver may fail.
    with np.errstate(all="ignore"), suppress(ValueError, np.linalg.LinAlgError):
        # The cube is shifted, because SciPy takes its first step's length from the distance to the origin.
        least_squares(
            problem.residuals,
            place[axes] + 1,
            problem.jacobian,
            (1, 2),
            ftol=tolerance / (problem.size + problem.room),
            xtol=1e-9,
            gtol=1e-9,
            max_nfev=_MOST_STEPS,
        )
    return problem.best


class _SumOfSquares:
    """The logarithms of SDs are no squares. So each gets a residual of 1 with its slope, which gives the right gradient
    and the expected curvature; and one more residual, without a slope, makes the sum of squares the deviance.
    """

    def __init__(
        self, objective: Objective, place: Floats, first: Misfit, axes: list[int], tolerance: float
    ) -> None:
        self._objective, self._axes, self._tolerance = objective, axes, tolerance
        self.room = _ROOM * (len(first.log_sds) + np.count_nonzero(first.best_sds != 1))
        self._offset = self.room - first.of_sds
        self.size = len(first.residuals) + len(first.log_sds) + 1
        self.best, self._latest = Point(place, first.deviance), first
        self._place, self._jacobian, self._deviance_there = place, np.empty(0), math.inf

    def residuals(self, free: Floats) -> Floats:
        place = self._place.copy()
        place[self._axes] = free - 1
        if abs(place - self._place).max() > 5e-10:
            if (misfit := attempt(self._objective, place, self._latest)) is None:
                return np.full(self.size, math.inf)
            self._place, self._latest = place, misfit
            self.best = lowest([self.best, Point(place, misfit.deviance)])
        latest = self._latest
        return np.concatenate(
            [latest.residuals, np.ones(len(latest.log_sds)), [np.sqrt(self._offset + latest.of_sds)]]
        )

    def jacobian(self, _: Floats) -> Floats:
        """SciPy asks for one after its last step too, and that would be most of the cost of a short descent."""
        if self._deviance_there - self._latest.deviance > self._tolerance:
            rows = slopes(self._objective, self._place, self._latest, self._axes)
            self._jacobian, self._deviance_there = (
                np.vstack([rows, np.zeros(len(self._axes))]),
                self._latest.deviance,
            )
        return self._jacobian.copy()


def snapped(objective: Objective, point: Point) -> Point:
    """A descent only comes ever closer to a bound. This steps onto it."""
    for axis in np.flatnonzero(abs(point.place - 0.5) > 0.49):
        place = point.place.copy()
        place[axis] = round(place[axis])
        if (there := evaluate(objective, place)).deviance < point.deviance + 1e-6:
            point = there
    return point


def slopes(objective: Objective, place: Floats, here: Misfit, axes: list[int]) -> Floats:
    """Of the residuals and then the logarithms of SDs, by axis."""
    terms, steps = np.concatenate(here[:2]), objective.bounds.steps(place, math.sqrt(objective.precision))
    columns = np.zeros((len(terms), len(axes)))
    for column, axis in enumerate(axes):
        for step in (steps[axis], -steps[axis]):
            moved = place.copy()
            moved[axis] += step
            if 0 <= moved[axis] <= 1 and (there := attempt(objective, moved, here)):
                columns[:, column] = (
                    np.append(there.residuals * there.best_sds / here.best_sds, there.log_sds) - terms
                ) / step
                break
    return columns


def covariance(objective: Objective, place: Floats, widest: float) -> Floats:
    """Of the estimate, as the curvature there suggests. No SD is above `widest`."""
    here = attempt(objective, place)
    rows = np.zeros((0, len(place))) if here is None else slopes(objective, place, here, [*range(len(place))])
    _, sizes, directions = np.linalg.svd(np.vstack([rows, np.eye(len(place)) / widest]), full_matrices=False)
    return np.asarray(directions.T / sizes**2 @ directions)
