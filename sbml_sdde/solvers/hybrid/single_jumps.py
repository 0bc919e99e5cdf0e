"""The single jumps within a leap, for a small model in which nothing but the propensities follows a jump.

The main loop could make them all. This one keeps the state in registers, and makes a firing without a branch.
It leaves to the main loop a leap with a rate that is negative or not finite.
"""

import math

from ...codegen.values import BOOL, INT, REAL, Value, at_most, mul_add, where
from ...network.expression import TIME
from ..exact.frame import Frame
from ..exact.jumps import QUEUE_OF, perform_tasks
from ..exact.kernel import STEPS
from ..exact.queues import Queues
from .draws import Draws
from .state import LeapState


def make_single_jumps(leap: LeapState) -> None:
    is_regular = leap.f.constant(True, BOOL)
    for channel in leap.channels():
        is_regular &= (leap.rates[channel] >= 0) & (leap.rates[channel] < math.inf)
    with leap.f.either(is_regular, likely=True) as (here, in_the_main_loop):
        with here:
            leap.frame.call("single_jumps", _jump_to_the_end)
            leap.cut()
        with in_the_main_loop:
            perform_tasks(leap.frame, [*range(len(leap.program.groups))])


def _jump_to_the_end(frame: Frame) -> None:
    f, leap, queues, draws = frame.f, LeapState(frame), Queues(frame), Draws(frame)
    program, end = leap.program, leap.planned_end.get()
    counts = [f.variable(frame.memory[row]) for row in range(program.species)]
    rates = [f.variable(leap.rates[channel]) for channel in range(program.channels)]
    excess = [leap.number(0) for _ in rates]
    now, room, is_cut = (
        f.variable(frame.now),
        f.variable(leap.budget.get().to(INT)),
        f.variable(f.constant(True, BOOL)),
    )
    moves = [*program.moves, *program.moves[program.channels :]]
    changes = f.table([dict(move).get(row, 0) for move in moves for row in range(program.species)], REAL)
    with f.forever() as leave_if:
        entries = [rate.get() * leap.single[channel] for channel, rate in enumerate(rates)]
        sums = _running_sums(entries)
        wait, pick = draws.exponential_and_uniform()
        due = queues.soonest() if program.delays else end
        move = f.variable(f.constant(0, INT))
        with f.either(wait < sums[-1] * (at_most(due, end) - now.get()), likely=True) as (fires, waits):
            with fires:
                now.set(now.get() + wait / sums[-1])
                target = pick * sums[-1]
                move.set(sum(((one <= target).to(INT) for one in sums[:-1]), move.get()))
            with waits:
                is_cut.set(False)
                leave_if(~(due < end))
                is_cut.set(True)
                if program.delays:
                    now.set(due)
                    move.set(queues.pop()[0] + program.channels)
        after = [
            count.get() + (changes + move.get() * program.species)[row] for row, count in enumerate(counts)
        ]
        is_enough = f.constant(True, BOOL)
        for row in {row for one in program.takings for row, _ in one}:
            is_enough &= after[row] >= 0
        room.set(room.get() - 1)
        with f.when(is_enough, likely=True):
            for count, value in zip(counts, after, strict=True):
                count.set(value)
            if program.delays:
                with f.when(move.get() < program.channels), f.when((queue := f[QUEUE_OF][move.get()]) >= 0):
                    frame[TIME] = now.get()
                    queues.schedule(queue)
        write = leap.rate_writer(
            {leaf: count.get() for leaf, count in zip(program.states, counts, strict=False)}
        )
        strayed, lowest = f.constant(0, REAL), f.constant(0, REAL)
        for channel, formula in enumerate(program.propensities):
            if program.species_in(formula):
                rate = write(formula)
                excess[channel].set(
                    mul_add(rate - rates[channel].get(), end - now.get(), excess[channel].get())
                )
                rates[channel].set(rate)
                strayed = mul_add(abs(excess[channel].get()), leap.weight[channel], strayed)
                lowest = at_most(lowest, rate)
        leave_if(~(strayed <= leap.slack.get()) | (lowest < 0) | (room.get() <= 0))
    frame[TIME] = where(is_cut.get(), at_most(now.get(), end), end)
    for row, count in enumerate(counts):
        frame.memory[row] = count.get()
    for channel in range(program.channels):
        leap.rates[channel], leap.excess[channel] = rates[channel].get(), excess[channel].get()
    frame.cell(STEPS).set(frame.cell(STEPS).get() + (leap.budget.get().to(INT) - room.get()))


def _running_sums(terms: list[Value]) -> list[Value]:
    """By halves, which do not wait for each other."""
    if len(terms) < 2:
        return terms
    first, second = _running_sums(terms[: len(terms) // 2]), _running_sums(terms[len(terms) // 2 :])
    return first + [first[-1] + one for one in second]
