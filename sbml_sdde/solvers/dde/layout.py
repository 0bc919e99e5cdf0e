"""The kernel's block for one set of equations: all of it that no value changes."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...network.expression import Expr, symbol
from ...network.parts import Channel
from ...network.system import System, for_any_values
from .block import PER_VECTOR, Block
from .breakpoints import FIRST_CAPACITY, Breakpoints, new_log
from .callbacks import LEVELS_SLOT, sign_of
from .coefficients import formulas
from .corrector import newton_fields
from .dense_output import SPARE_CURSORS, DdeDenseOutput, dense_output_shape
from .drift import DdeDrift
from .equations import MeanField
from .kernel import DdeKernel
from .names import STEP_LENGTH
from .nordsieck import Nordsieck, new_vectors
from .root_finding import RootFinder
from .stepper import Stepper


class DdeLayout:
    """The sizes and index tables for one `MeanField`, and a block that holds them, which each `Setup` copies."""

    def __init__(self, system: System, equations: MeanField) -> None:
        self.equations, rows, callbacks = equations, equations.rows, equations.callbacks
        self.width, self.past_shape = (
            rows[STEP_LENGTH] // PER_VECTOR,
            dense_output_shape(len(equations.remembered)),
        )
        self.variables = {name: index for index, name in enumerate(equations.remembered)}
        """By name, the index of each stored variable in the dense output."""
        self.guarded = int_array([rows[symbol(name)] for name in equations.guarded])
        self.signs = int_array([rows[sign_of(name)] for name in equations.guarded])
        self.is_integrated = np.array([name in equations.integrated for name in equations.states], bool)
        self.lookups = len(equations.fixed_reads)
        """How many reads of the past have a cursor of their own in this block. Histories and convolutions add more."""
        self.work = 300 + 100 * self.width + 4 * sum(one.operations for one in callbacks)
        """Roughly the processor's cycles for a step, without reading the past."""

        working = new_vectors(self.width) | new_log(len(equations.lags) + 2 * len(equations.convolved))
        working |= {one.slot.out: np.zeros(one.count) for one in callbacks[1:]}
        working |= {
            DdeDenseOutput.inputs: np.zeros(max(one.rows for one in callbacks)),
            DdeDenseOutput.cursors: np.zeros(SPARE_CURSORS + self.lookups, np.int64),
            RootFinder.seen: working.get(LEVELS_SLOT.out, np.empty(0)),
        }
        self.block, moving_lags = Block(working), len(equations.moving_lags)
        self.block.update(
            {
                DdeKernel.has_jumped: 1,
                DdeKernel.states: len(system.states),
                DdeKernel.guarded: self.guarded,
                DdeKernel.guarded_count: len(self.guarded),
                DdeDenseOutput.rows: int_array([rows[symbol(name)] for name in self.variables]),
                DdeDenseOutput.variables: len(self.variables),
                DdeDenseOutput.capacity: self.past_shape[0],
                DdeDenseOutput.width: self.past_shape[1],
                DdeDrift.reads: int_array(
                    [(rows[read], self.variables[read.name]) for read in equations.fixed_reads]
                ),
                DdeDrift.read_count: len(equations.fixed_reads),
                Breakpoints.count: 1,
                Breakpoints.capacity: FIRST_CAPACITY,
                RootFinder.first_trigger: moving_lags,
                RootFinder.first_threshold: moving_lags + equations.triggers,
                RootFinder.first_part: moving_lags + equations.triggers + len(equations.thresholds),
                Nordsieck.width: self.width,
                Stepper.formulas: formulas(),
                Stepper.first_step: math.inf,
            }
        )

    @cached_property
    def newton_fields(self) -> dict[Any, Any]:
        return newton_fields(*self.equations.jacobian[1:])


@for_any_values
def layout_of(
    system: System, convolved: tuple[Channel, ...], sharp: tuple[Channel, ...], reported: tuple[Expr, ...]
) -> DdeLayout:
    return DdeLayout(system, MeanField(system, convolved, sharp, reported))


def int_array(numbers: list[Any]) -> NDArray[np.int64]:
    return np.array(numbers, np.int64)
