"""Choosing how coarse the leaps may be, by trial runs.

A trial with leaps three times as long has nine times the error. So a few hundred paths can show an error that
it would take tens of thousands to see in the run itself.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ....dynamics.counts import Counts, count_molecules, with_averaged
from ....dynamics.problem import Problem
from ....network.expression import walk
from ....network.numeric import Floats
from ....support.errors import ModelError, SimulationError, warn, withheld_warnings
from ...shared.contract import Workers
from ...shared.in_parts import first_part
from ...shared.promise import affordable_paths, audit
from ...shared.trials import Moments, derived_outputs, for_trials, largest_by_chance, paired_differences
from ..core.runner import JumpRunner
from ..exact.reference import audited_paths
from .cost import HybridPlan, duration, pilot
from .leap_length import TRIAL_FACTOR
from .program import ABUNDANT
from .runner import HybridRunner

IN_MEAN = 0.034
"""The error that trials allow in a mean, as a share of the SD. It lies a little inside the promised accuracy."""
_IN_SD = 0.04
"""The relative error that trials allow in an SD. It lies a little inside the promised accuracy."""
_IN_DISTRIBUTION = 0.024
"""The error that trials allow in the distribution function."""
_SPECIES_FLOOR = 3e-7
"""The error that is always allowed in a species, as a share of its mean's range."""
_OTHER_FLOOR = 1e-5
"""The error that is always allowed in any other output, as a share of its mean's range."""
_TRIAL_WORK = 4e7
"""What the paths of a trial may cost together, in jumps."""
_FEWEST_TRIAL_PATHS = 24
"""A trial has at least this many paths, even if they cost more than `_TRIAL_WORK`."""
_MOST_TRIAL_PATHS = 512
"""A trial has at most this many paths, however cheap they are."""
_WORTH_ANNOUNCING = 2e6
"""If a path costs more jumps than this, trials take seconds, and the user is told."""
_MOST_WORK = 2e7
"""If a path costs more jumps than this, no trials are made."""
_FINEST = 1e-3
"""The lowest coarseness that is tried."""
_BORDERLINE = 1.5
"""An error between one and this many tolerances may be chance, so it gets a second look with twice the paths."""
_MAGNIFICATION = 1e4
"""The factor on the system size that all but removes the noise, for `_bias_without_noise`."""
_MAGNIFIED_PATHS = 8
"""How many paths run at the magnified system size."""
_MAGNIFIED_STEPS = 2**17
"""The most steps that a path may take at the magnified system size."""
_FAR_OFF = 9
"""The error, in tolerances, that stands for a failed audit or a trial that broke down."""
_COARSEST_IF_RESUMED = 0.6
"""The largest coarseness for a resumed run with dwell times and abundant species.

Resumed paths have their own counts, which `_bias_without_noise` cannot magnify. So they get shorter leaps
unchecked.
"""
_ADVICE = 'Check it with method="exact" or `compare`, or shorten the run.'


def choose_coarseness(problem: Problem, workers: Workers, first: HybridPlan) -> HybridPlan:
    """Lowers the coarseness of a pilot's plan until every check passes, or warns."""
    part = first_part(problem, first.until) if first.until < problem.end else problem
    plan = _checked(*with_averaged(part, first.averaging.pairs), workers, first)
    return plan._replace(averaging=first.averaging, until=first.until)


