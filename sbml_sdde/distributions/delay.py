"""The distribution of a delay whose parameters are numbers: what solvers and the linear theory ask of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from .deferred import np

NEGLIGIBLE = 1e-9
"""The share of firings that the solvers' tables leave out at either end of a delay's distribution."""


class DelayDistribution(ABC):
    """How long firings take to complete. An age is the time since a firing started. Arguments are numbers or arrays."""

    @abstractmethod
    def survival(self, age: Any) -> Any:
        """The share of firings that take longer than `age`."""

    @abstractmethod
    def overhang(self, age: Any) -> Any:
        """The integral of `survival` from `age` to infinity, which is the mean of max(delay - age, 0)."""

    @abstractmethod
    def quantile(self, share: Any) -> Any:
        """The age by which this `share` of the firings has completed."""

    @abstractmethod
    def transform(self, rate: Any) -> Any:
        """The Laplace transform: the mean of exp(-rate * delay), continued analytically where that diverges."""

    def mean_survival(self, edges: Any) -> Any:
        """The mean of `survival` over each interval between two neighbouring ages in `edges`."""
        # In an interval that is tiny beside the delay, the difference of `overhang` is mostly rounding.
        bounds = self.survival(edges)
        return np.clip(-np.diff(self.overhang(edges)) / np.diff(edges), bounds[1:], bounds[:-1])

    def onset(self, span: float, share: float = NEGLIGIBLE) -> float:
        """Among the firings that complete within `span`, the age by which this `share` has completed."""
        return float(self.quantile(share * (1 - self.survival(span))))

    @property
    def mean(self) -> float:
        return float(self.overhang(0.0))

    @property
    def reach(self) -> float:
        """The age by which all but a `NEGLIGIBLE` share of the firings have completed."""
        return float(self.quantile(1 - NEGLIGIBLE))

    @property
    def spread(self) -> float:
        """The SD of a normal distribution whose quartiles lie as far apart as the delay's."""
        return float(self.quantile(0.75) - self.quantile(0.25)) / 1.349


@dataclass(frozen=True)
class Fixed(DelayDistribution):
    """A delay that is the same for every firing."""

    value: float

    def survival(self, age: Any) -> Any:
        return np.less(age, self.value) * 1.0

    def overhang(self, age: Any) -> Any:
        return np.maximum(self.value - age, 0)

    def quantile(self, share: Any) -> Any:
        return self.value + 0 * share

    def transform(self, rate: Any) -> Any:
        return np.exp(-rate * self.value)

    @property
    def mean(self) -> float:
        return float(self.value)


@dataclass(frozen=True)
class Shifted(DelayDistribution):
    """A fixed delay of `shift`, followed by the random delay `rest`."""

    rest: DelayDistribution
    shift: float

    def survival(self, age: Any) -> Any:
        return self.rest.survival(np.maximum(age - self.shift, 0))

    def overhang(self, age: Any) -> Any:
        return self.rest.overhang(np.maximum(age - self.shift, 0)) + np.maximum(self.shift - age, 0)

    def quantile(self, share: Any) -> Any:
        return self.shift + self.rest.quantile(share)

    def transform(self, rate: Any) -> Any:
        return np.exp(-rate * self.shift) * self.rest.transform(rate)
