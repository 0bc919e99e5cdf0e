"""A measured input: a function of time that is straight between the rows of a table, and level outside them."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_TOLERANCE = 1e-3
"""The share of a value by which straight lines between the `corners` may miss it."""


class Table:
    """A measured input. Its methods take numbers or arrays, and formulas call them as `table_value` and so on."""

    def __init__(self, label: str, times: _Floats, values: _Floats, slopes: _Floats) -> None:
        """Each row holds from its time on, with its value and slope. A table may jump only if all slopes are zero."""
        self.label, self.times, self.values, self.slopes = label, times, values, slopes
        self.name = (
            f"table of {label} {hashlib.sha256(np.array([times, values, slopes]).tobytes()).hexdigest()}"
        )

    def value(self, time: Any) -> Any:
        row = self._row(time)
        return self.values[row] + self.slopes[row] * (np.clip(time, *self.times[[0, -1]]) - self.times[row])

    def slope(self, time: Any) -> Any:
        return self.slopes[self._row(time)] * (time >= self.times[0])

    def corner(self, time: Any) -> Any:
        """How many of the `corners` have passed."""
        return self.corners.searchsorted(time, "right")

    def least(self, first: Any, last: Any) -> Any:
        return np.vectorize(lambda *ends: self._met(*ends).min(), [float])(first, last)

    def most(self, first: Any, last: Any) -> Any:
        return np.vectorize(lambda *ends: self._met(*ends).max(), [float])(first, last)

    @cached_property
    def corners(self) -> _Floats:
        """The times that no step may pass: each jump; or rows between which straight lines miss under 0.1%."""
        times, values = self.times, self.values
        if not self.slopes.any():
            return np.asarray(times[1:][np.diff(values) != 0])
        allowed = _TOLERANCE * np.clip(np.abs(values), 1e-6 * np.ptp(values), np.ptp(values))
        rows = np.array([0, len(times) - 1])
        while True:
            misses = np.abs(np.interp(times, times[rows], values[rows]) - values) > allowed
            middles = ((rows[:-1] + rows[1:]) // 2)[np.logical_or.reduceat(misses, rows[:-1])]
            if not len(middles):
                return np.asarray(times[rows])
            rows = np.union1d(rows, middles)

    def _row(self, time: Any) -> Any:
        return np.maximum(self.times.searchsorted(time, "right") - 1, 0)

    def _met(self, first: float, last: float) -> _Floats:
        """The values among which the table has its extremes between two times."""
        rows = slice(*self.times.searchsorted([first, last], "right"))
        return np.append(self.values[rows], [self.value(first), self.value(last)])
