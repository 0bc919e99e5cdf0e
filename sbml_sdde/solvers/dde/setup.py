"""The kernel's block with a problem's values: all of it that no run changes."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.past import require_valid_lags
from ...dynamics.problem import Problem
from ...network.delays import Fixed
from ...network.expression import Expr
from ...network.forcing import may_hide_features
from ...network.numeric import Floats
from ...network.parts import Channel
from ...network.starting import SIZE
from .block import Block
from .breakpoints import Breakpoints, propagations_to_track
from .callbacks import DRIFT_SLOT
from .completions import CURSORS_PER_PANEL, Completions, Convolved, completion_fields
from .convolution import Convolution, convolution, is_spread
from .dense_output import SPARE_CURSORS, DdeDenseOutput
from .drift import DdeDrift
from .history import history_pieces
from .kernel import DdeKernel
from .layout import DdeLayout, int_array, layout_of
from .names import RELATIVE_SLACK, counter, from_convolution, from_history, lag_of, prompt_share
from .nordsieck import PEAK, Nordsieck, as_rows
from .saving import PEAKS, by_name
from .stepper import Stepper
from .time_dependence import time_dependence

_FEWEST_STEPS = 50
"""A run takes at least so many steps."""
_FEWEST_WHERE_FEATURES_HIDE = 500
"""The least number of steps if a rate could do something brief, which a long step would miss."""


class HistoryTable(NamedTuple):
    """The rate of one channel's completions from before the start, for the row of the inputs that holds `leaf`."""

    leaf: Expr
    pieces: Floats
    breakpoints: Floats
    """The times at which the rate jumps. The last is when it ends."""
    longest_step: float = math.inf


