"""The exact kernel: Gillespie's direct method with queues of completions, one path after another."""

import math
from dataclasses import dataclass
from functools import lru_cache

from ...codegen.function import Pointer
from ...codegen.generator import SEED_WORDS, exponential, uniform
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, Value, at_least, at_most, external, is_finite, where
from ...network.expression import TIME
from ..faults import Fault
from .events import Events
from .flows import Flow, move_to
from .frame import SHARED_ARRAYS, Frame, Layout
from .jumps import make_move, refresh_rates, set_row
from .program import GROUP, Program
from .queues import Queues
from .rates import Rates
from .trails import Trail
from .window import Window

MOST_STEPS = 1e11
"""A path is given up when this many remain at its present pace. They would take about an hour."""
_POLL_EVERY, _PACE_EVERY = 2**14, 2**27

_PARAMETERS = {
    **dict.fromkeys(("paths", "points", "rows", "memory_size", "event_slots", "budget"), INT),
    **dict.fromkeys((*SHARED_ARRAYS, "initial", "times", "history", "pending", "out"), Pointer(REAL)),
    **dict.fromkeys(("changes", "tasks", "queue_of", "timed_of", "history_edges"), Pointer(INT)),
    **dict.fromkeys(("seeds", "recorded", "stop", "backwards", "rounded"), Pointer(INT)),
}


@dataclass(frozen=True)
class Kernel:
    run: Compiled
    layout: Layout


@lru_cache(maxsize=32)
def compile_kernel(program: Program) -> Kernel:
    f, layout = entry_point(_PARAMETERS), Layout(len(program.rows))
    frame = Frame(f, program, layout)
    with f.range(0, f.values["paths"]) as number:
        with f.range(0, f.values["memory_size"]) as index:
            frame.memory.viewed_as(INT)[index] = f.arrays["initial"].viewed_as(INT)[index]
        _Path(frame, number).simulate()
    f.finish()
    return Kernel(Compiled(f), layout)


