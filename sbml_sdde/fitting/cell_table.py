"""From measurements to one column for each cell."""

from itertools import pairwise

import numpy as np
import pandas

from ..errors import warn
from ..network.numeric import Floats
from .measurements import Measurements


def by_cell(data: Measurements, names: list[str]) -> tuple[Floats, Floats]:
    """Times, and values by observable and cell, in a fixed order. A repeated column holds further cells."""
    columns = [[one.values for one in data.columns if one.observable == name] for name in names]
    blank = np.full(len(data.times), np.nan)
    labels = np.unique(data.cells, return_inverse=True)[1] if data.cells and all(data.cells) else blank
    table = np.hstack(
        [
            [data.times, labels, *(own[copy] if copy < len(own) else blank for own in columns)]
            for copy in range(max(map(len, columns)))
        ]
    )
    table = table[:, ~np.isnan(table[2:]).all(axis=0)]
    if not np.isnan(labels).any():
        table = _by_label(table)
    table = np.delete(table, 1, axis=0)
    table = table[:, np.lexsort(table[::-1])]
    return table[0], table[1:]


def _by_label(table: Floats) -> Floats:
    """Joins the rows of one cell at one time, as the long form has them. Its rows are time, label and values."""
    groups = pandas.DataFrame(table.T).groupby([0, 1])
    if (groups.count() > 1).any(axis=None):  # The labels are not unique, and so say nothing.
        return table
    joined = groups.first()
    if any(_is_tracked(values.unstack(0)) for _, values in joined.items()):
        warn(
            "The same cells seem to be measured at several times. The fit takes each row for another cell, so its "
            "intervals are too narrow. Keep each cell at one time only."
        )
    return np.asarray(joined.reset_index().to_numpy(float).T)


def _is_tracked(by_time: pandas.DataFrame) -> bool:
    """Labels often start afresh at each time, so it takes a correlation to tell."""
    pairs = (by_time[[*times]].dropna().rank() for times in pairwise(by_time))
    return any(both.corr().iloc[0, 1] * np.sqrt(len(both)) > 4.5 for both in pairs)
