"""Windows of time, over which everything that changes between jumps is bounded.

Rates are thinned against their bounds. A window is halved until no trigger can change inside it, so a
change is found to the last digit of its time, however briefly it lasts.
"""

import math

from ...codegen.values import BOOL, REAL, Value, at_least, at_most, external, where
from ...network.bounds import bounding
from ...network.expression import TIME
from .flows import Flows, move_to
from .frame import Frame
from .trails import Trail

_FREE_REJECTIONS = 8
_MOST_BLUR = 1e-5
"""Where bounds never settle a condition, as when it chatters, windows grow back to this share of the run."""


class Window:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.until, self._pause = frame.cell("window end"), frame.cell("pause")
        self._began, self._next_length = frame.cell("window start"), frame.cell("next window length")
        self._rejections, self._blur = frame.cell("rejections"), frame.cell("blur")
        self._collapsed = frame.cell("window is a point")

    def reset(self) -> None:
        self.until.set(self._frame.now if self._frame.program.windowed else math.inf)
        self._next_length.set(math.inf)

    def interrupt(self) -> None:
        """A jump has outdated the bounds. The next window need not be much longer than this one lasted."""
        lasted = self._frame.now - self._began.get()
        with self._frame.f.when((self._frame.now < self.until.get()) & (lasted > 0)):
            self._next_length.set(at_most(self._next_length.get(), self._next_length.get() / 4 + 4 * lasted))
        self._close()

    def reject(self) -> None:
        """Bounds that waste more draws than a new window costs are too loose."""
        self._rejections.set(self._rejections.get() + 1)
        with self._frame.f.when(self._rejections.get() > _FREE_REJECTIONS + len(self._frame.program.timed)):
            self.shorten()

    def shorten(self) -> None:
        self._next_length.set((self.until.get() - self._began.get()) / 2)
        self._blur.set(0)
        self._close()

    def is_point(self) -> Value:
        return self._collapsed.get() > 0

    def open_next(self) -> None:
        self._frame.call("open_window", lambda frame: Window(frame)._open())

    def _close(self) -> None:
        self.until.set(self._frame.now)
        self._pause.set(self._frame.now)

    def _open(self) -> None:
        frame, f, now = self._frame, self._frame.f, self._frame.now
        flows = Flows(frame) if frame.program.flows else None
        slopes = flows.begin() if flows else []
        # Adding this gives the next double.
        resolution = at_least(1.2e-16 * abs(now), 1e-30 * frame.span)
        shortest = at_least(resolution, self._blur.get())
        longest = at_most(frame.cell("longest window").get(), flows.longest_step() if flows else math.inf)
        length = f.variable(at_most(self._next_length.get(), longest))
        with f.forever() as leave_if:
            forced = length.get() <= shortest
            length.set(at_least(length.get(), shortest))
            until = at_most(now + length.get(), where(now < 0, at_most(frame.cell("end").get(), 0), math.inf))
            until = at_most(until, frame.cell("end").get())
            error = flows.step(slopes, until) if flows else f.constant(0, REAL)
            growth = 0.9 / external("cbrt", error) if flows else f.constant(math.inf, REAL)
            growth = where(growth > 0.2, at_most(growth, 2), 0.2)
            sound = self._bound(now, until) & (error <= 1)
            leave_if(sound | forced)
            length.set(at_most(length.get(), until - now) * where(error <= 1, 0.5, growth))
        if flows:
            flows.require_finite()
        move_to(frame, now)
        self._adjust_blur(sound, length.get(), resolution)
        self._collapsed.set((length.get() <= resolution).to(REAL))
        with f.when(self.is_point(), likely=False):
            for leaf, (low, high) in frame.program.moving.items():
                frame[low] = frame[high] = frame[leaf]
        self._began.set(now)
        self.until.set(until)
        self._next_length.set(length.get() * where(sound, growth, 2))
        self._rejections.set(0)

    def _bound(self, now: Value, until: Value) -> Value:
        """Bounds time and the lookups. Returns whether all that is watched stays as it is."""
        frame, program = self._frame, self._frame.program
        bounds = bounding(program.moving)
        frame[program.moving[TIME].low], frame[program.moving[TIME].high] = now, until
        for read in program.lookups:
            shortest, longest = (at_least(lag, 0) for lag in map(frame.writer(), bounds(read.lag)))
            low, high = program.moving[read.row]
            frame[low], frame[high] = Trail(frame, read.source).bounds(now - longest, until - shortest)
        write, steady = frame.writer(), frame.f.constant(True, BOOL)
        for low, high in map(bounds, program.watched):
            steady &= write(low).equals(write(high))
        return steady

    def _adjust_blur(self, sound: Value, length: Value, resolution: Value) -> None:
        """It starts far below the resolution, so that only a long series of forced windows has an effect."""
        blur = self._blur.get()
        grown = at_most(2 * at_least(blur, resolution * 2.0**-16), _MOST_BLUR * self._frame.span)
        recovered = (length > 16 * blur) & (length > 1e4 * resolution)
        self._blur.set(where(sound, where(recovered, 0, blur), grown))
