"""The single jumps within a leap, for a small model in which nothing but the propensities follows a jump.

The main loop could make them all. This one keeps the state in registers, and chooses a channel without a branch.
It leaves to the main loop a leap with a rate that is negative or not finite.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

from ...codegen.function import Variable
from ...codegen.values import BOOL, INT, REAL, Value, at_most, mul_add
from ...network.expression import TIME, Expr, walk
from ..exact.frame import Frame
from ..exact.jumps import QUEUE_OF, perform_tasks
from ..exact.kernel import STEPS
from ..exact.queues import Queues
from .draws import Draws
from .state import LeapState


def make_single_jumps(leap: LeapState) -> None:
    frame, is_regular = leap.frame, leap.f.constant(True, BOOL)
    for channel, rate in enumerate(leap.program.propensities):
        is_regular &= (leap.rates[channel] >= 0) & (leap.rates[channel] < math.inf)
        is_regular &= frame.writer()(frame.formulas.factors(rate)[0]) >= 0
    with leap.f.either(is_regular, likely=True) as (here, in_the_main_loop):
        with here:
            frame.call("single_jumps", _jump_to_the_end)
            leap.end_now()
        with in_the_main_loop:
            perform_tasks(frame, [*range(len(leap.program.groups))])


def _jump_to_the_end(frame: Frame) -> None:
    f, leap, queues = frame.f, LeapState(frame), Queues(frame)
    program, end, budget = leap.program, leap.planned_end.get(), leap.budget.get().to(INT)
    counts = [f.variable(frame.memory[row]) for row in range(program.species)]
    integrals = [leap.number(0) for _ in program.propensities]
    now, jumps, move = f.variable(frame.now), f.variable(f.constant(0, INT)), f.variable(f.constant(0, INT))
    pace_at_middle = _pace(leap, [leap.rates[channel] for channel in range(program.channels)])
    with f.forever() as leave_if:
        wait, pick = Draws(frame).exponential_and_uniform()
        write = leap.rate_writer(
            {leaf: count.get() for leaf, count in zip(program.states, counts, strict=False)}
        )
        rates, before = [*map(write, program.propensities)], now.get()
        is_steady = abs(_pace(leap, rates) - pace_at_middle) * (end - before) <= leap.slack.get()
        for rate, formula in zip(rates, program.propensities, strict=True):
            is_steady &= _is_product(frame, formula) or rate >= 0
        leave_if(~is_steady | (jumps.get() >= budget))

        sums = _running(operator.add, [rate * leap.single[channel] for channel, rate in enumerate(rates)])
        due = queues.soonest() if program.delays else end
        with f.either(wait < sums[-1] * (at_most(due, end) - before), likely=True) as (fires, waits):
            with fires:
                now.set(before + wait / sums[-1])
                passed = [(one <= pick * sums[-1]).to(INT) for one in sums[:-1]]
                move.set(reduce(operator.add, passed, f.constant(0, INT)))
            with waits:
                leave_if(~(due < end))
                if program.delays:
                    now.set(due)
                    move.set(queues.pop()[0] + program.channels)
        for integral, rate in zip(integrals, rates, strict=True):
            integral.set(mul_add(rate, now.get() - before, integral.get()))
        with f.when(_make_move(leap, move.get(), counts) & (move.get() < program.channels)):
            if program.delays:
                with f.when((queue := f[QUEUE_OF][move.get()]) >= 0):
                    frame[TIME] = now.get()
                    queues.schedule(queue)
        jumps.set(jumps.get() + 1)

    frame[TIME] = end
    with f.when(~is_steady | (jumps.get() >= budget), likely=False):
        frame[TIME] = at_most(before, end)
    for row, count in enumerate(counts):
        frame.memory[row] = count.get()
    for channel, rate in enumerate(rates):
        planned = mul_add(rate, end - before, integrals[channel].get())
        leap.excess[channel] = planned - leap.at_middle[channel] * (end - leap.began.get())
        leap.rates[channel] = rate
    frame.cell(STEPS).set(frame.cell(STEPS).get() + jumps.get())


def _make_move(leap: LeapState, move: Value, counts: list[Variable]) -> Value:
    """Returns whether there were enough molecules. If not, nothing has changed."""
    f, program = leap.f, leap.program
    moves = [*program.moves, *program.moves[program.channels :]]
    changes = f.table([dict(one).get(row, 0) for one in moves for row in range(program.species)], REAL)
    after = [count.get() + (changes + move * program.species)[row] for row, count in enumerate(counts)]
    taken = sorted({row for one in program.takings for row, _ in one})
    is_enough = _running(at_most, [after[row] for row in taken])[-1] >= 0 if taken else f.constant(True, BOOL)
    for count, value in zip(counts, after, strict=True):
        count.set(value)
    with f.when(~is_enough, likely=False):
        for row, count in enumerate(counts):
            count.set(count.get() - (changes + move * program.species)[row])
    return is_enough


def _pace(leap: LeapState, rates: list[Value]) -> Value:
    """How fast the channels that leap change their species, in shares per unit of time.

    Changes may cancel in it, but only as far as the leap's length already allows for.
    """
    return _running(operator.add, [rate * leap.weight[channel] for channel, rate in enumerate(rates)])[-1]


def _is_product(frame: Frame, rate: Expr) -> bool:
    """Whether it is a constant times some counts, and so never changes its sign."""
    species = frame.program.states[: frame.program.species]
    varying = frame.formulas.factors(rate)[1]
    return not frame.formulas.varies(varying) or all(
        node.op == "mul" or node in species for node in walk(varying)
    )


def _running(combine: Callable[[Value, Value], Value], terms: list[Value]) -> list[Value]:
    """Like `itertools.accumulate`, but by halves, which do not wait for each other."""
    if len(terms) < 2:
        return terms
    first, second = (_running(combine, half) for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :]))
    return first + [combine(first[-1], one) for one in second]
