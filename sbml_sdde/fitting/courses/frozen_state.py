"""Finds the changes that time alone would still bring to a model that seems to be at rest.

The state is *frozen*: it is taken to have its present value at all times, past and future. Rates and triggers
are then functions of time only, which can be searched far ahead without a simulation.
"""

from collections.abc import Iterator
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from ...network.bounds import Range, bounding
from ...network.draws import at_their_means
from ...network.expression import COMPARISONS, TIME, ZERO, Expr, Fold, number, operands, symbol, total, walk
from ...network.numeric import Floats, StraightLine, evaluating
from ...network.system import System, for_any_values

HORIZON = 1e15
"""A change that is due after this time counts as never happening. Models switch things off with times such as 1e30.
"""
_INTERVAL_START = symbol("first time")
"""The symbol for the start of a time interval, in the formulas that bound a value over it."""
_INTERVAL_END = symbol("last time")
"""The symbol for the end of that interval."""
_INTERVALS = 512
"""How many time intervals a search starts with, and the most that it subdivides at once."""
_PIECES_PER_INTERVAL = 8
_MOST_SUBDIVISIONS = 18
_ROUNDING_FRACTION = 1e-12
"""A change of a net rate by less than this fraction of its gross flow is rounding error."""
_IMBALANCE_FRACTION = 1e-5
"""A net rate that varies even at rest must change by this fraction of its gross flow to count."""


class TimedChange(NamedTuple):
    time: float
    cause: str


class _RateOfChange(NamedTuple):
    """A variable's rate of change, through starts, completions or its rule."""

    row: int
    """The variable's index in the state."""
    net: Expr
    gross: Expr
    """The size that `net` would have if none of its terms cancelled."""


class FrozenState:
    def __init__(self, system: System, state: Floats, start: float) -> None:
        self._system, self._state = system, state
        self._by_name = dict(zip(system.states, state, strict=True))
        self._at_start = system.starting_values(start)

    def next_change(self, first: float, last: float, until: float, allowed: Floats) -> TimedChange | None:
        """The earliest change that time brings between `first` and `until`, if there is any.

        A simulation has shown that from `first` to `last` no variable moved by more than its entry in
        `allowed`.
        """
        return min(self._changes(first, last, min(until, HORIZON), allowed), default=None)

    def limit(self, formula: Expr, tolerance: float) -> float:
        """The value to which a formula converges as time goes on, or NaN if it does not."""
        values = self._at(np.geomspace(0.1 * HORIZON, HORIZON, _INTERVALS), formula)
        scale = np.nan_to_num(abs(self._at(np.geomspace(1, HORIZON, _INTERVALS), formula)), posinf=0).max()
        return (
            values[-1]
            if np.ptp(values) <= tolerance * abs(values[-1]) + _ROUNDING_FRACTION * scale
            else np.nan
        )

    def rounding_drift(self, row: int) -> float:
        """How fast rounding in the model's fastest flows could move a variable that shares a total with them."""
        sizes = abs(self._state)
        return 1e-15 * float(
            (self._gross_flows * (sizes[row] / np.maximum(sizes, sizes[row]).clip(1e-300))).max()
        )

    @cached_property
    def _gross_flows(self) -> Floats:
        rates, gross = _rates_of_change(self._system), _gross_flows(self._system)
        given = (HORIZON if leaf is TIME else self._leaf_value(leaf) for leaf in gross.given)
        flows = np.nan_to_num(np.array(gross(given), float), posinf=0)
        return np.bincount([one.row for one in rates], flows, len(self._state)).astype(float)

    def _changes(self, first: float, last: float, until: float, allowed: Floats) -> Iterator[TimedChange]:
        system = self._system
        if self._has_switched_for_good(first, until):
            return
        for name, acts in _timed_events(system):
            if time := self._time_of_departure(acts, first, until, 0.5, is_condition=True):
                yield TimedChange(time, f"event '{name}'")
        for row, net, gross in _timed_rates_of_change(system):
            flow = float(self._at(np.array(first), gross))
            # A rate may go on varying without effect, as when it acts on a species that has run out.
            is_varying = self._time_of_departure(net, first, last, _ROUNDING_FRACTION * flow)
            least = (
                max(_IMBALANCE_FRACTION * flow, allowed[row] / (last - first))
                if is_varying
                else _ROUNDING_FRACTION * flow
            )
            if time := self._time_of_departure(net, first, until, least):
                yield TimedChange(time, f"the rate of the {system.describe(system.states[row])}")

    def _has_switched_for_good(self, first: float, until: float) -> bool:
        """Whether time only enters by comparisons, none of which changes from `first` on. That is quick to see."""
        if (bounds := _bounds_of_comparisons(self._system)) is None:
            return False
        known = {_INTERVAL_START: first, _INTERVAL_END: until}
        found = bounds([known[leaf] if leaf in known else self._leaf_value(leaf) for leaf in bounds.given])
        return bool(found[::2] == found[1::2])

    def _time_of_departure(
        self, formula: Expr, first: float, last: float, least: float, *, is_condition: bool = False
    ) -> float | None:
        """A time by which the formula has left its value at `first` by more than `least`, or None if it never does.

        Interval arithmetic rules out time intervals, and the others are subdivided, so a brief pulse is found
        too. A condition that cannot be ruled out in the shortest interval holds for an instant, as `time ==
        50` does.
        """
        if last <= first:
            return None
        value, (low, high) = self._at(np.array(first), formula), _range(self._system, formula)
        edges = first + np.append(
            0, np.geomspace(min(1e-3 * abs(first), last - first), last - first, _INTERVALS)
        )
        starts, ends, found = edges[:-1], edges[1:], None
        for _ in range(_MOST_SUBDIVISIONS):
            if (differs := abs(self._at(ends, formula) - value) > least).any():
                found = float(ends[differs][0])
                if found - starts[differs][0] < 0.05 * (found - first):
                    return found
            bound = evaluating({_INTERVAL_START: starts, _INTERVAL_END: ends}, self._leaf_value)
            is_open = ~((bound(low) >= value - least) & (bound(high) <= value + least)) & (
                starts < (found or last)
            )
            if not is_open.any():
                return found
            cuts = np.linspace(
                starts[is_open][:_INTERVALS], ends[is_open][:_INTERVALS], _PIECES_PER_INTERVAL + 1, axis=1
            )
            starts, ends = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        return found or (float(ends[0]) if is_condition else None)

    def _at(self, times: Floats, formula: Expr) -> Floats:
        return np.broadcast_to(evaluating({TIME: times}, self._leaf_value)(formula), times.shape)

    def _leaf_value(self, leaf: Expr) -> float:
        return self._by_name[leaf.name] if leaf.name in self._by_name else self._at_start(leaf)


