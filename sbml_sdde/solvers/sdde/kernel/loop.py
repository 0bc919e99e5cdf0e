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
from ...shared.driver import PHASE, RESEEDS, UNITS, Phase, for_each_unit
from ..delays.distributed_line import clear_distributed, release_distributed
from ..delays.dwelling import pools, schedule_dwelling
from ..delays.initial_pending import add_history, clear_lines, set_cursors
from .block_code import NORMALS, PAIRS, SCRATCH, SYSTEM_SIZE, VARIABLE_ROWS, BlockCode
from .clock import FIRST_POSITION, Clock, Interval, Moment
from .commit import clear_carried, commit, commit_if_valid
from .events import SddeEvents
from .program import SddeProgram
from .scheme import SCHEMES
from .split import split_increments
from .step import Step

_INITIAL = Buffer(REAL)
DRAWS_PER_STEP = Scalar(INT)
"""How many draws of normals are merged into one step's, so that it follows the path of a finer run."""
DRAWN = Buffer(REALS)
"""By block, the values that each path has drawn for itself and begins with."""
DRAWN_COUNT = Scalar(INT)
"""How many values each path has in `DRAWN`."""
DRAWN_TARGETS = Buffer(INT)
"""Where each drawn value goes: an index into the state variables followed by the fields."""
ON_GRID = Scalar(INT)
"""Whether every delay that all paths share is a whole number of steps."""
RECORDED = Buffer(INT)
"""The rows of `VARIABLE_ROWS` that are recorded at each output time."""
RECORDED_COUNT = Scalar(INT)
POINTS = Scalar(INT)
"""The number of output times."""
OUT = Buffer(REALS)
"""The `RECORDED` rows, by row, output time and block."""
_GENERATORS = Field("generators", INTS)
"""A path's two random generators, of two words each. The first draws the noise of its steps, the second all
else.
"""
_STEPS_BETWEEN_POLLS = 1024
"""The most fast steps that a kernel takes before it looks whether the run has been cancelled."""


class SddeKernel(NamedTuple):
    """A compiled program, with the sizes and the layout of the memory that it needs."""

    run: Compiled
    layout: Layout
    constants: tuple[Expr, ...]
    state_size: int
    scratch_size: int
    is_traced: bool

    def arguments(self, problem: Problem) -> dict[Any, Any]:
        """The arguments that a problem's values decide, whatever the step."""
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
        """The sizes in vectors of the records that depend on the program alone."""
        return {VARIABLE_ROWS: self.state_size, FIELDS: self.layout.size}


@lru_cache(maxsize=64)
def compile_kernel(program: SddeProgram, target: Target) -> SddeKernel:
    written = []

    def write(f: Function, block: Value) -> None:
        written.append(code := BlockCode(f, program))
        _simulate(code, block)

    compiled, (code,) = Compiled(for_each_unit(write, target)), written
    return SddeKernel(
        compiled,
        code.layout,
        tuple(code.formulas.constants),
        code.state_size,
        code.scratch_size,
        program.traced,
    )


def _simulate(code: BlockCode, block: Value) -> None:
    """Writes the loop for one block: arrive at a time, execute due events, record, and advance."""
    f, generators = code.f, code.field(_GENERATORS, SEED_WORDS)
    events = SddeEvents(code) if code.program.events else None
    with f.when(f[PHASE].equals(Phase.BEGIN)):
        _begin(code, block, events)
    set_cursors(code, f[FIRST_POSITION].to(INT))
    with f.when(~f[PHASE].equals(Phase.GO_ON)):
        _start_run(code, block, events)
    with f.when(f[RESEEDS] > 0):
        _seed(code, block, events)
    clock, point = Clock(f), f.variable(f.constant(0, INT))
    with f.forever() as leave_if:
        now, is_output = clock.arrive()
        record = partial(_record, code, now, is_output, point, block)
        if events:
            events.settle_around(now, clock.next_stop_time(), record)
        else:
            record()
        leave_if(point.get().equals(f[POINTS]) | (f[CANCELLED].polled() > 0))
        with f.when(~clock.is_at_stop(), likely=True):
            _advance(code, clock, generators, block)


def _begin(code: BlockCode, block: Value, events: SddeEvents | None) -> None:
    """Makes the state that a resumed run would be given: the variables, and empty memories."""
    f, count = code.f, len(code.program.states)
    with f.range(0, count) as row:
        code.state[row] = f[_INITIAL][row]
    if events:
        events.engine.reset(f.constant(0, INTS))
    clear_lines(code)
    clear_distributed(code)
    with f.range(0, f[DRAWN_COUNT]) as index:
        place, drawn = f[DRAWN_TARGETS][index], f[DRAWN][block * f[DRAWN_COUNT] + index]
        with f.either(place < count) as (of_variable, of_field):
            with of_variable:
                code.state[place] = drawn
            with of_field:
                f[FIELDS].viewed_as(REALS)[place - count] = drawn
    for pool in pools(code):
        pool.begin()


