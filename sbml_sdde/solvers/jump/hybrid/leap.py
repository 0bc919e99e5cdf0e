"""One leap: the weak trapezoidal tau-leap of Anderson and Koyama (2012), around single jumps.

The firings of the first half are drawn at the propensities of the start. They predict the abundant species,
which hold that value while rare ones jump. At the end each channel's Poisson process is read on, up to the
integral of its propensity.
"""

from ....codegen.function import Array, Buffer, Index
from ....codegen.values import INT, REAL, Value, at_least, at_most, intrinsic, is_finite, sqrt, where
from ....dynamics.counts import MOST_MOLECULES
from ....dynamics.faults import Fault, has_failed
from ..core.jumps import changes_of, is_one_way, perform_tasks
from ..core.kernel import BACKWARDS
from ..core.path_code import PathCode
from ..core.rate_rules import move_to
from .bursts import LeapBursts
from .corrector import correct_firings, predict_species
from .delay_line import Starts
from .draws import Draws
from .dwelling import LeapingPools
from .leap_state import LeapState
from .partition import COARSENESS, Partition

LEAPS = Buffer(INT)
"""How many leaps all paths took."""
STEPS_SAVED = Buffer(REAL)
"""How many steps the firings of all leaps would have taken one by one."""
SURPRISE = 0.025
"""The share by which unforeseen changes in the propensities during a leap should move a species, at most."""
CORRECTION = 0.2
"""The share of a channel's firings that should be corrections, at most. A steep rate makes it large."""
_PASSES = 16
"""How often the rule at zero goes through the moves, since one move can supply what another lacks."""


def begin_leap(leap: LeapState, partition: Partition, end: Value) -> None:
    """Begins a leap up to `end`. Until `finish_leap`, the path's rows hold the abundant species' predicted counts."""
    path, f, program, draws = leap.path, leap.f, leap.program, Draws(leap.path)
    length, early_share = end - path.now, leap.early_share
    partition.weigh(length)
    leap.budget.set(partition.budget())
    for channel in leap.channels():
        leap.single[channel], leap.at_start[channel] = 1 - partition.leaps[channel], leap.rates[channel]
        leap.predicted[channel] = leap.excess[channel] = early_share[channel] = 0
    for line, channel, move, is_distributed in leap.lines():
        early_share[channel] = line.mean_early_share(length, is_distributed) * partition.leaps[move]
        due = line.due(length)
        leap.predicted[move], leap.due[move] = due.on_average, due.by_its_end
        if program.pools:
            leap.slopes[move] = _clipped_slope(3 - 6 * due.on_average / due.by_its_end)
    moves_species = (
        (bool(one), [channel]) for channel, one in enumerate(program.critical[: program.channels])
    )
    for is_needed, (channel,) in leap.loops.over(moves_species):
        leap.foreseen[channel] = 0
        with f.when((partition.leaps[channel] > 0) & ((early_share[channel] > 0) | is_needed)):
            leap.foreseen[channel] = leap.rates[channel] * (length / 2)
            leap.predicted[channel] = draws.poisson(leap.foreseen[channel])
    ahead = predict_species(leap, length)
    for row in leap.each(program.abundant_from):
        leap.ahead[row] = at_least(intrinsic("floor", ahead[row] + 0.5), -path.memory[row])
        path.memory[row] += leap.ahead[row]
    leap.planned_end.set(path.now)
    follow_species(leap)
    for channel in leap.channels():
        leap.at_middle[channel], leap.excess[channel] = leap.rates[channel], 0
    leap.began.set(path.now)
    leap.planned_end.set(end)


