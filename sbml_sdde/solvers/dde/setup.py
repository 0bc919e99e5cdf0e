"""The equations with a problem's values: all of the kernel's block that no run changes."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...codegen.block import Block
from ...codegen.values import LANES
from ...dynamics.past import require_valid_lags
from ...dynamics.problem import Problem
from ...network.delays import Fixed
from ...network.expression import Expr, symbol
from ...network.forcing import Forcing, may_hide_features
from ...network.numeric import Floats
from .breakpoints import FIRST_CAPACITY, Breakpoints, echo_depth, new_log
from .callbacks import DRIFT, LEVELS, sign_of
from .coefficients import formulas
from .convolution import convolution, is_spread
from .corrector import newton_fields
from .dense_output import SPARE_CURSORS, DenseOutput, dense_output_shape
from .drift import Drift
from .equations import (
    RELATIVE_SLACK,
    STEP,
    counter,
    from_convolution,
    from_history,
    lag_of,
    mean_field,
    prompt_share,
)
from .history import history_pieces
from .kernel import Kernel
from .nordsieck import PEAK, Nordsieck, new_vectors
from .root_finding import RootFinder
from .stepper import Stepper

_FEWEST_STEPS, _FEWEST_WHERE_FEATURES_HIDE = 50, 500


class Setup:
    def __init__(self, problem: Problem, reported: tuple[Expr, ...], rtol: float) -> None:
        system, span = problem.system, problem.span
        delays = {one: problem.delay(one) for one in system.channels if one.delay is not None}
        self._delays, self._convolutions = (
            delays,
            {one: convolution(delay, span) for one, delay in delays.items() if is_spread(delay, span)},
        )
        self.equations = equations = mean_field(system, tuple(self._convolutions), reported)
        require_valid_lags(problem, equations.reads)
        self.at_start = at_start = problem.at_start.including(
            {RELATIVE_SLACK: 100 * rtol}
            | {lag_of(one): delay.mean for one, delay in delays.items()}
            | {prompt_share(one): table.at_once for one, table in self._convolutions.items()}
        )
        rows = equations.rows
        self.inputs = np.zeros(max(callback.rows for callback in equations.callbacks))
        self.inputs[: len(system.states)] = problem.initial_state
        self.guarded = _whole([rows[symbol(name)] for name in equations.guarded])
        self.inputs[[rows[sign_of(name)] for name in equations.guarded]] = self.inputs[self.guarded] > 0
        self.is_integrated = np.array([name in equations.integrated for name in equations.states], bool)
        self.width, self.resolution = (
            rows[STEP] // LANES,
            256 * math.ulp(max(abs(problem.start), abs(problem.end))),
        )

        forcing = Forcing.of(system, equations.forced, at_start, problem.start, problem.end)
        self.switches = forcing.switches
        fewest = _FEWEST_WHERE_FEATURES_HIDE if may_hide_features(system, at_start) else _FEWEST_STEPS
        lags = {*map(at_start, equations.lags)}.union(*(one.edges for one in self._convolutions.values()))
        self.lags = np.array(sorted(lag for lag in lags if lag > self.resolution), float)
        past, history = self._past_fields(), self._history_fields(problem, rtol)
        lookups = len(past[Drift.lags]) + history[Drift.history_count]
        self.past_shape = dense_output_shape(len(equations.remembered))
        working = new_vectors(self.width) | new_log(len(self.lags))
        working[DRIFT.out][PEAK] = np.abs(self.inputs[: rows[STEP]])
        working |= {one.slot.out: np.zeros(one.count) for one in equations.callbacks[1:]}
        working |= {
            DenseOutput.inputs: self.inputs,
            DenseOutput.cursors: np.zeros(SPARE_CURSORS + lookups, np.int64),
            RootFinder.seen: working.get(LEVELS.out, np.empty(0)),
        }
        self.block = Block(working)
        for fields in (past, history, *(callback.fields(at_start) for callback in equations.callbacks)):
            self.block.update(fields)
        triggers = len(equations.moving_lags) + len(system.events)
        self.block.update(
            {
                Kernel.time: problem.start,
                Kernel.end: problem.end,
                Kernel.has_jumped: 1,
                Kernel.longest_step: span / forcing.resolving_steps(fewest),
                Kernel.states: len(system.states),
                Kernel.guarded: self.guarded,
                Kernel.guarded_count: len(self.guarded),
                DenseOutput.capacity: self.past_shape[0],
                DenseOutput.width: self.past_shape[1],
                Breakpoints.count: 1,
                Breakpoints.capacity: FIRST_CAPACITY,
                Breakpoints.resolution: self.resolution,
                Breakpoints.lags: self.lags,
                Breakpoints.lag_count: len(self.lags),
                Breakpoints.depth: echo_depth(len(self.lags))
                if len(self.lags) or equations.moving_lags
                else 0,
                RootFinder.first_trigger: len(equations.moving_lags),
                RootFinder.first_threshold: triggers,
                RootFinder.first_part: triggers + len(equations.thresholds),
                Nordsieck.width: self.width,
                Nordsieck.rtol: rtol,
                Stepper.formulas: formulas(),
                Stepper.span: span,
                Stepper.first_step: math.inf,
            }
        )
        self.work = (
            300 + 100 * self.width + 30 * lookups + sum(4 * one.operations for one in equations.callbacks)
        )
        """Roughly the processor's cycles for a step."""

    @cached_property
    def newton_fields(self) -> dict[Any, Any]:
        callback, elimination, entries = self.equations.jacobian
        return callback.fields(self.at_start) | newton_fields(elimination, entries)

    @cached_property
    def sizes(self) -> Floats:
        """A first guess at each variable's: its initial value, or else the smallest of the others."""
        sizes = np.abs(self.inputs[: len(self.is_integrated)]) * self.is_integrated
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if (sizes > 0).any() else 1)

    @cached_property
    def longest_lag(self) -> float:
        equations = self.equations
        lags = [
            math.inf if equations.varies(read.args[0]) else self.at_start(read.args[0])
            for read in equations.all_reads
        ]
        return max([0.0, *lags, *(one.lags[-1] for one in self._convolutions.values())])

    def _past_fields(self) -> dict[Any, Any]:
        equations, rows = self.equations, self.equations.rows
        variables = {name: index for index, name in enumerate(equations.remembered)}
        lags = [self.at_start(read.args[0]) for read in equations.fixed_reads]
        densities, convolutions = [0.0] * len(lags), []
        for channel, one in self._convolutions.items():
            convolutions += [
                rows[from_convolution(channel)],
                variables[counter(channel)],
                len(lags),
                len(lags) + len(one.lags),
            ]
            lags, densities = [*lags, *one.lags], [*densities, *one.densities]
        return {
            DenseOutput.rows: _whole([rows[symbol(name)] for name in variables]),
            DenseOutput.variables: len(variables),
            Drift.reads: _whole([(rows[read], variables[read.name]) for read in equations.fixed_reads]),
            Drift.read_count: len(equations.fixed_reads),
            Drift.lags: np.array(lags, float),
            Drift.densities: np.array(densities, float),
            Drift.convolutions: _whole(convolutions),
            Drift.convolution_count: len(self._convolutions),
        }

    def _history_fields(self, problem: Problem, rtol: float) -> dict[Any, Any]:
        """A constant rate of completions needs no table, and goes straight into the inputs."""
        histories: list[tuple[int, int, int]] = []
        tables, switches = [np.empty(0)], [self.switches, np.array([math.inf])]
        step, end = math.inf, -math.inf
        for channel, delay in self._delays.items():
            pending, row = problem.pending(channel), self.equations.rows[from_history(channel)]
            if not pending.completed[-1] and not pending.completed.any():
                continue
            if isinstance(delay, Fixed) and len(pending.edges) == 2:
                self.inputs[row] = pending.completed[1] / pending.edges[1]
                continue
            length = min(delay.reach if channel in self._convolutions else delay.mean, problem.span)
            pieces, jumps = history_pieces(pending, problem.start, length, rtol)
            histories.append((row, sum(count for *_, count in histories), len(pieces)))
            tables, switches = [*tables, pieces.ravel()], [*switches, jumps]
            step, end = min(step, pending.shortest_feature()), max(end, problem.start + length)
        return {
            Drift.histories: _whole(histories),
            Drift.history_count: len(histories),
            Drift.history_pieces: np.concatenate(tables),
            Breakpoints.switches: np.sort(np.concatenate(switches)),
            Kernel.history_step: step,
            Kernel.history_end: end,
        }


def _whole(numbers: list[Any]) -> Any:
    return np.array(numbers, np.int64)
