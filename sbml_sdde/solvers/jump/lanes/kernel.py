"""The main loop of the lanes: rounds of steps, until every path of a call has reached its last output time."""

from functools import lru_cache

from ....codegen.function import Buffer, Function, Scalar
from ....codegen.generator import SEED_WORDS, SEEDS
from ....codegen.machine import Compiled, Target, entry_point
from ....codegen.state import Record
from ....codegen.values import BOOL, INT, Value, at_most, is_finite, where
from ....dynamics.events import rounding
from ....dynamics.faults import CANCELLED, has_failed
from ....network.expression import TIME, Expr
from ...shared.driver import PHASE, UNITS
from ..core import kernel as alone
from ..core.dwelling import Pools, remove_at_random
from ..core.kernel import OUT, POINTS, RECORDED, RECORDED_COUNT, TIMES, JumpKernel, PathLoop, compile_kernel
from ..core.path_code import GENERATOR, PAUSE
from ..core.queues import Queues
from .memory import LANES, LaneMemory, LanePath, LaneQueues, supplying
from .plan import Chore, Kind, LanePlan
from .step import StepFormulas, take_step

HAS_OWN_MEMORY = Scalar(INT)
"""Whether each path has a memory of its own. If not, each lane has one, in which its paths take turns."""
FEWEST_BUSY = 3
"""With fewer paths than this, a round takes longer than their steps would alone."""
_COST_OF_LENDING = 8
"""Lending a path loses about the time that so many steps in lanes gain."""
_MOST_CREDIT = 2**12
"""How many steps' gain the lanes remember, and how much they may lose before paths run alone for a while."""
_LONG_TURN = 2**12
"""The steps for which a path is lent while lanes do not pay."""
_ENDLESS = 2**22
"""The first path to take this many steps goes on alone. If it is to be given up, that then takes no longer."""


@lru_cache(maxsize=32)
def compile_lanes(plan: LanePlan, target: Target) -> JumpKernel:
    kernel, f = compile_kernel(plan.program, PathLoop), entry_point(target)
    constants, size = dict(kernel.constants), kernel.layout.size
    LaneLoop(f, plan, kernel, constants).simulate()
    assert kernel.layout.size == size, "Lanes must use only the fields that the other kernel has."
    f.finish()
    return JumpKernel(Compiled(f), kernel.layout, constants)