def finish_leap(leap: LeapState, single_jumps: Value) -> None:
    """Ends the leap now: draws the rest of its firings, makes its moves, and proposes the next leap's length."""
    path, f, program = leap.path, leap.f, leap.program
    began, end, surprise = leap.began.get(), leap.planned_end.get(), leap.number(0)
    integrals = f.local(program.channels)
    for channel in leap.channels():
        leap.firings[channel], integrals[channel] = leap.predicted[channel], 0
        with f.when(leap.single[channel].equals(0)):
            planned = leap.at_middle[channel] * (end - began) + leap.excess[channel]
            surprise.set(at_least(surprise.get(), abs(leap.excess[channel]) * leap.weight[channel]))
            integrals[channel] = planned - leap.rates[channel] * (end - path.now)
            path.fail_if(~is_finite(planned), Fault.RATE, channel)
            _fire(leap, channel, integrals[channel])
        leap.weight[channel] = 0
    for line, _, move, _ in leap.lines(of_stages=False):
        leap.firings[move] = line.release()
    LeapingPools(path).thin_first_half()
    for line, _, move, _ in leap.lines(of_stages=True):
        leap.firings[move] = line.release(with_doses=not program.events)
    surprise.set(at_least(surprise.get(), correct_firings(leap, integrals) * (SURPRISE / CORRECTION)))
    for row in leap.each(program.abundant_from):
        path.memory[row], leap.ahead[row] = path.memory[row] - leap.ahead[row], 0
    if program.delayed:
        _move_and_start_delays(leap, began, integrals)
    else:
        _make_moves(leap)
    for row in leap.loops.range(0, program.species):
        path.fail_if(~(path.memory[row] <= MOST_MOLECULES), Fault.TOO_MANY, row)
    leap.close()
    follow_species(leap)
    _limit_next_length(
        leap, end - began, surprise.get(), single_jumps.to(REAL) * (end - began) / (path.now - began)
    )
    f[LEAPS][0] += 1


