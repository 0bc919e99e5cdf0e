"""What every method is given, and what it must give back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, SimulationError
from ..network.expression import Expr
from ..network.numeric import Floats, evaluating
from ..network.parts import Event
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
    rtol: float | None = None
    atol: float | None = None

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

    def report(self, varying: Mapping[Expr, ArrayLike], shape: tuple[int, ...]) -> Floats:
        """The outputs, each of the given shape."""
        evaluate = self.evaluator(varying)
        return np.stack([np.broadcast_to(evaluate(formula), shape) for formula in self.outputs.values()])

    def require_valid_lags(self, reads: Iterable[Expr]) -> None:
        for read in reads:
            if not self.system.varies(read.args[0]) and not (lag := self.at_start(read.args[0])) >= 0:
                raise ModelError(
                    f"delay() reads '{read.name}' with a lag of {lag:g}. Give a lag of zero or more."
                )


class Sampler(Protocol):
    @property
    def settings(self) -> Mapping[str, object]:
        """The options that the method used, with those that it chose itself."""

    @property
    def deterministic(self) -> bool:
        """Whether all paths would be the same, so that one is enough."""

    @property
    def batch(self) -> int:
        """How many paths to ask for at once. It must not depend on the threads or the number of paths."""

    def sample(self, first: int, count: int) -> Floats:
        """The outputs by variable, time and path. Called from several threads at once."""


Method = Callable[[Request, Workers], Sampler]

MOST_EVENTS_AT_ONCE = 100_000


def endless_events(event: Event, time: float) -> SimulationError:
    return SimulationError(
        f"At time {time:.6g} event '{event.id}' is triggered again and again without end. "
        "Give it a delay, or change the events that keep switching its trigger."
    )


def invalid_event_delay(event: Event, time: float) -> SimulationError:
    return SimulationError(
        f"At time {time:.6g} the delay of event '{event.id}' is negative or NaN. Bound it at zero."
    )
