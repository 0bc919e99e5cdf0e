"""The species of averaged reactions along a path.

Between outputs and events the path's rows are *collapsed*: each root holds its total, and each complex zero. For an
output, an event, or a state that is handed on, the molecules are *spread* over the species by a draw from the
equilibrium. So nothing but the propensities has to know that reactions were averaged.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ....codegen.function import Array, Buffer
from ....codegen.state import Field
from ....codegen.values import INT, REAL
from ....network.expression import TIME
from .jumps import set_row
from .path_code import PathCode

SLOWEST = Buffer(REAL)
"""By binding, the rate of relaxation below which it must not be averaged."""
TOO_SLOW = Buffer(INT)
"""By binding, at how many outputs and events it was slower than that."""
_LAST_SPREAD = Field("fast species as last spread")
"""The time at which the path was last collapsed; and by row, the counts before that and after."""


class FastSpecies:
    """Writes the code that spreads and collapses a path. It writes none for a program without equilibria."""

    def __init__(self, path: PathCode) -> None:
        self._path, self._f, self._equilibria = path, path.f, path.program.equilibria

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
        just_before = path.now - 2e-15 * abs(path.now)
        for number, one in enumerate(self._equilibria):
            write = path.writer({TIME: just_before})
            operands = map(write, (*one.species[: one.roots], *one.inputs))
            counts = path.averages.draw(number, f, path.generator, *operands)
            for place, leaf in enumerate(one.species):
                path[leaf] = counts[place]
        relaxations = [rate for one in self._equilibria for rate in one.relaxations]
        for binding, rate in enumerate(map(path.writer({TIME: just_before}), relaxations)):
            f[TOO_SLOW][binding] += (rate < f[SLOWEST][binding]).to(INT)
