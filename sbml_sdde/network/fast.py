"""Fast reactions as a structure: which complexes they form, and what is left of a network when they are averaged.

A *pair* is a reversible step, given by the change that one of its directions makes. Pairs are taken one after
another. Each turns into a *binding*: one species, the complex, that falls apart into others. An isomer is a complex
with one part. To *collapse* a state is to take every complex apart, which leaves the conserved totals in the species
that are no complex. Those are the *roots*.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from .expression import number, walk
from .numeric import Floats
from .parts import Change, Channel, combine

Pair = tuple[tuple[str, int], ...]
"""A change in whole molecules, in the order of the species' ids."""
_Step = TypeVar("_Step")
_Count = TypeVar("_Count", float, Floats)


class Binding(NamedTuple):
    """A complex and its parts, with all channels that form or split it once the earlier complexes are taken apart."""

    complex: str
    parts: Pair
    forming: tuple[Channel, ...]
    splitting: tuple[Channel, ...]
    pairs: tuple[Pair, ...]
    """The pairs among those channels. The first is the one from which the binding was made."""

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.forming + self.splitting


@dataclass(frozen=True)
class Subnetwork:
    """Bindings that share species, and so have one joint equilibrium. Each is averaged within those after it."""

    bindings: tuple[Binding, ...]

    @cached_property
    def species(self) -> tuple[str, ...]:
        """The roots, and then the complexes."""
        return *self.roots, *(one.complex for one in self.bindings)

    @cached_property
    def roots(self) -> tuple[str, ...]:
        complexes = {one.complex for one in self.bindings}
        return tuple({part: 0 for one in self.bindings for part, _ in one.parts if part not in complexes})

    def totals(self, counts: Mapping[str, _Count]) -> dict[str, _Count]:
        """The `counts` of its species, with the molecules in each complex added to those of its parts."""
        totals = {name: counts[name] for name in self.species}
        for one in self.bindings:
            totals |= {part: totals[part] + each * totals[one.complex] for part, each in one.parts}
        return totals


def whole_change(channel: Channel) -> Pair | None:
    """What a channel changes, if it could be one direction of a pair: at once, and by plain whole numbers."""
    if channel.delay or channel.bursts or channel.unsplit or channel.via or not channel.now:
        return None
    if not all(amount.op == "number" and amount.value.is_integer() for _, amount in channel.now):
        return None
    return tuple(sorted((name, int(amount.value)) for name, amount in channel.now))


def reverse_of(change: Pair) -> Pair:
    return tuple((name, -by) for name, by in change)


def pairs_in(channels: Iterable[Channel]) -> list[Pair]:
    """The reversible steps that turn some species into others, each given by one of its directions."""
    changes = dict.fromkeys(filter(None, map(whole_change, channels)))
    return [
        one
        for one in changes
        if one[0][1] < 0 and reverse_of(one) in changes and any(by > 0 for _, by in one)
    ]


def modifiers_of(channel: Channel) -> set[str]:
    """The symbols that a channel's rate reads, and that the channel does not change."""
    return {node.name for node in walk(channel.rate) if node.op == "symbol"} - dict(channel.now).keys()


def subnetworks(channels: Sequence[Channel], pairs: Sequence[Pair]) -> tuple[Subnetwork, ...]:
    """The subnetworks of these pairs, in whose order the bindings are made. A pair that gives none is left out."""
    bindings, waiting = list[Binding](), [*pairs]
    while found := next(filter(None, (_binding(channels, pair, pairs, bindings) for pair in waiting)), None):
        bindings.append(found)
        waiting = [pair for pair in waiting if pair not in found.pairs]
    fast = {name for one in bindings for name in (one.complex, *dict(one.parts))}

    def species_of(one: Binding) -> set[str]:
        return {one.complex, *dict(one.parts), *(fast & set().union(*map(modifiers_of, one.channels)))}

    return tuple(Subnetwork(tuple(members)) for members in linked_groups(bindings, species_of))


def linked_groups(steps: Sequence[_Step], species_of: Callable[[_Step], set[str]]) -> list[list[_Step]]:
    """The pairs or bindings in groups that share no species. Within a group they keep their order."""
    groups, species = list[set[str]](), [*map(species_of, steps)]
    for own in species:
        joined = own.union(*(group for group in groups if group & own))
        groups = [*(group for group in groups if not group & own), joined]
    return [[one for one, own in zip(steps, species, strict=True) if own <= group] for group in groups]


def _binding(
    channels: Sequence[Channel], pair: Pair, pairs: Sequence[Pair], earlier: Sequence[Binding]
) -> Binding | None:
    """The binding that a pair becomes after the `earlier` ones, if it can be averaged around them."""
    change, in_bursts = _collapsed_whole(pair, earlier), {one.species for c in channels for one in c.bursts}
    # An earlier binding takes the later ones' species as fixed, which is wrong for a modifier that flickers as fast.
    if (
        not dict(pair)
        .keys()
        .isdisjoint(name for one in earlier for c in one.channels for name in modifiers_of(c))
    ):
        return None
    for forming in (change, reverse_of(change)):
        made, parts = (
            [one for one in forming if one[1] > 0],
            reverse_of(tuple(one for one in forming if one[1] < 0)),
        )
        if len(made) != 1 or made[0][1] != 1 or not parts or made[0][0] in in_bursts:
            continue
        by_change: dict[Pair, list[Channel]] = {}
        for channel in channels:
            if own := whole_change(channel):
                by_change.setdefault(_collapsed_whole(own, earlier), []).append(channel)
        own_pairs = [one for one in pairs if _collapsed_whole(one, earlier) in (change, reverse_of(change))]
        binding = Binding(
            made[0][0],
            parts,
            tuple(by_change[forming]),
            tuple(by_change[reverse_of(forming)]),
            (pair, *(one for one in own_pairs if one != pair)),
        )
        others = [one for one in channels if one not in binding.channels and collapsed(one.now, earlier)]
        # A further channel between the same states would shift their equilibrium, and has no place in it.
        if all(one.delay or collapsed(one.now, [*earlier, binding]) for one in others):
            return binding
    return None


def collapsed(change: Change, bindings: Iterable[Binding]) -> Change:
    """The change in the totals."""
    for one in bindings:
        if amount := dict(change).get(one.complex):
            parts = ((part, amount * number(count)) for part, count in one.parts)
            change = combine([*(term for term in change if term[0] != one.complex), *parts])
    return change


def _collapsed_whole(change: Pair, bindings: Iterable[Binding]) -> Pair:
    formulas = collapsed(tuple((name, number(by)) for name, by in change), bindings)
    return tuple((name, int(amount.value)) for name, amount in formulas)


def bindings_in(fast: Iterable[Subnetwork]) -> list[Binding]:
    return [one for subnetwork in fast for one in subnetwork.bindings]


def reactions_of(bindings: Iterable[Binding]) -> list[str]:
    return [*dict.fromkeys(channel.reaction for one in bindings for channel in one.channels)]


def slow_channels(channels: Iterable[Channel], fast: Sequence[Subnetwork]) -> dict[Channel, Channel]:
    """Each channel that is not averaged, and its twin that changes the totals."""
    bindings = bindings_in(fast)
    averaged = {channel for one in bindings for channel in one.channels}
    return {
        one: replace(one, now=collapsed(one.now, bindings), later=collapsed(one.later, bindings))
        for one in channels
        if one not in averaged
    }