def first_time_dependence(system: System) -> str:
    """Describes, for a message, the first event or rate that depends on time. Empty if there is none."""
    events = [f"event '{name}'" for name, _ in _timed_events(system)]
    rates = [
        f"the rate of the {system.describe(system.states[one.row])}" for one in _timed_rates_of_change(system)
    ]
    return next(iter(events + rates), "")


@for_any_values
def _timed_events(system: System) -> list[tuple[str, Expr]]:
    """The events whose trigger reads the time, each with the condition that it holds and would change something."""
    found = []
    for event in system.events:
        if TIME in walk(trigger := _without_past(event.trigger)):
            effects = (
                Expr(
                    "not",
                    Expr("eq", _without_past(at_their_means(one.value) * one.scale), symbol(one.target)),
                )
                for one in event.assignments
            )
            found.append((event.id, Expr("and", trigger, reduce(partial(Expr, "or"), effects, ZERO))))
    return found


@for_any_values
def _timed_rates_of_change(system: System) -> list[_RateOfChange]:
    return [one for one in _rates_of_change(system) if TIME in walk(one.net)]


@for_any_values
def _rates_of_change(system: System) -> list[_RateOfChange]:
    terms = {(name, "rule"): [rule] for name, rule in system.rate_rules.items()}
    for channel in system.channels:
        for when, change in (("now", channel.now), ("later", channel.later)):
            for name, amount in () if channel.dwell else change:
                terms.setdefault((name, when), []).append(amount * channel.rate)
    nets = [(system.variables[symbol(name)], _without_past(total(each))) for (name, _), each in terms.items()]
    return [_RateOfChange(row, net, _without_cancellation(net)) for row, net in nets]


@for_any_values
def _bounds_of_comparisons(system: System) -> StraightLine | None:
    """The low and high bound over an interval of each comparison that reads the time. None if anything else does."""
    formulas = [
        *(acts for _, acts in _timed_events(system)),
        *(one.net for one in _timed_rates_of_change(system)),
    ]
    outside = Fold[Expr, None](lambda *_: None, lambda node: () if node.op in COMPARISONS else node.args)
    for formula in formulas:
        outside(formula)
    if TIME in outside.values:
        return None
    timed = [node for node in outside.values if node.op in COMPARISONS and TIME in walk(node)]
    return StraightLine([end for one in timed for end in _range(system, one)], lambda node: not node.args)


@for_any_values
def _gross_flows(system: System) -> StraightLine:
    return StraightLine([one.gross for one in _rates_of_change(system)], lambda node: not node.args)


@for_any_values
def _range(system: System, formula: Expr) -> Range:
    return bounding({TIME: Range(_INTERVAL_START, _INTERVAL_END)})(formula)


def _without_past(formula: Expr) -> Expr:
    """The formula with each past value replaced by the present one, which it equals in a frozen state."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return symbol(node.name) if node.op == "past" else node.with_args(args)

    return Fold[Expr, Expr](visit, operands)(formula)


def _without_cancellation(formula: Expr) -> Expr:
    """The size that a formula would have if its terms all had one sign."""

    def visit(node: Expr, sizes: list[Expr]) -> Expr:
        if node.op in ("add", "sub", "neg"):
            return total(sizes)
        if node.op in ("mul", "div"):
            return Expr(node.op, sizes[0], sizes[1] if node.op == "mul" else Expr("abs", node.args[1]))
        if node.op in ("if", "unless_zero"):
            return node.with_args([node.args[0], *sizes[1:]])
        return number(abs(node.value)) if node.op == "number" else Expr("abs", node)

    return Fold[Expr, Expr](visit, operands)(formula)
