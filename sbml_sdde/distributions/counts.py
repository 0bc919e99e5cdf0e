"""The distributions of whole numbers that a formula can draw from."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

from .entry import enter
from .law import Formula, Law, Truncatable, not_negative, op

_EXPANDED_FROM = 100
"""The variance from which a count's quantile comes from an expansion, which misses no probability by 1e-4."""


class _CountLaw(Truncatable):
    """A law of counts with the variance mean * (1 - chance). Only its lower tail is used, so `upper` is ignored."""

    is_discrete = True

    @abstractmethod
    def _chance(self) -> Formula:
        """The chance of success in one trial, which is zero in the Poisson limit."""

    @abstractmethod
    def _zero_where(self, condition: Formula) -> "_CountLaw":
        """This law, but where `condition` holds one that is always zero, whose tail costs nothing to evaluate."""

    def quantile(self, share: Formula, upper: bool) -> Formula:
        mean, chance, z = self.mean(), self._chance(), op("ndtri", share)
        trial_variance, sd = chance * (1 - chance), op("pow", mean * (1 - chance), 0.5)
        # The Cornish-Fisher expansion of Giles (2016).
        skew = (2 + 2 * chance + (1 - 2 * chance) * z * z) / 6
        kurtosis = z * (14 * trial_variance - 2 - (1 + 2 * trial_variance) * z * z) / (72 * sd)
        is_wide = op("le", math.sqrt(_EXPANDED_FROM), sd)
        narrow, below = self._zero_where(is_wide), op("floor", mean - 9 * sd) - 20
        # A narrow law is bisected for the largest count whose tail is below the share.
        for step in (2**bit for bit in reversed(range(8))):
            below = op("if", op("lt", narrow.tail(below + step, False), share), below + step, below)
        return op("if", is_wide, op("max", op("floor", mean + sd * z + skew + kurtosis), 0), below + 1)


@dataclass(frozen=True)
class PoissonLaw(_CountLaw):
    rate: Formula

    def is_valid(self) -> Formula:
        return not_negative(self.rate)

    def has_mean(self) -> Formula:
        """A negative rate passes, because a solver's error may leave an amount just below zero."""
        return 1

    def mean(self) -> Formula:
        return self.rate

    def tail(self, x: Formula, upper: bool) -> Formula:
        return op("if", op("lt", x, 0), 0, op("gammaincc", x + 1, self.rate))

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        return self.rate * self.tail(x - 1, upper)

    def _chance(self) -> Formula:
        return 0

    def _zero_where(self, condition: Formula) -> "PoissonLaw":
        return PoissonLaw(op("if", condition, 0, self.rate))


enter("poisson", PoissonLaw)


@dataclass(frozen=True)
class BinomialLaw(_CountLaw):
    trials: Formula
    chance: Formula

    def is_valid(self) -> Formula:
        return not_negative(self.trials, self.chance, 1 - self.chance)

    def has_mean(self) -> Formula:
        """Negative trials pass, because a solver's error may leave an amount just below zero."""
        return not_negative(self.chance, 1 - self.chance)

    def for_drawing(self, uniform: Formula) -> "BinomialLaw":
        """Rounds the number of trials up or down at random, which keeps the mean."""
        return replace(self, trials=op("floor", self.trials + uniform))

    def mean(self) -> Formula:
        return self.trials * self.chance

    def tail(self, x: Formula, upper: bool) -> Formula:
        within = op("betainc", self.trials - x, x + 1, 1 - self.chance)
        return op("if", op("lt", x, 0), 0, op("if", op("lt", x, self.trials), within, 1))

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        return self.mean() * BinomialLaw(self.trials - 1, self.chance).tail(x - 1, upper)

    def _chance(self) -> Formula:
        return self.chance

    def _zero_where(self, condition: Formula) -> "BinomialLaw":
        return BinomialLaw(op("if", condition, 0, self.trials), self.chance)


enter("binomial", BinomialLaw)


@dataclass(frozen=True)
class BernoulliLaw(Law):
    chance: Formula

    def is_valid(self) -> Formula:
        return not_negative(self.chance, 1 - self.chance)

    def mean(self) -> Formula:
        return self.chance

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return op("lt", share, self.chance)


enter("bernoulli", BernoulliLaw)
