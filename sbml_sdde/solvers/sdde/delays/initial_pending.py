"""Filling the delay lines with what was pending at the start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....codegen.function import Array, Buffer, Scalar
from ....codegen.normals import draw
from ....codegen.values import INT, REAL, Value, at_most, is_finite, mul_add, where
from ....dynamics.pending import PendingCompletions
from ..kernel.frame import NORMALS, Frame
from .delay_line import Ring

_LONGEST, _HISTORY = Scalar(INT), Buffer(REAL)
"""By slot: how many fall due, and how many are left before that if their total is known. Otherwise that is infinite."""


def history_arguments(
    pending: Sequence[PendingCompletions], lengths: Sequence[int], step: float
) -> dict[Any, Any]:
    table, offset = np.empty((sum(lengths) + len(lengths), 2)), 0
    for one, length in zip(pending, lengths, strict=True):
        completed, rows = one.completed_by(np.arange(0.0, length + 1) * step), table[offset : offset + length]
        if one.total is not None:
            completed[completed > one.total * (1 - 1e-7)] = one.total
        rows[:, 0] = completed[1:] - completed[:-1]
        rows[:, 1] = np.inf if one.total is None else one.total - completed[:-1]
        offset += length + 1
    return {_LONGEST: max(lengths, default=0), _HISTORY: table}


def fill_history(frame: Frame, generator: Array, merged: Value, scales: Array, is_scaled: Value) -> None:
    f, count = frame.f, len(frame.program.delayed)
    excess, scale = frame.allocate(count), frame.allocate(count)
    with f.range(0, count) as number:
        ring = Ring(f, number)
        ring.cursor[0] = excess[number] = 0
        scale[number] = 1
        with f.when(is_scaled):
            scale[number] = scales[number]
        with f.range(0, ring.length + 1) as slot:
            ring.slots[slot] = 0
    with f.range(0, f[_LONGEST]) as slot:
        draw(generator, f[NORMALS], f.constant((count + 1) // 2, INT), merged)
        with f.range(0, count) as number, f.when(slot < (ring := Ring(f, number)).length):
            # Of a known total, a binomial share of what is left falls due.
            expected, left = (f[_HISTORY][2 * (ring.offset + slot) + k] for k in (0, 1))
            hazard = at_most(where(left > 0, expected / left, 0), 1)
            expected, left = expected * scale[number], where(is_finite(left), left * scale[number], left)
            mean = mul_add(excess[number], hazard, expected)
            due = frame.plus_noise(mean, frame.noise(mean * ((1 - hazard) * ring.replays), number))
            ring.slots[slot] = due = at_most(due, excess[number] + left)
            excess[number] += expected - due
