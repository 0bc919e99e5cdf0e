"""The data beside the fitted model, ready to be drawn."""

import math
from contextlib import suppress

import numpy as np

from ...network.numeric import Floats
from ...support.errors import SimulationError, withheld_warnings
from ..optimise.bounds import ParameterValues
from ..report.findings import Panel, Trace
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses

_CURVE_POINTS = 600


def course_panels(courses: TimeCourses, prediction: Prediction) -> list[Panel]:
    """One panel for each observable, with a trace for each of its series."""
    curves, traces = _curves(courses, prediction.values), dict[MeasuredSeries, Trace]()
    for one, rows in zip(courses.series, courses.rows, strict=True):
        curve = curves.get(one, (one.times, prediction.simulated[rows]))
        errors, label = _error_bars(one, prediction.sds[rows]), courses.names[one.experiment]
        traces[one] = Trace(
            label, one.times, one.values, errors, prediction.residuals[rows], curve, one.censoring
        )
    firsts = {one.observable: one for one in courses.series}
    return [
        _panel(name, [traces[one] for one in traces if one.observable == name])._replace(
            is_logarithmic=first.model.is_logarithmic
        )
        for name, first in firsts.items()
    ]


def _panel(name: str, traces: list[Trace]) -> Panel:
    """An observable's panel. If it was measured at one time only, the x axis shows experiments in place of times."""
    times = np.concatenate([one.x for one in traces])
    if (times == times[0]).all() and (traces[1:] or times[0] == math.inf):
        placed = [
            one._replace(x=np.full(len(one.x), position), curve=(np.full(1, position), one.curve[1][-1:]))
            for position, one in enumerate(traces)
        ]
        return Panel(f"experiment, at time {times[0]:g}", name, placed, tuple(one.label for one in traces))
    if math.inf not in times:
        return Panel("time", name, traces)
    finite = times[times < math.inf]
    at_rest = finite.max() + (0.15 * np.ptp(finite) or 1)
    moved = [
        one._replace(x=one.x.clip(max=at_rest), curve=(one.curve[0].clip(max=at_rest), one.curve[1]))
        for one in traces
    ]
    return Panel("time (the last is at rest)", name, moved)


def _curves(courses: TimeCourses, values: ParameterValues) -> dict[MeasuredSeries, tuple[Floats, Floats]]:
    """A finely sampled course of the model for each series that can have one."""
    curves = {}
    for index, protocol in enumerate(courses.protocols):
        own = [
            one
            for one in courses.series
            if one.experiment == index and protocol.start < one.times[-1] < math.inf
        ]
        if not own:
            continue
        first = min(one.times[0] for one in own)
        last = max(one.times[-1] for one in own)
        # A long run-in before the first measurement is left out.
        times = np.linspace(max(protocol.start, first - (last - first or math.inf) / 2), last, _CURVE_POINTS)
        times = np.unique(np.concatenate([times, *(one.times for one in own)]))
        with suppress(SimulationError), withheld_warnings():
            for one, curve in courses.curves(index, values, times).items():
                if one in own:
                    shown = times <= one.times[-1]
                    curves[one] = times[shown], curve[shown]
    return curves


def _error_bars(series: MeasuredSeries, sds: Floats) -> Floats:
    if not series.model.is_logarithmic:
        return np.array([sds, sds])
    factors = np.exp(np.minimum(sds, 100))
    return np.asarray(series.values * np.array([1 - 1 / factors, factors - 1]))
