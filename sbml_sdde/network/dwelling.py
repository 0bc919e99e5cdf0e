"""Species whose molecules dwell: who enters them, who leaves on time, and who is taken at random."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from .expression import ZERO, Expr, number, substituting, symbol, total
from .parts import Channel


class Transfer(NamedTuple):
    """So many molecules, with each start or each completion of a channel."""

    channel: int
    completion: bool
    molecules: float


class Stage(NamedTuple):
    """The molecules that leave through one channel."""

    channel: int
    entries: tuple[Transfer, ...]


class Dwelling(NamedTuple):
    species: str
    stages: tuple[Stage, ...]
    """Reactions that share a `via` species have one each. Initial amounts and events fill the first."""
    removals: tuple[Transfer, ...]
    is_assigned: bool
    """By an event."""

    @property
    def is_thinned(self) -> bool:
        return bool(self.removals) or self.is_assigned


def with_via_as_dwell(channels: Sequence[Channel], assigned: Collection[str]) -> tuple[Channel, ...]:
    """A reaction with `via` is an undelayed one into that species, and a dwell time there.

    While nothing else changes the species, all that starts completes. So it stays one channel, which is cheaper.
    """
    counted = {one.via for one in channels if one.via}
    opened = counted & {
        *assigned,
        *(name for one in channels for name, _ in one.now + one.later if name != one.via),
    }
    entering = (
        Channel(one.reaction, one.rate, one.now, via=one.via) if one.via in opened else one
        for one in channels
    )
    leaving = (
        replace(one, rate=ZERO, now=(), via=None, dwell=one.via) for one in channels if one.via in opened
    )
    return (*entering, *leaving)


def dwellings(channels: Sequence[Channel], assigned: Collection[str]) -> tuple[Dwelling, ...]:
    """Changes of these species must be plain numbers."""
    exits: dict[str, list[int]] = {}
    for index, channel in enumerate(channels):
        if channel.dwell:
            exits.setdefault(channel.dwell, []).append(index)
    transfers: dict[str, list[Transfer]] = {name: [] for name in exits}
    for index, channel in enumerate(channels if exits else ()):
        # X => 2 X leaves X as it is but for one more, yet both of its products start afresh.
        renewed = (
            [(channel.dwell, dict(channel.later).get(channel.dwell, ZERO) + number(1))]
            if channel.dwell
            else []
        )
        for completion, change in ((False, dict(channel.now)), (True, dict([*channel.later, *renewed]))):
            for name, amount in change.items():
                if name in exits and amount.value:
                    transfers[name].append(Transfer(index, completion, amount.value))

    def stage(name: str, leaving: int) -> Stage:
        entries = (one for one in transfers[name] if one.molecules > 0)
        is_shared, reaction = (
            len({channels[one].reaction for one in exits[name]}) > 1,
            channels[leaving].reaction,
        )
        if channels[leaving].is_retired:
            return Stage(leaving, ())
        return Stage(
            leaving,
            tuple(one for one in entries if not is_shared or channels[one.channel].reaction == reaction),
        )

    return tuple(
        Dwelling(
            name,
            tuple(stage(name, leaving) for leaving in exits[name]),
            tuple(one._replace(molecules=-one.molecules) for one in transfers[name] if one.molecules < 0),
            name in assigned,
        )
        for name in exits
    )


def flow(transfers: Sequence[Transfer], rates: Sequence[Expr]) -> Expr:
    """Molecules per unit of time, given the rate of each."""
    return total(number(one.molecules) * rate for one, rate in zip(transfers, rates, strict=True))


def hazard(species: str, removal: Expr, least: Expr) -> Expr:
    """The rate at which each molecule is taken. It is read at an amount of `least` or more, where it has a value."""
    return substituting({symbol(species): Expr("max", symbol(species), least)})(removal / symbol(species))
