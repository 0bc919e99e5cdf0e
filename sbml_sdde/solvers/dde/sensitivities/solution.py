"""The deterministic solution with its sensitivities, for one problem and some unknowns."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ....distributions.entry import distribution_of
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....network.delays import DelayDistribution
from ....network.expression import Expr, symbol
from ....network.numeric import Floats
from ....network.parts import Channel, RandomDelay
from ....network.starting import Slope
from ....network.system import System, for_any_values
from ....support.errors import ModelError
from ...shared.contract import Workers
from ..block import PER_VECTOR
from ..callbacks import DRIFT_SLOT
from ..convolution import Convolution
from ..dense_output import DdeDenseOutput, dense_output_shape
from ..layout import DdeLayout
from ..names import from_convolution, from_history, lag_of, prompt_share
from ..nordsieck import Nordsieck, as_rows, new_vectors
from ..root_finding import RootFinder
from ..setup import HistoryTable, Setup
from ..solution import Options, Solution
from .chain_rule import SensitivityWriter
from .equations import RECORDED, SensitiveMeanField, history_rate, unit_history
from .jumps import JumpWriter

MOST_UNKNOWNS = 4 * PER_VECTOR
"""The most unknowns in one run. More would only take more memory, and no less time for each."""
_TABLE_STEP = 1e-4
"""The two tables for a parameter of a delay lie so far on either side of the delay's own, in units of its spread."""


class NotDifferentiableError(Exception):
    """The run has something that the sensitivity equations do not cover. Differences of whole runs still do."""


def differentiate(
    problem: Problem, options: Options, workers: Workers, slope_of: Callable[[Expr], Slope], unknowns: int
) -> tuple[Solution, Floats]:
    """The solution, and the derivatives of its outputs by output, time and unknown.

    `slope_of` gives the derivatives of a formula's value at the start. The tolerances suit unknowns whose unit is
    about their own size.
    """
    solution = Solution(
        problem, workers, options, partial(_SensitiveSetup, slope_of=slope_of, unknowns=unknowns)
    )
    block, shape = solution.run.block, (len(problem.times), len(problem.outputs), -1)
    if block[SensitivityWriter.has_given_up]:
        raise NotDifferentiableError
    return solution, block[RECORDED].reshape(shape).transpose(1, 0, 2)[:, :, :unknowns]


@for_any_values
def _layout_of(
    system: System, convolved: tuple[Channel, ...], sharp: tuple[Channel, ...], outputs: tuple[Expr, ...]
) -> DdeLayout:
    layout = DdeLayout(system, SensitiveMeanField(system, convolved, sharp, outputs))
    # The shift of a jump in the drift is only found where the stepper stops, so each threshold counts as a trigger.
    layout.block.update({RootFinder.first_threshold: layout.block[RootFinder.first_part]})
    return layout


