"""Preparing the delay lines for a run: emptying them, and adding the completions of firings from before the origin."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ....codegen.function import Array, Buffer, Scalar
from ....codegen.normals import draw
from ....codegen.state import Field
from ....codegen.values import INT, REAL, REALS, Value, at_least, at_most, is_finite, mul_add, where
from ....dynamics.pending import PendingCompletions
from ..kernel.block_code import NORMALS, BlockCode
from .delay_line import DRAWN_DELAYS, DRAWN_FIELDS, IN_STEPS, Ring

_LONGEST = Scalar(INT)
"""The length of the longest ring."""
_HISTORY = Buffer(REAL)
"""The history's table, with two numbers for each slot of each ring.

The first is the expected completions in that slot. The second is how many are still pending before the slot,
or infinity if their total is not certain.
"""
HISTORY_SCALES = Field("scales of the history", REALS)
"""By line, each path's factor on the history's table."""
HISTORY_EXCESS = Field("excess of the history", REALS)
"""By line, how many fewer completions the noise has brought than the table expects."""


def history_arguments(
    pending: Sequence[PendingCompletions], lengths: Sequence[int], step: float, drawn: Collection[int]
) -> dict[Any, Any]:
    """Builds the history's table.

    Of a `drawn` line only the first row is read: all that a typical path has under way, and whether that is
    certain.
    """
    table, offset = np.empty((sum(lengths) + len(lengths), 2)), 0
    for line, (one, length) in enumerate(zip(pending, lengths, strict=True)):
        completed, rows = one.completed_by(np.arange(0.0, length + 1) * step), table[offset : offset + length]
        if one.total is not None:
            completed[completed > one.total * (1 - 1e-7)] = one.total
        rows[:, 0] = completed[1:] - completed[:-1]
        rows[:, 1] = np.inf if one.total is None else one.total - completed[:-1]
        if line in drawn:
            rows[0, 0] = one.completed[-1]
        offset += length + 1
    return {_LONGEST: max(lengths, default=0), _HISTORY: table}


def drawn_delays(code: BlockCode) -> Array:
    return code.field(DRAWN_DELAYS, DRAWN_FIELDS * len(code.program.delayed))


def clear_lines(code: BlockCode) -> None:
    f, count = code.f, len(code.program.delayed)
    with f.range(0, count) as number:
        code.field(HISTORY_SCALES, count)[number] = 1
        with f.range(0, (ring := Ring(f, number)).length + 1) as slot:
            ring.slots[slot] = 0


def set_cursors(code: BlockCode, step: Value) -> None:
    with code.f.range(0, len(code.program.delayed)) as number:
        ring = Ring(code.f, number)
        ring.cursor[0] = step % (ring.length + 1)


def add_history(code: BlockCode, generator: Array, merged: Value) -> None:
    """Draws the completions of firings from before the origin, and adds them to the slots of the rings."""
    f, count = code.f, len(code.program.delayed)
    excess, scale = code.field(HISTORY_EXCESS, count), code.field(HISTORY_SCALES, count)
    with f.range(0, count) as number:
        excess[number] = 0
    with f.range(0, f[_LONGEST]) as slot:
        draw(generator, f[NORMALS], f.constant((count + 1) // 2, INT), merged)
        with f.range(0, count) as number, f.when(slot < (ring := Ring(f, number)).length):
            # Of a known total, a binomial share of what is left falls due.
            expected, left = _expected_and_left(code, ring, number, slot)
            hazard = at_most(where(left > 0, expected / left, 0), 1)
            expected, left = expected * scale[number], where(is_finite(left), left * scale[number], left)
            mean = mul_add(excess[number], hazard, expected)
            due = code.plus_noise(mean, code.noise(mean * ((1 - hazard) * ring.replays), number))
            due = at_most(due, excess[number] + left)
            ring.slots[slot] += due
            excess[number] += expected - due


def _expected_and_left(code: BlockCode, ring: Ring, number: Value, slot: Value) -> tuple[Value, Value]:
    """A row of the history's table. A path with a delay of its own spreads its history evenly over that."""
    f, program, rows = code.f, code.program, code.f[_HISTORY] + 2 * ring.offset
    if not program.drawn_delays:
        return rows[2 * slot], rows[2 * slot + 1]
    is_drawn = f.table([channel in program.drawn_delays for channel in program.delayed])[number] > 0
    delay = drawn_delays(code)[number * DRAWN_FIELDS + IN_STEPS]
    rest, per_step = at_least(delay - slot.to(REAL), 0), rows[0] / delay
    expected, left = at_most(rest, 1) * per_step, where(is_finite(rows[1]), rest * per_step, rows[1])
    return where(is_drawn, expected, rows[2 * slot]), where(is_drawn, left, rows[2 * slot + 1])
