"""What is drawn on top of a time course: another run's mean, or measurements."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas
from matplotlib.axes import Axes

from ..model.measured_units import warn_of_other_units
from ..model.model import Model, network_of
from ..network.numeric import Floats
from ..network.parts import concentration
from ..sbml.glossary import glossary
from ..sbml.infix import readable_symbols
from ..support.errors import ModelError, listing
from ..tables.measurements import read_table
from .record import RunRecord


class Overlay(Protocol):
    @property
    def label(self) -> str: ...

    def require(self, names: Sequence[str]) -> None:
        """Raises `ModelError` unless it suits a plot of these variables."""

    def draw(self, panel: Axes, name: str, color: str, *, is_shared: bool) -> list[Any]:
        """Draws one variable, whose own `color` tells it apart if the panel `is_shared`. Returns what it has drawn."""


class OtherRun(NamedTuple):
    """The means of another run, as dashed lines."""

    label: str
    times: Floats
    means: Mapping[str, Floats]
    dashes: str

    def require(self, names: Sequence[str]) -> None:
        for name in (one for one in names if one not in self.means):
            raise ModelError(f"The overlay has no '{name}'. Run it with the same `select`.")

    def draw(self, panel: Axes, name: str, color: str, *, is_shared: bool) -> list[Any]:
        return panel.plot(self.times, self.means[name], color="k", linestyle=self.dashes, linewidth=1)


class MeasuredPoints:
    """Points with their SDs as bars. A value beyond a limit is a triangle on the limit, which points its way."""

    label = "measured"

    def __init__(self, table: Any, record: RunRecord, model: Model, marker: str) -> None:
        if not isinstance(table, str | os.PathLike | pandas.DataFrame | pandas.Series):
            raise ModelError(
                'overlay must be another result, such as simulate(model, ..., method="dde"); or measurements, as a '
                "DataFrame or a table's file."
            )
        self._marker = marker
        known = [*record.variables, *readable_symbols(network_of(model))]
        unit = glossary(model.sbml, model.id).units.get("time", "")
        self._data, source = read_table(table, known, unit, needs_all_sds=False)
        warn_of_other_units(model, self._data, source)

    def first_among(self, names: Sequence[str], available: Sequence[str]) -> list[str]:
        """The measured variables, then the other `names`. A measured amount takes the place of its concentration."""
        measured = [name for name in available if name in self._data.observables]
        return measured + [name for name in names if name not in (*measured, *map(concentration, measured))]

    def require(self, names: Sequence[str]) -> None:
        if not any(
            np.isfinite(self._data.of(one)[0]).any() for one in self._data.observables if one in names
        ):
            raise ModelError(
                f"The overlay has a time course of none of {listing(names)}, which are drawn. It has "
                f"{listing(self._data.observables)}. Head each column with a name in `select`."
            )

    def draw(self, panel: Axes, name: str, color: str, *, is_shared: bool) -> list[Any]:
        if name not in self._data.observables:
            return []
        (times, values, sds), sides = self._data.of(name), np.sign(self._data.censoring_of(name))
        style: dict[str, Any] = {"color": color if is_shared else "k", "markersize": 4, "clip_on": False}
        marks = []
        for side, marker in ((0, self._marker), (-1, "v"), (1, "^")):
            if (rows := (sides == side) & np.isfinite(times)).any():
                marks += panel.plot(
                    times[rows], values[rows], marker, fillstyle="none" if side else "full", **style
                )
                low, high = (values - sds)[rows], (values + sds)[rows]
                panel.vlines(times[rows], low, high, style["color"], linewidth=0.8)
        return marks


def overlays_of(given: Iterable[Any], record: RunRecord, model: Model) -> list[Overlay]:
    """The overlays on the plot of `record`. Each is `given` as a run's record, Tellurium's array, or measurements."""
    overlays, dashes, markers = list[Overlay](), cycle(["--", ":", "-."]), cycle("osD")
    for one in given:
        if isinstance(one, RunRecord):
            means = dict(zip(one.variables, one.mean, strict=True))
            overlays.append(OtherRun(one.options["method"], one.times, means, next(dashes)))
        elif isinstance(one, np.ndarray) and hasattr(one, "colnames"):
            columns = dict(zip(one.colnames, np.asarray(one).T, strict=True))
            if "time" not in columns:
                raise ModelError("The overlay has no 'time'. Add that to its selections.")
            overlays.append(OtherRun("other run", columns["time"], columns, next(dashes)))
        else:
            overlays.append(MeasuredPoints(one, record, model, next(markers)))
    return overlays
