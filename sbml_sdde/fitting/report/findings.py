"""What a fit found, as plain numbers and sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas

from ...model.model import Model
from ...network.numeric import Floats
from ..optimise.bounds import Bounds
from ..optimise.objective import SearchPoint
from ..optimise.profiles import Profiles

TOO_NARROW = (
    "So the intervals are too narrow. Look at plot(): the model may lack something, "
    "or the bounds be too tight."
)

STILL_MOVING = (
    "The intervals still moved as simulations were added, so they are rough. Raise `paths`, "
    "or narrow the bounds."
)


class SampledLogLikelihood(float):
    """A log-likelihood that comes from random simulations."""

    sampling_error: float
    """Its SD over seeds."""
    estimated_by: str
    """What was simulated, in words."""

    def __new__(
        cls, value: float, sampling_error: float = 0, estimated_by: str = ""
    ) -> "SampledLogLikelihood":
        number = super().__new__(cls, value)
        number.sampling_error, number.estimated_by = sampling_error, estimated_by
        return number


class Estimate(NamedTuple):
    value: float
    bounds: tuple[float, float]
    interval: tuple[float, float] | None = None
    profile: Floats = np.empty((2, 0))
    """Two rows: values of the parameter, and how far the log-likelihood at each is below its maximum."""
    has_gap: bool = False
    """Whether the interval spans values that fit clearly worse, between separate ranges that fit well."""
    plateau: tuple[float, float] | None = None
    """The range over which the profile is flat, if that is much of the interval."""

    @property
    def remark(self) -> str:
        reached = [
            side
            for side, end, bound in zip(
                ("lower", "upper"), self.interval or (math.nan,) * 2, self.bounds, strict=True
            )
            if end == bound
        ]
        if len(reached) == 2:
            return "not identifiable"
        if self.value in self.bounds:
            side = "lower" if self.value == self.bounds[0] else "upper"
            return f"at its {side} bound" + ", and not identifiable" * bool(reached)
        if reached:
            return f"not identifiable: its interval reaches the {reached[0]} bound"
        return "its interval has separate ranges" if self.has_gap else "not identifiable" * bool(self.plateau)


class Trace(NamedTuple):
    """One series of measurements in a plot, with the model's curve through them."""

    label: str
    x: Floats
    measured: Floats
    errors: Floats
    """The lengths of the error bars, in two rows: below and above."""
    residuals: Floats
    curve: tuple[Floats, Floats]
    censoring: Any = 0
    """Below zero where a measurement is an upper limit, and above zero where it is a lower one."""
    bands: tuple[Floats, ...] = ()
    """For a tracked series, the low and high ends at each `x`: of the next measurement, and then of the `curve`."""


class Panel(NamedTuple):
    """The plot of one observable."""

    x_label: str
    y_label: str
    traces: list[Trace]
    ticks: tuple[str, ...] = ()
    """The names of the experiments, if the x axis shows those in place of times."""
    is_logarithmic: bool = False
    title: str = ""
    """The conditions of the panel's group, if each group has its own."""
    bar_width: float = 0
    """For a histogram, the width of its bars. Its one trace has their middles, and the cells found and expected."""


class FitFindings(NamedTuple):
    model: Model
    method: str
    seed: int
    estimates: Mapping[str, Estimate]
    log_likelihood: float
    interval_drop: float
    """How far the log-likelihood falls at the ends of an interval."""
    data: str
    """A phrase for the report that says what was fitted, such as "32 measurements of M and P"."""
    objective: str
    """A phrase for the report that says how, such as "maximum likelihood"."""
    sds: Mapping[str, float]
    """The estimated SD of each observable that had none stated."""
    panels: list[Panel]
    estimated: int
    """How many numbers were estimated: the unknowns, and the `sds`."""
    starts: pandas.DataFrame
    inference: Any
    """The `Inference` from which a posterior is drawn."""
    doubts: tuple[str, ...] = ()
    sampling_error: float | None = None
    """The standard error of `log_likelihood`, if that comes from random simulations."""
    estimated_by: str = ""
    """A phrase that says what the estimates rest on, if that is not the `objective`."""

    @property
    def aic(self) -> float:
        return 2 * (self.estimated - self.log_likelihood)


