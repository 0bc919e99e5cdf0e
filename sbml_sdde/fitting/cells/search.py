"""The search in a fit to single cells.

Differential evolution finds the region of the optimum. Then each round fits a response surface to the
simulations so far, profiles that surface, and adds simulations along the profiles, until the intervals
settle.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import chdtrc

from ...network.numeric import Floats
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.descent import descend, snap_to_bounds
from ..optimise.objective import CHI2_THRESHOLD, SearchPoint, best_point, covariance
from ..optimise.profiles import Profiles, compute_profiles, walk_profile
from ..optimise.runner import ObjectiveRunner
from ..optimise.search import total_failure_error
from .distance import MomentDistance, Weights
from .surface import ResponseSurface, quadratic_terms

_MEMBERS_PER_AXIS = 8
"""The size of the evolving population, for each unknown."""
_FEWEST_MEMBERS = 24
_MOST_GENERATIONS = 40
_FAILED_DEVIANCE = 1e30
"""The finite deviance that SciPy is given where the model cannot be run."""
_EARLY_GENERATIONS = 3
"""In this many first generations the members are far apart, so each chooses its own steps."""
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


def search_cells(
    runner: ObjectiveRunner[MomentDistance], guess: Floats, seed: int, members: int | None
) -> CellSearchResult:
    distance, random = runner.objective, np.random.default_rng(seed)
    anchors = _evolve(runner, guess, random, members)
    axes, threshold = range(len(guess)), CHI2_THRESHOLD * distance.inflation
    best, vectors, averages = anchors[0], list[Floats](), list[Floats]()
    count = max(24, 2 * quadratic_terms(len(guess)))
    spread = np.atleast_2d(np.cov(anchors.T)) / 4 + 1e-5 * np.eye(len(guess))
    design = _sample_around(anchors, lambda _: spread, 2 * count, random)
    ends, settled_rounds = np.zeros((len(guess), 2)), 0
    for done in range(_MOST_ROUNDS):
        ((weights, plan),) = runner.map("Weighing", _weights_and_plan, [best])
        found = runner.map(f"Refining, round {done + 1}", partial(_averages, plan), design)
        vectors += [vector for vector, one in zip(design, found, strict=True) if one is not None]
        averages += [one for one in found if one is not None]
        if len(vectors) < 2 * quadratic_terms(len(guess)):
            raise SimulationError(
                "The model fails at most values near the best fit. Narrow the bounds, or try another method."
            )
        residuals = (np.array(averages) - distance.means) @ weights.whitening_matrix.T
        surface = ResponseSurface(
            distance.bounds, np.array(vectors), residuals, math.sqrt(distance.inflation - 1)
        )
        starts = [best, vectors[(residuals**2).sum(axis=1).argmin()]]
        minimum = snap_to_bounds(surface, best_point([descend(surface, one, 1e-4) for one in starts]))
        profiles = compute_profiles(partial(map, partial(walk_profile, surface)), [minimum], axes, threshold)
        best, earlier = profiles.best.vector, ends
        ends = np.array([profiles.interval(axis) for axis in axes])
        moved = abs(ends - earlier).max(axis=1) / (ends[:, 1] - ends[:, 0] + 1e-12)
        settled_rounds = (settled_rounds + 1) * bool(moved.max() < _SETTLED_FRACTION)
        if settled_rounds >= 2 and done + 1 >= _FEWEST_ROUNDS:
            break
        design = _sample_around(
            _anchors_along(profiles), partial(covariance, surface, largest_sd=0.05), count, random
        )
    p_value = chdtrc(max(weights.degrees_of_freedom, 1), profiles.best.deviance / distance.inflation)
    return CellSearchResult(profiles, moved.max() < 2 * _SETTLED_FRACTION, p_value)


def _evolve(
    runner: ObjectiveRunner[MomentDistance], guess: Floats, random: np.random.Generator, members: int | None
) -> Floats:
    """Runs differential evolution, and returns the better half of its last generation with the best first."""

    distance, tried = runner.objective, list[SearchPoint]()
    count = max(members or max(_MEMBERS_PER_AXIS * len(guess), _FEWEST_MEMBERS), 6)

    def in_parallel(_: object, vectors: Iterable[Floats]) -> list[float]:
        """Evaluates a generation.

        Choosing steps can take longer than the run, so once the members draw together all use the best one's
        plan.
        """
        is_late = len(tried) >= _EARLY_GENERATIONS * count and best_point(tried).deviance < math.inf
        plan = runner.map("Searching", _plan, [best_point(tried).vector])[0] if is_late else None
        vectors = list(vectors)
        found = runner.map("Searching", partial(_averages, plan, roughly=True), vectors)
        deviances = [math.inf if one is None else (distance.rough_residuals(one) ** 2).sum() for one in found]
        tried.extend(map(SearchPoint, vectors, deviances))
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
    return np.asarray(found.population[found.population_energies.argsort()[: count // 2]])


def _weights_and_plan(distance: MomentDistance, vector: Floats) -> tuple[Weights, Any]:
    with withheld_warnings():
        simulation = distance.simulate(vector, None)
    return distance.weights(simulation), simulation.plan


def _plan(distance: MomentDistance, vector: Floats) -> Any:
    with suppress(ModelError, SimulationError), withheld_warnings():
        return distance.simulate(vector, None, roughly=True).plan
    return None


def _averages(plan: Any, distance: MomentDistance, vector: Floats, *, roughly: bool = False) -> Floats | None:
    """The simulated moments, or None if the model fails. If a borrowed `plan` fails, the vector gets its own."""
    for one in (plan, None) if plan else (None,):
        with suppress(ModelError, SimulationError), withheld_warnings():
            return distance.averages(distance.simulate(vector, one, roughly=roughly))
    return None


def _anchors_along(profiles: Profiles) -> Floats:
    """The profiles' good points, and some beyond their ends, since a valley may go on further than the
    surface shows.
    """
    best, anchors = profiles.best, list[Floats]()
    for path in profiles.points.values():
        near = [one.vector for one in path if one.deviance < best.deviance + 3 * profiles.threshold]
        anchors += [*near, *((1.4 * end - 0.4 * best.vector).clip(0, 1) for end in (near[0], near[-1]))]
    return np.array(anchors)


def _sample_around(
    anchors: Floats, spread: Callable[[Floats], Floats], count: int, random: np.random.Generator
) -> Floats:
    """Random parameter vectors near the anchors, reflected at the bounds. `spread` gives the covariance at an
    anchor.
    """
    chosen = anchors[np.resize(random.permutation(len(anchors)), count)]
    vectors = np.array([random.multivariate_normal(one, spread(one), method="eigh") for one in chosen])
    return np.asarray(abs(1 - abs(1 - vectors)).clip(0, 1))
