"""Posing the problem of a run that resumes another: what may differ between them, and what the paths make of that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..codegen.state import State
from ..dynamics.history import History, HistoryOption
from ..dynamics.past import require_kept_past
from ..dynamics.problem import VARIABLES, Problem, Resumed
from ..dynamics.variation import has_drawn_delay
from ..model.model import Model, system_of
from ..network.delays import Fixed, delay_of
from ..network.expression import Expr, Fold, number, symbol, walk
from ..network.numeric import Floats
from ..network.parts import Channel, Generation, Network, RandomDelay, Revisions
from ..network.system import System
from ..network.variants import revised
from ..support.errors import ModelError, listing, quietly, warn
from .options import pose_for_system


class Lineage(NamedTuple):
    """How a chain of runs has come to its present end, apart from the state of its paths."""

    first: Model
    origin: float
    history: HistoryOption | None
    latest: Model
    revisions: Revisions = Revisions()
    set_anew: tuple[str, ...] = ()
    """The symbols that the user has given a value for the latest run, as opposed to those that follow from others."""


class Ending(NamedTuple):
    """All that a later run needs in order to resume this one."""

    lineage: Lineage
    state: State
    amounts: Mapping[str, float] = {}
    """New values for variables that have an equation. Only a single deterministic or exact path can take them."""


class _Values:
    """A model's values at the *origin*, the time at which the first run of a chain started."""

    def __init__(self, model: Model, origin: float) -> None:
        self.system = system_of(model)
        self.at_start = self.system.starting_values(origin)

    def differ(self, other: "_Values") -> list[str]:
        """The symbols with an initial value that differs between the two."""

        def differs(name: str) -> bool:
            ours, theirs = (one.at_start.or_one(symbol(name)) for one in (self, other))
            return ours != theirs and not (math.isnan(ours) and math.isnan(theirs))

        network = self.system.network
        return [name for name in network.elements if name not in network.rules and differs(name)]

    def set_since(self, other: "_Values") -> tuple[str, ...]:
        """The symbols that the user has set since the `other` model, even if to the values that they had there."""
        ours, theirs, given = (
            self.system.network.initial,
            other.system.network.initial,
            self.system.given - other.system.given,
        )

        def is_rewritten(name: str) -> bool:
            """A new formula for the same value does not count, since a RoadRunner object puts numbers for formulas."""
            values = (one.at_start.or_one(symbol(name)) for one in (self, other))
            return ours[name] is not theirs.get(name) and not math.isclose(*values)

        names = (name for name in ours if name in given or is_rewritten(name))
        return tuple(dict.fromkeys(name.strip("[]") for name in names))

    def in_numbers(self, formula: Expr) -> Expr:
        """The formula with each part replaced by its value at the origin. Values that paths draw stay symbols."""
        system, network = self.system, self.system.network

        def operands(node: Expr) -> Sequence[Expr]:
            meaning = network.initial.get(node.name) if node.op == "symbol" else None
            if not system.is_random(node) or node.name in system.states:
                return ()
            is_derived = meaning and not any(one.name in network.draws for one in walk(meaning))
            return (system.close(meaning),) if meaning and is_derived else node.args

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if not system.is_random(node):
                return number(self.at_start(node))
            return args[0] if node.op == "symbol" and args else node.with_args(args)

        return Fold[Expr, Expr](visit, operands)(formula)

    def delay(self, channel: Channel) -> Expr | RandomDelay:
        if isinstance(delay := channel.delay, RandomDelay):
            return replace(
                delay, parameters=tuple((name, self.in_numbers(one)) for name, one in delay.parameters)
            )
        assert delay
        return self.in_numbers(delay)

    def derived_from_draws(self, names: Iterable[str]) -> dict[str, Expr]:
        """Among these symbols, the constants that a path can compute anew from the constants that it has drawn."""
        system = self.system
        formulas = {name: self.in_numbers(symbol(name)) for name in names if name in system.random}
        return {
            name: one for name, one in formulas.items() if one is not symbol(name) and not system.varies(one)
        }


