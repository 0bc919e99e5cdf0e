"""Whether the scatter of a time course is the model's own noise, which the deterministic equations leave out."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from ...model.model import network_of, system_of
from ...network.expression import symbol
from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..cells.population import Population
from ..data.unknowns import Unknowns
from ..optimise.bounds import ParameterValues
from .correlation import has_scatter, replicate_averaging
from .time_courses import MeasuredSeries, Prediction, TimeCourses

_PATHS, _STEPS_PER_PATH, _MOST_TIMES = 256, 1000, 2000
_NOMINAL_MOLECULES = 1e8
"""For a model in concentrations. With so many, the noise has its shape over time, and no amount runs out."""
_VARIANCE_RATIOS = (0.25, 0.4, 0.6, 0.8, 1, 1.5, 2.5)
"""The model's variance against that of the residuals, as it is tried. Less than the first counts as small."""
_SUSPICIOUS_P_VALUE = 0.2
"""With a smaller chance of their autocorrelation, residuals are compared with noise of any size."""
_GAIN_AT_STATED_SIZE, _GAIN_AT_ANY_SIZE = 1, 3
"""By how much the model's noise must raise the log-likelihood."""
_ERROR_VARIANCES = np.geomspace(1e-3, 2, 60)


class IntrinsicNoise(NamedTuple):
    """Its size alone does not tell: the mean of many cells has none of it, however noisy each cell is. So residuals
    are compared with the covariance over time of a few paths.
    """

    unknowns: Unknowns
    start: float
    fit_options: Mapping[str, Any]
    """The options of the fit."""

    def observable_with_noise(
        self,
        courses: TimeCourses,
        values: ParameterValues,
        prediction: Prediction,
        jacobian: Floats,
        p_value: float,
    ) -> str | None:
        """An observable whose residuals are better explained with this noise than by independent errors alone.

        `p_value` is that of their autocorrelation. It matters where the numbers of molecules are unknown, or wrong.
        """
        scattered = [
            (one, courses.rows[index])
            for index, one in enumerate(courses.series)
            if has_scatter(courses, prediction, index) and one.times[-1] > self.start
        ]
        knows_counts, is_suspicious = self._knows_molecule_counts(courses), p_value < _SUSPICIOUS_P_VALUE
        if not (scattered and network_of(self.unknowns.model).channels and (knows_counts or is_suspicious)):
            return None
        times = np.unique(np.concatenate([one.times for one, _ in scattered]))[:_MOST_TIMES]
        try:
            paths = self._paths([one for one, _ in scattered], values, times, knows_counts)
        except (ModelError, SimulationError):
            return None  # The model has no stochastic meaning, and only the autocorrelation can tell.
        for column, (one, rows) in enumerate(scattered):
            points = np.flatnonzero(np.isin(times, one.times))
            mean = replicate_averaging(one)[: len(points)]
            # Each replicate is a path of its own, so their mean is as noisy beside its error as one of them is.
            own = paths[points, column] * ((mean @ (1 / prediction.sds[rows])) / mean.sum(axis=1))[:, None]
            deviations = (own - own.mean(axis=1, keepdims=True)) / math.sqrt(_PATHS - 1)
            ratio, gain = _evidence(deviations, mean @ prediction.residuals[rows], mean @ jacobian[rows])
            if knows_counts and ratio > _VARIANCE_RATIOS[0] and gain(ratio) > _GAIN_AT_STATED_SIZE:
                return one.observable
            if is_suspicious and ratio and max(map(gain, _VARIANCE_RATIOS)) > _GAIN_AT_ANY_SIZE:
                return one.observable
        return None

    def _knows_molecule_counts(self, courses: TimeCourses) -> bool:
        """By a system size or the declared units, or because a species was measured in whole numbers."""
        network = network_of(self.unknowns.model)
        direct = [one for one in courses.series if one.formula.name.strip("[]") in network.species]
        return (
            self.fit_options["system_size"] is not None
            or network.system_size != 1
            or network.molecules_per_unit == 1
            or any(not (one.values % 1).any() for one in direct)
        )

    def _paths(
        self, series: list[MeasuredSeries], values: ParameterValues, times: Floats, knows_counts: bool
    ) -> Floats:
        """By time, series and path. Rough steps serve: a wrong covariance explains independent errors no better."""
        step = (times[-1] - self.start) / _STEPS_PER_PATH or None
        options = {**self.fit_options, "method": "sdde", "dt": step, "rtol": None, "atol": None}
        if not knows_counts:
            system = system_of(self.unknowns.model.with_values(self.unknowns.in_model(values)))
            amounts = map(system.starting_values(self.start).or_one, map(symbol, system.reacting))
            options["system_size"] = _NOMINAL_MOLECULES / (max(amounts, default=0) or 1)
        with withheld_warnings(), np.errstate(all="ignore"):
            formulas = {one.observable: one.formula for one in series}
            return (
                Population(self.unknowns, formulas, self.start, options)
                .simulate(values, times, _PATHS)
                .values
            )


def _evidence(
    deviations: Floats, residuals: Floats, jacobian: Floats
) -> tuple[float, Callable[[float], float]]:
    """The variance of the paths against that of the residuals, and the gain in log-likelihood at any such share.

    `deviations` are by time and path. The likelihood is the restricted one, without what the unknowns absorb.
    """
    absorbed = orth(jacobian)
    free = len(residuals) - absorbed.shape[1]
    residuals, deviations = (one - absorbed @ (absorbed.T @ one) for one in (residuals, deviations))
    if free < 2 or not residuals.any() or not deviations.any():
        return 0, lambda ratio: 0
    variance = residuals @ residuals / free
    directions, sizes, _ = np.linalg.svd(deviations, full_matrices=False)
    squares, variances = (directions.T @ residuals)[:free] ** 2 / variance, sizes[:free] ** 2
    # Beyond the directions in which the paths vary, there is only the error of measurement.
    other_squares, others = max(free - squares.sum(), 0), free - len(squares)

    def gain(ratio: float) -> float:
        totals = ratio * free * variances / variances.sum() + _ERROR_VARIANCES[:, None]
        deviances = (np.log(totals) + squares / totals).sum(axis=1)
        deviances += others * np.log(_ERROR_VARIANCES) + other_squares / _ERROR_VARIANCES
        return float(free - deviances.min()) / 2

    return variances.sum() / free / variance, gain
