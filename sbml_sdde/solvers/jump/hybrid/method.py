"""The hybrid as a simulation method."""

import math
from dataclasses import dataclass

from ....dynamics.counts import count_molecules
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....dynamics.variation import drawn_time_scale
from ....network.dwelling import dwellings
from ....network.parts import Channel, RandomDelay
from ....support.errors import require_number, warn
from ...shared.contract import Method, Workers
from ...shared.trials import checkpoints
from ..exact import method as exact
from ..exact.method import CountingSampler
from .cost import HybridPlan
from .runner import HybridRunner, is_bulk
from .step_size import choose_coarseness


@dataclass(frozen=True)
class HybridOptions:
    dt: float | None = None
    """The longest leap."""

    def __post_init__(self) -> None:
        if self.dt is not None:
            require_number("dt", self.dt, positive=True)


class HybridSampler(CountingSampler):
    def __init__(
        self, problem: Problem, options: HybridOptions, workers: Workers, plan: HybridPlan | None
    ) -> None:
        counts, dt = count_molecules(problem), options.dt and float(options.dt)
        self.plan: HybridPlan = plan or choose_coarseness(problem, counts, workers)
        runner = HybridRunner(
            problem, counts, workers, self.plan.coarseness, checkpoints(problem), dt, is_final=True
        )
        super().__init__(
            problem,
            runner,
            min(self.plan.work + 10 * problem.span / (dt or problem.span), self.plan.exact_work + 1),
        )
        if problem.resumed and self.plan.leaps:
            _warn_of_reads_into_leaps(problem)
        self.effort = self.plan.may_err / self.plan.coarseness
        self.settings = {**self.settings, **({"dt": dt} if dt else {})}


def _warn_of_reads_into_leaps(problem: Problem) -> None:
    """Warns if an output of a resumed run reads the past within the earlier run's leaps.

    A leap stores only its prediction, and the earlier run could not know at which times this one would look back.
    """
    for name, formula in problem.outputs.items():
        for read in reads_of([formula]):
            if read.name in problem.system.reacting and not problem.system.varies(lag := read.args[0]):
                then = problem.times[1:] - problem.at_start(lag)
                if ((problem.origin < then) & (then < problem.start)).any():
                    warn(
                        f"The output '{name}' looks back to before time {problem.start:g}, where the hybrid knows "
                        f"'{read.name}' only as a mean over each leap. Cover the whole time in one run, or use "
                        'method="exact" throughout.'
                    )


def _takes_drawn_delay(problem: Problem, channel: Channel) -> bool:
    """Whether the hybrid can give each path its own delay for this channel.

    A path may stretch the table of its delay. But bins, and the times at which leaps end, are the same for all.
    """
    system = problem.system
    if drawn_time_scale(system, channel) is None or not exact.takes_drawn_delay(problem, channel):
        return False
    if isinstance(channel.delay, RandomDelay):
        return not is_bulk(problem.history.pending(channel, math.inf).completed[-1] * problem.system_size)
    return not any(one.removals and one.species == channel.dwell for one in dwellings(system.channels, ()))


HYBRID = Method(
    HybridSampler,
    HybridOptions,
    counts_molecules=True,
    resumes=("hybrid", "exact"),
    takes_drawn_delay=_takes_drawn_delay,
    quick_up_to=2_000,
)
