"""The data beside the fitted model, ready to be drawn."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..errors import SimulationError, withheld_warnings
from ..network.numeric import Floats
from .bounds import Values
from .cells import Cells, Simulation
from .findings import Panel, Trace
from .time_courses import Prediction, Series, TimeCourses

_CURVE_POINTS, _MARKS = 600, 24


def course_panels(
    courses: TimeCourses, values: Values, prediction: Prediction, experiments: Sequence[str]
) -> list[Panel]:
    """One for each observable. If it was measured at one time only, experiments take the place of times."""
    panels, curves = [], _curves(courses, values)
    for name in dict.fromkeys(one.observable for one in courses.series):
        own = [
            (one, rows)
            for one, rows in zip(courses.series, courses.rows, strict=True)
            if one.observable == name
        ]
        times = np.concatenate([one.times for one, _ in own])
        by_experiment = (times == times[0]).all() and (len(own) > 1 or times[0] == math.inf)
        at_rest = 1.15 * max(times[times < math.inf], default=0) or 1
        traces = []
        for place, (one, rows) in enumerate(own):
            x = (
                np.full(len(one.times), float(place))
                if by_experiment
                else np.minimum(one.times, max(at_rest, times[times < math.inf].max(initial=0)))
            )
            curve = curves.get(one) if not by_experiment else None
            errors = _errors(one, prediction.sds[rows])
            traces.append(
                Trace(
                    experiments[one.experiment],
                    x,
                    one.values,
                    errors,
                    prediction.residuals[rows],
                    curve or (x, prediction.simulated[rows]),
                )
            )
        ticks = tuple(trace.label for trace in traces) * bool(by_experiment)
        label = (
            f"experiment, at time {times[0]:g}"
            if by_experiment
            else "time (the last is at rest)"
            if math.inf in times
            else "time"
        )
        panels.append(Panel(label, name, traces, ticks, own[0][0].scale != "lin"))
    return panels


def _curves(courses: TimeCourses, values: Values) -> dict[Series, tuple[Floats, Floats]]:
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
        with suppress(SimulationError), withheld_warnings():
            readings = protocol.run(values, times, {}, patient=True)
            for one in own:
                if (curve := courses.curve(one, values, readings, times)) is not None:
                    shown = times <= one.times[-1]
                    curves[one] = times[shown], curve[shown]
    return curves


def _errors(series: Series, sds: Floats) -> Floats:
    if series.scale == "lin":
        return np.array([sds, sds])
    factors = np.exp(np.minimum(sds, 100) * (math.log(10) if series.scale == "log10" else 1))
    return np.asarray(series.values * np.array([1 - 1 / factors, factors - 1]))


def cell_panels(cells: Cells, simulation: Simulation) -> list[Panel]:
    """For each observable and time, the share of cells up to each value."""
    panels = []
    for row, name in enumerate(cells.names):
        traces = []
        for snapshot, paths in zip(cells.snapshots, simulation.cells, strict=True):
            if row in snapshot.measured:
                measured, simulated = snapshot.measured[row], np.sort(paths[row])
                marks = np.unique(
                    np.quantile(measured, np.linspace(0.01, 0.99, _MARKS), method="inverted_cdf")
                )
                grid = np.unique(
                    np.quantile(simulated, np.linspace(0.002, 0.998, 200), method="inverted_cdf")
                )
                found, expected = _share(measured, marks), _share(simulated, marks)
                sds = np.sqrt((expected * (1 - expected) + 1 / len(measured)) / len(measured))
                curve = grid, _share(simulated, grid)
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


def _share(ordered: Floats, limits: Floats) -> Floats:
    return np.asarray(ordered.searchsorted(limits, "right") / len(ordered))
