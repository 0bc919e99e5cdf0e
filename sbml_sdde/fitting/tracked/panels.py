"""Tracked series within the bands of the filter, ready to be drawn; and what their residuals say of the model."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, ndtr

from ...network.numeric import Floats
from ..data.tracks import Cohort, in_natural_order
from ..optimise.objective import MISFIT_P_VALUE
from ..report.findings import Panel, Trace
from .scores import Filtered

_MOST_TRACKS = 6
"""Of more tracks, only the first few get panels, and a last panel has the measurements of all."""
_LEAST_MISFIT = 0.1
"""Residuals whose mean, SD or correlation is off by less do no harm, however many there are."""


class TrackTrace(NamedTuple):
    """One observable in one track."""

    track: str
    observable: str
    trace: Trace


def traces_of(cohort: Cohort, filtered: Filtered) -> Iterator[TrackTrace]:
    times = np.array([one.time for one in cohort.slots])
    names = np.array([one.observable for one in cohort.slots])
    for row, track in enumerate(cohort.tracks):
        for name in dict.fromkeys(one.observable for one in track.slots):
            own = (names == name) & ~np.isnan(cohort.values[row])
            x, (low, median, high) = times[own], filtered.level[:, row, own]
            measured = cohort.values[row, own], np.zeros((2, len(x))), filtered.residuals[row, own]
            bands = filtered.expected[:, row, own], np.array([low, high])
            yield TrackTrace(
                track.name, name, Trace("", x, *measured, (x, median), cohort.censoring[row, own], bands)
            )


def tracked_panels(traces: list[TrackTrace]) -> list[Panel]:
    traces = sorted(traces, key=lambda one: (one.observable, in_natural_order(one.track)))
    panels = []
    for name in dict.fromkeys(one.observable for one in traces):
        own = [one for one in traces if one.observable == name]
        shown = own[: _MOST_TRACKS - (len(own) > _MOST_TRACKS)]
        panels += [Panel("time", name, [one.trace], title=one.track) for one in shown]
        if len(shown) < len(own):
            x, measured, errors, residuals, censoring = (
                np.hstack([getattr(one.trace, part) for one in own])
                for part in ("x", "measured", "errors", "residuals", "censoring")
            )
            everything = Trace("", x, measured, errors, residuals, (x[:0], x[:0]), censoring)
            panels.append(Panel("time", name, [everything], title=f"all {len(own):,} series"))
    return panels


def lack_of_fit(traces: list[TrackTrace]) -> str:
    """Says how the one-step residuals differ from independent noise, by the first test that is significant."""
    for name in dict.fromkeys(one.observable for one in traces):
        series = [
            one.trace.residuals[~np.isnan(one.trace.residuals)] for one in traces if one.observable == name
        ]
        every, pairs = np.concatenate(series), np.concatenate([one[1:] * one[:-1] for one in series])
        if len(every) < 5:
            continue
        size, subject = math.sqrt(np.mean(every**2)), f"the one-step residuals of '{name}'"
        if _is_off(every):
            return f"{subject} are {'above' if every.mean() > 0 else 'below'} zero on average"
        if (
            abs(size - 1) > _LEAST_MISFIT
            and abs(chdtr(len(every), every @ every) - 0.5) > 0.5 - MISFIT_P_VALUE / 2
        ):
            return f"{subject} are {size:.2g} times as large as they should be"
        if len(pairs) and _is_off(pairs / size**2):
            return f"{subject} are correlated from one time to the next"
    return ""


def _is_off(values: Floats) -> bool:
    """Whether numbers that should have the mean 0 and the SD 1 clearly have another mean."""
    mean = abs(values.mean())
    return bool(
        mean > _LEAST_MISFIT
        and 2 * ndtr(-mean * math.sqrt(len(values)) / max(values.std(), 1)) < MISFIT_P_VALUE
    )
