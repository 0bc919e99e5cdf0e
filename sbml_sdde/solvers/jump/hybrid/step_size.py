"""Choosing how coarse the leaps may be, by trial runs.

A trial with leaps three times as long has nine times the error. So a few hundred paths can show an error that
it would take tens of thousands to see in the run itself.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ....dynamics.counts import Counts, count_molecules
from ....dynamics.problem import Problem
from ....network.expression import walk
from ....network.numeric import Floats
from ....support.errors import ModelError, SimulationError, warn, withheld_warnings
from ...shared.contract import Workers
from ...shared.promise import affordable_paths, audit, derived_outputs, for_trials, largest_by_chance
from ..core.runner import Runner
from ..exact.reference import audited_paths
from .cost import Plan, duration, pilot
from .leap_length import LONGER
from .program import ABUNDANT
from .runner import HybridRunner

IN_MEAN, _IN_SD, _IN_DISTRIBUTION = 0.034, 0.04, 0.024
"""The errors that trials allow, a little inside the promise: as shares of the SD, and in the distribution function."""

_OF_RANGE = (3e-7, 1e-5)
"""What is always allowed, as a share of the mean's range: for a species, and for another variable."""
_PATHS, _TRIAL_WORK = 512, 4e7
_WORTH_SAYING, _MOST_WORK, _FINEST = 2e6, 2e7, 1e-3
"""Trials of paths that cost more than the first take seconds, and beyond the second they are not made."""
_BORDERLINE = 1.5
"""An error below this may be chance, so it gets a second look with twice the paths."""
_MAGNIFIED, _MAGNIFIED_PATHS, _MAGNIFIED_STEPS = 1e4, 8, 2**17
_FAR_OFF = 9
"""The error, in tolerances, that stands for a failed audit or a trial that broke down."""
_ADVICE = 'Check it with method="exact" or `compare`, or shorten the run.'


def choose_coarseness(problem: Problem, counts: Counts, workers: Workers, first: Plan | None = None) -> Plan:
    """`first` is the `pilot`, if that has run."""
    plan, probe = first or pilot(problem, counts, workers), for_trials(problem)
    if plan.work > _MOST_WORK:
        warn(
            f"Each path will take roughly {duration(plan.work)}, to judge by its beginning. "
            + "That is too long to check the length of the leaps. " * plan.may_err
            + "Shorten the run if you can. Leaps are shorter than the fastest reaction, so if there is fast binding, "
            "replace it by its equilibrium or slow both of its directions."
        )
        return plan
    if plan.work > _WORTH_SAYING:
        workers.announce(f"Each path will take roughly {duration(plan.work)}.")
    if not plan.may_err or not problem.system.states:
        return plan
    with workers.progress("Choosing the step", "trials") as advance:
        while True:
            advance(1)
            run, paths = partial(_run, probe, counts, workers), _affordable(problem, plan.work)
            fine = run(plan.coarseness, range(paths))
            error, output = _check(run, probe, plan.coarseness, fine)
            if error <= 1 and counts.dwellings:
                error, output = _bias_without_noise(probe, workers, plan.coarseness, fine)
            if error <= 1:
                error, output = _against_exact(probe, counts, workers, plan)
            if error <= 1:
                return plan
            finer = max(plan.coarseness * max(0.75 / math.sqrt(error), 0.1), _FINEST)
            if (
                plan.coarseness <= _FINEST
                or (plan := pilot(problem, counts, workers, finer)).work > _MOST_WORK
            ):
                warn(
                    f"The result for '{output.strip()}' still depends on the length of the leaps, at "
                    f"{plan.leaps:,.0f} per path, which take roughly {duration(plan.work)}. {_ADVICE}"
                )
                return plan


