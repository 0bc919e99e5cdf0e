"""The deterministic kernel, bound to a problem and to one set of tolerances.

Python only steps in when the kernel asks: to pause, for memory, for the Jacobian, or in trouble.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...codegen.generator import path_words
from ...codegen.state import State
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE, Fault, explain, new_failure
from ...dynamics.problem import Problem
from ..shared.contract import Batch, Workers
from ..shared.driver import Leg, Phase, Remedy, Runner
from .breakpoints import enlarge_log
from .callbacks import ENGINE, JACOBIAN_SLOT, CallbackWriter
from .corrector import Corrector
from .dense_output import SPARE_CURSORS, DdeDenseOutput, make_room
from .kernel import DdeKernel, kernel
from .nordsieck import Nordsieck
from .outputs import Outputs
from .rescue import Rescue
from .saving import restore, save
from .setup import Setup
from .stepper import Stepper
from .working_block import Tolerances, WorkingBlock

_WORK_PER_PAUSE = 1e8
"""The processor's cycles between the kernel's pauses for Ctrl-C: a few hundredths of a second."""


class Integration(WorkingBlock):
    """The block for one leg, and what the kernel has recorded in it."""

    def __init__(self, problem: Problem, setup: Setup, tolerances: Tolerances, leg: Leg, slots: int) -> None:
        super().__init__(setup, tolerances, leg.times)
        self._problem, self.times, block = problem, leg.times, self.block
        self.recorded = np.empty((len(problem.system.states) + len(setup.equations.reported), len(leg.times)))
        """The recorded values by row and output time. The rows are the states, then the outputs' reads of the past."""
        self.work = (
            setup.layout.work
            - 100 * block[Nordsieck.first_part]
            + 30 * (setup.cursors - SPARE_CURSORS + setup.convolution_cursors)
        )
        """Roughly the processor's cycles for one step."""
        fields: dict[Any, Any] = {
            DdeKernel.times: leg.times,
            DdeKernel.points: len(leg.times),
            DdeKernel.end: leg.times.item(-1),
            DdeKernel.out: self.recorded,
        }
        if (cursors := setup.cursors + setup.convolution_cursors) > SPARE_CURSORS + setup.layout.lookups:
            fields[DdeDenseOutput.cursors] = np.zeros(cursors, np.int64)
        if tolerances.longest_step < math.inf:
            fields[DdeKernel.longest_step] = min(tolerances.longest_step, block[DdeKernel.longest_step])
        if events := problem.system.events:
            given = engine.breakpoints(problem, [setup.switches]) | {FAILURE: new_failure()}
            saved = leg.state.by_path[engine.MEMORY.name] if leg.state else None
            if saved is not None:
                saved = engine.taken_over(events, saved, given[engine.BREAKPOINTS])
            given |= engine.new_memory(events, slots, saved)
            fields |= {field: given[key] for key, field in ENGINE.items()}
            fields[CallbackWriter.entropy] = path_words(problem.seed, 0, 1)[0, 2]
        block.update(fields)
        if leg.state:
            restore(block, setup.layout, problem, leg.state, resumes=leg.phase is Phase.RESUME)

    @cached_property
    def rescue(self) -> Rescue:
        return Rescue(self._problem, self._setup, self)

    def add_jacobian(self) -> None:
        """Compiles the Jacobian and installs it in the block, when the run first turns stiff."""
        (callback, elimination, _), block = self._setup.equations.jacobian, self.block
        self.make_rows(callback.rows)
        block.update(self._setup.jacobian_fields)
        block.update(
            {
                JACOBIAN_SLOT.out: np.empty(callback.count),
                Corrector.factors: np.empty(len(elimination.places)),
            }
        )
        self.work += 4 * len(elimination.places) + (elimination.operations + callback.operations) // 2


class DdeRunner(Runner[Integration]):
    """Drives the deterministic kernel, and mends the faults with which it returns."""

    def __init__(
        self, problem: Problem, setup: Setup, outputs: Outputs, workers: Workers, tolerances: Tolerances
    ) -> None:
        self.problem, self._setup, self._outputs, self._workers = problem, setup, outputs, workers
        self._tolerances, self._slots = tolerances, engine.FEWEST_SLOTS

    def integrate(self) -> Integration:
        """Runs the whole problem, from its start to its end."""
        return self._run(self.first_leg(range(1), self.problem.times))

    def _prepare(self, leg: Leg) -> Integration:
        return Integration(self.problem, self._setup, self._tolerances, leg, self._slots)

    def _execute(self, call: Integration) -> int:
        call.block.update({Stepper.until_pause: _WORK_PER_PAUSE // call.work + 1})
        call.block.run(kernel())
        return int(call.block[DdeKernel.fault])

    def _mend(self, fault: int, call: Integration) -> Remedy:
        block, problem, rescue, time = call.block, self.problem, call.rescue, call.block[DdeKernel.time]
        self._workers.check_in("Integrating", (time - problem.start) / problem.span)
        rescue.require_progress(time)
        if call.steps > (most := self._tolerances.most_steps):
            raise rescue.failure(time, f"it has taken {most:,.0f} steps to come this far")
        if fault == Fault.PAST_FULL:
            make_room(block, time - self._setup.longest_lag)
        elif fault == Fault.LOG_FULL:
            enlarge_log(block)
        elif fault == Fault.NEEDS_JACOBIAN:
            call.add_jacobian()
        elif fault == Fault.STUCK:
            rescue.get_unstuck(time)
        elif fault == Fault.NO_WAY_ON:
            raise rescue.failure(
                time, "the solution ends here, at a jump in a rate whose two sides both lead back to it"
            )
        elif fault == Fault.IN_EVENT:
            failure, slots = block[ENGINE[FAILURE]], block[ENGINE[engine.SLOTS]]
            if failure[0] != Fault.EVENT_SLOTS or slots >= engine.MOST_SLOTS:
                raise explain(problem.system, *failure)
            self._slots = 4 * slots
            return Remedy.AGAIN
        return Remedy.GO_ON

    def batch(self, call: Integration) -> Batch:
        values = self._outputs.report(call.times, call.recorded, lambda: call.slack, self._setup.at_start)
        return Batch(values[:, :, None])

    def _state(self, call: Integration) -> State:
        return save(call.block, self._setup.layout, self.problem, call.peaks, self._setup.longest_lag)

    def handed_over(self, call: Integration) -> State:
        return self._state(call)
