"""The objective that a search minimises, and the local least-squares descent on it."""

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
"""How far the deviance rises at the ends of a 95% interval, if the SDs are known."""
MISFIT_P_VALUE = 1e-4
"""A lack of fit with a smaller p-value is not put down to noise."""
_HEADROOM_PER_SD = 100
"""How far each estimated SD may lower the deviance in one descent, before `_SumOfSquares` takes a negative root."""
_MOST_EVALUATIONS = 150
"""The limit for one descent, not counting the evaluations for Jacobians."""


class Misfit(NamedTuple):
    """How far the model is from the data at one parameter vector."""

    residuals: Floats
    """The residuals, each divided by its SD."""
    log_sds: Floats = np.empty(0)
    """The logarithm of each SD that a noise formula computes from the parameters or the state."""
    profiled_sds: Floats = np.ones(1)
    """For each residual, its SD if that is profiled out (set to its best value for these parameters), or else 1.

    The deviance is stationary in such an SD, so the Jacobian treats it as a constant.
    """
    runs: Any = None
    """The simulations behind the residuals. Those that a change of parameters does not affect are reused."""

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.residuals @ self.residuals) + self.sd_term

    @property
    def sd_term(self) -> float:
        """The part of the deviance that comes from SDs which are not known in advance."""
        return 2 * float(self.log_sds.sum() + np.log(self.profiled_sds).sum())


class Objective(Protocol):
    bounds: Bounds
    precision: float = 1e-8
    """The relative error of the simulated values. Finite differences take its square root as their step."""

    def misfit(self, vector: Floats, earlier: Misfit | None = None) -> Misfit:
        """The misfit at a parameter vector, for which the runs of an `earlier` one may be reused.

        Raises `ModelError` or `SimulationError` where the model cannot be run.
        """


class SearchPoint(NamedTuple):
    vector: Floats
    """The parameter vector, in the unit cube of the bounds."""
    deviance: float
    """The deviance at that vector, which is infinite where the model cannot be run."""


def best_point(points: list[SearchPoint]) -> SearchPoint:
    return min(points, key=lambda point: point.deviance)


def try_misfit(objective: Objective, vector: Floats, earlier: Misfit | None = None) -> Misfit | None:
    """The misfit, or None where the model cannot be run: a failure at one trial value must not end the search."""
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
    """Takes Gauss-Newton steps within the bounds, until one lowers the deviance by less than about `tolerance`.

    A profile keeps one coordinate fixed, as `held_axis`.
    """
    axes = [axis for axis in range(len(vector)) if axis != held_axis]
    if (first := try_misfit(objective, vector)) is None or not axes:
        return SearchPoint(vector, math.inf if first is None else first.deviance)
    problem = _SumOfSquares(objective, vector, first, axes, tolerance)
    # SciPy moves a start that is on a bound just inside it, and raises if the model fails there.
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
    """Presents the deviance to SciPy's `least_squares`, and remembers the best point that was tried.

    The deviance holds logarithms of SDs, which are not squares. Each of `log_sds` therefore gets a residual
    of 1 whose derivative is that of the logarithm, which gives the right gradient and the expected curvature.
    One last residual, with a zero derivative, makes the sum of squares equal the deviance plus a constant.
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
        """The Jacobian at the latest point, or the previous Jacobian if the last step gained too little to go on.

        SciPy asks for one after its last step too, and that would be most of the cost of a short descent.
        """
        if self._deviance_at_jacobian - self._latest.deviance > self._tolerance:
            rows = jacobian_at(self._objective, self._vector, self._latest, self._axes)
            self._jacobian, self._deviance_at_jacobian = (
                np.vstack([rows, np.zeros(len(self._axes))]),
                self._latest.deviance,
            )
        return self._jacobian.copy()


def snap_to_bounds(objective: Objective, point: SearchPoint) -> SearchPoint:
    """Moves coordinates that are near a bound onto it, if that fits as well. A descent only approaches a bound."""
    for axis in np.flatnonzero(abs(point.vector - 0.5) > 0.49):
        vector = point.vector.copy()
        vector[axis] = round(vector[axis])
        if (there := evaluate(objective, vector)).deviance < point.deviance + 1e-6:
            point = there
    return point


def jacobian_at(objective: Objective, vector: Floats, here: Misfit, axes: list[int]) -> Floats:
    """The Jacobian by one-sided differences, with rows for the residuals and then `log_sds`, and a column per axis.

    `here` is the misfit at `vector`. A column stays zero if a step is possible in neither direction.
    """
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
    """The covariance of the parameter vector, from the Gauss-Newton curvature. No SD exceeds `largest_sd`."""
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
