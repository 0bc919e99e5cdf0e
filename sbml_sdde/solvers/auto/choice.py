"""The cheapest of the SDDE, the hybrid and the exact solver that is right for a problem.

The choice follows from counts of molecules and of work in pilot runs with a fixed seed, and so is the same every time.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.counts import Counts, count_molecules, uncountable
from ...dynamics.problem import METHOD, Problem
from ...support.errors import Concern, Message, ModelError, SimulationError, message_of, withheld_warnings
from ..jump.averaging.choice import first_plan
from ..jump.core.runner import JumpRunner
from ..jump.hybrid.cost import HybridPlan, duration
from ..jump.hybrid.step_size import IN_MEAN, choose_coarseness
from ..sdde.equation import WORK_PER_JUMP
from ..sdde.method import SddeSampler
from ..sdde.options import Options
from ..sdde.tuning.discreteness import find_discreteness
from ..sdde.tuning.step_size import STRICT
from ..sdde.tuning.trial import Trial
from ..shared.contract import Workers
from ..shared.trials import for_trials
from .scarcity import scarce_at_start, scarce_in

_CHEAP_STEPS = 8_000
"""With no more steps than this, an SDDE path costs less than a few hundred leaps."""
_FEW_FIRINGS = 300
"""A path with no more jumps than this is left to the exact solver, without a pilot of the hybrid."""
_SURELY_MANY_FIRINGS = 10 * _FEW_FIRINGS
"""If the initial rates promise more firings, the exact solver is not compiled just to count them."""
_BRIEF_PATH = 2**14
"""The steps for which a path is followed, to learn whether it has few jumps."""
_MOST_REFINEMENT = 16
"""The largest factor by which `auto` shortens the SDDE's own step."""
_DEAR = 2e6
"""If a path of whole molecules costs more jumps, the SDDE may run despite discreteness effects, on its own checks."""
_HOPELESS = 1e9
"""If a path of whole molecules costs more jumps, the SDDE's implicit scheme runs whatever speaks against it."""


class Choice(NamedTuple):
    method: str
    reason: str
    plan: Any = None
    """What the pilots found that the method would otherwise find again."""
    doubts: tuple[str, ...] = ()
    """The warnings of those pilots, which the method does not repeat since it is given their plan."""


class _Objection(Exception):
    """A reason against the SDDE. Raising it ends the search for a step, which is longest where the SDDE is unfit."""


def choose(problem: Problem, options: Options, workers: Workers) -> Choice:
    problem.require_stochastic_meaning()
    if problem.resumed and problem.resumed.state.shared[METHOD] == "hybrid":
        return Choice("hybrid", "the paths are the hybrid's")
    if suspect := uncountable(problem):
        return Choice("sdde", f"the amount of '{next(iter(suspect))}' is not a count of molecules")
    try:
        with withheld_warnings():
            counts = count_molecules(problem)
    except ModelError as refusal:
        return Choice("sdde", f"molecules cannot be counted ({message_of(refusal).finding})")
    return _Chooser(problem, counts, workers).choose(options)


