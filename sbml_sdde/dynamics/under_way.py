"""Warnings for runs that pass over the firings under way: a division that misses them, and a start without them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..network.delays import Fixed, delay_of
from ..network.draws import at_their_means
from ..network.expression import TIME, Expr, symbol
from ..network.forcing import Forcing
from ..network.numeric import Floats, evaluating
from ..network.parts import Assignment, Channel, Event
from ..network.starting import SIZE
from ..network.system import System, for_any_values
from ..support.errors import listing, warn
from .problem import Problem

_LARGE_AMOUNTS = np.array([1e9, 1e12])
"""Two amounts at which an assignment is tried. They are so large that rounding and added constants do not show."""


def warn_of_undivided_firings(problem: Problem) -> None:
    """Warns if an event divides a species, but not the firings that are under way to it.

    An event changes amounts only. So it divides what is under way only through a species that holds it.
    """
    missed = [
        (event, change.target, channel)
        for event, change, channel in _assignments_to_completions(problem.system)
        if _keeps_a_share(problem, change)
        and problem.delay(channel) != Fixed(0)
        and _may_find_firings(problem, event, channel)
    ]
    if missed:
        event, species, first = missed[0]
        remedy = (
            f"divide its via species '{first.via}' in the same event"
            if first.via
            else "count them in a species, with `via` on a consuming delay or with a dwell time, and divide that "
            "species in the same event"
        )
        warn(
            f"Event '{event.id}' divides '{species}', but not the firings of "
            f"{listing(dict.fromkeys(channel.reaction for *_, channel in missed))} that are under way. They all "
            f"complete afterwards, so a daughter cell gets her sister's share too. To divide them, {remedy}."
        )


@for_any_values
def _assignments_to_completions(system: System) -> list[tuple[Event, Assignment, Channel]]:
    """Each assignment to a species that a delayed channel completes into, unless its `via` is assigned with it."""

    def of(event: Event) -> Iterator[tuple[Event, Assignment, Channel]]:
        together = (one for one in system.events if (one.trigger, one.delay) == (event.trigger, event.delay))
        targets = {change.target for one in together for change in one.assignments}
        for channel in delayed:
            if channel.via not in targets:
                completed = dict(channel.later)
                yield from ((event, one, channel) for one in event.assignments if one.target in completed)

    # The system turns a `via` that any event assigns into a dwell time, so the network is asked which those are.
    counted = {one.via for one in system.network.channels if one.via}
    delayed = [
        replace(one, via=one.waits_in)
        for one in system.channels
        if one.delay and (not one.dwell or one.dwell in counted)
    ]
    return [found for event in system.events for found in of(event)] if delayed else []


def _keeps_a_share(problem: Problem, change: Assignment) -> bool:
    """Whether an assignment leaves a fixed fraction of its target on average, as `X / 2` and `binomial(X, 0.5)` do."""

    def other_value(leaf: Expr) -> float:
        """A leaf's initial value. A variable at zero counts as 0.5, since it may be a share that an event draws."""
        return problem.at_start.or_one(leaf) or 0.5 * (leaf in problem.system.variables)

    known: dict[Expr, Floats | float] = {
        TIME: problem.end,
        SIZE: problem.system_size,
        symbol(change.target): _LARGE_AMOUNTS,
    }
    shares = evaluating(known, other_value)(at_their_means(change.value * change.scale)) / _LARGE_AMOUNTS
    return bool(0 < shares[0] < 0.999) and math.isclose(shares[0], shares[1], rel_tol=1e-3)


def _may_find_firings(problem: Problem, event: Event, channel: Channel) -> bool:
    """Whether the event can act before the end, and with something under way."""
    if event.delay or problem.system.reads_state(event.trigger):
        return True
    switches = Forcing.of(
        problem.system, [event.trigger], problem.at_start, problem.start, problem.end
    ).switches
    acts_at_start = not event.initially_true and problem.at_start(event.trigger)
    within = (problem.start < switches) & (switches < problem.end) & ~np.isclose(switches, problem.start)
    return bool(within.any() or (acts_at_start and problem.history.typical_size(channel)))


def warn_of_fresh_start(system: System, start: float) -> None:
    """Warns if a run that names no history seems to carry on another, and so loses the firings under way.

    It seems so if it starts after time zero with every amount set.
    """
    if start <= 0 or system.network.history != "empty" or not system.has_new_state(start):
        return
    at_start = system.starting_values(start)
    delayed = [one for one in system.channels if one.delay and not one.waits_in]
    if names := [one.reaction for one in delayed if delay_of(one, at_start) != Fixed(0)]:
        warn(
            f"This run starts at time {start:g} from amounts that were set, with no firing of {listing(names)} under "
            "way. If it carries on an earlier run, all that was under way is lost. Give resume= that run's result; or "
            "cover the whole time in one run, with an event for any change; or count those firings in a species, with "
            '`via` or a dwell time, and set that too. If nothing is under way, give history="empty".'
        )
