"""The hybrid kernel: the exact kernel's loop, which pauses to end one leap and to plan the next."""

import math

from ....codegen.function import Buffer
from ....codegen.state import Field
from ....codegen.values import INT, REAL, Operand, Value, at_least, at_most, where
from ....dynamics.events import SOONEST
from ....dynamics.faults import CANCELLED
from ..core.jumps import refresh_propensities
from ..core.kernel import STEPS, PathLoop
from ..core.path_code import END, STOP, PathCode
from ..core.rate_rules import move_to
from .draws import Draws
from .dwelling import LeapingPools
from .guard import Guard
from .leap import begin_leap, complete_doses, end_before_overdraft, finish_leap
from .leap_length import MOST_DEVIATION, LeapLength
from .leap_state import LeapState
from .partition import Partition
from .propensities import LeapingPropensities
from .single_jumps import make_single_jumps

STOPS = Buffer(REAL)
"""The times that no leap may pass, in order and followed by infinity."""
LONGEST_LEAPS = Buffer(REAL)
"""For each of the `STOPS`, the longest leap on the way there."""
_NEXT_STOP = Field("next stop", INT)
_PLANNED_AT = Field("planned at", INT)
"""The step of the main loop at which the last leap was planned or finished."""
_REVIEW_AT = Field("review at", INT)
"""The step of the main loop at which to plan anew, at the latest."""
_PATIENCE = (8, 512)
"""While nothing leaps, how many jumps pass before a leap is considered again: at first, and after many refusals."""


class HybridLoop(PathLoop):
    """Writes the main loop of one path of the hybrid. Leaps begin and end where the exact loop pauses for events."""

    propensities, pools = LeapingPropensities, LeapingPools

    def __init__(self, path: PathCode, number: Value) -> None:
        super().__init__(path, number)
        self._leap = LeapState(path)

    def _begin(self) -> None:
        super()._begin()
        for line, _, move, _ in self._leap.lines():
            line.begin(self._history_scales[move - self._leap.program.channels])

    def _resume(self) -> None:
        super()._resume()
        for line, _, move, is_distributed in self._leap.lines():
            if is_distributed:
                line.resume(self._history_scales[move - self._leap.program.channels])

    def _go_on(self) -> None:
        """Pauses at once, because the last call finished a leap but planned none. That pause counts as no step."""
        super()._go_on()
        self._leap.end_now()
        self._steps.set(self._steps.get() - 1)

    def _part(self) -> None:
        super()._part()
        Draws(self._path).seed(self._seeds + 2)

    def _initialise(self) -> None:
        leap = self._leap
        for channel in leap.channels():
            leap.single[channel] = 1
        leap.until.set(self._path.now)
        leap.next_length.set(math.inf)
        leap.allowed_deviation.set(MOST_DEVIATION)
        Draws(self._path).seed(self._seeds + 2)
        super()._initialise()

    def _supervise(self) -> None:
        super()._supervise()
        with self._f.when(self._steps.get() >= self._path.variable(_REVIEW_AT).get(), likely=False):
            self._leap.end_now()

    def _advance(self, time: Value) -> None:
        if self._program.timed:
            with self._f.when(self._leap.is_under_way()):
                LeapingPropensities(self._path).integrate_timed(time)
        super()._advance(time)

    def _follow(self, move: Value, made: Value) -> None:
        super()._follow(move, made)
        if self._leap.program.subnetworks > 1:  # Otherwise `Partition.budget` rules an overdraft out.
            end_before_overdraft(self._leap, move)

    def _settle(self) -> Operand:
        """Finishes a leap that is over, executes events, and plans the next leap. Returns when to pause again.

        Events and outputs must see true amounts and not predicted ones, so a leap ends before them.
        """
        path, f, leap = self._path, self._f, self._leap
        if self._events:
            with f.when(self._leap.is_under_way() & self._events.is_unsettled()):
                leap.end_now()
        if leap.program.rechecked or (leap.program.rules and leap.program.watch_list.formulas()):
            with f.when((leap.began.get() < path.now) & (path.now < leap.until.get()) & leap.is_under_way()):
                move_to(path, path.now)
                with f.when(~Guard(leap).still_holds()):
                    leap.end_now()
        is_over, due = leap.until.get() <= path.now, leap.number(math.inf)
        with f.when(is_over & self._leap.is_under_way()):
            path.call("finish_leap", _finish)
        if self._events:
            with f.when(~self._leap.is_under_way()):
                for line, *_ in leap.lines(of_stages=True):
                    with f.when(line.has_dose_due(), likely=False):
                        path.call("complete_doses", complete_doses)
                self._events.settle()
            due.set(self._events.engine.memory[SOONEST])
        with f.when(is_over):
            self._f.return_if(f[CANCELLED].polled() > 0, likely=False)
            leap.until.set(math.inf)
            path.variable(_REVIEW_AT).set(2**62)
            with f.when(path.now < f[STOP], likely=True):
                with f.when(self._next_output() <= path.now):
                    self._record()
                path.call("plan_leap", _plan, None, self._next_output(), due.get())
        return at_most(leap.until.get(), due.get())


