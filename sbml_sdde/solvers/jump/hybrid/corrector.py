"""The terms that raise a leap's drift to the third order.

A leap holds each abundant species at one value, which should be its mean over the leap. The change in the
propensities improves the prediction of that mean. Once the firings are drawn the mean is known better still, and
the propensities' slope and curvature say how many firings to add or take back.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

from ....codegen.function import Array
from ....codegen.values import Value, at_least, at_most, intrinsic, is_finite, mul_add, sqrt, where
from ....network.expression import COMPARISONS, Expr, walk
from ..core.path_code import SPAN
from ..core.program import GROUP
from .leap_state import LeapState, summed

_DIFFERENCE_DIVISOR = 8
"""Finite differences span the leap's change divided by this, so that they approximate derivatives."""


def predict_species(leap: LeapState, length: Value) -> Array:
    """By species, how far its mean over the leap is ahead of its present value."""
    program, counts = leap.program, leap.f.local(len(leap.program.moves))
    for move in leap.loops.range(0, len(program.moves)):
        counts[move] = leap.predicted[move]
    first_order = _changes(leap, counts)
    by_slope = leap.filled(program.channels, 0)
    needed = [one for one in program.corrected if program.critical[one] or one in program.delayed]
    for group in _in_groups(leap, needed):
        write, at_start = _shifted(leap, group, lambda row: first_order[row]), leap.rate_writer()
        for channel in group:
            rate = program.propensities[channel]
            by_slope[channel] = _if_leaping(
                leap, channel, (write(rate) - at_start(rate)) * (length * (1 / 3))
            )
            counts[channel] += by_slope[channel]
    return _changes(leap, counts, by_slope)


def correct_firings(leap: LeapState, integrals: Array) -> Value:
    """Corrects `leap.firings` by whole firings, given the `integrals` of the propensities over the leap.

    Returns the largest correction, as a share of its channel's firings.
    """
    path, f, program = leap.path, leap.f, leap.program
    largest = leap.number(0)
    lasted = path.now - leap.began.get()
    share = lasted / (leap.planned_end.get() - leap.began.get())
    half_way, on_average = f.local(len(program.moves)), f.local(len(program.moves))
    by_slope = f.local(program.channels)
    for channel in leap.channels():
        by_slope[channel] = mul_add(leap.foreseen[channel], -2 * share, integrals[channel]) * (1 / 3)
        # A rate at the mean of a noisy amount misses rate'' * variance / 2. `half_way` includes the noise of the
        # firings, so that the second difference below supplies that term on average.
        half_way[channel] = mul_add(leap.foreseen[channel], share, leap.firings[channel] - integrals[channel])
        on_average[channel] = mul_add(leap.predicted[channel], share, leap.firings[channel]) * (1 / 3)
    for move in leap.loops.range(program.channels, len(program.moves)):
        half_way[move] = leap.predicted[move] * share
        # The completions beyond those that were expected have been there for half of the leap, on average.
        on_average[move] = mul_add(leap.firings[move] - leap.due[move] * share, 0.5, half_way[move])
    drift, mean = _changes(leap, half_way), _changes(leap, on_average, by_slope)
    negligible = lasted * (0.1 / f[SPAN]) + 1e-300
    for group in _in_groups(leap, program.corrected):
        writers = (
            _shifted(leap, group, lambda row: drift[row] * (-1 / _DIFFERENCE_DIVISOR)),
            leap.rate_writer(),
            _shifted(
                leap,
                group,
                lambda row: mul_add(
                    mean[row] - leap.ahead[row],
                    6 / _DIFFERENCE_DIVISOR**2,
                    drift[row] * (1 / _DIFFERENCE_DIVISOR),
                ),
            ),
        )
        for channel in group:
            first, middle, last = (write(program.propensities[channel]) for write in writers)
            # These rates use the rare species' present counts, which may have held for only part of the leap. So they
            # count for the time that the present rate needs to give the integral.
            active = at_least(at_most(integrals[channel] / middle, lasted), 0)
            more = _if_leaping(
                leap, channel, (first + last - 2 * middle) * (active * (_DIFFERENCE_DIVISOR**2 / 6))
            )
            owed, fired = leap.carried[channel] + more, leap.firings[channel]
            whole = where(fired > 0, at_least(intrinsic("floor", owed + 0.5), -fired), 0)
            leap.firings[channel], leap.carried[channel] = (
                fired + whole,
                at_least(at_most(owed - whole, 1), -1),
            )
            largest.set(at_least(largest.get(), abs(more) / (abs(integrals[channel]) + negligible)))
    return largest.get()


def _in_groups(leap: LeapState, channels: Sequence[int]) -> Iterator[Sequence[int]]:
    """Yields the channels in groups, each in a branch that is skipped if none of them leaps.

    One long stretch of code would take minutes to compile for a large model. A small model is a single group.
    """
    if not leap.program.rolled:
        yield channels
        return
    for first in range(0, len(channels), GROUP):
        group = channels[first : first + GROUP]
        with leap.f.when(reduce(at_most, [leap.single[channel] for channel in group]).equals(0)):
            yield group


def _changes(leap: LeapState, counts: Array, by_slope: Array | None = None) -> Array:
    """By species, the change from making each move `counts` times, and from the completions of those starts.

    `by_slope` is the part of each channel's count that the rise of its rate adds. Such starts come late, so a
    smaller share of them completes: the cube of the share of the leap that the delay leaves, and not its square.
    """
    with_early = leap.f.local(len(leap.program.moves))
    for channel in leap.channels():
        with_early[channel] = counts[channel]
    for line, entries in leap.program.entries:
        with_early[leap.program.delayed[line]] = summed(leap, entries, counts)
    for _, channel, move, _ in leap.lines():
        starts, share = with_early[channel], leap.early_share[channel]
        if by_slope is not None:
            starts -= by_slope[channel] * (1 - sqrt(share))
        with_early[move] = mul_add(starts, share, counts[move])
    return leap.species_changes(with_early)


def _shifted(
    leap: LeapState, channels: Sequence[int], shift: Callable[[int], Value]
) -> Callable[[Expr], Value]:
    """Writes the propensities of these channels with the species a little away from their present values.

    Comparisons keep their present outcome, because a difference across a switch is no derivative.
    """
    program, as_it_is = leap.program, leap.path.writer()
    rates = [program.propensities[channel] for channel in channels]
    switches = [node for node in walk(*rates) if node.op in COMPARISONS and program.species_in(node)]
    shifted = {program.states[row]: leap.path.memory[row] + shift(row) for row in program.species_in(*rates)}
    return leap.rate_writer(shifted | {node: as_it_is(node) for node in switches})


def _if_leaping(leap: LeapState, channel: int, firings: Value) -> Value:
    return where(is_finite(firings) & leap.single[channel].equals(0), firings, 0)
