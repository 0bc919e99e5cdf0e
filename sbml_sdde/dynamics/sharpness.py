"""The places where a formula reacts sharply to the state: its thresholds, and its steep parts.

Leaps and SDDE steps pass over many molecules at once. That is harmless for a *gentle* formula, whose relative change
is at most some ten times that of what it reads: mass action, saturation and the usual Hill functions. A method must
look more closely at everything else, which this module finds.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..network.algebra import is_newton_root
from ..network.draws import at_their_means
from ..network.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    Fold,
    containing,
    number,
    substituting,
    walk,
)
from ..network.forcing import STEEPEST_POWER, discontinuity_indicators
from ..network.starting import SIZE, SPAN
from .past import reads_of
from .problem import Problem

_ROUNDINGS = ("floor", "ceil", "trunc")
_TRUTHS = (*COMPARISONS, "and", "or", "not")
_FOLLOWS_ITS_OPERANDS = ("add", "sub", "neg", "abs", "min", "max", *_ROUNDINGS)
_LARGEST_ROUNDED = number(1000)
"""Rounding a number that is larger than this changes it too little to count as a threshold."""
_SHORTEST_VARYING_LAG = number(0.005)
"""The guess at how short a lag that varies becomes, as a share of the run."""
_FEW_MOLECULES = 10
"""Subtracting up to this many from a count, as in X (X - 1), leaves a formula gentle where the count is abundant."""


class SteepPart(NamedTuple):
    """A term or factor of a formula that is not gentle."""

    formula: Expr
    factor: Expr
    """How far the whole formula moves, at most, when this part moves by one."""
    is_difference: bool
    """Whether the part is only a subtraction. It then has no hidden features, but can be small beside its terms."""


class _Shape(NamedTuple):
    """What is known of a formula at any state."""

    steepness: float
    """About the largest ratio of the formula's relative change to that of a variable."""
    is_positive: bool
    """Whether the formula is positive or zero, whatever the state."""


