"""Which channels leap from the present state, and what they would do to each species."""

from ....codegen.function import Array, Scalar
from ....codegen.values import BOOL, REAL, Value, at_least, at_most, where
from ....network.expression import Expr
from .delay_line import HybridDelayLine
from .leap_state import LeapState
from .program import ABUNDANT, JUMPS_IN_ABUNDANT

COARSENESS = Scalar(REAL)
"""The factor on every bound on a leap's length. The error is in proportion to its square."""
MOST_TURNOVER = 0.45
"""The share of an abundant species that one leap may take, at a coarseness of 1."""
_FEWEST_LEFT = 10
"""A channel does not leap if this many of its own firings would use up or double its propensity."""
_LATE_COMPLETIONS = 0.1
"""How many of a leap's own starts may be expected to complete into a rare species within it, and so come late."""
_SINGLE_SHARE = 0.05
"""A pool from which reactions take leaps only if at most this share of its moves are single jumps."""
_BLURRED = 1 / 3
"""How much an unforeseen change in the rate of a delayed channel counts against a leap's length, if all that it does
is to shift the times of the completions. In any other channel it counts in full.
"""


class Partition:
    """Writes the code that divides the moves into those that leap and those that jump singly.

    Its arrays are local to the code that plans a leap.
    """

    def __init__(self, leap: LeapState) -> None:
        self._leap, self._f, self._program = leap, leap.f, leap.program
        moves, species = len(leap.program.moves), leap.program.species
        self.may_leap = leap.f.local(moves)
        """By move, 1 if it changes only abundant species, and otherwise 0."""
        self.leaps = leap.f.local(moves)
        """By move, 1 if it leaps at the length that `find_flows` last tried, and otherwise 0."""
        self.flows = leap.f.local(moves)
        """By move, how often leaps make it per unit of time."""
        self.drift = leap.f.local(species)
        """By species, the net change that leaps make per unit of time."""
        self.taken = leap.f.local(species)
        """By species, what leaps take from it per unit of time."""
        self.inverse = leap.f.local(species)
        """By species, one over its count, or over `ABUNDANT` if that is more."""
        self._own_effect = leap.number(0)
        """The most that one firing of a channel that may leap changes its own propensity, beyond mass action."""
        self.fastest = leap.number(0)
        """The fastest rate of relaxation that `taken` omits: `_own_effect`, or the decay of a rare product."""
        self._find_abundant()
        self._product_decay = self._find_product_decay()

    def weigh(self, length: Value) -> None:
        """Sets the weights of the channels that leap, from the true counts."""
        leap, program = self._leap, self._program
        weights = leap.filled(len(program.moves), 0)
        for move, row, by in leap.changes(
            [*program.critical[: program.channels], *program.moves[program.channels :]]
        ):
            weights[move] = at_least(weights[move], abs(by) * self.inverse[row])
        for sizes, move, row in leap.critical_bursts():
            weights[move] = at_least(weights[move], sizes.mean * self.inverse[row])
        for _, channel, move, _ in leap.lines():
            later = at_most(weights[move], 1 / (abs(leap.rates[channel]) * length + 1))
            weights[channel] = at_least(weights[channel], later * _BLURRED)
        for channel in leap.channels():
            leap.weight[channel] = weights[channel] * self.leaps[channel]

    def budget(self) -> Value:
        """How many single jumps the leap may hold.

        They see predicted amounts, and so must be too few to take more than is really there. In a large model that
        bound holds for each subnetwork, or leaps would shrink as the model grows. `end_before_overdraft` then
        checks each jump.
        """
        leap, program = self._leap, self._program
        changed, budget = leap.filled(program.species, 0), leap.number(max(128, 8 * len(program.moves)))
        for move, row, _ in leap.changes(program.critical):
            changed[row] += self.leaps[move]
        takes = program.takings
        for first, part in ((0, takes[: program.channels]), (program.channels, takes[program.channels :])):
            for move, row, by in leap.changes(part, first):
                is_single = changed[row] > 0 if first else (changed[row] > 0) & self.leaps[move].equals(0)
                enough = (leap.path.memory[row] * (1 / -by) - 2) * program.subnetworks
                budget.set(where(is_single, at_most(budget.get(), enough), budget.get()))
        return budget.get()

    def _find_abundant(self) -> None:
        """Sets `may_leap` from the present counts and propensities."""
        leap, program, counts = self._leap, self._program, self._leap.path.memory
        for row in leap.loops.range(0, program.species):
            self.inverse[row] = 1 / at_least(counts[row], ABUNDANT)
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
        for sizes, move, row in leap.critical_bursts():
            self.may_leap[move] = where(
                counts[row] >= JUMPS_IN_ABUNDANT * sizes.typical, self.may_leap[move], 0
            )
        effects = [
            (channel, self._difference(program.propensities[channel], later))
            for channel, later in program.after_own_firing.items()
        ]
        for channel, effect in leap.values(effects, only=lambda channel: self.may_leap[channel] > 0):
            self.may_leap[channel] *= (leap.rates[channel] >= _FEWEST_LEFT * effect).to(REAL)
            self._own_effect.set(
                at_least(self._own_effect.get(), where(self.may_leap[channel] > 0, effect, 0))
            )
        if program.thinned:
            self._keep_pools_together()

    def _find_product_decay(self) -> Array:
        """By completion that may not leap, how fast one more molecule of each of its products would be taken away."""
        leap = self._leap
        decay = leap.filled(len(self._program.moves), 0)
        terms = [
            (move, self._difference(rate, more)) for move, rate, more in self._program.with_one_more_product
        ]
        for move, term in leap.values(terms, only=lambda move: self.may_leap[move].equals(0)):
            decay[move] += term
        return decay

    def _difference(self, rate: Expr, other: Expr) -> Expr:
        return Expr("abs", self._leap.gathered(other) - self._leap.gathered(rate))

    def _keep_pools_together(self) -> None:
        """Where molecules are taken at random, nearly all that comes and goes must leap, or none of it.

        Single jumps would miss the molecules that entered in this leap, and leaps those that left one by one.
        """
        leap, program, f = self._leap, self._program, self._f
        typical = f.local(len(program.moves))
        for channel in leap.channels():
            typical[channel] = abs(leap.rates[channel])
        for _, channel, move, _ in leap.lines(of_stages=False):
            typical[move] = typical[channel]
        rows = ((None, [pool.row, line]) for pool in program.pools for line in pool.queues)
        for _, (row, line) in leap.loops.over(rows):
            waited = HybridDelayLine(leap.path, program, line).mean_delay
            typical[program.channels + line] = leap.path.memory[row] / waited
        pools = [(len(completions), completions + others) for completions, others in program.thinned]
        with f.range(0, len(pools)):  # A pool that stops leaping may stop its neighbours.
            for stages, moves in leap.loops.over(pools):
                completions, others = moves[:stages], moves[stages:]
                zero = f.constant(0, REAL)
                single = sum((typical[move] * (1 - self.may_leap[move]) for move in others), zero)
                leaps = single <= _SINGLE_SHARE * sum((typical[move] for move in moves), zero)
                for move in completions:
                    leaps &= self.may_leap[move] > 0
                for move in moves:
                    self.may_leap[move] = where(leaps, self.may_leap[move], 0)

    def find_flows(self, length: Value) -> tuple[Value, Value]:
        """Sets `leaps`, `flows`, `drift` and `taken` for a leap of this length.

        Returns the firings that leap per unit of time, and whether a rare species would get completions too late.
        """
        leap, program, is_late = self._leap, self._program, self._f.variable(self._f.constant(False, BOOL))
        self.fastest.set(self._own_effect.get())
        for move in leap.loops.range(0, len(program.moves)):
            self.leaps[move] = self.may_leap[move]
        for line, channel, move, _ in leap.lines():
            starts, is_bulk = leap.rates[channel] * length, self.may_leap[move] > 0
            fewest = where(is_bulk, line.fewest_starts, 2 * line.fewest_starts)
            # A packet blurs the times of its starts, so it must be brief beside the life of a rare product.
            decay = where(is_bulk, 0, self._product_decay[move])
            is_worth = (starts >= fewest) & (
                leap.rates[channel] * (MOST_TURNOVER * self._f[COARSENESS]) >= fewest * decay
            )
            self.leaps[channel] = where(is_worth, self.leaps[channel], 0)
            self.fastest.set(at_least(self.fastest.get(), decay * self.leaps[channel]))
            early, due = starts * self.leaps[channel] * line.early_share(length), line.due(length)
            is_late.set(is_late.get() | (~is_bulk & (early > _LATE_COMPLETIONS)))
            self.flows[move] = where(is_bulk, (due.by_its_end + early) / length, 0)
        for channel in leap.channels():
            self.flows[channel] = where(self.leaps[channel] > 0, leap.rates[channel], 0)
        for number, _ in leap.stages():
            move, entering = program.channels + number, leap.entering(number, self.flows)
            is_bulk = self.may_leap[move] > 0
            early = entering * HybridDelayLine(leap.path, program, number).early_share(length)
            decay = where(is_bulk | (entering <= 0), 0, self._product_decay[move])
            self.fastest.set(at_least(self.fastest.get(), decay))
            is_late.set(is_late.get() | (~is_bulk & (early * length > _LATE_COMPLETIONS)))
            self.flows[move] += where(is_bulk, early, 0)
        net = leap.species_changes(self.flows)
        for row in leap.each(program.abundant_from):
            self.drift[row], self.taken[row] = net[row], 0
        for move, row, by in leap.changes(program.takings):
            self.taken[row] -= by * self.flows[move]
        saved = leap.number(0)
        for move in leap.loops.range(0, len(program.moves)):
            saved.set(saved.get() + self.flows[move])
        return saved.get(), is_late.get()