class LaneLoop:
    """Writes the rounds. The busy lanes are the first ones, and a lane whose path ends takes the next path."""

    def __init__(self, f: Function, plan: LanePlan, kernel: JumpKernel, constants: dict[Expr, int]) -> None:
        self._f, self._program, self._formulas = f, plan.program, StepFormulas(plan)
        self._lanes = LaneMemory(f, plan, kernel, constants, len(self._formulas.steady))
        self._busy = f.variable(at_most(f[UNITS], LANES))
        self._round, self._next_path, self._credit = (f.variable(f.constant(0, INT)) for _ in range(3))
        self._has_seen_endless = f.variable(f.constant(False, BOOL))

    def simulate(self) -> None:
        f, lanes = self._f, self._lanes
        with f.range(0, LANES) as lane:
            lanes.slot.of_lane(lane)[0] = lane
        lent, ended = f.variable(f.constant(0, INT)), f.variable(self._busy_bits())
        with f.forever() as leave_if:
            with f.when((lent.get() | ended.get()) > 0, likely=False):
                self._attend(lent.get(), ended.get())
                leave_if(self._busy.get().equals(0) | has_failed(f) | (f[CANCELLED].polled() > 0))
            lanes.end_round()
            self._round.set(self._round.get() + 1)
            marks = take_step(lanes, self._formulas, self._busy.get())
            # A lent path is supervised, which also notices the faults of chores, and Ctrl-C.
            is_all_lent = (self._round.get() & (alone.POLL_EVERY - 1)).equals(0) | has_failed(f)
            is_all_lent |= self._busy.get() < FEWEST_BUSY
            lent.set(where(is_all_lent, -1, marks.lent) & self._busy_bits())
            stepping = self._busy_bits() & ~lent.get()
            ended.set(self._record(marks.recording & stepping))
            for chore, bits in marks.chores.items():
                with f.set_bits(bits & stepping & ~ended.get()) as lane, lanes.path(lane) as path:
                    self._do(chore, path)
            self._credit.set(at_most(self._credit.get() + self._busy.get(), _MOST_CREDIT))

    def _busy_bits(self) -> Value:
        return (self._f.constant(1, INT) << self._busy.get()) - 1

    def _record(self, recording: Value) -> Value:
        """Records the outputs that come before the step. Returns the lanes whose last output that was."""
        f, lanes = self._f, self._lanes
        left, ended = f.variable(recording), f.variable(f.constant(0, INT))
        # Each pass takes one output of every lane, because a loop over a lane's outputs would be mispredicted.
        with f.forever() as leave_if:
            leave_if(left.get().equals(0))
            bits = left.get()
            left.set(0)
            with f.set_bits(bits) as lane:
                point, rows = lanes.output.of_lane(lane)[0], lanes.before.rows.of_lane(lane)
                out = f[OUT] + (lanes.number.of_lane(lane)[0] * (f[RECORDED_COUNT] * f[POINTS]) + point)
                with f.range(0, f[RECORDED_COUNT]) as row:
                    out[row * f[POINTS]] = rows[f[RECORDED][row]]
                lanes.output.of_lane(lane)[0] = point + 1
                lanes.next_output.of_lane(lane)[0] = following = f[TIMES][point + 1]
                left.set(left.get() | ((following < lanes.after.time.of_lane(lane)[0]).to(INT) << lane))
                ended.set(ended.get() | ((point + 1 >= f[POINTS]).to(INT) << lane))
        return ended.get()

    def _do(self, chore: Chore, path: LanePath) -> None:
        f, lanes, program = self._f, self._lanes, self._program
        queues, rows = LaneQueues(path, is_heap=chore.is_heap), lanes.after.rows.of_lane(path.lane)
        queue = (
            lanes.queue[chore].of_lane(path.lane)[0]
            if chore in lanes.queue
            else f.constant(chore.only_queue, INT)
        )
        if chore.kind is Kind.TAKE:
            value = queues.take(queue)
            if chore.is_copy:
                rows[queue + program.queue_to_row] = value
        elif chore.kind is Kind.COPY:
            sources = f.table([program.rows[read.source] for read in program.lagged_copies])
            queues.schedule_copy(queue, rows[sources[queue - program.delays]])
        elif chore.molecules == 1:
            queues.schedule(queue)
        elif chore.molecules > 0:
            with f.range(0, chore.molecules):
                queues.schedule(queue)
        else:
            pool, count = program.pools[chore.pool], f.constant(-chore.molecules, INT)
            remove_at_random(path, queues, pool.queues, rows[pool.row] - chore.molecules, count)

    def _attend(self, lent: Value, ended: Value) -> None:
        """Lends paths, closes those that have ended, and fills their lanes again."""
        f, lanes = self._f, self._lanes
        emptied = f.variable(f.constant(0, INT))
        with f.set_bits(lent | ended) as lane:
            # A path that has ended needs the other kernel only to leave its state.
            must_close = (f[alone.KEEPS_STATE] > 0) & (self._round.get() > 0)
            has_path = f.variable((((lent >> lane) & 1) > 0) | must_close)
            with f.when(has_path.get()), lanes.path(lane) as path:
                self._leave(path)
            with f.forever() as leave_if:
                number = lanes.number.of_lane(lane)
                with f.when(~has_path.get()):
                    number[0] = self._next_path.get()
                    self._next_path.set(number[0] + 1)
                leave_if(number[0] >= f[UNITS])
                self._run_alone(lane, has_path.get())
                with lanes.path(lane) as path:
                    has_path.set(path.variable(alone.OUTPUT).get() < f[POINTS])
                leave_if(has_path.get() | has_failed(f) | (f[CANCELLED].polled() > 0))
            with f.either(has_path.get()) as (goes_on, is_empty):
                with goes_on, lanes.path(lane) as path:
                    self._join(path)
                with is_empty:
                    emptied.set(emptied.get() | (f.constant(1, INT) << lane))
        self._close_gaps(emptied.get())

    def _run_alone(self, lane: Value, is_lent: Value) -> None:
        """Calls the kernel in `core` with the lane's path, which is either lent or new."""
        f, lanes, kernel = self._f, self._lanes, self._lanes.kernel
        number, slot = lanes.number.of_lane(lane)[0], lanes.slot.of_lane(lane)[0]
        unit = where(f[HAS_OWN_MEMORY] > 0, number, slot)
        memories: dict[Scalar | Buffer, object] = {
            key: f[key] + unit * f[key.stride] for key in kernel.code.arguments if isinstance(key, Record)
        }
        memories |= {
            OUT: f[OUT] + number * f[RECORDED_COUNT] * f[POINTS],
            SEEDS: f[SEEDS] + number * SEED_WORDS,
            alone.DRAWN: f[alone.DRAWN] + number * f[alone.DRAWN_COUNT],
            UNITS: f.constant(1, INT),
            PHASE: where(is_lent, alone.FROM_LANE, f[PHASE]),
            alone.TURN: self._turn(lane, is_lent),
        }
        with supplying(f, memories):
            lanes.place(lane)
            kernel.code.call_from(f)

    def _turn(self, lane: Value, is_lent: Value) -> Value:
        """The steps for which a path is to run alone."""
        f, turn = self._f, self._f.variable(self._f.constant(1, INT))
        with f.when(is_lent), self._lanes.path(lane) as path:
            self._credit.set(self._credit.get() - _COST_OF_LENDING)
            with f.when(self._credit.get() < -_MOST_CREDIT):
                self._credit.set(self._credit.get() + 4 * _COST_OF_LENDING)
                turn.set(_LONG_TURN)
            is_endless = (path.variable(alone.STEPS).get() >= _ENDLESS) & ~self._has_seen_endless.get()
            self._has_seen_endless.set(self._has_seen_endless.get() | is_endless)
            turn.set(where(is_endless | (self._busy.get() < FEWEST_BUSY), alone.WHOLE_PATH, turn.get()))
        return turn.get()

    def _join(self, path: LanePath) -> None:
        """Copies a path from its own memory into its lane, for the next round."""
        f, lanes, lane, after = self._f, self._lanes, path.lane, self._lanes.after
        after.time.of_lane(lane)[0], after.clock.of_lane(lane)[0] = (
            path[TIME],
            path.variable(alone.CLOCK).get(),
        )
        for word in range(2):
            path.generator[word] = path.array(GENERATOR, 2)[word]
        with f.range(0, lanes.rows) as row:
            lanes.before.rows.of_lane(lane)[row] = after.rows.of_lane(lane)[row] = path.memory[row]
        for queue in range(self._program.rings):
            lanes.due.of_lane(lane)[queue] = Queues(path).due(f.constant(queue, INT))
        write = path.writer()
        for column, formula in enumerate(self._formulas.steady):
            lanes.steady.of_lane(lane)[column] = write(formula)
        for column, trigger in enumerate(lanes.plan.triggers):
            lanes.triggers.of_lane(lane)[column] = write(trigger)
        pause = path.variable(PAUSE).get()
        if self._program.events:
            # A jump within rounding of a pending event may set it off.
            pause = where(is_finite(pause), pause - 4 * rounding(f, pause), pause)
        lanes.lend_from.of_lane(lane)[0] = pause
        lanes.output.of_lane(lane)[0] = point = path.variable(alone.OUTPUT).get()
        lanes.next_output.of_lane(lane)[0], lanes.joined.of_lane(lane)[0] = f[TIMES][point], self._round.get()

    def _leave(self, path: LanePath) -> None:
        """Copies a path from its lane to its own memory, as it was before this round's step."""
        f, lanes, lane, before = self._f, self._lanes, path.lane, self._lanes.before
        path[TIME] = before.time.of_lane(lane)[0]
        path.variable(alone.CLOCK).set(before.clock.of_lane(lane)[0])
        for word in range(2):
            path.array(GENERATOR, 2)[word] = before.generator.of_lane(lane)[word]
        with f.range(0, lanes.rows) as row:
            path.memory[row] = before.rows.of_lane(lane)[row]
        for queue in range(self._program.rings):
            Queues(path).set_due(f.constant(queue, INT), lanes.due.of_lane(lane)[queue])
        Pools(path).begin()
        # A path that has ended records its last output once more, and so ends in the other kernel too.
        path.variable(alone.OUTPUT).set(at_most(lanes.output.of_lane(lane)[0], f[POINTS] - 1))
        steps = path.variable(alone.STEPS)
        steps.set(steps.get() + (self._round.get() - 1 - lanes.joined.of_lane(lane)[0]))
        if lanes.plan.triggers:
            path.variable(PAUSE).set(path[TIME])

    def _close_gaps(self, emptied: Value) -> None:
        """Moves the last busy paths into the emptied lanes, so that a round has fewer vectors to work on."""
        f, lanes = self._f, self._lanes
        with (
            f.when(emptied > 0),
            f.descending(0, self._busy.get()) as lane,
            f.when(((emptied >> lane) & 1) > 0),
        ):
            self._busy.set(last := self._busy.get() - 1)
            for columns in lanes.all:
                with f.range(0, columns.count) as column:
                    columns.of_lane(lane)[column] = columns.of_lane(last)[column]
