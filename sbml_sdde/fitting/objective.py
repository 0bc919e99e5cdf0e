"""What the search minimises, and the descent to its nearest minimum."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import least_squares

from ..errors import ModelError, SimulationError, withheld_warnings
from ..network.numeric import Floats
from .bounds import Bounds

_ROOM = 100
"""Twice as far as the logarithm of an SD may fall in one descent."""
_MOST_STEPS = 150


class Misfit(NamedTuple):
    residuals: Floats
    """In units of their SDs."""
    log_sds: Floats = np.empty(0)
    """Of each residual whose SD is being estimated."""
    runs: Any = None
    """The simulations behind it, some of which may serve for other values."""

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.residuals @ self.residuals + 2 * self.log_sds.sum())


class Objective(Protocol):
    bounds: Bounds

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
    """Gauss-Newton steps within the bounds, until one gains less than the `tolerance`. One axis may be `held`.

    The logarithms of SDs are no squares. So each gets a residual of 1 with its slope, which gives the right gradient
    and the expected curvature; and one more residual, without a slope, makes the sum of squares the deviance.
    """
    axes = [axis for axis in range(len(place)) if axis != held]
    if (first := attempt(objective, place)) is None or not axes:
        return Point(place, math.inf if first is None else first.deviance)
    offset = _ROOM * len(first.log_sds) - 2 * first.log_sds.sum()
    size, latest, best = (
        len(first.residuals) + len(first.log_sds) + 1,
        (place, first),
        Point(place, first.deviance),
    )

    def residuals(free: Floats) -> Floats:
        nonlocal latest, best
        moved = place.copy()
        moved[axes] = free - 1
        misfit = first if abs(moved - place).max() < 1e-15 else attempt(objective, moved, latest[1])
        if misfit is None or (rest := offset + 2 * misfit.log_sds.sum()) < 0:
            return np.full(size, math.inf)
        latest, best = (moved, misfit), lowest([best, Point(moved, misfit.deviance)])
        return np.concatenate([misfit.residuals, np.ones(len(misfit.log_sds)), [math.sqrt(rest)]])

    def jacobian(_: Floats) -> Floats:
        return np.vstack([slopes(objective, *latest, axes), np.zeros(len(axes))])

    # The cube is shifted, because SciPy takes its first step's length from the distance to the origin.
    try:
        with np.errstate(all="ignore"):
            least_squares(
                residuals,
                place[axes] + 1,
                jacobian,
                (1, 2),
                ftol=tolerance / (size + _ROOM * len(first.log_sds)),
                xtol=1e-9,
                gtol=1e-9,
                max_nfev=_MOST_STEPS,
            )
    except (ValueError, np.linalg.LinAlgError):  # It starts just inside a bound, where the solver may fail.
        return best
    return best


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
    terms, steps = np.concatenate(here[:2]), objective.bounds.differences(place)
    columns = np.zeros((len(terms), len(axes)))
    for column, axis in enumerate(axes):
        for step in (steps[axis], -steps[axis]):
            moved = place.copy()
            moved[axis] += step
            if 0 <= moved[axis] <= 1 and (there := attempt(objective, moved, here)):
                columns[:, column] = (np.concatenate(there[:2]) - terms) / step
                break
    return columns


def covariance(objective: Objective, place: Floats, widest: float) -> Floats:
    """Of the estimate, as the curvature there suggests. No SD is above `widest`."""
    here = attempt(objective, place)
    rows = np.zeros((0, len(place))) if here is None else slopes(objective, place, here, [*range(len(place))])
    _, sizes, directions = np.linalg.svd(np.vstack([rows, np.eye(len(place)) / widest]), full_matrices=False)
    return np.asarray(directions.T / sizes**2 @ directions)