class Setup:
    """A block with a problem's constants, initial state, lags, histories and switches. Each run takes a copy."""

    def __init__(self, problem: Problem, reported: tuple[Expr, ...], rtol: float) -> None:
        system, self.rtol = problem.system, rtol
        # Resumed runs share the tables of their random delays, until the paths have become twice as long.
        span = 2.0 ** math.ceil(math.log2(problem.whole_span)) if problem.resumed else problem.span
        self._delays = {one: problem.delay(one) for one in system.channels if one.delay is not None}
        self._spread = {one for one, delay in self._delays.items() if is_spread(delay, span)}
        self._convolutions = {
            one: convolution(delay, span, is_stage=bool(one.dwell))
            for one, delay in self._delays.items()
            if one.dwell or one in self._spread
        }
        sharp = tuple(one for one in self._convolutions if one not in self._spread)
        self.layout = layout = self._layout(problem, sharp, reported)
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
        fewest = (
            _FEWEST_WHERE_FEATURES_HIDE
            if may_hide_features(system, at_start, but_by_time=True)
            else _FEWEST_STEPS
        )
        self.switches, steps = time_dependence(system, equations.forced).of_run(
            system, at_start, problem.start, problem.end, fewest
        )
        histories = [*self._histories(problem)]
        for callback in equations.callbacks:
            block.update(callback.fields(at_start))
        self.cursors = SPARE_CURSORS + len(histories) + len(equations.fixed_reads)
        """How many cursors a run needs, without those of the convolutions."""
        if equations.remembered or self._delays:
            block.update(
                self._lag_fields()
                | self._history_fields(histories)
                | self._completion_fields(self._convolutions)
            )
        self.convolution_cursors = (
            CURSORS_PER_PANEL * len(block[Completions.panels]) if self._convolutions else 0
        )
        block.update(
            {
                DdeKernel.time: problem.start,
                DdeKernel.end: problem.end,
                # A sharp dwell time reads a slope, which is only known for steps that are over.
                DdeKernel.longest_step: min(
                    [
                        problem.span / steps,
                        *(0.99 * self._delays[one].mean for one in sharp),
                    ]
                ),
                Breakpoints.resolution: self.resolution,
                Breakpoints.switches: np.sort(
                    np.concatenate([self.switches, *(one.breakpoints for one in histories), [math.inf]])
                ),
                Nordsieck.rtol: rtol,
                Stepper.span: problem.span,
            }
        )

    def _layout(self, problem: Problem, sharp: tuple[Channel, ...], reported: tuple[Expr, ...]) -> DdeLayout:
        return layout_of(problem.system, tuple(self._convolutions), sharp, reported)

    def vectors(self, block: Block) -> Floats:
        """The stepper's work vectors in `block`, each as a row."""
        return as_rows(block[DRIFT_SLOT.out], self.layout.width)

    def fields_of_run(self, times: Floats) -> dict[Any, Any]:
        """The memory that a run to these output `times` needs beside a copy of the block."""
        return {DdeDenseOutput.pieces: np.empty(self.layout.past_shape)} if self.equations.remembered else {}

    @cached_property
    def jacobian_fields(self) -> dict[Any, Any]:
        return self.equations.jacobian[0].fields(self.at_start) | self.layout.newton_fields

    @cached_property
    def with_shorter_tails(self) -> dict[Any, Any]:
        """Other fields for the random delays, which show whether a result hangs on how their tails are tabulated."""
        return self._completion_fields(
            {channel: one.with_shorter_tail() for channel, one in self._convolutions.items()}
        )

    @cached_property
    def sizes(self) -> Floats:
        """A first guess at each variable's size: its largest so far, or if that is zero the smallest of the others."""
        is_integrated = self.layout.is_integrated
        sizes = np.where(is_integrated, np.abs(self.vectors(self.block)[PEAK, : len(is_integrated)]), 0)
        return np.where(sizes, sizes, min(filter(None, sizes.tolist()), default=1))

    @cached_property
    def longest_lag(self) -> float:
        """How far back the past must be kept, which is without limit if a lag varies."""
        lags = (read.args[0] for read in self.equations.all_reads)
        fixed = [math.inf if self.equations.varies(lag) else self.at_start(lag) for lag in lags]
        return max([0.0, *fixed, *(one.edges[-1] for one in self._convolutions.values())])

    def _lag_fields(self) -> dict[Any, Any]:
        equations = self.equations
        all_lags = {*map(self.at_start, equations.lags)}.union(
            *(one.ends for one in self._convolutions.values())
        )
        propagating = sorted(lag for lag in all_lags if lag > self.resolution)
        has_lags = propagating or equations.moving_lags
        return {
            DdeDrift.lags: np.array([self.at_start(read.args[0]) for read in equations.fixed_reads], float),
            Breakpoints.lags: np.array(propagating, float),
            Breakpoints.lag_count: len(propagating),
            Breakpoints.propagations: propagations_to_track(len(propagating)) if has_lags else 0,
        }

    def _completion_fields(self, tables: Mapping[Channel, Convolution]) -> dict[Any, Any]:
        rows, variables, hazards = self.equations.rows, self.layout.variables, self.equations.stages.hazards
        convolved = [
            Convolved(
                rows[leaf],
                variables[counter(channel)],
                variables.get(hazards.get(channel.dwell or "", ""), -1),
                table,
            )
            for leaf, channel, table in self._tables(tables)
        ]
        return completion_fields(convolved, self.cursors) if convolved else {}

    def _tables(self, tables: Mapping[Channel, Convolution]) -> list[tuple[Expr, Channel, Convolution]]:
        """The convolutions to compute, each with the leaf of the formulas that stands for it."""
        return [(from_convolution(channel), channel, table) for channel, table in tables.items()]

    def _histories(self, problem: Problem) -> Iterator[HistoryTable]:
        """The tables of completions from before the start. A constant rate needs none, and goes into the inputs."""
        origin, span = problem.origin, problem.whole_span
        for channel, delay in self._delays.items():
            leaf, is_spread, is_over = (
                from_history(channel),
                channel in self._spread,
                origin + delay.reach <= problem.start,
            )
            if is_spread and (rate := problem.history.steady_rate(channel, delay)) is not None:
                if rate and not is_over:
                    yield self._steady_history(leaf, self._convolutions[channel], origin, rate)
                continue
            pending = problem.history.pending(channel, span)
            is_brief = not is_spread and delay.reach > 1.001 * delay.mean
            if is_brief or (isinstance(delay, Fixed) and len(pending.edges) == 2):
                self._inputs[self.equations.rows[leaf]] = delay.mean and pending.completed[-1] / min(
                    delay.mean, span
                )
            elif pending.completed.any() and not is_over:
                length = min(delay.reach if is_spread else delay.mean, span)
                pieces, jumps = history_pieces(pending, origin, length, self.rtol)
                yield HistoryTable(
                    leaf, pieces, np.append(jumps, origin + length), pending.shortest_feature()
                )

    @staticmethod
    def _steady_history(leaf: Expr, table: Convolution, origin: float, rate: float) -> HistoryTable:
        return HistoryTable(leaf, table.history(origin, rate), origin + table.edges[-1:])

    def _history_fields(self, histories: list[HistoryTable]) -> dict[Any, Any]:
        if not histories:
            return {}
        firsts = np.cumsum([0, *(len(one.pieces) for one in histories)])
        rows = [self.equations.rows[one.leaf] for one in histories]
        return {
            DdeDrift.histories: int_array([*zip(rows, firsts, np.diff(firsts), strict=False)]),
            DdeDrift.history_count: len(histories),
            DdeDrift.history_pieces: np.vstack([one.pieces for one in histories]),
            DdeKernel.history_steps: np.array([(one.breakpoints[-1], one.longest_step) for one in histories]),
        }
