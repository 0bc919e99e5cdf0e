"""Recent values of the state variables that `delay()` reads."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ...codegen.function import Array
from ...codegen.values import INT, LANES, REAL, Value, at_most, mul_add, per_lane, where


def past_layout(reaches: Sequence[float]) -> tuple[NDArray[np.int64], int]:
    """The offset and index mask of a ring for each reach in steps, and the size of them all."""
    lengths = [1 << (math.ceil(reach) + 2).bit_length() for reach in reaches]
    offsets = np.cumsum([0, *lengths])
    return np.array([offsets[:-1], np.subtract(lengths, 1)], np.int64).T.copy(), int(offsets[-1])


class Past:
    def __init__(self, rings: Array, layout: Array, names: Sequence[str], step_length: Value) -> None:
        self._rings, self._layout, self._names, self._step_length = rings, layout, names, step_length

    def remember(self, present: Mapping[str, Value], step: Value) -> None:
        for name, value in present.items():
            self._rings[self._slot(name, step)] = value

    def read(self, name: str, lag: Value, step: Value) -> Value:
        """Linear between steps. A negative lag gives NaN; one that reaches before the start, the start."""
        back = at_most(where(lag >= 0, lag / self._step_length, 0), step.to(REAL))
        whole = back.to(INT)
        newer, older = step - whole, where(whole < step, step - whole - 1, 0)
        value = self._at(name, newer)
        value = mul_add(self._at(name, older) - value, back - whole.to(REAL), value)
        return value + where(lag >= -1e-6 * self._step_length, 0.0, math.nan)

    def _slot(self, name: str, step: Value) -> Value:
        entry = self._layout + 2 * self._names.index(name)
        return (step & entry[1]) + entry[0]

    def _at(self, name: str, step: Value) -> Value:
        slot = self._slot(name, step)
        if not slot.is_vector:
            return self._rings[slot]
        return per_lane(lambda lane: self._rings.viewed_as(REAL)[slot.lane(lane) * LANES + lane])
