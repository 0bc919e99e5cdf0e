"""The main loop of a path: Gillespie's direct method with queues of completions, one path after another."""

import math
from functools import lru_cache
from typing import NamedTuple

from ....codegen.function import Buffer, Function, Scalar, last_up_to
from ....codegen.generator import SEED_WORDS, SEEDS, exponential, mixed, uniform
from ....codegen.machine import Compiled
from ....codegen.state import FIELDS, Field, Layout
from ....codegen.values import INT, REAL, Operand, Value, at_most, external, is_finite, where
from ....dynamics.faults import CANCELLED, Fault, has_failed
from ....network.expression import TIME, Expr
from ...shared.driver import PHASE, RESEEDS, Phase, for_each_unit
from .dense_output import JumpDenseOutput
from .dwelling import Pools
from .events import JumpEvents
from .fast_species import FastSpecies
from .jumps import QUEUE_OF, TIMED_OF, is_one_way, make_move, perform_tasks, refresh_propensities, set_row
from .look_ahead import LookAhead
from .path_code import END, PAUSE, SPAN, START, STOP, PathCode
from .program import GROUP, JumpProgram
from .propensities import Propensities
from .queues import HORIZONS, Queues, scaled_total
from .race import Race, draw_firing
from .rate_rules import RuleVariable, move_to

MOST_STEPS = 1e11
"""A path is given up if, at its present pace, this many steps remain. They would take about an hour."""
POLL_EVERY = 2**14
"""The steps between checks of whether the run was cancelled, or the path is over its budget."""
_PACE_EVERY = 2**27
"""The steps between checks of a path's pace against `MOST_STEPS`. It must be a power of two."""

BUDGET = Scalar(INT)
"""A path that has taken this many steps is cut short."""
INITIAL = Buffer(REAL)
"""The fields with which each path begins."""
INITIAL_SIZE = Scalar(INT)
"""The length of `INITIAL`."""
DRAWN = Buffer(REAL)
"""By path, the values that it has drawn, which replace some of the `INITIAL` fields."""
DRAWN_PLACES = Buffer(INT)
"""The index among the fields of each drawn value."""
DRAWN_COUNT = Scalar(INT)
"""How many values each path has drawn."""
TIMES = Buffer(REAL)
"""The output times of this call, followed by infinity."""
POINTS = Scalar(INT)
"""How many output times this call has."""
RECORDED = Buffer(INT)
"""The rows that are recorded at each output time."""
RECORDED_COUNT = Scalar(INT)
"""The length of `RECORDED`."""
OUT = Buffer(REAL)
"""The `RECORDED` rows, by path, row and output time. So each path writes its outputs in order."""
HISTORY = Buffer(REAL)
"""For each queue, a table of the completions that are pending at the origin.

A table has their total, or infinity for a Poisson process; then some times; then how many are expected by each.
"""
HISTORY_STARTS = Buffer(INT)
"""By queue, where its table begins in `HISTORY`. The last element is the end of all."""
HISTORY_SCALES = Field("scales of the history")
"""By queue, a factor on the counts in `HISTORY`, for a path that has drawn its own values."""
NEW_ROWS = Buffer(INT)
"""The rows of the variables that the user has set before a resumed run."""
NEW_VALUES = Buffer(REAL)
"""The values for `NEW_ROWS`."""
NEW_COUNT = Scalar(INT)
"""The length of `NEW_ROWS`."""
SINCE = Scalar(REAL)
"""The last output time of the call that left the paths' state."""
KEEPS_STATE = Scalar(INT)
"""Whether each path must leave a state from which a later call can go on."""
BACKWARDS = Buffer(INT)
"""By channel, how often it fired with a negative rate."""
ALL_STEPS = Buffer(INT)
"""The steps of the main loop, in all paths that have ended."""
STEPS = Field("steps", INT)
"""How many steps of the main loop this path has taken."""
_NEXT_POLL = Field("next poll", INT)
"""The step at which `_supervise` next makes its checks."""
_LAST_PACE = Field("time at the last pace")
"""The time at which the path's pace was last checked."""
COUNTERS = STEPS, _NEXT_POLL, _LAST_PACE
"""The fields that a resumed run sets to zero, because each run counts its own work."""
CLOCK = Field("clock")
"""The clock of the `Race` for the next firing."""
OUTPUT = Field("output", INT)
"""The index in `TIMES` of the path's next output."""
TURN = Scalar(INT)
"""After this many steps the call returns before its next jump, so that a lane can go on with the path."""
WHOLE_PATH = 2**62
"""A `TURN` or a `BUDGET` that no path uses up."""
FROM_LANE = len(Phase)
"""A further `PHASE`: a lane has run the path for a while, and has put its amounts and its clock back."""


