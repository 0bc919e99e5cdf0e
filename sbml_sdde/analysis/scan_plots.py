"""Pictures of a scan."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from ..model.model import Model, network_of
from ..network.expression import Expr, walk
from ..results.labels import Labels, glossary_of, literal, wrapped
from ..results.plots import new_figure
from ..results.result import output_point
from ..sbml.glossary import Glossary
from ..support.errors import ModelError, listing, quietly, require_choice, require_names

_MOST_ROWS, _MOST_TICKS = 4, 10
_NO_RHYTHM = (
    "Where the amplitude is blank, no period stands out or the run failed. A slow rhythm needs a longer run."
)


def plot_scan(
    grid: xarray.Dataset, select: Sequence[str] | str | None = None, *, time: float | None = None
) -> Figure:
    """Returns a figure of the `grid` from `scan`: a row for each variable in `select`, at `time` or else the last.

    Over one id: mean ± SD against it, and a heat map of the mean over time. Over two: heat maps of mean and SD.
    With `rhythm=True`: the period and the amplitude.
    From `scan_stability`: the growth rate and the period, with the boundary of stability.
    Raises `ModelError` for more ids, or for a variable or time that was not reported.

    >>> figure = sd.plot_scan(sd.scan(sd.example("feedback_loop"), {"tau5": [1, 2, 4]}, paths=100, seed=1), "X")
    """
    is_stability = isinstance(grid, xarray.Dataset) and "growth" in grid.data_vars
    if not (
        is_stability
        or (isinstance(grid, xarray.Dataset) and {"mean", "sd", "variable", "time"} <= set(grid.variables))
    ):
        raise ModelError("plot_scan takes the Dataset that scan or scan_stability gave.")
    labels = Labels(naming_delays(grid.attrs))
    if is_stability:
        return _stability(*_drawable(grid, "growth"), labels)
    grid = grid.expand_dims([name for name in ("variable", "time") if name not in grid.dims])
    grid, axes = _drawable(grid, "mean")
    known, times = list(map(str, grid["variable"].values)), grid["time"].values
    names = known[:_MOST_ROWS] if select is None else require_names("select", select)
    point = output_point(times, time) if len(times) > 1 else 0
    figure = new_figure(11, 0.9 + 2.9 * len(names))
    figure.suptitle(labels.title("").removesuffix(": "), x=0.02, ha="left")
    for name, (left, right) in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        course, quantity = grid.sel(variable=require_choice("select", name, known)), labels.quantity(name)
        then, when = course.isel(time=point), f"{quantity} at time {times[point]:g}"
        if "period" in grid.data_vars:
            periods, amplitudes = (
                labels.duration(f"period of {labels.name(name)}"),
                f"amplitude of {quantity}",
            )
            for panel, values, label in (
                (left, then["period"], periods),
                (right, then["amplitude"], amplitudes),
            ):
                if len(axes) == 1:
                    _line(panel, then[axes[0]], values.values, label, labels)
                else:
                    _heat_map(panel, values.T, label, labels)
        elif len(axes) == 1:
            _line(left, then[axes[0]], then["mean"].values, f"{when}, mean ± SD", labels)
            places, band = (
                left.lines[0].get_xdata(),
                labels.band(name, then["mean"].values, then["sd"].values),
            )
            left.fill_between(places, *band, alpha=0.22, linewidth=0)
            left.vlines(places, *band, linewidth=0.8)
            _heat_map(right, course["mean"].transpose(axes[0], "time"), f"mean of {quantity}", labels)
        else:
            _heat_map(left, then["mean"].T, f"mean of {when}", labels)
            _heat_map(right, then["sd"].T, f"SD of {when}", labels)
    if "period" in grid.data_vars and grid["amplitude"].sel(variable=[*names]).isnull().any():
        figure.supxlabel(_NO_RHYTHM, x=0.02, ha="left", fontsize="small")
    return figure


def naming_delays(attributes: Mapping[Hashable, Any]) -> Glossary:
    """The model's glossary, in which a delayed reaction stands for its delay, and the length of a delay says so."""
    plain, sbml = glossary_of(attributes), str(attributes.get("sbml", ""))
    if not sbml:
        return plain
    with quietly():
        network = network_of(Model(sbml))
    lags = [node.args[1] for node in walk(*network.formulas()) if node.op == "delay"]
    lengths = {lag.name: "delay" for lag in lags if lag.op == "symbol"}
    names = {}
    for channel in (one for one in network.channels if one.delay):
        kind = "dwell time" if channel.dwell else "delay"
        names[channel.reaction] = f"{kind} of {plain.name(channel.reaction)}"
        if isinstance(channel.delay, Expr) and channel.delay.op == "symbol":
            lengths[channel.delay.name] = kind
    for name, kind in lengths.items():
        names[name] = own if kind in (own := plain.name(name)).lower() else f"{kind} {own}"
    units = {name: plain.units.get(name) or plain.units["time"] for name in names}
    return plain._replace(names={**plain.names, **names}, units={**plain.units, **units})


