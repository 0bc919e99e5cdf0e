"""The look-ahead: an interval of time over which everything that changes between jumps is bounded.

Propensities are thinned against their bounds. The interval is halved until no trigger can change inside it, so a
change is found to the last digit of its time, however briefly it lasts. Each look-ahead is also one step of the
rate rules.
"""

import math

from ....codegen.function import Scalar, Variable
from ....codegen.state import Field
from ....codegen.values import BOOL, REAL, Value, at_least, at_most, external, where
from ....network.bounds import bounding
from ....network.expression import TIME
from .dense_output import JumpDenseOutput
from .path_code import PAUSE, SPAN, PathCode
from .rate_rules import RateRules, move_to

_STATE = Field("look-ahead")
LONGEST_RULE_STEP = Scalar(REAL)
"""The longest step of the rate rules, in time."""
LONGEST_RULE_SHARE = Scalar(REAL)
"""The longest step of the rate rules, as a share of the path's time scale."""
_FIRST_LENGTH = 16
"""The length that a path's first look-ahead tries, as a multiple of the path's time scale."""
_FREE_REJECTIONS = 8
"""A look-ahead is shortened after this many rejected firings, plus one for each timed channel."""
_MOST_FORCED_LENGTH = 1e-5
"""The longest interval that is accepted although a condition may change in it, as a share of the run.

Without such forced intervals a path would stall where bounds never decide a condition, as when it chatters.
"""


