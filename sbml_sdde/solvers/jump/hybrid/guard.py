"""Whether a leap could pass over something that a rate, rule or trigger does.

Each moving value gets the range that it may cover in the leap. Interval arithmetic then bounds all that is on the
watch list over those ranges, so nothing is missed however narrow it is.
"""

from collections.abc import Callable

from ....codegen.function import Array
from ....codegen.values import BOOL, REAL, Value, at_least, at_most, sqrt, where
from ....network.bounds import Range, bounding
from ....network.expression import TIME, Expr, symbol, walk
from ..core.path_code import PathCode
from .leap_state import LeapState
from .partition import COARSENESS, Partition

_SDS = 4
"""How many standard deviations noise is taken to carry a species within a leap."""
_RULE_MARGIN = 1.5
"""A variable with a rate rule may move this much further than its present slope says."""
_SPREAD = 0.8
"""The widest range that a steep part may have in a leap, as a share of the part's size."""
_SPREAD_AT_OUTPUT = 0.12
"""The widest such range in the last leap before an output.

It is narrower, because single firings see a steep part as it is at the middle of the leap.
"""
_LENIENCE = 2
"""A leap that is under way is cut short only if a range exceeds this many times `_SPREAD`."""


class Guard:
    """Writes the code that checks a leap against the watch list."""

    def __init__(self, leap: LeapState) -> None:
        self._leap, self._f, self._program = leap, leap.f, leap.program

    def allows(self, partition: Partition, length: Value, meets_output: Value) -> Value:
        """Whether a leap of this length would be safe. Also sets `leap.reach`, how far it may carry each species."""
        leap, variance = self._leap, self.variances(partition)
        single_drift, single_variance, largest_jump = self._single_jumps(partition)
        for row in leap.each(self._program.watched_species):
            drift = (abs(partition.drift[row]) + single_drift[row]) * length
            noise = _SDS * sqrt((variance[row] + single_variance[row]) * length) + largest_jump[row]
            leap.reach[row] = where(variance[row] > 0, drift + noise + self._deviation(row), 0)
        coarseness = self._f[COARSENESS]
        spread = _SPREAD * coarseness
        at_output = where(meets_output, at_most(_SPREAD_AT_OUTPUT * coarseness * coarseness, spread), 0)
        return self._holds(length, spread, at_output, partition.may_leap)

    def still_holds(self) -> Value:
        """Whether the rest of the present leap is still safe, now that single jumps or rate rules have moved on."""

        def write(path: PathCode) -> Value:
            leap = LeapState(path)
            length, spread = leap.planned_end.get() - path.now, _LENIENCE * _SPREAD * path.f[COARSENESS]
            return Guard(leap)._holds(length, spread, None, leap.single).to(REAL)

        return self._leap.path.call("guard_holds", write, REAL) > 0

    def is_mostly_deviation(self) -> Value:
        """Whether over half of some species' range comes from `leap.allowed_deviation`, which a shorter leap would
        not narrow.
        """
        found = self._f.variable(self._f.constant(False, BOOL))
        for row in self._leap.each(self._program.watched_species):
            reach = self._leap.reach[row]
            found.set(found.get() | ((reach > 0) & (2 * self._deviation(row) > reach + 0.5)))
        return found.get()

    def variances(self, partition: Partition) -> Array:
        """By species, the variance that leaps add per unit of time. It is zero only if no leap can change the
        species.
        """
        variance = self._leap.filled(self._program.species, 0)
        for move, row, by in self._leap.changes(self._program.critical):
            variance[row] += by * by * partition.flows[move] + 1e-300 * partition.leaps[move]
        return variance

    def _single_jumps(self, partition: Partition) -> tuple[Array, Array, Array]:
        """By species: how fast single jumps move it either way, the variance that they add, and its largest jump."""
        leap, program = self._leap, self._program
        drift, variance, largest = (leap.filled(program.species, 0) for _ in range(3))
        flows = self._f.local(len(program.moves))
        for channel in leap.channels():
            flows[channel] = abs(leap.rates[channel]) * (1 - partition.leaps[channel])
        for _, channel, move, _ in leap.lines():
            flows[move] = abs(leap.rates[channel]) * (1 - partition.leaps[move] * partition.leaps[channel])
        for move, row, by in leap.changes(program.critical):
            drift[row] += abs(by) * flows[move]
            variance[row] += by * by * flows[move]
            largest[row] = at_least(largest[row], abs(by))
        return drift, variance, largest

    def _deviation(self, row: Value | int) -> Value:
        return self._leap.allowed_deviation.get() * self._leap.path.memory[row]

    def _holds(self, length: Value, spread: Value, at_output: Value | None, may_leap: Array) -> Value:
        """Whether no threshold can be crossed in so much time, and each steep part stays within `spread`.

        `at_output` is the spread for the parts that single firings and rate rules read. It is zero if no output is
        near, and None for a leap that is already under way.
        """
        watched, bounds = self._program.watch_list, self._bounds(length)
        holds = self._f.constant(True, BOOL)
        for low, high in map(bounds, watched.thresholds):
            holds &= low.equals(high)
        for part in watched.parts:
            if part.is_difference and at_output is None:
                continue
            (low, high), weight = bounds(part.formula), at_least(*map(abs, bounds(part.weight)))
            change, size = high - low, at_most(abs(low), abs(high))
            is_smooth = self._f.constant(True, BOOL) if part.is_difference else change <= spread * size
            if at_output is not None:
                is_current = at_output.equals(0) | (change <= at_output * size)
                is_smooth &= is_current if part.channel is None else is_current | (may_leap[part.channel] > 0)
            holds &= is_smooth | low.equals(high) | (change * weight <= 1)
        return holds

    def _bounds(self, length: Value) -> Callable[[Expr], tuple[Value, Value]]:
        """Gives the least and the most that a formula can be in so much time."""
        leap, program, path = self._leap, self._program, self._leap.path
        ranges: dict[Expr, Range] = {}
        ends: dict[Expr, Value] = {}

        def between(leaf: Expr, low: Value, high: Value) -> None:
            ranges[leaf] = Range(symbol(f"least {len(ranges)}"), symbol(f"most {len(ranges)}"))
            ends.update(zip(ranges[leaf], (low, high), strict=True))

        def bounds() -> Callable[[Expr], tuple[Value, Value]]:
            bounded, write = bounding(dict(ranges)), path.writer(dict(ends))
            return lambda formula: (write(bounded(formula).low), write(bounded(formula).high))

        between(TIME, path.now, path.now + length)
        for row in program.watched_species:
            count = path.memory[row] - leap.ahead[row]
            between(program.states[row], at_least(count - leap.reach[row], 0), count + leap.reach[row])
        of_slope, read = bounds(), set(walk(*program.watch_list.formulas()))
        for leaf, rule in program.rules:
            if leaf in read:
                least, most = (end * (_RULE_MARGIN * length) for end in of_slope(rule))
                between(leaf, path[leaf] + at_most(least, 0), path[leaf] + at_least(most, 0))
        return bounds()