class _Path:
    def __init__(self, frame: Frame, number: Value) -> None:
        self._frame, self._f, self._program, self._number = frame, frame.f, frame.program, number
        self._rates, self._queues, self._window = Rates(frame), Queues(frame), Window(frame)
        self._events = Events(frame) if self._program.events else None
        self._pause, self._steps = frame.cell("pause"), frame.cell("steps", INT)
        self._output = self._f.variable(self._f.constant(0, INT))

    def simulate(self) -> None:
        frame, f = self._frame, self._f
        self._begin()
        # What is left of a unit exponential. It runs down at the total rate, and at zero a channel fires.
        clock = f.variable(exponential(frame.generator))
        with f.forever() as leave_if:
            self._supervise()
            now, total, due = frame.now, self._usable_total(), self._queues.soonest()
            firing, planned = now + clock.get() / total, at_most(due, self._pause.get())
            fires = firing < planned
            time = where(fires, firing, planned)
            with f.when(f.arrays["times"][self._output.get()] < time, likely=False):
                self._record_before(time)
                leave_if(self._output.get() >= f.values["points"])
            frame[TIME] = time
            with f.either(fires, likely=True) as (by_chance, as_planned):
                with by_chance:
                    clock.set(exponential(frame.generator))
                    self._fire()
                with as_planned:
                    clock.set(at_least(clock.get() - total * (time - now), 0))
                    with f.either(due <= time, likely=True) as (completes, pauses):
                        with completes:
                            self._complete()
                        with pauses:
                            self._take_stock()
        self._return_if(frame.has_failed())

    def _begin(self) -> None:
        frame, program = self._frame, self._program
        seed = self._f.arrays["seeds"] + self._number * SEED_WORDS
        frame.generator[0], frame.generator[1], frame.array("lots", 1, INT)[0] = seed[0], seed[1], seed[2]
        for source in program.trails:
            Trail(frame, source).write(frame.now - frame.span, [frame[source]])
        for leaf, _ in program.flows:
            Flow(frame, leaf).restart(frame[leaf])
        self._queues.clear()
        self._queue_history()
        self._window.reset()
        self._pause.set(frame.now)
        refresh_rates(frame, list(range(len(program.groups))))

    def _queue_history(self) -> None:
        """Completions from before the start, in order: a Poisson process, or a known number of draws."""
        frame, f = self._frame, self._f
        edges = f.arrays["history_edges"]
        with f.range(0, self._program.delays) as queue:
            table, count = f.arrays["history"] + edges[queue], edges[queue + 1] - edges[queue] - 2
            width, total, expected = table[0], table[1], table + 2
            reached, left = f.variable(f.constant(0, REAL)), f.variable(total)
            with f.forever() as leave_if:
                leave_if(left.get() <= 0)
                gap = exponential(frame.generator)
                least_of_rest = (reached.get() - total) * external("expm1", -gap / left.get())
                reached.set(reached.get() + where(is_finite(total), least_of_rest, gap))
                left.set(left.get() - 1)
                leave_if((reached.get() >= expected[count - 1]) | frame.has_failed())
                cell = frame.last_up_to(reached.get(), expected, count)
                within = (reached.get() - expected[cell]) / (expected[cell + 1] - expected[cell])
                self._queues.push(queue, frame.now + (cell.to(REAL) + within) * width, 0)

    def _supervise(self) -> None:
        frame, steps = self._frame, self._steps.get()
        self._steps.set(steps + 1)
        with self._f.when((steps & (_POLL_EVERY - 1)).equals(0), likely=False):
            self._return_if(self._f.arrays["stop"].polled() > 0)
            frame.fail_if(steps >= self._f.values["budget"], Fault.OVER_BUDGET)
            with self._f.when((steps & (_PACE_EVERY - 1)).equals(0)):
                mark, remaining = frame.cell("time of last pace"), frame.cell("end").get() - frame.now
                slow = remaining * _PACE_EVERY > MOST_STEPS * (frame.now - mark.get())
                frame.fail_if(slow & (steps > 0), Fault.TOO_BUSY)
                mark.set(frame.now)
        self._return_if(frame.has_failed())

    def _usable_total(self) -> Value:
        """A total that is not finite may come from a loose bound, or from a state that events will mend."""
        frame, f = self._frame, self._f
        total = f.variable(self._rates.total())
        with f.when(~is_finite(total.get()), likely=False):
            total.set(0)
            with f.when(at_most(self._pause.get(), self._queues.soonest()) > frame.now):
                if self._program.timed:
                    with f.when(~self._window.is_point() & (frame.now < frame.cell("end").get())):
                        self._window.shorten()
                with f.when((self._pause.get() > frame.now) & (frame.now < frame.cell("end").get())):
                    self._rates.blame()
        return total.get()

    def _record_before(self, time: Value) -> None:
        frame, f, points = self._frame, self._f, self._f.values["points"]
        with f.forever() as leave_if:
            point = self._output.get()
            leave_if(~(f.arrays["times"][point] < time))
            move_to(frame, f.arrays["times"][point])
            with f.range(0, f.values["rows"]) as row:
                place = (row * points + point) * f.values["paths"] + self._number
                f.arrays["out"][place] = frame.memory[f.arrays["recorded"][row]]
            self._output.set(point + 1)

    def _fire(self) -> None:
        frame, f = self._frame, self._f
        channel, entry = self._rates.draw()
        rate = self._thinned(channel, entry) if self._program.timed else entry
        queue = f.arrays["queue_of"][channel]
        with f.when(rate < 0, likely=False):
            frame.fail_if(queue >= 0, Fault.NEGATIVE_RATE, channel)
            f.arrays["backwards"][channel] += 1
        with f.when(~rate.equals(0), likely=True):
            made = make_move(frame, channel, where(rate < 0, -1.0, 1.0))
            if self._program.delays:
                with f.when(made & (queue >= 0)):
                    self._queues.schedule(queue)

    def _thinned(self, channel: Value, entry: Value) -> Value:
        """The channel's rate, or zero if the draw is rejected."""
        frame, f = self._frame, self._f
        timed, rate = f.arrays["timed_of"][channel], f.variable(entry)
        with f.when(timed >= 0):
            move_to(frame, frame.now)
            rate.set(self._rates.current(timed))
            frame.fail_if(~is_finite(rate.get()), Fault.RATE, channel)
            with f.when(uniform(frame.generator) * entry >= abs(rate.get())):
                rate.set(0)
                self._window.reject()
        return rate.get()

    def _complete(self) -> None:
        frame, program = self._frame, self._program
        queue, value = self._queues.pop()
        with self._f.either(queue < program.delays) as (reaction, echo):
            with reaction:
                make_move(frame, queue + len(program.rates), self._f.constant(1, REAL))
            with echo:
                set_row(frame, queue + (len(program.states) - program.delays), value)

    def _take_stock(self) -> None:
        """Executes the events that are due, and opens a new window if the last one is over."""
        frame, f = self._frame, self._f
        if self._events:
            self._events.settle(self._steps.get())
        if self._program.windowed:
            with f.when(self._window.until.get() <= frame.now):
                self._window.until.set(math.inf)
                with f.when(frame.now < frame.cell("end").get()):
                    self._window.open_next()
                    refresh_rates(frame, sorted({channel // GROUP for channel in self._program.timed}))
        self._pause.set(
            at_most(self._window.until.get(), self._events.soonest() if self._events else math.inf)
        )

    def _return_if(self, condition: Value) -> None:
        with self._f.when(condition, likely=False):
            self._f.finish()
