"""The exact solver as a simulation method."""

import math

import numpy as np

from ....dynamics.counts import Counts, count_molecules, with_averaged
from ....dynamics.problem import Problem
from ....dynamics.variation import drawn_time_scale
from ....network.delays import Fixed
from ....network.fast import bindings_in, reactions_of
from ....network.parts import Channel, RandomDelay
from ....support.errors import listing, warn
from ...shared.contract import Method, NoOptions, Tally, Workers
from ...shared.driver import KernelSampler
from ..averaging.candidates import marked_pairs
from ..core.kernel import MOST_STEPS
from ..core.runner import JumpRunner
from ..lanes.memory import LANES, WIDTH
from .runner import ExactRunner

_BATCH_BYTES = 2**21
"""About the most memory that the results of one batch of paths may take."""
_BATCH_STEPS = 1e6
"""About the most steps that the paths of one batch may take together."""
_BYTES_FOR_LANES = 16
"""To fill the lanes, a batch may take so many times `_BATCH_BYTES`."""
_MOST_BATCH_STEPS = 2**26
"""A batch of very long paths fills only one vector, so that an executor still gets many tasks."""
_RARELY = 0.005
"""Averaged reactions may be too slow at this share of all outputs without a warning."""
_PILOT_STEPS = 2**17
"""The steps for which a pilot follows one path, to estimate what a whole path takes."""


def steps_per_path(problem: Problem, counts: Counts, workers: Workers) -> float:
    """About how many firings and completions a path takes. Raises for a path that the exact solver would give up."""
    runner, budget, earlier = JumpRunner(problem, counts, workers), _PILOT_STEPS, 0.0
    # A pace that rises or seems hopeless may yet be a brief burst, so the path is followed further.
    while (steps := _pilot(runner, workers, budget)) > budget and steps > min(2 * earlier, MOST_STEPS):
        budget, earlier = 16 * budget, steps
    return steps


def _pilot(runner: JumpRunner, workers: Workers, budget: int) -> float:
    return next(workers.map(lambda first: runner.run(first, 1, budget), [0])).steps


class CountingSampler(KernelSampler):
    """What the samplers of the exact solver and the hybrid share: the size of a batch, and the warnings.

    A path takes about as long as `steps` firings.
    """

    def __init__(self, problem: Problem, runner: JumpRunner, steps: float) -> None:
        self._problem, self.runner = problem, runner
        self._fitting = _BATCH_BYTES / (
            8 * len(problem.times) * max(len(runner.leaves), len(problem.outputs))
        )
        self.batch = max(1, int(min(self._fitting, _BATCH_STEPS / steps)))
        self.settings = {"seed": problem.seed, "system_size": problem.system_size}

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        system = self._problem.system
        backwards, rounded, (unsettled,), too_slow = np.split(
            tally, np.cumsum([len(system.channels), len(system.reacting), 1])
        )
        channels = [one for one, count in zip(system.channels, backwards, strict=True) if count]
        if names := dict.fromkeys(one.reaction for one in channels if not one.unsplit):
            warn(
                f"The rate of {listing(names)} went negative, so the reaction ran backwards. If it should stop "
                "instead, bound the rate with max(0, ...)."
            )
        if species := [name for name, count in zip(system.reacting, rounded, strict=True) if count]:
            warn(
                f"An event set {listing(species)} to a fraction of a molecule, which was rounded up or down at "
                "random. To choose the rounding, use floor() in the assignment, or raise system_size."
            )
        shares = too_slow / (paths * len(self._problem.times))
        slow = [one for one, share in zip(bindings_in(system.fast), shares, strict=True) if share > _RARELY]
        if slow:
            warn(
                f"The reactions {listing(reactions_of(slow))} were averaged as fast, but at {shares.max():.0%} of the "
                'outputs they were too slow for that. Check the result with method="exact" or `compare`.'
            )
        elif unsettled > _RARELY * paths:
            warn(
                f"In some paths an output comes before the fast reactions have settled after an event, among "
                f"{listing(reactions_of(bindings_in(system.fast)))}. It shows their equilibrium all the same. "
                "Report a little later."
            )
        return {}


class ExactSampler(CountingSampler):
    def __init__(self, problem: Problem, options: NoOptions, workers: Workers, plan: float | None) -> None:
        counts = count_molecules(problem)
        # Only reactions that SBML marks as infinitely fast are averaged here, which for them is exact.
        if pairs := marked_pairs(problem, counts):
            problem, counts = with_averaged(problem, pairs)
        runner = ExactRunner(problem, counts, workers)
        # The steps of a path only decide the size of a batch, which a single path does not need.
        self.plan = plan or (_pilot(runner, workers, _PILOT_STEPS) if problem.paths > 1 else _PILOT_STEPS)
        super().__init__(problem, runner, self.plan)
        # The pilot's path may have died out early, so even paths that seem short are shared out.
        self.least_piece = min(math.ceil(_PILOT_STEPS / self.plan), 2 * LANES)
        if runner.program.suits_lanes:
            work = self.plan * runner.program.share_in_lanes
            wanted = max(min(self._fitting, _BATCH_STEPS / work) // LANES, 1) * LANES
            most = min(_BYTES_FOR_LANES * self._fitting, max(_MOST_BATCH_STEPS / self.plan, WIDTH))
            self.batch = max(1, int(min(wanted, most)))


def takes_drawn_delay(problem: Problem, channel: Channel) -> bool:
    """Whether the kernel can give each path its own delay for this channel.

    The delay is part of a path's state. But all paths share one table of the history, which each can only scale and
    stretch in time.
    """
    history, system = problem.history, problem.system
    if isinstance(typical := problem.delay(channel), Fixed) and (
        isinstance(channel.delay, RandomDelay) or not typical.value
    ):
        return False
    if problem.resumed or not (history.typical_size(channel) or system.is_random(history.size(channel))):
        return True
    return drawn_time_scale(system, channel) is not None


EXACT = Method(ExactSampler, counts_molecules=True, resumes=("exact",), takes_drawn_delay=takes_drawn_delay)
