"""The global search for time courses: descents from many starts, until several agree on a good fit."""

import math
import time
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import WORTH_A_THREAD
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..courses.likelihood import Likelihood
from .descent import descend, snap_to_bounds
from .objective import SAME_DEVIANCE, Objective, SearchPoint, best_point, evaluate
from .runner import ObjectiveRunner

_STARTS_PER_ROUND = 8
_FEWEST_STARTS = 16
_MOST_STARTS = 96
_TRIALS_PER_START = 8
"""For each start, this many random vectors are evaluated, from which the starts are chosen."""
_SAME_VECTOR = 1e-3
"""Two descents found the same minimum, whatever their deviances, if no coordinate differs by this much."""
_CONFIRMATIONS = 3
"""How many independent starts must reach the best minimum, for the search to stop early."""
_SUSPICIOUS_P_VALUE = 3e-3
"""The search goes on while the residuals show a lack of fit with a smaller p-value."""
_ROUGH_TOLERANCE = 1e-2
"""The tolerance of the deviance in the descent from each start."""
_FINE_TOLERANCE = 1e-5
"""The tolerance of the deviance when the best minimum is refined."""


class StartingPoint(NamedTuple):
    vector: Floats
    is_gradual: bool = False
    """Whether to fit the early data first, where an oscillator with a wrong period is still in phase."""


class SearchResult(NamedTuple):
    minima: list[SearchPoint]
    """The refined best minimum, followed by the end of each descent."""
    is_confirmed: bool
    """Whether more than one start led to the best minimum. True also if too few starts were asked for to tell."""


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
    """The error to raise when the model could be run at no trial value. It quotes the failure at `vector`."""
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
    """How many descents ended in the best minimum.

    Vectors are compared too, since data without noise give a minimum so sharp that two descents into it end
    at different deviances.
    """
    return sum(
        one.deviance < best.deviance + SAME_DEVIANCE or abs(one.vector - best.vector).max() < _SAME_VECTOR
        for one in minima
    )


def _leaves_only_noise(likelihood: Likelihood, vector: Floats) -> bool:
    """Whether the residuals look like noise. Agreement is not enough: many starts agree on a flat line
    through an oscillation.
    """
    with withheld_warnings():
        return not likelihood.lack_of_fit(
            likelihood.courses.predict(likelihood.values(vector)), _SUSPICIOUS_P_VALUE
        )


def _is_brief(likelihood: Likelihood, vector: Floats) -> bool:
    # The first evaluation compiles the model, so only the second is timed.
    """Whether one evaluation is too quick for threads to help."""
    evaluate(likelihood, vector)
    began = time.thread_time()
    evaluate(likelihood, vector)
    return time.thread_time() - began < WORTH_A_THREAD * len(likelihood.courses.protocols)


def _fresh_starts(tried: list[SearchPoint], guess: Floats | None) -> list[StartingPoint]:
    """The best trials often share one wide basin, so they alternate with random trials, which start gradually."""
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
    """A start near the best point, because often all but one of its values are right."""
    vector = best.vector.copy()
    vector[random.integers(len(vector))] = random.random()
    return StartingPoint(vector, True)


def _descend_from(likelihood: Likelihood, start: StartingPoint) -> SearchPoint:
    vector = start.vector
    for share in (0.1, 0.2, 0.45) if start.is_gradual else ():
        if (early := likelihood.of_early_data(share)) is not likelihood:
            vector = descend(early, vector, 10 * _ROUGH_TOLERANCE).vector
    return descend(likelihood, vector, _ROUGH_TOLERANCE)
