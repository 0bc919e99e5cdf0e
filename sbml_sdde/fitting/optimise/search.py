"""The global search: descents from many starts, for as long as they leave a doubt."""

import math
import time
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import WORTH_A_THREAD
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..courses.likelihood import Likelihood
from .objective import Objective, SearchPoint, best_point, descend, evaluate, snap_to_bounds
from .runner import ObjectiveRunner

_STARTS_PER_ROUND, _FEWEST_STARTS, _MOST_STARTS, _TRIALS_PER_START = 8, 16, 96, 8
_SAME_DEVIANCE, _SAME_VECTOR, _CONFIRMATIONS = 0.1, 1e-3, 3
_SUSPICIOUS_P_VALUE = 3e-3
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 1e-2, 1e-5
"""Tolerances of the deviance."""


class StartingPoint(NamedTuple):
    vector: Floats
    is_gradual: bool = False
    """It fits the early data first. An oscillator whose period is wrong is still in phase there."""


class SearchResult(NamedTuple):
    minima: list[SearchPoint]
    """The best is first."""
    is_confirmed: bool
    """Whether more than one start led there. A search of a few starts is not expected to show that."""


def search(runner: ObjectiveRunner[Likelihood], guess: Floats, seed: int, starts: int | None) -> SearchResult:
    random, minima, independent = np.random.default_rng(seed), list[SearchPoint](), list[SearchPoint]()
    runner.is_brief = _is_brief(runner.objective, guess)
    while len(minima) < (most := starts or _MOST_STARTS):
        tried = runner.map(
            "Trying values",
            evaluate,
            runner.objective.bounds.latin_hypercube(_STARTS_PER_ROUND * _TRIALS_PER_START, random),
        )
        fresh = _fresh_starts(tried, None if minima else guess)
        hops = [
            _redraw_one_coordinate(best_point(minima), random)
            for _ in range(_STARTS_PER_ROUND // 4 * (len(minima) >= _FEWEST_STARTS))
        ]
        batch = [*hops, *fresh][: min(_STARTS_PER_ROUND, most - len(minima))]
        found = runner.map(f"Searching from start {len(minima) + 1}", _descend_from, batch)
        minima, independent = minima + found, independent + found[len(hops) :]
        if (best := best_point(minima)).deviance == math.inf:
            continue
        is_confirmed = len(minima) >= _FEWEST_STARTS and _count_agreeing(best, independent) >= _CONFIRMATIONS
        if not starts and is_confirmed and _leaves_only_noise(runner.objective, best.vector):
            break
    if best.deviance == math.inf:
        raise total_failure_error(runner.objective, guess)
    (best,) = runner.map("Refining", _refine, [best.vector])
    return SearchResult([best, *minima], _count_agreeing(best, minima) > 1 or most < _STARTS_PER_ROUND)


def total_failure_error(objective: Objective, vector: Floats) -> Exception:
    """For when no trial value could be run."""
    at = ", ".join(f"{name}={value:.4g}" for name, value in objective.bounds.values(vector).items())
    try:
        with withheld_warnings():
            objective.misfit(vector)
    except (ModelError, SimulationError) as error:
        return type(error)(f"The model fails at every value that was tried. At {at}: {error}")
    return SimulationError(
        f"The model is infinitely far from the data at every value that was tried, as at {at}."
    )


def _count_agreeing(best: SearchPoint, minima: list[SearchPoint]) -> int:
    """Data without noise give a minimum so sharp that two descents into it end at different heights."""
    return sum(
        one.deviance < best.deviance + _SAME_DEVIANCE or abs(one.vector - best.vector).max() < _SAME_VECTOR
        for one in minima
    )


def _leaves_only_noise(likelihood: Likelihood, vector: Floats) -> bool:
    """Many starts agree on a flat line through an oscillation, too."""
    with withheld_warnings():
        return not likelihood.lack_of_fit(
            likelihood.courses.predict(likelihood.values(vector)), _SUSPICIOUS_P_VALUE
        )


def _is_brief(likelihood: Likelihood, vector: Floats) -> bool:
    evaluate(likelihood, vector)  # It compiles.
    began = time.thread_time()
    evaluate(likelihood, vector)
    return time.thread_time() - began < WORTH_A_THREAD * len(likelihood.courses.protocols)


def _fresh_starts(tried: list[SearchPoint], guess: Floats | None) -> list[StartingPoint]:
    """The best trials often share one wide basin. So every other start is a random one, and gradual."""
    ranked = sorted(tried, key=lambda point: point.deviance)
    others = [
        one
        for one in tried
        if one.deviance > ranked[_STARTS_PER_ROUND // 2].deviance and one.deviance < math.inf
    ]
    pairs = zip(ranked[: _STARTS_PER_ROUND // 2], [*others, *ranked], strict=False)
    starts = [
        start
        for good, other in pairs
        for start in (StartingPoint(good.vector), StartingPoint(other.vector, True))
    ]
    return starts if guess is None else [StartingPoint(guess), *starts]


def _refine(objective: Objective, vector: Floats) -> SearchPoint:
    return snap_to_bounds(objective, descend(objective, vector, _FINE_TOLERANCE))


def _redraw_one_coordinate(best: SearchPoint, random: np.random.Generator) -> StartingPoint:
    """Often all but one of the values are right."""
    vector = best.vector.copy()
    vector[random.integers(len(vector))] = random.random()
    return StartingPoint(vector, True)


def _descend_from(likelihood: Likelihood, start: StartingPoint) -> SearchPoint:
    vector = start.vector
    for share in (0.1, 0.2, 0.45) if start.is_gradual else ():
        if (early := likelihood.of_early_data(share)) is not likelihood:
            vector = descend(early, vector, 10 * _ROUGH_TOLERANCE).vector
    return descend(likelihood, vector, _ROUGH_TOLERANCE)
