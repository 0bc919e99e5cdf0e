"""Chooses between the two likelihoods of tracked series, and how many paths or particles each gets.

The choice follows from counts of work and from seeded trials, and so is the same on every machine.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import SimulationError
from .gaussian import loss_by_shape
from .likelihood import Estimate, Recipe, TrackedLikelihood
from .scores import checked_variance

_WORST_DIVERGENCE = 0.5
"""A Gaussian that loses more log-likelihood than this at each measurement is no use even as a last resort."""
_UNAFFORDABLE = 3e8
"""If one filter with the largest tolerable error takes more work, a fit by the filter would take from many minutes to
days.
"""
_TRIAL_WORK = 1e8
"""About the most work for a trial of either likelihood."""
_TRIAL_PARTICLES = (100, 1000)
_TRIAL_PATHS = (600, 4000)
_FIT_GOALS = ((0.3, 1e7), (2.2, 1.5e8), (3, 2e9))
"""The `Goals` for each of the many log-likelihoods in a fit."""
FEWEST_PARTICLES = 100
DOUBTFUL_VARIANCE = 1
"""A filter that states a greater sampling variance is checked by further runs."""
_TRIAL_STREAM = 1

Goals = Sequence[tuple[float, float]]
"""Sampling errors of a log-likelihood, each with the work that it is worth."""


class Trial(NamedTuple):
    recipe: Recipe
    estimate: Estimate
    variance: float

    @property
    def cost(self) -> float:
        """The work for a sampling error of 1."""
        return self.variance * self.estimate.work

    def paths_for(self, goals: Goals) -> int:
        """The paths that reach the best of the `goals` that is worth its work."""
        variance = math.inf if self.estimate.is_stand_in else self.variance
        factor = max(min(variance / error**2, work / self.estimate.work) for error, work in goals)
        return max(math.ceil(self.recipe.paths * factor), FEWEST_PARTICLES)


def try_gaussian(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> Trial | None:
    """Its recipe says how far from Gaussian the model's tracks or the measured ones are. None if that is very far."""
    if not likelihood.may_be_gaussian:
        return None
    paths = max(int(np.clip(_TRIAL_WORK / plans.path_work, *_TRIAL_PATHS)), 8 * likelihood.longest)
    recipe = plans._replace(is_gaussian=True, paths=paths, needs=None)
    try:
        with np.errstate(all="ignore"):
            if not (divergence := likelihood.divergence(vector, recipe)) < _WORST_DIVERGENCE:
                return None
            estimate = likelihood.estimate(vector, recipe, _TRIAL_STREAM, describes=True)
    except SimulationError:
        return None
    residuals = np.concatenate([one.filtered.residuals.ravel() for one in estimate.scores if one.filtered])
    # A filter would do no better on an outlier, which is named elsewhere.
    if len(residuals := residuals[abs(residuals) < 5]) > 20:
        chance = 8 / len(residuals)  # Gaussian residuals show more than this about once in 10,000 times.
        divergence = max(divergence, loss_by_shape(residuals) - chance)
    return Trial(recipe._replace(divergence=max(divergence, 0)), estimate, estimate.variance)


def try_filter(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> Trial:
    """Its recipe has the `needs` that it has found."""
    affordable = _TRIAL_WORK / (len(likelihood.tracks) * plans.path_work + likelihood.copying_work)
    recipe = plans.as_filter(int(np.clip(affordable, *_TRIAL_PARTICLES)))
    estimate = likelihood.estimate(vector, recipe, _TRIAL_STREAM)
    recipe, variance = recipe._replace(needs=estimate.needs()), estimate.variance
    if variance > DOUBTFUL_VARIANCE and not estimate.is_stand_in:
        # Evenly shared particles can lose one hard track. So both runs share them by need, as all later ones will.
        runs = [likelihood.estimate(vector, recipe, _TRIAL_STREAM + number) for number in (1, 2)]
        by_run = np.array([np.concatenate([one.by_track for one in run.scores]) for run in runs])
        variance = max(checked_variance(variance, by_run), variance)
    return Trial(recipe, estimate, variance)


def recipe_for_fit(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> Recipe:
    """The recipe for the many estimates that a fit needs near this vector."""
    gaussian, given = try_gaussian(likelihood, vector, plans), likelihood.given_paths

    def by_gaussian(trial: Trial) -> Recipe:
        # On common random numbers, the sampling error moves an estimate by the root of tracks over paths, in SEs.
        wanted = max(2000, 200 * len(likelihood.tracks)) if plans.is_smooth else trial.paths_for(_FIT_GOALS)
        return trial.recipe._replace(paths=given or max(wanted, 30 * likelihood.longest))

    if gaussian and plans.is_smooth and not gaussian.recipe.is_doubtful:
        return by_gaussian(gaussian)
    particles = try_filter(likelihood, vector, plans)
    is_too_dear = not given and particles.cost > _UNAFFORDABLE * _FIT_GOALS[-1][0] ** 2
    if gaussian and gaussian.cost < particles.cost and (is_too_dear or not gaussian.recipe.is_doubtful):
        return by_gaussian(gaussian)
    return particles.recipe._replace(paths=given or particles.paths_for(_FIT_GOALS))
