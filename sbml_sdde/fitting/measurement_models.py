"""How a measurement scatters about what the model predicts. Every likelihood takes its densities from here.

A *measurement model* is a distribution with one or two *arguments*, such as a mean and an SD. Its methods take arrays
that broadcast. They always take two arguments, and the Poisson distribution ignores the second.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..network.expression import Expr, symbol
from ..network.numeric import Floats
from ..support.errors import ModelError
from ..tables.measurements import Censoring

Pair = tuple[Any, Any]
"""Something for each of the two arguments."""
STATED_SD = symbol("stated SD")
"""The symbol that stands for the table's SD of each measurement."""
LEAST_COUNT_SD = 1 / math.sqrt(math.tau)
"""A normal density with a smaller SD would give a whole number a chance above 1."""
_LEAST_MEAN = 1e-300
"""A count's mean of zero is read as this, so that a search can compare values at which the data are impossible."""
_ROUNDING = 1e-6
"""How far a solver's error may carry a mean below zero, a chance beyond 0 or 1, or trials off a whole number."""
_RELATIVE_STEP = 1e-5
"""The step of the central differences that give the scores of a censored count."""


class MeasurementModel(ABC):
    name: str
    arguments: tuple[str, ...]
    """What messages call the arguments."""
    needs: str
    """The range of the arguments, in the words of an error message."""
    is_count = False
    is_logarithmic = False
    """Whether the scatter is additive on the scale of logarithms, so that values must be above zero."""

    @abstractmethod
    def accepts(self, first: Any, second: Any) -> Any:
        """Whether finite arguments are in range."""

    @abstractmethod
    def centre(self, first: Any, second: Any) -> Any:
        """The mean, on the model's scale. It takes formulas too."""

    @abstractmethod
    def spread(self, first: Any, second: Any) -> Any:
        """The unit of a residual, on the model's scale: the SD, or the scale of a Laplace distribution."""

    def variance(self, first: Any, second: Any) -> Any:
        """The variance, on the model's scale."""
        return self.spread(first, second) ** 2

    @abstractmethod
    def log_density(self, values: Any, first: Any, second: Any) -> Any: ...

    @abstractmethod
    def log_tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        """The logarithm of the chance of the limit or less; or where `upper` holds, of more than the limit."""

    @abstractmethod
    def scores(self, values: Any, first: Any, second: Any) -> Pair:
        """The derivatives of `log_density` by the arguments."""

    @abstractmethod
    def tail_scores(self, limits: Any, first: Any, second: Any, upper: Any) -> Pair:
        """The derivatives of `log_tail` by the arguments."""

    @abstractmethod
    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        """Two rows whose outer products add up to about the Fisher information of the arguments.

        The first is the derivative of the centre in units of the spread. A descent takes its curvature from both.
        """

    @abstractmethod
    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any: ...

    @property
    def for_descent(self) -> "MeasurementModel":
        """This model; or, if its density has a corner, one with that corner rounded."""
        return self

    def on_scale(self, values: Any) -> Any:
        return np.log(values) if self.is_logarithmic else values

    def is_impossible(self, values: Any, censoring: Any, first: Any, second: Any) -> Any:
        """Where a measurement has no chance at all, although `log_likelihoods` may give it a finite one."""
        return np.zeros(np.broadcast(values, first, second).shape, bool)

    def log_likelihoods(self, values: Any, censoring: Any, first: Any, second: Any) -> Floats:
        """Each measurement's term of the log-likelihood. A censored one adds the chance of its range."""
        terms = self.log_density(values, first, second)
        if np.any(censoring):
            tails = self.log_tail(self._limits(values, censoring), first, second, censoring > 0)
            terms = np.where(censoring, tails, terms)
        return np.asarray(terms)

    def likelihood_scores(self, values: Any, censoring: Any, first: Any, second: Any) -> Pair:
        """The derivatives of `log_likelihoods` by the arguments."""
        scores = self.scores(values, first, second)
        if not np.any(censoring):
            return scores
        of_tails = self.tail_scores(self._limits(values, censoring), first, second, censoring > 0)
        return np.where(censoring, of_tails[0], scores[0]), np.where(censoring, of_tails[1], scores[1])

    def chances_around(self, values: Any, censoring: Any, first: Any, second: Any) -> Pair:
        """The distribution function just below what each measurement allows, and at the top of that."""
        ends = np.where(censoring, self._limits(values, censoring), values)
        up_to_end, below = (
            np.exp(self.log_tail(one, first, second, False)) for one in (ends, ends - self.is_count)
        )
        low = np.where(censoring, np.where(censoring > 0, up_to_end, 0), below)
        return low, np.where(censoring > 0, 1, up_to_end)

    def _limits(self, values: Any, censoring: Any) -> Any:
        """The limits for `log_tail`. Only for counts does it matter whether a range includes its end."""
        if not self.is_count:
            return values
        counts_itself = (censoring == Censoring.AT_MOST) | (censoring == Censoring.ABOVE)
        return np.where(counts_itself, np.floor(values), np.ceil(values) - 1)


