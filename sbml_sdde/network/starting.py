"""The values of formulas at the start of a run."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..errors import ModelError, listing
from .expression import CycleError, Expr, Fold, symbol
from .numeric import OPERATIONS
from .parts import Network

START, SPAN = symbol("start time"), symbol("length of the run")
STARTING = "starting "
"""Begins the name of a constant that is a variable's value at the start."""


class StartingValues:
    """A function from formulas to numbers. `given` holds time, and the symbols that are not the model's."""

    def __init__(
        self, network: Network, up_to_start: Callable[[Expr], Expr], given: Mapping[Expr, float]
    ) -> None:
        self._network, self._up_to_start, self._given = network, up_to_start, given
        self._fold = Fold[Expr, float](self._visit, self._operands)
        self._fold.values.update(given)
        self._known: dict[Expr, float] = {}

    def __call__(self, formula: Expr) -> float:
        if formula not in self._known:
            self._known[formula] = self._evaluate(formula)
        return self._known[formula]

    def knows(self, formula: Expr) -> bool:
        """A symbol without a value is only reported when a run needs it."""
        try:
            self(formula)
        except ModelError:
            return False
        return True

    def or_one(self, formula: Expr) -> float:
        return self(formula) if self.knows(formula) else 1.0

    def including(self, constants: Mapping[Expr, float]) -> "StartingValues":
        return StartingValues(self._network, self._up_to_start, {**self._given, **constants})

    def _evaluate(self, formula: Expr) -> float:
        plain = self._network.initial.get(formula.name, formula) if formula.op == "symbol" else formula
        if plain.op == "number":
            return plain.value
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
        if node.op in OPERATIONS:
            return float(OPERATIONS[node.op](*args))
        return args[0] if args else node.value


def circular_definition(cycle: CycleError[Expr]) -> ModelError:
    named = [part.name for node in cycle.nodes for part in (node, *node.args[:1]) if part.op == "symbol"]
    return ModelError(
        f"The definitions of {listing(dict.fromkeys(name.removeprefix(STARTING) for name in named))} depend on "
        "each other in a circle. Give one of them a value or a rate rule instead."
    )
