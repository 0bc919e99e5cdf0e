"""How long the next leap may be."""

from functools import reduce

from ....codegen.function import Buffer
from ....codegen.values import BOOL, INT, Value, at_least, at_most, intrinsic, sqrt, where
from .guard import Guard
from .leap_state import LeapState
from .partition import COARSENESS, MOST_TURNOVER, Partition
from .program import ABUNDANT

LENGTHS_TRIED = Buffer(INT)
"""How many lengths all paths have considered, with or without a leap after them."""
TRIAL_FACTOR = 3
"""The coarseness of a trial, as a multiple of the coarseness that it checks."""
MOST_DRIFT = 0.32
"""The share by which one leap may change an abundant species, at a coarseness of 1."""
MOST_DEVIATION = 0.3
"""The most that `LeapState.allowed_deviation` can be."""
MOST_TRAILING = 0.03
"""How far, in SDs, a rare species may trail an abundant one at an output time."""
FIRST_PART = 0.7
"""To meet `MOST_TRAILING`, the way to an output time is taken in parts, each this share of what is left."""
SUBSTEPS = 3
"""How many such parts the fast loop of `single_jumps` can take within one leap."""

_STABILITY_LIMITS = 1.25, 0.68
"""The largest turnover and the largest drift of a leap at any coarseness. Longer leaps would be unstable."""
_TOLERATED = 1.2
"""A proposed length stands if it exceeds the bounds by no more than this factor."""
_FIRST_PART_WITH_RULES = 0.2
"""Replaces `FIRST_PART` if a rate rule follows a species.

Such a rule keeps a trace of each earlier leap, so the parts must shrink more slowly.
"""
_FINE = 0.005
"""Where a species' past is needed in detail, a leap lasts at most this share of the lag, and adds at most this
share of the count to its variance.
"""
_FINE_DRIFT = 0.1
"""Where a species' past is needed in detail, a leap moves it by at most this share of the count's square root."""


