"""The periods of an experiment, each of which begins by changing some values.

The changes become events of one run, so the history and the pending completions carry over to the next
period.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...dynamics.events import TIME_ROUNDING
from ...network.expression import ONE, TIME, Expr, number, substituting, symbol, walk
from ...network.numeric import evaluating
from ...network.parts import Assignment, Event, concentration
from ...network.starting import GivenSlopes, Slope, chained_slope
from ...network.system import System, for_any_values
from ...sbml.dwell import check_exits
from ...support.errors import ModelError
from ..optimise.bounds import ParameterValues

PeriodChanges = tuple[tuple[str, Expr], ...]
"""Pairs of a symbol, named as in `Model.value`, and the formula of its new value."""
_JUST_BEFORE_NEXT_PERIOD = "moment before the next period"
"""The name of an added variable, which holds a time just before the next period starts."""
_NEVER = 1e100
"""The start of the period after the last. Events can only assign finite values."""


class Period(NamedTuple):
    time: float
    changes: PeriodChanges = ()


class PeriodSchedule:
    """The periods after an experiment's first, ready to be added to a system as events.

    Their times, and the new values that depend only on parameters, become symbols. So experiments that differ
    only in those numbers share compiled code.
    """

    def __init__(self, periods: Sequence[Period], parameters: Collection[str]) -> None:
        periods = [one for one in periods if one.changes]
        self._times = [one.time for one in periods]
        self._known_formulas: dict[str, Expr] = {}

        def as_symbol(name: str, formula: Expr) -> Expr:
            if not depends_only_on(formula, parameters):
                return formula
            self._known_formulas[name] = formula
            return symbol(name)

        self._changes = tuple(
            tuple((target, as_symbol(f"{target} in period {index}", one)) for target, one in period.changes)
            for index, period in enumerate(periods)
        )

    def known_changes(self, values: ParameterValues) -> list[dict[str, Expr]]:
        """For each period, the new values that the parameters alone determine."""
        evaluate = evaluating({}, lambda leaf: values[leaf.name])
        return [
            {
                target: number(float(evaluate(self._known_formulas[one.name])))
                for target, one in changes
                if one.name in self._known_formulas
            }
            for changes in self._changes
        ]

    def added_to(self, system: System, values: ParameterValues, begin: float) -> System:
        """The system with an event for each period, and with `values` as constants. Its run starts at `begin`."""
        if not (self._changes or values):
            return system
        evaluate = evaluating({}, lambda leaf: values[leaf.name])
        constants = {
            name: number(value) for name, value in values.items() if name not in system.network.elements
        }
        for index, time in enumerate([*self._times, _NEVER]):
            constants[_start_of(index)] = number(time)
            constants[_just_before(index)] = number(max(begin, time - (TIME_ROUNDING * abs(time) or 1e-300)))
        constants[_JUST_BEFORE_NEXT_PERIOD] = constants[_just_before(0)]
        constants |= {name: number(float(evaluate(one))) for name, one in self._known_formulas.items()}
        variant = _with_events(system, self._changes, tuple(constants))
        return variant.with_initial({**system.network.initial, **constants}).suited_to_values()

    def with_slopes(
        self, system: System, values: ParameterValues, slopes: Mapping[str, Slope], given: GivenSlopes
    ) -> GivenSlopes:
        """`given`, with the slopes of the constants that `added_to` adds. `slopes` are those of the parameters."""
        if not slopes:
            return given
        evaluate = evaluating({}, lambda leaf: values[leaf.name])
        added = {name: slope for name, slope in slopes.items() if name not in system.network.elements}
        for name, formula in self._known_formulas.items():
            added[name] = chained_slope(formula, evaluate, lambda leaf: slopes.get(leaf.name, 0.0))
        return lambda name: added[name] if name in added else given(name)


def depends_only_on(formula: Expr, parameters: Collection[str]) -> bool:
    """Whether the parameters alone give the formula's value, whatever the state and the time."""
    return all(node.name in parameters for node in walk(formula) if node.op in ("symbol", "time"))


def _start_of(period: int) -> str:
    return f"start of period {period}"


def _just_before(period: int) -> str:
    return f"moment before period {period}"


@for_any_values
def _with_events(system: System, periods: tuple[PeriodChanges, ...], constants: tuple[str, ...]) -> System:
    network = system.network
    events = [_period_event(system, index, dict(changes)) for index, changes in enumerate(periods)]
    own = [_deferred_to_periods(system, one) for one in network.events] if periods else network.events
    variant = System(
        replace(
            network,
            events=(*events, *own),
            elements={**network.elements, _JUST_BEFORE_NEXT_PERIOD: _JUST_BEFORE_NEXT_PERIOD},
            initial={**network.initial, **dict.fromkeys(constants, ONE)},
        )
    )
    check_exits(variant)
    for channel in variant.channels:
        if any(map(variant.varies, channel.delay_formulas)):
            raise ModelError(
                f"A condition changes the {channel.what_it_waits} of reaction '{channel.reaction}' during an "
                "experiment. Give it one value for the whole experiment, with its pre-equilibration."
            )
    return variant


def _deferred_to_periods(system: System, event: Event) -> Event:
    """The model's event, with its clock held back while a period is due, so that it sees that period's changes."""
    if TIME not in walk(trigger := system.close(event.trigger)):
        return event
    held = substituting({TIME: symbol(_JUST_BEFORE_NEXT_PERIOD)})(trigger)
    return replace(
        event, trigger=Expr("if", Expr("le", symbol(_JUST_BEFORE_NEXT_PERIOD), TIME), held, event.trigger)
    )


def _period_event(system: System, period: int, changes: Mapping[str, Expr]) -> Event:
    """The event that starts a period.

    Unlike in SBML's events, a new concentration refers to the new volume, and a species that is not set keeps
    its concentration when its compartment changes.
    """
    network = system.network
    afterwards = substituting({symbol(target): value for target, value in changes.items()})
    kept = {
        concentration(name): symbol(concentration(name))
        for name, compartment in network.volumes.items()
        if compartment in changes and name not in network.rules
    }
    assignments = []
    for target, value in {**kept, **changes}.items():
        if (name := target.strip("[]")) != target:
            value *= afterwards(system.close(symbol(network.volumes[name])))
        assignments.append(Assignment(name, value, ONE))
    if network.events:
        assignments.append(Assignment(_JUST_BEFORE_NEXT_PERIOD, symbol(_just_before(period + 1)), ONE))
    trigger = Expr("le", symbol(_start_of(period)), TIME)
    # The event's id appears in messages, which count periods from 1 and include the experiment's first.
    return Event(
        _start_of(period + 2),
        trigger,
        tuple(assignments),
        delay=None,
        priority=number(math.inf),
        initially_true=False,
        persistent=True,
        values_from_trigger=True,
    )
