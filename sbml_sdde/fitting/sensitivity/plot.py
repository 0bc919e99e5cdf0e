"""The picture of a simulation's derivatives."""

from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.figure import Figure

from ...results.labels import Labels, glossary_of, wrapped
from ...results.plots import new_figure
from ...support.errors import ModelError, require_choice, require_names

_MOST_ROWS, _MOST_PARAMETERS = 4, 10


def plot_sensitivity(derivatives: xarray.Dataset, select: Sequence[str] | str | None = None) -> Figure:
    """Returns a figure of the `derivatives` from `sensitivity`, with a row for each variable in `select`.

    Each line is a derivative times its parameter's value, so that parameters with different units can be compared.
    Bands span two standard errors. Only the ten parameters that matter most are drawn.
    Raises `ModelError` for a variable that was not reported.

    >>> figure = sd.plot_sensitivity(sd.sensitivity(sd.example("hes1"), ["tau", "mu_p"], 0, 300, method="dde"), "P")
    """
    needed = {"mean", "parameter", "value", "variable", "time"}
    if not (isinstance(derivatives, xarray.Dataset) and needed <= set(derivatives.variables)):
        raise ModelError("plot_sensitivity takes the Dataset that sensitivity gave.")
    for name in ("parameter", "variable", "time"):
        derivatives = derivatives if name in derivatives.dims else derivatives.expand_dims(name)
    labels = Labels(glossary_of(derivatives.attrs))
    known = [*map(str, derivatives["variable"].values)]
    names = known[:_MOST_ROWS] if select is None else require_names("select", select)
    shown = derivatives.sel(variable=[require_choice("select", name, known) for name in names])
    shown = (shown * shown["value"].where(shown["value"] != 0, 1)).transpose("variable", "parameter", "time")
    effects = abs(shown["mean"]).max("time")
    ranks = np.argsort(-(effects / effects.max("parameter")).fillna(0).max("variable").values, kind="stable")
    shown = shown.isel(parameter=np.sort(ranks[:_MOST_PARAMETERS]))
    statistics = {"mean": "mean", "sd": "SD"} if "sd_error" in shown else {"mean": "mean"}
    figure = new_figure(2.5 + 5 * len(statistics), 0.9 + 2.5 * len(names))
    part = f", for {_MOST_PARAMETERS} of {len(ranks)} parameters" * (len(ranks) > _MOST_PARAMETERS)
    figure.suptitle(labels.title(f"each derivative times its parameter's value{part}"), x=0.02, ha="left")
    grid = figure.subplots(len(names), len(statistics), squeeze=False, sharex=True)
    values = np.broadcast_to(shown["value"].values, shown.sizes["parameter"])
    for row, name in enumerate(names):
        for axes, (statistic, title) in zip(grid[row], statistics.items(), strict=True):
            axes.axhline(0, color="0.6", linewidth=0.6)
            for index, parameter in enumerate(map(str, shown["parameter"].values)):
                own, color = shown.isel(variable=row, parameter=index), f"C{index}"
                # A leading space, because legends skip labels that start with an underscore.
                label = f" {wrapped(labels.name(parameter), 24)}" + " (per unit)" * bool(values[index] == 0)
                axes.plot(
                    own["time"],
                    own[statistic],
                    color=color,
                    label=label,
                    marker="o" * (own.sizes["time"] == 1),
                )
                if (error := own.get(f"{statistic}_error")) is not None:
                    band = own[statistic] - 2 * error, own[statistic] + 2 * error
                    axes.fill_between(own["time"], *band, color=color, alpha=0.2, linewidth=0)
            axes.set_ylabel(wrapped(f"change in the {title} of {labels.quantity(name)}", 30))
            axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[-1]:
        axes.set_xlabel(labels.quantity("time"))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
