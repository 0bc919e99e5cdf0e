"""Formulas at zero, where populations end and where quotients, roots and logarithms lose their value."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping

from .bounds import Range, bounding
from .expression import ONE, ZERO, Expr, Fold, containing, number, operands, substituting, walk

_TINY = number(1e-100)
"""What a logarithm reads in place of a variable that a solver's error has carried just below zero."""
_NO_FLOOR = number(-math.inf)
"""A lower bound that leaves any value as it is."""
UNDERFLOWING = 1e-280
"""A value above this is taken as it is. A smaller one is about to become zero, or is a solver's error."""
JUST_ABOVE = 1e-9
"""The most that a decayed variable counts as in a trigger, as a share of its slack."""
_DEFINED_EVERYWHERE = {
    "add",
    "sub",
    "mul",
    "neg",
    "min",
    "max",
    "abs",
    "floor",
    "ceil",
    "trunc",
    "if",
    "past",
    "delay",
}
"""The operations that have a value for all finite operands."""
_DEFINED_EVERYWHERE |= {
    "lt",
    "le",
    "eq",
    "and",
    "or",
    "not",
    "sin",
    "cos",
    "tanh",
    "atan",
    "asinh",
    "unless_zero",
    "table_value",
}


def vanishing(varies: Callable[[Expr], bool], value_of: Callable[[Expr], float]) -> Callable[[Expr], Expr]:
    """Rewrites a rate so that zero times or over anything is zero. What cannot fail stays as it is."""

    def is_singular(node: Expr) -> bool:
        if not varies(node):
            return not math.isfinite(value_of(node))
        if node.op == "div":
            return varies(node.args[1]) or not value_of(node.args[1])
        if node.op == "pow" and node.args[1].op == "number":
            return node.args[1].value < 0 or not node.args[1].value.is_integer()
        return bool(node.args) and node.op not in _DEFINED_EVERYWHERE

    may_fail = containing(is_singular)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        result = node.with_args(args) if args else node
        factors = []
        if node.op == "div" and (is_singular(node) or may_fail(node.args[1])):
            factors = [args[0]]
        elif node.op == "mul":
            factors = [args[side] for side in (0, 1) if may_fail(node.args[1 - side])]
        for factor in factors:
            if factor.op != "number" or not factor.value:
                result = Expr("unless_zero", factor, result)
        return result

    return Fold[Expr, Expr](visit, lambda node: () if node.op == "unless_zero" else node.args)


def fragile_constants(
    varies: Callable[[Expr], bool], rates: Iterable[Expr], computed: Collection[Expr]
) -> list[Expr]:
    """The constant formulas that must be finite for the result of `vanishing` to hold for other values too.

    `computed` are the symbols that have a formula instead of a number.
    """
    nodes = [
        node
        for node in walk(*rates)
        if node in computed or (node.args and node.op not in _DEFINED_EVERYWHERE)
    ]
    inverses = [ONE / node.args[1] for node in nodes if node.op == "div" and not varies(node.args[1])]
    return [node for node in dict.fromkeys(nodes + inverses) if not varies(node)]


def _dips(leaf: Expr, slack: Mapping[str, Expr]) -> Expr:
    """Whether a variable is all but zero, or below zero by less than its slack."""
    return Expr("and", Expr("lt", -slack[leaf.name], leaf), Expr("lt", leaf, number(UNDERFLOWING)))


def guarding_domains(slack: Mapping[str, Expr], rtol: Expr) -> Callable[[Expr], Expr]:
    """Rewrites roots and logarithms so that a solver's error cannot carry them below zero.

    `slack` is the absolute error of the variables that are integrated.
    """

    def error(leaf: Expr) -> Expr:
        return slack[leaf.name] + rtol * Expr("abs", leaf)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        is_root = node.op == "pow" and not (args[1].op == "number" and args[1].value.is_integer())
        inexact = is_root or node.op in ("log", "log10")
        leaves = [leaf for leaf in walk(args[0]) if leaf.name in slack] if inexact else []
        if leaves and is_root:
            high = bounding({x: Range(x - error(x), x + error(x)) for x in leaves})(args[0]).high
            fractional = Expr("lt", Expr("floor", args[1]), args[1])
            is_clamped = Expr("and", fractional, Expr("le", ZERO, high))
            args[0] = Expr("max", args[0], Expr("if", is_clamped, ZERO, _NO_FLOOR))
        elif leaves:
            lifted = {x: Expr("if", Expr("and", x, _dips(x, slack)), _TINY, x) for x in leaves}
            args[0] = substituting(lifted)(args[0])
        return node.with_args(args)

    return Fold[Expr, Expr](visit, operands)


def kept_off_zero(
    drifts: Mapping[str, Expr], slack: Mapping[str, Expr], positive: Mapping[str, Expr]
) -> Callable[[Expr], Expr]:
    """Rewrites a trigger so that it does not take a solver's error for the end of an exponential decay.

    A variable within `slack` below zero, which its drift does not push down, counts as zero. It counts as
    just above if it is known to be `positive` and its loss shrinks in proportion to it. A `positive`
    between 0 and 1 scales down how far above.
    """

    def floored(leaf: Expr, floor: Expr, holds: Expr = ONE) -> Expr:
        close = Expr("and", _dips(leaf, slack), holds)
        return Expr("max", leaf, Expr("if", close, floor, _NO_FLOOR))

    def drift_at(name: str, value: Expr) -> Expr:
        leaves = [leaf for leaf in walk(drifts[name]) if leaf.name in drifts]
        values = {x: value if x.name == name and not x.args else floored(x, ZERO) for x in leaves}
        return substituting(values)(drifts[name])

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.name not in drifts:
            return node.with_args(args)
        pushed_down = Expr("lt", drift_at(node.name, ZERO), ZERO)
        ends = Expr("lt", drift_at(node.name, number(1e-150)), number(-1e-130))
        least = number(JUST_ABOVE) * slack[node.name] * positive[node.name]
        return floored(node, Expr("if", ends, ZERO, least), Expr("not", pushed_down))

    return Fold[Expr, Expr](visit, operands)
