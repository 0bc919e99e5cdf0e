"""The SDDE's dense output, which `delay()` reads: one straight piece per step, in a ring for each variable."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ....codegen.function import Array, Buffer, Function
from ....codegen.loops import Store
from ....codegen.state import Record
from ....codegen.values import INT, REAL, REALS, Value, at_most, by_lane, intrinsic, mul_add, per_lane, where
from ....dynamics.past import longest_lags
from ....dynamics.problem import Problem
from ..kernel.clock import INSET, STEP, Moment
from ..kernel.program import SddeProgram

PAST = Record(REALS, "past")
_LAYOUT = Buffer(INT)
"""For each ring: its offset, its index mask, and how many steps it holds from before the start."""


def vectors_per_step(program: SddeProgram) -> int:
    """How many values a step stores: one if each piece ends where the next begins, two if variables can jump."""
    return 2 if program.has_jumps else 1


class PastPlan(NamedTuple):
    """The size of the ring that holds one variable's past."""

    longest_lag: float
    length: int
    """The ring's length in vectors: a power of two, so that an index wraps by a mask."""
    earlier_steps: int
    """How many steps the ring holds from before the start of a resumed run."""


def plan_past(problem: Problem, program: SddeProgram, steps: int) -> dict[str, PastPlan]:
    def steps_in(time: float) -> int:
        return math.ceil(time / problem.span * steps)

    plans, lags = {}, longest_lags(problem) if program.remembered else {}
    for name in program.remembered:
        lag = lags.get(name, 0)
        length = vectors_per_step(program) << (steps_in(min(lag, problem.whole_span)) + 2).bit_length()
        plans[name] = PastPlan(lag, length, steps_in(min(lag, problem.start - problem.origin)))
    return plans


def dense_output_arguments(plans: Iterable[PastPlan]) -> dict[Any, Any]:
    layout, size = [], 0
    for plan in plans:
        layout += [size, plan.length - 1, plan.earlier_steps]
        size += plan.length
    return {_LAYOUT: np.array(layout, np.int64)}


class SddeDenseOutput:
    """Writes the code that stores the past of variables, and reads it by linear interpolation."""

    def __init__(self, f: Function, program: SddeProgram) -> None:
        self._f, self._program = f, program

    def remember(self, state: Store, at: Moment) -> None:
        """Sets the present step's straight piece so that it passes through this state."""
        for name in self._program.remembered:
            rings = self._f[PAST]
            value = state[self._program.states.index(name)]
            begins = at.fraction.equals(0)
            first, last = self._ends(name, at.step)
            rings[first] = start = where(begins, value, rings[first])
            rings[last] = mul_add(value - start, where(begins, 0, 1 / at.fraction), start)

    def read(self, name: str, lag: Value, at: Moment) -> Value:
        """The variable's value `lag` before a moment. A lag that reaches before the origin gives the value
        there.
        """
        back = lag / self._f[STEP] - at.lead
        back = at_most(where(back > 0, back, 0) - at.fraction, (at.step + self._layout(name)[2]).to(REAL))
        whole = intrinsic("ceil", back - self._f[INSET] / 4)
        whole = where(whole > 0, whole, 0)
        start, end = map(self._at, self._ends(name, at.step - whole.to(INT)))
        return mul_add(end - start, where(whole > back, whole - back, 0), start)

    def _layout(self, name: str) -> Array:
        return self._f[_LAYOUT] + 3 * self._program.remembered.index(name)

    def _ends(self, name: str, step: Value) -> tuple[Value, Value]:
        """The indices in `PAST` of the values at the beginning and the end of a step."""
        entry = self._layout(name)
        first = step * vectors_per_step(self._program)
        return (first & entry[1]) + entry[0], ((first + 1) & entry[1]) + entry[0]

    def _at(self, slot: Value) -> Value:
        if not slot.is_vector:
            return self._f[PAST][slot]
        past, numbers = self._f[PAST].viewed_as(REAL), by_lane(slot.builder, range(slot.lanes), INT)
        return per_lane(lambda own, lane: past[own * slot.lanes + lane], slot, numbers)
