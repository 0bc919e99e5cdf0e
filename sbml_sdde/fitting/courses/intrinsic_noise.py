"""Whether the scatter of a time course is the model's own noise, which the deterministic equations leave out."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from ...model.model import network_of, system_of
from ...network.expression import symbol
from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ...tables.measurements import Group
from ..data.unknowns import Unknowns
from ..optimise.bounds import ParameterValues
from ..population import Population
from .correlation import as_if_uncensored, has_scatter, normal_residuals, replicate_averaging
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses

_PATHS = 256
"""How many stochastic paths estimate the covariance of the noise."""
_STEPS_PER_PATH = 1000
_MOST_TIMES = 2000
"""Only the first so many measured times are compared, which bounds the cost."""
_MOST_GROUPS = 6
"""Only so many groups of a table are compared, which bounds the cost too."""
_FEWEST_TIMES = 3
"""A shorter series shows no pattern over time."""
_LEAST_COUNT_SD = 1.0
"""A count with a smaller SD is nearly always the same, and the paths' scatter is taken in units of this."""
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
        knows_counts, is_suspicious = self._knows_molecule_counts(courses), p_value < _SUSPICIOUS_P_VALUE
        if not (network_of(self.unknowns.model).channels and (knows_counts or is_suspicious)):
            return None
        try:
            deviations = self._deviations(courses, values, prediction, knows_counts)
        except (ModelError, SimulationError):
            return None  # The model has no stochastic meaning, and only the autocorrelation can tell.
        residuals, jacobian = (
            normal_residuals(courses, prediction),
            as_if_uncensored(jacobian, courses, prediction),
        )
        for name in sorted({courses.series[index].observable for index in deviations}):
            own = {
                index: one for index, one in deviations.items() if courses.series[index].observable == name
            }
            means = [
                (replicate_averaging(courses.series[index])[: len(one)], courses.rows[index])
                for index, one in own.items()
            ]
            ratio, gain = _evidence(
                block_diag(*own.values()),  # Experiments are independent of each other.
                np.concatenate([mean @ residuals[rows] for mean, rows in means]),
                np.vstack([mean @ jacobian[rows] for mean, rows in means]),
            )
            if knows_counts and ratio > _VARIANCE_RATIOS[0] and gain(ratio) > _GAIN_AT_STATED_SIZE:
                return name
            if is_suspicious and ratio and max(map(gain, _VARIANCE_RATIOS)) > _GAIN_AT_ANY_SIZE:
                return name
        return None

    def _deviations(
        self, courses: TimeCourses, values: ParameterValues, prediction: Prediction, knows_counts: bool
    ) -> dict[int, Floats]:
        """By series, how stochastic paths deviate from their mean, by time and path, in the units of its residuals."""
        scattered = dict[int, dict[int, MeasuredSeries]]()
        for index, one in enumerate(courses.series):
            if (
                has_scatter(courses, prediction, index)
                and len(np.unique(_finite(one.times))) >= _FEWEST_TIMES
            ):
                scattered.setdefault(one.experiment, {})[index] = one
        times_of = {
            experiment: np.unique(_finite(np.concatenate([one.times for one in own.values()])))
            for experiment, own in scattered.items()
        }
        longest = sorted(scattered, key=lambda experiment: -len(times_of[experiment]))[:_MOST_GROUPS]
        found = {}
        for experiment in longest:
            times, own = times_of[experiment][: _MOST_TIMES // len(longest)], scattered[experiment]
            unknowns = self.unknowns.under(self.groups[experiment].conditions)
            paths = self._paths(unknowns, [*own.values()], values, times, knows_counts)
            for column, (index, one) in enumerate(own.items()):
                points, sds = np.flatnonzero(np.isin(times, one.times)), prediction.sds[courses.rows[index]]
                sds, drawn = np.maximum(sds, _LEAST_COUNT_SD * one.model.is_count), paths[points, column]
                if one.model.is_logarithmic:  # To first order, since a path may reach zero.
                    drawn = drawn / np.maximum(drawn.mean(axis=1, keepdims=True), 1e-100)
                # Paths are scaled by the SDs as one measurement is. Replicates are independent paths, so averaging
                # them shrinks intrinsic noise and measurement error alike.
                mean = replicate_averaging(one)[: len(points)]
                drawn = drawn * ((mean @ (1 / sds)) / mean.sum(axis=1))[:, None]
                found[index] = (drawn - drawn.mean(axis=1, keepdims=True)) / math.sqrt(_PATHS - 1)
        return found

    def _knows_molecule_counts(self, courses: TimeCourses) -> bool:
        """Whether a system size, the declared units or a species measured in whole numbers gives molecule counts."""
        network = network_of(self.unknowns.model)
        direct = dict[str, list[Floats]]()
        for one in (one for one in courses.series if one.formula.name.strip("[]") in network.species):
            direct.setdefault(one.observable, []).append(one.values[one.censoring == 0])
        return (
            self.fit_options["system_size"] is not None
            or network.system_size != 1
            or network.molecules_per_unit == 1
            or any(not (own % 1).any() for own in map(np.concatenate, direct.values()) if len(own))
        )

    def _paths(
        self,
        unknowns: Unknowns,
        series: list[MeasuredSeries],
        values: ParameterValues,
        times: Floats,
        knows_counts: bool,
    ) -> Floats:
        """Stochastic paths, by time, series and path.

        Coarse steps are safe: a wrong covariance explains independent errors no better, and so raises no
        false alarm.
        """
        step = (times[-1] - self.start) / _STEPS_PER_PATH or None
        options = {**self.fit_options, "method": "sdde", "dt": step, "rtol": None, "atol": None}
        if not knows_counts:
            system = system_of(unknowns.model.with_values(unknowns.in_model(values)))
            amounts = map(system.starting_values(self.start).or_one, map(symbol, system.reacting))
            options["system_size"] = _NOMINAL_MOLECULES / (max(amounts, default=0) or 1)
        with withheld_warnings(), np.errstate(all="ignore"):
            formulas = {one.observable: one.formula for one in series}
            return Population(unknowns, formulas, self.start, options).simulate(values, times, _PATHS).values


def _finite(times: Floats) -> Floats:
    return times[times < math.inf]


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
