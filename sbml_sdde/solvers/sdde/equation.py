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
from ...network.expression import TIME, Expr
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
"""So many steps times `Equation.size` take as long as one jump of the exact solver."""


@dataclass(frozen=True)
class Equation:
    problem: Problem
    options: Options
    workers: Workers
    channels: tuple[Channel, ...]
    program: SddeProgram

    @staticmethod
    def of(problem: Problem, options: Options, workers: Workers) -> "Equation":
        channels = effective_channels(problem.system.channels, options.noise, problem.at_start)
        outputs = tuple(reads_of(problem.outputs.values()))
        program = program_of(problem.system, channels, outputs, options.noise, options.form, options.formula)
        require_valid_lags(problem, (read for read, _ in program.reads))
        return Equation(problem, options, workers, channels, program)

    def implicit(self) -> "Equation":
        return replace(
            self,
            options=replace(self.options, scheme="implicit"),
            program=replace(self.program, scheme=IMPLICIT),
        )

    @property
    def size(self) -> int:
        """Roughly in proportion to the work of one step."""
        return (len(self.channels) + len(self.program.states) + 1) * self.scheme.cost

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.program.scheme]

    @cached_property
    def delays(self) -> dict[int, DelayDistribution]:
        return {index: self.problem.delay(self.channels[index]) for index in self.program.delayed}

    @cached_property
    def fewest_steps(self) -> tuple[int, str]:
        """No molecule leaves a stage in the step of its entry, so steps must be shorter. With the reaction."""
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
def _rates(system: System) -> list[Expr]:
    """With what they read from before the start."""
    rates = active_formulas(system.channels, system.rate_rules, events=())
    return rates + [system.before_start(read.name, TIME - read.args[0]) for read in reads_of(rates)]