class _SensitiveSetup(Setup):
    equations: SensitiveMeanField

    def __init__(
        self,
        problem: Problem,
        reported: tuple[Expr, ...],
        rtol: float,
        slope_of: Callable[[Expr], Slope],
        unknowns: int,
    ) -> None:
        self._problem, self._slope_of = problem, slope_of
        self._sides: dict[tuple[Channel, str], tuple[list[DelayDistribution], Slope]] = {}
        super().__init__(problem, reported, rtol)
        self.blocks, leaves = -(-unknowns // PER_VECTOR), self.equations.leaves
        seeds, known = (
            np.zeros((len(leaves.rows), (self.blocks + 1) * PER_VECTOR)),
            dict(self._slopes_of_delays()),
        )
        for leaf, row in leaves.rows.items():
            if leaf.op == "symbol":
                seeds[row, :unknowns] = known[leaf] if leaf in known else slope_of(leaf)
        self._seeds = seeds.reshape(len(seeds), -1, PER_VECTOR).transpose(1, 0, 2)
        for lag in (*self.equations.lags, *(read.args[0] for read in reads_of(problem.outputs.values()))):
            is_constant = not self.equations.varies(lag)
            if (
                is_constant
                and self.at_start(lag) <= self.resolution
                and np.any(known.get(lag, slope_of(lag)))
            ):
                raise NotDifferentiableError  # The first instant of a lag of zero has a jump that no step meets.
        if not np.isfinite(seeds).all():
            raise NotDifferentiableError
        self._inputs[[self.equations.rows[one] for one in self.equations.due_times]] = math.inf

    def _layout(self, problem: Problem, sharp: tuple[Channel, ...], reported: tuple[Expr, ...]) -> DdeLayout:
        return _layout_of(problem.system, tuple(self._convolutions), sharp, tuple(problem.outputs.values()))

    def fields_of_run(self, times: Floats) -> dict[Any, Any]:
        """Each array of the stepper gets room for the sensitivities before its first part."""
        equations, width = self.equations, self.layout.width
        parts, inputs = self.blocks * len(equations.states), self.block[DdeDenseOutput.inputs]
        fields = new_vectors(width, parts)
        as_rows(fields[DRIFT_SLOT.out], width)[:] = self.vectors(self.block)
        state = self._seeds[:-1, : len(equations.states)]
        tables, most = self._seeds.copy(), equations.most_results
        shape = dense_output_shape(len(equations.remembered), self.blocks)
        of_jumps: tuple[Any, ...] = (
            JumpWriter.state_before,
            JumpWriter.drift_before,
            JumpWriter.drift_after,
            JumpWriter.drift_later,
        )
        return fields | {
            DdeDenseOutput.inputs: np.concatenate([state.ravel(), inputs])[state.size :],
            DdeDenseOutput.blocks: self.blocks,
            DdeDenseOutput.block_size: len(equations.states),
            DdeDenseOutput.pieces: np.empty(shape),
            DdeDenseOutput.capacity: shape[0],
            DdeDenseOutput.width: shape[1],
            Nordsieck.first_part: -parts,
            SensitivityWriter.tables: tables,
            SensitivityWriter.table_size: tables.shape[1],
            SensitivityWriter.results: np.empty((self.blocks + 1, most, PER_VECTOR)),
            SensitivityWriter.results_size: most,
            **dict(zip(of_jumps, np.empty((len(of_jumps), width * PER_VECTOR)), strict=True)),
            JumpWriter.distances: np.empty(len(equations.causes)),
            RECORDED: np.empty((len(times), len(equations.outputs), self.blocks, PER_VECTOR)),
        }

    def _tables(self, tables: Mapping[Channel, Convolution]) -> list[tuple[Expr, Channel, Convolution]]:
        return super()._tables(tables) + [
            (leaf, one.channel, table)
            for one in self.equations.varied
            for leaf, table in zip(
                one.sides(from_convolution(one.channel)), self._side_tables(*one[:2]), strict=False
            )
        ]

    def _histories(self, problem: Problem) -> Iterator[HistoryTable]:
        yield from super()._histories(problem)
        for channel in self.equations.spread:
            rate, slope = self._history_rate(channel)
            if np.any(slope):
                yield self._steady_history(
                    unit_history(channel), self._convolutions[channel], problem.origin, 1
                )
            for one in (one for one in self.equations.varied if rate and one.channel == channel):
                for leaf, table in zip(
                    one.sides(from_history(channel)), self._side_tables(*one[:2]), strict=False
                ):
                    yield self._steady_history(leaf, table, problem.origin, rate)

    def _slopes_of_delays(self) -> Iterator[tuple[Expr, Slope]]:
        """The slopes of the constants that the equations add to those of the model."""
        for channel in self.equations.delayed:
            yield lag_of(channel), self._slope_of_mean(channel)
            yield history_rate(channel), self._history_rate(channel)[1]
        for channel in self.equations.spread:
            of_prompt_share: Slope = 0.0
            for one in (one for one in self.equations.varied if one.channel == channel):
                yield one.in_steps, (slope := self._varied(channel, one.name)[1])
                if tables := self._side_tables(channel, one.name):
                    of_prompt_share = of_prompt_share + (tables[0].at_once - tables[1].at_once) * slope
            yield prompt_share(channel), of_prompt_share

    def _history_rate(self, channel: Channel) -> tuple[float, Slope]:
        """The constant rate at which a channel fired before the start, and its slope."""
        history, delay = self._problem.history, self._delays[channel]
        if (rate := history.steady_rate(channel, delay)) is None:
            raise NotDifferentiableError
        if not channel.waits_in:
            return rate, self._slope_of(history.size(channel))
        amount = self._slope_of(symbol(channel.waits_in)) * history.holds_initial_amount(channel)
        return rate, (amount - rate * self._slope_of_mean(channel)) / (delay.mean or 1)

    def _slope_of_mean(self, channel: Channel) -> Slope:
        if isinstance(channel.delay, Expr):
            return self._slope_of(channel.delay)
        assert channel.delay
        varied = (self._varied(channel, name) for name, _ in channel.delay.parameters)
        return sum(((sides[0].mean - sides[1].mean) * slope for sides, slope in varied if sides), 0.0)

    def _side_tables(self, channel: Channel, name: str) -> list[Convolution]:
        return [self._convolutions[channel].of_similar(one) for one in self._varied(channel, name)[0]]

    def _varied(self, channel: Channel, name: str) -> tuple[list[DelayDistribution], Slope]:
        """A random delay with one parameter raised and lowered, and the parameter's slope in units of the difference.

        A parameter that no unknown moves gets no such delays.
        """
        if (channel, name) not in self._sides:
            assert isinstance(channel.delay, RandomDelay)
            slope = self._slope_of(dict(channel.delay.parameters)[name])
            sides, difference = (
                self._either_side(channel, channel.delay, name) if np.any(slope) else ([], 1.0)
            )
            self._sides[channel, name] = sides, slope / difference
        return self._sides[channel, name]

    def _either_side(
        self, channel: Channel, delay: RandomDelay, name: str
    ) -> tuple[list[DelayDistribution], float]:
        own, values = (
            self._delays[channel],
            {key: self.at_start(formula) for key, formula in delay.parameters},
        )

        def moved(step: float) -> DelayDistribution:
            try:
                return distribution_of(delay.distribution, values | {name: values[name] + step}, "")
            except ModelError:  # The parameter is at the end of its range.
                raise NotDifferentiableError from None

        step, shares = 1e-7 * (abs(values[name]) or 1), np.array([0.1, 0.9])
        if channel in self._spread and (
            shift := abs(moved(step).quantile(shares) - own.quantile(shares)).max()
        ):
            step *= min(_TABLE_STEP * own.spread / shift, 1e4)
        return [moved(step), moved(-step)], 2 * step
