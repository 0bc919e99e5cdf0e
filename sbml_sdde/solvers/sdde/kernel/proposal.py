"""What a step proposes to do, and how its parts are numbered."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ....codegen.function import Index
from ....codegen.loops import Readable, Store
from ....codegen.values import Value, at_least
from ....network.expression import Expr
from ..delays.delay_line import DrawnLine, FastLine, SddeDelayLine
from ..delays.distributed_line import DistributedLine
from ..delays.initial_pending import drawn_delays
from .block_code import BlockCode
from .clock import Interval


class Drift(NamedTuple):
    """What a step would bring at the rates of one state."""

    expected: Readable
    """The firings of each channel, the growth by each rate rule, and then the completions of each delay line.

    Completions are only set where they draw fresh noise: for themselves, or for the sizes of their bursts.
    """
    stoichiometry: Mapping[Expr, Value]


class Proposal(NamedTuple):
    """The outcome of a step before the rule at zero, which `commit` then applies."""

    state: Store
    drift: Drift
    counts: Store
    """How far the step goes along each of the program's moves."""
    at_once: Store
    """By delay line, the starts that complete within this very step."""
    early: Store
    """By delay line, the starts that complete in the earlier of two steps, for a delay off the grid."""
    interval: Interval
    fast: bool
    """Whether the step was a fast one, as `Step` defines that."""
    recovers: Readable | None = None
    """By species, 1 if it relaxes so fast that it would make up for an overdraft at once.

    Firings that are withheld for such a species are carried over to the next step, and not dropped.
    """


class DelayedChannel(NamedTuple):
    """A delayed channel, with its delay line and its indices in the step's arrays."""

    line: SddeDelayLine
    number: Index
    """The channel's index among the delay lines."""
    channel: Index
    start: Index
    """The index of the channel's start among the moves. Its completion has the next."""
    process: Index | None
    """The channel's index among those that replay their noise, or None if it does not."""
    consuming: bool
    has_empty_start: bool
    """Whether a start changes no species, so that the state shows nothing of it."""


class Member(NamedTuple):
    """A state change that is `factor` times its direction."""

    factor: float
    expected: Value
    is_immediate: bool


def delayed_channels(code: BlockCode, interval: Interval, *, fast: bool = False) -> Iterator[DelayedChannel]:
    """Loops over the delayed channels, each with the kind of delay line that it needs."""
    program, items = code.program, []
    distributed, replayed = (
        {index: n for n, index in enumerate(some)} for some in (program.distributed, program.replayed)
    )
    for n, index in enumerate(program.delayed):
        kind = (
            index in distributed,
            index in program.drawn_delays,
            index in replayed,
            program.channels[index].consuming,
            not program.channels[index].now,
        )
        places = n, index, len(program.directions) + 2 * n, distributed.get(index, 0), replayed.get(index, 0)
        items.append((kind, places))
    fixed = FastLine if fast else SddeDelayLine
    for (is_distributed, is_drawn, replays, *traits), (
        number,
        channel,
        start,
        place,
        process,
    ) in code.loops.over(items):
        line: SddeDelayLine
        if is_distributed:
            line = DistributedLine(code.f, number, interval, place)
        elif is_drawn:
            line = DrawnLine(code.f, number, interval, drawn_delays(code))
        else:
            line = fixed(code.f, number, interval)
        yield DelayedChannel(line, number, channel, start, process if replays else None, *traits)


def due_for_bursts(code: BlockCode, one: DelayedChannel) -> Value:
    """The completions of a step, for the variance of their bursts.

    The noise in a delay line can make what is due negative, which a variance cannot be. So such a deficit is carried
    on until later completions make up for it, and the variances of all steps still have the right sum.
    """
    return at_least(code.deficits[one.number] + one.line.due(), 0)


def directions(code: BlockCode, drift: Drift) -> Iterator[tuple[Index, Index, Sequence[Member]]]:
    """Loops over the directions: each one's number, its first process in the full form, and its members."""
    program, process, items = code.program, 0, []
    completions = {channel: program.first_completion + n for n, channel in enumerate(program.delayed)}
    for n, direction in enumerate(program.directions):
        places = [completions[row.channel] if row.completion else row.channel for _, row in direction.members]
        items.append(
            (tuple((factor, row.is_immediate) for factor, row in direction.members), (n, process, *places))
        )
        process += len(places)
    for kind, (number, first, *found) in code.loops.over(items):
        pairs = zip(kind, found, strict=True)
        yield (
            number,
            first,
            [Member(factor, drift.expected[place], is_immediate) for (factor, is_immediate), place in pairs],
        )


def scaled(factor: float, value: Value) -> Value:
    return value if factor == 1 else value * factor


def added(terms: Sequence[Value]) -> Value:
    """The sum, without the addition of zero that `sum` alone would write into the code."""
    return sum(terms[1:], terms[0])