def _drawable(grid: xarray.Dataset, values: str) -> tuple[xarray.Dataset, list[str]]:
    """The grid in the order of its values, and the one or two ids that vary in it."""
    axes = [str(name) for name in grid[values].dims if name not in ("variable", "time")]
    single = [name for name in axes if grid.sizes[name] == 1][: len(axes) - 1]
    grid, axes = grid.squeeze(single), [name for name in axes if name not in single]
    if len(axes) not in (1, 2):
        raise ModelError(
            f"A scan is drawn over one or two ids, and this has {listing(axes) or 'none'}. Fix others with .sel()."
        )
    return grid.sortby([name for name in axes if grid[name].dtype.kind in "if"]), axes


def _stability(grid: xarray.Dataset, axes: list[str], labels: Labels) -> Figure:
    growth, period = grid["growth"], 2 * np.pi / grid["frequency"].where(grid["frequency"] > 0)
    figure, rate = new_figure(11, 4.2), "growth rate (stable below zero)"
    left, right = figure.subplots(1, 2)
    verdict = "stable" if (growth < 0).all() else "unstable" if (growth > 0).all() else ""
    figure.suptitle(
        labels.title(f"{verdict} throughout" if verdict else "stability, and its boundary in black"),
        x=0.02,
        ha="left",
    )
    if len(axes) == 1:
        _line(left, grid[axes[0]], growth.values, rate, labels)
        _line(right, grid[axes[0]], period.values, labels.duration("period"), labels)
        left.axhline(0, color="0.6", linewidth=0.8)
        places, values = np.asarray(left.lines[0].get_xdata(), float), growth.values
        for index in np.flatnonzero(np.diff(values < 0) & np.isfinite(np.diff(values))):
            boundary = places[index] + np.diff(places)[index] * values[index] / -np.diff(values)[index]
            for panel in (left, right):
                panel.axvline(boundary, color="k", linestyle="--", linewidth=1)
        return figure
    low, high = min(float(growth.min()), 0), max(float(growth.max()), 0)
    colors = TwoSlopeNorm(0, low or -high or -1, high or -low or 1)
    centres = _heat_map(left, growth.T, rate, labels, cmap="RdBu_r", norm=colors)
    _heat_map(
        right, period.T, labels.duration("period") + ", if it swings" * bool(period.isnull().any()), labels
    )
    if growth.min() < 0 < growth.max():
        for panel in (left, right):
            panel.contour(*centres, growth.T.values, [0], colors="k", linewidths=1.8)
    return figure


def _line(panel: Axes, coordinate: xarray.DataArray, values: Any, label: str, labels: Labels) -> None:
    panel.plot(places := _along(panel.xaxis, coordinate, labels), values, "o-", markersize=4)
    # The axis also spans the places whose value is NaN.
    panel.update_datalim(np.c_[places, places], updatey=False)
    panel.set_ylabel(wrapped(label, 36))
    panel.spines[["top", "right"]].set_visible(False)


def _heat_map(panel: Axes, values: xarray.DataArray, label: str, labels: Labels, **colors: Any) -> list[Any]:
    """Returns the centres of its columns and rows."""
    axes = panel.xaxis, panel.yaxis
    centres = [_along(axis, values[name], labels) for axis, name in zip(axes, values.dims[::-1], strict=True)]
    mesh = panel.pcolormesh(*map(_edges, axes, centres), values.values, rasterized=True, **colors)
    panel.figure.colorbar(mesh, ax=panel, label=wrapped(label, 36))
    return centres


def _along(axis: Any, coordinate: xarray.DataArray, labels: Labels) -> Any:
    """Where its values go. Ones that rise by a constant factor get a logarithmic axis."""
    axis.set_label_text(labels.quantity(str(coordinate.name)))
    values = coordinate.values
    if values.dtype.kind not in "if":
        axis.set_ticks(range(len(values)), [literal(str(one)) for one in values], fontsize="x-small")
        return np.arange(len(values))
    if (
        len(values) > 2
        and values[0] > 0
        and values[-1] > 20 * values[0]
        and np.ptp(np.diff(np.log(values))) < 0.3
    ):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    if len(values) <= _MOST_TICKS:
        axis.set_ticks(values, [f"{one:.4g}" for one in values])
        axis.set_ticks([], minor=True)
    return values


def _edges(axis: Any, centres: Any) -> Any:
    scale = axis.get_transform()
    places = scale.transform(np.asarray(centres, float))
    halves = np.diff(places) / 2 if len(places) > 1 else np.array([0.5])
    return scale.inverted().transform(
        np.r_[places[0] - halves[0], places[:-1] + halves, places[-1] + halves[-1]]
    )
