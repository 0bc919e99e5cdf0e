"""Which channels leap from the present state, and for how long."""

from collections.abc import Callable

from ...codegen.function import Array, Scalar
from ...codegen.values import BOOL, REAL, Value, at_least, at_most, intrinsic, sqrt, where
from ...network.bounds import bounding
from ...network.expression import Expr
from .program import ABUNDANT
from .state import LeapState

COARSENESS = Scalar(REAL)
"""It scales every bound on a leap's length. The error is in proportion to its square."""
LONGER = 3
"""The coarseness of a trial, beside that of the run that it checks."""
TURNOVER, DRIFT = 0.45, 0.32
"""The share of an abundant species that one leap may take, and by which it may change."""
SLACK = 0.3
LAG = 0.03
"""How far, in SDs, a rare species may trail an abundant one at an output time."""
FIRST_PART, STAIRS = 0.7, 3
"""So the way there is taken in parts, each this share of the rest. A plain program takes so many within one leap."""

_UTMOST = 1.25, 0.68
"""No coarseness takes the turnover and the drift beyond these, or leaps would be unstable."""
_TOLERATED = 1.2
"""A proposed length stands if it exceeds the bounds by no more than this factor."""
_FEWEST_LEFT = 10
"""A channel does not leap if so many of its own firings would use up or double its propensity."""
_LATE_COMPLETIONS = 0.1
_BLURRED = 1 / 3
"""A surprise counts this much in a delay line, where it only blurs the times of completions."""
_SDS = 4


