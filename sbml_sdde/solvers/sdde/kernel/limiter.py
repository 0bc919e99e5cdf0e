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
from .frame import BlockCode

# Moves may spend what arrives in the same step. If that has not settled after so many passes, as in a
# cycle of empty species, they may spend only what was there, which ends the loop for certain.
PASSES_COUNTING_ARRIVALS = 8
ROUNDING = 1e-14


class Limiter:
    """Its loops run over tables, so that this rare path adds little code however large the network is."""

    def __init__(
        self, frame: BlockCode, changes: Sequence[Change], stoichiometry: Callable[[Expr], Value]
    ) -> None:
        self._frame, self._f = frame, frame.f
        by_species: list[list[tuple[int, int]]] = [[] for _ in range(frame.program.species)]
        distinct: dict[Expr, int] = {}
        for move, change in enumerate(changes):
            for name, amount in change:
                by_species[frame.index[name]].append((move, distinct.setdefault(amount, len(distinct))))
        self._bounds = frame.f.table(list(accumulate(map(len, by_species), initial=0)))
        self._moves, self._amounts = (
            frame.f.table([entry[k] for row in by_species for entry in row]) for k in (0, 1)
        )
        self._stoichiometries = frame.allocate(len(distinct))
        for amount, position in distinct.items():
            self._stoichiometries[position] = stoichiometry(amount)
        self.counts, self.scales, self._first = (frame.allocate(len(changes)) for _ in range(3))
        with frame.f.range(0, len(changes)) as index:
            self.scales[index] = 1

    def claim(self, move: Index, count: Value, *, takes_back: Value) -> None:
        """Moves that undo earlier firings are served first, or others would spend what never was."""
        self.counts[move], self._first[move] = count, takes_back.to(REAL)

    def withheld(self, move: Index) -> Value:
        return self.counts[move] * (1 - self.scales[move])

    @contextmanager
    def takers(self, row: Value) -> Iterator[tuple[Value, Value]]:
        """Loops over the moves that change a species, with the lanes in which they take from it."""
        with self._entries(row) as (move, change):
            yield move, change < 0

    def settle(self, overdrawn: Value, note_shortage: Callable[[Value, Value], None]) -> Array:
        """Sets the scales in the lanes that are `overdrawn`, and returns the amounts after the moves."""
        f, species = self._f, self._frame.program.species
        amounts = self._frame.allocate(species)
        passes, unsettled = f.variable(f.constant(0, INT)), f.variable(f.constant(0, BOOL))
        with f.forever() as leave_if:
            unsettled.set(0)
            with f.range(0, species) as row:
                supply, early, late = self._balance(row)
                left, slack = supply - (early + late), ROUNDING * (early + late)
                amounts[row] = where(left > slack, left, 0)
                short = overdrawn & (left < -slack)
                with f.when(short.any()):
                    note_shortage(row, short)
                    usable = where(passes.get() < PASSES_COUNTING_ARRIVALS, supply, self._frame.state[row])
                    ratios = _share(usable, early), _share(usable - early, late)
                    with self._entries(row) as (move, change):
                        self.scales[move] *= where(
                            short & (change < 0), where(self._first[move] > 0, *ratios), 1
                        )
                    unsettled.set(1)
            leave_if(~unsettled.get())
            passes.set(passes.get() + 1)
        return amounts

    @contextmanager
    def _entries(self, row: Value) -> Iterator[tuple[Value, Value]]:
        """Loops over the moves that change a species, with how much they do at their present scale."""
        with self._f.range(self._bounds[row], self._bounds[row + 1]) as entry:
            move = self._moves[entry]
            yield move, self._stoichiometries[self._amounts[entry]] * self.counts[move] * self.scales[move]

    def _balance(self, row: Value) -> tuple[Value, Value, Value]:
        """A species' supply, the demand that is served first, and the rest."""
        f = self._f
        supply, early, late = map(
            f.variable, (self._frame.state[row], f.constant(0, REALS), f.constant(0, REALS))
        )
        with self._entries(row) as (move, change):
            supply.set(supply.get() + at_least(change, 0))
            early.set(early.get() - at_most(change, 0) * self._first[move])
            late.set(late.get() - at_most(change, 0) * (1 - self._first[move]))
        return supply.get(), early.get(), late.get()


def _share(available: Value, wanted: Value) -> Value:
    return where(available >= wanted, 1, where(available > 0, available / wanted, 0))