def end_before_overdraft(leap: LeapState, move: Value) -> None:
    """Ends the leap if this single jump has left few true molecules of a species whose prediction is higher.

    Further jumps would see the prediction, and could take more than is really there. A third of the count that makes
    the species abundant is enough for three of its largest jumps.
    """
    path, program = leap.path, leap.program
    reserves = path.f.table([program.abundant_from.get(row, 0) // 3 for row in range(program.species)], REAL)
    with changes_of(path, move) as (row, _):
        is_low = (leap.ahead[row] > 0) & (path.memory[row] - leap.ahead[row] < reserves[row])
        with path.f.when(is_low, likely=False):
            leap.end_now()


def complete_doses(path: PathCode) -> None:
    """Between leaps, completes the doses that are due now, each all at once."""
    leap = LeapState(path)
    move_to(path, path.now)
    with path.f.range(0, len(leap.program.moves)) as number:
        leap.firings[number] = 0
    for line, _, move, _ in leap.lines(of_stages=True):
        with path.f.when(line.has_dose_due()):
            leap.firings[move] = line.release()
    _move_and_start_delays(leap, path.now, leap.filled(leap.program.channels, 0))
    follow_species(leap)


def _limit_next_length(leap: LeapState, length: Value, surprise: Value, single_jumps: Value) -> None:
    """Shortens the next leap if this one had a large surprise, or used much of its budget of single jumps.

    A leap that is cut short for either reason is less accurate, so the next should stay well clear of that.
    """
    f, proposed = leap.f, leap.next_length
    allowed = at_most(SURPRISE * f[COARSENESS] * f[COARSENESS], leap.allowed_deviation.get() / 4)
    with f.when(4 * surprise > allowed):
        proposed.set(at_most(proposed.get(), length * at_least(sqrt(allowed / surprise), 0.5)))
    with f.when(4 * single_jumps > leap.budget.get()):
        proposed.set(at_most(proposed.get(), length * at_least(leap.budget.get() / (2 * single_jumps), 0.25)))


def follow_species(leap: LeapState) -> None:
    """Updates the propensities, and all else that depends on the species, after a leap has changed them.

    A program with the fast loop needs only `leap.rates`, and not the tree of sums that the main loop draws from.
    """
    program, write = leap.program, leap.rate_writer()
    if not program.has_fast_loop:
        perform_tasks(leap.path, [*range(len(program.groups)), *program.followers])
        return
    for channel, rate in enumerate([*map(write, program.propensities)]):
        leap.rates[channel] = rate


def _fire(leap: LeapState, channel: Index, integral: Value) -> None:
    """Reads a channel's Poisson process on from the prediction, up to the `integral` of its propensity."""
    path, f, foreseen = leap.path, leap.f, leap.foreseen[channel]
    with f.either(integral >= foreseen, likely=True) as (further, less):
        with further:
            leap.firings[channel] += Draws(path).poisson(integral - foreseen)
        with less:
            path.call("take_back", _take_back, None, leap.integer(channel), integral)


def _take_back(path: PathCode, channel: Value, integral: Value) -> None:
    """Takes back predicted firings, because the propensity's integral fell short of the prediction.

    A negative integral runs the channel backwards.
    """
    leap, draws = LeapState(path), Draws(path)
    with path.f.either(integral >= 0) as (forwards, backwards):
        with forwards:
            leap.firings[channel] = draws.binomial(leap.firings[channel], integral / leap.foreseen[channel])
        with backwards:
            leap.firings[channel] = -draws.poisson(-integral)
            with path.f.when(leap.firings[channel] < 0):
                path.fail_if(is_one_way(path, channel), Fault.NEGATIVE_RATE, channel)
                path.f[BACKWARDS][channel] += 1


def _move_and_start_delays(leap: LeapState, began: Value, integrals: Array) -> None:
    """Makes the leap's moves, and puts its delayed starts into their lines.

    Some starts complete within their own leap and may enter a stage in turn, so this repeats until none does.
    """
    f, program, pools = leap.f, leap.program, LeapingPools(leap.path)
    for channel in leap.channels() if program.pools else leap.each(program.delayed):
        leap.slopes[channel] = _clipped_slope(
            1 - leap.at_start[channel] * (leap.path.now - began) / integrals[channel]
        )
    with f.forever() as leave_if:
        _make_moves(leap)
        early, count = pools.enter_stages(began, leap.slopes), leap.number(0)
        for line, channel, move, is_distributed in leap.lines():
            leap.firings[move] = early[move - program.channels]
            with f.when(leap.firings[channel] > 0):
                starts = Starts(began, leap.firings[channel], leap.slopes[channel])
                leap.firings[move] = line.start(starts, is_distributed)
            leap.slopes[move] = 1
            count.set(count.get() + leap.firings[move])
        leave_if(~(count.get() > 0) | (count.get() > MOST_MOLECULES) | has_failed(f))
        for channel in leap.channels():
            leap.firings[channel] = 0
    pools.balance_all()


def _clipped_slope(slope: Value) -> Value:
    """The slope limited to the range from -1 to 1, where a density is nowhere negative. NaN becomes -1."""
    return where(slope > -1, at_most(slope, 1), -1)


def _make_moves(leap: LeapState) -> None:
    """Makes each move as often as `leap.firings` says, all at once. If a count would be negative, makes fewer."""
    path, f, program = leap.path, leap.f, leap.program
    counts, lowest, made = f.local(program.species), leap.number(0), leap.number(0)
    for row in leap.loops.range(0, program.species):
        counts[row] = path.memory[row]
    for move, row, by in leap.changes(program.moves):
        counts[row] += by * leap.firings[move]
    LeapBursts(leap).make(counts)
    for row in leap.loops.range(0, program.species):
        lowest.set(at_most(lowest.get(), counts[row]))
    with f.either(lowest.get() >= 0, likely=True) as (enough, lacking):
        with enough:
            for row in leap.loops.range(0, program.species):
                path.memory[row] = counts[row]
        with lacking:
            path.call("make_possible_moves", _make_possible_moves)
    steps = ((program.steps_after(dict(changes)), [move]) for move, changes in enumerate(program.moves))
    for each, (move,) in leap.loops.over(steps):
        made.set(made.get() + each * abs(leap.firings[move]))
    f[STEPS_SAVED][0] += made.get()


def _make_possible_moves(path: PathCode) -> None:
    """The rule at zero. Whole firings are withheld, never single amounts, so every conservation law holds."""
    leap, f = LeapState(path), path.f
    moves, left = len(leap.program.moves), f.local(len(leap.program.moves))
    LeapBursts(leap).take_back()
    with f.range(0, moves) as move:
        left[move] = leap.firings[move]
    with f.range(0, _PASSES), f.range(0, moves) as move:
        left[move] -= _make_up_to(path, move, left)
    with f.range(0, moves) as move:
        leap.firings[move] -= left[move]


def _make_up_to(path: PathCode, move: Value, wanted: Array) -> Value:
    """Makes a move as often as is `wanted`, or as the counts allow. Returns how often that was."""
    sign, possible = where(wanted[move] < 0, -1.0, 1.0), path.f.variable(abs(wanted[move]))
    with changes_of(path, move) as (row, by), path.f.when(sign * by < 0):
        possible.set(at_most(possible.get(), intrinsic("floor", at_least(path.memory[row], 0) / abs(by))))
    with changes_of(path, move) as (row, by):
        path.memory[row] += sign * by * possible.get()
    LeapBursts(LeapState(path)).make_for(move, possible.get())
    return sign * possible.get()