class _LocationAndScale(MeasurementModel):
    """A symmetric distribution. A subclass describes the *score* z, which is (value - first) / second."""

    def __init__(self, name: str, arguments: tuple[str, str], *, is_logarithmic: bool = False) -> None:
        self.name, self.arguments, self.is_logarithmic = name, arguments, is_logarithmic
        self.needs = f"its {arguments[1]} above zero"

    @abstractmethod
    def _log_density(self, z: Any) -> Any: ...

    @abstractmethod
    def _log_cdf(self, z: Any) -> Any: ...

    @abstractmethod
    def _pull(self, z: Any) -> Any:
        """Minus the derivative of `_log_density`."""

    def accepts(self, first: Any, second: Any) -> Any:
        return second > 0

    def centre(self, first: Any, second: Any) -> Any:
        return first

    def spread(self, first: Any, second: Any) -> Any:
        return second

    def log_density(self, values: Any, first: Any, second: Any) -> Any:
        scaled = self.on_scale(values)
        density = self._log_density((scaled - first) / second) - np.log(second)
        return density - scaled if self.is_logarithmic else density

    def log_tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        return self._log_cdf(np.where(upper, -1, 1) * (self.on_scale(limits) - first) / second)

    def scores(self, values: Any, first: Any, second: Any) -> Pair:
        z = (self.on_scale(values) - first) / second
        pull = self._pull(z)
        return pull / second, (pull * z - 1) / second

    def tail_scores(self, limits: Any, first: Any, second: Any, upper: Any) -> Pair:
        z, side = (self.on_scale(limits) - first) / second, np.where(upper, -1, 1)
        # Far out both logarithms are huge and their difference has no digits, but their ratio tends to the pull.
        hazard = np.where(
            side * z < -1e4, abs(self._pull(z)), np.exp(self._log_density(z) - self._log_cdf(side * z))
        )
        return -side * hazard / second, -side * hazard * z / second


class _Normal(_LocationAndScale):
    def _log_density(self, z: Any) -> Any:
        return -0.5 * (z * z + math.log(math.tau))

    def _log_cdf(self, z: Any) -> Any:
        return special.log_ndtr(z)

    def _pull(self, z: Any) -> Any:
        return z

    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        return (1 / second, 0), (0, math.sqrt(2) / second)

    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any:
        drawn = random.normal(first, second)
        return np.exp(drawn) if self.is_logarithmic else drawn


class _Laplace(_LocationAndScale):
    _rounding = 0.0

    @property
    def for_descent(self) -> MeasurementModel:
        return _RoundedLaplace(
            self.name, (self.arguments[0], self.arguments[1]), is_logarithmic=self.is_logarithmic
        )

    def variance(self, first: Any, second: Any) -> Any:
        return 2 * second**2

    def _log_density(self, z: Any) -> Any:
        return self._rounding - np.hypot(z, self._rounding) - math.log(2)

    def _log_cdf(self, z: Any) -> Any:
        return np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-abs(z))))

    def _pull(self, z: Any) -> Any:
        return z / np.hypot(z, self._rounding or 1e-300)

    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        """The weights of iteratively reweighted least squares, which lead into a corner where Fisher's would not."""
        distance = np.hypot((self.on_scale(values) - first) / second, _RoundedLaplace._rounding)
        return (1 / (second * np.sqrt(distance)), 0), (0, 1 / second)

    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any:
        drawn = random.laplace(first, second)
        return np.exp(drawn) if self.is_logarithmic else drawn


class _RoundedLaplace(_Laplace):
    _rounding = 0.01
    """The width, in units of the scale, over which the tip of the density is rounded."""


