"""Dwelling species, whose molecules each leave a dwell time after they entered, unless removed at random before."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from .expression import ZERO, Expr, number, substituting, symbol, total
from .parts import Channel


class Transfer(NamedTuple):
    """The molecules that enter or leave a species with each start, or each `completion`, of one channel."""

    channel: int
    completion: bool
    molecules: Expr


class Stage(NamedTuple):
    """The molecules of a dwelling species that will leave through one channel, with the transfers that bring them."""

    channel: int
    entries: tuple[Transfer, ...]


class Dwelling(NamedTuple):
    """A dwelling species, with all that fills and empties it."""

    species: str
    stages: tuple[Stage, ...]
    """One stage for each reaction that shares this `via` species. Initial amounts and events fill the first."""
    removals: tuple[Transfer, ...]
    is_assigned: bool
    """Whether an event sets the species."""

    @property
    def is_thinned(self) -> bool:
        """Whether molecules can be taken before their dwell time is over."""
        return bool(self.removals) or self.is_assigned


def with_via_as_dwell(channels: Sequence[Channel], assigned: Collection[str]) -> tuple[Channel, ...]:
    """Splits a channel with `via` into an undelayed one into that species, and a dwell time there.

    While nothing else changes the species, all that starts completes. The channel then stays whole, which is cheaper.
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
    """The dwelling species of these channels. Their stoichiometries are numbers, or the means of bursts."""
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
                if name in exits and amount is not ZERO:
                    transfers[name].append(Transfer(index, completion, amount))

    def stage(name: str, leaving: int) -> Stage:
        entries = (one for one in transfers[name] if not _takes(one))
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
            tuple(one._replace(molecules=-one.molecules) for one in transfers[name] if _takes(one)),
            name in assigned,
        )
        for name in exits
    )


def _takes(transfer: Transfer) -> bool:
    return transfer.molecules.op == "number" and transfer.molecules.value < 0


def flow(transfers: Sequence[Transfer], rates: Sequence[Expr]) -> Expr:
    """The molecules that `transfers` move per unit of time, given the rate of each transfer."""
    return total(one.molecules * rate for one, rate in zip(transfers, rates, strict=True))


def hazard(species: str, removal: Expr, least: Expr) -> Expr:
    """The rate at which each molecule is removed, read at an amount of at least `least` to avoid 0/0."""
    return substituting({symbol(species): Expr("max", symbol(species), least)})(removal / symbol(species))
