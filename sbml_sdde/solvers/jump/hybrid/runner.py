"""The hybrid kernel, bound to a run's values and to one coarseness."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Buffer
from ....codegen.state import State
from ....dynamics.counts import Counts, Firing, under_way
from ....dynamics.events import BREAKPOINTS
from ....dynamics.past import reads_of, with_past
from ....dynamics.pending import NOTHING, PendingCompletions
from ....dynamics.problem import Problem
from ....network.delays import Fixed, Shifted, Uniform
from ....network.expression import Expr, containing
from ....network.forcing import Forcing
from ....network.numeric import Floats
from ...shared.contract import Workers
from ..core.path_memory import StateFormat
from ..core.program import JumpProgram
from ..core.runner import JumpRunner
from .delay_line import BINS, HISTORY_LEFT, PACKETS_BEGIN
from .delay_tables import line_tables
from .kernel import LONGEST_LEAPS, STOPS, HybridLoop
from .leap import LEAPS, STEPS_SAVED
from .leap_length import LENGTHS_TRIED, TRIAL_FACTOR
from .partition import COARSENESS
from .program import HybridProgram
from .watch_list import watch_list

_FEWEST_LEAPS = 32
"""No leap is longer than the run divided by this, at a coarseness of 1."""
_MOST_QUEUED = 100
"""A history with more completions than this waits in the delay line."""


class _HybridFormat(StateFormat):
    """Converts between the hybrid's `PathMemory` and a `State`. It can also take over the exact solver's states."""

    method, by_line = "hybrid", (*StateFormat.by_line, PACKETS_BEGIN, HISTORY_LEFT)

    def _ring_names(self, lagged_copies: Sequence[Hashable]) -> tuple[Hashable, ...]:
        def named(kind: str) -> list[Hashable]:
            return [(kind, one.channel.label) for one in self._lines]

        return *named("queue"), *named("from packets"), *lagged_copies, *named("packets"), *named("cohorts")

    def _can_go_on(self, state: State) -> bool:
        return False  # Each run has bins of its own.

    def handed_over(self, state: State) -> State:
        """Leaves out the bins of random delays, which end with the run and so are empty by now."""
        spent = {("packets", one.channel.label) for one in self._lines if not isinstance(one.delay, Fixed)}
        by_path = {key: lists for key, lists in state.by_path.items() if key not in spent}
        return super().handed_over(replace(state, by_path=by_path))


class HybridRunner(JumpRunner):
    """Runs paths of the hybrid at one coarseness."""

    _loop, _format = HybridLoop, _HybridFormat
    program: HybridProgram

    def __init__(
        self,
        problem: Problem,
        counts: Counts,
        workers: Workers,
        coarseness: float,
        checked: Floats,
        dt: float | None = None,
        *,
        is_final: bool = False,
        slowest: Sequence[float] = (),
    ) -> None:
        """`checked` has the times at which trials report.

        A leap ends at each of those times. So leaps are capped at a share of the gap between two of them, or a trial
        and its coarser twin would be cut to the same leaps, and hide the error.
        """
        self._histories = [(one, under_way(problem, one)) for one in counts.firings if one.delay]
        super().__init__(problem, counts, workers, slowest, is_final=is_final)
        forcing = _forcing(problem)
        lines = [
            (one, pending if is_bulk(pending.completed[-1]) else NOTHING) for one, pending in self._histories
        ]
        marks = np.append(problem.start, checked)
        switches = [self._arguments[BREAKPOINTS], forcing.switches]
        switches += [*_first_exits(problem, counts, np.concatenate(switches)), *_read_times(problem)]
        stops = np.unique(np.concatenate([marks, *switches]))
        gaps = np.diff(marks)[(marks.searchsorted(stops) - 1).clip(0, len(checked) - 1)]
        longest = np.minimum(gaps / TRIAL_FACTOR, problem.span / forcing.resolving_steps(_FEWEST_LEAPS))
        self._arguments |= {
            COARSENESS: coarseness,
            STOPS: stops,
            LONGEST_LEAPS: np.minimum(coarseness * longest, dt or math.inf),
        }
        self._arguments |= line_tables(
            problem,
            lines,
            coarseness,
            is_watched=bool(self.program.watch_list.formulas()),
            has_outputs_within_bins=is_final and not problem.is_even,
        )

    def _plan_program(self, counts: Counts) -> tuple[JumpProgram, Callable[[Expr], Expr]]:
        """The pilots, the trials and the run itself share one program, which takes long to plan for a large model."""
        problem, plan_exact = self.problem, super()._plan_program
        reading_past = tuple(filter(containing(lambda node: node.op == "past"), problem.outputs.values()))

        def plan() -> tuple[JumpProgram, Callable[[Expr], Expr]]:
            program, counted = plan_exact(counts)
            # `counted` itself would keep the problem alive, and with it the paths that the problem resumes.
            leaves = {leaf: counted(leaf) for leaf in (*problem.system.variables, *reads_of(reading_past))}
            return HybridProgram.of(program, counts, watch_list(problem, counted)), leaves.__getitem__

        key = problem.origin, problem.start, problem.end, problem.system_size, reading_past
        return problem.system.for_these_values(HybridProgram, key, plan)

    def _queues(self, counts: Counts) -> list[tuple[Firing, PendingCompletions]]:
        own = [
            (one, NOTHING if is_bulk(pending.completed[-1]) or self.problem.resumed else pending)
            for one, pending in self._histories
        ]
        return own + [(one, NOTHING) for one, _ in own]

    def _new_tallies(self) -> dict[Buffer, NDArray[Any]]:
        counts = {count: np.zeros(1, np.int64) for count in (LEAPS, LENGTHS_TRIED, BINS)}
        return super()._new_tallies() | counts | {STEPS_SAVED: np.zeros(1)}


def is_bulk(completions: float) -> bool:
    """Whether a history of so many completions waits in packets, and not one by one in a queue."""
    return bool(completions > _MOST_QUEUED)


def _forcing(problem: Problem) -> Forcing:
    """What changes the channels' rates with time alone."""
    system, start, end = problem.system, problem.start, problem.end
    rates = (with_past(system, channel.rate) for channel in system.unaveraged)
    return system.for_these_values(
        _forcing,
        (problem.origin, start, end),
        lambda: Forcing.of(system, rates, problem.at_start, start, end),
    )


def _first_exits(problem: Problem, counts: Counts, switches: Floats) -> list[Floats]:
    """When molecules begin to leave a stage in which others are removed, after the start or a switch.

    Leaps must end there. A leap takes the molecules that leave to be at risk for half of it, which is wrong if they
    only begin to leave within it.
    """
    delays = (
        counts.firings[stage.channel].delay
        for one in counts.dwellings
        if one.removals
        for stage in one.stages
    )
    onsets = {delay.onset(problem.span) for delay in delays if isinstance(delay, Fixed | Shifted | Uniform)}
    return [np.append([problem.origin, problem.start], switches) + onset for onset in onsets]


def _read_times(problem: Problem) -> list[Floats]:
    """The times just before and after each moment that an output looks back to with a fixed lag.

    Leaps must end there, because during a leap the stored past holds only predictions.
    """
    lags = {read.args[0] for read in reads_of(problem.outputs.values())}
    fixed = [problem.at_start(lag) for lag in lags if not problem.system.varies(lag)]
    return [problem.times - lag + side * problem.span for lag in fixed for side in (-1e-10, 1e-10)]