class Sharpness:
    """Finds the thresholds and steep parts in the closed formulas of one problem, with its values."""

    def __init__(self, problem: Problem) -> None:
        self._problem, system = problem, problem.system
        # Draws of molecules read the system size.
        self._value_of = problem.at_start.including({SIZE: problem.system_size}).or_one
        self._moving = {*system.reacting, *system.rate_rules}
        self.reads_moving = containing(self.is_moving)
        """Whether a formula reads a species or a rate rule, now or in the past."""
        self._reads_time = containing(lambda node: node is TIME)
        self._shape = Fold[Expr, _Shape](
            self._shape_of, lambda node: _open_operands(node) if self._moves(node) else ()
        )

    def is_moving(self, node: Expr) -> bool:
        """Whether a node is a species or a variable with a rate rule, now or in the past."""
        return node.op in ("symbol", "past") and node.name in self._moving

    def thresholds(self, formulas: Iterable[Expr]) -> list[Expr]:
        """Piecewise constant formulas that change where one of these jumps or has a corner."""
        nodes = Fold[Expr, None](lambda *_: None, _open_operands)
        for formula in formulas:
            nodes(formula)
        found = (threshold for node in nodes.values if self._moves(node) for threshold in _thresholds(node))
        return [threshold for threshold in dict.fromkeys(found) if self._moves(threshold)]

    def thresholds_of_triggers(self) -> list[Expr]:
        """The thresholds in triggers that read a moving variable. Every method finds the time of the others exactly."""
        triggers = (event.trigger for event in self._problem.system.events)
        return [one for one in self.thresholds(triggers) if self.reads_moving(one)]

    def steep_parts(self, formula: Expr) -> list[SteepPart]:
        """The smallest terms and factors that are not gentle."""
        if self._is_gentle(formula):
            return []
        factors, parts = {formula: ONE}, []
        for node in reversed(walk(formula)):
            if node not in factors or self._is_gentle(node):
                continue
            factor, terms = factors[node], [*_terms(node)]
            if not terms:
                parts.append(SteepPart(node, factor, is_difference=False))
            elif node.op == "div" and not self._is_gentle(node.args[1]):
                inverse = Expr("div", ONE, node.args[1])
                parts.append(SteepPart(inverse, factor * Expr("abs", node.args[0]), is_difference=False))
            elif node.op in ("add", "sub") and self._may_cancel(node):
                parts.append(SteepPart(node, factor, is_difference=True))
            for term, weight in terms:
                factors[term] = factors.get(term, ZERO) + factor * weight
        return parts

    def observations(self) -> list[tuple[str, Expr]]:
        """The outputs and the values that events assign, each after a description for messages.

        These formulas are read at one instant, and so show all the noise of that instant.
        """
        assigned = [
            (f"the value that event '{event.id}' gives to '{one.target}'", at_their_means(one.value))
            for event in self._problem.system.events
            for one in event.assignments
        ]
        return [
            (f"the output '{name}'", formula) for name, formula in self._problem.outputs.items()
        ] + assigned

    def recent_changes(self, formula: Expr) -> dict[Expr, Expr]:
        """The reads of the past of a species that the formula also reads at another time, each with its shortest
        lag.

        For a lag that varies, the shortest value is a guess.
        """
        system, leaves = self._problem.system, [node for node in walk(formula) if self.is_moving(node)]
        changes = {}
        for read in reads_of(leaves):
            if read.name in system.reacting and sum(leaf.name == read.name for leaf in leaves) > 1:
                if system.varies(lag := read.args[0]):
                    changes[read] = _SHORTEST_VARYING_LAG * SPAN
                elif self._problem.at_start(lag) > 0:
                    changes[read] = lag
        return changes

    def _moves(self, node: Expr) -> bool:
        """Whether a formula changes with the state between events. What depends on time alone is left to `Forcing`."""
        return self.reads_moving(node) or (self._reads_time(node) and self._problem.system.reads_state(node))

    def _is_gentle(self, node: Expr) -> bool:
        return self._shape(node).steepness <= STEEPEST_POWER

    def _shape_of(self, node: Expr, parts: list[_Shape]) -> _Shape:
        problem, system = self._problem, self._problem.system
        if is_newton_root(node):
            return _Shape(1, False)
        if self.is_moving(node):
            return _Shape(1, node.name in system.reacting or problem.at_start(node) >= 0)
        if node.op in _TRUTHS:
            return _Shape(0, True)
        if not parts:
            return _Shape(0, not self._reads_time(node) and self._value_of(node) >= 0)
        parts = parts[node.op in ("if", "unless_zero") :]
        steepness, is_positive = max(one.steepness for one in parts), all(one.is_positive for one in parts)
        if node.op in ("add", "sub") and self._may_cancel(node):
            return _Shape(math.inf, False)
        if node.op == "pow" and not system.varies(node.args[1]):
            return _Shape(steepness * abs(self._value_of(node.args[1])), parts[0].is_positive)
        if node.op in (*_FOLLOWS_ITS_OPERANDS, "mul", "div", "if", "unless_zero"):
            return _Shape(steepness, node.op == "abs" or (is_positive and node.op != "neg"))
        return _Shape(math.inf, node.op == "exp")

    def _may_cancel(self, node: Expr) -> bool:
        """Whether a sum or a difference can be small beside its terms, even where the species are abundant."""
        first, second = node.args
        if node.op == "add" and self._shape(first).is_positive and self._shape(second).is_positive:
            return False
        if self._problem.system.varies(second) or not self._shape(first).is_positive:
            return True
        few = number(_FEW_MOLECULES / self._problem.system_size)
        species = self._problem.system.reacting
        amounts = {
            leaf: few if leaf.name in species else ZERO for leaf in walk(first) if self.is_moving(leaf)
        }
        return not abs(self._value_of(second)) <= self._value_of(substituting(amounts)(first))


def _open_operands(node: Expr) -> Sequence[Expr]:
    """The operands in which to look for further sharp places.

    A comparison has none, since it matters only where its own value changes. Nor has an algebraic rule's root,
    since the corners of Newton's iteration are not the root's.
    """
    return () if node.op in COMPARISONS or is_newton_root(node) else node.args


def _thresholds(node: Expr) -> list[Expr]:
    if node.op in COMPARISONS:
        return [node]
    if node.op in ("min", "max"):
        return [Expr("lt", *node.args)]
    if node.op == "abs":
        return [Expr("lt", node.args[0], ZERO)]
    if node.op in _ROUNDINGS:
        return [Expr("max", Expr("min", node, _LARGEST_ROUNDED), -_LARGEST_ROUNDED)]
    return discontinuity_indicators(node)


def _terms(node: Expr) -> Iterator[tuple[Expr, Expr]]:
    """The operands in which a node is linear but for its thresholds, each with the size of its coefficient."""
    if node.op == "mul":
        yield from ((one, Expr("abs", other)) for one, other in (node.args, node.args[::-1]))
    elif node.op == "div":
        yield node.args[0], ONE / Expr("abs", node.args[1])
    elif node.op == "if":
        yield node.args[1], Expr("if", node.args[0], ONE, ZERO)
        yield node.args[2], Expr("if", node.args[0], ZERO, ONE)
    elif node.op == "unless_zero":
        yield node.args[1], ONE
    elif node.op in _FOLLOWS_ITS_OPERANDS:
        yield from ((one, ONE) for one in node.args)
