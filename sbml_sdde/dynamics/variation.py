"""Cells that differ: the values that each path draws at its start."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..codegen.generator import path_uniforms
from ..network.draws import is_random
from ..network.expression import Expr, symbol
from ..network.numeric import Floats
from ..network.parts import Channel, active_formulas
from ..network.system import System, for_any_values
from ..support.errors import ModelError, listing, warn
from .problem import Problem


class Cells:
    """Those of some paths. Path i depends on the seed and i alone."""

    def __init__(self, problem: Problem, seed: int, paths: range, *, whole: bool) -> None:
        """`whole` rounds amounts to molecules: up or down at random, which keeps the mean."""
        self._problem, self._paths = problem, paths
        self._uniform = partial(path_uniforms, seed, paths.start, len(paths))
        self._evaluate, self._is_whole = problem.at_start.by_path(self._uniform), whole

    def of(self, formula: Expr) -> Floats:
        return np.broadcast_to(self._evaluate(formula), len(self._paths))

    def initial(self, name: str) -> Floats:
        system, size, values = self._problem.system, self._problem.system_size, self.of(symbol(name))
        is_amount = name in system.reacting
        self._require(values, is_amount, f"the {system.describe(name)}")
        if not (is_amount and self._is_whole):
            return values
        return np.floor(values * size + self._uniform(-1 - system.reacting.index(name))) / size

    def history_scale(self, channel: Channel) -> Floats:
        """How much each has under way, as a multiple of `Problem.pending`."""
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


def warn_of_means(system: System, who: str) -> None:
    if drawing := _drawing(system):
        warn(
            f"{who} takes the mean of each random draw, in {listing(drawing)}. So it follows one average cell, which "
            "need not be the average of the cells. A stochastic method draws for each path."
        )


@for_any_values
def _drawing(system: System) -> Sequence[str]:
    events = [one.id for one in system.events if any(map(is_random, active_formulas((), {}, [one])))]
    return [*system.random, *events]
