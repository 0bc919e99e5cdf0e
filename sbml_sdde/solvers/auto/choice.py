"""The cheapest of the SDDE, the hybrid and the exact solver that is right for a problem.

It follows from counts of molecules and of work in pilot runs with a fixed seed, and so never changes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...dynamics.counts import Counts, count_molecules, uncountable
from ...dynamics.problem import Problem
from ...errors import ModelError, SimulationError, noting_warnings, quietly
from ..contract import Workers
from ..exact.kernel import ALL_STEPS
from ..exact.runner import Runner
from ..hybrid.step_size import Plan, choose_coarseness, for_trials, pilot
from ..sdde.method import SddeSampler
from ..sdde.options import Options
from ..sdde.trial import Trial
from .scarcity import scarce_at_start, scarce_in

_CHEAP_STEPS = 8_000
"""With no more steps than this, an SDDE path costs less than a few hundred leaps."""
_SDDE_WORK_PER_FIRING = 40
_FEW_FIRINGS, _WORTH_LEAPING = 300, 0.8
_BRIEF_PATH = 2**14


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
        with quietly(), noting_warnings([]):
            counts = count_molecules(problem)
    except ModelError as refusal:
        return Choice(
            "sdde",
            f"molecules cannot be counted ({str(refusal).partition(', and this')[0].partition('. ')[0]})",
        )
    sdde, objection = _try_sdde(problem, options, workers)
    if sdde and sdde.plan.steps <= _CHEAP_STEPS:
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
    if leaping.work > _WORTH_LEAPING * leaping.firings:
        return Choice(
            "exact",
            f"{objection}, and leaps would save little of about {_rough(leaping.firings)} jumps per path",
        )
    plan, doubts = _noting_doubts(lambda: choose_coarseness(problem, counts, workers, leaping))
    if sdde and sdde.plan.steps * size <= _SDDE_WORK_PER_FIRING * plan.work:
        return sdde
    return Choice("hybrid", f"{objection}, and {_saving(plan)}", plan, doubts)


def _try_sdde(problem: Problem, options: Options, workers: Workers) -> tuple[Choice | None, str]:
    """The SDDE if it is right, and what speaks against it."""

    def witness(trial: Trial | None) -> None:
        if name := scarce_in(trial) if trial else scarce_at_start(problem):
            raise _Scarce(name)

    try:
        witness(None)
        plan, doubts = _noting_doubts(
            lambda: (
                SddeSampler(replace(problem, paths=1), replace(options, dt=None), workers, None, witness).plan
            )
        )
    except _Scarce as scarce:
        return None, f"'{scarce}' has too few molecules for the SDDE"
    except (ModelError, SimulationError):
        return None, "the SDDE cannot run this model"
    if doubts:
        return None, "the SDDE doubts its own result"
    return Choice(
        "sdde", "every species has many molecules", plan
    ), f"the SDDE needs {plan.steps:,} steps per path"


def _few_firings(problem: Problem, counts: Counts, workers: Workers) -> float | None:
    """The mean number of jumps in a path, if that is too small for leaps to matter."""
    runner, firings = Runner(for_trials(problem), counts, workers), 0.0
    for paths in (4, 256):
        (outcome,) = workers.map(lambda count: runner.run(0, count, _BRIEF_PATH), [paths])
        firings = int(outcome.tallies[ALL_STEPS][0]) / paths
        if not outcome.is_complete or firings > _FEW_FIRINGS:
            return None
    return firings


def _noting_doubts(work: Callable[[], Any]) -> tuple[Any, tuple[str, ...]]:
    doubts: list[str] = []
    with quietly(), noting_warnings(doubts):
        return work(), tuple(doubts)


def _saving(plan: Plan) -> str:
    return f"leaps make a path about {_rough(plan.firings / plan.work)} times cheaper than exact"


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
