"""The compiled loop over blocks of paths and their steps."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ....codegen.formulas import CONSTANTS
from ....codegen.function import Array, Buffer, Scalar, Variable
from ....codegen.generator import SEED_WORDS, SEEDS
from ....codegen.machine import Compiled, Workspace
from ....codegen.normals import draw
from ....codegen.values import BOOL, INT, INTS, REAL, REALS, Value
from ....dynamics.faults import CANCELLED
from ....dynamics.problem import Problem
from ....network.expression import Expr
from ....network.starting import SIZE
from ..delays.distributed_line import clear_distributed, release_distributed
from ..delays.dwelling import begin_dwelling, pools
from ..delays.initial_pending import fill_history
from .clock import Clock, Moment
from .commit import clear_carried, commit, commit_if_valid
from .events import Events
from .frame import NORMALS, PAIRS, SCRATCH, STATE, SYSTEM_SIZE, Frame
from .program import Program
from .scheme import SCHEMES
from .split import split_increments
from .step import Step

BLOCKS, _INITIAL = Scalar(INT), Buffer(REAL)
DRAWS_PER_STEP = Scalar(INT)
"""How many `normals.draw` merges."""
DRAWN, DRAWN_ROWS, DRAWN_COUNT = Buffer(REALS), Buffer(INT), Scalar(INT)
"""By block: the initial values of those rows, and then by delay line the scale of its history."""
ON_GRID = Scalar(INT)
"""Whether every delay is a whole number of steps."""
OUT, RECORDED, ROWS, POINTS = Buffer(REALS), Buffer(INT), Scalar(INT), Scalar(INT)
"""By recorded row of the state, output time and block."""


class Kernel(NamedTuple):
    run: Compiled
    constants: tuple[Expr, ...]
    state_size: int
    scratch_size: int

    def arguments(self, problem: Problem) -> dict[Any, Any]:
        at_start = problem.at_start
        return {
            CONSTANTS: np.array(
                [
                    *map(
                        at_start.including({SIZE: problem.system_size})
                        if problem.system.events
                        else at_start,
                        self.constants,
                    )
                ]
            ),
            _INITIAL: problem.initial_state,
            SYSTEM_SIZE: problem.system_size,
            STATE: Workspace(self.state_size),
            SCRATCH: Workspace(self.scratch_size),
        }


@lru_cache(maxsize=64)
def compile_kernel(program: Program) -> Kernel:
    frame = Frame(program)
    f = frame.f
    with f.range(0, f[BLOCKS]) as block:
        # A path has two generators. The first draws the noise of its steps, and the second all else.
        generators = f[SEEDS].viewed_as(INTS) + SEED_WORDS * block
        with f.range(0, len(program.states)) as row:
            frame.state[row] = f[_INITIAL][row]
        drawn = f[DRAWN] + block * (f[DRAWN_COUNT] + len(program.delayed))
        with f.range(0, f[DRAWN_COUNT]) as index:
            frame.state[f[DRAWN_ROWS][index]] = drawn[index]
        events = Events(frame, generators + 2) if program.events else None
        SCHEMES[program.scheme].begin_paths(frame, generators[3])
        clear_carried(frame)
        clear_distributed(frame)
        fill_history(frame, generators + 2, f[DRAWS_PER_STEP], drawn + f[DRAWN_COUNT], f[DRAWN_COUNT] > 0)
        begin_dwelling(frame)
        clock, point = Clock(f), f.variable(f.constant(0, INT))
        with f.forever() as leave_if:
            now, is_output = clock.arrive()
            record = partial(_record, frame, now, is_output, point, block)
            if events:
                events.settle_around(now, clock.next_stop_time(), record)
            else:
                record()
            leave_if(point.get().equals(f[POINTS]) | (f[CANCELLED].polled() > 0))
            with f.when(~clock.is_at_stop(), likely=True):
                _take_step(frame, clock, generators, block)
    f.finish()
    return Kernel(Compiled(f), tuple(frame.formulas.constants), frame.state_size, frame.scratch_size)


def _take_step(frame: Frame, clock: Clock, generators: Array, block: Value) -> None:
    f, program, interval = frame.f, frame.program, clock.advance()
    scheme = SCHEMES[program.scheme].write
    begins_step = interval.start.fraction.equals(0)
    is_whole, done = begins_step & interval.ends_step, f.variable(f.constant(0, BOOL))
    with f.when(begins_step, likely=True):
        draw(generators, f[NORMALS], f[PAIRS], f[DRAWS_PER_STEP])
        release_distributed(frame, interval.start.step)
        for pool in pools(frame):
            pool.release(interval.start.step)
    # A small model first tries a fast step, which need keep nothing in registers for the rare cases.
    if not (frame.loops.rolled or program.distributed or program.traced):
        with f.when(is_whole & (f[ON_GRID] > 0) & ~frame.carries.get(), likely=True):
            done.set(commit_if_valid(frame, scheme(Step(frame, clock.as_whole(interval), fast=True))))
    with f.when(~done.get()):
        with f.when(~is_whole, likely=False):
            split_increments(frame, interval, generators + 2, f[PAIRS])
        commit(frame, scheme(Step(frame, interval)), block)
    for pool in pools(frame):
        with f.when(interval.ends_step, likely=True):
            pool.end_step(interval.start.step)
    if program.events:  # Before they make the state jump.
        frame.past.remember(frame.state, interval.end)


def _record(frame: Frame, now: Moment, is_output: Value, point: Variable, block: Value) -> None:
    f, program = frame.f, frame.program
    with f.when(is_output):
        write = frame.writer(frame.state, now)
        for read, formula in program.reads:
            frame.state[program.rows[read]] = write(formula)
        with f.range(0, f[ROWS]) as row:
            f[OUT][(row * f[POINTS] + point.get()) * f[BLOCKS] + block] = frame.state[f[RECORDED][row]]
        point.set(point.get() + 1)
