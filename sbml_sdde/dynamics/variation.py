"""Cells that differ: the values that each path draws at its start."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..codegen.generator import path_uniforms
from ..codegen.state import State
from ..distributions.entry import DELAYS
from ..network.delays import DelayDistribution, delay_of
from ..network.draws import is_random
from ..network.expression import Expr, symbol
from ..network.numeric import Floats
from ..network.parts import Channel, RandomDelay, active_formulas
from ..network.system import System, for_any_values
from ..support.errors import ModelError, listing, warn
from .problem import Problem

_LEAST_STRETCH = 1e-12
"""The least factor on a path's delay. It stands in for zero, because kernels divide by the stretch."""


class PathValues:
    """The values that some paths have drawn. Those of path i depend on the seed and i alone."""

    def __init__(
        self, problem: Problem, seed: int, paths: range, *, whole: bool, earlier: State | None = None
    ) -> None:
        """`whole` rounds amounts to molecules: up or down at random, which keeps the mean.

        Paths that resume from an `earlier` state keep what they drew then.
        """
        self._problem, self._paths, self._is_whole = problem, paths, whole
        self._uniform = partial(path_uniforms, seed, paths.start, len(paths))
        self._evaluate: Callable[[Expr], Floats | float]
        if earlier and problem.resumed:
            kept = problem.resumed.variables(earlier)
            self._evaluate = problem.evaluator({symbol(name): kept[name] for name in problem.system.drawn})
        else:
            self._evaluate = problem.at_start.by_path(self._uniform)

    def of(self, formula: Expr) -> Floats:
        """The value of a formula at the start, by path."""
        return np.broadcast_to(self._evaluate(formula), len(self._paths))

    def initial(self, name: str) -> Floats:
        """The initial value of a variable, by path. Raises if a path has drawn one that cannot be run."""
        system, size, values = self._problem.system, self._problem.system_size, self.of(symbol(name))
        is_amount = name in system.reacting
        self._require(values, is_amount, f"the {system.describe(name)}")
        if not (is_amount and self._is_whole):
            return values
        return np.floor(values * size + self._uniform(-1 - system.reacting.index(name))) / size

    def history_scale(self, channel: Channel) -> Floats:
        """How much each path has under way at the origin, as a multiple of `Problem.pending`."""
        return self._history_size(channel) * (1 if channel.waits_in else self.stretch(channel))

    def stretch(self, channel: Channel) -> Floats:
        """Each path's delay as a multiple of the typical one, if only its scale is drawn. Otherwise it is 1."""
        if (scale := drawn_time_scale(self._problem.system, channel)) is None:
            return np.ones(len(self._paths))
        values = self.of(scale)
        for place in (values.argmin(), values.argmax()):
            self._delay(channel, int(place))
        return np.maximum(values / self._problem.at_start(scale), _LEAST_STRETCH)

    def delays(self, channel: Channel) -> list[DelayDistribution]:
        return [self._delay(channel, place) for place in range(len(self._paths))]

    def _delay(self, channel: Channel, place: int) -> DelayDistribution:
        try:
            return delay_of(channel, lambda formula: self.of(formula).item(place))
        except ModelError as error:
            raise cannot_be_run(error) from None

    def _history_size(self, channel: Channel) -> Floats:
        history = self._problem.history
        if not self._problem.system.is_random(history.size(channel)):
            return np.ones(len(self._paths))
        if channel.waits_in:
            return self.initial(channel.waits_in) / history.typical_size(channel)
        rates = self.of(history.size(channel))
        self._require(rates, True, f"the rate of reaction '{channel.reaction}'")
        return rates / history.typical_size(channel)

    def _require(self, values: Floats, not_negative: bool, what: str) -> None:
        for place in np.flatnonzero(~np.isfinite(values) | (not_negative & (values < 0)))[:1]:
            raise ModelError(
                f"A path drew values with which {what} starts at {values[place]:g}. Keep the parameters of the draws "
                "in range, and give bounds to one that can be negative, as in normal(10, 5, 0, inf)."
            )


def cannot_be_run(error: ModelError) -> ModelError:
    return ModelError(f"A path drew values that cannot be run. {error} Give the draw bounds.")


def has_drawn_delay(system: System, channel: Channel) -> bool:
    """Whether the delay, or a parameter of its distribution, differs from path to path."""
    return bool(system.network.draws) and any(map(system.is_random, channel.delay_formulas))


def drawn_time_scale(system: System, channel: Channel) -> Expr | None:
    """A formula to which each path's delay is in proportion, if their delays differ in nothing else."""
    if not has_drawn_delay(system, channel):
        return None
    if not isinstance(delay := channel.delay, RandomDelay):
        return delay
    others, name = dict(delay.parameters), DELAYS[delay.distribution].time_scale
    scale = others.pop(name) if name else None
    if scale is None or "shift" in others or any(map(system.is_random, others.values())):
        return None
    return Expr("exp", scale) if name == "mu" else scale


def warn_of_means(system: System, who: str) -> None:
    """Warns that `who`, a deterministic method or analysis, replaces the model's random draws by their means."""
    if drawing := _drawing(system):
        warn(
            f"{who} takes the mean of each random draw, in {listing(drawing)}. So it follows one average cell, which "
            "need not be the average of the cells. A stochastic method draws for each path."
        )


@for_any_values
def _drawing(system: System) -> Sequence[str]:
    """The names of the values and the events that have a random draw."""
    events = [one.id for one in system.events if any(map(is_random, active_formulas((), {}, [one])))]
    return [*system.random, *events]
