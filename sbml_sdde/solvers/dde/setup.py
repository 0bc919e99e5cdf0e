"""The kernel's block with a problem's values: all of it that no run changes."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...dynamics.past import require_valid_lags
from ...dynamics.problem import Problem
from ...network.delays import Fixed
from ...network.expression import Expr
from ...network.forcing import Forcing, may_hide_features
from ...network.numeric import Floats
from ...network.parts import Channel
from ...network.starting import SIZE
from .block import PER_VECTOR, Block
from .breakpoints import Breakpoints, propagations_to_track
from .callbacks import DRIFT_SLOT
from .convolution import Convolution, convolution, is_spread, of_stage
from .dense_output import DdeDenseOutput
from .drift import DdeDrift
from .history import history_pieces
from .kernel import DdeKernel
from .layout import int_array, layout_of
from .names import RELATIVE_SLACK, counter, from_convolution, from_history, lag_of, prompt_share
from .nordsieck import PEAK, Nordsieck
from .saving import PEAKS, by_name
from .stepper import Stepper

_FEWEST_STEPS = 50
"""A run takes at least so many steps."""
_FEWEST_WHERE_FEATURES_HIDE = 500
"""The least number of steps if a rate could do something brief, which a long step would miss."""


class Setup:
    """A block with a problem's constants, initial state, lags, histories and switches. Each run takes a copy."""

    def __init__(self, problem: Problem, reported: tuple[Expr, ...], rtol: float) -> None:
        system, self.rtol = problem.system, rtol
        # Resumed runs share the tables of their random delays, until the paths have become twice as long.
        span = 2.0 ** math.ceil(math.log2(problem.whole_span)) if problem.resumed else problem.span
        self._delays = {one: problem.delay(one) for one in system.channels if one.delay is not None}
        self._spread = {one for one, delay in self._delays.items() if is_spread(delay, span)}
        self._convolutions = {
            one: (of_stage if one.dwell else convolution)(delay, span)
            for one, delay in self._delays.items()
            if one.dwell or one in self._spread
        }
        sharp = tuple(one for one in self._convolutions if one not in self._spread)
        self.layout = layout = layout_of(system, tuple(self._convolutions), sharp, reported)
        self.equations, self.block = equations, block = layout.equations, layout.block.copy()
        require_valid_lags(problem, equations.reads)
        self.at_start = at_start = problem.at_start.including(
            {RELATIVE_SLACK: 100 * rtol, SIZE: 1}
            | {lag_of(one): delay.mean for one, delay in self._delays.items()}
            | {prompt_share(one): table.at_once for one, table in self._convolutions.items()}
        )
        self._inputs = inputs = block[DdeDenseOutput.inputs]
        inputs[: len(system.states)] = problem.initial_state
        inputs[layout.signs] = inputs[layout.guarded] > 0
        peaks = self.vectors(block)[PEAK, : len(equations.states)]
        peaks[: len(system.states)] = abs(problem.initial_state)
        if problem.resumed:
            np.maximum(peaks, by_name(problem.resumed.state, PEAKS, equations.states), out=peaks)

        self.resolution = 256 * math.ulp(max(abs(problem.origin), abs(problem.end)))
        forcing = Forcing.of(system, equations.forced, at_start, problem.start, problem.end)
        self.switches, jumps = forcing.switches, list[Floats]()
        fewest = _FEWEST_WHERE_FEATURES_HIDE if may_hide_features(system, at_start) else _FEWEST_STEPS
        for callback in equations.callbacks:
            block.update(callback.fields(at_start))
        self.lookups = 0
        """How many reads of the past and of histories each evaluation of the drift takes."""
        if equations.remembered or self._delays:
            block.update(self._lag_fields(self._convolutions) | self._history_fields(problem, rtol, jumps))
            self.lookups = len(block[DdeDrift.lags]) + block[DdeDrift.history_count]
        block.update(
            {
                DdeKernel.time: problem.start,
                DdeKernel.end: problem.end,
                # A sharp dwell time reads a slope, which is only known for steps that are over.
                DdeKernel.longest_step: min(
                    [
                        problem.span / forcing.resolving_steps(fewest),
                        *(0.99 * self._delays[one].mean for one in sharp),
                    ]
                ),
                Breakpoints.resolution: self.resolution,
                Breakpoints.switches: np.sort(np.concatenate([self.switches, *jumps, [math.inf]])),
                Nordsieck.rtol: rtol,
                Stepper.span: problem.span,
            }
        )

    def vectors(self, block: Block) -> Floats:
        """The stepper's work vectors in `block`, each as a row."""
        return np.asarray(block[DRIFT_SLOT.out].reshape(-1, self.layout.width * PER_VECTOR))

    @cached_property
    def jacobian_fields(self) -> dict[Any, Any]:
        return self.equations.jacobian[0].fields(self.at_start) | self.layout.newton_fields

    @cached_property
    def with_shorter_tails(self) -> dict[Any, Any]:
        """Other fields for the random delays, which show whether a result hangs on how their tails are tabulated."""
        return self._lag_fields(
            {channel: one.with_shorter_tail() for channel, one in self._convolutions.items()}
        )

    @cached_property
    def sizes(self) -> Floats:
        """A first guess at each variable's size: its largest so far, or if that is zero the smallest of the others."""
        is_integrated = self.layout.is_integrated
        sizes = np.where(is_integrated, np.abs(self.vectors(self.block)[PEAK, : len(is_integrated)]), 0)
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if (sizes > 0).any() else 1)

    @cached_property
    def longest_lag(self) -> float:
        """How far back the past must be kept, which is without limit if a lag varies."""
        lags = (read.args[0] for read in self.equations.all_reads)
        fixed = [math.inf if self.equations.varies(lag) else self.at_start(lag) for lag in lags]
        return max([0.0, *fixed, *(one.lags[-1] for one in self._convolutions.values())])

    def _lag_fields(self, tables: Mapping[Channel, Convolution]) -> dict[Any, Any]:
        equations = self.equations
        lags = [self.at_start(read.args[0]) for read in equations.fixed_reads]
        densities, convolutions = [0.0] * len(lags), []
        for channel, one in tables.items():
            row, variable = equations.rows[from_convolution(channel)], self.layout.variables[counter(channel)]
            hazard = self.layout.variables.get(equations.stages.hazards.get(channel.dwell or "", ""), -1)
            convolutions += [row, variable, hazard, len(lags), len(lags) + len(one.lags)]
            lags, densities = [*lags, *one.lags], [*densities, *one.densities]
        all_lags = {*map(self.at_start, equations.lags)}.union(
            *(one.edges for one in self._convolutions.values())
        )
        propagating = sorted(lag for lag in all_lags if lag > self.resolution)
        has_lags = propagating or equations.moving_lags
        return {
            DdeDrift.lags: np.array(lags, float),
            DdeDrift.densities: np.array(densities, float),
            DdeDrift.convolutions: int_array(convolutions),
            DdeDrift.convolution_count: len(self._convolutions),
            Breakpoints.lags: np.array(propagating, float),
            Breakpoints.lag_count: len(propagating),
            Breakpoints.propagations: propagations_to_track(len(propagating)) if has_lags else 0,
        }

    def _history_fields(self, problem: Problem, rtol: float, jumps: list[Floats]) -> dict[Any, Any]:
        """The block's tables of completions from before the start. The times at which they jump are added to `jumps`.

        A constant rate of completions needs no table, and goes straight into the inputs.
        """
        histories: list[tuple[int, int, int]] = []
        tables, steps, origin, span = [np.empty(0)], [], problem.origin, problem.whole_span
        for channel, delay in self._delays.items():
            pending, row = problem.history.pending(channel, span), self.equations.rows[from_history(channel)]
            is_brief = channel not in self._spread and delay.reach > 1.001 * delay.mean
            if is_brief or (isinstance(delay, Fixed) and len(pending.edges) == 2):
                self._inputs[row] = delay.mean and pending.completed[-1] / min(delay.mean, span)
            elif pending.completed.any() and origin + delay.reach > problem.start:
                length = min(delay.reach if channel in self._spread else delay.mean, span)
                pieces, found = history_pieces(pending, origin, length, rtol)
                histories.append((row, sum(count for *_, count in histories), len(pieces)))
                tables.append(pieces.ravel())
                jumps.append(np.append(found, origin + length))
                steps.append((origin + length, pending.shortest_feature()))
        return {
            DdeDrift.histories: int_array(histories),
            DdeDrift.history_count: len(histories),
            DdeDrift.history_pieces: np.concatenate(tables),
            DdeKernel.history_steps: np.array(steps, float),
        }