def starts_table(
    bounds: Bounds, ends: Sequence[SearchPoint], best: SearchPoint, log_likelihood: float
) -> pandas.DataFrame:
    """Where each start of a search ended, best first. The index counts the starts in the order of their making.

    A deviance may have priors or a constant in it, so the ends are measured from `best`, which has `log_likelihood`.
    """
    table = pandas.DataFrame(
        [bounds.numbers(one.vector) for one in ends],
        pandas.RangeIndex(1, len(ends) + 1, name="start"),
        bounds.names,
    )
    table.insert(
        0,
        "log_likelihood",
        [log_likelihood - (one.deviance - best.deviance) / 2 for one in ends],
        allow_duplicates=True,
    )
    return table.iloc[np.argsort([one.deviance for one in ends], kind="stable")]


def estimates_of(bounds: Bounds, profiles: Profiles) -> dict[str, Estimate]:
    return {name: _estimate(bounds, profiles, axis) for axis, name in enumerate(bounds.names)}


def _estimate(bounds: Bounds, profiles: Profiles, axis: int) -> Estimate:
    def value_at(coordinate: float) -> float:
        return bounds.numbers(np.full(len(bounds), coordinate)).item(axis)

    best, points = profiles.best, profiles.points.get(axis)
    if not points:
        return Estimate(value_at(best.vector[axis]), (value_at(0), value_at(1)))
    (low, high), flat = profiles.interval(axis), profiles.plateau(axis)
    return Estimate(
        value_at(best.vector[axis]),
        (value_at(0), value_at(1)),
        (value_at(low), value_at(high)),
        np.array(
            [(value_at(one.vector[axis]), max(one.deviance - best.deviance, 0) / 2) for one in points]
        ).T,
        profiles.has_gap(axis),
        flat and (value_at(flat[0]), value_at(flat[1])),
    )


def doubts_of(estimates: Mapping[str, Estimate]) -> list[str]:
    """A warning for each estimate that the data do not pin down, with what to do about it."""
    doubts = []
    for name, one in estimates.items():
        (low, high), (lowest, highest) = one.interval or (math.nan, math.nan), one.bounds
        if len(failed := one.profile[0, np.isinf(one.profile[1])]) and (low == lowest or high == highest):
            doubts.append(
                f"The model fails at {name}={failed[0]:.3g}, where it would still fit. "
                f"So the interval of '{name}' runs "
                "on to its bound. Narrow the bounds to values that can be run."
            )
        elif (low, high) == one.bounds:
            doubts.append(
                f"'{name}' is not identifiable: every value from {low:g} to {high:g} fits about as well. Fix it, widen "
                "its bounds, or measure something that depends on it."
            )
        elif one.value in one.bounds or low == lowest or high == highest:
            side, bound = ("lower", lowest) if lowest in (one.value, low) else ("upper", highest)
            said = f"below {high:.3g}" if side == "lower" else f"above {low:.3g}"
            what = (
                f"ends at its {side} bound, {bound:g}"
                if one.value == bound
                else f"fits well up to its {side} bound, {bound:g}"
            )
            rest = f", and is not identifiable: the fit only shows that it is {said}" * bool(one.interval)
            doubts.append(f"'{name}' {what}{rest}. If it could lie beyond, widen the bounds.")
        elif one.has_gap:
            doubts.append(
                f"Separate ranges of '{name}' fit about as well, and its interval spans them. Look at its profile."
            )
        elif one.plateau:
            doubts.append(
                f"'{name}' is not identifiable: values from {one.plateau[0]:.3g} to {one.plateau[1]:.3g} fit equally "
                "well. Another unknown can make up for it, or the measurements are too far apart."
            )
    return doubts
