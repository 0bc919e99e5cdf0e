"""What was known of a parameter before the measurements."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

_TAIL = 1e-9


@dataclass(frozen=True)
class Prior:
    distribution: Any
    """One of the petab library's, cut at the parameter's bounds."""
    base: float | None = None
    """If the density is that of the parameter's logarithm."""

    def log_density(self, value: float) -> float:
        with np.errstate(all="ignore"):
            stretch = value * math.log(self.base) if self.base else 1
            return float(np.log(np.nan_to_num(self.distribution.pdf(value) * stretch, nan=0)))

    def narrowed(self, low: float, high: float) -> tuple[float, float]:
        """A bound at which it has no density gives way to a far quantile."""
        low, high = (
            bound if math.isfinite(self.log_density(bound)) else float(self.distribution.ppf(share))
            for bound, share in ((low, _TAIL), (high, 1 - _TAIL))
        )
        return low, high

    def residual(self, value: float) -> float:
        """Its square is twice the fall of the log density from the peak."""
        mode, peak = self._peak
        return math.copysign(math.sqrt(2 * max(peak - self.log_density(value), 0)), value - mode)

    @cached_property
    def _peak(self) -> tuple[float, float]:
        quantile = self.distribution.ppf
        found = minimize_scalar(
            lambda share: -self.log_density(quantile(share)),
            bounds=(_TAIL, 1 - _TAIL),
            options={"xatol": _TAIL},
        )
        return float(quantile(found.x)), -float(found.fun)
