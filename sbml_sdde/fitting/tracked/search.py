"""The search in a fit to tracked series.

Differential evolution on rough likelihoods finds the region of the optimum. A survey of that region then gives the
estimates and their intervals, and so do surveys of any other valleys that fit about as well.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.descent import descend
from ..optimise.designs import first_design, new_streams
from ..optimise.evolution import evolve, first_generation
from ..optimise.kriging import Samples
from ..optimise.objective import SearchPoint
from ..optimise.runner import ObjectiveRunner
from ..optimise.survey import Survey, combined, survey
from .choice import recipe_for_fit, try_gaussian
from .likelihood import Recipe, TrackedLikelihood

_ROUGH_PARTICLES = (48, 128)
"""The particles for each track in the global search: the fewer, the more tracks there are."""
_ROUGH_PATHS = 256
_LEAST_WORK_LIMIT = 1e8
_WORK_LIMIT = 20
"""The global search skips values whose paths take so many times as long as those of its best."""
_REPLANNING = (1, 3, 6, 12, 24)
"""The generations before which the method chooses its steps anew, at the best member."""
_FEWEST_GENERATIONS = 6
_PATIENCE = 8
"""The global search also ends when its best has hardly improved in so many generations."""
_COSTLY = 4e7
"""If an estimate takes more work, a rough survey with fewer paths comes first."""
_ROUGH_SHARE = 1 / 6
_MOST_PASSES = 3
_FAR = 25
"""A vector whose deviance is this much above another's lies far from it."""
_MOST_VALLEYS = 3
_MOST_CANDIDATES = 8
"""So many good points of the global search that lie outside the known valleys are looked at again."""


class TrackedSearchResult(NamedTuple):
    survey: Survey
    recipe: Recipe
    ends: list[SearchPoint]
    """Where each member of the evolving population ended."""


class _Evolution(NamedTuple):
    last: Samples
    """The last generation, best first."""
    tried: Samples
    recipe: Recipe


def measure(
    runner: ObjectiveRunner[TrackedLikelihood],
    label: str,
    recipe: Recipe,
    random: np.random.Generator,
    vectors: Floats,
) -> Samples:
    """Estimates the deviance at each vector. Unless the recipe is smooth, each has random numbers of its own."""
    is_common = recipe.is_gaussian and recipe.is_smooth
    tasks = zip([0] * len(vectors) if is_common else new_streams(len(vectors), random), vectors, strict=True)
    deviances, errors = np.transpose(runner.map(label, partial(_deviance, recipe), tasks))
    return Samples(np.array(vectors), deviances, errors * (not is_common))


