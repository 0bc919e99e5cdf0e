"""How a problem's delays and lags are laid out on a grid of equal steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ....codegen.state import Record
from ....dynamics.pending import NOTHING, PendingCompletions
from ....dynamics.problem import Problem
from ....network.delays import DelayDistribution, Fixed
from ....network.parts import Channel
from ..kernel.program import SddeProgram
from . import distributed_tables, schedule
from .delay_line import SLOTS, DelayInSteps, line_arguments
from .dense_output import PAST, dense_output_arguments, plan_past
from .distributed_tables import DistributedPlan, distributed_arguments, plan_distributed
from .initial_pending import history_arguments
from .schedule import SchedulePlan, plan_schedule, schedule_arguments


class LinePlan(NamedTuple):
    """One delayed channel on the grid."""

    channel: Channel
    delay: DelayDistribution
    in_steps: DelayInSteps
    """The delay that the ring is laid out for.

    With a random delay or a dwell time, the ring holds only what was under way at the start.
    """
    replays: bool
    is_drawn: bool
    """Whether each path has a fixed delay of its own."""
    history: PendingCompletions
    convolution: DistributedPlan | None
    schedule: SchedulePlan | None


class DelayPlans:
    """The sizes and tables of all delay lines and stored pasts, for one number of steps."""

    def __init__(
        self,
        problem: Problem,
        program: SddeProgram,
        delayed: Mapping[int, tuple[Channel, DelayDistribution]],
        steps: int,
        *,
        refinement: int,
        always_scatters: bool,
    ) -> None:
        """`refinement` is how many steps this grid has for each of the coarsest one that shares its noise."""
        self.problem, self.program, self.steps, self.step = problem, program, steps, problem.span / steps
        self._dwellings = {stage.channel: one for one in program.dwellings for stage in one.stages}
        self.lines = {index: self._plan(index, *delayed[index], refinement) for index in program.delayed}
        self.past = plan_past(problem, program, steps)
        convolutions = [plan for index in program.convolved if (plan := self.lines[index].convolution)]
        schedules = [stage for index in program.stages if (stage := self.lines[index].schedule)]
        is_off_grid = any(one.is_drawn or 0 < one.in_steps.late < 1 for one in self.lines.values())
        normals = program.normals(scattered=always_scatters or is_off_grid)
        with_cohorts = normals + sum(plan.cohorts for plan in convolutions)
        self.pairs = (with_cohorts + sum(plan.normals for plan in schedules) + 1) // 2
        """How many pairs of normals each step draws."""
        self.is_on_grid = all(one.is_drawn or one.in_steps.late == 1 for one in self.lines.values())
        self.tables = {
            **distributed_arguments(convolutions, normals),
            **schedule_arguments(schedules, with_cohorts),
            **dense_output_arguments(self.past.values()),
        }
        self._sizes = {
            distributed_tables.MEMORY: sum(plan.vectors for plan in convolutions),
            schedule.MEMORY: sum(plan.vectors for plan in schedules),
            PAST: sum(plan.length for plan in self.past.values()),
        }

    def ring_lengths(self, drawn: Mapping[int, int]) -> dict[int, int]:
        """The length of each ring, by channel. `drawn` gives the lengths that depend on the paths at hand."""
        return {index: drawn.get(index, one.in_steps.length) for index, one in self.lines.items()}

    def sizes(self, lengths: Mapping[int, int]) -> dict[Record, int]:
        """The sizes in vectors of the records for the delays and the past."""
        return {SLOTS: sum(lengths.values()) + len(lengths), **self._sizes}

    def ring_arguments(self, lengths: Mapping[int, int]) -> dict[Any, Any]:
        lines = self.lines.values()
        drawn = [number for number, one in enumerate(lines) if one.is_drawn]
        histories = history_arguments([one.history for one in lines], [*lengths.values()], self.step, drawn)
        return line_arguments([(one.in_steps, one.replays) for one in lines], lengths.values()) | histories

    def _plan(self, index: int, channel: Channel, delay: DelayDistribution, refinement: int) -> LinePlan:
        problem, dwelling, replays = (
            self.problem,
            self._dwellings.get(index),
            channel.replays(self.program.noise),
        )
        if index in self.program.drawn_delays:
            # The ring of a drawn delay takes the whole history at the origin, so a resumed run adds none.
            history = NOTHING if problem.resumed else problem.history.pending(channel, math.inf)
            return LinePlan(channel, delay, DelayInSteps(1, 1, True), replays, True, history, None, None)
        history, convolution, stage = problem.pending(channel), None, None
        if index in self.program.convolved:
            convolution = plan_distributed(
                delay,
                self.step,
                problem.whole_span,
                scatters=replays,
                refinement=refinement,
                dwelling=dwelling,
            )
        if convolution or dwelling:
            reach = min(delay.value, problem.span) if isinstance(delay, Fixed) else history.edges[-1]
            length = max(1, math.ceil(reach / self.step * (1 - 1e-13)))
            in_steps = DelayInSteps(length, 1 - convolution.at_once if convolution else 1, instant=True)
        else:
            in_steps = DelayInSteps.of(delay.mean / self.step, self.steps)
        if dwelling:
            cohorts = convolution.cohorts if convolution and dwelling.is_thinned else 0
            stage = plan_schedule(
                delay, self.step, self.steps, history=in_steps.length, refinement=refinement, cohorts=cohorts
            )
        return LinePlan(channel, delay, in_steps, replays, False, history, convolution, stage)
