"""The search for single cells: evolution finds the region, and then simulations crowd where the intervals are."""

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
from ..optimise.objective import LEVEL, Point, covariance, descend, lowest, snapped
from ..optimise.profiles import Profiles, profile, walk
from ..optimise.search import failure
from ..optimise.team import Team
from .distance import Cells, Weights
from .surface import Surface, terms

_MEMBERS_PER_AXIS, _FEWEST_MEMBERS, _GENERATIONS, _FAILED = 8, 24, 40, 1e30
_EARLY_GENERATIONS = 3
_FEWEST_ROUNDS, _MOST_ROUNDS, _SETTLED = 4, 14, 0.06


class CellSearch(NamedTuple):
    profiles: Profiles
    is_settled: bool
    """Whether more simulations no longer moved the intervals."""
    chance: float
    """That cells from the fitted model differ from it as much as the data do."""


def search_cells(team: Team[Cells], guess: Floats, seed: int, members: int | None) -> CellSearch:
    cells, random = team.objective, np.random.default_rng(seed)
    anchors = _evolve(team, guess, random, members)
    axes, level = range(len(guess)), LEVEL * cells.inflation
    best, places, averages = anchors[0], list[Floats](), list[Floats]()
    count = max(24, 2 * terms(len(guess)))
    spread = np.atleast_2d(np.cov(anchors.T)) / 4 + 1e-5 * np.eye(len(guess))
    design = _around(anchors, lambda _: spread, 2 * count, random)
    ends, calm = np.zeros((len(guess), 2)), 0
    for done in range(_MOST_ROUNDS):
        ((weights, plan),) = team.map("Weighing", _weigh, [best])
        found = team.map(f"Refining, round {done + 1}", partial(_averages, plan), design)
        places += [place for place, one in zip(design, found, strict=True) if one is not None]
        averages += [one for one in found if one is not None]
        if len(places) < 2 * terms(len(guess)):
            raise SimulationError(
                "The model fails at most values near the best fit. Narrow the bounds, or try another method."
            )
        residuals = (np.array(averages) - cells.means) @ weights.whiten.T
        surface = Surface(cells.bounds, np.array(places), residuals, math.sqrt(cells.inflation - 1))
        starts = [best, places[(residuals**2).sum(axis=1).argmin()]]
        minimum = snapped(surface, lowest([descend(surface, one, 1e-4) for one in starts]))
        profiles = profile(partial(map, partial(walk, surface)), [minimum], axes, level)
        best, earlier = profiles.best.place, ends
        ends = np.array([profiles.interval(axis) for axis in axes])
        moved = abs(ends - earlier).max(axis=1) / (ends[:, 1] - ends[:, 0] + 1e-12)
        calm = (calm + 1) * bool(moved.max() < _SETTLED)
        if calm >= 2 and done + 1 >= _FEWEST_ROUNDS:
            break
        design = _around(_along(profiles), partial(covariance, surface, widest=0.05), count, random)
    chance = chdtrc(max(weights.degrees_of_freedom, 1), profiles.best.deviance / cells.inflation)
    return CellSearch(profiles, moved.max() < 2 * _SETTLED, chance)


def _evolve(team: Team[Cells], guess: Floats, random: np.random.Generator, members: int | None) -> Floats:
    """The better half of the last generation, with the best first."""

    cells, tried = team.objective, list[Point]()
    count = max(members or max(_MEMBERS_PER_AXIS * len(guess), _FEWEST_MEMBERS), 6)

    def in_parallel(_: object, places: Iterable[Floats]) -> list[float]:
        """Choosing a step can take longer than the run. Once values draw together, the best one's step serves all."""
        is_late = len(tried) >= _EARLY_GENERATIONS * count and lowest(tried).deviance < math.inf
        plan = team.map("Searching", _plan, [lowest(tried).place])[0] if is_late else None
        places = list(places)
        found = team.map("Searching", partial(_averages, plan, roughly=True), places)
        deviances = [math.inf if one is None else cells.rough_misfit(one).deviance for one in found]
        tried.extend(map(Point, places, deviances))
        return [min(one, _FAILED) for one in deviances]

    first = team.objective.bounds.scattered(count, random)
    first[0] = guess
    found = differential_evolution(
        math.fsum,  # It is never called: `in_parallel` knows the objective.
        [(0, 1)] * len(guess),
        strategy="randtobest1bin",
        maxiter=_GENERATIONS,
        tol=0.05,
        atol=25,
        recombination=0.9,
        seed=random,
        polish=False,
        init=first,
        updating="deferred",
        workers=in_parallel,
    )
    if found.fun >= _FAILED:
        raise failure(team.objective, guess)
    return np.asarray(found.population[found.population_energies.argsort()[: count // 2]])


def _weigh(cells: Cells, place: Floats) -> tuple[Weights, Any]:
    with withheld_warnings():
        simulation = cells.simulate(place, None)
    return cells.weights(simulation), simulation.plan


def _plan(cells: Cells, place: Floats) -> Any:
    with suppress(ModelError, SimulationError), withheld_warnings():
        return cells.simulate(place, None, roughly=True).plan
    return None


def _averages(plan: Any, cells: Cells, place: Floats, *, roughly: bool = False) -> Floats | None:
    """If a borrowed plan fails, the values get their own."""
    for one in (plan, None) if plan else (None,):
        with suppress(ModelError, SimulationError), withheld_warnings():
            return cells.averages(cells.simulate(place, one, roughly=roughly))
    return None


def _along(profiles: Profiles) -> Floats:
    """The profiles' points, and some beyond their ends: a valley may go on further than the surface knows."""
    best, anchors = profiles.best, list[Floats]()
    for path in profiles.points.values():
        near = [one.place for one in path if one.deviance < best.deviance + 3 * profiles.level]
        anchors += [*near, *((1.4 * end - 0.4 * best.place).clip(0, 1) for end in (near[0], near[-1]))]
    return np.array(anchors)


def _around(
    anchors: Floats, spread: Callable[[Floats], Floats], count: int, random: np.random.Generator
) -> Floats:
    """Random places near the anchors, reflected at the bounds."""
    chosen = anchors[np.resize(random.permutation(len(anchors)), count)]
    places = np.array([random.multivariate_normal(one, spread(one), method="eigh") for one in chosen])
    return np.asarray(abs(1 - abs(1 - places)).clip(0, 1))
