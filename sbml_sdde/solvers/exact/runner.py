"""The exact kernel, bound to a run's values. Its queues and trails grow as paths need."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codegen.generator import path_words
from ...errors import SimulationError
from ...network.expression import TIME, Expr, number, substituting, symbol, walk
from ...network.forcing import Forcing
from ...network.laws import Fixed, Law
from ...network.numeric import Floats
from ...network.system import START
from .. import faults
from ..backlog import Backlog
from ..contract import Request
from ..counting import Counts, under_way
from ..event_queue import FEWEST_SLOTS, MOST_SLOTS, slot_size
from ..faults import Fault
from ..workers import Workers, require_memory
from .draws import law_row
from .jumps import jump_tables
from .kernel import MOST_STEPS, compile_kernel
from .program import SIZE, plan_program
from .queues import CAPACITY, ENTRY, FIRST, HEAD, RING_FIELDS, TAIL
from .trails import SEGMENT

_FEWEST_FLOW_STEPS = 256


class Room(NamedTuple):
    """How much a path may store. No result depends on it."""

    queues: NDArray[np.int64]
    trail: int = 1024
    event_slots: int = FEWEST_SLOTS


class Outcome(NamedTuple):
    values: Floats
    """By leaf, time and path."""
    backwards: NDArray[np.int64]
    """How often each channel fired with a negative rate."""
    rounded: NDArray[np.int64]
    """How often an event set each species to a fraction of a few molecules."""
    steps: float
    """Those of the last path, scaled up to the whole run if the budget cut it short."""


def _history_table(backlog: Backlog) -> Floats:
    """The width of a cell, the total or infinity, and the expected completions by each edge."""
    return np.append(
        [backlog.edges[1], math.inf if backlog.total is None else backlog.total], backlog.completed
    )


class Runner:
    def __init__(self, request: Request, counts: Counts, workers: Workers) -> None:
        self._request, self._workers = request, workers
        self._program, self._reported = program, _ = plan_program(request, counts)
        self.leaves = list(self._reported)
        self._kernel = compile_kernel(program)
        self._sized = substituting({SIZE: number(request.system_size), START: number(request.start)})
        self._recorded = [node for node in walk(*self._reported.values()) if node in program.rows]
        delayed = [firing for firing in counts.firings if firing.delay]
        tables = [_history_table(under_way(request, firing)) for firing in delayed]
        self._arguments: dict[str, Any] = {
            "points": request.points,
            "rows": len(self._recorded),
            "memory_size": self._kernel.layout.size,
            "constants": np.array([self._constant(one) for one in self._kernel.layout.constants], float),
            "times": np.append(request.times, math.inf),
            "recorded": np.array([program.rows[leaf] for leaf in self._recorded], np.int64),
            "history": np.concatenate([[], *tables]),
            "history_edges": np.cumsum([0, *map(len, tables)], dtype=np.int64),
            "stop": workers.stop,
            **jump_tables(program, counts),
        }
        delays = [firing.delay for firing in counts.firings if firing.delay]
        delays += [Fixed(self._constant(read.lag)) for read in program.echoes]
        self._initial = self._initial_memory(counts, delays)
        self._room = Room(np.full(len(delays), 64))

    def run(self, first: int, count: int, budget: int = 2**62) -> Outcome:
        """Stops early if a path takes more steps than `budget`."""
        program, request = self._program, self._request
        while True:
            room, initial = self._room, self._initial.copy()
            rings = self._part(initial, "rings", np.int64).reshape(-1, RING_FIELDS)
            rings[:, FIRST], rings[:, CAPACITY] = np.cumsum(room.queues) - room.queues, room.queues
            self._part(initial, "trail capacity", np.int64)[:] = room.trail
            # Spare room keeps the hot memory of two threads out of one cache line.
            memory = np.zeros(len(initial) + 32)[16:-16]
            out = np.zeros((len(self._recorded), request.points, count))
            backwards, rounded = np.zeros(len(program.rates), np.int64), np.zeros(program.species, np.int64)
            self._kernel.run(
                **self._arguments,
                paths=count,
                budget=budget,
                seeds=path_words(request.seed, first, count),
                initial=initial,
                memory=memory,
                entries=np.empty(ENTRY * room.queues.sum()),
                trails=np.empty(SEGMENT * room.trail * len(program.trails)),
                event_slots=room.event_slots,
                pending=np.empty(room.event_slots * slot_size(program.events)),
                out=out,
                backwards=backwards,
                rounded=rounded,
            )
            fault = Fault(self._part(memory, "fault", np.int64)[0])
            if fault in (Fault.NONE, Fault.OVER_BUDGET):
                reached = self._part(memory, "failed at")[0] - request.start if fault else request.span
                steps = self._part(memory, "steps", np.int64)[0] * request.span / max(reached, 1e-30)
                return Outcome(self._in_model_units(out), backwards, rounded, float(steps))
            self._room = self._enlarged(room, fault, memory)

    def _constant(self, formula: Expr) -> float:
        return self._request.at_start(self._sized(formula))

    def _part(self, memory: Floats, name: str, dtype: type = np.float64) -> NDArray[Any]:
        """Empty if the kernel has no use for it."""
        return memory[self._kernel.layout.places.get(name, slice(0))].view(dtype)

    def _initial_memory(self, counts: Counts, delays: list[Law]) -> Floats:
        program, request, memory = self._program, self._request, np.zeros(self._kernel.layout.size)
        for name in request.system.states:
            memory[program.rows[symbol(name)]] = counts.initial.get(name, request.at_start(symbol(name)))
        for read in program.echoes:
            memory[program.rows[read.row]] = memory[program.rows[read.source]]
        memory[program.rows[TIME]] = request.start
        windows = 1
        if program.flows:
            system = request.system
            rules = map(system.with_prehistory, system.rate_rules.values())
            windows = Forcing(system, rules, request.start, request.end).resolving_steps(_FEWEST_FLOW_STEPS)
        for name, value in {
            "start": request.start,
            "end": request.end,
            "intervals": request.points - 1,
            "longest window": request.span / windows,
            "laws": [field for law in delays for field in law_row(law)],
        }.items():
            self._part(memory, name)[:] = value
        return memory

    def _in_model_units(self, recorded: Floats) -> Floats:
        evaluate = self._request.evaluator(dict(zip(self._recorded, recorded, strict=True)))
        values = np.empty((len(self.leaves), *recorded.shape[1:]))
        for row, formula in zip(values, self._reported.values(), strict=True):
            row[:] = evaluate(self._sized(formula))
        return values

    def _enlarged(self, room: Room, fault: Fault, memory: Floats) -> Room:
        """Raises the fault if more room does not mend it."""
        time = float(self._part(memory, "failed at")[0])
        if fault is Fault.QUEUE_FULL:
            rings = self._part(memory, "rings", np.int64).reshape(-1, RING_FIELDS)
            crowded = 4 * (rings[:, TAIL] - rings[:, HEAD]) >= room.queues
            room = room._replace(queues=np.where(crowded, 4 * room.queues, room.queues))
        elif fault is Fault.TRAIL_FULL:
            room = room._replace(trail=4 * room.trail)
        elif fault is Fault.EVENT_SLOTS and room.event_slots < MOST_SLOTS:
            room = room._replace(event_slots=4 * room.event_slots)
        elif fault is Fault.TOO_BUSY:
            raise SimulationError(
                f"At time {time:.6g} so much happens that the rest of one exact path would take over "
                f'{MOST_STEPS:.0e} steps. Look for growth without bound, lower system_size, or use method="sdde".'
            )
        else:
            culprit = int(self._part(memory, "culprit", np.int64)[0])
            raise faults.explain(self._request.system, fault, culprit, time)
        numbers = ENTRY * room.queues.sum() + SEGMENT * room.trail * len(self._program.trails)
        require_memory(
            8 * numbers * self._workers.threads,
            f"Remembering what is under way at time {time:.6g}",
            'Look for growth without bound, lower system_size or threads, or use method="sdde".',
        )
        return room
