"""Interval arithmetic: formulas for the least and the most that a formula can be.

A bound may be infinite or NaN, which both mean that nothing is known.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

from .expression import ZERO, Expr, Fold, containing, looked_up, number, total
from .table import Table


class Range(NamedTuple):
    low: Expr
    high: Expr


_RISING = {"add", "min", "max", "floor", "ceil", "trunc", "exp", "sinh", "tanh", "atan", "asinh"}
"""The operations that never fall as an operand rises, so that their bounds follow from the operands' bounds."""
_RISING |= {"log", "log10", "asin", "acosh", "atanh"}
_ANYTHING = Range(number(-math.inf), number(math.inf))
_LOWEST_FACTORIAL_AT = number(0.46163214496836234)


def bounding(ranges: Mapping[Expr, Range]) -> Callable[[Expr], Range]:
    """Bounds formulas, given the ranges of the leaves that move."""
    moves = containing(lambda node: node in ranges)

    def visit(node: Expr, args: list[Range]) -> Range:
        if args and node.table:
            return _of_table(node, node.table, args[0])
        if args and node.op == "average":
            return _of_average(node, args)
        return _bounded(node.op, args) if args else ranges.get(node, Range(node, node))

    return Fold[Expr, Range](visit, lambda node: node.args if moves(node) and node not in ranges else ())


def _of_table(node: Expr, table: Table, time: Range) -> Range:
    if node.op == "table_value":
        return Range(looked_up(table, "least", *time), looked_up(table, "most", *time))
    if node.op == "table_corner":
        return Range(*(node.with_args([end]) for end in time))
    return Range(number(min(table.slopes.min(), 0)), number(max(table.slopes.max(), 0)))


def _of_average(node: Expr, args: list[Range]) -> Range:
    """The range of an average over fast reactions. It has no formula, so it is taken at the corners of its operands.

    An extreme between the corners exceeds them by about the square of the operands' relative widths, which is allowed
    for. With many operands, only the corners next to the lowest and to the highest are taken.
    """
    moving = [place for place, one in enumerate(args) if one.low is not one.high]
    raised = {
        frozenset(some)
        for size in (0, 1, len(moving) - 1, len(moving))
        for some in combinations(moving, size)
    }
    corners = (
        node.with_args([one[place in some] for place, one in enumerate(args)])
        for some in sorted(raised, key=sorted)
    )
    widths = (
        (args[n].high - args[n].low) / (Expr("abs", args[n].high) + Expr("abs", args[n].low) + 1e-300)
        for n in moving
    )
    (low, high), margin = _hull(corners), total(one * one for one in widths)
    return Range(low - Expr("abs", low) * margin, high + Expr("abs", high) * margin)


def _bounded(op: str, args: list[Range]) -> Range:
    if op in _RISING:
        return Range(*(Expr(op, *ends) for ends in zip(*args, strict=True)))
    if op in ("neg", "acos"):
        return Range(Expr(op, args[0].high), Expr(op, args[0].low))
    if op in ("and", "or"):
        return Range(*(Expr(op, *ends) for ends in zip(*map(_truth, args), strict=True)))
    return _RULES[op](*args)


def _hull(values: Iterable[Expr]) -> Range:
    distinct = list(dict.fromkeys(values))
    return Range(reduce(partial(Expr, "min"), distinct), reduce(partial(Expr, "max"), distinct))


def _corners(op: str, a: Iterable[Expr], b: Range) -> Range:
    """The range of a binary operation whose extremes lie at pairs of its operands' given values."""
    return _hull(Expr(op, x, y) for x in a for y in b)


def _either(condition: Expr, a: Range, b: Range) -> Range:
    return Range(Expr("if", condition, a.low, b.low), Expr("if", condition, a.high, b.high))


def _nearest(x: Range, target: Expr) -> Expr:
    return Expr("min", Expr("max", x.low, target), x.high)


def _excludes_zero(x: Range) -> Expr:
    return Expr("or", Expr("lt", ZERO, x.low), Expr("lt", x.high, ZERO))


