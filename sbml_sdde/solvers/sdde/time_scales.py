"""How fast a model's variables relax, which bounds the step of an explicit scheme."""

from collections import ChainMap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...network.expression import ZERO, Expr, number, symbol
from ...network.numeric import Floats
from .integrator import Problem

_TURNOVER_WEIGHT = 2


class Fastest(NamedTuple):
    rate: float
    variable: str


def drifts(problem: Problem, *, completions: bool) -> dict[str, Expr]:
    """Each variable's rate of change, with completions left out or taken to be immediate."""
    found = dict(problem.request.system.rate_rules)
    for channel in problem.channels:
        for name, amount in channel.now + (channel.later if completions else ()):
            found[name] = found.get(name, ZERO) + amount * channel.rate
    return found


def fastest_relaxation(problem: Problem, samples: Mapping[Expr, Floats]) -> Fastest:
    """The largest diagonal entry of the Jacobian over samples of time, state and reads of the past.

    A reaction network's eigenvalues are seldom more than twice that. Secants stand in for derivatives,
    which are infinite at zero for laws such as sqrt(X).
    """
    request = problem.request
    immediate, overall = drifts(problem, completions=False), drifts(problem, completions=True)
    turnover: dict[str, Expr] = {}
    for channel in problem.channels:
        for name, amount in channel.now + channel.later:
            turnover[name] = turnover.get(name, ZERO) + Expr("abs", amount * channel.rate)
    sizes = {name: float(np.abs(samples[symbol(name)]).max()) for name in overall}
    nonzero = [size for size in sizes.values() if size] or [1 / request.system_size]

    here, fastest = request.evaluator(samples), Fastest(0.0, "")
    for name, size in sizes.items():
        variable, measures = symbol(name), [immediate.get(name, ZERO), overall[name]]
        if name in turnover and _runs_out(samples[variable]):
            # Near zero, noise overshoots unless the step is short beside births and deaths, not just their balance.
            measures.append(turnover[name] * number(_TURNOVER_WEIGHT))
        molecule = min(1 / request.system_size, 0.1 * max(nonzero)) if name in turnover else 0
        # A variable at zero has no scale yet. Only what holds on the smallest and the largest counts.
        rates = []
        for scale in [size] if size else [min(nonzero), max(nonzero)]:
            shift = max(1e-3 * scale, molecule)
            there = request.evaluator(ChainMap({variable: samples[variable] + shift}, samples))  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                slopes = [np.abs(there(drift) - here(drift)) / shift for drift in measures]
            rates.append(max(float(np.max(one, where=np.isfinite(one), initial=0)) for one in slopes))
        fastest = max(fastest, Fastest(min(rates), name))
    return fastest


def _runs_out(amounts: Floats) -> bool:
    """Whether some paths reach zero while others go on."""
    return amounts.ndim == 2 and bool(((amounts.min(axis=1) == 0) & (amounts.max(axis=1) > 0)).any())
