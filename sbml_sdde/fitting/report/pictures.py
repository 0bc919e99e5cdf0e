"""The picture of a fit: data over the model, residuals, and profiles."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ...results.labels import Labels, literal, wrapped
from ...sbml.glossary import glossary
from ..optimise.objective import SAME_DEVIANCE
from .findings import Estimate, FitFindings, Panel

_MOST_DATA_PANELS = 24
_MOST_PROFILES = 36
_MOST_IN_LEGEND = 8
"""A panel with more traces gets no legend, and one with more experiments no names on its axis."""
_MANY_POINTS = 300
"""A trace with so many measurements gets smaller marks."""
_FEWEST_BARS = 6
"""A histogram leaves room for at least so many bars."""
_DATA_HEIGHT = 3.9
"""The height of a row of data panels with their residuals, in inches."""
_PROFILE_HEIGHT = 2.1
"""The height of a row of profiles, in inches."""


def figure_size(findings: FitFindings) -> tuple[float, float]:
    (rows, columns), (profile_rows, _) = _grids(findings)
    return 10 if columns < 3 else 13, 0.5 + _DATA_HEIGHT * rows + _PROFILE_HEIGHT * profile_rows


def draw_fit(figure: Figure, findings: FitFindings) -> None:
    labels = Labels(glossary(findings.model.sbml, findings.model.id))
    (rows, columns), (profile_rows, profile_columns) = _grids(findings)
    heights = [_DATA_HEIGHT * rows, _PROFILE_HEIGHT * profile_rows][: 1 + bool(profile_rows)]
    above, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    grid = above.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for index, panel in enumerate(findings.panels[:_MOST_DATA_PANELS]):
        row, column = divmod(index, columns)
        data = above.add_subplot(grid[2 * row, column])
        residuals = above.add_subplot(grid[2 * row + 1, column], sharex=data)
        (_draw_histogram if panel.bar_width else _draw_traces)(data, residuals, panel)
        _label_panel(data, residuals, panel, labels)
    for index, name in enumerate(_profiled(findings)[:_MOST_PROFILES]):
        axes = below[0].add_subplot(profile_rows, profile_columns, index + 1)
        _draw_profile(axes, findings.estimates[name], findings.interval_drop)
        axes.set_xlabel(wrapped(labels.quantity(name), 28))
        axes.set_ylabel("fall in log-likelihood" * (index % profile_columns == 0))
    if _has_waterfall(findings):
        place = min(len(_profiled(findings)), _MOST_PROFILES) + 1
        _draw_waterfall(below[0].add_subplot(profile_rows, profile_columns, place), findings)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    counts = (
        (len(findings.panels), _MOST_DATA_PANELS, "panels"),
        (len(_profiled(findings)), _MOST_PROFILES, "profiles"),
    )
    part = "".join(f", {most} of {count} {what}" for count, most, what in counts if count > most)
    marks = "bars" if findings.panels[0].bar_width else "points"
    model = "the filter's 90% bands" if findings.panels[0].traces[0].bands else "the fitted model (lines)"
    figure.suptitle(labels.title(f"data ({marks}) and {model}{part}"), x=0.01, ha="left")


def use_log_ticks(axes: Axes, axis: Axis, low: float, high: float) -> None:
    """Makes an axis logarithmic, with plain numbers, if its values span a wide range above zero."""
    if low > 0 and high > 20 * low:
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
        axis.set(
            major_locator=LogLocator(subs=(1, 3) if high < 200 * low else (1,), numticks=5),
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"),
            minor_formatter=NullFormatter(),
        )


def _profiled(findings: FitFindings) -> list[str]:
    return [name for name, one in findings.estimates.items() if one.interval]


def _has_waterfall(findings: FitFindings) -> bool:
    return len(findings.starts) > 1


def _grids(findings: FitFindings) -> Sequence[tuple[int, int]]:
    """The numbers of rows and columns in the grid of data panels, and in that of the profiles and the waterfall."""
    panels, profiles = (
        min(len(findings.panels), _MOST_DATA_PANELS),
        min(len(_profiled(findings)), _MOST_PROFILES) + _has_waterfall(findings),
    )
    rows = [math.ceil(panels / 3), math.ceil(profiles / (4 if panels < 3 else 5))]
    return (rows[0], math.ceil(panels / rows[0])), (rows[1], max(math.ceil(profiles / max(rows[1], 1)), 2))


def _draw_histogram(data: Axes, residuals: Axes, panel: Panel) -> None:
    (trace,) = panel.traces
    bars = data.bar(trace.x, trace.measured, 0.9 * panel.bar_width, color="C0", alpha=0.55, linewidth=0)
    inside = trace.censoring == 0
    data.plot(trace.x[inside], trace.curve[1][inside], ".-", color="C1", markersize=4, linewidth=1.5)
    for index in np.flatnonzero(
        ~inside
    ):  # This bar holds all cells beyond a limit, so the line does not lead to it.
        bars[index].set(hatch="////", edgecolor="white")
        data.plot(trace.x[index], trace.curve[1][index], "o", color="C1", markersize=4)
    if not inside.all():
        data.legend([bars[np.argmin(inside)]], ["beyond a limit"], frameon=False, fontsize="x-small")
    if len(trace.x) < _FEWEST_BARS:
        data.set_xlim(trace.x[0] - panel.bar_width, trace.x[0] + _FEWEST_BARS * panel.bar_width)
    data.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=panel.bar_width % 1 == 0))
    residuals.plot(trace.x, trace.residuals, "o", color="C0", markersize=3)


def _draw_traces(data: Axes, residuals: Axes, panel: Panel) -> None:
    for index, trace in enumerate(panel.traces):
        color = "C0" if panel.ticks else f"C{index % 10}"
        size = 3.5 if len(trace.x) < _MANY_POINTS else 1.5
        for band, alpha in zip(trace.bands, (0.15, 0.35), strict=False):
            data.fill_between(trace.x, *band, color="C1", alpha=alpha, linewidth=0)
        # A leading space, because legends skip labels that start with an underscore.
        sides = np.broadcast_to(np.sign(trace.censoring), trace.x.shape)
        data.errorbar(
            trace.x[sides == 0],
            trace.measured[sides == 0],
            trace.errors[:, sides == 0],
            fmt="o",
            color=color,
            markersize=size,
            linewidth=0.7,
            label=f" {literal(trace.label)}",
        )
        for side in np.unique(sides[sides != 0]):  # A limit is a hollow triangle that points into its range.
            limits = trace.x[sides == side], trace.measured[sides == side]
            data.plot(*limits, "^" if side > 0 else "v", color=color, markersize=5, fillstyle="none")
        is_sparse = 0 < len(trace.curve[0]) <= len(trace.x) and np.ptp(trace.curve[0]) == 0
        data.plot(
            *trace.curve,
            color=color if panel.traces[1:] and not panel.ticks else "C1",
            marker="_" if is_sparse else "",
            markersize=14,
            markeredgewidth=2,
            linewidth=1.5,
        )
        residuals.plot(
            trace.x[sides == 0], trace.residuals[sides == 0], "o", color=color, markersize=min(size, 3)
        )
    if panel.is_logarithmic:
        data.set_yscale("log")
        least = min((trace.measured - trace.errors[0]).min() for trace in panel.traces)
        if data.get_ylim()[0] < least / 10:  # A course from zero would take up all the room.
            data.set_ylim(
                least / 10, 3 * max(max(one.measured.max(), one.curve[1].max()) for one in panel.traces)
            )
    if 1 < len(panel.traces) <= _MOST_IN_LEGEND and not panel.ticks:
        data.legend(frameon=False, fontsize="x-small")
    if 0 < len(panel.ticks) <= _MOST_IN_LEGEND:
        residuals.set_xticks(
            range(len(panel.ticks)), map(literal, panel.ticks), rotation=25, ha="right", fontsize="x-small"
        )


def _label_panel(data: Axes, residuals: Axes, panel: Panel, labels: Labels) -> None:
    data.set_ylabel(wrapped(labels.quantity(panel.y_label), 32))
    data.set_title(wrapped(literal(panel.title), 40), fontsize="small", loc="left")
    data.tick_params(labelbottom=False)
    residuals.axhspan(-2, 2, color="0.92", zorder=0)
    residuals.axhline(0, color="0.5", linewidth=0.6)
    residuals.set(xlabel=labels.quantity(panel.x_label), ylabel="residual / SD")


def _draw_waterfall(axes: Axes, findings: FitFindings) -> None:
    """How far below the best each start ended. A flat run at zero shows that several found the same optimum."""
    ends = findings.starts.iloc[:, 0].to_numpy()
    falls = ends[0] - ends[np.isfinite(ends)]
    ranks, agrees = np.arange(1, len(falls) + 1), falls < SAME_DEVIANCE / 2
    for shown, color in ((agrees, "C1"), (~agrees, "C0")):
        if shown.any():  # An empty line that is not clipped would make the layout collapse.
            axes.plot(ranks[shown], falls[shown], "o", color=color, markersize=3, clip_on=False)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlim=(0, len(ends) + 1), ylim=(0, max(2 * falls.max(), 1)), xlabel="starts, best first")
    axes.set_ylabel("fall in log-likelihood")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    axes.set_title(f"{agrees.sum()} of {len(ends)} starts agree", fontsize="small", loc="left")


def _draw_profile(axes: Axes, estimate: Estimate, drop: float) -> None:
    values, falls = estimate.profile
    axes.axvspan(*estimate.interval or (0, 0), color="C0", alpha=0.12, linewidth=0)
    axes.axhline(drop, color="0.4", linestyle="--", linewidth=0.8)
    axes.plot(values, np.minimum(falls, 10 * drop), color="C0")
    axes.plot(estimate.value, 0, "o", color="C1", clip_on=False)
    axes.set_ylim(0, 1.8 * drop)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    use_log_ticks(axes, axes.xaxis, values[0], values[-1])
    axes.set_title(wrapped(estimate.remark, 36), fontsize="small", loc="left", color="#c1121f")
