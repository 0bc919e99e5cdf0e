"""The likelihood of time courses, under the deterministic delay equations."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..errors import ModelError, SimulationError
from ..network.expression import TIME, Expr, walk
from ..network.numeric import Floats, StraightLine
from .bounds import Bounds, Values
from .objective import LEVEL, UNLIKELY, Misfit, Objective
from .priors import Prior
from .protocol import Protocol, Readings, needs_solver

_LEAST_SD = 100
"""In units of the solver's tolerance. A closer fit would follow the solver's error."""
_ROUNDED_TIP = 0.01
"""The descent needs a slope where Laplace's density has none."""
_SCALES: dict[str, tuple[Any, Any]] = {
    "lin": (np.asarray, np.ones_like),
    "log": (np.log, np.asarray),
    "log10": (np.log10, lambda values: values * math.log(10)),
}
"""Each with the change of a value per unit of that scale."""


@dataclass(frozen=True, eq=False)
class Series:
    """The measurements of one formula in one experiment, by rising time."""

    observable: str
    experiment: int
    formula: Expr
    sd: Expr | None
    """Without a formula, the best constant is taken."""
    times: Floats
    values: Floats
    given: Mapping[Expr, Floats] = field(default_factory=dict)
    """Symbols of the formulas that have a number for each measurement."""
    scale: str = "lin"
    """On which the noise is added."""
    is_laplace: bool = False

    def until(self, time: float) -> "Series":
        early = self.times <= time
        given = {name: values[early] for name, values in self.given.items()}
        return replace(self, times=self.times[early], values=self.values[early], given=given)

    @cached_property
    def formulas(self) -> StraightLine:
        return StraightLine(
            [self.formula, self.sd or self.formula], lambda node: not node.args or needs_solver(node)
        )

    @cached_property
    def on_scale(self) -> Floats:
        return np.asarray(_SCALES[self.scale][0](self.values))


class Prediction(NamedTuple):
    """By measurement, series after series."""

    simulated: Floats
    sds: Floats
    residuals: Floats
    """In units of the SDs."""
    runs: dict[int, tuple[list[float], Readings]]
    """By experiment, the values that it read and what it gave."""


class TimeCourses:
    def __init__(self, protocols: Sequence[Protocol], series: Sequence[Series]) -> None:
        self.protocols, self.series = protocols, series
        self._times = {
            index: np.unique(np.concatenate([one.times for one in series if one.experiment == index]))
            for index in dict.fromkeys(one.experiment for one in series)
        }
        self._points = [self._times[one.experiment].searchsorted(one.times) for one in series]
        ends = np.cumsum([len(one.times) for one in series]).tolist()
        self.rows = [slice(end - len(one.times), end) for end, one in zip(ends, series, strict=True)]
        self.is_laplace = self.by_measurement([one.is_laplace for one in series])

    def least_sd(self, series: Series) -> float:
        return _LEAST_SD * self.protocols[0].rtol * float(abs(series.on_scale).max() or 1)

    def by_measurement(self, by_series: Sequence[Any]) -> Any:
        return np.repeat(by_series, [len(one.times) for one in self.series])

    def predict(
        self,
        values: Values,
        earlier: Mapping[int, tuple[list[float], Readings]] = {},
        *,
        patient: bool = True,
    ) -> Prediction:
        runs, rests = {}, dict[Any, Any]()
        for index, times in self._times.items():
            key = [values[name] for name in self.protocols[index].reads]
            is_same = index in earlier and earlier[index][0] == key
            runs[index] = (
                earlier[index]
                if is_same
                else (key, self.protocols[index].run(values, times, rests, patient=patient))
            )
        simulated, sds, residuals = np.empty((3, self.rows[-1].stop))
        with np.errstate(all="ignore"):
            for one, points, rows in zip(self.series, self._points, self.rows, strict=True):
                known = {TIME: one.times, **one.given}
                simulated[rows], sds[rows] = _evaluated(one, values, known, runs[one.experiment][1], points)
                misses = one.on_scale - _SCALES[one.scale][0](simulated[rows])
                if one.sd is None:
                    sds[rows] = np.sqrt(misses @ misses / len(misses) + self.least_sd(one) ** 2)
                residuals[rows] = misses / sds[rows]
        return Prediction(simulated, sds, residuals, runs)

    def log_likelihood(self, prediction: Prediction) -> float:
        self.require_defined(prediction)
        sds, residuals = prediction.sds, prediction.residuals
        normal, laplace = residuals**2 / 2 + math.log(2 * math.pi) / 2, abs(residuals) + math.log(2)
        stretch = sum(np.log(_SCALES[one.scale][1](one.values)).sum() for one in self.series)
        return -float((np.where(self.is_laplace, laplace, normal) + np.log(sds)).sum() + stretch)

    def require_defined(self, prediction: Prediction) -> None:
        is_wrong = ~(np.isfinite(prediction.residuals) & (prediction.sds > 0))
        for one, rows in zip(self.series, self.rows, strict=True) if is_wrong.any() else ():
            for row in np.flatnonzero(is_wrong[rows])[:1]:
                raise SimulationError(
                    f"At time {one.times[row]:g} the observable '{one.observable}' is "
                    f"{prediction.simulated[rows][row]:g}, with an SD of {prediction.sds[rows][row]:g}. It must be "
                    f"finite{' and above zero' * (one.scale != 'lin')}, and its SD above zero. Check its formula."
                )

    def curve(self, series: Series, values: Values, readings: Readings, times: Floats) -> Floats | None:
        """The formula at other times, if it means anything there."""
        used = set(walk(series.formula))
        if any(np.ptp(given) for name, given in series.given.items() if name in used):
            return None
        known = {TIME: times, **{name: given[0] for name, given in series.given.items()}}
        return np.broadcast_to(_evaluated(series, values, known, readings, slice(None))[0], times.shape)


