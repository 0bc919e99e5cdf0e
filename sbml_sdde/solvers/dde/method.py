"""The mean-field equations as a method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ...dynamics.problem import Problem
from ...support.errors import ModelError, require_number
from ..shared.contract import Method, Sampler, Workers
from .solution import Solution

TIGHTEST_RTOL = 1e-13


@dataclass(frozen=True)
class Options:
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None
    atol_by_variable: Mapping[str, float] | None = None
    """Absolute tolerances by name, for a caller that scales them itself. `simulate` has no such keyword."""
    relative_outputs: bool = False
    """Whether small outputs must keep their relative accuracy, as when a caller takes logarithms or divides by them."""

    def __post_init__(self) -> None:
        if self.rtol is not None and not TIGHTEST_RTOL <= require_number("rtol", self.rtol) < 1:
            raise ModelError(f"rtol must be between 1e-13 and 1, not {self.rtol:g}.")
        for name, value in (("atol", self.atol), ("dt", self.dt)):
            if value is not None:
                require_number(name, value, positive=True)


def _prepare(problem: Problem, options: Options, workers: Workers, plan: object) -> Sampler:
    rtol, atol, dt = (None if one is None else float(one) for one in (options.rtol, options.atol, options.dt))
    tolerance = atol or options.atol_by_variable
    return Solution(problem, workers, rtol, tolerance, dt, relative_outputs=options.relative_outputs)


DDE = Method(
    _prepare, Options, exclusive=("rtol", "atol"), deterministic=True, resumes=("dde",), quick_up_to=math.inf
)
