"""The jump kernel, bound to a run's values. Its queues and its stored past grow as paths need."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....codegen.formulas import CONSTANTS, constant_values
from ....codegen.function import Buffer
from ....codegen.generator import SEEDS
from ....codegen.machine import Compiled
from ....codegen.state import State
from ....dynamics import events, faults
from ....dynamics.counts import Counts, Firing, under_way, whole_total
from ....dynamics.faults import Fault
from ....dynamics.past import with_past
from ....dynamics.pending import NOTHING, PendingCompletions
from ....dynamics.problem import Problem
from ....dynamics.sharpness import Sharpness
from ....dynamics.variation import PathValues, drawn_time_scale, has_drawn_delay
from ....network.delays import Fixed
from ....network.expression import TIME, Expr, walk
from ....network.fast import bindings_in
from ....network.forcing import Forcing
from ....network.numeric import Floats, evaluating
from ....network.parts import Channel
from ....network.starting import SIZE
from ....support.errors import SimulationError, require_memory
from ...shared.contract import Batch, Workers, path_after_path
from ...shared.driver import PHASE, RESEEDS, UNITS, Leg, Phase, Remedy, Runner
from . import kernel, path_code
from .copying import copy_paths
from .dense_output import SEGMENT
from .draws import DELAY_FIELDS, delay_row
from .dwelling import effect_table
from .equilibrium_code import new_memo
from .events import ROUNDED
from .fast_species import MOST_FOLLOWED, SLOWEST, TOO_SLOW, UNSETTLED
from .jumps import jump_tables
from .look_ahead import LONGEST_RULE_SHARE, LONGEST_RULE_STEP
from .memo import MEMO
from .path_memory import Capacity, PathMemory, StateFormat
from .program import JumpProgram, plan_program
from .queues import DELAY_ROWS, HORIZONS, STRETCHES
from .rings import HEAD, TAIL

_LEAST_TIME_SCALE = 2.0**-8
"""The least `PathCode.time_scale`, in the model's unit of time.

It is fixed, so that look-aheads and the steps of rate rules do not depend on when the run ends. Only a run that is
shorter still uses its own length.
"""
_RULE_STEPS_PER_TIME_SCALE = 128
"""The fewest steps in a path's time scale, for rate rules that could hide a brief pulse between two steps."""
_RULE_STEPS_PER_RUN = 256
"""Rules that depend on time get a bound on their step if it takes more steps than this to resolve them."""


class Outcome(NamedTuple):
    """What some paths gave in a pilot, a trial or an audit."""

    values: Floats
    """The values of `JumpRunner.leaves`, by leaf, time and path."""
    tallies: dict[Buffer, NDArray[Any]]
    """What the kernel counted in all these paths, such as their steps."""
    covered: float
    """The share of the run that the last path covered. It is below 1 if the budget cut that path short."""
    steps: float
    """The steps of the mean path, or those of a path that was cut short, scaled up to the whole run."""


class Parents(NamedTuple):
    """The paths of an earlier call from which those of a leg are copied."""

    memory: PathMemory
    numbers: NDArray[np.int64]
    time: float
    steps: float
    """How many steps the mean path took in that call."""
    spare: PathMemory | None
    """A memory that nothing needs any more. Fresh memory would take longer to get than a short leg takes to run."""


class JumpCall(NamedTuple):
    """One call of the kernel, with the memory and the arguments in which it leaves its results."""

    code: Compiled
    leg: Leg
    memory: PathMemory
    arguments: dict[Any, Any]
    tallies: dict[Buffer, NDArray[Any]]
    parents: Parents | None


