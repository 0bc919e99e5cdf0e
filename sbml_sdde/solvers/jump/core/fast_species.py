"""The species of averaged reactions along a path.

Between outputs and events the path's rows are *collapsed*: each root holds its total, and each complex zero. For an
output, an event, or a state that is handed on, the molecules are *spread* over the species by a draw from the
equilibrium. So nothing but the propensities has to know that reactions were averaged.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import accumulate

from ....codegen.function import Array, Buffer
from ....codegen.generator import exponential, uniform
from ....codegen.state import Field
from ....codegen.values import BOOL, INT, REAL, Value, at_least, at_most, is_finite, where
from ....network.expression import TIME, Expr
from .equilibrium import Equilibrium
from .jumps import set_row
from .path_code import PathCode

SLOWEST = Buffer(REAL)
"""By binding, the rate of relaxation below which it must not be averaged."""
TOO_SLOW = Buffer(INT)
"""By binding, at how many outputs and events it was slower than that."""
UNSETTLED = Buffer(INT)
"""At how many outputs the fast species had had no time to settle, and their reactions could not be followed."""
MOST_FOLLOWED = Buffer(REAL)
"""The most fast firings that are followed to an output before which the fast species have not settled."""
_TO_SETTLE = 6
"""After so many relaxation times, the fast species have forgotten the counts with which they were last spread."""
_LAST_SPREAD = Field("fast species as last spread")
"""The time at which the path was last collapsed; and by row, the counts before that and after."""


class FastSpecies:
    """Writes the code that spreads and collapses a path. It writes none for a program without equilibria."""

    def __init__(self, path: PathCode) -> None:
        self._path, self._f = path, path.f
        self._numbered = {
            number: one for number, one in enumerate(path.program.equilibria) if not one.is_past
        }
        self._equilibria = [*self._numbered.values()]

    def take_in(self) -> None:
        """Collapses counts that have come from outside the main loop, and updates all that depends on the totals."""
        self.collapse()
        for one in self._equilibria:
            for root in one.species[: one.roots]:
                set_row(self._path, self._f.constant(self._path.program.rows[root], INT), self._path[root])

    def collapse(self) -> None:
        if self._equilibria:
            self._path.call("collapse", lambda path: FastSpecies(path)._collapse())

    def spread(self) -> None:
        """Gives each species its count. At the instant of the start or of an event, it still has the one from then."""
        if self._equilibria:
            self._path.call("spread", lambda path: FastSpecies(path)._spread())

    @contextmanager
    def spread_for_output(self) -> Iterator[None]:
        self.spread()
        yield
        self.collapse()

    def restore(self) -> None:
        """Gives each species the count that it had when the path was last collapsed."""
        for one in self._equilibria:
            for leaf in one.species:
                self._path[leaf] = self._last()[1][self._path.program.rows[leaf]]

    def _last(self) -> tuple[Array, Array, Array]:
        species = self._path.program.species
        time = self._path.array(_LAST_SPREAD, 1 + 2 * species)
        return time, time + 1, time + (1 + species)

    def _collapse(self) -> None:
        path, (time, before, after) = self._path, self._last()
        time[0] = path.now
        for one in self._equilibria:
            rows = [path.program.rows[leaf] for leaf in one.species]
            for row in rows:
                before[row] = path.memory[row]
            for chain in one.chains:
                for part, each in chain.parts:
                    path.memory[rows[part]] += each * path.memory[rows[chain.complex]]
                path.memory[rows[chain.complex]] = 0
            for row in rows[: one.roots]:
                after[row] = path.memory[row]

    def _spread(self) -> None:
        path, f, (time, _, after) = self._path, self._f, self._last()
        is_as_it_was = time[0].equals(path.now)
        for one in self._equilibria:
            for root in one.species[: one.roots]:
                is_as_it_was &= path[root].equals(after[path.program.rows[root]])
        with f.when(is_as_it_was):
            self.restore()
            f.finish()
        # An equilibrium has had no time to follow an input that jumps at this very instant.
        just_before, binding = {TIME: path.now - 2e-15 * abs(path.now)}, 0
        for number, one in self._numbered.items():
            write = path.writer(just_before)
            operands = [*map(write, (*one.species[: one.roots], *one.inputs))]
            counts = path.averages.draw(number, f, path.generator, *operands)
            for place, leaf in enumerate(one.species):
                path[leaf] = counts[place]
            relaxations = [*map(path.writer(just_before), one.relaxations)]
            for rate in relaxations:
                f[TOO_SLOW][binding] += (rate < f[SLOWEST][binding]).to(INT)
                binding += 1
            with f.when(reduce(at_most, relaxations) * (path.now - time[0]) < _TO_SETTLE, likely=False):
                self._follow_since_last(one, operands[: one.roots], just_before)

    def _follow_since_last(self, one: Equilibrium, totals: list[Value], time: dict[Expr, Value]) -> None:
        """Replaces a draw by the fast reactions' own firings since the last spread, which was only a moment ago.

        What slow reactions have added to the totals since then starts out free.
        """
        path, f, (then, before, after) = self._path, self._f, self._last()
        rows = [path.program.rows[leaf] for leaf in one.species]
        counts = [before[row] for row in rows]
        counts[: one.roots] = [
            count + (total - after[row]) for count, total, row in zip(counts, totals, rows, strict=False)
        ]
        left = f.variable(path.now - then[0])

        def running_rates() -> list[Value]:
            write = path.writer(time)
            return [*accumulate(at_least(write(rate), 0) for rate, _ in one.firings)]

        can_follow = (reduce(at_most, counts) >= 0) & (running_rates()[-1] * left.get() < f[MOST_FOLLOWED][0])
        f[UNSETTLED][0] += (~can_follow).to(INT)
        with f.when(can_follow):
            for row, count in zip(rows, counts, strict=True):
                path.memory[row] = count
            with f.forever() as leave_if:
                sums = running_rates()
                left.set(left.get() - exponential(path.generator) / sums[-1])
                leave_if(~(left.get() > 0) | ~is_finite(sums[-1]))
                target, is_open = uniform(path.generator) * sums[-1], f.constant(True, BOOL)
                for reached, (_, change) in zip(sums, one.firings, strict=True):
                    for leaf, by in change:
                        path[leaf] += where(is_open & (target < reached), by, 0)
                    is_open &= target >= reached
