"""The distributions that a delay or a dwell time can have. Formulas can draw from them too.

Each has a public class, whose parameters are numbers or formulas over constants; a `DelayDistribution`, for the
numbers that those give; a `Law`, for draws in formulas; and the entry that ties the three together.
"""

import math
from dataclasses import dataclass
from typing import Any

from .deferred import np, special, sympy
from .delay import DelayDistribution, Fixed
from .entry import DelayEntry, Distribution, enter
from .law import Formula, Law, Symmetric, Truncatable, not_negative, op


@dataclass(frozen=True, repr=False)
class Gamma(Distribution):
    """A delay with the mean `shape` * `scale`. The larger `shape`, the less it varies.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Gamma(4, "tau5 / 4"), consuming=True)
    """

    shape: float | str
    scale: float | str
    shift: float | str = 0


@dataclass(frozen=True)
class GammaDelay(DelayDistribution):
    shape: float
    scale: float

    def survival(self, age: Any) -> Any:
        return special.gammaincc(self.shape, age / self.scale)

    def overhang(self, age: Any) -> Any:
        beyond = special.gammaincc(self.shape + 1, age / self.scale)
        return self.shape * self.scale * beyond - age * self.survival(age)

    def quantile(self, share: Any) -> Any:
        return self.scale * special.gammaincinv(self.shape, share)

    def transform(self, rate: Any) -> Any:
        return np.exp(-self.shape * special.log1p(rate * self.scale))


@dataclass(frozen=True)
class GammaLaw(Truncatable):
    shape: Formula
    scale: Formula

    def is_valid(self) -> Formula:
        return op("and", op("lt", 0, self.shape), not_negative(self.scale))

    def mean(self) -> Formula:
        return self.shape * self.scale

    def tail(self, x: Formula, upper: bool) -> Formula:
        return op("gammaincc" if upper else "gammainc", self.shape, op("max", x, 0) / self.scale)

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return self.scale * op("gammainccinv" if upper else "gammaincinv", self.shape, share)

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        return self.mean() * GammaLaw(self.shape + 1, self.scale).tail(x, upper)


enter(
    "gamma",
    GammaLaw,
    DelayEntry(
        Gamma,
        needs="a shape above zero, and a scale of zero or more",
        accepts=lambda shape, scale: shape > 0 <= scale,
        unshifted=lambda shape, scale: GammaDelay(shape, scale) if scale else Fixed(0.0),
        density=lambda age, shape, scale: (
            age ** (shape - 1) * sympy.exp(-age / scale) / (sympy.gamma(shape) * scale**shape)
        ),
        draw="gamma({shape}, {scale})",
        time_scale="scale",
    ),
)


@dataclass(frozen=True, repr=False)
class Uniform(Distribution):
    """A delay that is equally likely anywhere from `low` to `high`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Uniform(3, 4), consuming=True)
    """

    low: float | str
    high: float | str
    shift: float | str = 0


@dataclass(frozen=True)
class UniformDelay(DelayDistribution):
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
        return -np.exp(-rate * self.low) * special.expm1(-width) / width


@dataclass(frozen=True)
class UniformLaw(Law):
    low: Formula
    high: Formula

    def is_valid(self) -> Formula:
        return op("le", self.low, self.high)

    def mean(self) -> Formula:
        return (self.low + self.high) * 0.5

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return self.low + (self.high - self.low) * share


enter(
    "uniform",
    UniformLaw,
    DelayEntry(
        Uniform,
        needs="0 <= low <= high",
        accepts=lambda low, high: 0 <= low <= high,
        unshifted=lambda low, high: UniformDelay(low, high) if low < high else Fixed(low),
        density=lambda age, low, high: 1 / (high - low),
        draw="uniform({low}, {high})",
        ends=("low", "high"),
    ),
)


@dataclass(frozen=True, repr=False)
class Normal(Distribution):
    """A delay that is drawn again if it is negative. `mean` and `sd` are those before that cut.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Normal(3.5, 0.5), consuming=True)
    """

    mean: float | str
    sd: float | str
    shift: float | str = 0


