"""Prior distributions of parameters, and the residuals through which they enter a least-squares fit."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...support.errors import ModelError, require_choice

_TAIL_PROBABILITY = 1e-9
"""The most extreme quantiles that are used lie this far from 0 and 1."""
_FAMILIES: dict[str, Any] = {
    "normal": lambda mean, sd: scipy.stats.norm(mean, sd),
    "laplace": lambda centre, scale: scipy.stats.laplace(centre, scale),
    "cauchy": lambda centre, scale: scipy.stats.cauchy(centre, scale),
    "uniform": lambda low, high: scipy.stats.uniform(low, high - low),
    "lognormal": lambda mu, sigma: scipy.stats.lognorm(sigma, scale=math.exp(mu)),
    "loglaplace": lambda centre, scale: scipy.stats.loglaplace(1 / scale, scale=math.exp(centre)),
    "loguniform": lambda low, high: scipy.stats.loguniform(low, high),
    "gamma": lambda shape, scale: scipy.stats.gamma(shape, scale=scale),
    "chisquare": lambda degrees: scipy.stats.chi2(degrees),
    "exponential": lambda scale: scipy.stats.expon(scale=scale),
    "weibull": lambda shape, scale: scipy.stats.weibull_min(shape, scale=scale),
    "rayleigh": lambda scale: scipy.stats.rayleigh(scale=scale),
}
"""SciPy's distribution for each prior of PEtab, and each that a delay can have. The petab library's own give no log
density, and their density underflows far from the peak.
"""


class Prior:
    def __init__(
        self,
        name: str,
        family: str,
        parameters: list[float],
        bounds: tuple[float, float],
        base: float | None = None,
        *,
        shift: float = 0,
    ) -> None:
        """The prior is truncated at the bounds. With a `base`, it describes the parameter's logarithm to that base."""
        family = require_choice(f"The prior of '{name}'", family.lower().replace("-", ""), [*_FAMILIES])
        self._base, self._bounds, self._shift, self._mass = base, bounds, shift, 0.0
        self.text = f"{family}({', '.join(f'{one:g}' for one in parameters)})" + f" + {shift:g}" * bool(shift)
        self.text += "" if not base else " of its log10" if base == 10 else " of its logarithm"
        with suppress(TypeError, ArithmeticError), np.errstate(all="ignore"):
            self._distribution = _FAMILIES[family](*parameters)
            self._below, within = self._distribution.cdf([*map(self._on_scale, bounds)])
            self._mass = within - self._below
            if self._below > 0.5:  # Far above the median, only the upper tail keeps its digits.
                self._mass = -np.diff(self._distribution.sf([*map(self._on_scale, bounds)])).item()
        if not self._mass > 0:
            raise ModelError(
                f"The {family} prior of '{name}' gives its bounds no chance. Check its parameters, {parameters}."
            )

    def log_density(self, value: float) -> float:
        if not self._bounds[0] <= value <= self._bounds[1]:
            return -math.inf
        with np.errstate(all="ignore"):
            return float(self._distribution.logpdf(self._on_scale(value))) - math.log(self._mass)

    def log_density_of_value(self, values: Any) -> Any:
        """The log density of the parameter itself, even if the prior describes its logarithm, up to a constant."""
        with np.errstate(all="ignore"):
            if self._base:
                return self._distribution.logpdf(np.log(values) / math.log(self._base)) - np.log(values)
            return self._distribution.logpdf(values - self._shift)

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that have a chance."""
        with np.errstate(all="ignore"):
            ends = np.array(self._distribution.support(), float)
            low, high = (self._base**ends if self._base else ends + self._shift).clip(*self._bounds)
        return low, high

    def narrowed(self, low: float, high: float) -> tuple[float, float]:
        """Bounds for the search: one at which the log density is not finite is replaced by an extreme quantile."""
        low, high = (
            bound if math.isfinite(self.log_density(bound)) else self._quantile(probability)
            for bound, probability in ((low, _TAIL_PROBABILITY), (high, 1 - _TAIL_PROBABILITY))
        )
        return low, high

    def residual(self, value: float) -> float:
        """The prior as a residual, whose square is twice the fall of the log density from its peak."""
        mode, peak = self._peak
        return math.copysign(math.sqrt(2 * max(peak - self.log_density(value), 0)), value - mode)

    @cached_property
    def _peak(self) -> tuple[float, float]:
        """The mode, and the log density there."""
        found = scipy.optimize.minimize_scalar(
            lambda probability: -self.log_density(self._quantile(probability)),
            bounds=(_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY),
            options={"xatol": _TAIL_PROBABILITY},
        )
        return self._quantile(found.x), -float(found.fun)

    def _on_scale(self, value: float) -> float:
        return (
            value - self._shift if not self._base else math.log(value, self._base) if value > 0 else -math.inf
        )

    def _quantile(self, probability: float) -> float:
        found = float(self._distribution.ppf(self._below + probability * self._mass))
        return float(self._base**found) if self._base else found + self._shift
