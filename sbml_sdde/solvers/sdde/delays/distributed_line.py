"""Pending completions with a distributed delay.

What completes is the convolution of past firings with the delay distribution, plus scatter. The scatter comes
from *cohorts* of firings of similar age: each releases at random by its hazard, and later makes up for what
it released early. The last cohort, the *tail*, collects all the oldest firings.
"""

from ....codegen.function import Array, Function, Index, subroutine
from ....codegen.normals import amplitude
from ....codegen.values import REAL, REALS, Value, at_least, at_most, mul_add
from ..kernel.block_code import NORMALS, SYSTEM_SIZE, BlockCode
from ..kernel.clock import Interval
from . import distributed_tables as tables
from .delay_line import Ring, SddeDelayLine


class ConvolutionMemory:
    """What a line with a distributed delay remembers of its starts.

    `pending` is all that is under way. `held_back` is what fell due but could not complete, because no more
    was pending. `cohorts` has each cohort's content and its excess over what the convolution expects. A line
    without cohorts keeps none of these up to date, and needs only `started`.
    """

    def __init__(self, f: Function, place: Index) -> None:
        self.layout = f[tables.LAYOUT] + f[tables.LAYOUT][place]
        start = f[tables.MEMORY] + self.layout[tables.FIRST_VECTOR]
        self.pending, self.held_back, self.cohorts = start, start + 1, start + 2
        self._totals, self._mask = self.cohorts + 2 * self.layout[tables.COHORTS], self.layout[tables.MASK]

    @property
    def vectors(self) -> Value:
        """The size of this memory, which begins at `pending`."""
        return 2 * self.layout[tables.COHORTS] + (self._mask + 3)

    def started(self, step: Value) -> Array:
        """How many firings were queued up to the end of a step."""
        return self._totals + (step & self._mask)


class DistributedLine(SddeDelayLine):
    """A line that queues its starts for the convolution. Its ring holds only the history, and what is due
    now.
    """

    def __init__(self, f: Function, number: Index, interval: Interval, place: Index) -> None:
        super().__init__(f, number, interval)
        self._place = place

    def _queue(self, last: Value, queued: Value, early: Value) -> None:
        memory = ConvolutionMemory(self._f, self._place)
        memory.started(self._interval.start.step)[0] += queued
        memory.pending[0] += queued

    def _largest_scatter(self, firings: Value) -> Value:
        return (
            super()._largest_scatter(firings)
            + at_least(ConvolutionMemory(self._f, self._place).pending[0], 0) * 0.5
        )


def clear_distributed(code: BlockCode) -> None:
    if code.program.convolved:
        with code.f.range(0, code.f[tables.MEMORY_SIZE]) as index:
            code.f[tables.MEMORY][index] = 0


def release_distributed(code: BlockCode, step: Value) -> None:
    """At the beginning of a step, makes due what completes in it."""
    f, program = code.f, code.program
    if program.distributed:
        lines = {channel: number for number, channel in enumerate(program.delayed)}
        with f.range(0, len(program.distributed)) as place:
            ring = Ring(f, f.table([lines[one] for one in program.distributed])[place])
            # As a subroutine, the convolution's loops have the registers to themselves.
            ring.set_due(ring.due() + subroutine(f, "release", completions_due, REALS, place, step))


def completions_due(f: Function, place: Value, step: Value, weight: Value | None = None) -> Value:
    """What completes in `step` on the line with this index in `SddeProgram.convolved`.

    For the stage of a pool, the line's memory and the result are both divided by the pool's `weight`.
    """
    memory = ConvolutionMemory(f, place)
    layout, previous = memory.layout, step - 1
    memory.started(step)[0] = memory.started(previous)[0]
    numbers, corners = f[tables.NUMBERS] + layout[tables.FIRST_NUMBER], layout + tables.CORNERS
    # The scatter comes first, or the convolution's sum would be spilled from its registers.
    with f.when(layout[tables.COHORTS] > 0):
        memory.held_back[0] += _scatter(f, memory, numbers + layout[tables.PIECES], step, weight)
    due, newest = f.variable(f.constant(0, REALS)), memory.started(previous - corners[0])[0]
    with f.range(0, layout[tables.PIECES]) as piece:
        since = newest - memory.started(previous - corners[piece + 1])[0]
        due.set(mul_add(since, numbers[piece], due.get()))
    with f.when(layout[tables.COHORTS] > 0):
        wanted = due.get() + memory.held_back[0]
        # No more completes than is pending, and an empty line stays empty.
        pending = memory.pending[0]
        due.set(at_least(at_most(wanted, at_least(pending, 0)), -abs(pending)))
        memory.held_back[0], memory.pending[0] = wanted - due.get(), pending - due.get()
    return due.get()


def _scatter(
    f: Function, memory: ConvolutionMemory, hazards: Array, step: Value, weight: Value | None
) -> Value:
    """Ages the cohorts by a step, and returns how much more they release than the convolution expects."""
    layout, size = memory.layout, f[SYSTEM_SIZE]
    count, width, cohorts = layout[tables.COHORTS], layout[tables.WIDTH], memory.cohorts
    phase, tail = step % width, 2 * count - 2
    with f.when(phase.equals(0)):
        for part in (0, 1):
            cohorts[tail + part] += cohorts[tail + part - 2]
        with f.range(1, tail - 1) as back:
            cohorts[tail - back] = cohorts[tail - back - 2]
        cohorts[0] = cohorts[1] = 0

    then = step - 1 - layout[tables.LEAD]
    joining = memory.started(then)[0] - memory.started(then - 1)[0]
    younger = joining * ((phase + 1).to(REAL) / width.to(REAL))
    cohorts[0] += younger
    cohorts[2] += joining - younger

    total, molecule = f.variable(f.constant(0, REALS)), 1 / size
    if weight is not None:
        size, molecule = size * weight, molecule / weight
    normals = f[NORMALS] + layout[tables.FIRST_NORMAL]
    with f.range(0, count) as index:
        cohort, row = cohorts + 2 * index, hazards + 2 * (index * width + phase)
        content, excess, hazard = cohort[0], cohort[1], row[0]
        noise = (amplitude(at_least(content, 0) * row[1], size) * normals[index]).to(REAL) * molecule
        released = mul_add(excess, hazard, noise)
        cohort[0] = _without_subnormals(content - mul_add(content, hazard, noise))
        cohort[1] = _without_subnormals(excess - released)
        total.set(total.get() + released)
    return total.get()


def _without_subnormals(x: Value) -> Value:
    """Rounds tiny numbers to zero. An idle tail would decay into subnormal numbers, which are very slow."""
    return (x + 1e-100) - 1e-100
