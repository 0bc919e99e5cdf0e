"""The measured cells beside the fitted model's, ready to be drawn."""

import math

import numpy as np
from scipy import special

from ...network.numeric import Floats
from ..report.findings import Panel, Trace
from .assay import Readings
from .distance import MomentDistance
from .snapshots import Snapshot

_MOST_BARS = 60


def cell_panels(distance: MomentDistance, readings: list[Readings]) -> list[Panel]:
    """A histogram for each observable in each snapshot, with the numbers of cells that the model expects."""
    pairs = [*zip(distance.snapshots, (cells for one in readings for cells in one.values), strict=True)]
    return [
        _panel(snapshot, row, snapshot.censored(row, cells[row]))
        for row in range(len(distance.snapshots[0].scales))
        for snapshot, cells in pairs
        if row in snapshot.rows
    ]


def _panel(snapshot: Snapshot, row: int, simulated: Floats) -> Panel:
    measured, (low, high) = snapshot.measured[row], snapshot.limits[row]
    edges = _bar_edges(snapshot, row, simulated)
    found = np.histogram(measured, edges)[0].astype(float)
    expected = np.histogram(simulated, edges)[0] * len(measured) / len(simulated)
    # Deviance residuals, which unlike Pearson's stay moderate where few cells are expected.
    deviances = 2 * special.kl_div(found, np.maximum(expected, 0.5 * len(measured) / len(simulated)))
    centres, residuals = (edges[1:] + edges[:-1]) / 2, np.sign(found - expected) * np.sqrt(deviances.clip(0))
    sides = (centres > high).astype(int) - (centres < low)
    trace = Trace("", centres, found, np.zeros((2, len(found))), residuals, (centres, expected), sides)
    return Panel(
        snapshot.scales[row].name, "cells", [trace], title=snapshot.when, bar_width=edges[1] - edges[0]
    )


def _bar_edges(snapshot: Snapshot, row: int, simulated: Floats) -> Floats:
    """Bars of one width, which cover the data and nearly all of the model. Censored cells get a bar of their own."""
    measured, scale, (low, high) = snapshot.measured[row], snapshot.scales[row], snapshot.limits[row]
    least, most = np.quantile(simulated, [0.002, 0.998])
    first = low if math.isfinite(low) else min(measured[0], least) - scale.step / 2
    last = high if math.isfinite(high) else max(measured[-1], most) + scale.step / 2
    width = max((last - first) / np.clip(1.5 * math.sqrt(len(measured)), 12, _MOST_BARS), scale.step)
    if scale.is_discrete:
        first = scale.step * (math.floor(first / scale.step - 0.499) + 0.5)
        width = scale.step * math.ceil(width / scale.step - 0.3)
    count = max(math.ceil((last - first) / width - 1e-6), 1)
    if math.isfinite(low) and math.isfinite(high) and high > low:  # Both limits must be edges.
        width = scale.step if scale.is_discrete else (high - low) / count
        count = round((high - low) / width)
    first = high - count * width if math.isfinite(high) else first
    return np.asarray(first + width * np.arange(-math.isfinite(low), count + 1 + math.isfinite(high)))