class _Count(MeasurementModel):
    is_count = True

    @abstractmethod
    def _tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        """The chance whose logarithm is `log_tail`, for limits of zero or more."""

    def log_tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        chance = np.where(limits < 0, upper, self._tail(np.maximum(limits, 0), first, second, upper))
        # Where the chance underflows, the count next to the limit has nearly all of it.
        nearest = np.where(
            limits < 0, -math.inf, self.log_density(np.maximum(limits, 0) + upper, first, second)
        )
        return np.where(chance > 1e-250, np.log(chance), nearest)

    def tail_scores(self, limits: Any, first: Any, second: Any, upper: Any) -> Pair:
        def difference(by_first: Any, by_second: Any) -> Any:
            above, below = (
                self.log_tail(limits, first + side * by_first, second + side * by_second, upper)
                for side in (1, -1)
            )
            step = by_first + by_second
            return np.where(step > 0, (above - below) / (2 * step), 0)

        steps = self._steps(first, second)
        return difference(_RELATIVE_STEP * steps[0], 0), difference(0, _RELATIVE_STEP * steps[1])

    def _steps(self, first: Any, second: Any) -> Pair:
        """How far each argument is from the end of its range."""
        return first, second

    def is_impossible(self, values: Any, censoring: Any, first: Any, second: Any) -> Any:
        least = np.where(censoring, self._limits(values, censoring) + 1, values) * (censoring >= 0)
        return (least > 0) & (self.centre(first, second) <= 0)


class _Poisson(_Count):
    name, arguments, needs = "poisson", ("mean",), "its mean zero or more"

    def accepts(self, first: Any, second: Any) -> Any:
        return first > -_ROUNDING

    def centre(self, first: Any, second: Any) -> Any:
        return first

    def spread(self, first: Any, second: Any) -> Any:
        return np.sqrt(_positive(first))

    def log_density(self, values: Any, first: Any, second: Any) -> Any:
        return values * np.log(_positive(first)) - _positive(first) - special.gammaln(values + 1)

    def _tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        return np.where(
            upper, special.pdtrc(limits, _positive(first)), special.pdtr(limits, _positive(first))
        )

    def scores(self, values: Any, first: Any, second: Any) -> Pair:
        return _ratio(values, first) - 1, 0

    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        return (np.sqrt(_ratio(1, first)), 0), (0, 0)

    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any:
        return random.poisson(_positive(first))


class _NegativeBinomial(_Count):
    name, arguments = "negative_binomial", ("mean", "size")
    needs = "its mean zero or more, and its size above zero"

    def accepts(self, first: Any, second: Any) -> Any:
        return (first > -_ROUNDING) & (second > 0)

    def centre(self, first: Any, second: Any) -> Any:
        return first

    def spread(self, first: Any, second: Any) -> Any:
        return np.sqrt(_positive(first) * (1 + first / second))

    def log_density(self, values: Any, first: Any, second: Any) -> Any:
        mean, size = _positive(first), second
        # The beta function keeps its digits at a huge size, where a difference of log-gammas would not.
        ways = -special.betaln(size, values + 1) - np.log(size + values)
        return ways - size * np.log1p(mean / size) + values * (np.log(mean) - np.log(size + mean))

    def _tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        chance = _positive(first) / (_positive(first) + second)
        return np.where(
            upper, special.betainc(limits + 1, second, chance), special.betaincc(limits + 1, second, chance)
        )

    def scores(self, values: Any, first: Any, second: Any) -> Pair:
        mean, size = _positive(first), second
        ways = special.digamma(values + size) - special.digamma(size)
        by_size = ways - np.log1p(mean / size) + (mean - values) / (size + mean)
        return _ratio(values, first) - (size + values) / (size + mean), by_size

    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        """The size's is that of a normal distribution's variance, which is within a small factor of the true one."""
        mean, size = _positive(first), second
        return (np.sqrt(_ratio(size / (size + mean), first)), 0), (
            0,
            mean / (size + mean) / np.sqrt(2 * size * (size + 0.5)),
        )

    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any:
        return random.poisson(random.gamma(second, _positive(first) / second))


