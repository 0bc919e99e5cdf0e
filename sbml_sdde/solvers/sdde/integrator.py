"""A compiled kernel, bound to a problem's values and to one number of steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.generator import SEEDS, in_blocks, path_seeds
from ...codegen.machine import Workspace, vectors
from ...codegen.values import LANES
from ...dynamics import faults
from ...dynamics.events import FEWEST_SLOTS, MOST_SLOTS, breakpoints, new_memory
from ...dynamics.faults import CANCELLED, FAILURE, Fault, new_failure
from ...dynamics.variation import Cells
from ...network.delays import Fixed
from ...network.expression import Expr
from ...network.numeric import Floats
from ...support.errors import SimulationError, require_memory
from .delays.delay_line import DelayInSteps, line_arguments
from .delays.dense_output import dense_output_arguments
from .delays.distributed_tables import DistributedPlan, distributed_arguments, plan_distributed
from .delays.initial_pending import history_arguments
from .delays.schedule import plan_schedule, schedule_arguments
from .equation import Equation
from .implicit.ladder import RUNGS
from .kernel import loop as kernel
from .kernel.clock import STOPS, clock_arguments, stop_table
from .kernel.commit import RAN_OUT
from .kernel.frame import NORMALS, PAIRS
from .kernel.loop import compile_kernel
from .kernel.scheme import THETA
from .kernel.split import NORMALS_LEFT

_BRIEF_WORK = 2e6
_NOTHING_DRAWN = np.empty(1)


class Breakdown(Exception):
    """A value stopped being finite, in a run that was not asked to find out which."""


class NotFinite(SimulationError):
    """The same, with its explanation."""


class Paths(NamedTuple):
    values: Floats
    """By leaf, time and path."""
    ran_out: Floats
    """By species and path: the number of the last step that would have overdrawn it, or 0."""
    rungs: float = 0
    """How many the implicit scheme took, for each block of paths."""


class Integrator:
    def __init__(
        self,
        equation: Equation,
        steps: int,
        *,
        merged: int | None = None,
        refinement: int = 1,
        stops: ArrayLike = (),
    ) -> None:
        """Integrators whose `steps * merged` are equal follow the same Brownian paths.

        `refinement` is how many steps this one takes for each of the coarsest among them. `stops` are further
        times at which to split a step.
        """
        self.equation, problem, program = equation, equation.problem, equation.program
        self.steps, self.step = steps, problem.span / steps
        replays = {index: equation.channels[index].replays(program.noise) for index in program.delayed}
        dwellings = {stage.channel: one for one in program.dwellings for stage in one.stages}
        plans = {
            index: plan_distributed(
                equation.delays[index],
                self.step,
                steps,
                scatters=replays[index],
                refinement=refinement,
                dwelling=dwellings.get(index),
            )
            for index in program.convolved
        }
        delays = [self._in_steps(index, plans.get(index)) for index in program.delayed]
        schedules = [
            plan_schedule(
                equation.delays[index],
                self.step,
                steps,
                history=delays[program.delayed.index(index)].length,
                refinement=refinement,
                cohorts=plans[index].cohorts if index in plans and dwellings[index].is_thinned else 0,
            )
            for index in program.stages
        ]
        normals = program.normals(scattered=merged is not None or any(0 < one.late < 1 for one in delays))
        with_cohorts = normals + sum(plan.cohorts for plan in plans.values())
        pairs = (with_cohorts + sum(plan.normals for plan in schedules) + 1) // 2
        self._arguments: dict[Any, Any] = {
            **clock_arguments(problem, steps, equation.scheme.inset),
            **line_arguments(delays, [*replays.values()]),
            **distributed_arguments([*plans.values()], normals),
            **schedule_arguments(schedules, with_cohorts),
            **dense_output_arguments(problem, program, steps),
            **breakpoints(problem, []),
            **dict.fromkeys([NORMALS, NORMALS_LEFT], Workspace(2 * pairs + 2 * len(delays))),
            PAIRS: pairs,
            kernel.DRAWS_PER_STEP: merged or 1,
            kernel.ON_GRID: all(one.late == 1 for one in delays),
            kernel.DRAWN_ROWS: np.array([*map(program.states.index, problem.system.drawn)], np.int64),
            kernel.DRAWN_COUNT: len(problem.system.drawn),
            THETA: float(equation.options.theta),
            CANCELLED: equation.workers.cancelled,
        }
        size = sum(one.size for one in self._arguments.values() if type(one) is Workspace)
        purpose = f"Remembering the delays at a step of {self.step:.3g}"
        require_memory(
            8 * size * (LANES * equation.workers.threads + 8),
            purpose,
            "Give a larger `dt`, or fewer `points`.",
        )
        pending = [problem.pending(equation.channels[index]) for index in program.delayed]
        self._arguments |= history_arguments(pending, [one.length for one in delays], self.step)
        self._stops = np.concatenate([equation.forcing.switches, equation.event_stops, stops])
        self._kernel = compile_kernel(program)
        self._arguments |= self._kernel.arguments(problem)

    def run(
        self, leaves: Sequence[Expr], times: Floats, seed: int, paths: range, *, explain: bool = True
    ) -> Paths:
        """Records state variables and reads of the past."""
        program, blocks = self.equation.program, -(-len(paths) // LANES)
        out, ran_out = vectors(len(leaves) * len(times) * blocks), vectors(blocks * program.species)
        arguments = self._arguments | {
            STOPS: stop_table(self._arguments, times, self._stops),
            kernel.BLOCKS: blocks,
            kernel.OUT: out,
            kernel.RECORDED: np.array([program.rows[leaf] for leaf in leaves], np.int64),
            kernel.ROWS: len(leaves),
            kernel.POINTS: len(times),
            kernel.DRAWN: self._drawn(seed, paths),
            RAN_OUT: ran_out,
            RUNGS: (rungs := np.zeros(1, np.int64)),
        }
        problem, code, slots = self.equation.problem, self._kernel, FEWEST_SLOTS
        while True:
            arguments |= {
                SEEDS: path_seeds(seed, paths.start, len(paths)),
                FAILURE: (failure := new_failure()),
            }
            arguments |= new_memory(program.events, slots, LANES) if program.events else {}
            code.run(arguments)
            if failure[0] == Fault.NONE:
                break
            if failure[0] == Fault.EVENT_SLOTS and slots < MOST_SLOTS:
                slots *= 4
            elif not explain:
                raise Breakdown
            elif failure[0] == Fault.NOT_FINITE and code is self._kernel:
                code = compile_kernel(replace(program, traced=True))
                arguments |= code.arguments(problem)
            else:
                advice = f"If the model is sound, try a `dt` below {self.step:.3g}."
                error = faults.explain(problem.system, *failure, advice=advice)
                raise NotFinite(*error.args) if failure[0] in (Fault.RATE, Fault.VARIABLE) else error
        by_species = ran_out.reshape(blocks, program.species, LANES).transpose(1, 0, 2)
        return Paths(
            out.reshape(len(leaves), len(times), blocks * LANES)[:, :, : len(paths)],
            by_species.reshape(program.species, blocks * LANES)[:, : len(paths)],
            rungs[0] / blocks,
        )

    def is_brief(self, paths: int) -> bool:
        """Whether they take too little time to need a thread. Events and rungs could take any."""
        program = self.equation.program
        return (
            not (program.events or program.is_implicit)
            and paths * self.steps * self.equation.size < _BRIEF_WORK
        )

    def _drawn(self, seed: int, paths: range) -> Floats:
        equation, problem = self.equation, self.equation.problem
        if not problem.system.drawn:
            return _NOTHING_DRAWN
        cells = Cells(problem, seed, paths, whole=False)
        scales = (cells.history_scale(equation.channels[index]) for index in equation.program.delayed)
        return in_blocks(np.transpose([*map(cells.initial, problem.system.drawn), *scales]))

    def _in_steps(self, channel: int, plan: DistributedPlan | None) -> DelayInSteps:
        equation, delay = self.equation, self.equation.delays[channel]
        if plan is None and not equation.channels[channel].dwell:
            assert isinstance(delay, Fixed)
            return DelayInSteps.of(delay.value / self.step, self.steps)
        history = equation.problem.pending(equation.channels[channel]).edges[-1] / self.step
        length = max(1, math.ceil(history * (1 - 1e-13)))
        return DelayInSteps(length, 1 - plan.at_once if plan else 1, instant=True)
