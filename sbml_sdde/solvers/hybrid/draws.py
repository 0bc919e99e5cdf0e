"""Generated code that draws Poisson and binomial counts.

Large counts are quantiles at a normal number, by the Cornish-Fisher expansions of Giles (2016), which have the
right mean and variance. Small ones come from summing their probabilities.
"""

from ...codegen import normals
from ...codegen.function import Array
from ...codegen.generator import next_bits, uniform
from ...codegen.values import (
    INT,
    INTS,
    LANES,
    REAL,
    SINGLE,
    SINGLES,
    Value,
    at_least,
    at_most,
    external,
    intrinsic,
    mul_add,
    polynomial,
    sqrt,
    where,
)
from ..exact.frame import Cell, Frame

_GENERATOR, _LANE_GENERATORS, _NORMALS, _UNUSED = Cell(INT), Cell(INT), Cell(), Cell(INT)
_PAIRS = 2
_STOCK = 2 * _PAIRS * LANES
_EXPANDED_FROM = 4
"""The variance from which an expansion misses no probability by more than 0.001."""


class Draws:
    """They have a generator of their own, so a path without leaps is the exact solver's."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._f = frame, frame.f
        self.generator: Array = frame.array(_GENERATOR, 2)
        self._lanes, self._normals = (
            frame.array(_LANE_GENERATORS, 2 * LANES),
            frame.array(_NORMALS, _STOCK // 2),
        )
        self._unused = frame.cell(_UNUSED)

    def seed(self, words: Array) -> None:
        self.generator[0], self.generator[1] = words[0], words[1]
        with self._f.range(0, 2 * LANES) as word:
            self._lanes[word] = next_bits(self.generator)

    def poisson(self, mean: Value) -> Value:
        count = self._f.variable(mean)
        with self._f.either(mean >= _EXPANDED_FROM) as (many, few):
            with many:
                z, sd = self._normal(), sqrt(mean)
                square, inverse = z * z, 1 / sd
                last = mul_add(
                    polynomial(square, [-8 / 405, 7 / 810, 1 / 270]),
                    inverse,
                    z * mul_add(square, -1 / 72, -1 / 36),
                )
                quantile = mul_add(last, inverse, mul_add(sd, z, mean + mul_add(square, 1 / 6, 1 / 3)))
                count.set(at_least(intrinsic("floor", quantile), 0))
            with few:
                count.set(self._frame.call("few_poisson", _few_poisson, REAL, mean))
        return count.get()

    def binomial(self, trials: Value, chance: Value) -> Value:
        mean = trials * chance
        variance, count = mean * (1 - chance), self._f.variable(mean)
        with self._f.either(variance >= _EXPANDED_FROM) as (many, few):
            with many:
                z, sd, both = self._normal(), sqrt(variance), chance * (1 - chance)
                skew = (2 + 2 * chance + (1 - 2 * chance) * (z * z)) * (1 / 6)
                last = z * (14 * both - 2 - (1 + 2 * both) * (z * z)) / (72 * sd)
                quantile = mul_add(sd, z, mean + skew) + last
                count.set(at_most(at_least(intrinsic("floor", quantile), 0), trials))
            with few:
                count.set(self._frame.call("few_binomial", _few_binomial, REAL, trials, chance))
        return count.get()

    def _normal(self) -> Value:
        f = self._f
        with f.when(self._unused.get().equals(0), likely=False):
            pairs, once = f.constant(_PAIRS, INT), f.constant(1, INT)
            normals.draw(self._lanes.viewed_as(INTS), self._normals.viewed_as(SINGLES), pairs, once)
            self._unused.set(_STOCK)
        self._unused.set(place := self._unused.get() - 1)
        return self._normals.viewed_as(SINGLE)[place].to(REAL)


def _few_poisson(frame: Frame, mean: Value) -> Value:
    f, target = frame.f, uniform(Draws(frame).generator)
    with f.when(~(target < mean)):
        f.finish(f.constant(0, REAL))
    return _summed(frame, 1 - target, external("exp", -mean), mean, f.constant(0, REAL))


def _few_binomial(frame: Frame, trials: Value, chance: Value) -> Value:
    """Counts the less likely outcome."""
    f, target, lesser = frame.f, uniform(Draws(frame).generator), at_most(chance, 1 - chance)
    count = f.variable(f.constant(0, REAL))
    with f.when(target < trials * lesser):
        odds, none = lesser / (1 - lesser), external("exp", trials * external("log1p", -lesser))
        count.set(at_most(_summed(frame, 1 - target, none, odds * trials, odds), trials))
    return where(chance > 0.5, trials - count.get(), count.get())


def _summed(frame: Frame, target: Value, none: Value, first_ratio: Value, fall: Value) -> Value:
    """The quantile of a count whose probabilities have P(k + 1) / P(k) = (first_ratio - k fall) / (k + 1)."""
    f = frame.f
    count, term, left = f.variable(f.constant(0, REAL)), f.variable(none), f.variable(target - none)
    with f.forever() as leave_if:
        leave_if((left.get() <= 0) | ~(term.get() > 1e-18))
        term.set(term.get() * ((first_ratio - count.get() * fall) / (count.get() + 1)))
        count.set(count.get() + 1)
        left.set(left.get() - term.get())
    return count.get()
