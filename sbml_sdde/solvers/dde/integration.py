"""One pass from start to end. Python only steps in when the kernel asks: to pause, for memory, or in trouble."""

import math
from typing import Any

import numpy as np

from ...codegen.generator import path_words
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE, Fault, explain, new_failure
from ...dynamics.problem import Problem
from ..shared.contract import Workers
from .breakpoints import enlarge_log
from .callbacks import ENGINE, JACOBIAN, Reader
from .corrector import Corrector
from .dense_output import SPARE_CURSORS, DenseOutput, make_room
from .kernel import Kernel, Status, kernel
from .rescue import Rescue
from .setup import Setup
from .stepper import Stepper
from .working_block import Tolerances, WorkingBlock

_WORK_PER_PAUSE = 1e8
"""A few hundredths of a second."""


class _OutOfSlots(Exception):
    """More executions of an event are pending than there is room for."""


def integrate(
    problem: Problem, setup: Setup, workers: Workers, tolerances: Tolerances, longest_step: float
) -> "Integration":
    slots = engine.FEWEST_SLOTS
    while True:
        try:
            return Integration(problem, setup, tolerances, longest_step, slots).run(workers)
        except _OutOfSlots:
            slots *= 4


class Integration(WorkingBlock):
    def __init__(
        self, problem: Problem, setup: Setup, tolerances: Tolerances, longest_step: float, slots: int
    ) -> None:
        super().__init__(setup, tolerances)
        self._problem, self._most_steps, block = problem, tolerances.most_steps, self.block
        self.recorded = np.empty(
            (len(problem.system.states) + len(setup.equations.reported), len(problem.times))
        )
        """The states, then the reads of the past, by time."""
        fields: dict[Any, Any] = {
            Kernel.times: problem.times,
            Kernel.points: len(problem.times),
            Kernel.out: self.recorded,
        }
        if setup.equations.remembered:
            fields[DenseOutput.pieces] = np.empty(setup.layout.past_shape)
        if setup.lookups > setup.layout.lookups:
            fields[DenseOutput.cursors] = np.zeros(SPARE_CURSORS + setup.lookups, np.int64)
        if longest_step < math.inf:
            fields[Kernel.longest_step] = min(longest_step, block[Kernel.longest_step])
        if events := problem.system.events:
            given = engine.breakpoints(problem, [setup.switches]) | engine.new_memory(events, slots)
            fields |= {ENGINE[key]: value for key, value in (given | {FAILURE: new_failure()}).items()}
            fields[Reader.entropy] = path_words(problem.seed, 0, 1)[0, 2]
        block.update(fields)
        self._work = setup.layout.work + 30 * setup.lookups

    def run(self, workers: Workers) -> "Integration":
        block, problem, rescue = self.block, self._problem, None
        while True:
            block.update({Stepper.until_pause: _WORK_PER_PAUSE // self._work + 1})
            block.run(kernel())
            if (status := block[Kernel.status]) == Status.DONE:
                return self
            time = block[Kernel.time]
            workers.check_in("Integrating", (time - problem.start) / problem.span)
            rescue = rescue or Rescue(problem, self._setup, self)
            rescue.require_progress(time)
            if self.steps > self._most_steps:
                raise rescue.failure(time, f"it has taken {self._most_steps:,.0f} steps to come this far")
            if status == Status.PAST_FULL:
                make_room(block, time - self._setup.longest_lag)
            elif status == Status.LOG_FULL:
                enlarge_log(block)
            elif status == Status.NEEDS_JACOBIAN:
                self._add_jacobian()
            elif status == Status.STUCK:
                rescue.get_unstuck(time)
            elif status == Status.NO_WAY_ON:
                raise rescue.failure(
                    time, "the solution ends here, at a jump in a rate whose two sides both lead back to it"
                )
            elif status == Status.EVENT_FAULT:
                failure = block[ENGINE[FAILURE]]
                has_room = block[ENGINE[engine.SLOTS]] < engine.MOST_SLOTS
                raise (
                    _OutOfSlots
                    if failure[0] == Fault.EVENT_SLOTS and has_room
                    else explain(problem.system, *failure)
                )

    def _add_jacobian(self) -> None:
        (callback, elimination, _), block = self._setup.equations.jacobian, self.block
        self.make_rows(callback.rows)
        block.update(self._setup.jacobian_fields)
        block.update(
            {JACOBIAN.out: np.empty(callback.count), Corrector.factors: np.empty(len(elimination.places))}
        )
        self._work += 4 * len(elimination.places) + (elimination.operations + callback.operations) // 2
