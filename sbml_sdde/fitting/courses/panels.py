"""The data beside the fitted model, ready to be drawn."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from ...network.numeric import Floats
from ...support.errors import SimulationError, withheld_warnings
from ...tables.measurements import GroupName
from ..optimise.bounds import ParameterValues
from ..report.findings import Panel, Trace
from .series import MeasuredSeries
from .time_courses import Prediction, TimeCourses

_CURVE_POINTS = 600
_MOST_PANELS = 24
"""With more series than a figure has room for, the groups of each observable share a panel."""
_WIDEST_LINEAR_AXIS = 30
"""Doses that span a larger factor are placed by their logarithms."""


def course_panels(courses: TimeCourses, prediction: Prediction) -> list[Panel]:
    """A panel for each observable and group of a table. The experiments of a PEtab problem share their observable's."""
    curves, traces = _curves(courses, prediction.values), dict[str, list[Trace]]()
    for one, rows in zip(courses.series, courses.rows, strict=True):
        x, y = one.times, prediction.simulated[rows]
        if one in curves:
            x, y = (
                np.append(dense, own[x == math.inf][:1])
                for dense, own in zip(curves[one], (x, y), strict=True)
            )
        errors, label = _error_bars(one, prediction.sds[rows]), courses.names[one.experiment]
        traces.setdefault(one.observable, []).append(
            Trace(label, one.times, one.values, errors, prediction.residuals[rows], (x, y), one.censoring)
        )
    are_groups = all(isinstance(one, GroupName) for one in courses.names)
    responses = {name for name, own in traces.items() if are_groups and _is_dose_response(own)}
    has_room = sum(1 if name in responses else len(own) for name, own in traces.items()) <= _MOST_PANELS
    logarithmic, panels = {one.observable for one in courses.series if one.model.is_logarithmic}, []
    for name, own in traces.items():
        if name in responses:
            made = [_dose_response_panel(name, own)]
        elif are_groups and has_room:
            made = [_panel(name, [one])._replace(title=str(one.label)) for one in own]
        else:
            made = [_panel(name, own)]
        panels += [one._replace(is_logarithmic=name in logarithmic) for one in made]
    return panels


def _panel(name: str, traces: list[Trace]) -> Panel:
    """An observable's panel. If it was measured at one time only, the x axis shows experiments in place of times."""
    times = np.concatenate([one.x for one in traces])
    if (times == times[0]).all() and (traces[1:] or times[0] == math.inf):
        placed = [
            one._replace(x=np.full(len(one.x), position), curve=(np.full(1, position), one.curve[1][-1:]))
            for position, one in enumerate(traces)
        ]
        x_label = "experiment, " * bool(traces[1:]) + _when(times[0])
        return Panel(x_label, name, placed, tuple(one.label for one in traces))
    if math.inf not in times:
        return Panel("time", name, traces)
    finite = times[times < math.inf]
    at_rest = finite.max() + (0.15 * np.ptp(finite) or 1)
    moved = [
        one._replace(x=one.x.clip(max=at_rest), curve=(one.curve[0].clip(max=at_rest), one.curve[1]))
        for one in traces
    ]
    return Panel("time (the last is at rest)", name, moved)


def _when(time: float) -> str:
    return "at rest" if time == math.inf else f"at time {time:g}"


def _is_dose_response(traces: list[Trace]) -> bool:
    """Whether each of several groups was measured at one time only."""
    return len(traces) > 1 and all(one.x[0] == one.x[-1] for one in traces)


def _dose_response_panel(name: str, traces: list[Trace]) -> Panel:
    """The observable against the condition with the most values. Each time and other condition has its own trace."""
    groups = [cast(GroupName, one.label).conditions for one in traces]
    dose = max(groups[0], key=lambda key: len({one[key] for one in groups}))
    x_label, places = _dose_axis(dose, np.array([one[dose] for one in groups]))
    alike = dict[str, list[tuple[float, Trace]]]()
    for place, conditions, one in zip(places, groups, traces, strict=True):
        others = GroupName({key: value for key, value in conditions.items() if key != dose})
        alike.setdefault(", ".join(filter(None, [others, _when(one.x[0])])), []).append((place, one))
    joined = [_joined(label, *zip(*own, strict=True)) for label, own in alike.items()]
    return Panel(x_label, name, joined, title="" if joined[1:] else joined[0].label)


def _dose_axis(name: str, doses: Floats) -> tuple[str, Floats]:
    """The label of the axis, and the place of each dose on it. Among logarithms, zero lies left of the lowest dose."""
    positive = doses[doses > 0]
    if doses.min() < 0 or not len(positive) or positive.max() <= _WIDEST_LINEAR_AXIS * positive.min():
        return name, doses
    of_zero = math.floor(math.log10(positive.min()) - 0.5)
    remark = f" (0 is drawn at {of_zero})" * (len(positive) < len(doses))
    return f"log10 of {name}{remark}", np.log10(np.maximum(doses, 10.0**of_zero))


def _joined(label: str, places: Sequence[float], traces: Sequence[Trace]) -> Trace:
    """One trace of groups that each have one place on the x axis, in rising order."""
    measured, errors, residuals, censoring = (
        np.hstack([getattr(one, part) for one in traces])
        for part in ("measured", "errors", "residuals", "censoring")
    )
    x, curve = (
        np.repeat(places, [len(one.x) for one in traces]),
        np.array([one.curve[1][-1] for one in traces]),
    )
    return Trace(label, x, measured, errors, residuals, (np.array(places), curve), censoring)


def _curves(courses: TimeCourses, values: ParameterValues) -> dict[MeasuredSeries, tuple[Floats, Floats]]:
    """A finely sampled course of the model for each series that can have one, up to its last finite time."""
    curves = {}
    for index, protocol in enumerate(courses.protocols):
        finite = {one: one.times[one.times < math.inf] for one in courses.series if one.experiment == index}
        own = {one: times for one, times in finite.items() if len(times) and times[-1] > protocol.start}
        if not own:
            continue
        measured = np.concatenate([*own.values()])
        first, last = measured.min(), measured.max()
        # A long run-in before the first measurement is left out.
        times = np.linspace(max(protocol.start, first - (last - first or math.inf) / 2), last, _CURVE_POINTS)
        times = np.union1d(times, measured)
        with suppress(SimulationError), withheld_warnings():
            for one, curve in courses.curves(index, values, times).items():
                if one in own:
                    shown = times <= own[one][-1]
                    curves[one] = times[shown], curve[shown]
    return curves


def _error_bars(series: MeasuredSeries, sds: Floats) -> Floats:
    """One spread to each side of a measurement, on its model's scale. That of a count stops at zero."""
    if series.model.is_count:
        return np.array([np.minimum(sds, series.values), sds])
    if not series.model.is_logarithmic:
        return np.array([sds, sds])
    factors = np.exp(np.minimum(sds, 100))
    return np.asarray(series.values * np.array([1 - 1 / factors, factors - 1]))
