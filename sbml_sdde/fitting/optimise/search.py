"""The global search for time courses: descents from many starts, until several agree on a good fit."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import WORTH_A_THREAD
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..courses.likelihood import Likelihood
from .descent import descend, snap_to_bounds
from .objective import (
    CHI2_THRESHOLD,
    SAME_DEVIANCE,
    SAME_VECTOR,
    Objective,
    SearchPoint,
    best_point,
    covariance,
    evaluate,
)
from .runner import ObjectiveRunner
from .starts import STARTS_PER_ROUND, Start, descend_from, fresh_starts, hops_from

_FEWEST_STARTS = 16
_MOST_STARTS = 96
_TRIALS_PER_ROUND = 48
"""So many random vectors are evaluated, from which some of a round's starts are chosen."""
_CONFIRMATIONS = 3
"""How many independent starts must reach the best minimum, for it to be trusted."""
_SHARE_AMONG_FEW = 0.75
"""With fewer than `_FEWEST_STARTS`, this share of them must, since a basin that is seldom hit may be unseen."""
_SUSPICIOUS_P_VALUE = 3e-3
"""The search goes on while the residuals show a lack of fit with a smaller p-value."""
_LEAST_EXPLAINED = 0.8
"""Real data seldom leave only noise. So without delays, a fit that explains this share of each observable's
variance is good enough.
"""
_FINE_TOLERANCE = 1e-5
"""The tolerance of the deviance when the best minimum is refined."""


class SearchResult(NamedTuple):
    ends: list[SearchPoint]
    """Where each descent ended. The best has been refined."""
    agreeing: int
    """How many starts led to the best minimum, without those that began near it."""

    @property
    def is_confirmed(self) -> bool:
        """Whether enough starts agree. Whoever asks for one or two starts wants a local fit, which needs none to."""
        if (count := len(self.ends)) < _FEWEST_STARTS:
            return count < _CONFIRMATIONS or self.agreeing >= _SHARE_AMONG_FEW * sum(
                one.deviance < math.inf for one in self.ends
            )
        return self.agreeing >= _CONFIRMATIONS


def search(runner: ObjectiveRunner[Likelihood], guess: Floats, seed: int, count: int | None) -> SearchResult:
    """Makes `count` starts; or by default rounds of them, until the best fit is confirmed and seems a good one."""
    likelihood, random, most = runner.objective, np.random.default_rng(seed), count or _MOST_STARTS
    runner.is_brief, likelihood.witness = is_brief(likelihood, guess), runner.note
    starts, ends = list[Start](), list[SearchPoint]()
    with runner.workers.progress("Searching", "starts", count) as advance:
        while len(ends) < most:
            before = best_point(ends).deviance if ends else math.inf
            for start, end in _round(runner, guess, ends, random, most - len(ends)):
                starts.append(start)
                ends.append(end)
                runner.note([end])
                advance(1)
            has_settled = (
                len(ends) >= _FEWEST_STARTS
                and (best := best_point(ends)).deviance > before - 10 * SAME_DEVIANCE
            )
            if (
                not count
                and has_settled
                and _agreeing(starts, ends) >= _CONFIRMATIONS
                and _seems_good(likelihood, best)
            ):
                break
    place = min(range(len(ends)), key=lambda index: ends[index].deviance)
    if ends[place].deviance == math.inf:
        raise total_failure_error(likelihood, guess)
    agreeing = max(_agreeing(starts, ends), 1)
    (ends[place],) = runner.map("Refining", _refine, [ends[place].vector])
    return SearchResult(ends, agreeing)


def _round(
    runner: ObjectiveRunner[Likelihood],
    guess: Floats,
    ends: list[SearchPoint],
    random: np.random.Generator,
    most: int,
) -> Iterator[tuple[Start, SearchPoint]]:
    """The next starts, each with its end. The longer a search goes on, the more of them are hops from good ends."""
    trials = [*runner.objective.bounds.latin_hypercube(_TRIALS_PER_ROUND, random)]
    starts = fresh_starts([*runner.outcomes(evaluate, trials)], random)
    if not ends:
        starts.insert(0, Start(guess))
    elif len(ends) >= _FEWEST_STARTS and (good := _good_minima(ends)):
        origins = [good[0], good[random.integers(len(good))]][: 1 + (len(ends) >= 2 * _FEWEST_STARTS)]
        for origin, spread in zip(
            origins, runner.outcomes(partial(covariance, largest_sd=0.3), origins), strict=True
        ):
            starts[:0] = hops_from(origin, spread, random)
    starts = starts[: min(STARTS_PER_ROUND, most)]
    return zip(starts, runner.outcomes(descend_from, starts), strict=True)


def _good_minima(ends: list[SearchPoint]) -> list[Floats]:
    """The vectors of the distinct minima that fit about as well as the best, with that one first."""
    good = [best_point(ends)]
    for end in sorted(ends, key=lambda one: one.deviance):
        if good[-1].deviance + SAME_DEVIANCE < end.deviance < good[0].deviance + CHI2_THRESHOLD:
            good.append(end)
    return [one.vector for one in good if one.deviance < math.inf]


def total_failure_error(objective: Objective, vector: Floats) -> Exception:
    """The error to raise when the model could be run at no trial value. It quotes the failure at `vector`."""
    try:
        with withheld_warnings():
            objective.misfit(vector)
    except (ModelError, SimulationError) as error:
        return objective.bounds.failure(error, vector)
    at = objective.bounds.in_words(vector)
    return SimulationError(
        f"The model is infinitely far from the data at every value that was tried, as at {at}."
    )


def _agreeing(starts: list[Start], ends: list[SearchPoint]) -> int:
    """How many independent descents ended in the best minimum. Those with one anchor are too alike to all count.

    Vectors are compared too, since data without noise give a minimum so sharp that two descents into it end
    at different deviances.
    """
    best = best_point(ends)
    same = [
        start
        for start, end in zip(starts, ends, strict=True)
        if end.deviance < best.deviance + SAME_DEVIANCE or abs(end.vector - best.vector).max() < SAME_VECTOR
    ]
    centred = sum(one.is_centred for one in same)
    return sum(not (one.is_hop or one.is_centred) for one in same) + (
        min(centred, 1) if len(ends) >= _FEWEST_STARTS else centred
    )


def _seems_good(likelihood: Likelihood, best: SearchPoint) -> bool:
    """Agreement is not enough: many starts agree on a flat line through an oscillation."""
    if best.deviance == math.inf:
        return False
    with withheld_warnings():
        prediction = likelihood.courses.predict(likelihood.values(best.vector))
        lack = likelihood.lack_of_fit(prediction, _SUSPICIOUS_P_VALUE)
    return not lack or (
        likelihood.courses.least_explained(prediction) > _LEAST_EXPLAINED
        and not likelihood.courses.has_delays
    )


def is_brief(likelihood: Likelihood, vector: Floats) -> bool:
    """Whether one evaluation is too quick for threads to help. The first compiles the model, so the second is timed."""
    evaluate(likelihood, vector)
    began = time.thread_time()
    evaluate(likelihood, vector)
    return time.thread_time() - began < WORTH_A_THREAD * len(likelihood.courses.protocols)


def _refine(objective: Objective, vector: Floats) -> SearchPoint:
    return snap_to_bounds(objective, descend(objective, vector, _FINE_TOLERANCE))
