"""The distribution of a delay, in numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..support.errors import ModelError
from .expression import ZERO, Expr
from .parts import Channel, RandomDelay

NEGLIGIBLE = 1e-9
"""The share of firings that tables leave out at either end of a distribution."""


class DelayDistribution(ABC):
    """Its methods take numbers or arrays."""

    @abstractmethod
    def survival(self, age: Any) -> Any:
        """The share of firings that take longer."""

    @abstractmethod
    def overhang(self, age: Any) -> Any:
        """The integral of `survival` from there on."""

    @abstractmethod
    def quantile(self, share: Any) -> Any: ...

    @abstractmethod
    def transform(self, rate: Any) -> Any:
        """The mean of exp(-rate * delay) for a complex rate, continued analytically where that diverges."""

    def mean_survival(self, edges: Any) -> Any:
        """Between each two edges. The bounds take out the rounding of cells that are tiny beside the delay."""
        bounds = self.survival(edges)
        return np.clip(-np.diff(self.overhang(edges)) / np.diff(edges), bounds[1:], bounds[:-1])

    def onset(self, span: float, share: float = NEGLIGIBLE) -> float:
        """The age by which that share completes of what completes within `span`."""
        return float(self.quantile(share * (1 - self.survival(span))))

    @property
    def mean(self) -> float:
        return float(self.overhang(0.0))

    @property
    def reach(self) -> float:
        return float(self.quantile(1 - NEGLIGIBLE))

    @property
    def spread(self) -> float:
        """The SD of a normal distribution with the same quartiles."""
        return float(self.quantile(0.75) - self.quantile(0.25)) / 1.349


@dataclass(frozen=True)
class Fixed(DelayDistribution):
    value: float

    def survival(self, age: Any) -> Any:
        return np.less(age, self.value) * 1.0

    def overhang(self, age: Any) -> Any:
        return np.maximum(self.value - age, 0)

    def quantile(self, share: Any) -> Any:
        return self.value + 0 * share

    def transform(self, rate: Any) -> Any:
        return np.exp(-rate * self.value)


@dataclass(frozen=True)
class Gamma(DelayDistribution):
    shape: float
    scale: float

    def survival(self, age: Any) -> Any:
        return scipy.special.gammaincc(self.shape, age / self.scale)

    def overhang(self, age: Any) -> Any:
        beyond = scipy.special.gammaincc(self.shape + 1, age / self.scale)
        return self.shape * self.scale * beyond - age * self.survival(age)

    def quantile(self, share: Any) -> Any:
        return self.scale * scipy.special.gammaincinv(self.shape, share)

    def transform(self, rate: Any) -> Any:
        return np.exp(-self.shape * scipy.special.log1p(rate * self.scale))


@dataclass(frozen=True)
class Uniform(DelayDistribution):
    low: float
    high: float

    def survival(self, age: Any) -> Any:
        return np.clip((self.high - age) / (self.high - self.low), 0, 1)

    def overhang(self, age: Any) -> Any:
        return np.maximum(self.low - age, 0) + self.survival(age) ** 2 * (self.high - self.low) / 2

    def quantile(self, share: Any) -> Any:
        return self.low + share * (self.high - self.low)

    def transform(self, rate: Any) -> Any:
        width = np.where(rate == 0, 1e-100, rate) * (self.high - self.low)
        return -np.exp(-rate * self.low) * scipy.special.expm1(-width) / width


@dataclass(frozen=True)
class Normal(DelayDistribution):
    """Without its negative part."""

    centre: float
    sd: float

    def survival(self, age: Any) -> Any:
        return scipy.special.ndtr((self.centre - age) / self.sd) / self._kept

    def overhang(self, age: Any) -> Any:
        bell = np.exp(-(((self.centre - age) / self.sd) ** 2) / 2) / math.sqrt(2 * math.pi)
        return (self.centre - age) * self.survival(age) + self.sd * bell / self._kept

    def quantile(self, share: Any) -> Any:
        return np.maximum(self.centre - self.sd * scipy.special.ndtri((1 - share) * self._kept), 0)

    def transform(self, rate: Any) -> Any:
        ratio = self.centre / self.sd
        z = (rate * self.sd - ratio) / math.sqrt(2)
        # erfcx overflows on the left, where it is the whole normal's transform less its reflection.
        left = np.real(z) < 0
        cut = math.exp(-(ratio**2) / 2) / 2 * scipy.special.erfcx(np.where(left, -z, z))
        whole = np.exp(np.where(left, rate * (rate * self.sd**2 / 2 - self.centre), 0))
        return np.where(left, whole - cut, cut) / self._kept

    @property
    def _kept(self) -> float:
        return math.erfc(-self.centre / self.sd / math.sqrt(2)) / 2


@dataclass(frozen=True)
class LogNormal(DelayDistribution):
    mu: float
    sigma: float

    def survival(self, age: Any) -> Any:
        return scipy.special.ndtr(self._score(age))

    def overhang(self, age: Any) -> Any:
        beyond = scipy.special.ndtr(self._score(age) + self.sigma)
        return math.exp(self.mu + self.sigma**2 / 2) * beyond - age * self.survival(age)

    def quantile(self, share: Any) -> Any:
        return np.exp(self.mu + self.sigma * scipy.special.ndtri(share))

    def transform(self, rate: Any) -> Any:
        """It has no closed form. A wide distribution is integrated along a ray on which nothing oscillates."""
        scaled, wide = np.asarray(rate, complex) * math.exp(self.mu), self.sigma >= 0.3
        turn = np.angle(scaled) - np.clip(np.angle(scaled), -1, 1) if wide else 0
        scores, step = (
            np.linspace(-9, 9, 300, retstep=True) if wide else np.linspace(-8, 8, 600, retstep=True)
        )
        total = 0 * scaled
        for score in scores:
            z = score - 1j * turn / self.sigma
            total += np.exp(-z * z / 2 - scaled * np.exp(self.sigma * z))
        unresolved = (not wide) & (np.abs(scaled) * self.sigma > 30)
        return np.where(unresolved, 0, total * step / math.sqrt(2 * math.pi))

    def _score(self, age: Any) -> Any:
        with np.errstate(divide="ignore"):
            return (self.mu - np.log(age)) / self.sigma


@dataclass(frozen=True)
class Weibull(DelayDistribution):
    shape: float
    scale: float

    def survival(self, age: Any) -> Any:
        return np.exp(-self._hazard(age))

    def overhang(self, age: Any) -> Any:
        hazard, mean = self._hazard(age), self.scale * math.gamma(1 + 1 / self.shape)
        # A large shape lets the hazard underflow long before the age is negligible.
        return np.where(hazard < 1e-20, mean - age, mean * scipy.special.gammaincc(1 / self.shape, hazard))

    def quantile(self, share: Any) -> Any:
        return self.scale * (-np.log1p(-share)) ** (1 / self.shape)

    def transform(self, rate: Any) -> Any:
        """It has no closed form. It is integrated over the logarithm of the hazard, along a ray that damps."""
        scaled = np.asarray(rate, complex) * self.scale
        angle, step = np.angle(scaled), 0.15 * min(self.shape, 1)
        turn = np.clip(angle * self.shape, -np.pi / 4, np.pi / 4)
        if self.shape > 1:
            turn = turn * np.where(scaled.real < 0, np.abs(np.sin(angle)), 1)
        rotation = np.exp(-1j * turn)
        turned, total = scaled * np.exp(-1j * turn / self.shape), 0 * scaled
        for logarithm in np.arange(-36, 6, step):
            hazard = math.exp(logarithm) * rotation
            total += hazard * np.exp(-hazard - turned * math.exp(logarithm / self.shape))
        return total * step

    def _hazard(self, age: Any) -> Any:
        """Summed up to that age."""
        with np.errstate(over="ignore"):
            return np.power(age / self.scale, self.shape)


@dataclass(frozen=True)
class Shifted(DelayDistribution):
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


_NEEDS: dict[str, tuple[str, Callable[..., bool]]] = {
    "gamma": ("a shape above zero, and a scale of zero or more", lambda shape, scale: shape > 0 <= scale),
    "uniform": ("0 <= low <= high", lambda low, high: 0 <= low <= high),
    "normal": ("a mean and an sd of zero or more", lambda mean, sd: mean >= 0 <= sd),
    "lognormal": (
        "a mu from -100 to 100, and a sigma from 0 to 5; both describe the logarithm",
        lambda mu, sigma: abs(mu) <= 100 and 0 <= sigma <= 5,
    ),
    "exponential": ("a mean of zero or more", lambda mean: mean >= 0),
    "weibull": (
        "a shape of 0.2 or more, and a scale of zero or more",
        lambda shape, scale: shape >= 0.2 and scale >= 0,
    ),
}


def delay_of(channel: Channel, value_of: Callable[[Expr], float]) -> DelayDistribution:
    """A random delay without any spread is `Fixed`, and so is no delay."""
    delay, where = channel.delay or ZERO, f"The {channel.what_it_waits} of reaction '{channel.reaction}'"
    if isinstance(delay, RandomDelay):
        return distribution_of(
            delay.distribution, {name: value_of(one) for name, one in delay.parameters}, where
        )
    if not 0 <= (value := value_of(delay)) < math.inf:
        raise ModelError(f"{where} is {value:g}. Give a finite delay of zero or more.")
    return Fixed(value)


def distribution_of(kind: str, values: Mapping[str, float], where: str) -> DelayDistribution:
    (needs, holds), shift = _NEEDS[kind], values.get("shift", 0)
    own = {name: value for name, value in values.items() if name != "shift"}
    if not (all(map(math.isfinite, values.values())) and holds(**own) and shift >= 0):
        given = ", ".join(f"{name}={value:g}" for name, value in values.items())
        needs = needs if shift >= 0 else "a shift of zero or more"
        raise ModelError(f"{where} is {kind}({given}). Give finite values with {needs}.")
    rest = _unshifted(kind, *(1.0, *own.values())[-2:])
    if isinstance(rest, Fixed):
        return Fixed(rest.value + shift)
    return Shifted(rest, shift) if shift else rest


def _unshifted(kind: str, a: float, b: float) -> DelayDistribution:
    if kind == "uniform":
        return Uniform(a, b) if a < b else Fixed(a)
    if kind == "normal":
        return Normal(a, b) if b else Fixed(a)
    if kind == "lognormal":
        return LogNormal(a, b) if b else Fixed(math.exp(a))
    if not b:
        return Fixed(0.0)
    return Weibull(a, b) if kind == "weibull" and a != 1 else Gamma(a, b)
