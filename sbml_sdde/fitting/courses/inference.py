"""Posteriors and predictions for time courses, and so for PEtab problems."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.runner import ObjectiveRunner
from ..optimise.search import is_brief
from ..posterior.inference import IMPOSSIBLE, Predicted, Target, interpolated, predict_by_draw, predicted_name
from ..posterior.joint_prior import JointPrior
from ..task import FitTask
from .likelihood import Likelihood
from .series import MeasuredSeries
from .time_courses import TimeCourses

_MOST_RUNS = 150_000
"""By default, a chain gives up when it has run so many experiments."""
_STEP_RANGE = (4000, 50_000)
_DRAWS = 1000


class CourseInference(NamedTuple):
    task: FitTask
    minima: Sequence[Floats]

    def target(
        self, runner: ObjectiveRunner[Likelihood], prior: JointPrior, random: np.random.Generator
    ) -> Target:
        """An SD that the fit estimated needs no axis. Under a log-uniform prior, integrating over it gives the same
        function of the other unknowns as taking its best value does.
        """
        guide = copy(runner.objective)
        guide.priors = {}
        steps = int(np.clip(_MOST_RUNS // len(guide.courses.protocols), *_STEP_RANGE))
        words = "the likelihood of the deterministic equations"
        return Target(_deviance, guide, self.minima, words, steps, is_brief=is_brief(guide, self.minima[0]))

    def predict(
        self, runner: ObjectiveRunner[Likelihood], vectors: Floats, times: Floats, random: np.random.Generator
    ) -> Predicted:
        courses = runner.objective.courses
        for one in courses.series:
            if times[0] < (start := courses.protocols[one.experiment].start):
                raise ModelError(
                    f"times begin at {times[0]:g}, but an experiment starts at {start:g}. Give later ones."
                )
        runner.is_brief = is_brief(runner.objective, self.minima[0])
        return predict_by_draw(runner, partial(_predict, times), vectors[:_DRAWS], random)


def _deviance(likelihood: Likelihood, vector: Floats, random: np.random.Generator) -> float:
    courses = likelihood.courses
    with withheld_warnings(), np.errstate(all="ignore"):
        try:
            courses.require_defined(
                prediction := courses.predict(likelihood.values(vector), unlimited_work=False)
            )
        except (ModelError, SimulationError):
            return math.inf
        with suppress(SimulationError):
            return min(IMPOSSIBLE, -2 * courses.log_likelihood(prediction))
    return IMPOSSIBLE


def _predict(
    times: Floats, paths: int, likelihood: Likelihood, vectors: Floats, random: np.random.Generator
) -> Iterator[Predicted]:
    courses = likelihood.courses
    series = {
        predicted_name(one.observable, courses.names, one.experiment): _at(one, times)
        for one in courses.series
    }
    future = TimeCourses(courses.protocols, [*series.values()], courses.names)
    for vector in vectors:
        with withheld_warnings():
            prediction = future.predict(values := likelihood.values(vector))
            for name, rows in courses.with_best_sd.items():
                past = courses.predict(values)
                # The posterior of an SD, given the other unknowns, is that of a scaled inverse chi distribution.
                sd = past.sds[rows[0]] * math.sqrt(len(rows) / random.chisquare(len(rows)))
                prediction.arguments[1, future.with_best_sd[name]] = sd
        future.require_defined(prediction, allows_zero=True)
        yield {
            name: one.model.draw(
                random, *np.broadcast_to(prediction.arguments[:, None, rows], (2, paths, len(times)))
            )
            for (name, one), rows in zip(series.items(), future.rows, strict=True)
        }


def _at(series: MeasuredSeries, times: Floats) -> MeasuredSeries:
    """The series at other times. Its values there are only of the right size, for the choice of tolerances."""
    moved = partial(interpolated, times, series.times)
    numbers = {name: moved(one) for name, one in series.per_measurement.items()}
    values = np.maximum(moved(series.values), 1) if series.model.is_count else moved(series.values)
    return replace(
        series, times=times, values=values, censoring=np.zeros(len(times), np.int8), per_measurement=numbers
    )
