"""Systems that a run derives from the model's own: with counters, further outputs, or values that differ by path."""

from collections.abc import Iterator
from dataclasses import replace

from .expression import ONE, ZERO, Expr, symbol
from .fast import Pair
from .parts import Channel, Revisions, combine, opposite
from .system import System, for_any_values


def fired(reaction: str) -> str:
    return f"fired({reaction})"


def counting(system: System, reactions: tuple[str, ...]) -> System:
    """The system with a symbol `fired(reaction)` that counts the firings of each of these reactions."""
    return _with_values_of(system, _counting(system, reactions)) if reactions else system


def reporting(system: System, formulas: tuple[tuple[str, Expr], ...]) -> System:
    """The system with a rule for each of these formulas, under the name that is paired with it."""
    return _with_values_of(system, _reporting(system, formulas)) if formulas else system


def drawing(system: System) -> System:
    """The system in which the values that each path draws are state variables."""
    return _with_values_of(system, _drawing(system))


def revised(system: System, revisions: Revisions) -> System:
    """The system for a run that resumes others, with the channels and variables that changes between them add."""
    return _with_values_of(system, _revised(system, revisions)) if any(revisions) else system


def averaging(system: System, pairs: tuple[Pair, ...]) -> System:
    """The system in which these fast pairs are at equilibrium."""
    return _with_values_of(system, _averaging(system, pairs)) if pairs else system


def unrevised(system: System) -> System:
    return _with_values_of(system, _revised(system, Revisions())) if any(system.network.revisions) else system


def _with_values_of(system: System, variant: System) -> System:
    """`variant`, which is cached for any values, with the values of `system`. Added counters start at zero."""

    def make() -> System:
        added = {name: ZERO for name in variant.network.species if name not in system.network.elements}
        return variant.with_initial({**system.network.initial, **added})

    return system.for_these_values(variant, (), make)


@for_any_values
def _revised(system: System, revisions: Revisions) -> System:
    return System(replace(system.network, revisions=revisions))


@for_any_values
def _averaging(system: System, pairs: tuple[Pair, ...]) -> System:
    return system.with_averaged(pairs)


@for_any_values
def _reporting(system: System, formulas: tuple[tuple[str, Expr], ...]) -> System:
    network = system.network
    elements = {**network.elements, **{name: f"selection '{name}'" for name, _ in formulas}}
    return System(replace(network, elements=elements, rules={**network.rules, **dict(formulas)}))


@for_any_values
def _drawing(system: System) -> System:
    return System(system.network, draws=True)


@for_any_values
def _counting(system: System, reactions: tuple[str, ...]) -> System:
    """Adds the counters as species. A species cannot be negative, so a two-way reaction gets one for each way."""
    network, channels, counters, rules = system.network, [], {}, {}
    two_way = {one.reaction for one in network.channels if one.reverse or one.unsplit}
    for whole in network.channels:
        if whole.reaction not in reactions:
            channels.append(whole)
            continue
        for channel in _directions(whole):
            name = total = fired(whole.reaction)
            if whole.reaction in two_way:
                name = f"{total} {'backwards' if channel.reverse else 'forwards'}"
                rules[total] = symbol(f"{total} forwards") - symbol(f"{total} backwards")
            counters[name], counted = ZERO, ((name, ONE),)
            # Molecules that dwell have no start in this reaction, so it counts as they leave.
            change = (
                {"later": combine(channel.later + counted)}
                if channel.dwell
                else {"now": combine(channel.now + counted)}
            )
            channels.append(replace(channel, **change))  # type: ignore[arg-type]
    return System(
        replace(
            network,
            species=(*network.species, *counters),
            channels=tuple(channels),
            elements={**network.elements, **{name: f"count '{name}'" for name in (*counters, *rules)}},
            initial={**network.initial, **counters},
            rules={**network.rules, **rules},
        )
    )


def _directions(channel: Channel) -> Iterator[Channel]:
    """The channel itself; or, if it has only a net rate, that rate's positive and negative parts as two channels."""
    if not channel.unsplit:
        yield channel
        return
    yield replace(channel, rate=Expr("max", channel.rate, ZERO))
    yield replace(channel, rate=Expr("max", -channel.rate, ZERO), now=opposite(channel.now), reverse=True)
