"""What rules out averaging a reversible step, however fast it is."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....dynamics.counts import Counts
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....network.expression import COMPARISONS, TIME, Expr, symbol, walk
from ....network.fast import Pair, modifiers_of, reverse_of, whole_change
from ....network.numeric import Floats
from ....network.parts import Channel, active_formulas
from ....support.errors import listing
from ..core.path_memory import has_collapsed_past

_PROBES = 64
"""At how many made-up states a formula is tried."""


class Obstacles:
    """Finds the obstacles in one problem."""

    def __init__(self, problem: Problem, counts: Counts) -> None:
        self._problem, self._counts, self._system = problem, counts, problem.system

    def __call__(self, pair: Pair) -> str:
        """A clause that says why a pair cannot be averaged, or nothing if it can."""
        own = [one for one in self._system.channels if whole_change(one) in (pair, reverse_of(pair))]
        found = (
            *self._in_species(pair),
            *self._in_rates(own),
            *self._in_past(pair, own),
            *self._in_events(pair),
        )
        return next(iter(found), "")

    def _in_species(self, pair: Pair) -> Iterator[str]:
        for name in dict(pair).keys() & self._system.first_exits.keys():
            yield f"each molecule of '{name}' has a dwell time or is under way"
        for firing in self._counts.firings:
            for name in (name for name, by in firing.later if by < 0 and name in dict(pair)):
                yield f"'{firing.channel.reaction}' takes '{name}' as it completes"

    def _in_rates(self, channels: list[Channel]) -> Iterator[str]:
        for one in channels:
            if reads_of([one.rate]):
                yield f"the rate of '{one.reaction}' reads the past"
                continue
            before, after = self._around(one.rate, whole_change(one) or ())
            if ((after > before * (1 + 1e-9)) & (before > 0)).any():
                yield f"'{one.reaction}' speeds itself up, so it may have several equilibria"

    def _in_past(self, pair: Pair, channels: list[Channel]) -> Iterator[str]:
        """A rate can be averaged over an earlier equilibrium, if that follows from the totals of then alone."""
        system, resumed = self._system, self._problem.resumed
        rates = [*(one.rate for one in system.channels), *system.rate_rules.values()]
        others = [*self._problem.outputs.values(), *active_formulas((), {}, system.events)]
        reads = [read for read in reads_of(rates) if read.name in dict(pair)]
        lags = {node.name for read in reads_of([*rates, *others]) for node in walk(*read.args)}
        for name in dict(pair).keys() & {*lags, *(read.name for read in reads_of(others))}:
            yield f"an output, an event or a lag reads '{name}' through delay()"
        inputs = {
            node for one in channels for node in walk(one.rate) if node is TIME or node in system.variables
        }
        for read in reads:
            if system.varies(read.args[0]) or not inputs <= {symbol(name) for name, _ in pair}:
                yield f"delay() reads '{read.name}', and its lag or the fast rates vary"
            elif resumed and not has_collapsed_past(resumed.state):
                yield f"delay() reads '{read.name}', which the earlier run did not average"

    def _in_events(self, pair: Pair) -> Iterator[str]:
        channels, species = self._system.channels, dict(pair).keys()
        for event in self._system.events:
            if not species.isdisjoint(_names_in(event.trigger)) and not all(
                np.allclose(*self._around(one, pair), rtol=1e-11, atol=0) for one in _compared(event.trigger)
            ):
                yield f"the trigger of '{event.id}' could fire on a flicker of {listing(species)}"
            # The firing that sets off an event has told something of the species that its rate reads.
            causes = (
                one
                for one in channels
                if not one.delay and not _names_in(event.trigger).isdisjoint(dict(one.now))
            )
            told = {
                name
                for one in causes
                if whole_change(one) not in (pair, reverse_of(pair))
                for name in modifiers_of(one)
            }
            shared = {
                name
                for one in channels
                if whole_change(one) not in (pair, reverse_of(pair))
                for name, _ in one.now + one.later
            }
            read = _names_in(*(one.value for one in event.assignments)) & species
            if not told.isdisjoint(species) and read & (told | (species - shared)):
                yield f"'{event.id}' reads {listing(sorted(read))} at the moment of a firing that depends on it"

    def _around(self, formula: Expr, change: Pair) -> tuple[Floats, Floats]:
        """A formula at some made-up states, and after one change."""
        size, steps = self._problem.system_size, {symbol(name): by for name, by in change}
        before, after = (
            self._problem.evaluator(
                {leaf: x + step * steps.get(leaf, 0) / size for leaf, x in self._states.items()}
            )
            for step in (0, 1)
        )
        return before(formula), after(formula)

    @cached_property
    def _states(self) -> dict[Expr, Floats]:
        """Counts of 3 to 30,000 molecules, times across the run, and other variables about as they start."""
        problem, system, random = self._problem, self._system, np.random.default_rng(0)
        states = {TIME: random.uniform(problem.start, problem.end, _PROBES)}
        for leaf in (*system.variables, *reads_of(system.formulas())):
            is_count = leaf.name in system.reacting
            size = 1 / problem.system_size if is_count else problem.at_start(symbol(leaf.name)) or 1
            states[leaf] = size * (
                np.rint(3 * 1e4 ** random.random(_PROBES)) if is_count else random.uniform(0.5, 2, _PROBES)
            )
        return states


def _names_in(*formulas: Expr) -> set[str]:
    return {node.name for node in walk(*formulas) if node.op == "symbol"}


def _compared(trigger: Expr) -> Iterator[Expr]:
    """The numbers on whose sign a trigger depends."""
    if trigger.op in ("and", "or", "not"):
        yield from (number for operand in trigger.args for number in _compared(operand))
    else:
        yield Expr("sub", *trigger.args) if trigger.op in COMPARISONS else trigger
