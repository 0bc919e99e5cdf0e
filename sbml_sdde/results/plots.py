"""Pictures of results."""

import base64
import io
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..support.errors import ModelError
from ..support.files import PathLike, replacing, require_writable
from .bins import are_of_counts, bin_edges
from .labels import Labels, wrapped
from .overlays import Overlay
from .record import RunRecord

MOST_PANELS = 12
_MOST_MARKS = 30
_DASHES = ("-", "-.", ":")
_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def require_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ModelError(f"Cannot write '{path}': end the name in .png, .pdf or .svg.")
    require_writable(path)


def save_picture(figure: Figure, path: PathLike) -> None:
    require_picture_path(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix.lower()[1:], dpi=150)


def time_course(
    record: RunRecord,
    rows: Sequence[int],
    samples: int,
    overlays: Sequence[Overlay],
    ax: Axes | None,
    *,
    by_quantiles: bool,
    wanted: int,
) -> Figure:
    """One panel per variable, since their scales often differ; or all of them in `ax`."""
    panels = (
        _panels(len(rows), Labels.of(record).quantity("time"))
        if ax is None
        else [_require_axes(ax)] * len(rows)
    )
    labels = Labels.of(record)
    long_names = any(len(labels.name(record.variables[row])) > 16 for row in rows)
    marks: list[list[Any]] = [[] for _ in overlays]
    for index, (row, panel) in enumerate(zip(rows, panels, strict=True)):
        color = f"C{index % 10}"
        _draw_band(
            panel,
            record,
            row,
            samples,
            color,
            _DASHES[index // 10 % 3] if ax else "-",
            by_quantiles,
        )
        for overlay, own in zip(overlays, marks, strict=True):
            own += overlay.draw(panel, record.variables[row], color, is_shared=bool(ax))
        if not ax:
            label = labels.scaled(panel.yaxis, record.variables[row], abs(record.mean[row]) + record.sd[row])
            if long_names:
                panel.set_title(wrapped(label, 60), loc="left", fontsize="small")
            else:
                panel.set_ylabel(label.replace(" (", "\n(") if len(label) > 18 else label)
    figure = _figure_of(panels[0])
    for overlay, own in zip(overlays, marks, strict=True):
        own[0].set_label(overlay.label)
    if ax:
        ax.set_xlabel(labels.quantity("time"))
        ax.legend(frameon=False, ncols=math.ceil(len(rows) / 6), fontsize="small")
        return figure

    paths = record.options["paths"]
    part = f", {len(rows)} of {wanted} variables" if len(rows) < wanted else ""
    what = "deterministic" if record.options["method"] == "dde" else f"{paths:,} path{'s' * (paths > 1)}"
    what = _kept_paths(record) if by_quantiles and paths > 1 else what
    what = "predicted measurements" if record.options["method"] == "posterior" else what
    figure.suptitle(labels.title(what + part), x=0.02, ha="left")
    key: list[Any] = []
    if paths > 1:
        bands = [(0.4, "middle 50%"), (0.2, "middle 90%")] if by_quantiles else [(0.2, "± SD")]
        key += [Line2D([], [], color="0.3", label="median" if by_quantiles else "mean")]
        key += [Patch(color="0.3", alpha=alpha, label=label) for alpha, label in bands]
        if samples and record.paths.shape[1]:
            key.append(Line2D([], [], color="0.3", linewidth=0.6, alpha=0.6, label="sample paths"))
    key += [own[0] for own in marks]
    if key:
        figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    return figure


def histogram(
    record: RunRecord, row: int, point: int, bins: int | Sequence[float] | None, ax: Axes | None
) -> Figure:
    values = record.paths[row, :, point]
    values = values[np.isfinite(values)]
    panel = new_figure(6, 3.8).add_subplot() if ax is None else _require_axes(ax)
    count = bins if isinstance(bins, int) else int(np.clip(2 * len(values) ** (1 / 3), 5, 80)) | 1
    if bins is None or isinstance(bins, int):
        edges = bin_edges([values], count, exactly=bins is not None)
        bins = edges.tolist()
        if ax is None:
            panel.locator_params(axis="x", integer=are_of_counts(edges))
    panel.hist(values, bins, edgecolor="white", linewidth=0.4)
    labels, name = Labels.of(record), record.variables[row]
    label = labels.scaled(panel.xaxis, name, values) if ax is None else labels.quantity(name)
    panel.set(xlabel=f"{label} at time {record.times[point]:g}", ylabel="paths")
    panel.set_title(wrapped(labels.title(_kept_paths(record, len(values))), 55), loc="left")
    panel.spines[["top", "right"]].set_visible(False)
    return _figure_of(panel)


def _kept_paths(record: RunRecord, used: int | None = None) -> str:
    used, paths = record.paths.shape[1] if used is None else used, record.options["paths"]
    return f"{used:,} paths" if used == paths else f"{used:,} of {paths:,} paths"


def _draw_band(
    panel: Axes, record: RunRecord, row: int, samples: int, color: str, dashes: str, by_quantiles: bool
) -> None:
    times, middle, labels, name = record.times, record.mean[row], Labels.of(record), record.variables[row]
    bands = [labels.band(name, middle, record.sd[row])]
    if by_quantiles:
        lowest, low, middle, high, highest = np.quantile(
            record.paths[row], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0
        )
        bands = [(lowest, highest), (low, high)]
    if record.options["paths"] > 1:
        for band in bands:
            panel.fill_between(times, *band, color=color, alpha=0.22, linewidth=0)
        for path in record.paths[row, :samples]:
            panel.plot(times, path, color=color, linewidth=0.6, alpha=0.55)
    # A leading space, because legends skip labels that start with an underscore.
    panel.plot(
        times,
        middle,
        color=color,
        linewidth=1.8,
        linestyle=dashes,
        label=" " + labels.quantity(name),
    )
    if by_quantiles and _has_few_chosen_times(record):
        panel.errorbar(
            times,
            middle,
            [middle - lowest, highest - middle],
            fmt="o",
            color=color,
            markersize=4,
            linewidth=0.8,
        )
    else:
        mark_chosen_times(panel, record, row, color)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)


