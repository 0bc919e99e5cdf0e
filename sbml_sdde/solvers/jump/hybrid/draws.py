"""Generated code for the random numbers of leaps. Vector code fills small *stocks*, which are used up one by one.

Large Poisson and binomial counts are quantiles at a normal number, by the Cornish-Fisher expansions of Giles
(2016), which have the right mean and variance. Small counts come from their probabilities.
"""

import math
from collections.abc import Callable

from llvmlite import ir

from ....codegen import normals
from ....codegen.function import Array
from ....codegen.generator import next_bits
from ....codegen.state import Field
from ....codegen.values import (
    INT,
    INT32,
    REAL,
    SINGLE,
    Value,
    at_least,
    at_most,
    by_lane,
    external,
    intrinsic,
    mul_add,
    polynomial,
    sqrt,
    where,
)
from ..core.path_code import PathCode

_GENERATORS = Field("generators of leaps", INT)
_STOCKS = Field("stocks of random numbers")
"""Numbers that were drawn in advance: normal, exponential and uniform ones, `_STOCK` of each."""
_UNUSED = Field("numbers in stock", INT)
"""How many normal numbers are left in stock, and how many pairs of an exponential and a uniform one."""
_STREAMS = 16
"""How many generators of a path fill its stocks side by side. It decides which numbers a seed gives, on any target."""
_WORDS, _SINGLES, _HALF_WORDS = (ir.VectorType(element, _STREAMS) for element in (INT, SINGLE, INT32))
_STOCK = 4 * _STREAMS
_POISSON_TERMS = 16
"""The length of the series from which small Poisson counts are drawn. It must be a power of two."""
_EXPANDED_FROM = 4
"""The variance from which an expansion misses no probability by more than 0.001."""


