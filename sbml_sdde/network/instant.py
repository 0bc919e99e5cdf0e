"""Reactions that SBML marks as fast, and that are so at equilibrium at every instant.

Their laws are multiplied by huge factors. A solver for stiff equations then keeps them at equilibrium to many digits,
and the methods with whole molecules average them like any other fast reaction.
"""

from collections.abc import Iterable
from functools import partial, reduce

from .calculus import gradients
from .expression import ONE, ZERO, Expr, number, substituting, symbol, total
from .starting import SPAN
from .system import System, for_any_values

SETTLING = 1e-8
"""The share of a run in which they reach their equilibrium."""
_FEWEST_RELAXATIONS, _MOST_RELAXATIONS = 1e11, 1e12
"""About how often the slowest of them relaxes in a run, and the most for any.

With more, the steps after an event would be too short for the clock.
"""
_RUN_AT_REST = 1e4
"""A steady state has no run. Its factors are those for a run in which the other reactions relax this often.

Larger ones would drown its slow roots in rounding errors.
"""


def speed_up(reaction: str) -> Expr:
    """The factor on the law of one of them."""
    return symbol(f"speed_up({reaction})")


@for_any_values
def relaxations(system: System) -> dict[str, Expr]:
    """By reaction, how much one unit of its extent changes its own rate."""
    rows = {name: row for row, name in enumerate(system.states)}
    gradient = gradients(lambda leaf: {rows[leaf.name]: ONE} if leaf in system.variables else {})
    found = dict.fromkeys(system.network.reactions, ZERO)
    for one in system.channels:
        slopes = gradient(one.rate)
        found[one.reaction] += total(Expr("abs", slopes.get(rows[name], ZERO) * by) for name, by in one.now)
    return found


def with_speed_ups(system: System) -> System:
    """The system with a formula for each factor, which suits the laws' own rates, the amounts and the run's length."""
    if not (marked := system.network.instant):
        return system
    amounts, slow = (
        [*map(symbol, system.reacting)],
        [one for one in system.channels if one.reaction not in marked],
    )
    made = total(Expr("abs", one.rate) for one in slow) * SPAN
    # A law may be flat while a species is absent, so such a species counts with an amount that is typical of the model.
    typical = _or(_largest(amounts), _or(made, ONE))
    as_written = substituting(
        {speed_up(one): ONE for one in marked} | {one: _or(one, typical) for one in amounts}
    )
    rates = {name: as_written(rate) for name, rate in relaxations(system).items()}
    span = _or(SPAN, _RUN_AT_REST / _or(_largest(rates[one.reaction] for one in slow), ONE))
    counts = {one: _or(rates[one] * span, ONE) for one in marked}
    # As far as can be they share one factor, so that the faster of two rivals still gets the larger share.
    shared = _FEWEST_RELAXATIONS * _largest(1 / one for one in counts.values())
    # A power of ten has no slope, so the factors do not show in sensitivities.
    factors = {
        speed_up(one).name: Expr(
            "pow", number(10), Expr("floor", Expr("log10", Expr("min", shared, _MOST_RELAXATIONS / count)))
        )
        for one, count in counts.items()
    }
    return system.with_initial(
        {**system.network.initial, **{name: system.up_to_start(one) for name, one in factors.items()}}
    )


def _or(value: Expr, if_zero: Expr) -> Expr:
    return Expr("if", value, value, if_zero)


def _largest(values: Iterable[Expr]) -> Expr:
    return reduce(partial(Expr, "max"), values, ZERO)
