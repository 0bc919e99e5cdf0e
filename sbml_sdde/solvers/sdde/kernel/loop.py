"""The compiled loop over blocks of paths and their steps."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

from ....codegen.formulas import CONSTANTS, constant_values
from ....codegen.function import Array, Buffer, Function, Scalar, Variable
from ....codegen.generator import SEED_WORDS, SEEDS, mixed
from ....codegen.machine import Compiled, Target, Workspace
from ....codegen.normals import draw
from ....codegen.state import FIELDS, Field, Layout, Record
from ....codegen.values import BOOL, INT, INTS, REAL, REALS, Value
from ....dynamics.faults import CANCELLED
from ....dynamics.problem import Problem
from ....network.expression import Expr
from ....network.starting import SIZE
from ...shared.driver import PHASE, UNITS, Phase, for_each_unit
from ..delays.distributed_line import clear_distributed, release_distributed
from ..delays.dwelling import pools, schedule_dwelling
from ..delays.initial_pending import add_history, clear_lines, set_cursors
from .clock import FIRST_POSITION, Clock, Moment
from .commit import clear_carried, commit, commit_if_valid
from .events import Events
from .frame import NORMALS, PAIRS, SCRATCH, SYSTEM_SIZE, VARIABLE_ROWS, BlockCode
from .program import Program
from .scheme import SCHEMES
from .split import split_increments
from .step import Step

_INITIAL = Buffer(REAL)
DRAWS_PER_STEP = Scalar(INT)
"""How many draws of normals are merged into one step's, so that it follows the path of a finer run."""
DRAWN, DRAWN_COUNT, DRAWN_PLACES = Buffer(REALS), Scalar(INT), Buffer(INT)
"""By block, the numbers in which paths differ at their beginning. A place counts the variables, then the fields."""
ON_GRID = Scalar(INT)
"""Whether every delay that all paths share is a whole number of steps."""
RECORDED, RECORDED_COUNT, POINTS = Buffer(INT), Scalar(INT), Scalar(INT)
OUT = Buffer(REALS)
"""The `RECORDED` rows, by row, output time and block."""
_GENERATORS = Field("generators", INTS)
"""A path has two, of two words each. The first draws the noise of its steps, and the second all else."""


class Kernel(NamedTuple):
    run: Compiled
    layout: Layout
    constants: tuple[Expr, ...]
    state_size: int
    scratch_size: int
    is_traced: bool

    def arguments(self, problem: Problem) -> dict[Any, Any]:
        at_start = (
            problem.at_start.including({SIZE: problem.system_size})
            if problem.system.events
            else problem.at_start
        )
        return {
            CONSTANTS: constant_values(self.constants, at_start),
            _INITIAL: problem.initial_state,
            SYSTEM_SIZE: problem.system_size,
            SCRATCH: Workspace(self.scratch_size),
        }

    def sizes(self) -> dict[Record, int]:
        """In vectors, of the records whose size the program alone decides."""
        return {VARIABLE_ROWS: self.state_size, FIELDS: self.layout.size}


@lru_cache(maxsize=64)
def compile_kernel(program: Program, target: Target) -> Kernel:
    frames = []

    def write(f: Function, block: Value) -> None:
        frames.append(frame := BlockCode(f, program))
        _simulate(frame, block)

    code, (frame,) = Compiled(for_each_unit(write, target)), frames
    return Kernel(
        code,
        frame.layout,
        tuple(frame.formulas.constants),
        frame.state_size,
        frame.scratch_size,
        program.traced,
    )


def _simulate(frame: BlockCode, block: Value) -> None:
    f, generators = frame.f, frame.field(_GENERATORS, SEED_WORDS)
    events = Events(frame) if frame.program.events else None
    with f.when(f[PHASE].equals(Phase.BEGIN)):
        _begin(frame, block, events)
    set_cursors(frame, f[FIRST_POSITION].to(INT))
    with f.when(~f[PHASE].equals(Phase.GO_ON)):
        _set_out(frame, block, events)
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


def _begin(frame: BlockCode, block: Value, events: Events | None) -> None:
    """Makes the state that a resumed run would be given: the variables, and empty memories."""
    f, count = frame.f, len(frame.program.states)
    with f.range(0, count) as row:
        frame.state[row] = f[_INITIAL][row]
    if events:
        events.engine.reset(f.constant(0, INTS))
    clear_lines(frame)
    clear_distributed(frame)
    with f.range(0, f[DRAWN_COUNT]) as index:
        place, drawn = f[DRAWN_PLACES][index], f[DRAWN][block * f[DRAWN_COUNT] + index]
        with f.either(place < count) as (of_variable, of_field):
            with of_variable:
                frame.state[place] = drawn
            with of_field:
                f[FIELDS].viewed_as(REALS)[place - count] = drawn
    for pool in pools(frame):
        pool.begin()


def _set_out(frame: BlockCode, block: Value, events: Events | None) -> None:
    """What every run does first: it seeds the generators, and draws its share of the history."""
    f, generators = frame.f, frame.field(_GENERATORS, SEED_WORDS)
    seeds = f[SEEDS].viewed_as(INTS) + SEED_WORDS * block
    for word in range(SEED_WORDS):
        generators[word] = seeds[word]
    if events:
        events.engine.reseed(seeds[2])
    SCHEMES[frame.program.scheme].begin_paths(frame, seeds[3])
    clear_carried(frame)
    add_history(frame, generators + 2, f[DRAWS_PER_STEP])
    # How many numbers the history takes depends on the other paths, so nothing after it may go on from there.
    generators[2], generators[3] = mixed(seeds[2]), mixed(seeds[3])
    schedule_dwelling(frame)


def _take_step(frame: BlockCode, clock: Clock, generators: Array, block: Value) -> None:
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


def _record(frame: BlockCode, now: Moment, is_output: Value, point: Variable, block: Value) -> Value:
    """Returns whether all outputs of this call have been recorded."""
    f, program = frame.f, frame.program
    with f.when(is_output):
        write = frame.writer(frame.state, now)
        for read, formula in program.reads:
            frame.state[program.rows[read]] = write(formula)
        with f.range(0, f[RECORDED_COUNT]) as row:
            f[OUT][(row * f[POINTS] + point.get()) * f[UNITS] + block] = frame.state[f[RECORDED][row]]
        point.set(point.get() + 1)
    return point.get().equals(f[POINTS])
