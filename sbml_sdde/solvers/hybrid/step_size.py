"""Choosing how coarse the leaps may be, by trial runs.

A trial with leaps three times as long has nine times the error. So a few hundred paths can show an error that
it would take tens of thousands to see in the run itself.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...dynamics.counts import Counts
from ...dynamics.problem import Problem
from ...errors import SimulationError, warn
from ...network.expression import Expr, symbol, walk
from ...network.numeric import Floats
from ..contract import TRIAL_SEED, Workers
from ..exact.kernel import ALL_STEPS
from .delay_line import BINS
from .leap import FIRINGS_IN_LEAPS, LEAPS
from .leap_length import LONGER
from .runner import HybridRunner

MEAN, SD, DISTRIBUTION = 0.04, 0.04, 0.024
"""The errors that a run may have: as shares of the SD, and in the distribution function."""

_OF_RANGE = (3e-7, 1e-5)
"""What is always allowed, as a share of the mean's range: for a species, and for another variable."""
_CHECKPOINTS, _PATHS, _PILOT_WORK, _TRIAL_WORK = 25, 512, 1e5, 4e7
_MOST_WORK, _FINEST = 1e8, 1e-3
_BORDERLINE = 1.5
"""An error below this may be chance, so it gets a second look with twice the paths."""


class Plan(NamedTuple):
    coarseness: float
    work: float
    """What a path costs, in firings of the exact solver."""
    firings: float
    """What it would cost that solver."""
    leaps: float

    @property
    def is_worthwhile(self) -> bool:
        """If not, the leaps are too few or too small to add an error."""
        return self.work < 0.8 * self.firings


class _Trial(NamedTuple):
    values: Floats
    """By leaf, time and path."""
    leaves: list[Expr]
    plan: Plan

    def joined(self, other: "_Trial") -> "_Trial":
        return self._replace(values=np.concatenate([self.values, other.values], axis=2))


def pilot(problem: Problem, counts: Counts, workers: Workers) -> Plan:
    """What the longest leaps would cost. It runs more paths if they are cheap, since only some may leap."""
    probe = for_trials(problem)
    first = _run(probe, counts, workers, 1, range(2)).plan
    return _run(probe, counts, workers, 1, range(int(np.clip(_PILOT_WORK / first.work, 4, _PATHS / 2)))).plan


def choose_coarseness(problem: Problem, counts: Counts, workers: Workers, first: Plan | None = None) -> Plan:
    first = first or pilot(problem, counts, workers)
    if not first.is_worthwhile or not problem.system.states:
        return first
    probe, coarseness, paths = for_trials(problem), 1.0, _affordable(problem, first.work)
    with workers.progress("Choosing the step", "trials") as advance:
        while True:
            advance(1)
            fine, error, variable = _check(partial(_run, probe, counts, workers), problem, coarseness, paths)
            if error <= 1:
                return fine.plan
            if fine.plan.work > _MOST_WORK or coarseness <= _FINEST:
                warn(
                    f"The result for '{variable}' still depends on the length of the leaps, at "
                    f'{fine.plan.leaps:,.0f} per path. Check it with method="exact" or `compare`, or shorten the run.'
                )
                return fine.plan
            factor = max(0.75 / math.sqrt(error), 0.1)
            coarseness = max(coarseness * factor, _FINEST)
            paths = _affordable(problem, fine.plan.work / factor)


def _check(
    run: Callable[[float, range], _Trial], problem: Problem, coarseness: float, paths: int
) -> tuple[_Trial, float, str]:
    """A trial, its error in tolerances, and the variable that has it."""
    fine = run(coarseness, range(paths))
    try:
        coarse = run(LONGER * coarseness, range(paths))
        if 1 < (found := _largest_error(problem, coarse, fine))[0] < _BORDERLINE:
            more = range(paths, 2 * paths)
            coarse, fine = coarse.joined(run(LONGER * coarseness, more)), fine.joined(run(coarseness, more))
            found = _largest_error(problem, coarse, fine)
    except SimulationError:
        return fine, LONGER**2, fine.leaves[0].name
    return fine, *found


