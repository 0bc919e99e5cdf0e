"""The hybrid as a simulation method."""

from dataclasses import dataclass

from ....dynamics.counts import count_molecules
from ....dynamics.problem import Problem
from ....support.errors import require_number
from ...shared.contract import Method, Workers
from ...shared.trials import checkpoints
from ..exact.method import CountingSampler
from .cost import Plan
from .runner import HybridRunner
from .step_size import choose_coarseness


@dataclass(frozen=True)
class Options:
    dt: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            require_number("dt", self.dt, positive=True)


class HybridSampler(CountingSampler):
    def __init__(self, problem: Problem, options: Options, workers: Workers, plan: Plan | None) -> None:
        counts, dt = count_molecules(problem), options.dt and float(options.dt)
        self.plan: Plan = plan or choose_coarseness(problem, counts, workers)
        runner = HybridRunner(problem, counts, workers, self.plan.coarseness, checkpoints(problem), dt)
        super().__init__(
            problem,
            runner,
            min(self.plan.work + 10 * problem.span / (dt or problem.span), self.plan.exact_work + 1),
        )
        self.effort = self.plan.may_err / self.plan.coarseness
        self.settings = {**self.settings, **({"dt": dt} if dt else {})}


HYBRID = Method(HybridSampler, Options, counts_molecules=True, quick_up_to=2_000)
