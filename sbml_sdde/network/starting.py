"""The values of formulas at the start of a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from operator import add, mul, sub, truediv
from typing import Any

import numpy as np

from ..support.errors import ModelError, listing
from .draws import at_random
from .expression import CycleError, Expr, Fold, symbol, walk
from .numeric import Floats, is_operation, operation_of
from .parts import Network

START, SPAN = symbol("start time"), symbol("length of the run")
SIZE = symbol("system size")
STARTING = "starting "
"""Begins the name of a constant that is a variable's value at the start."""
_ARITHMETIC = {"add": add, "sub": sub, "mul": mul, "div": truediv}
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
            meaning = self._network.initial.get(formula.name) if formula.op == "symbol" else None
            if formula.op == "number":
                return formula.value
            if meaning and depth < _DEEPEST:
                value = self(meaning, depth + 1)
            elif formula.op == "neg" and depth < _DEEPEST:
                value = -self(formula.args[0], depth + 1)
            elif (
                formula.op in _ARITHMETIC and depth < _DEEPEST and (right := self(formula.args[1], depth + 1))
            ):
                value = _ARITHMETIC[formula.op](self(formula.args[0], depth + 1), right)
            else:
                value = self._evaluate(formula)
            self._known[formula] = value
        return value

    def knows(self, formula: Expr) -> bool:
        """Whether the formula has a value. A symbol without one is no error until a run needs it."""
        try:
            self(formula)
        except ModelError:
            return False
        return True

    def or_one(self, formula: Expr) -> float:
        """The formula's value, or 1 if it has none."""
        return self(formula) if self.knows(formula) else 1.0

    def including(self, constants: Mapping[Expr, float]) -> "StartingValues":
        """These values, with further symbols that are not the model's."""
        values = StartingValues(self._network, self._up_to_start, {**self._given, **constants})
        values._known = self._known | values._known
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
        network, name = self._network, node.name.removeprefix(STARTING)
        formula = network.initial.get(name) or network.rules.get(name)
        if formula is None:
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