@dataclass(frozen=True)
class NormalDelay(DelayDistribution):
    """A normal distribution without its negative part. `centre` and `sd` are those before that cut."""

    centre: float
    sd: float

    def survival(self, age: Any) -> Any:
        return special.ndtr((self.centre - age) / self.sd) / self._positive_share

    def overhang(self, age: Any) -> Any:
        bell = np.exp(-(((self.centre - age) / self.sd) ** 2) / 2) / math.sqrt(2 * math.pi)
        return (self.centre - age) * self.survival(age) + self.sd * bell / self._positive_share

    def quantile(self, share: Any) -> Any:
        return np.maximum(self.centre - self.sd * special.ndtri((1 - share) * self._positive_share), 0)

    def transform(self, rate: Any) -> Any:
        ratio = self.centre / self.sd
        z = (rate * self.sd - ratio) / math.sqrt(2)
        # erfcx overflows left of the imaginary axis. There, take the uncut transform less that of the negative part.
        left = np.real(z) < 0
        cut = math.exp(-(ratio**2) / 2) / 2 * special.erfcx(np.where(left, -z, z))
        whole = np.exp(np.where(left, rate * (rate * self.sd**2 / 2 - self.centre), 0))
        return np.where(left, whole - cut, cut) / self._positive_share

    @property
    def _positive_share(self) -> float:
        return math.erfc(-self.centre / self.sd / math.sqrt(2)) / 2


class NormalLaw(Symmetric):
    """The whole normal distribution: unlike a delay, a draw in a formula may be negative."""

    def _standard_cdf(self, score: Formula) -> Formula:
        return 0.5 * op("erfc", score * -math.sqrt(0.5))

    def _standard_quantile(self, share: Formula) -> Formula:
        return op("ndtri", share)

    def _standard_partial_mean(self, score: Formula) -> Formula:
        return op("exp", -0.5 * score * score) * (-1 / math.sqrt(math.tau))


def _normal_density(x: Any, mean: Any, sd: Any, divisor: Any) -> Any:
    """The normal density at `x` in SymPy, divided by `divisor`."""
    return sympy.exp(-((x - mean) ** 2) / (2 * sd**2)) / (sd * sympy.sqrt(2 * sympy.pi) * divisor)


enter(
    "normal",
    NormalLaw,
    DelayEntry(
        Normal,
        needs="a mean and an sd of zero or more",
        accepts=lambda mean, sd: mean >= 0 <= sd,
        unshifted=lambda mean, sd: NormalDelay(mean, sd) if sd else Fixed(mean),
        density=lambda age, mean, sd: _normal_density(
            age, mean, sd, sympy.erfc(-mean / (sd * sympy.sqrt(2))) / 2
        ),
        draw="normal({mean}, {sd}, 0, INF)",
    ),
)


@dataclass(frozen=True, repr=False)
class LogNormal(Distribution):
    """A delay whose natural logarithm has the mean `mu` and the SD `sigma`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.LogNormal(1.2, 0.3), consuming=True)
    """

    mu: float | str
    sigma: float | str
    shift: float | str = 0


@dataclass(frozen=True)
class LogNormalDelay(DelayDistribution):
    mu: float
    sigma: float

    def survival(self, age: Any) -> Any:
        return special.ndtr(self._score(age))

    def overhang(self, age: Any) -> Any:
        beyond = special.ndtr(self._score(age) + self.sigma)
        return math.exp(self.mu + self.sigma**2 / 2) * beyond - age * self.survival(age)

    def quantile(self, share: Any) -> Any:
        return np.exp(self.mu + self.sigma * special.ndtri(share))

    def transform(self, rate: Any) -> Any:
        """The Laplace transform by quadrature. A wide distribution takes a complex ray on which nothing oscillates."""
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
        """By how many SDs the logarithm of `age` lies below its mean."""
        with np.errstate(divide="ignore"):
            return (self.mu - np.log(age)) / self.sigma


@dataclass(frozen=True)
class LogNormalLaw(Truncatable):
    mu: Formula
    sigma: Formula

    def is_valid(self) -> Formula:
        return not_negative(self.sigma)

    def mean(self) -> Formula:
        return op("exp", self.mu + 0.5 * self.sigma * self.sigma)

    def tail(self, x: Formula, upper: bool) -> Formula:
        return NormalLaw(self.mu, self.sigma).tail(op("log", op("max", x, 0)), upper)

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return op("exp", NormalLaw(self.mu, self.sigma).quantile(share, upper))

    def partial_mean(self, x: Formula, upper: bool) -> Formula:
        return self.mean() * LogNormalLaw(self.mu + self.sigma * self.sigma, self.sigma).tail(x, upper)


