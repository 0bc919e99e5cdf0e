"""One problem as an SDDE: all that is known before a step is chosen."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...derivation.changes import effective_channels
from ...dynamics.events import trigger_times
from ...dynamics.past import reads_of, require_valid_lags
from ...dynamics.problem import Problem
from ...network.delays import DelayDistribution, Fixed
from ...network.expression import TIME, Expr, walk
from ...network.forcing import Forcing
from ...network.numeric import Floats
from ...network.parts import Channel, active_formulas
from ...network.system import System, for_any_values
from ..shared.contract import Workers
from .kernel.events import event_stops
from .kernel.program import IMPLICIT, SddeProgram, program_of
from .kernel.scheme import SCHEMES, Scheme
from .options import Options

WORK_PER_JUMP = 40
"""The time of one jump of the exact solver, in the SDDE's unit of work: steps times `Equation.size`."""
WIDE_LANES = 32
"""The paths that a kernel runs at once if its run `is_wide` and the processor has AVX-512."""
_WIDE_FROM_PATHS = 2**14
"""Fewer paths would seldom repay the longer compiling of a wide kernel."""
_WIDE_UP_TO_SIZE = 12
"""A step of a larger `Equation.size` has enough independent work already, and would run out of registers."""


@dataclass(frozen=True)
class Equation:
    """A problem with the SDDE's options, and the program that they call for."""

    problem: Problem
    options: Options
    workers: Workers
    channels: tuple[Channel, ...]
    program: SddeProgram

    @staticmethod
    def of(problem: Problem, options: Options, workers: Workers) -> "Equation":
        channels = effective_channels(problem.system.channels, options.noise, problem.at_start)
        reads = tuple(
            node for node in _nodes_of(problem.system, *problem.outputs.values()) if node.op == "past"
        )
        program = program_of(problem.system, channels, reads, options.noise, options.form, options.formula)
        require_valid_lags(problem, (read for read, _ in program.reads))
        return Equation(problem, options, workers, channels, program)

    def implicit(self) -> "Equation":
        """This equation under the implicit scheme."""
        return replace(
            self,
            options=replace(self.options, scheme="implicit"),
            program=replace(self.program, scheme=IMPLICIT),
        )

    @property
    def size(self) -> int:
        """The work of one step of one path, as a rough relative measure."""
        return (len(self.channels) + len(self.program.states) + 1) * self.scheme.cost

    @property
    def is_wide(self) -> bool:
        """Whether the run suits blocks of `WIDE_LANES` paths. That does not depend on the processor.

        With AVX-512, 16 lanes of single precision are one register, and a small model's step mostly waits for its
        own results. A second register of paths fills those waits. Events cost more in a wider block, and the
        batches of a resumed run may be too small to fill one.
        """
        is_plain = not (self.program.events or self.problem.resumed)
        return self.problem.paths >= _WIDE_FROM_PATHS and is_plain and self.size <= _WIDE_UP_TO_SIZE

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.program.scheme]

    @property
    def output_nodes(self) -> list[Expr]:
        """Every part of the outputs' formulas."""
        return _nodes_of(self.problem.system, *self.problem.outputs.values())

    @cached_property
    def delays(self) -> dict[int, DelayDistribution]:
        return {index: self.problem.delay(self.channels[index]) for index in self.program.delayed}

    @cached_property
    def fewest_steps(self) -> tuple[int, str]:
        """The fewest steps that the dwell times allow, and the reaction that sets this bound.

        No molecule leaves a stage in the step of its entry, so a step must be well below each dwell time.
        """
        dwell_times = ((self.delays[index], self.channels[index].reaction) for index in self.program.stages)
        return max(
            (
                (math.ceil(self.problem.span / delay.mean * (2 if isinstance(delay, Fixed) else 4)), reaction)
                for delay, reaction in dwell_times
            ),
            default=(1, ""),
        )

    @cached_property
    def forcing(self) -> Forcing:
        problem = self.problem
        return Forcing.of(
            problem.system, _rates(problem.system), problem.at_start, problem.start, problem.end
        )

    @cached_property
    def event_stops(self) -> Floats:
        return event_stops(self.problem, trigger_times(self.problem)) if self.program.events else np.empty(0)


@for_any_values
def _nodes_of(system: System, *formulas: Expr) -> list[Expr]:
    return walk(*formulas)


@for_any_values
def _rates(system: System) -> list[Expr]:
    """The formulas through which time can drive the model: rates, rate rules and the histories that they
    read.
    """
    rates = active_formulas(system.channels, system.rate_rules, events=())
    return rates + [system.before_start(read.name, TIME - read.args[0]) for read in reads_of(rates)]
