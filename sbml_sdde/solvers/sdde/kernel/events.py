"""When the SDDE lets the event engine act: at each stop, and after each step."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....codegen.generator import mixed
from ....codegen.normals import draw
from ....codegen.values import INT, INTS, REALS, Value, at_most, where
from ....dynamics.events import (
    EXECUTED,
    MEMORY,
    SOONEST,
    TIME_ROUNDING,
    EventEngine,
    Instant,
    pending_times,
    rounding,
)
from ....dynamics.faults import MOST_EVENTS_AT_ONCE, Fault, abort_if
from ....dynamics.problem import Problem
from ....network.numeric import Floats
from ..delays.dwelling import pools
from .block_code import NORMALS, PAIRS, BlockCode
from .clock import SPAN, STEP, Moment
from .program import EXECUTIONS


def event_stops(problem: Problem, switches: list[Floats]) -> Floats:
    """The stops for events whose time is known beforehand: where a trigger switches, and a constant delay
    after that.
    """
    stops, due = np.concatenate([[problem.start], *switches]), [np.empty(0)]
    if problem.resumed:  # What an earlier run has foreseen is pending in every path.
        due.append(pending_times(problem.system.events, problem.resumed.state.by_path[MEMORY.name])[0])
    for event, times in zip(problem.system.events, switches, strict=True):
        if event.delay and not problem.system.varies(event.delay) and problem.at_start(event.delay) > 0:
            due.append(np.append(times, problem.start) + problem.at_start(event.delay))
    # What is due within rounding of a stop belongs to that stop.
    times = np.concatenate(due)
    times, taken = times[times < problem.end], np.union1d(stops, problem.times)
    margin = TIME_ROUNDING / 2 * (np.abs(times) + abs(problem.start))
    is_apart = taken.searchsorted(times - margin) == taken.searchsorted(times + margin, "right")
    # A switch lies between two doubles, and either may be the one at which an equality holds.
    return np.concatenate([stops, np.nextafter(stops[1:], np.inf), times[is_apart]])


class SddeEvents:
    """Connects the shared event engine to the state of a block of paths."""

    def __init__(self, code: BlockCode) -> None:
        self._code, program = code, code.program
        self.engine = EventEngine(code.f, program.events, program.states[: program.species], REALS)

    def settle_around(self, now: Moment, next_stop: Value, record: Callable[[], Value]) -> None:
        """Executes the events that are due now, calls `record`, and executes those that are due just after.

        So `time >= 5` acts before the output at 5, and `time > 5` after it. `record` returns whether it made
        the last output of this call of the kernel. The events just after are then left to the next call.
        """
        code, f = self._code, self._code.f
        just_after = at_most(now.time + 3e-12 * abs(now.time) + 3e-15 * f[SPAN], next_stop)
        passes = f.variable(f.constant(0, INT))
        with f.forever() as done_if:
            is_after = passes.get()
            rounds = f.variable(f.constant(0, INT))
            with f.forever() as leave_if:
                time = self._oldest_due(now.time)
                clock = where(is_after > 0, just_after, time)
                at = now._replace(time=clock, lead=(clock - now.time) / f[STEP])
                self.engine.settle(
                    Instant(time, partial(code.writer, code.state, at), partial(self._assign, now))
                )
                leave_if(~(time < now.time).any())
                abort_if(
                    f, rounds.get() > MOST_EVENTS_AT_ONCE, Fault.ENDLESS_EVENTS, self._a_delayed_event(), time
                )
                rounds.set(rounds.get() + 1)
            done_if(is_after > 0)
            code.state[code.program.rows[EXECUTIONS]] = self.engine.memory[EXECUTED]
            done_if(record())
            passes.set(1)

    def _oldest_due(self, now: Value) -> Value:
        """The time of the oldest event that fell due during the last step, or else `now`.

        Executing each at its own time keeps such events in order, and lets further delays count from there.
        """
        if not any(event.delay for event in self._code.program.events):
            return now
        soonest = self.engine.memory[SOONEST]
        return where(soonest < now - rounding(self._code.f, now), soonest, now)

    def _a_delayed_event(self) -> int:
        """The event to name in the error when delayed events trigger each other without end."""
        return next((n for n, event in enumerate(self._code.program.events) if event.delay), 0)

    def _assign(self, now: Moment, target: str, value: Value, lanes: Value) -> None:
        """Sets a variable in these lanes. For a dwelling species, the pending molecules follow the new
        amount.
        """
        code, f, row = self._code, self._code.f, self._code.index[target]
        value = where(lanes, value, code.state[row])
        for pool in (one for one in pools(code) if one.row == row):
            generator = f.local(2, INTS)
            generator[0] = self.engine.random_bits(row)
            generator[1] = mixed(generator[0])
            draw(generator, f[NORMALS], f[PAIRS], f.constant(1, INT))
            pool.follow_event(now, value)
        code.state[row] = value
