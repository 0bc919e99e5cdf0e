"""What a model consists of.

In formulas a species' id is its amount, `[id]` its concentration, a reaction's id its rate, and
`reaction.id` a local parameter.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .expression import ZERO, Expr, number

Change = tuple[tuple[str, Expr], ...]
"""How much of each species one firing adds. Species that do not change are left out."""


def concentration(species: str) -> str:
    return f"[{species}]"


def combine(terms: Iterable[tuple[str, Expr]]) -> Change:
    """The `Change` that sums these terms by species."""
    sums: dict[str, Expr] = {}
    for species, amount in terms:
        sums[species] = sums.get(species, ZERO) + amount
    return tuple((species, sums[species]) for species in sorted(sums) if sums[species] is not ZERO)


def opposite(change: Change) -> Change:
    return tuple((species, -amount) for species, amount in change)


class Sides(NamedTuple):
    """The species of a reaction as it is written, boundary species too, but for those on both sides."""

    reactants: frozenset[str]
    products: frozenset[str]


@dataclass(frozen=True)
class RandomDelay:
    distribution: str
    parameters: tuple[tuple[str, Expr], ...]


@dataclass(frozen=True)
class Burst:
    """A random number of molecules of one species, which each firing makes as it completes."""

    species: str
    size: Expr
    """A formula of constants and draws."""
    mean: Expr
    variance: Expr

    @property
    def sd(self) -> Expr:
        variance = self.variance
        return (
            number(math.sqrt(variance.value))
            if variance.op == "number" and variance.value >= 0
            else Expr("pow", variance, number(0.5))
        )

    def size_in(self, channel: "Channel") -> str:
        return burst_size_in_words(self.species, channel.reaction)


def burst_size_in_words(species: str, reaction: str) -> str:
    """How a message begins that is about the size of a burst."""
    return f"The size of the burst of '{species}' in reaction '{reaction}'"


@dataclass(frozen=True)
class Channel:
    """One direction of a reaction: it fires at `rate`, and changes the state `now` and `later`."""

    reaction: str
    rate: Expr
    now: Change
    later: Change = ()
    delay: Expr | RandomDelay | None = None
    consuming: bool = False
    reverse: bool = False
    unsplit: bool = False
    """The reaction is reversible, but `rate` is the net rate: its two directions could not be told apart."""
    via: str | None = None
    """The species that counts the firings under way. Its changes are included in `now` and `later`."""
    dwell: str | None = None
    """The species whose molecules leave by this channel, a `delay` after entering. The channel then has no rate."""
    since: float = -math.inf
    until: float = math.inf
    """If a resumed run has changed the delay, this channel has only the firings that start between these times."""
    bursts: tuple[Burst, ...] = ()
    """Their means are included in `later`, or without a delay in `now`."""

    def mapped(self, rewrite: Callable[[Expr], Expr]) -> "Channel":
        """The channel with each of its formulas rewritten."""

        def of_all(named: Change) -> Change:
            return tuple((name, rewrite(formula)) for name, formula in named)

        delay = self.delay
        return replace(
            self,
            rate=rewrite(self.rate),
            now=of_all(self.now),
            later=of_all(self.later),
            delay=replace(delay, parameters=of_all(delay.parameters))
            if isinstance(delay, RandomDelay)
            else delay and rewrite(delay),
            bursts=tuple(
                Burst(one.species, *map(rewrite, (one.size, one.mean, one.variance))) for one in self.bursts
            ),
        )

    @property
    def label(self) -> str:
        """A name that no other channel with a delay has."""
        return self.reaction if self.since == -math.inf else f"{self.reaction} since {self.since!r}"

    @property
    def is_retired(self) -> bool:
        """Whether the channel starts nothing any more, and only lets earlier firings complete."""
        return self.until < math.inf

    @property
    def waits_in(self) -> str | None:
        """The species that holds the channel's pending completions, if there is one."""
        return (self.via or self.dwell) if self.delay else None

    @property
    def what_it_waits(self) -> str:
        """What messages call the channel's delay."""
        return "dwell time" if self.dwell else "delay"

    @property
    def stoichiometries(self) -> list[Expr]:
        """The amounts by which a firing changes its species, now and later; and the SDs of its bursts."""
        return [*(amount for _, amount in self.now + self.later), *(one.sd for one in self.bursts)]

    @property
    def delay_formulas(self) -> list[Expr]:
        if isinstance(self.delay, RandomDelay):
            return [formula for _, formula in self.delay.parameters]
        return [self.delay] if self.delay else []

    def replays(self, noise: str) -> bool:
        """Whether its completions share the noise of its starts.

        Starts that change nothing and complete at random times are a Poisson process of their own.
        """
        unseen = isinstance(self.delay, RandomDelay) and not self.now
        return bool(self.dwell) or (self.delay is not None and noise == "correlated" and not unseen)