enter(
    "lognormal",
    LogNormalLaw,
    DelayEntry(
        LogNormal,
        needs="a mu from -100 to 100, and a sigma from 0 to 5; both describe the logarithm",
        accepts=lambda mu, sigma: abs(mu) <= 100 and 0 <= sigma <= 5,
        unshifted=lambda mu, sigma: LogNormalDelay(mu, sigma) if sigma else Fixed(math.exp(mu)),
        density=lambda age, mu, sigma: _normal_density(sympy.log(age), mu, sigma, age),
        draw="sdde_lognormal({mu}, {sigma})",
        time_scale="mu",
    ),
)


@dataclass(frozen=True, repr=False)
class Exponential(Distribution):
    """A delay without memory, with this `mean`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Exponential(3.5), consuming=True)
    """

    mean: float | str
    shift: float | str = 0


class ExponentialLaw(GammaLaw):
    """SBML's exponential draw takes a rate, where the delay takes a mean."""

    def __init__(self, rate: Formula) -> None:
        super().__init__(1, 1 / rate)

    def is_valid(self) -> Formula:
        return not_negative(self.scale)

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return -self.scale * (op("log", share) if upper else op("log1p", -share))


enter(
    "exponential",
    ExponentialLaw,
    DelayEntry(
        Exponential,
        needs="a mean of zero or more",
        accepts=lambda mean: mean >= 0,
        unshifted=lambda mean: GammaDelay(1.0, mean) if mean else Fixed(0.0),
        density=lambda age, mean: sympy.exp(-age / mean) / mean,
        draw="sdde_exponential({mean})",
        time_scale="mean",
    ),
)


@dataclass(frozen=True, repr=False)
class Weibull(Distribution):
    """A delay that exceeds t with the chance exp(-(t / `scale`) ^ `shape`), after the `shift`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Weibull(2.5, 3, shift=0.5), consuming=True)
    """

    shape: float | str
    scale: float | str
    shift: float | str = 0


@dataclass(frozen=True)
class WeibullDelay(DelayDistribution):
    shape: float
    scale: float

    def survival(self, age: Any) -> Any:
        return np.exp(-self._cumulative_hazard(age))

    def overhang(self, age: Any) -> Any:
        hazard, mean = self._cumulative_hazard(age), self.scale * math.gamma(1 + 1 / self.shape)
        # A large shape lets the hazard underflow long before the age is negligible.
        return np.where(hazard < 1e-20, mean - age, mean * special.gammaincc(1 / self.shape, hazard))

    def quantile(self, share: Any) -> Any:
        return self.scale * (-np.log1p(-share)) ** (1 / self.shape)

    def transform(self, rate: Any) -> Any:
        """The Laplace transform by quadrature over the log of the cumulative hazard, on a complex ray that damps."""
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

    def _cumulative_hazard(self, age: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.power(age / self.scale, self.shape)


@dataclass(frozen=True)
class WeibullLaw(Law):
    """A Weibull draw of scale 1 and shape 1 / `exponent`. SBML has none, so files write `exponential(1) ^ exponent`."""

    exponent: Formula

    def is_valid(self) -> Formula:
        return 1

    def mean(self) -> Formula:
        return op("factorial", self.exponent)

    def quantile(self, share: Formula, upper: bool) -> Formula:
        return op("pow", ExponentialLaw(1).quantile(share, upper), self.exponent)


enter(
    "weibull",
    WeibullLaw,
    DelayEntry(
        Weibull,
        needs="a shape of 0.2 or more, and a scale of zero or more",
        accepts=lambda shape, scale: shape >= 0.2 and scale >= 0,
        unshifted=lambda shape, scale: (
            (GammaDelay if shape == 1 else WeibullDelay)(shape, scale) if scale else Fixed(0.0)
        ),
        density=lambda age, shape, scale: (
            shape / scale * (age / scale) ** (shape - 1) * sympy.exp(-((age / scale) ** shape))
        ),
        draw="({scale}) * sdde_weibull({shape})",
        time_scale="scale",
        format_version=2,
    ),
)
