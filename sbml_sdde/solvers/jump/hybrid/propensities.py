"""The propensities during a leap: those that leap are integrated across each jump, and never drawn."""

from collections.abc import Sequence

from ....codegen.function import Index
from ....codegen.values import BOOL, INT, REAL, Value, at_most, is_finite, mul_add, sqrt, where
from ....dynamics.faults import Fault
from ..core.path_code import SPAN, PathCode
from ..core.propensities import Propensities
from ..core.rate_rules import move_to
from .leap_state import LeapState

_INSET = 1e-9
"""Rates are read this share of an interval inside it, so that a switch at its end does not count."""
_ROUGHNESS = 0.1
"""The largest second difference of a rate over a piece, times its length, in SDs of the piece's firings."""


class LeapingPropensities(Propensities):
    """A tree of sums in which a channel that leaps has zero. Each change in its rate goes into `leap.excess`."""

    def __init__(self, path: PathCode) -> None:
        super().__init__(path)
        self._leap = LeapState(path)

    def _entries(self, channels: range) -> list[Value]:
        """The tree's entries for these channels, after their new rates have been noted for the leap."""
        rates, leap = super()._entries(channels), self._leap
        are_timed = [channel in self._timed for channel in channels]
        if leap.program.rolled:
            # Groups share a subroutine, which keeps the code of a large model about as short as the exact solver's.
            def write(path: PathCode, first: Value, *rates: Value) -> None:
                _note_rates(LeapState(path), first, rates, are_timed)

            name = "note_rates_" + "".join("t" if is_timed else "j" for is_timed in are_timed)
            self._path.call(name, write, None, leap.f.constant(channels.start, INT), *rates)
        else:
            _note_rates(leap, channels.start, rates, are_timed)
        return [rate * leap.single[channel] for channel, rate in zip(channels, rates, strict=True)]

    def read_timed(self) -> None:
        """Notes the rates that change between jumps, as they are just after now."""
        path, leap, now = self._path, self._leap, self._path.now
        move_to(path, now + (1e-15 * abs(now) + 1e-13 * path.f[SPAN]))
        with path.f.range(0, len(self._program.timed)) as timed:
            leap.rates[path.f.table(self._program.timed)[timed]] = self.current(timed)
        move_to(path, now)

    def integrate_timed(self, until: Value) -> None:
        """Integrates the timed propensities that leap, from now up to the next jump at `until`."""
        path, f, leap, now = self._path, self._path.f, self._leap, self._path.now
        channels = f.table(self._program.timed)
        with f.range(0, len(self._program.timed)) as timed, f.when(leap.single[channels[timed]].equals(0)):
            channel, integral = channels[timed], self._integral(timed, now, until)
            path.fail_if(~is_finite(integral), Fault.RATE, channel)
            leap.excess[channel] += integral - leap.rates[channel] * (until - now)

    def _integral(self, timed: Value, begin: Value, end: Value) -> Value:
        """The integral of a timed propensity, by Simpson's rule on pieces that shrink around a switch."""
        f = self._path.f
        total, reached, length = f.variable(f.constant(0, REAL)), f.variable(begin), f.variable(end - begin)
        with f.forever() as leave_if:
            leave_if(reached.get() >= end)
            until, rates = at_most(reached.get() + length.get(), end), []
            piece = until - reached.get()
            for share in (_INSET, 0.5, 1 - _INSET):
                move_to(self._path, mul_add(piece, share, reached.get()))
                rates.append(self.current(timed))
            bend = (rates[0] - 2 * rates[1] + rates[2]) * piece
            integral = rates[1] * piece + bend / 6
            is_rough = (abs(bend) > _ROUGHNESS * sqrt(abs(integral) + 0.1)) & (piece > 1e-14 * abs(end))
            total.set(total.get() + where(is_rough, 0, integral))
            reached.set(where(is_rough, reached.get(), until))
            length.set(length.get() * where(is_rough, 0.5, 2.0))
        return total.get()


def _note_rates(leap: LeapState, first: Index, rates: Sequence[Value], are_timed: Sequence[bool]) -> None:
    """Takes the new rates of the channels from `first` on into their integrals.

    Ends the leap if the changes in these rates move a species too far from its prediction.
    """
    remaining, strays = leap.planned_end.get() - leap.path.now, leap.f.constant(False, BOOL)
    for offset, (rate, is_timed) in enumerate(zip(rates, are_timed, strict=True)):
        channel = first + offset
        if not is_timed:
            leap.excess[channel] = mul_add(rate - leap.rates[channel], remaining, leap.excess[channel])
            leap.rates[channel] = rate
        strays |= abs(leap.excess[channel]) * leap.weight[channel] > leap.allowed_deviation.get()
    with leap.f.when(strays, likely=False):
        leap.end_now()
