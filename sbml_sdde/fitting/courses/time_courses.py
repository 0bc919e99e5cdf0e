"""Measured series, and the predictions, residuals and log-likelihood that the deterministic equations give them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...network.expression import TIME, Expr, walk
from ...network.numeric import Floats, StraightLine
from ...solvers.dde.magnifiers import magnified_by
from ...support.errors import SimulationError
from ..optimise.bounds import ParameterValues
from .protocol import ExperimentProtocol, Readings, needs_solver

_LEAST_SD_IN_TOLERANCES = 100
"""The floor of an estimated SD, in units of the solver's tolerance. A closer fit would follow the solver's error.
"""
_SCALES: dict[str, tuple[Any, Any]] = {
    "lin": (np.asarray, np.ones_like),
    "log": (np.log, np.asarray),
    "log10": (np.log10, lambda values: values * math.log(10)),
}
"""For each scale of the noise: the transformation, and the derivative of a value with respect to its transform."""


@dataclass(frozen=True, eq=False)
class MeasuredSeries:
    """The measurements of one formula in one experiment, by rising time."""

    observable: str
    experiment: int
    formula: Expr
    sd: Expr | None
    """The formula of the SD. If None, the constant SD that fits best is used."""
    times: Floats
    values: Floats
    per_measurement: Mapping[Expr, Floats] = field(default_factory=dict)
    """The symbols in the formulas that have their own number for each measurement, such as a stated SD."""
    scale: str = "lin"
    """The scale on which the noise is additive: "lin", "log" or "log10"."""
    is_laplace: bool = False

    def until(self, time: float) -> "MeasuredSeries":
        early = self.times <= time
        per_measurement = {name: values[early] for name, values in self.per_measurement.items()}
        return replace(
            self, times=self.times[early], values=self.values[early], per_measurement=per_measurement
        )

    @cached_property
    def formulas(self) -> StraightLine:
        return StraightLine(
            [self.formula, self.sd or self.formula], lambda node: not node.args or needs_solver(node)
        )

    @cached_property
    def needing_relative_accuracy(self) -> list[Expr]:
        """The formulas whose relative error counts in a residual, however small they are."""
        found = [quantity for node in walk(self.formula) for quantity in magnified_by(node)]
        return found + [self.formula] * (self.scale != "lin") + ([self.sd] if self.sd else [])

    @cached_property
    def on_scale(self) -> Floats:
        return np.asarray(_SCALES[self.scale][0](self.values))


class Prediction(NamedTuple):
    """The model's side of every measurement, with the series one after another."""

    simulated: Floats
    sds: Floats
    residuals: Floats
    """Measured minus simulated, on the scale of the noise and divided by the SD."""
    runs: dict[int, tuple[list[float], Readings]]
    """For each experiment, the parameter values that its run read, and the readings that it gave."""


class TimeCourses:
    def __init__(self, protocols: Sequence[ExperimentProtocol], series: Sequence[MeasuredSeries]) -> None:
        self.series = series
        self.protocols = [
            protocol.with_relative_accuracy(
                formula
                for one in series
                if one.experiment == index
                for formula in one.needing_relative_accuracy
            )
            for index, protocol in enumerate(protocols)
        ]
        self._times = {
            index: np.unique(np.concatenate([one.times for one in series if one.experiment == index]))
            for index in dict.fromkeys(one.experiment for one in series)
        }
        self._points = [self._times[one.experiment].searchsorted(one.times) for one in series]
        ends = np.cumsum([len(one.times) for one in series]).tolist()
        self.rows = [slice(end - len(one.times), end) for end, one in zip(ends, series, strict=True)]
        """For each series, its slice of the arrays of a `Prediction`."""
        self.is_laplace = self.by_measurement([one.is_laplace for one in series])

    def least_sd(self, series: MeasuredSeries) -> float:
        return _LEAST_SD_IN_TOLERANCES * self.protocols[0].rtol * float(abs(series.on_scale).max() or 1)

    def by_measurement(self, by_series: Sequence[Any]) -> Any:
        """Repeats each series' entry once for each of its measurements."""
        return np.repeat(by_series, [len(one.times) for one in self.series])

    def predict(
        self,
        values: ParameterValues,
        earlier: Mapping[int, tuple[list[float], Readings]] = {},
        *,
        unlimited_work: bool = True,
    ) -> Prediction:
        """Simulates the experiments, but reuses each `earlier` run whose parameters have not changed."""
        runs, rests = {}, dict[Any, Any]()
        for index, times in self._times.items():
            key = [values[name] for name in self.protocols[index].parameters_read]
            is_same = index in earlier and earlier[index][0] == key
            runs[index] = (
                earlier[index]
                if is_same
                else (key, self.protocols[index].run(values, times, rests, unlimited_work=unlimited_work))
            )
        simulated, sds, residuals = np.empty((3, self.rows[-1].stop))
        with np.errstate(all="ignore"):
            for one, points, rows in zip(self.series, self._points, self.rows, strict=True):
                known = {TIME: one.times, **one.per_measurement}
                simulated[rows], sds[rows] = _evaluated(one, values, known, runs[one.experiment][1], points)
                misses = one.on_scale - _SCALES[one.scale][0](simulated[rows])
                if one.sd is None:
                    sds[rows] = max(np.sqrt(misses @ misses / len(misses)), self.least_sd(one))
                residuals[rows] = misses / sds[rows]
        return Prediction(simulated, sds, residuals, runs)

    def log_likelihood(self, prediction: Prediction) -> float:
        self.require_defined(prediction)
        sds, residuals = prediction.sds, prediction.residuals
        normal, laplace = residuals**2 / 2 + math.log(2 * math.pi) / 2, abs(residuals) + math.log(2)
        log_jacobian = sum(np.log(_SCALES[one.scale][1](one.values)).sum() for one in self.series)
        return -float((np.where(self.is_laplace, laplace, normal) + np.log(sds)).sum() + log_jacobian)

    def require_defined(self, prediction: Prediction) -> None:
        is_wrong = ~(np.isfinite(prediction.residuals) & (prediction.sds > 0))
        for one, rows in zip(self.series, self.rows, strict=True) if is_wrong.any() else ():
            for row in np.flatnonzero(is_wrong[rows])[:1]:
                raise SimulationError(
                    f"At time {one.times[row]:g} the observable '{one.observable}' is "
                    f"{prediction.simulated[rows][row]:g}, with an SD of {prediction.sds[rows][row]:g}. It must be "
                    f"finite{' and above zero' * (one.scale != 'lin')}, and its SD above zero. Check its formula."
                )

    def curve(
        self, series: MeasuredSeries, values: ParameterValues, readings: Readings, times: Floats
    ) -> Floats | None:
        """The series' formula at any `times`, for a plot. None if it uses a number that differs between
        measurements.
        """
        used = set(walk(series.formula))
        if any(np.ptp(numbers) for name, numbers in series.per_measurement.items() if name in used):
            return None
        known = {TIME: times, **{name: numbers[0] for name, numbers in series.per_measurement.items()}}
        return np.broadcast_to(_evaluated(series, values, known, readings, slice(None))[0], times.shape)


def _evaluated(
    series: MeasuredSeries,
    values: ParameterValues,
    known: Mapping[Expr, Any],
    readings: Readings,
    points: Any,
) -> list[Any]:
    """The series' observable and its SD, at the `points` of the readings."""

    def value(leaf: Expr) -> Any:
        if leaf in readings:
            return readings[leaf][points]
        return known[leaf] if leaf in known else leaf.value if leaf.op == "number" else values[leaf.name]

    return series.formulas(map(value, series.formulas.given))