def continued(lineage: Lineage, model: Model, start: float, *, is_mean_field: bool) -> Lineage:
    """The lineage after a run of `model` from `start` on. Raises `ModelError` unless only values and delays differ."""
    before, now = _Values(lineage.latest, lineage.origin), _Values(model, lineage.origin)
    _require_same_network(before.system.network, now.system.network)
    system, changed = now.system, now.differ(before)
    _require_same_delayed_amounts(system, changed)
    set_anew = now.set_since(before)
    _warn_of_unused_values(now, changed, set_anew, is_mean_field=is_mean_field)
    # The deterministic solver finds the completions of a fixed delay by reading their rate as it was.
    rates = [one.rate for one in system.channels if is_mean_field and one.delay and not one.dwell]
    looked_back_on = system.read_as_they_were(rates).difference(system.states, system.random)
    varying = tuple(sorted({*lineage.revisions.varying, *looked_back_on.intersection(changed)}))
    generations: list[Generation] = []
    for old, new in zip(before.system.channels, system.channels, strict=True):
        if new.delay:
            own = [one for one in lineage.revisions.generations if one.reaction == new.reaction]
            present, *retired = own or [Generation(new.reaction, before.delay(old), -math.inf, math.inf)]
            if (delay := now.delay(new)) != present.delay:
                present, retired = (
                    Generation(new.reaction, delay, start, math.inf),
                    [present._replace(until=start), *retired],
                )
            # Solvers need a constant delay. So a delay whose formula reads a constant that has become a variable
            # gets a generation too, which holds the delay as a number.
            if own or retired or any(node.name in varying for node in walk(*new.delay_formulas)):
                generations += [present, *(one for one in retired if _may_be_under_way(one, new, now, start))]
    return lineage._replace(latest=model, revisions=Revisions(varying, tuple(generations)), set_anew=set_anew)


def pose_resumed(
    earlier: Ending,
    lineage: Lineage,
    times: Floats,
    *,
    history: HistoryOption | None,
    **options: Any,
) -> Problem:
    """The problem for a run that resumes the `earlier` one.

    `lineage` is what `continued` made of the earlier lineage. `options` are those of `pose_problem`.
    """
    origin, state = lineage.origin, earlier.state
    first, before, now = (
        _Values(one, origin) for one in (lineage.first, earlier.lineage.latest, lineage.latest)
    )
    system, changed = revised(now.system, lineage.revisions), now.differ(before)
    # A parameter that events assign keeps the value that each path has reached, unless the user has set it.
    settable = {*system.states}.difference(system.reacting, system.rate_rules, system.random)
    new = settable.intersection([*lineage.set_anew, *{*lineage.revisions.varying}.intersection(changed)])
    new_values = {name: now.at_start(symbol(name)) for name in sorted(new)} | dict(earlier.amounts)
    system = _with_first_past(system, first, now)
    with quietly():
        past = History(first.system, origin, first.system.network.history if history is None else history)
    is_changed = bool(changed or new_values) or lineage.revisions != earlier.lineage.revisions
    problem = pose_for_system(system, origin, times, past, **options)
    problem = replace(
        problem,
        start=state.time,
        resumed=Resumed(origin, state, new_values, now.derived_from_draws(changed), is_changed),
        hands_over=True,
    )
    if lacking := [
        name for name in problem.system.states if name not in (*state.shared[VARIABLES], *new_values)
    ]:
        raise ModelError(f"The paths have not counted {listing(lacking)}. Select it in the first run too.")
    require_kept_past(problem)
    return problem


def _with_first_past(system: System, first: _Values, now: _Values) -> System:
    """The system with the first run's initial values for its variables.

    In a resumed run those only say what `delay()` finds before the origin, and that must not change.
    """
    kept = [name for name in system.states if name not in system.random]
    initial = {
        name: first.system.network.initial[name]
        if system.has_past(name)
        else number(first.at_start(symbol(name)))
        for name in kept
        if first.system.network.initial.get(name) is not system.network.initial.get(name)
        or first.at_start.or_one(symbol(name)) != now.at_start.or_one(symbol(name))
    }
    if not initial:
        return system
    # Computed constants are frozen at their new values, or they would follow the first run's initial values.
    computed = {
        name: number(now.at_start(symbol(name)))
        for name, formula in system.network.initial.items()
        if formula.op != "number"
        and name not in (*system.states, *system.random, *system.network.rules)
        and not system.has_past(name)
        and now.at_start.knows(symbol(name))
    }
    return system.with_initial({**system.network.initial, **computed, **initial})


