"""The picture of a posterior: a histogram for each unknown, and a cloud for each pair."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...network.numeric import Floats
from ...results.labels import Labels, wrapped
from ...sbml.glossary import glossary
from ..report.pictures import use_log_ticks
from .findings import PosteriorFindings

_MOST_PAIRED = 7
"""More unknowns get only their histograms."""
_MOST_HISTOGRAMS = 48
_COLUMNS = 6
_MOST_POINTS = 2000
_PANEL_INCHES = 2.0


def figure_size(findings: PosteriorFindings) -> tuple[float, float]:
    rows, columns = _grid(findings)
    return max(_PANEL_INCHES * columns + 0.6, 6), max(_PANEL_INCHES * rows + 0.6, 3.6)


def draw_posterior(figure: Figure, findings: PosteriorFindings) -> None:
    model, (rows, columns) = findings.fit.model, _grid(findings)
    labels, draws = Labels(glossary(model.sbml, model.id)), [one.ravel() for one in findings.numbers.values()]
    names = [wrapped(labels.quantity(name), 24) for name in findings.numbers][:_MOST_HISTOGRAMS]
    is_paired = len(draws) <= _MOST_PAIRED
    for axis, name in enumerate(names):
        panel = figure.add_subplot(rows, columns, 1 + axis * (columns + 1 if is_paired else 1))
        _draw_histogram(panel, findings, axis)
        _scale(panel, panel.xaxis, draws[axis])
        panel.set_xlabel(name if axis == len(names) - 1 or not is_paired else "")
        for other in range(axis + 1, len(names)) if is_paired else ():
            cloud, every = (
                figure.add_subplot(rows, columns, 1 + other * columns + axis, sharex=panel),
                -(-len(draws[0]) // _MOST_POINTS),
            )
            cloud.plot(
                draws[axis][::every], draws[other][::every], ".", markersize=2, alpha=0.3, markeredgewidth=0
            )
            _scale(cloud, cloud.yaxis, draws[other])
            cloud.set(xlabel=name * (other == len(names) - 1), ylabel=names[other] * (not axis))
            cloud.spines[["top", "right"]].set_visible(False)
    part = f", {len(names)} of {len(draws)} unknowns" * (len(names) < len(draws))
    figure.suptitle(labels.title(f"posterior (bars) and prior (dashed){part}"), x=0.01, ha="left")


def _grid(findings: PosteriorFindings) -> tuple[int, int]:
    count = min(len(findings.fit.estimates), _MOST_HISTOGRAMS)
    return (count, count) if count <= _MOST_PAIRED else (math.ceil(count / _COLUMNS), _COLUMNS)


def _draw_histogram(panel: Axes, findings: PosteriorFindings, axis: int) -> None:
    """The bins are even on the fit's own scale, so that an unknown without a prior has a flat line."""
    prior, coordinates = findings.prior, findings.draws.vectors[:, :, axis].ravel()
    heights, edges = np.histogram(coordinates, 40, density=True)

    def at(places: Floats) -> Floats:
        return np.tile(places[:, None], len(prior.bounds))

    def values(places: Floats) -> Floats:
        return prior.bounds.numbers(at(places))[:, axis]

    low, median, high = values(np.quantile(coordinates, [0.025, 0.5, 0.975]))
    panel.axvspan(low, high, color="C0", alpha=0.12, linewidth=0)
    panel.stairs(heights, values(edges), fill=True, color="C0", alpha=0.7)
    whole, shown = (
        np.linspace(prior.low[axis], prior.high[axis], 2002)[1:-1],
        np.linspace(edges[0], edges[-1], 200),
    )
    deviances = prior.by_unknown(at(np.append(whole, shown)))[:, axis]
    density = np.exp((deviances.min() - deviances) / 2)
    mass = density[: len(whole)].mean() * (prior.high - prior.low)[axis]
    panel.plot(values(shown), density[len(whole) :] / mass, "--", color="0.3", linewidth=1)
    panel.plot(median, 0, "o", color="C1", clip_on=False)
    panel.set(ylim=(0, 1.15 * heights.max()), yticks=[])
    panel.set_title(
        wrapped([*findings.fit.estimates][axis], 24), fontsize="small", loc="left", parse_math=False
    )
    panel.spines[["top", "right", "left"]].set_visible(False)


def _scale(panel: Axes, axis: Axis, values: Floats) -> None:
    axis.set_major_locator(MaxNLocator(3))
    use_log_ticks(panel, axis, values.min(), values.max())