class Draws:
    """Writes the draws of leaps.

    Leaps have generators of their own, so a path without leaps is the same as the exact solver's for that seed.
    """

    def __init__(self, path: PathCode) -> None:
        self._path, self._f = path, path.f
        self._words, self._unused = path.array(_GENERATORS, 2 * _STREAMS), path.array(_UNUSED, 2)
        self.generators = self._words.viewed_as(_WORDS)
        stocks = path.array(_STOCKS, 3 * _STOCK // 2).viewed_as(SINGLE)
        self._normals, self._exponentials, self._uniforms = (stocks + n * _STOCK for n in range(3))

    def seed(self, words: Array) -> None:
        generator = self._f.local(2, INT)
        generator[0], generator[1] = words[0], words[1]
        with self._f.range(0, 2 * _STREAMS) as word:
            self._words[word] = next_bits(generator)
        self._unused[0] = self._unused[1] = 0

    def exponential_and_uniform(self) -> tuple[Value, Value]:
        """A unit exponential number, and a uniform one with 31 bits that is strictly between 0 and 1."""
        place = self._take(1, "draw_exponentials", lambda path: Draws(path)._draw_exponentials())
        bits = self._uniforms.viewed_as(INT32)[place]
        return self._exponentials[place].to(REAL), mul_add(bits.to(REAL), 2.0**-31, 2.0**-32)

    def poisson(self, mean: Value) -> Value:
        count = self._f.variable(self._f.constant(0, REAL))
        with self._f.either(mean >= _EXPANDED_FROM) as (many, few):
            with many:
                z, sd = self.normal(), sqrt(mean)
                square, inverse = z * z, 1 / sd
                last = mul_add(
                    polynomial(square, [-8 / 405, 7 / 810, 1 / 270]),
                    inverse,
                    z * mul_add(square, -1 / 72, -1 / 36),
                )
                quantile = mul_add(last, inverse, mul_add(sd, z, mean + mul_add(square, 1 / 6, 1 / 3)))
                count.set(at_least(intrinsic("floor", quantile), 0))
            with few, self._f.when(mean > 0):
                count.set(self._path.call("few_poisson", _few_poisson, REAL, mean))
        return count.get()

    def binomial(self, trials: Value, chance: Value) -> Value:
        mean = trials * chance
        variance, count = mean * (1 - chance), self._f.variable(mean)
        with self._f.either(variance >= _EXPANDED_FROM) as (many, few):
            with many:
                z, sd, both = self.normal(), sqrt(variance), chance * (1 - chance)
                skew = (2 + 2 * chance + (1 - 2 * chance) * (z * z)) * (1 / 6)
                last = z * (14 * both - 2 - (1 + 2 * both) * (z * z)) / (72 * sd)
                quantile = mul_add(sd, z, mean + skew) + last
                count.set(at_most(at_least(intrinsic("floor", quantile), 0), trials))
            with few:
                count.set(self._path.call("few_binomial", _few_binomial, REAL, trials, chance))
        return count.get()

    def hypergeometric(self, drawn: Value, marked: Value, among: Value) -> Value:
        """How many `marked` items are hit when `drawn` of `among` items are taken without replacement."""
        mean, count = drawn * marked / among, self._f.variable(self._f.constant(0, REAL))
        variance = mean * (among - marked) * (among - drawn) / (among * (among - 1))
        with self._f.either(variance >= _EXPANDED_FROM) as (many, few):
            with many:
                z, skew = (
                    self.normal(),
                    (among - 2 * marked) * (among - 2 * drawn) / (6 * among * (among - 2)),
                )
                # The skew and the rounding add variance of their own.
                sd = sqrt(variance - 2 * skew * skew - 1 / 12)
                quantile = intrinsic("floor", mul_add(sd, z, mean + 0.5) + skew * (z * z - 1))
                count.set(
                    at_most(at_least(quantile, at_least(drawn + marked - among, 0)), at_most(drawn, marked))
                )
            with few, self._f.when(mean > 0):
                count.set(
                    self._path.call("few_hypergeometric", _few_hypergeometric, REAL, drawn, marked, among)
                )
        return count.get()

    def normal(self) -> Value:
        return self._normals[self._take(0, "draw_normals", lambda path: Draws(path)._draw_normals())].to(REAL)

    def _take(self, stock: int, name: str, fill: Callable[[PathCode], None]) -> Value:
        """The index of the next number in a stock. The subroutine `fill` refills a stock that is empty."""
        with self._f.when(self._unused[stock].equals(0), likely=False):
            self._path.call(name, fill)
            self._unused[stock] = _STOCK
        self._unused[stock] = place = self._unused[stock] - 1
        return place

    def _draw_normals(self) -> None:
        pairs, once = self._f.constant(_STOCK // _STREAMS // 2, INT), self._f.constant(1, INT)
        normals.draw(self.generators, self._normals.viewed_as(_SINGLES), pairs, once)

    def _draw_exponentials(self) -> None:
        with self._f.range(0, _STOCK // _STREAMS) as part:
            first, second = next_bits(self.generators).halves()
            self._exponentials.viewed_as(_SINGLES)[part] = 0.5 * normals.twice_exponential(first)
            self._uniforms.viewed_as(_HALF_WORDS)[part] = second.unsigned_shift(1)


def _few_poisson(path: PathCode, mean: Value) -> Value:
    """A Poisson count with a small mean, by inversion.

    Lane k sums the series of exp(mean) from its kth term on. The terms from the 16th on are below 5e-6 of the sum.
    """
    terms = [
        by_lane(path.f.builder, [(lane <= k) / math.factorial(k) for lane in range(_POISSON_TERMS)], SINGLE)
        for k in range(_POISSON_TERMS)
    ]
    power = mean.to(SINGLE).widened(_POISSON_TERMS)
    while len(terms) > 1:
        terms, power = (
            [mul_add(odd, power, even) for even, odd in zip(terms[::2], terms[1::2], strict=True)],
            power * power,
        )
    _, uniform = Draws(path).exponential_and_uniform()
    return (at_least((terms[0] > uniform.to(SINGLE) * terms[0].lane(0)).count(), 1) - 1).to(REAL)


def _few_binomial(path: PathCode, trials: Value, chance: Value) -> Value:
    """A binomial count with a small variance.

    It counts the less likely outcome: by tossing for each trial, or else by summing probabilities.
    """
    f, draws, lesser = path.f, Draws(path), at_most(chance, 1 - chance)
    count = f.variable(f.constant(0, REAL))
    with f.either(trials <= 2 * _STREAMS) as (tossed, summed):
        with tossed:
            bound, places = (lesser * 2.0**31 + 0.5).to(INT32), by_lane(f.builder, range(_STREAMS), INT32)
            hits = [
                ((word.unsigned_shift(1) < bound) & (places + first < trials.to(INT32))).count()
                for first, word in zip((0, _STREAMS), next_bits(draws.generators).halves(), strict=True)
            ]
            count.set((hits[0] + hits[1]).to(REAL))
        with summed, f.when((target := draws.exponential_and_uniform()[1]) < trials * lesser):
            odds, term = (
                lesser / (1 - lesser),
                f.variable(external("exp", trials * external("log1p", -lesser))),
            )
            left = f.variable(1 - target - term.get())
            with f.forever() as leave_if:
                leave_if((left.get() <= 0) | ~(term.get() > 1e-18))
                term.set(term.get() * (odds * (trials - count.get()) / (count.get() + 1)))
                count.set(at_most(count.get() + 1, trials))
                left.set(left.get() - term.get())
    return where(chance > 0.5, trials - count.get(), count.get())


def _few_hypergeometric(path: PathCode, drawn: Value, marked: Value, among: Value) -> Value:
    """A hypergeometric count with a small variance, by inversion.

    Items are drawn or not, and marked or not. It sums probabilities for the smallest of those four classes.
    """
    f, first, second = path.f, at_most(drawn, among - drawn), at_most(marked, among - marked)
    fewer, more = at_most(first, second), at_least(first, second)
    count, target = f.variable(f.constant(0, REAL)), Draws(path).exponential_and_uniform()[1]
    with f.when(target * among < fewer * more):
        term = f.variable(f.constant(1, REAL))
        with f.either(fewer <= 64) as (multiplied, at_the_middle):
            with multiplied, f.range(0, fewer.to(INT)) as index:
                term.set(term.get() * (1 - more / (among - index.to(REAL))))
            with at_the_middle:
                term.set(external("exp", fewer * external("log1p", -more / (among - (fewer - 1) / 2))))
        left = f.variable(1 - target - term.get())
        with f.forever() as leave_if:
            leave_if((left.get() <= 0) | ~(term.get() > 1e-18) | (count.get() >= fewer))
            k = count.get()
            term.set(term.get() * ((fewer - k) * (more - k) / ((k + 1) * (among - fewer - more + k + 1))))
            count.set(k + 1)
            left.set(left.get() - term.get())
    overlap = where(second < marked, first - count.get(), count.get())
    return where(first < drawn, marked - overlap, overlap)
