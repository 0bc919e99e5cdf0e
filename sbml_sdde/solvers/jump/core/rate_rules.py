"""Rate rules between jumps, by Bogacki and Shampine's third-order pair. Each step leaves a cubic."""

import math
from collections.abc import Sequence

from ....codegen.function import Variable
from ....codegen.state import Field
from ....codegen.values import REAL, Operand, Value, at_least, at_most, intrinsic, is_finite, where
from ....dynamics.faults import Fault
from ....network.expression import TIME, Expr, walk
from ....network.zero import JUST_ABOVE, UNDERFLOWING
from .dense_output import SEGMENT, JumpDenseOutput, hull, rise, update_lookups, value_at
from .path_code import SPAN, PathCode
from .program import RULE_UNDERSHOOT, peak, positive

RULE_STEPS = Field("steps of the rate rules")
"""By variable with a rate rule: the cubic of its present step, what rounding has lost, and its latest slope."""
RULE_TOLERANCE = 1e-7
"""The relative error that one step may make."""
_FLOOR = 1e-6
"""`RULE_TOLERANCE` is relative down to this share of a variable's peak so far."""
_TOLERANCE_BELOW_FLOOR = 3e-6
"""The relative tolerance far below the floor, from where a variable may grow back or be read on a log scale."""
_SMALLEST = 1e-240
"""Below this size a variable has no relative tolerance at all."""


def move_to(path: PathCode, time: Value) -> None:
    """Sets the time, within the current look-ahead, and all that changes with it."""

    def write(path: PathCode) -> None:
        for leaf, _ in path.program.rules:
            path[leaf] = value_at(RuleVariable(path, leaf).cubic, path.now)
        update_lookups(path)

    path[TIME] = time
    if path.program.rules or path.program.lookups:
        path.call("move", write)


class RuleVariable:
    """One variable with a rate rule."""

    def __init__(self, path: PathCode, leaf: Expr) -> None:
        self._path, self.leaf = path, leaf
        rules = [*dict(path.program.rules)]
        self.cubic = path.array(RULE_STEPS, (SEGMENT + 2) * len(rules)) + (SEGMENT + 2) * rules.index(leaf)
        self._lost, self.slope = Variable(self.cubic + SEGMENT), Variable(self.cubic + SEGMENT + 1)
        self.peak = Variable(path.memory + path.program.rows[peak(leaf.name)])
        self.positive = Variable(path.memory + path.program.rows[positive(leaf.name)])

    def restart(self, value: Value) -> None:
        """Begins a flat segment at `value`, now."""
        self.cubic[0], self.cubic[1] = self._path.now, value
        self._lost.set(0)
        self.peak.set(at_least(self.peak.get(), abs(value)))
        # In triggers, a variable that underflows must not count as more than it last was.
        share = at_most(at_least(value, UNDERFLOWING) / (JUST_ABOVE * RULE_UNDERSHOOT * self.peak.get()), 1)
        self.positive.set(
            where(value > 0, share, where(value < -RULE_UNDERSHOOT * self.peak.get(), 0, self.positive.get()))
        )
        self.shape(0, 0, 0)

    def catch_up(self) -> None:
        """Begins a new segment now. What rounding takes from a tiny step is carried over."""
        old, gain = self.cubic[1], rise(self.cubic, self._path.now) + self._lost.get()
        self.restart(old + gain)
        self._lost.set(gain - (self.cubic[1] - old))

    def shape(self, *coefficients: Operand) -> None:
        """Sets the cubic's coefficients from the linear one on, also in the stored past."""
        for offset, coefficient in enumerate(coefficients, 2):
            self.cubic[offset] = coefficient
        if self.leaf in self._path.program.remembered:
            JumpDenseOutput(self._path, self.leaf).write(self.cubic[0], [self.cubic[1], *coefficients])


