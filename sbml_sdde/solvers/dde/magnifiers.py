"""The parts of a model's formulas and outputs that can make much of a small value.

We call such a part a *magnifier*: its result depends on the relative error of a variable, however small that variable
is. A logarithm is one. A variable that a magnifier reads needs more than an absolute tolerance.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...network.draws import at_their_means
from ...network.expression import ONE, TIME, Expr, containing, walk
from ...network.numeric import Floats, StraightLine
from ...network.system import System, for_any_values
from .working_block import Mask

_TIMES_PROBED = 33
"""At how many times of the run a product is evaluated, to see whether it rises."""
_LARGEST_RISE = 1e3
"""A product that rises to more than this multiple of its first value is a magnifier."""


class Magnifiers:
    """Finds the variables that are read by divisors, logarithms, roots, comparisons, assignments or rising factors.

    With `relative_outputs`, each output is a magnifier too. Arrays are indexed by the system's variables.
    """

    def __init__(self, system: System, outputs: tuple[Expr, ...], relative_outputs: bool) -> None:
        self._in_outputs = [*filter(system.reads_state, walk(*outputs))]
        self._system, self._rows = system, {name: row for row, name in enumerate(system.states)}
        self._nodes = [
            *filter(system.reads_state, walk(*map(at_their_means, [*system.formulas(), *outputs])))
        ]
        quantities = [quantity for node in self._nodes for quantity in magnified_by(node)]
        quantities += [at_their_means(one.value) for event in system.events for one in event.assignments]
        quantities += outputs if relative_outputs else ()
        self._quantities = {one: self._read_by(one) for one in quantities if system.reads_state(one)}
        switches = system.assigned - {*system.reacting, *system.rate_rules}
        self._is_switch = np.array([name in switches for name in system.states], bool)
        changes = containing(lambda node: node is TIME or node.name in switches)
        self._products = {
            node: self._read_by(node)
            for node in walk(*(one.rate for one in system.channels), *system.rate_rules.values(), *outputs)
            if node.op in ("mul", "div", "if") and changes(node) and system.reads_state(node)
        }
        self._reading = lru_cache(16)(self._select)

    def near_zero(
        self, low: Mask, floors: Floats, troughs: Floats, end: float, at_start: Callable[[Expr], float]
    ) -> Mask:
        """The `low` variables for which it matters where between zero and their floor they are.

        Each is tried at both, in what a formula magnifies and in what an event assigns. The rest are at their troughs.
        """
        formulas, reads = self._reading(low.tobytes(), of_products=False)
        if not len(reads):
            return np.zeros_like(low)
        rows = np.flatnonzero(low)
        states = np.repeat(np.where(low, 0, troughs)[:, None], len(rows) + 1, axis=1)
        states[rows, np.arange(1, len(rows) + 1)] = floors[rows]
        is_steady = np.ones_like(reads)
        for time in (at_start(TIME), end)[: 1 + (TIME in formulas.given)]:
            values = self._evaluate(formulas, states, time, at_start)
            with np.errstate(all="ignore"):
                is_steady[:, rows] &= abs(values[:, 1:] - values[:, :1]) < abs(values[:, :1])
        return np.asarray((reads & ~is_steady).any(axis=0))

    def by_later_factors(
        self, low: Mask, troughs: Floats, peaks: Floats, end: float, at_start: Callable[[Expr], float]
    ) -> Mask:
        """The `low` variables in a product that time or an event makes far larger than it is at the start."""
        formulas, reads = self._reading(low.tobytes(), of_products=True)
        if not len(reads):
            return np.zeros_like(low)
        initial = np.array([*map(at_start, self._system.variables)])
        switches = np.repeat([initial, troughs, peaks], [1, _TIMES_PROBED, _TIMES_PROBED], axis=0)
        times = np.append(at_start(TIME), np.tile(np.linspace(at_start(TIME), end, _TIMES_PROBED), 2))
        values = abs(self._evaluate(formulas, np.where(self._is_switch, switches, peaks).T, times, at_start))
        rises = (values / _LARGEST_RISE > values[:, :1]).any(axis=1)
        return np.asarray(low & reads[rises].any(axis=0))

    def undefined_without(self, vanished: Mask, *, only_outputs: bool = False) -> Mask:
        """The `vanished` variables that are all that a logarithm reads, or that are divided by each other."""
        found = np.zeros_like(vanished)
        for node in (self._in_outputs if only_outputs else self._nodes) if vanished.any() else ():
            if (
                node.op in ("log", "log10", "div")
                and (below := self._quantities.get(node.args[-1])) is not None
            ):
                read = self._read_by(node) & vanished
                found |= read & (not (below & ~vanished).any() and (node.op != "div" or read.sum() > 1))
        return found

    def _read_by(self, formula: Expr) -> Mask:
        found = np.zeros(len(self._rows), bool)
        found[[self._rows[node.name] for node in walk(formula) if node.name in self._rows]] = True
        return found

    def _select(self, low: bytes, *, of_products: bool) -> tuple[StraightLine, Mask]:
        """The formulas that read a low variable, and what each of them reads."""
        is_low, varies = np.frombuffer(low, bool), self._system.varies
        candidates = self._products if of_products else self._quantities
        chosen = {formula: reads for formula, reads in candidates.items() if reads[is_low].any()}
        formulas = StraightLine(
            [*chosen], lambda node: not node.args or node.op == "past" or not varies(node)
        )
        return formulas, np.array([*chosen.values()], bool)

    def _evaluate(
        self, formulas: StraightLine, states: Floats, times: Floats | float, at_start: Callable[[Expr], float]
    ) -> Floats:
        """The formulas' values, by formula and column of `states`. The past is taken to be like the present."""
        given = (
            states[self._rows[leaf.name]]
            if leaf.name in self._rows
            else times
            if leaf is TIME
            else at_start(leaf)
            for leaf in formulas.given
        )
        results = formulas(given)
        values = np.empty((len(results), states.shape[1]))
        for index, result in enumerate(results):
            values[index] = result
        return values


@for_any_values
def magnifiers_of(system: System, outputs: tuple[Expr, ...], relative_outputs: bool) -> Magnifiers:
    return Magnifiers(system, outputs, relative_outputs)


def magnified_by(node: Expr) -> list[Expr]:
    """The quantity whose relative error counts in this operation however small the quantity is, if there is one."""
    match node.op:
        case "div" | "log" | "log10" | "floor" | "ceil" | "trunc":
            return [node.args[-1]]
        case "pow":
            return [Expr("if", Expr("lt", node.args[1], ONE), node.args[0], ONE)]
        case "lt" | "le" | "eq":
            return [node.args[0] - node.args[1]]
    return []
