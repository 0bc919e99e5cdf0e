"""Bands and histograms of several methods, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...network.numeric import Floats
from ...results.bins import are_of_counts, bin_edges
from ...results.labels import Labels, wrapped
from ...results.plots import mark_chosen_times
from .findings import Findings, is_deterministic
from .fits import fit_normals

_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#555555")
_DASHES = ("-", "--", "-.", ":")
_ALARM = "#c1121f"


def labels_of(findings: Findings) -> Labels:
    return Labels.of(next(iter(findings.records.values())))


def figure_size(findings: Findings, variables: Sequence[str]) -> tuple[float, float]:
    return 5.4 + 2.8 * len(_noisy(findings)), 0.7 + 2.5 * len(variables)


def draw_comparison(figure: Figure, findings: Findings, variables: Sequence[str], point: int | None) -> None:
    """A row per variable. The histograms are by default at its clearest difference, or else at the end."""
    noisy, table = _noisy(findings), findings.table
    colors = {method: _COLORS[index % len(_COLORS)] for index, method in enumerate(findings.records)}
    grid = figure.subplots(len(variables), 1 + len(noisy), squeeze=False, width_ratios=[2] + [1] * len(noisy))
    for variable, (bands, *panels) in zip(variables, grid, strict=True):
        differing = table[(table["variable"] == variable) & table["differs"]]
        clearest = differing["excess"].idxmax() % len(findings.times) if len(differing) else -1
        shown = clearest if point is None else point
        _draw_bands(bands, findings, variable, colors)
        if len(differing):
            where, axis = differing["time"], bands.get_xaxis_transform()
            bands.plot(
                where, 0 * where + 0.03, "|", color=_ALARM, transform=axis, label="differs", clip_on=False
            )
        draw_histograms(panels, {one: findings.sample(one, variable)[shown] for one in noisy}, colors)
        for panel in panels:
            label = labels_of(findings).scaled(panel.xaxis, variable, np.array(bands.get_ylim()))
            panel.set_xlabel(wrapped(f"{label} at time {findings.times[shown]:g}", 30))
    key = {
        label: line
        for panel in grid[:, 0]
        for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(key.values(), key, loc="outside lower center", ncols=len(key), frameon=False)


def draw_histograms(panels: Sequence[Axes], samples: Mapping[str, Floats], colors: Mapping[str, str]) -> None:
    """One panel per sample, all with the same bins and scales, and each with a fit."""
    samples = {name: values[np.isfinite(values)] for name, values in samples.items()}
    fewest = min((values.size for values in samples.values() if values.size), default=0)
    edges = bin_edges([*samples.values()], int(np.clip(4 * fewest ** (1 / 3), 8, 60)))
    width, fine = edges[1] - edges[0], np.linspace(edges[0], edges[-1], 400)
    for panel, (name, values) in zip(panels, samples.items(), strict=True):
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        panel.stairs(shares, edges, fill=True, color=colors[name], alpha=0.55)
        title = f"{name}, {len(values):,} paths"
        if values.size and np.ptp(values) > 1e-3 * width:
            fit = fit_normals(values, width / 4)
            panel.plot(fine, fit.cdf(fine + width / 2) - fit.cdf(fine - width / 2), "k", linewidth=1)
            split = " / ".join(f"{weight:.0%}" for weight in fit.weights)
            title += "\nnormal fit" if len(fit.weights) == 1 else f"\ntwo normals, {split}"
        panel.set_title(title, loc="left", fontsize="small")
        panel.locator_params(axis="x", nbins=4, integer=are_of_counts(edges))
        panel.spines[["top", "right"]].set_visible(False)
    top = max((panel.get_ylim()[1] for panel in panels), default=1)
    for index, panel in enumerate(panels):
        panel.set(xlim=edges[[0, -1]], ylim=(0, top), ylabel="" if index else "share of paths")
        panel.tick_params(labelleft=not index)


def _noisy(findings: Findings) -> list[str]:
    return [method for method, record in findings.records.items() if not is_deterministic(record)]


def _draw_bands(panel: Axes, findings: Findings, variable: str, colors: Mapping[str, str]) -> None:
    row, labels = findings.variables.index(variable), labels_of(findings)
    for index, (method, record) in enumerate(findings.records.items()):
        mean, sd, color = record.mean[row], record.sd[row], colors[method]
        panel.fill_between(
            findings.times, *labels.band(variable, mean, sd), color=color, alpha=0.2, linewidth=0
        )
        panel.plot(findings.times, mean, color=color, linestyle=_DASHES[index % len(_DASHES)], label=method)
        mark_chosen_times(panel, record, row, color)
    label = labels.scaled(panel.yaxis, variable, np.array(panel.get_ylim()))
    panel.set_title(wrapped(f"{label}: mean ± SD", 55), loc="left", fontsize="medium")
    panel.set_xlabel(labels.quantity("time"))
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)
