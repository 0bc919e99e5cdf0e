"""The deterministic solver as fits call it, and what one of its runs reports."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.history import History, HistoryOption
from ...dynamics.problem import Problem
from ...model.model import Model, network_of
from ...network.expression import Expr
from ...network.numeric import Floats
from ...network.parts import RandomDelay
from ...network.starting import GivenSlopes, Slope, StartingSlopes
from ...network.system import System
from ...running.threads import LimitedTask, OneTask
from ...solvers.dde.sensitivities.solution import differentiate
from ...solvers.dde.solution import Options, Solution

_RTOL = 1e-8
"""The default relative tolerance of a fit's runs."""
_RTOL_OF_RANDOM_DELAYS = 1e-6
"""The default with random delays. A tighter one would follow every corner of a distribution's table, at ten
times the cost.
"""
RESIDUAL_ERROR = 100
"""How many times `rtol` the relative error of a run may come to, by the time it shows in a residual."""
_MOST_CHECK_INS = 150
"""How often the solver may check in during the run of a trial value. This is a few seconds of its work.

A run with sensitivities gets a fifth of it, since differences of plain runs can take its place.
"""
_TOO_LONG = "A run takes too long to be fitted. Shorten it, or give a larger rtol."


NO_SLOPES = np.empty((0, 0, 0))


class Readings(NamedTuple):
    """What a run reports: the values of the leaves of the observables' formulas, by leaf and time."""

    values: Floats
    blurred: Floats
    """The values as they might also be, for all that the run's absolute tolerances can tell."""
    slopes: Floats
    """Their derivatives by leaf, time and unknown, if those were asked for."""


class CourseSolver(NamedTuple):
    """The deterministic solver, with the settings that all runs of a fit share."""

    options: Options
    history: HistoryOption | None = None
    seed: int = 0
    """The seed that orders simultaneous events of equal priority."""

    @staticmethod
    def of(fit_options: Mapping[str, Any], models: Iterable[Model]) -> "CourseSolver":
        """The solver for the options of a fit, with a default tolerance that suits the models' delays."""
        is_random = any(
            isinstance(one.delay, RandomDelay) for model in models for one in network_of(model).channels
        )
        rtol = fit_options["rtol"] or (_RTOL_OF_RANDOM_DELAYS if is_random else _RTOL)
        options = Options(rtol, fit_options["atol"], fit_options["dt"], leniency=RESIDUAL_ERROR)
        return CourseSolver(options, fit_options["history"], fit_options["seed"])


class Runs(NamedTuple):
    """The runs of one experiment with one set of values. Each takes a system, a start, times and outputs."""

    solver: CourseSolver
    unlimited_work: bool
    """Without it, a very long run is an error."""
    slopes: Mapping[str, Slope] = {}
    """The slopes of the parameters by which runs are to be differentiated."""
    given: GivenSlopes = lambda name: None
    """The slopes that those give the system's symbols at the start."""

    def values(self, *task: Any) -> Floats:
        return self._replace(slopes={}).readings(*task).values

    def with_slopes(self, *task: Any) -> tuple[Floats, Floats]:
        values, _, slopes = self.readings(*task)
        return values, slopes

    def readings(
        self,
        system: System,
        start: float,
        times: Floats,
        outputs: Mapping[str, Expr],
        *,
        follows: bool = True,
    ) -> Readings:
        """Unless it `follows` them, small outputs may lose the relative accuracy that the solver's options ask for."""
        options, history, seed = self.solver
        if blurs := options.relative_outputs and not follows:
            options = _without_relative_outputs(options)
        grid = times if times[-1] > start else np.append(times, start + 1e-6 * (1 + abs(start)))
        past = History(system, start, system.network.history if history is None else history)
        problem, count = Problem(system, start, grid, outputs, past, 1, seed), len(times)
        check_ins = _MOST_CHECK_INS // (5 if self.slopes else 1)
        workers = OneTask() if self.unlimited_work else LimitedTask(check_ins, _TOO_LONG)
        if self.slopes:
            slope_of = StartingSlopes(problem.at_start, self.given)
            solution, slopes = differentiate(problem, options, workers, slope_of, len(self.slopes))
        else:
            solution, slopes = Solution(problem, workers, options), NO_SLOPES
        values, blurred = (
            solution.sharp_and_blurred()[:, :, :count] if blurs else [solution.values[:, :count]] * 2
        )
        return Readings(values, blurred, slopes[:, :count])


@lru_cache(maxsize=16)
def _without_relative_outputs(options: Options) -> Options:
    return replace(options, relative_outputs=False)
