"""Whether a leap could pass over something that a rate, rule or trigger does.

Each moving value gets the range that it may cover in the leap. Interval arithmetic then bounds all that is on the
watch list over those ranges, so nothing is missed however narrow it is.
"""

from collections.abc import Sequence

from ....codegen.function import Array, Index
from ....codegen.values import BOOL, REAL, Value, at_least, at_most, sqrt, where
from ....network.bounds import Range, bounding
from ....network.expression import TIME, Expr, symbol, walk
from ..core.path_code import PathCode
from .leap_state import Inputs, LeapState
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
        for sizes, move, row in self._leap.critical_bursts():
            variance[row] += sizes.typical * sizes.mean * partition.flows[move]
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
        for sizes, move, row in leap.critical_bursts():
            drift[row] += sizes.mean * flows[move]
            variance[row] += sizes.typical * sizes.mean * flows[move]
            largest[row] = at_least(largest[row], sizes.typical)
        return drift, variance, largest

    def _deviation(self, row: Index) -> Value:
        return self._leap.allowed_deviation.get() * self._leap.path.memory[row]

    def _holds(self, length: Value, spread: Value, at_output: Value | None, may_leap: Array) -> Value:
        """Whether no threshold can be crossed in so much time, and each steep part stays within `spread`.

        `at_output` is the spread for the parts that single firings and rate rules read. It is zero if no output is
        near, and None for a leap that is already under way.
        """
        watched, loops = self._program.watch_list, self._leap.loops
        parts = [part for part in watched.parts if not (part.is_difference and at_output is None)]
        formulas = [*watched.thresholds, *(one for part in parts for one in (part.formula, part.weight))]
        bounds, holds = self._bounds(formulas, length), self._f.variable(self._f.constant(True, BOOL))
        for number in loops.range(0, len(watched.thresholds)):
            holds.set(holds.get() & bounds[2 * number].equals(bounds[2 * number + 1]))
        items = (
            (
                part.is_difference,
                [2 * len(watched.thresholds) + 4 * number] + ([] if part.channel is None else [part.channel]),
            )
            for number, part in enumerate(parts)
        )
        for is_difference, (place, *channels) in loops.over(items):
            low, high, *weights = (bounds[place + offset] for offset in range(4))
            change, size = high - low, at_most(abs(low), abs(high))
            is_smooth = self._f.constant(True, BOOL) if is_difference else change <= spread * size
            if at_output is not None:
                is_current = at_output.equals(0) | (change <= at_output * size)
                is_smooth &= is_current | (may_leap[channels[0]] > 0) if channels else is_current
            is_negligible = low.equals(high) | (change * at_least(*map(abs, weights)) <= 1)
            holds.set(holds.get() & (is_smooth | is_negligible))
        return holds.get()

    def _bounds(self, formulas: Sequence[Expr], length: Value) -> Array:
        """The least and the most that each formula in turn can be in so much time."""
        leap, program, path = self._leap, self._program, self._leap.path
        ends = self._f.local(2 * len(program.rows))
        time = 2 * program.rows[TIME]
        ends[time], ends[time + 1] = path.now, path.now + length
        for row in leap.each(program.watched_species):
            count = path.memory[row] - leap.ahead[row]
            ends[2 * row], ends[2 * row + 1] = at_least(count - leap.reach[row], 0), count + leap.reach[row]
        moving = [TIME, *(program.states[row] for row in program.watched_species)]
        read = set(walk(*program.watch_list.formulas()))
        rules = {leaf: rule for leaf, rule in program.rules if leaf in read}
        slopes = self._bounds_within([*rules.values()], moving, ends)
        items = ((None, [number, program.rows[leaf]]) for number, leaf in enumerate(rules))
        for _, (number, row) in leap.loops.over(items):
            least, most = (slopes[2 * number + end] * (_RULE_MARGIN * length) for end in range(2))
            ends[2 * row] = path.memory[row] + at_most(least, 0)
            ends[2 * row + 1] = path.memory[row] + at_least(most, 0)
        return self._bounds_within(formulas, [*moving, *rules], ends)

    def _bounds_within(self, formulas: Sequence[Expr], moving: Sequence[Expr], ends: Array) -> Array:
        """The least and the most of each formula in turn. `ends` has those of the `moving` leaves, by their rows."""
        rows = {leaf: self._program.rows[leaf] for leaf in moving}
        ranges = {leaf: Range(symbol(f"least {row}"), symbol(f"most {row}")) for leaf, row in rows.items()}
        places = {end: 2 * rows[leaf] + side for leaf in moving for side, end in enumerate(ranges[leaf])}
        limits = [end for bounded in map(bounding(ranges), formulas) for end in bounded]
        bounds = self._f.local(len(limits))
        for place, value in self._leap.values([*enumerate(limits)], Inputs(places, ends)):
            bounds[place] = value
        return bounds
