"""Positions paths between their lanes and the kernel in `core`, which begins them and takes their unusual steps."""

from collections.abc import Iterable

from ....codegen.function import Buffer, Scalar
from ....codegen.generator import SEED_WORDS, SEEDS
from ....codegen.state import Record
from ....codegen.values import BOOL, INT, REAL, Value, at_most, is_finite, where
from ....dynamics.events import rounding
from ....dynamics.faults import CANCELLED, has_failed
from ....network.expression import TIME, Expr
from ...shared.driver import PHASE, UNITS
from ..core import kernel as alone
from ..core.dwelling import Pools
from ..core.kernel import OUT, POINTS, RECORDED_COUNT, TIMES
from ..core.path_code import END, GENERATOR, PAUSE
from ..core.queues import Queues
from .memory import LANES, LaneMemory, LanePath, supplying

HAS_OWN_MEMORY = Scalar(INT)
"""Whether each path has a memory of its own. If not, each lane has one, in which its paths take turns."""
FEWEST_BUSY = 3
"""With fewer paths than this, a round takes longer than their steps would alone."""
_COST_OF_LENDING = 8
"""Lending a path loses about the time that so many steps in lanes gain."""
_MOST_CREDIT = 2**12
"""The *credit* is the steps taken in lanes, less the cost of lending. It is capped at this, and once it is as far below
zero, lanes do not pay.
"""
_CREDIT_OF_LONG_TURN = 4 * _COST_OF_LENDING
"""What a `_LONG_TURN` adds to the credit, so that lanes are tried again from time to time."""
_LONG_TURN = 2**12
"""The steps for which a path is lent while lanes do not pay."""
_ENDLESS = 2**28
"""The first path with this many steps to go runs ahead alone. If it must be given up, that is then found as soon as
without lanes.
"""


class Lending:
    """Writes the code that keeps the lanes filled. A lane whose path ends takes the next path."""

    def __init__(self, lanes: LaneMemory, lasting: Iterable[Expr]) -> None:
        """`lasting` has the lasting parts of the step's formulas."""
        self._lanes, self._f, self._program, self._lasting = lanes, lanes.f, lanes.plan.program, lasting
        f = lanes.f
        self.busy = f.variable(at_most(f[UNITS], LANES))
        """How many lanes have a path. They are the first ones."""
        self.round, self._next_path, self._credit = (f.variable(f.constant(0, INT)) for _ in range(3))
        self._has_sent_ahead = f.variable(f.constant(False, BOOL))
        with f.range(0, LANES) as lane:
            lanes.slot.of_lane(lane)[0] = lane

    def count_round(self) -> None:
        self.round.set(self.round.get() + 1)
        self._credit.set(at_most(self._credit.get() + self.busy.get(), _MOST_CREDIT))

    def lend_and_refill(self, lent: Value, ended: Value) -> None:
        """Lends paths, closes those that have ended, and fills their lanes again."""
        f, lanes = self._f, self._lanes
        emptied = f.variable(f.constant(0, INT))
        with f.set_bits(lent | ended) as lane:
            # A path that has ended needs the other kernel only to leave its state.
            must_close = (f[alone.KEEPS_STATE] > 0) & (self.round.get() > 0)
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
            lanes.note_memories(lane)
            kernel.code.call_from(f)

    def _turn(self, lane: Value, is_lent: Value) -> Value:
        """The steps for which a path is to run alone."""
        # With triggers, `_leave` puts a pause before the step for which the path is lent.
        f, turn = self._f, self._f.variable(self._f.constant(1 + bool(self._lanes.plan.triggers), INT))
        with f.when(is_lent), self._lanes.path(lane) as path:
            self._credit.set(self._credit.get() - _COST_OF_LENDING)
            with f.when(self._credit.get() < -_MOST_CREDIT):
                self._credit.set(self._credit.get() + _CREDIT_OF_LONG_TURN)
                turn.set(_LONG_TURN)
            goes_first = self._may_be_endless(path) & ~self._has_sent_ahead.get()
            self._has_sent_ahead.set(self._has_sent_ahead.get() | goes_first)
            turn.set(where(goes_first | (self.busy.get() < FEWEST_BUSY), alone.WHOLE_PATH, turn.get()))
        return turn.get()

    def _may_be_endless(self, path: LanePath) -> Value:
        """Whether the path, at its pace since it joined its lane, has over `_ENDLESS` steps to go."""
        lanes, now = self._lanes, path[TIME]
        steps = (self.round.get() - 1 - lanes.joined.of_lane(path.lane)[0]).to(REAL)
        return (self._f[END] - now) * steps > _ENDLESS * (now - lanes.joined_at.of_lane(path.lane)[0])

    def _join(self, path: LanePath) -> None:
        """Copies a path from its own memory into its lane, for the next round."""
        f, lanes, lane, after = self._f, self._lanes, path.lane, self._lanes.after
        after.time.of_lane(lane)[0] = lanes.joined_at.of_lane(lane)[0] = path[TIME]
        after.clock.of_lane(lane)[0] = path.variable(alone.CLOCK).get()
        for word in range(2):
            path.generator[word] = path.array(GENERATOR, 2)[word]
        with f.range(0, lanes.rows) as row:
            lanes.before.rows.of_lane(lane)[row] = after.rows.of_lane(lane)[row] = path.memory[row]
        for queue in range(self._program.rings):
            lanes.due.of_lane(lane)[queue] = Queues(path).due(f.constant(queue, INT))
        write = path.writer()
        for column, formula in enumerate(self._lasting):
            lanes.lasting.of_lane(lane)[column] = write(formula)
        for column, trigger in enumerate(lanes.plan.triggers):
            lanes.triggers.of_lane(lane)[column] = write(trigger)
        pause = path.variable(PAUSE).get()
        if self._program.events:
            # A jump within rounding of a pending event may set it off.
            pause = where(is_finite(pause), pause - 4 * rounding(f, pause), pause)
        lanes.lend_from.of_lane(lane)[0] = pause
        lanes.output.of_lane(lane)[0] = point = path.variable(alone.OUTPUT).get()
        lanes.next_output.of_lane(lane)[0], lanes.joined.of_lane(lane)[0] = f[TIMES][point], self.round.get()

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
        steps.set(steps.get() + (self.round.get() - 1 - lanes.joined.of_lane(lane)[0]))
        if lanes.plan.triggers:
            # The lane's jumps have not asked for the pause in which triggers are read.
            path.variable(PAUSE).set(path[TIME])

    def _close_gaps(self, emptied: Value) -> None:
        """Moves the last busy paths into the emptied lanes, so that a round has fewer vectors to work on."""
        f, lanes = self._f, self._lanes
        with (
            f.when(emptied > 0),
            f.descending(0, self.busy.get()) as lane,
            f.when(((emptied >> lane) & 1) > 0),
        ):
            self.busy.set(last := self.busy.get() - 1)
            for columns in lanes.all:
                with f.range(0, columns.count) as column:
                    columns.of_lane(lane)[column] = columns.of_lane(last)[column]
