"""Generated code that averages over the count of one complex, which is a birth-death chain, or draws that count.

A narrow chain is summed count by count, outwards from its peak. A wide one is stood for by three counts, whose weights
give it the stationary mean and variance.
"""

from collections.abc import Callable

from ....codegen.function import Array, Function
from ....codegen.values import BOOL, INT, REAL, Value, at_least, at_most, intrinsic, mul_add, sqrt, where
from .equilibrium import Equilibrium

_FEW = 12
"""A chain with no more steps than this is summed whole, without a search for its peak."""
_NEGLIGIBLE = 1e-4
"""A sum ends after two counts that each have less than this share of the weight."""
_WIDE_FOR_DRAWS = 16
"""The variance from which a count is drawn by its first three moments."""
_MOST_BEND = 0.1
"""Three counts do not stand for a chain whose net rate bends by more than this share of its change across them."""
_NEWTON_STEPS = 40
"""After so many steps, the search for a peak goes on by bisection."""


class ChainCode:
    """Writes the average over one chain. A negative `share` asks for no draw.

    `deeper` writes the averages over the inner chains, at the counts in `scratch`.
    """

    def __init__(
        self,
        f: Function,
        equilibrium: Equilibrium,
        level: int,
        scratch: Array,
        deeper: Callable[[Array], object],
        share: Value,
    ) -> None:
        self._f, self._chain, self._scratch, self._deeper = f, equilibrium.chains[level], scratch, deeper
        self._size = len(equilibrium.observables) + 2 * (len(equilibrium.chains) - 1 - level)
        """How many means the chain gives. At one count there are two more: its own rates, up and down."""
        self._points = f.local(3 * (self._size + 2))
        self._peak = scratch + (len(equilibrium.species) + len(equilibrium.inputs) + level)
        self._free = [scratch[part] for part, _ in self._chain.parts]
        self._most = self._free[0]
        for free, (_, each) in zip(self._free, self._chain.parts, strict=True):
            self._most = at_most(self._most, intrinsic("floor", free / each))
        self._share, self._wide_from = (
            share,
            where(share < 0, self._chain.wide_from, max(self._chain.wide_from, _WIDE_FOR_DRAWS)),
        )
        self._drawn = f.variable(f.constant(0, REAL))

    def average(self, out: Array, normal: Value) -> Value:
        f = self._f
        first, is_done = f.variable(f.constant(0, REAL)), f.variable(f.constant(False, BOOL))
        is_searched = self._most > _FEW
        with f.when(is_searched):
            peak, variance = self._find_peak()
            first.set(peak)
            reach = intrinsic("rint", sqrt(3 * variance))
            with f.when((variance >= self._wide_from) & (reach <= peak) & (peak + reach <= self._most)):
                is_done.set(self._by_three_counts(peak, reach, out, normal))
        with f.when(~is_done.get()):
            self._by_sum(first.get(), out, where(is_searched, _NEGLIGIBLE, 0.0))
        self._set(f.constant(0, REAL))
        return self._drawn.get()

    def _set(self, count: Value) -> None:
        self._scratch[self._chain.complex] = count
        for free, (part, each) in zip(self._free, self._chain.parts, strict=True):
            self._scratch[part] = free - each * count

    def _at(self, count: Value, point: Value | int) -> Array:
        """The inner averages at one count, which are kept as one of the three points."""
        self._set(count)
        self._deeper(values := self._points + point * (self._size + 2))
        return values

    def _rates(self, point: int) -> tuple[Value, Value]:
        values = self._points + point * (self._size + 2)
        return values[self._size], values[self._size + 1]

    def _find_peak(self) -> tuple[Value, Value]:
        """The count at which the net rate is about zero, and the variance there, by Newton's method in a bracket."""
        f = self._f
        low, high, steps = (
            f.variable(f.constant(0, REAL)),
            f.variable(self._most - 1),
            f.variable(f.constant(0, INT)),
        )
        guess = f.variable(where(self._peak[0] < 0, self._most / 2, self._peak[0]))
        with f.forever() as leave_if:
            count = at_most(at_least(intrinsic("floor", guess.get()), low.get()), high.get())
            with f.range(0, 2) as point:
                self._at(count + point.to(REAL), point)
            (up, down), (next_up, next_down) = self._rates(0), self._rates(1)
            net, fall = up - down, (up - down) - (next_up - next_down)
            step, variance = net / fall, (up + next_down) / (2 * fall)
            is_above, is_below = next_up > next_down, net < 0
            low.set(where(is_above, count + 1, low.get()))
            high.set(where(is_below & ~is_above, count - 1, high.get()))
            is_close = (fall > 0) & ((step - 0.5) * (step - 0.5) <= at_least(0.5 * variance, 1))
            leave_if(is_close | ~(is_above | is_below) | (low.get() > high.get()))
            guess.set(
                where((fall > 0) & (steps.get() < _NEWTON_STEPS), count + step, (low.get() + high.get()) / 2)
            )
            steps.set(steps.get() + 1)
        self._peak[0] = peak = at_most(
            at_least(intrinsic("rint", count + where(is_close, step, 0)), 0), self._most
        )
        return peak, where(is_close, variance, 0)

    def _by_three_counts(self, peak: Value, reach: Value, out: Array, normal: Value) -> Value:
        """Averages over the peak and one count on each side. Returns whether the chain is smooth enough for that.

        The weights make the mean and the second moment stationary.
        """
        f = self._f
        with f.range(0, 3) as point:
            self._at(peak + (point - 1).to(REAL) * reach, point)
        rates = [self._rates(point) for point in range(3)]
        net, gross = [up - down for up, down in rates], [up + down for up, down in rates]
        second = [
            side * reach * one + both / 2 for side, one, both in zip((-1, 0, 1), net, gross, strict=True)
        ]
        (a, b), (c, d) = ((one[0] - one[1], one[2] - one[1]) for one in (net, second))
        inverse = 1 / (a * d - b * c)
        below, above = (b * second[1] - d * net[1]) * inverse, (c * net[1] - a * second[1]) * inverse
        with f.range(0, self._size) as place:
            low, middle, high = (self._points[place + point * (self._size + 2)] for point in range(3))
            out[place] = mul_add(low - middle, below, mul_add(high - middle, above, middle))
        with f.when(self._share >= 0, likely=False):
            shift = reach * (above - below)
            variance = reach * reach * (above + below) - shift * shift
            skew = (gross[2] - gross[0] + 2 * variance * (a + b) / reach) / (6 * (a - b))
            # The skew and the rounding add variance of their own.
            deviation = sqrt(variance - 2 * skew * skew - 1 / 12) * normal + skew * (normal * normal - 1)
            self._drawn.set(at_most(at_least(intrinsic("rint", peak + shift + deviation), 0), self._most))
        return (below > 0) & (above > 0) & (below + above < 1) & (abs(a + b) < _MOST_BEND * (a - b))

    def _by_sum(self, first: Value, out: Array, negligible: Value) -> None:
        """Sums the counts upwards from `first`, and then downwards, until their weights are `negligible`."""
        f, size = self._f, self._size
        values = self._at(first, 0)
        with f.range(0, size) as place:
            out[place] = values[place]
        total, at_first, share = (
            f.variable(one) for one in (f.constant(1, REAL), f.constant(1, REAL), self._share)
        )
        self._drawn.set(first)
        with f.range(0, 2) as side:
            count, weight, onwards = (
                f.variable(first),
                f.variable(at_first.get()),
                f.variable(values[side + size]),
            )
            small = f.variable(f.constant(0, INT))
            with f.forever() as leave_if:
                count.set(count.get() + where(side > 0, -1.0, 1.0))
                leave_if(
                    (count.get() < 0) | (count.get() > self._most) | (small.get() > 1) | ~(onwards.get() > 0)
                )
                further = self._at(count.get(), 1)
                weight.set(
                    weight.get() * onwards.get() / at_least(further[size + 1 - side], 1e-30 * onwards.get())
                )
                onwards.set(further[side + size])
                with f.when(weight.get() > 1e200, likely=False):
                    with f.range(0, size) as place:
                        out[place] *= 1e-200
                    for scaled in (total, at_first, weight):
                        scaled.set(scaled.get() * 1e-200)
                with f.range(0, size) as place:
                    out[place] = mul_add(further[place], weight.get(), out[place])
                total.set(total.get() + weight.get())
                small.set(where(weight.get() < negligible * total.get(), small.get() + 1, 0))
                with f.when(self._share >= 0, likely=False):
                    # Each count replaces the drawn one with its share of the weight so far. What is left of the
                    # uniform number after that choice is uniform again.
                    chance = weight.get() / total.get()
                    is_chosen = share.get() < chance
                    self._drawn.set(where(is_chosen, count.get(), self._drawn.get()))
                    share.set(where(is_chosen, share.get() / chance, (share.get() - chance) / (1 - chance)))
        with f.range(0, size) as place:
            out[place] /= total.get()
