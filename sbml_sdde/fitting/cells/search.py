"""The search in a fit to single cells.

Differential evolution finds the region of the optimum. Then each round fits a response surface to the
simulations so far, profiles that surface, and adds simulations along the profiles, until the intervals
settle. If the model misses the data, a `climb` of the likelihood follows.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import chdtrc

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.descent import descend, snap_to_bounds
from ..optimise.objective import (
    CHI2_THRESHOLD,
    MISFIT_P_VALUE,
    SAME_DEVIANCE,
    Objective,
    SearchPoint,
    best_point,
    covariance,
)
from ..optimise.profiles import Profiles, compute_profiles, walk_profile
from ..optimise.runner import ObjectiveRunner
from ..optimise.search import total_failure_error
from .climb import climb
from .distance import MomentDistance, Plans, Weights, plans_of, with_streams
from .likelihood import rough_deviances
from .surface import ResponseSurface, quadratic_terms, sample_around

_MEASURE = "relative log-likelihood"
"""What the progress bar calls minus half the distance. The constant that it lacks is only known at the end."""
_MEMBERS_PER_AXIS = 8
"""The size of the evolving population, for each unknown."""
_FEWEST_MEMBERS = 24
_MOST_GENERATIONS = 40
_FAILED_DEVIANCE = 1e30
"""The finite deviance that SciPy is given where the model cannot be run."""
_EARLY_GENERATIONS = 3
"""In this many first generations the members are far apart, so each chooses its own steps."""
_HOPELESS = 10
"""A distance of so many times its degrees of freedom is not worth more than the fewest rounds."""
_LEAST_GAIN = 1
"""The fall in deviance for which the optimum of the likelihood takes the place of that of the distance."""
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 14
_SETTLED_FRACTION = 0.06
"""The intervals have settled when, for two rounds, no end moves by this fraction of its interval's width."""


class CellSearchResult(NamedTuple):
    profiles: Profiles
    is_settled: bool
    """Whether more simulations no longer moved the intervals."""
    p_value: float
    """The probability that cells drawn from the fitted model differ from it as much as the data do."""
    ends: list[SearchPoint]
    """Where each member of the evolving population ended."""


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
    count = max(24, 2 * quadratic_terms(len(guess)))
    spread = np.atleast_2d(np.cov(anchors.T)) / 4 + 1e-5 * np.eye(len(guess))
    design = sample_around(_pick(anchors, 2 * count, random), [spread] * (2 * count), random)
    ends, settled_rounds = np.zeros((len(guess), 2)), 0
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
        profiles = _profiles(surface, minimum)
        runner.note([profiles.best], _MEASURE, afresh=True)
        best, earlier = profiles.best.vector, ends
        ends = np.array([profiles.interval(axis) for axis in range(len(guess))])
        moved = abs(ends - earlier).max(axis=1) / (ends[:, 1] - ends[:, 0] + 1e-12)
        settled_rounds = (settled_rounds + 1) * bool(moved.max() < _SETTLED_FRACTION)
        is_hopeless = profiles.best.deviance > _HOPELESS * weights.degrees_of_freedom + 100
        if (settled_rounds >= 2 or is_hopeless) and done + 1 >= _FEWEST_ROUNDS:
            break
        chosen = _pick(_anchors_along(profiles), count, random)
        design = sample_around(chosen, [covariance(surface, one, largest_sd=0.05) for one in chosen], random)
    p_value = chdtrc(max(weights.degrees_of_freedom, 1), profiles.best.deviance)
    finished = [_finish(one, surface, profiles.best, distance.means, weights) for one in last]
    finished[int(np.argmin([one.deviance for one in finished]))] = profiles.best
    result = CellSearchResult(profiles, moved.max() < 2 * _SETTLED_FRACTION, p_value, finished)
    return _by_likelihood(runner, result, anchors, random) if p_value < MISFIT_P_VALUE else result


def _profiles(objective: Objective, best: SearchPoint) -> Profiles:
    walk = partial(map, partial(walk_profile, objective))
    return compute_profiles(walk, [best], range(len(best.vector)), CHI2_THRESHOLD)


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
    profiles = _profiles(summit.quadratic, summit.best)
    ends = [
        SearchPoint(
            one.vector, max(deviances[abs(vectors - one.vector).sum(axis=1).argmin()], profiles.best.deviance)
        )
        if one.deviance > found.deviance + SAME_DEVIANCE
        else profiles.best
        for one in result.ends
    ]
    return CellSearchResult(profiles, summit.is_settled, result.p_value, ends)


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
    count = max(members or max(_MEMBERS_PER_AXIS * len(guess), _FEWEST_MEMBERS), 6)

    def in_parallel(_: object, vectors: Iterable[Floats]) -> list[float]:
        """Evaluates a generation.

        Choosing steps can take longer than the run, so once the members draw together all use the best one's
        plan.
        """
        best, vectors = min(tried, key=lambda one: one.deviance, default=None), list(vectors)
        is_late = best and len(tried) >= _EARLY_GENERATIONS * count and best.deviance < math.inf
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
        return [min(one, _FAILED_DEVIANCE) for one in deviances]

    first = runner.objective.bounds.latin_hypercube(count, random)
    first[0] = guess
    found = differential_evolution(
        math.fsum,  # A placeholder: `in_parallel` ignores this function.
        [(0, 1)] * len(guess),
        strategy="randtobest1bin",
        maxiter=_MOST_GENERATIONS,
        tol=0.05,
        atol=25,
        recombination=0.9,
        seed=random,
        polish=False,
        init=first,
        updating="deferred",
        workers=in_parallel,
    )
    if found.fun >= _FAILED_DEVIANCE:
        raise total_failure_error(runner.objective, guess)
    vectors = np.array([one.vector for one in tried])
    return [tried[abs(vectors - one).sum(axis=1).argmin()] for one in found.population]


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
    at = ", ".join(f"{name}={value:.4g}" for name, value in distance.bounds.values(vectors[0]).items())
    raise type(errors[0])(f"The model fails at the values that seem to fit best. At {at}: {errors[0]}")


def _averages(
    plans: Plans, distance: MomentDistance, task: tuple[int, Floats], *, roughly: bool = False
) -> Floats | None:
    """The simulated moments, or None if the model fails."""
    readings = distance.try_simulation(task[1], plans, task[0], roughly=roughly)
    return None if readings is None else distance.averages(readings)


def _anchors_along(profiles: Profiles) -> Floats:
    """The profiles' good points, and some beyond their ends, since a valley may go on further than the
    surface shows.
    """
    best, anchors = profiles.best, list[Floats]()
    for path in profiles.points.values():
        near = [one.vector for one in path if one.deviance < best.deviance + 3 * profiles.threshold]
        anchors += [*near, *((1.4 * end - 0.4 * best.vector).clip(0, 1) for end in (near[0], near[-1]))]
    return np.array(anchors)


def _pick(anchors: Floats, count: int, random: np.random.Generator) -> Floats:
    """So many of the anchors, each about equally often."""
    return np.asarray(anchors[np.resize(random.permutation(len(anchors)), count)])
