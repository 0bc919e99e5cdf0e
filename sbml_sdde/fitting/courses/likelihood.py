"""The objective of a fit to time courses, with the threshold of its intervals and its tests for a lack of fit."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from copy import copy
from functools import lru_cache

import numpy as np
from scipy import special

from ...network.expression import walk
from ...network.numeric import Floats
from ...support.errors import ModelError
from ..measurement_models import LAPLACE, LOG_LAPLACE, MEASUREMENT_MODELS
from ..optimise.bounds import Bounds
from ..optimise.objective import CHI2_THRESHOLD, MISFIT_P_VALUE, Expansion, Misfit, Objective, SearchPoint
from ..optimise.priors import Prior
from .correlation import normal_residuals, replicate_averaging
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses


class Likelihood(Objective):
    def __init__(
        self,
        courses: TimeCourses,
        bounds: Bounds,
        fixed: Mapping[str, float] = {},
        priors: Mapping[str, Prior] = {},
    ) -> None:
        self.courses, self.bounds, self._fixed = courses, bounds, fixed
        self.priors = {name: lru_cache(8)(priors[name].residual) for name in bounds.names if name in priors}
        """For each unknown with a prior, the function from its value to the prior's residual."""
        self.witness: Callable[[list[SearchPoint]], None] | None = None
        """Is told of each point that is evaluated."""
        self._runs_of: Prediction | None = None
        series, estimated = courses.series, set(bounds.names)
        explaining = {node.name for node in walk(*(one.formula for one in series))}
        explaining |= courses.parameters_read
        of_noise = [
            {f"SD of {one.observable}"}
            if one.has_best_sd
            else {node.name for node in walk(*one.arguments)} & estimated - explaining
            for one in series
        ]
        self._noise_parameters = len(set[str]().union(*of_noise))
        """How many SDs, or parameters that only the scatter depends on, are estimated."""
        self._with_unknown_noise = int(courses.by_measurement([*map(bool, of_noise)]).sum())
        """How many measurements have such a scatter."""
        self._mean_parameters = len(estimated & explaining)
        """How many unknowns affect the predicted values."""

    @property
    def estimated(self) -> int:
        """How many numbers a fit estimates: the unknowns, and the SDs that no table or formula gives."""
        return len(self.bounds) + len(self.courses.with_best_sd)

    def require_enough_data(self) -> None:
        if (count := self.courses.rows[-1].stop) < self._mean_parameters + self._noise_parameters:
            sds = f", and {self._noise_parameters} for the SD" * bool(self._noise_parameters)
            raise ModelError(
                f"There are fewer measurements ({count}) than parameters to estimate ({self._mean_parameters}{sds}). "
                "Add data, or estimate fewer."
            )

    def values(self, vector: Floats) -> dict[str, float]:
        return {**self._fixed, **self.bounds.values(vector)}

    def misfit(self, vector: Floats) -> Misfit:
        if self._runs_of:
            prediction = self.courses.without_new_runs(self._runs_of, self.values(vector))
        else:
            prediction = self.courses.predict(self.values(vector), unlimited_work=False)
        of_priors = sum(one(prediction.values[name]) ** 2 for name, one in self.priors.items())
        deviance = of_priors - 2 * self.courses.log_likelihood(prediction, for_descent=True)
        if self.witness:
            self.witness([SearchPoint(vector, deviance)])
        return Misfit(deviance, prediction)

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        _, slopes = self.courses.slopes(here.details, self.bounds.names, for_descent=True)
        stretch = self.bounds.stretch(vector)
        gradient, rows = -slopes.gradient * stretch, slopes.information * stretch
        for name, residual in self.priors.items():
            axis, row = self.bounds.names.index(name), np.zeros(len(vector))
            low, high = (np.clip(vector + step, 0, 1) for step in (-1e-6, 1e-6))
            rise = residual(self.bounds.values(high)[name]) - residual(self.bounds.values(low)[name])
            row[axis] = rise / (high - low)[axis]
            gradient, rows = gradient + residual(here.details.values[name]) * row, np.vstack([rows, row])
        return Expansion(gradient, rows)

    @property
    def axes_of_observables(self) -> list[int]:
        """The unknowns that need no new run, such as scale factors and SDs."""
        return [
            axis for axis, name in enumerate(self.bounds.names) if name not in self.courses.parameters_read
        ]

    def of_observables(self, here: Misfit) -> "Likelihood":
        """The likelihood over the `axes_of_observables` alone, with all else as it is `here`."""
        part = copy(self)
        part.bounds, part.witness = self.bounds.of_axes(self.axes_of_observables), None
        part.priors = {name: one for name, one in self.priors.items() if name in part.bounds.names}
        part._fixed, part._runs_of = here.details.values, here.details
        return part

    def of_early_data(self, fraction: float) -> "Likelihood":
        """The likelihood of the first `fraction` of the measured times, or of more if the unknowns need more.

        Returns `self` if no such part of the data is both smaller and usable.
        """
        times = np.unique(np.concatenate([one.times for one in self.courses.series]))
        last = times[min(max(int(fraction * len(times)), 2 * len(self.bounds) + 2), len(times) - 1)]
        if last == times[-1]:
            return self
        series = [one.picked(one.times <= last) for one in self.courses.series]
        counts = Counter[str]()
        for one in series:
            counts[one.observable] += int((one.censoring == 0).sum())
        series = [
            one
            for one in series
            if len(one.times) and (not one.has_best_sd or counts[one.observable] > len(self.bounds) + 1)
        ]
        if not series:
            return self
        early = copy(self)
        early.courses, early.witness = TimeCourses(self.courses.protocols, series, self.courses.names), None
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
        courses, residuals = self.courses, normal_residuals(self.courses, prediction)
        known = residuals[courses.by_measurement([*map(self._has_known_sd, courses.series)])]
        free = max(len(known) * (1 - self._mean_parameters / len(residuals)), 1)
        if special.chdtrc(free, known @ known) < significance:
            return f"the residuals are {math.sqrt(np.mean(known**2)):.2g} times as large as the SDs"
        for one, rows in zip(courses.series, courses.rows, strict=True):
            means = replicate_averaging(one) @ residuals[rows]
            is_exact = abs(residuals[rows] * prediction.sds[rows]).max() < 10 * courses.least_sd(rows)
            if len(means) < 5 or is_exact or np.mean(means**2) < 0.1:
                continue
            if _trend_p_value(means) < significance:
                return f"the data of '{one.observable}' stay above or below the model for long stretches"
            if _rhythm_p_value(means) < significance:
                return f"the data of '{one.observable}' have a rhythm that the model lacks"
        return ""

    @staticmethod
    def _has_known_sd(series: MeasuredSeries) -> bool:
        """Whether the squared residuals of a series should be 1 on average, with no unknown to see to that."""
        if series.model.name in ("poisson", "binomial"):
            return True
        is_stated = all(
            not node.name or node in series.per_measurement for node in walk(series.arguments[-1])
        )
        return is_stated and series.model not in (
            LAPLACE,
            LOG_LAPLACE,
            MEASUREMENT_MODELS["negative_binomial"],
        )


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
