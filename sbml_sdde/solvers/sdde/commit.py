"""Making a proposed step the new state: as it is, or limited where it would overdraw a species."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

from ...codegen.values import INT, REAL, REALS, Value, at_least, at_most, intrinsic, is_finite, where
from ...network.parts import combine
from ..faults import Fault
from .frame import Frame
from .limiter import Limiter
from .moves import Proposal
from .noise import added, times

_INFINITY_BITS = 0x7FF << 52


def commit(frame: Frame, proposal: Proposal, step: Value, block: Value) -> None:
    def note_shortage(row: Value, lanes: Value) -> None:
        last = frame.arrays["ran_out"] + (block * frame.program.species + row)
        last[0] = where(lanes, (step + 1).to(REAL), last[0])

    def watched() -> Iterator[Value]:
        yield from proposal.state[: frame.program.species]
        yield from map(abs, proposal.state[frame.program.species :])
        yield from (abs(queue.fired) for queue in proposal.queues if not queue.channel.now)

    troubled = _any_invalid(frame, watched())
    with frame.f.either(troubled.any(), likely=False) as (trouble, all_well):
        with trouble:
            _require_finite(frame, proposal, step)
            _commit_limited(frame, proposal, troubled, note_shortage)
        with all_well:
            for row, value in enumerate(proposal.state):
                frame.state[row] = value
                frame.pause()
            with frame.f.range(0, len(proposal.moves)) as direction:
                frame.arrays["owed"][direction] = 0
            for queue in proposal.queues:
                queue.line.advance(queue.fired - queue.at_once, queue.early)


def _any_invalid(frame: Frame, values: Iterator[Value]) -> Value:
    """As unsigned integers, negative numbers, infinity and NaN all lie beyond the valid amounts."""

    def larger(worst: Value, value: Value) -> Value:
        frame.pause()
        return intrinsic("umax", worst, value.widened().bits_as(INT))

    worst = reduce(larger, values, frame.f.constant(0, REALS).bits_as(INT))
    return intrinsic("umin", worst, _INFINITY_BITS).equals(_INFINITY_BITS)


def _require_finite(frame: Frame, proposal: Proposal, step: Value) -> None:
    if frame.program.traced:
        for row, value in enumerate(proposal.state):
            frame.fail_if(~is_finite(value), step, Fault.VARIABLE, row)
    sizes = map(abs, [*proposal.state, *(queue.fired for queue in proposal.queues)])
    frame.fail_if(_any_invalid(frame, sizes), step, Fault.NOT_FINITE)


def _commit_limited(
    frame: Frame, proposal: Proposal, overdrawn: Value, note_shortage: Callable[[Value, Value], None]
) -> None:
    f, owed, directions = frame.f, frame.arrays["owed"], len(proposal.moves)
    # What starts and completes within the step is one move, so its two ends stay equal.
    channels = [queue.channel for queue in proposal.queues]
    changes = [move.change for move in proposal.moves]
    changes += [change for c in channels for change in (c.now, c.later, combine(c.now + c.later))]
    limiter = Limiter(frame, changes, proposal.stoichiometry)
    for n, (direction, move) in enumerate(zip(frame.program.directions, proposal.moves, strict=True)):
        owed[n] = share = _share_against(
            move.times, [times(c, proposal.expected(row)) for c, row in direction.members]
        )
        limiter.claim(n, move.times, takes_back=share > 0)
    for n, queue in enumerate(proposal.queues):
        for k, count in enumerate((queue.fired - queue.at_once, queue.due, queue.at_once)):
            limiter.claim(directions + 3 * n + k, count, takes_back=count < 0)
    amounts = limiter.settle(overdrawn, note_shortage)

    for row, value in enumerate(proposal.state):
        frame.state[row] = where(overdrawn, amounts[row], value) if row < frame.program.species else value
        frame.pause()
    with f.range(0, directions) as index:
        owed[index] *= limiter.withheld(index)
    for n, queue in enumerate(proposal.queues):
        start = directions + 3 * n
        withheld = limiter.withheld(start + 1)
        if not queue.channel.consuming:
            withheld = at_most(withheld, 0)
        if not queue.channel.now:
            withheld += at_most(limiter.withheld(start + 2), 0)
        scale = limiter.scales[start]
        queue.line.advance(limiter.counts[start] * scale, queue.early * scale, withheld)


def _share_against(count: Value, expected: Sequence[Value]) -> Value:
    """How far a move runs against its reactions, from 0 to 1.

    Such a move is noise taking back firings that were counted too early. Dropping what is withheld from
    it would create molecules, the more the shorter the step, so that part is owed to the next step.
    """
    net, gross = added(expected), added([abs(part) for part in expected])
    return where(gross > 0, at_least(where(count < 0, net, -net), 0) / gross, 1)
