"""Posteriors and predictions for tracked series."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import OneTask
from ...support.errors import ModelError
from ..data.tracks import Cohort, Slot
from ..optimise.designs import new_streams
from ..optimise.runner import ObjectiveRunner
from ..optimise.survey import Survey
from ..posterior.inference import IMPOSSIBLE, Predicted, Target, interpolated, predict_by_draw, predicted_name
from ..posterior.joint_prior import JointPrior
from ..posterior.surrogate import surrogate_target
from ..task import FitTask
from .choice import Goals, try_filter
from .likelihood import Recipe, TrackedLikelihood
from .particle_filter import ParticleFilter
from .readout import Readout, Recorded, Study
from .search import measure

_CHAIN_GOALS = ((0.7, 1e9),)
"""The filter's sampling error at the optimum. It is larger in the tails, and beyond about 1.5 a chain sticks."""
_MOST_WORK_PER_STEP = 3e6
"""If a filter with that error takes more work, the chains run on a surface instead."""
_MOST_STEPS = 10_000
_FORECAST_GOALS = ((0.3, 3e6), (1, 1e8))
"""Sampling errors of the filter that leads up to a forecast, each with the work that it is worth."""
_WORK_OF_FORECAST = 1e9
_DRAW_RANGE = (100, 1000)
"""How many of the posterior's draws a prediction uses: the fewer, the more each costs."""
_MOST_TRIES = 3


class TrackedInference(NamedTuple):
    task: FitTask
    survey: Survey
    recipe: Recipe
    minima: Sequence[Floats]

    def target(
        self, runner: ObjectiveRunner[TrackedLikelihood], prior: JointPrior, random: np.random.Generator
    ) -> Target:
        """The filter itself if the fit has used that and it is quick enough, since the chains are then exact."""
        if not self.recipe.is_gaussian:
            recipe = self._filter(runner, _CHAIN_GOALS)
            if runner.objective.work(recipe) < _MOST_WORK_PER_STEP:
                return Target(
                    partial(_deviance, recipe), self.survey.valleys, self.minima, recipe.in_words, _MOST_STEPS
                )
        refine = partial(measure, runner, "Refining", self.recipe, random)
        return surrogate_target(self.survey.valleys, self.minima, refine, prior, random, self.recipe.in_words)

    def predict(
        self,
        runner: ObjectiveRunner[TrackedLikelihood],
        vectors: Floats,
        times: Floats,
        random: np.random.Generator,
    ) -> Predicted:
        if times[-1] == math.inf:
            raise ModelError(
                "A tracked series cannot be predicted at the time inf. Give a late time instead."
            )
        likelihood, best = runner.objective, self.survey.profiles.best.vector
        recipe = runner.run_locally(partial(likelihood.plans, best, times))
        if len(likelihood.tracks) > 1:
            return predict_by_draw(
                runner, partial(_predict, recipe, times), vectors[: _DRAW_RANGE[1]], random
            )
        recipe = self._filter(runner, _FORECAST_GOALS)._replace(plans=recipe.plans)
        count = int(np.clip(_WORK_OF_FORECAST / likelihood.work(recipe), *_DRAW_RANGE))
        return predict_by_draw(runner, partial(_predict, recipe, times), vectors[:count], random)

    def _filter(self, runner: ObjectiveRunner[TrackedLikelihood], goals: Goals) -> Recipe:
        best = self.survey.profiles.best.vector
        (trial,) = runner.map("Trying the filter", partial(try_filter, plans=self.recipe), [best])
        return trial.recipe.as_filter(trial.paths_for(goals))


def _deviance(
    recipe: Recipe, likelihood: TrackedLikelihood, vector: Floats, random: np.random.Generator
) -> float:
    found = likelihood.try_estimate(vector, recipe, new_streams(1, random)[0])
    return math.inf if found is None else IMPOSSIBLE if found.is_stand_in else -2 * found.log_likelihood


def _predict(
    recipe: Recipe,
    times: Floats,
    paths: int,
    likelihood: TrackedLikelihood,
    vectors: Floats,
    random: np.random.Generator,
) -> Iterator[Predicted]:
    """A recipe with particles has the paths go on from the only track. Without any, they are new ones."""
    for vector in vectors:
        predicted = {}
        for index, study in enumerate(likelihood.studies):
            slots = study.slots_at(times)
            with OneTask() as workers:
                values, sized = likelihood.bounds.values(vector), recipe._replace(paths=recipe.paths or paths)
                readout = likelihood.readout(
                    index, values, sorted({*slots, *study.slots}), sized, random, workers
                )
                recorded = (
                    _given_data(readout, recipe.paths, slots, paths, random)
                    if recipe.paths
                    else readout.sample(range(paths))
                )
            for name in study.measured if recorded else ():
                assert recorded
                drawn = np.empty((len(times), paths))
                for own, time, sd in zip(drawn, times.tolist(), _stated_sds(study, name, times), strict=True):
                    model, first, second = readout.checked_gauge(Slot(time, name), recorded, sd)
                    own[:] = model.draw(random, np.broadcast_to(first, paths), second)
                predicted[predicted_name(name, likelihood.conditions, index)] = drawn.T
        if predicted:
            yield predicted


def _given_data(
    readout: Readout, particles: int, slots: Sequence[Slot], paths: int, random: np.random.Generator
) -> Recorded | None:
    """Paths that go on from the study's only track. If no particle can give that, more are tried."""
    cohort = Cohort.of(readout.study.tracks)
    for attempt in range(_MOST_TRIES):
        counts = np.full(len(cohort.slots), particles * 3**attempt)
        if found := ParticleFilter(readout, cohort, counts, int(counts[0]), random).paths_given_data(
            slots, paths
        ):
            return found
    return None


def _stated_sds(study: Study, name: str, times: Floats) -> Floats:
    """The table's SDs of an observable, at other times. They are NaN if it has none."""
    measured = [
        (slot.time, sd)
        for one in study.tracks
        for slot, sd in zip(one.slots, one.sds, strict=True)
        if slot.observable == name
    ]
    return interpolated(times, *np.transpose(measured))