class JumpRunner(Runner[JumpCall]):
    """Runs paths of the exact solver. The hybrid's runner extends this class."""

    _loop: ClassVar[Any] = kernel.PathLoop
    _format: ClassVar[type[StateFormat]] = StateFormat

    def __init__(
        self,
        problem: Problem,
        counts: Counts,
        workers: Workers,
        slowest: Sequence[float] = (),
        *,
        is_final: bool = False,
    ) -> None:
        """`slowest` has by averaged binding the speed below which outputs are counted in `TOO_SLOW`.

        A runner `is_final` if it makes the result, and is no trial.
        """
        self.problem, self._workers, system = problem, workers, problem.system
        self.program, counted = program, _ = self._plan_program(counts)
        needed = walk(*problem.outputs.values())
        self.leaves = [node for node in needed if node.op == "past" or node in system.variables]
        """The variables and reads of the past from which the outputs are computed."""
        self._reported = {leaf: counted(leaf) for leaf in self.leaves}
        self._kernel = kernel.compile_kernel(program, self._loop)
        self._layout = self._kernel.layout
        self._at_start = problem.at_start.including({SIZE: problem.system_size})
        self._recorded = [node for node in walk(*self._reported.values()) if node in program.rows]
        queues = self._queues(counts)
        self._queued, tables = [firing for firing, _ in queues], [_history_table(one) for _, one in queues]
        thinned = {one.species for one in counts.dwellings if one.is_thinned}
        # Molecules are taken at random from all that dwell, so those queues must hold even what is due after the end.
        self._is_thinned = [one.channel.dwell in thinned for one in self._queued] + [False] * len(
            program.lagged_copies
        )
        new_values = {
            name: round(value * problem.system_size) if name in system.reacting else value
            for name, value in (problem.resumed.new_values.items() if problem.resumed else ())
        }
        self._arguments: dict[Any, Any] = {
            path_code.ORIGIN: problem.origin,
            path_code.START: problem.start,
            path_code.END: problem.end,
            path_code.SPAN: problem.whole_span,
            path_code.LEAST_TIME_SCALE: min(problem.whole_span, _LEAST_TIME_SCALE),
            CONSTANTS: constant_values(self._kernel.constants, self._at_start),
            faults.CANCELLED: workers.cancelled,
            kernel.INITIAL_SIZE: self._layout.size,
            kernel.RECORDED: np.array([program.rows[leaf] for leaf in self._recorded], np.int64),
            kernel.RECORDED_COUNT: len(self._recorded),
            kernel.HISTORY: np.concatenate([[], *tables]),
            kernel.HISTORY_STARTS: np.cumsum([0, *map(len, tables)], dtype=np.int64),
            kernel.NEW_ROWS: np.array([*map(system.states.index, new_values)], np.int64),
            kernel.NEW_VALUES: np.array([*new_values.values()], float),
            kernel.NEW_COUNT: len(new_values),
            **_bounds_on_rule_steps(problem),
            **jump_tables(program, counts, self._queued),
            **effect_table(counts, self._queued),
            **events.breakpoints(problem, events.trigger_times(problem)),
        }
        if program.equilibria:
            key = program.equilibria, self._arguments[CONSTANTS].tobytes()
            self._arguments[MEMO] = system.for_these_values(MEMO, key, lambda: new_memo(program.equilibria))
            self._arguments[SLOWEST] = np.array(slowest or np.zeros(len(bindings_in(system.fast))), float)
            # Trials look at the states an instant after every switch, and must stay cheap.
            self._arguments[MOST_FOLLOWED] = np.array([1e7 if is_final else 1e3])
        self._initial = self._initial_fields(counts)
        self._states = self._format(problem, program, self._layout, counts, self._at_start)
        self._capacity = Capacity(np.full(program.rings, 64))

    def run(self, first: int, count: int, budget: int = kernel.WHOLE_PATH) -> Outcome:
        """Runs `count` paths, from number `first` on. Stops early if one takes more steps than `budget`."""
        leg = self.first_leg(range(first, first + count), self.problem.times)
        call = self.drive(lambda: self._prepare(leg, budget))
        fault, _, time = call.arguments[faults.FAILURE]
        values = self._in_model_units(call.arguments[kernel.OUT])
        finished = int(call.tallies[kernel.ALL_STEPS][0])
        if not fault:
            return Outcome(values, call.tallies, 1.0, finished / count)
        covered = float(np.clip((time - self.problem.start) / self.problem.span, 1e-30, 1 - 1e-15))
        return Outcome(values, call.tallies, covered, call.memory.part(kernel.STEPS).max() / covered)

    def run_on_workers(self, paths: range, budget: int = kernel.WHOLE_PATH) -> Outcome:
        """Like `run`, but in a few parts on the workers' threads."""
        size = -(-len(paths) // 8)
        parts = [
            *self._workers.map(
                lambda first: self.run(first, min(size, paths.stop - first), budget), paths[::size]
            )
        ]
        if (shortest := min(parts, key=lambda part: part.covered)).covered < 1:
            return shortest
        tallies = {key: np.sum([part.tallies[key] for part in parts], axis=0) for key in shortest.tallies}
        values = np.concatenate([part.values for part in parts], axis=2)
        return Outcome(values, tallies, 1.0, int(tallies[kernel.ALL_STEPS][0]) / len(paths))

    def branch(self, earlier: JumpCall, parents: NDArray[np.int64], leg: Leg) -> JumpCall:
        """Copies memory to memory, since a `State` in between would cost far more than the steps of a short leg."""
        spare, time = earlier.parents.memory if earlier.parents else None, earlier.leg.times.item(-1)
        return self._run(leg, Parents(earlier.memory, parents, time, self.mean_steps(earlier), spare))

    def mean_steps(self, call: JumpCall) -> float:
        return int(call.tallies[kernel.ALL_STEPS][0]) / len(call.leg.paths)

    def _run(self, leg: Leg, parents: Parents | None = None) -> JumpCall:
        return self.drive(lambda: self._prepare(leg, parents=parents))

    def _prepare(
        self, leg: Leg, budget: int = kernel.WHOLE_PATH, at_once: int = 1, parents: Parents | None = None
    ) -> JumpCall:
        """`at_once` says how many paths run side by side."""
        problem, count, tallies = self.problem, len(leg.paths), self._new_tallies()
        if leg.state:
            self._capacity = self._states.capacity_for(leg.state, self._capacity)
        units = count if leg.has_own_memory else at_once
        memory = parents.spare if parents else None
        if not (memory and memory.capacity is self._capacity and memory.resize(units)):
            # A filter whose number of particles has outgrown its memory may well need more still.
            room = 2 * units if memory and memory.capacity is self._capacity else units
            memory = PathMemory(self.program, self._layout, self._initial, self._capacity, room)
            memory.resize(units)
        if parents:
            copy_paths(parents.memory, parents.numbers, memory)
        phase, drawn = leg.phase, {} if leg.phase is Phase.GO_ON else self._drawn(leg)
        if leg.state:
            for place, values in drawn.items():
                memory.fields[:, place] = values
            phase = self._states.restore(leg, memory, self._arguments[events.BREAKPOINTS])
        forgets = np.logical_not(self._is_thinned) & (not leg.keeps_state)
        new_outputs = (
            np.empty if budget == kernel.WHOLE_PATH else np.zeros
        )  # A budget may leave some unwritten.
        arguments = {
            **self._arguments,
            **memory.arguments(),
            **tallies,
            UNITS: count,
            PHASE: phase,
            HORIZONS: np.where(forgets, problem.end, math.inf),
            SEEDS: leg.seeds(problem.seed_of_run(problem.seed)),
            path_code.STOP: leg.times.item(-1),
            faults.FAILURE: faults.new_failure(),
            RESEEDS: self._states.needs_new_generators(leg.state),
            kernel.SINCE: parents.time if parents else leg.state.time if leg.state else problem.start,
            kernel.KEEPS_STATE: leg.keeps_state,
            kernel.BUDGET: budget,
            kernel.TURN: kernel.WHOLE_PATH,
            kernel.DRAWN: np.ascontiguousarray(np.transpose([*drawn.values()]), float),
            kernel.DRAWN_PLACES: np.array([*drawn], np.int64),
            kernel.DRAWN_COUNT: len(drawn),
            kernel.TIMES: np.append(leg.times, math.inf),
            kernel.POINTS: len(leg.times),
            kernel.OUT: new_outputs((count, len(self._recorded), len(leg.times))),
        }
        return JumpCall(self._kernel.code, leg, memory, arguments, tallies, parents)

    def _execute(self, call: JumpCall) -> int:
        call.code(call.arguments)
        fault = int(call.arguments[faults.FAILURE][0])
        return Fault.NONE if fault == Fault.OVER_BUDGET else fault

    def _mend(self, fault: int, call: JumpCall) -> Remedy:
        """Makes room for a path that ran out of it, so that the call can be repeated. Raises for any other fault."""
        capacity, failure = call.memory.capacity, call.arguments[faults.FAILURE]
        _, culprit, time = failure
        if fault == Fault.QUEUE_FULL:
            rings = call.memory.rings
            crowded = 4 * (rings[:, :, TAIL] - rings[:, :, HEAD]).max(axis=0) >= capacity.queues
            crowded[int(culprit)] = True
            capacity = capacity._replace(queues=np.where(crowded, 4 * capacity.queues, capacity.queues))
        elif fault == Fault.PAST_FULL:
            capacity = capacity._replace(past=4 * capacity.past)
        elif fault == Fault.EVENT_SLOTS and capacity.event_slots < events.MOST_SLOTS:
            capacity = capacity._replace(event_slots=4 * capacity.event_slots)
        elif fault == Fault.TOO_BUSY:
            raise SimulationError(
                f"At time {time:.6g} so much happens that the rest of one path would take over "
                f"{kernel.MOST_STEPS:.0e} steps. Look for growth without bound, lower system_size, or use "
                'method="sdde".'
            )
        else:
            raise faults.explain(self.problem.system, *failure)
        units = len(call.memory.fields) if call.leg.has_own_memory else 1
        require_memory(
            self._bytes(capacity, units) * self._workers.threads,
            f"Remembering what is under way at time {time:.6g}",
            'Look for growth without bound, lower system_size or threads, or use method="sdde".',
        )
        self._capacity = capacity
        return Remedy.AGAIN

    def _bytes(self, capacity: Capacity, units: int) -> int:
        """The size of the parts of a `PathMemory` that grow."""
        program = self.program
        per_path = program.entry_size * capacity.queues.sum() + SEGMENT * capacity.past * len(
            program.remembered
        )
        return int(8 * per_path * units)

    def batch(self, call: JumpCall) -> Batch:
        values = self.problem.report(
            self.leaves, self._in_model_units(call.arguments[kernel.OUT]), call.leg.times
        )
        tally = np.concatenate(
            [call.tallies[one] for one in (kernel.BACKWARDS, ROUNDED, UNSETTLED, TOO_SLOW)]
        )
        return Batch(path_after_path(values), tally)

    def _state(self, call: JumpCall) -> State:
        return self._states.save(call.memory, call.leg.times.item(-1))

    def handed_over(self, call: JumpCall) -> State:
        return self._states.handed_over(self._state(call))

    def _drawn(self, leg: Leg) -> dict[int, Floats]:
        """By place among the fields, the numbers in which paths differ because of what they have drawn."""
        problem, system, places = self.problem, self.problem.system, self._layout.places
        columns: dict[int, Floats] = {}
        if not system.drawn:
            return columns
        paths, size = (
            PathValues(problem, problem.seed, leg.paths, whole=True, earlier=leg.state),
            problem.system_size,
        )
        for name in () if leg.state else system.drawn:
            values = paths.initial(name)
            columns[system.states.index(name)] = np.rint(values * size) if name in system.reacting else values
        for queue, firing in enumerate(self._queued):
            channel = firing.channel
            if drawn_time_scale(system, channel) is not None:
                columns[places[STRETCHES].start + queue] = paths.stretch(channel)
            elif self._has_own_delay_rows(channel):
                rows = np.transpose([delay_row(one, in_heap=True) for one in paths.delays(channel)])
                columns |= dict(enumerate(rows, places[DELAY_ROWS].start + DELAY_FIELDS * queue))
            if not leg.state:
                # `under_way` rounded the history's total to whole molecules, and this factor undoes that.
                total = problem.history.pending(channel, math.inf).total
                rounding = total * size / whole_total(total, size) if total else 1
                columns[places[kernel.HISTORY_SCALES].start + queue] = paths.history_scale(channel) * rounding
        return columns

    def _has_own_delay_rows(self, channel: Channel) -> bool:
        """Whether each path draws the channel's delay, and more of it than a time scale. Its queue is a heap then."""
        system = self.problem.system
        return has_drawn_delay(system, channel) and drawn_time_scale(system, channel) is None

    def _plan_program(self, counts: Counts) -> tuple[JumpProgram, Callable[[Expr], Expr]]:
        return plan_program(self.problem, counts)

    def _queues(self, counts: Counts) -> list[tuple[Firing, PendingCompletions]]:
        """For each queue of completions: what completes from it, and what it holds at the origin."""
        return [
            (firing, NOTHING if self.problem.resumed else under_way(self.problem, firing))
            for firing in counts.firings
            if firing.delay
        ]

    def _new_tallies(self) -> dict[Buffer, NDArray[Any]]:
        return {
            kernel.BACKWARDS: np.zeros(len(self.program.propensities), np.int64),
            ROUNDED: np.zeros(self.program.species, np.int64),
            TOO_SLOW: np.zeros(len(bindings_in(self.problem.system.fast)), np.int64),
            UNSETTLED: np.zeros(1, np.int64),
            kernel.ALL_STEPS: np.zeros(1, np.int64),
        }

    def _initial_fields(self, counts: Counts) -> Floats:
        program, problem, layout = self.program, self.problem, self._layout
        fields = np.zeros(layout.size)
        rows = layout.part(fields, path_code.ROWS)
        rows[: len(program.states)] = [*map(problem.at_start, program.states)]
        rows[: program.species], rows[program.rows[TIME]] = [*counts.initial.values()], problem.start
        layout.part(fields, kernel.HISTORY_SCALES)[:] = layout.part(fields, STRETCHES)[:] = 1
        delays = [one.delay for one in self._queued if one.delay]
        delays += [Fixed(self._at_start(read.lag)) for read in program.lagged_copies]
        queues = [*zip(delays, self._is_thinned, strict=True)]
        layout.part(fields, DELAY_ROWS)[:] = [
            x for delay, thinned in queues for x in delay_row(delay, in_heap=thinned)
        ]
        return fields

    def _in_model_units(self, out: Floats) -> Floats:
        """The values of the `leaves` by leaf, time and path, from `kernel.OUT`."""
        recorded = out.transpose(1, 2, 0)
        if self._recorded == [*self._reported.values()]:
            return recorded
        evaluate = evaluating(dict(zip(self._recorded, recorded, strict=True)), self._at_start)
        values = np.empty((len(out), len(self.leaves), out.shape[2])).transpose(1, 2, 0)
        for row, formula in zip(values, self._reported.values(), strict=True):
            row[:] = evaluate(formula)
        return values


def _history_table(pending: PendingCompletions) -> Floats:
    """One queue's part of `kernel.HISTORY`."""
    return np.concatenate(
        [[math.inf if pending.total is None else pending.total], pending.edges, pending.completed]
    )


def _bounds_on_rule_steps(problem: Problem) -> dict[Any, float]:
    """The arguments that limit the step of the rate rules.

    Error control alone serves gentle rules of the present state. Other rules could hide a pulse between two steps.
    """
    system, rules = problem.system, [*problem.system.rate_rules.values()]
    if not rules:
        return {LONGEST_RULE_STEP: math.inf, LONGEST_RULE_SHARE: math.inf}
    sharpness = Sharpness(problem)
    is_steep = any(not part.is_difference for rule in rules for part in sharpness.steep_parts(rule))
    may_hide = is_steep or sharpness.thresholds(rules) or any(map(system.reads_time, rules))
    forcing = Forcing.of(
        system, [with_past(system, rule) for rule in rules], problem.at_start, problem.start, problem.end
    )
    steps = forcing.resolving_steps(_RULE_STEPS_PER_RUN)
    return {
        LONGEST_RULE_STEP: 2.0 ** math.floor(math.log2(problem.span / steps))
        if steps > _RULE_STEPS_PER_RUN
        else math.inf,
        LONGEST_RULE_SHARE: 1 / _RULE_STEPS_PER_TIME_SCALE if may_hide else math.inf,
    }
