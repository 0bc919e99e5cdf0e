"""The look-ahead: an interval of time over which everything that changes between jumps is bounded.

Propensities are thinned against their bounds. It is halved until no trigger can change inside it, so a
change is found to the last digit of its time, however briefly it lasts.
"""

import math

from ....codegen.function import Scalar, Variable
from ....codegen.state import Field
from ....codegen.values import BOOL, REAL, Value, at_least, at_most, external, where
from ....network.bounds import bounding
from ....network.expression import TIME
from .dense_output import DenseOutput
from .frame import PAUSE, SPAN, PathCode
from .rate_rules import RateRules, move_to

_STATE = Field("look-ahead")
LONGEST, LONGEST_SHARE = Scalar(REAL), Scalar(REAL)
"""Bounds on a step of the rate rules: in time, and as a share of the path's time scale."""
_FIRST_LENGTH = 16
"""In the path's time scales."""
_FREE_REJECTIONS = 8
_MOST_BLUR = 1e-5
"""Where bounds never settle a condition, as when it chatters, intervals grow back to this share of the run."""


class LookAhead:
    def __init__(self, frame: PathCode) -> None:
        self._frame = frame
        self._pause, own = frame.variable(PAUSE), frame.array(_STATE, 6)
        self.until, self._began, self._next_length, self._rejections, self._blur, self._collapsed = (
            Variable(own + n) for n in range(6)
        )

    def reset(self) -> None:
        self.until.set(self._frame.now if self._frame.program.looks_ahead else math.inf)
        self._next_length.set(_FIRST_LENGTH * self._frame.time_scale)

    def go_on(self) -> None:
        """None is opened at the last output time of a call, so the next call may have to do that."""
        if self._frame.program.looks_ahead:
            with self._frame.f.when(self.until.get().equals(math.inf)):
                self._close()

    def interrupt(self) -> None:
        """A jump has outdated the bounds. The next interval need not be much longer than this one lasted."""
        lasted = self._frame.now - self._began.get()
        with self._frame.f.when((self._frame.now < self.until.get()) & (lasted > 0)):
            self._next_length.set(at_most(self._next_length.get(), self._next_length.get() / 4 + 4 * lasted))
        self._close()

    def reject(self) -> None:
        """Bounds that waste more draws than a new look-ahead costs are too loose."""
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
        self._frame.call("look_ahead", lambda frame: LookAhead(frame)._open())

    def _close(self) -> None:
        self.until.set(self._frame.now)
        self._pause.set(self._frame.now)

    def _open(self) -> None:
        frame, f, now = self._frame, self._frame.f, self._frame.now
        rules = RateRules(frame) if frame.program.rules else None
        slopes = rules.begin() if rules else []
        # Adding this gives the next double.
        resolution = at_least(1.2e-16 * abs(now), 1e-30 * frame.time_scale)
        shortest = at_least(resolution, self._blur.get())
        longest = at_most(f[LONGEST], f[LONGEST_SHARE] * frame.time_scale)
        longest = at_most(longest, rules.longest_step()) if rules else longest
        length = f.variable(at_most(self._next_length.get(), longest))
        with f.forever() as leave_if:
            forced = length.get() <= shortest
            length.set(at_least(length.get(), shortest))
            until = at_most(now + length.get(), where(now < 0, 0.0, math.inf))
            error = rules.step(slopes, until) if rules else f.constant(0, REAL)
            growth = 0.9 / external("cbrt", error) if rules else f.constant(math.inf, REAL)
            growth = where(growth > 0.2, at_most(growth, 2), 0.2)
            sound = self._bound(now, until) & (error <= 1)
            leave_if(sound | forced)
            length.set(at_most(length.get(), until - now) * where(error <= 1, 0.5, growth))
        if rules:
            rules.require_finite()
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
            shortest, longest = map(frame.writer(), bounds(read.lag))
            low, high = program.moving[read.row]
            frame[low], frame[high] = DenseOutput(frame, read.source).bounds(now - longest, until - shortest)
        write, steady = frame.writer(), frame.f.constant(True, BOOL)
        for low, high in map(bounds, program.watched):
            steady &= write(low).equals(write(high))
        return steady

    def _adjust_blur(self, sound: Value, length: Value, resolution: Value) -> None:
        """It starts far below the resolution, so that only a long series of forced intervals has an effect."""
        blur = self._blur.get()
        grown = at_most(2 * at_least(blur, resolution * 2.0**-16), _MOST_BLUR * self._frame.f[SPAN])
        recovered = (length > 16 * blur) & (length > 1e4 * resolution)
        self._blur.set(where(sound, where(recovered, 0, blur), grown))
