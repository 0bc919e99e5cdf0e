"""The values of formulas at the start of a run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from operator import add, mul, sub, truediv
from typing import Any

import numpy as np

from ..support.errors import ModelError, listing
from .calculus import partial_derivatives
from .draws import at_random
from .expression import CycleError, Expr, Fold, symbol, walk
from .numeric import Floats, is_operation, operation_of
from .parts import Network

START, SPAN = symbol("start time"), symbol("length of the run")
SIZE = symbol("system size")
STARTING = "starting "
"""Begins the name of a constant that is a variable's value at the start."""
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": truediv,
    "pow": math.pow,
    "neg": lambda value, _: -value,
    "lt": lambda left, right: float(left < right),
    "le": lambda left, right: float(left <= right),
}
_NOT_IEEE = ArithmeticError, ValueError
"""What Python raises where IEEE arithmetic gives an infinity or NaN."""
_DEEPEST = 12
"""How deep direct arithmetic may recurse, before a `Fold` takes over, which also detects circles."""


class StartingValues:
    """A function from formulas to numbers. `given` holds time, and the symbols that are not the model's."""

    def __init__(
        self, network: Network, up_to_start: Callable[[Expr], Expr], given: Mapping[Expr, float]
    ) -> None:
        self._network, self._up_to_start, self._given = network, up_to_start, given
        self._known = dict(given)

    def __call__(self, formula: Expr, depth: int = 0) -> float:
        """The formula's value. Plain arithmetic is done directly, because a fit asks for hundreds of values per run."""
        if (value := self._known.get(formula)) is None:
            op, args = formula.op, formula.args
            if op == "number":
                return formula.value
            meaning = op == "symbol" and (self._network.initial.get(formula.name) or self._meaning(formula))
            if meaning and depth < _DEEPEST:
                value = meaning.value if meaning.op == "number" else self(meaning, depth + 1)
            elif op in _ARITHMETIC and depth < _DEEPEST:
                try:
                    value = _ARITHMETIC[op](self(args[0], depth + 1), self(args[-1], depth + 1))
                except _NOT_IEEE:
                    value = self._evaluate(formula)
            else:
                value = self._evaluate(formula)
            self._known[formula] = value
        return value

    def of_all(self, formulas: tuple[Expr, ...]) -> list[float]:
        """The values of many formulas, in a fraction of the time that one call for each would take."""
        (leaves, steps, results), known = _arithmetic_of(formulas), self._known
        values = [known[leaf] if leaf in known else self(leaf) for leaf in leaves]
        try:
            for operation, left, right in steps:
                values.append(operation(values[left], values[right]))
        except _NOT_IEEE:
            return [*map(self, formulas)]
        return [*map(values.__getitem__, results)]

    def knows(self, formula: Expr) -> bool:
        """Whether the formula has a value. A symbol without one is no error until a run needs it."""
        try:
            self(formula)
        except ModelError:
            return False
        return True

    def or_one(self, formula: Expr) -> float:
        """The formula's value, or 1 if it has none."""
        try:
            return self(formula)
        except ModelError:
            return 1.0

    def including(self, constants: dict[Expr, float]) -> "StartingValues":
        """These values, with further symbols that are not the model's."""
        values = StartingValues(self._network, self._up_to_start, {**self._given, **constants})
        values._known = self._known | constants
        return values

    def by_path(self, uniform: Callable[[int], Floats]) -> Callable[[Expr], Floats | float]:
        """A function from formulas to their starting values by path, with real draws in place of their means.

        `uniform` gives the paths' random numbers for the "uniform" leaf with that serial number.
        """
        quantiles = {name: at_random(draw) for name, draw in self._network.draws.items()}
        leaves: Any = {
            node: uniform(int(node.value)) for node in walk(*quantiles.values()) if node.op == "uniform"
        }
        network = replace(self._network, initial={**self._network.initial, **quantiles})
        return StartingValues(network, self._up_to_start, {**self._given, **leaves})._evaluate

    def _meaning(self, leaf: Expr) -> Expr | None:
        name = leaf.name.removeprefix(STARTING)
        return self._network.initial.get(name) or self._network.rules.get(name)

    @cached_property
    def _fold(self) -> Fold[Expr, float]:
        fold = Fold[Expr, float](self._visit, self._operands)
        fold.values.update(self._given)
        return fold

    def _evaluate(self, formula: Expr) -> float:
        try:
            with np.errstate(all="ignore"):
                return self._fold(self._up_to_start(formula))
        except CycleError as cycle:
            raise circular_definition(cycle) from None

    def _operands(self, node: Expr) -> Sequence[Expr]:
        if node.op != "symbol":
            return node.args
        if (formula := self._meaning(node)) is None:
            network, name = self._network, node.name.removeprefix(STARTING)
            raise ModelError(
                f"The {network.elements[name]} is used but has no value. Give it one in the file, "
                "or with `with_values`."
            )
        return (formula if formula.op == "number" else self._up_to_start(formula),)

    def _visit(self, node: Expr, args: list[float]) -> float:
        if is_operation(node):
            value = operation_of(node)(*args)
            return np.asarray(value, float) if np.ndim(value) else float(value)  # type: ignore[return-value]
        return args[0] if args else node.value