class Generation(NamedTuple):
    """The firings of a reaction that start while its delay stays the same."""

    reaction: str
    delay: Expr | RandomDelay
    since: float
    until: float


class Revisions(NamedTuple):
    """How the changes between resumed runs shape the network of the latest."""

    varying: tuple[str, ...] = ()
    """The changed constants whose earlier values are still needed: by `delay()`, or in the deterministic solver by
    the rate of a delayed reaction. They become state variables, so that they have a past.
    """
    generations: tuple[Generation, ...] = ()
    """For each reaction whose delay has changed: its present generation, then those with firings still under way."""


@dataclass(frozen=True)
class Assignment:
    """Sets `target` to `value` times `scale`. The scale is always read when the event executes."""

    target: str
    value: Expr
    scale: Expr


@dataclass(frozen=True)
class Event:
    id: str
    trigger: Expr
    assignments: tuple[Assignment, ...]
    delay: Expr | None
    priority: Expr | None
    initially_true: bool
    persistent: bool
    values_from_trigger: bool

    def mapped(self, rewrite: Callable[[Expr], Expr]) -> "Event":
        """The event with each of its formulas rewritten."""
        return replace(
            self,
            trigger=rewrite(self.trigger),
            delay=self.delay and rewrite(self.delay),
            priority=self.priority and rewrite(self.priority),
            assignments=tuple(
                Assignment(a.target, rewrite(a.value), rewrite(a.scale)) for a in self.assignments
            ),
        )


@dataclass(frozen=True)
class Network:
    """A model as it was read: its symbols, channels, rules and events. `System` is the form that solvers use."""

    id: str
    species: tuple[str, ...]
    compartments: tuple[str, ...]
    reactions: tuple[str, ...]
    channels: tuple[Channel, ...]
    elements: Mapping[str, str]
    """Every symbol, with how messages name it: "parameter 'k'"."""
    initial: Mapping[str, Expr]
    """Formulas that hold up to the start. There they take precedence over `rules`."""
    rules: Mapping[str, Expr]
    rate_rules: Mapping[str, Expr]
    events: tuple[Event, ...]
    history: str
    system_size: float | str
    molecules_per_unit: float | str
    """The molecules in a unit of amount by the declared units; or the reason why those do not say."""
    settable: frozenset[str] = field(default=frozenset(), compare=False)
    """The symbols for which another initial value changes nothing else here."""
    draws: Mapping[str, Expr] = field(default_factory=dict)
    """By name, the random draws that `initial` uses. In `initial` each is a symbol, whose value is the draw's mean."""
    volumes: Mapping[str, str] = field(default_factory=dict, compare=False)
    """For the species whose id means a concentration in SBML's formulas, the compartment."""
    litres_per_unit: Mapping[str, float | None] = field(default_factory=dict)
    """For each compartment that is a volume, the litres in its unit. None if the declared units do not say."""
    irreversible: Mapping[str, Sides] = field(default_factory=dict, compare=False)
    """The reactions that are marked irreversible, each with its reactants and products."""
    instant: tuple[str, ...] = ()
    """The reactions that SBML marks as fast. Their channels' rates include the factors of `network.instant`."""
    revisions: Revisions = field(default_factory=Revisions)

    def compartment_size(self, name: str) -> Expr:
        """What divides the amount of a species to give its concentration. For any other symbol it is 1."""
        rule = self.rules.get(concentration(name))
        return rule.args[1] if rule and rule.op == "div" else number(1)

    def formulas(self) -> list[Expr]:
        passive = [*self.initial.values(), *self.rules.values()]
        return passive + active_formulas(self.channels, self.rate_rules, self.events)


def active_formulas(
    channels: Iterable[Channel], rate_rules: Mapping[str, Expr], events: Iterable[Event]
) -> list[Expr]:
    """The formulas that change the state."""
    found = list(rate_rules.values())
    for channel in channels:
        found += [channel.rate, *channel.stoichiometries]
    for event in events:
        found += [event.trigger, event.delay or ZERO, event.priority or ZERO]
        found += [part for one in event.assignments for part in (one.value, one.scale)]
    return found
