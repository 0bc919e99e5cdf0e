"""What every method is given, and what it must give back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ModelError
from ..network.expression import TIME, Expr
from ..network.laws import Law, law_of
from ..network.numeric import Floats, evaluating
from ..network.parts import Channel
from ..network.system import System
from .backlog import Backlog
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
    noise: str = "correlated"
    form: str = "reduced"
    theta: float = 0.5
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    paths: int = 1
    """For estimates only: no path may depend on it."""
    uneven: Floats | None = None
    """Output times in place of the even grid. The SDDE takes none."""
    plan: Any = None
    """On an executor's worker: the `plan` of the sampler that was prepared first."""

    @property
    def span(self) -> float:
        return self.end - self.start

    @cached_property
    def times(self) -> Floats:
        return self.grid(self.points - 1) if self.uneven is None else self.uneven

    @cached_property
    def at_start(self) -> Callable[[Expr], float]:
        return self.system.starting_values(self.start, self.span)

    def grid(self, intervals: int) -> Floats:
        """Multiplies before it divides, so that round times come out exact."""
        times = self.start + self.span * np.arange(intervals + 1) / intervals
        times[-1] = self.end
        return times

    def law(self, channel: Channel) -> Law:
        return law_of(channel, self.at_start)

    def backlog(self, channel: Channel) -> Backlog:
        return self.history.backlog(channel, self.span)

    def evaluator(self, varying: Mapping[Expr, ArrayLike]) -> Callable[[Expr], Floats]:
        """Evaluates closed formulas, given time, state variables and reads of the past."""
        return evaluating(varying, self.at_start)

    def report(self, varying: Mapping[Expr, ArrayLike], shape: tuple[int, ...]) -> Floats:
        """The outputs, each of the given shape."""
        evaluate = self.evaluator(varying)
        return np.stack([np.broadcast_to(evaluate(formula), shape) for formula in self.outputs.values()])

    def report_paths(self, leaves: Sequence[Expr], recorded: Floats) -> Floats:
        """The outputs from the values that they depend on, both by time and path."""
        if list(leaves) == list(self.outputs.values()):
            return recorded
        return self.report(
            {TIME: self.times[:, None], **dict(zip(leaves, recorded, strict=True))}, recorded.shape[1:]
        )

    def require_no_tolerances(self) -> None:
        if self.rtol is not None or self.atol is not None:
            raise ModelError('rtol and atol belong to method="dde". Leave them out; the SDDE takes `dt`.')

    def require_valid_lags(self, reads: Iterable[Expr]) -> None:
        for read in reads:
            if not self.system.varies(read.args[0]) and not (lag := self.at_start(read.args[0])) >= 0:
                raise ModelError(
                    f"delay() reads '{read.name}' with a lag of {lag:g}. Give a lag of zero or more."
                )


Tally = NDArray[np.int64]


class Batch(NamedTuple):
    values: Floats
    """The outputs by variable, time and path."""
    tally: Tally = np.zeros(0, np.int64)
    """Whatever the method counts. It is summed over batches, for `review`."""


class Sampler(Protocol):
    settings: Mapping[str, object]
    """The options that the method used, with those that it chose itself."""
    batch: int
    """How many paths to ask for at once. It must not depend on the threads or the number of paths."""
    plan: Any = True
    """What it found out while preparing, so that a worker need not."""
    deterministic: bool = False
    """Whether all paths would be the same, so that one is enough."""

    def sample(self, first: int, count: int) -> Batch:
        """Called from several threads at once."""

    def review(self, tally: Tally, paths: int) -> Mapping[str, float]:
        """Warns of what the paths met. Returns the share that met zero by species, if that is a concern."""
        return {}


Method = Callable[[Request, Workers], Sampler]