class RateRules:
    """Writes the steps of all rate rules together."""

    def __init__(self, path: PathCode) -> None:
        self._path, self._variables = path, [RuleVariable(path, leaf) for leaf, _ in path.program.rules]

    def begin(self) -> list[Value]:
        """Begins a step at the present time. Returns each variable's slope there."""
        for variable in self._variables:
            variable.catch_up()
        slopes = self._slopes(self._path.now, self._path.f.constant(0, REAL), [0] * len(self._variables))
        self.require_finite(slopes)
        return slopes

    def require_finite(self, values: Sequence[Value] = ()) -> None:
        """Checks one value for each variable, by default the highest coefficient."""
        for variable, value in zip(
            self._variables, values or [variable.cubic[4] for variable in self._variables], strict=True
        ):
            self._path.fail_if(~is_finite(value), Fault.VARIABLE, self._path.program.rows[variable.leaf])

    def longest_step(self) -> Value:
        """The shortest lag at which a rule reads a rule's variable, but at least 1e-4 of the run.

        A step should read only the past that earlier steps have computed.
        """
        path, program = self._path, self._path.program
        rules, longest = set(walk(*dict(program.rules).values())), path.f.constant(math.inf, REAL)
        for read in program.lookups:
            if read.row in rules and read.source in dict(program.rules):
                longest = at_most(longest, path.writer()(read.lag))
        return at_least(longest, 1e-4 * path.f[SPAN])

    def step(self, first: list[Value], until: Value) -> Value:
        """Tries a step from the slopes `first`, and sets the cubics and their bounds.

        Returns the error as a multiple of the tolerance.
        """
        path, now = self._path, self._path.now
        step, worst, briefest = until - now, path.f.constant(0, REAL), 1e-12 * path.time_scale
        for variable, slope in zip(self._variables, first, strict=True):
            variable.shape(slope, 0, 0)
        second = self._slopes(now, step / 2, first)
        third = self._slopes(now, 0.75 * step, second)
        mean = [(2 * a + 3 * b + 4 * c) / 9 for a, b, c in zip(first, second, third, strict=True)]
        last = self._slopes(now, step, mean)
        path[TIME] = now
        for variable, a, b, c, d, slope in zip(
            self._variables, first, second, third, last, mean, strict=True
        ):
            variable.shape(a, (3 * (slope - a) - (d - a)) / step, (a + d - 2 * slope) / step / step)
            low, high = path.program.moving[variable.leaf]
            path[low], path[high] = hull(variable.cubic, now, until)
            size, first_size = at_least(abs(path[low]), abs(path[high])), abs(variable.cubic[1])
            allowed = RULE_TOLERANCE * at_least(size, _FLOOR * variable.peak.get())
            # A step that would hardly move the variable is short enough, even across rounding or a jump in its rate.
            moves = (first_size > _SMALLEST) & (step * abs(a) > 0.01 * first_size) & (step > briefest)
            allowed = where(moves, at_most(allowed, _TOLERANCE_BELOW_FLOOR * size), allowed)
            error = step * abs(6 * (b - a) + 8 * (c - a) - 9 * (d - a)) / 72
            # No step that leaves zero like a high power of time is accurate beside its own size.
            sets_out = variable.peak.get().equals(0) & (step < briefest) & is_finite(error)
            error = where(error.equals(0) | sets_out, 0, error / allowed)
            worst = intrinsic("maximum", worst, error)
        return worst

    def _slopes(self, now: Value, ahead: Value, along: Sequence[Operand]) -> list[Value]:
        """The values of the rate rules a time `ahead`, with each variable moved by its slope in `along`."""

        def write(path: PathCode) -> None:
            update_lookups(path)
            evaluate = path.writer()
            for leaf, rule in path.program.rules:
                RuleVariable(path, leaf).slope.set(evaluate(rule))

        path = self._path
        path[TIME] = now + ahead
        for variable, slope in zip(self._variables, along, strict=True):
            path[variable.leaf] = variable.cubic[1] + ahead * slope
        path.call("slopes", write)
        return [variable.slope.get() for variable in self._variables]
