"""What a path costs the hybrid and the exact solver, from pilot runs whose own cost is bounded.

Costs are counted in jumps of a simple model, so they do not depend on the machine.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....dynamics.counts import Counts
from ....dynamics.problem import Problem
from ...shared.contract import TRIAL_SEED, Workers
from ...shared.promise import checkpoints
from ..core.runner import Outcome
from .delay_line import BINS
from .leap import LEAPS, STEPS_SAVED
from .leap_length import LENGTHS_TRIED
from .runner import HybridRunner

_PILOT_WORK, _MOST_PATHS, _MOST_VALUES = 1e5, 256, 2e6
_FIRST_BUDGET, _ENOUGH_WORK = 2**15, 2e7
"""A long path is followed for so many steps, and then three times as far each time, until that has cost so much."""
_PER_LENGTH, _PER_MOVE, _PER_TIMED_RATE, _PER_BIN, _PER_VALUE = 6, 0.5, 8, 1.4, 0.3
"""Measured costs: of trying a length; of each move and each rate that varies with time in a leap; of each bin of a
random delay; and of reporting one value."""
_PER_LOOK_AHEAD = 3.5
"""Where a trigger reads the time, most of the steps that leaps leave are searches for the instant of its change."""
_SECONDS_PER_JUMP = 3e-8


class Plan(NamedTuple):
    coarseness: float
    work: float
    """What a path costs."""
    exact_work: float
    """What it would cost the exact solver."""
    jumps: float
    """The steps that the exact solver would take."""
    leaps: float
    is_estimate: bool
    """Whether the pilot saw only the beginning of a path. Leaps may then still be to come."""
    share_leapt: float
    """Of the exact solver's steps."""

    @property
    def is_worthwhile(self) -> bool:
        return self.is_estimate or self.work < 0.7 * self.exact_work

    @property
    def may_err(self) -> bool:
        """Whether leaps replace enough of the jumps for their length to need a check."""
        return self.is_estimate or self.share_leapt > 0.1


def duration(work: float) -> str:
    """In words, to one digit."""
    seconds = work * _SECONDS_PER_JUMP
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / size:.1g}'):,.10g} {unit}"


def pilot(problem: Problem, counts: Counts, workers: Workers, coarseness: float = 1) -> Plan:
    """At the run's own output times, each of which ends a leap. Of a very long path it follows only the beginning."""
    runner = HybridRunner(
        replace(problem, seed=TRIAL_SEED), counts, workers, coarseness, checkpoints(problem)
    )
    values = len(problem.times) * len(problem.system.states)
    budget, earlier = _FIRST_BUDGET, (0.0, 0.0)
    while True:
        outcome = runner.run_on_workers(range(1), budget)
        plan, covered = _plan(runner, coarseness, outcome, values), outcome.covered
        if not plan.is_estimate:
            break
        if (spent := plan.work * covered) > _ENOUGH_WORK:
            # The latest pace says more than the mean one, since most runs start empty or with a burst.
            pace = (spent - earlier[0]) / max(covered - earlier[1], 1e-30)
            return plan._replace(work=spent + pace * (1 - covered))
        budget, earlier = 3 * budget, (spent, covered)
    # More paths follow if they are cheap, since only some may leap.
    if plan.work > _ENOUGH_WORK / 10:
        return plan
    paths = int(np.clip(min(_PILOT_WORK / plan.work, _MOST_VALUES / (values + 1)), 4, _MOST_PATHS))
    budget = max(10 * budget, int(_ENOUGH_WORK / runner.program.leap_cost))
    return _plan(runner, coarseness, runner.run_on_workers(range(paths), budget), values)


def _plan(runner: HybridRunner, coarseness: float, outcome: Outcome, values: int) -> Plan:
    program, is_estimate = runner.program, outcome.covered < 1
    paths = outcome.covered if is_estimate else outcome.values.shape[2]
    leaps, saved, lengths, bins = (
        float(outcome.tallies[count][0]) / paths for count in (LEAPS, STEPS_SAVED, LENGTHS_TRIED, BINS)
    )
    per_leap = _PER_MOVE * len(program.moves) + _PER_TIMED_RATE * len(program.timed)
    singles = max(outcome.steps - leaps, 1)
    per_single = max(program.step_cost, _PER_LOOK_AHEAD * program.looks_ahead)
    shared = singles * per_single + _PER_VALUE * values
    work = shared + leaps * (program.step_cost + per_leap) + lengths * _PER_LENGTH + bins * _PER_BIN
    exact_work, jumps = shared + saved * program.step_cost, singles + saved
    return Plan(coarseness, work, exact_work, jumps, leaps, is_estimate, saved / jumps)
