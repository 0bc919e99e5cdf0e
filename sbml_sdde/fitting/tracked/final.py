"""The log-likelihood of tracked series at one set of values, as exactly as is worth the work, and its doubts."""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...network.numeric import Floats
from ...support.errors import listing, warn
from ...tables.measurements import Censoring
from ..data.tracks import Cohort, of_track
from ..optimise.runner import ObjectiveRunner
from .choice import DOUBTFUL_VARIANCE, Goals, Trial, try_filter, try_gaussian
from .likelihood import Recipe, TrackedLikelihood
from .scores import Scores, checked_variance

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
    is_lost: bool
    """Whether the filter's runs scatter far more than each would say by itself."""

    def warn(self) -> None:
        if self.impossible:
            warn(f"{self.impossibility} The log-likelihood is too high, and the estimates may be far off.")
        if self.unlikely:
            warn(
                f"The model can hardly explain {_some(self.unlikely)}. So the log-likelihood may be further off than "
                "its sampling error says. Check for an outlier, or allow for more scatter in the observable."
            )
        # One or two stray measurements are enough to scatter the runs, and those have just been named.
        if self.is_lost and not 1 <= len(self.impossible + self.unlikely) <= 2:
            warn(
                f"The particles keep falling behind some series. So the log-likelihood scatters by {self.error:.2g} "
                "from run to run, and may be far too low. Look for what the model misses, such as cells that differ, "
                "and allow for more scatter in the observable."
            )
        if self.recipe.is_doubtful:
            warn(
                "The log-likelihood is that of a Gaussian, since a particle filter would err more. But the series are "
                f"not quite Gaussian, so it may be off by {self.recipe.divergence:.1g} or so for each measurement."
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
    measurements = runner.objective.measurements

    @cache
    def gaussian_trial() -> Trial | None:
        return runner.map("Trying a Gaussian", partial(try_gaussian, plans=plans), [vector])[0]

    def by_gaussian_if_better(variance: float, *, has_collapsed: bool) -> FinalLikelihood | None:
        """The variance of a filter whose particles have collapsed says little, so any trusted Gaussian is better."""
        if not ((variance > _SMALL_ERROR**2 or has_collapsed) and (trial := gaussian_trial())):
            return None
        recipe, sampling = _enlarged(trial, paths or trial.paths_for(goals))
        is_better = sampling + (recipe.divergence * measurements) ** 2 < variance
        return (
            _in_runs(runner, vector, recipe)
            if is_better or (has_collapsed and not recipe.is_doubtful)
            else None
        )

    if paths:
        recipe = plans.as_filter(paths)
    else:
        (particles,) = runner.map("Trying the filter", partial(try_filter, plans=plans), [vector])
        recipe, variance = _enlarged(particles, particles.paths_for(goals))
        collapses = sum((one.support < _LEAST_SUPPORT).sum() for one in particles.estimate.scores)
        if found := by_gaussian_if_better(variance, has_collapsed=collapses > 0.1 * measurements):
            return found
    filtered = _in_runs(runner, vector, recipe)
    has_collapsed = bool(paths and (filtered.impossible or filtered.unlikely)) or filtered.is_lost
    if found := by_gaussian_if_better(filtered.error**2, has_collapsed=has_collapsed):
        return found
    # The filter's likelihood has no bias, so its logarithm is too low by half its variance. Whoever gives `paths` may
    # want the former.
    return (
        filtered
        if paths or filtered.is_lost
        else filtered._replace(value=filtered.value + filtered.error**2 / 2)
    )


def _enlarged(trial: Trial, paths: int) -> tuple[Recipe, float]:
    """A trial's recipe with so many paths, but no fewer than it had; and the sampling variance that it will have."""
    paths = max(paths, trial.recipe.paths)
    return trial.recipe._replace(paths=paths), trial.variance * trial.recipe.paths / paths


def _in_runs(runner: ObjectiveRunner[TrackedLikelihood], vector: Floats, whole: Recipe) -> FinalLikelihood:
    runs = math.ceil(whole.paths / _MOST_PATHS_IN_A_RUN)
    recipe = whole._replace(paths=math.ceil(whole.paths / runs))
    cohorts = [cohort for _, cohort in runner.objective.cohorts(recipe)]

    def run(numbers: range) -> list[list[Scores]]:
        tasks = [(cohort, _FIRST_STREAM + number) for number in numbers for cohort in range(len(cohorts))]
        scores = runner.map("Likelihood", partial(_scores, vector, recipe), tasks)
        return [scores[first : first + len(cohorts)] for first in range(0, len(scores), len(cohorts))]

    def by_run(found: list[list[Scores]]) -> Floats:
        return np.array([np.concatenate([one.by_track for one in own]) for own in found])

    found = run(range(runs))
    value = by_run(found).mean(axis=0) if recipe.is_gaussian else logsumexp(by_run(found), axis=0, b=1 / runs)
    variance = stated = float(sum(one.variances.sum() for own in found for one in own)) / runs**2
    doubtful = []
    for cohort, *own in zip(cohorts, *found, strict=True):
        support = np.sum([one.support for one in own], axis=0)
        for track, place in np.argwhere(support < _LEAST_SUPPORT * (1 + runs) / 2):
            doubtful.append((support[track, place], _in_words(cohort, track, place)))
    if (
        not recipe.is_gaussian
        and stated * runs > DOUBTFUL_VARIANCE
        and all(support for support, _ in doubtful)
    ):
        variance = checked_variance(stated, by_run(found + run(range(runs, 2))))
    return FinalLikelihood(
        float(value.sum()),
        math.sqrt(variance),
        whole._replace(paths=runs * recipe.paths),
        [text for support, text in doubtful if not support],
        [text for support, text in sorted(doubtful) if support],
        sorted({name for own in found for one in own for name in one.undefined}),
        variance > stated,
    )


def _in_words(cohort: Cohort, track: int, place: int) -> str:
    slot, value = (
        cohort.slots[place],
        Censoring(cohort.censoring[track, place]).with_value(cohort.values[track, place]),
    )
    return f"'{slot.observable}'{of_track(cohort.tracks[track].name)} at time {slot.time:g}, which is {value}"


def _scores(vector: Floats, recipe: Recipe, likelihood: TrackedLikelihood, task: tuple[int, int]) -> Scores:
    return likelihood.estimate(vector, recipe, task[1], only=task[0]).scores[0]


def _some(measurements: list[str]) -> str:
    rest = len(measurements) - 3
    return "; nor ".join(measurements[:3]) + f"; nor {rest:,} more" * (rest > 0)
