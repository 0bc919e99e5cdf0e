"""The mean-field equations solved for one problem."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ...codegen.state import State
from ...dynamics.problem import Problem
from ...dynamics.variation import warn_of_means
from ...network.numeric import Floats
from ...support.errors import listing, warn
from ..shared.contract import Batch, Sampler, Workers
from .default_tolerances import DefaultTolerances, absolute_tolerances
from .integration import DdeRunner, Integration
from .outputs import outputs_of
from .setup import Setup
from .working_block import Tolerances

DEFAULT_RTOL = 1e-9

AbsoluteTolerance = float | Mapping[str, float] | None


class Solution(Sampler):
    """The deterministic sampler. It integrates as it is made, so sampling only reports the one path."""

    is_brief = True

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        rtol: float | None,
        atol: AbsoluteTolerance,
        dt: float | None,
        *,
        relative_outputs: bool,
    ) -> None:
        rtol, system = rtol or DEFAULT_RTOL, problem.system
        warn_of_means(system, 'method="dde"')
        outputs = outputs_of(system, tuple(problem.outputs.values()))
        make_setup = partial(Setup, problem, outputs.reads, rtol)
        key = problem.start, problem.end, problem.history.identity, outputs.reads, rtol
        setup = make_setup() if problem.resumed else system.for_these_values(Setup, key, make_setup)

        def attempt(tolerances: Tolerances) -> Integration:
            self.runner = DdeRunner(
                problem, setup, outputs, workers, tolerances._replace(longest_step=dt) if dt else tolerances
            )
            return self.runner.integrate()

        if atol:
            run = attempt(_chosen_tolerances(setup, atol))
        else:
            run = DefaultTolerances(problem, setup, attempt, relative_outputs=relative_outputs).solve()
        if (amounts := run.recorded[: len(system.reacting)]).size and amounts.item(amounts.argmin()) < 0:
            amounts[(amounts < 0) & (amounts > -run.slack[: len(amounts), None])] = 0
            given = run.slack / 10 if isinstance(atol, Mapping) else 100 * (atol or 0)
            _warn_of_negative_amounts(problem, amounts, 100 * rtol * run.peaks + given)
        self._run = run
        draws_lots = len([event for event in system.events if event.priority]) > 1
        options = {"rtol": rtol, "atol": atol, "dt": dt, "seed": problem.seed if draws_lots else None}
        self.settings = {name: value for name, value in options.items() if value is not None}

    def sample(self, first: int, count: int) -> Batch:
        return self.runner.batch(self._run)

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        return self.runner.batch(self._run), self.runner.handed_over(self._run)


def _chosen_tolerances(setup: Setup, atol: float | Mapping[str, float]) -> Tolerances:
    names = setup.equations.states
    if isinstance(atol, float):
        return Tolerances(np.full(len(names), atol), setup.rtol)
    return Tolerances(
        np.array([*map(atol.get, names, absolute_tolerances(setup.sizes, setup.rtol))]), setup.rtol
    )


def _warn_of_negative_amounts(problem: Problem, amounts: Floats, errors: Floats) -> None:
    negative = amounts < -errors[: len(amounts), None]
    if negative.any():
        names = [name for name, row in zip(problem.system.reacting, negative, strict=True) if row.any()]
        warn(
            f"The amount of {listing(names)} is negative, first at time {problem.times[negative.any(axis=0)][0]:g}. "
            "The equations allow that; stochastic methods hold amounts at zero, so they will differ."
        )