@lru_cache(maxsize=256)
def _arithmetic_of(formulas: tuple[Expr, ...]) -> tuple[list[Expr], list[tuple[Any, int, int]], list[int]]:
    """Formulas as their leaves, a list of arithmetic steps, and the place of each one's value among all those."""
    visit = Fold[Expr, None](lambda *_: None, lambda node: node.args if node.op in _ARITHMETIC else ())
    for formula in formulas:
        visit(formula)
    leaves, computed = (
        [node for node in visit.values if (node.op in _ARITHMETIC) == side] for side in (False, True)
    )
    places = {node: place for place, node in enumerate(leaves + computed)}
    steps = [(_ARITHMETIC[node.op], places[node.args[0]], places[node.args[-1]]) for node in computed]
    return leaves, steps, [places[formula] for formula in formulas]


Slope = Floats | float
"""The derivatives of a value by each of some unknowns; or a plain zero, if none of them moves it."""
GivenSlopes = Callable[[str], Slope | None]
"""A function from the name of a symbol to its slope at the start, or to None if it follows its initial formula."""


def chained_slope(formula: Expr, value_of: Callable[[Expr], Any], slope_of: Callable[[Expr], Slope]) -> Slope:
    """The slope of a formula without a past, from the values of formulas and the slopes of symbols."""
    found: Slope = 0.0
    for leaf, partial in partial_derivatives(formula):
        if type(slope := slope_of(leaf)) is not float:
            found = found + value_of(partial) * slope
    return found


class StartingSlopes:
    """A function from formulas to the slopes of their `StartingValues`."""

    def __init__(self, values: StartingValues, given: GivenSlopes) -> None:
        self._values, self._given = values, given
        self._of_symbol = Fold[Expr, Slope](self._visit, self._symbols_behind)

    def __call__(self, formula: Expr) -> Slope:
        if formula.op == "symbol":
            return self._of_symbol(formula)
        return chained_slope(self._values._up_to_start(formula), self._values, self._of_symbol)

    def _definition(self, leaf: Expr) -> Expr | None:
        name, formula = leaf.name.removeprefix(STARTING), self._values._meaning(leaf)
        is_computed = formula and formula.op != "number" and self._given(name) is None
        return self._values._up_to_start(formula) if formula and is_computed else None

    def _symbols_behind(self, leaf: Expr) -> Sequence[Expr]:
        return [one for one, _ in partial_derivatives(formula)] if (formula := self._definition(leaf)) else ()

    def _visit(self, leaf: Expr, behind: list[Slope]) -> Slope:
        if behind and (formula := self._definition(leaf)):
            return chained_slope(formula, self._values, self._of_symbol)
        given = self._given(leaf.name.removeprefix(STARTING))
        return 0.0 if given is None else given


def circular_definition(cycle: CycleError[Expr]) -> ModelError:
    named = [part.name for node in cycle.nodes for part in (node, *node.args[:1]) if part.op == "symbol"]
    names = listing(dict.fromkeys(name.removeprefix(STARTING) for name in named))
    links = zip(cycle.nodes, [*cycle.nodes[1:], cycle.nodes[0]], strict=True)
    if any(node.op == "delay" and following is node.args[0] for node, following in links):
        what = "rate of change" if any(node.op == "rate_of" for node in cycle.nodes) else "formula"
        return ModelError(
            f"The {what} of {names} reads its own past. That is a neutral delay equation, which is not supported. "
            "Give the quantity that is delayed a variable of its own, which follows it quickly: for "
            "v = f(delay(v, tau)), write the rate rule v' = (f(delay(v, tau)) - v) / h, with a short time h."
        )
    return ModelError(
        f"The definitions of {names} depend on "
        "each other in a circle. Give one of them a value or a rate rule instead."
    )
