"""Finding where, within a step, piecewise constant formulas change."""

import math

from ...codegen.function import Index
from ...codegen.values import BOOL, INT, REAL, Value, at_least, at_most, where
from .block import Memory, Number, Part, routine
from .breakpoints import Breakpoints
from .callbacks import LEVELS_SLOT
from .nordsieck import Nordsieck
from .stepper import Stepper

_PROBES, _MOST_CHANGES, _WORK_OF_BISECTION = 8, 64, 10


class RootFinder(Part):
    """The levels are the echoes through lags that vary, the triggers, the drift's thresholds, and parts of triggers."""

    first_trigger, first_threshold, first_part = (Number(INT) for _ in range(3))
    seen = Memory()
    has_switched = Number(INT)
    """Whether the drift may have jumped in the last step."""

    @routine()
    def note_levels(self) -> None:
        """Those of the present."""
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
        Nordsieck(self.f).move_to(time)
        self._evaluate()
        return self._differ(0, LEVELS_SLOT.count.of(self.f))

    def _evaluate(self) -> None:
        LEVELS_SLOT.call(self)
        levels = LEVELS_SLOT.out.of(self.f)
        with self.f.range(0, self.first_trigger) as index:
            levels[index] = Breakpoints(self.f).passed_by(levels[index])

    def _differ(self, first: Index, end: Value) -> Value:
        differs, levels, seen = (
            self.f.variable(self.f.constant(0, BOOL)),
            LEVELS_SLOT.out.of(self.f),
            self.seen,
        )
        with self.f.range(first, end) as index:
            new, old = levels[index], seen[index]
            differs.set(differs.get() | (~new.equals(old) & (new.equals(new) | old.equals(old))))
        return differs.get()
