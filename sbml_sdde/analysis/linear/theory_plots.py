"""The picture of a linearisation, with a simulation over it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...results.labels import Labels
from ...results.plots import new_figure
from ...results.result import Result
from .stages import Complexes


class Theory(Protocol):
    roots: Complexes

    def spectrum(self, frequencies: ArrayLike) -> pandas.DataFrame: ...

    def autocorrelation(self, lags: ArrayLike) -> pandas.DataFrame: ...


def theory(
    linear: Theory,
    labels: Labels,
    verdict: str,
    names: Sequence[str],
    scale: float,
    result: Result | None,
    start: float | None,
) -> Figure:
    """`scale` is a frequency of interest."""
    figure = new_figure(12, 1.4 + 2.1 * max(len(names), 1.3)) if names else new_figure(5.5, 4.2)
    figure.suptitle(labels.title(verdict), x=0.02, ha="left")
    grid = figure.add_gridspec(max(len(names), 1), 3 if names else 1)
    _draw_roots(figure.add_subplot(grid[:, 0]), linear)
    frequencies, lags = np.linspace(0, 4 * scale, 801), np.linspace(0, 25 / scale, 201)
    curves = (linear.spectrum(frequencies), linear.autocorrelation(lags)) if names else ()
    for column, curve in enumerate(curves, 1):
        for row, name in enumerate(names):
            panel = figure.add_subplot(grid[row, column])
            panel.plot(curve[name], color="0.15", linewidth=1.2, label="theory", zorder=3)
            if result is not None:
                measured = (result.spectrum, result.autocorrelation)[column - 1](name, start=start)
                label = result.options["method"]
                panel.plot(
                    measured.loc[: curve.index[-1]], ".", color=f"C{row % 10}", markersize=5, label=label
                )
            panel.set_ylabel(f"{('power', 'autocorrelation')[column - 1]} of {labels.name(name)}")
            if column == 1 and (curve[name] > 0).all():
                panel.set_yscale("log")
            if column == 1 and not row and result is not None:
                panel.legend(frameon=False)
        panel.set_xlabel(("angular frequency", "lag")[column - 1])
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_roots(panel: Axes, linear: Theory) -> None:
    roots = linear.roots
    panel.axvline(0, color="0.6", linewidth=0.8)
    panel.scatter(roots.real, roots.imag, 25, np.where(roots.real < 0, "0.15", "C3").tolist(), zorder=3)
    panel.set(xlabel="real part of the rightmost roots", ylabel="imaginary part")
