"""Results as Tellurium's tables, and in its plotting engine."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tellurium
from matplotlib import pyplot
from roadrunner._roadrunner import NamedArray

from sbml_sdde.analysis.comparing.comparison import Comparison
from sbml_sdde.network.numeric import Floats
from sbml_sdde.results.labels import Labels
from sbml_sdde.results.result import Result, record_of
from sbml_sdde.support.errors import ModelError

from .selections import TIME


def named_array(names: Sequence[str], rows: Floats, rownames: Sequence[str] = ()) -> Any:
    table = NamedArray(rows.shape)
    table[:] = rows
    table.colnames = list(names)
    if rownames:
        table.rownames = list(rownames)
    return table


def as_table(subject: Any, selections: Sequence[str]) -> Any:
    """A copy of a table, or the means of an ensemble: the selected ones, if it has those."""
    if isinstance(subject, Comparison):
        subject = next(iter(subject.results.values()))
    if not isinstance(subject, Result):
        return named_array(subject.colnames, np.asarray(subject))
    wanted = [name for name in selections if name != TIME]
    mean = subject.mean[wanted] if wanted and all(name in subject for name in wanted) else subject.mean
    return named_array(["time", *mean], np.column_stack([mean.index, mean]))


def plot(
    subject: Any,
    selections: Sequence[str],
    plain_plot: Callable[..., Any],
    show: bool,
    arguments: Sequence[Any],
    options: dict[str, Any],
) -> None:
    engine = tellurium.getDefaultPlottingEngine()
    overlay = options.pop("overlay", None)
    if overlay is not None and not isinstance(subject, Result):
        raise ModelError(
            'Only a result takes an overlay. Run r.sdde(...), which also takes method="dde", and plot that.'
        )
    if isinstance(subject, Comparison) or overlay is not None:
        # Tellurium's engine has no panels.
        if engine != "null":
            figure = subject.plot() if overlay is None else subject.plot(overlay=overlay)
            if options.get("savefig"):
                figure.savefig(options["savefig"])
            if show:
                pyplot.show()
    elif isinstance(subject, Result):
        means = as_table(subject, selections)
        plain_plot(means, False, *arguments, **options)
        if subject.options["paths"] > 1:
            _add_spread(subject, means.colnames[1:], as_bands=engine == "matplotlib")
        if show:
            tellurium.getPlottingEngine().show()
    else:
        plain_plot(subject, show, *arguments, **options)


def _add_spread(result: Result, names: Sequence[str], *, as_bands: bool) -> None:
    figure = tellurium.getPlottingEngine().fig
    tags = list(figure.tagged_data)
    for name, line in zip(names, figure.xy_datasets[-len(names) :], strict=True):
        mean, spread = result.mean[name].values, result.sd[name].values
        low, high = Labels.of(record_of(result)).band(name, mean, spread)
        if as_bands:
            color = line["color"] = f"C{tags.index(line['tag']) % 10}"
            figure.addXYDataset(line["x"], low, y2=high, mode="fillBetween", color=color, alpha=0.25)
        else:
            line["error_y_pos"], line["error_y_neg"] = spread, np.where(low > mean - spread, mean, spread)
