"""The SDDE as a simulation method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dynamics.problem import Problem
from ...network.numeric import Floats
from ...network.parts import Channel, RandomDelay
from ...support.errors import SimulationError, doubts_so_far
from ..shared.contract import BATCH_MULTIPLE, Batch, Method, Tally, Workers
from ..shared.driver import KernelSampler
from .equation import WIDE_LANES, Equation
from .integrator import Integrator
from .options import Options
from .tuning.audit import warn_unless_audit_passes
from .tuning.doubts import (
    FewMolecules,
    require_reachable_triggers,
    warn_of_last_molecules,
    warn_of_overdrafts,
)
from .tuning.fast_noise import FastNoise
from .tuning.scheme_choice import choose_integrator
from .tuning.step_size import TrialCallback
from .tuning.trial import Trial
from .tuning.zeros import often_runs_out, steps_to_fill, warn_of_zeros

_BATCH_BYTES = 2**21
"""The most memory that the recorded values of one batch of paths should take."""
_BATCH_WORK = 2e7
"""The most work for one batch. Work is counted in paths times steps times `Equation.size`."""
_PREVIEW_WORK = 4e8
"""The most work for a preview: the first paths of a long run, which are run ahead to warn early."""
_PREVIEW_PATHS = 2048
"""The most paths in a preview."""
_WORTH_A_PREVIEW = 2e9
"""The work of a whole run above which it gets a preview."""


class SddePlan(NamedTuple):
    """What the trials have decided. A sampler that is given the plan need not repeat them."""

    steps: int
    few: list[str]
    """The species that were found to have too few molecules."""
    filled: Floats
    """By species, the step up to which running out only means that it has not filled up yet."""
    scheme: str


def _plan(integrator: Integrator, trial: Trial | None, few: list[str]) -> SddePlan:
    """The plan for the chosen integrator. Also warns of what the trial has found."""
    problem, steps = integrator.equation.problem, integrator.steps
    if trial:
        warn_of_overdrafts(problem, trial)
        warn_of_last_molecules(problem, trial, few)
        if trial.equation.program.is_implicit:
            (fast := FastNoise(trial)).warn_of_delays()
            fast.warn_of_oscillations()
    return SddePlan(
        steps, few, steps_to_fill(problem, trial, steps), integrator.equation.options.scheme or "explicit"
    )


class SddeSampler(KernelSampler):
    """Chooses the scheme and the step, unless a plan gives them, and then samples batches of paths."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        workers: Workers,
        plan: SddePlan | None,
        on_trial: TrialCallback = lambda trial: None,
    ) -> None:
        problem.require_stochastic_meaning()
        require_reachable_triggers(problem.system)
        options = replace(options, scheme=plan.scheme) if plan else options
        equation, trial = Equation.of(problem, options, workers), None
        earlier_doubts, few = doubts_so_far(), FewMolecules(problem)

        def show(trial: Trial | None) -> None:
            on_trial(trial)
            few.look_at(trial)

        if plan:
            self._integrator = Integrator(equation, plan.steps)
        else:
            try:
                self._integrator, trial = choose_integrator(equation, show)
            except SimulationError as error:
                raise few.blaming_units(error) from None
        self.plan: SddePlan = plan or _plan(self._integrator, trial, few.species)
        # An audit is slow, and adds nothing where a warning has been given or soon will be.
        is_trusted = options.dt is None and doubts_so_far() == earlier_doubts
        if trial and is_trusted and not often_runs_out(trial, self.plan.filled, self.plan.steps):
            warn_unless_audit_passes(self._integrator, trial)
        equation = self._integrator.equation
        self._problem = problem
        self.runner, self._integrator.filled = self._integrator, self.plan.filled
        # The trial of a given `dt` has already run the first paths, so they can be reused. The exception is a
        # run with events or rungs, whose paths the trial's extra stops could change.
        is_reusable = options.dt is not None and not (equation.program.events or equation.program.is_implicit)
        self._trial = trial if is_reusable else None

        per_path = 8 * len(problem.times) * max(len(self._integrator.leaves), len(problem.outputs))
        work = self.plan.steps * equation.size
        self._multiple = multiple = WIDE_LANES if equation.is_wide else BATCH_MULTIPLE
        self.batch = multiple * max(1, int(min(_BATCH_BYTES / per_path, _BATCH_WORK / work) / multiple))
        self.effort = work
        self.is_brief = self._integrator.is_brief(max(problem.paths, BATCH_MULTIPLE))
        self.settings = {
            "seed": problem.seed,
            "system_size": problem.system_size,
            "noise": options.noise,
            "form": options.form,
            "scheme": self.plan.scheme,
            "theta": float(options.theta),
            "dt": self._integrator.step,
        }
        if not plan and not self.plan.few and work * problem.paths > _WORTH_A_PREVIEW:
            self._preview(workers, int(min(_PREVIEW_WORK / work, _PREVIEW_PATHS, problem.paths / 8)))

    def _preview(self, workers: Workers, paths: int) -> None:
        """Runs the first paths ahead of a long run, to warn early of species that run out."""
        count = self._multiple
        if firsts := range(0, paths - count + 1, count):
            tally = np.sum([*workers.map(lambda first: self.sample(first, count).tally, firsts)], axis=0)
            self.plan.few.extend(
                warn_of_zeros(self._problem.system, self._shares(tally, count * len(firsts)))
            )

    def sample(self, first: int, count: int) -> Batch:
        leaves, times = self._integrator.leaves, self._problem.times
        tried = self._trial.first_paths(leaves, times, count) if self._trial and not first else None
        return self._integrator.batch_of(tried, times) if tried else super().sample(first, count)

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        shares = self._shares(tally, paths)
        warn_of_zeros(
            self._problem.system, {name: share for name, share in shares.items() if name not in self.plan.few}
        )
        return shares

    def _shares(self, tally: Tally, paths: int) -> dict[str, float]:
        """By species, the share of the paths that ran out of it."""
        return dict(zip(self._problem.system.reacting, (tally / paths).tolist(), strict=True))


def _takes_drawn_delay(problem: Problem, channel: Channel) -> bool:
    """Whether one kernel can run paths that differ in this channel's delay.

    A fixed delay can differ, since each lane queues at its own distance. A random delay or a dwell time
    cannot, since all lanes share its tables.
    """
    return not (channel.dwell or isinstance(channel.delay, RandomDelay)) and problem.delay(channel).mean > 0


SDDE = Method(
    SddeSampler, Options, resumes=("sdde",), takes_drawn_delay=_takes_drawn_delay, quick_up_to=20_000
)