def _start_run(code: BlockCode, block: Value, events: SddeEvents | None) -> None:
    """Starts a new or resumed run: seeds the generators, and queues the history's completions that fall in
    it.
    """
    f, generators = code.f, code.field(_GENERATORS, SEED_WORDS)
    SCHEMES[code.program.scheme].begin_paths(code)
    seeds = _seed(code, block, events)
    clear_carried(code)
    for line in range(len(code.program.delayed) * code.program.has_delayed_bursts):
        code.deficits[line] = 0
    add_history(code, generators + 2, f[DRAWS_PER_STEP])
    # How many random numbers the history takes depends on the other paths. The second generator is seeded
    # anew, so that a path's later numbers do not.
    generators[2], generators[3] = mixed(seeds[2]), mixed(seeds[3])
    schedule_dwelling(code)


def _seed(code: BlockCode, block: Value, events: SddeEvents | None) -> Array:
    """Seeds all sources of the block's random numbers. Returns its `SEEDS`."""
    seeds = code.f[SEEDS].viewed_as(INTS) + SEED_WORDS * block
    for word in range(SEED_WORDS):
        code.field(_GENERATORS, SEED_WORDS)[word] = seeds[word]
    if events:
        events.engine.reseed(seeds[2])
    SCHEMES[code.program.scheme].seed(code, seeds[3])
    return seeds


def _advance(code: BlockCode, clock: Clock, generators: Array, block: Value) -> None:
    """Takes fast steps for as long as that is possible, or else one general step."""
    f, program = code.f, code.program
    has_begun, is_done = (f.variable(f.constant(0, BOOL)) for _ in range(2))
    # A fast step leaves out the rare cases, and so has more registers for the common one. Only a small model,
    # whose values stay in registers, gains by that.
    if not (code.loops.rolled or program.distributed or program.traced):
        most = 1 if program.events else _STEPS_BETWEEN_POLLS
        with f.when((f[ON_GRID] > 0) & ~code.carries.get(), likely=True), clock.whole_steps(most) as steps:
            interval, leave_if = steps
            _begin_step(code, interval, generators, usual_pairs=(program.normals(scattered=False) + 1) // 2)
            proposal = SCHEMES[program.scheme].write(Step(code, interval, fast=True))
            is_done.set(commit_if_valid(code, proposal))
            has_begun.set(~is_done.get())
            leave_if(has_begun.get())
            _end_interval(code, interval)
    with f.when(~is_done.get()):
        _take_general_step(code, clock.advance(), generators, block, has_begun.get())


def _take_general_step(
    code: BlockCode, interval: Interval, generators: Array, block: Value, has_begun: Value
) -> None:
    """Advances over a step, or a part of one. `has_begun` says that a fast try at this step has failed."""
    f, begins_step = code.f, interval.start.fraction.equals(0)
    with f.when(begins_step & ~has_begun, likely=True):
        _begin_step(code, interval, generators)
    with f.when(~(begins_step & interval.ends_step), likely=False):
        split_increments(code, interval, generators + 2, f[PAIRS])
    commit(code, SCHEMES[code.program.scheme].write(Step(code, interval)), block)
    _end_interval(code, interval)


def _begin_step(code: BlockCode, interval: Interval, generators: Array, usual_pairs: int = 0) -> None:
    """Draws the step's normals, and makes due what completes in it."""
    f = code.f
    draw(generators, f[NORMALS], f[PAIRS], f[DRAWS_PER_STEP], usual_pairs=usual_pairs)
    release_distributed(code, interval.start.step)
    for pool in pools(code):
        pool.release(interval.start.step)


def _end_interval(code: BlockCode, interval: Interval) -> None:
    for pool in pools(code):
        with code.f.when(interval.ends_step, likely=True):
            pool.end_step(interval.start.step)
    # The past must end in the state from before any event makes it jump.
    if code.program.events:
        code.past.remember(code.state, interval.end)


def _record(code: BlockCode, now: Moment, is_output: Value, point: Variable, block: Value) -> Value:
    """Records the state if this is an output time. Returns whether all outputs of this call are now recorded."""
    f, program = code.f, code.program
    with f.when(is_output):
        write = code.writer(code.state, now)
        for read, formula in program.reads:
            code.state[program.rows[read]] = write(formula)
        with f.range(0, f[RECORDED_COUNT]) as row:
            f[OUT][(row * f[POINTS] + point.get()) * f[UNITS] + block] = code.state[f[RECORDED][row]]
        point.set(point.get() + 1)
    return point.get().equals(f[POINTS])
