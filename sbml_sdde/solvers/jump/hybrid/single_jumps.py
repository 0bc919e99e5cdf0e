"""The *fast loop*: the single jumps within a leap, for a small model in which only propensities follow a jump.

The main loop could make all these jumps. The fast loop keeps the state in registers, and chooses a channel without
a branch. It leaves to the main loop a leap with a rate that is negative or not finite.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

from ....codegen.function import Variable
from ....codegen.values import BOOL, INT, REAL, Value, at_least, at_most, intrinsic, mul_add, where
from ....network.expression import TIME, Expr, walk
from ..core.bursts import SizeTable
from ..core.jumps import QUEUE_OF, refresh_propensities
from ..core.kernel import STEPS
from ..core.path_code import PathCode
from ..core.queues import Queues
from .draws import Draws
from .dwelling import LeapingPools
from .leap_length import FIRST_PART, SUBSTEPS
from .leap_state import LeapState
from .partition import Partition


def make_single_jumps(leap: LeapState, partition: Partition, in_substeps: Value) -> None:
    """Makes all single jumps of the leap that has just begun, unless its rates need the main loop."""
    path, is_regular = leap.path, leap.f.constant(True, BOOL)
    for channel, rate in enumerate(leap.program.propensities):
        is_regular &= (leap.rates[channel] >= 0) & (leap.rates[channel] < math.inf)
        is_regular &= path.writer()(path.formulas.factors(rate)[0]) >= 0
    last_step = path.variable(STEPS).get() + leap.budget.get().to(INT)
    pace = _pace(leap, [leap.rates[channel] for channel in leap.channels()])

    def jump_until(time: Value) -> None:
        path.call("single_jumps", _jump_until, None, time, last_step, pace)

    with leap.f.either(is_regular, likely=True) as (here, in_the_main_loop):
        with here:
            with leap.f.either(in_substeps) as (stepwise, at_one_level):
                with stepwise:
                    _jump_in_substeps(leap, partition, jump_until)
                with at_one_level:
                    jump_until(leap.planned_end.get())
            leap.end_now()
        with in_the_main_loop:
            refresh_propensities(path)


def _jump_in_substeps(leap: LeapState, partition: Partition, jump_until: Callable[[Value], object]) -> None:
    """Makes the single jumps in `SUBSTEPS` ever shorter parts of the leap, so that rare species keep up.

    In each part the abundant species have their mean over it, from a parabola through the prediction.
    """
    path, f, program = leap.path, leap.f, leap.program
    began, end, faster = leap.began.get(), leap.planned_end.get(), f.local(len(program.moves))
    for move in range(len(program.moves)):
        is_start = move < program.channels
        faster[move] = (leap.rates[move] - leap.at_start[move]) * partition.leaps[move] if is_start else 0
    gained, middle, half = leap.species_changes(faster), (began + end) * 0.5, (end - began) * 0.5
    with f.range(0, SUBSTEPS) as substep:
        until = where(substep < SUBSTEPS - 1, mul_add(end - path.now, FIRST_PART, path.now), end)
        first, last = path.now - middle, until - middle
        along, bend = (
            (first + last) * 0.5,
            (first * first + first * last + last * last - half * half) / (6 * half),
        )
        shifts = {
            row: intrinsic("floor", partition.drift[row] * along + gained[row] * (along + bend) + 0.5)
            for row in program.abundant_from
        }
        shifts = {row: at_least(shift, -path.memory[row]) for row, shift in shifts.items()}
        with f.when(leap.until.get() > path.now):
            for row, shift in shifts.items():
                path.memory[row], leap.ahead[row] = path.memory[row] + shift, leap.ahead[row] + shift
            jump_until(until)
            for row, shift in shifts.items():
                path.memory[row], leap.ahead[row] = path.memory[row] - shift, leap.ahead[row] - shift
            leap.until.set(where(path.now < until, path.now, end))


def _jump_until(path: PathCode, until: Value, last_step: Value, pace_at_middle: Value) -> None:
    """Gillespie's direct method for the channels that do not leap, up to the time `until`.

    It stops sooner if the leap must be cut short: at the step `last_step`, at a negative rate, or when `_pace` has
    moved too far from `pace_at_middle`.
    """
    f, leap, queues, began = path.f, LeapState(path), Queues(path), path.now
    program, end, budget = leap.program, leap.planned_end.get(), last_step - path.variable(STEPS).get()
    counts = [f.variable(path.memory[row]) for row in range(program.species)]
    integrals = [leap.number(0) for _ in program.propensities]
    now, jumps, move = f.variable(path.now), f.variable(f.constant(0, INT)), f.variable(f.constant(0, INT))
    with f.forever() as leave_if:
        wait, pick = Draws(path).exponential_and_uniform()
        write = leap.rate_writer(
            {leaf: count.get() for leaf, count in zip(program.states, counts, strict=False)}
        )
        rates, before = [*map(write, program.propensities)], now.get()
        is_steady = abs(_pace(leap, rates) - pace_at_middle) * (end - before) <= leap.allowed_deviation.get()
        for rate, formula in zip(rates, program.propensities, strict=True):
            is_steady &= _is_product(path, formula) or rate >= 0
        leave_if(~is_steady | (jumps.get() >= budget))

        sums = _running(operator.add, [rate * leap.single[channel] for channel, rate in enumerate(rates)])
        due = queues.soonest() if program.delays else until
        with f.either(wait < sums[-1] * (at_most(due, until) - before), likely=True) as (fires, waits):
            with fires:
                now.set(before + wait / sums[-1])
                passed = [(one <= pick * sums[-1]).to(INT) for one in sums[:-1]]
                move.set(reduce(operator.add, passed, f.constant(0, INT)))
            with waits:
                leave_if(~(due < until))
                if program.delays:
                    now.set(due)
                    move.set(queues.pop()[0] + program.channels)
        for integral, rate in zip(integrals, rates, strict=True):
            integral.set(mul_add(rate, now.get() - before, integral.get()))
        is_gone = LeapingPools(path).was_taken(move.get() - program.channels, now.get())
        nothing = len(program.moves) + len(program.delayed)
        is_made = _make_move(leap, where(is_gone, nothing, move.get()), counts) & ~is_gone
        for burst, (own, row) in enumerate(program.bursts):
            # A completion can come from either of its line's two queues.
            other = own + len(program.delayed) * (own >= program.channels)
            with f.when(is_made & (move.get().equals(own) | move.get().equals(other))):
                counts[row].set(counts[row].get() + SizeTable(path, burst).draw())
        if program.pools:
            with f.when(is_made):
                path[TIME] = now.get()
                for pool in program.pools:
                    path.memory[pool.row] = counts[pool.row].get()
                LeapingPools(path).follow_move(move.get())
        with f.when(is_made & (move.get() < program.channels)):
            if program.delays:
                with f.when((queue := f[QUEUE_OF][move.get()]) >= 0):
                    path[TIME] = now.get()
                    queues.schedule(queue)
        jumps.set(jumps.get() + 1)

    path[TIME] = until
    with f.when(~is_steady | (jumps.get() >= budget), likely=False):
        path[TIME] = at_most(before, until)
    for row, count in enumerate(counts):
        path.memory[row] = count.get()
    for channel, rate in enumerate(rates):
        planned = mul_add(rate, end - before, integrals[channel].get())
        leap.excess[channel] += planned - leap.rates[channel] * (end - began)
        leap.rates[channel] = rate
    path.variable(STEPS).set(path.variable(STEPS).get() + jumps.get())


def _make_move(leap: LeapState, move: Value, counts: list[Variable]) -> Value:
    """Makes a move in `counts`. Returns whether there were enough molecules. If not, nothing has changed."""
    f, program = leap.f, leap.program
    moves = [*program.moves, *program.moves[program.channels :], ()]  # The last changes nothing.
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

    Changes in different rates may cancel in this sum, but only as far as the leap's length already allows for.
    """
    return _running(operator.add, [rate * leap.weight[channel] for channel, rate in enumerate(rates)])[-1]


def _is_product(path: PathCode, rate: Expr) -> bool:
    """Whether a rate is a constant times some counts, and so never changes its sign."""
    species = path.program.states[: path.program.species]
    varying = path.formulas.factors(rate)[1]
    return not path.formulas.varies(varying) or all(
        node.op == "mul" or node in species for node in walk(varying)
    )


def _running(combine: Callable[[Value, Value], Value], terms: list[Value]) -> list[Value]:
    """Like `itertools.accumulate`, but by halves, so that the processor can work on both at once."""
    if len(terms) < 2:
        return terms
    first, second = (_running(combine, half) for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :]))
    return first + [combine(first[-1], one) for one in second]
