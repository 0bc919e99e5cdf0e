"""Finding where, within a step, piecewise constant formulas change.

We call those formulas *levels*. They serve as an ODE solver's root functions do, but change value instead of sign.
"""

import math

from ...codegen.function import Index
from ...codegen.values import BOOL, INT, REAL, Value, at_least, at_most, where
from .block import Memory, Number, Part, routine
from .breakpoints import Breakpoints
from .callbacks import LEVELS_SLOT
from .nordsieck import Nordsieck
from .stepper import Stepper

_PROBES = 8
"""At how many evenly spaced times in each step the levels are tested."""
_MOST_CHANGES = 64
"""After so many changes of levels within one step, the stepper starts afresh."""
_WORK_OF_BISECTION = 10
"""How many steps a bisection counts as, towards the kernel's next pause."""


class RootFinder(Part):
    """Writes the search for changes of the levels, which come in four groups.

    First, for each lag that varies, how many logged discontinuities its delayed time has passed. Then the triggers, the
    drift's thresholds, and the single comparisons within triggers.
    """

    first_trigger, first_threshold, first_part = (Number(INT) for _ in range(3))
    """Where the second, third and fourth groups of levels begin."""
    seen = Memory()
    """The levels as they were last noted."""
    has_switched = Number(INT)
    """Whether the drift may have jumped in the last step."""

    @routine()
    def note_levels(self) -> None:
        """Notes the present levels, as those with which later ones are compared."""
        self._evaluate()
        with self.f.range(0, LEVELS_SLOT.count.of(self.f)) as index:
            self.seen[index] = LEVELS_SLOT.out.of(self.f)[index]

    @routine(REAL)
    def first_stop(self, start: Value, end: Value) -> Value:
        """The first time in the step that needs a fresh start, or infinity.

        Error control finds one jump of the drift in a step, but not two that cancel.
        """
        f, self.has_switched = self.f, 0
        low, switch = f.variable(start), f.variable(f.constant(math.inf, REAL))
        probe, changes = f.variable(f.constant(1, INT)), f.variable(f.constant(0, INT))
        with f.forever() as leave_if:
            leave_if(low.get() >= end)
            ahead = at_most(start + (end - start) * probe.get().to(REAL) / _PROBES, end)
            high = f.variable(where(probe.get() < _PROBES, at_least(ahead, low.get()), end))
            with f.either(self._differs_at(high.get()), likely=False) as (changed, unchanged):
                with changed:
                    high.set(time := self._bisect(low.get(), high.get()))
                    self._differs_at(time)
                    crossed = self._differ(self.first_threshold, self.first_part)
                    self.has_switched |= (crossed | self._differ(0, self.first_trigger)).to(INT)
                    f.return_if(crossed & (switch.get() < math.inf), switch.get())
                    changes.set(changes.get() + 1)
                    Stepper(f).until_pause -= _WORK_OF_BISECTION
                    f.return_if(self._differ(0, self.first_threshold) | (changes.get() > _MOST_CHANGES), time)
                    switch.set(where(crossed, time, switch.get()))
                    self.note_levels()
                with unchanged:
                    probe.set(probe.get() + 1)
            low.set(high.get())
        return f.constant(math.inf, REAL)

    def _bisect(self, before: Value, after: Value) -> Value:
        low, high = self.f.variable(before), self.f.variable(after)
        with self.f.forever() as leave_if:
            middle = low.get() + (high.get() - low.get()) / 2
            leave_if((middle - low.get() <= 1e-19 * Stepper(self.f).span) | (middle >= high.get()))
            has_changed = self._differs_at(middle)
            low.set(where(has_changed, low.get(), middle))
            high.set(where(has_changed, middle, high.get()))
        return high.get()

    @routine(BOOL)
    def _differs_at(self, time: Value) -> Value:
        Nordsieck(self.f).move_to(time, with_sensitivities=False)
        self._evaluate()
        return self._differ(0, LEVELS_SLOT.count.of(self.f))

    def _evaluate(self) -> None:
        LEVELS_SLOT.call(self)
        levels = LEVELS_SLOT.out.of(self.f)
        with self.f.range(0, self.first_trigger) as index:
            levels[index] = Breakpoints(self.f).passed_by(levels[index])

    def _differ(self, first: Index, end: Value) -> Value:
        """Whether any level from `first` up to `end` differs from the noted one. A NaN that stays NaN does not."""
        differs, levels, seen = (
            self.f.variable(self.f.constant(0, BOOL)),
            LEVELS_SLOT.out.of(self.f),
            self.seen,
        )
        with self.f.range(first, end) as index:
            new, old = levels[index], seen[index]
            differs.set(differs.get() | (~new.equals(old) & (new.equals(new) | old.equals(old))))
        return differs.get()
