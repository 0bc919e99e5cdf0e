"""The global search: descents from many starts, for as long as they leave a doubt."""

import math
import time
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import WORTH_A_THREAD
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..courses.likelihood import Likelihood
from .objective import Objective, Point, descend, evaluate, lowest, snapped
from .team import Team

_ROUND, _FEWEST_STARTS, _MOST_STARTS, _TRIED_PER_START = 8, 16, 96, 8
_SAME, _SAME_PLACE, _CONFIRMATIONS = 0.1, 1e-3, 3
_SUSPICIOUS = 3e-3
_ROUGH, _FINE = 1e-2, 1e-5
"""Tolerances of the deviance."""


class Start(NamedTuple):
    place: Floats
    is_gradual: bool = False
    """It fits the early data first. An oscillator whose period is wrong is still in phase there."""


class Search(NamedTuple):
    minima: list[Point]
    """The best is first."""
    is_confirmed: bool
    """Whether more than one start led there. A search of a few starts is not expected to show that."""


def search(team: Team[Likelihood], guess: Floats, seed: int, starts: int | None) -> Search:
    random, minima, independent = np.random.default_rng(seed), list[Point](), list[Point]()
    team.is_brief = _is_brief(team.objective, guess)
    while len(minima) < (most := starts or _MOST_STARTS):
        tried = team.map(
            "Trying values", evaluate, team.objective.bounds.scattered(_ROUND * _TRIED_PER_START, random)
        )
        fresh = _fresh_starts(tried, None if minima else guess)
        hops = [_hop(lowest(minima), random) for _ in range(_ROUND // 4 * (len(minima) >= _FEWEST_STARTS))]
        batch = [*hops, *fresh][: min(_ROUND, most - len(minima))]
        found = team.map(f"Searching from start {len(minima) + 1}", _descend_from, batch)
        minima, independent = minima + found, independent + found[len(hops) :]
        if (best := lowest(minima)).deviance == math.inf:
            continue
        is_confirmed = len(minima) >= _FEWEST_STARTS and _agreeing(best, independent) >= _CONFIRMATIONS
        if not starts and is_confirmed and _leaves_only_noise(team.objective, best.place):
            break
    if best.deviance == math.inf:
        raise failure(team.objective, guess)
    (best,) = team.map("Refining", _refine, [best.place])
    return Search([best, *minima], _agreeing(best, minima) > 1 or most < _ROUND)


def failure(objective: Objective, place: Floats) -> Exception:
    """For when no trial value could be run."""
    at = ", ".join(f"{name}={value:.4g}" for name, value in objective.bounds.values(place).items())
    try:
        with withheld_warnings():
            objective.misfit(place)
    except (ModelError, SimulationError) as error:
        return type(error)(f"The model fails at every value that was tried. At {at}: {error}")
    return SimulationError(
        f"The model is infinitely far from the data at every value that was tried, as at {at}."
    )


def _agreeing(best: Point, minima: list[Point]) -> int:
    """Data without noise give a minimum so sharp that two descents into it end at different heights."""
    return sum(
        one.deviance < best.deviance + _SAME or abs(one.place - best.place).max() < _SAME_PLACE
        for one in minima
    )


def _leaves_only_noise(likelihood: Likelihood, place: Floats) -> bool:
    """Many starts agree on a flat line through an oscillation, too."""
    with withheld_warnings():
        return not likelihood.shortcoming(likelihood.courses.predict(likelihood.values(place)), _SUSPICIOUS)


def _is_brief(likelihood: Likelihood, place: Floats) -> bool:
    evaluate(likelihood, place)  # It compiles.
    began = time.thread_time()
    evaluate(likelihood, place)
    return time.thread_time() - began < WORTH_A_THREAD * len(likelihood.courses.protocols)


def _fresh_starts(tried: list[Point], guess: Floats | None) -> list[Start]:
    """The best trials often share one wide basin. So every other start is a random one, and gradual."""
    ranked = sorted(tried, key=lambda point: point.deviance)
    others = [one for one in tried if one.deviance > ranked[_ROUND // 2].deviance and one.deviance < math.inf]
    pairs = zip(ranked[: _ROUND // 2], [*others, *ranked], strict=False)
    starts = [start for good, other in pairs for start in (Start(good.place), Start(other.place, True))]
    return starts if guess is None else [Start(guess), *starts]


def _refine(objective: Objective, place: Floats) -> Point:
    return snapped(objective, descend(objective, place, _FINE))


def _hop(best: Point, random: np.random.Generator) -> Start:
    """Often all but one of the values are right."""
    place = best.place.copy()
    place[random.integers(len(place))] = random.random()
    return Start(place, True)


def _descend_from(likelihood: Likelihood, start: Start) -> Point:
    place = start.place
    for share in (0.1, 0.2, 0.45) if start.is_gradual else ():
        if (early := likelihood.early(share)) is not likelihood:
            place = descend(early, place, 10 * _ROUGH).place
    return descend(likelihood, place, _ROUGH)