class _Chooser:
    """Chooses the method for a problem whose molecules can be counted."""

    def __init__(self, problem: Problem, counts: Counts, workers: Workers) -> None:
        self._problem, self._counts, self._workers = problem, counts, workers
        self._trial: Trial | None = None
        """The SDDE's latest trial."""
        self._doubts: list[Message] = []
        """The warnings of the hybrid's pilot."""

    def choose(self, options: Options) -> Choice:
        if resumed := self._problem.resumed:
            is_exact = resumed.state.shared[METHOD] == "exact"
            return (
                self._cheapest(None, "the paths have whole molecules")
                if is_exact
                else self._staying_with_sdde(options)
            )
        sdde, objection = self._try_sdde(options)
        if sdde and (not objection or sdde.plan.steps <= _CHEAP_STEPS):
            return sdde
        try:
            return self._cheapest(sdde, objection)
        except (ModelError, SimulationError):
            if not sdde:
                raise
            return sdde

    def _staying_with_sdde(self, options: Options) -> Choice:
        """No other method can take over the SDDE's paths, so an objection to it can only be a warning."""
        reason = "the paths are the SDDE's"
        try:
            return self._plan_sdde(options)[0]
        except _Objection as objection:
            doubt = f'The SDDE went on, because {reason}, though {objection}. Begin with method="hybrid".'
            return Choice("sdde", reason, doubts=(doubt,))

    def _cheapest(self, sdde: Choice | None, objection: str) -> Choice:
        """Compares the costs of the methods. `sdde` is None if the SDDE is ruled out."""
        problem = self._problem
        if not sdde and (firings := self._few_firings) is not None:
            return Choice("exact", f"{objection}, and a path has only about {firings:,.0f} jumps")
        size = len(self._counts.firings) + len(problem.system.states) + 1
        sdde_work = sdde.plan.steps * size / WORK_PER_JUMP if sdde else math.inf
        plan, doubts = self._pilot, [*self._doubts]
        if plan.is_worthwhile and plan.work < sdde_work:
            with withheld_warnings() as further:
                plan = choose_coarseness(problem, self._workers, plan)
            doubts += further
        if sdde and sdde_work <= min(plan.work, plan.work_in_lanes):
            return sdde
        if plan.averages:
            return Choice("hybrid", objection, plan, tuple(doubts))
        if plan.is_estimate:
            reason = f"{objection}, and a path takes roughly {duration(plan.work)} even with leaps"
            return Choice("hybrid", reason, plan, tuple(doubts))
        if plan.is_worthwhile:
            saving = (
                f"leaps make a path about {_rough(plan.work_in_lanes / plan.work)} times cheaper than exact"
            )
            return Choice("hybrid", f"{objection}, and {saving}", plan, tuple(doubts))
        if plan.work_in_lanes > _DEAR:
            self._workers.announce(f"Each path will take roughly {duration(plan.work_in_lanes)}.")
        return Choice(
            "exact", f"{objection}, and leaps would save little of about {_rough(plan.jumps)} jumps per path"
        )

    def _try_sdde(self, options: Options) -> tuple[Choice | None, str]:
        """The choice of the SDDE if it is right or no other method can run, and a clause on what speaks against it."""
        try:
            return self._plan_sdde(options)
        except _Objection as raised:
            return self._uphold(str(raised))
        except (ModelError, SimulationError) as error:
            if isinstance(error, SimulationError) and self._pilot.work > _HOPELESS:
                raise
            return None, "the SDDE cannot run this model"

    def _plan_sdde(self, options: Options) -> tuple[Choice, str]:
        """The SDDE with its step, and a clause on its cost. Raises an `_Objection` if it is unfit."""
        self._object_to_trial(None)
        with withheld_warnings() as doubts:
            problem, options = replace(self._problem, paths=1), replace(options, dt=None)
            plan = SddeSampler(problem, options, self._workers, None, self._object_to_trial).plan
        # A law that cannot be split is as doubtful in every other method.
        if any(doubt.concern is not Concern.NET_RATE for doubt in doubts):
            raise _Objection("the SDDE doubts its own result")
        assert self._trial
        finer = _refinement(self._trial)
        plan = plan._replace(steps=finer * plan.steps, filled=finer * plan.filled)
        objection = f"the SDDE needs {plan.steps:,} steps per path" * (plan.scheme == "explicit")
        return Choice("sdde", "every species has many molecules", plan), objection

    def _object_to_trial(self, trial: Trial | None) -> None:
        """Raises an `_Objection` if the trial, or without one the initial state, shows that the SDDE is unfit."""
        self._trial = trial or self._trial
        if name := scarce_in(trial, self._counts) if trial else scarce_at_start(self._problem):
            raise _Objection(f"'{name}' has too few molecules or firings for the SDDE")
        if trial and (found := find_discreteness(trial)) and (self._problem.resumed or self._can_count):
            raise _Objection(f"{found.cause}, which needs whole molecules")

    def _uphold(self, objection: str) -> tuple[Choice | None, str]:
        """Upholds an objection to the SDDE, unless the model is too stiff for any other method."""
        if self._trial and self._trial.equation.program.is_implicit and self._pilot.work > _HOPELESS:
            reason = f"the model is too stiff for the hybrid, though {objection}"
            doubt = f"The SDDE ran, because {reason}. Check it with `compare`, on a copy with the fast steps slowed."
            return Choice("sdde", reason, doubts=(doubt, *self._doubts)), ""
        return None, objection

    @cached_property
    def _can_count(self) -> bool:
        """Whether paths of whole molecules can be run at a fair cost."""
        try:
            return self._few_firings is not None or self._pilot.work <= _DEAR
        except (ModelError, SimulationError):
            return False

    @cached_property
    def _pilot(self) -> HybridPlan:
        with withheld_warnings() as self._doubts:
            return first_plan(self._problem, self._counts, self._workers)

    @cached_property
    def _few_firings(self) -> float | None:
        """The mean number of jumps in a path, if that is too small for leaps to matter."""
        if _firings_at_first_rates(self._problem, self._counts) > _SURELY_MANY_FIRINGS:
            return None
        runner, firings = JumpRunner(for_trials(self._problem), self._counts, self._workers), 0.0
        for paths in (4, 256):
            outcome = runner.run_on_workers(range(paths), _BRIEF_PATH)
            if (firings := outcome.steps) > _FEW_FIRINGS:
                return None
        return firings


def _firings_at_first_rates(problem: Problem, counts: Counts) -> float:
    """How often the channels would fire if each kept its initial rate, until it had used up a reactant."""
    return sum(
        min(
            [
                problem.at_start.or_one(firing.channel.rate) * problem.system_size * problem.span,
                *(counts.initial[name] / -by for name, by in firing.now + firing.later if by < 0),
            ]
        )
        for firing in counts.firings
    )


def _refinement(trial: Trial) -> int:
    """The factor by which the SDDE's step must shrink to keep the promise.

    The SDDE's own step allows an error of a share of the mean's range, which at huge counts exceeds the noise.
    """
    amounts = trial.values[: len(trial.equation.problem.system.reacting)]
    allowed, sds = STRICT.of_range * np.ptp(amounts.mean(axis=2), axis=1), amounts.std(axis=2).max(axis=1)
    excess = np.max(allowed[sds > 0] / (IN_MEAN * sds[sds > 0]), initial=1)
    return math.ceil(min(math.sqrt(excess), _MOST_REFINEMENT))


def _rough(number: float) -> str:
    """The number to two digits, for a message."""
    return f"{float(f'{number:.2g}'):,.10g}"
