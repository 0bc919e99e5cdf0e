"""Pictures of a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import ModelError, listing, require_choice, require_names
from ..results.plots import literal, new_figure
from ..results.result import output_point

_MOST_ROWS, _MOST_TICKS = 4, 10


def plot_scan(
    grid: xarray.Dataset, select: Sequence[str] | str | None = None, *, time: float | None = None
) -> Figure:
    """Returns a figure of the `grid` from `scan`: a row for each variable in `select`, at `time` or else the last.

    Over one id: mean ± SD against it, and a heat map of the mean over time. Over two: heat maps of mean and SD.
    Raises `ModelError` for more ids, or for a variable or time that was not reported.

    >>> figure = sd.plot_scan(sd.scan(sd.example("feedback_loop"), {"tau5": [1, 2, 4]}, paths=100), "X")
    """
    if not isinstance(grid, xarray.Dataset) or not {"mean", "sd", "variable", "time"} <= set(grid.variables):
        raise ModelError("plot_scan takes the Dataset that scan gave.")
    grid = grid.expand_dims([name for name in ("variable", "time") if name not in grid.dims])
    axes = [str(name) for name in grid["mean"].dims if name not in ("variable", "time")]
    single = [name for name in axes if grid.sizes[name] == 1][: len(axes) - 1]
    grid, axes = grid.squeeze(single), [name for name in axes if name not in single]
    if len(axes) not in (1, 2):
        raise ModelError(
            f"A scan is drawn over one or two ids, and this has {listing(axes) or 'none'}. Fix others with .sel()."
        )
    grid = grid.sortby([name for name in axes if grid[name].dtype.kind in "if"])
    known, times = list(map(str, grid["variable"].values)), grid["time"].values
    names = known[:_MOST_ROWS] if select is None else require_names("select", select)
    point = output_point(times, time) if len(times) > 1 else 0
    figure = new_figure(11, 0.9 + 2.9 * len(names))
    figure.suptitle(literal(str(grid.attrs.get("model", ""))), x=0.02, ha="left")
    for name, (left, right) in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        course = grid.sel(variable=require_choice("select", name, known))
        then, when = course.isel(time=point), f"{name} at time {times[point]:g}"
        if len(axes) == 1:
            _line(left, then, axes[0], f"{when}, mean ± SD")
            _heat_map(right, course["mean"].transpose(axes[0], "time"), f"mean of {name}")
        else:
            _heat_map(left, then["mean"].T, f"mean of {when}")
            _heat_map(right, then["sd"].T, f"SD of {when}")
    return figure


def _line(panel: Axes, values: xarray.Dataset, axis: str, label: str) -> None:
    places, mean, sd = _along(panel.xaxis, values[axis]), values["mean"].values, values["sd"].values
    panel.fill_between(places, mean - sd, mean + sd, alpha=0.22, linewidth=0)
    panel.plot(places, mean, "o-", markersize=4)
    panel.vlines(places, mean - sd, mean + sd, linewidth=0.8)
    panel.set_ylabel(literal(label))
    panel.spines[["top", "right"]].set_visible(False)


def _heat_map(panel: Axes, values: xarray.DataArray, label: str) -> None:
    rows, columns = (values[name] for name in values.dims)
    edges = (_edges(axis, _along(axis, one)) for axis, one in ((panel.xaxis, columns), (panel.yaxis, rows)))
    panel.figure.colorbar(
        panel.pcolormesh(*edges, values.values, rasterized=True), ax=panel, label=literal(label)
    )


def _along(axis: Any, coordinate: xarray.DataArray) -> Any:
    """Where its values go. Ones that rise by a constant factor get a logarithmic axis."""
    axis.set_label_text(literal(str(coordinate.name)))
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
