"""Solving algebraic rules for their unknowns, so that every solver can treat them as assignments."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..support.errors import ModelError, listing
from .calculus import differentiating
from .expression import ONE, ZERO, Expr, number, substituting, walk

BRANCH = "branch of "
"""Starts the name of the constant that says which root a nonlinear rule follows."""

_NEWTON_STEPS = 70
_SMOOTH_AND_LINEAR = {"add", "sub", "mul", "div", "neg", "if"}


def match_unknowns(costs: Mapping[str, Mapping[str, float]]) -> list[str]:
    """A different unknown for each equation, at the least total cost."""
    from scipy.optimize import linear_sum_assignment

    names = list(dict.fromkeys(name for row in costs.values() for name in row))
    unmatched = 1e6
    table = [
        [row.get(name, unmatched) for name in names] + [unmatched] * len(costs) for row in costs.values()
    ]
    columns = linear_sum_assignment(np.array(table))[1]
    for where, row, column in zip(costs, table, columns, strict=True):
        if row[column] == unmatched:
            raise ModelError(
                f"The {where} has nothing left to determine: its symbols are constant or are set by reactions, "
                'events or other rules. Give the one that it should determine constant="false".'
            )
    return [names[column] for column in columns]


def slope(equation: Expr, unknown: Expr) -> Expr:
    """The partial derivative of `equation` by `unknown`."""
    return differentiating(lambda leaf: ONE if leaf is unknown else ZERO)(equation)


def solve_linear(equation: Expr, unknown: Expr) -> Expr | None:
    """The root, if the equation is linear in the unknown."""
    involved = {unknown}
    for node in walk(equation):
        if involved.intersection(node.args):
            if node.op not in _SMOOTH_AND_LINEAR or (node.op == "if" and node.args[0] in involved):
                return None
            involved.add(node)
    gradient = slope(equation, unknown)
    if gradient is ZERO or unknown in walk(gradient):
        return None
    return -substituting({unknown: ZERO})(equation) / gradient


def solve_by_newton(equation: Expr, unknown: Expr, guess: Expr, rising: Expr) -> tuple[Expr, Expr]:
    """The root as Newton's iteration written out, and whether the equation rises through that root.

    The root is NaN where the iteration does not converge, and where the answer differs from `rising`,
    since it has then jumped to another branch.
    """
    gradient = slope(equation, unknown)
    # A step grows or shrinks the unknown at most fourfold, so it only crosses zero, where laws often
    # end, by a hair. There is no comparison in it, which the solvers would take for a switch.
    reach = number(1.875) * Expr("abs", unknown) + number(1e-12) * Expr("abs", guess)
    inward = number(1.125) * unknown
    newton = equation / (gradient + number(1e-300))
    correction = Expr("max", Expr("min", newton, reach - inward), -reach - inward)
    root = step = guess
    for _ in range(_NEWTON_STEPS):
        step = substituting({unknown: root})(correction)
        root = root - step
    rises = Expr("le", ZERO, substituting({unknown: root})(gradient))
    converged = Expr("le", step * step, number(1e-18) * (root * root + number(1e-12) * guess * guess))
    trusted = Expr("and", converged, Expr("eq", rises, rising))
    return Expr("if", trusted, root, number(math.nan)), rises


def is_newton_root(node: Expr) -> bool:
    """Whether `solve_by_newton` wrote this node. Its first operand then says whether the root can be trusted."""
    return node.op == "if" and node.args[0].op == "and" and math.isnan(node.args[2].value)


def eliminate(
    equations: Mapping[str, Expr], unknowns: Sequence[Expr]
) -> tuple[dict[Expr, Expr], dict[Expr, Expr]]:
    """Solutions for the unknowns that appear linearly, and one equation for each of the rest."""
    pending, open_unknowns = dict(equations), list(unknowns)
    solutions: dict[Expr, Expr] = {}
    nonlinear: dict[Expr, Expr] = {}
    while pending:
        present = {where: [x for x in open_unknowns if x in set(walk(one))] for where, one in pending.items()}
        # A rule with one unknown goes first: substituting into it would change which root is meant.
        simplest = sorted(pending, key=lambda where: len(present[where]))
        simplest = simplest[:1] if len(present[simplest[0]]) == 1 else simplest
        linear = ((where, x, solve_linear(pending[where], x)) for where in simplest for x in present[where])
        where, unknown, solution = next((one for one in linear if one[2]), (simplest[0], ZERO, None))
        equation = pending.pop(where)
        if solution:
            solutions[unknown] = solution
            replace = substituting({unknown: solution})
            pending = {place: replace(one) for place, one in pending.items()}
        elif len(present[where]) == 1 and _is_solvable(equation, present[where][0]):
            unknown = present[where][0]
            nonlinear[unknown] = equation
        else:
            raise ModelError(
                f"The {where} cannot be solved for {listing(x.name for x in present[where] or open_unknowns)}: "
                "coupled nonlinear rules, and unknowns inside delay(), rateOf or floor, are not supported. "
                "Write it as an assignment rule."
            )
        open_unknowns.remove(unknown)
    return solutions, nonlinear


def _is_solvable(equation: Expr, unknown: Expr) -> bool:
    hidden = any(node.op in ("delay", "rate_of") and unknown in walk(node) for node in walk(equation))
    return not hidden and slope(equation, unknown) is not ZERO
