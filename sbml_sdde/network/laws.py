"""The distributions of SBML's distrib package, as formulas. NumPy and generated code evaluate the same ones.

A tail is the lower one, or the `upper` one, which keeps its digits far out on that side.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce

from .expression import ONE, ZERO, Expr, number

_HALF, _TWO, _PI = number(0.5), number(2), number(math.pi)
_EXPANDED_FROM = 100
"""The variance from which a count's quantile comes from its expansion, which misses no probability by 1e-4."""


def _all(*conditions: Expr) -> Expr:
    return reduce(lambda a, b: Expr("and", a, b), conditions)


def _not_negative(*values: Expr) -> Expr:
    return _all(*(Expr("le", ZERO, one) for one in values))


def _power(x: Expr, exponent: float) -> Expr:
    return Expr("pow", x, number(exponent))


class Law(ABC):
    is_discrete = False

    @abstractmethod
    def is_valid(self) -> Expr: ...

    @abstractmethod
    def mean(self) -> Expr: ...

    @abstractmethod
    def inverse(self, share: Expr, upper: bool) -> Expr:
        """Where that tail has this share."""


class Truncatable(Law):
    @abstractmethod
    def tail(self, x: Expr, upper: bool) -> Expr: ...

    @abstractmethod
    def moment(self, x: Expr, upper: bool) -> Expr:
        """That tail's part of the mean, but for a constant."""


@dataclass(frozen=True)
class Uniform(Law):
    low: Expr
    high: Expr

    def is_valid(self) -> Expr:
        return Expr("le", self.low, self.high)

    def mean(self) -> Expr:
        return (self.low + self.high) * _HALF

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return self.low + (self.high - self.low) * share


@dataclass(frozen=True)
class Weibull(Law):
    """Of scale 1. The package has it only as a power of an exponential draw."""

    exponent: Expr

    def is_valid(self) -> Expr:
        return ONE

    def mean(self) -> Expr:
        return Expr("factorial", self.exponent)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return Expr("pow", Exponential(ONE).inverse(share, upper), self.exponent)


@dataclass(frozen=True)
class _Symmetric(Truncatable):
    centre: Expr
    scale: Expr

    @abstractmethod
    def _below(self, score: Expr) -> Expr: ...

    @abstractmethod
    def _score_at(self, share: Expr) -> Expr: ...

    @abstractmethod
    def _moment_below(self, score: Expr) -> Expr: ...

    def is_valid(self) -> Expr:
        return _not_negative(self.scale)

    def mean(self) -> Expr:
        return self.centre

    def tail(self, x: Expr, upper: bool) -> Expr:
        return self._below(self._score(x, upper))

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return self.centre + (-self.scale if upper else self.scale) * self._score_at(share)

    def moment(self, x: Expr, upper: bool) -> Expr:
        spread = (-self.scale if upper else self.scale) * self._moment_below(self._score(x, upper))
        return self.centre * self.tail(x, upper) + spread

    def _score(self, x: Expr, upper: bool) -> Expr:
        return (self.centre - x if upper else x - self.centre) / self.scale


class Normal(_Symmetric):
    def _below(self, score: Expr) -> Expr:
        return _HALF * Expr("erfc", score * number(-math.sqrt(0.5)))

    def _score_at(self, share: Expr) -> Expr:
        return Expr("ndtri", share)

    def _moment_below(self, score: Expr) -> Expr:
        return Expr("exp", -_HALF * score * score) * number(-1 / math.sqrt(math.tau))


class Laplace(_Symmetric):
    def _below(self, score: Expr) -> Expr:
        beyond = _HALF * Expr("exp", -Expr("abs", score))
        return Expr("if", Expr("lt", score, ZERO), beyond, ONE - beyond)

    def _score_at(self, share: Expr) -> Expr:
        return Expr(
            "if", Expr("lt", share, _HALF), Expr("log", _TWO * share), -Expr("log", _TWO * (ONE - share))
        )

    def _moment_below(self, score: Expr) -> Expr:
        beyond = _HALF * Expr("exp", -Expr("abs", score))
        return Expr("unless_zero", beyond, -beyond * (Expr("abs", score) + ONE))


class Cauchy(_Symmetric):
    """It has no mean, so its median stands in."""

    def _below(self, score: Expr) -> Expr:
        return _HALF + Expr("atan", score) / _PI

    def _score_at(self, share: Expr) -> Expr:
        return Expr("tan", _PI * (share - _HALF))

    def _moment_below(self, score: Expr) -> Expr:
        return Expr("log1p", score * score) / number(math.tau)


@dataclass(frozen=True)
class LogNormal(Truncatable):
    mu: Expr
    sigma: Expr

    def is_valid(self) -> Expr:
        return _not_negative(self.sigma)

    def mean(self) -> Expr:
        return Expr("exp", self.mu + _HALF * self.sigma * self.sigma)

    def tail(self, x: Expr, upper: bool) -> Expr:
        return Normal(self.mu, self.sigma).tail(Expr("log", Expr("max", x, ZERO)), upper)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return Expr("exp", Normal(self.mu, self.sigma).inverse(share, upper))

    def moment(self, x: Expr, upper: bool) -> Expr:
        return self.mean() * LogNormal(self.mu + self.sigma * self.sigma, self.sigma).tail(x, upper)