def _evaluated(
    series: Series, values: Values, known: Mapping[Expr, Any], readings: Readings, points: Any
) -> list[Any]:
    def value(leaf: Expr) -> Any:
        if leaf in readings:
            return readings[leaf][points]
        return known[leaf] if leaf in known else leaf.value if leaf.op == "number" else values[leaf.name]

    return series.formulas(map(value, series.formulas.given))


class Likelihood(Objective):
    """Time courses as the objective of a fit."""

    def __init__(
        self,
        courses: TimeCourses,
        bounds: Bounds,
        fixed: Mapping[str, float] = {},
        priors: Mapping[str, Prior] = {},
    ) -> None:
        self.bounds, self._fixed, self.precision = bounds, fixed, courses.protocols[0].rtol
        self.priors = {name: lru_cache(8)(priors[name].residual) for name in bounds.names if name in priors}
        """The residual of each."""
        self._use(courses)
        series, estimated = courses.series, set(bounds.names)
        explaining = {node.name for node in walk(*(one.formula for one in series))}
        explaining.update(*(one.reads for one in courses.protocols))
        of_noise = [
            {node.name for node in walk(one.sd)} & estimated - explaining if one.sd else {one}
            for one in series
        ]
        self._noise_parameters = len(set[object]().union(*of_noise))
        self._with_unknown_noise = int(courses.by_measurement([*map(bool, of_noise)]).sum())
        self._unknowns = len(estimated & explaining)

    def require_enough_data(self) -> None:
        if (count := self.courses.rows[-1].stop) < self._unknowns + self._noise_parameters:
            sds = f", and {self._noise_parameters} for the SD" * bool(self._noise_parameters)
            raise ModelError(
                f"There are fewer measurements ({count}) than parameters to estimate ({self._unknowns}{sds}). "
                "Add data, or estimate fewer."
            )

    def _use(self, courses: TimeCourses) -> None:
        self.courses = courses
        self._has_moving_sd = courses.by_measurement(
            [
                one.sd is None or any(node.name and node not in one.given for node in walk(one.sd))
                for one in courses.series
            ]
        )

    def values(self, place: Floats) -> dict[str, float]:
        return {**self._fixed, **self.bounds.values(place)}

    def misfit(self, place: Floats, earlier: Misfit | None = None) -> Misfit:
        values = self.values(place)
        prediction = self.courses.predict(values, earlier.runs if earlier else {}, patient=False)
        self.courses.require_defined(prediction)
        residuals = prediction.residuals
        if self.courses.is_laplace.any():
            rounded = np.sqrt(2 * (np.hypot(residuals, _ROUNDED_TIP) - _ROUNDED_TIP)) * np.sign(residuals)
            residuals = np.where(self.courses.is_laplace, rounded, residuals)
        if self.priors:
            residuals = np.append(residuals, [one(values[name]) for name, one in self.priors.items()])
        return Misfit(residuals, np.log(prediction.sds[self._has_moving_sd]), prediction.runs)

    def early(self, share: float) -> "Likelihood":
        """Of that share of the measured times, but of enough to pin each parameter down."""
        times = np.unique(np.concatenate([one.times for one in self.courses.series]))
        last = times[min(max(int(share * len(times)), 2 * len(self.bounds) + 2), len(times) - 1)]
        if last == times[-1]:
            return self
        series = [one.until(last) for one in self.courses.series]
        if not (
            series := [one for one in series if len(one.times) > (0 if one.sd else len(self.bounds) + 1)]
        ):
            return self
        early = copy(self)
        early._use(TimeCourses(self.courses.protocols, series))
        return early

    @property
    def level(self) -> float:
        """How far the deviance rises at the ends of a 95% interval.

        SDs that are estimated from the same data come out too small. Then it is the level of the F test, which is
        exact for a linear model with one SD. Each further SD costs about two more degrees of freedom.
        """
        count = self._with_unknown_noise
        if not count:
            return LEVEL
        spent = self._unknowns * count / self.courses.rows[-1].stop + 2 * (self._noise_parameters - 1)
        free = max(count - spent, 1)
        return count * math.log1p(special.fdtri(1, free, 0.95) / free)

    def shortcoming(self, prediction: Prediction) -> str:
        """How the residuals differ from noise, if they clearly do."""
        courses = self.courses
        residuals = prediction.residuals
        known = residuals[~(self._has_moving_sd | courses.is_laplace)]
        free = max(len(known) * (1 - self._unknowns / len(residuals)), 1)
        if special.chdtrc(free, known @ known) < UNLIKELY:
            return f"the residuals are {math.sqrt(np.mean(known**2)):.2g} times as large as the SDs"
        for one, rows in zip(courses.series, courses.rows, strict=True):
            _, places, counts = np.unique(one.times, return_inverse=True, return_counts=True)
            means = np.bincount(places, residuals[rows]) / np.sqrt(counts)
            is_exact = abs(residuals[rows] * prediction.sds[rows]).max() < 10 * courses.least_sd(one)
            power = np.mean(means**2)
            # Neighbours agree by more than 3.3 SDs of what chance gives.
            if power > 0.1 and not is_exact and means[1:] @ means[:-1] > 3.3 * power * math.sqrt(len(means)):
                return f"the data of '{one.observable}' stay above or below the model for long stretches"
        return ""
