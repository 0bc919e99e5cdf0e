"""The cheapest of the SDDE, the hybrid and the exact solver that is right for a problem.

It follows from counts of molecules and of work in pilot runs with a fixed seed, and so never changes.
"""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.counts import Counts, count_molecules, uncountable
from ...dynamics.problem import Problem
from ...errors import ModelError, SimulationError, withheld_warnings
from ..contract import Workers
from ..exact.kernel import ALL_STEPS
from ..exact.runner import Runner
from ..hybrid.runner import HybridRunner
from ..hybrid.step_size import MEAN, Plan, choose_coarseness, for_trials, pilot
from ..sdde.method import SddeSampler
from ..sdde.options import Options
from ..sdde.step_size import STRICT
from ..sdde.trial import Trial
from .scarcity import scarce_at_start, scarce_in

_CHEAP_STEPS = 8_000
"""With no more steps than this, an SDDE path costs less than a few hundred leaps."""
_SDDE_WORK_PER_FIRING = 40
_FEW_FIRINGS, _MOST_REFINEMENT = 300, 16
_BRIEF_PATH, _LONG_PATH, _HOPELESS = 2**14, 2**22, 1e8


class Choice(NamedTuple):
    method: str
    reason: str
    plan: Any = None
    """What the pilots found that the method would otherwise find again."""
    doubts: tuple[str, ...] = ()
    """What it would have warned of meanwhile."""


class _Scarce(Exception):
    """Ends the SDDE's choice of a step, which takes longest where it is least needed."""


def choose(problem: Problem, options: Options, workers: Workers) -> Choice:
    problem.require_stochastic_meaning()
    if suspect := uncountable(problem):
        return Choice("sdde", f"the amount of '{next(iter(suspect))}' is not a count of molecules")
    try:
        with withheld_warnings() as of_the_model:
            counts = count_molecules(problem)
    except ModelError as refusal:
        what = re.split(r", and this|\. ", str(refusal))[0]
        return Choice("sdde", f"molecules cannot be counted ({what})")
    sdde, objection = _try_sdde(problem, counts, options, workers, of_the_model)
    if sdde and (not objection or sdde.plan.steps <= _CHEAP_STEPS):
        return sdde
    try:
        return _cheapest(problem, counts, workers, sdde, objection)
    except (ModelError, SimulationError):
        if not sdde:
            raise
        return sdde


def _cheapest(
    problem: Problem, counts: Counts, workers: Workers, sdde: Choice | None, objection: str
) -> Choice:
    if not sdde and (firings := _few_firings(problem, counts, workers)) is not None:
        return Choice("exact", f"{objection}, and a path has only about {firings:,.0f} jumps")
    leaping = pilot(problem, counts, workers)
    size = len(counts.firings) + len(problem.system.states) + 1
    if sdde and sdde.plan.steps * size <= _SDDE_WORK_PER_FIRING * leaping.work:
        return sdde
    if not leaping.is_worthwhile:
        return Choice(
            "exact",
            f"{objection}, and leaps would save little of about {_rough(leaping.firings)} jumps per path",
        )
    with withheld_warnings() as doubts:
        plan = choose_coarseness(problem, counts, workers, leaping)
    if sdde and sdde.plan.steps * size <= _SDDE_WORK_PER_FIRING * plan.work:
        return sdde
    return Choice("hybrid", f"{objection}, and {_saving(plan)}", plan, tuple(doubts))


def _try_sdde(
    problem: Problem, counts: Counts, options: Options, workers: Workers, of_the_model: list[str]
) -> tuple[Choice | None, str]:
    """The SDDE if it is right or has no rival, and what speaks against it. Doubts `of_the_model` hold for all."""
    trials: list[Trial] = []

    def witness(trial: Trial | None) -> None:
        trials[:] = [trial] if trial else trials
        if name := scarce_in(trial, counts) if trial else scarce_at_start(problem):
            raise _Scarce(name)

    def unless_alone(objection: str) -> tuple[Choice | None, str]:
        """A stiff model may leave no other method."""
        if trials and trials[-1].equation.program.is_implicit and _is_hopeless(problem, counts, workers):
            reason = f"the model is too stiff for the hybrid, though {objection}"
            doubt = f"The SDDE ran, because {reason}. Check it with `compare`, on a copy with the fast steps slowed."
            return Choice("sdde", reason, doubts=(doubt,)), ""
        return None, objection

    try:
        witness(None)
        with withheld_warnings() as doubts:
            plan = SddeSampler(
                replace(problem, paths=1), replace(options, dt=None), workers, None, witness
            ).plan
    except _Scarce as scarce:
        return unless_alone(f"'{scarce}' has too few molecules or firings for the SDDE")
    except (ModelError, SimulationError) as error:
        if isinstance(error, SimulationError) and _is_hopeless(problem, counts, workers):
            raise
        return None, "the SDDE cannot run this model"
    if set(doubts) - set(of_the_model):
        return unless_alone("the SDDE doubts its own result")
    finer = _refinement(trials[-1])
    plan = plan._replace(steps=finer * plan.steps, filled=finer * plan.filled)
    objection = f"the SDDE needs {plan.steps:,} steps per path" * (plan.scheme == "explicit")
    return Choice("sdde", "every species has many molecules", plan), objection


def _is_hopeless(problem: Problem, counts: Counts, workers: Workers) -> bool:
    """Whether the hybrid would take many seconds per path."""
    probe = for_trials(problem)
    runner = HybridRunner(probe, counts, workers, 1, probe.times)
    return next(workers.map(lambda first: runner.run(first, 1, _LONG_PATH), [0])).steps > _HOPELESS


def _refinement(trial: Trial) -> int:
    """The SDDE's own step allows an error of a share of the range, which at huge counts exceeds the noise."""
    amounts = trial.values[: len(trial.equation.problem.system.reacting)]
    allowed, sds = STRICT.of_range * np.ptp(amounts.mean(axis=2), axis=1), amounts.std(axis=2).max(axis=1)
    excess = np.max(allowed[sds > 0] / (MEAN * sds[sds > 0]), initial=1)
    return math.ceil(min(math.sqrt(excess), _MOST_REFINEMENT))


def _few_firings(problem: Problem, counts: Counts, workers: Workers) -> float | None:
    """The mean number of jumps in a path, if that is too small for leaps to matter."""
    runner, firings = Runner(for_trials(problem), counts, workers), 0.0
    for paths in (4, 256):
        (outcome,) = workers.map(lambda count: runner.run(0, count, _BRIEF_PATH), [paths])
        firings = int(outcome.tallies[ALL_STEPS][0]) / paths
        if not outcome.is_complete or firings > _FEW_FIRINGS:
            return None
    return firings


def _saving(plan: Plan) -> str:
    return f"leaps make a path about {_rough(plan.firings / plan.work)} times cheaper than exact"


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
