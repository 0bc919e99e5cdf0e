"""The search in a fit to single cells.

Differential evolution finds the region of the optimum. Then each round fits a response surface to the
simulations so far, profiles that surface, and adds simulations along the profiles, until the intervals
settle. If the model misses the data, a `climb` of the likelihood follows.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.descent import descend, snap_to_bounds
from ..optimise.designs import Settling, design_along, first_design, profiles_of, quadratic_terms
from ..optimise.evolution import evolve, first_generation
from ..optimise.objective import (
    MISFIT_P_VALUE,
    SAME_DEVIANCE,
    Objective,
    SearchPoint,
    best_point,
)
from ..optimise.profiles import Profiles
from ..optimise.runner import ObjectiveRunner
from ..optimise.search import total_failure_error
from .climb import climb
from .distance import MomentDistance, Plans, Weights, plans_of, with_streams
from .likelihood import rough_deviances
from .surface import ResponseSurface

_MEASURE = "relative log-likelihood"
"""What the progress bar calls minus half the distance. The constant that it lacks is only known at the end."""
_EARLY_GENERATIONS = 3
"""In this many first generations the members are far apart, so each chooses its own steps."""
_HOPELESS = 10
"""A distance of so many times its degrees of freedom is not worth more than the fewest rounds."""
_LEAST_GAIN = 1
"""The fall in deviance for which the optimum of the likelihood takes the place of that of the distance."""
_FAR = 25
"""A rise of the deviance, or a squared distance in SDs, that puts a point outside a valley."""
_MOST_VALLEYS = 3
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 14


class CellSearchResult(NamedTuple):
    profiles: Profiles
    is_settled: bool
    """Whether more simulations no longer moved the intervals."""
    p_value: float
    """The probability that cells drawn from the fitted model differ from it as much as the data do."""
    ends: list[SearchPoint]
    """Where each member of the evolving population ended."""
    designs: list[Floats]
    """For each valley that fits about as well as the best, with that one first: its optimum, and vectors around it."""


class _Member(NamedTuple):
    vector: Floats
    averages: Floats | None
    """The moments of its rough simulation, or None if the model failed."""
    deviance: float


def search_cells(
    runner: ObjectiveRunner[MomentDistance], guess: Floats, seed: int, members: int | None
) -> CellSearchResult:
    distance, random = runner.objective, np.random.default_rng(seed)
    last = _evolve(runner, guess, random, members)
    anchors = np.array([one.vector for one in sorted(last, key=lambda one: one.deviance)[: len(last) // 2]])
    best, vectors, averages = anchors[0], list[Floats](), list[Floats]()
    design, settling = first_design(anchors, random), Settling()
    for done in range(_MOST_ROUNDS):
        ((weights, plans, noise),) = runner.map("Weighing", _weigh, [[best, *anchors[1:3]]])
        found = runner.map(
            f"Refining, round {done + 1}", partial(_averages, plans), with_streams(design, random)
        )
        vectors += [vector for vector, one in zip(design, found, strict=True) if one is not None]
        averages += [one for one in found if one is not None]
        if len(vectors) < 2 * quadratic_terms(len(guess)):
            raise SimulationError(
                "The model fails at most values near the best fit. Narrow the bounds, or try another method."
            )
        residuals = (np.array(averages) - distance.means) @ weights.whitening_matrix.T
        surface = ResponseSurface(distance.bounds, np.array(vectors), residuals, math.sqrt(noise))
        starts = [best, vectors[(residuals**2).sum(axis=1).argmin()]]
        minimum = snap_to_bounds(surface, best_point([descend(surface, one, 1e-4) for one in starts]))
        profiles = profiles_of(surface, [minimum])
        runner.note([profiles.best], _MEASURE, afresh=True)
        best = profiles.best.vector
        settling.note(profiles.intervals)
        is_hopeless = profiles.best.deviance > _HOPELESS * weights.degrees_of_freedom + 100
        if (settling.is_settled or is_hopeless) and done + 1 >= _FEWEST_ROUNDS:
            break
        design = design_along(profiles, surface, random)
    p_value = chdtrc(max(weights.degrees_of_freedom, 1), profiles.best.deviance)
    finished = [_finish(one, surface, profiles.best, distance.means, weights) for one in last]
    finished[int(np.argmin([one.deviance for one in finished]))] = profiles.best
    designs = _designs(profiles, surface, finished, seed)
    result = CellSearchResult(profiles, settling.is_nearly_settled, p_value, finished, designs)
    return _by_likelihood(runner, result, anchors, random) if p_value < MISFIT_P_VALUE else result


def _designs(profiles: Profiles, surface: Objective, ends: list[SearchPoint], seed: int) -> list[Floats]:
    """A member that fits well where the surface does not foresee it has found another valley, which may be as wide."""
    best, random = profiles.best, np.random.default_rng([seed, 1])
    designs = [np.vstack([best.vector, *(design_along(profiles, surface, random) for _ in range(2))])]
    spread = np.linalg.inv(np.atleast_2d(np.cov(designs[0].T)))
    for vector, deviance in sorted(ends, key=lambda one: one.deviance):
        is_new = all((vector - one[0]) @ spread @ (vector - one[0]) > _FAR + len(vector) for one in designs)
        if is_new and deviance < best.deviance + _FAR and len(designs) < _MOST_VALLEYS:
            designs.append((designs[0] - best.vector + vector).clip(0, 1))
    return designs


def _by_likelihood(
    runner: ObjectiveRunner[MomentDistance],
    result: CellSearchResult,
    anchors: Floats,
    random: np.random.Generator,
) -> CellSearchResult:
    """Climbs the likelihood, from the best of the points so far. The `result` stays if that gains nothing, since its
    profiles can follow a bent valley.
    """
    found = result.profiles.best
    others = [one.vector for one in result.ends if one.deviance > found.deviance + SAME_DEVIANCE]
    vectors = np.array([found.vector, *anchors[:4], *others])
    deviances, errors = rough_deviances(runner, "Comparing", found.vector, vectors, random)
    first = int(deviances.argmin()) if deviances.min() < deviances[0] - 3 * errors[0] - _LEAST_GAIN else 0
    if not (summit := climb(runner, vectors[first], random)):
        return result._replace(is_settled=False)
    if not first and summit.quadratic.misfit(found.vector).deviance < summit.best.deviance + _LEAST_GAIN:
        return result
    profiles = profiles_of(summit.quadratic, [summit.best])
    ends = [
        SearchPoint(
            one.vector, max(deviances[abs(vectors - one.vector).sum(axis=1).argmin()], profiles.best.deviance)
        )
        if one.deviance > found.deviance + SAME_DEVIANCE
        else profiles.best
        for one in result.ends
    ]
    designs = _designs(profiles, summit.quadratic, [], 0)
    return CellSearchResult(profiles, summit.is_settled, result.p_value, ends, designs)


def _finish(
    member: _Member, surface: ResponseSurface, best: SearchPoint, means: Floats, weights: Weights
) -> SearchPoint:
    """Where a member ends. One on the slopes of the surface descends on it. One that fits far better than the
    surface foresees lies in another valley, and stays there.
    """
    if member.averages is None:
        return SearchPoint(member.vector, math.inf)
    vector, deviance = member.vector, ((weights.whitening_matrix @ (member.averages - means)) ** 2).sum()
    if (surface.heights(vector) ** 2).sum() < 4 * deviance:
        vector, deviance = descend(surface, vector, 1e-3)
    return SearchPoint(vector, max(deviance, best.deviance))


def _evolve(
    runner: ObjectiveRunner[MomentDistance], guess: Floats, random: np.random.Generator, members: int | None
) -> list[_Member]:
    """Runs differential evolution, and returns its last generation."""
    distance, tried = runner.objective, list[_Member]()
    first = first_generation(distance.bounds, guess, members, random)

    def deviances_of(vectors: list[Floats]) -> list[float]:
        """Evaluates a generation.

        Choosing steps can take longer than the run, so once the members draw together all use the best one's
        plan.
        """
        best = min(tried, key=lambda one: one.deviance, default=None)
        is_late = best and len(tried) >= _EARLY_GENERATIONS * len(first) and best.deviance < math.inf
        plans = (
            runner.map("Searching", partial(MomentDistance.plans, roughly=True), [best.vector])[0]
            if best and is_late
            else None
        )
        found = runner.map(
            "Searching", partial(_averages, plans, roughly=True), [(0, one) for one in vectors]
        )
        deviances = [math.inf if one is None else (distance.rough_residuals(one) ** 2).sum() for one in found]
        tried.extend(map(_Member, vectors, found, deviances))
        runner.note(map(SearchPoint, vectors, deviances), _MEASURE)
        return deviances

    population = evolve(
        first, deviances_of, lambda found: found.std() <= 25 + 0.05 * abs(found.mean()), random
    )
    if min(one.deviance for one in tried) == math.inf:
        raise total_failure_error(runner.objective, guess)
    vectors = np.array([one.vector for one in tried])
    return [tried[abs(vectors - one).sum(axis=1).argmin()] for one in population]


def _weigh(distance: MomentDistance, vectors: list[Floats]) -> tuple[Weights, Plans, float]:
    """The weights, the plans and the noise at the first of the `vectors` at which the model can be run."""
    errors = []
    for vector in vectors:
        try:
            with withheld_warnings():
                readings = distance.simulate(vector, None)
            return distance.weights(readings), plans_of(readings), distance.noise(readings)
        except (ModelError, SimulationError) as error:
            errors.append(error)
    at = distance.bounds.in_words(vectors[0])
    raise type(errors[0])(f"The model fails at the values that seem to fit best. At {at}: {errors[0]}")


def _averages(
    plans: Plans, distance: MomentDistance, task: tuple[int, Floats], *, roughly: bool = False
) -> Floats | None:
    """The simulated moments, or None if the model fails."""
    readings = distance.try_simulation(task[1], plans, task[0], roughly=roughly)
    return None if readings is None else distance.averages(readings)
