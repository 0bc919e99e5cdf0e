"""The measured cells beside the fitted model's, ready to be drawn."""

import numpy as np

from ...network.numeric import Floats
from ..report.findings import Panel, Trace
from .distance import MomentDistance
from .population import SimulatedCells

_MARKS_PER_DISTRIBUTION = 24
"""The most points at which a measured distribution function is drawn."""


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
