"""Derivatives of formulas."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

from ..support.errors import ModelError
from .expression import ONE, ZERO, Expr, Fold, looked_up, number, walk

Gradient = dict[int, Expr]
"""By the number of a variable, the derivatives that are not zero."""

_TWO = number(2)
_NUDGE = number(1e-7)
"""The step of the finite difference that stands in for the derivative of a factorial."""
_SINGULAR = {"pow", "log", "log10", "unless_zero"}
"""The operations whose derivative can be infinite or NaN where an amount is zero."""
_STEPWISE = {"number", "floor", "ceil", "trunc", "lt", "le", "eq", "and", "or", "not"}
_OPAQUE = {"symbol", "time", "past", "delay", "rate_of"}
"""The nodes at which the chain rule stops, and whose derivatives the caller gives."""


def _root(x: Expr) -> Expr:
    return Expr("pow", x, number(0.5))


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "neg": lambda x: -ONE,
    "abs": lambda x: Expr("if", Expr("lt", x, ZERO), -ONE, ONE),
    "exp": lambda x: Expr("exp", x),
    "log": lambda x: ONE / x,
    "log10": lambda x: ONE / (x * number(math.log(10))),
    "sin": lambda x: Expr("cos", x),
    "cos": lambda x: -Expr("sin", x),
    "tan": lambda x: ONE + Expr("pow", Expr("tan", x), _TWO),
    "sinh": lambda x: Expr("cosh", x),
    "cosh": lambda x: Expr("sinh", x),
    "tanh": lambda x: ONE - Expr("pow", Expr("tanh", x), _TWO),
    "asin": lambda x: ONE / _root(ONE - x * x),
    "acos": lambda x: -ONE / _root(ONE - x * x),
    "atan": lambda x: ONE / (ONE + x * x),
    "asinh": lambda x: ONE / _root(x * x + ONE),
    "acosh": lambda x: ONE / _root(x * x - ONE),
    "atanh": lambda x: ONE / (ONE - x * x),
}


def differentiating(of_leaf: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    """Applies the chain rule, given the derivatives of symbols, time and reads of the past."""
    return Fold[Expr, Expr](
        lambda node, slopes: of_leaf(node) if node.op in _OPAQUE else _chained(node, slopes), _smooth_operands
    )


def gradients(of_leaf: Callable[[Expr], Gradient]) -> Callable[[Expr], Gradient]:
    """The derivatives by all variables at once, for a solver's Jacobian. One that has no value counts as zero."""

    def visit(node: Expr, parts: list[Gradient]) -> Gradient:
        if node.op in _OPAQUE:
            return of_leaf(node)
        if node.op == "add":
            return parts[0] | {key: parts[0].get(key, ZERO) + slope for key, slope in parts[1].items()}
        keys = dict.fromkeys(key for part in parts for key in part)
        if node.op == "factorial":
            rise = (Expr("factorial", node.args[0] + _NUDGE) - node) / _NUDGE
            return {key: rise * parts[0][key] for key in keys}
        slopes = {key: _chained(node, [part.get(key, ZERO) for part in parts]) for key in keys}
        is_whole_power = node.op == "pow" and node.args[1].op == "number" and node.args[1].value in range(9)
        guard = finite_or_zero if node.op in _SINGULAR and not is_whole_power else lambda slope: slope
        return {key: guard(slope) for key, slope in slopes.items() if slope is not ZERO}

    return Fold[Expr, Gradient](visit, _smooth_operands)


@lru_cache(maxsize=4096)
def partial_derivatives(formula: Expr) -> tuple[tuple[Expr, Expr], ...]:
    """Each symbol of a formula without a past, with the formula's derivative by that symbol."""
    symbols = [node for node in walk(formula) if node.op == "symbol"]
    found = gradients(lambda leaf: {symbols.index(leaf): ONE} if leaf.op == "symbol" else {})(formula)
    return tuple((symbols[index], slope) for index, slope in found.items())


def finite_or_zero(formula: Expr) -> Expr:
    return Expr("if", Expr("lt", Expr("abs", formula), number(math.inf)), formula, ZERO)


def _smooth_operands(node: Expr) -> Sequence[Expr]:
    return () if node.op in _OPAQUE or node.op in _STEPWISE else node.args


def _chained(node: Expr, slopes: list[Expr]) -> Expr:
    """The derivative of `node` by the chain rule, from the derivatives of its operands."""
    if all(slope is ZERO for slope in slopes):
        return ZERO
    if node.table:
        return looked_up(node.table, "slope", *node.args) * slopes[0] if node.op == "table_value" else ZERO
    if node.op in _SLOPES:
        return _SLOPES[node.op](node.args[0]) * slopes[0]
    if node.op == "if":
        return Expr("if", node.args[0], slopes[1], slopes[2])
    if node.op == "factorial":
        raise ModelError("The model needs the derivative of a factorial. Rewrite it without one.")
    return _binary(node, *node.args, *slopes)


def _binary(node: Expr, a: Expr, b: Expr, da: Expr, db: Expr) -> Expr:
    rules = {
        "add": lambda: da + db,
        "sub": lambda: da - db,
        "mul": lambda: da * b + a * db,
        "div": lambda: (da - node * db) / b,
        "pow": lambda: b * Expr("pow", a, b - ONE) * da + node * Expr("log", a) * db,
        "min": lambda: Expr("if", Expr("lt", a, b), da, db),
        "max": lambda: Expr("if", Expr("lt", a, b), db, da),
        "unless_zero": lambda: db,
        "rem": lambda: da - Expr("trunc", a / b) * db,
    }
    return rules[node.op]()
