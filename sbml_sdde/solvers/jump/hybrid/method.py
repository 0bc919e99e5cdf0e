"""The hybrid as a simulation method."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ....dynamics.counts import Counts, count_molecules, with_averaged
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....dynamics.variation import drawn_time_scale
from ....network.dwelling import dwellings
from ....network.fast import Pair, bindings_in, reactions_of, subnetworks
from ....network.parts import Channel, RandomDelay
from ....network.system import System
from ....support.errors import listing, require_number, warn
from ...shared.contract import Method, Sampler, Workers
from ...shared.in_parts import SamplerInParts
from ...shared.trials import checkpoints
from ..averaging.choice import first_plan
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


def prepare(problem: Problem, options: HybridOptions, workers: Workers, plan: HybridPlan | None) -> Sampler:
    counts = count_molecules(problem)
    plan = plan or choose_coarseness(problem, workers, first_plan(problem, counts, workers))
    if plan.until >= problem.end:
        if plan.averaging.pairs:
            problem, counts = with_averaged(problem, plan.averaging.pairs)
        return HybridSampler(problem, counts, options, workers, plan)
    first = plan._replace(until=math.inf, rest=None)
    parts = SamplerInParts(
        problem, plan.until, lambda part, own: prepare(part, options, workers, own), first, plan.rest
    )
    parts.plan = plan._replace(rest=parts.second.plan)
    parts.reason = _reason_for(problem, parts.plan)
    return parts


def _reason_for(problem: Problem, plan: HybridPlan) -> str:
    """What a run in several parts averages."""
    parts = [plan]
    while parts[-1].rest:
        parts.append(parts[-1].rest)
    if len(parts) > 2:
        return f"{_averaged_in_words(problem.system, [one.averaging.pairs for one in parts])} while they are fast"
    before, after = (_averaged_in_words(problem.system, [one.averaging.pairs]) for one in parts)
    return f"{before} up to time {plan.until:g}, and then {after}"


def _averaged_in_words(system: System, choices: Iterable[tuple[Pair, ...]]) -> str:
    averaged = {
        name for pairs in choices for name in reactions_of(bindings_in(subnetworks(system.unaveraged, pairs)))
    }
    names = [name for name in system.network.reactions if name in averaged]
    return f"the fast reactions {listing(names, len(names))} are averaged" if names else "nothing is averaged"


class HybridSampler(CountingSampler):
    def __init__(
        self, problem: Problem, counts: Counts, options: HybridOptions, workers: Workers, plan: HybridPlan
    ) -> None:
        self.plan, dt = plan, options.dt and float(options.dt)
        runner = HybridRunner(
            problem,
            counts,
            workers,
            plan.coarseness,
            checkpoints(problem),
            dt,
            is_final=True,
            slowest=plan.averaging.slowest,
        )
        super().__init__(
            problem, runner, min(plan.work + 10 * problem.span / (dt or problem.span), plan.exact_work + 1)
        )
        if problem.resumed and plan.leaps:
            _warn_of_reads_into_leaps(problem)
        self.reason = _averaged_in_words(problem.system, [plan.averaging.pairs]) * bool(plan.averaging.pairs)
        # A plan that averages more is the less careful one, whatever its leaps.
        self.effort = plan.may_err / plan.coarseness - 1e4 * len(plan.averaging.pairs)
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
    prepare,
    HybridOptions,
    counts_molecules=True,
    resumes=("hybrid", "exact"),
    takes_drawn_delay=_takes_drawn_delay,
    quick_up_to=2_000,
)
