"""Letting a model come to rest. It is simulated, so that events count and an unstable state is never taken."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import SimulationError
from ..network.delays import delay_of
from ..network.expression import ZERO, Expr, number, symbol, walk
from ..network.numeric import Floats
from ..network.parts import RandomDelay
from ..network.system import System, for_any_values

_EARLY = np.append(0, np.geomspace(1e-4, 0.3, 8))
_SHARES = np.append(_EARLY, 0.999 * np.sqrt(np.linspace(0.25, 1, 32)))
"""Of a wait, at which the state is looked at. They are uneven, so that no rhythm hides between them."""
_CALM, _NEGLIGIBLE, _SHORTEST_WAIT, _MOST_WAITS = 1e-6, 1e-10, 1e3, 10


class Rest(NamedTuple):
    wait: float
    """How long it takes to get there."""
    values: Floats
    """Those of the variables, and then of any other outputs."""


def settle(system: System, span: float, run: Callable[[float, Floats, dict[str, Expr]], Floats]) -> Rest:
    """`run` takes a wait, shares of it and outputs. At rest, nothing changes in the second half of the wait."""
    outputs = {f"variable {name}": symbol(name) for name in system.states}
    wait, growth = max(10 * span, _SHORTEST_WAIT), 10
    if has_memory(system):  # Its runs cost more, and its experiment has to repeat the wait.
        wait, growth = max(span, 20 * longest_delay(system), _SHORTEST_WAIT * bool(system.events)), 4
    swing, lasting = np.inf, 0
    for _ in range(_MOST_WAITS):
        values = run(wait, _SHARES, outputs)
        states, late = values[: len(outputs)], values[: len(outputs), len(_EARLY) :]
        changes = np.ptp(late, axis=1)
        allowed = _CALM * abs(late[:, -1]) + _NEGLIGIBLE * abs(states).max(axis=1)
        if (changes <= allowed).all():
            return Rest(wait, values[:, -1])
        row = int(np.argmax(changes / (allowed + 1e-300)))
        oscillates = abs(np.diff(late[row])).sum() > 3 * changes[row]
        lasting, swing = (lasting + 1) * bool(oscillates and changes[row] > 0.8 * swing), changes[row]
        if lasting == 2:
            break
        wait *= growth
    raise SimulationError(
        f"The model does not come to rest: the {system.describe(system.states[row])} keeps "
        f"{'oscillating' if oscillates else 'changing'}. A pre-equilibration, or a measurement at time inf, needs "
        "values that give a stable steady state."
    )


def from_rest(system: System, start: float, rest: Rest) -> tuple[System, float]:
    """A system that is at rest at `start`, and when its run begins. One with a memory relives its way there."""
    if has_memory(system):
        return system, start - rest.wait
    initial = _as_numbers(system) | dict(zip(system.states, map(number, rest.values), strict=True))
    return _resting(system).with_initial(initial).suited_to_values(), start


def has_memory(system: System) -> bool:
    return bool(_lags(system))


@for_any_values
def _lags(system: System) -> list[Expr]:
    lags = [node.args[1] for node in walk(*system.network.formulas()) if node.op == "delay"]
    return lags + [
        ZERO if isinstance(one.delay, RandomDelay) else one.delay for one in system.channels if one.delay
    ]


def longest_delay(system: System) -> float:
    at_start = system.starting_values(0)
    random = [one for one in system.channels if isinstance(one.delay, RandomDelay)]
    return max([0, *map(at_start.or_one, _lags(system)), *(delay_of(one, at_start).mean for one in random)])


def _as_numbers(system: System) -> dict[str, Expr]:
    """Initial assignments are not evaluated a second time."""
    network, at_start = system.network, system.starting_values(0)
    return {
        name: formula if formula.op == "number" else number(at_start(symbol(name)))
        for name, formula in network.initial.items()
        if name not in network.rules and (formula.op == "number" or at_start.knows(symbol(name)))
    }


@for_any_values
def _resting(system: System) -> System:
    """What is true at rest has been acted on."""
    events = tuple(replace(one, initially_true=True) for one in system.network.events)
    return System(replace(system.network, initial=_as_numbers(system), events=events))
