"""The rule at zero: scale back the moves that would overdraw a species.

Whole moves are scaled, never single amounts, so every conservation law holds.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

from ....codegen.function import Array, Index
from ....codegen.values import BOOL, INT, REAL, REALS, Value, at_least, at_most, where
from ....network.expression import Expr
from ....network.parts import Change
from .block_code import BlockCode

# Moves may spend what arrives in the same step. If the scales have not settled after so many passes, as in a
# cycle of empty species, moves may spend only what was there before. That ends the loop for certain.
PASSES_COUNTING_ARRIVALS = 8
ROUNDING = 1e-14
"""A remainder or an overdraft below this share of a species' demand is rounding error, and counts as zero."""


class Limiter:
    """Finds for each move a scale from 0 to 1, such that no species ends below zero.

    The code loops over tables, so this rare case adds little code however large the network is.
    """

    def __init__(
        self, code: BlockCode, changes: Sequence[Change], stoichiometry: Callable[[Expr], Value]
    ) -> None:
        self._code, self._f = code, code.f
        by_species: list[list[tuple[int, int]]] = [[] for _ in range(code.program.species)]
        distinct: dict[Expr, int] = {}
        for move, change in enumerate(changes):
            for name, amount in change:
                by_species[code.index[name]].append((move, distinct.setdefault(amount, len(distinct))))
        self._bounds = code.f.table(list(accumulate(map(len, by_species), initial=0)))
        self._moves, self._amounts = (
            code.f.table([entry[k] for row in by_species for entry in row]) for k in (0, 1)
        )
        self._stoichiometries = code.allocate(len(distinct))
        for amount, position in distinct.items():
            self._stoichiometries[position] = stoichiometry(amount)
        self.counts, self.scales, self._has_priority = (code.allocate(len(changes)) for _ in range(3))
        with code.f.range(0, len(changes)) as index:
            self.scales[index] = 1

    def claim(self, move: Index, count: Value, *, takes_back: Value) -> None:
        """Notes how far a move wants to go.

        A move that `takes_back` earlier firings has priority, or other moves would spend molecules that never
        existed.
        """
        self.counts[move], self._has_priority[move] = count, takes_back.to(REAL)

    def withheld(self, move: Index) -> Value:
        return self.counts[move] * (1 - self.scales[move])

    @contextmanager
    def takers(self, row: Value) -> Iterator[tuple[Value, Value]]:
        """Loops over the moves that change a species, with the lanes in which they take from it."""
        with self._entries(row) as (move, change):
            yield move, change < 0

    def settle(self, overdrawn: Value, note_shortage: Callable[[Value, Value], None]) -> Array:
        """Sets the scales in the lanes that are `overdrawn`, and returns the amounts after the moves."""
        f, species = self._f, self._code.program.species
        amounts = self._code.allocate(species)
        passes, unsettled = f.variable(f.constant(0, INT)), f.variable(f.constant(0, BOOL))
        with f.forever() as leave_if:
            unsettled.set(0)
            with f.range(0, species) as row:
                supply, priority, ordinary = self._balance(row)
                left, slack = supply - (priority + ordinary), ROUNDING * (priority + ordinary)
                amounts[row] = where(left > slack, left, 0)
                short = overdrawn & (left < -slack)
                with f.when(short.any()):
                    note_shortage(row, short)
                    usable = where(passes.get() < PASSES_COUNTING_ARRIVALS, supply, self._code.state[row])
                    ratios = _share(usable, priority), _share(usable - priority, ordinary)
                    with self._entries(row) as (move, change):
                        self.scales[move] *= where(
                            short & (change < 0), where(self._has_priority[move] > 0, *ratios), 1
                        )
                    unsettled.set(1)
            leave_if(~unsettled.get())
            passes.set(passes.get() + 1)
        return amounts

    @contextmanager
    def _entries(self, row: Value) -> Iterator[tuple[Value, Value]]:
        """Loops over the moves that change a species, with the change that each makes at its present scale."""
        with self._f.range(self._bounds[row], self._bounds[row + 1]) as entry:
            move = self._moves[entry]
            yield move, self._stoichiometries[self._amounts[entry]] * self.counts[move] * self.scales[move]

    def _balance(self, row: Value) -> tuple[Value, Value, Value]:
        """A species' supply, the demand of the moves with priority, and the demand of the others."""
        f = self._f
        supply, priority, ordinary = map(
            f.variable, (self._code.state[row], f.constant(0, REALS), f.constant(0, REALS))
        )
        with self._entries(row) as (move, change):
            supply.set(supply.get() + at_least(change, 0))
            priority.set(priority.get() - at_most(change, 0) * self._has_priority[move])
            ordinary.set(ordinary.get() - at_most(change, 0) * (1 - self._has_priority[move]))
        return supply.get(), priority.get(), ordinary.get()


def _share(available: Value, wanted: Value) -> Value:
    return where(available >= wanted, 1, where(available > 0, available / wanted, 0))
