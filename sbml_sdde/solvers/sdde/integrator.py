"""A compiled kernel, bound to a run's values and to one number of steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...codegen.machine import vectors
from ...codegen.normals import path_seeds
from ...codegen.values import LANES
from ...errors import ModelError, SimulationError, listing
from ...network.expression import Expr, symbol
from ...network.forcing import Forcing
from ...network.numeric import Floats
from ...network.parts import Channel
from ...network.system import fixed_delay
from ..contract import Request
from ..workers import Workers, require_memory
from .delay_line import Shares
from .kernel import Kernel, compile_kernel
from .past import past_layout
from .program import Program
from .scheme import NUDGE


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
        return self.request.end - self.request.start

    @property
    def delays(self) -> list[float]:
        return [self.request.at_start(fixed_delay(self.channels[index])) for index in self.program.delayed]


class Breakdown(Exception):
    """A value stopped being finite, in a run that was not asked to find out which."""


class Integrator:
    def __init__(self, problem: Problem, steps: int, *, merged: int | None = None) -> None:
        """Integrators whose `steps * merged` are equal follow the same Brownian paths."""
        self._problem, request, program = problem, problem.request, problem.program
        self.steps, self.step = steps, problem.span / steps
        shares = [Shares.of(delay / self.step, steps) for delay in problem.delays]
        lengths = [share.length for share in shares]
        layout, past_size = past_layout([self._reach(name) for name in program.remembered])
        self._sizes = {
            "state": len(program.rows),
            "owed": len(program.directions),
            "lines": sum(lengths),
            "past": past_size,
        }
        require_memory(
            8 * (LANES * problem.workers.threads + 8) * sum(self._sizes.values()),
            f"Remembering the delays at a step of {self.step:.3g}",
            "Give a larger `dt`, or fewer `points`.",
        )
        bridged = merged is not None or any(0 < share.late < 1 for share in shares)
        self._arguments: dict[str, Any] = {
            "steps": steps,
            "pairs": (program.normals(bridged=bridged) + 1) // 2,
            "merged": merged or 1,
            "history_steps": max(lengths, default=0),
            "start": request.start,
            "span": problem.span,
            "step": self.step,
            "theta": request.theta,
            "system_size": request.system_size,
            "initial": np.array([request.at_start(symbol(name)) for name in program.states]),
            "line_layout": np.array([np.cumsum([0, *lengths])[:-1], lengths], np.int64).T.copy(),
            "line_shares": np.array([share.table_row() for share in shares], float),
            "history": np.concatenate([[], *map(self._under_way, program.delayed, problem.delays, lengths)]),
            "past_layout": layout,
            "stop": problem.workers.stop,
            **self._switches(),
        }
        self._kernel = compile_kernel(program)
        self._constants = np.array([request.at_start(constant) for constant in self._kernel.constants])

    def run(
        self, leaves: Sequence[Expr], stride: int, seed: int, paths: range, *, explain: bool = True
    ) -> Floats:
        """State variables and reads of the past at every `stride`th step, by leaf, time and path."""
        program, request = self._problem.program, self._problem.request
        points, blocks = self.steps // stride + 1, -(-len(paths) // LANES)
        out, failure = vectors(len(leaves) * points * blocks), np.zeros(2, np.int64)

        def call(kernel: Kernel, constants: Floats) -> None:
            kernel.run(
                **self._arguments,
                **{name: vectors(size) for name, size in self._sizes.items()},
                blocks=blocks,
                stride=stride,
                points=points,
                rows=len(leaves),
                recorded=np.array([program.rows[leaf] for leaf in leaves], np.int64),
                seeds=path_seeds(seed, paths.start, len(paths)),
                constants=constants,
                cursors=np.zeros(len(program.delayed), np.int64),
                normals=vectors(program.normals(bridged=True) + len(program.delayed) + 1, np.float32),
                scratch=vectors(kernel.scratch_size),
                out=out,
                failure=failure,
            )

        call(self._kernel, self._constants)
        if not failure[0]:
            return out.reshape(len(leaves), points, blocks * LANES)[:, :, : len(paths)]
        if not explain:
            raise Breakdown
        traced = compile_kernel(replace(program, traced=True))
        call(traced, np.array([request.at_start(constant) for constant in traced.constants]))
        raise self._failure(*failure.tolist())

    def _failure(self, step: int, culprit: int) -> SimulationError:
        request, program = self._problem.request, self._problem.program
        if culprit > 0:
            what = f"the rate of reaction '{program.channels[culprit - 1].reaction}'"
        else:
            name = program.states[-1 - culprit]
            reactions = dict.fromkeys(c.reaction for c in program.channels if name in dict(c.now + c.later))
            what = f"the {request.system.describe(name)}, changed by {listing(reactions) or 'its rule'},"
        return SimulationError(
            f"At time {request.start + (step - 1) * self.step:.6g} {what} is infinite or NaN. Look for growth "
            "without bound, a division by an amount that reaches zero, a root or logarithm of a negative "
            f"number, or a negative lag in delay(). If the model is sound, try a `dt` below {self.step:.3g}."
        )

    def _reach(self, name: str) -> float:
        """How many steps back `delay()` may read a variable."""
        request, reach = self._problem.request, 0.0
        for read, _ in self._problem.program.reads:
            if read.name == name:
                lag = math.inf if request.system.varies(read.args[0]) else request.at_start(read.args[0])
                if not lag >= 0:
                    raise ModelError(
                        f"delay() reads '{name}' with a lag of {lag:g}. Give a lag of zero or more."
                    )
                reach = max(reach, min(lag / self.step, self.steps))
        return reach

    def _under_way(self, channel: int, delay: float, length: int) -> Floats:
        """How many firings from before the start complete in each step, by two-point Gauss quadrature."""
        request = self._problem.request
        edges = np.minimum(np.arange(length + 1) * self.step - delay, 0) + request.start
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        if not delay:
            return widths
        nodes = middles + np.array([[-1], [1]]) * widths / math.sqrt(12)
        return widths * request.history.rate(self._problem.channels[channel], nodes).mean(axis=0)  # type: ignore[no-any-return]

    def _switches(self) -> dict[str, Any]:
        """A step in which a rate jumps weighs its two ends by the time that each holds, in place of theta."""
        positions = (self._problem.forcing.switches - self._problem.request.start) / self.step
        positions = positions[np.abs(positions - np.round(positions)) > NUDGE]
        steps, first = np.unique(positions.astype(np.int64), return_index=True)
        return {"switch_steps": np.append(steps, -1), "switch_thetas": np.append(1 - positions[first] % 1, 0)}
