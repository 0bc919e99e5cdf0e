"""The solution so far, as one polynomial per step, in arrays that compiled code reads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...codegen.function import Array, Buffer, Function, subroutine
from ...codegen.values import INT, REAL, Value, mul_add, where
from ...dynamics.past import piece_at
from ...network.numeric import Floats

_TERMS = 7
_NODES = np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
_FIT = np.linalg.inv(np.vander(_NODES)).T
_FARTHEST_EXTRAPOLATION = 10
"""In half-widths of the last step; beyond that, rounding errors would dominate."""

_PIECES, _EXTENT = Buffer(REAL), Buffer(REAL)


class DenseOutput:
    """A piece is its start, its inverse half-width, and each remembered variable's coefficients."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._rows = np.array(rows, int)
        self.pieces = np.zeros((1024, 2 + _TERMS * len(rows)))
        self._extent = np.zeros(2)  # How many pieces there are, and the time up to which they hold.

    def arguments(self) -> dict[Any, Any]:
        return {_PIECES: self.pieces, _EXTENT: self._extent}

    def restart(self, time: float, state: Floats) -> None:
        """Forgets what lies after `time`. The state there may have jumped."""
        coefficients = np.zeros((len(self._rows), _TERMS))
        coefficients[:, -1] = state[self._rows]
        self._append(time, time, 0, coefficients)

    def add_step(self, start: float, end: float, states: Callable[[Floats], Floats]) -> None:
        """`states` gives the state by time and variable."""
        if self._rows.size:
            values = states(start + (_NODES + 1) * ((end - start) / 2))[:, self._rows].T
            coefficients = (values - values[:, :1]) @ _FIT
            coefficients[:, -1] += values[:, 0]
            self._append(start, end, 2 / (end - start), coefficients)

    def _append(self, start: float, end: float, scale: float, coefficients: Floats) -> None:
        if not self._rows.size:
            return
        count = int(self._extent[0])
        if count == len(self.pieces):
            self.pieces = np.concatenate([self.pieces, np.zeros_like(self.pieces)])
        self.pieces[count, :2], self.pieces[count, 2:] = (start, scale), coefficients.ravel()
        self._extent[:] = count + 1, end


def read_past(f: Function, variable: int, variables: int, time: Value, lag: Value, present: Value) -> Value:
    """Generates a read of the `variable`th of the remembered `variables`."""
    offset, width = (f.constant(2 + _TERMS * count, INT) for count in (variable, variables))
    return where(
        lag > 0,
        subroutine(f, "read_past", _write_read, REAL, offset, width, time, time - lag, present),
        present,
    )


def _write_read(f: Function, offset: Value, width: Value, now: Value, then: Value, present: Value) -> Value:
    count, known = f[_EXTENT][0].to(INT), f[_EXTENT][1]
    piece = f[_PIECES] + piece_at(f, then, now, f[_PIECES], count, width) * width

    # A lag shorter than the step reads the step being taken: extrapolate, and bend that to meet the present.
    smooth = (now - known) * piece[1] < _FARTHEST_EXTRAPOLATION
    ahead = then > known
    value = _polynomial(piece, offset, where(ahead & ~smooth, known, then))
    miss = present - _polynomial(piece, offset, where(smooth, now, known))
    return where(ahead, mul_add(miss, (then - known) / (now - known), value), value)


def _polynomial(piece: Array, offset: Value, time: Value) -> Value:
    x, coefficients = mul_add(time - piece[0], piece[1], -1), piece + offset
    value = coefficients[0]
    for term in range(1, _TERMS):
        value = mul_add(value, x, coefficients[term])
    return value
