"""The exact kernel, bound to a run's values. Its queues and dense output grow as paths need."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....codegen.formulas import CONSTANTS
from ....codegen.function import Buffer
from ....codegen.generator import SEEDS, path_words
from ....dynamics import events, faults
from ....dynamics.counts import Counts, Firing, under_way, whole_total
from ....dynamics.faults import Fault
from ....dynamics.past import with_past
from ....dynamics.pending import PendingCompletions
from ....dynamics.problem import Problem
from ....dynamics.variation import Cells
from ....network.delays import Fixed
from ....network.expression import TIME, Expr, walk
from ....network.forcing import Forcing
from ....network.numeric import Floats, evaluating
from ....network.starting import SIZE
from ....support.errors import SimulationError, require_memory
from ...shared.contract import Workers
from . import calendar, dense_output, kernel
from .dense_output import SEGMENT
from .draws import delay_row
from .dwelling import effect_table
from .events import ROUNDED
from .frame import END, MEMORY, SPAN
from .jumps import jump_tables
from .look_ahead import LONGEST
from .program import Program, plan_program
from .queues import CAPACITY, DELAYS, ENTRIES, FIRST, HEAD, RING_FIELDS, RINGS, TAIL

_FEWEST_RULE_STEPS = 256


class Capacity(NamedTuple):
    """How much a path may store. No result depends on it."""

    queues: NDArray[np.int64]
    past: int = 1024
    event_slots: int = events.FEWEST_SLOTS


class Outcome(NamedTuple):
    values: Floats
    """By leaf, time and path."""
    tallies: dict[Buffer, NDArray[Any]]
    covered: float
    """The share of the run that the last path covered. It is below 1 if the budget cut that path short."""
    steps: float
    """Those of the last path, scaled up to the whole run."""


def _history_table(pending: PendingCompletions) -> Floats:
    """The width of a cell, the total or infinity, and the expected completions by each edge."""
    return np.append(
        [pending.edges[1], math.inf if pending.total is None else pending.total], pending.completed
    )


class Runner:
    _path = kernel.Path

    def __init__(self, problem: Problem, counts: Counts, workers: Workers) -> None:
        self._problem, self._workers, system = problem, workers, problem.system
        self.program, counted = program, _ = self._plan_program(counts)
        needed = walk(*problem.outputs.values())
        self.leaves = [node for node in needed if node.op == "past" or node in system.variables]
        self._reported = {leaf: counted(leaf) for leaf in self.leaves}
        self._code, self._layout = kernel.compile_kernel(program, self._path)
        self._at_start = problem.at_start.including({SIZE: problem.system_size})
        self._recorded = [node for node in walk(*self._reported.values()) if node in program.rows]
        queues = self._queues(counts)
        queued, tables = [firing for firing, _ in queues], [_history_table(pending) for _, pending in queues]
        rules = [with_past(system, rule) for rule in system.rate_rules.values()]
        forcing = Forcing.of(system, rules, problem.at_start, problem.start, problem.end)
        self._arguments: dict[Any, Any] = {
            END: problem.end,
            SPAN: problem.span,
            LONGEST: problem.span / (forcing.resolving_steps(_FEWEST_RULE_STEPS) if rules else 1),
            CONSTANTS: np.array([*map(self._at_start, self._layout.constants)], float),
            faults.CANCELLED: workers.cancelled,
            kernel.INITIAL_SIZE: self._layout.size,
            kernel.TIMES: np.append(problem.times, math.inf),
            kernel.POINTS: len(problem.times),
            kernel.RECORDED: np.array([program.rows[leaf] for leaf in self._recorded], np.int64),
            kernel.ROWS: len(self._recorded),
            kernel.HISTORY: np.concatenate([[], *tables]),
            kernel.HISTORY_EDGES: np.cumsum([0, *map(len, tables)], dtype=np.int64),
            **jump_tables(program, counts, queued),
            **effect_table(counts, queued),
            **events.breakpoints(problem, events.trigger_times(problem)),
        }
        self._initial = self._initial_memory(counts, queued)
        self._queued, self._capacity = queued, Capacity(np.full(program.rings, 64))

    def run(self, first: int, count: int, budget: int = 2**62) -> Outcome:
        """Stops early if a path takes more steps than `budget`."""
        program, problem, drawn = self.program, self._problem, self._drawn(range(first, first + count))
        while True:
            capacity, initial, failure = self._capacity, self._initial.copy(), faults.new_failure()
            rings = self._layout.part(initial, RINGS).reshape(-1, RING_FIELDS)
            rings[:, FIRST] = np.cumsum(capacity.queues) - capacity.queues
            rings[:, CAPACITY] = capacity.queues
            calendars, buckets = calendar.calendar_fields(capacity.queues, self._horizons)
            if program.draws:
                self._layout.part(initial, calendar.CALENDARS)[:] = calendars.ravel()
            # A margin keeps the hot memory of two threads out of one cache line.
            memory = np.zeros(len(initial) + 32)[16:-16]
            out = np.zeros((len(self._recorded), len(problem.times), count))
            tallies = self._new_tallies()
            self._code(
                {
                    **self._arguments,
                    **events.new_memory(program.events, capacity.event_slots),
                    **tallies,
                    **drawn,
                    MEMORY: memory,
                    SEEDS: path_words(problem.seed, first, count),
                    ENTRIES: np.empty(program.entry_size * capacity.queues.sum()),
                    calendar.BUCKETS: np.empty(buckets, np.int64),
                    dense_output.CAPACITY: capacity.past,
                    dense_output.SEGMENTS: np.empty(SEGMENT * capacity.past * len(program.remembered)),
                    faults.FAILURE: failure,
                    kernel.PATHS: count,
                    kernel.BUDGET: budget,
                    kernel.INITIAL: initial,
                    kernel.OUT: out,
                }
            )
            if failure[0] in (Fault.NONE, Fault.OVER_BUDGET):
                reached = np.clip((failure[2] - problem.start) / problem.span, 1e-30, 1 - 1e-15)
                covered = float(reached) if failure[0] else 1.0
                steps = int(self._layout.part(memory, kernel.STEPS)[0]) / covered
                return Outcome(self._in_model_units(out), tallies, covered, steps)
            self._capacity = self._enlarged(capacity, failure, memory)

    def run_on_workers(self, paths: range, budget: int = 2**62) -> Outcome:
        """In a few parts. The steps are those of the mean path, unless the budget cut one short."""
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

    def _drawn(self, paths: range) -> dict[Any, Any]:
        problem, system, columns = self._problem, self._problem.system, {}
        if system.drawn:
            cells, size = Cells(problem, problem.seed, paths, whole=True), problem.system_size
            for name in system.drawn:
                values = cells.initial(name)
                columns[system.states.index(name)] = (
                    np.rint(values * size) if name in system.reacting else values
                )
            for place, firing in enumerate(self._queued, self._layout.places[kernel.HISTORY_SCALES].start):
                columns[place] = cells.history_scale(firing.channel)
                if total := problem.pending(firing.channel).total:  # The table has it in whole molecules.
                    columns[place] = columns[place] * (total * size / whole_total(total, size))
        return {
            kernel.DRAWN: np.ascontiguousarray(np.transpose([*columns.values()]), float),
            kernel.DRAWN_PLACES: np.array([*columns], np.int64),
            kernel.DRAWN_COUNT: len(columns),
        }

    def _plan_program(self, counts: Counts) -> tuple[Program, Callable[[Expr], Expr]]:
        return plan_program(self._problem, counts)

    def _queues(self, counts: Counts) -> list[tuple[Firing, PendingCompletions]]:
        """What completes from each, and what it holds at the start."""
        return [(firing, under_way(self._problem, firing)) for firing in counts.firings if firing.delay]

    def _new_tallies(self) -> dict[Buffer, NDArray[Any]]:
        return {
            kernel.BACKWARDS: np.zeros(len(self.program.propensities), np.int64),
            ROUNDED: np.zeros(self.program.species, np.int64),
            kernel.ALL_STEPS: np.zeros(1, np.int64),
        }

    def _initial_memory(self, counts: Counts, queued: list[Firing]) -> Floats:
        program, problem, memory = self.program, self._problem, np.zeros(self._layout.size)
        memory[: len(program.states)] = problem.initial_state
        memory[: program.species], memory[program.rows[TIME]] = [*counts.initial.values()], problem.start
        for read in program.echoes:
            memory[program.rows[read.row]] = memory[program.rows[read.source]]
        self._layout.part(memory, kernel.HISTORY_SCALES)[:] = 1
        thinned = {one.species for one in counts.dwellings if one.is_thinned}
        delays = [(one.delay, one.channel.dwell in thinned) for one in queued if one.delay]
        delays += [(Fixed(self._at_start(read.lag)), False) for read in program.echoes]
        rows = (delay_row(delay, in_heap=is_thinned) for delay, is_thinned in delays)
        self._layout.part(memory, DELAYS)[:] = [field for row in rows for field in row]
        self._horizons = np.array(
            [
                math.inf if is_thinned else calendar.horizon(delay, problem.span)
                for delay, is_thinned in delays
            ],
            float,
        )
        if program.draws:
            self._layout.part(memory, calendar.HORIZONS)[:] = self._horizons
        return memory

    def _in_model_units(self, recorded: Floats) -> Floats:
        evaluate = evaluating(dict(zip(self._recorded, recorded, strict=True)), self._at_start)
        values = np.empty((len(self.leaves), *recorded.shape[1:]))
        for row, formula in zip(values, self._reported.values(), strict=True):
            row[:] = evaluate(formula)
        return values

    def _enlarged(self, capacity: Capacity, failure: Floats, memory: Floats) -> Capacity:
        """Raises the fault if more capacity does not mend it."""
        fault, culprit, time = failure
        if fault == Fault.QUEUE_FULL:
            rings = self._layout.part(memory, RINGS).reshape(-1, RING_FIELDS)
            crowded = 4 * (rings[:, TAIL] - rings[:, HEAD]) >= capacity.queues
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
            raise faults.explain(self._problem.system, *failure)
        program = self.program
        numbers = program.entry_size * capacity.queues.sum() + SEGMENT * capacity.past * len(
            program.remembered
        )
        numbers += calendar.calendar_fields(capacity.queues, self._horizons)[1]
        require_memory(
            8 * numbers * self._workers.threads,
            f"Remembering what is under way at time {time:.6g}",
            'Look for growth without bound, lower system_size or threads, or use method="sdde".',
        )
        return capacity
