"""What a step proposes to do, and how its parts are numbered."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...codegen.function import Index
from ...codegen.loops import Store
from ...codegen.values import Value
from ...network.expression import Expr
from .delay_line import DelayLine, PlainLine
from .frame import Frame
from .spread_line import SpreadLine


@dataclass(frozen=True)
class Drift:
    """What a step would bring at the rates of one state."""

    expected: Store
    """By channel its firings, by rate rule its growth, and by delay line its completions if they are not replayed."""
    stoichiometry: Mapping[Expr, Value]


@dataclass(frozen=True)
class Proposal:
    state: Store
    drift: Drift
    counts: Store
    """How far it moves along each direction; then for each delay line, the starts and the completions."""
    due: Store
    at_once: Store
    early: Store
    """By delay line. The last two are parts of its starts."""
    plain: bool


class Queue(NamedTuple):
    """A delayed channel."""

    line: DelayLine
    number: Index
    channel: Index
    start: Index
    """Its place in the counts of a proposal."""
    process: Index | None
    """Its place among those that replay their noise."""
    consuming: bool
    unseen: bool
    """Its start changes nothing."""


class Member(NamedTuple):
    """A state change that is `factor` times its direction."""

    factor: float
    expected: Value
    delayed: bool


def queues(frame: Frame, step: Value, *, plain: bool = False) -> Iterator[Queue]:
    program = frame.program
    spread, replayed = (
        {channel: n for n, channel in enumerate(some)} for some in (program.spread, program.replayed)
    )
    items = (
        (
            (
                index in spread,
                index in replayed,
                program.channels[index].consuming,
                not program.channels[index].now,
            ),
            (n, index, len(program.directions) + 2 * n, spread.get(index, 0), replayed.get(index, 0)),
        )
        for n, index in enumerate(program.delayed)
    )
    for (is_spread, replays, consuming, unseen), (number, channel, start, place, process) in frame.loops.over(
        items
    ):
        fixed = PlainLine if plain else DelayLine
        line = SpreadLine(frame, number, place, step) if is_spread else fixed(frame, number)
        yield Queue(line, number, channel, start, process if replays else None, consuming, unseen)


def directions(frame: Frame, drift: Drift) -> Iterator[tuple[Index, Index, Sequence[Member]]]:
    """Each one's number, its first process in the full form, and its members."""
    program, process, items = frame.program, 0, []
    completions = {channel: program.first_completion + n for n, channel in enumerate(program.delayed)}
    for n, direction in enumerate(program.directions):
        places = [completions[row.channel] if row.completion else row.channel for _, row in direction.members]
        items.append(
            (tuple((factor, row.delayed) for factor, row in direction.members), (n, process, *places))
        )
        process += len(places)
    for kind, (number, first, *found) in frame.loops.over(items):
        pairs = zip(kind, found, strict=True)
        yield (
            number,
            first,
            [Member(factor, drift.expected[place], delayed) for (factor, delayed), place in pairs],
        )