class LookAhead:
    """Writes the code that opens and closes a path's look-ahead. The present one lasts from `_began` to `until`.

    An interval no longer than `_forced_length` is accepted even if a condition may change in it.
    """

    def __init__(self, path: PathCode) -> None:
        self._path = path
        self._pause, own = path.variable(PAUSE), path.array(_STATE, 6)
        self.until, self._began, self._next_length, self._rejections, self._forced_length, self._collapsed = (
            Variable(own + n) for n in range(6)
        )

    def reset(self) -> None:
        self.until.set(self._path.now if self._path.program.looks_ahead else math.inf)
        self._next_length.set(_FIRST_LENGTH * self._path.time_scale)

    def go_on(self) -> None:
        """Has the main loop open a look-ahead if there is none, as after the last output time of a call."""
        if self._path.program.looks_ahead:
            with self._path.f.when(self.until.get().equals(math.inf)):
                self._close()

    def interrupt(self) -> None:
        """Closes the look-ahead, because a jump has outdated its bounds.

        The next one need not be much longer than this one lasted.
        """
        lasted = self._path.now - self._began.get()
        with self._path.f.when((self._path.now < self.until.get()) & (lasted > 0)):
            self._next_length.set(at_most(self._next_length.get(), self._next_length.get() / 4 + 4 * lasted))
        self._close()

    def reject(self) -> None:
        """Counts a firing that thinning rejected. Bounds that waste more than a new look-ahead costs are too loose."""
        self._rejections.set(self._rejections.get() + 1)
        with self._path.f.when(self._rejections.get() > _FREE_REJECTIONS + len(self._path.program.timed)):
            self.shorten()

    def shorten(self) -> None:
        self._next_length.set((self.until.get() - self._began.get()) / 2)
        self._forced_length.set(0)
        self._close()

    def is_point(self) -> Value:
        """Whether the look-ahead is as short as floating point allows, so that its bounds are the present values."""
        return self._collapsed.get() > 0

    def open_next(self) -> None:
        self._path.call("look_ahead", lambda path: LookAhead(path)._open())

    def _close(self) -> None:
        self.until.set(self._path.now)
        self._pause.set(self._path.now)

    def _open(self) -> None:
        path, f, now = self._path, self._path.f, self._path.now
        rules = RateRules(path) if path.program.rules else None
        slopes = rules.begin() if rules else []
        # Adding `resolution` to the time gives the next double.
        resolution = at_least(1.2e-16 * abs(now), 1e-30 * path.time_scale)
        shortest = at_least(resolution, self._forced_length.get())
        longest = at_most(f[LONGEST_RULE_STEP], f[LONGEST_RULE_SHARE] * path.time_scale)
        longest = at_most(longest, rules.longest_step()) if rules else longest
        length, too_far = f.variable(at_most(self._next_length.get(), longest)), f.variable(now)
        with f.forever() as leave_if:
            forced = length.get() <= shortest
            length.set(at_least(length.get(), shortest))
            until = at_most(now + length.get(), where(now < 0, 0.0, math.inf))
            error = rules.step(slopes, until) if rules else f.constant(0, REAL)
            growth = 0.9 / external("cbrt", error) if rules else f.constant(math.inf, REAL)
            growth = where(growth > 0.2, at_most(growth, 2), 0.2)
            sound = self._bound(now, until) & (error <= 1)
            leave_if(sound | forced)
            too_far.set(until)
            length.set(at_most(length.get(), until - now) * where(error <= 1, 0.5, growth))
        if rules:
            rules.require_finite()
        move_to(path, now)
        is_first_forced = ~sound & self._forced_length.get().equals(0)
        self._adjust_forced_length(sound, length.get(), resolution)
        self._collapsed.set((length.get() <= resolution).to(REAL))
        with f.when(self.is_point(), likely=False):
            for leaf, (low, high) in path.program.moving.items():
                path[low] = path[high] = path[leaf]
        self._began.set(now)
        self.until.set(until)
        self._next_length.set(length.get() * where(sound, growth, 2))
        self._rejections.set(0)
        if path.program.watches_only_time:
            # A condition has just changed, and its next change is seldom near. Doubling would take 50 pauses.
            self._next_length.set(where(is_first_forced, path.time_scale, self._next_length.get()))
            with f.when(sound & (too_far.get() > until)):
                self._extend(too_far, shortest)

    def _extend(self, too_far: Variable, shortest: Value) -> None:
        """Extends the look-ahead by bisection, to just before the change that lies before `too_far`.

        That saves the dozens of pauses in which ever shorter look-aheads would close in on it.
        """
        f = self._path.f
        with f.forever() as leave_if:
            until = self.until.get()
            middle = (until + too_far.get()) * 0.5
            with f.when(is_there := ~((middle - until >= shortest) & (middle < too_far.get()))):
                self._next_length.set(too_far.get() - until)
            leave_if(is_there)
            with f.either(self._bound(until, middle)) as (is_later, is_sooner):
                with is_later:
                    self.until.set(middle)
                    leave_if(
                        self._bound(middle, too_far.get())
                    )  # Nothing changes: the bounds were only too loose.
                with is_sooner:
                    too_far.set(middle)

    def _bound(self, now: Value, until: Value) -> Value:
        """Sets the bounds of time and of the lookups. Returns whether every watched formula is constant within them."""
        path, program = self._path, self._path.program
        bounds = bounding(program.moving)
        path[program.moving[TIME].low], path[program.moving[TIME].high] = now, until
        for read in program.lookups:
            shortest, longest = map(path.writer(), bounds(read.lag))
            low, high = program.moving[read.row]
            path[low], path[high] = JumpDenseOutput(path, read.source).bounds(now - longest, until - shortest)
        write, steady = path.writer(), path.f.constant(True, BOOL)
        for low, high in map(bounds, program.watched):
            steady &= write(low).equals(write(high))
        return steady

    def _adjust_forced_length(self, sound: Value, length: Value, resolution: Value) -> None:
        """Doubles the forced length after each forced interval, and clears it once intervals are long again.

        It starts far below the resolution, so that only a long series of forced intervals has an effect.
        """
        forced_length = self._forced_length.get()
        grown = at_most(
            2 * at_least(forced_length, resolution * 2.0**-16), _MOST_FORCED_LENGTH * self._path.f[SPAN]
        )
        recovered = (length > 16 * forced_length) & (length > 1e4 * resolution)
        self._forced_length.set(where(sound, where(recovered, 0, forced_length), grown))
