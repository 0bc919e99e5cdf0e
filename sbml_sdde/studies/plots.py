"""A plot of a SED-ML document, as a PDF."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..network.numeric import Floats
from ..results.labels import literal, wrapped

_MOST_LINES, _MOST_NAMED = 200, 12

ScanAxes = Mapping[str, Sequence[Any]]
"""The values of one of our own scans, by what plots call each scanned id. The last varies fastest."""


class Curve(NamedTuple):
    """A curve, a shaded area or a surface."""

    entry: Any
    titles: list[str]
    """The names of its data generators, in the order of the axes."""
    values: Floats
    """By data generator, then by any repeats, and then by point."""

    @property
    def name(self) -> str:
        return literal(self.entry.getName() or self.titles[-1])

    def draw(self, panel: Any, line: Iterable[Any], **style: Any) -> None:
        (panel.fill_between if self.entry.getElementName() == "shadedArea" else panel.plot)(*line, **style)


def as_pdf(plot: Any, curves: Sequence[Curve], scanned: ScanAxes) -> bytes:
    # A SED-ML file that was edited may join a scan's repeats, and then its lines are no grid points.
    size = math.prod(map(len, scanned.values())) * curves[0].values.shape[-1]
    is_grid = scanned and all(one.values[0].size == size for one in curves)
    figure = _scan_figure(plot, curves, scanned) if is_grid else _plain_figure(plot, curves)
    figure.savefig(picture := io.BytesIO(), format="pdf")
    return picture.getvalue()


def _plain_figure(plot: Any, curves: Sequence[Curve]) -> Figure:
    """One panel, with a colour for each curve."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    panel = figure.add_subplot(projection="3d" if plot.getElementName() == "plot3D" else None)
    for index, curve in enumerate(curves):
        # Repeats with one point each, such as steady states, make one line.
        points = curve.values.shape[-1]
        for place, line in enumerate(_lines(curve, points if points > 1 else curve.values[0].size)):
            # A leading space, because legends skip labels that start with an underscore.
            curve.draw(panel, line, color=f"C{index % 10}", label=None if place else f" {curve.name}")
    _label_axes(panel, plot, curves)
    panel.set_title(literal(plot.getName()), loc="left")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _scan_figure(plot: Any, curves: Sequence[Curve], scanned: ScanAxes) -> Figure:
    """A panel for each curve, with a colour for each grid point. Single values are drawn along the last id."""
    figure = Figure(figsize=(7, 1.5 + 2.2 * len(curves)), layout="constrained")
    in_legend, points = dict(scanned), curves[0].values.shape[-1]
    along, ticks = in_legend.popitem() if points == 1 else ("", ())
    if any(isinstance(one, str) for one in ticks):
        ticks = [*map(_as_text, ticks)]
    names = [", ".join(map(_as_text, point)) for point in product(*in_legend.values())][:_MOST_LINES]
    named = np.linspace(0, len(names) - 1, _MOST_NAMED).round()
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(names)))
    for curve, panel in zip(curves, figure.subplots(len(curves), squeeze=False)[:, 0], strict=True):
        for place, (x, *ys) in enumerate(_lines(curve, len(ticks) or points)):
            label = f" {names[place]}" if place in named else None
            curve.draw(panel, [ticks or x, *ys], color=colours[place], marker="o" * bool(ticks), label=label)
        _label_axes(panel, plot, [curve])
        panel.set_xlabel(along or panel.get_xlabel())
    if in_legend:
        title = "\n".join(wrapped(f"{one},", 24) for one in in_legend).removesuffix(",")
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, title=title, loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _lines(curve: Curve, points: int) -> Floats:
    """The curve's values by line, data generator and point."""
    return curve.values.reshape(len(curve.values), -1, points).swapaxes(0, 1)[:_MOST_LINES]


def _label_axes(panel: Any, plot: Any, curves: Sequence[Curve]) -> None:
    for place, axis in enumerate("xyz"[: 2 + (plot.getElementName() == "plot3D")]):
        stated, titles = getattr(plot, f"get{axis.upper()}Axis")(), {one.titles[place] for one in curves}
        label = (stated and stated.getName()) or (titles.pop() if len(titles) == 1 else "")
        is_log = (
            stated.getTypeAsString() == "log10"
            if stated
            else any(getattr(one.entry, f"getLog{axis.upper()}", bool)() for one in curves)
        )
        panel.set(**{f"{axis}label": literal(label), f"{axis}scale": "log" if is_log else "linear"})


def _as_text(value: Any) -> str:
    return literal(value) if isinstance(value, str) else f"{value:.6g}"
