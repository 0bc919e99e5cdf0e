"""The objective of a fit to time courses, with the threshold of its intervals and its tests for a lack of fit."""

import math
from collections.abc import Mapping
from copy import copy
from functools import lru_cache

import numpy as np
from scipy import special

from ...network.expression import ONE, walk
from ...network.numeric import Floats
from ...support.errors import ModelError
from ..optimise.bounds import Bounds
from ..optimise.objective import CHI2_THRESHOLD, MISFIT_P_VALUE, Misfit, Objective
from ..optimise.priors import Prior
from .time_courses import Prediction, TimeCourses

_LAPLACE_ROUNDING = 0.01
"""The width, in SDs, over which the tip of the Laplace density is rounded, since the descent needs a derivative."""


class Likelihood(Objective):
    def __init__(
        self,
        courses: TimeCourses,
        bounds: Bounds,
        fixed: Mapping[str, float] = {},
        priors: Mapping[str, Prior] = {},
    ) -> None:
        self.bounds, self._fixed, self.precision = bounds, fixed, courses.protocols[0].rtol
        self.priors = {name: lru_cache(8)(priors[name].residual) for name in bounds.names if name in priors}
        """For each unknown with a prior, the function from its value to the prior's residual."""
        self._set_courses(courses)
        series, estimated = courses.series, set(bounds.names)
        explaining = {node.name for node in walk(*(one.formula for one in series))}
        explaining.update(*(one.parameters_read for one in courses.protocols))
        of_noise = [
            {node.name for node in walk(one.sd)} & estimated - explaining if one.sd else {one}
            for one in series
        ]
        self._noise_parameters = len(set[object]().union(*of_noise))
        """How many SDs, or parameters that only SDs depend on, are estimated."""
        self._with_unknown_noise = int(courses.by_measurement([*map(bool, of_noise)]).sum())
        """How many measurements have such an SD."""
        self._mean_parameters = len(estimated & explaining)
        """How many unknowns affect the predicted values."""

    def require_enough_data(self) -> None:
        if (count := self.courses.rows[-1].stop) < self._mean_parameters + self._noise_parameters:
            sds = f", and {self._noise_parameters} for the SD" * bool(self._noise_parameters)
            raise ModelError(
                f"There are fewer measurements ({count}) than parameters to estimate ({self._mean_parameters}{sds}). "
                "Add data, or estimate fewer."
            )

    def _set_courses(self, courses: TimeCourses) -> None:
        self.courses = courses
        self._has_profiled_sd = courses.by_measurement([one.sd is None for one in courses.series])
        self._has_computed_sd = courses.by_measurement(
            [
                any(node.name and node not in one.per_measurement for node in walk(one.sd or ONE))
                for one in courses.series
            ]
        )

    def values(self, vector: Floats) -> dict[str, float]:
        return {**self._fixed, **self.bounds.values(vector)}

    def misfit(self, vector: Floats, earlier: Misfit | None = None) -> Misfit:
        values = self.values(vector)
        prediction = self.courses.predict(values, earlier.runs if earlier else {}, unlimited_work=False)
        self.courses.require_defined(prediction)
        residuals = prediction.residuals
        if self.courses.is_laplace.any():
            rounded = np.sqrt(2 * (np.hypot(residuals, _LAPLACE_ROUNDING) - _LAPLACE_ROUNDING)) * np.sign(
                residuals
            )
            residuals = np.where(self.courses.is_laplace, rounded, residuals)
        if self.priors:
            residuals = np.append(residuals, [one(values[name]) for name, one in self.priors.items()])
        profiled_sds = np.append(
            np.where(self._has_profiled_sd, prediction.sds, 1), np.ones(len(self.priors))
        )
        return Misfit(residuals, np.log(prediction.sds[self._has_computed_sd]), profiled_sds, prediction.runs)

    def of_early_data(self, fraction: float) -> "Likelihood":
        """The likelihood of the first `fraction` of the measured times, or of more if the unknowns need more.

        Returns `self` if no such part of the data is both smaller and usable.
        """
        times = np.unique(np.concatenate([one.times for one in self.courses.series]))
        last = times[min(max(int(fraction * len(times)), 2 * len(self.bounds) + 2), len(times) - 1)]
        if last == times[-1]:
            return self
        series = [one.until(last) for one in self.courses.series]
        if not (
            series := [one for one in series if len(one.times) > (0 if one.sd else len(self.bounds) + 1)]
        ):
            return self
        early = copy(self)
        early._set_courses(TimeCourses(self.courses.protocols, series))
        return early

    @property
    def threshold(self) -> float:
        """How far the deviance rises at the ends of a 95% interval.

        SDs that are estimated from the same data come out too small. The threshold is then that of the F
        test, which is exact for a linear model with one SD. Each further SD costs about two more degrees of
        freedom.
        """
        count = self._with_unknown_noise
        if not count:
            return CHI2_THRESHOLD
        spent = self._mean_parameters * count / self.courses.rows[-1].stop + 2 * (self._noise_parameters - 1)
        free = max(count - spent, 1)
        return count * math.log1p(special.fdtri(1, free, 0.95) / free)

    def lack_of_fit(self, prediction: Prediction, significance: float = MISFIT_P_VALUE) -> str:
        """Says how the residuals differ from noise, by the first test that is significant. Empty if none is."""
        courses = self.courses
        residuals = prediction.residuals
        known = residuals[~(self._has_profiled_sd | self._has_computed_sd | courses.is_laplace)]
        free = max(len(known) * (1 - self._mean_parameters / len(residuals)), 1)
        if special.chdtrc(free, known @ known) < significance:
            return f"the residuals are {math.sqrt(np.mean(known**2)):.2g} times as large as the SDs"
        for one, rows in zip(courses.series, courses.rows, strict=True):
            _, time_indices, counts = np.unique(one.times, return_inverse=True, return_counts=True)
            means = np.bincount(time_indices, residuals[rows]) / np.sqrt(counts)
            is_exact = abs(residuals[rows] * prediction.sds[rows]).max() < 10 * courses.least_sd(one)
            if len(means) < 5 or is_exact or np.mean(means**2) < 0.1:
                continue
            if _trend_p_value(means) < significance:
                return f"the data of '{one.observable}' stay above or below the model for long stretches"
            if _rhythm_p_value(means) < significance:
                return f"the data of '{one.observable}' have a rhythm that the model lacks"
        return ""


def _trend_p_value(residuals: Floats) -> float:
    """The Durbin-Watson test, with its null distribution approximated by a beta distribution of equal variance."""
    count = len(residuals)
    shape = ((count**2 - 1) / (count - 2) - 1) / 2
    roughness = np.sum(np.diff(residuals) ** 2) / (residuals @ residuals) * count / (count - 1)
    return float(special.betainc(shape, shape, min(roughness / 4, 1)))


def _rhythm_p_value(residuals: Floats) -> float:
    """Fisher's test of the periodogram's peak, on a fourfold finer grid of frequencies without its two ends."""
    count = len(residuals)
    share = 2 * abs(np.fft.rfft(residuals, 4 * count)[4:-4]).max() ** 2 / (count * (residuals @ residuals))
    return float(3 * count * max(1 - share, 0.1) ** (count / 2 - 1))
