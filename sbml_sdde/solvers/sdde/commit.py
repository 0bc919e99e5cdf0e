"""Making a proposed step the new state: as it is, or limited where it would overdraw a species."""

from collections.abc import Sequence

from ...codegen.values import INT, INTS, REAL, REALS, Value, at_least, at_most, is_finite, where
from ...network.parts import combine
from ..faults import Fault
from .frame import Frame
from .limiter import Limiter
from .moves import Proposal, directions, queues
from .noise import added, times


def commit_if_valid(frame: Frame, proposal: Proposal, step: Value) -> Value:
    """For a plain step. Returns whether it was."""
    valid = ~_troubled(frame, proposal, step).any()
    with frame.f.when(valid, likely=True):
        _commit_whole(frame, proposal, step)
    return valid


def commit(frame: Frame, proposal: Proposal, step: Value, block: Value) -> None:
    troubled = _troubled(frame, proposal, step)
    with frame.f.either(troubled.any(), likely=False) as (trouble, all_well):
        with trouble:
            _require_finite(frame, proposal, step)
            _commit_limited(frame, proposal, troubled, step, block)
            frame.owes.set(1)
        with all_well:
            _commit_whole(frame, proposal, step)
            with frame.f.when(frame.owes.get(), likely=False):
                frame.clear_debts()


def _commit_whole(frame: Frame, proposal: Proposal, step: Value) -> None:
    for row in frame.loops.range(0, len(frame.program.states)):
        frame.state[row] = proposal.state[row]
    for queue in queues(frame, step, plain=proposal.plain):
        queued = proposal.counts[queue.start] - proposal.at_once[queue.number]
        queue.line.advance(queued, proposal.early[queue.number])


def _troubled(frame: Frame, proposal: Proposal, step: Value) -> Value:
    """The lanes with a negative amount, or with anything infinite or NaN."""
    f, program = frame.f, frame.program
    signs, total = f.variable(f.constant(0, INTS)), f.variable(f.constant(-0.0, REALS))
    for row in frame.loops.range(0, program.species):
        amount = proposal.state[row]
        signs.set(signs.get() | amount.bits_as(INT))
        total.set(total.get() + amount)
    for row in frame.loops.range(program.species, len(program.states)):
        total.set(total.get() + proposal.state[row])
    for queue in queues(frame, step):
        if queue.unseen:
            total.set(total.get() + proposal.counts[queue.start])
    return (signs.get() < 0) | ~is_finite(total.get())


def _require_finite(frame: Frame, proposal: Proposal, step: Value) -> None:
    total = frame.f.variable(frame.f.constant(0, REALS))
    for row in frame.loops.range(0, len(frame.program.states)):
        if frame.program.traced:
            frame.fail_if(~is_finite(proposal.state[row]), step, Fault.VARIABLE, row)
        total.set(total.get() + proposal.state[row] * 0)
    for queue in queues(frame, step):
        total.set(total.get() + proposal.counts[queue.start] * 0)
    frame.fail_if(~is_finite(total.get()), step, Fault.NOT_FINITE)


def _commit_limited(frame: Frame, proposal: Proposal, overdrawn: Value, step: Value, block: Value) -> None:
    def note_shortage(row: Value, lanes: Value) -> None:
        last = frame.arrays["ran_out"] + (block * program.species + row)
        last[0] = where(lanes, (step + 1).to(REAL), last[0])

    program, owed, counts = frame.program, frame.arrays["owed"], proposal.counts
    # What starts and completes within the step is one move, so its two ends stay equal.
    delayed = [program.channels[index] for index in program.delayed]
    changes = [*program.moves, *(combine(channel.now + channel.later) for channel in delayed)]
    limiter = Limiter(frame, changes, proposal.drift.stoichiometry.__getitem__)
    for number, _, members in directions(frame, proposal.drift):
        owed[number] = share = _share_against(
            counts[number], [times(one.factor, one.expected) for one in members]
        )
        limiter.claim(number, counts[number], takes_back=share > 0)
    for queue in queues(frame, step):
        at_once = proposal.at_once[queue.number]
        for move, count in (
            (queue.start, counts[queue.start] - at_once),
            (queue.start + 1, proposal.due[queue.number]),
            (queue.number + len(program.moves), at_once),
        ):
            limiter.claim(move, count, takes_back=count < 0)
    amounts = limiter.settle(overdrawn, note_shortage)

    for row in frame.loops.range(0, program.species):
        frame.state[row] = where(overdrawn, amounts[row], proposal.state[row])
    for row in frame.loops.range(program.species, len(program.states)):
        frame.state[row] = proposal.state[row]
    with frame.f.range(0, len(program.directions)) as index:
        owed[index] *= limiter.withheld(index)
    for queue in queues(frame, step):
        withheld = limiter.withheld(queue.start + 1)
        if not queue.consuming:
            withheld = at_most(withheld, 0)
        if queue.unseen:
            withheld += at_most(limiter.withheld(queue.number + len(program.moves)), 0)
        scale = limiter.scales[queue.start]
        queue.line.advance(
            limiter.counts[queue.start] * scale, proposal.early[queue.number] * scale, withheld
        )


def _share_against(count: Value, expected: Sequence[Value]) -> Value:
    """How far a move runs against its reactions, from 0 to 1.

    Such a move is noise taking back firings that were counted too early. Dropping what is withheld from
    it would create molecules, the more the shorter the step, so that part is owed to the next step.
    """
    net, gross = added(expected), added([abs(part) for part in expected])
    return where(gross > 0, at_least(where(count < 0, net, -net), 0) / gross, 1)