class _Binomial(_Count):
    """The deterministic equations give fractional trials, to which the gamma function extends the density."""

    name, arguments = "binomial", ("trials", "chance")
    needs = "its trials zero or more, and its chance from 0 to 1"

    def accepts(self, first: Any, second: Any) -> Any:
        return (first > -_ROUNDING) & (abs(second - 0.5) < 0.5 + _ROUNDING)

    def centre(self, first: Any, second: Any) -> Any:
        return first * second

    def spread(self, first: Any, second: Any) -> Any:
        return np.sqrt(_positive(first * second * (1 - second)))

    def log_density(self, values: Any, first: Any, second: Any) -> Any:
        misses = self._misses(values, first)
        ways = -special.betaln(values + 1, _positive(misses + 1)) - np.log1p(np.maximum(values + misses, 0))
        hits = values * np.log(_positive(second)) + np.maximum(misses, 0) * np.log(_positive(1 - second))
        # Each count beyond the trials costs as much as one with no chance, which leads a search towards more trials.
        return np.where(misses > -1, ways + hits, -misses * math.log(_LEAST_MEAN))

    def _tail(self, limits: Any, first: Any, second: Any, upper: Any) -> Any:
        misses, chance = self._misses(limits, first), np.clip(second, 0, 1)
        more, fewer = (
            tail(limits + 1, _positive(misses), chance) for tail in (special.betainc, special.betaincc)
        )
        return np.where(misses > 0, np.where(upper, more, fewer), np.logical_not(upper))

    def scores(self, values: Any, first: Any, second: Any) -> Pair:
        misses = self._misses(values, first)
        by_trials = special.digamma(first + 1) - special.digamma(misses + 1)
        by_trials = by_trials + (misses >= 0) * np.log(_positive(1 - second))
        by_chance = _ratio(values, second) - _ratio(np.maximum(misses, 0), 1 - second)
        return np.where(misses > -1, by_trials, -math.log(_LEAST_MEAN)), np.where(misses > -1, by_chance, 0)

    def information(self, values: Any, first: Any, second: Any) -> tuple[Pair, Pair]:
        weight = np.sqrt(_ratio(1, first * second * (1 - second)))
        # At one mean, the variance still tells trials from chance: the less so the smaller the chance.
        return (second * weight, first * weight), (0, _ratio(math.sqrt(0.5), 1 - second) * (first > 1))

    def draw(self, random: np.random.Generator, first: Any, second: Any) -> Any:
        trials = np.floor(_positive(first) + random.random(np.broadcast(first, second).shape))
        return random.binomial(trials.astype(np.int64), np.clip(second, 0, 1))

    def is_impossible(self, values: Any, censoring: Any, first: Any, second: Any) -> Any:
        limits = self._limits(values, censoring)
        least, most = np.where(censoring, limits + 1, values), np.where(censoring, limits, values)
        too_many = (censoring >= 0) & (self._misses(least, first) <= -1)
        too_few = (censoring <= 0) & (second >= 1) & (self._misses(most, first) > 0)
        return too_many | too_few | super().is_impossible(values, censoring, first, second)

    def _steps(self, first: Any, second: Any) -> Pair:
        return first, np.minimum(second, 1 - second)

    @staticmethod
    def _misses(values: Any, trials: Any) -> Any:
        misses = trials - values
        return np.where(abs(misses - np.rint(misses)) < _ROUNDING, np.rint(misses), misses)


def require_data_for_sd(observable: str, count: int) -> None:
    if count < 3:
        raise ModelError(
            f"'{observable}' has too few measurements ({count}) for an SD to be estimated. Give its SD in a "
            f"column '{observable}-sd', or add data."
        )


def _positive(mean: Any) -> Any:
    return np.maximum(mean, _LEAST_MEAN)


def _ratio(numerator: Any, mean: Any) -> Any:
    """The quotient; or zero where the mean is all but zero, and a solver's error would decide a derivative."""
    return np.where(mean > 1e-100, numerator / _positive(mean), 0)


NORMAL = _Normal("normal", ("mean", "SD"))
LOGNORMAL = _Normal("lognormal", ("mu", "sigma"), is_logarithmic=True)
LAPLACE = _Laplace("laplace", ("location", "scale"))
LOG_LAPLACE = _Laplace("log-Laplace", ("location", "scale"), is_logarithmic=True)
"""Only PEtab has this one."""
MEASUREMENT_MODELS = {
    one.name: one for one in (NORMAL, LAPLACE, LOGNORMAL, _Poisson(), _Binomial(), _NegativeBinomial())
}
"""By name, the calls that an observable can have outermost."""


class Observable(NamedTuple):
    """What was measured, as formulas."""

    formula: Expr
    """The model's typical value of a measurement: its mean, or its median if the scatter is logarithmic."""
    model: MeasurementModel | None = None
    """None for a plain formula. What scatter that has is up to the kind of fit, and to the SDs in the table."""
    arguments: tuple[Expr, ...] = ()

    @staticmethod
    def of_call(model: MeasurementModel, *arguments: Expr) -> "Observable":
        centre = model.centre(arguments[0], arguments[-1])
        if model.is_logarithmic:
            centre = centre.args[0] if centre.op == "log" else Expr("exp", centre)
        return Observable(centre, model, arguments)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.formula, *self.arguments
