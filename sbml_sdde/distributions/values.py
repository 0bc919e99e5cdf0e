"""The continuous distributions that a formula can draw from, but that no delay can have."""

import math
from dataclasses import dataclass

from .entry import enter
from .law import Formula, Symmetric, Truncatable, not_negative, op
from .times import ExponentialLaw, GammaLaw


class LaplaceLaw(Symmetric):
    def _standard_cdf(self, score: Formula) -> Formula:
        beyond = 0.5 * op("exp", -op("abs", score))
        return op("if", op("lt", score, 0), beyond, 1 - beyond)

    def _standard_quantile(self, share: Formula) -> Formula:
        return op("if", op("lt", share, 0.5), op("log", 2 * share), -op("log", 2 * (1 - share)))

    def _standard_partial_mean(self, score: Formula) -> Formula:
        beyond = 0.5 * op("exp", -op("abs", score))
        return op("unless_zero", beyond, -beyond * (op("abs", score) + 1))


enter("laplace", LaplaceLaw)


class CauchyLaw(Symmetric):
    """The Cauchy distribution has no mean, so `mean` gives its median."""

    def _standard_cdf(self, score: Formula) -> Formula:
        return 0.5 + op("atan", score) / math.pi

    def _standard_quantile(self, share: Formula) -> Formula:
        return op("tan", math.pi * (share - 0.5))

    def _standard_partial_mean(self, score: Formula) -> Formula:
        return op("log1p", score * score) / math.tau


enter("cauchy", CauchyLaw)


class ChiSquareLaw(GammaLaw):
    def __init__(self, degrees: Formula) -> None:
        super().__init__(degrees * 0.5, 2)

    def is_valid(self) -> Formula:
        return op("lt", 0, self.shape)


enter("chisquare", ChiSquareLaw)


@dataclass(frozen=True)
class RayleighLaw(Truncatable):
    scale: Formula

    def is_valid(self) -> Formula:
        return not_negative(self.scale)

    def mean(self) -> Formula:
        return self.scale * math.sqrt(math.pi / 2)

    def tail(self, x: Formula, upper: bool) -> Formula:
        return self._tail_of_square(1, x, upper)

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return self.scale * op("pow", ExponentialLaw(0.5).quantile(share, upper), 0.5)

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        return self.mean() * self._tail_of_square(1.5, x, upper)

    def _tail_of_square(self, shape: float, x: Formula, upper: bool) -> Formula:
        """The tail at x² of a gamma law with this `shape`. With shape 1, that is the law of a squared draw."""
        return GammaLaw(shape, 2 * self.scale * self.scale).tail(op("pow", op("max", x, 0), 2), upper)


enter("rayleigh", RayleighLaw)