def search_tracked(
    runner: ObjectiveRunner[TrackedLikelihood], guess: Floats, seed: int, members: int | None
) -> TrackedSearchResult:
    likelihood, random = runner.objective, np.random.default_rng(seed)
    evolution = _search_globally(runner, first_generation(likelihood.bounds, guess, members, random), random)
    good = evolution.last.vectors[: len(evolution.last.vectors) // 2]
    best, design = good[0], first_design(good, random)
    for done in range(_MOST_PASSES):
        (recipe,) = runner.map("Choosing a likelihood", _recipe_at, [best])
        is_rough = not done and not recipe.is_smooth and likelihood.work(recipe) > _COSTLY
        found = _survey(runner, recipe, design, random, is_rough=is_rough)
        # The recipe was chosen at `best`, and may not suit an optimum far from there.
        if not is_rough and found.valleys.misfit(best).deviance < found.profiles.best.deviance + _FAR:
            break
        best, design = found.profiles.best.vector, found.first_design(random)
    found = _with_other_valleys(runner, found, recipe, evolution.tried, random)
    ends = [_end(found, evolution.last, member) for member in range(len(evolution.last.vectors))]
    ends[int(np.argmin([one.deviance for one in ends]))] = found.profiles.best
    return TrackedSearchResult(found, recipe, ends)


def _recipe_at(likelihood: TrackedLikelihood, vector: Floats) -> Recipe:
    with withheld_warnings():
        return recipe_for_fit(likelihood, vector, _first_plans(likelihood, [vector]))


def _survey(
    runner: ObjectiveRunner[TrackedLikelihood],
    recipe: Recipe,
    first: Floats | Samples,
    random: np.random.Generator,
    *,
    is_rough: bool = False,
) -> Survey:
    """`first` is the first design, or samples that have been made already. A rough survey takes fewer paths."""
    if is_rough:
        recipe = recipe._replace(
            paths=max(int(recipe.paths * _ROUGH_SHARE), min(recipe.paths, _ROUGH_PARTICLES[1]))
        )
    refine = partial(measure, runner, "Refining", recipe, random)
    return survey(
        runner.objective.bounds,
        refine,
        first if isinstance(first, Samples) else refine(first),
        random,
        is_rough=is_rough,
        is_costly=runner.objective.work(recipe) > _COSTLY,
        watch=lambda profiles: runner.note([profiles.best], afresh=True),
    )


def _search_globally(
    runner: ObjectiveRunner[TrackedLikelihood], first: Floats, random: np.random.Generator
) -> _Evolution:
    """One Gaussian ensemble serves all tracks, so it goes first where that pays. If it proves unfit, its optimum is
    still a good start: for a global search by the filter, or if that would be costly, for the survey.
    """
    likelihood = runner.objective
    (plans,) = runner.map("Preparing", _first_plans, [[*first]])
    particles = int(np.clip(4096 // len(likelihood.tracks), *_ROUGH_PARTICLES))
    if likelihood.may_be_gaussian and (plans.is_smooth or len(likelihood.tracks) > 2):
        rough = plans._replace(is_gaussian=True, paths=max(_ROUGH_PATHS, 5 * likelihood.longest))
        last, _, plans = found = _evolve(runner, rough, first, random)
        if last.deviances[0] < math.inf:
            check = partial(try_gaussian, plans=plans._replace(most_work=math.inf))
            (trial,) = runner.map("Choosing a likelihood", check, last.vectors[:1])
            if trial and (
                not trial.recipe.is_doubtful or likelihood.work(plans.as_filter(particles)) > _COSTLY / 2
            ):
                return found
            first = np.vstack([last.vectors[: len(first) // 2], first[: len(first) - len(first) // 2]])
    found = _evolve(runner, plans.as_filter(particles), first, random)
    if found.last.deviances[0] == math.inf:
        runner.run_locally(partial(_explain_failure, likelihood, first[0], found.recipe))
    return found


def _evolve(
    runner: ObjectiveRunner[TrackedLikelihood], recipe: Recipe, first: Floats, random: np.random.Generator
) -> _Evolution:
    generations = list[Samples]()
    runner.note([], afresh=True)

    def tried() -> Samples:
        return Samples.joined(*generations)

    def deviances_of(vectors: list[Floats]) -> list[float]:
        nonlocal recipe
        if len(generations) in _REPLANNING:
            ranked = tried().vectors[np.argsort(tried().deviances, kind="stable")]
            (plans,) = runner.map("Preparing", _first_plans, [[*ranked[:3], *first]])
            recipe = plans._replace(is_gaussian=recipe.is_gaussian, paths=recipe.paths)
        recipe = recipe._replace(
            most_work=max(_WORK_LIMIT * runner.objective.work(recipe), _LEAST_WORK_LIMIT)
        )
        generations.append(found := measure(runner, "Searching", recipe, random, np.array(vectors)))
        runner.note(map(SearchPoint, vectors, found.deviances))
        return [*found.deviances]

    def has_converged(deviances: Floats) -> bool:
        everything = tried()
        noise = everything.errors[everything.deviances.argmin()]
        # Members that all lie within the intervals would be about this far above the best.
        is_close = np.quantile(deviances, 0.6) - deviances.min() < 6 + 2 * first.shape[1] + 2 * noise
        earlier = min((one.deviances.min() for one in generations[:-_PATIENCE]), default=math.inf)
        return len(generations) >= _FEWEST_GENERATIONS and bool(is_close or earlier < deviances.min() + 2)

    population, everything = evolve(first, deviances_of, has_converged, random), tried()
    last = everything.picked([abs(everything.vectors - one).sum(axis=1).argmin() for one in population])
    return _Evolution(last.picked(np.argsort(last.deviances, kind="stable")), everything, recipe)


def _with_other_valleys(
    runner: ObjectiveRunner[TrackedLikelihood],
    first: Survey,
    recipe: Recipe,
    tried: Samples,
    random: np.random.Generator,
) -> Survey:
    """Surveys any valley in which the global search has met a good point that the known ones do not explain."""
    surveys, lowest = [first], tried.deviances.argmin()
    excess = tried.deviances - tried.deviances[lowest]
    good = tried.vectors[
        np.argsort(excess, kind="stable")[: (excess < _FAR + 2 * tried.errors[lowest]).sum()]
    ]
    for _ in range(_MOST_VALLEYS - 1):
        found = combined(surveys)
        best = found.profiles.best.deviance
        outside = good[found.valleys.by_surface(good).min(axis=0) > best + 3 * _FAR][:_MOST_CANDIDATES]
        if not len(outside):
            break
        again = measure(runner, "Comparing", recipe, random, outside)
        is_near = np.array([one.is_near(outside) for one in found.valleys.surfaces])
        # A point near a known valley is its continuation, which matters only if it lies within an interval.
        ceilings = best + np.where(is_near.any(axis=0), found.profiles.threshold, _FAR / 2)
        if not (again.deviances < ceilings).any():
            break
        chosen = int(np.where(again.deviances < ceilings, again.deviances, math.inf).argmin())
        if is_near[:, chosen].any():
            known = int(is_near[:, chosen].argmax())
            samples = found.valleys.surfaces[known].samples.joined(again.picked(is_near[known]))
            surveys[known] = _survey(runner, recipe, samples, random)
        else:
            # The known valley lends its size to the first design, so that this cannot slide into that valley.
            scatter = first.first_design(random) - first.profiles.best.vector
            surveys.append(
                _survey(
                    runner, recipe, first_design((outside[chosen] + scatter / 2).clip(0, 1), random), random
                )
            )
    return combined(surveys)


def _end(found: Survey, last: Samples, member: int) -> SearchPoint:
    """Where a member ends. One in a known valley descends on its surface, and any other stays where it is."""
    best, vector = found.profiles.best.deviance, last.vectors[member]
    excess = last.deviances[member] - last.deviances[0]
    if excess < math.inf and found.valleys.misfit(vector).deviance - best < 4 * (excess + _FAR):
        vector, deviance = descend(found.valleys, vector, 1e-3)
        return SearchPoint(vector, max(deviance, best))
    return SearchPoint(vector, best + excess)


def _deviance(recipe: Recipe, likelihood: TrackedLikelihood, task: tuple[int, Floats]) -> tuple[float, float]:
    """The deviance and its error. A filter's log-likelihood is too low by half its variance, which is added."""
    if (found := likelihood.try_estimate(task[1], recipe, task[0])) is None:
        return math.inf, 0
    shortfall = 0 if recipe.is_gaussian else found.variance / 2
    return -2 * (found.log_likelihood + shortfall), 2 * math.sqrt(found.variance)


def _first_plans(likelihood: TrackedLikelihood, vectors: list[Floats]) -> Recipe:
    """The plans at the first of the vectors at which the model can be run."""
    errors = []
    for vector in vectors:
        try:
            with withheld_warnings():
                return likelihood.plans(vector)
        except (ModelError, SimulationError) as error:
            errors.append(error)
    raise likelihood.bounds.failure(errors[0], vectors[0])


def _explain_failure(likelihood: TrackedLikelihood, vector: Floats, recipe: Recipe) -> None:
    try:
        likelihood.estimate(vector, recipe, 0)
    except (ModelError, SimulationError) as error:
        raise likelihood.bounds.failure(error, vector) from None
    raise likelihood.bounds.failure(SimulationError("Its log-likelihood is not finite."), vector)
