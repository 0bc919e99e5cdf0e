"""Random draws in formulas. A method replaces each by its mean, or by its quantile at a uniform number."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from . import laws
from .expression import ONE, ZERO, Expr, Fold, containing, number, operands

LAWS: dict[str, tuple[Callable[..., laws.Law], tuple[int, ...]]] = {
    "normal": (laws.Normal, (2, 4)),
    "uniform": (laws.Uniform, (2,)),
    "bernoulli": (laws.Bernoulli, (1,)),
    "binomial": (laws.Binomial, (2, 4)),
    "cauchy": (laws.Cauchy, (2, 4)),
    "chisquare": (laws.ChiSquare, (1, 3)),
    "exponential": (laws.Exponential, (1, 3)),
    "gamma": (laws.Gamma, (2, 4)),
    "laplace": (laws.Laplace, (2, 4)),
    "lognormal": (laws.LogNormal, (2, 4)),
    "poisson": (laws.Poisson, (1, 3)),
    "rayleigh": (laws.Rayleigh, (1, 3)),
    "weibull": (laws.Weibull, (1,)),
}
"""With how many arguments each takes. Two more are the bounds of a truncated one, which both count."""
_NAN = number(math.nan)


def draw(law: str, arguments: Sequence[Expr], serial: int) -> Expr:
    """Draws that differ in `serial` are independent."""
    return Expr("draw", *arguments, name=f"{law} draw", value=float(serial))


def law_of(node: Expr) -> str | None:
    return node.name.removesuffix(" draw") if node.op == "draw" else None


def is_random(formula: Expr) -> bool:
    return containing(lambda node: node.op in ("draw", "uniform"))(formula)


def at_their_means(formula: Expr) -> Expr:
    return replacing_draws(_mean)(formula)


def at_random(formula: Expr) -> Expr:
    """In terms of "uniform" leaves, whose values tell them apart."""
    return replacing_draws(_quantile)(formula)


def replacing_draws(rewrite: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return rewrite(node.with_args(args)) if node.op == "draw" else node.with_args(args)

    return Fold[Expr, Expr](visit, operands)


def _parts(node: Expr) -> tuple[laws.Law, Sequence[Expr]]:
    kind, (count, *_) = LAWS[law_of(node) or ""]
    return kind(*node.args[:count]), node.args[count:]


def _mean(node: Expr) -> Expr:
    law, bounds = _parts(node)
    if not bounds:
        # A solver's error may leave an amount just below zero.
        checked = replace(law, trials=ZERO) if type(law) is laws.Binomial else law
        return Expr("if", ONE if type(law) is laws.Poisson else checked.is_valid(), law.mean(), _NAN)

    def between(law: laws.Truncatable, low: Expr, high: Expr, upper: bool) -> Expr:
        return (law.moment(high, upper) - law.moment(low, upper)) / (
            law.tail(high, upper) - law.tail(low, upper)
        )

    return _truncated(law, bounds, between)


def _quantile(node: Expr) -> Expr:
    (law, bounds), (share, other) = _parts(node), (Expr("uniform", value=2 * node.value + n) for n in (0, 1))
    if type(law) is laws.Binomial:  # Rounding at random keeps the mean.
        law = replace(law, trials=Expr("floor", law.trials + other))
    if not bounds:
        return Expr("if", law.is_valid(), law.inverse(share, False), _NAN)

    def between(law: laws.Truncatable, low: Expr, high: Expr, upper: bool) -> Expr:
        first, last = law.tail(low, upper), law.tail(high, upper)
        return Expr("if", Expr("eq", first, last), _NAN, law.inverse(first + share * (last - first), upper))

    return _truncated(law, bounds, between)


def _truncated(
    law: laws.Law, bounds: Sequence[Expr], between: Callable[[laws.Truncatable, Expr, Expr, bool], Expr]
) -> Expr:
    assert isinstance(law, laws.Truncatable)
    if law.is_discrete:
        low, high = Expr("ceil", bounds[0]), Expr("floor", bounds[1])
        value = between(law, low - ONE, high, False)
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