def mark_chosen_times(panel: Axes, record: RunRecord, row: int, color: str) -> None:
    """Lines alone would not show where a few uneven outputs are, and a single one not at all."""
    if _has_few_chosen_times(record):
        mean = record.mean[row]
        lengths = abs(Labels.of(record).band(record.variables[row], mean, record.sd[row]) - mean)
        panel.errorbar(record.times, mean, lengths, fmt="o", color=color, markersize=4, linewidth=0.8)


def _has_few_chosen_times(record: RunRecord) -> bool:
    return "times" in record.options and len(record.times) <= _MOST_MARKS


def _require_axes(ax: object) -> Axes:
    if not isinstance(ax, Axes):
        raise ModelError("ax must be one Matplotlib Axes. For several, plot each variable into its own.")
    return ax


def _panels(count: int, time: str) -> list[Axes]:
    columns = min(math.ceil(count / 4), 4)
    rows = math.ceil(count / columns)
    figure = new_figure(4.5 + 3.5 * columns, 1.6 + 1.9 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in panels[-columns:]:
        panel.set_xlabel(time)
    return panels


class _ShownOnce(Figure):
    """A notebook shows every open figure after a cell, and would show a returned one a second time."""

    def _ipython_display_(self) -> None:
        from matplotlib import pyplot

        display = sys.modules["IPython.core.interactiveshell"].InteractiveShell.instance().display_pub.publish
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        display({"image/png": base64.b64encode(picture.getvalue()).decode(), "text/plain": repr(self)})
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def _figure_of(panel: Axes) -> Figure:
    figure = panel.figure.figure
    assert isinstance(figure, Figure)
    return figure