class JumpKernel(NamedTuple):
    """The compiled code, with the layout of a path's fields and the index of each constant that it reads."""

    code: Compiled
    layout: Layout
    constants: dict[Expr, int]


@lru_cache(maxsize=32)
def compile_kernel(program: JumpProgram, loop: type["PathLoop"]) -> JumpKernel:
    layout, constants = Layout(), dict[Expr, int]()

    def write(f: Function, number: Value) -> None:
        path = PathCode(
            f, program, layout, constants, lambda one, group: loop.propensities(one).refresh(group)
        )
        loop(path, number).simulate()

    return JumpKernel(Compiled(for_each_unit(write)), layout, constants)


class PathLoop:
    """Writes the main loop of path `number`. Each step is a firing, the head of a queue, or a pause for events.

    The hybrid extends this class, and replaces `propensities` and `pools`.
    """

    propensities, pools = Propensities, Pools

    def __init__(self, path: PathCode, number: Value) -> None:
        self._path, self._f, self._program, self._number = path, path.f, path.program, number
        self._propensities = self.propensities(path)
        self._queues = Queues(path)
        self._look_ahead = LookAhead(path)
        self._pools, self._fast = self.pools(path), FastSpecies(path)
        self._events = JumpEvents(path, self._pools) if self._program.events else None
        self._history_scales = path.array(HISTORY_SCALES, self._program.delays)
        self._seeds = self._f[SEEDS] + number * SEED_WORDS
        self._pause, self._steps = path.variable(PAUSE), path.variable(STEPS)
        self._output = path.variable(OUTPUT)

    def simulate(self) -> None:
        path, f = self._path, self._f
        self._output.set(where(f[PHASE].equals(FROM_LANE), self._output.get(), 0))
        for phase in f.cases(f[PHASE], FROM_LANE + 1):
            (self._begin, self._resume, self._go_on, self._come_from_lane)[phase]()
        clock, last_step = f.variable(path.variable(CLOCK).get()), self._steps.get() + f[TURN]
        with f.forever() as leave_if:
            self._supervise()
            now, total, due = path.now, self._usable_total(), self._queues.soonest()
            race = Race(now, clock.get(), total, at_most(due, self._pause.get()))
            with f.when(self._next_output() < race.time, likely=False):
                self._record_before(race.time)
                leave_if(self._output.get() >= f[POINTS])
            with f.when(self._steps.get() > last_step, likely=False), f.when(race.time < self._pause.get()):
                self._steps.set(self._steps.get() - 1)
                path[TIME] = now
                path.variable(CLOCK).set(clock.get())
                f.finish()
            self._advance(race.time)
            with f.either(race.fires, likely=True) as (by_chance, as_planned):
                with by_chance:
                    share, next_clock = draw_firing(path.generator)
                    clock.set(next_clock)
                    self._fire(share * total)
                with as_planned:
                    clock.set(race.clock_left())
                    with f.either(due <= race.time, likely=True) as (completes, pauses):
                        with completes:
                            self._complete()
                        with pauses:
                            self._handle_pause()
        self._f.return_if(has_failed(path.f), likely=False)
        f[ALL_STEPS][0] += self._steps.get()
        with f.when(f[KEEPS_STATE] > 0):
            # The path stays at its last jump, so that it goes on exactly as if it had not stopped.
            path[TIME] = now
            path.variable(CLOCK).set(clock.get())
            self._fast.restore()

    def _begin(self) -> None:
        """Sets up a new path at the origin."""
        path, f, program = self._path, self._f, self._program
        with f.range(0, f[INITIAL_SIZE]) as index:
            f[FIELDS].viewed_as(INT)[index] = f[INITIAL].viewed_as(INT)[index]
        with f.range(0, f[DRAWN_COUNT]) as index:
            f[FIELDS][f[DRAWN_PLACES][index]] = f[DRAWN][self._number * f[DRAWN_COUNT] + index]
        if self._events:
            self._events.engine.reset(self._seeds[2])
        self._seed()
        for read in program.lagged_copies:
            path[read.row] = path[read.source]
        for source in program.remembered:
            JumpDenseOutput(path, source).write(path.now - path.f[SPAN], [path[source]])
        for leaf, _ in program.rules:
            RuleVariable(path, leaf).restart(path[leaf])
        self._queues.open()
        self._queue_history()
        self._initialise()
        self._fast.take_in()

    def _resume(self) -> None:
        """Takes up a path from an earlier run, whose values may have been different.

        Waiting times have no memory, so the path may draw its next one afresh, at the new rates.
        """
        path, f = self._path, self._f
        with f.when(f[RESEEDS] > 0):
            self._seed()
        self._queues.open()
        move_to(path, f[START])
        self._initialise()
        with f.range(0, f[NEW_COUNT]) as index:
            set_row(path, f[NEW_ROWS][index], f[NEW_VALUES][index])
        self._fast.take_in()

    def _go_on(self) -> None:
        """Takes up a path exactly where the last call left it, or a copy that is to part from it there."""
        with self._f.when(self._f[RESEEDS] > 0):
            self._part()
        self._queues.open()
        self._look_ahead.go_on()
        self._fast.collapse()

    def _part(self) -> None:
        """Draws afresh what a path has drawn ahead. It is known not to have jumped up to the last output time."""
        path, f = self._path, self._f
        self._seed()
        self._queues.empty_stocks()
        path[TIME] = f[SINCE]
        path.variable(CLOCK).set(exponential(path.generator))
        f[ALL_STEPS][0] -= self._steps.get()  # The earlier call has counted these.

    def _seed(self) -> None:
        self._path.generator[0], self._path.generator[1] = self._seeds[0], self._seeds[1]
        if self._events:
            self._events.engine.reseed(self._seeds[2])

    def _come_from_lane(self) -> None:
        refresh_propensities(self._path)

    def _initialise(self) -> None:
        """Works out all that follows from the amounts and the queues, and draws the first waiting time."""
        path = self._path
        self._pools.begin()
        self._look_ahead.reset()
        self._pause.set(path.now)
        refresh_propensities(path)
        path.variable(CLOCK).set(exponential(path.generator))

    def _queue_history(self) -> None:
        """Queues the completions of firings from before the origin, in the order of time.

        They are a Poisson process, or if their total is known, the order statistics of that many draws.
        """
        path, f, starts, generator = self._path, self._f, self._f[HISTORY_STARTS], self._f.local(2, INT)
        with f.range(0, self._program.delays) as queue:
            # The history has a generator of its own, so that the path's other draws do not depend on how many
            # completions are due before the horizon.
            generator[0], generator[1] = (mixed(self._seeds[word] + queue) for word in range(2))
            table, count = f[HISTORY] + starts[queue], (starts[queue + 1] - starts[queue]) >> 1
            total, edges, expected = table[0], table + 1, table + (count + 1)
            scale = self._history_scales[queue]
            reached, left = f.variable(f.constant(0, REAL)), f.variable(scaled_total(total, scale))
            with f.forever() as leave_if:
                leave_if((left.get() <= 0) | (expected[count - 1] <= 0))
                gap = exponential(generator)
                least_of_rest = (reached.get() - total) * external("expm1", -gap / left.get())
                reached.set(reached.get() + where(is_finite(total), least_of_rest, gap / scale))
                left.set(left.get() - 1)
                leave_if(~(reached.get() < expected[count - 1]) | has_failed(path.f))
                cell = last_up_to(f, reached.get(), expected, count)
                within = (reached.get() - expected[cell]) / (expected[cell + 1] - expected[cell])
                due = (
                    path.now
                    + (edges[cell] + within * (edges[cell + 1] - edges[cell])) * self._queues.stretches[queue]
                )
                leave_if(due > f[HORIZONS][queue])
                self._queues.push(queue, due, 0)

    def _supervise(self) -> None:
        """Counts a step. Ends the path if it has failed, is cancelled, is over its budget, or would take too long."""
        path, steps = self._path, self._steps.get()
        self._steps.set(steps + 1)
        with self._f.when(steps >= (poll := path.variable(_NEXT_POLL)).get(), likely=False):
            poll.set(poll.get() + POLL_EVERY)
            self._f.return_if(self._f[CANCELLED].polled() > 0, likely=False)
            path.fail_if(steps >= self._f[BUDGET], Fault.OVER_BUDGET)
            with self._f.when(((poll.get() - POLL_EVERY) & (_PACE_EVERY - 1)).equals(0)):
                mark, remaining = path.variable(_LAST_PACE), path.f[END] - path.now
                slow = remaining * _PACE_EVERY > MOST_STEPS * (path.now - mark.get())
                path.fail_if(slow & (steps > 0), Fault.TOO_BUSY)
                mark.set(path.now)
        self._f.return_if(has_failed(path.f), likely=False)

    def _usable_total(self) -> Value:
        """The total propensity, or zero if that is not finite.

        Such a total may come from a loose bound, or from a state that events are about to mend. So it is a fault
        only once nothing more is due now and the look-ahead cannot be shortened.
        """
        path, f = self._path, self._f
        total = f.variable(self._propensities.total())
        with f.when(~is_finite(total.get()), likely=False):
            total.set(0)
            with f.when(at_most(self._pause.get(), self._queues.soonest()) > path.now):
                if self._program.timed:
                    with f.when(~self._look_ahead.is_point() & (path.now < path.f[STOP])):
                        self._look_ahead.shorten()
                with f.when((self._pause.get() > path.now) & (path.now < path.f[STOP])):
                    self._propensities.fail_at_culprit()
        return total.get()

    def _record_before(self, time: Value) -> None:
        with self._f.forever() as leave_if:
            leave_if(~(self._next_output() < time))
            self._record()

    def _next_output(self) -> Value:
        return self._f[TIMES][self._output.get()]

    def _record(self) -> None:
        path, f, point = self._path, self._f, self._output.get()
        move_to(path, self._next_output())
        with self._fast.spread_for_output(), f.range(0, f[RECORDED_COUNT]) as row:
            place = (self._number * f[RECORDED_COUNT] + row) * f[POINTS] + point
            f[OUT][place] = path.memory[f[RECORDED][row]]
        self._output.set(point + 1)

    def _advance(self, time: Value) -> None:
        self._path[TIME] = time

    def _fire(self, target: Value) -> None:
        path, f = self._path, self._f
        channel, entry = self._propensities.pick(target)
        rate = self._accepted_rate(channel, entry) if self._program.timed else entry
        queue = f[QUEUE_OF][channel]
        with f.when(rate < 0, likely=False):
            path.fail_if(is_one_way(path, channel), Fault.NEGATIVE_RATE, channel)
            f[BACKWARDS][channel] += 1
        with f.when(~rate.equals(0), likely=True):
            made = make_move(path, channel, where(rate < 0, -1.0, 1.0))
            if self._program.delays:
                with f.when(made & (queue >= 0)):
                    self._queues.schedule(queue)
            self._follow(channel, made)

    def _follow(self, move: Value, made: Value) -> None:
        """Updates the pools after a move, if it was `made`."""
        if self._program.pools:
            with self._f.when(made):
                self._pools.follow_move(move)

    def _accepted_rate(self, channel: Value, entry: Value) -> Value:
        """The channel's rate now, or zero if thinning rejects the firing. `entry` is the bound that drew it."""
        path, f = self._path, self._f
        timed, rate = f[TIMED_OF][channel], f.variable(entry)
        with f.when(timed >= 0):
            move_to(path, path.now)
            rate.set(self._propensities.current(timed))
            path.fail_if(~is_finite(rate.get()), Fault.RATE, channel)
            with f.when(uniform(path.generator) * entry >= abs(rate.get())):
                rate.set(0)
                self._look_ahead.reject()
        return rate.get()

    def _complete(self) -> None:
        """Takes the entry that is due first: the completion of a reaction, or the jump of a lagged copy."""
        path, program = self._path, self._program
        queue, value = self._queues.pop()
        with self._f.either(queue < program.delays) as (reaction, lagged_copy):
            with reaction, self._f.when(~self._pools.was_taken(queue, path.now)):
                move = queue + len(program.propensities)
                self._follow(move, make_move(path, move, self._f.constant(1, REAL)))
            with lagged_copy:
                set_row(path, queue + program.queue_to_row, value)

    def _handle_pause(self) -> None:
        """Executes the events that are due, and opens a new look-ahead if the last one is over."""
        path, f = self._path, self._f
        due = self._settle()
        if self._program.looks_ahead:
            with f.when(self._look_ahead.until.get() <= path.now):
                self._look_ahead.until.set(math.inf)
                with f.when(path.now < path.f[STOP]):
                    self._look_ahead.open_next()
                    perform_tasks(path, sorted({channel // GROUP for channel in self._program.timed}))
        self._pause.set(at_most(self._look_ahead.until.get(), due))

    def _settle(self) -> Operand:
        """Executes the events that are due. Returns the latest time at which to call this again."""
        return self._events.settle() if self._events else math.inf
