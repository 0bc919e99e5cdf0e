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
    typical = max(sizes.values(), default=0) or 1 / request.system_size

    here, fastest = request.evaluator(samples), Fastest(0.0, "")
    for name, size in sizes.items():
        shift = 1e-3 * (size or typical)
        if name in request.system.reacting:
            shift = max(shift, min(1 / request.system_size, 0.1 * typical))
        there = request.evaluator(ChainMap({symbol(name): samples[symbol(name)] + shift}, samples))  # type: ignore[arg-type]
        measures = [immediate.get(name, ZERO), overall[name]]
        if name in turnover and _runs_out(samples[symbol(name)]):
            # Near zero, noise overshoots unless the step is short beside births and deaths, not just their balance.
            measures.append(turnover[name] * number(_TURNOVER_WEIGHT))
        for drift in measures:
            with np.errstate(all="ignore"):
                slopes = np.abs(there(drift) - here(drift)) / shift
            fastest = max(fastest, Fastest(float(np.max(slopes, where=np.isfinite(slopes), initial=0)), name))
    return fastest


def _runs_out(amounts: Floats) -> bool:
    """Whether some paths reach zero while others go on."""
    return amounts.ndim == 2 and bool(((amounts.min(axis=1) == 0) & (amounts.max(axis=1) > 0)).any())
