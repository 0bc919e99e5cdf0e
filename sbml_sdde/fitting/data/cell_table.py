"""Rearranges measurements of single cells into an array with one column for each cell."""

from typing import NamedTuple

import numpy as np
import pandas

from ...network.numeric import Floats
from ...support.errors import warn
from ...tables.measurements import Measurements
from ..courses.correlation import observable_with_tracked_cells


class CellTable(NamedTuple):
    """Each cell's time, and arrays by observable and cell."""

    times: Floats
    values: Floats
    """NaN stands for a blank, and the value of a censored measurement is its limit."""
    sds: Floats
    censoring: Floats

    def at(self, time: float) -> "CellTable":
        return CellTable(*(part[..., self.times == time] for part in self))


def by_cell(data: Measurements, names: list[str]) -> CellTable:
    """Cells are sorted, so that the order of the table's rows cannot change a fit. A repeated column of the
    table holds further cells.
    """
    if observable_with_tracked_cells(data):
        warn(
            "The same cells seem to be measured at several times, since their values are correlated. The fit takes "
            "each row for another cell, so its intervals are too narrow. Fit them with tracked=True, or keep each "
            "cell at one time only."
        )
    columns = [[one for one in data.columns if one.observable == name] for name in names]
    labels, copies = _cell_numbers(data), []
    for copy in range(max(map(len, columns))):
        parts = np.full((3, len(names), len(labels)), np.nan)
        for row, own in enumerate(columns):
            for one in own[copy : copy + 1]:
                parts[:, row] = np.where(
                    np.isnan(one.values), np.nan, np.stack((one.values, one.sds, one.censoring))
                )
        copies.append(np.vstack([data.times, labels + copy * len(labels), *parts]))
    table = np.hstack(copies)
    table = table[:, ~np.isnan(table[2:]).all(axis=0)]
    # The long form has a row for each observable of one cell at one time.
    table = pandas.DataFrame(table.T).groupby([0, 1]).first().reset_index().to_numpy(float).T
    table = np.delete(table, 1, axis=0)
    table = table[:, np.lexsort(table[::-1])]
    values, sds, censoring = np.split(table[1:], 3)
    return CellTable(table[0], values, sds, np.nan_to_num(censoring))


def _cell_numbers(data: Measurements) -> Floats:
    """An id for each row, which the rows of one cell at one time share. Ids are below the number of rows."""
    own = np.arange(len(data.times), dtype=float)
    if not data.cells or not any(data.cells):
        return own
    rows = pandas.DataFrame({"time": data.times, "cell": data.cells, "replicate": data.replicates or ""})
    is_labelled = rows["cell"] != ""
    if not is_labelled.all():
        warn(
            f"{(~is_labelled).sum():,} of {len(rows):,} rows have no `cell` label, and each is taken for a cell of its "
            "own. If a label stands for the rows below it too, fill them in."
        )
    is_measured = pandas.DataFrame(~np.isnan([one.values for one in data.columns]).T)[is_labelled]
    # Labels may start afresh in each replicate, so the replicate is added if they are not unique without it.
    for keys in (
        ["time", "cell"],
        ["time", "cell", "replicate"],
    ):
        cells = rows.groupby(keys).ngroup()
        if is_measured.groupby(cells).sum().max(axis=None) <= 1:
            return np.where(is_labelled, pandas.Series(own).groupby(cells).transform("first"), own)
    if len(data.observables) > 1 and is_measured.sum(axis=1).max() == 1:
        warn(
            "Some `cell` labels have several values of one observable at one time, so no rows are paired by their "
            "labels. To have the correlation of the observables fitted, give each cell its own label."
        )
    return own