def _checked(problem: Problem, counts: Counts, workers: Workers, plan: HybridPlan) -> HybridPlan:
    probe = for_trials(problem)
    if plan.work > _MOST_WORK:
        warn(
            f"Each path will take roughly {duration(plan.work)}, to judge by its beginning. "
            + "That is too long to check the length of the leaps. " * plan.may_err
            + "Shorten the run if you can. Leaps are shorter than the fastest reaction that cannot be averaged, so "
            "slow such reactions down, or replace them by one step."
        )
        return plan
    if plan.work > _WORTH_ANNOUNCING:
        workers.announce(f"Each path will take roughly {duration(plan.work)}.")
    if not plan.may_err or not problem.system.states:
        return plan
    with workers.progress("Choosing the step", "trials") as advance:
        while True:
            advance(1)
            run, paths = partial(_run, probe, counts, workers), _trial_paths(problem, plan.work)
            fine = run(plan.coarseness, range(paths))
            error, output = _against_longer_leaps(run, probe, plan.coarseness, fine)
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

    A species with a dwell time passes a sudden change of its inflow on to the next, and leaps blur that change. This
    error grows too slowly with their length for the noisy trials to show it.
    """
    species = len(probe.system.reacting)
    is_abundant = np.quantile(fine[:species], 0.05, axis=2) * probe.system_size >= ABUNDANT
    if is_abundant.mean(axis=1).min() < 0.5:  # Rare species would behave in another way.
        return 0, ""
    if probe.resumed:
        return (coarseness / _COARSEST_IF_RESUMED) ** 2, probe.system.reacting[0]
    large, means = replace(probe, system_size=_MAGNIFICATION * probe.system_size), []
    try:
        with withheld_warnings():
            counts = count_molecules(large)
        for one in (coarseness, coarseness / TRIAL_FACTOR):
            runner = HybridRunner(large, counts, workers, one, large.times)
            outcome = runner.run_on_workers(range(_MAGNIFIED_PATHS), _MAGNIFIED_STEPS)
            if outcome.covered < 1:
                return 0, ""
            means.append(large.report(runner.leaves, outcome.values)[:species].mean(axis=2))
    except (ModelError, SimulationError):
        return 0, ""
    allowed = IN_MEAN * fine[:species].std(axis=2) + _OTHER_FLOOR * means[1].max(axis=1, keepdims=True)
    errors = np.where(is_abundant, abs(means[0] - means[1]) / allowed, 0).max(axis=1)
    return float(errors.max()), probe.system.reacting[errors.argmax()]


def _against_exact(probe: Problem, counts: Counts, workers: Workers, plan: HybridPlan) -> tuple[float, str]:
    """Audits the leaps against exact paths, because an error that does not grow with their length escapes the trials.

    A model needs no audit if it has only gentle rates of present amounts, and no derived output.
    """
    runner = HybridRunner(probe, counts, workers, plan.coarseness, probe.times)
    program, leaping = runner.program, audited_paths(probe, runner, max(plan.work, plan.exact_work))
    is_gentle = not (
        program.watch_list.formulas()
        or program.rules
        or program.lagged_copies
        or program.lookups
        or any(one.may_be_steep for one in program.equilibria)
    )
    if (is_gentle and not derived_outputs(probe)) or not affordable_paths(probe, leaping):
        return 0, ""
    # The exact solver cannot take over packets, but at its finest the hybrid hardly leaps.
    reference = (
        HybridRunner(probe, counts, workers, _FINEST, probe.times)
        if probe.resumed
        else JumpRunner(probe, counts, workers)
    )
    miss = audit(probe, leaping, audited_paths(probe, reference, plan.exact_work))
    return (_FAR_OFF, miss.output) if miss else (0, "")


def _against_longer_leaps(
    run: Callable[[float, range], Floats], probe: Problem, coarseness: float, fine: Floats
) -> tuple[float, str]:
    """The error of the trial `fine` in tolerances, and the output that has it, from a trial with longer leaps."""
    paths = fine.shape[2]
    try:
        coarse = run(TRIAL_FACTOR * coarseness, range(paths))
        if 1 < (found := _largest_error(probe, coarse, fine))[0] < _BORDERLINE:
            more = range(paths, 2 * paths)
            coarse = np.concatenate([coarse, run(TRIAL_FACTOR * coarseness, more)], axis=2)
            found = _largest_error(probe, coarse, np.concatenate([fine, run(coarseness, more)], axis=2))
    except SimulationError:
        return _FAR_OFF, next(iter(probe.outputs))
    return found


def _trial_paths(problem: Problem, work: float) -> int:
    """How many paths a trial gets. Long formulas make each firing dearer, and so the paths fewer."""
    dearer = max(len(walk(*problem.system.formulas())) / 40, 1)
    return int(np.clip(_TRIAL_WORK / work / dearer, _FEWEST_TRIAL_PATHS, _MOST_TRIAL_PATHS))


def _run(probe: Problem, counts: Counts, workers: Workers, coarseness: float, paths: range) -> Floats:
    """The values of a trial, by output, time and path."""
    runner = HybridRunner(probe, counts, workers, coarseness, probe.times)
    return probe.report(runner.leaves, runner.run_on_workers(paths).values)


def _largest_error(probe: Problem, coarse: Floats, fine: Floats) -> tuple[float, str]:
    """The largest error of the finer trial, in tolerances, and the output that has it."""
    outputs, times, _ = fine.shape
    chance = largest_by_chance(outputs * times, once_in=60)
    floors = [
        _SPECIES_FLOOR if one.name in probe.system.reacting else _OTHER_FLOOR
        for one in probe.outputs.values()
    ]
    with np.errstate(invalid="ignore", over="ignore"):  # An output may be undefined, which the run reports.
        return max(
            (_error(Moments(longer), Moments(shorter), of_range, chance), name)
            for name, longer, shorter, of_range in zip(probe.outputs, coarse, fine, floors, strict=True)
        )


def _error(coarse: Moments, fine: Moments, of_range: float, chance: float) -> float:
    """The error of one output, from samples by time and path. A difference must exceed both tolerance and chance."""
    # The error grows with the square of the leap, so the trials differ by `gain` times the error of the finer one.
    paths, gain = fine.values.shape[1], TRIAL_FACTOR**2 - 1
    floor = of_range * (np.ptp(fine.mean) + 1e-3 * abs(fine.mean).max()) + 1e-300

    def judged(terms: Moments, tolerance: float) -> Floats:
        # Where only a few paths differ, their scatter understates chance.
        noise = chance * terms.sd / math.sqrt(paths) * (1 + 8 / paths)
        return np.asarray(abs(terms.mean) / np.maximum(gain * (tolerance * fine.sd + floor), noise))

    in_mean, in_sd = map(Moments, paired_differences(coarse, fine, sd_floor=floor))
    distance = _kolmogorov_distance(coarse.values, fine.values, floor) * (IN_MEAN * fine.sd > floor)
    in_distribution = distance / max(gain * _IN_DISTRIBUTION, 0.8 * chance / math.sqrt(paths))
    return float(np.nan_to_num([judged(in_mean, IN_MEAN), judged(in_sd, _IN_SD), in_distribution]).max())


def _kolmogorov_distance(one: Floats, other: Floats, floor: float) -> Floats:
    """By time, the largest gap between two samples' distribution functions. Values within `floor` count as equal."""
    paths, both = one.shape[1], np.concatenate([one, other], axis=1)
    order = both.argsort(axis=1)
    ends_tie = np.diff(np.take_along_axis(both, order, axis=1), axis=1) > floor
    return np.asarray(
        abs(np.where(order < paths, 1, -1).cumsum(axis=1)[:, :-1] * ends_tie).max(axis=1) / paths
    )