def _may_be_under_way(generation: Generation, channel: Channel, values: _Values, start: float) -> bool:
    channel = replace(channel, delay=generation.delay)
    if has_drawn_delay(values.system, channel):
        return True
    delay = delay_of(channel, values.at_start)
    return delay != Fixed(0) and generation.until + delay.reach * (1 + 1e-9) >= start


def _require_same_network(before: Network, now: Network) -> None:
    for option in ("history", "system_size"):
        if getattr(before, option) != getattr(now, option):
            raise ModelError(
                f"A resumed run must keep the {option} of the earlier model. Leave out `with_options`."
            )

    def parts(network: Network) -> Mapping[str, Mapping[Any, Any]]:
        channels = {
            (one.reaction, one.reverse): replace(one, delay=one.delay and number(0))
            for one in network.channels
        }
        return {
            "symbol": dict.fromkeys(network.elements),
            "reaction": {
                name: [one for (own, _), one in channels.items() if own == name] for name in network.reactions
            },
            "rule for": network.rules,
            "rate rule for": network.rate_rules,
            "event": {one.id: one for one in network.events},
            "variation": dict.fromkeys(network.draws),
        }

    for (kind, old), new in zip(parts(before).items(), parts(now).values(), strict=True):
        if old != new:
            name = next(
                name for name in (*old, *new) if name not in old or name not in new or old[name] != new[name]
            )
            raise ModelError(
                f"The paths to resume are of another network: it differs from this model in the {kind} '{name}'. Only "
                "values and the lengths of delays may change between runs. Give the first run the same reactions, "
                "rules and events, with a rate or a trigger that keeps them idle."
            )


def _require_same_delayed_amounts(system: System, changed: Sequence[str]) -> None:
    """Raises `ModelError` if a changed constant sets a stoichiometry of a delayed reaction.

    Queues hold times and no amounts, so a firing under way would take the old amount and give the new one.
    """
    for channel in (one for one in system.channels if one.delay):
        read = {node.name for node in walk(*channel.stoichiometries)}
        if found := [name for name in changed if name in read]:
            raise ModelError(
                f"A resumed run cannot change {listing(found)}, because it sets a stoichiometry of the delayed "
                f"reaction '{channel.reaction}', whose firings may be under way. Give both runs one reaction for "
                "each stoichiometry, and switch between their rates."
            )


def _warn_of_unused_values(
    now: _Values, changed: list[str], set_anew: Sequence[str], *, is_mean_field: bool
) -> None:
    """Warns of new values that resumed paths ignore, and of amounts that change with a compartment's size.

    An initial amount that only follows from a changed constant is no wish to set that amount, and brings no warning.
    """
    system, network = now.system, now.system.network
    moving = {*system.reacting, *system.rate_rules}
    unused = [name for name in set_anew if name in moving]
    if not is_mean_field:
        drawn = [name for name in changed if name in system.random and name not in moving]
        unused += [name for name in drawn if name not in now.derived_from_draws(drawn)]
    if unused:
        warn(
            f"The new value of {listing(unused)} is not used, because each path goes on from its own. To set it at "
            "this time, give both runs an event."
        )
    constant = (
        name for name in changed if name in network.species and name not in (*system.states, *set_anew)
    )
    resized = {*network.compartments}.intersection(changed)
    if swollen := [
        name for name in constant if any(one.name in resized for one in walk(network.initial[name]))
    ]:
        warn(
            f"The amount of {listing(swollen)} changes with the size of {listing(sorted(resized))}, because the model "
            "fixes its concentration. All other amounts stay. To keep this one too, set its amount in the new model."
        )
