"""The log-likelihood of tracked series at one set of values, as exactly as is worth the work, and its doubts."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...network.numeric import Floats
from ...support.errors import listing, warn
from ..data.tracks import of_track
from ..measurement_models import Censoring
from ..optimise.runner import ObjectiveRunner
from .choice import Goals, Trial, try_filter, try_gaussian
from .likelihood import Recipe, TrackedLikelihood
from .scores import Scores

_MOST_PATHS_IN_A_RUN = 10_000
"""More are shared out among independent runs, which bounds the memory."""
_LEAST_SUPPORT = 3
"""A measurement that leaves fewer particles in effect, in all runs together, is named."""
_SMALL_ERROR = 0.5
"""With less sampling error than this, the filter is taken without a look at the Gaussian."""
_FIRST_STREAM = 2**20
"""The streams of random numbers differ from those of the trials."""


class FinalLikelihood(NamedTuple):
    value: float
    error: float
    """The standard error of `value` from the randomness of the simulation."""
    recipe: Recipe
    """Its `paths` are those of all runs together."""
    impossible: list[str]
    """The measurements that no particle can give, in words. If there are any, `value` is only a stand-in."""
    unlikely: list[str]
    """The measurements that hardly any can."""
    undefined: list[str]

    def warn(self) -> None:
        if self.impossible:
            warn(f"{self.impossibility} The log-likelihood is too high, and the estimates may be far off.")
        if self.unlikely:
            warn(
                f"The model can hardly explain {_some(self.unlikely)}. So the log-likelihood may be further off than "
                "its sampling error says. Check for an outlier, or allow for more scatter in the observable."
            )
        if self.undefined:
            warn(
                f"In some paths the observable {listing(self.undefined)} is NaN, or has an argument out of range, "
                "such as an SD of zero. Those paths count as unable to give the measurement. Check its formula."
            )

    @property
    def impossibility(self) -> str:
        return (
            f"None of {self.recipe.paths:,} particles can give {_some(self.impossible)}. Check for a wrong entry, "
            "allow for a background or an error in the observable, or raise `paths`."
        )


def final_likelihood(
    runner: ObjectiveRunner[TrackedLikelihood],
    vector: Floats,
    plans: Recipe,
    goals: Goals,
    paths: int | None,
) -> FinalLikelihood:
    """By the filter, unless a Gaussian errs less for the same work. `paths` fixes the number of particles."""
    likelihood = runner.objective
    if paths:
        filtered = _in_runs(runner, vector, plans.as_filter(paths))
        variance = math.inf if filtered.impossible or filtered.unlikely else filtered.error**2
    else:
        (particles,) = runner.map("Trying the filter", partial(try_filter, plans=plans), [vector])
        recipe, variance = _enlarged(particles, particles.paths_for(goals))
        # The trial's variance says little if its particles have often collapsed.
        collapses = sum((one.support < _LEAST_SUPPORT).sum() for one in particles.estimate.scores)
        variance = math.inf if collapses > 0.1 * likelihood.measurements else variance
    if variance > _SMALL_ERROR**2:
        (gaussian,) = runner.map("Trying a Gaussian", partial(try_gaussian, plans=plans), [vector])
        if gaussian and (variance < math.inf or not gaussian.recipe.is_doubtful):
            other, sampling = _enlarged(gaussian, paths or gaussian.paths_for(goals))
            if sampling + (other.divergence * likelihood.measurements) ** 2 < variance:
                return _in_runs(runner, vector, other)
    if paths:
        return filtered
    filtered = _in_runs(runner, vector, recipe)
    # The filter's likelihood has no bias, so its logarithm is too low by half its variance.
    return filtered._replace(value=filtered.value + filtered.error**2 / 2)


def _enlarged(trial: Trial, paths: int) -> tuple[Recipe, float]:
    """A trial's recipe with so many paths, but no fewer than it had; and the sampling variance that it will have."""
    paths = max(paths, trial.recipe.paths)
    return trial.recipe._replace(paths=paths), trial.estimate.variance * trial.recipe.paths / paths


def _in_runs(runner: ObjectiveRunner[TrackedLikelihood], vector: Floats, whole: Recipe) -> FinalLikelihood:
    runs = math.ceil(whole.paths / _MOST_PATHS_IN_A_RUN)
    recipe = whole._replace(paths=math.ceil(whole.paths / runs))
    cohorts = [cohort for _, cohort in runner.objective.cohorts(recipe)]
    tasks = [(number, _FIRST_STREAM + run) for number in range(len(cohorts)) for run in range(runs)]
    found = runner.map("Likelihood", partial(_scores, vector, recipe), tasks)
    value, variance, doubtful = 0.0, 0.0, list[tuple[float, str]]()
    for number, cohort in enumerate(cohorts):
        own = found[number * runs : (number + 1) * runs]
        by_run, support = (
            np.array([one.by_track for one in own]),
            np.sum([one.support for one in own], axis=0),
        )
        value += (by_run.mean(axis=0) if recipe.is_gaussian else logsumexp(by_run, axis=0, b=1 / runs)).sum()
        variance += sum(one.variances.sum() for one in own) / runs**2
        for track, place in np.argwhere(support < _LEAST_SUPPORT * (1 + runs) / 2):
            slot, name = cohort.slots[place], cohort.tracks[track].name
            measured = Censoring(cohort.censoring[track, place]).with_value(cohort.values[track, place])
            text = f"'{slot.observable}'{of_track(name)} at time {slot.time:g}, which is {measured}"
            doubtful.append((support[track, place], text))
    return FinalLikelihood(
        float(value),
        math.sqrt(variance),
        whole._replace(paths=runs * recipe.paths),
        [text for support, text in doubtful if not support],
        [text for support, text in sorted(doubtful) if support],
        sorted({name for one in found for name in one.undefined}),
    )


def _scores(vector: Floats, recipe: Recipe, likelihood: TrackedLikelihood, task: tuple[int, int]) -> Scores:
    return likelihood.estimate(vector, recipe, task[1], only=task[0]).scores[0]


def _some(measurements: list[str]) -> str:
    rest = len(measurements) - 3
    return "; nor ".join(measurements[:3]) + f"; nor {rest:,} more" * (rest > 0)
