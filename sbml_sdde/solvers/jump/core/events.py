"""SBML events on a path of whole molecules."""

from collections.abc import Callable
from contextlib import nullcontext

from ....codegen.function import Buffer
from ....codegen.generator import uniform
from ....codegen.values import INT, REAL, Value, intrinsic, where
from ....dynamics.counts import COUNT_ROUNDING, MOST_MOLECULES
from ....dynamics.events import SOONEST, EventEngine, Instant
from ....network.expression import Expr, symbol
from .dwelling import Pools
from .fast_species import FastSpecies
from .jumps import set_row
from .path_code import PathCode
from .rate_rules import RuleVariable, move_to

ROUNDED = Buffer(INT)
"""By species, how often an event set it to a fraction of a few molecules."""
_FEW = 100
"""Rounding an amount of fewer molecules is worth a warning."""


class JumpEvents:
    """Connects the shared event engine to the rows of one path."""

    def __init__(self, path: PathCode, pools: Pools) -> None:
        self._path, self._pools, program = path, pools, path.program
        self._species = {leaf.name for leaf in program.states[: program.species]}
        self.engine = EventEngine(path.f, program.events, self._species, REAL)

    def settle(self) -> Value:
        """Executes all events that are due. Returns a time no later than the next pending execution."""
        fast = FastSpecies(self._path)
        with self._path.f.when(self.is_unsettled()) if self._path.program.equilibria else nullcontext():
            fast.spread()
            self.engine.settle(Instant(self._path.now, self._writer, self._assign))
            fast.take_in()
        return self.engine.memory[SOONEST]

    def is_unsettled(self) -> Value:
        return self.engine.is_unsettled(Instant(self._path.now, self._writer, self._assign))

    def _writer(self) -> Callable[[Expr], Value]:
        move_to(self._path, self._path.now)
        return self._path.writer()

    def _assign(self, target: str, value: Value, _: Value) -> None:
        path, leaf = self._path, symbol(target)
        row = path.program.rows[leaf]
        if target in self._species:
            value = self._whole(row, value)
        if leaf in path.program.moving:
            variable = RuleVariable(path, leaf)
            variable.positive.set(0)
            variable.restart(value)
        set_row(path, path.f.constant(row, INT), value)
        with path.f.when((value >= 0) & (value <= MOST_MOLECULES)):  # The engine reports invalid values.
            self._pools.follow_event(row)

    def _whole(self, row: int, count: Value) -> Value:
        """Rounds a count that an event assigns up or down at random, which keeps the mean."""
        path = self._path
        nearest, below = intrinsic("floor", count + 0.5), intrinsic("floor", count)
        fractional = abs(count - nearest) > COUNT_ROUNDING * (count + 1)
        path.f[ROUNDED][row] += (fractional & (count < _FEW)).to(INT)
        return where(fractional, below + (uniform(path.generator) < count - below).to(REAL), nearest)
