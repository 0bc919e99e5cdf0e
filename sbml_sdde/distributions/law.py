"""The law of a draw in a formula, such as `gamma(k, 2)`: its mean, tails and quantiles, each as a formula.

NumPy and generated code evaluate the same formulas. The lower tail at x is the chance of x or less, and the `upper`
tail that of more than x. Far above the median, only the upper tail keeps its digits.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from inspect import signature
from typing import Any

Formula = Any
"""A `network.expression.Expr`, or a plain number. That layer lies above this one, so its class is not imported."""


def op(name: str, *operands: Formula) -> Formula:
    """The formula that applies the operation `name`. At least one operand must be more than a plain number."""
    return next(one for one in operands if not isinstance(one, int | float)).operation(name, *operands)


def not_negative(*values: Formula) -> Formula:
    """The condition that all `values` are zero or more."""
    return reduce(lambda a, b: op("and", a, b), (op("le", 0, one) for one in values))


class Law(ABC):
    """The arguments of a subclass are those of the draw in SBML's distrib package, without any bounds."""

    is_discrete = False

    @classmethod
    def arities(cls) -> tuple[int, ...]:
        """How many arguments a draw may have: the law's own, or those followed by a lower and an upper bound."""
        count = len(signature(cls).parameters)
        return (count, count + 2) if issubclass(cls, Truncatable) else (count,)

    @abstractmethod
    def is_valid(self) -> Formula:
        """The condition that the parameters are in range. Where it fails, a draw is NaN."""

    def has_mean(self) -> Formula:
        """The condition under which `mean` may stand in for a draw."""
        return self.is_valid()

    def for_drawing(self, uniform: Formula) -> "Law":
        """The law to draw from. One with a whole-numbered parameter rounds it with this further uniform number."""
        return self

    @abstractmethod
    def mean(self) -> Formula: ...

    @abstractmethod
    def quantile(self, share: Formula, upper: bool) -> Formula:
        """The value at which the lower or the `upper` tail holds this `share` of the draws."""


class Truncatable(Law):
    """A law whose draws can be held between two bounds, which are both included."""

    @abstractmethod
    def tail(self, x: Formula, upper: bool) -> Formula:
        """The chance of a draw of `x` or less; or if `upper`, of more than `x`."""

    @abstractmethod
    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        """What the draws in the lower or the `upper` tail at `x` add to the mean, up to a constant."""


@dataclass(frozen=True)
class Symmetric(Truncatable):
    """A law that is symmetric about `centre`. A subclass describes the standard score, (x - centre) / scale."""

    centre: Formula
    scale: Formula

    @abstractmethod
    def _standard_cdf(self, score: Formula) -> Formula: ...

    @abstractmethod
    def _standard_quantile(self, share: Formula) -> Formula: ...

    @abstractmethod
    def _standard_partial_mean(self, score: Formula) -> Formula: ...

    def is_valid(self) -> Formula:
        return not_negative(self.scale)

    def mean(self) -> Formula:
        return self.centre

    def tail(self, x: Formula, upper: bool) -> Formula:
        return self._standard_cdf(self._score(x, upper))

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return self.centre + (-self.scale if upper else self.scale) * self._standard_quantile(share)

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        spread = (-self.scale if upper else self.scale) * self._standard_partial_mean(self._score(x, upper))
        return self.centre * self.tail(x, upper) + spread

    def _score(self, x: Formula, upper: bool) -> Formula:
        return (self.centre - x if upper else x - self.centre) / self.scale