@dataclass(frozen=True)
class Gamma(Truncatable):
    shape: Expr
    scale: Expr

    def is_valid(self) -> Expr:
        return _all(Expr("lt", ZERO, self.shape), _not_negative(self.scale))

    def mean(self) -> Expr:
        return self.shape * self.scale

    def tail(self, x: Expr, upper: bool) -> Expr:
        return Expr("gammaincc" if upper else "gammainc", self.shape, Expr("max", x, ZERO) / self.scale)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return self.scale * Expr("gammainccinv" if upper else "gammaincinv", self.shape, share)

    def moment(self, x: Expr, upper: bool) -> Expr:
        return self.mean() * Gamma(self.shape + ONE, self.scale).tail(x, upper)


class ChiSquare(Gamma):
    def __init__(self, degrees: Expr) -> None:
        super().__init__(degrees * _HALF, _TWO)


class Exponential(Gamma):
    def __init__(self, rate: Expr) -> None:
        super().__init__(ONE, ONE / rate)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return -self.scale * (Expr("log", share) if upper else Expr("log1p", -share))


@dataclass(frozen=True)
class Rayleigh(Truncatable):
    scale: Expr

    def is_valid(self) -> Expr:
        return _not_negative(self.scale)

    def mean(self) -> Expr:
        return self.scale * number(math.sqrt(math.pi / 2))

    def tail(self, x: Expr, upper: bool) -> Expr:
        return self._of_square(1, x, upper)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return self.scale * _power(Exponential(_HALF).inverse(share, upper), 0.5)

    def moment(self, x: Expr, upper: bool) -> Expr:
        return self.mean() * self._of_square(1.5, x, upper)

    def _of_square(self, shape: float, x: Expr, upper: bool) -> Expr:
        return Gamma(number(shape), _TWO * self.scale * self.scale).tail(
            _power(Expr("max", x, ZERO), 2), upper
        )


class _Count(Truncatable):
    """Only its lower tail is used."""

    is_discrete = True

    @abstractmethod
    def _chance(self) -> Expr: ...

    @abstractmethod
    def _unless(self, condition: Expr) -> "_Count":
        """Itself, or else one that costs nothing to evaluate."""

    def inverse(self, share: Expr, upper: bool) -> Expr:
        mean, chance, z = self.mean(), self._chance(), Expr("ndtri", share)
        both, sd = chance * (ONE - chance), _power(mean * (ONE - chance), 0.5)
        # The Cornish-Fisher expansion of Giles (2016).
        skew = (_TWO + _TWO * chance + (ONE - _TWO * chance) * z * z) / number(6)
        last = z * (number(14) * both - _TWO - (ONE + _TWO * both) * z * z) / (number(72) * sd)
        is_wide = Expr("le", number(math.sqrt(_EXPANDED_FROM)), sd)
        narrow, below = self._unless(is_wide), Expr("floor", mean - number(9) * sd) - number(20)
        for step in (number(2**bit) for bit in reversed(range(8))):
            below = Expr("if", Expr("lt", narrow.tail(below + step, False), share), below + step, below)
        return Expr("if", is_wide, Expr("max", Expr("floor", mean + sd * z + skew + last), ZERO), below + ONE)


@dataclass(frozen=True)
class Poisson(_Count):
    rate: Expr

    def is_valid(self) -> Expr:
        return _not_negative(self.rate)

    def mean(self) -> Expr:
        return self.rate

    def tail(self, x: Expr, upper: bool) -> Expr:
        return Expr("if", Expr("lt", x, ZERO), ZERO, Expr("gammaincc", x + ONE, self.rate))

    def moment(self, x: Expr, upper: bool) -> Expr:
        return self.rate * self.tail(x - ONE, upper)

    def _chance(self) -> Expr:
        return ZERO

    def _unless(self, condition: Expr) -> "Poisson":
        return Poisson(Expr("if", condition, ZERO, self.rate))


@dataclass(frozen=True)
class Binomial(_Count):
    trials: Expr
    chance: Expr

    def is_valid(self) -> Expr:
        return _not_negative(self.trials, self.chance, ONE - self.chance)

    def mean(self) -> Expr:
        return self.trials * self.chance

    def tail(self, x: Expr, upper: bool) -> Expr:
        within = Expr("betainc", self.trials - x, x + ONE, ONE - self.chance)
        return Expr("if", Expr("lt", x, ZERO), ZERO, Expr("if", Expr("lt", x, self.trials), within, ONE))

    def moment(self, x: Expr, upper: bool) -> Expr:
        return self.mean() * Binomial(self.trials - ONE, self.chance).tail(x - ONE, upper)

    def _chance(self) -> Expr:
        return self.chance

    def _unless(self, condition: Expr) -> "Binomial":
        return Binomial(Expr("if", condition, ZERO, self.trials), self.chance)


class Bernoulli(Binomial):
    def __init__(self, chance: Expr) -> None:
        super().__init__(ONE, chance)

    def inverse(self, share: Expr, upper: bool) -> Expr:
        return Expr("lt", share, self.chance)
