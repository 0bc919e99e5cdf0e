"""The data beside the fitted model, ready to be drawn."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...network.numeric import Floats
from ...support.errors import SimulationError, withheld_warnings
from ..cells.distance import MomentDistance
from ..cells.population import SimulatedCells
from ..courses.time_courses import MeasuredSeries, Prediction, TimeCourses
from ..optimise.bounds import ParameterValues
from .findings import Panel, Trace

_CURVE_POINTS = 600
_MARKS_PER_DISTRIBUTION = 24
"""The most points at which a measured distribution function is drawn."""


def course_panels(
    courses: TimeCourses, values: ParameterValues, prediction: Prediction, experiments: Sequence[str]
) -> list[Panel]:
    """One panel for each observable, with a trace for each of its series."""
    curves, traces = _curves(courses, values), dict[MeasuredSeries, Trace]()
    for one, rows in zip(courses.series, courses.rows, strict=True):
        curve = curves.get(one, (one.times, prediction.simulated[rows]))
        errors, label = _error_bars(one, prediction.sds[rows]), experiments[one.experiment]
        traces[one] = Trace(label, one.times, one.values, errors, prediction.residuals[rows], curve)
    firsts = {one.observable: one for one in courses.series}
    return [
        _panel(name, [traces[one] for one in traces if one.observable == name])._replace(
            is_logarithmic=first.scale != "lin"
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
            readings = protocol.run(values, times, {}, unlimited_work=True)
            for one in own:
                if (curve := courses.curve(one, values, readings, times)) is not None:
                    shown = times <= one.times[-1]
                    curves[one] = times[shown], curve[shown]
    return curves


def _error_bars(series: MeasuredSeries, sds: Floats) -> Floats:
    if series.scale == "lin":
        return np.array([sds, sds])
    factors = np.exp(np.minimum(sds, 100) * (math.log(10) if series.scale == "log10" else 1))
    return np.asarray(series.values * np.array([1 - 1 / factors, factors - 1]))


def cell_panels(distance: MomentDistance, simulation: SimulatedCells) -> list[Panel]:
    """One panel for each observable, with the measured and the simulated distribution function at each time."""
    panels = []
    for row, name in enumerate(distance.names):
        traces = []
        for snapshot, paths in zip(distance.snapshots, simulation.values, strict=True):
            if row in snapshot.measured:
                measured, simulated = snapshot.measured[row], np.sort(paths[row])
                marks = np.unique(
                    np.quantile(
                        measured, np.linspace(0.01, 0.99, _MARKS_PER_DISTRIBUTION), method="inverted_cdf"
                    )
                )
                grid = np.unique(
                    np.quantile(simulated, np.linspace(0.002, 0.998, 200), method="inverted_cdf")
                )
                found, expected = _empirical_cdf(measured, marks), _empirical_cdf(simulated, marks)
                sds = np.sqrt((expected * (1 - expected) + 1 / len(measured)) / len(measured))
                curve = grid, _empirical_cdf(simulated, grid)
                traces.append(
                    Trace(
                        f"time {snapshot.time:g}",
                        marks,
                        found,
                        np.array([sds, sds]),
                        (found - expected) / sds,
                        curve,
                    )
                )
        panels.append(Panel(name, "share of cells up to there", traces))
    return panels


def _empirical_cdf(ordered: Floats, limits: Floats) -> Floats:
    return np.asarray(ordered.searchsorted(limits, "right") / len(ordered))
