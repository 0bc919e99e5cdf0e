"""The SDDE's dense output, which `delay()` reads: one straight piece per step, in a ring for each variable."""

import math
from typing import Any

import numpy as np

from ....codegen.function import Buffer, Function
from ....codegen.loops import Store
from ....codegen.machine import Workspace
from ....codegen.values import INT, LANES, REAL, REALS, Value, at_most, intrinsic, mul_add, per_lane, where
from ....dynamics.problem import Problem
from ..kernel.clock import INSET, STEP, Moment
from ..kernel.program import Program

_RINGS, _LAYOUT = Buffer(REALS), Buffer(INT)
"""The layout has each ring's offset and index mask."""


def _stride(program: Program) -> int:
    """A piece ends where the next begins, unless an event makes the variable jump."""
    return 2 if program.events else 1


def dense_output_arguments(problem: Problem, program: Program, steps: int) -> dict[Any, Any]:
    layout, size = [], 0
    for name in program.remembered:
        lags = [read.args[0] for read, _ in program.reads if read.name == name]
        longest = max(math.inf if problem.system.varies(lag) else problem.at_start(lag) for lag in lags)
        length = _stride(program) << (math.ceil(min(longest / problem.span, 1) * steps) + 2).bit_length()
        layout += [size, length - 1]
        size += length
    return {_RINGS: Workspace(size), _LAYOUT: np.array(layout, np.int64)}


class DenseOutput:
    def __init__(self, f: Function, program: Program) -> None:
        self._f, self._program = f, program

    def remember(self, state: Store, at: Moment) -> None:
        """Lays the piece of the present step through this state."""
        for name in self._program.remembered:
            rings = self._f[_RINGS]
            value = state[self._program.states.index(name)]
            begins = at.fraction.equals(0)
            first, last = self._ends(name, at.step)
            rings[first] = start = where(begins, value, rings[first])
            rings[last] = mul_add(value - start, where(begins, 0, 1 / at.fraction), start)

    def read(self, name: str, lag: Value, at: Moment) -> Value:
        """A lag that reaches before the start gives the value there."""
        back = lag / self._f[STEP] - at.lead
        back = at_most(where(back > 0, back, 0) - at.fraction, at.step.to(REAL))
        whole = intrinsic("ceil", back - self._f[INSET] / 4)
        whole = where(whole > 0, whole, 0)
        start, end = map(self._at, self._ends(name, at.step - whole.to(INT)))
        return mul_add(end - start, where(whole > back, whole - back, 0), start)

    def _ends(self, name: str, step: Value) -> tuple[Value, Value]:
        entry = self._f[_LAYOUT] + 2 * self._program.remembered.index(name)
        first = step * _stride(self._program)
        return (first & entry[1]) + entry[0], ((first + 1) & entry[1]) + entry[0]

    def _at(self, slot: Value) -> Value:
        if not slot.is_vector:
            return self._f[_RINGS][slot]
        return per_lane(lambda lane: self._f[_RINGS].viewed_as(REAL)[slot.lane(lane) * LANES + lane])
