"""The terms that raise a leap's drift to the third order.

A leap holds each abundant species at one value, which should be its mean over the leap. The change in the
propensities improves the prediction of that mean. Once the firings are drawn the mean is known better still, and
the propensities' slope and curvature say how many firings to add or take back.
"""

from collections.abc import Callable, Sequence

from ....codegen.function import Array, Index
from ....codegen.loops import Readable
from ....codegen.values import Value, at_least, at_most, intrinsic, is_finite, mul_add, sqrt, where
from ..core.path_code import SPAN, PathCode
from .bursts import LeapBursts
from .leap_state import Inputs, LeapState

_DIFFERENCE_DIVISOR = 8
"""Finite differences span the leap's change divided by this, so that they approximate derivatives."""
_DIVISOR_IF_AVERAGED = 2
"""Averages over fast reactions know only whole totals, whose rounding would drown such small differences."""


def predict_species(leap: LeapState, length: Value) -> Array:
    """By species, how far its mean over the leap is ahead of its present value."""
    program, counts = leap.program, leap.f.local(len(leap.program.moves))
    for move in leap.loops.range(0, len(program.moves)):
        counts[move] = leap.predicted[move]
    first_order = _changes(leap, counts)
    by_slope = leap.filled(program.channels, 0)
    needed = [one for one in program.corrected if program.critical[one] or one in program.delayed]
    nearby = _NearbyRates(leap, needed)
    at_start, shifted = nearby.present(), nearby.shifted(lambda row: first_order[row])
    for channel in leap.each(needed):
        with leap.loops.skipping_unless(leap.single[channel].equals(0)):
            change = shifted[channel] - at_start[channel]
            by_slope[channel] = _if_leaping(leap, channel, change * (length * (1 / 3)))
            counts[channel] += by_slope[channel]
    ahead = _changes(leap, counts, by_slope)
    LeapBursts(leap).predict(ahead)
    return ahead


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
    LeapBursts(leap).add_scatter(share, drift, mean)
    negligible = lasted * (0.1 / f[SPAN]) + 1e-300
    nearby = _NearbyRates(leap, program.corrected)
    divisor = _DIVISOR_IF_AVERAGED if program.equilibria else _DIFFERENCE_DIVISOR
    behind, present = nearby.shifted(lambda row: drift[row] * (-1 / divisor)), nearby.present()
    beyond = nearby.shifted(
        lambda row: mul_add(mean[row] - leap.ahead[row], 6 / divisor**2, drift[row] * (1 / divisor))
    )
    for channel in leap.each(program.corrected):
        with leap.loops.skipping_unless(leap.single[channel].equals(0)):
            first, middle, last = behind[channel], present[channel], beyond[channel]
            # These rates use the rare species' present counts, which may have held for only part of the leap. So they
            # count for the time that the present rate needs to give the integral.
            active = at_least(at_most(integrals[channel] / middle, lasted), 0)
            more = _if_leaping(leap, channel, (first + last - 2 * middle) * (active * (divisor**2 / 6)))
            owed, fired = leap.carried[channel] + more, leap.firings[channel]
            whole = where(fired > 0, at_least(intrinsic("floor", owed + 0.5), -fired), 0)
            leap.firings[channel], leap.carried[channel] = (
                fired + whole,
                at_least(at_most(owed - whole, 1), -1),
            )
            largest.set(at_least(largest.get(), abs(more) / (abs(integrals[channel]) + negligible)))
    return largest.get()


class _NearbyRates:
    """Writes the propensities of some `corrected` channels, at and near the species' present counts.

    Comparisons keep their present outcome, because a difference across a switch is no derivative. A large model only
    gives the propensities of channels that leap.
    """

    def __init__(self, leap: LeapState, channels: Sequence[int]) -> None:
        self._leap, self._channels, program = leap, channels, leap.program
        switches = [*enumerate(program.switches, program.species)]
        self._places = {program.states[row]: row for row in program.abundant_from}
        self._places |= {switch: place for place, switch in switches}
        self._inputs = leap.f.local(program.species + len(switches))
        for place, outcome in leap.values(switches):
            self._inputs[place] = outcome

    def present(self) -> Readable:
        leap = self._leap
        # The main loop keeps `leap.rates` up to date, except for timed channels. The fast loop does not.
        if leap.program.rolled and set(leap.program.timed).isdisjoint(self._channels):
            return leap.rates
        return self._at(lambda row: leap.path.memory[row])

    def shifted(self, shift: Callable[[Index], Value]) -> Readable:
        return self._at(lambda row: self._leap.path.memory[row] + shift(row))

    def _at(self, count: Callable[[Index], Value]) -> Readable:
        leap, rates = self._leap, self._leap.f.local(self._leap.program.channels)
        for row in leap.each(leap.program.abundant_from):
            self._inputs[row] = count(row)
        if leap.program.rolled:
            # One subroutine serves all callers, so the rates are compiled only once.
            def write(path: PathCode, inputs: Array, out: Array) -> None:
                self._evaluate(LeapState(path), leap.program.corrected, inputs, out)

            leap.path.call("nearby_rates", write, None, self._inputs, rates)
        else:
            self._evaluate(leap, self._channels, self._inputs, rates)
        return rates

    def _evaluate(self, leap: LeapState, channels: Sequence[int], inputs: Array, out: Array) -> None:
        rates = [(channel, leap.gathered(leap.program.propensities[channel])) for channel in channels]
        for channel, rate in leap.values(
            rates, Inputs(self._places, inputs), only=lambda channel: leap.single[channel].equals(0)
        ):
            out[channel] = rate


def _changes(leap: LeapState, counts: Array, by_slope: Array | None = None) -> Array:
    """By species, the change from making each move `counts` times, and from the completions of those starts.

    `by_slope` is the part of each channel's count that the rise of its rate adds. Such starts come late, so a
    smaller share of them completes: the cube of the share of the leap that the delay leaves, and not its square.
    """
    with_early = leap.f.local(len(leap.program.moves))
    for channel in leap.channels():
        with_early[channel] = counts[channel]
    for line, channel in leap.stages():
        with_early[channel] = leap.entering(line, counts)
    for _, channel, move, _ in leap.lines():
        starts, share = with_early[channel], leap.early_share[channel]
        if by_slope is not None:
            starts -= by_slope[channel] * (1 - sqrt(share))
        with_early[move] = mul_add(starts, share, counts[move])
    return leap.species_changes(with_early)


def _if_leaping(leap: LeapState, channel: Index, firings: Value) -> Value:
    return where(is_finite(firings) & leap.single[channel].equals(0), firings, 0)
