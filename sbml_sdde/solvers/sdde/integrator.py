"""The SDDE's kernel, bound to a problem's values and to one number of steps."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.generator import SEEDS, by_path, in_blocks
from ...codegen.machine import Workspace, host, vectors
from ...codegen.state import FIELDS, Record, State
from ...codegen.values import SINGLES
from ...dynamics import events, faults
from ...dynamics.faults import CANCELLED, FAILURE, Fault, new_failure
from ...dynamics.past import past_within_lags
from ...dynamics.problem import METHOD, PAST_SINCE, VARIABLES
from ...dynamics.variation import PathValues
from ...network.expression import Expr
from ...network.numeric import Floats
from ...support.errors import SimulationError, require_memory
from ..shared.contract import Batch
from ..shared.driver import PHASE, RESEEDS, UNITS, Leg, Phase, Remedy, Runner
from .delays.delay_line import DRAWN_DELAYS, DRAWN_FIELDS, drawn_fields
from .delays.hand_over import HandOver, TimedAmounts
from .delays.initial_pending import HISTORY_SCALES
from .delays.plans import DelayPlans
from .equation import WIDE_LANES, Equation
from .implicit.ladder import RUNGS
from .kernel import loop
from .kernel.block_code import NORMALS, PAIRS, VARIABLE_ROWS
from .kernel.clock import StepGrid
from .kernel.commit import RAN_OUT
from .kernel.loop import SddeKernel, compile_kernel
from .kernel.scheme import THETA
from .kernel.split import NORMALS_LEFT

_BRIEF_WORK = 2e6
"""The work below which a run needs no thread, in paths times steps times `Equation.size`."""
_RING_LENGTHS = "ring lengths"
"""The key in `State.shared` for the lengths of the delay lines' rings."""
_NOTHING_DRAWN = {loop.DRAWN: np.empty(1), loop.DRAWN_TARGETS: np.empty(1, np.int64), loop.DRAWN_COUNT: 0}
"""The kernel's arguments when it has no drawn values to give the paths at their beginning."""


class Breakdown(Exception):
    """A value stopped being finite, in a run that was not asked to find out which."""


class NotFinite(SimulationError):
    """A value stopped being finite, and the message says which."""


class Paths(NamedTuple):
    """What one call of the kernel has recorded."""

    values: Floats
    """By leaf, time and path. A leaf is a state variable or a read of the past, from which outputs are
    computed.
    """
    ran_out: Floats
    """By species and path: the number of the last step that would have overdrawn it, or 0."""
    rungs: float = 0
    """The mean number of rungs that the implicit scheme took for a block of paths."""


class SddeCall(NamedTuple):
    """One call of the kernel, with what is needed to read its results afterwards."""

    leg: Leg
    kernel: SddeKernel
    arguments: dict[Any, Any]
    explains: bool
    """Whether a failure is traced to its cause. Otherwise it raises a bare `Breakdown`."""
    lengths: dict[int, int]
    """The lengths of the delay lines' rings, by channel."""
    later: dict[int, TimedAmounts]
    """By channel, what an earlier run has handed over that is due after the end. The kernel does not see it."""


