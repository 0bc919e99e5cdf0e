"""Which reactions the hybrid averages, and for which part of the run.

A pilot runs with all candidates averaged. Bindings that would be too far off on its states are given up, the worst
first. One that is fast for only a part of the run is averaged there alone, if following it throughout would be dear.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....dynamics.counts import Counts, with_averaged
from ....dynamics.events import trigger_times
from ....dynamics.problem import Problem
from ....network.expression import TIME, Expr, symbol
from ....network.fast import Binding, Pair, bindings_in, reactions_of, subnetworks
from ....network.forcing import Forcing
from ....network.numeric import Floats
from ....support.errors import SimulationError, listing, warn
from ...shared.contract import TRIAL_SEED, Workers
from ...shared.in_parts import first_part
from ..hybrid.cost import Averaging, HybridPlan, pilot
from ..hybrid.runner import HybridRunner
from .candidates import fast_pairs, require_marked_among, why_not_averaged
from .errors import Errors, judge

_SURELY_FAST, _PERHAPS_FAST = 2000, 2
"""How often a pair must seem to relax in the run to be a candidate: at first, and if paths are dear without it."""
_DEAR = 2e5
"""The cost of a path, in jumps, above which pairs that may become fast are tried too."""
_WORTH_EXPLAINING = 2e7
"""If a path costs more, the user is told why a fast reaction is followed."""
_WORTH_A_CUT = 5e5
"""What a binding must cost in a path for the run to be cut into parts with and without it."""
_MOST_CUTS = 60
"""A binding that turns from fast to slow and back more often than this is followed throughout."""
_HOPELESS = 1e9
"""A binding that is too slow in some paths, or too often, is still averaged if it costs more. The run warns."""
_PER_RELAXATION = 40
"""What the leaps cost that follow an abundant binding for its time of relaxation."""
_PATHS, _FEWEST_PATHS, _PILOT_WORK = 64, 8, 4e6
"""The paths on which errors are judged: at most, at least, and what they may cost together."""
_EVEN_TIMES, _MOST_SWITCHES = 64, 64
"""Errors are judged at so many even times and outputs, and around so many switches."""
_TO_SETTLE, _TO_FORGET = 8, 3
"""The relaxation times that must pass before an output: since the start or a switch, and since the last output."""
_JUST_AFTER = 1e-9
"""The share of the run by which the states after a switch come later than it."""


def first_plan(problem: Problem, counts: Counts, workers: Workers) -> HybridPlan:
    """The reactions to average, with what a pilot finds of a path then. The length of leaps is yet to be checked."""
    tried = fast_pairs(problem, counts, _SURELY_FAST)
    plan = _plan_for(problem, counts, workers, tried)
    if plan.work > _DEAR and {*(more := fast_pairs(problem, counts, _PERHAPS_FAST))} - {*tried}:
        plan = min(plan, _plan_for(problem, counts, workers, more), key=lambda one: one.work)
    if plan.until == math.inf:
        require_marked_among(problem, counts, plan.averaging.pairs)
    if plan.work > _WORTH_EXPLAINING and (why := why_not_averaged(problem, counts, plan.averaging.pairs)):
        warn(why)
    return plan


class _Times(NamedTuple):
    """The times at which errors are judged."""

    times: Floats
    needed: Floats
    """By time, how fast a binding must relax for the outputs around then."""
    switches: Floats

    @staticmethod
    def of(problem: Problem) -> "_Times":
        system, start, end, span = problem.system, problem.start, problem.end, problem.span
        inputs = Forcing.of(system, [one.rate for one in system.channels], problem.at_start, start, end)
        switches = np.unique(np.concatenate([[start], inputs.switches, *trigger_times(problem)]))
        outputs = problem.times[problem.times > start]
        # An output shows the state from just before it, even if a switch or a corner comes at that very time.
        since_switch = outputs - switches[(switches.searchsorted(outputs - 1e-12 * span) - 1).clip(0)]
        needed = np.maximum(_TO_SETTLE / since_switch, _TO_FORGET / np.diff(outputs, prepend=start))
        some = switches[switches < end][:: -(-len(switches) // _MOST_SWITCHES)]
        hurried = np.argsort(-needed)[: min(_MOST_SWITCHES, int((needed > 2 * needed.min()).sum()))]
        after_hurried = (outputs[hurried] + 3 * since_switch[hurried]).clip(max=end)
        even = np.linspace(start, end, _EVEN_TIMES + 1)[1:]
        times = np.unique(
            np.concatenate(
                [
                    even,
                    outputs[:: -(-len(outputs) // _EVEN_TIMES)] - _JUST_AFTER * span,
                    some[1:],
                    some + _JUST_AFTER * span,
                    outputs[hurried],
                    after_hurried,
                ]
            ).clip(max=end)
        )
        # At the very time of a switch the state is still the old one, so it is judged by the old rates.
        times = np.unique(np.where(_is_near(times, switches, span), times - _JUST_AFTER * span, times))
        # Each time answers for the outputs since the time before it, and at least for the typical one.
        by_time = np.full(len(times), needed.min())
        np.maximum.at(
            by_time, times.searchsorted(outputs - 2 * _JUST_AFTER * span).clip(max=len(times) - 1), needed
        )
        # So does a time between a switch and the first output after it, since the binding settles then.
        following = outputs.searchsorted(times).clip(max=len(outputs) - 1)
        is_settling = times > outputs[following] - since_switch[following]
        settling = np.where(is_settling, _TO_SETTLE / since_switch[following], 0)
        return _Times(times, np.maximum(by_time, settling), switches)

    def first(self, count: int) -> "_Times":
        return _Times(self.times[:count], self.needed[:count], self.switches)

    def cut(self, is_bad: NDArray[np.bool_], span: float) -> float:
        """Where a binding first turns from good to bad, or back: a time at which it is good.

        That is infinity if it turns too often.
        """
        if np.diff(is_bad).sum() > _MOST_CUTS:
            return math.inf
        after = int(np.flatnonzero(is_bad != is_bad[0])[0])
        switch = self.switches[self.switches.searchsorted(self.times[after], "right") - 1]
        if self.times[after] - switch <= 2 * _JUST_AFTER * span or (
            is_bad[after] and switch > self.times[after - 1]
        ):
            return float(switch)
        return float(self.times[after - 1 if is_bad[after] else after])


def _is_near(times: Floats, switches: Floats, span: float) -> NDArray[np.bool_]:
    return switches.searchsorted(times - 1e-12 * span) < switches.searchsorted(times + 1e-12 * span)


def _plan_for(problem: Problem, counts: Counts, workers: Workers, pairs: Sequence[Pair]) -> HybridPlan:
    """The plan that averages as many of the pairs as it rightly can."""
    if not subnetworks(problem.system.channels, pairs):
        return pilot(problem, counts, workers)
    try:
        plan = pilot(problem, counts, workers, averaging=Averaging(tuple(pairs)))
        states = _pilot_states(problem, workers, plan, (grid := _Times.of(problem)).times)
    except SimulationError:  # If the fault is the model's own, the run without averaging reports it.
        return pilot(problem, counts, workers)
    grid, kept = grid.first(len(states[TIME])), [*pairs]
    # The same states serve to judge fewer bindings, which spares compiling a kernel for each.
    while len(grid.times) and (fast := subnetworks(problem.system.channels, kept)):
        errors = judge(problem, counts, fast, states, grid.needed)
        costs = np.minimum(errors.firings, _PER_RELAXATION * errors.speeds) * np.diff(
            grid.times, prepend=problem.start
        )
        worst = int(errors.worst.max(axis=1).argmax())
        binding, is_bad, cost = bindings_in(fast)[worst], errors.worst[worst] > 1, costs[worst]
        if not is_bad.any():
            if costs.sum() < plan.work:
                break
            if len(kept) < len(pairs):
                return _plan_for(problem, counts, workers, kept)
            return plan._replace(averaging=Averaging(tuple(pairs), _slowest_allowed(errors)))
        others = [pair for pair in kept if pair not in binding.pairs]
        # A cut keeps a margin, since the pilots of the parts will not find quite the same errors.
        is_doubtful = errors.worst[worst] > 0.5
        is_worth_a_cut = cost[~is_doubtful].sum() > _WORTH_A_CUT + cost[is_doubtful].sum()
        if is_worth_a_cut and problem.start < (cut := grid.cut(is_doubtful, problem.span)) < problem.end:
            first = _plan_for(first_part(problem, cut), counts, workers, others if is_doubtful[0] else kept)
            return first._replace(until=min(first.until, cut))
        if cost.sum() > _HOPELESS and (errors.slowest[worst] < grid.needed).any():
            _warn_of_slow_paths(binding, grid.times[is_bad][0])
            return pilot(problem, counts, workers, averaging=Averaging(tuple(kept)))
        kept = others
    return pilot(problem, counts, workers)


def _slowest_allowed(errors: Errors) -> tuple[float, ...]:
    """By binding, a speed at which it is sure to be too slow. Errors are in proportion to one over the speed."""
    limits = (errors.slowest * np.maximum(errors.worst, 1e-300) / 2).min(axis=1)
    return tuple(np.nan_to_num(limits, posinf=0).tolist())


def _pilot_states(problem: Problem, workers: Workers, plan: HybridPlan, times: Floats) -> dict[Expr, Floats]:
    """The time and the variables of some paths, in molecules and by time and path. Very dear paths end early."""
    variables = {name: symbol(name) for name in problem.system.states}
    probe, counts = with_averaged(
        replace(problem, times=times, outputs=variables, seed=TRIAL_SEED), plan.averaging.pairs
    )
    runner = HybridRunner(probe, counts, workers, 1, times)
    paths = int(np.clip(_PILOT_WORK / plan.work, _FEWEST_PATHS, _PATHS))
    outcome = runner.run_on_workers(range(paths), int(_PILOT_WORK))
    values = probe.report(runner.leaves, outcome.values)
    if outcome.covered < 1:
        values = values[:, times < problem.start + outcome.covered * problem.span, :1]
    values[: len(problem.system.reacting)] = np.rint(
        values[: len(problem.system.reacting)] * problem.system_size
    )
    clock = np.broadcast_to(times[: values.shape[1], None], values.shape[1:])
    return {TIME: clock, **dict(zip(variables.values(), values, strict=True))}


def _warn_of_slow_paths(binding: Binding, time: float) -> None:
    warn(
        f"From about time {time:.4g} on, {listing(reactions_of([binding]))} are slow in some paths or at many times, "
        "and otherwise too fast to follow. They are averaged throughout, so the result may be far off. Lower their "
        "fast rates until they can be followed, keeping their ratio."
    )
