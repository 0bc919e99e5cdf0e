"""Runs paths of the exact solver in lanes, where that is faster than one after another."""

import threading
from functools import cached_property
from weakref import WeakKeyDictionary

from ....codegen.formulas import CONSTANTS, constant_values
from ....codegen.machine import Compiled, host
from ....dynamics.counts import Counts
from ....dynamics.faults import FAILURE
from ....dynamics.problem import Problem
from ...shared.contract import Workers
from ...shared.driver import Leg
from ..core.draws import DELAY_FIELDS
from ..core.kernel import ALL_STEPS, JumpKernel
from ..core.queues import DELAY_ROWS
from ..core.runner import JumpCall, JumpRunner, Parents
from ..lanes.kernel import compile_lanes
from ..lanes.lending import FEWEST_BUSY, HAS_OWN_MEMORY
from ..lanes.memory import LANES, WIDTH
from ..lanes.plan import LanePlan

WORTH_COMPILING = 2**18
"""Lanes are compiled for a model once its paths have taken about this many steps alone, which spares short runs."""
_FEWEST_STEPS = 8
"""A path with fewer steps in a leg loses more time in joining and leaving a lane than it gains there."""
_MOST_BYTES = 2**28
"""The most memory that the paths in one thread's lanes may take together."""
_STEPS_ALONE = WeakKeyDictionary[Compiled, int]()
"""By kernel, the steps that count towards `WORTH_COMPILING`."""
_COMPILING = threading.Lock()
"""Keeps the threads of a run from all compiling the same lanes."""


class ExactRunner(JumpRunner):
    """Decides for each leg whether to use lanes. No digit depends on that, so it may depend on earlier runs."""

    def __init__(self, problem: Problem, counts: Counts, workers: Workers) -> None:
        super().__init__(problem, counts, workers)
        self._counts = counts

    def _run(self, leg: Leg, parents: Parents | None = None) -> JumpCall:
        is_brief = parents and parents.steps < _FEWEST_STEPS
        if is_brief or len(leg.paths) < FEWEST_BUSY or not self.program.suits_lanes:
            return super()._run(leg, parents)
        code = self._kernel.code
        if (left := WORTH_COMPILING - _STEPS_ALONE.get(code, 0)) > 0:
            call = self.drive(lambda: self._prepare(leg, left // len(leg.paths), parents=parents))
            is_over_budget = call.arguments[FAILURE][0] > 0
            taken = left if is_over_budget else int(call.tallies[ALL_STEPS][0])
            _STEPS_ALONE[code] = _STEPS_ALONE.get(code, 0) + taken
            if not is_over_budget:
                return call
        return self.drive(lambda: self._prepare_lanes(leg, parents))

    def _prepare_lanes(self, leg: Leg, parents: Parents | None) -> JumpCall:
        """A call of the lanes, unless so much is under way that paths should take turns with one memory."""
        at_once = min(len(leg.paths), LANES)
        if not leg.has_own_memory and self._bytes(self._capacity, at_once) > _MOST_BYTES:
            return self._prepare(leg)
        call = self._prepare(leg, at_once=at_once, parents=parents)
        call.arguments[CONSTANTS] = constant_values(self._lanes.constants, self._at_start)
        call.arguments[HAS_OWN_MEMORY] = leg.has_own_memory
        return call._replace(code=self._lanes.code)

    @cached_property
    def _lanes(self) -> JumpKernel:
        heaps = [bool(kind) for kind in self._layout.part(self._initial, DELAY_ROWS)[::DELAY_FIELDS]]
        for queue, firing in enumerate(self._queued):
            heaps[queue] |= self._has_own_delay_rows(firing.channel)
        with _COMPILING:
            return compile_lanes(LanePlan.of(self.program, self._counts, self._queued, heaps), host(WIDTH))
