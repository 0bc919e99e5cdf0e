"""Random draws in formulas. A method replaces each by its mean, or by its quantile at a uniform number."""

import math
from collections.abc import Callable, Sequence

from ..distributions.entry import LAWS
from ..distributions.law import Law, Truncatable
from .expression import ONE, Expr, Fold, containing, number, operands

_NAN = number(math.nan)


def draw(law: str, arguments: Sequence[Expr], serial: int) -> Expr:
    """A draw from the distribution that `law` names. Draws that differ in `serial` are independent."""
    return Expr("draw", *arguments, name=f"{law} draw", value=float(serial))


def law_of(node: Expr) -> str | None:
    """The name of the distribution that `node` draws from, or None if it is no draw."""
    return node.name.removesuffix(" draw") if node.op == "draw" else None


def is_random(formula: Expr) -> bool:
    return containing(lambda node: node.op in ("draw", "uniform"))(formula)


def at_their_means(formula: Expr) -> Expr:
    """`formula` with each draw replaced by its mean."""
    return replacing_draws(_mean)(formula)


def at_random(formula: Expr) -> Expr:
    """`formula` with each draw as a quantile at a "uniform" leaf. Leaves with different `value` are independent."""
    return replacing_draws(_quantile)(formula)


def replacing_draws(rewrite: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return rewrite(node.with_args(args)) if node.op == "draw" else node.with_args(args)

    return Fold[Expr, Expr](visit, operands)


def _law_and_bounds(node: Expr) -> tuple[Law, Sequence[Expr]]:
    """The law of a draw, and its two bounds if it is truncated."""
    kind = LAWS[law_of(node) or ""]
    count = kind.arities()[0]
    return kind(*node.args[:count]), node.args[count:]


def _mean(node: Expr) -> Expr:
    law, bounds = _law_and_bounds(node)
    if not bounds:
        return Expr.operation("if", law.has_mean(), law.mean(), _NAN)

    def between(law: Truncatable, low: Expr, high: Expr, upper: bool) -> Expr:
        within: Expr = law.partial_mean(high, upper) - law.partial_mean(low, upper)
        chance: Expr = law.tail(high, upper) - law.tail(low, upper)
        return within / chance

    return _truncated(law, bounds, between)


def _quantile(node: Expr) -> Expr:
    share, rounding = (Expr("uniform", value=2 * node.value + n) for n in (0, 1))
    law, bounds = _law_and_bounds(node)
    law = law.for_drawing(rounding)
    if not bounds:
        return Expr.operation("if", law.is_valid(), law.quantile(share, False), _NAN)

    def between(law: Truncatable, low: Expr, high: Expr, upper: bool) -> Expr:
        first, last = law.tail(low, upper), law.tail(high, upper)
        return Expr("if", Expr("eq", first, last), _NAN, law.quantile(first + share * (last - first), upper))

    return _truncated(law, bounds, between)


def _truncated(
    law: Law, bounds: Sequence[Expr], between: Callable[[Truncatable, Expr, Expr, bool], Expr]
) -> Expr:
    """A draw's mean or quantile within `bounds`. `between` gives it from the lower tails, or from the upper ones."""
    assert isinstance(law, Truncatable)
    if law.is_discrete:
        low, high = Expr("ceil", bounds[0]), Expr("floor", bounds[1])
        value = between(law, low - ONE, high, False)
        # Only a count's lower tail is known, and this close to 1 it has no digits left.
        is_resolved = Expr("lt", law.tail(low - ONE, False), number(1 - 1e-12))
    else:
        (low, high), is_resolved = bounds, ONE
        sides = (between(law, low, high, upper) for upper in (True, False))
        value = Expr("if", Expr("lt", number(0.5), law.tail(low, False)), *sides)
    is_valid = Expr("and", Expr("and", law.is_valid(), is_resolved), Expr("lt", low, high))
    return Expr(
        "if",
        is_valid,
        Expr("min", Expr("max", value, low), high),
        Expr("if", Expr("eq", low, high), low, _NAN),
    )