def _truth(x: Range) -> Range:
    """The range of `x` as a truth value: whether it is certainly true, and whether it may be."""
    return Range(_excludes_zero(x), Expr("or", x.low, x.high))


def _not(x: Range) -> Range:
    certain, possible = _truth(x)
    return Range(Expr("not", possible), Expr("not", certain))


def _difference(a: Range, b: Range) -> Range:
    return Range(Expr("sub", a.low, b.high), Expr("sub", a.high, b.low))


def _quotient(a: Range, b: Range) -> Range:
    corners = _corners("div", a, b)
    return corners if b.low is b.high else _either(_excludes_zero(b), corners, _ANYTHING)


def _remainder(a: Range, b: Range) -> Range:
    return _difference(a, _corners("mul", _bounded("trunc", [_quotient(a, b)]), b))


def _power(base: Range, exponent: Range) -> Range:
    fixed = Expr("eq", exponent.low, exponent.high)
    whole = Expr("and", fixed, Expr("eq", Expr("floor", exponent.low), exponent.low))
    # A fractional power has no value below zero, so that part of a loose range does not count.
    low = Expr("if", whole, base.low, _nearest(base, ZERO))
    reaches_below = Expr("and", Expr("lt", base.low, ZERO), Expr("le", ZERO, base.high))
    pole = Expr("and", reaches_below, Expr("lt", exponent.low, ZERO))
    alternates = Expr("and", Expr("lt", base.low, ZERO), Expr("not", fixed))
    corners = _corners("pow", (low, _nearest(base, ZERO), base.high), exponent)
    return _either(Expr("or", pole, alternates), _ANYTHING, corners)


def _valley(op: str, bottom: Expr, x: Range) -> Range:
    """The range of a function that falls up to the argument `bottom`, and rises after it."""
    return _hull(Expr(op, point) for point in (x.low, _nearest(x, bottom), x.high))


def _passes(x: Range, phase: float, period: float) -> Expr:
    """Whether `x` includes `phase` plus some whole number of periods."""
    first, last = ((end - number(phase)) / number(period) for end in x)
    return Expr("le", Expr("ceil", first), last)


def _wave(op: str, crest: float, x: Range) -> Range:
    """The range of a sine or cosine, which has a maximum at `crest`."""
    ends = _hull(Expr(op, end) for end in x)
    return Range(
        Expr("if", _passes(x, crest + math.pi, math.tau), number(-1), ends.low),
        Expr("if", _passes(x, crest, math.tau), number(1), ends.high),
    )


def _comparison(op: str, reverse: str, a: Range, b: Range) -> Range:
    return Range(Expr(op, a.high, b.low), Expr("not", Expr(reverse, b.high, a.low)))


def _equality(a: Range, b: Range) -> Range:
    return _bounded("and", [_comparison("le", "lt", a, b), _comparison("le", "lt", b, a)])


def _choice(condition: Range, a: Range, b: Range) -> Range:
    certain, possible = _truth(condition)
    both = Range(Expr("min", a.low, b.low), Expr("max", a.high, b.high))
    return _either(certain, a, _either(possible, both, b))


_RULES: dict[str, Callable[..., Range]] = {
    "sub": _difference,
    "mul": partial(_corners, "mul"),
    "div": _quotient,
    "rem": _remainder,
    "pow": _power,
    "abs": partial(_valley, "abs", ZERO),
    "cosh": partial(_valley, "cosh", ZERO),
    "factorial": lambda x: _either(
        Expr("lt", number(-1), x.low), _valley("factorial", _LOWEST_FACTORIAL_AT, x), _ANYTHING
    ),
    "sin": partial(_wave, "sin", math.pi / 2),
    "cos": partial(_wave, "cos", 0),
    "tan": lambda x: _either(
        _passes(x, math.pi / 2, math.pi), _ANYTHING, _hull(Expr("tan", end) for end in x)
    ),
    "lt": partial(_comparison, "lt", "le"),
    "le": partial(_comparison, "le", "lt"),
    "eq": _equality,
    "not": _not,
    "if": _choice,
    "draw": lambda *_: _ANYTHING,
    "unless_zero": lambda factor, product: _choice(factor, product, Range(ZERO, ZERO)),
}
