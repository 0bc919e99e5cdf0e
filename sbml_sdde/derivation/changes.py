"""The table of state changes, and which of them share a Wiener process."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import isfinite

from ..network.delays import Fixed, delay_of
from ..network.expression import ZERO, Expr, number
from ..network.parts import Change, Channel, RandomDelay, combine
from ..support.errors import Concern, Message, listing, warn

NOISES = ("correlated", "independent")
FORMS = ("reduced", "full", "sqrt")


@dataclass(frozen=True)
class StateChange:
    channel: int
    change: Change
    delayed: bool
    """Whether it belongs to a channel with a delay."""
    completion: bool = False
    scatter: bool = False
    """Whether it stands for the scatter of a burst's size about its mean, which has noise and no drift."""

    @property
    def is_immediate(self) -> bool:
        """Whether its mean follows at once from its channel's rate."""
        return not (self.delayed or self.scatter)

    def replays(self, channels: Sequence[Channel], noise: str) -> bool:
        return not self.scatter and channels[self.channel].replays(noise)


@dataclass(frozen=True)
class Direction:
    """State changes that are multiples of one vector."""

    change: Change
    members: tuple[tuple[float, StateChange], ...]


def state_changes(channels: Sequence[Channel]) -> list[StateChange]:
    """In the paper's order: undelayed, non-consuming, then the starts and ends of consuming channels.

    The scatter of each burst comes last.
    """
    rows = [StateChange(i, c.now, c.delay is not None) for i, c in enumerate(channels) if c.now]
    rows += [StateChange(i, c.later, True, completion=True) for i, c in enumerate(channels) if c.later]
    rows.sort(key=lambda row: (row.delayed, channels[row.channel].consuming, row.completion))
    return rows + [
        StateChange(i, ((one.species, one.sd),), c.delay is not None, c.delay is not None, scatter=True)
        for i, c in enumerate(channels)
        for one in c.bursts
        if one.variance is not ZERO
    ]


def directions(changes: Iterable[StateChange], channels: Sequence[Channel]) -> list[Direction]:
    """Changes of a dwelling species stay apart, because what enters it does not undo what is taken.

    So does the scatter of a burst.
    """
    dwelling = {one.dwell for one in channels}
    groups: dict[Hashable, list[tuple[float, StateChange]]] = {}
    for row in changes:
        key, length = _normalised(row.change)
        stays_apart = row.scatter or not dwelling.isdisjoint(dict(row.change))
        groups.setdefault(row if stays_apart else key, []).append((length, row))
    return [
        Direction(group[0][1].change, tuple((length / group[0][0], row) for length, row in group))
        for group in groups.values()
    ]


def effective_channels(
    channels: Sequence[Channel], noise: str, value_of: Callable[[Expr], float]
) -> tuple[Channel, ...]:
    """The channels that the equations are built from.

    Fresh noise for a completion makes no sense without a delay, so there a zero delay is removed.
    """
    warn_of_net_rates(channels)

    def effective(channel: Channel) -> Channel:
        is_random = isinstance(channel.delay, RandomDelay)
        delay = delay_of(channel, value_of) if is_random or noise == "independent" else None
        if channel.delay is not None and delay == Fixed(0) and noise == "independent":
            return Channel(
                channel.reaction, channel.rate, combine(channel.now + channel.later), bursts=channel.bursts
            )
        if is_random and isinstance(delay, Fixed):
            return replace(channel, delay=number(delay.value))
        return channel

    return tuple(map(effective, channels))


def warn_of_net_rates(channels: Sequence[Channel]) -> None:
    if unsplit := [channel.reaction for channel in channels if channel.unsplit]:
        warn(
            Message(
                f"The reversible law of {listing(unsplit)} cannot be split into a forward and a backward rate, "
                "so its noise follows the net rate and may be too small. Write each direction as a reaction "
                'of its own; if it only runs forward, set reversible="false".',
                Concern.NET_RATE,
            )
        )


def _normalised(change: Change) -> tuple[Hashable, float]:
    if not all(amount.op == "number" and amount.value and isfinite(amount.value) for _, amount in change):
        return change, 1.0
    first = change[0][1].value
    return tuple((name, Fraction(amount.value) / Fraction(first)) for name, amount in change), first
