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

_MOST_DIVERGENCE = 0.025
"""A Gaussian serves if it loses less log-likelihood than this at each measurement. Its estimates are right even so,
since they rest on means and covariances alone, but they lose precision and their intervals go wrong.
"""
_TRIAL_WORK = 1e8
"""About the most work for a trial of either likelihood."""
_TRIAL_PARTICLES = (100, 1000)
_TRIAL_PATHS = (600, 4000)
_FIT_GOALS = ((0.3, 1e7), (2.2, 1.5e8), (3, 2e9))
"""The `Goals` for each of the many log-likelihoods in a fit."""
_LEAST_PARTICLES = 100
_TRIAL_STREAM = 1

Goals = Sequence[tuple[float, float]]
"""Sampling errors of a log-likelihood, each with the work that it is worth."""


class GaussianTrial(NamedTuple):
    recipe: Recipe
    estimate: Estimate
    divergence: float
    """About how much log-likelihood the Gaussian loses at each measurement."""


def paths_for(goals: Goals, paths: int, trial: Estimate) -> int:
    """The paths that reach the best of the `goals` that is worth its work, given a `trial` with so many `paths`."""
    variance = math.inf if trial.is_stand_in else trial.variance
    return math.ceil(paths * max(min(variance / error**2, work / trial.work) for error, work in goals))


def try_gaussian(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> GaussianTrial | None:
    """None unless both the model's tracks and the measured ones are nearly Gaussian."""
    if not likelihood.may_be_gaussian:
        return None
    recipe = plans._replace(
        is_gaussian=True, paths=int(np.clip(_TRIAL_WORK / plans.path_work, *_TRIAL_PATHS))
    )
    recipe = recipe._replace(paths=max(recipe.paths, 8 * likelihood.longest), needs=None)
    try:
        with np.errstate(all="ignore"):
            if not (divergence := likelihood.divergence(vector, recipe)) < _MOST_DIVERGENCE:
                return None
            estimate = likelihood.estimate(vector, recipe, _TRIAL_STREAM, describes=True)
    except SimulationError:
        return None
    residuals = np.concatenate([one.filtered.residuals.ravel() for one in estimate.scores if one.filtered])
    # An outlier is not what a filter would do better on. It is named elsewhere.
    residuals = residuals[abs(residuals) < 5]
    if len(residuals) > 20 and loss_by_shape(residuals) > _MOST_DIVERGENCE + 8 / len(residuals):
        return None
    return GaussianTrial(recipe, estimate, max(divergence, 0))


def try_filter(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> tuple[Recipe, Estimate]:
    """A trial whose recipe has the `needs` that a smaller one has found."""
    affordable = _TRIAL_WORK / (len(likelihood.tracks) * plans.path_work + likelihood.copying_work)
    recipe = plans._replace(is_gaussian=False, paths=int(np.clip(affordable, *_TRIAL_PARTICLES)), needs=None)
    trial = likelihood.estimate(vector, recipe, _TRIAL_STREAM)
    return recipe._replace(needs=trial.needs()), trial


def recipe_for_fit(likelihood: TrackedLikelihood, vector: Floats, plans: Recipe) -> Recipe:
    """The recipe for the many estimates that a fit needs near this vector."""
    gaussian = try_gaussian(likelihood, vector, plans)
    if gaussian and plans.is_smooth:
        # On common random numbers, the sampling error moves an estimate by the root of tracks over paths, in SEs.
        wanted = max(2000, 200 * len(likelihood.tracks), 30 * likelihood.longest)
        return gaussian.recipe._replace(paths=likelihood.given_paths or wanted)
    recipe, trial = try_filter(likelihood, vector, plans)
    least = _LEAST_PARTICLES
    if gaussian and gaussian.estimate.variance * gaussian.estimate.work < trial.variance * trial.work:
        recipe, trial, least = gaussian.recipe, gaussian.estimate, 20 * likelihood.longest
    return recipe._replace(
        paths=likelihood.given_paths or max(paths_for(_FIT_GOALS, recipe.paths, trial), least)
    )