class LeapLength:
    """Writes the code that selects tau: it shortens a proposed length until every bound is met."""

    def __init__(self, leap: LeapState, partition: Partition) -> None:
        self._leap, self._f, self._program, self._partition = leap, leap.f, leap.program, partition
        self.needs_substeps = leap.f.variable(leap.f.constant(False, BOOL))
        """Whether single firings should see the abundant species change within the leap."""
        self._guard = Guard(leap)

    def choose(self, until_stop: Value, is_output: Value) -> tuple[Value, Value]:
        """The length of the leap, and whether it saves more firings than it costs."""
        leap, f, program = self._leap, self._f, self._program
        proposed = f.variable(leap.next_length.get())
        leap.allowed_deviation.set(at_most(2 * leap.allowed_deviation.get() + 1e-15, MOST_DEVIATION))
        is_near = f.variable(f.constant(False, BOOL))
        first_part = FIRST_PART * until_stop
        if program.watch_list.relaxations:
            first_part = at_most(first_part, _FIRST_PART_WITH_RULES * f[COARSENESS] * until_stop)
        with f.forever() as leave_if:
            f[LENGTHS_TRIED][0] += 1
            length = until_stop / intrinsic("ceil", at_least(until_stop / proposed.get() - 0.1, 1))
            # Leaps shrink towards an output time, so that what follows the abundant species catches up.
            length = where(is_near.get(), at_most(length, first_part), length)
            saved, is_late = self._partition.find_flows(length)
            longest = self._longest()
            is_too_long = length > _TOLERATED * longest
            trailing = where(is_output & (length > first_part), self._trailing(until_stop), 0)
            self.needs_substeps.set(trailing > 1)
            trails = trailing * ((1 - FIRST_PART) ** (SUBSTEPS - 1) if program.has_fast_loop else 1) > 1
            if program.watch_list.relaxations:
                trails |= (length > first_part) & self._outlasts_a_rule(until_stop)
            is_near.set(is_near.get() | trails)
            is_worthwhile = saved * at_most(length, longest) >= program.leap_cost
            crosses = needs_less_deviation = f.constant(False, BOOL)
            if program.watch_list.formulas():
                crosses = ~self._guard.allows(self._partition, length, is_output & (length > first_part))
                needs_less_deviation = crosses & self._guard.is_mostly_deviation()
            leave_if(~is_worthwhile | ~(is_too_long | trails | is_late | crosses))
            leap.allowed_deviation.set(leap.allowed_deviation.get() * where(needs_less_deviation, 0.5, 1.0))
            is_halved = is_late | (crosses & ~needs_less_deviation)
            proposed.set(where(is_too_long, longest, where(is_halved, length / 2, proposed.get())))
        leap.next_length.set(at_most(2 * proposed.get(), longest))
        return length, is_worthwhile

    def _longest(self) -> Value:
        """The longest leap that the turnover and the drift of each species allow: the leap condition."""
        program, coarseness = self._program, self._f[COARSENESS]
        turnover, drift = self._f.variable(self._partition.fastest.get()), self._leap.number(0)
        # The stored past keeps the predictions, which are an order less accurate.
        stored = {program.rows[read.source] for read in program.lagged_copies + program.lookups}
        for care, (row,) in self._leap.loops.over(
            (1 + 2 * (row in stored), [row]) for row in program.abundant_from
        ):
            share = self._partition.inverse[row] * care
            turnover.set(at_least(turnover.get(), self._partition.taken[row] * share))
            drift.set(at_least(drift.get(), abs(self._partition.drift[row]) * share))
        longest = at_most(
            at_most(MOST_TURNOVER * coarseness, _STABILITY_LIMITS[0]) / turnover.get(),
            at_most(MOST_DRIFT * coarseness, _STABILITY_LIMITS[1]) / drift.get(),
        )
        return self._for_detailed_past(longest) if program.watch_list.finely_stored else longest

    def _for_detailed_past(self, longest: Value) -> Value:
        """Shortens `longest` for the species whose past `delay()` needs in detail."""
        leap, program, coarseness = self._leap, self._program, self._f[COARSENESS]
        variance, write = self._guard.variances(self._partition), leap.path.writer()
        for leaf, lag in program.watch_list.finely_stored:
            row = program.rows[leaf]
            count = at_least(leap.path[leaf], ABUNDANT)
            by_noise = _FINE * at_most(write(lag), count / variance[row])
            by_drift = _FINE_DRIFT * sqrt(count) / abs(self._partition.drift[row])
            longest = where(
                variance[row] > 0, at_most(longest, coarseness * at_most(by_noise, by_drift)), longest
            )
        return longest

    def _outlasts_a_rule(self, length: Value) -> Value:
        """Whether a rate rule would settle on the predicted amounts, and so lose how it trails the true ones."""
        rates = map(self._leap.path.writer(), self._program.watch_list.relaxations)
        return reduce(at_least, rates) * length > MOST_TURNOVER * self._f[COARSENESS]

    def _trailing(self, length: Value) -> Value:
        """How far rare species and rate rules would trail the abundant species after this leap, in tolerances.

        They trail because single firings and rate rules see an abundant species as it is at the middle of the leap.
        """
        leap, program = self._leap, self._program
        counts, singles = leap.filled(program.channels, ABUNDANT), leap.number(0)
        for channel, row, _ in leap.changes(program.critical[: program.channels]):
            counts[channel] = at_most(counts[channel], leap.path.memory[row])
        for channel in leap.channels():
            singles.set(singles.get() + abs(leap.rates[channel]) * (1 - self._partition.may_leap[channel]))
        # A rare count of n that has time to follow is off by sqrt(n) SDs, times the share that it has missed.
        following, worst = singles.get() * (length * (1 / 3)), leap.number(0)
        reads = [tuple((row, 0) for row in rows) for rows in program.reads]
        for channel, row, _ in leap.changes(reads):
            drift = (
                self._partition.drift[row]
                * self._partition.inverse[row]
                * (1 - self._partition.may_leap[channel])
            )
            worst.set(
                at_least(worst.get(), drift * drift * at_most(following * following, counts[channel] + 0.5))
            )
        for row in leap.each(program.species_in(*dict(program.rules).values())):
            drift = self._partition.drift[row] * self._partition.inverse[row]
            worst.set(at_least(worst.get(), drift * drift * ABUNDANT))
        allowed = MOST_TRAILING * at_most(self._f[COARSENESS] * self._f[COARSENESS], TRIAL_FACTOR)
        return sqrt(worst.get()) * (length / 2) / allowed
