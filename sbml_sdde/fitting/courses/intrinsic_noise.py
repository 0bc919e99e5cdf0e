"""Whether the scatter of a time course is the model's own noise, which the deterministic equations leave out."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from ...model.model import network_of, system_of
from ...network.expression import symbol
from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..cells.population import Population
from ..data.measurements import Group
from ..data.unknowns import Unknowns
from ..optimise.bounds import ParameterValues
from .correlation import has_scatter, replicate_averaging
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses

_PATHS = 256
"""How many stochastic paths estimate the covariance of the noise."""
_STEPS_PER_PATH = 1000
_MOST_TIMES = 2000
"""Only the first so many measured times are compared, which bounds the cost."""
_NOMINAL_MOLECULES = 1e8
"""The largest amount is scaled to this many molecules if the true counts are unknown.

With so many, no species runs out, and the noise still shows how it is correlated over time.
"""
_VARIANCE_RATIOS = (0.25, 0.4, 0.6, 0.8, 1, 1.5, 2.5)
"""The ratios that are tried of the model's variance to the residuals'. Noise below the first counts as small."""
_SUSPICIOUS_P_VALUE = 0.2
"""Residuals whose autocorrelation has a smaller p-value are compared with the model's noise at any size."""
_GAIN_AT_STATED_SIZE = 1
"""How much the model's noise must raise the log-likelihood, at the size that its molecule counts give it."""
_GAIN_AT_ANY_SIZE = 3
"""How much the noise must raise the log-likelihood if its size is chosen to fit, which is easier."""
_ERROR_VARIANCES = np.geomspace(1e-3, 2, 60)
"""The variances of measurement error that are tried, as fractions of the residuals' variance."""


class IntrinsicNoise(NamedTuple):
    """Tests whether residuals look like the model's intrinsic noise.

    The size of that noise cannot tell, since the mean of many cells has none of it, however noisy each cell
    is. So the residuals are compared with the covariance over time of a few stochastic paths.
    """

    unknowns: Unknowns
    groups: Sequence[Group]
    start: float
    fit_options: Mapping[str, Any]
    """The options that were passed to `fit`."""

    def observable_with_noise(
        self,
        courses: TimeCourses,
        values: ParameterValues,
        prediction: Prediction,
        jacobian: Floats,
        p_value: float,
    ) -> str | None:
        """An observable whose residuals intrinsic noise explains better than independent errors alone, if any.

        `p_value` is that of the residuals' autocorrelation. It matters where the molecule counts are unknown
        or wrong.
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
            # Paths are scaled by the SDs as one measurement is. Replicates are independent paths, so averaging
            # them shrinks intrinsic noise and measurement error alike.
            own = paths[points, column] * ((mean @ (1 / prediction.sds[rows])) / mean.sum(axis=1))[:, None]
            deviations = (own - own.mean(axis=1, keepdims=True)) / math.sqrt(_PATHS - 1)
            ratio, gain = _evidence(deviations, mean @ prediction.residuals[rows], mean @ jacobian[rows])
            if knows_counts and ratio > _VARIANCE_RATIOS[0] and gain(ratio) > _GAIN_AT_STATED_SIZE:
                return one.observable
            if is_suspicious and ratio and max(map(gain, _VARIANCE_RATIOS)) > _GAIN_AT_ANY_SIZE:
                return one.observable
        return None

    def _knows_molecule_counts(self, courses: TimeCourses) -> bool:
        """Whether a system size, the declared units or a species measured in whole numbers gives molecule counts."""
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
        """Stochastic paths, by time, series and path.

        Coarse steps are safe: a wrong covariance explains independent errors no better, and so raises no
        false alarm.
        """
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
    """Returns the ratio of the paths' variance to the residuals', and the gain in log-likelihood at any such ratio.

    The gain is over independent errors alone. `deviations` are by time and path. The likelihood is the
    restricted one (REML), which leaves out the directions that fitting the unknowns absorbs.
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
