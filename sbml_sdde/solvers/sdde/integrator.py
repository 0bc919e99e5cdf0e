"""A compiled kernel, bound to a run's values and to one number of steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codegen.generator import path_seeds
from ...codegen.machine import vectors
from ...codegen.values import LANES
from ...network.expression import Expr, symbol
from ...network.forcing import Forcing
from ...network.laws import Fixed, Law
from ...network.numeric import Floats
from ...network.parts import Channel, Event
from .. import faults
from ..contract import Request
from ..event_queue import FEWEST_SLOTS, MOST_SLOTS, slot_size
from ..faults import Fault
from ..workers import Workers, require_memory
from .delay_line import Shares
from .kernel import Kernel, compile_kernel
from .past import past_layout
from .program import Program
from .spread_plan import SpreadPlan, plan_spread, spread_tables

Steps = NDArray[np.int64]


@dataclass(frozen=True)
class Problem:
    """What does not depend on the step."""

    request: Request
    program: Program
    channels: Sequence[Channel]
    forcing: Forcing
    workers: Workers

    @property
    def span(self) -> float:
        return self.request.span

    @property
    def size(self) -> int:
        """Roughly in proportion to the work of one step."""
        return len(self.channels) + len(self.program.states) + 1

    @cached_property
    def triggers(self) -> list[tuple[Event, Forcing]]:
        """Each event, with the part of its trigger that depends on time alone."""
        request, system = self.request, self.request.system
        return [
            (event, Forcing(system, [event.trigger], request.start, request.end)) for event in system.events
        ]

    @cached_property
    def laws(self) -> dict[int, Law]:
        return {index: self.request.law(self.channels[index]) for index in self.program.delayed}


class Breakdown(Exception):
    """A value stopped being finite, in a run that was not asked to find out which."""


class Paths(NamedTuple):
    values: Floats
    """By leaf, time and path."""
    ran_out: Floats
    """By species and path: the number of the last step that would have overdrawn it, or 0."""


class Integrator:
    def __init__(
        self, problem: Problem, steps: int, *, merged: int | None = None, refinement: int = 1
    ) -> None:
        """Integrators whose `steps * merged` are equal follow the same Brownian paths.

        `refinement` is how many steps this one takes for each of the coarsest among them.
        """
        self._problem, request, program = problem, problem.request, problem.program
        self.steps, self.step = steps, problem.span / steps
        self.nudge = max(1e-7, 4 * math.ulp(max(abs(request.start), abs(request.end))) / self.step)
        plans = {
            index: plan_spread(
                problem.laws[index],
                self.step,
                steps,
                scatters=index in program.replayed,
                refinement=refinement,
            )
            for index in program.spread
        }
        shares = [self._shares(index, plans.get(index)) for index in program.delayed]
        lengths = [share.length for share in shares]
        layout, past_size = past_layout([self._reach(name) for name in program.remembered])
        self._sizes = {
            "state": len(program.rows),
            "owed": len(program.directions),
            "lines": sum(lengths),
            "past": past_size,
            "spread": sum(plan.vectors for plan in plans.values()),
        }
        require_memory(
            8 * (LANES * problem.workers.threads + 8) * sum(self._sizes.values()),
            f"Remembering the delays at a step of {self.step:.3g}",
            "Give a larger `dt`, or fewer `points`.",
        )
        bridged = merged is not None or any(0 < share.late < 1 for share in shares)
        cohorts = sum(plan.cohorts for plan in plans.values())
        normals = program.normals(bridged=bridged)
        self._normals = normals + cohorts + len(program.delayed) * 2 + 1
        self._arguments: dict[str, Any] = {
            "steps": steps,
            "pairs": (normals + cohorts + 1) // 2,
            "merged": merged or 1,
            "on_grid": all(share.late == 1 for share in shares),
            "history_steps": max(lengths, default=0),
            "start": request.start,
            "span": problem.span,
            "step": self.step,
            "nudge": self.nudge,
            "theta": request.theta,
            "system_size": request.system_size,
            "initial": np.array([request.at_start(symbol(name)) for name in program.states]),
            "line_layout": np.array([np.cumsum([0, *lengths])[:-1], lengths], np.int64).T.copy(),
            "line_shares": np.array(
                [
                    one.table_row(replays=n in program.replayed)
                    for n, one in zip(program.delayed, shares, strict=True)
                ],
                float,
            ),
            "history": np.concatenate([[], *map(self._under_way, program.delayed, lengths)]),
            **spread_tables(list(plans.values()), normals),
            "past_layout": layout,
            "stop": problem.workers.stop,
            **self._switches(),
            **self._instants(),
        }
        self._kernel = compile_kernel(program)
        self._constants = np.array([request.at_start(constant) for constant in self._kernel.constants])

    def run(
        self, leaves: Sequence[Expr], checkpoints: Steps, seed: int, paths: range, *, explain: bool = True
    ) -> Paths:
        """Records state variables and reads of the past after the given numbers of steps."""
        program, request = self._problem.program, self._problem.request
        points, blocks = len(checkpoints), -(-len(paths) // LANES)
        out, failure = vectors(len(leaves) * points * blocks), np.zeros(3, np.int64)
        ran_out = vectors(blocks * program.species)

        def call(kernel: Kernel, constants: Floats, slots: int) -> None:
            kernel.run(
                **self._arguments,
                **{name: vectors(size) for name, size in self._sizes.items()},
                blocks=blocks,
                checkpoints=np.append(checkpoints, -1),
                points=points,
                rows=len(leaves),
                recorded=np.array([program.rows[leaf] for leaf in leaves], np.int64),
                seeds=path_seeds(seed, paths.start, len(paths)),
                constants=constants,
                cursors=np.zeros(len(program.delayed), np.int64),
                normals=vectors(self._normals, np.float32),
                scratch=vectors(kernel.scratch_size),
                event_slots=slots,
                pending=vectors(slots * slot_size(program.events)),
                out=out,
                ran_out=ran_out,
                failure=failure,
            )

        kernel, constants, slots = self._kernel, self._constants, FEWEST_SLOTS
        while True:
            failure[:] = 0
            call(kernel, constants, slots)
            fault, step, culprit = Fault(failure[0]), int(failure[1]), int(failure[2])
            if fault is Fault.NONE:
                by_species = ran_out.reshape(blocks, program.species, LANES).transpose(1, 0, 2)
                return Paths(
                    out.reshape(len(leaves), points, blocks * LANES)[:, :, : len(paths)],
                    by_species.reshape(program.species, blocks * LANES)[:, : len(paths)],
                )
            if fault is Fault.EVENT_SLOTS and slots < MOST_SLOTS:
                slots *= 4
            elif not explain:
                raise Breakdown
            elif fault is Fault.NOT_FINITE and kernel is self._kernel:
                kernel = compile_kernel(replace(program, traced=True))
                constants = np.array([request.at_start(constant) for constant in kernel.constants])
            else:
                advice = f"If the model is sound, try a `dt` below {self.step:.3g}."
                raise faults.explain(request.system, fault, culprit, request.start + step * self.step, advice)

    def _reach(self, name: str) -> float:
        """How many steps back `delay()` may read a variable."""
        request = self._problem.request
        lags = [read.args[0] for read, _ in self._problem.program.reads if read.name == name]
        longest = max(math.inf if request.system.varies(lag) else request.at_start(lag) for lag in lags)
        return min(longest / self.step, self.steps)

    def _shares(self, channel: int, plan: SpreadPlan | None) -> Shares:
        problem, law = self._problem, self._problem.laws[channel]
        if plan is None:
            assert isinstance(law, Fixed)
            return Shares.of(law.value / self.step, self.steps)
        history = problem.request.backlog(problem.channels[channel]).edges[-1]
        return Shares(max(1, math.ceil(history / self.step)), 1 - plan.at_once, instant=True)

    def _under_way(self, channel: int, length: int) -> Floats:
        """For each step: how many firings from before the start complete in it, and how many were left."""
        backlog = self._problem.request.backlog(self._problem.channels[channel])
        completed = backlog.completed_by(np.linspace(0, length * self.step, length + 1))
        if backlog.total is None:
            return np.column_stack([np.diff(completed), np.full(length, np.inf)]).ravel()
        completed[completed > backlog.total * (1 - 1e-7)] = backlog.total
        return np.column_stack([np.diff(completed), backlog.total - completed[:-1]]).ravel()

    def _switches(self) -> dict[str, Any]:
        """A step in which a rate jumps weighs its two ends by the time that each holds, in place of theta."""
        positions = (self._problem.forcing.switches - self._problem.request.start) / self.step
        positions = positions[np.abs(positions - np.round(positions)) > self.nudge]
        steps, first = np.unique(positions.astype(np.int64), return_index=True)
        return {"switch_steps": np.append(steps, -1), "switch_thetas": np.append(1 - positions[first] % 1, 0)}

    def _instants(self) -> dict[str, Any]:
        """The times between steps at which a trigger's condition on time changes, and just after each."""
        request = self._problem.request
        switches = np.concatenate([[], *(forcing.switches for _, forcing in self._problem.triggers)])
        digit = 1e-15 * (10 * np.abs(switches) + 0.01 * request.span)
        positions = (switches - request.start) / self.step
        between = np.abs(positions - np.round(positions)) * self.step > digit / 2
        times = np.unique(np.append(switches[between], (switches + 300 * digit)[between]))
        steps = np.ceil((times - request.start) / self.step - self.nudge).astype(np.int64)
        return {"instant_steps": np.append(steps, -1), "instant_times": np.append(times, 0)}
