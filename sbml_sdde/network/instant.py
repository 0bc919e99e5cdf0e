"""Reactions that SBML marks as fast, and that are so at equilibrium at every instant.

Their laws are multiplied by one huge factor. A solver for stiff equations then keeps them at equilibrium to about ten
digits, and the methods with whole molecules average them like any other fast reaction.
"""

from functools import reduce

from .calculus import gradients
from .expression import ONE, ZERO, Expr, number, substituting, symbol, total
from .starting import SPAN
from .system import System

SPEED_UP = symbol("speed-up of fast reactions")
"""The factor on their laws."""
SETTLING = 1e-8
"""The share of a run in which they reach their equilibrium."""
_RELAXATIONS = 1e11
"""About how often they relax in a run. With more, the steps after an event would be too short for the clock."""


def with_speed_up(system: System) -> System:
    """The system with a formula for `SPEED_UP`, which suits the laws' own rates at the start and the run's length."""
    if not (marked := system.network.instant):
        return system
    rows = {name: row for row, name in enumerate(system.states)}
    gradient = gradients(lambda leaf: {rows[leaf.name]: ONE} if leaf in system.variables else {})
    rates = [
        total(
            Expr("abs", gradient(one.rate).get(rows[name], ZERO) * by)
            for one in system.channels
            if one.reaction == reaction
            for name, by in one.now
        )
        for reaction in marked
    ]
    at_speed_one = [*map(substituting({SPEED_UP: ONE}), rates)]
    fastest = reduce(lambda a, b: Expr("max", a, b), at_speed_one)
    slowest = reduce(lambda a, b: Expr("min", a, b), (Expr("if", one, one, fastest) for one in at_speed_one))
    typical = Expr("pow", fastest * slowest, number(0.5)) * SPAN
    # A power of ten has no slope, so the factor does not show in sensitivities.
    factor = Expr(
        "pow", number(10), Expr("floor", Expr("log10", _RELAXATIONS / Expr("if", typical, typical, ONE)))
    )
    return system.with_initial({**system.network.initial, SPEED_UP.name: system.up_to_start(factor)})