def checkpoints(problem: Problem) -> Floats:
    """An even choice of the output times, and some of the earliest."""
    last = len(problem.times) - 1
    every = math.ceil((last or 1) / _CHECKPOINTS)
    earliest = 2 ** np.arange(every.bit_length())
    return problem.times.take(np.unique(np.r_[:last:every, earliest[earliest < every][-4:], last]))


def for_trials(problem: Problem) -> Problem:
    """With every state variable, at the checkpoints."""
    states = {f" {name}": symbol(name) for name in problem.system.states}
    return replace(
        problem, times=checkpoints(problem), outputs={**problem.outputs, **states}, seed=TRIAL_SEED
    )


def _affordable(problem: Problem, work: float) -> int:
    """How many paths a trial gets. Long formulas make each firing dearer, and so fewer."""
    dearer = max(len(walk(*problem.system.formulas())) / 40, 1)
    return int(np.clip(_TRIAL_WORK / work / dearer, 24, _PATHS))


def _run(problem: Problem, counts: Counts, workers: Workers, coarseness: float, paths: range) -> _Trial:
    runner, size = HybridRunner(problem, counts, workers, coarseness, problem.times), -(-len(paths) // 8)
    parts = [*workers.map(lambda first: runner.run(first, min(size, paths.stop - first)), paths[::size])]
    steps, leaps, leapt, bins = (
        sum(int(part.tallies[count][0]) for part in parts) / len(paths)
        for count in (ALL_STEPS, LEAPS, FIRINGS_IN_LEAPS, BINS)
    )
    plan = Plan(coarseness, steps + bins + leaps * runner.leap_cost, steps - leaps + leapt, leaps)
    return _Trial(np.concatenate([part.values for part in parts], axis=2), runner.leaves, plan)


def _largest_error(problem: Problem, coarse: _Trial, fine: _Trial) -> tuple[float, str]:
    """That of the finer trial, in tolerances, and its variable."""
    variables, times, _ = fine.values.shape
    # The largest of n standard normals is seldom above this.
    chance = math.sqrt(2 * math.log(60 * variables * times))
    errors = [
        (_error(longer, shorter, _OF_RANGE[leaf.name not in problem.system.reacting], chance), leaf.name)
        for leaf, longer, shorter in zip(fine.leaves, coarse.values, fine.values, strict=True)
    ]
    return max(errors)


def _error(coarse: Floats, fine: Floats, of_range: float, chance: float) -> float:
    """Both are by time and path. A difference counts once it is beyond both its tolerance and chance."""
    paths, gain = fine.shape[1], LONGER**2 - 1
    coarse_mean, mean = coarse.mean(axis=1, keepdims=True), fine.mean(axis=1, keepdims=True)
    coarse_sd, sd = coarse.std(axis=1), fine.std(axis=1)
    floor = of_range * (np.ptp(mean) + 1e-3 * abs(mean).max()) + 1e-300

    def judged(by_path: Floats, tolerance: Floats) -> Floats:
        # Where only a few paths differ, their scatter understates chance.
        noise = chance * by_path.std(axis=1) / math.sqrt(paths) * (1 + 8 / paths)
        return np.asarray(abs(by_path.mean(axis=1)) / np.maximum(gain * (tolerance + floor), noise))

    in_sd = ((coarse - coarse_mean) ** 2 - (fine - mean) ** 2) / (coarse_sd + sd + floor)[:, None]
    both = np.concatenate([coarse, fine], axis=1)
    order = both.argsort(axis=1)
    ends_tie = np.diff(np.take_along_axis(both, order, axis=1), axis=1) > floor
    distance = abs(np.where(order < paths, 1, -1).cumsum(axis=1)[:, :-1] * ends_tie).max(axis=1) / paths
    in_distribution = distance / max(gain * DISTRIBUTION, 0.8 * chance / math.sqrt(paths))
    errors = judged(coarse - fine, MEAN * sd), judged(in_sd, SD * sd), in_distribution * (MEAN * sd > floor)
    return float(np.nan_to_num(errors).max())