class Integrator(Runner[SddeCall]):
    """Runs paths of an `Equation` with a given number of equal steps."""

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
        problem, program = equation.problem, equation.program
        self.equation, self.problem = equation, problem
        self._target = host(WIDE_LANES) if equation.is_wide and _has_avx512() else host()
        self.steps, self.step, self._slots = steps, problem.span / steps, events.FEWEST_SLOTS
        self.leaves = [node for node in equation.output_nodes if node in program.rows]
        self.filled: Floats = np.zeros(program.species)
        """By species, the step up to which running out only means that it has not filled up yet."""
        delayed = {index: (equation.channels[index], delay) for index, delay in equation.delays.items()}
        self._plans = plans = DelayPlans(
            problem, program, delayed, steps, refinement=refinement, always_scatters=merged is not None
        )
        self._lengths = plans.ring_lengths({})
        self._require_memory(self._lengths, self._target.lanes)
        self._grid = StepGrid.of(problem, steps, equation.scheme.inset)
        self._stops = np.concatenate([equation.forcing.switches, equation.event_stops, stops])
        self._use(compile_kernel(program, self._target))
        self._arguments: dict[Any, Any] = {
            **(events.breakpoints(problem, []) if program.events else {}),
            **plans.tables,
            **plans.ring_arguments(self._lengths),
            PAIRS: plans.pairs,
            THETA: float(equation.options.theta),
            CANCELLED: equation.workers.cancelled,
            loop.DRAWS_PER_STEP: merged or 1,
            loop.ON_GRID: plans.is_on_grid,
        }

    def run(
        self, leaves: Sequence[Expr], times: Floats, seed: int, paths: range, *, explain: bool = True
    ) -> Paths:
        """A trial run, which records any state variables and reads of the past at any times."""
        leg = self.first_leg(paths, times)
        return self._paths(self.drive(lambda: self._prepare(leg, leaves, seed, explains=explain)))

    def batch_of(self, paths: Paths, times: Floats) -> Batch:
        """The outputs, computed from the recorded `leaves`; and by species, how many paths ran out of it."""
        ran_out = (paths.ran_out > self.filled[:, None]).sum(axis=1)
        return Batch(self.problem.report(self.leaves, paths.values, times), ran_out)

    def is_brief(self, paths: int) -> bool:
        """Whether so many paths take too little time to need a thread.

        With events or the implicit scheme the time cannot be foreseen, so such a run is never brief.
        """
        program = self.equation.program
        return (
            not (program.events or program.is_implicit)
            and paths * self.steps * self.equation.size < _BRIEF_WORK
        )

    def _prepare(
        self,
        leg: Leg,
        leaves: Sequence[Expr] | None = None,
        seed: int | None = None,
        *,
        explains: bool = True,
    ) -> SddeCall:
        problem, program, (kernel, of_kernel) = self.problem, self.equation.program, self._bound
        leaves, seed = self.leaves if leaves is None else leaves, problem.seed if seed is None else seed
        lanes = self._target.lanes
        blocks, goes_on = -(-len(leg.paths) // lanes), leg.phase is Phase.GO_ON
        drawn, lengths = (
            ({}, leg.state.shared[_RING_LENGTHS]) if leg.state and goes_on else self._drawn(leg, seed)
        )
        call = SddeCall(leg, kernel, self._arguments | of_kernel, explains, lengths, {})
        arguments = call.arguments
        arguments |= self._grid.arguments(
            leg.times, self._stops, leg.state.time if leg.state and goes_on else None
        )
        arguments |= self._plans.ring_arguments(lengths) if program.drawn_delays else {}
        arguments |= self._memory(call, drawn, seed) | _NOTHING_DRAWN
        if drawn and not leg.state:
            arguments[loop.DRAWN] = in_blocks(np.transpose([*drawn.values()]), lanes)
            arguments |= {loop.DRAWN_TARGETS: np.array([*drawn], np.int64), loop.DRAWN_COUNT: len(drawn)}
        arguments |= {
            UNITS: blocks,
            PHASE: leg.phase,
            SEEDS: in_blocks(leg.seeds(problem.seed_of_run(seed)), lanes),
            RESEEDS: leg.new_seeds is not None,
            FAILURE: new_failure(),
            RAN_OUT: vectors(blocks * program.species, lanes),
            RUNGS: np.zeros(1, np.int64),
            loop.OUT: vectors(len(leaves) * len(leg.times) * blocks, lanes),
            loop.RECORDED: np.array([program.rows[leaf] for leaf in leaves], np.int64),
            loop.RECORDED_COUNT: len(leaves),
            loop.POINTS: len(leg.times),
        }
        return call

    def _use(self, kernel: SddeKernel) -> None:
        self._bound = kernel, kernel.arguments(self.problem)

    def _memory(self, call: SddeCall, drawn: dict[int, Floats], seed: int) -> dict[Any, Any]:
        """The arguments for all records of the kernel's state.

        The blocks take turns with one memory, unless the leg begins from a state or keeps one.
        """
        leg, program, sizes = call.leg, self.equation.program, self._sizes(call)
        state, count, lanes = leg.state, len(leg.paths), self._target.lanes
        arguments: dict[Any, Any] = {}
        if not (state or leg.keeps_state):
            for record, size in sizes.items():
                arguments[record], arguments[record.stride] = Workspace(size), 0
            return arguments | (
                events.new_memory(program.events, self._slots, lanes=lanes) if program.events else {}
            )
        self._require_memory(call.lengths, 3 * count)
        if state and leg.phase is Phase.GO_ON:
            records = {record: state.by_path[record.name].T for record in sizes}
            call.later.update(_later_in(state))
        else:
            records = {record: np.zeros((size, count), _dtype(record)) for record, size in sizes.items()}
        if state and self.problem.resumed and leg.phase is Phase.RESUME:
            variables = self.problem.resumed.variables(state)
            records[VARIABLE_ROWS][: len(program.states)] = np.reshape(
                [*map(variables.get, program.states)], (-1, count)
            )
            for place, values in drawn.items():
                records[FIELDS][place - len(program.states)] = values
            call.later.update(
                self._hand_over(call, records, seed).take_over(state, keeps_state=leg.keeps_state)
            )
        for record, memory in records.items():
            arguments |= record.by_unit(in_blocks(memory.T, lanes))
        if program.events:
            saved_events = state.by_path[events.MEMORY.name] if state else None
            arguments |= events.new_memory(
                program.events, self._slots, saved_events, units=-(-count // lanes), lanes=lanes
            )
        return arguments

    def _execute(self, call: SddeCall) -> int:
        call.kernel.run(call.arguments)
        return int(call.arguments[FAILURE][0])

    def _mend(self, fault: int, call: SddeCall) -> Remedy:
        if fault == Fault.EVENT_SLOTS and (slots := call.arguments[events.SLOTS]) < events.MOST_SLOTS:
            self._slots = 4 * slots
        elif not call.explains:
            raise Breakdown
        elif fault == Fault.NOT_FINITE and not call.kernel.is_traced:
            # The run is lost, but a kernel that checks every rate can say why.
            self._use(compile_kernel(replace(self.equation.program, traced=True), self._target))
        else:
            advice = f"If the model is sound, try a `dt` below {self.step:.3g}."
            error = faults.explain(self.problem.system, *call.arguments[FAILURE], advice=advice)
            raise NotFinite(*error.args) if fault in (Fault.RATE, Fault.VARIABLE) else error
        return Remedy.AGAIN

    def batch(self, call: SddeCall) -> Batch:
        return self.batch_of(self._paths(call), call.leg.times)

    def _state(self, call: SddeCall) -> State:
        records = [*self._sizes(call), *([events.MEMORY] if self.equation.program.events else [])]
        memory: dict[Hashable, Any] = {
            one.name: by_path(call.arguments[one], len(call.leg.paths), self._target.lanes) for one in records
        }
        memory |= {("later", index): one.amounts.T for index, one in call.later.items()}
        intervals = {("later", index): one.intervals for index, one in call.later.items()}
        return State(call.leg.times.item(-1), memory, {_RING_LENGTHS: call.lengths, **intervals})

    def handed_over(self, call: SddeCall) -> State:
        problem, count, lanes = self.problem, len(call.leg.paths), self._target.lanes
        records = {one: by_path(call.arguments[one], count, lanes).T for one in self._sizes(call)}
        state = self._hand_over(call, records, problem.seed).handed_over(call.later, call.leg.state)
        own: dict[Hashable, Any] = {VARIABLES: records[VARIABLE_ROWS][: len(problem.system.states)].T.copy()}
        if problem.system.events:
            own[events.MEMORY.name] = by_path(call.arguments[events.MEMORY], count, lanes)
        shared = {VARIABLES: problem.system.states, PAST_SINCE: past_within_lags(problem), METHOD: "sdde"}
        return State(state.time, {**own, **state.by_path}, {**state.shared, **shared})

    def _paths(self, call: SddeCall) -> Paths:
        arguments, count, species = call.arguments, len(call.leg.paths), self.equation.program.species
        blocks, lanes = arguments[UNITS], self._target.lanes
        values = arguments[loop.OUT].reshape(
            arguments[loop.RECORDED_COUNT], len(call.leg.times), blocks * lanes
        )
        ran_out = (
            arguments[RAN_OUT]
            .reshape(blocks, species, lanes)
            .transpose(1, 0, 2)
            .reshape(species, blocks * lanes)
        )
        return Paths(values[:, :, :count], ran_out[:, :count], arguments[RUNGS][0] / blocks)

    def _sizes(self, call: SddeCall) -> dict[Record, int]:
        normals = dict.fromkeys([NORMALS, NORMALS_LEFT], 2 * self._plans.pairs + 2 * len(call.lengths))
        return call.kernel.sizes() | self._plans.sizes(call.lengths) | normals

    def _hand_over(self, call: SddeCall, records: dict[Record, Floats], seed: int) -> HandOver:
        seed = self.problem.seed_of_run(seed)
        return HandOver(self._plans, call.kernel.layout, records, call.lengths, seed, call.leg.paths)

    def _drawn(self, leg: Leg, seed: int) -> tuple[dict[int, Floats], dict[int, int]]:
        """The values that each path draws for itself, and the ring lengths that its drawn delays need.

        The values are keyed by their entry in `loop.DRAWN_TARGETS`.
        """
        system, program, places = self.problem.system, self.equation.program, self._bound[0].layout.places
        if not system.drawn:
            return {}, self._lengths
        paths = PathValues(self.problem, seed, leg.paths, whole=False, earlier=leg.state)
        columns = (
            {} if leg.state else {program.states.index(name): paths.initial(name) for name in system.drawn}
        )
        lengths, first = {}, len(program.states)
        for number, (index, line) in enumerate(self._plans.lines.items()):
            if not leg.state:
                columns[first + places[HISTORY_SCALES].start + number] = paths.history_scale(line.channel)
            if line.is_drawn:
                in_steps = paths.stretch(line.channel) * (line.delay.mean / self.step)
                fields = drawn_fields(in_steps, math.inf if leg.keeps_state else self.steps + 1)
                columns |= dict(enumerate(fields, first + places[DRAWN_DELAYS].start + DRAWN_FIELDS * number))
                lengths[index] = int(fields[1].max())
        return columns, self._plans.ring_lengths(lengths)

    def _require_memory(self, lengths: dict[int, int], paths: int) -> None:
        require_memory(
            8 * sum(self._plans.sizes(lengths).values()) * (paths * self.equation.workers.threads + 8),
            f"Remembering the delays at a step of {self.step:.3g}",
            "Give a larger `dt`, or fewer `points`.",
        )


def _has_avx512() -> bool:
    return "+avx512f" in host().features


def _dtype(record: Record) -> type:
    return np.float32 if record.element == SINGLES else np.float64


def _later_in(state: State) -> dict[int, TimedAmounts]:
    """The completions due after the run's end, by channel, as `Integrator._state` has stored them."""
    keys = (key for key in state.shared if isinstance(key, tuple))
    return {key[1]: TimedAmounts(state.shared[key], state.by_path[key].T) for key in keys}
