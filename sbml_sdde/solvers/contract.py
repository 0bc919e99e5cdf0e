"""What every method is given, and what it must give back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..network.expression import Expr
from ..network.numeric import Floats, evaluating
from ..network.system import System
from .history import History
from .workers import Workers


@dataclass(frozen=True)
class Request:
    system: System
    start: float
    end: float
    points: int
    outputs: Mapping[str, Expr]
    history: History
    system_size: float
    seed: int
    noise: str
    form: str
    theta: float
    dt: float | None = None

    @cached_property
    def times(self) -> Floats:
        return self.grid(self.points - 1)

    @cached_property
    def at_start(self) -> Callable[[Expr], float]:
        return self.system.starting_values(self.start)

    def grid(self, intervals: int) -> Floats:
        """Multiplies before it divides, so that round times come out exact."""
        times = self.start + (self.end - self.start) * np.arange(intervals + 1) / intervals
        times[-1] = self.end
        return times

    def evaluator(self, varying: Mapping[Expr, ArrayLike]) -> Callable[[Expr], Floats]:
        """Evaluates closed formulas, given time, state variables and reads of the past."""
        return evaluating(varying, self.at_start)


class Sampler(Protocol):
    @property
    def settings(self) -> Mapping[str, object]:
        """The options that the method used, with those that it chose itself."""

    @property
    def batch(self) -> int:
        """How many paths to ask for at once. It must not depend on the threads or the number of paths."""

    def sample(self, first: int, count: int) -> Floats:
        """The outputs by variable, time and path. Called from several threads at once."""


Method = Callable[[Request, Workers], Sampler]
