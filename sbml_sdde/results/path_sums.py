"""Sums over paths that lie one after another in memory.

NumPy would go through them four times, which takes as long as simulating a simple model.
"""

from functools import cache

import numpy as np

from ..codegen.function import Array, Buffer, Scalar
from ..codegen.machine import Compiled, entry_point
from ..codegen.values import INT, REAL, REALS, Value
from ..network.numeric import Floats

_VALUES, _ORIGIN, _SUMS = Buffer(REAL), Buffer(REAL), Buffer(REAL)
_PATHS, _SIZE = Scalar(INT), Scalar(INT)


def sums_of_deviations(by_path: Floats, origin: Floats) -> Floats:
    """The sums over the first axis of the deviations from `origin`, and of their squares."""
    sums = np.zeros((2, *origin.shape))
    _compiled()({_VALUES: by_path, _ORIGIN: origin, _SUMS: sums, _PATHS: len(by_path), _SIZE: origin.size})
    return sums


@cache
def _compiled() -> Compiled:
    def add(index: Value, values: Array, origin: Array, sums: Array, squares: Array) -> None:
        deviation = values[index] - origin[index]
        sums[index] += deviation
        squares[index] += deviation * deviation

    f = entry_point()
    vectors = f[_SIZE] / f.lanes
    with f.range(0, f[_PATHS]) as path:
        arrays = f[_VALUES] + path * f[_SIZE], f[_ORIGIN], f[_SUMS], f[_SUMS] + f[_SIZE]
        with f.range(0, vectors) as vector:
            add(vector, *(one.viewed_as(REALS) for one in arrays))
        with f.range(vectors * f.lanes, f[_SIZE]) as index:
            add(index, *arrays)
    f.finish()
    return Compiled(f)
