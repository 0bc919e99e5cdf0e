"""Firings under way with a random delay.

What completes is the convolution of past firings with the delay's law, plus scatter. The scatter comes from
cohorts of similar age: each releases at random by its hazard, and later makes up for what it released early.
"""

from ...codegen.function import Array, Function, Index, subroutine
from ...codegen.normals import amplitude
from ...codegen.values import REAL, REALS, Value, at_least, at_most, mul_add
from . import spread_plan as plan
from .delay_line import DelayLine
from .frame import Frame


class _Memory:
    def __init__(self, layout: Array, vectors: Array) -> None:
        self._layout, self._start = layout, vectors + layout[plan.MEMORY]
        self.pending, self.held_back, self.cohorts = self._start, self._start + 1, self._start + 2

    def started(self, step: Value) -> Array:
        """How many firings were queued up to the end of a step."""
        return self.cohorts + (2 * self._layout[plan.COHORTS] + (step & self._layout[plan.MASK]))


class SpreadLine(DelayLine):
    """Its ring of slots holds only the history, and what was withheld."""

    def __init__(self, frame: Frame, number: Index, spread: Index, step: Value) -> None:
        super().__init__(frame, number)
        self._frame, self._step, self._spread_number = frame, step, spread

    def due(self) -> Value:
        """Call it once per step."""
        frame = self._frame
        return super().due() + subroutine(
            "release",
            _write_release,
            REALS,
            layout=self._layout(),
            **{name: frame.arrays[name] for name in ("spread_numbers", "spread", "normals")},
            step=self._step,
            size=frame.values["system_size"],
        )

    def advance(self, queued: Value, early: Value, withheld: Value | None = None) -> None:
        super().advance(early, early, withheld)
        memory = _Memory(self._layout(), self._frame.arrays["spread"])
        memory.started(self._step)[0] = memory.started(self._step - 1)[0] + queued
        memory.pending[0] += queued

    def _room(self, firings: Value) -> Value:
        pending = _Memory(self._layout(), self._frame.arrays["spread"]).pending[0]
        return super()._room(firings) + at_least(pending, 0) * 0.5

    def _layout(self) -> Array:
        table = self._frame.arrays["spread_layout"]
        return table + table[self._spread_number]


def _write_release(f: Function) -> Value:
    layout, previous = f.arrays["layout"], f.values["step"] - 1
    memory, numbers = _Memory(layout, f.arrays["spread"]), f.arrays["spread_numbers"] + layout[plan.NUMBERS]
    corners, due = layout + plan.CORNERS, f.variable(f.constant(0, REALS))
    newer = f.variable(memory.started(previous - corners[0])[0])
    with f.range(0, layout[plan.PIECES]) as piece:
        older = memory.started(previous - corners[piece + 1])[0]
        due.set(mul_add(newer.get() - older, numbers[piece], due.get()))
        newer.set(older)
    with f.when(layout[plan.COHORTS] > 0):
        wanted = due.get() + _scatter(f, memory, numbers + layout[plan.PIECES]) + memory.held_back[0]
        # No more completes than is under way, and an empty line stays empty.
        pending = memory.pending[0]
        due.set(at_least(at_most(wanted, at_least(pending, 0)), -abs(pending)))
        memory.held_back[0], memory.pending[0] = wanted - due.get(), pending - due.get()
    return due.get()


def _scatter(f: Function, memory: _Memory, hazards: Array) -> Value:
    """Each cohort has its content, and how far that is above what the convolution expects."""
    layout, step, size = f.arrays["layout"], f.values["step"], f.values["size"]
    count, width, cohorts = layout[plan.COHORTS], layout[plan.WIDTH], memory.cohorts
    phase, pool = step % width, 2 * count - 2
    with f.when(phase.equals(0)):
        for part in (0, 1):
            cohorts[pool + part] += cohorts[pool + part - 2]
        with f.range(1, pool - 1) as back:
            cohorts[pool - back] = cohorts[pool - back - 2]
        cohorts[0] = cohorts[1] = 0

    then = step - 1 - layout[plan.LEAD]
    joining = memory.started(then)[0] - memory.started(then - 1)[0]
    younger = joining * ((phase + 1).to(REAL) / width.to(REAL))
    cohorts[0] += younger
    cohorts[2] += joining - younger

    total, normals, molecule = f.variable(f.constant(0, REALS)), f.arrays["normals"], 1 / size
    with f.range(0, count) as index:
        cohort, row = cohorts + 2 * index, hazards + 2 * (index * width + phase)
        content, excess, hazard = cohort[0], cohort[1], row[0]
        sd = amplitude(at_least(content, 0) * row[1], size)
        noise = (sd * normals[layout[plan.NORMALS] + index]).to(REAL) * molecule
        released = mul_add(excess, hazard, noise)
        cohort[0], cohort[1] = (
            _flushed(content - mul_add(content, hazard, noise)),
            _flushed(excess - released),
        )
        total.set(total.get() + released)
    return total.get()


def _flushed(x: Value) -> Value:
    """An idle pool would decay into subnormal numbers, which are very slow."""
    return (x + 1e-100) - 1e-100
