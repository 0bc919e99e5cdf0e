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
from .callbacks import LEVELS, sign_of
from .coefficients import formulas
from .corrector import newton_fields
from .dense_output import SPARE_CURSORS, DenseOutput, dense_output_shape
from .drift import Drift
from .equations import MeanField
from .kernel import Kernel
from .names import STEP
from .nordsieck import Nordsieck, new_vectors
from .root_finding import RootFinder
from .stepper import Stepper


class Layout:
    def __init__(self, system: System, equations: MeanField) -> None:
        self.equations, rows, callbacks = equations, equations.rows, equations.callbacks
        self.width, self.past_shape = rows[STEP] // PER_VECTOR, dense_output_shape(len(equations.remembered))
        self.variables = {name: index for index, name in enumerate(equations.remembered)}
        """Of the dense output."""
        self.guarded = whole([rows[symbol(name)] for name in equations.guarded])
        self.signs = whole([rows[sign_of(name)] for name in equations.guarded])
        self.is_integrated = np.array([name in equations.integrated for name in equations.states], bool)
        self.lookups = len(equations.fixed_reads)
        """How many have a cursor here. Histories and convolutions need more."""
        self.work = 300 + 100 * self.width + 4 * sum(one.operations for one in callbacks)
        """Roughly the processor's cycles for a step, without reading the past."""

        working = new_vectors(self.width) | new_log(len(equations.lags) + 2 * len(equations.convolved))
        working |= {one.slot.out: np.zeros(one.count) for one in callbacks[1:]}
        working |= {
            DenseOutput.inputs: np.zeros(max(one.rows for one in callbacks)),
            DenseOutput.cursors: np.zeros(SPARE_CURSORS + self.lookups, np.int64),
            RootFinder.seen: working.get(LEVELS.out, np.empty(0)),
        }
        self.block, echoes = Block(working), len(equations.moving_lags)
        self.block.update(
            {
                Kernel.has_jumped: 1,
                Kernel.states: len(system.states),
                Kernel.guarded: self.guarded,
                Kernel.guarded_count: len(self.guarded),
                DenseOutput.rows: whole([rows[symbol(name)] for name in self.variables]),
                DenseOutput.variables: len(self.variables),
                DenseOutput.capacity: self.past_shape[0],
                DenseOutput.width: self.past_shape[1],
                Drift.reads: whole(
                    [(rows[read], self.variables[read.name]) for read in equations.fixed_reads]
                ),
                Drift.read_count: len(equations.fixed_reads),
                Breakpoints.count: 1,
                Breakpoints.capacity: FIRST_CAPACITY,
                RootFinder.first_trigger: echoes,
                RootFinder.first_threshold: echoes + equations.triggers,
                RootFinder.first_part: echoes + equations.triggers + len(equations.thresholds),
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
) -> Layout:
    return Layout(system, MeanField(system, convolved, sharp, reported))


def whole(numbers: list[Any]) -> NDArray[np.int64]:
    return np.array(numbers, np.int64)
