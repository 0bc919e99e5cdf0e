"""The mean-field equations solved for one problem."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...codegen.state import State
from ...dynamics.instant import once_settled, warn_unless_settled
from ...dynamics.problem import Problem
from ...dynamics.variation import warn_of_means
from ...network.expression import Expr
from ...network.numeric import Floats
from ...support.errors import ModelError, listing, require_number, warn
from ..shared.contract import Batch, Sampler, Workers
from .default_tolerances import DefaultTolerances, absolute_tolerances
from .integration import DdeRunner, Integration
from .outputs import outputs_of
from .setup import Setup
from .working_block import Tolerances

DEFAULT_RTOL = 1e-9
TIGHTEST_RTOL = 1e-13


@dataclass(frozen=True)
class Options:
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None
    atol_by_variable: Mapping[str, float] | None = None
    """Absolute tolerances by name, for a caller that scales them itself. `simulate` has no such keyword."""
    relative_outputs: bool = False
    """Whether small outputs must keep their relative accuracy, as when a caller takes logarithms or divides by them."""
    leniency: float = 1
    """How many times `rtol` the error may be that a formula of the model makes of a small amount's absolute error."""

    def __post_init__(self) -> None:
        if self.rtol is not None and not TIGHTEST_RTOL <= require_number("rtol", self.rtol) < 1:
            raise ModelError(f"rtol must be between 1e-13 and 1, not {self.rtol:g}.")
        for name, value in (("atol", self.atol), ("dt", self.dt)):
            if value is not None:
                require_number(name, value, positive=True)


class Solution(Sampler):
    """The deterministic sampler. It integrates as it is made, so sampling only reports the one path."""

    is_brief = True

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        options: Options,
        new_setup: Callable[[Problem, tuple[Expr, ...], float], Setup] = Setup,
    ) -> None:
        problem = once_settled(problem)
        rtol, system = float(options.rtol or DEFAULT_RTOL), problem.system
        atol = float(options.atol) if options.atol else options.atol_by_variable
        dt = options.dt and float(options.dt)
        warn_of_means(system, 'method="dde"')
        outputs = outputs_of(system, tuple(problem.outputs.values()))
        make_setup = partial(new_setup, problem, outputs.reads, rtol)
        key = problem.start, problem.end, problem.history.identity, outputs.reads, rtol, new_setup
        setup = make_setup() if problem.resumed else system.for_these_values(Setup, key, make_setup)

        def attempt(tolerances: Tolerances) -> Integration:
            self.runner = DdeRunner(
                problem, setup, outputs, workers, tolerances._replace(longest_step=dt) if dt else tolerances
            )
            return self.runner.integrate()

        if atol:
            run = attempt(_chosen_tolerances(setup, atol))
        else:
            run = DefaultTolerances(
                problem, setup, attempt, relative_outputs=options.relative_outputs, leniency=options.leniency
            ).solve()
        if (amounts := run.recorded[: len(system.reacting)]).size and amounts.item(amounts.argmin()) < 0:
            amounts[(amounts < 0) & (amounts > -run.slack[: len(amounts), None])] = 0
            given = run.slack / 10 if isinstance(atol, Mapping) else 100 * (atol or 0)
            _warn_of_negative_amounts(problem, amounts, 100 * rtol * run.peaks + given)
        if system.network.instant:
            warn_unless_settled(problem, run.recorded)
        self.run, self._outputs, self._at_start = run, outputs, setup.at_start
        draws_lots = len([event for event in system.events if event.priority]) > 1
        settings = {"rtol": rtol, "atol": atol, "dt": dt, "seed": problem.seed if draws_lots else None}
        self.settings = {name: value for name, value in settings.items() if value is not None}

    @property
    def values(self) -> Floats:
        """The outputs, by output and time."""
        return self.runner.batch(self.run).values[:, :, 0]

    def at_end(self) -> tuple[Floats, Floats]:
        """The variables, and the drift as the last step has evaluated it."""
        count = len(self.runner.problem.system.states)
        return self.run.recorded[:count, -1], self.run.slopes[:count]

    def sharp_and_blurred(self) -> Floats:
        """The `values`; and what they would be if each variable were off by a few times its absolute tolerance."""
        slack, sources, recorded = self.run.slack, self._outputs.sources, self.run.recorded
        both = np.concatenate(
            [recorded, recorded + (slack[sources] * _uneven_shares(len(sources)))[:, None]], axis=1
        )
        found = self._outputs.report(
            np.concatenate([self.run.times] * 2), both, lambda: slack, self._at_start
        )
        return found.reshape(len(found), 2, -1).swapaxes(0, 1)

    def sample(self, first: int, count: int) -> Batch:
        return self.runner.batch(self.run)

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        return self.runner.batch(self.run), self.runner.handed_over(self.run)


@cache
def _uneven_shares(count: int) -> Floats:
    """Shares of the slack that differ from row to row, so that they cancel in no difference or quotient."""
    return np.asarray(0.01 * (1 + np.arange(count) * (math.sqrt(5) - 1) / 2 % 1))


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
