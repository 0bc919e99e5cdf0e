"""The main loop of the lanes: rounds of steps, until every path of a call has reached its last output time."""

from functools import lru_cache

from ....codegen.function import Function
from ....codegen.machine import Compiled, Target, entry_point
from ....codegen.values import INT, Value, where
from ....dynamics.faults import CANCELLED, has_failed
from ....network.expression import Expr
from ..core import kernel as alone
from ..core.bursts import SizeTable
from ..core.dwelling import remove_at_random
from ..core.kernel import OUT, POINTS, RECORDED, RECORDED_COUNT, TIMES, JumpKernel, PathLoop, compile_kernel
from .lending import FEWEST_BUSY, Lending
from .memory import LaneMemory, LanePath, LaneQueues
from .plan import Chore, Kind, LanePlan
from .step import StepFormulas, take_step


@lru_cache(maxsize=32)
def compile_lanes(plan: LanePlan, target: Target) -> JumpKernel:
    kernel, f = compile_kernel(plan.program, PathLoop), entry_point(target)
    constants, size = dict(kernel.constants), kernel.layout.size
    LaneLoop(f, plan, kernel, constants).simulate()
    assert kernel.layout.size == size, "Lanes must use only the fields that the other kernel has."
    f.finish()
    return JumpKernel(Compiled(f), kernel.layout, constants)


class LaneLoop:
    """Writes the rounds: a step in every lane, and then the outputs, the chores and the lending that it calls for."""

    def __init__(self, f: Function, plan: LanePlan, kernel: JumpKernel, constants: dict[Expr, int]) -> None:
        self._f, self._program, self._formulas = f, plan.program, StepFormulas(plan)
        self._lanes = LaneMemory(f, plan, kernel, constants, len(self._formulas.lasting))
        self._lending = Lending(self._lanes, self._formulas.lasting)
        self._busy = self._lending.busy

    def simulate(self) -> None:
        f, lanes, lending = self._f, self._lanes, self._lending
        # At first every lane counts as ended, and so takes a path.
        lent, ended = f.variable(f.constant(0, INT)), f.variable(self._busy_bits())
        with f.forever() as leave_if:
            with f.when((lent.get() | ended.get()) > 0, likely=False):
                lending.lend_and_refill(lent.get(), ended.get())
                leave_if(self._busy.get().equals(0) | has_failed(f) | (f[CANCELLED].polled() > 0))
            lanes.end_round()
            lending.count_round()
            marks = take_step(lanes, self._formulas, self._busy.get())
            # A lent path is supervised, which also notices the faults of chores, and Ctrl-C.
            is_all_lent = (lending.round.get() & (alone.POLL_EVERY - 1)).equals(0) | has_failed(f)
            is_all_lent |= self._busy.get() < FEWEST_BUSY
            lent.set(where(is_all_lent, -1, marks.lent) & self._busy_bits())
            stepping = self._busy_bits() & ~lent.get()
            ended.set(self._record(marks.recording & stepping))
            for chore, bits in marks.chores.items():
                with f.set_bits(bits & stepping & ~ended.get()) as lane, lanes.path(lane) as path:
                    self._do(chore, path)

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
        elif chore.kind is Kind.BURST:
            rows[f.table([row for _, row in program.bursts])[queue]] += SizeTable(path, queue).draw()
        elif chore.kind is Kind.COPY:
            sources = f.table([program.rows[read.source] for read in program.lagged_copies])
            queues.schedule_copy(queue, rows[sources[queue - program.delays]])
        elif chore.gain == 1:
            queues.schedule(queue)
        elif chore.gain > 0:
            with f.range(0, chore.gain):
                queues.schedule(queue)
        else:
            pool, count = program.pools[chore.pool], f.constant(-chore.gain, INT)
            remove_at_random(path, queues, pool.queues, rows[pool.row] - chore.gain, count)