class Partition:
    """Written into the code that plans a leap. Its arrays are that code's own."""

    def __init__(self, leap: LeapState) -> None:
        self._leap, self._f, self._program = leap, leap.f, leap.program
        moves, species = len(leap.program.moves), leap.program.species
        self.may_leap = leap.f.local(moves)
        """By move, 1 if it changes only abundant species, and otherwise 0."""
        self.leaps, self._flows = leap.f.local(moves), leap.f.local(moves)
        """The same for the present length, and how often it is then made per unit of time."""
        self.drift, self.needs_stairs = leap.f.local(species), leap.f.variable(leap.f.constant(False, BOOL))
        """By species, what leaps add per unit of time; and whether single firings should see that within the leap."""
        self._inverse, self._taken, self._reach = (leap.f.local(species) for _ in range(3))
        self._own_effect, self._fastest = leap.number(0), leap.number(0)
        """Rates of relaxation that the turnover does not show."""
        self._product_decay = leap.f.local(moves)
        self._find_abundant()

    def choose_length(self, until_stop: Value, is_output: Value) -> tuple[Value, Value]:
        """The length of the leap, and whether it saves more firings than it costs."""
        leap, f, program = self._leap, self._f, self._program
        proposed = f.variable(leap.next_length.get())
        leap.slack.set(at_most(2 * leap.slack.get() + 1e-15, SLACK))
        is_near = f.variable(f.constant(False, BOOL))
        with f.forever() as leave_if:
            length = until_stop / intrinsic("ceil", at_least(until_stop / proposed.get() - 0.1, 1))
            # Leaps shrink towards an output time, so that what follows the abundant species catches up.
            length = where(is_near.get(), at_most(length, FIRST_PART * until_stop), length)
            saved, is_late = self._find_flows(length)
            longest = self._longest()
            is_too_long = length > _TOLERATED * longest
            lag = where(is_output & (length > FIRST_PART * until_stop), self._lag(until_stop), 0)
            self.needs_stairs.set(lag > 1)
            trails = lag * ((1 - FIRST_PART) ** (STAIRS - 1) if program.is_plain else 1) > 1
            is_near.set(is_near.get() | trails)
            is_worthwhile = saved * at_most(length, longest) >= program.leap_cost
            crosses = self._may_cross(length) if program.conditions else f.constant(False, BOOL)
            leave_if(~is_worthwhile | ~(is_too_long | trails | is_late | crosses))
            needs_less_slack = crosses & self._is_mostly_slack() if program.conditions else crosses
            leap.slack.set(leap.slack.get() * where(needs_less_slack, 0.5, 1.0))
            is_halved = is_late | (crosses & ~needs_less_slack)
            proposed.set(where(is_too_long, longest, where(is_halved, length / 2, proposed.get())))
        leap.next_length.set(at_most(2 * proposed.get(), longest))
        return length, is_worthwhile

    def weigh(self, length: Value) -> None:
        """Sets the weights of the channels that leap, and the budget of single jumps, from the true counts."""
        leap, program = self._leap, self._program
        weights = self._filled(len(program.moves), 0)
        for move, row, by in leap.changes(
            [*program.critical[: program.channels], *program.moves[program.channels :]]
        ):
            weights[move] = at_least(weights[move], abs(by) * self._inverse[row])
        for _, channel, move, _ in leap.lines():
            later = at_most(weights[move], 1 / (abs(leap.rates[channel]) * length + 1))
            weights[channel] = at_least(weights[channel], later * _BLURRED)
        for channel in leap.channels():
            leap.weight[channel] = weights[channel] * self.leaps[channel]
        # Single jumps see predicted amounts, and so must be too few to take more than is really there.
        changed, budget = self._filled(program.species, 0), leap.number(max(128, 8 * len(program.moves)))
        for move, row, _ in leap.changes(program.critical):
            changed[row] += self.leaps[move]
        takes = program.takings
        for first, part in ((0, takes[: program.channels]), (program.channels, takes[program.channels :])):
            for move, row, by in leap.changes(part, first):
                is_single = changed[row] > 0 if first else (changed[row] > 0) & self.leaps[move].equals(0)
                enough = leap.frame.memory[row] * (1 / -by) - 2
                budget.set(where(is_single, at_most(budget.get(), enough), budget.get()))
        leap.budget.set(budget.get())

    def _filled(self, size: int, value: float) -> Array:
        array = self._f.local(size)
        for index in self._leap.loops.range(0, size):
            array[index] = value
        return array

    def _find_abundant(self) -> None:
        leap, program, counts = self._leap, self._program, self._leap.frame.memory
        for row in leap.loops.range(0, program.species):
            self._inverse[row] = 1 / at_least(counts[row], ABUNDANT)
        for move in leap.loops.range(0, len(program.moves)):
            self.may_leap[move] = 1
        for channel in leap.channels():
            self.may_leap[channel] = (leap.rates[channel] >= 0).to(REAL)
        changes = (
            (program.abundant_from[row], [move, row])
            for move, one in enumerate(program.critical)
            for row, _ in one
        )
        for least, (move, row) in leap.loops.over(changes):
            self.may_leap[move] = where(counts[row] >= least, self.may_leap[move], 0)
        write = leap.rate_writer()
        for move, decay in enumerate(program.product_decay, program.channels):
            self._product_decay[move] = write(decay)
        for channel, later in program.after_own_firing.items():
            effect = abs(write(later) - write(program.propensities[channel]))
            self.may_leap[channel] *= (leap.rates[channel] >= _FEWEST_LEFT * effect).to(REAL)
            self._own_effect.set(
                at_least(self._own_effect.get(), where(self.may_leap[channel] > 0, effect, 0))
            )

    def _find_flows(self, length: Value) -> tuple[Value, Value]:
        """Returns the firings that leap per unit of time, and whether a rare species would get some too late."""
        leap, program, is_late = self._leap, self._program, self._f.variable(self._f.constant(False, BOOL))
        self._fastest.set(self._own_effect.get())
        for move in leap.loops.range(0, len(program.moves)):
            self.leaps[move] = self.may_leap[move]
        for line, channel, move, _ in leap.lines():
            starts, is_bulk = leap.rates[channel] * length, self.may_leap[move] > 0
            fewest = where(is_bulk, line.fewest_starts, 2 * line.fewest_starts)
            # A packet blurs the times of its starts, so it must be brief beside the life of a rare product.
            decay = where(is_bulk, 0, self._product_decay[move])
            is_worth = (starts >= fewest) & (
                leap.rates[channel] * (TURNOVER * self._f[COARSENESS]) >= fewest * decay
            )
            self.leaps[channel] = where(is_worth, self.leaps[channel], 0)
            self._fastest.set(at_least(self._fastest.get(), decay * self.leaps[channel]))
            early, due = starts * self.leaps[channel] * line.early_share(length), line.due(length)
            is_late.set(is_late.get() | (~is_bulk & (early > _LATE_COMPLETIONS)))
            self._flows[move] = where(is_bulk, (due.by_its_end + early) / length, 0)
        for channel in leap.channels():
            self._flows[channel] = where(self.leaps[channel] > 0, leap.rates[channel], 0)
        net = leap.species_changes(self._flows)
        for row in leap.each(program.abundant_from):
            self.drift[row], self._taken[row] = net[row], 0
        for move, row, by in leap.changes(program.takings):
            self._taken[row] -= by * self._flows[move]
        saved = leap.number(0)
        for move in leap.loops.range(0, len(program.moves)):
            saved.set(saved.get() + self._flows[move])
        return saved.get(), is_late.get()

    def _longest(self) -> Value:
        program, coarseness = self._program, self._f[COARSENESS]
        turnover, drift = self._f.variable(self._fastest.get()), self._leap.number(0)
        # The stored past keeps the predictions, which are an order less accurate.
        stored = {program.rows[read.source] for read in program.echoes + program.lookups}
        for care, (row,) in self._leap.loops.over(
            (1 + 2 * (row in stored), [row]) for row in program.abundant_from
        ):
            share = self._inverse[row] * care
            turnover.set(at_least(turnover.get(), self._taken[row] * share))
            drift.set(at_least(drift.get(), abs(self.drift[row]) * share))
        return at_most(
            at_most(TURNOVER * coarseness, _UTMOST[0]) / turnover.get(),
            at_most(DRIFT * coarseness, _UTMOST[1]) / drift.get(),
        )

    def _lag(self, length: Value) -> Value:
        """In tolerances. Single firings and rate rules see an abundant species as it is at the middle of the leap."""
        leap, program = self._leap, self._program
        counts, singles = self._filled(program.channels, ABUNDANT), leap.number(0)
        for channel, row, _ in leap.changes(program.critical[: program.channels]):
            counts[channel] = at_most(counts[channel], leap.frame.memory[row])
        for channel in leap.channels():
            singles.set(singles.get() + abs(leap.rates[channel]) * (1 - self.may_leap[channel]))
        # A rare count of n that has time to follow is off by sqrt(n) SDs, times the share that it has missed.
        following, worst = singles.get() * (length * (1 / 3)), leap.number(0)
        reads = [tuple((row, 0) for row in program.species_in(rate)) for rate in program.propensities]
        for channel, row, _ in leap.changes(reads):
            drift = self.drift[row] * self._inverse[row] * (1 - self.may_leap[channel])
            worst.set(
                at_least(worst.get(), drift * drift * at_most(following * following, counts[channel] + 0.5))
            )
        for row in leap.each(program.species_in(*dict(program.rules).values())):
            drift = self.drift[row] * self._inverse[row]
            worst.set(at_least(worst.get(), drift * drift * ABUNDANT))
        allowed = LAG * at_most(self._f[COARSENESS] * self._f[COARSENESS], LONGER)
        return sqrt(worst.get()) * (length / 2) / allowed

    def _may_cross(self, length: Value) -> Value:
        """Whether a comparison could change within the leap. Near one, leaps shrink and then give way."""
        leap, program, frame = self._leap, self._program, self._leap.frame
        variance = self._filled(program.species, 0)
        for move, row, by in leap.changes(program.critical):
            variance[row] += by * by * self._flows[move] + 1e-300 * self.leaps[move]
        ends: dict[Expr, Value] = {}
        for leaf, (low, high) in program.compared.items():
            row = program.rows[leaf]
            self._reach[row] = abs(self.drift[row]) * length + _SDS * sqrt(variance[row] * length)
            reach = where(variance[row] > 0, self._reach[row] + leap.slack.get() * frame[leaf], 0)
            ends[low], ends[high] = frame[leaf] - reach, frame[leaf] + reach
        write: Callable[[Expr], Value] = frame.writer(ends)
        crosses = self._f.constant(False, BOOL)
        for low, high in map(bounding(program.compared), program.conditions):
            crosses |= ~write(low).equals(write(high))
        return crosses

    def _is_mostly_slack(self) -> Value:
        found, leap = self._f.constant(False, BOOL), self._leap
        for row in map(self._program.rows.__getitem__, self._program.compared):
            reach = self._reach[row]
            found |= (reach > 0) & (leap.slack.get() * leap.frame.memory[row] > reach + 0.5)
        return found
