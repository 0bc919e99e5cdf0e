"""Generated code that averages over the equilibrium of fast reactions, and draws from it.

The count of the last complex is a birth-death chain. Its rates at each count are averages over the earlier complexes,
and so on inwards. That is exact for a network in detailed balance, and for chains whose speeds lie far apart. A narrow
chain is summed count by count. A wide one is stood for by three counts, whose weights give it the stationary mean and
variance.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Buffer, Function, subroutine
from ....codegen.generator import exponential, mixed, uniform
from ....codegen.values import (
    BOOL,
    INT,
    REAL,
    Value,
    at_least,
    at_most,
    external,
    intrinsic,
    mul_add,
    sqrt,
    where,
)
from ....network.expression import Expr
from .equilibrium import Equilibrium, stand_in

MEMO = Buffer(INT)
"""Averages that have been worked out, by their totals and inputs. A miss costs time, and changes no digit.

Threads share it without a lock. An entry begins with a checksum, so one that two of them have torn is a miss.
"""
_SLOTS = 2**14
"""The entries that the memo has for each equilibrium."""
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


def new_memo(equilibria: Sequence[Equilibrium]) -> NDArray[np.int64]:
    """The argument `MEMO`, which serves one program with one set of constants."""
    return np.zeros(sum(_SLOTS * (1 + len(one.observables)) for one in equilibria), np.int64)


class Averages:
    """Writes the code for the equilibria of one module. Calling it writes the operation "average"."""

    def __init__(self, f: Function, equilibria: Sequence[Equilibrium], constants: dict[Expr, int]) -> None:
        self._equilibria, self._constants = equilibria, constants
        self._written: dict[tuple[Any, ...], tuple[Sequence[Value], list[Value]]] = {}
        """The means from each look-up so far, with its operands. They serve the other observables in its block."""
        f.raw.module.operations["average"] = self

    def __call__(self, node: Expr, operands: Sequence[Value]) -> Value:
        f, number = operands[0].builder.function.written_by, int(node.name)
        key = f.builder.block, number, *map(id, operands)
        if key not in self._written:
            means = f.local(count := len(self._equilibria[number].observables))
            subroutine(f, f"look_up_{number}", partial(self._look_up, number), None, means, *operands)
            self._written[key] = operands, [means[place] for place in range(count)]
        return self._written[key][1][int(node.value)]

    def work_out(self, number: int, f: Function, means: Array, *operands: Value) -> None:
        """Sets the `means` of an equilibrium's observables, given its totals and its inputs."""
        equilibrium = self._equilibria[number]
        self._average(f, number, len(equilibrium.chains) - 1, self._scratch(f, number, operands), means)

    def draw(self, number: int, f: Function, generator: Array, *operands: Value) -> Array:
        """Draws the counts of an equilibrium's species, given its totals and its inputs."""
        equilibrium, scratch = self._equilibria[number], self._scratch(f, number, operands)
        unused = f.local(len(equilibrium.observables) + 2 * len(equilibrium.chains))
        for level, chain in reversed([*enumerate(equilibrium.chains)]):
            normal = sqrt(2 * exponential(generator)) * external("cos", uniform(generator) * (2 * np.pi))
            scratch[chain.complex] = count = self._average(
                f, number, level, scratch, unused, uniform(generator), normal
            )
            for part, each in chain.parts:
                scratch[part] -= each * count
        return scratch

    def _scratch(self, f: Function, number: int, operands: Sequence[Value]) -> Array:
        """What the chains share: the count of each species, the inputs, and where each chain last had its peak."""
        one = self._equilibria[number]
        values: list[Value | int] = [
            *operands[: one.roots],
            *[0] * len(one.chains),
            *operands[one.roots :],
            *[-1] * len(one.chains),
        ]
        scratch = f.local(len(values))
        for place, value in enumerate(values):
            scratch[place] = value
        return scratch

    def _look_up(self, number: int, f: Function, means: Array, *given: Value) -> None:
        equilibrium = self._equilibria[number]
        count, roots = len(equilibrium.observables), equilibrium.roots
        # A leap's corrector asks for fractions of molecules.
        totals = [at_least(intrinsic("rint", one), 0) for one in given[:roots]]
        of_inputs = [mixed(one.bits_as(INT) + _odd(place)) for place, one in enumerate(given[roots:], roots)]
        key = sum((one.to(INT) * _odd(place) for place, one in enumerate(totals)), f.constant(_odd(-1), INT))
        key = sum(of_inputs, key)
        # Neighbouring totals get neighbouring slots, which keeps the memo in the processor's cache.
        slot = sum(
            (one.to(INT) * (1 + 2 * 1931 * place) for place, one in enumerate(totals)), f.constant(0, INT)
        )
        slot = sum((one.unsigned_shift(32) for one in of_inputs), slot) & (_SLOTS - 1)
        before = sum(_SLOTS * (1 + len(one.observables)) for one in self._equilibria[:number])
        entry = f[MEMO] + (slot * (1 + count) + before)

        def checksum(words: Sequence[Value]) -> Value:
            return sum((word * _odd(-2 - place) for place, word in enumerate(words)), key)

        stored, *words = ((entry + place).polled() for place in range(1 + count))
        for place, word in enumerate(words):
            means[place] = word.bits_as(REAL)
        with f.when(~stored.equals(checksum(words)), likely=False):

            def write(inner: Function, *operands: Any) -> None:
                inner.raw.attributes.add("noinline")
                self.work_out(number, inner, *operands)

            fresh = f.local(count)
            subroutine(f, f"work_out_{number}", write, None, fresh, *totals, *given[roots:])
            for place in range(count):
                means[place], entry[1 + place] = fresh[place], fresh[place].bits_as(INT)
            entry[0] = checksum([fresh[place].bits_as(INT) for place in range(count)])

    def _average(
        self, f: Function, number: int, level: int, scratch: Array, out: Array, *draws: Value
    ) -> Value:
        """Sets `out` to the means over the chains up to `level`: of the observables, and of the later chains' rates.

        Given a uniform and a normal number as `draws`, it returns a count of that level's complex.
        """
        if level < 0:
            return subroutine(f, f"evaluate_{number}", partial(self._evaluate, number), None, scratch, out)

        def write(inner: Function, scratch: Array, out: Array, share: Value, normal: Value) -> Value:
            inner.raw.attributes.add("noinline")
            deeper = partial(self._average, inner, number, level - 1, scratch)
            return _ChainCode(inner, self._equilibria[number], level, scratch, deeper, share).average(
                out, normal
            )

        given = draws or (f.constant(-1, REAL), f.constant(0, REAL))
        return subroutine(f, f"chain_{number}_{level}", write, REAL, scratch, out, *given)

    def _evaluate(self, number: int, f: Function, scratch: Array, out: Array) -> None:
        equilibrium = self._equilibria[number]
        leaves = [*equilibrium.species, *map(stand_in, range(len(equilibrium.inputs)))]
        places = {leaf: place for place, leaf in enumerate(leaves)}
        write = Formulas(places.__contains__, f, self._constants).writer(
            lambda leaf, _: scratch[places[leaf]]
        )
        rates = (
            at_least(write(rate), 0) for one in reversed(equilibrium.chains) for rate in (one.up, one.down)
        )
        for place, value in enumerate([*map(write, equilibrium.observables), *rates]):
            out[place] = value


def _odd(seed: int) -> int:
    """A large odd number without a pattern, as a signed 64-bit integer."""
    return int(np.random.SeedSequence(seed + 10**6).generate_state(1, np.uint64).view(np.int64)[0]) | 1


class _ChainCode:
    """Writes the average over one chain. A negative `share` asks for no draw."""

    def __init__(
        self, f: Function, equilibrium: Equilibrium, level: int, scratch: Array, deeper: Any, share: Value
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
        is_searched = (self._most > _FEW) & self._chain.has_one_peak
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
