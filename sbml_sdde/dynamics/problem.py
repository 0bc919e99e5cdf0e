"""What every method is asked: a system with its values, its history, and what to report when."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..codegen.state import State
from ..network.delays import DelayDistribution, delay_of
from ..network.expression import TIME, Expr, symbol
from ..network.numeric import Floats, evaluating
from ..network.parts import Channel
from ..network.starting import StartingValues
from ..network.system import System, for_any_values
from ..support.errors import ModelError
from .history import History
from .pending import PendingCompletions

VARIABLES = "variables"
"""A key of a state that is handed over. `by_path` has the variables' values under it, and `shared` their names."""
METHOD = "method"
"""The key of the shared entry that names the method whose state it is."""
PAST_SINCE = "past since"
"""The key of the shared entry that gives, by variable, the earliest time whose value the state still knows."""


class Resumed(NamedTuple):
    """What a run takes over from the one that it resumes."""

    origin: float
    """When the first of all those runs started. Initial values and the history refer to that time."""
    state: State
    new_values: Mapping[str, float]
    """The values of the variables that the user has set between the runs."""
    new_formulas: Mapping[str, Expr]
    """The new formula, in terms of drawn constants, of each constant that follows from both drawn and changed ones."""
    is_changed: bool
    """Whether the model has any other values than before."""

    def variables(self, state: State) -> dict[str, Floats]:
        """By name and path, the values with which the paths of `state` go on, after the user's changes."""
        ended = dict(zip(state.shared[VARIABLES], state.by_path[VARIABLES].T, strict=True))
        evaluate = evaluating({symbol(name): values for name, values in ended.items()})
        ended |= {name: evaluate(formula) for name, formula in self.new_formulas.items() if name in ended}
        return ended | {name: np.full(state.paths, value) for name, value in self.new_values.items()}


@dataclass(frozen=True)
class Problem:
    """One run as every method sees it, with no method's options."""

    system: System
    start: float
    times: Floats
    """The output times. They rise, from the start or later."""
    outputs: Mapping[str, Expr]
    history: History
    system_size: float
    seed: int
    paths: int = 1
    """How many paths are wanted. No single path may depend on this number."""
    resumed: Resumed | None = None
    hands_over: bool = False
    """Whether the state at the end is wanted, for a later run to resume from."""

    @property
    def origin(self) -> float:
        """The start of the paths, which is before the start of this run if it resumes them."""
        return self.resumed.origin if self.resumed else self.start

    @cached_property
    def whole_span(self) -> float:
        """The time from the origin to the end, which includes any runs that this one resumes."""
        return self.end - self.origin

    @cached_property
    def end(self) -> float:
        return self.times.item(-1)

    @cached_property
    def span(self) -> float:
        return self.end - self.start

    @property
    def has_points(self) -> bool:
        """Whether the output times are, to the last digit, those that `even_times` gives for their number."""
        return not self._unevenness

    @property
    def is_even(self) -> bool:
        """Whether the output times cut the whole run into equal parts, but for rounding."""
        return self._unevenness <= 4 * math.ulp(max(abs(self.start), abs(self.end)))

    @cached_property
    def _unevenness(self) -> float:
        even = even_times(self.start, self.end, max(len(self.times) - 1, 1))
        return 0 if self.times is even else float(abs(self.times - even).max())

    @cached_property
    def at_start(self) -> StartingValues:
        """The values of constants; and of everything else, those at the origin."""
        return self.system.starting_values(self.origin, self.whole_span)

    @cached_property
    def initial_state(self) -> Floats:
        """The variables at the start of this run. If paths differ in them, their means."""
        if self.resumed:
            values = self.resumed.variables(self.resumed.state)
            return np.array([values[name].mean() for name in self.system.states])
        return np.array([*map(self.at_start, self.system.variables)])

    def seed_of_run(self, seed: int) -> int:
        """What seeds the generators of the paths. A resumed run must not repeat the numbers of an earlier one."""
        if not self.resumed:
            return seed
        entropy = [seed, int(np.float64(self.start).view(np.uint64))]
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def delay(self, channel: Channel) -> DelayDistribution:
        return delay_of(channel, self.at_start)

    def pending(self, channel: Channel) -> PendingCompletions:
        """The completions in this run of firings from before the origin."""
        return self.history.pending(channel, self.whole_span).between(
            self.start - self.origin, self.whole_span
        )

    def evaluator(self, varying: Mapping[Expr, ArrayLike]) -> Callable[[Expr], Floats]:
        """Evaluates closed formulas, given time, state variables and reads of the past."""
        return evaluating(varying, self.at_start)

    def report(self, leaves: Sequence[Expr], recorded: Floats, times: Floats | None = None) -> Floats:
        """Computes the outputs from the `recorded` values of the `leaves` that they depend on.

        Both arrays are by formula, time and path. `times` defaults to all output times.
        """
        if list(leaves) == list(self.outputs.values()):
            return recorded
        times = self.times if times is None else times
        evaluate = self.evaluator({TIME: times[:, None], **dict(zip(leaves, recorded, strict=True))})
        return np.stack([np.broadcast_to(evaluate(one), recorded.shape[1:]) for one in self.outputs.values()])

    def require_stochastic_meaning(self) -> None:
        """Raises if a stochastic run makes no sense: for a negative or non-finite start, or `rateOf` a noisy
        species.
        """
        system = self.system
        for row, value in enumerate(self.initial_state.tolist()):
            if not math.isfinite(value) or (value < 0 and row < len(system.reacting)):
                raise ModelError(
                    f"The {system.describe(system.states[row])} starts at {value:g}. A stochastic run needs "
                    'finite values, and no negative amounts in reactions. Change it, or use method="dde".'
                )
        _require_smooth_derivatives(system, tuple(self.outputs))


@lru_cache(maxsize=1)
def even_times(start: float, end: float, intervals: int) -> Floats:
    """Evenly spaced times from `start` to `end`. Callers share the array, and must not change it.

    It multiplies before it divides, so that round times come out exact.
    """
    times = start + (end - start) * np.arange(intervals + 1) / intervals
    times[-1] = end
    return times


@for_any_values
def _require_smooth_derivatives(system: System, outputs: tuple[str, ...]) -> None:
    differentiated = system.differentiated(outputs)
    if rough := [name for name in system.reacting if name in differentiated]:
        raise ModelError(
            f"rateOf({rough[0]}) has no stochastic meaning, because a noisy path has no derivative. "
            'Use the rates of its reactions instead, or method="dde".'
        )