def _jumps_since_plan(path: PathCode) -> Value:
    return path.variable(STEPS).get() - path.variable(_PLANNED_AT).get()


def _finish(path: PathCode) -> None:
    move_to(path, path.now)
    finish_leap(LeapState(path), _jumps_since_plan(path))
    path.variable(_PLANNED_AT).set(path.variable(STEPS).get())


def _plan(path: PathCode, output: Value, event: Value) -> None:
    """Begins a leap if one is worth its cost. Otherwise every channel fires one by one for a while."""
    f, leap, now, next_stop = path.f, LeapState(path), path.now, path.variable(_NEXT_STOP)
    with f.forever() as leave_if:
        leave_if(f[STOPS][next_stop.get()] > now)
        next_stop.set(next_stop.get() + 1)
    stop = at_most(at_most(f[STOPS][next_stop.get()], output), event)
    if path.program.events and path.program.pools:
        sooner = f.variable(stop)
        for line, *_ in leap.lines(of_stages=True):
            sooner.set(line.first_dose(sooner.get()))
        stop = sooner.get()
    if path.program.timed:
        LeapingPropensities(path).read_timed()
    elif path.program.rules or path.program.lookups:
        move_to(path, now)
    leap.next_length.set(at_most(leap.next_length.get(), f[LONGEST_LEAPS][next_stop.get()]))
    partition = Partition(leap)
    bounds = LeapLength(leap, partition)
    length, is_worthwhile = bounds.choose(stop - now, stop.equals(output))
    end = f.variable(where(length < stop - now, at_most(now + length, stop), stop))
    leaps = is_worthwhile & (end.get() > now)
    end.set(where(leaps, end.get(), math.inf))
    for line, _, move, _ in leap.lines():
        # Completions that change a rare species come one by one.
        with f.when((~leaps | partition.may_leap[move].equals(0)) & (line.earliest() < end.get())):
            with f.when(leaps | (line.earliest() <= now)):
                next_bin = at_most(now + at_least(line.bin_width, 1e-15 * abs(now)), f[END])
                line.move_to_queue(where(leaps, end.get(), next_bin))
            end.set(at_most(end.get(), line.earliest()))
    leap.until.set(end.get())
    steps, fewest = path.variable(STEPS).get(), max(_PATIENCE[0], leap.program.channels)
    with f.either(leaps, likely=True) as (leaping, one_by_one):
        with leaping:
            begin_leap(leap, partition, end.get())
            path.variable(_REVIEW_AT).set(steps + leap.budget.get().to(INT))
            if leap.program.has_fast_loop:
                make_single_jumps(leap, partition, bounds.needs_substeps.get())
        with one_by_one:
            for channel in leap.channels():
                leap.single[channel] = 1
            refresh_propensities(path)
            patience = at_most(_jumps_since_plan(path) * 2, max(_PATIENCE[1], 16 * fewest))
            path.variable(_REVIEW_AT).set(steps + at_least(patience, fewest))
    path.variable(_PLANNED_AT).set(steps)
