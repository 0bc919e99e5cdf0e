"""What a path costs the hybrid and the exact solver, from pilot runs whose own cost is bounded.

Costs are counted in jumps of a simple model, so they do not depend on the machine.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....dynamics.counts import Counts, with_averaged
from ....dynamics.problem import Problem
from ....network.fast import Pair
from ...shared.contract import TRIAL_SEED, Workers
from ...shared.trials import checkpoints
from ..core.runner import Outcome
from .delay_line import BINS
from .leap import LEAPS, STEPS_SAVED
from .leap_length import LENGTHS_TRIED
from .runner import HybridRunner

_PILOT_WORK = 1e5
"""What the paths of a pilot may cost together, if they are cheap enough for more than a few to run."""
_MOST_PATHS = 256
"""The most paths that a pilot runs."""
_MOST_VALUES = 2e6
"""The most numbers that the paths of a pilot may report together."""
_FIRST_BUDGET = 2**15
"""The steps for which a pilot first follows a path. Each further try follows it three times as far."""
_ENOUGH_WORK = 2e7
"""Once a part of a path has cost this much, the cost of the rest is extrapolated."""

# Measured costs, in jumps.
_PER_LENGTH = 6  # Trying one length for a leap.
_PER_MOVE = 0.5  # Each state change in a leap.
_PER_TIMED_RATE = 8  # Each rate in a leap that varies with time.
_PER_BIN = 1.4  # Each bin of a random delay.
_PER_VALUE = 0.3  # Reporting one value.
_PER_LOOK_AHEAD = (
    3.5  # A step between leaps that searches for the instant at which a trigger on time changes.
)

_SECONDS_PER_JUMP = 3e-8


class Averaging(NamedTuple):
    """The fast reactions that the hybrid averages."""

    pairs: tuple[Pair, ...] = ()
    slowest: tuple[float, ...] = ()
    """By binding, the rate of relaxation below which the run is to warn."""


class HybridPlan(NamedTuple):
    """What the hybrid averages and how coarse its leaps are, with what a pilot found of the mean path then."""

    coarseness: float
    """The factor on the length of leaps, which starts at 1 and which trials may lower."""
    work: float
    """What a path costs the hybrid."""
    exact_work: float
    """What a path would cost the exact solver if it ran alone, as in an audit."""
    work_in_lanes: float
    """What a path of an ensemble would cost the exact solver."""
    jumps: float
    """The steps that the exact solver would take."""
    leaps: float
    """How many leaps a path takes."""
    is_estimate: bool
    """Whether the pilot saw only the beginning of a path. Leaps may then still be to come."""
    share_leapt: float
    """The share of the exact solver's steps that leaps replace."""
    averaging: Averaging = Averaging()
    until: float = math.inf
    """The time at which the run is cut, if other reactions are fast after it. All else describes the first part."""
    rest: "HybridPlan | None" = None
    """The plan from that time on, once it has been made."""

    @property
    def averages(self) -> bool:
        """Whether some reactions are averaged, in some part of the run. The exact solver is then no match."""
        return bool(self.averaging.pairs) or self.until < math.inf

    @property
    def is_worthwhile(self) -> bool:
        """Whether leaps save enough, or may do so, to prefer the hybrid to the exact solver."""
        return self.averages or self.is_estimate or self.work < 0.7 * self.work_in_lanes

    @property
    def may_err(self) -> bool:
        """Whether leaps replace enough of the jumps for their length to need a check."""
        return self.is_estimate or self.share_leapt > 0.1


def duration(work: float) -> str:
    """The time that this work takes, in words and to one digit."""
    seconds = work * _SECONDS_PER_JUMP
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / size:.1g}'):,.10g} {unit}"


def pilot(
    problem: Problem,
    counts: Counts,
    workers: Workers,
    coarseness: float = 1,
    averaging: Averaging | None = None,
) -> HybridPlan:
    """Measures the cost of a path at this coarseness. Of a very long path, it follows only the beginning.

    The pilot keeps the run's own output times, because each of them ends a leap.
    """
    if averaging:
        return pilot(*with_averaged(problem, averaging.pairs), workers, coarseness)._replace(
            averaging=averaging
        )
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
    # More paths are run if they are cheap, since some paths may leap and others not.
    if plan.work > _ENOUGH_WORK / 10:
        return plan
    paths = int(np.clip(min(_PILOT_WORK / plan.work, _MOST_VALUES / (values + 1)), 4, _MOST_PATHS))
    budget = max(10 * budget, int(_ENOUGH_WORK / runner.program.leap_cost))
    return _plan(runner, coarseness, runner.run_on_workers(range(paths), budget), values)


def _plan(runner: HybridRunner, coarseness: float, outcome: Outcome, values: int) -> HybridPlan:
    """Prices the tallies of a pilot. `values` is how many numbers a path reports."""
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
    in_lanes = (exact_work - _PER_VALUE * values) * program.share_in_lanes + _PER_VALUE * values
    return HybridPlan(coarseness, work, exact_work, in_lanes, jumps, leaps, is_estimate, saved / jumps)
