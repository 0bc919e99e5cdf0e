"""Making a proposed step the new state: as it is, or limited where it would overdraw a species."""

from collections.abc import Iterator, Sequence

from ....codegen.function import Buffer
from ....codegen.values import INT, INTS, REAL, REALS, Value, at_least, at_most, is_finite, where
from ....dynamics.faults import Fault, abort_if
from ....network.parts import combine
from ..delays.dwelling import note_entries
from .block_code import BlockCode
from .limiter import Limiter
from .proposal import DelayedChannel, Proposal, added, delayed_channels, directions, scaled

RAN_OUT = Buffer(REALS)
"""By block and species: the last step that would have overdrawn it, counted from 1."""


def commit_if_valid(code: BlockCode, proposal: Proposal) -> Value:
    """Commits a fast step unless a lane is negative or not finite. Returns whether it did."""
    valid = ~_negative_or_not_finite(code, proposal).any()
    with code.f.when(valid, likely=True):
        _commit_whole(code, proposal)
    return valid


def commit(code: BlockCode, proposal: Proposal, block: Value) -> None:
    """Makes the proposal the new state. Lanes that it would overdraw get the rule at zero, and NaN stops the
    run.
    """
    invalid = _negative_or_not_finite(code, proposal)
    with code.f.either(invalid.any(), likely=False) as (trouble, all_well):
        with trouble:
            _require_finite(code, proposal)
            _commit_limited(code, proposal, invalid, block)
            code.carries.set(1)
        with all_well:
            _commit_whole(code, proposal)
            with code.f.when(code.carries.get(), likely=False):
                clear_carried(code)


def clear_carried(code: BlockCode) -> None:
    code.carries.set(0)
    with code.f.range(0, len(code.program.directions)) as direction:
        code.carried[direction] = 0


def _delayed(code: BlockCode, proposal: Proposal) -> Iterator[DelayedChannel]:
    return delayed_channels(code, proposal.interval, fast=proposal.fast)


def _note_deficits(code: BlockCode, proposal: Proposal) -> None:
    for one in _delayed(code, proposal) if code.program.has_delayed_bursts else ():
        code.deficits[one.number] = at_most(code.deficits[one.number] + one.line.due(), 0)


def _commit_whole(code: BlockCode, proposal: Proposal) -> None:
    _note_deficits(code, proposal)
    for row in code.loops.range(0, code.program.moving):
        code.state[row] = proposal.state[row]
    for one in _delayed(code, proposal):
        one.line.advance(
            proposal.counts[one.start] - proposal.at_once[one.number], proposal.early[one.number]
        )
    note_entries(code, proposal.counts.__getitem__)


def _negative_or_not_finite(code: BlockCode, proposal: Proposal) -> Value:
    """The lanes with a negative amount, or with anything infinite or NaN."""
    f, program = code.f, code.program
    signs, total = f.variable(f.constant(0, INTS)), f.variable(f.constant(-0.0, REALS))
    for row in code.loops.range(0, program.species):
        amount = proposal.state[row]
        signs.set(signs.get() | amount.bits_as(INT))
        total.set(total.get() + amount)
    for row in code.loops.range(program.species, program.moving):
        total.set(total.get() + proposal.state[row])
    for one in _delayed(code, proposal):
        if one.has_empty_start:
            total.set(total.get() + proposal.counts[one.start])
    return (signs.get() < 0) | ~is_finite(total.get())


def _require_finite(code: BlockCode, proposal: Proposal) -> None:
    """Stops the run if the proposal holds an infinity or NaN. Either times zero is NaN, so one sum tests them
    all.
    """
    total, time = code.f.variable(code.f.constant(0, REALS)), proposal.interval.start.time
    for row in code.loops.range(0, len(code.program.states)):
        if code.program.traced:
            abort_if(code.f, ~is_finite(proposal.state[row]), Fault.VARIABLE, row, time)
        total.set(total.get() + proposal.state[row] * 0)
    for one in _delayed(code, proposal):
        total.set(total.get() + proposal.counts[one.start] * 0)
    abort_if(code.f, ~is_finite(total.get()), Fault.NOT_FINITE, 0, time)


def _commit_limited(code: BlockCode, proposal: Proposal, overdrawn: Value, block: Value) -> None:
    """Commits a proposal under the rule at zero, which changes only the `overdrawn` lanes.

    What is withheld from a move is dropped, left pending in its delay line, or carried over to the next step.
    """

    def note_shortage(row: Value, lanes: Value) -> None:
        last = code.f[RAN_OUT] + (block * program.species + row)
        last[0] = where(lanes, (proposal.interval.start.step + 1).to(REAL), last[0])
        if proposal.recovers:
            with limiter.takers(row) as (move, takes), code.f.when(move < len(program.directions)):
                carried[move] = where(lanes & takes & (proposal.recovers[row] > 0), 1, carried[move])

    def distance(move: int) -> Value:
        line = (move - len(program.directions)) // 2
        parts = [move] if line < 0 else [move, len(program.moves) + line]
        return added([limiter.counts[part] * limiter.scales[part] for part in parts])

    _note_deficits(code, proposal)
    program, carried, counts = code.program, code.carried, proposal.counts
    # What starts and completes within the step is one move, so its two ends stay equal.
    delayed = [program.channels[index] for index in program.delayed]
    changes = [*program.moves, *(combine(channel.now + channel.later) for channel in delayed)]
    limiter = Limiter(code, changes, proposal.drift.stoichiometry.__getitem__)
    for number, _, members in directions(code, proposal.drift):
        carried[number] = share = _share_against(
            counts[number], [scaled(one.factor, one.expected) for one in members]
        )
        limiter.claim(number, counts[number], takes_back=share > 0)
    for one in _delayed(code, proposal):
        at_once = proposal.at_once[one.number]
        for move, count in (
            (one.start, counts[one.start] - at_once),
            (one.start + 1, one.line.due()),
            (one.number + len(program.moves), at_once),
        ):
            limiter.claim(move, count, takes_back=count < 0)
    amounts = limiter.settle(overdrawn, note_shortage)

    for row in code.loops.range(0, program.species):
        code.state[row] = where(overdrawn, amounts[row], proposal.state[row])
    for row in code.loops.range(program.species, program.moving):
        code.state[row] = proposal.state[row]
    with code.f.range(0, len(program.directions)) as index:
        carried[index] *= limiter.withheld(index)
    for one in _delayed(code, proposal):
        withheld = limiter.withheld(one.start + 1)
        if not one.consuming:
            withheld = at_most(withheld, 0)
        if one.has_empty_start:
            withheld += at_most(limiter.withheld(one.number + len(program.moves)), 0)
        scale = limiter.scales[one.start]
        one.line.advance(limiter.counts[one.start] * scale, proposal.early[one.number] * scale, withheld)
    note_entries(code, lambda move: where(overdrawn, distance(move), counts[move]))


def _share_against(count: Value, expected: Sequence[Value]) -> Value:
    """The share of a move's withheld firings to carry over: how far it runs against its reactions, from 0 to
    1.

    Such a move is noise taking back firings that were counted too early. Dropping what is withheld from it
    would create molecules, the more the shorter the step.
    """
    net, gross = added(expected), added([abs(part) for part in expected])
    return where(gross > 0, at_least(where(count < 0, net, -net), 0) / gross, 1)