def _bias_without_noise(
    probe: Problem, workers: Workers, coarseness: float, fine: Floats
) -> tuple[float, str]:
    """The error of the means in tolerances, from a few paths with far more molecules and so hardly any noise.

    Stages pass each jump in a flow on to the next. The error of blurring those grows too slowly for the trials to see.
    """
    species = len(probe.system.reacting)
    is_abundant = np.quantile(fine[:species], 0.05, axis=2) * probe.system_size >= ABUNDANT
    if is_abundant.mean(axis=1).min() < 0.5:  # Rare species would behave in another way.
        return 0, ""
    large, means = replace(probe, system_size=_MAGNIFIED * probe.system_size), []
    try:
        with withheld_warnings():
            counts = count_molecules(large)
        for one in (coarseness, coarseness / LONGER):
            runner = HybridRunner(large, counts, workers, one, large.times)
            outcome = runner.run_on_workers(range(_MAGNIFIED_PATHS), _MAGNIFIED_STEPS)
            if outcome.covered < 1:
                return 0, ""
            means.append(large.report(runner.leaves, outcome.values)[:species].mean(axis=2))
    except (ModelError, SimulationError):
        return 0, ""
    allowed = IN_MEAN * fine[:species].std(axis=2) + _OF_RANGE[1] * means[1].max(axis=1, keepdims=True)
    errors = np.where(is_abundant, abs(means[0] - means[1]) / allowed, 0).max(axis=1)
    return float(errors.max()), probe.system.reacting[errors.argmax()]


def _against_exact(probe: Problem, counts: Counts, workers: Workers, plan: Plan) -> tuple[float, str]:
    """An error that does not grow with the leap escapes the trials. Gentle rates of present amounts have none."""
    runner = HybridRunner(probe, counts, workers, plan.coarseness, probe.times)
    program, leaping = runner.program, audited_paths(probe, runner, max(plan.work, plan.exact_work))
    is_gentle = not (program.watch_list.formulas() or program.rules or program.echoes or program.lookups)
    if (is_gentle and not derived_outputs(probe)) or not affordable_paths(probe, leaping):
        return 0, ""
    miss = audit(probe, leaping, audited_paths(probe, Runner(probe, counts, workers), plan.exact_work))
    return (_FAR_OFF, miss.output) if miss else (0, "")


def _check(
    run: Callable[[float, range], Floats], probe: Problem, coarseness: float, fine: Floats
) -> tuple[float, str]:
    """The error at this coarseness in tolerances, and the output that has it."""
    paths = fine.shape[2]
    try:
        coarse = run(LONGER * coarseness, range(paths))
        if 1 < (found := _largest_error(probe, coarse, fine))[0] < _BORDERLINE:
            more = range(paths, 2 * paths)
            coarse = np.concatenate([coarse, run(LONGER * coarseness, more)], axis=2)
            found = _largest_error(probe, coarse, np.concatenate([fine, run(coarseness, more)], axis=2))
    except SimulationError:
        return _FAR_OFF, next(iter(probe.outputs))
    return found


def _affordable(problem: Problem, work: float) -> int:
    """How many paths a trial gets. Long formulas make each firing dearer, and so fewer."""
    dearer = max(len(walk(*problem.system.formulas())) / 40, 1)
    return int(np.clip(_TRIAL_WORK / work / dearer, 24, _PATHS))


def _run(probe: Problem, counts: Counts, workers: Workers, coarseness: float, paths: range) -> Floats:
    """By output, time and path."""
    runner = HybridRunner(probe, counts, workers, coarseness, probe.times)
    return probe.report(runner.leaves, runner.run_on_workers(paths).values)


def _largest_error(probe: Problem, coarse: Floats, fine: Floats) -> tuple[float, str]:
    """That of the finer trial, in tolerances, and its output."""
    outputs, times, _ = fine.shape
    chance = largest_by_chance(outputs * times, once_in=60)
    with np.errstate(invalid="ignore", over="ignore"):  # An output may be undefined, which the run reports.
        return max(
            (_error(longer, shorter, _OF_RANGE[formula.name not in probe.system.reacting], chance), name)
            for (name, formula), longer, shorter in zip(probe.outputs.items(), coarse, fine, strict=True)
        )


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
    in_distribution = distance / max(gain * _IN_DISTRIBUTION, 0.8 * chance / math.sqrt(paths))
    errors = (
        judged(coarse - fine, IN_MEAN * sd),
        judged(in_sd, _IN_SD * sd),
        in_distribution * (IN_MEAN * sd > floor),
    )
    return float(np.nan_to_num(errors).max())
